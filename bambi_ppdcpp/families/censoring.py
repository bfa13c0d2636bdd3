"""The likelihood of censored rows, for families whose tails are too slow to take at every row."""

from collections.abc import Callable

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Totals

# From η, the shape and y to the log of a tail probability.
LogTail = Callable[[Array, Array, Array], Array]


def by_status(rows: Rows) -> dict[str, Array]:
    """Statistics that count the rows that were seen, right-censored and left-censored."""
    status = rows.censoring
    return {"seen": 1.0 * (status == 0), "right": 1.0 * (status > 0), "left": 1.0 * (status < 0)}


def add_tail(
    terms: Array, side: str, tail: LogTail, eta: Array, shape: Array, totals: Totals
) -> None:
    """Add the rows that are censored on one side to `terms`, in place."""
    if not totals[side].any():
        return
    trials, draws, rows = terms.shape
    weight, y = (np.broadcast_to(totals[name][:, 0], (trials, rows)) for name in (side, "y"))
    trial, row = np.nonzero(weight)
    # From here on, the axes are (censored rows, draws).
    at = np.broadcast_to(eta, terms.shape)[trial, :, row]
    own_shape = np.broadcast_to(shape, (trials, draws, shape.shape[-1]))[trial].sum(axis=-1)
    terms[trial, :, row] += weight[trial, row, None] * tail(at, own_shape, y[trial, row, None])


def log_failed(hazard: Array) -> Array:
    """log Pr(Y ≤ y), from the cumulative hazard at y."""
    return np.log(-np.expm1(-np.maximum(hazard, 1e-300)))


def safe_log(tail: Array, log_density: Callable[[], Array]) -> Array:
    """The log of a tail. Where it underflows, the density stands in, which keeps its slope."""
    if np.all(tail > 1e-300):
        return np.log(tail)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), log_density())
