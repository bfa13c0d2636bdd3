"""The simulated trials behind part 6: which scenarios to run, and how many trials in each.

The trials come from `planning.like`, and each is analysed with borrowing and without. A scenario
always has at least 1,000 of them by default, so a slower model gets fewer scenarios instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bambi_ppdcpp import planning
from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, find_patterns, stack
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.diagnostics.estimate import ModelEstimand
from bambi_ppdcpp.planning.generators.like import LikeGenerator
from bambi_ppdcpp.reporting.findings import EffectEstimate, ReportedAnalysis

# A unit of work is one row in a plain fit, and takes about 20 microseconds.
BUDGET, LIMIT = 4e5, 3e7
MOST_TRIALS, FEWEST_TRIALS = 2000, 1000
# The work that an estimand adds for each covariate pattern, with borrowing and without.
ESTIMAND_WORK = {"mean": 0.5, "survival": 2, "rmst": 7}


class SimulationEffort(NamedTuple):
    """Drifts are in standard errors of the controls' mean. Positive ones favour the effect."""

    null_drifts: tuple[float, ...]
    power_drifts: tuple[float, ...]
    further: tuple[float, ...]  # tried in turn, while the worst may still lie ahead
    n_trials: int = 0  # 0 if even the fewest would take over ten minutes

    @property
    def is_fine(self) -> bool:
        return self.power_drifts == self.null_drifts

    @property
    def scenarios(self) -> int:
        return len(self.null_drifts) + len(self.power_drifts)


FINE = SimulationEffort(
    (-4, -2, -1, 0, 1, 2, 3, 4, 6), (-4, -2, -1, 0, 1, 2, 3, 4, 6), (8, 11, 15, 20, 30)
)
COARSE = SimulationEffort((-3, -1.5, 0, 1.5, 3, 5), (-3, 0, 3), (9, 15, 30))
# Under a shared coefficient: the true effects, from none (0) to that of the stated power (1).
EFFECT_STEPS = (-0.5, 0, 0.5, 1, 1.5)


def effort(analysis: Analysis, estimand: ModelEstimand | None = None) -> SimulationEffort:
    work = _work(analysis)
    if estimand is not None and not estimand.standardisation.has_linear_means:
        work += ESTIMAND_WORK[estimand.estimand.of] * estimand.standardisation.X.shape[1]
    for n_trials in (MOST_TRIALS, FEWEST_TRIALS):
        if work * min(n_trials, _outcomes(analysis)) * FINE.scenarios <= BUDGET:
            return FINE._replace(n_trials=n_trials)
    affordable = work * min(FEWEST_TRIALS, _outcomes(analysis)) * COARSE.scenarios <= LIMIT
    return COARSE._replace(n_trials=FEWEST_TRIALS * affordable)


def _work(analysis: Analysis) -> float:
    """Of one trial, analysed with borrowing and without."""
    model_data, spec = analysis.model_data, analysis.spec
    assert spec.family is not None
    # A study that is switched off costs little, and must not change which scenarios are run.
    weights = analysis.borrowing.weights
    studies = [rows for name, rows in model_data.studies.items() if np.any(weights[name].alpha)]
    studies = studies or list(model_data.studies.values())
    rows = stack([model_data.current, *studies])
    fits = analysis.method.cost(len(studies))
    if spec.share is not None:  # the current data are fitted once, and each rule reweights that
        rows, fits = model_data.current, 2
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
WEIGHT, ADDED, ADDED_MCSE = "weight", "observations added", "error of the observations added"
LET_GO = 0.1  # below this mean weight, a rule has let go of the history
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
    return _rounded(reported, effect)


def _rounded(reported: ReportedAnalysis, effect: float) -> float:
    """On the scale that is reported, to about a tenth of its distance from no effect."""
    scale, ref_val = reported.scale, reported.decision.ref_val
    shown, null = scale.value(effect).item(), scale.value(ref_val).item()
    step = min(abs(shown - null), shown) if reported.is_ratio else abs(shown - null)
    if not step:
        return effect
    shown = round(shown, 1 - int(np.floor(np.log10(step))))
    return float(np.log(shown)) if scale.ratio else shown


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
        error = self.by_drift(decision.ref_val, multiples)
        for multiple in further if len(error) else ():
            last = error.iloc[:: self.side].iloc[-1]
            holds_on = has_weight and last[WEIGHT] > LET_GO and last[WITH] < 0.99
            if not (holds_on or is_rising(error, self.side, 1 - decision.threshold, self.n_trials)):
                break
            if len(more := self.by_drift(decision.ref_val, [multiple])):
                error = pd.concat([error, more]).sort_index()
        return error

    def by_drift(self, effect: float, multiples: Sequence[float]) -> pd.DataFrame:
        """The scenarios at these drifts, which are in standard errors."""
        if not (drifts := self._drifts(effect, multiples)):
            columns = [*self.rules, *map(MCSE.get, self.rules), WEIGHT, ADDED, ADDED_MCSE]
            return pd.DataFrame(columns=columns, dtype=float)
        return self._tabulate(self.simulate({"effect": float(effect), "drift": drifts}), "drift")

    def by_effect(self, effect: float, coefficient: float | None) -> pd.DataFrame:
        """The scenarios from harm to beyond `effect`, and at any `coefficient` of the history."""
        reported, true_estimand = self.reported, self.generator.true_estimand
        null, steps = reported.decision.ref_val, np.setdiff1d(EFFECT_STEPS, (0, 1))
        if true_estimand is not None and reported.is_ratio:
            others = (null * (effect / null) ** steps).tolist()
        else:
            others = (null + (effect - null) * steps).tolist()
        if coefficient is not None:
            others.append(
                coefficient if true_estimand is None else true_estimand.value(coefficient, 0)
            )
        rounded = {_rounded(reported, value) for value in others}
        effects = [v for v in sorted({null, effect, *rounded}) if is_possible(self.generator, v, 0)]
        return self._tabulate(self.simulate({"effect": effects, "drift": 0.0}), "effect")

    @property
    def rules(self) -> dict[str, Any]:
        analysis = self.reported.analysis
        return {WITH: analysis.method} | (
            {} if analysis.model_data.single_arm else {WITHOUT: "none"}
        )

    def simulate(self, scenarios: Mapping[str, Any]) -> xr.Dataset:
        reported, decision = self.reported, self.reported.decision
        return planning.simulate(
            reported.model.formula,
            self.generator,
            scenarios,
            self.rules,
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

    def _tabulate(self, result: xr.Dataset, dim: str) -> pd.DataFrame:
        """By scenario: each rule's chance of success and its error, and what was borrowed."""
        table, errors = (
            pd.DataFrame(result[name].transpose(dim, "rule").to_pandas())
            for name in ("p_success", "p_success_mcse")
        )
        # A study that was switched off must not make the others' weight look small.
        studies = self.reported.analysis.model_data.studies.values()
        count = np.concatenate([rows.count[0] for rows in studies])
        share = count[self.generator.population.historical].sum() / count.sum()
        borrowing = result.sel(rule=WITH)
        amounts = {
            WEIGHT: borrowing["alpha"].to_numpy() / share,
            ADDED: borrowing["n_borrowed"].to_numpy(),
            ADDED_MCSE: borrowing["n_borrowed_mcse"].to_numpy(),
        }
        return table.join(errors.rename(columns=MCSE)).assign(**amounts)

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
