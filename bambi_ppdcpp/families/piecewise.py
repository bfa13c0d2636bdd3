"""Piecewise exponential times: the hazard is exp(λ_j + η) on interval j. The shape is λ."""

from dataclasses import dataclass, field, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, pick
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, total
from bambi_ppdcpp.families.censoring import log_failed
from bambi_ppdcpp.families.cuts import (
    MIN_EVENTS,
    PiecewiseExponential,
    default_cuts,
    events_by_interval,
    interval_labels,
)
from bambi_ppdcpp.families.links import exp
from bambi_ppdcpp.families.outcomes import Parameters
from bambi_ppdcpp.families.traits import (
    HAZARD_RATIO,
    NOT_NEGATIVE,
    Traits,
)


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

    def pools_outcomes(self, rows: Rows) -> bool:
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

    def above(self, parameters: Parameters, y: Array) -> Array:
        return np.exp(-self._cumulative_hazard(parameters, y))

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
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
        return replace(self, cuts=pick(self.cuts, trials))

    def level(self, current: Rows) -> Array:
        """Each interval's share of the current events."""
        events = np.sum(self._ends_in(current.y) * (current.censoring == 0)[..., None], axis=1)
        events = events + 1e-9 * (np.arange(events.shape[-1]) == 0)
        return events / events.sum(axis=-1, keepdims=True)
