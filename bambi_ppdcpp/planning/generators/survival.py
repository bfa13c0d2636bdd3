"""The built-in generator of two-arm trials with a time to event (step 1).

Event times have proportional hazards, h(t) = h₀(t) · exp(drift) · hazard_ratio^treatment, where h₀
is the piecewise-constant hazard of the historical controls. Patients enter uniformly over the
accrual period, and drop out at a constant rate. Each patient is first simulated with unlimited
follow-up (a `Cohort`), and then censored at the date of the analysis. An interim analysis is thus
the same cohort at an earlier date.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.generate import count_at_fraction
from bambi_ppdcpp.planning.generators.base import (
    ReadyGenerator,
    TrueValues,
    arm_sizes,
    check_single_arm,
)
from bambi_ppdcpp.planning.scenarios import Scenario

DEFAULT_MEDIAN = 12
# A target number of events draws a warning if at least this share of trials would never reach it.
MIN_REPORTED_SHORTFALL = 0.01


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
    single_arm: bool = False,
) -> Callable[..., Any]:
    """A generator of two-arm survival trials, for the formula "Surv(time, event) ~ treatment".

    A scenario can override any setting but `hazards` and `cuts`. A look comes at its fraction of
    `events`, or else of the events expected by `date`. An analysis leaves out the patients who
    have not yet entered.

    Parameters
    ----------
    n : int
        The size of the treated arm (`treatment` = 1).
    m : int
        The number of historical controls.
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
        by the same rule as the trial. It never ends before its accrual does.
    ratio : float
        The allocation ratio: treated patients for each current control.
    single_arm : bool
        Leave out the current controls. `drift` is then a hidden bias, and the effect is relative to
        the controls that the trial would have had.

    Returns
    -------
    callable
        A generator for `simulate`, `calibrate` or `sample_size`. Its data have the columns
        `time`, `event` and `treatment`, and also take the names that your formula uses.

    See Also
    --------
    normal_trial, binary_trial, count_trial : The same design with other outcomes.
    like : The design of a real trial.

    Notes
    -----
    With h₀(t) the hazard of the historical controls, a current patient has the hazard
    h₀(t) · exp(`drift`) · `hazard_ratio`^`treatment`. Under `family="piecewise_exponential"` the
    coefficient of `treatment` is the log hazard ratio, so a benefit is negative. Under "weibull" or
    "exponential" it is a log ratio of times, so a benefit is positive.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> trial = planning.survival_trial(median=18, accrual=24, events=140, hazard_ratio=0.7)
    """
    settings = {"n": n, "m": m, "hazard_ratio": hazard_ratio, "drift": drift, "median": median}
    settings |= {"accrual": accrual, "dropout": dropout, "date": date, "events": events}
    settings |= {"historical_date": historical_date, "ratio": ratio, "single_arm": single_arm}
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


@dataclass(frozen=True)
class Hazard:
    """A piecewise-constant hazard, which is `rates[k]` from `starts[k]` to the next start."""

    rates: Array
    starts: Array

    @property
    def _cumulative_at_starts(self) -> Array:
        return np.r_[0, np.cumsum(self.rates[:-1] * np.diff(self.starts))]

    def inverse_cumulative(self, cumulative: Any) -> Array:
        """The times at which the cumulative hazard reaches these values, or ∞ if it never does."""
        interval = np.searchsorted(self._cumulative_at_starts, cumulative, side="right") - 1
        rate = self.rates[interval]
        remaining = cumulative - self._cumulative_at_starts[interval]
        duration = np.where(rate > 0, remaining / np.where(rate > 0, rate, 1), np.inf)
        return self.starts[interval] + duration

    def _within_intervals(self, time: float) -> tuple[Array, Array]:
        """The part of each interval that lies before `time`, and its cumulative hazard."""
        widths = np.diff(np.minimum(np.r_[self.starts, np.inf], time))
        return widths, self.rates * np.where(self.rates > 0, widths, 0)

    def survival(self, time: float) -> float:
        return float(np.exp(-self._within_intervals(time)[1].sum()))

    def restricted_mean(self, time: float) -> float:
        """The area under the survival curve up to `time`, which may be ∞."""
        widths, cumulative = self._within_intervals(time)
        at_starts = np.exp(-self._cumulative_at_starts)
        areas = np.divide(-np.expm1(-cumulative), self.rates, out=widths, where=self.rates > 0)
        return float(at_starts @ areas)

    @property
    def median(self) -> float:
        """The median time. If half or more are cured, it is the median of those who are not."""
        median = float(self.inverse_cumulative(np.log(2)))
        if np.isfinite(median):
            return median
        share_with_event = -np.expm1(-self._cumulative_at_starts[-1])
        return float(self.inverse_cumulative(-np.log1p(-share_with_event / 2)))


@dataclass(frozen=True)
class Cohort:
    """Patients with unlimited follow-up. Each array has the shape (trials, patients).

    A date is measured from the start of accrual, and a time from the patient's entry.
    """

    entry_date: Array
    event_time: Array
    dropout_time: Array

    @property
    def event_dates(self) -> Array:
        """The date of each event, or ∞ if the patient drops out first."""
        observed = self.event_time <= self.dropout_time
        return np.where(observed, self.entry_date + self.event_time, np.inf)

    def analysis_date(self, events: int, latest: float, fallback: float) -> Array:
        """Each trial's date of that many events, or the date `latest` if it is sooner: (trials, 1).

        If neither ever comes, it is the date of the last event, or `fallback` if that is later.
        """
        dates = np.sort(self.event_dates, axis=-1)
        last = np.max(dates, axis=-1, keepdims=True, where=np.isfinite(dates), initial=fallback)
        reached = np.minimum(dates[:, events - 1, None], latest)
        return np.where(np.isfinite(reached), reached, last)

    def data_at(self, date: Any, treatment: Array) -> dict[str, Array]:
        """The data columns, censored at a date. Patients who have not yet entered are masked."""
        event = (self.event_time <= self.dropout_time) & (self.entry_date + self.event_time <= date)
        censoring_time = np.minimum(self.dropout_time, date - self.entry_date)
        time = np.where(event, self.event_time, censoring_time)
        not_entered = self.entry_date >= date
        if not_entered.any():
            time = np.ma.masked_array(time, not_entered)
        return {"time": time, "event": event.astype(np.int64), "treatment": treatment}


class Shortfall(NamedTuple):
    """The risk that a trial never reaches its target number of events."""

    probability: float
    target: float
    expected_events: float  # with unlimited follow-up


@dataclass(frozen=True, eq=False)
class Survival(ReadyGenerator):
    """The generator that `survival_trial` returns."""

    piecewise: Hazard | None = None  # if `hazards` were given in place of `median`

    history_settings = frozenset({"m", "historical_date"})

    @property
    def column_names(self) -> tuple[str, ...]:
        return "time", "event", "treatment"

    def __call__(
        self, rng: np.random.Generator, n_trials: int, look: float = 1, **scenario: Any
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        settings = self.settings_for(scenario)
        hazard = self._hazard(settings)
        accrual = hazard.median if settings["accrual"] is None else settings["accrual"]
        treatment = np.repeat([0, 1], arm_sizes(settings))
        events = _target_events(settings["events"], len(treatment))
        default_date = accrual + 2 * hazard.median
        end_date = settings["date"] or (np.inf if events else default_date)

        def draw_cohort(relative_hazard: Array) -> Cohort:
            shape = (n_trials, len(relative_hazard))
            entry_date = accrual * rng.random(shape)
            with np.errstate(divide="ignore"):  # a rate of 0 gives an infinite time
                # The cumulative hazard at an event time is a standard exponential.
                cumulative = rng.standard_exponential(shape) / relative_hazard
                event_time = hazard.inverse_cumulative(cumulative)
                dropout_time = rng.standard_exponential(shape) / settings["dropout"]
            return Cohort(entry_date, event_time, dropout_time)

        historical_cohort = draw_cohort(np.ones(settings["m"]))
        current_cohort = draw_cohort(_relative_hazard(settings, treatment))

        # By default the history closes as the trial does: at its date, or its share of events.
        closing_date = end_date
        if events:
            historical_events = count_at_fraction(settings["m"], events / len(treatment))
            closing_date = historical_cohort.analysis_date(
                historical_events, end_date, default_date
            )
        closing_date = np.maximum(settings["historical_date"] or closing_date, accrual)
        controls = np.zeros(settings["m"], dtype=np.int64)
        historical = historical_cohort.data_at(closing_date, controls)

        if look < 1:  # a look comes at its fraction of the target, or else of the expected events
            by_arm = _relative_hazard(settings, np.arange(2))
            risks = _event_risks(hazard, by_arm, accrual, settings["dropout"], end_date)
            events = int(count_at_fraction(events or risks[treatment].sum(), look))
        date = current_cohort.analysis_date(events, end_date, default_date) if events else end_date
        current = current_cohort.data_at(date, treatment)
        return self.columns.table(current), self.columns.table(historical)

    def _hazard(self, settings: Scenario) -> Hazard:
        """The hazard of the historical controls."""
        rate = np.log(2) / (settings["median"] or DEFAULT_MEDIAN)
        return self.piecewise or Hazard(np.array([rate]), np.zeros(1))

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            if name in ("n", "m"):
                check_integer(name, value, 1)
                continue
            if name == "single_arm":
                check_single_arm(value)
                continue
            is_required = name in ("hazard_ratio", "drift", "dropout", "ratio")
            if is_required or value is not None:
                low = -np.inf if name == "drift" else 0
                may_be_zero = name in ("accrual", "dropout", "hazard_ratio")
                check_number(name, value, low, from_low=may_be_zero)
        if self.piecewise is not None and settings["median"] is not None:
            raise ValueError("Give either `median` or `hazards`, not both.")
        if (events := settings["events"]) is not None and events >= 1 and events % 1:
            raise ValueError(f"`events` must be a whole number, or a share below 1, not {events}.")

    def true_effect(self, trial_model: TrialModel, example: Scenario) -> TrueValues:
        """The log hazard ratio, or minus that in a model of the log of the time."""
        family = trial_model.spec.distribution
        name = self.treatment_coefficient(trial_model, example)
        if not (name and family and family.link == "log"):
            return {}
        # Only a constant hazard makes a hazard ratio a ratio of mean times too.
        constant_hazard = self.piecewise is None or np.ptp(self.piecewise.rates) == 0
        if not (family.baseline or constant_hazard):
            return {}
        sign = 1 if family.baseline else -1

        def effect(scenario: Scenario) -> float:
            with np.errstate(divide="ignore"):
                return sign * np.log(self.settings_for(scenario)["hazard_ratio"])

        return {name: effect}

    def true_summaries(self, estimand: Estimand, settings: Scenario) -> Array:
        historical = self._hazard(settings)
        by_arm = [
            Hazard(historical.rates * relative, historical.starts)
            for relative in _relative_hazard(settings, np.arange(2))
        ]
        time = estimand.time or np.inf  # the mean is the restricted mean with no restriction
        summary = Hazard.survival if estimand.of == "survival" else Hazard.restricted_mean
        summaries = np.array([summary(hazard, time) for hazard in by_arm])
        # A cure has an infinite mean, and certain survival has infinite odds.
        limit = 1 if estimand.scale == "odds_ratio" else np.inf
        return np.where(summaries < limit, summaries, np.nan)

    def smallest_n(self, scenario: Scenario) -> int:
        """The smallest `n` that gives as many patients as the target number of events."""
        settings = self.settings_for(scenario)
        events = settings["events"] or 0
        n = max(1, int(events / (1 + 1 / settings["ratio"])) - 1)
        while sum(arm_sizes({**settings, "n": n})) < events:
            n += 1
        return n

    def notes(self, grid: Sequence[Sequence[Scenario]]) -> list[str]:
        """A warning if, in some scenario, trials may never reach their target number of events."""
        by_scenario = []
        for draws in grid:
            shortfalls = [self._shortfall(self.settings_for(scenario)) for scenario in draws]
            by_scenario.append(Shortfall(*np.mean(shortfalls, axis=0)))
        probability, target, expected_events = max(by_scenario)
        if probability < MIN_REPORTED_SHORTFALL:
            return []
        where = " in the worst scenario" if len(grid) > 1 else ""
        return [
            f"{probability:.0%} of the trials{where} never reach the target of {target:.0f} "
            f"events. After dropout and any cure, {expected_events:.0f} events can be expected "
            "with endless follow-up. Such trials were analysed after their last event. Lower "
            "`events`, raise `n`, or give a `date` at which the trial ends anyway."
        ]

    def _shortfall(self, settings: Scenario) -> Shortfall:
        """All zeros if the trial has no target, or has a date at which it ends anyway."""
        sizes = np.array(arm_sizes(settings))
        target = _target_events(settings["events"], sizes.sum())
        if not target or settings["date"]:
            return Shortfall(0, 0, 0)
        by_arm = _relative_hazard(settings, np.arange(2))
        risks = _event_risks(self._hazard(settings), by_arm, 0, settings["dropout"], np.inf)
        # The total is the sum of two binomial counts, so its distribution is their convolution.
        control_events = np.arange(sizes[0] + 1)
        control_pmf = stats.binom.pmf(control_events, sizes[0], risks[0])
        too_few_treated = stats.binom.cdf(target - 1 - control_events, sizes[1], risks[1])
        return Shortfall(control_pmf @ too_few_treated, target, sizes @ risks)


def _relative_hazard(settings: Scenario, treatment: Array) -> Array:
    """The hazard of current patients over that of the historical controls."""
    return np.exp(settings["drift"]) * settings["hazard_ratio"] ** treatment


def _target_events(events: float | None, patients: int) -> int:
    """The number of events that ends the trial, or 0 if a date does."""
    if events is None:
        return 0
    if events > patients:
        raise ValueError(
            f"The trial cannot reach {events:g} events with {patients} patients. Raise `n`, or "
            "give `events` as a share of the patients, such as 0.7."
        )
    return int(events if events >= 1 else count_at_fraction(patients, events))


def _event_risks(
    hazard: Hazard, relative_hazard: Array, accrual: float, dropout: float, date: float
) -> Array:
    """For each relative hazard, the probability that a patient's event is observed by `date`.

    That is the mean over event times t of Pr(no dropout by t) · Pr(entry before date − t). It is
    computed by the midpoint rule, on 2,000 quantiles of t.
    """
    survival = (np.arange(2000) + 0.5) / 2000
    with np.errstate(divide="ignore"):
        times = hazard.inverse_cumulative(-np.log(survival) / relative_hazard[:, None])
    not_cured = np.isfinite(times)
    times = np.where(not_cured, times, 0)
    entered_in_time = np.clip((date - times) / accrual, 0, 1) if accrual else times <= date
    return np.mean(not_cured * np.exp(-dropout * times) * entered_in_time, axis=-1)
