"""Where an outcome falls in a distribution: lo = Pr(T_rep > T) and hi = Pr(T_rep ≥ T)."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from bambi_ppdcpp.arrays.rows import Array

# A distribution's parameters, each with shape (trials, draws, rows, ...).
Parameters = Mapping[str, Array]


class Outcome(Protocol):
    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        """lo and hi for each draw and row."""
        ...

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """One outcome for each draw and row; at the quantile `uniform` where that is possible."""
        ...


class UnimodalDistribution(Protocol):
    @property
    def discrete(self) -> bool: ...

    def log_density(self, parameters: Parameters, y: Array) -> Array: ...

    def sf(self, parameters: Parameters, y: Array) -> Array: ...

    def span(self, parameters: Parameters) -> tuple[Array, Array]: ...


def density_interval(
    law: UnimodalDistribution, parameters: Parameters, y: Array
) -> tuple[Array, Array]:
    """The outcomes likelier than y run from y, past the mode, to an end found by bisection."""
    own = law.log_density(parameters, y)
    mode, far = law.span(parameters)
    inner = mode + np.zeros_like(own)
    below = y <= inner
    outer = np.where(below, np.ceil(far), -1.0 if law.discrete else 0.0)
    for _ in range(int(np.log2(far.max() + 2)) + 2 if law.discrete else 30):
        middle = (inner + outer) / 2
        if law.discrete:
            middle = np.where(np.abs(outer - inner) > 1, np.floor(middle), inner)
        with np.errstate(divide="ignore", invalid="ignore"):
            likely = law.log_density(parameters, middle) >= own
        inner, outer = np.where(likely, middle, inner), np.where(likely, outer, middle)
    first, last = np.where(below, y, inner), np.where(below, inner, y)
    between = law.sf(parameters, first) - law.sf(parameters, last)
    if not law.discrete:
        return between, between
    hi = between + np.exp(law.log_density(parameters, first))
    return hi - np.exp(own), hi


class CategoricalOutcome:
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
