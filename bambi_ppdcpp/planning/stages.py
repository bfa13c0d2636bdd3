"""A protocol as a sequence of analyses, and what each one contributes to the results."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.findings import Findings, Question
from bambi_ppdcpp.planning.success import Look, Success, as_criteria
from bambi_ppdcpp.planning.tally import Tally


@dataclass(frozen=True)
class Stage:
    """One analysis. The last has the fraction 1, and ends every trial that reaches it."""

    fraction: float
    success: tuple[Success, ...]
    futility: tuple[Success, ...] = ()


def make_stages(looks: Any, success: Any) -> tuple[Stage, ...]:
    looks = [looks] if isinstance(looks, Look) else [] if looks is None else looks
    if not isinstance(looks, list | tuple) or not all(isinstance(look, Look) for look in looks):
        raise TypeError(f"`looks` must be a list of planning.Look, not {looks!r}.")
    fractions = [look.fraction for look in looks]
    if np.any(np.diff(fractions) <= 0):
        raise ValueError(f"The fractions of `looks` must increase, but they are {fractions}.")
    interim = [
        Stage(
            float(look.fraction),
            as_criteria("success", look.success),
            as_criteria("futility", look.futility),
        )
        for look in looks
    ]
    return (*interim, Stage(1.0, as_criteria("success", success)))


@dataclass(frozen=True)
class Protocol:
    """What is asked of each trial, and how it is decided."""

    stages: tuple[Stage, ...]
    parameters: tuple[str, ...]  # those whose truth is known
    ci_prob: float
    thresholds: Array  # tried in place of that of the first final criterion

    @property
    def looks(self) -> list[float]:
        return [stage.fraction for stage in self.stages[:-1]]

    @property
    def criteria(self) -> tuple[Success, ...]:
        return tuple(c for stage in self.stages for c in stage.success + stage.futility)

    def question(self, number: int) -> Question:
        stage = self.stages[number]
        return Question(self.parameters, stage.success + stage.futility, self.ci_prob)

    def settle(
        self, number: int, findings: Findings, truth: Array, mass: Array, tally: Tally
    ) -> Array:
        """Tally the trials that end at stage `number`, and return the mass that goes on.

        `mass` is 1 for a simulated trial that has come this far and 0 for the others, or the
        probability of reaching each outcome. `truth` has shape (trials or 1, parameters).
        """
        stage, final = self.stages[number], number == len(self.stages) - 1
        failed = findings.failure != ""
        where = "" if final else f"At the look at {stage.fraction:g}: "
        for reason in dict.fromkeys(findings.failure[failed]):
            tally.fail(where + reason, mass[findings.failure == reason].sum())

        needed = np.array([c.threshold for c in stage.success + stage.futility])
        for_success, for_futility = np.hsplit(findings.probability >= needed, [len(stage.success)])
        succeeds = for_success.all(axis=1) & bool(stage.success)
        futile = for_futility.all(axis=1) & bool(stage.futility) & ~succeeds

        values = findings.weight_measures() | _errors(findings, truth)
        if not final:
            values["p_success"] = np.tile(succeeds[:, None], len(self.thresholds))
        elif stage.success:
            others_hold = for_success[:, 1:].all(axis=1, keepdims=True)
            values["p_success"] = (findings.probability[:, :1] >= self.thresholds) & others_hold
        if self.looks:
            here = np.arange(len(self.looks)) == number
            values["p_stop_success"] = succeeds[:, None] & here
            values["p_stop_futility"] = futile[:, None] & here
            values["expected_n"] = findings.size
        ends = final | succeeds | futile
        tally.record(values, mass * (ends & ~failed))
        return mass * (~ends & ~failed)


def _errors(findings: Findings, truth: Array) -> dict[str, Array]:
    error = findings.mean - truth
    return {
        "bias": error,
        "mae": np.abs(error),
        "mse": error**2,
        "sd": findings.sd,
        "coverage": (findings.lower <= truth) & (truth <= findings.upper),
        "width": findings.upper - findings.lower,
    }
