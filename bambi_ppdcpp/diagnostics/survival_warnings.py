"""Warnings for time-to-event outcomes, which `warnings` adds to the others.

There are two checks. A history with longer follow-up than the trial can bias the treatment effect,
if the family does not fit both periods. Event times that are heavily tied, as when events are seen
only at visits, can bias it because the likelihood takes them as exact. Where it can, each check
refits the model without the problem, and warns only if an effect moves.
"""

from dataclasses import replace

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.influence import shift_by_extra_follow_up
from bambi_ppdcpp.congruence.p_cm import has_tied_events
from bambi_ppdcpp.families import Weibull
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import WeightedRows, fully_weighted

NOTABLE_SHIFT = 0.35  # the shift of an effect that is worth a warning, in its standard errors
GOLDEN_RATIO = (5**0.5 - 1) / 2  # the fractional parts of its multiples fill [0, 1] evenly


def survival_warnings(analysis: Analysis, context: BorrowingContext) -> dict[str, list[str]]:
    """The warnings for each study, by name. There are none unless the outcome is a time."""
    model_data, spec = analysis.model_data, analysis.spec
    notes: dict[str, list[str]] = {name: [] for name in model_data.studies}
    is_time = "censoring" in model_data.current.extra or spec.traits.time
    if not (is_time and spec.traits.positive):
        return notes
    borrowed = [
        name
        for name, part in zip(model_data.studies, analysis.mixture[0].parts, strict=True)
        if part.weight.any()
    ]
    longer = [name for name in model_data.studies if _was_followed_longer(analysis, name)]
    if model_data.censors_history:
        for name in longer:
            notes[name].append(_censoring_note(analysis, name))
    elif spec.share is None:  # a shared level is that of the follow-up which all sources have
        longer_and_borrowed = [name for name in longer if name in borrowed]
        if longer_and_borrowed:
            note = _follow_up_note(analysis, context, longer_and_borrowed)
            if note:
                for name in longer_and_borrowed:
                    notes[name].append(note)
    if note := _ties_note(analysis):
        for name in notes:
            notes[name].append(note)
    return notes


def _was_followed_longer(analysis: Analysis, study: str) -> bool:
    """Whether at least 5% of a study's times, and more than chance explains, exceed the trial's."""
    model_data = analysis.model_data
    rows = model_data.observed_studies[study]
    beyond = int(np.sum(rows.y > model_data.last_time))
    if beyond < 0.05 * len(rows):
        return False
    # With equal follow-up, this is the probability that the longest times are all the history's.
    controls = model_data.comparable.sum() or len(model_data.current)
    rank = np.arange(beyond)
    log_p_value = np.sum(np.log((len(rows) - rank) / (len(rows) + controls - rank)))
    return bool(log_p_value < np.log(1e-3))


def _censoring_note(analysis: Analysis, study: str) -> str:
    """Say how many events were lost when the piecewise exponential model censored a study."""
    model_data = analysis.model_data
    before, after = model_data.observed_studies[study], model_data.studies[study]
    events = [int(np.sum(rows.censoring <= 0)) for rows in (before, after)]
    return (
        f"Follow-up in {describe_study(study)} runs to {before.y.max():.4g}, and was censored at "
        f"the trial's last time, {model_data.last_time.item():.4g}. That leaves out "
        f"{events[0] - events[1]} of its {events[0]} events, which would bias the hazard of the "
        "last interval, and so the effect. If you expected equal follow-up, check the unit of time."
    )


def _follow_up_note(analysis: Analysis, context: BorrowingContext, studies: list[str]) -> str:
    """The warning if the extra follow-up of `studies` moves an effect, and otherwise "".

    The shift must be notable, and some coefficient's Hausman statistic must be beyond chance. A
    model that needs MCMC is not checked, and always gets a warning.
    """
    end, family = analysis.model_data.last_time.item(), analysis.spec.name
    cause = (
        f"Follow-up in {', '.join(map(describe_study, studies))} is longer than the trial's, which "
        f"ends at {end:.4g}"
    )
    remedy = (
        f"Censor the history at {end:.4g}. Both share='level' and family='piecewise_exponential' "
        "do so."
    )
    if not analysis.spec.on_arrays:
        return (
            f"{cause}. If the {family} family does not fit the later times, they bias the effect, "
            f"and checking that would take another NUTS fit. {remedy}"
        )
    shift = shift_by_extra_follow_up(context, analysis.mixture)
    moved = (np.abs(shift.size) > NOTABLE_SHIFT) & np.any(np.abs(shift.z) > 2.8)
    moved &= np.array(analysis.model_data.terms["X"]) != "Intercept"
    if not moved.any():
        return ""
    worst = int(np.argmax(np.abs(shift.size) * moved))
    return (
        f"{cause}. That extra follow-up moves {analysis.design.names[worst]!r} from "
        f"{shift.reference_mean[worst]:.3g} to {shift.mean[worst]:.3g}, a sign that the {family} "
        f"family does not fit both periods. {remedy}"
    )


def _ties_note(analysis: Analysis) -> str:
    """The warning if tied event times bias an effect, and otherwise "".

    The bias is estimated as the change in the maximum-likelihood estimates when each event is moved
    within the interval in which it was recorded.
    """
    model_data, spec = analysis.model_data, analysis.spec
    borrowed = [part for part in analysis.mixture[0].parts if part.weight.any()]
    borrowed = [] if spec.share else borrowed  # the history's slopes are then its own
    parts = [fully_weighted(model_data.current, False), *borrowed]
    tied = [has_tied_events(part.rows).item() for part in parts]
    effects = np.flatnonzero(np.array(model_data.terms["X"]) != "Intercept")
    if not any(tied) or not len(effects):
        return ""
    if spec.distribution is None:  # only PyMC can fit this family, so use a Weibull regression
        spec = replace(spec, distribution=Weibull("log"), shape_prior=None)
    assert spec.distribution is not None
    # Infer the interval between recordings, such as a month, from the first data set with ties.
    tied_rows = parts[tied.index(True)].rows
    event_times, counts = np.unique(tied_rows.y[tied_rows.censoring == 0], return_counts=True)
    gaps = np.diff(event_times[counts > 1])
    commonest_time = float(event_times[counts.argmax()])
    step = float(np.median(gaps)) if len(gaps) else (commonest_time or 1.0)
    rounded_down = event_times[0] == 0

    recorded = mle(spec, parts)
    untied_parts = [
        _break_ties(part, recorded.coefficients[0], step, rounded_down) if is_tied else part
        for part, is_tied in zip(parts, tied, strict=True)
    ]
    family = spec.distribution.for_trials(untied_parts[0].rows)
    untied = mle(replace(spec, distribution=family), untied_parts)
    information = recorded.target.curvature(recorded.theta)[1][0]
    sd = np.sqrt(np.diag(np.linalg.pinv(information)))
    shift = np.abs(recorded.coefficients - untied.coefficients)[0, effects] / sd[effects]
    if not shift.max() > NOTABLE_SHIFT:
        return ""
    name = analysis.design.names[effects[shift.argmax()]]
    return (
        f"The event times are heavily tied, at {listing(event_times[counts > 1], 4)}, and are "
        f"taken as exact. That biases {name!r} by about {shift.max():.1f} standard errors. "
        + _ties_remedy(analysis, step, rounded_down)
    )


def _break_ties(
    part: WeightedRows, coefficients: Array, step: float, rounded_down: bool
) -> WeightedRows:
    """Move each event time by a fraction of `step`, forwards if times were rounded down.

    The fractions are a low-discrepancy sequence along the linear predictor. So they are even among
    patients of similar prognosis, and add almost no noise to the estimates.
    """
    rows: Rows = part.rows
    time, event = rows.y[0], rows.censoring[0] == 0
    order = np.lexsort((rows.X[0] @ coefficients, time, event))
    fraction = (np.argsort(order) * GOLDEN_RATIO + 0.5) % 1
    moved = time + step * fraction if rounded_down else time - np.minimum(step, time) * fraction
    return part._replace(rows=replace(rows, y=np.where(event, moved, time)[None]))


def _ties_remedy(analysis: Analysis, step: float, rounded_down: bool) -> str:
    """Advice on breaking the ties, with a line of code to paste if the time is a plain column."""
    usage = analysis.design.usage
    time = usage.time or analysis.design.response.name
    status = next((use.name for use in usage.columns.values() if use.status), None)
    if usage.event is not None:
        is_event = f" * data.eval({usage.event!r})"
    elif status:
        is_event = f" * (data[{status!r}] == 'none')"
    else:
        is_event = ""
    advice = "Spread each event over the period in which it happened, in every data set with ties"
    if time not in usage.columns:
        return f"{advice}, by a uniform random amount."
    code = (
        f"data[{time!r}] = data[{time!r}] {'+' if rounded_down else '-'} {step:.6g} * "
        f"np.random.default_rng(0).random(len(data)){is_event}"
    )
    if rounded_down:
        return f"{advice}: {code}"
    return f"{advice} (add the amount, if times were rounded down): {code}"
