"""The exponential family: times to an event with mean μ, and so a constant hazard 1/μ.

    log f(y) = −log μ − y/μ        log Pr(Y > y) = −y/μ

With right-censoring the log-likelihood is therefore −events · log μ − time at risk / μ. As in
Bambi, η models the mean time, so under the log link a coefficient is minus a log hazard ratio.
"""

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import (
    Family,
    Totals,
    add_censored_terms,
    censoring_indicators,
    log_cdf_from_hazard,
    total,
)
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS, TINY
from bambi_ppdcpp.families.traits import NOT_NEGATIVE, TIME_RATIO, Traits


class Exponential(Family):
    """Exponential times, which may be censored. There is no shape."""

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
        time_at_risk = rows.y * (rows.censoring >= 0)  # left-censored rows are handled apart
        return censoring_indicators(rows) | {"time": time_at_risk, "sum": rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return bool(np.all(rows.censoring >= 0))

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def log_cdf(eta: Array, _: Array, y: Array) -> Array:
            return log_cdf_from_hazard(y / self.mean(eta))

        terms = -totals["observed"] * self.log_mean(eta) - totals["time"] / self.mean(eta)
        add_censored_terms(terms, "left", log_cdf, eta, shape, totals)
        return terms

    def start(self, totals: Totals) -> tuple[Array, Array]:
        """The mean time is about the total time divided by the number of events."""
        count = total(totals["count"])
        event_share = (total(totals["observed"] + totals["left"]) + 0.5) / (count + 0.5)
        mean = (total(totals["sum"]) + TINY) / (count + TINY) / event_share
        return LINKS[self.link].link(mean), np.zeros((len(mean), 1 if self.shape_name else 0))

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        return -np.log(parameters["mu"]) - y / parameters["mu"]

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-y / parameters["mu"])

    def restricted_mean(self, parameters: Parameters, time: float) -> Array:
        """μ (1 − exp(−time / μ))."""
        return -parameters["mu"] * np.expm1(-time / parameters["mu"])

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        return 0 * parameters["mu"], 40 * parameters["mu"]

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return -np.log1p(-uniform) * parameters["mu"]
