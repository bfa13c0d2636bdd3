"""A published normal arm as rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp.messages import check_integer, check_number

# Marks stand-in rows, both as a column, which survives a merge or a join with real rows, and in
# `DataFrame.attrs`, which survives a selection of columns.
MARK = "from_summary"


def has_stand_ins(frame: pd.DataFrame) -> bool:
    return MARK in frame.attrs or (MARK in frame and bool(frame[MARK].eq(True).any()))


def from_summary(
    n: int, mean: float, sd: float, *, outcome: str = "y", **columns: Any
) -> pd.DataFrame:
    """Turn a normal arm's size, mean and SD into a historical data set.

    A Gaussian model sees an arm only through these three numbers, so the rows give the same α
    and the same posterior as the real ones would. They are stand-ins: other families, a
    transformed outcome and `CPP` are refused.

    Parameters
    ----------
    n : int
        The number of observations, at least 2.
    mean : float
        Their mean.
    sd : float
        Their sample standard deviation (divisor n − 1), not the standard error.
    outcome : str
        The name of the outcome column.
    **columns
        The value of each other column in the formula, which all the arm's rows share.

    Returns
    -------
    pandas.DataFrame
        `n` rows with exactly that mean and SD, marked by a column `from_summary`. Join a
        study's arms with `pandas.concat`.

    Examples
    --------
    >>> from bambi_ppdcpp import from_summary
    >>> controls = from_summary(98, 3270.0, 520.0, outcome="weight", arm="control")
    >>> round(float(controls["weight"].std()), 6)
    520.0
    """
    check_integer("n", n, 2)
    check_number("mean", mean)
    check_number("sd", sd, 0)
    for name, value in columns.items():
        if name == outcome or np.ndim(value):
            raise ValueError(
                f"`{name}` must be a single value that the whole arm shares, and not the outcome. "
                "Call from_summary once for each arm."
            )
    scores = special.ndtri((np.arange(n) + 0.5) / n)
    frame = pd.DataFrame({outcome: mean + sd * scores / scores.std(ddof=1), **columns})
    frame[MARK] = frame.attrs[MARK] = True
    return frame
