"""Part 6: the type I error and the power of the design that was run, under drift."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp import planning
from bambi_ppdcpp.diagnostics.style import GUIDE, Legend, finish, series
from bambi_ppdcpp.reporting.effort import effort
from bambi_ppdcpp.reporting.figures import figure
from bambi_ppdcpp.reporting.findings import Findings, is_direct
from bambi_ppdcpp.reporting.page import Block, Table, Text, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.reporting.trials import (
    MCSE,
    WITH,
    WITHOUT,
    Trials,
    detectable,
    is_rising,
    mcse,
    rates,
)
from bambi_ppdcpp.wording import amount, brief, percent

ROUGH = 400  # rates from fewer trials than this are shown without decimals


def errors(found: Findings, effect: float | None, n_trials: int | None) -> tuple[list[Block], str]:
    """The part, and its sentence for the conclusion."""
    if reason := _obstacle(found, n_trials):
        return [omitted(reason)], ""
    plan = effort(found.analysis)
    if not (n_trials := n_trials or plan.n_trials):
        reason = "simulating this model would take minutes. Give `n_trials` to `report` to do so."
        return [omitted(reason)], ""
    effect = detectable(found) if effect is None else effect
    try:
        trials = Trials(found, planning.like(found.model, found.var_name), n_trials)  # type: ignore[arg-type]
        error = trials.type_one_error(plan.null_drifts, plan.further)
        power = trials.run(effect, plan.power_drifts)
    except ValueError as problem:
        return [omitted(f"this design cannot be simulated. {problem}")], ""
    if 0 not in power.index or error[WITH].isna().all():
        return [omitted("the simulated trials could not be analysed.")], ""

    level = 1 - found.decision.threshold
    inflated = bool(error[WITH].max() > level + 3 * mcse(level, n_trials))
    rising = inflated and is_rising(error, trials.side, level, n_trials)
    sentence = _sentence(trials, error, power, effect, rising)
    plot = figure(
        "The type I error and the power against drift, with 95% Monte Carlo bands.",
        lambda panels: _draw(found, panels, error, power, effect, n_trials),
        4.2,
        panels=2,
    )
    blocks: list[Block] = [Text(sentence), Text(_design(found, n_trials)), plot]
    largest = pd.concat([error, power]).filter(MCSE.values()).max(axis=None)
    note = _precision(found, n_trials, largest, gaps=not error.index.equals(power.index))
    return [*blocks, _table(found, rates(error), rates(power), n_trials), note], sentence


def _obstacle(found: Findings, n_trials: int | None) -> str:
    if n_trials == 0:
        return "no simulated trials were asked for."
    if not (is_direct(found.analysis) and found.analysis.spec.rescalable):
        return "it would take a NUTS fit for each simulated trial."
    if found.scale.column is None:
        return f"{found.var_name} is not an effect that compares patients."
    return ""


def _sentence(
    trials: Trials, error: pd.DataFrame, power: pd.DataFrame, effect: float, rising: bool
) -> str:
    found, n = trials.found, trials.n_trials
    rate, worst, plain = _shown(n), error[WITH].max(), WITHOUT in error
    spread = f" (± {rate(error[MCSE[WITH]][error[WITH].idxmax()])})"
    start = error[WITH].get(0, np.nan)
    text = f"In simulated trials of this design, the type I error is {rate(start)}"
    if start == worst:
        text += f"{spread} with no drift from the history, and no higher at any drift tried."
    else:
        text += (
            f" with no drift from the history. It reaches {rate(worst)}{spread} at a drift of "
            f"{brief(error[WITH].idxmax())} {link_units(found.analysis)}"
            f"{', where it is still rising' * rising}."
        )
    if plain:
        text += f" Without borrowing, its largest value is {rate(error[WITHOUT].max())}."
    text += (
        f" With no drift, the power for a true {found.scale.name} of {found.scale.setting(effect)} "
        f"is {rate(power[WITH][0])}"
    )
    text += f", against {rate(power[WITHOUT][0])} without borrowing." if plain else "."
    if np.ptp(trials.historical_treatment) > 0:
        text += (
            " The history informs the effect itself, so these rates hold only for the effect "
            "that it happened to show."
        )
    if n < ROUGH:
        text += f" With only {n} trials for each, these rates are a rough guide."
    return text


def _shown(n_trials: int) -> Callable[[float], str]:
    return partial(percent, decimals=int(n_trials >= ROUGH))


def _design(found: Findings, n_trials: int) -> str:
    inputs = found.analysis.inputs
    text = (
        f"Each scenario has {amount(n_trials)} simulated trials. They keep the current covariates "
        "and the real history. Outcomes were drawn at the history's fit, with every current "
        "patient moved by the drift, and the amount to borrow was found afresh. For the type I "
        f"error, the true {found.scale.name} is {found.scale.setting(found.decision.ref_val)}."
    )
    if len(inputs.studies) > 1:
        drifting = found.analysis.mixture[0].drift_sd is not None
        how = "as random effects" if drifting else "by their weights in this analysis"
        text += f" That fit combines the studies {how}."
    if inputs.current.censoring.any():
        text += " Censoring times follow the trial's own reverse Kaplan–Meier curve."
    if found.side_from_data:
        text += " The errors are one-sided, as if the side had been chosen in advance."
    return text


def _table(found: Findings, error: pd.DataFrame, power: pd.DataFrame, n_trials: int) -> Table:
    both = pd.concat({"Type I error": error, "Power": power}, axis=1).sort_index()
    rows = [[brief(drift), *map(_shown(n_trials), row)] for drift, row in both.iterrows()]
    header = ["Drift", *(f"{measure} {rule}" for measure, rule in both.columns)]
    return Table(
        f"The chance that the criterion is met, by drift {link_units(found.analysis)}", header, rows
    )


def _precision(found: Findings, n_trials: int, largest: float, gaps: bool) -> Text:
    level = 1 - found.decision.threshold
    bounds = mcse(level, n_trials), max(mcse(0.5, n_trials), largest)
    low, high = (f"{100 * bound:.1f}" for bound in bounds)
    return Text(
        f"The Monte Carlo error (±) is about {low} percentage points for a rate of "
        f"{percent(level)}, and at most {high}. The largest of several such rates tends to be too "
        "high by chance, and a peak between two drifts can be missed."
        + " A dash marks a scenario that was not run."
        * gaps,
        "note",
    )


def _draw(
    found: Findings, panels: Any, error: pd.DataFrame, power: pd.DataFrame, effect: float, n: int
) -> None:
    if len(power) > 2:
        panels[1].sharex(panels[0])
    for ax, table in zip(panels, (error, power), strict=True):
        legend: Legend = []
        for number, (rule, share) in enumerate(rates(table).items()):
            colour, marker, dashes = series(number)
            centre = (share * n + 2) / (n + 4)  # so that a rate of 0 has a band too
            spread = np.maximum(mcse(centre, n + 4), table[MCSE[str(rule)]])
            band = [np.clip(centre + k * spread, 0, 1) for k in (-2, 2)]
            ax.fill_between(table.index, *band, color=colour, alpha=0.15, linewidth=0)
            (line,) = ax.plot(share, color=colour, linestyle=dashes, marker=marker, markersize=4)
            legend.append((line, str(rule)))
        if table is error:
            level = 1 - found.decision.threshold
            legend.append((ax.axhline(level, **GUIDE), f"nominal, {percent(level)}"))
            finish(ax, "", "Type I error", legend)
        else:
            drift = f"Drift of the trial from the history, {link_units(found.analysis)}"
            finish(ax, drift, f"Power at {found.scale.setting(effect)}", legend)
        ax.set_ylim(0, 1.02 if table is power else None)
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
