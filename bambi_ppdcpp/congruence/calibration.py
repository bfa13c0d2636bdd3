"""From the discrepancy S to the weight α."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_choice, check_number

# The paper allows k1 = 0, where log S has no value.
SMALLEST_K1 = 0.001


@dataclass(frozen=True)
class Curve:
    """The sigmoid α = 1 / (1 + exp(a + b log S)) through two anchors, one curve per trial."""

    s_congruent: Array
    s_incongruent: Array
    alpha_congruent: float = 0.99
    alpha_incongruent: float = 0.01
    discard: bool = True

    @property
    def b(self) -> Array:
        rise = special.logit(self.alpha_congruent) - special.logit(self.alpha_incongruent)
        with np.errstate(divide="ignore", invalid="ignore"):
            return rise / np.log(self.s_incongruent / self.s_congruent)

    @property
    def a(self) -> Array:
        return -special.logit(self.alpha_congruent) - self.b * np.log(self.s_congruent)

    def __call__(self, score: Array) -> Array:
        """α before discarding, for S with shape (trials, rows)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return special.expit(-self.a[..., None] - self.b[..., None] * np.log(score))

    def keep(self, alpha: Array) -> Array:
        """α after discarding."""
        return np.where(alpha < self.alpha_incongruent, 0.0, alpha) if self.discard else alpha


@dataclass(frozen=True)
class Calibration:
    """How PPD-CPP turns its discrepancy S = |p_CM − ½| into a weight α.

    The curve passes through `alpha_congruent` at S = k1 and `alpha_incongruent` at
    S = ½ − k2. It depends on the number of comparable current rows, and on no outcome.

    Parameters
    ----------
    alpha_congruent : float
        The weight that counts as full borrowing.
    alpha_incongruent : float
        The weight that counts as discarding.
    tau : float
        Divides the half-widths that give k1 and k2. A larger value lowers k1.
    interval : {"wald", "clopper-pearson"}
        The 95% interval for a proportion that gives k1.
    k1 : float, optional
        Replaces the derived k1. A smaller value borrows less. The floor is 0.001.
    k2 : float, optional
        Replaces the derived k2, which is 0.5 / tau. A larger value discards sooner.
    discard : bool
        Set a weight below `alpha_incongruent` to exactly 0. Without this, a tiny weight on a
        huge residual can still inflate σ.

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


def calibrate_curve(calibration: Calibration, n: ArrayLike) -> Curve:
    """The curve for `n` comparable rows. The caller checks that its anchors are in order."""
    count = np.maximum(np.asarray(n, dtype=float), 1)
    if calibration.k1 is not None:
        k1 = np.full_like(count, calibration.k1)
    elif calibration.interval == "wald":
        k1 = special.ndtri(0.975) * 0.5 / np.sqrt(count) / calibration.tau
    else:
        k1 = (0.5 - special.betaincinv(count / 2, count / 2 + 1, 0.025)) / calibration.tau
    # Either interval for a proportion of 1 reaches 1, which is ½ away from ½.
    k2 = 0.5 / calibration.tau if calibration.k2 is None else calibration.k2
    return Curve(
        np.maximum(k1, SMALLEST_K1),
        np.full_like(count, 0.5 - k2),
        calibration.alpha_congruent,
        calibration.alpha_incongruent,
        calibration.discard,
    )
