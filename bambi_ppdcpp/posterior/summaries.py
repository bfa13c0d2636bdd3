"""Posterior summaries for a batch of trials, and the look-up of parameters by name.

`Draws` holds weighted posterior draws, and `Estimate` one quantity's mean, SD, credible interval
and tail probability. `ParameterNames` says which column of the draws holds which parameter. That
can differ between simulated trials, because one that happens to lack a level of a factor cannot
estimate every coefficient.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import find_scalar


class Estimate(NamedTuple):
    """The posterior summary of one quantity. Each field has one number per trial."""

    mean: Array
    sd: Array
    lower: Array  # the limits of the equal-tailed credible interval
    upper: Array
    prob_above: Array  # the probability that the quantity exceeds the reference value


class Draws(NamedTuple):
    """Weighted posterior draws."""

    values: Array  # (trials, draws, parameters): the coefficients, and then the shape
    weights: Array  # (trials, draws), summing to 1 in each trial

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return weighted_estimate(self.values[..., column], self.weights, ref_val, ci_prob)

    def linear_combination(self, vector: Array) -> Array:
        """Draws (trials, draws) of vectorᵀθ, for a `vector` of shape (trials, parameters)."""
        used = np.flatnonzero(vector.any(axis=0))
        return (self.values[..., used] @ vector[:, used, None])[..., 0]


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and variance of values with shape (trials, draws)."""
    weights, values = np.broadcast_arrays(weights, values)
    mean = np.vecdot(weights, values)
    return mean, np.vecdot(weights, (values - mean[:, None]) ** 2)


def weighted_estimate(values: Array, weights: Array, ref_val: float, ci_prob: float) -> Estimate:
    """Summarise draws (trials, draws). The limits invert the weighted empirical CDF."""
    values, weights = np.broadcast_arrays(values, weights)
    mean, variance = weighted_moments(values, weights)
    sd = np.sqrt(variance)
    levels = np.array([(1 - ci_prob) / 2, (1 + ci_prob) / 2])

    # Sorting is slow, and the order of the central draws does not matter. So they are merged into
    # one at the mean, and only a trial whose limit falls among them is sorted in full.
    distance = (special.ndtri(levels[1]) - 0.5) * sd
    in_tails = np.abs(values - mean[:, None]) > distance[:, None]
    if in_tails.sum(axis=-1).max() > values.shape[1] / 3:
        limits = _weighted_quantiles(values, weights, levels)
    else:
        limits = _weighted_quantiles(*_merge_others(values, weights, in_tails, mean), levels)
        if (central := np.any((limits == mean) | ~np.isfinite(limits), axis=0)).any():
            limits[:, central] = _weighted_quantiles(values[central], weights[central], levels)

    lower, upper = np.where(np.isnan(values.max(axis=-1) + weights.sum(axis=-1)), np.nan, limits)
    return Estimate(mean, sd, lower, upper, np.vecdot(weights, values > ref_val))


def _weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """(levels, trials). NumPy's function takes one trial at a time, and is several times slower."""
    order = np.argsort(values, axis=-1)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    rank = np.argmax(cumulative >= levels[:, None, None] * cumulative[:, -1:], axis=-1)
    trials = np.arange(len(values))
    return values[trials, order[trials, rank]]


def _merge_others(values: Array, weights: Array, kept: Array, at: Array) -> tuple[Array, Array]:
    """The values and weights of the `kept` draws, with the others' weight on the value `at`."""
    index = np.flatnonzero(kept)
    trial, draw = np.divmod(index, values.shape[1])
    counts = np.bincount(trial, minlength=len(values))
    place = 1 + np.arange(len(index)) - (np.cumsum(counts) - counts)[trial]
    new_values = np.repeat(at[:, None], 1 + counts.max(), axis=1)
    new_weights = np.zeros(new_values.shape)
    new_values[trial, place], new_weights[trial, place] = values[trial, draw], weights[trial, draw]
    new_weights[:, 0] = weights.sum(axis=-1) - new_weights.sum(axis=-1)
    return new_values, new_weights


class NotEstimable(Exception):
    """A trial's data do not identify the coefficient that was asked for."""

    def __init__(self, name: str):
        super().__init__(
            f"The coefficient {name!r} cannot be estimated: its term is constant in the current "
            "data, lacks a level there, or is collinear with others."
        )


@dataclass(frozen=True)
class ParameterNames:
    """The names of a model's parameters, and which of them one trial's draws hold."""

    coefficients: tuple[str, ...]  # of the full design
    kept: tuple[int, ...]  # the positions among those of the ones that the draws hold, in order
    # The coefficients that the trial cannot estimate: their column was dropped, or dropping another
    # one changed their meaning.
    lost: frozenset[str] = frozenset()
    shape: str | None = None  # the name of the shape, whose column follows the coefficients

    @classmethod
    def of(cls, coefficients: Sequence[str], shape: str | None = None) -> "ParameterNames":
        return cls(tuple(coefficients), tuple(range(len(coefficients))), shape=shape)

    def only(self, kept: Sequence[int], meaningful: Array) -> "ParameterNames":
        """The names for a trial that fits the columns `kept`, and estimates those `meaningful`."""
        pairs = zip(self.coefficients, meaningful, strict=True)
        lost = (name for name, estimable in pairs if not estimable)
        return replace(self, kept=tuple(map(int, kept)), lost=frozenset(lost))

    def column(self, name: str) -> int:
        """The column of the draws that holds the parameter `name`."""
        labels = [*self.coefficients, self.shape] if self.shape else self.coefficients
        label = find_scalar(name, labels)
        if label in self.lost:
            raise NotEstimable(label)
        if label != self.shape:
            return self.kept.index(self.coefficients.index(label))
        return len(self.kept)


@dataclass(frozen=True, eq=False)
class NamedDraws(Mapping[str, Array]):
    """Draws by parameter name, as a success criterion that is a function receives them.

    Asking for a coefficient that the trial cannot estimate raises `NotEstimable`, and the trial
    then counts as failed.
    """

    draws: Array
    names: ParameterNames

    def __getitem__(self, name: str) -> Array:
        try:
            return self.draws[..., self.names.column(name)]
        except ValueError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names.coefficients)

    def __len__(self) -> int:
        return len(self.names.coefficients)
