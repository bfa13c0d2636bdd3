"""Weibull times with mean μ and shape α. The cumulative hazard is (y · Γ(1 + 1/α) / μ)^α."""

from dataclasses import replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Totals, add_tail, by_status, log_failed, sum_over_rows, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.exponential import Exponential
from bambi_ppdcpp.families.links import exp
from bambi_ppdcpp.families.traits import POSITIVE


def _log_hazard(log_mean: Array, alpha: Array, y: Array) -> Array:
    """The log of the cumulative hazard."""
    return alpha * (np.log(np.maximum(y, 1e-300)) - log_mean + special.gammaln(1 + 1 / alpha))


def _scale(parameters: Parameters) -> Array:
    return parameters["mu"] * exp(-special.gammaln(1 + 1 / parameters["alpha"]))


class Weibull(Exponential):
    traits = replace(Exponential.traits, name="weibull", title="Weibull", support=POSITIVE)
    shape_name = "alpha"
    shape_exponent = 1

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return by_status(rows) | {"sum": rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return False

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def failed(eta: Array, alpha: Array, y: Array) -> Array:
            return log_failed(exp(_log_hazard(self.log_mean(eta), alpha, y)))

        log_hazard = _log_hazard(self.log_mean(eta), shape, totals["y"])
        terms = totals["seen"] * log_hazard - (totals["seen"] + totals["right"]) * exp(log_hazard)
        add_tail(terms, "left", failed, eta, shape, totals)
        return terms

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if totals["left"].any():
            return super().summed_terms(eta, shape, totals)
        log_hazard = _log_hazard(self.log_mean(eta), shape, totals["y"])
        events = sum_over_rows(log_hazard, totals["seen"])
        return events - sum_over_rows(exp(log_hazard), totals["count"])

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        return total(totals["seen"]) * np.log(shape[..., 0])

    def constant(self, rows: Rows) -> Array:
        return -special.xlogy(rows.censoring == 0, rows.y)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean) * shape**2

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        alpha, scale = parameters["alpha"], _scale(parameters)
        log_hazard = _log_hazard(np.log(parameters["mu"]), alpha, y)
        return np.log(alpha / scale) + (1 - 1 / alpha) * log_hazard - exp(log_hazard)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-exp(_log_hazard(np.log(parameters["mu"]), parameters["alpha"], y)))

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        power, scale = 1 / parameters["alpha"], _scale(parameters)
        return scale * np.maximum(1 - power, 0) ** power, scale * 40 ** np.minimum(power, 1)

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return _scale(parameters) * exp(np.log(-np.log1p(-uniform)) / parameters["alpha"])
