"""The base class of the built-in generators, which draw a simulated trial's data in step 1.

Any function can be a generator. A built-in one also has named settings that a scenario may
override, and knows the true values of the treatment's coefficient and of estimands, from which
`simulate` computes bias and coverage. `ReadyGenerator` adds what the generators of two arms with no
covariates share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.generate import stack_arrays
from bambi_ppdcpp.planning.generators.columns import ColumnNames
from bambi_ppdcpp.planning.scenarios import Scenario

# For each coefficient or estimand, a function from a scenario to its true value.
TrueValues = dict[Quantity, Callable[[Scenario], float]]


@dataclass(frozen=True, eq=False)
class TrialGenerator(ABC):
    """A vectorised generator of trials, with settings that a scenario may override."""

    name: str  # of the public function that made it
    settings: Scenario

    # The settings that affect only the simulated history, and so do nothing with a fixed one.
    history_settings: ClassVar[frozenset[str]] = frozenset()

    def __post_init__(self) -> None:
        self.settings_for({})

    def settings_for(self, scenario: Scenario) -> dict[str, Any]:
        """The generator's settings, overridden by the scenario's, and checked."""
        if unknown := set(scenario) - set(self.settings):
            raise TypeError(
                f"{self.name} has no setting {listing(unknown)}. A scenario may vary "
                f"{listing(self.settings, 15)}."
            )
        settings = {**self.settings, **scenario}
        self.check(settings)
        return settings

    @abstractmethod
    def check(self, settings: Scenario) -> None:
        """Raise if a setting is out of range."""

    @abstractmethod
    def __call__(self, rng: Any, n_trials: int, **scenario: Any) -> Any:
        """Draw (current, historical). A column has the shape (n_trials, rows), or (rows,)."""

    def true_effect(self, trial_model: TrialModel, example: Scenario) -> TrueValues:
        """The true value of the generator's effect, if that is a coefficient of this model.

        `example` is a scenario from which data can be drawn, to try the model's formula on.
        """
        return {}

    def true_estimands(
        self, estimands: Sequence[Estimand], trial_model: TrialModel, example: Scenario
    ) -> TrueValues:
        """The true values of those estimands that the generator can work out."""
        return {}

    def structure(self, scenario: Scenario) -> Hashable:
        """A value that two scenarios share if one model can code the data of both."""
        return None

    def smallest_n(self, scenario: Scenario) -> int:
        """The smallest `n` that the other settings allow."""
        return 1

    def notes(self, grid: Sequence[Sequence[Scenario]]) -> list[str]:
        """Warnings about the scenarios. One with a distribution comes as several draws."""
        return []


@dataclass(frozen=True, eq=False)
class ReadyGenerator(TrialGenerator):
    """A generator of controls and treated patients, who have no covariates."""

    # How its columns become those of the user's formula. `simulate` sets this.
    columns: ColumnNames = field(default_factory=ColumnNames, kw_only=True)

    @property
    @abstractmethod
    def column_names(self) -> tuple[str, ...]:
        """The columns that it draws, starting with the outcome."""

    @abstractmethod
    def true_summaries(self, estimand: Estimand, settings: Scenario) -> Array:
        """What the estimand compares, for the current controls and for the treated; else NaN."""

    def structure(self, scenario: Scenario) -> Hashable:
        return scenario.get("single_arm", self.settings["single_arm"])

    def true_estimands(
        self, estimands: Sequence[Estimand], trial_model: TrialModel, example: Scenario
    ) -> TrueValues:
        """An estimand of the outcome as it was drawn has a true value, whatever the model."""
        resolved = {e: e.resolve(trial_model.design, trial_model.spec) for e in estimands}
        if not estimands or self._coded_sample(trial_model, example) is None:
            return {}

        def true_value(estimand: Estimand, scenario: Scenario) -> float:
            by_arm = self.true_summaries(estimand, self.settings_for(scenario))
            arms = [self.columns.arm_of(estimand.column, level) for level in estimand.levels or ()]
            return np.nan if None in arms else float(estimand.contrast(*by_arm[np.array(arms)]))

        return {given: partial(true_value, estimand) for given, estimand in resolved.items()}

    def treatment_coefficient(self, trial_model: TrialModel, example: Scenario) -> str | None:
        """The coefficient that is the treated arm's linear predictor minus the controls', if any.

        There is one if the model regresses the outcome itself on an intercept and the arm alone.
        """
        if (coded := self._coded_sample(trial_model, example)) is None:
            return None
        sample, rows = coded
        X, n_intercepts = rows.X[0], int(not trial_model.spec.implicit_intercept)
        if X.shape[1] != n_intercepts + 1 or np.any(X[:, :-1] != 1):
            return None
        is_one_apart = np.ptp(X[:, -1] - sample["treatment"].to_numpy()) == 0
        return trial_model.design.names[-1] if is_one_apart else None

    def _coded_sample(
        self, trial_model: TrialModel, example: Scenario
    ) -> tuple[pd.DataFrame, Rows] | None:
        """Some patients of both arms, and their rows; or None if the model changes the outcome."""
        scenario = {**example, "single_arm": False}
        n_trials = int(np.clip(2000 // self.settings_for(scenario)["n"], 1, 20))
        unnamed = replace(self, columns=ColumnNames())
        current, _ = unnamed(np.random.default_rng(0), n_trials, **scenario)
        sample = stack_arrays(current, n_trials, CURRENT).frame
        try:
            rows = trial_model.design.code(self.columns.frame(sample))
        except ValueError:  # such as the logarithm of a negative outcome
            return None
        is_plain = outcome_is_untransformed(rows, sample, self.column_names[0])
        return (sample, rows) if is_plain else None


def check_single_arm(value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`single_arm` must be True or False, not {value!r}.")


def arm_sizes(settings: Scenario) -> tuple[int, int]:
    """The numbers of current controls and of treated patients."""
    if settings["single_arm"]:
        return 0, settings["n"]
    return max(1, round(settings["n"] / settings["ratio"])), settings["n"]


def outcome_is_untransformed(rows: Rows, sample: pd.DataFrame, outcome: str) -> bool:
    """Whether the model's `rows` hold the sample's outcomes and censoring as they were generated.

    They do not if the formula has a transformation, an offset, weights or truncation.
    """
    censored = 1 - sample["event"].to_numpy() if "event" in sample else 0
    return bool(
        np.array_equal(rows.y[0], sample[outcome])
        and np.all(rows.size == 1)
        and np.all(rows.censoring == censored)
        and not (rows.offset.any() or {"lower", "weight"} & set(rows.extra))
    )
