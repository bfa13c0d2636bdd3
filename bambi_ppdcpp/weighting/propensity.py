"""Weights from the propensity score: its settings, and the step from log odds to weights."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_choice, check_number


@dataclass(frozen=True)
class Propensity:
    """Weigh a study's rows to resemble the current patients. Pass it as `case_weights`.

    A logistic regression of "is current" is fitted to all the current rows and the study's. It
    sees no outcome, and may use columns that the model does not. A historical row's weight is
    its odds of being current. `balance` shows what the weights achieved.

    Parameters
    ----------
    formula : str
        The right side of a formula, such as "bs(age, df=4) + sex + stage".
    scale : {"kish", "odds"}
        "kish" scales the weights to sum to their effective size, (Σw)² / Σw². "odds" leaves them
        to sum to about the size of the current data, which can be more than the history holds.
    trim : float or (float, float), optional
        Give a weight of 0 to the rows whose score lies outside these quantiles of the study's
        own scores. One number q stands for (q, 1 − q).

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, Propensity, datasets
    >>> matched = Propensity("sex + age")
    >>> model = PowerPriorModel("y ~ vaccine", *datasets.vaccine_trial(), case_weights=matched)
    """

    formula: str
    scale: Literal["kish", "odds"] = "kish"
    trim: float | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise TypeError(f"`formula` must be text, such as 'age + sex', not {self.formula!r}.")
        if self.formula.rpartition("~")[0].strip() or not self.terms:
            raise ValueError(
                f"The score's formula is a right side alone, such as 'age + sex', not "
                f"{self.formula!r}. Its outcome is always whether a row is current."
            )
        check_choice("scale", self.scale, ("kish", "odds"))
        if self.trim is None:
            return
        if np.ndim(self.trim) == 0:
            check_number("trim", self.trim, 0, 0.5, from_low=True)
            return
        pair = np.asarray(self.trim)
        if pair.shape != (2,) or pair.dtype.kind not in "if" or not 0 <= pair[0] < pair[1] <= 1:
            raise ValueError(
                f"`trim` must be two increasing quantiles from 0 to 1, such as (0.01, 0.99), or "
                f"one share to drop at each end, not {self.trim!r}."
            )
        object.__setattr__(self, "trim", tuple(pair.tolist()))

    @property
    def terms(self) -> str:
        return self.formula.rpartition("~")[2].strip()

    def __repr__(self) -> str:
        scale = "" if self.scale == "kish" else f", scale={self.scale!r}"
        trim = "" if self.trim is None else f", trim={self.trim!r}"
        return f"Propensity({self.formula!r}{scale}{trim})"


def odds_weights(settings: Propensity, eta: Array, count: Array) -> tuple[Array, Array]:
    """The weights of historical rows with these log odds, and which of them were trimmed."""
    trimmed = np.zeros(eta.shape, dtype=bool)
    if (trim := settings.trim) is not None:
        low, high = trim if isinstance(trim, tuple) else (trim, 1 - trim)
        trimmed = _outside(eta, count, low, high) & (count > 0)
    weight = np.exp(np.where(trimmed | (count == 0), -np.inf, eta))
    if settings.scale == "kish":
        total = np.sum(count * weight, axis=-1)
        weight *= (effective_size(weight, count) / np.where(total > 0, total, 1))[:, None]
    return weight, trimmed


def effective_size(weight: Array, count: Array) -> Array:
    """Kish's (Σw)² / Σw², over observations."""
    squares = np.sum(count * weight**2, axis=-1)
    return np.sum(count * weight, axis=-1) ** 2 / np.where(squares > 0, squares, 1)


def _outside(eta: Array, count: Array, low: float, high: float) -> Array:
    """The rows beyond `np.quantile` of the observations, however the rows group them."""
    order = np.argsort(eta, axis=-1)
    ordered = np.take_along_axis(eta, order, axis=-1)
    through = np.cumsum(np.take_along_axis(count, order, axis=-1), axis=-1)
    last = np.maximum(through[:, -1:] - 1, 0)

    def at_rank(rank: Array) -> Array:
        position = np.minimum(np.sum(through <= rank, axis=-1, keepdims=True), eta.shape[1] - 1)
        return np.take_along_axis(ordered, position, axis=-1)

    # The allowances keep rounding from moving a rank, or from parting rows that are tied.
    below = (eta < at_rank(np.ceil(last * low - 1e-9)) - 1e-9) & (low > 0)
    above = (eta > at_rank(np.floor(last * high + 1e-9)) + 1e-9) & (high < 1)
    return below | above
