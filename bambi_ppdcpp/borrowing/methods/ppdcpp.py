"""The pointwise predictive density calibrated power prior."""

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
# The anchors that `planning.calibrate` tries: k1, and k2 from the strictest to the paper's.
K1 = (0.001, 0.01, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)
K2 = (0.495, 0.48, 0.46, 0.43, 0.4, 0.36, 0.31, 0.25)


@dataclass(frozen=True, repr=False)
class PPDCPP(WeightRule):
    """Choose α from p_CM, the probability that one data set's fit replicates the other.

    Parameters
    ----------
    pointwise : bool
        Give each historical row its own α, from the two fitted distributions at its covariates.
    statistic : {"auto", "lik", "obs", "both"}
        "lik" compares predictive densities, and sees a change of mean or of spread, though the
        two can cancel. "obs" compares outcomes, and sees only a shift. "both" takes the smaller
        α. "auto" is "lik" for uncensored Gaussian outcomes and for those with no order, and
        "obs" for the rest.
    estimator : {"auto", "thm", "sim"}
        "thm" is the closed form, for Gaussian linear models. "sim" averages over posterior
        draws, for any model. "auto" takes the closed form where there is one.
    calibration : Calibration
        The curve from p_CM to α.
    random_seed : int
        The seed of "sim", so that the same inputs give the same α.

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

    def describe(self, data: ModelData, weights: Weights) -> str:
        calibration, details = self.calibration, weights.details
        closed = details["congruence"].estimator == "closed form"
        score = "S = |p_CM − ½|"
        if data.has_ties:
            score += (
                " / √(1 − T), which is at most ½ and in which T is the rank test's correction for "
                "ties and censoring,"
            )
        sentences = [
            "The weight was chosen by PPD-CPP (Wang et al.). Its congruence measure p_CM is a "
            "posterior predictive probability, which is ½ when the historical and the current data "
            f"agree. It was computed {'in closed form' if closed else 'over posterior draws'}, and "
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
            sentences.append(f"Its settings were {self!r}.")
        return " ".join(sentences)

    def candidates(self, data: ModelData) -> list[Any]:
        curves = [replace(self.calibration, k1=a, k2=b) for a in K1 for b in K2 if a + b < 0.499]
        return [self, *(replace(self, calibration=c) for c in curves if c != self.calibration)]

    def weigh(self, comparison: Comparison) -> Weights:
        comparison.require_unweighted("PPD-CPP")
        statistic, estimator = (
            self._choose_statistic(comparison),
            self._choose_estimator(comparison),
        )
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

        if comparison.real or not self.pointwise:
            overall = [measure_global(comparison, s, estimator, seed) for s in statistics]
            score = np.max([measure.score for measure in overall], axis=0)[:, None]
            details["congruence"] = max(overall, key=lambda measure: measure.score[0])
        if comparison.real and statistic != "both":
            _compare_statistics(comparison, curve, statistic, estimator, seed)
        if self.pointwise:
            rows = [measure_pointwise(comparison, s, estimator, seed) for s in statistics]
            score = np.max([measure.score for measure in rows], axis=0)
            details["p_cm_historical"] = np.where(
                score == rows[0].score, rows[0].p_cm, rows[-1].p_cm
            )
            if comparison.real and not comparison.overlap.covered.all():
                comparison.notes.append(
                    f"{np.sum(~comparison.overlap.covered)} rows of {comparison.label} lie outside "
                    "what the comparable current rows can predict, and get a weight of 0."
                )
        return Weights.from_curve(curve, score, **details)

    def _choose_statistic(self, comparison: Comparison) -> str:
        censored, ordered = _is_censored(comparison), comparison.spec.ordered
        if self.statistic == "auto":
            return (
                "lik" if not censored and (comparison.spec.traits.normal or not ordered) else "obs"
            )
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
        closed = comparison.spec.linear
        if self.estimator == "thm" and not closed:
            raise ValueError(
                "The closed form ('thm') needs a Gaussian model with the identity link, a plain "
                "response, a constant sigma and only common effects. Use 'ppdcpp', 'ppdcpp-pw' "
                "or estimator='sim'."
            )
        return self.estimator if self.estimator != "auto" else "thm" if closed else "sim"


def _is_censored(comparison: Comparison) -> bool:
    timed = comparison.horizon is not None or bool(comparison.model_data.deaths.any())
    return timed or "censoring" in comparison.current.extra


def _compare_statistics(
    comparison: Comparison, curve: Curve, used: str, estimator: str, seed: int
) -> None:
    """Where it costs little, note if the other statistic would borrow far less."""
    plain = not (_is_censored(comparison) or "lower" in comparison.current.extra)
    spec = comparison.spec
    # A mixed model's density of a count takes replicates, which is not cheap.
    cheap = spec.traits.normal or (
        spec.traits.conjugate_prior and not (spec.grouped and spec.traits.count)
    )
    if not (plain and cheap):
        return
    unused = "obs" if used == "lik" else "lik"
    own, other = (
        curve(measure_global(comparison, s, estimator, seed).score[:, None]).item()
        for s in (used, unused)
    )
    if own - other > 0.5:
        comparison.notes.append(
            f"For {comparison.label}, the '{used}' statistic gives a global α of {own:.2f}, but "
            f"'{unused}' gives {other:.2f}: the data differ in a way that '{used}' does not see. "
            "Consider PPDCPP(statistic='both')."
        )


def _short_repr(settings: Any) -> str:
    """The call that makes `settings`, without the arguments left at their defaults."""
    default = type(settings)()
    shown = []
    for name in (f.name for f in fields(settings)):
        value = getattr(settings, name)
        if value != getattr(default, name):
            text = _short_repr(value) if isinstance(value, Calibration) else repr(value)
            shown.append(f"{name}={text}")
    return f"{type(settings).__name__}({', '.join(shown)})"
