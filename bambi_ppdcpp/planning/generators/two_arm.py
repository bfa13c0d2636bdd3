"""Built-in generators of two-arm trials with a normal, binary or count outcome (step 1).

Patients are independent and have no covariates. The three groups have these means:

    historical controls    `mean`, or `rate`
    current controls       that + `drift`
    treated patients       that + `drift` + `effect`

A single-arm trial leaves out the current controls. `engine.generate` calls the generator, and
stacks the columns that it returns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.generators.base import (
    ReadyGenerator,
    TrueValues,
    arm_sizes,
    check_single_arm,
)
from bambi_ppdcpp.planning.scenarios import Scenario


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
    single_arm: bool = False,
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
        The allocation ratio: treated patients for each current control.
    single_arm : bool
        Leave out the current controls. `drift` is then a hidden bias, and the effect is relative to
        the controls that the trial would have had.

    Returns
    -------
    callable
        A generator for `simulate`, `calibrate` or `sample_size`. Its data have the columns
        `y` and `treatment`, and also take the names that your formula uses.

    See Also
    --------
    binary_trial, count_trial, survival_trial : The same design with other outcomes.
    like : The design of a real trial.

    Notes
    -----
    Historical controls are Normal(`mean`, `historical_sigma`²). Current patients are
    Normal(`mean` + `drift` + `effect` · `treatment`, `sigma`²).

    Examples
    --------
    >>> import numpy as np
    >>> from bambi_ppdcpp import planning
    >>> trial = planning.normal_trial(n=60, m=100, effect=0.5, ratio=2)
    >>> current, historical = trial(np.random.default_rng(0), n_trials=5)
    >>> current["y"].shape, historical["y"].shape
    ((5, 90), (5, 100))
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "mean": mean, "ratio": ratio}
    sds = {"sigma": sigma, "historical_sigma": historical_sigma}
    return TwoArm("normal_trial", {**settings, **sds, "single_arm": single_arm})


def binary_trial(
    *,
    n: int = 100,
    m: int = 100,
    effect: float = 0.0,
    drift: float = 0.0,
    rate: float = 0.3,
    ratio: float = 1.0,
    single_arm: bool = False,
) -> Callable[..., Any]:
    """A generator of two-arm trials with a binary outcome, for the formula "y ~ treatment".

    A scenario can override any of these settings. Analyse it with `family="bernoulli"` or
    `"binomial"`.

    A column `trials` of ones lets "p(y, trials) ~ treatment" borrow from published counts.
    With a fixed `historical`, `simulate` enumerates the outcomes, and its results are exact.

    Parameters
    ----------
    n : int
        The size of the treated arm (`treatment` = 1).
    m : int
        The number of historical controls.
    effect : float
        The treated arm's risk minus the current controls'.
    drift : float
        The current controls' risk minus the historical controls'.
    rate : float
        The historical controls' risk.
    ratio : float
        The allocation ratio: treated patients for each current control.
    single_arm : bool
        Leave out the current controls. `drift` is then a hidden bias, and the effect is relative to
        the controls that the trial would have had.

    Returns
    -------
    callable
        A generator for `simulate`, `calibrate` or `sample_size`. Its data have the columns
        `y`, `treatment` and `trials`, and also take the names that your formula uses.

    See Also
    --------
    normal_trial, count_trial, survival_trial : The same design with other outcomes.

    Notes
    -----
    Historical controls are Bernoulli(`rate`), and current patients are
    Bernoulli(`rate` + `drift` + `effect` · `treatment`). Bias and coverage are those of a
    criterion's `Estimand`, or else of the model's coefficient, which under the logit link is the
    log odds ratio of these risks.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> trial = planning.binary_trial(n=80, rate=0.3, effect=0.2)  # 50% against 30%
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "rate": rate, "ratio": ratio}
    return TwoArm("binary_trial", {**settings, "single_arm": single_arm})


def count_trial(
    *,
    n: int = 50,
    m: int = 50,
    effect: float = 0.0,
    drift: float = 0.0,
    rate: float = 3.0,
    ratio: float = 1.0,
    single_arm: bool = False,
) -> Callable[..., Any]:
    """A generator of two-arm trials with a Poisson outcome, for the formula "y ~ treatment".

    A scenario can override any of these settings. Analyse it with `family="poisson"`.

    Parameters
    ----------
    n : int
        The size of the treated arm (`treatment` = 1).
    m : int
        The number of historical controls.
    effect : float
        The treated arm's mean count minus the current controls'.
    drift : float
        The current controls' mean count minus the historical controls'.
    rate : float
        The historical controls' mean count.
    ratio : float
        The allocation ratio: treated patients for each current control.
    single_arm : bool
        Leave out the current controls. `drift` is then a hidden bias, and the effect is relative to
        the controls that the trial would have had.

    Returns
    -------
    callable
        A generator for `simulate`, `calibrate` or `sample_size`. Its data have the columns
        `y` and `treatment`, and also take the names that your formula uses.

    See Also
    --------
    normal_trial, binary_trial, survival_trial : The same design with other outcomes.

    Notes
    -----
    Historical controls are Poisson(`rate`), and current patients are
    Poisson(`rate` + `drift` + `effect` · `treatment`). Bias and coverage are those of a criterion's
    `Estimand`, or else of the model's coefficient, which under the log link is the log ratio of
    these means.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> trial = planning.count_trial(n=60, rate=3, effect=-1)  # 2 events a patient against 3
    """
    settings = {"n": n, "m": m, "effect": effect, "drift": drift, "rate": rate, "ratio": ratio}
    return TwoArm("count_trial", {**settings, "single_arm": single_arm})


@dataclass(frozen=True, eq=False)
class TwoArm(ReadyGenerator):
    """The generator that `normal_trial`, `binary_trial` and `count_trial` return."""

    history_settings = frozenset({"m", "historical_sigma"})

    @property
    def binary(self) -> bool:
        return self.name == "binary_trial"

    @property
    def normal(self) -> bool:
        return self.name == "normal_trial"

    @property
    def column_names(self) -> tuple[str, ...]:
        return ("y", "treatment", "trials") if self.binary else ("y", "treatment")

    def __call__(
        self, rng: np.random.Generator, n_trials: int, **scenario: Any
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        settings = self.settings_for(scenario)
        means = self.means(settings)
        historical_mean, arm_means = means[0], means[1:]

        def draw(treatment: Array, mean: Array, sigma: Any) -> dict[str, Array]:
            shape = (n_trials, len(treatment))
            if self.binary:
                return binary_columns(rng.random(shape) < mean, treatment)
            if sigma is None:
                return {"y": rng.poisson(mean, shape), "treatment": treatment}
            return {"y": mean + sigma * rng.standard_normal(shape), "treatment": treatment}

        sigma = settings.get("sigma")
        controls = np.zeros(settings["m"], dtype=np.int64)
        historical = draw(controls, historical_mean, settings.get("historical_sigma") or sigma)
        treatment = np.repeat([0, 1], arm_sizes(settings))
        current = draw(treatment, arm_means[treatment], sigma)
        return self.columns.table(current), self.columns.table(historical)

    def means(self, settings: Scenario) -> Array:
        """The means of the historical controls, the current controls, and the treated arm."""
        historical_mean = settings["rate" if "rate" in settings else "mean"]
        means = np.cumsum([historical_mean, settings["drift"], settings["effect"]], dtype=float)
        if "rate" not in settings:
            return means
        highest = 1 if self.binary else np.inf
        # In floating point 0.3 − 0.1 − 0.2 is not 0, so a mean this near a bound is set to it.
        tolerance = 1e-12 * np.abs(means).max()
        labels = ("rate", "rate + drift", "rate + drift + effect")
        for label, value in zip(labels, means, strict=True):
            if not -tolerance <= value <= highest + tolerance:
                allowed = "lie from 0 to 1" if self.binary else "be 0 or more"
                raise ValueError(f"`{label}` must {allowed}, not {value:g}.")
        means[means < tolerance] = 0
        means[means > highest - tolerance] = highest
        return means

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            if name == "historical_sigma" and value is None:
                continue
            if name in ("n", "m"):
                check_integer(name, value, 1)
            elif name == "single_arm":
                check_single_arm(value)
            else:
                low = -np.inf if name in ("effect", "drift", "mean") else 0
                check_number(name, value, low, from_low=name == "rate")

    def true_effect(self, trial_model: TrialModel, example: Scenario) -> TrueValues:
        """The difference between the arms' means, on the scale of the model's link."""
        spec = trial_model.spec
        name = self.treatment_coefficient(trial_model, example)
        if name is None or not spec.traits.models_mean or spec.link not in LINKS:
            return {}

        def effect(scenario: Scenario) -> float:
            with np.errstate(all="ignore"):
                _, control, treated = LINKS[spec.link].link(self.means(self.settings_for(scenario)))
                return float(treated - control)

        return {name: effect}

    def true_summaries(self, estimand: Estimand, settings: Scenario) -> Array:
        by_arm = self.means(settings)[1:]
        # The odds of a risk of 1 are infinite.
        is_defined = estimand.of == "mean" and (estimand.scale != "odds_ratio" or by_arm.max() < 1)
        return by_arm if is_defined else np.full(2, np.nan)


def binary_columns(responded: Array, treatment: Array) -> dict[str, Array]:
    """The columns of `binary_trial`, which suit both a Bernoulli and a binomial formula."""
    y = responded.astype(np.int64)
    return {"y": y, "treatment": treatment, "trials": np.ones_like(treatment)}
