"""Case weights that the user gives: a column, or numbers."""

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.columns import as_numbers
from bambi_ppdcpp.data.finding import find
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.data.uses import Usage, Use
from bambi_ppdcpp.families import Traits
from bambi_ppdcpp.messages import listing


def find_column(name: str, frame: pd.DataFrame, label: str) -> object:
    advice = " It is named by `case_weights`. To fit weights from columns, pass Propensity(...)."
    return find(name, frame, label, [name], advice)


def read_column(name: str, frame: pd.DataFrame, label: str, repairs: list[str]) -> Array:
    """A column of weights, with the repairs and checks that the model's numbers get."""
    column = Source.read(label, frame, {name: find_column(name, frame, label)}, repairs).frame[name]
    if column.dtype.kind in "mMc":
        raise TypeError(f"Column {name!r} in {label} must hold case weights, not {column.dtype}.")
    numbers = as_numbers(
        Use(name, numeric=True), Usage(Traits("")), label, {label: column}, repairs
    )
    return checked(numbers.to_numpy(dtype=float), f"Column {name!r} in {label}", frame.index)


def checked(weights: Array, what: str, index: pd.Index) -> Array:
    invalid = ~(np.isfinite(weights) & (weights >= 0))
    if invalid.any():
        raise ValueError(
            f"{what} has {invalid.sum()} case weights that are negative, missing or infinite "
            f"({listing(np.unique(weights[invalid]))}), at the labels {listing(index[invalid])}. "
            "Give every row a weight of 0 or more."
        )
    if not weights.any():
        raise ValueError(
            f"{what} gives every row a case weight of 0. To borrow nothing, use borrow='none'."
        )
    return weights
