"""Part 6: the type I error and the power of the design that was run, under drift."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp import planning
from bambi_ppdcpp.diagnostics.style import GUIDE, Legend, finish, series
from bambi_ppdcpp.planning.like import Like
from bambi_ppdcpp.reporting.effort import effort
from bambi_ppdcpp.reporting.figures import figure
from bambi_ppdcpp.reporting.findings import Findings, Result, is_direct
from bambi_ppdcpp.reporting.page import Block, Table, Text, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.reporting.words import amount, brief, percent

WITH, WITHOUT = "with borrowing", "without borrowing"
POWER = 0.8
# On the scale of a log or a logit, this is a twentyfold change.
LARGEST_DRIFT = 3


def errors(found: Findings, effect: float | None, n_trials: int | None) -> tuple[list[Block], str]:
    """The part, and its sentence for the conclusion."""
    if reason := _obstacle(found, n_trials):
        return [omitted(reason)], ""
    plan, null = effort(found.analysis), found.decision.ref_val
    if not (n_trials := n_trials or plan.n_trials):
        reason = "simulating this model would take minutes. Give `n_trials` to `report` to do so."
        return [omitted(reason)], ""
    effect = _detectable(found) if effect is None else effect
    level = 1 - found.decision.threshold
    try:
        trials = _Trials(found, planning.like(found.model, found.var_name), n_trials)  # type: ignore[arg-type]
        error = trials.run(null, plan.null_drifts)
        for further in plan.further:
            if _is_rising(error, trials.side, level, n_trials):
                error = pd.concat([error, trials.run(null, [further])]).sort_index()
        power = trials.run(effect, plan.power_drifts)
    except ValueError as problem:
        return [omitted(f"this design cannot be simulated. {problem}")], ""
    if 0 not in power.index or error[WITH].isna().all():
        return [omitted("the simulated trials could not be analysed.")], ""

    rising = _is_rising(error, trials.side, level, n_trials)
    sentence = _sentence(found, error, power, effect, rising, n_trials)
    plot = figure(
        "The type I error and the power against drift, with bands of two Monte Carlo errors.",
        lambda panels: _draw(found, panels, error, power, effect, n_trials),
        4.2,
        panels=2,
    )
    blocks: list[Block] = [Text(sentence), Text(_design(found, n_trials)), plot]
    note = _precision(found, n_trials, gaps=not error.index.equals(power.index))
    return [*blocks, _table(found, error, power), note], sentence


def _obstacle(found: Findings, n_trials: int | None) -> str:
    if n_trials == 0:
        return "no simulated trials were asked for."
    if not (is_direct(found.analysis) and found.analysis.spec.rescalable):
        return "it would take a NUTS fit for each simulated trial."
    if found.scale.column is None:
        return f"{found.var_name} is not an effect that compares patients."
    return ""


def _detectable(found: Findings) -> float:
    """From the trial's precision. Power at the observed effect would only restate the result."""
    decision, plain = found.decision, found.unborrowed
    sd = (plain if isinstance(plain, Result) else found.borrowed).effect.sd.item()
    distance = max(special.ndtri(decision.threshold) + special.ndtri(POWER), 1) * sd
    effect = decision.ref_val + (distance if decision.direction == "greater" else -distance)
    # Rounded on the scale that is reported, to about a tenth of the distance.
    shown, null = found.scale.value(effect).item(), found.scale.value(decision.ref_val).item()
    step = min(abs(shown - null), shown) if found.scale.ratio else distance
    shown = round(shown, 1 - int(np.floor(np.log10(step))))
    return float(np.log(shown)) if found.scale.ratio else shown


@dataclass(frozen=True)
class _Trials:
    found: Findings
    generator: Like
    n_trials: int

    @property
    def side(self) -> int:
        """The sign of the drift that passes for the effect."""
        inputs, column = self.found.analysis.inputs, self.found.scale.column
        past = np.concatenate([rows.X[0, :, column] for rows in inputs.studies.values()])
        more_exposed = inputs.current.X[0, :, column].mean() >= past.mean()
        return 1 if more_exposed == (self.found.decision.direction == "greater") else -1

    def run(self, effect: float, multiples: Sequence[float]) -> pd.DataFrame:
        """The chance of success by drift, with a column for each rule."""
        found, decision = self.found, self.found.decision
        rules = {WITH: found.analysis.method}
        if not found.analysis.inputs.single_arm:
            rules[WITHOUT] = self.generator.rules["none"]
        if not (drifts := self._drifts(effect, multiples)):
            return pd.DataFrame(columns=list(rules), dtype=float)
        result = planning.simulate(
            found.model.formula,
            self.generator,
            {"effect": float(effect), "drift": drifts},
            rules,
            success=planning.Success(
                self.generator.var_name,
                decision.ref_val,
                "greater" if decision.direction == "greater" else "less",
                decision.threshold,
            ),
            n_trials=self.n_trials,
            random_seed=found.seed,
            progressbar=found.progressbar,
        )
        return result["p_success"].transpose("drift", "rule").to_pandas()

    def _drifts(self, effect: float, multiples: Sequence[float]) -> list[float]:
        unit = self.generator.population.standard_error
        if self.found.analysis.spec.link not in ("identity", "inverse"):
            unit = min(unit, LARGEST_DRIFT / 6)
            multiples = [own for own in multiples if abs(own) * unit <= LARGEST_DRIFT]
        drifts = np.sort(self.side * float(f"{unit:.2g}") * np.array(multiples)) + 0.0
        return [drift for drift in drifts.tolist() if self._is_possible(effect, drift)]

    def _is_possible(self, effect: float, drift: float) -> bool:
        """An identity link can leave the range of the mean."""
        population = self.generator.population
        try:
            population.draw(effect, drift, np.full((1, len(population.eta)), 0.5))
        except ValueError:
            return False
        return True


def _mcse(share: Any, n_trials: int) -> Any:
    return np.sqrt(share * (1 - share) / n_trials)


def _is_rising(error: pd.DataFrame, side: int, level: float, n: int) -> bool:
    """Whether the furthest drift gave the largest error yet, and clearly more than no drift."""
    own, start = error[WITH].to_numpy()[::side], error[WITH].get(0, np.nan)
    inflated = len(own) > 1 and start + 3 * _mcse(max(start, level), n) < own[-1] < 0.99
    return bool(inflated and own[-1] >= np.nanmax(own))


def _sentence(
    found: Findings, error: pd.DataFrame, power: pd.DataFrame, effect: float, rising: bool, n: int
) -> str:
    worst = error[WITH].max()
    spread = f" (± {percent(_mcse(worst, n))})" * bool(0 < worst < 1)
    text = (
        f"In {amount(n)} simulated trials of this design, the type I error is "
        f"{percent(error[WITH].get(0, np.nan))} with no drift from the history. Its largest value "
        f"is {percent(worst)}{spread}, at a drift of {brief(error[WITH].idxmax())} "
        f"{link_units(found.analysis)}{', where it is still rising' * rising}"
    )
    plain = WITHOUT in error
    text += f", against {percent(error[WITHOUT].max())} without borrowing." if plain else "."
    text += (
        f" With no drift, the power for a true {found.scale.name} of {found.scale.setting(effect)} "
        f"is {percent(power[WITH][0])}"
    )
    text += f", against {percent(power[WITHOUT][0])}." if plain else "."
    studies = found.analysis.inputs.studies.values()
    if any(np.ptp(rows.X[0, :, found.scale.column]) > 0 for rows in studies):
        text += (
            " The history informs the effect itself, so these rates hold only for the effect "
            "that it happened to show."
        )
    return text


def _design(found: Findings, n_trials: int) -> str:
    inputs = found.analysis.inputs
    text = (
        f"Each scenario has {amount(n_trials)} simulated trials. They keep the current covariates "
        "and the real history. Outcomes were drawn at the history's fit, with every current "
        "patient moved by the drift, and the amount to borrow was found afresh. For the type I "
        f"error, the true {found.scale.name} is {found.scale.setting(found.decision.ref_val)}."
    )
    if inputs.current.censoring.any():
        text += " Censoring times follow the trial's own reverse Kaplan–Meier curve."
    if found.side_from_data:
        text += " The errors are one-sided, as if the side had been chosen in advance."
    return text


def _table(found: Findings, error: pd.DataFrame, power: pd.DataFrame) -> Table:
    both = pd.concat({"Type I error": error, "Power": power}, axis=1).sort_index()
    rows = [[brief(drift), *map(percent, row)] for drift, row in both.iterrows()]
    header = ["Drift", *(f"{measure} {rule}" for measure, rule in both.columns)]
    return Table(
        f"The chance that the criterion is met, by drift {link_units(found.analysis)}", header, rows
    )


def _precision(found: Findings, n_trials: int, gaps: bool) -> Text:
    level = 1 - found.decision.threshold
    low, high = (f"{100 * _mcse(share, n_trials):.1f}" for share in (level, 0.5))
    return Text(
        f"The Monte Carlo error (±) is {low} percentage points for a rate of {percent(level)}, and "
        f"at most {high}. The largest of several such rates tends to be too high by chance, and a "
        "peak between two drifts can be missed."
        + " A dash marks a scenario that was not run."
        * gaps,
        "note",
    )


def _draw(
    found: Findings, panels: Any, error: pd.DataFrame, power: pd.DataFrame, effect: float, n: int
) -> None:
    panels[1].sharex(panels[0])
    for ax, table in zip(panels, (error, power), strict=True):
        legend: Legend = []
        for number, (rule, share) in enumerate(table.items()):
            colour, marker, dashes = series(number)
            band = [np.clip(share + k * _mcse(share, n), 0, 1) for k in (-2, 2)]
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
