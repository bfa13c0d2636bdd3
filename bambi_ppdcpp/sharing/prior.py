"""The prior on the shared quantity, as a table of its log-density.

Each grid of a mixture contributes Σ_k weight_k · π₀(q) H_k(q). With normal study likelihoods,
H_k has a closed form for any drift. Exact likelihoods are convolved with the drift numerically.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array, select_trials
from bambi_ppdcpp.posterior.quadrature.history import LOG_FLOOR, NormalConvolution

# A density this far below its peak, on the log scale, is drawn from as if it were no lower.
NEGLIGIBLE = 40.0


@dataclass(frozen=True)
class Axis:
    """Points centre + scale · sinh(t), for evenly spaced t: fine near the centre, and wide."""

    centre: Array  # (trials, 1), as are the next two
    scale: Array
    reach: Array  # the largest t
    size: int

    @cached_property
    def points(self) -> Array:
        return self.centre + self.scale * np.sinh(self.reach * np.linspace(-1, 1, self.size))

    @cached_property
    def widths(self) -> Array:
        """The weights with which a sum over the points is an integral."""
        t = self.reach * np.linspace(-1, 1, self.size)
        return self.scale * np.cosh(t) * 2 * self.reach / (self.size - 1)

    def select(self, trials: Array | slice) -> "Axis":
        centre, scale, reach = (
            select_trials(v, trials) for v in (self.centre, self.scale, self.reach)
        )
        return Axis(centre, scale, reach, self.size)


class Table(NamedTuple):
    """A function of q, interpolated linearly between its values on an axis."""

    axis: Axis
    values: Array  # (trials, points)

    def __call__(self, q: Array) -> Array:
        axis = self.axis
        half = (axis.size - 1) / 2
        position = np.arcsinh((q - axis.centre) / axis.scale) * (half / axis.reach) + half
        cell = np.clip(np.nan_to_num(position), 0, axis.size - 2).astype(np.intp)
        flat = cell + axis.size * np.arange(len(self.values))[:, None]
        left, right = self.values.take(flat), self.values.take(flat + 1)
        return left + (position - cell) * (right - left)

    def select(self, trials: Array | slice) -> "Table":
        return Table(self.axis.select(trials), select_trials(self.values, trials))

    @property
    def log_integral(self) -> Array:
        """Of the function's exponential, (trials,)."""
        return log_sum_exp(self.values + np.log(self.axis.widths), axis=-1)

    @property
    def mass(self) -> Array:
        """The probability at each point, if the function is a log-density."""
        return special.softmax(self.values + np.log(self.axis.widths), axis=-1)

    @property
    def mean(self) -> Array:
        return np.sum(self.mass * self.axis.points, axis=-1)


@dataclass(frozen=True)
class PiecewiseDensity:
    """A density whose logarithm is linear between points, so that its quantiles have a formula."""

    points: Array  # (trials, points), increasing
    log_density: Array  # normalised
    cumulative: Array

    @classmethod
    def through(cls, points: Array, log_density: Array) -> "PiecewiseDensity":
        points, height = np.broadcast_arrays(points, log_density)
        height = np.maximum(height - height.max(axis=-1, keepdims=True), -NEGLIGIBLE)
        rise = np.diff(height, axis=-1) + 1e-9
        mass = np.diff(points, axis=-1) * np.exp(height[:, :-1]) * np.expm1(rise) / rise
        cumulative = np.pad(np.cumsum(mass, axis=-1), [(0, 0), (1, 0)])
        total = cumulative[:, -1:]
        return cls(points, height - np.log(total), cumulative / total)

    def ppf(self, levels: Array) -> tuple[Array, Array]:
        """The quantiles at these levels, (trials, draws), and the log-density there."""
        cell = self._cells(levels)
        rise = np.diff(self.log_density, append=0) + 1e-9
        # Within a cell, the density grows from its first point in proportion to the mass passed.
        growth = np.maximum(np.expm1(rise), -1 + 1e-16)
        share = levels - self.cumulative.take(cell)
        share /= (np.diff(self.cumulative, append=1) + 1e-300).take(cell)
        climbed = np.log1p(np.clip(share, 0, 1, out=share) * growth.take(cell))
        run = np.diff(self.points, append=0) / rise
        return self.points.take(cell) + climbed * run.take(cell), self.log_density.take(
            cell
        ) + climbed

    def _cells(self, levels: Array) -> Array:
        """The position of the cell that holds each level, in the flattened arrays."""
        trials, size = self.points.shape
        shift = np.arange(trials)[:, None]
        if len(levels) > 1:
            # Adding each trial's number keeps the trials apart, so that one search serves them all.
            cell = np.searchsorted((self.cumulative + shift).ravel(), levels + shift) - 1
            return np.clip(cell, size * shift, size * shift + size - 2)
        # All trials have the same levels, so it is faster to count those that fall in each cell.
        order = np.argsort(levels[0])
        below = np.searchsorted(levels[0, order], self.cumulative[:, 1:-1], side="right")
        counts = np.diff(below, prepend=0, append=len(order))
        cell = np.repeat(size * shift + np.arange(size - 1), counts.ravel())
        return cell.reshape(trials, -1).take(np.argsort(order), axis=1)

    def moments(self) -> tuple[Array, Array]:
        """Roughly, the mean and the SD, (trials, 1)."""
        mass, middle = np.diff(self.cumulative), (self.points[:, 1:] + self.points[:, :-1]) / 2
        mean = np.sum(mass * middle, axis=-1, keepdims=True)
        return mean, np.sqrt(np.sum(mass * (middle - mean) ** 2, axis=-1, keepdims=True))

    def select(self, trials: Array | slice) -> "PiecewiseDensity":
        return PiecewiseDensity(*(select_trials(v, trials) for v in vars(self).values()))


def log_sum_exp(values: Array, axis: int) -> Array:
    """Several times faster than SciPy's, for values that are not all −∞."""
    largest = values.max(axis=axis, keepdims=True)
    return np.log(np.exp(values - largest).sum(axis=axis)) + largest.squeeze(axis)


class NormalKernel(NamedTuple):
    """log_height − precision · (q − mean)² / 2, with arrays of shape (trials, components)."""

    log_height: Array
    mean: Array
    precision: Array

    def __call__(self, q: Array) -> Array:
        """At the points q, (trials, points): (trials, components, points)."""
        log_height, mean, precision = (values[..., None] for values in self)
        return log_height - precision / 2 * (q[:, None] - mean) ** 2

    def times(self, other: "NormalKernel") -> "NormalKernel":
        """The kernel of the product of the two densities."""
        precision = self.precision + other.precision
        share, gap = other.precision / (precision + 1e-300), other.mean - self.mean
        log_height = self.log_height + other.log_height - self.precision * share * gap**2 / 2
        return NormalKernel(log_height, self.mean + share * gap, precision)

    @property
    def log_integral(self) -> Array:
        """But for the constant log √(2π)."""
        return self.log_height - np.log(self.precision) / 2


def normal_history(
    estimate: Array, precision: Array, drift_sd: Array, current_drifts: bool
) -> NormalKernel:
    """log H_k(q) for normal likelihoods.

    `estimate` and `precision` are (trials, studies), and `drift_sd` is (trials, components). Each
    estimate has the variance se² + sd² around the studies' mean. That mean is q itself, or differs
    from it by one more drift if the current study drifts too.
    """
    variance = drift_sd**2
    inflation = 1 + precision[:, None] * variance[..., None]
    weight = precision[:, None] / inflation
    total = weight.sum(axis=-1)
    mean = np.sum(weight * estimate[:, None], axis=-1) / (total + 1e-300)
    deviation = estimate[:, None] - mean[..., None]
    disagreement = np.sum(weight * deviation**2 + np.log(inflation), axis=-1)
    widening = 1 + total * variance * current_drifts
    return NormalKernel(-(disagreement + np.log(widening)) / 2, mean, total / widening)


def convolved_history(axis: Axis, studies: Array, drift_sd: Array, current_drifts: bool) -> Array:
    """The same for any likelihoods, given on the axis as (trials, studies, points)."""
    arrays = axis.points, axis.widths, studies, drift_sd
    by_trial = [
        _convolved(*(v[min(trial, len(v) - 1)].tobytes() for v in arrays), current_drifts)
        for trial in range(max(map(len, arrays)))
    ]
    return np.stack(by_trial)


@lru_cache(maxsize=32)
def _convolved(
    points: bytes, widths: bytes, studies: bytes, sds: bytes, current_drifts: bool
) -> Array:
    """The arrays come as bytes so that a fixed history is convolved once for all batches."""
    q, width = np.frombuffer(points), np.frombuffer(widths)
    log_likelihood = np.maximum(np.frombuffer(studies).reshape(-1, len(q)), LOG_FLOOR)
    spline, by_sd = CubicSpline(q, log_likelihood, axis=-1), []
    for sd in np.frombuffer(sds):
        convolve = NormalConvolution(q, width, sd)
        joint = convolve(log_likelihood, spline).sum(axis=0)
        by_sd.append(convolve(joint) if current_drifts else joint)
    return np.array(by_sd)
