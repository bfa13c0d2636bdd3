"""PPD-CPP, the pointwise predictive density calibrated power prior, which is the default rule.

It measures the agreement of the two data sets by p_CM, a posterior predictive probability that is
½ when they agree. A sigmoid then turns the discrepancy S = |p_CM − ½| into the weight

    α = 1 / (1 + exp(a + b · log S)).

This file chooses the statistic and the estimator, and joins the two steps. `congruence.p_cm`
computes p_CM, and `congruence.calibration` finds a and b.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from bambi_ppdcpp.borrowing.base import WeightRule, Weights
from bambi_ppdcpp.congruence.calibration import Calibration, Curve, calibrate_curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.congruence.p_cm import measure_global, measure_pointwise
from bambi_ppdcpp.messages import check_choice, check_integer

# What each statistic compares, in the words of a methods section.
STATISTICS = {
    "lik": "predictive densities",
    "obs": "outcomes",
    "both": "both predictive densities and outcomes, and the smaller weight was used",
}
# The cut-offs that `planning.calibrate` tries, each from the strictest. The last k2 is the paper's.
K1 = (0.001, 0.01, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)
K2 = (0.495, 0.48, 0.46, 0.43, 0.4, 0.36, 0.31, 0.25)


@dataclass(frozen=True, repr=False)
class PPDCPP(WeightRule):
    """The pointwise predictive density calibrated power prior (PPD-CPP), the default rule.

    It chooses the weight α from the congruence measure p_CM: the posterior predictive probability,
    under the fit to one data set, that a replicate's statistic is at least that of the other. p_CM
    is ½ when the two agree. Only the comparable current rows, usually the controls, are used.

    Parameters
    ----------
    pointwise : bool
        Give each historical row its own α, from the two fitted distributions at its covariates.
    statistic : {"auto", "lik", "obs", "both"}
        "lik" compares predictive densities, and detects a change of mean or of spread, though the
        two can cancel. "obs" compares outcomes, and detects only a shift. "both" takes the smaller
        α. "auto" is "lik" for uncensored Gaussian outcomes and for those with no order, and
        "obs" for the rest.
    estimator : {"auto", "thm", "sim"}
        "thm" is the closed form, for Gaussian linear models. "sim" averages over posterior
        draws, for any model. "auto" takes the closed form where there is one.
    calibration : Calibration
        The curve from p_CM to α.
    random_seed : int
        The seed of "sim", so that the same inputs give the same α.

    See Also
    --------
    Calibration : The settings of the curve from p_CM to α.
    plot_calibration : Plot that curve, with the analysis on it.
    MetaAnalytic : A prior that limits the harm of a large history that has drifted.

    Notes
    -----
    The discrepancy is S = |p_CM − ½|, with a correction for ties and censoring, and

        α = 1 / (1 + exp(a + b · log S)).

    a and b depend on the number of comparable current observations, and on no outcome. The rule
    judges a shift against the spread of the patients, and not against the standard error. So a
    moderate drift is borrowed, which raises the type I error, most of all with a large history.

    References
    ----------
    Wang, Zhang, Kang and Zhang, "PPD-CPP: Pointwise predictive density calibrated-power prior
    in dynamically borrowing historical information".

    Examples
    --------
    >>> from bambi_ppdcpp import PPDCPP
    >>> PPDCPP(pointwise=True, statistic="both")
    PPDCPP(pointwise=True, statistic='both')
    """

    pointwise: bool = False
    statistic: Literal["auto", "lik", "obs", "both"] = "auto"
    estimator: Literal["auto", "thm", "sim"] = "auto"
    calibration: Calibration = field(default_factory=Calibration)
    random_seed: int = 0

    references = (
        "Wang, Zhang, Kang and Zhang. PPD-CPP: Pointwise predictive density calibrated-power "
        "prior in dynamically borrowing historical information.",
    )

    def __post_init__(self) -> None:
        if not isinstance(self.pointwise, bool | np.bool_):
            raise TypeError(f"`pointwise` must be True or False, not {self.pointwise!r}.")
        check_choice("statistic", self.statistic, ("auto", "lik", "obs", "both"))
        check_choice("estimator", self.estimator, ("auto", "thm", "sim"))
        if not isinstance(self.calibration, Calibration):
            raise TypeError(f"`calibration` must be a Calibration, not {self.calibration!r}.")
        check_integer("random_seed", self.random_seed, 0)

    def __repr__(self) -> str:
        return _short_repr(self)

    def weigh(self, comparison: Comparison) -> Weights:
        """Choose α for one historical study, as `Rule.weigh` describes."""
        comparison.require_unweighted("PPD-CPP")
        statistic = self._choose_statistic(comparison)
        estimator = self._choose_estimator(comparison)
        comparison.require_comparable()
        curve = calibrate_curve(self.calibration, comparison.n)
        comparison.require(
            curve.s_congruent < curve.s_incongruent,
            f"Too few rows: with {comparison.n.min():g} current rows comparable with "
            f"{comparison.label}, k1 is not below 1/2 - k2 and the calibration has no solution. "
            "Add rows, set a smaller k1 or k2 in `Calibration`, or borrow with a fixed weight.",
        )
        statistics = ("lik", "obs") if statistic == "both" else (statistic,)
        seed = self.random_seed
        details: dict[str, Any] = {"statistic": statistic, "random_seed": seed}

        # With two statistics, the larger discrepancy counts. A real analysis reports the global
        # p_CM even if its weights are pointwise.
        if comparison.real or not self.pointwise:
            overall = [measure_global(comparison, name, estimator, seed) for name in statistics]
            score = np.max([measure.score for measure in overall], axis=0)[:, None]
            details["congruence"] = max(overall, key=lambda measure: measure.score[0])
        if comparison.real and statistic != "both":
            _compare_statistics(comparison, curve, statistic, estimator, seed)
        if self.pointwise:
            by_row = [measure_pointwise(comparison, name, estimator, seed) for name in statistics]
            score = np.max([measure.score for measure in by_row], axis=0)
            first, last = by_row[0], by_row[-1]
            details["p_cm_historical"] = np.where(score == first.score, first.p_cm, last.p_cm)
            if comparison.real and not comparison.overlap.covered.all():
                comparison.notes.append(
                    f"{np.sum(~comparison.overlap.covered)} rows of {comparison.label} lie outside "
                    "what the comparable current rows can predict, and get a weight of 0."
                )
        return Weights.from_curve(curve, score, **details)

    def _choose_statistic(self, comparison: Comparison) -> str:
        """Resolve "auto", and refuse a statistic that is undefined for this outcome."""
        censored, ordered = _is_censored(comparison), comparison.spec.ordered
        if self.statistic == "auto":
            if censored:
                return "obs"
            return "lik" if comparison.spec.traits.normal or not ordered else "obs"
        if censored and self.statistic != "obs":
            raise ValueError(
                "The 'lik' statistic is undefined for censored outcomes. Use statistic='obs'."
            )
        if not ordered and self.statistic != "lik":
            raise ValueError(
                f"The 'obs' statistic needs ordered outcomes, which the {comparison.family} "
                "family does not have. Use statistic='lik'."
            )
        return self.statistic

    def _choose_estimator(self, comparison: Comparison) -> str:
        """Resolve "auto", and refuse the closed form for a model that has none."""
        has_closed_form = comparison.spec.linear
        if self.estimator == "thm" and not has_closed_form:
            raise ValueError(
                "The closed form ('thm') needs a Gaussian model with the identity link, a plain "
                "response, a constant sigma and only common effects. Use 'ppdcpp', 'ppdcpp-pw' "
                "or estimator='sim'."
            )
        if self.estimator == "auto":
            return "thm" if has_closed_form else "sim"
        return self.estimator

    def describe(self, data: ModelData, weights: Weights) -> str:
        calibration, details = self.calibration, weights.details
        closed_form = details["congruence"].estimator == "closed form"
        score = "S = |p_CM − ½|"
        if data.has_ties:
            score += (
                " / √(1 − T), which is at most ½ and in which T is the rank test's correction for "
                "ties and censoring,"
            )
        computed = "in closed form" if closed_form else "over posterior draws"
        sentences = [
            "The weight was chosen by PPD-CPP (Wang et al.). Its congruence measure p_CM is a "
            "posterior predictive probability, which is ½ when the historical and the current data "
            f"agree. It was computed {computed}, and "
            f"compared {STATISTICS[details['statistic']]}.",
            f"A sigmoid turns the discrepancy {score} into α. It gives "
            f"{calibration.alpha_congruent:g} and {calibration.alpha_incongruent:g} at two "
            "cut-offs, which depend on no outcome.",
        ]
        if calibration.discard:
            sentences.append(f"A weight below {calibration.alpha_incongruent:g} was set to 0.")
        if self.pointwise:
            sentences.append(
                "Each historical row had its own weight, from the two fits at its covariates."
            )
        if calibration != Calibration():
            sentences.append("The calibration did not have its default settings.")
        return " ".join(sentences)

    def candidates(self, data: ModelData) -> list[Any]:
        # The curve exists only if k1 < ½ − k2.
        calibrations = [
            replace(self.calibration, k1=k1, k2=k2) for k1 in K1 for k2 in K2 if k1 + k2 < 0.499
        ]
        others = [calibration for calibration in calibrations if calibration != self.calibration]
        return [self, *(replace(self, calibration=calibration) for calibration in others)]


def _is_censored(comparison: Comparison) -> bool:
    """Whether p_CM treats any outcome as censored.

    Besides a censored response, that covers the piecewise exponential, whose two sides are censored
    at a common time, and deaths that are written as Poisson rows.
    """
    censored_by_model = comparison.horizon is not None or bool(comparison.model_data.deaths.any())
    return censored_by_model or "censoring" in comparison.current.extra


def _compare_statistics(
    comparison: Comparison, curve: Curve, used: str, estimator: str, seed: int
) -> None:
    """Add a warning if the unused statistic would give a global α that is lower by over 0.5.

    The check is skipped where the second statistic is undefined or slow to compute.
    """
    censored_or_truncated = _is_censored(comparison) or "lower" in comparison.current.extra
    spec = comparison.spec
    # In a mixed model, the marginal density of a count has to be simulated, which is slow.
    cheap = spec.traits.normal or (
        spec.traits.conjugate_prior and not (spec.grouped and spec.traits.count)
    )
    if censored_or_truncated or not cheap:
        return
    unused = "obs" if used == "lik" else "lik"
    alpha, other_alpha = (
        curve(measure_global(comparison, statistic, estimator, seed).score[:, None]).item()
        for statistic in (used, unused)
    )
    if alpha - other_alpha > 0.5:
        comparison.notes.append(
            f"For {comparison.label}, the '{used}' statistic gives a global α of {alpha:.2f}, but "
            f"'{unused}' gives {other_alpha:.2f}: the data differ in a way that '{used}' does not "
            "see. Consider PPDCPP(statistic='both')."
        )


def _short_repr(settings: Any) -> str:
    """The call that makes `settings`, without the arguments left at their defaults."""
    default = type(settings)()
    arguments = []
    for name in (entry.name for entry in fields(settings)):
        value = getattr(settings, name)
        if value != getattr(default, name):
            text = _short_repr(value) if isinstance(value, Calibration) else repr(value)
            arguments.append(f"{name}={text}")
    return f"{type(settings).__name__}({', '.join(arguments)})"
