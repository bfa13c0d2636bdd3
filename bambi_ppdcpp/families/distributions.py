"""Where an observed outcome falls in a distribution: the tail probabilities that p_CM averages.

For a test statistic T, an observed outcome y and a replicate y_rep from the distribution,

    lo = Pr(T(y_rep) > T(y))        hi = Pr(T(y_rep) ≥ T(y)).

T is the outcome itself for the statistic "obs", and its density for "lik". The two probabilities
are equal for a continuous outcome. For a discrete one they differ by the probability of a tie, and
`congruence` takes their mid-point, which is the mid-p value.

An `Outcome` gives lo and hi at any y. A `CategoricalOutcome` gives them for all categories at once.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from bambi_ppdcpp.arrays.rows import Array

# A distribution's parameters by name, each with shape (trials, draws, rows, ...).
Parameters = Mapping[str, Array]


class Outcome(Protocol):
    """The distribution of a numeric outcome, as p_CM needs it."""

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        """lo and hi for each draw and row."""
        ...

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """The quantile at `uniform` for each draw and row, or a random outcome if it has none."""
        ...


class CategoricalOutcome:
    """The distribution of an outcome with a few categories.

    `weights` are those of the posterior draws, with shape (trials, draws).
    """

    def probabilities(self, parameters: Parameters) -> Array:
        """The probability of each category: (trials, draws, rows, categories)."""
        return parameters["p"]

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        """The weighted sum of `probabilities` over the draws: (trials, rows, categories)."""
        return np.einsum("ts,tsrk->trk", weights, self.probabilities(parameters))

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        """The proportion of a row's observations in each category: (trials, rows, categories)."""
        if y.ndim == 3:  # multinomial counts
            return y / np.maximum(size, 1)[..., None]
        return (y[..., None] == np.arange(categories)).astype(float)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        """The weighted sums of lo and hi over the draws, each (trials, rows, categories)."""
        if statistic == "obs":
            p = self.mean_probabilities(parameters, weights)
            hi = np.cumsum(p[..., ::-1], axis=-1)[..., ::-1]
            return hi - p, hi
        p = self.probabilities(parameters)
        by_category = [p[..., k, None] for k in range(p.shape[-1])]
        above = [np.einsum("ts,tsrk->tr", weights, p * (p > p_k)) for p_k in by_category]
        at_least = [np.einsum("ts,tsrk->tr", weights, p * (p >= p_k)) for p_k in by_category]
        return np.stack(above, axis=-1), np.stack(at_least, axis=-1)


class UnimodalDistribution(Protocol):
    """The part of a `Family` that `density_interval` needs."""

    @property
    def discrete(self) -> bool: ...

    def log_density(self, parameters: Parameters, y: Array) -> Array: ...

    def sf(self, parameters: Parameters, y: Array) -> Array: ...

    def span(self, parameters: Parameters) -> tuple[Array, Array]: ...


def density_interval(
    distribution: UnimodalDistribution, parameters: Parameters, y: Array
) -> tuple[Array, Array]:
    """lo and hi for the statistic "lik", for a unimodal distribution on the non-negative numbers.

    The outcomes with a density of at least f(y) form a highest-density interval, and hi is its
    probability. One of its ends is y. The other lies across the mode, and bisection finds it.
    """
    discrete = distribution.discrete
    log_density_at_y = distribution.log_density(parameters, y)
    mode, upper_limit = distribution.span(parameters)

    # The other end is bracketed by `inner`, inside the interval, and `outer`, outside it.
    inner = mode + np.zeros_like(log_density_at_y)
    below_mode = y <= inner
    outer = np.where(below_mode, np.ceil(upper_limit), -1.0 if discrete else 0.0)
    halvings = int(np.log2(upper_limit.max() + 2)) + 2 if discrete else 30
    for _ in range(halvings):
        middle = (inner + outer) / 2
        if discrete:
            middle = np.where(np.abs(outer - inner) > 1, np.floor(middle), inner)
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = distribution.log_density(parameters, middle) >= log_density_at_y
        inner = np.where(inside, middle, inner)
        outer = np.where(inside, outer, middle)

    lower = np.where(below_mode, y, inner)
    upper = np.where(below_mode, inner, y)
    between = distribution.sf(parameters, lower) - distribution.sf(parameters, upper)
    if not discrete:
        return between, between
    # `between` is Pr(lower < Y ≤ upper), which leaves out the mass at the lower end.
    hi = between + np.exp(distribution.log_density(parameters, lower))
    return hi - np.exp(log_density_at_y), hi
