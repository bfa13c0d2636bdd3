"""Negative binomial counts with mean μ and variance μ + μ²/α."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import (
    Family,
    Totals,
    add_tail,
    by_status,
    safe_log,
    sum_over_rows,
    total,
)
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS, softplus
from bambi_ppdcpp.families.traits import COUNT, RATE_RATIO, Traits

# Up to this count, adding up the masses is faster than the incomplete beta function.
FEW = 64


def _log_rising(alpha: Array, y: Array) -> Array:
    """log(Γ(α + y) / (Γ(α) · α^y)), in a form that keeps its digits at a huge α."""
    some = np.maximum(y, 1)
    return (y > 0) * (special.gammaln(some) - special.betaln(some, alpha) - some * np.log(alpha))


class NegativeBinomial(Family):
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

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return by_status(rows) | {"sum": rows.y}

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def at_least(eta: Array, alpha: Array, y: Array) -> Array:
            own = self.parameters(eta, alpha)
            tail = np.where(y > 0, self.sf(own, np.maximum(y - 1, 0)), 1)
            return safe_log(tail, lambda: self.log_density(own, y))

        def at_most(eta: Array, alpha: Array, y: Array) -> Array:
            own = self.parameters(eta, alpha)
            tail = special.betainc(alpha, y + 1, alpha / (alpha + own["mu"]))
            return safe_log(tail, lambda: self.log_density(own, y))

        y, seen, log_mean = totals["y"], totals["seen"], self.log_mean(eta)
        terms = seen * y * log_mean - seen * (y + shape) * np.log1p(np.exp(log_mean) / shape)
        add_tail(terms, "right", at_least, eta, shape, totals)
        add_tail(terms, "left", at_most, eta, shape, totals)
        return terms

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if totals["right"].any() or totals["left"].any():
            return super().summed_terms(eta, shape, totals)
        log_mean, events = self.log_mean(eta), totals["seen"] * totals["y"]
        spread = softplus(log_mean - np.log(shape))
        return (
            sum_over_rows(log_mean, events)
            - sum_over_rows(spread, events)
            - shape[..., 0] * sum_over_rows(spread, totals["seen"])
        )

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        """Taken once for each distinct count."""
        seen, y = np.broadcast_arrays(totals["seen"][:, 0], totals["y"][:, 0])
        counts, position = np.unique(y, return_inverse=True)
        cell = np.arange(len(y))[:, None] * len(counts) + position.reshape(y.shape)
        frequency = np.bincount(cell.ravel(), seen.ravel(), len(y) * len(counts))
        if counts[-1] <= FEW:
            steps = np.log1p(np.maximum(np.arange(-1, counts[-1]), 0) / shape)
            rising = np.cumsum(steps, axis=-1)[..., counts.astype(int)]
        else:
            rising = _log_rising(shape, counts)
        return (rising @ frequency.reshape(len(y), -1, 1))[..., 0]

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows.y + 1) * (rows.censoring == 0)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        mean = (total(totals["sum"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(mean), np.zeros_like(mean)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return mean / (1 + mean / shape)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        mu, alpha = parameters["mu"], parameters["alpha"]
        free = _log_rising(alpha, y) - special.gammaln(y + 1)
        return free + special.xlogy(y, mu) - (y + alpha) * np.log1p(mu / alpha)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return special.betainc(y + 1, alpha, mu / (mu + alpha))

    def _masses(self, parameters: Parameters) -> Iterator[Array]:
        """Pr(Y = 0), Pr(Y = 1) and so on, up to `FEW`."""
        mu, alpha = parameters["mu"], parameters["alpha"]
        mass, ratio = np.exp(-alpha * np.log1p(mu / alpha)), mu / (mu + alpha)
        for count in range(FEW + 1):
            yield mass
            mass = mass * ratio * ((alpha + count) / (count + 1))

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        if statistic == "lik" or y.max() > FEW:
            return super().interval(parameters, y, statistic)
        lo, own = np.ones(1), np.zeros(1)
        for count, mass in zip(range(int(y.max()) + 1), self._masses(parameters), strict=False):
            lo, own = lo - mass * (y >= count), np.where(y == count, mass, own)
        return lo, lo + own

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return np.floor(mu * np.maximum(1 - 1 / alpha, 0)), 50 + mu * (4 + 40 / np.sqrt(alpha))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        y = below = np.zeros(1)
        for mass in self._masses(parameters):
            below = below + mass
            y = y + (below < uniform)
            if np.all(below >= uniform):
                return y
        mu, alpha, level = (
            np.broadcast_to(v, y.shape)[y > FEW] for v in (*parameters.values(), uniform)
        )
        alpha = np.minimum(alpha, 1e8)  # beyond which the probability rounds to 1
        y[y > FEW] = stats.nbinom.ppf(level, alpha, alpha / (alpha + mu))
        return y
