"""The functions that a response may call, on arrays. All but `Surv` mirror Bambi's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.uses import STATUSES


def Surv(time: Any, event: Any) -> Array:
    """A right-censored time, as `censored()` gives it. `event` is 1 or true for an event."""
    time, event = np.broadcast_arrays(time, event)
    if time.dtype.kind not in "iuf" or event.dtype.kind not in "biuf":
        raise TypeError("Surv() takes a time that is a number, and an event that is true or false.")
    return np.column_stack([time.astype(float), 1 - event.astype(float)])


Surv.__metadata__ = {"kind": "censored"}  # type: ignore[attr-defined]  # how Bambi knows it


def counts(*columns: Any) -> Array:
    return np.column_stack(columns)


def censored(time: Any, status: Any) -> Array:
    """Times beside their codes: -1 if left-censored, 0 for an event, 1 if right-censored."""
    position = pd.Index(STATUSES).get_indexer(status)
    if np.any(position < 0):
        raise ValueError(f"A status must be one of {STATUSES}.")
    return np.column_stack([time, position - 1])


def truncated(x: Any, lb: Any = None, ub: Any = None) -> Array:
    bounds = -np.inf if lb is None else lb, np.inf if ub is None else ub
    return np.column_stack(np.broadcast_arrays(x, *bounds))


def weighted(x: Any, weights: Any) -> Array:
    return np.column_stack([x, weights])


MIRRORS: dict[str, Callable[..., Array]] = {
    "c": counts,
    "counts": counts,
    "censored": censored,
    "constrained": truncated,
    "truncated": truncated,
    "weighted": weighted,
}


def without_bambi(value: Any) -> Any:
    """Our version of one of Bambi's functions, so that a pickle does not import Bambi."""
    if getattr(value, "__module__", None) == "bambi.transformations":
        return MIRRORS.get(value.__name__, value)
    return value
