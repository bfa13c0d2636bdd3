"""Ready generators of two-arm trials with historical controls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.generators.base import Effect, TrialGenerator, arm_sizes, treatment_name
from bambi_ppdcpp.planning.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class TwoArm(TrialGenerator):
    of_history = frozenset({"m", "historical_sigma"})

    @property
    def binary(self) -> bool:
        return self.name == "binary_trial"

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            if name in ("n", "m"):
                check_integer(name, value, 1)
            elif value is not None or name != "historical_sigma":
                low = -np.inf if name in ("effect", "drift", "mean") else 0
                check_number(name, value, low, from_low=name == "rate")

    def means(self, settings: Scenario) -> Array:
        """The historical controls', the current controls', and the treated arm's."""
        base = settings["rate" if "rate" in settings else "mean"]
        means = np.cumsum([base, settings["drift"], settings["effect"]], dtype=float)
        if "rate" not in settings:
            return means
        highest, rounding = 1 if self.binary else np.inf, 1e-12 * np.abs(means).max()
        for name, value in zip(
            ("rate", "rate + drift", "rate + drift + effect"), means, strict=True
        ):
            if not -rounding <= value <= highest + rounding:
                allowed = "lie from 0 to 1" if self.binary else "be 0 or more"
                raise ValueError(f"`{name}` must {allowed}, not {value:g}.")
        # In floating point, 0.3 − 0.1 − 0.2 is not 0.
        return np.where(means < rounding, 0, np.where(means > highest - rounding, highest, means))

    def __call__(
        self, rng: np.random.Generator, n_trials: int, **scenario: Any
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        settings = self.settle(scenario)
        past, *arms = self.means(settings)
        treatment = np.repeat([0, 1], arm_sizes(settings))

        def draw(treatment: Array, mean: Array, sigma: Any) -> dict[str, Array]:
            shape = (n_trials, len(treatment))
            if self.binary:
                return binary_columns(rng.random(shape) < mean, treatment)
            if sigma is None:
                return {"y": rng.poisson(mean, shape), "treatment": treatment}
            return {"y": mean + sigma * rng.standard_normal(shape), "treatment": treatment}

        sigma = settings.get("sigma")
        controls = np.zeros(settings["m"], dtype=np.int64)
        historical = draw(controls, past, settings.get("historical_sigma") or sigma)
        return draw(treatment, np.array(arms)[treatment], sigma), historical

    def effect_in(self, trial_model: TrialModel, drawn: pd.DataFrame) -> Effect | None:
        spec, name = trial_model.spec, treatment_name(trial_model, drawn, "y")
        if name is None or not spec.traits.models_mean or spec.link not in LINKS:
            return None

        def effect(**scenario: Any) -> dict[str, float]:
            with np.errstate(all="ignore"):
                _, control, treated = LINKS[spec.link].link(self.means(self.settle(scenario)))
                return {name: float(treated - control)}

        return effect


def binary_columns(responded: Array, treatment: Array) -> dict[str, Array]:
    y = responded.astype(np.int64)
    return {"y": y, "treatment": treatment, "trials": np.ones_like(treatment)}


def normal_trial(
    *,
    n: int = 50,
    m: int = 50,
    effect: float = 0.0,
    drift: float = 0.0,
    mean: float = 0.0,
    sigma: float = 1.0,
    historical_sigma: float | None = None,
    ratio: float = 1.0,
) -> Callable[..., Any]:
    """A generator of two-arm trials with a normal outcome, for the formula "y ~ treatment".

    A scenario can override any of these settings.

    Parameters
    ----------
    n : int
        The size of the treated arm (`treatment` = 1).
    m : int
        The number of historical controls.
    effect : float
        The treated arm's mean minus the current controls'.
    drift : float
        The current controls' mean minus the historical controls'.
    mean : float
        The historical controls' mean.
    sigma, historical_sigma : float
        The SD in the current trial, and in the history if it differs.
    ratio : float
        Treated patients for each current control.
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "mean": mean, "ratio": ratio}
    spread = {"sigma": sigma, "historical_sigma": historical_sigma}
    return TwoArm("normal_trial", {**settings, **spread})


def binary_trial(
    *,
    n: int = 100,
    m: int = 100,
    effect: float = 0.0,
    drift: float = 0.0,
    rate: float = 0.3,
    ratio: float = 1.0,
) -> Callable[..., Any]:
    """A generator of two-arm trials with a binary outcome, for the formula "y ~ treatment".

    A column `trials` of ones lets "p(y, trials) ~ treatment" borrow from published counts.
    With a fixed `historical`, `simulate` enumerates the outcomes, and its results are exact.

    Parameters
    ----------
    n, m, ratio
        As in `normal_trial`.
    effect, drift : float
        As in `normal_trial`, as differences in risk.
    rate : float
        The historical controls' risk.
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "rate": rate, "ratio": ratio}
    return TwoArm("binary_trial", settings)


def count_trial(
    *,
    n: int = 50,
    m: int = 50,
    effect: float = 0.0,
    drift: float = 0.0,
    rate: float = 3.0,
    ratio: float = 1.0,
) -> Callable[..., Any]:
    """A generator of two-arm trials with a Poisson outcome, for the formula "y ~ treatment".

    Parameters
    ----------
    n, m, ratio
        As in `normal_trial`.
    effect, drift : float
        As in `normal_trial`, as differences in the mean count.
    rate : float
        The historical controls' mean count.
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "rate": rate, "ratio": ratio}
    return TwoArm("count_trial", settings)
