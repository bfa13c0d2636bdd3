"""The piecewise exponential family: proportional hazards with a step function as the baseline.

The cuts divide time into intervals, and on interval j the hazard is exp(λⱼ + η). For a patient
who spends the time tⱼ in interval j, the cumulative hazard and the log-likelihood are

    H = Σⱼ tⱼ exp(λⱼ + η)        ℓ = Σⱼ dⱼ (λⱼ + η) − H,

where dⱼ is 1 if their event is observed in interval j. A left-censored patient contributes
log(1 − exp(−H)) instead. A patient is always one row, and is never split into one per interval.

`PiecewiseExponential` holds the user's settings, and `Piecewise` the formulas, whose `shape` is
the vector λ. The functions after them derive the cuts and the default prior on λ from the current
data. `backend.piecewise` is the same model in PyMC.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array, Rows, select_trials
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, log_cdf_from_hazard, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import exp
from bambi_ppdcpp.families.traits import HAZARD_RATIO, NOT_NEGATIVE, Traits
from bambi_ppdcpp.messages import check_integer, check_number

# Each default interval holds at least this many of the current events.
MIN_EVENTS = 5
# The default prior on each log hazard has at least this SD.
PRIOR_SD = 10.0

# While no log hazard is larger than this in size, exp(η) cannot overflow where it matters.
SAFE_LOG_HAZARD = 100


@dataclass(frozen=True)
class PiecewiseExponential:
    """The piecewise exponential survival model. Pass it as `family`.

    This is a proportional hazards model whose baseline hazard is constant between cuts. It assumes
    little about the shape of the survival curve, and its coefficients are log hazard ratios, as in
    a Cox model. `family="piecewise_exponential"` stands for the defaults, and `model.family.cuts`
    holds the cuts that were used.

    Parameters
    ----------
    intervals : int, default 5
        The number of intervals, cut at quantiles of the current event times. There are fewer if
        one would hold under 5 events.
    cuts : sequence of float, optional
        The times at which the hazard may change, in place of `intervals`. They must be positive
        and increasing. An interval with no current event is merged with its neighbour, with a
        warning.

    See Also
    --------
    PowerPriorModel : The model that takes this family, with a `Surv(time, event)` response.
    plot_survival : Compare the survival curves of the current and the historical data.

    Notes
    -----
    At a time t in interval j, the hazard of a patient with the covariates x is

        h(t | x) = exp(log_hazard[j] + xᵀβ).

    The `log_hazard` parameters take the place of the intercept. Intervals are closed on the right.

    The default prior on each `log_hazard` is normal, centred on the current crude log rate, with
    an SD of 10, or more if the predictors lie far from 0. `priors={"log_hazard": ...}` sets it.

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


@dataclass(frozen=True, eq=False)
class Piecewise(Family):
    """The formulas of the piecewise exponential model. Each trial in a batch has its cuts."""

    # (trials, intervals − 1). A trial with fewer intervals has +inf in the last places.
    cuts: Array = field(default_factory=lambda: np.zeros((1, 0)))
    # The number of intervals to aim for when cutting at quantiles. None if the user gave the cuts.
    quantiles: int | None = None
    requested: PiecewiseExponential = field(default_factory=PiecewiseExponential)  # by the user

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

    def time_in_intervals(self, time: Array) -> Array:
        """The time spent in each interval: (trials, rows, intervals)."""
        ends = np.pad(self.cuts, [(0, 0), (1, 1)], constant_values=(0, np.inf))
        return np.diff(np.minimum(time[..., None], ends[:, None]), axis=-1)

    def _in_interval(self, time: Array) -> Array:
        """Whether each time lies in each right-closed interval: (trials, rows, intervals)."""
        interval = np.sum(time[..., None] > self.cuts[:, None], axis=-1, keepdims=True)
        return interval == np.arange(self.cuts.shape[-1] + 1)

    def statistics(self, rows: Rows) -> dict[str, Array]:
        """The events and the time at risk in each interval, with a last axis of intervals."""
        status, exposure = rows.censoring[..., None], self.time_in_intervals(rows.y)
        statistics = {
            "events": self._in_interval(rows.y) * (status == 0.0),
            "time": exposure * (status >= 0),
        }
        if np.any(status < 0):
            statistics["left"] = (rows.censoring < 0).astype(float)
            statistics["left time"] = exposure * (status < 0)
        return statistics

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return bool(np.all(rows.censoring >= 0))

    def _left_censored_exposure(self, totals: Totals) -> Array:
        """One left-censored patient's time in each interval: (trials, rows, intervals)."""
        return (totals["left time"] / (totals["left"][..., None] + 1e-300))[:, 0]

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        # η and λ may both be huge, with opposite signs. Moving max λ into η prevents overflow.
        largest = shape.max(axis=-1, keepdims=True)
        multiplier, baseline = np.exp(eta + largest), exp(shape - largest)
        events, time = totals["events"].sum(axis=-1), totals["time"][:, 0]
        terms = events * eta - multiplier * (baseline @ time.mT)
        if "left" in totals:
            cumulative_hazard = multiplier * (baseline @ self._left_censored_exposure(totals).mT)
            terms += totals["left"] * log_cdf_from_hazard(cumulative_hazard)
        return terms

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """Σᵢ dᵢ ηᵢ − Σⱼ exp(λⱼ) Σᵢ tᵢⱼ exp(ηᵢ), with the sums over rows as matrix products."""
        events, time = totals["events"][:, 0] @ np.ones(shape.shape[-1]), totals["time"][:, 0]
        if "left" in totals or np.abs(shape).max() > SAFE_LOG_HAZARD:
            return super().summed_terms(eta, shape, totals)
        exposure = np.exp(eta) @ time
        return (eta @ events[..., None])[..., 0] - np.vecdot(exposure, np.exp(shape))

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        return (shape @ total(totals["events"]).mT)[..., 0]

    def start(self, totals: Totals) -> tuple[Array, Array]:
        """η = 0, and each interval's crude log rate."""
        events = total(totals["events"])[:, 0]
        time = total(totals["time"])[:, 0]
        all_events = events.sum(axis=-1, keepdims=True) + 1e-9
        time_per_event = (time.sum(axis=-1, keepdims=True) + 1e-9) / all_events
        # Adding half an event at the overall rate keeps an empty interval finite.
        return np.zeros((len(events), 1)), np.log((events + 0.5) / (time + time_per_event / 2))

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """As in a Poisson model, the score is observed minus expected events in each interval.

        η and λⱼ enter only as their sum, so a derivative in η is the sum over j of those in λⱼ.
        """
        hazard = exp(eta.mT + shape)  # (trials, rows, intervals)
        expected = hazard * totals["time"][:, 0]
        cross_information = expected
        between_intervals: Array | int = 0
        if "left" in totals:
            # A left-censored row adds g(H) = log(1 − exp(−H)), where H = Σⱼ Hⱼ. Its derivatives are
            # g′ = 1 / (exp(H) − 1) and g″ = −g′ (1 + g′), and the second couples the intervals.
            weight = totals["left"].mT
            H_j = hazard * self._left_censored_exposure(totals)
            H = np.clip(H_j.sum(axis=-1, keepdims=True), 1e-100, 500)
            slope = 1 / np.expm1(H)
            curvature = weight * slope * (1 + slope)
            expected = expected - weight * slope * H_j
            cross_information = expected + curvature * H * H_j
            between_intervals = (curvature * H_j).mT @ H_j
        score = totals["events"][:, 0] - expected
        within_intervals = np.eye(shape.shape[-1]) * expected.sum(axis=1)[:, None]
        return Derivatives(
            score=score.sum(axis=-1),
            information=cross_information.sum(axis=-1),
            shape_score=score.sum(axis=1),
            shape_information=within_intervals + between_intervals,
            cross_information=cross_information,
        )

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return np.ones_like(mean)

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        """The hazard on interval j is mu · exp(log_hazard[j]), so "mu" is not a mean here."""
        largest = shape.max(axis=-1, keepdims=True)
        return {"mu": exp(eta + largest), "log_hazard": shape - largest}

    def _by_interval(self, parameters: Parameters) -> list[tuple[Array, Array, Array]]:
        """Each interval's start, width and hazard."""
        ends = np.pad(np.minimum(self.cuts, 1e300), [(0, 0), (1, 1)], constant_values=(0, 1e300))
        ends = ends[:, None, None]
        baseline = exp(parameters["log_hazard"])
        intervals = []
        for j in range(baseline.shape[-1]):
            start, end = ends[..., j], ends[..., j + 1]
            intervals.append((start, end - start, parameters["mu"] * baseline[..., j, None]))
        return intervals

    def _cumulative_hazard(self, parameters: Parameters, y: Array) -> Array:
        if np.ndim(y) == 3 and y.shape[1] == 1:  # the same times in every draw: one matrix product
            return parameters["mu"] * (
                exp(parameters["log_hazard"]) @ self.time_in_intervals(y[:, 0]).mT
            )
        pieces = self._by_interval(parameters)
        return np.sum([hazard * np.clip(y - start, 0, width) for start, width, hazard in pieces], 0)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        """log f(y) = log h(y) − H(y)."""
        hazard = np.zeros(1)
        for j, (start, _, interval_hazard) in enumerate(self._by_interval(parameters)):
            hazard = np.where((y > start) | (j == 0), interval_hazard, hazard)
        return np.log(hazard) - self._cumulative_hazard(parameters, y)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-self._cumulative_hazard(parameters, y))

    def restricted_mean(self, parameters: Parameters, time: float) -> Array:
        """Σⱼ S(startⱼ) (1 − exp(−hⱼ tⱼ)) / hⱼ, where tⱼ is the part of interval j before `time`."""
        exposure = self.time_in_intervals(np.full((1, 1), time))  # tⱼ: (trials, 1, intervals)
        baseline, mu = exp(parameters["log_hazard"]), parameters["mu"]
        survival: Array = np.ones(1)
        area: Array = np.zeros(1)  # times mu
        # Most of a simulation's time can be spent here, so arrays are reused.
        for j in np.flatnonzero(exposure.any(axis=(0, 1))):
            change = mu * -(baseline[..., j, None] * exposure[..., j, None])
            np.expm1(change, out=change)
            change *= survival  # S(endⱼ) − S(startⱼ)
            survival = survival + change
            change /= baseline[..., j, None]
            area = area - change
        return area / mu

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """Solve H(y) = −log(1 − u), using up that cumulative hazard one interval at a time."""
        remaining, time = -np.log1p(-uniform), np.zeros(1)
        for _, width, hazard in self._by_interval(parameters):
            time_spent = np.clip(remaining / hazard, 0, width)
            remaining = np.where(time_spent < width, 0, remaining - time_spent * hazard)
            time = time + time_spent
        return time

    def for_trials(self, current: Rows) -> "Piecewise":
        if self.quantiles is None:
            return self
        return replace(self, cuts=default_cuts(current.y, current.censoring == 0, self.quantiles))

    def without_empty_intervals(self, current: Rows) -> "Piecewise":
        """Apply the rule of `occupied_cuts` to the user's cuts, in each trial of a batch."""
        if self.quantiles is not None or not self.cuts.size:
            return self
        events = events_by_interval(current.y, current.censoring == 0, self.cuts)
        later_events = events.sum(axis=-1, keepdims=True) - np.cumsum(events, axis=-1)
        keep = ((events > 0) & (later_events > 0))[:, :-1]
        cuts = np.sort(np.where(keep, self.cuts, np.inf))
        return replace(self, cuts=cuts[:1] if np.all(cuts == cuts[:1]) else cuts)

    def as_requested(self) -> "Piecewise":
        if self.requested.cuts is None:
            cuts = np.full((1, self.requested.intervals - 1), np.inf)
            return replace(self, cuts=cuts, quantiles=self.requested.intervals)
        return replace(self, cuts=np.array([self.requested.cuts], dtype=float))

    def notes(self) -> list[str]:
        requested, labels = self.requested, interval_labels(self.cuts[0])
        dropped = [f"{cut:g}" for cut in requested.cuts or () if cut not in self.cuts]
        if dropped:
            return [
                f"The cuts at {', '.join(dropped)} leave an interval with no event in the current "
                f"data, so they were dropped. The intervals are {', '.join(labels)}. Check that "
                "the cuts and the times have the same unit."
            ]
        is_default = requested.intervals == PiecewiseExponential.intervals
        if len(labels) < requested.intervals and not is_default:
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
        observed = (current.censoring == 0)[..., None]
        events = np.sum(self._in_interval(current.y) * observed, axis=1)
        # A trial with no events puts all the weight on the first interval.
        events = events + 1e-9 * (np.arange(events.shape[-1]) == 0)
        return events / events.sum(axis=-1, keepdims=True)


def default_prior(X: Array, time: Array, event: Array, offset: Array) -> tuple[Array, Array]:
    """The mean and the SD, each (trials,), of the normal prior on every interval's log hazard.

    The mean is the crude log rate, log(events / exposure). The baseline is the hazard at x = 0.
    Where that is far from the data, as for a calendar year, a fixed SD would pull the slopes to 0.
    So the SD is at least that of xᵀβ at the mean of x, under Bambi's default priors on the slopes,
    whose SDs are 2.5 / sd(x).
    """
    exposure = np.sum(time * np.exp(offset), axis=-1)
    log_rate = np.log(np.maximum(np.sum(event, axis=-1), 0.5) / exposure)
    x_sd = X.std(axis=1)
    standardised_mean = np.divide(X.mean(axis=1), x_sd, out=np.zeros_like(x_sd), where=x_sd > 0)
    sd = np.maximum(PRIOR_SD, 2.5 * np.linalg.norm(standardised_mean, axis=-1))
    return log_rate, np.broadcast_to(sd, log_rate.shape)


def default_cuts(time: ArrayLike, event: ArrayLike, intervals: int) -> Array:
    """Each trial's cuts, at equally spaced quantiles of its event times.

    `time` and `event` are (trials, rows), and the result is (trials, intervals − 1). A trial gets
    the largest number of intervals that leaves `MIN_EVENTS` events in each. Quantiles that coincide
    because of tied times count as one cut, and unused places at the end hold +inf.
    """
    ordered = np.sort(np.where(event, time, np.inf), axis=-1)
    events = np.isfinite(ordered).sum(axis=-1)
    cuts = np.full((len(ordered), intervals - 1), np.inf)
    done = np.zeros(len(ordered), dtype=bool)
    for count in range(min(intervals, events.max(initial=0) // MIN_EVENTS), 1, -1):
        trials = np.flatnonzero(~done & (events >= count * MIN_EVENTS))
        times = ordered[trials]
        candidates = _quantiles(times, events[trials], count)
        # A repeated cut, a cut at 0, or one at the last event would make an empty interval.
        last_event = np.take_along_axis(times, events[trials, None] - 1, axis=-1)
        redundant = (np.diff(candidates, axis=-1, prepend=0) <= 0) | (candidates >= last_event)
        candidates = np.sort(np.where(redundant, np.inf, candidates), axis=-1)
        counts = events_by_interval(times, np.isfinite(times), candidates)
        exists = np.arange(count) <= np.isfinite(candidates).sum(axis=-1, keepdims=True)
        enough = np.all((counts >= MIN_EVENTS) | ~exists, axis=-1)
        cuts[trials[enough], : count - 1] = candidates[enough]
        done[trials[enough]] = True
    return cuts


def _quantiles(ordered: Array, events: Array, count: int) -> Array:
    """`np.quantile` at 1/count, 2/count, ..., of the first `events` values in each sorted row."""
    below, remainder = np.divmod((events[:, None] - 1) * np.arange(1, count), count)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, below + 1, axis=-1)
    return low + (high - low) * remainder / count


def occupied_cuts(time: Array, event: Array, cuts: Array) -> Array:
    """One trial's cuts, after merging each interval that has no event with the next one.

    Empty intervals at the end are merged with the one before them.
    """
    counts = events_by_interval(time[None], event[None], cuts[None])[0]
    later_events = counts.sum() - np.cumsum(counts)
    return cuts[((counts > 0) & (later_events > 0))[:-1]]


def events_by_interval(time: Array, event: Array, cuts: Array) -> Array:
    """The number of events in each interval: (trials, cuts + 1)."""
    cumulative = [np.sum(event & (time <= cut[:, None]), axis=-1) for cut in cuts.T]
    return np.diff(np.stack([*cumulative, np.sum(event, axis=-1)], axis=-1), axis=-1, prepend=0)


def interval_labels(cuts: ArrayLike) -> list[str]:
    """Labels such as "(0, 0.262]", with enough digits to tell the cuts apart."""
    cuts = np.asarray(cuts, dtype=float)
    for digits in range(3, 18):
        ends = [f"{cut:.0f}" if cut >= 10**digits else f"{cut:.{digits}g}" for cut in cuts]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({start}, {end}]" for start, end in zip(["0", *ends], ends, strict=False)]
    return [*labels, f"({ends[-1] if ends else 0}, inf)"]
