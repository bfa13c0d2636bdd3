"""What the ready generators share: settings that a scenario may override, and a known effect."""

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

Effect = Callable[..., dict[str, float]]


@dataclass(frozen=True, eq=False)
class TrialGenerator(ABC):
    name: str
    settings: Scenario

    # The settings that shape only the simulated history.
    of_history: ClassVar[frozenset[str]] = frozenset()

    def __post_init__(self) -> None:
        self.settle({})

    def settle(self, scenario: Scenario) -> dict[str, Any]:
        """The checked settings, with the scenario's in place of the generator's own."""
        if unknown := set(scenario) - set(self.settings):
            raise TypeError(
                f"{self.name} has no setting {listing(unknown)}. A scenario may vary "
                f"{listing(self.settings, 15)}."
            )
        settings = {**self.settings, **scenario}
        self.check(settings)
        return settings

    @abstractmethod
    def check(self, settings: Scenario) -> None: ...

    @abstractmethod
    def __call__(self, rng: Any, n_trials: int, **scenario: Any) -> Any: ...

    @abstractmethod
    def effect_in(self, trial_model: TrialModel, drawn: pd.DataFrame) -> Effect | None:
        """From a scenario to the true effect, under its name, if the model has that coefficient."""

    def least_n(self, scenario: Scenario) -> int:
        """The smallest `n` that the other settings allow."""
        return 1

    def notes(self, grid: Sequence[Sequence[Scenario]]) -> list[str]:
        """Warnings about the scenarios. One with a distribution comes as several draws."""
        return []


def arm_sizes(settings: Scenario) -> tuple[int, int]:
    """The numbers of current controls and of treated patients."""
    return max(1, round(settings["n"] / settings["ratio"])), settings["n"]


def reads_as_drawn(rows: Rows, drawn: pd.DataFrame, outcome: str) -> bool:
    """Whether the model's `rows` have the outcomes of these trials as they are."""
    censored = 1 - drawn["event"].to_numpy() if "event" in drawn else 0
    return bool(
        np.array_equal(rows.y[0], drawn[outcome])
        and np.all(rows.size == 1)
        and np.all(rows.censoring == censored)
        and not (rows.offset.any() or {"lower", "weight"} & set(rows.extra))
    )


def treatment_name(trial_model: TrialModel, drawn: pd.DataFrame, outcome: str) -> str | None:
    """The coefficient that is the treated arm's linear predictor minus the controls', if any."""
    rows, first = trial_model.design.code(drawn), int(trial_model.spec.implicit_intercept)
    arms = np.column_stack([np.ones(len(drawn)), drawn["treatment"]])
    plain = np.array_equal(rows.X[0], arms[:, first:]) and reads_as_drawn(rows, drawn, outcome)
    return trial_model.design.names[-1] if plain else None
