"""The base class of the built-in generators, which draw a simulated trial's data in step 1.

Any function can be a generator. A built-in one also has named settings that a scenario may
override, and knows the true value of the treatment's coefficient, from which `simulate` computes
bias and coverage. The functions below it check that a model has that coefficient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.scenarios import Scenario

# A function from a scenario's settings to {the name of a coefficient: its true value}.
TrueEffect = Callable[..., dict[str, float]]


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

    @abstractmethod
    def true_effect(self, trial_model: TrialModel, sample: pd.DataFrame) -> TrueEffect | None:
        """The true effect as a function of the scenario, if it is a coefficient of this model.

        `sample` is some current data from this generator, to try the model's formula on.
        """

    def smallest_n(self, scenario: Scenario) -> int:
        """The smallest `n` that the other settings allow."""
        return 1

    def notes(self, grid: Sequence[Sequence[Scenario]]) -> list[str]:
        """Warnings about the scenarios. One with a distribution comes as several draws."""
        return []


def arm_sizes(settings: Scenario) -> tuple[int, int]:
    """The numbers of current controls and of treated patients."""
    return max(1, round(settings["n"] / settings["ratio"])), settings["n"]


def treatment_coefficient(
    trial_model: TrialModel, sample: pd.DataFrame, outcome: str
) -> str | None:
    """The coefficient that is the treated arm's linear predictor minus the controls', if any.

    There is one if the model regresses the outcome itself on an intercept and `treatment` alone.
    """
    rows = trial_model.design.code(sample)
    expected_X = np.column_stack([np.ones(len(sample)), sample["treatment"]])
    if trial_model.spec.implicit_intercept:
        expected_X = expected_X[:, 1:]
    if np.array_equal(rows.X[0], expected_X) and outcome_is_untransformed(rows, sample, outcome):
        return trial_model.design.names[-1]
    return None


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
