"""Where an outcome falls in a distribution: lo = Pr(T_rep > T) and hi = Pr(T_rep ≥ T)."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.closed_form import tail_probability

# A distribution's parameters, each with shape (trials, draws, rows, ...).
Parameters = Mapping[str, Array]


class Outcome(Protocol):
    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        """lo and hi for each draw and row."""
        ...

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
        """One outcome for each draw and row; at the quantile `uniform` where that is possible."""
        ...


class Normal:
    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        d, variance = y - parameters["mu"], parameters["sigma"] ** 2
        p = tail_probability(d, np.zeros(1), variance, statistic)
        return p, p

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
        return parameters["mu"] + parameters["sigma"] * special.ndtri(uniform)


class Poisson:
    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        mu = parameters["mu"]
        own = _log_mass(y, mu)
        if statistic == "obs":
            lo = special.pdtrc(y, mu)
            return lo, lo + np.exp(own)
        # The counts likelier than y run from y, past the mode, to an end found by bisection.
        inner = np.floor(mu) + 0 * y
        below = y <= inner
        outer = np.where(below, np.ceil(4 * mu + 50), -1.0)
        while np.any(np.abs(outer - inner) > 1):
            middle = np.where(np.abs(outer - inner) > 1, np.floor((inner + outer) / 2), inner)
            likely = _log_mass(middle, mu) >= own
            inner, outer = np.where(likely, middle, inner), np.where(likely, outer, middle)
        first, last = np.where(below, y, inner), np.where(below, inner, y)
        hi = special.pdtr(last, mu) - special.pdtr(first, mu) + np.exp(_log_mass(first, mu))
        return hi - np.exp(own), hi

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
        """The quantile function, by stepping from a Cornish-Fisher guess: SciPy's is slow."""
        mu, z = parameters["mu"], special.ndtri(uniform)
        y = np.maximum(np.floor(mu + np.sqrt(mu) * z + (z**2 + 2) / 6), 0)
        cdf, mass = special.pdtr(y, mu), np.exp(_log_mass(y, mu))
        for _ in range(25):
            up, down = cdf < uniform, (cdf - mass >= uniform) & (y > 0)
            if not (up.any() or down.any()):
                break
            above = mass * mu / (y + 1)
            cdf = cdf + up * above - down * mass
            mass = np.where(up, above, np.where(down, mass * y / mu, mass))
            y = y + up - down
        return y


def _log_mass(y: Array, mu: Array) -> Array:
    return special.xlogy(y, mu) - mu - special.gammaln(y + 1)


class Finite:
    """An outcome with few categories, all of which can be scored at once."""

    def probabilities(self, parameters: Parameters) -> Array:
        """The probability of each category, (trials, draws, rows, categories)."""
        return parameters["p"]

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        return np.einsum("ts,tsrk->trk", weights, self.probabilities(parameters))

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        """The share of a row's observations in each category."""
        if y.ndim == 3:
            return y / np.maximum(size, 1)[..., None]
        return (y[..., None] == np.arange(categories)).astype(float)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        """Weighted sums over draws of lo and hi for every category."""
        if statistic == "obs":
            p = self.mean_probabilities(parameters, weights)
            hi = np.cumsum(p[..., ::-1], axis=-1)[..., ::-1]
            return hi - p, hi
        p = self.probabilities(parameters)
        own = [p[..., k, None] for k in range(p.shape[-1])]
        above = [np.einsum("ts,tsrk->tr", weights, p * (p > q)) for q in own]
        at_least = [np.einsum("ts,tsrk->tr", weights, p * (p >= q)) for q in own]
        return np.stack(above, axis=-1), np.stack(at_least, axis=-1)


class Binary(Finite):
    """One trial of a Bernoulli or binomial row."""

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        p = (weights[:, None] @ parameters["p"])[:, 0]
        return np.stack([weights.sum(axis=-1, keepdims=True) - p, p], axis=-1)

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        return np.stack([1 - y / size, y / size], axis=-1)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        if statistic == "obs":
            mean = self.mean_probabilities(parameters, weights)
            return mean @ [[0, 0], [1, 0]], mean @ [[1, 0], [1, 1]]
        p, w = parameters["p"], weights[:, None]
        lo = np.stack([(w @ (q * (q > 0.5)))[:, 0] for q in (p, 1 - p)], axis=-1)
        tied = (w @ (p == 0.5))[:, 0, :, None] / 2
        return lo, lo + tied + self.mean_probabilities(parameters, weights)
