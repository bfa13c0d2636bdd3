"""Find the trials that hold the same rows, in whatever order."""

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows


def distinct(sources: list[Rows], trials: int, ordered_history: bool) -> tuple[Array, Array]:
    """The first of each set of trials that hold the same rows, and the set of each trial."""
    key: Array = np.zeros(trials, dtype=np.uint64)
    for number, rows in enumerate(sources):
        columns = [rows.y, rows.offset, rows.size, *rows.extra.values(), *rows.X.transpose(2, 0, 1)]
        if number and ordered_history:
            columns.append(np.arange(len(rows))[None])
        row_key = np.full((1, len(rows)), number, dtype=np.uint64)
        for column in sorted(columns, key=len):
            row_key = _hash(row_key * np.uint64(31) + _hash(column))
        key = key + row_key.sum(axis=-1)
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    return first, index


def _hash(values: Array) -> Array:
    return pd.util.hash_array(values.ravel()).reshape(values.shape)
