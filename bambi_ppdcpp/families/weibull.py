"""The Weibull family: times to an event with mean μ and shape α.

With the scale λ = μ / Γ(1 + 1/α), the cumulative hazard is H(y) = (y/λ)^α, and

    log f(y) = log α − log y + log H(y) − H(y)        log Pr(Y > y) = −H(y).

Here α is Bambi's name for the shape, and not a borrowing weight. As in Bambi, η models the mean
time, so under the log link this is an accelerated failure time model. α = 1 is the exponential.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import (
    Totals,
    add_censored_terms,
    censoring_indicators,
    log_cdf_from_hazard,
    sum_over_rows,
    total,
)
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.exponential import Exponential
from bambi_ppdcpp.families.links import exp
from bambi_ppdcpp.families.traits import POSITIVE


class Weibull(Exponential):
    """Weibull times, which may be censored. The `shape` is α."""

    traits = replace(Exponential.traits, name="weibull", title="Weibull", support=POSITIVE)
    shape_name = "alpha"
    shape_exponent = 1

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return censoring_indicators(rows) | {"sum": rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return False

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def log_cdf(eta: Array, alpha: Array, y: Array) -> Array:
            return log_cdf_from_hazard(exp(_log_cumulative_hazard(self.log_mean(eta), alpha, y)))

        log_H = _log_cumulative_hazard(self.log_mean(eta), shape, totals["y"])
        terms = totals["observed"] * log_H - (totals["observed"] + totals["right"]) * exp(log_H)
        add_censored_terms(terms, "left", log_cdf, eta, shape, totals)
        return terms

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if totals["left"].any():
            return super().summed_terms(eta, shape, totals)
        log_H = _log_cumulative_hazard(self.log_mean(eta), shape, totals["y"])
        event_terms = sum_over_rows(log_H, totals["observed"])
        return event_terms - sum_over_rows(exp(log_H), totals["count"])

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        return total(totals["observed"]) * np.log(shape[..., 0])

    def constant(self, rows: Rows) -> Array:
        return -special.xlogy(rows.censoring == 0, rows.y)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean) * shape**2

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        alpha, scale = parameters["alpha"], _scale(parameters)
        log_H = _log_cumulative_hazard(np.log(parameters["mu"]), alpha, y)
        return np.log(alpha / scale) + (1 - 1 / alpha) * log_H - exp(log_H)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(
            -exp(_log_cumulative_hazard(np.log(parameters["mu"]), parameters["alpha"], y))
        )

    def restricted_mean(self, parameters: Parameters, time: float) -> Array:
        """time · S(time) + μ · P(1 + 1/α, H(time)), with P the regularised incomplete gamma."""
        mu, alpha = parameters["mu"], parameters["alpha"]
        H = exp(_log_cumulative_hazard(np.log(mu), alpha, np.asarray(time)))
        return time * np.exp(-H) + mu * special.gammainc(1 + 1 / alpha, H)

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        inverse_shape, scale = 1 / parameters["alpha"], _scale(parameters)
        mode = scale * np.maximum(1 - inverse_shape, 0) ** inverse_shape
        return mode, scale * 40 ** np.minimum(inverse_shape, 1)

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return _scale(parameters) * exp(np.log(-np.log1p(-uniform)) / parameters["alpha"])


def _log_cumulative_hazard(log_mean: Array, alpha: Array, y: Array) -> Array:
    """log H(y) = α (log y − log μ + log Γ(1 + 1/α))."""
    return alpha * (np.log(np.maximum(y, 1e-300)) - log_mean + special.gammaln(1 + 1 / alpha))


def _scale(parameters: Parameters) -> Array:
    """λ = μ / Γ(1 + 1/α)."""
    return parameters["mu"] * exp(-special.gammaln(1 + 1 / parameters["alpha"]))
