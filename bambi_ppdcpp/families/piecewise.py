"""Piecewise exponential times: the hazard is exp(λ_j + η) on interval j, and λ is the shape.

The current data settle the cuts between the intervals, and the default prior on λ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array, Rows, select_trials
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, log_failed, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import exp
from bambi_ppdcpp.families.traits import HAZARD_RATIO, NOT_NEGATIVE, Traits
from bambi_ppdcpp.messages import check_integer, check_number

MIN_EVENTS = 5
PRIOR_SD = 10.0


@dataclass(frozen=True)
class PiecewiseExponential:
    """Proportional hazards with a baseline that is constant between cuts. Pass it as `family`.

    The hazard is exp(log_hazard[j] + xᵀβ) on interval j, so coefficients are log hazard ratios
    and there is no intercept. Intervals are closed on the right. `family="piecewise_exponential"`
    stands for the defaults, and `model.family.cuts` holds the cuts that were used.

    The default prior on each `log_hazard` is normal, centred on the current crude log rate, with
    an SD of 10, or more if the predictors lie far from 0. `priors={"log_hazard": ...}` sets it.

    Parameters
    ----------
    intervals : int
        The number of intervals, cut at quantiles of the current event times. There are fewer if
        one would hold under 5 events.
    cuts : sequence of float, optional
        The times at which the hazard may change, in place of `intervals`. An interval with no
        current event is merged with its neighbour, with a warning.

    Examples
    --------
    >>> from bambi_ppdcpp import PiecewiseExponential
    >>> PiecewiseExponential(cuts=[6, 12, 24])
    PiecewiseExponential(intervals=4, cuts=(6.0, 12.0, 24.0))
    """

    intervals: int = 5
    cuts: Sequence[float] | None = None
    name: ClassVar[str] = "piecewise_exponential"

    def __post_init__(self) -> None:
        check_integer("intervals", self.intervals, 1)
        if self.cuts is None:
            return
        if np.ndim(self.cuts) != 1:
            raise TypeError(f"`cuts` must be a list of times, such as [6, 12], not {self.cuts!r}.")
        cuts = list(self.cuts)
        if cuts and (cuts[0] == 0 or cuts[-1] == np.inf):
            raise ValueError("`cuts` are the times between intervals. Leave out 0 and infinity.")
        for cut in cuts:
            check_number("cuts", cut, 0)
        if np.any(np.diff(cuts) <= 0):
            raise ValueError(f"`cuts` must increase, with no time repeated, not {self.cuts!r}.")
        if self.intervals not in (PiecewiseExponential.intervals, len(cuts) + 1):
            raise ValueError(
                f"{len(cuts)} cuts make {len(cuts) + 1} intervals, not {self.intervals}. Give "
                "`intervals` or `cuts`, not both."
            )
        object.__setattr__(self, "cuts", tuple(map(float, cuts)))
        object.__setattr__(self, "intervals", len(cuts) + 1)


def default_prior(X: Array, time: Array, event: Array, offset: Array) -> tuple[Array, Array]:
    """The mean and SD, (trials,), of the normal prior on every interval's log hazard.

    The baseline is the hazard at x = 0. Where that is far from the data, as for a calendar year,
    a fixed SD would pull the slopes to 0. So the SD is at least what Bambi's default priors on
    the slopes, 2.5 / sd(x), allow the linear predictor at the mean of x.
    """
    exposure = np.sum(time * np.exp(offset), axis=-1)
    log_rate = np.log(np.maximum(np.sum(event, axis=-1), 0.5) / exposure)
    spread = X.std(axis=1)
    distance = np.divide(X.mean(axis=1), spread, out=np.zeros_like(spread), where=spread > 0)
    sd = np.maximum(PRIOR_SD, 2.5 * np.linalg.norm(distance, axis=-1))
    return log_rate, np.broadcast_to(sd, log_rate.shape)


def default_cuts(time: ArrayLike, event: ArrayLike, intervals: int) -> Array:
    """Each trial's cuts, at quantiles of its event times.

    `time` and `event` are (trials, rows), and the result is (trials, intervals − 1). A trial
    gets the most quantiles that leave `MIN_EVENTS` events in every interval. Cuts that tied
    times make equal count once, and +inf fills the places that are left.
    """
    ordered = np.sort(np.where(event, time, np.inf), axis=-1)
    events = np.isfinite(ordered).sum(axis=-1)
    cuts = np.full((len(ordered), intervals - 1), np.inf)
    settled = np.zeros(len(ordered), dtype=bool)
    for count in range(min(intervals, events.max(initial=0) // MIN_EVENTS), 1, -1):
        trials = np.flatnonzero(~settled & (events >= count * MIN_EVENTS))
        times = ordered[trials]
        found = _quantiles(times, events[trials], count)
        # An interval that starts at the last event would be empty, and one that ends at 0 too.
        last = np.take_along_axis(times, events[trials, None] - 1, axis=-1)
        useless = (np.diff(found, axis=-1, prepend=0) <= 0) | (found >= last)
        found = np.sort(np.where(useless, np.inf, found), axis=-1)
        held = events_by_interval(times, np.isfinite(times), found)
        exists = np.arange(count) <= np.isfinite(found).sum(axis=-1, keepdims=True)
        enough = np.all((held >= MIN_EVENTS) | ~exists, axis=-1)
        cuts[trials[enough], : count - 1] = found[enough]
        settled[trials[enough]] = True
    return cuts


def _quantiles(ordered: Array, events: Array, count: int) -> Array:
    """`np.quantile` at 1/count, 2/count, ..., of each row's first `events` values."""
    below, remainder = np.divmod((events[:, None] - 1) * np.arange(1, count), count)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, below + 1, axis=-1)
    return low + (high - low) * remainder / count


def occupied_cuts(time: Array, event: Array, cuts: Array) -> Array:
    """One trial's cuts, after each interval with no event has joined the next, or the last."""
    held = events_by_interval(time[None], event[None], cuts[None])[0]
    later = held.sum() - np.cumsum(held)
    return cuts[((held > 0) & (later > 0))[:-1]]


def events_by_interval(time: Array, event: Array, cuts: Array) -> Array:
    """The events in each interval, (trials, cuts + 1)."""
    so_far = [np.sum(event & (time <= cut[:, None]), axis=-1) for cut in cuts.T]
    return np.diff(np.stack([*so_far, np.sum(event, axis=-1)], axis=-1), axis=-1, prepend=0)


def interval_labels(cuts: ArrayLike) -> list[str]:
    """Such as "(0, 0.262]", with as many digits as tell the cuts apart."""
    cuts = np.asarray(cuts, dtype=float)
    for digits in range(3, 18):
        ends = [f"{cut:.0f}" if cut >= 10**digits else f"{cut:.{digits}g}" for cut in cuts]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({start}, {end}]" for start, end in zip(["0", *ends], ends, strict=False)]
    return [*labels, f"({ends[-1] if ends else 0}, inf)"]


@dataclass(frozen=True, eq=False)
class Piecewise(Family):
    # (trials, intervals − 1). A trial with fewer intervals has +inf in the last places.
    cuts: Array = field(default_factory=lambda: np.zeros((1, 0)))
    quantiles: int | None = None  # how many intervals to ask of a trial, unless cuts were given

    requested: PiecewiseExponential = field(default_factory=PiecewiseExponential)

    traits = Traits(
        PiecewiseExponential.name,
        support=NOT_NEGATIVE,
        effects={"log": HAZARD_RATIO},
        continuous=True,
        time=True,
        baseline_hazard=True,
    )
    links = ("log",)
    shape_name = "log_hazard"
    baseline = True

    def _exposure(self, time: Array) -> Array:
        """The time spent in each interval: (trials, rows, intervals)."""
        ends = np.pad(self.cuts, [(0, 0), (1, 1)], constant_values=(0, np.inf))
        return np.diff(np.minimum(time[..., None], ends[:, None]), axis=-1)

    def _ends_in(self, time: Array) -> Array:
        """Whether each time lies in each interval. They are closed on the right."""
        interval = np.sum(time[..., None] > self.cuts[:, None], axis=-1, keepdims=True)
        return interval == np.arange(self.cuts.shape[-1] + 1)

    def statistics(self, rows: Rows) -> dict[str, Array]:
        status, exposure = rows.censoring[..., None], self._exposure(rows.y)
        found = {
            "events": self._ends_in(rows.y) * (status == 0.0),
            "time": exposure * (status >= 0),
        }
        if np.any(status < 0):
            found |= {"left": 1.0 * (rows.censoring < 0), "left time": exposure * (status < 0)}
        return found

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return bool(np.all(rows.censoring >= 0))

    def _left_time(self, totals: Totals) -> Array:
        """One left-censored patient's time in each interval: (trials, rows, intervals)."""
        return (totals["left time"] / (totals["left"][..., None] + 1e-300))[:, 0]

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        top = shape.max(axis=-1, keepdims=True)  # η and λ may both be huge, with opposite signs
        ratio, baseline = np.exp(eta + top), exp(shape - top)
        terms = totals["events"].sum(axis=-1) * eta - ratio * (baseline @ totals["time"][:, 0].mT)
        if "left" in totals:
            terms += totals["left"] * log_failed(ratio * (baseline @ self._left_time(totals).mT))
        return terms

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        return (shape @ total(totals["events"]).mT)[..., 0]

    def start(self, totals: Totals) -> tuple[Array, Array]:
        events, time = (total(totals[name])[:, 0] for name in ("events", "time"))
        # Half an event at the overall rate keeps an empty interval finite.
        wait = (time.sum(axis=-1, keepdims=True) + 1e-9) / (
            events.sum(axis=-1, keepdims=True) + 1e-9
        )
        return np.zeros((len(events), 1)), np.log((events + 0.5) / (time + wait / 2))

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        hazard = exp(eta.mT + shape)  # like the next three: (trials, rows, intervals)
        expected = cross = hazard * totals["time"][:, 0]
        between: Array | int = 0
        if "left" in totals:
            share, weight = hazard * self._left_time(totals), totals["left"].mT
            whole = np.clip(share.sum(axis=-1, keepdims=True), 1e-100, 500)
            rise = 1 / np.expm1(whole)  # the slope of log(1 − exp(−H)) against H
            bend = weight * rise * (1 + rise)
            expected = expected - weight * rise * share
            cross, between = expected + bend * whole * share, (bend * share).mT @ share
        slope = totals["events"][:, 0] - expected
        within = np.eye(shape.shape[-1]) * expected.sum(axis=1)[:, None]
        return Derivatives(slope.sum(-1), cross.sum(-1), slope.sum(1), within + between, cross)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean)

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        top = shape.max(axis=-1, keepdims=True)
        return {"mu": exp(eta + top), "log_hazard": shape - top}

    def _by_interval(self, parameters: Parameters) -> list[tuple[Array, Array, Array]]:
        """Each interval's start, width and hazard."""
        ends = np.pad(np.minimum(self.cuts, 1e300), [(0, 0), (1, 1)], constant_values=(0, 1e300))
        ends, baseline = ends[:, None, None], exp(parameters["log_hazard"])
        return [
            (
                ends[..., j],
                ends[..., j + 1] - ends[..., j],
                parameters["mu"] * baseline[..., j, None],
            )
            for j in range(baseline.shape[-1])
        ]

    def _cumulative_hazard(self, parameters: Parameters, y: Array) -> Array:
        if np.ndim(y) == 3 and y.shape[1] == 1:  # the same times in every draw
            return parameters["mu"] * (exp(parameters["log_hazard"]) @ self._exposure(y[:, 0]).mT)
        pieces = self._by_interval(parameters)
        return np.sum([hazard * np.clip(y - start, 0, width) for start, width, hazard in pieces], 0)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        hazard = np.zeros(1)
        for j, (start, _, own) in enumerate(self._by_interval(parameters)):
            hazard = np.where((y > start) | (j == 0), own, hazard)
        return np.log(hazard) - self._cumulative_hazard(parameters, y)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-self._cumulative_hazard(parameters, y))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        left, time = -np.log1p(-uniform), np.zeros(1)  # the cumulative hazard still to run
        for _, width, hazard in self._by_interval(parameters):
            spent = np.clip(left / hazard, 0, width)
            left, time = np.where(spent < width, 0, left - spent * hazard), time + spent
        return time

    def for_trials(self, current: Rows) -> "Piecewise":
        if self.quantiles is None:
            return self
        return replace(self, cuts=default_cuts(current.y, current.censoring == 0, self.quantiles))

    def without_empty_intervals(self, current: Rows) -> "Piecewise":
        """Without the given cuts that each trial's own model would drop, for want of an event."""
        if self.quantiles is not None or not self.cuts.size:
            return self
        events = events_by_interval(current.y, current.censoring == 0, self.cuts)
        later = events.sum(axis=-1, keepdims=True) - np.cumsum(events, axis=-1)
        cuts = np.sort(np.where(((events > 0) & (later > 0))[:, :-1], self.cuts, np.inf))
        return replace(self, cuts=cuts[:1] if np.all(cuts == cuts[:1]) else cuts)

    def as_requested(self) -> "Piecewise":
        if self.requested.cuts is None:
            cuts = np.full((1, self.requested.intervals - 1), np.inf)
            return replace(self, cuts=cuts, quantiles=self.requested.intervals)
        return replace(self, cuts=np.array([self.requested.cuts], dtype=float))

    def notes(self) -> list[str]:
        requested, labels = self.requested, interval_labels(self.cuts[0])
        if lost := [f"{cut:g}" for cut in requested.cuts or () if cut not in self.cuts]:
            return [
                f"The cuts at {', '.join(lost)} leave an interval with no event in the current "
                f"data, so they were dropped. The intervals are {', '.join(labels)}. Check that "
                "the cuts and the times have the same unit."
            ]
        if len(labels) < requested.intervals != PiecewiseExponential.intervals:
            return [
                f"The hazard has {len(labels)} intervals, not {requested.intervals}: each needs "
                f"{MIN_EVENTS} of the current data's events, and tied times stay together. Ask for "
                "fewer, or give `cuts`."
            ]
        return []

    def select(self, trials: Array | slice) -> "Piecewise":
        return replace(self, cuts=select_trials(self.cuts, trials))

    def level(self, current: Rows) -> Array:
        """Each interval's share of the current events."""
        events = np.sum(self._ends_in(current.y) * (current.censoring == 0)[..., None], axis=1)
        events = events + 1e-9 * (np.arange(events.shape[-1]) == 0)
        return events / events.sum(axis=-1, keepdims=True)
