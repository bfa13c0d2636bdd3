"""Part 6: the operating characteristics of the design that was run, from `simulation`.

The chance of success is followed along whatever makes the history wrong. For historical controls
that is the drift of the trial's level. For a shared coefficient it is the true effect.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp import planning
from bambi_ppdcpp.plots.style import GUIDE, Legend, finish, series
from bambi_ppdcpp.reporting.findings import ReportedAnalysis, borrows, is_direct
from bambi_ppdcpp.reporting.informed import EVEN_LEVELS, InformedQuantity
from bambi_ppdcpp.reporting.page import Block, Table, Text, figure, log_axis, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.reporting.simulation import (
    ADDED,
    ADDED_MCSE,
    MCSE,
    WITH,
    WITHOUT,
    SimulationEffort,
    Trials,
    detectable,
    effort,
    is_rising,
    mcse,
    rates,
)
from bambi_ppdcpp.wording import about, amount, brief, capital, percent

ROUGH = 400  # rates from fewer trials than this are shown without decimals
# A panel of the figure: its rates by scenario, the label of its axis, and any nominal level.
Panel = tuple[pd.DataFrame, str, float | None]


def operating_characteristics(
    reported: ReportedAnalysis,
    effect: float | None,
    n_trials: int | None,
    design_priors: Mapping[str, Any],
) -> tuple[list[Block], str]:
    """The part, and its sentences for the conclusion."""
    if reason := _obstacle(reported, n_trials):
        return [omitted(reason)], ""
    plan = effort(reported.analysis, reported.estimand)
    if not (n_trials := n_trials or plan.n_trials):
        reason = "simulating this model would take over ten minutes. Give `n_trials` to do so."
        return [omitted(reason)], ""
    try:
        generator: Any = planning.like(reported.model, reported.var_name)
        trials = Trials(reported, generator, n_trials)
        effect = detectable(reported, generator) if effect is None else effect
        generator.coefficient(effect, 0)  # this says why, if no treatment has that effect
        if reported.analysis.model_data.shares_coefficient:
            blocks, sentence = _by_true_effect(trials, effect)
        else:
            blocks, sentence = _by_drift(trials, effect, plan)
    except ValueError as problem:
        return [omitted(f"this design cannot be simulated. {problem}")], ""
    if not blocks:
        return [omitted("the simulated trials could not be analysed.")], ""
    if n_trials < ROUGH:
        sentence += f" With only {n_trials} trials for each, these rates are a rough guide."
    opening: list[Block] = [Text(sentence), Text(_design(reported, n_trials))]
    return [*opening, *blocks, *_under_design_priors(trials, design_priors)], sentence


def _obstacle(reported: ReportedAnalysis, n_trials: int | None) -> str:
    if n_trials == 0:
        return "no simulated trials were asked for."
    if not (is_direct(reported.analysis) and reported.analysis.spec.rescalable):
        return "it would take a NUTS fit for each simulated trial."
    if reported.scale.column is None and reported.estimand is None:
        return f"{reported.var_name} is not an effect that compares patients."
    return ""


def _by_drift(trials: Trials, effect: float, plan: SimulationEffort) -> tuple[list[Block], str]:
    reported, rate = trials.reported, _shown(trials.n_trials)
    error = trials.type_one_error(plan.null_drifts, plan.further)
    # A fast model has its power at every drift that the type I error was followed to.
    further = plan.further[: max(0, len(error) - len(plan.null_drifts))] if plan.is_fine else ()
    power = trials.by_drift(effect, plan.power_drifts + further)
    if 0 not in power.index or error[WITH].isna().all():
        return [], ""
    units, level = link_units(reported.analysis), 1 - reported.decision.threshold
    both = pd.concat({"Type I error": rates(error), "Power": rates(power)}, axis=1).sort_index()
    header = ["Drift", *(f"{measure} {rule}" for measure, rule in both.columns)]
    rows = [[brief(drift), *map(rate, row)] for drift, row in both.iterrows()]
    if _counts_patients(reported):
        header.append(f"{capital(reported.added_units)} added")
        for row, added in zip(rows, error[ADDED].reindex(both.index), strict=True):
            row.append(about(added))
    panels: list[Panel] = [
        (error, "Type I error", level),
        (power, f"Power at {reported.scale.setting(effect)}", None),
    ]
    blocks: list[Block] = [
        _figure(trials, panels, "drift", f"Drift of the trial from the history, {units}"),
        Table(
            f"The chance that the {' is '.join(reported.criterion)}, by drift {units}", header, rows
        ),
        _precision(trials, pd.concat([error, power]), gaps=not error.index.equals(power.index)),
    ]
    if _counts_patients(reported):
        where = "no effect, and a level that varies as under the prior"
        names = {drift: f"a drift of {brief(drift)}" for drift in error.index}
        blocks += _effective_size(reported, error[ADDED], names, where, centred=True)
    return blocks, _drift_sentences(trials, error, power, effect)


def _drift_sentences(
    trials: Trials, error: pd.DataFrame, power: pd.DataFrame, effect: float
) -> str:
    reported, n = trials.reported, trials.n_trials
    rate, worst, level = _shown(n), error[WITH].max(), 1 - reported.decision.threshold
    rising = bool(worst > level + 3 * mcse(level, n)) and is_rising(error, trials.side, level, n)
    spread = f" (± {rate(error[MCSE[WITH]][error[WITH].idxmax()])})"
    start = error[WITH].get(0, np.nan)
    text = f"In simulated trials of this design, the type I error is {rate(start)}"
    if start == worst:
        text += f"{spread} with no drift from the history, and no higher at any drift tried."
    else:
        text += (
            f" with no drift from the history. It reaches {rate(worst)}{spread} at a drift of "
            f"{brief(error[WITH].idxmax())} {link_units(reported.analysis)}"
            f"{', where it is still rising' * rising}."
        )
    if WITHOUT in error:
        text += f" Without borrowing, its largest value is {rate(error[WITHOUT].max())}."
    text += f" With no drift, the power {_power(trials, power.loc[0], effect)}"
    if reported.analysis.spec.share is None and np.ptp(trials.historical_treatment) > 0:
        text += (
            " The history informs the effect itself, so these rates hold only for the effect "
            "that it happened to show."
        )
    return text


def _power(trials: Trials, scenario: Any, effect: float) -> str:
    scale, rate = trials.reported.scale, _shown(trials.n_trials)
    text = f"for a true {scale.name} of {scale.setting(effect)} is {rate(scenario[WITH])}"
    if WITHOUT not in scenario:
        return f"{text}."
    return f"{text}, against {rate(scenario[WITHOUT])} without borrowing."


def _by_true_effect(trials: Trials, effect: float) -> tuple[list[Block], str]:
    reported, rate = trials.reported, _shown(trials.n_trials)
    scale, null, shared = reported.scale, reported.decision.ref_val, reported.analysis.spec.share
    assert shared is not None
    quantity, likeliest = InformedQuantity(reported), None
    varies_shared = trials.generator.column == shared.column
    if varies_shared and (prior := quantity.prior(quantity.informative_part)) is not None:
        likeliest = prior.quantile([0.5]).item() if borrows(reported.analysis) else None
    table = trials.by_effect(effect, likeliest)
    if table[WITH].reindex([null, effect]).isna().any():
        return [], ""
    at_null = table.loc[null]
    sentence = (
        f"In simulated trials of this design, the type I error is {rate(at_null[WITH])} "
        f"(± {rate(at_null[MCSE[WITH]])})"
    )
    if WITHOUT in table:
        sentence += f", against {rate(at_null[WITHOUT])} without borrowing"
    sentence += f". The power {_power(trials, table.loc[effect], effect)}"

    header = [f"True {scale.name}", *map(capital, rates(table))]
    rows = [[scale.setting(value), *map(rate, row)] for value, row in rates(table).iterrows()]
    if _counts_patients(reported):
        header.append(f"{capital(reported.added_units)} added")
        for row, added in zip(rows, table[ADDED], strict=True):
            row.append(about(added))
    chance = f"chance that the {' is '.join(reported.criterion)}"
    shown = table.set_axis(scale.value(table.index.to_numpy()))
    panel = (
        shown,
        f"{capital(reported.criterion[0])} {reported.criterion[1]}",
        1 - reported.decision.threshold,
    )
    blocks: list[Block] = [
        _figure(trials, [panel], "the true effect", f"True {scale.name}"),
        Table(f"The {chance}, by the true effect", header, rows),
        _precision(trials, table, gaps=False),
    ]
    if _counts_patients(reported) and varies_shared:
        coefficients = [trials.generator.coefficient(value, 0) for value in table.index]
        added = table[ADDED].set_axis(coefficients).sort_index()
        where = "a true effect that varies as under the prior"
        labels = [f"a true {scale.name} of {scale.setting(value)}" for value in table.index]
        names = dict(zip(coefficients, labels, strict=True))
        blocks += _effective_size(reported, added, names, where, centred=False)
    return blocks, sentence


def _counts_patients(reported: ReportedAnalysis) -> bool:
    """False if a weight is on a study of unknown size."""
    return bool(np.isfinite(reported.n_added))


def _effective_size(
    reported: ReportedAnalysis,
    added: pd.Series,
    names: Mapping[Any, str],
    where: str,
    *,
    centred: bool,
) -> Iterator[Block]:
    """The patients added, averaged over the informative prior of the quantity that is shared.

    `added` is by that quantity's true value, or if `centred` by its distance from the history's.
    `names` words each such value, and `where` the trials that are averaged.
    """
    quantity = InformedQuantity(reported)
    plausible = quantity.informative_part if borrows(reported.analysis) else quantity.pooled
    prior = None if plausible is None else quantity.prior(plausible)
    if prior is None or (added := added.dropna()).empty:
        return
    yield Text("Effective sample size over the plausible outcomes", "heading")
    values = prior.quantile(EVEN_LEVELS) - centred * prior.quantile([0.5])
    mean, units = np.interp(values, added.index, added).mean(), reported.added_units
    opening = (
        "The table's last column gives each scenario's mean of the count in part 1, which was "
        f"{about(reported.n_added)}."
    )
    if np.ptp(added) < 1e-6 * added.max():
        yield Text(f"{opening} In every scenario the history adds {about(mean)} {units}.")
        return
    if len(reported.analysis.mixture) > 1:
        where = where.replace("the prior", "the prior's informative part")
    if not borrows(reported.analysis):
        where = where.replace("the prior", "the pooled history")
    # The scenarios in the prior's central 95%, which always include the one nearest its median.
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
    distance = np.abs(added.index - median)
    inside = added[((added.index >= lower) & (added.index <= upper)) | (distance == distance.min())]
    yield Text(
        f"{opening} Over trials with {where}, its mean is about {about(mean)} {units}, by "
        "interpolation between the scenarios. Its maximum, among the scenarios within that "
        f"prior's central 95%, is {about(inside.max())}, at {names[inside.idxmax()]}."
    )
    if (
        added.max() > 1.2 * inside.max()
        and reported.analysis.borrowing.equivalent
        and not reported.analysis.spec.traits.continuous
    ):
        yield Text(
            "A larger count further out need not mean more borrowing. A trial with almost no "
            "events, or nothing but events, has so little precision that any gain looks large.",
            "note",
        )


def _under_design_priors(trials: Trials, design_priors: Mapping[str, Any]) -> Iterator[Block]:
    if not design_priors:
        return
    reported, rate = trials.reported, _shown(trials.n_trials)
    scale = reported.scale
    yield Text("Under a design prior", "heading")
    reached = f"the {' is '.join(reported.criterion)}"
    yield Text(
        f"Here each simulated trial has its own true {scale.name}, drawn from a design prior, and "
        f"no drift. The assurance is the chance that {reached}. A false "
        f"positive is a trial in which it is, although it is untrue that {reported.claim}."
    )
    measures = {
        "Assurance": "p_success",
        "Chance of a false positive": "p_false_positive",
        f"Chance that the claim is true, if {reached}": "p_benefit_given_success",
    }
    for label, distribution in design_priors.items():
        try:
            result = trials.simulate({"effect": distribution, "drift": 0.0})
        except ValueError as problem:
            yield omitted(f"{label}, which draws effects that cannot be simulated. {problem}")
            continue
        quantiles = getattr(distribution, "ppf", None) or distribution.icdf
        median, lower, upper = map(scale.setting, quantiles(np.array([0.5, 0.025, 0.975])))
        rules = result["rule"].to_numpy().tolist()
        rows = [
            [name]
            + [
                f"{rate(value)} (± {rate(error)})" if np.isfinite(value) else rate(value)
                for value, error in zip(
                    result[key].values, result[f"{key}_mcse"].values, strict=True
                )
            ]
            for name, key in measures.items()
        ]
        caption = f"{capital(label)}, with the median {median} and 95% between {lower} and {upper}"
        yield Table(caption, ["", *map(capital, rules)], rows)


def _shown(n_trials: int) -> Callable[[float], str]:
    return partial(percent, decimals=int(n_trials >= ROUGH))


def _design(reported: ReportedAnalysis, n_trials: int) -> str:
    model_data = reported.analysis.model_data
    if model_data.shares_coefficient:
        drawn = "at the trial's own fit, with the effect set to its true value"
    elif model_data.spec.share is not None:
        drawn = "at the history's level, with every current patient moved by the drift"
    else:
        drawn = "at the history's fit, with every current patient moved by the drift"
    text = (
        f"Each scenario has {amount(n_trials)} simulated trials. They keep the current covariates "
        f"and the real history. Outcomes were drawn {drawn}, and the method was applied afresh to "
        f"each trial. For the type I error, the true {reported.scale.name} is "
        f"{reported.scale.setting(reported.decision.ref_val)}."
    )
    if len(model_data.studies) > 1 and not model_data.shares_coefficient:
        drifting = reported.analysis.mixture[0].drift_sd is not None
        how = "as random effects" if drifting else "by their weights in this analysis"
        text += f" That fit combines the studies {how}."
    if model_data.current.censoring.any():
        text += " Censoring times follow the trial's own reverse Kaplan–Meier curve."
    if reported.side_from_data:
        text += " The errors are one-sided, as if the side had been chosen in advance."
    return text


def _precision(trials: Trials, scenarios: pd.DataFrame, gaps: bool) -> Text:
    level, largest = (
        1 - trials.reported.decision.threshold,
        scenarios.filter(MCSE.values()).max(axis=None),
    )
    bounds = mcse(level, trials.n_trials), max(mcse(0.5, trials.n_trials), largest)
    low, high = (f"{100 * bound:.1f}" for bound in bounds)
    text = (
        f"The Monte Carlo error (±) is about {low} percentage points for a rate of "
        f"{percent(level)}, and at most {high}."
    )
    if _counts_patients(trials.reported) and scenarios[ADDED_MCSE].max() >= 0.05:
        text += f" That of a count is at most {about(scenarios[ADDED_MCSE].max())}."
    if not trials.reported.analysis.model_data.shares_coefficient:
        text += (
            " The largest of several rates tends to be too high by chance, and a peak between "
            "two drifts can be missed."
        )
    return Text(text + " A dash marks a scenario that was not run." * gaps, "note")


def _figure(trials: Trials, panels: list[Panel], against: str, xlabel: str) -> Block:
    """The panels, and below them the patients added, all on one horizontal axis."""
    reported = trials.reported
    added = panels[0][0][ADDED]
    shows_added = _counts_patients(reported) and np.ptp(added) > 1e-6 * added.max()

    def draw(axes: Any) -> None:
        first, *others = axes = np.atleast_1d(axes)
        for ax in others:
            ax.sharex(first)
        for ax, panel in zip(axes, panels, strict=False):
            _draw_rates(ax, panel, trials.n_trials)
        if shows_added:
            axes[-1].plot(added, color=series(0)[0], marker="o", markersize=4)
            axes[-1].set_ylim(0, 1.1 * added.max())
            finish(axes[-1], "", f"{capital(reported.added_units)}\nadded", [])
        if reported.analysis.model_data.shares_coefficient and reported.is_ratio:
            log_axis(axes[-1], "x")
        axes[-1].set_xlabel(xlabel, parse_math=False)

    count = len(panels) + int(shows_added)
    caption = (
        f"The operating characteristics against {against}. The bands are 95% Monte Carlo intervals."
    )
    return figure(caption, draw, 0.6 + 1.6 * max(count, 1.5), count)


def _draw_rates(ax: Any, panel: Panel, n: int) -> None:
    table, label, level = panel
    legend: Legend = []
    for number, (rule, share) in enumerate(rates(table).items()):
        colour, marker, dashes = series(number)
        centre = (share * n + 2) / (n + 4)  # so that a rate of 0 has a band too
        spread = np.maximum(mcse(centre, n + 4), table[MCSE[str(rule)]])
        band = [np.clip(centre + k * spread, 0, 1) for k in (-2, 2)]
        ax.fill_between(table.index, *band, color=colour, alpha=0.15, linewidth=0)
        (line,) = ax.plot(share, color=colour, linestyle=dashes, marker=marker, markersize=4)
        legend.append((line, str(rule)))
    if level is not None:
        legend.append((ax.axhline(level, **GUIDE), f"nominal, {percent(level)}"))
    finish(ax, "", label, legend)
    ax.set_ylim(0, 1.02 if level is None else None)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
