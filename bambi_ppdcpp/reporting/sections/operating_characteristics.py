"""Part 6: the type I error and the power of the design that was run, under drift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp import planning
from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, find_patterns, stack
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.diagnostics.estimate import ModelEstimand
from bambi_ppdcpp.planning.generators.like import LikeGenerator
from bambi_ppdcpp.plots.style import GUIDE, Legend, finish, series
from bambi_ppdcpp.reporting.findings import EffectEstimate, ReportedAnalysis, is_direct
from bambi_ppdcpp.reporting.page import Block, Table, Text, figure, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.wording import amount, brief, percent

# A unit of work is one row in a plain fit, and takes about 20 microseconds.
BUDGET, LIMIT = 4e5, 4e6
MOST_TRIALS, FEWEST_TRIALS = 2000, 100
# The work that an estimand adds for each covariate pattern, with borrowing and without.
ESTIMAND_WORK = {"mean": 0.5, "survival": 2, "rmst": 7}


class SimulationEffort(NamedTuple):
    """Drifts are in standard errors of the controls' mean. Positive ones favour the effect."""

    null_drifts: tuple[float, ...]
    power_drifts: tuple[float, ...]
    further: tuple[float, ...]  # tried in turn, while the worst may still lie ahead
    n_trials: int = 0  # 0 if even the fewest would take minutes

    @property
    def scenarios(self) -> int:
        return len(self.null_drifts) + len(self.power_drifts)


FINE = SimulationEffort(
    (-4, -2, -1, 0, 1, 2, 3, 4, 6), (-4, -2, -1, 0, 1, 2, 3, 4, 6), (8, 11, 15, 20, 30)
)
COARSE = SimulationEffort((0, 1.5, 3, 5), (-2, 0), (9, 15, 30))


def effort(analysis: Analysis, estimand: ModelEstimand | None = None) -> SimulationEffort:
    work = _work(analysis)
    if estimand is not None and not estimand.standardisation.has_linear_means:
        work += ESTIMAND_WORK[estimand.estimand.of] * estimand.standardisation.X.shape[1]
    for n_trials, budget in [(MOST_TRIALS, BUDGET / 2), (MOST_TRIALS // 4, BUDGET)]:
        if work * _outcomes(analysis) * FINE.scenarios <= budget:
            return FINE._replace(n_trials=n_trials)
    if (n_trials := int(BUDGET / work / FINE.scenarios / 100) * 100) >= 400:
        return FINE._replace(n_trials=min(n_trials, MOST_TRIALS))
    if work * FEWEST_TRIALS * COARSE.scenarios > LIMIT:
        return COARSE
    return COARSE._replace(
        n_trials=max(FEWEST_TRIALS, int(1.5 * BUDGET / work / COARSE.scenarios / 100) * 100)
    )


def _work(analysis: Analysis) -> float:
    """Of one trial, analysed with borrowing and without."""
    model_data, spec = analysis.model_data, analysis.spec
    assert spec.family is not None
    rows = stack([model_data.current, *model_data.studies.values()])
    fits = analysis.method.cost(len(model_data.studies))
    if spec.linear:  # rows are reduced to their sufficient statistics
        by_row = any(np.size(weights.alpha) > 1 for weights in analysis.borrowing.weights.values())
        return len(rows) / (8 if by_row else 100) + fits * (1 if spec.exact and fits < 3 else 20)
    distinct = len(
        find_patterns(rows, with_outcome=not spec.family.has_sufficient_statistics(rows)).rows
    )
    return len(rows) / 20 + fits * (distinct + 20) * spec.traits.cost


def _outcomes(analysis: Analysis) -> float:
    """Roughly how many distinct trials there are, since equal ones are analysed once."""
    current = analysis.model_data.current
    if not analysis.spec.traits.binary:
        return np.inf
    sizes = find_patterns(current, with_outcome=False).total(current.size)[0]
    return float(np.prod(1 + 2 * np.sqrt(sizes[:20])))


WITH, WITHOUT = "with borrowing", "without borrowing"
WEIGHT, LET_GO = "weight", 0.1
MCSE = {WITH: "error with borrowing", WITHOUT: "error without borrowing"}
POWER = 0.8
# On the scale of a log or a logit, this is a twentyfold change.
LARGEST_DRIFT = 3


def detectable(reported: ReportedAnalysis, generator: LikeGenerator) -> float:
    """From the trial's precision. Power at the observed effect would only restate the result."""
    decision, plain = reported.decision, reported.without_borrowing
    standard_errors = max(special.ndtri(decision.threshold) + special.ndtri(POWER), 1)
    if decision.direction == "less":
        standard_errors = -standard_errors
    if reported.estimand is None:
        sd = (plain if isinstance(plain, EffectEstimate) else reported.borrowed).effect.sd.item()
        effect = decision.ref_val + standard_errors * sd
    else:
        # An estimand's SD changes with its value, so the distance is measured on the link's scale.
        assert generator.true_estimand is not None
        posterior = reported.analysis.posterior
        if isinstance(plain, EffectEstimate):
            posterior = BorrowingContext(reported.analysis.model_data).without_borrowing
        assert posterior is not None
        distance = standard_errors * reported.estimand.link_sd(posterior)
        effect = generator.true_estimand.moved(decision.ref_val, distance)
    # Rounded on the scale that is reported, to about a tenth of the distance.
    shown, null = reported.scale.value(effect).item(), reported.scale.value(decision.ref_val).item()
    is_ratio = reported.scale.ratio or (reported.estimand and reported.estimand.estimand.is_ratio)
    step = min(abs(shown - null), shown) if is_ratio else abs(shown - null)
    shown = round(shown, 1 - int(np.floor(np.log10(step))))
    return float(np.log(shown)) if reported.scale.ratio else shown


@dataclass(frozen=True)
class Trials:
    reported: ReportedAnalysis
    generator: LikeGenerator
    n_trials: int

    @property
    def historical_treatment(self) -> Array:
        """The effect's column in the historical rows that count."""
        studies = self.reported.analysis.model_data.studies.values()
        values = np.concatenate([rows.X[0, :, self.generator.column] for rows in studies])
        return values[self.generator.population.historical]

    @property
    def side(self) -> int:
        """The sign of the drift that passes for the effect."""
        current = self.reported.analysis.model_data.current.X[0, :, self.generator.column]
        more_exposed = current.mean() >= self.historical_treatment.mean()
        estimand = self.generator.true_estimand
        increases = estimand is None or estimand.increases
        needs_larger_coefficient = increases == (self.reported.decision.direction == "greater")
        return 1 if more_exposed == needs_larger_coefficient else -1

    def type_one_error(self, multiples: Sequence[float], further: Sequence[float]) -> pd.DataFrame:
        """Go further while the error is rising, or a weight has yet to let go of the history."""
        decision, has_weight = (
            self.reported.decision,
            not self.reported.analysis.borrowing.equivalent,
        )
        error = self.run(decision.ref_val, multiples)
        for multiple in further if len(error) else ():
            last = error.iloc[:: self.side].iloc[-1]
            holds_on = has_weight and last[WEIGHT] > LET_GO and last[WITH] < 0.99
            if not (holds_on or is_rising(error, self.side, 1 - decision.threshold, self.n_trials)):
                break
            if len(more := self.run(decision.ref_val, [multiple])):
                error = pd.concat([error, more]).sort_index()
        return error

    def run(self, effect: float, multiples: Sequence[float]) -> pd.DataFrame:
        """The chance of success by drift, and its error, for each rule; and the mean weight."""
        reported, decision = self.reported, self.reported.decision
        rules: dict[str, Any] = {WITH: reported.analysis.method}
        if not reported.analysis.model_data.single_arm:
            rules[WITHOUT] = "none"
        if not (drifts := self._drifts(effect, multiples)):
            return pd.DataFrame(columns=[*rules, *map(MCSE.get, rules), WEIGHT], dtype=float)
        result = planning.simulate(
            reported.model.formula,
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
            random_seed=reported.seed,
            progressbar=reported.progressbar,
        )
        table, errors = (
            pd.DataFrame(result[name].transpose("drift", "rule").to_pandas())
            for name in ("p_success", "p_success_mcse")
        )
        # A study that was switched off must not make the others' weight look small.
        count = np.concatenate(
            [rows.count[0] for rows in reported.analysis.model_data.studies.values()]
        )
        share = count[self.generator.population.historical].sum() / count.sum()
        weight = result["alpha"].sel(rule=WITH).to_numpy() / share
        return table.join(errors.rename(columns=MCSE)).assign(**{WEIGHT: weight})

    def _drifts(self, effect: float, multiples: Sequence[float]) -> list[float]:
        unit = self.generator.population.standard_error
        if self.reported.analysis.spec.link not in ("identity", "inverse"):
            unit = min(unit, LARGEST_DRIFT / 6)
            multiples = [
                multiple for multiple in multiples if abs(multiple) * unit <= LARGEST_DRIFT
            ]
        drifts = np.sort(self.side * float(f"{unit:.2g}") * np.array(multiples)) + 0.0
        return [drift for drift in drifts.tolist() if is_possible(self.generator, effect, drift)]


def is_possible(generator: LikeGenerator, effect: float, drift: float) -> bool:
    """An identity link can leave the range of the mean, and so can a risk difference."""
    try:
        generator.settings_for({"effect": effect})
        generator.draw(effect, drift, np.full((1, len(generator.population.eta)), 0.5))
    except ValueError:
        return False
    return True


def rates(table: pd.DataFrame) -> pd.DataFrame:
    return table[[rule for rule in MCSE if rule in table]]


def mcse(share: Any, n_trials: int) -> Any:
    return np.sqrt(share * (1 - share) / n_trials)


def is_rising(error: pd.DataFrame, side: int, level: float, n: int) -> bool:
    """Whether the furthest drift gave the largest error yet, and clearly more than no drift."""
    by_drift, start = error[WITH].to_numpy()[::side], error[WITH].get(0, np.nan)
    inflated = len(by_drift) > 1 and start + 3 * mcse(max(start, level), n) < by_drift[-1] < 0.99
    return bool(inflated and not np.any(by_drift[:-1] >= by_drift[-1]))


ROUGH = 400  # rates from fewer trials than this are shown without decimals


def errors(
    reported: ReportedAnalysis, effect: float | None, n_trials: int | None
) -> tuple[list[Block], str]:
    """The part, and its sentence for the conclusion."""
    if reason := _obstacle(reported, n_trials):
        return [omitted(reason)], ""
    plan = effort(reported.analysis, reported.estimand)
    if not (n_trials := n_trials or plan.n_trials):
        reason = "simulating this model would take minutes. Give `n_trials` to `report` to do so."
        return [omitted(reason)], ""
    try:
        trials = Trials(reported, planning.like(reported.model, reported.var_name), n_trials)  # type: ignore[arg-type]
        effect = detectable(reported, trials.generator) if effect is None else effect
        trials.generator.coefficient(effect, 0)  # this says why, if no treatment has that effect
        error = trials.type_one_error(plan.null_drifts, plan.further)
        power = trials.run(effect, plan.power_drifts)
    except ValueError as problem:
        return [omitted(f"this design cannot be simulated. {problem}")], ""
    if 0 not in power.index or error[WITH].isna().all():
        return [omitted("the simulated trials could not be analysed.")], ""

    level = 1 - reported.decision.threshold
    inflated = bool(error[WITH].max() > level + 3 * mcse(level, n_trials))
    rising = inflated and is_rising(error, trials.side, level, n_trials)
    sentence = _sentence(trials, error, power, effect, rising)
    plot = figure(
        "The type I error and the power against drift, with 95% Monte Carlo bands.",
        lambda panels: _draw(reported, panels, error, power, effect, n_trials),
        4.2,
        panels=2,
    )
    blocks: list[Block] = [Text(sentence), Text(_design(reported, n_trials)), plot]
    largest = pd.concat([error, power]).filter(MCSE.values()).max(axis=None)
    note = _precision(reported, n_trials, largest, gaps=not error.index.equals(power.index))
    return [*blocks, _table(reported, rates(error), rates(power), n_trials), note], sentence


def _obstacle(reported: ReportedAnalysis, n_trials: int | None) -> str:
    if n_trials == 0:
        return "no simulated trials were asked for."
    if not (is_direct(reported.analysis) and reported.analysis.spec.rescalable):
        return "it would take a NUTS fit for each simulated trial."
    if reported.scale.column is None and reported.estimand is None:
        return f"{reported.var_name} is not an effect that compares patients."
    return ""


def _sentence(
    trials: Trials, error: pd.DataFrame, power: pd.DataFrame, effect: float, rising: bool
) -> str:
    reported, n = trials.reported, trials.n_trials
    rate, worst, plain = _shown(n), error[WITH].max(), WITHOUT in error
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
    if plain:
        text += f" Without borrowing, its largest value is {rate(error[WITHOUT].max())}."
    text += (
        f" With no drift, the power for a true {reported.scale.name} of "
        f"{reported.scale.setting(effect)} is {rate(power[WITH][0])}"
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


def _design(reported: ReportedAnalysis, n_trials: int) -> str:
    model_data = reported.analysis.model_data
    text = (
        f"Each scenario has {amount(n_trials)} simulated trials. They keep the current covariates "
        "and the real history. Outcomes were drawn at the history's fit, with every current "
        "patient moved by the drift, and the amount to borrow was found afresh. For the type I "
        f"error, the true {reported.scale.name} is "
        f"{reported.scale.setting(reported.decision.ref_val)}."
    )
    if len(model_data.studies) > 1:
        drifting = reported.analysis.mixture[0].drift_sd is not None
        how = "as random effects" if drifting else "by their weights in this analysis"
        text += f" That fit combines the studies {how}."
    if model_data.current.censoring.any():
        text += " Censoring times follow the trial's own reverse Kaplan–Meier curve."
    if reported.side_from_data:
        text += " The errors are one-sided, as if the side had been chosen in advance."
    return text


def _table(
    reported: ReportedAnalysis, error: pd.DataFrame, power: pd.DataFrame, n_trials: int
) -> Table:
    both = pd.concat({"Type I error": error, "Power": power}, axis=1).sort_index()
    rows = [[brief(drift), *map(_shown(n_trials), row)] for drift, row in both.iterrows()]
    header = ["Drift", *(f"{measure} {rule}" for measure, rule in both.columns)]
    return Table(
        f"The chance that the criterion is met, by drift {link_units(reported.analysis)}",
        header,
        rows,
    )


def _precision(reported: ReportedAnalysis, n_trials: int, largest: float, gaps: bool) -> Text:
    level = 1 - reported.decision.threshold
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
    reported: ReportedAnalysis,
    panels: Any,
    error: pd.DataFrame,
    power: pd.DataFrame,
    effect: float,
    n: int,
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
            level = 1 - reported.decision.threshold
            legend.append((ax.axhline(level, **GUIDE), f"nominal, {percent(level)}"))
            finish(ax, "", "Type I error", legend)
        else:
            drift = f"Drift of the trial from the history, {link_units(reported.analysis)}"
            finish(ax, drift, f"Power at {reported.scale.setting(effect)}", legend)
        ax.set_ylim(0, 1.02 if table is power else None)
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
