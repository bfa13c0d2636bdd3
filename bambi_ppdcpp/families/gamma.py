"""Gamma outcomes with mean μ and shape α."""

from functools import partial

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Family, Totals, add_tail, by_status, safe_log, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.traits import POSITIVE, RATIO_OF_MEANS, Traits


class Gamma(Family):
    traits = Traits(
        "gamma",
        support=POSITIVE,
        effects={"log": RATIO_OF_MEANS},
        models_mean=True,
        continuous=True,
        zero_remedy="hurdle_gamma",
        cost=2,
    )

    shape_name = "alpha"
    shape_exponent = 0.5
    draws = 512

    def statistics(self, rows: Rows) -> dict[str, Array]:
        seen = rows.censoring == 0
        own = {"sum": rows.y, "seen sum": seen * rows.y, "seen log": special.xlogy(seen, rows.y)}
        return by_status(rows) | own

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return not rows.censoring.any()

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def tail(function: np.ufunc, eta: Array, alpha: Array, y: Array) -> Array:
            own = self.parameters(eta, alpha)
            return safe_log(
                function(alpha, alpha * y / own["mu"]), lambda: self.log_density(own, y)
            )

        terms = -shape * (totals["seen"] * self.log_mean(eta) + totals["seen sum"] / self.mean(eta))
        add_tail(terms, "right", partial(tail, special.gammaincc), eta, shape, totals)
        add_tail(terms, "left", partial(tail, special.gammainc), eta, shape, totals)
        return terms

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        alpha = shape[..., 0]
        each = alpha * np.log(alpha) - special.gammaln(alpha)
        return total(totals["seen"]) * each + (alpha - 1) * total(totals["seen log"])

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean) * shape

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        alpha = parameters["alpha"]
        rate = alpha / parameters["mu"]
        return (
            alpha * np.log(rate) + special.xlogy(alpha - 1, y) - rate * y - special.gammaln(alpha)
        )

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return special.gammaincc(parameters["alpha"], parameters["alpha"] * y / parameters["mu"])

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return mu * np.maximum(1 - 1 / alpha, 0), mu * (1 + 40 / np.sqrt(alpha))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        alpha = parameters["alpha"]
        return special.gammaincinv(alpha, uniform) * parameters["mu"] / alpha
