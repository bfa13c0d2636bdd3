"""The calibration curve, which turns the discrepancy S = |p_CM − ½| into the weight α.

    α = 1 / (1 + exp(a + b log S))

The curve falls from α = 1 at S = 0. Two anchors determine a and b: a small S that counts as
congruent and gets nearly full weight, and a large S that counts as incongruent and gets nearly
none. `Calibration` holds the user's settings, `calibrate_curve` derives the anchors from them and
from the sample size, and `Curve` is the result. `p_cm` supplies S.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_choice, check_number

# The PPD-CPP paper allows k1 = 0, but log 0 leaves a and b without a solution.
SMALLEST_K1 = 0.001


@dataclass(frozen=True)
class Calibration:
    """The calibration of PPD-CPP: how the discrepancy S = |p_CM − ½| becomes a weight α.

    α is a decreasing sigmoid function of log S. It passes through `alpha_congruent` at S = k1 and
    `alpha_incongruent` at S = ½ − k2. The curve depends on the number of comparable current
    observations, and on no outcome, so it can be fixed before the trial.

    Parameters
    ----------
    alpha_congruent : float, default 0.99
        The weight that counts as full borrowing.
    alpha_incongruent : float, default 0.01
        The weight that counts as discarding the historical data.
    tau : float, default 2
        Divides the half-widths that give k1 and k2. A larger value lowers both.
    interval : {"wald", "clopper-pearson"}, default "wald"
        The kind of 95% confidence interval for a proportion whose half-width gives k1.
    k1 : float, optional
        Replaces the derived k1. A smaller value borrows less. The floor is 0.001.
    k2 : float, optional
        Replaces the derived k2, which is 0.5 / tau. A larger value discards sooner.
    discard : bool, default True
        Set a weight below `alpha_incongruent` to exactly 0. Without this, a tiny weight on a
        huge residual can still inflate σ.

    See Also
    --------
    PPDCPP : The borrowing rule that takes these settings.
    plot_calibration : Draw the curve, with the observed discrepancy on it.
    planning.calibrate : Tune a rule to a limit on the type I error.

    Notes
    -----
    The curve is

        α = 1 / (1 + exp(a + b log S)),

    where a and b solve α(k1) = `alpha_congruent` and α(½ − k2) = `alpha_incongruent`. With n
    comparable current observations and the Wald interval,

        k1 = 1.96 · 0.5 / (tau · √n)        k2 = 0.5 / tau.

    k1 must be below ½ − k2, which at the defaults needs n > 3.

    Examples
    --------
    >>> from bambi_ppdcpp import PPDCPP, Calibration
    >>> cautious = PPDCPP(statistic="obs", calibration=Calibration(k1=0.03, k2=0.4))
    """

    alpha_congruent: float = 0.99
    alpha_incongruent: float = 0.01
    tau: float = 2
    interval: Literal["wald", "clopper-pearson"] = "wald"
    k1: float | None = None
    k2: float | None = None
    discard: bool = True

    def __post_init__(self) -> None:
        check_number("alpha_congruent", self.alpha_congruent, 0, 1)
        check_number("alpha_incongruent", self.alpha_incongruent, 0, self.alpha_congruent)
        check_number("tau", self.tau, 1 if self.k2 is None else 0)
        check_choice("interval", self.interval, ("wald", "clopper-pearson"))
        for name, value in (("k1", self.k1), ("k2", self.k2)):
            if value is not None:
                check_number(name, value, 0, 0.5, from_low=True)
        if self.k1 is not None:
            curve = calibrate_curve(self, 1)
            if curve.s_congruent >= curve.s_incongruent:
                raise ValueError(
                    f"k1 = {curve.s_congruent:g} must be below 1/2 - k2 = "
                    f"{curve.s_incongruent:g}. Lower k1 or k2."
                )


@dataclass(frozen=True)
class Curve:
    """The curve logit α = −a − b log S through two anchors, with one curve for each trial."""

    s_congruent: Array  # the S at which α = alpha_congruent, which is k1
    s_incongruent: Array  # the S at which α = alpha_incongruent, which is ½ − k2
    alpha_congruent: float = 0.99
    alpha_incongruent: float = 0.01
    discard: bool = True

    @property
    def b(self) -> Array:
        logit_difference = special.logit(self.alpha_congruent) - special.logit(
            self.alpha_incongruent
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return logit_difference / np.log(self.s_incongruent / self.s_congruent)

    @property
    def a(self) -> Array:
        return -special.logit(self.alpha_congruent) - self.b * np.log(self.s_congruent)

    def __call__(self, score: Array) -> Array:
        """α before discarding, for S with shape (trials, rows)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return special.expit(-self.a[..., None] - self.b[..., None] * np.log(score))

    def keep(self, alpha: Array) -> Array:
        """α after discarding, which sets a weight below `alpha_incongruent` to exactly 0."""
        return np.where(alpha < self.alpha_incongruent, 0.0, alpha) if self.discard else alpha


def calibrate_curve(calibration: Calibration, n: ArrayLike) -> Curve:
    """The curve for `n` comparable observations. The caller checks that k1 < ½ − k2.

    k1 is the half-width of a 95% confidence interval for a proportion of ½, divided by tau.
    """
    count = np.maximum(np.asarray(n, dtype=float), 1)
    if calibration.k1 is not None:
        k1 = np.full_like(count, calibration.k1)
    elif calibration.interval == "wald":
        k1 = special.ndtri(0.975) * 0.5 / np.sqrt(count) / calibration.tau
    else:
        k1 = (0.5 - special.betaincinv(count / 2, count / 2 + 1, 0.025)) / calibration.tau
    # k2 comes from the interval for a proportion of 1. Either kind ends at 1, which is ½ from ½.
    k2 = 0.5 / calibration.tau if calibration.k2 is None else calibration.k2
    return Curve(
        np.maximum(k1, SMALLEST_K1),
        np.full_like(count, 0.5 - k2),
        calibration.alpha_congruent,
        calibration.alpha_incongruent,
        calibration.discard,
    )
