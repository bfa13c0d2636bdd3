"""Turn the published summary of a normal arm (n, mean and SD) into rows that a model can take.

The rows are synthetic, and have exactly these sufficient statistics. They are marked, so that
whatever needs real individual outcomes can refuse them.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp.messages import check_integer, check_number

# Marks synthetic rows, both as a column, which survives a merge or a join with real rows, and in
# `DataFrame.attrs`, which survives a selection of columns.
MARK = "from_summary"


def from_summary(
    n: int, mean: float, sd: float, *, outcome: str = "y", **columns: Any
) -> pd.DataFrame:
    """Turn a normal arm's size, mean and SD into a historical data set.

    Use it to borrow from a publication when the patients' data are not available. These three
    numbers are sufficient statistics for a Gaussian model, so the rows give the same α and the same
    posterior as the real ones would. The rows are synthetic, so other families, a transformed
    outcome, `CPP`, and case weights that differ within an arm are refused.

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

    See Also
    --------
    PowerPriorModel : Takes the result as `historical`.

    Notes
    -----
    The outcomes are rescaled normal scores, so they involve no random numbers:

        yᵢ = mean + sd · zᵢ / s,    zᵢ = Φ⁻¹((i − ½) / n),    i = 1, ..., n

    where s is the sample standard deviation of the zᵢ.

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


def is_from_summary(frame: pd.DataFrame) -> bool:
    """Whether `from_summary` made any of this frame's rows."""
    return MARK in frame.attrs or (MARK in frame and bool(frame[MARK].eq(True).any()))
