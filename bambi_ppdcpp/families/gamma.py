"""The gamma family: positive outcomes with mean μ, shape α and variance μ²/α.

    log f(y) = −α (log μ + y/μ) + α log α − log Γ(α) + (α − 1) log y

Here α is Bambi's name for the shape, and not a borrowing weight. A censored row contributes a tail
probability, which is the regularised incomplete gamma function of α at α y / μ.
"""

from functools import partial

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import (
    Family,
    Totals,
    add_censored_terms,
    censoring_indicators,
    log_tail_or_density,
    total,
)
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.traits import POSITIVE, RATIO_OF_MEANS, Traits


class Gamma(Family):
    """Gamma outcomes, which may be censored. The `shape` is α."""

    traits = Traits(
        "gamma",
        support=POSITIVE,
        effects={"log": RATIO_OF_MEANS},
        models_mean=True,
        continuous=True,
        family_for_zeros="hurdle_gamma",
        cost=2,
    )

    shape_name = "alpha"
    shape_exponent = 0.5
    draws = 512

    def statistics(self, rows: Rows) -> dict[str, Array]:
        observed = rows.censoring == 0
        return censoring_indicators(rows) | {
            "sum": rows.y,
            "observed sum": observed * rows.y,
            "observed log": special.xlogy(observed, rows.y),
        }

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return not rows.censoring.any()

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def log_tail(incomplete_gamma: np.ufunc, eta: Array, alpha: Array, y: Array) -> Array:
            parameters = self.parameters(eta, alpha)
            tail = incomplete_gamma(alpha, alpha * y / parameters["mu"])
            return log_tail_or_density(tail, lambda: self.log_density(parameters, y))

        count, sum_y = totals["observed"], totals["observed sum"]
        terms = -shape * (count * self.log_mean(eta) + sum_y / self.mean(eta))
        log_sf, log_cdf = partial(log_tail, special.gammaincc), partial(log_tail, special.gammainc)
        add_censored_terms(terms, "right", log_sf, eta, shape, totals)
        add_censored_terms(terms, "left", log_cdf, eta, shape, totals)
        return terms

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        alpha = shape[..., 0]
        per_observation = alpha * np.log(alpha) - special.gammaln(alpha)
        return total(totals["observed"]) * per_observation + (alpha - 1) * total(
            totals["observed log"]
        )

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

    def restricted_mean(self, parameters: Parameters, time: float) -> Array:
        """time · S(time) + μ · P(α + 1, α · time / μ), with P the regularised incomplete gamma."""
        mu, alpha = parameters["mu"], parameters["alpha"]
        survival = self.sf(parameters, np.asarray(time))
        return time * survival + mu * special.gammainc(alpha + 1, alpha * time / mu)

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return mu * np.maximum(1 - 1 / alpha, 0), mu * (1 + 40 / np.sqrt(alpha))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        alpha = parameters["alpha"]
        return special.gammaincinv(alpha, uniform) * parameters["mu"] / alpha
