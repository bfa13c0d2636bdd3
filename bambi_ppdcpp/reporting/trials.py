"""Simulated trials of the design that was run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp import planning
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.like import Like
from bambi_ppdcpp.reporting.findings import Findings, Result

WITH, WITHOUT = "with borrowing", "without borrowing"
WEIGHT, LET_GO = "weight", 0.1
MCSE = {WITH: "error with borrowing", WITHOUT: "error without borrowing"}
POWER = 0.8
# On the scale of a log or a logit, this is a twentyfold change.
LARGEST_DRIFT = 3


def detectable(found: Findings) -> float:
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
class Trials:
    found: Findings
    generator: Like
    n_trials: int

    @property
    def historical_treatment(self) -> Array:
        """The effect's column in the historical rows that count."""
        studies = self.found.analysis.inputs.studies.values()
        values = np.concatenate([rows.X[0, :, self.found.scale.column] for rows in studies])
        return values[self.generator.population.historical]

    @property
    def side(self) -> int:
        """The sign of the drift that passes for the effect."""
        current = self.found.analysis.inputs.current.X[0, :, self.found.scale.column]
        more_exposed = current.mean() >= self.historical_treatment.mean()
        return 1 if more_exposed == (self.found.decision.direction == "greater") else -1

    def type_one_error(self, multiples: Sequence[float], further: Sequence[float]) -> pd.DataFrame:
        """Go further while the error is rising, or a weight has yet to let go of the history."""
        decision, has_weight = self.found.decision, not self.found.analysis.borrowing.equivalent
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
        found, decision = self.found, self.found.decision
        rules: dict[str, Any] = {WITH: found.analysis.method}
        if not found.analysis.inputs.single_arm:
            rules[WITHOUT] = "none"
        if not (drifts := self._drifts(effect, multiples)):
            return pd.DataFrame(columns=[*rules, *map(MCSE.get, rules), WEIGHT], dtype=float)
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
        table, errors = (
            pd.DataFrame(result[name].transpose("drift", "rule").to_pandas())
            for name in ("p_success", "p_success_mcse")
        )
        # A study that was switched off must not make the others' weight look small.
        count = np.concatenate([rows.count[0] for rows in found.analysis.inputs.studies.values()])
        share = count[self.generator.population.historical].sum() / count.sum()
        weight = result["alpha"].sel(rule=WITH).to_numpy() / share
        return table.join(errors.rename(columns=MCSE)).assign(**{WEIGHT: weight})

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


def rates(table: pd.DataFrame) -> pd.DataFrame:
    return table[[rule for rule in MCSE if rule in table]]


def mcse(share: Any, n_trials: int) -> Any:
    return np.sqrt(share * (1 - share) / n_trials)


def is_rising(error: pd.DataFrame, side: int, level: float, n: int) -> bool:
    """Whether the furthest drift gave the largest error yet, and clearly more than no drift."""
    own, start = error[WITH].to_numpy()[::side], error[WITH].get(0, np.nan)
    inflated = len(own) > 1 and start + 3 * mcse(max(start, level), n) < own[-1] < 0.99
    return bool(inflated and not np.any(own[:-1] >= own[-1]))
