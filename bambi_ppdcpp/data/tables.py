"""Polars and Arrow tables as pandas frames. Neither library is imported."""

from typing import Any

import pandas as pd


def as_frame(table: Any, label: str) -> pd.DataFrame:
    """A data set with at least one row, as a pandas frame."""
    library = type(table).__module__.partition(".")[0]
    if isinstance(table, pd.DataFrame):
        frame = table
    elif library == "polars" and hasattr(table, "get_columns"):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    elif library == "pyarrow" and hasattr(table, "column_names"):
        frame = table.to_pandas()
    else:
        remedy = " Call its collect() first." if hasattr(table, "collect") else ""
        raise TypeError(
            f"Pass {label} as a pandas DataFrame, a Polars DataFrame or an Arrow table, not a "
            f"{type(table).__name__}.{remedy}"
        )
    if not len(frame):
        raise ValueError(f"There are no rows in {label}: the frame is empty. Check its filter.")
    return frame


def _from_polars(column: Any) -> Any:
    """Polars' own conversion needs pyarrow, which it does not install."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":  # its categories are shared with unrelated columns
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()
