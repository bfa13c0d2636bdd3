"""The pointwise predictive density calibrated power prior."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.congruence.calibration import Calibration, Curve, calibrate_curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.measure import measure_global, measure_pointwise
from bambi_ppdcpp.messages import check_choice, check_integer


@dataclass(frozen=True, repr=False)
class PPDCPP:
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
                "lik"
                if not censored and (comparison.family == "gaussian" or not ordered)
                else "obs"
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
    timed = comparison.horizon is not None or bool(comparison.inputs.deaths.any())
    return timed or "censoring" in comparison.current.extra


def _compare_statistics(
    comparison: Comparison, curve: Curve, used: str, estimator: str, seed: int
) -> None:
    """Where it costs little, note if the other statistic would borrow far less."""
    plain = not (_is_censored(comparison) or "lower" in comparison.current.extra)
    if not plain or comparison.family not in ("gaussian", "bernoulli", "binomial", "poisson"):
        return
    if comparison.spec.grouped and comparison.family == "poisson":  # its density takes replicates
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
