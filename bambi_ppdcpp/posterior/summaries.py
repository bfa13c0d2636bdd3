"""What a batch of posteriors says about one quantity, and the names of its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import find_scalar


class Estimate(NamedTuple):
    """One number per trial in each field. The interval is equal-tailed."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    prob_above: Array  # the probability that the quantity exceeds the reference value


class Draws(NamedTuple):
    """Weighted draws, (trials, draws, parameters): the coefficients, and then the shape."""

    values: Array
    weights: Array  # they add up to 1

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return weighted_estimate(self.values[..., column], self.weights, ref_val, ci_prob)

    def combine(self, vector: Array) -> Array:
        """Draws of a linear function of the parameters, which may differ by trial."""
        used = np.flatnonzero(vector.any(axis=0))
        return (self.values[..., used] @ vector[:, used, None])[..., 0]


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the variance of draws with shape (trials, draws)."""
    mean = np.sum(weights * values, axis=-1)
    return mean, np.sum(weights * (values - mean[:, None]) ** 2, axis=-1)


def weighted_estimate(values: Array, weights: Array, ref_val: float, ci_prob: float) -> Estimate:
    values, weights = np.broadcast_arrays(values, weights)
    mean, variance = weighted_moments(values, weights)
    # NumPy's weighted quantile takes one trial at a time, which is several times slower.
    order, trials = np.argsort(values, axis=-1), np.arange(len(values))
    mass = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    levels = np.reshape([(1 - ci_prob) / 2, (1 + ci_prob) / 2], (2, 1, 1))
    ends = values[trials, order[trials, np.argmax(mass >= levels * mass[:, -1:], axis=-1)]]
    lower, upper = np.where(np.isnan(values.max(axis=-1) + mass[:, -1]), np.nan, ends)
    return Estimate(mean, np.sqrt(variance), lower, upper, np.sum(weights * (values > ref_val), -1))


class NotEstimable(Exception):
    def __init__(self, name: str):
        super().__init__(
            f"The coefficient {name!r} cannot be estimated: its term is constant in the current "
            "data, lacks a level there, or is collinear with others."
        )


@dataclass(frozen=True)
class ParameterNames:
    coefficients: tuple[str, ...]
    kept: tuple[int, ...]  # the coefficients that the trial's draws hold, before the shape
    lost: frozenset[str] = frozenset()  # those that would mean something else, or nothing
    shape: str | None = None

    @classmethod
    def of(cls, coefficients: Sequence[str], shape: str | None = None) -> "ParameterNames":
        return cls(tuple(coefficients), tuple(range(len(coefficients))), shape=shape)

    def only(self, kept: Sequence[int], meaningful: Array) -> "ParameterNames":
        lost = (name for name, fine in zip(self.coefficients, meaningful, strict=True) if not fine)
        return replace(self, kept=tuple(map(int, kept)), lost=frozenset(lost))

    def column(self, name: str) -> int:
        """Where the draws hold the parameter that `name` means."""
        labels = [*self.coefficients, self.shape] if self.shape else self.coefficients
        label = find_scalar(name, labels)
        if label in self.lost:
            raise NotEstimable(label)
        if label != self.shape:
            return self.kept.index(self.coefficients.index(label))
        return len(self.kept)


@dataclass(frozen=True, eq=False)
class NamedDraws(Mapping[str, Array]):
    """What a callable criterion reads. Asking for what the trial cannot estimate fails it."""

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
