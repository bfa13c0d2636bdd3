"""The negative binomial family: counts with mean μ and variance μ + μ²/α.

    f(y) = Γ(y + α) / (Γ(α) y!) · (α / (α + μ))^α · (μ / (α + μ))^y

Here α is Bambi's name for the shape, and not a borrowing weight. The log is computed as

    log f(y) = y log μ − (y + α) log(1 + μ/α) + log(Γ(y + α) / (Γ(α) α^y)) − log y!,

which stays accurate in the Poisson limit α → ∞.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import (
    Family,
    Totals,
    add_censored_terms,
    censoring_indicators,
    log_tail_or_density,
    sum_over_rows,
    total,
)
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS, softplus
from bambi_ppdcpp.families.traits import COUNT, RATE_RATIO, Traits

# Up to this count, adding up the masses is faster than the incomplete beta function.
SMALL_COUNT = 64


class NegativeBinomial(Family):
    """Overdispersed counts, which may be censored. The `shape` is α."""

    traits = Traits(
        "negativebinomial",
        "negative binomial",
        COUNT,
        {"log": RATE_RATIO},
        models_mean=True,
        count=True,
        overdispersed=True,
        cost=2,
    )

    links = ("log", "identity")
    shape_name = "alpha"
    discrete = True
    draws = 512
    shape_exponent = 0.5  # if the variance is far above the Poisson's

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return censoring_indicators(rows) | {"sum": rows.y}

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def log_at_least(eta: Array, alpha: Array, y: Array) -> Array:
            parameters = self.parameters(eta, alpha)
            tail = np.where(y > 0, self.sf(parameters, np.maximum(y - 1, 0)), 1)
            return log_tail_or_density(tail, lambda: self.log_density(parameters, y))

        def log_at_most(eta: Array, alpha: Array, y: Array) -> Array:
            parameters = self.parameters(eta, alpha)
            tail = special.betainc(alpha, y + 1, alpha / (alpha + parameters["mu"]))
            return log_tail_or_density(tail, lambda: self.log_density(parameters, y))

        y, observed = totals["y"], totals["observed"]
        log_mean = self.log_mean(eta)
        log1p_ratio = np.log1p(np.exp(log_mean) / shape)  # log(1 + μ/α)
        terms = observed * y * log_mean - observed * (y + shape) * log1p_ratio
        add_censored_terms(terms, "right", log_at_least, eta, shape, totals)
        add_censored_terms(terms, "left", log_at_most, eta, shape, totals)
        return terms

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if totals["right"].any() or totals["left"].any():
            return super().summed_terms(eta, shape, totals)
        log_mean, events = self.log_mean(eta), totals["observed"] * totals["y"]
        log1p_ratio = softplus(log_mean - np.log(shape))  # log(1 + μ/α)
        return (
            sum_over_rows(log_mean, events)
            - sum_over_rows(log1p_ratio, events)
            - shape[..., 0] * sum_over_rows(log1p_ratio, totals["observed"])
        )

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        """Σ log(Γ(y + α) / (Γ(α) α^y)), evaluated once for each distinct count."""
        observed, y = np.broadcast_arrays(totals["observed"][:, 0], totals["y"][:, 0])
        counts, position = np.unique(y, return_inverse=True)
        cell = np.arange(len(y))[:, None] * len(counts) + position.reshape(y.shape)
        frequency = np.bincount(cell.ravel(), observed.ravel(), len(y) * len(counts))
        if counts[-1] <= SMALL_COUNT:
            # The term is Σ log(1 + j/α) over j < y, so one cumulative sum serves every count.
            steps = np.log1p(np.maximum(np.arange(-1, counts[-1]), 0) / shape)
            log_rising = np.cumsum(steps, axis=-1)[..., counts.astype(int)]
        else:
            log_rising = _log_rising(shape, counts)
        return (log_rising @ frequency.reshape(len(y), -1, 1))[..., 0]

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows.y + 1) * (rows.censoring == 0)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        mean = (total(totals["sum"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(mean), np.zeros_like(mean)

    def shape_exponent_at(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """α governs only the variance beyond the Poisson's, whose share is μ / (μ + α)."""
        mean = self.mean(eta)
        information = totals["count"] * self.log_mean_information(mean, shape)
        share = total(information * mean / (mean + shape)) / (total(information) + 1e-300)
        return self.shape_exponent * np.maximum(share, 1e-6)[..., None]

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return mean / (1 + mean / shape)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        mu, alpha = parameters["mu"], parameters["alpha"]
        without_mean = _log_rising(alpha, y) - special.gammaln(y + 1)
        return without_mean + special.xlogy(y, mu) - (y + alpha) * np.log1p(mu / alpha)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        """Pr(Y > y) = I(y + 1, α), the regularised incomplete beta function at μ / (μ + α)."""
        mu, alpha = parameters["mu"], parameters["alpha"]
        return special.betainc(y + 1, alpha, mu / (mu + alpha))

    def _masses(self, parameters: Parameters) -> Iterator[Array]:
        """Pr(Y = 0), Pr(Y = 1) and so on up to `SMALL_COUNT`, by recurrence."""
        mu, alpha = parameters["mu"], parameters["alpha"]
        mass, ratio = np.exp(-alpha * np.log1p(mu / alpha)), mu / (mu + alpha)
        for count in range(SMALL_COUNT + 1):
            yield mass
            mass = mass * ratio * ((alpha + count) / (count + 1))

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        if statistic == "lik" or y.max() > SMALL_COUNT:
            return super().interval(parameters, y, statistic)
        lo, mass_at_y = np.ones(1), np.zeros(1)
        for count, mass in zip(range(int(y.max()) + 1), self._masses(parameters), strict=False):
            lo = lo - mass * (y >= count)
            mass_at_y = np.where(y == count, mass, mass_at_y)
        return lo, lo + mass_at_y

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return np.floor(mu * np.maximum(1 - 1 / alpha, 0)), 50 + mu * (4 + 40 / np.sqrt(alpha))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """Sum the masses up to `SMALL_COUNT`, and leave only larger quantiles to SciPy."""
        y = cdf = np.zeros(1)
        for mass in self._masses(parameters):
            cdf = cdf + mass
            y = y + (cdf < uniform)
            if np.all(cdf >= uniform):
                return y
        large = y > SMALL_COUNT
        mu, alpha, level = (
            np.broadcast_to(values, y.shape)[large] for values in (*parameters.values(), uniform)
        )
        alpha = np.minimum(alpha, 1e8)  # beyond this, α / (α + μ) rounds to 1
        y[large] = stats.nbinom.ppf(level, alpha, alpha / (alpha + mu))
        return y


def _log_rising(alpha: Array, y: Array) -> Array:
    """log(Γ(α + y) / (Γ(α) α^y)): the rising factorial of α, divided by α^y.

    It uses Γ(α + y) / Γ(α) = Γ(y) / B(y, α), which stays accurate when α is huge. It is 0 at y = 0.
    """
    count = np.maximum(y, 1)
    log_ratio = special.gammaln(count) - special.betaln(count, alpha) - count * np.log(alpha)
    return (y > 0) * log_ratio
