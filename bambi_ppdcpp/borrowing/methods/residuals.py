"""Both data sets as residuals from the historical fit, for the rules that compare two samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, select_trials
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.posterior.mle import mle


@dataclass(frozen=True)
class Sample:
    """Values, each seen `counts` times. `counts` may have leading axes of replicates."""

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
        return np.maximum(self.counts @ self.values**2 - self.size * self.mean**2, 0)


@dataclass(frozen=True)
class BinaryRows:
    """One trial's rows, pooled by their fitted probability."""

    p: Array
    events: Array
    size: Array

    @classmethod
    def of(cls, p: Array, events: Array, size: Array) -> "BinaryRows":
        distinct, index = np.unique(np.round(p, 12), return_inverse=True)
        return cls(distinct, np.bincount(index, events), np.bincount(index, size))

    def residuals(self, events: Array | None = None) -> Sample:
        events = self.events if events is None else events
        counts = np.concatenate([self.size - events, events], axis=-1)
        return Sample(np.concatenate([-self.p, 1 - self.p]), counts)


def check_model(comparison: Comparison, rule: str) -> None:
    comparison.require_unweighted(rule)
    spec = comparison.spec
    if spec.family is None or not (spec.traits.normal or spec.traits.binary):
        raise ValueError(
            f"{rule} needs a normal or binary outcome, with a plain response and only common "
            "effects (and the identity link if normal). 'ppdcpp' works with any model."
        )
    comparison.require_comparable()


def fitted_values(comparison: Comparison) -> tuple[Array, Array]:
    """The historical fit's mean at the current rows, and at the historical ones."""
    both = comparison.current, comparison.historical
    if comparison.spec.linear:
        fit = comparison.least_squares(True)
        return fit.predict(both[0].X) + both[0].offset, fit.predict(both[1].X) + both[1].offset
    family = comparison.spec.family
    assert family is not None
    coef, mean = mle(comparison.spec, [comparison.side(True)]).coefficients, family.mean
    current, historical = (mean(matvec(rows.X, coef) + rows.offset) for rows in both)
    return current, historical


def each_trial(comparison: Comparison) -> Iterator[tuple[int, list[tuple[Array, Array, Array]]]]:
    """For each usable trial: the fit, outcome and count of the two sides' rows."""
    fitted = fitted_values(comparison)
    sides: list[tuple[Rows, Array, Array]] = [
        (comparison.current, fitted[0], comparison.comparable),
        (comparison.historical, fitted[1], comparison.historical.weight > 0),
    ]
    failed = np.any([np.zeros(comparison.trials, bool), *comparison.failures.values()], axis=0)
    for trial in np.flatnonzero(~failed):
        one = slice(trial, trial + 1)
        found = []
        for rows, fit, used in sides:
            # A case weight repeats a row, so it multiplies a count of events, but not a value.
            y = rows.y if comparison.spec.linear else rows.y * rows.weight
            mean, y, size = (
                select_trials(v, one)[0][select_trials(used, one)[0]] for v in (fit, y, rows.count)
            )
            found.append((mean, y, size))
        yield int(trial), found


def simulate_binary(
    statistic: Callable[[Sample, Sample], Array],
    current: BinaryRows,
    historical: Sample,
    shift: float,
    seed: int,
    replicates: int,
) -> Array:
    """The statistic for current samples whose risk is the historical fit's plus `shift`."""
    rng = np.random.default_rng(seed)
    risk = np.clip(current.p + shift, 0, 1)
    found = []
    for part in blocks(replicates, len(historical.values) + 2 * len(risk)):
        events = rng.binomial(
            current.size.astype(np.int64), risk, (len(range(replicates)[part]), len(risk))
        )
        found.append(statistic(current.residuals(events), historical))
    return np.concatenate(found)


def possible_shifts(current: BinaryRows, shift: float, rule: str) -> list[float]:
    """Plus and minus `shift`, without a side that would take the mean risk out of [0, 1]."""
    risk = np.average(current.p, weights=current.size)
    shifts = [s for s in dict.fromkeys((shift, -shift)) if 0 <= risk + s <= 1]
    if not shifts:
        raise ValueError(
            f"{rule}: a shift of {shift:g} takes the historical risk, {risk:.3g}, out of [0, 1] "
            "on both sides. For a binary outcome `margin` is a difference in risk: lower it."
        )
    return shifts


def anchored_curve(comparison: Comparison, anchors: Array, rule: str, remedy: str) -> Curve:
    """The sigmoid through the congruent and the incongruent S, (trials, 2)."""
    # Without historical events every congruent S is 0, which the curve cannot pass through.
    congruent = np.maximum(anchors[:, 0], 1e-3 * anchors[:, 1])
    comparison.require(
        anchors[:, 1] > congruent,
        f"{rule} cannot be calibrated for {comparison.label}: the incongruent anchor is not "
        f"above the congruent one, as samples this small cannot show the margin. {remedy}",
    )
    return Curve(congruent, anchors[:, 1])
