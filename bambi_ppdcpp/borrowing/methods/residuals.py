"""Shared steps of the rules that compare two samples: `CPP`, `ElasticPP` and `TestThenPool`.

Those rules were published for outcomes without covariates. To allow covariates, the model is
fitted to the historical study, and both data sets are reduced to their residuals from that fit.

`CPP` and `ElasticPP` then calibrate their discrepancy S by simulation. They find a typical S for
current samples that agree with the history (the congruent anchor), and for samples that are shifted
by the margin (the incongruent anchor), and pass a sigmoid through the two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, blocks, select_trials
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.posterior.mle import mle


@dataclass(frozen=True)
class Sample:
    """A sample as a frequency table: each of `values` occurs `counts` times.

    `counts` has shape (values,), or (replicates, values) for many simulated samples at once.
    """

    values: Array
    counts: Array

    @property
    def size(self) -> Array:
        return self.counts.sum(axis=-1)

    @property
    def mean(self) -> Array:
        return self.counts @ self.values / self.size

    @property
    def sum_squares(self) -> Array:
        """The sum of squared deviations from the mean."""
        return np.maximum(self.counts @ self.values**2 - self.size * self.mean**2, 0)


class FittedRows(NamedTuple):
    """One data set's rows in one trial. Each array has shape (rows,)."""

    fitted: Array  # the mean outcome under the historical fit
    y: Array  # the outcome, or the weighted number of events if it is binary
    counts: Array  # the observations that each row stands for

    def normal_residuals(self) -> Sample:
        return Sample(self.y - self.fitted, self.counts)


@dataclass(frozen=True)
class BinaryRows:
    """Binary outcomes in one trial, as events out of `size` at each distinct fitted risk."""

    risk: Array
    events: Array
    size: Array

    @classmethod
    def of(cls, rows: FittedRows) -> "BinaryRows":
        risk, index = np.unique(np.round(rows.fitted, 12), return_inverse=True)
        return cls(risk, np.bincount(index, rows.y), np.bincount(index, rows.counts))

    def residuals(self, events: Array | None = None) -> Sample:
        """The residuals: −risk for a non-event, and 1 − risk for an event.

        Simulated `events`, (replicates, risks), may be given in place of the observed ones.
        """
        events = self.events if events is None else events
        counts = np.concatenate([self.size - events, events], axis=-1)
        return Sample(np.concatenate([-self.risk, 1 - self.risk]), counts)


def check_model(comparison: Comparison, rule: str) -> None:
    """Refuse a model that the two-sample rule called `rule` does not cover."""
    comparison.require_unweighted(rule)
    spec = comparison.spec
    if spec.family is None or not (spec.traits.normal or spec.traits.binary):
        raise ValueError(
            f"{rule} needs a normal or binary outcome, with a plain response and only common "
            "effects (and the identity link if normal). 'ppdcpp' works with any model."
        )
    comparison.require_comparable()


def fitted_values(comparison: Comparison) -> tuple[Array, Array]:
    """The mean outcome under the historical maximum-likelihood fit, (trials, rows).

    The first array is for the current rows, and the second for the historical ones.
    """
    sides = comparison.current, comparison.historical
    if comparison.spec.linear:
        fit = comparison.least_squares(True)
        current, historical = (fit.predict(rows.X) + rows.offset for rows in sides)
        return current, historical
    family = comparison.spec.family
    assert family is not None
    coefficients = mle(comparison.spec, [comparison.side(True)]).coefficients
    current, historical = (
        family.mean(matvec(rows.X, coefficients) + rows.offset) for rows in sides
    )
    return current, historical


def each_trial(comparison: Comparison) -> Iterator[tuple[int, list[FittedRows]]]:
    """Yield the index and the [current, historical] rows of each trial that has not failed.

    Only the comparable current rows, and the historical rows with a positive weight, are kept.
    """
    fitted_current, fitted_historical = fitted_values(comparison)
    sides = [
        (comparison.current, fitted_current, comparison.comparable),
        (comparison.historical, fitted_historical, comparison.historical.weight > 0),
    ]
    failed = np.any([np.zeros(comparison.trials, bool), *comparison.failures.values()], axis=0)
    for trial in np.flatnonzero(~failed):
        this_trial = slice(trial, trial + 1)
        both_sides = []
        for rows, fitted, used in sides:
            # A case weight repeats a row, so it multiplies a count of events, but not a value.
            y = rows.y if comparison.spec.linear else rows.y * rows.weight
            kept = select_trials(used, this_trial)[0]
            columns = (select_trials(values, this_trial)[0] for values in (fitted, y, rows.count))
            both_sides.append(FittedRows(*(column[kept] for column in columns)))
        yield int(trial), both_sides


def simulate_binary(
    statistic: Callable[[Sample, Sample], Array],
    current: BinaryRows,
    historical: Sample,
    shift: float,
    seed: int,
    replicates: int,
) -> Array:
    """The statistic, (replicates,), of simulated current samples against the fixed history.

    Each sample's risks are those of the historical fit plus `shift`.
    """
    rng = np.random.default_rng(seed)
    risk = np.clip(current.risk + shift, 0, 1)
    simulated = []
    for block in blocks(replicates, len(historical.values) + 2 * len(risk)):  # to bound memory
        block_size = len(range(replicates)[block])
        events = rng.binomial(current.size.astype(np.int64), risk, (block_size, len(risk)))
        simulated.append(statistic(current.residuals(events), historical))
    return np.concatenate(simulated)


def possible_shifts(current: BinaryRows, shift: float, rule: str) -> list[float]:
    """Plus and minus `shift`, without a side that would take the mean risk out of [0, 1]."""
    risk = np.average(current.risk, weights=current.size)
    shifts = [signed for signed in dict.fromkeys((shift, -shift)) if 0 <= risk + signed <= 1]
    if not shifts:
        raise ValueError(
            f"{rule}: a shift of {shift:g} takes the historical risk, {risk:.3g}, out of [0, 1] "
            "on both sides. For a binary outcome `margin` is a difference in risk: lower it."
        )
    return shifts


def anchored_curve(comparison: Comparison, anchors: Array, rule: str, remedy: str) -> Curve:
    """The sigmoid that gives α = 0.99 at the congruent S, and 0.01 at the incongruent one.

    `anchors` holds those two values of S, with shape (trials, 2).
    """
    # Without historical events every congruent S is 0, which the curve cannot pass through.
    congruent = np.maximum(anchors[:, 0], 1e-3 * anchors[:, 1])
    comparison.require(
        anchors[:, 1] > congruent,
        f"{rule} cannot be calibrated for {comparison.label}: the incongruent anchor is not "
        f"above the congruent one, as samples this small cannot show the margin. {remedy}",
    )
    return Curve(congruent, anchors[:, 1])
