"""Ready generators of two-arm trials with historical controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_integer, check_number, listing


@dataclass(frozen=True)
class TwoArm:
    """A generator whose settings a scenario may override."""

    outcome: str
    settings: Mapping[str, Any]

    def __post_init__(self) -> None:
        self._settings({})

    def _settings(self, scenario: Mapping[str, Any]) -> dict[str, Any]:
        if unknown := set(scenario) - set(self.settings):
            raise TypeError(
                f"{self.outcome}_trial has no setting {listing(unknown)}. A scenario may vary "
                f"{listing(self.settings, 10)}."
            )
        found = {**self.settings, **scenario}
        for name, value in found.items():
            if name in ("n", "m"):
                check_integer(name, value, 1)
            elif value is not None:
                check_number(name, value, -np.inf if name in ("effect", "drift", "mean") else 0)
        return found

    def _means(self, settings: Mapping[str, Any]) -> Array:
        """The historical controls', the current controls', and the treated arm's."""
        base = settings["mean" if self.outcome == "normal" else "rate"]
        means = np.cumsum([base, settings["drift"], settings["effect"]], dtype=float)
        if self.outcome != "normal":
            for name, value in zip(
                ("rate", "rate + drift", "rate + drift + effect"), means, strict=True
            ):
                check_number(name, float(value), 0, 1 if self.outcome == "binary" else np.inf)
        return means

    def __call__(
        self, rng: np.random.Generator, n_trials: int, **scenario: Any
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        settings = self._settings(scenario)
        past, *arms = self._means(settings)
        treatment = np.repeat(
            [0, 1], [max(1, round(settings["n"] / settings["ratio"])), settings["n"]]
        )

        def draw(treatment: Array, mean: Array, sigma: Any) -> dict[str, Array]:
            shape = (n_trials, len(treatment))
            if self.outcome == "normal":
                return {"y": mean + sigma * rng.standard_normal(shape), "treatment": treatment}
            if self.outcome == "count":
                return {"y": rng.poisson(mean, shape), "treatment": treatment}
            y = (rng.random(shape) < mean).astype(np.int64)
            return {"y": y, "treatment": treatment, "trials": np.ones_like(treatment)}

        sigma = settings.get("sigma")
        controls = np.zeros(settings["m"], dtype=np.int64)
        historical = draw(controls, past, settings.get("historical_sigma") or sigma)
        return draw(treatment, np.array(arms)[treatment], sigma), historical

    def true_effect(self, link: Callable[[Array], Array], scenario: Mapping[str, Any]) -> float:
        """The coefficient of `treatment` on the scale of the model's link."""
        _, control, treated = link(self._means(self._settings(scenario)))
        return float(treated - control)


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
    return TwoArm("normal", {**settings, "sigma": sigma, "historical_sigma": historical_sigma})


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
    return TwoArm("binary", settings)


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
    return TwoArm("count", settings)
