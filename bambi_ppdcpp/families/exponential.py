"""Exponential times with mean μ: −events · log μ − time at risk / μ."""

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Family, Totals, add_tail, by_status, log_failed, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS, TINY
from bambi_ppdcpp.families.traits import NOT_NEGATIVE, TIME_RATIO, Traits


class Exponential(Family):
    traits = Traits(
        "exponential",
        support=NOT_NEGATIVE,
        effects={"log": TIME_RATIO},
        models_mean=True,
        continuous=True,
        time=True,
        proportional_hazards=True,
    )

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return by_status(rows) | {"time": rows.y * (rows.censoring >= 0), "sum": rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return bool(np.all(rows.censoring >= 0))

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        terms = -totals["seen"] * self.log_mean(eta) - totals["time"] / self.mean(eta)
        add_tail(terms, "left", lambda at, _, y: log_failed(y / self.mean(at)), eta, shape, totals)
        return terms

    def start(self, totals: Totals) -> tuple[Array, Array]:
        share = (total(totals["seen"] + totals["left"]) + 0.5) / (total(totals["count"]) + 0.5)
        mean = (total(totals["sum"]) + TINY) / (total(totals["count"]) + TINY) / share
        return LINKS[self.link].link(mean), np.zeros((len(mean), int(bool(self.shape_name))))

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        return -np.log(parameters["mu"]) - y / parameters["mu"]

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-y / parameters["mu"])

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        return 0 * parameters["mu"], 40 * parameters["mu"]

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return -np.log1p(-uniform) * parameters["mu"]
