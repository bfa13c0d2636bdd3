"""A ready generator of two-arm trials with a time to event."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.generate import share_of
from bambi_ppdcpp.planning.generators.base import Effect, TrialGenerator, arm_sizes, treatment_name
from bambi_ppdcpp.planning.scenarios import Scenario

# A target of events draws a warning if this share of trials would never reach it.
NOTABLE = 0.01


@dataclass(frozen=True)
class Hazard:
    """A hazard that is constant from each start to the next."""

    rates: Array
    starts: Array

    @property
    def _at_starts(self) -> Array:
        return np.r_[0, np.cumsum(self.rates[:-1] * np.diff(self.starts))]

    def time(self, cumulative: Any) -> Array:
        """When the cumulative hazard reaches these values: never, if it levels off below them."""
        piece = np.searchsorted(self._at_starts, cumulative, side="right") - 1
        rate, left = self.rates[piece], cumulative - self._at_starts[piece]
        return self.starts[piece] + np.where(rate > 0, left / np.where(rate > 0, rate, 1), np.inf)

    @property
    def median(self) -> float:
        """If half or more never have the event, it is the median of those who do."""
        median = float(self.time(np.log(2)))
        if np.isfinite(median):
            return median
        return float(self.time(-np.log1p(np.expm1(-self._at_starts[-1]) / 2)))


@dataclass(frozen=True)
class Cohort:
    """Patients followed without end, with shape (trials, patients)."""

    entry: Array
    event: Array  # from entry, as is the next
    dropout: Array

    @property
    def event_dates(self) -> Array:
        return np.where(self.event <= self.dropout, self.entry + self.event, np.inf)

    def date_of(self, events: int, date: float, least: float) -> Array:
        """When that many events have been seen, or `date` if that is sooner.

        If neither ever comes, it is the date of the last event, or `least` if that is later.
        """
        dates = np.sort(self.event_dates, axis=-1)
        last = np.max(dates, axis=-1, keepdims=True, where=np.isfinite(dates), initial=least)
        reached = np.minimum(dates[:, events - 1, None], date)
        return np.where(np.isfinite(reached), reached, last)

    def seen(self, date: Any, treatment: Array) -> dict[str, Array]:
        """The data at a date. Patients who have not yet entered are masked."""
        event = (self.event <= self.dropout) & (self.entry + self.event <= date)
        time = np.where(event, self.event, np.minimum(self.dropout, date - self.entry))
        if (waiting := self.entry >= date).any():
            time = np.ma.masked_array(time, waiting)
        return {"time": time, "event": event.astype(np.int64), "treatment": treatment}


@dataclass(frozen=True, eq=False)
class Survival(TrialGenerator):
    piecewise: Hazard | None = None

    of_history = frozenset({"m", "historical_date"})

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            if name in ("n", "m"):
                check_integer(name, value, 1)
            elif value is not None or name in ("hazard_ratio", "drift", "dropout", "ratio"):
                low = -np.inf if name == "drift" else 0
                check_number(
                    name, value, low, from_low=name in ("accrual", "dropout", "hazard_ratio")
                )
        if self.piecewise is not None and settings["median"] is not None:
            raise ValueError("Give either `median` or `hazards`, not both.")
        if (events := settings["events"]) is not None and events >= 1 and events % 1:
            raise ValueError(f"`events` must be a whole number, or a share below 1, not {events}.")

    def least_n(self, scenario: Scenario) -> int:
        settings = self.settle(scenario)
        events = settings["events"] or 0
        n = max(1, int(events / (1 + 1 / settings["ratio"])) - 1)
        while sum(arm_sizes({**settings, "n": n})) < events:
            n += 1
        return n

    def notes(self, grid: Sequence[Sequence[Scenario]]) -> list[str]:
        short = [
            np.mean([self._shortfall(self.settle(s)) for s in draws], axis=0) for draws in grid
        ]
        chance, events, expected = max(short, key=tuple)
        if chance < NOTABLE:
            return []
        where = " in the worst scenario" * (len(grid) > 1)
        return [
            f"{chance:.0%} of the trials{where} never reach the target of {events:.0f} events. "
            f"After dropout and any cure, {expected:.0f} events can be expected with endless "
            "follow-up. Such trials were analysed after their last event. Lower `events`, raise "
            "`n`, or give a `date` at which the trial ends anyway."
        ]

    def _shortfall(self, settings: Scenario) -> tuple[float, float, float]:
        """The chance that only a target ends the trial and is never met; it; and the mean count."""
        sizes = np.array(arm_sizes(settings))
        events = _events(settings["events"], sizes.sum())
        if not events or settings["date"]:
            return 0, 0, 0
        hazard, relative = self._hazard(settings), _relative(settings, np.arange(2))
        risks = _event_risks(hazard, relative, 0, settings["dropout"], np.inf)
        controls = np.arange(sizes[0] + 1)
        too_few = stats.binom.cdf(events - 1 - controls, sizes[1], risks[1])
        return stats.binom.pmf(controls, sizes[0], risks[0]) @ too_few, events, sizes @ risks

    def _hazard(self, settings: Scenario) -> Hazard:
        rate = np.log(2) / (settings["median"] or 12)
        return self.piecewise or Hazard(np.array([rate]), np.zeros(1))

    def __call__(
        self, rng: np.random.Generator, n_trials: int, look: float = 1, **scenario: Any
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        settings = self.settle(scenario)
        hazard = self._hazard(settings)
        accrual = hazard.median if settings["accrual"] is None else settings["accrual"]
        treatment = np.repeat([0, 1], arm_sizes(settings))
        relative = _relative(settings, treatment)
        events = _events(settings["events"], len(treatment))
        usual = accrual + 2 * hazard.median
        date = settings["date"] or (np.inf if events else usual)

        def cohort(rng: np.random.Generator, trials: int, relative: Array) -> Cohort:
            shape = (trials, len(relative))
            entry = accrual * rng.random(shape)
            with np.errstate(divide="ignore"):
                event = hazard.time(rng.standard_exponential(shape) / relative)
                return Cohort(entry, event, rng.standard_exponential(shape) / settings["dropout"])

        past = cohort(rng, n_trials, np.ones(settings["m"]))
        now = cohort(rng, n_trials, relative)

        closed = date
        if events:
            same_share = share_of(settings["m"], events / len(treatment))
            closed = past.date_of(same_share, date, usual)
        closed = np.maximum(settings["historical_date"] or closed, accrual)
        historical = past.seen(closed, np.zeros(settings["m"], dtype=np.int64))

        if look < 1:
            risks = _event_risks(
                hazard, _relative(settings, np.arange(2)), accrual, settings["dropout"], date
            )
            events = int(share_of(events or risks[treatment].sum(), look))
        analysed = now.date_of(events, date, usual) if events else date
        return now.seen(analysed, treatment), historical

    def effect_in(self, trial_model: TrialModel, drawn: pd.DataFrame) -> Effect | None:
        family, name = trial_model.spec.distribution, treatment_name(trial_model, drawn, "time")
        # Only a constant hazard makes a hazard ratio a ratio of mean times too.
        constant = self.piecewise is None or np.ptp(self.piecewise.rates) == 0
        if not (name and family and family.link == "log" and (family.baseline or constant)):
            return None
        sign = 1 if family.baseline else -1

        def effect(**scenario: Any) -> dict[str, float]:
            with np.errstate(divide="ignore"):
                return {name: sign * np.log(self.settle(scenario)["hazard_ratio"])}

        return effect


def _relative(settings: Scenario, treatment: Array) -> Array:
    return np.exp(settings["drift"]) * settings["hazard_ratio"] ** treatment


def _events(events: float | None, patients: int) -> int:
    """The number of events that ends the trial, or 0 if a date does."""
    if events is None:
        return 0
    if events > patients:
        raise ValueError(
            f"The trial cannot reach {events:g} events with {patients} patients. Raise `n`, or "
            "give `events` as a share of the patients, such as 0.7."
        )
    return int(events if events >= 1 else share_of(patients, events))


def _event_risks(
    hazard: Hazard, relative: Array, accrual: float, dropout: float, date: float
) -> Array:
    """For each relative hazard, the mean over event times of Pr(entered early, and still there)."""
    with np.errstate(divide="ignore"):
        times = hazard.time(-np.log((np.arange(2000) + 0.5) / 2000) / relative[:, None])
    happens = np.isfinite(times)
    times = np.where(happens, times, 0)
    entered = np.clip((date - times) / accrual, 0, 1) if accrual else times <= date
    return np.mean(happens * np.exp(-dropout * times) * entered, axis=-1)


def survival_trial(
    *,
    n: int = 100,
    m: int = 200,
    hazard_ratio: float = 1.0,
    drift: float = 0.0,
    median: float | None = None,
    hazards: Sequence[float] | None = None,
    cuts: Sequence[float] | None = None,
    accrual: float | None = None,
    dropout: float = 0.0,
    date: float | None = None,
    events: float | None = None,
    historical_date: float | None = None,
    ratio: float = 1.0,
) -> Callable[..., Any]:
    """A generator of two-arm survival trials, for the formula "Surv(time, event) ~ treatment".

    A scenario can override any setting but `hazards` and `cuts`. A look comes at its fraction of
    `events`, or else of the events expected by `date`. An analysis leaves out the patients who
    have not yet entered.

    Parameters
    ----------
    n, m, ratio
        As in `normal_trial`.
    hazard_ratio : float
        The treated arm's hazard over the current controls'.
    drift : float
        The log of the current controls' hazard over the historical controls'.
    median : float, optional
        The historical controls' median time, with a constant hazard. The default is 12.
    hazards, cuts : list of float, optional
        In place of `median`: their hazard on each interval, and the times between intervals.
        A last hazard of 0 is a cure. If it spares half or more, "the median" below is that of
        the others.
    accrual : float, optional
        Patients enter uniformly over this time. The default is the median.
    dropout : float
        The hazard of dropping out. If 10% leave in 12 months, it is `-log(0.9) / 12`.
    date : float, optional
        The time from the start of accrual to the analysis. The default, if `events` is not
        given, is two medians after the end of accrual.
    events : int or float, optional
        Analyse at this number of events, or at this share of the patients if it is below 1.
        With `date` too, whichever comes first. Without it, a trial that can never reach the
        number is analysed after its last event, and `simulate` warns if that is likely.
    historical_date : float, optional
        When the history, which has the same accrual and dropout, was closed. By default it ends
        by the trial's own rule. It never ends before its accrual does.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> trial = planning.survival_trial(median=18, accrual=24, events=140, hazard_ratio=0.7)
    """
    settings = {"n": n, "m": m, "hazard_ratio": hazard_ratio, "drift": drift, "median": median}
    settings |= {"accrual": accrual, "dropout": dropout, "date": date, "events": events}
    settings |= {"historical_date": historical_date, "ratio": ratio}
    if hazards is None and cuts is None:
        return Survival("survival_trial", settings)
    rates = np.atleast_1d(np.asarray([] if hazards is None else hazards, dtype=float))
    starts = np.r_[0.0, [] if cuts is None else cuts]
    if rates.shape != starts.shape or not np.all(np.diff(starts) > 0):
        raise ValueError(
            "`cuts` must be increasing times above 0, and one fewer than `hazards`, as in "
            "hazards=[0.08, 0.04], cuts=[12]."
        )
    for value in rates.tolist():
        check_number("hazards", value, 0, from_low=True)
    if not rates.any():
        raise ValueError("All the `hazards` are 0, so nobody has an event. Give one above 0.")
    return Survival("survival_trial", settings, Hazard(rates, starts))
