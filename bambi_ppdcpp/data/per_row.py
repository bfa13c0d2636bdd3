"""Arguments that give one number for each historical row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.messages import listing


def is_per_row(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or hasattr(value, "__array__")
    return listed and getattr(value, "ndim", 1) > 0


def split_rows(values: Any, studies: Mapping[str, Source], argument: str) -> dict[str, Any]:
    """Each study's part of the numbers that were given for all the studies together."""
    if len(studies) == 1:
        return dict.fromkeys(studies, values)
    lengths = [len(source.original_index) for source in studies.values()]
    if isinstance(values, pd.Series):
        labels = pd.concat([source.original_index.to_series() for source in studies.values()])
        if labels.index.is_unique:
            return dict.fromkeys(studies, values)
        if not values.index.equals(labels.index):
            raise ValueError(
                f"`{argument}` is one Series, but the studies share index labels, so it cannot be "
                "aligned. Pass a mapping from each study's name to its own Series."
            )
    if len(values) != sum(lengths):
        raise ValueError(
            f"`{argument}` has {len(values)} weights for {sum(lengths)} historical rows. For one "
            f"weight per study, pass a mapping with the keys {listing(studies)}."
        )
    return dict(zip(studies, np.split(np.asarray(values), np.cumsum(lengths)[:-1]), strict=True))


def row_values(values: Any, source: Source, argument: str) -> Array:
    """The numbers of the rows that are kept. A Series aligns by index, the rest by position."""
    index = source.original_index
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique):
            raise ValueError(
                f"`{argument}` cannot be aligned with {source.label}: the index has duplicate "
                "labels. Give the Series exactly the frame's index, or pass an array in row order."
            )
        absent = index[source.kept].difference(values.index, sort=False)
        if len(absent):
            raise ValueError(
                f"`{argument}` has no weight for the rows {listing(absent)} of {source.label}. A "
                "Series aligns by index: add those labels, or pass an array in row order."
            )
        values = values.reindex(index)
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The weights in `{argument}` for {source.label} must be numbers. For one rule per "
            "study, pass a mapping from study name to rule."
        ) from error
    if numbers.shape != (len(index),):
        raise ValueError(
            f"`{argument}` has shape {numbers.shape}, but there are {len(index)} rows in "
            f"{source.label}. Give one weight for each row of the frame as you passed it."
        )
    return numbers[source.kept]
