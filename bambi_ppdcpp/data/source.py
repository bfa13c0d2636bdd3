"""One of the user's data sets, as a `Source`: the original table beside its aligned columns.

A `Source` remembers which of the user's columns and rows the model uses, so that messages and
per-row results can refer to the table as the user passed it. This module also reads Polars and
Arrow tables (`as_frame`), finds a column regardless of case (`find`), and matches weights that were
given for each row to the rows that are kept (`split_rows`, `row_values`).
"""

import difflib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.messages import listing

# A header is looked for in this many rows of a frame whose column names are something else.
TOP_ROWS = 20

# The column in which the studies of one table, split by `study`, keep each row's position in it.
TABLE_ROW = "row_in_table"
# The label of the current data: its name in messages, and its key in mappings by data set.
CURRENT = "the current data"


@dataclass
class Source:
    """One of the user's frames, and its aligned columns.

    Attributes
    ----------
    label : str
        Its name in messages, such as "the current data".
    original : pandas.DataFrame
        The frame as the user passed it, which is never changed.
    column_keys : dict
        From the formula's name for a column to its name in `original`.
    kept : ndarray of bool
        For each row of `original`, whether the analysis uses it.
    frame : pandas.DataFrame
        The formula's columns in the rows that are kept, numbered from 0.
    declared : dict
        The type of each column that the user stored as a category, with its unused levels.
    """

    label: str
    original: pd.DataFrame
    column_keys: dict[str, Hashable]
    kept: Array
    frame: pd.DataFrame
    declared: dict[str, pd.CategoricalDtype]

    @classmethod
    def read(
        cls, label: str, frame: pd.DataFrame, column_keys: dict[str, Hashable], repairs: list[str]
    ) -> "Source":
        """Read the columns in `column_keys` as numbers or categories, and keep every row."""
        if len(set(column_keys.values())) < len(column_keys):
            raise ValueError(
                f"The formula's names {listing(column_keys, 20)} do not all have their own column "
                f"in {label}: two differ only in case. Name the columns exactly as the formula "
                "does."
            )
        columns, declared = {}, {}
        for name, key in column_keys.items():
            if cells.decode(key) != name:
                repairs.append(f"column {key!r} in {label}: read as {name!r}")
            try:
                columns[name], change = cells.read_column(frame[key])
            except TypeError as error:
                raise TypeError(
                    f"Column {name!r} in {label} holds lists or the like. Give one number or one "
                    "label in each cell."
                ) from error
            if change:
                repairs.append(f"column {name!r} in {label}: {change}")
            if isinstance(frame[key].dtype, pd.CategoricalDtype):
                declared[name] = columns[name].dtype
        cleaned = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
        kept = np.ones(len(frame), bool)
        return cls(label, frame.copy(deep=False), column_keys, kept, cleaned, declared)

    def keep(self, kept: Array) -> None:
        """Keep the rows in this boolean mask, and drop the levels that none of them has."""
        self.kept = kept
        if not kept.all():
            self.frame = self.frame[kept].reset_index(drop=True)
        for name, column in self.frame.items():
            if cells.is_text(column):
                self.frame[name] = cells.drop_unused(column)

    @property
    def original_index(self) -> pd.Index:
        return self.original.index

    @property
    def index(self) -> pd.Index:
        """The user's labels for the rows that are kept."""
        return self.original.index[self.kept]

    @property
    def boolean_columns(self) -> list[str]:
        """The columns that the user gave as true and false, and that are now 1 and 0."""
        return [
            name
            for name, column in self.frame.items()
            if cells.is_numbers(column) and cells.is_boolean(self.original[self.column_keys[name]])
        ]

    def row_hashes(self) -> Array:
        """For each row, 64 bits that depend only on its values in the formula's columns."""
        hashes = np.zeros(len(self.frame), dtype=np.uint64)
        for name in sorted(self.frame):
            column = self.frame[name]
            if column.dtype.kind in "biuf":
                values = column.to_numpy(dtype=float) + 0.0  # turns −0.0 into 0.0
                # Round off the last 24 bits. The 8 or so digits left survive a text file.
                bits = (values.view(np.uint64) + 2**23) >> 24
            else:
                codes, levels = pd.factorize(column)
                bits = pd.util.hash_array(np.array(list(map(str, levels)), dtype=object))[codes]
            hashes = pd.util.hash_array(hashes + bits)
        return hashes

    def with_other_columns(self) -> pd.DataFrame:
        """The kept rows of the user's frame, with the aligned columns in place of the originals."""
        formula_names = {key: name for name, key in self.column_keys.items()}
        full = self.original[self.kept].rename(columns=formula_names)
        for name in self.frame:
            full[name] = self.frame[name].array
        return full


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
    """One Polars column for pandas. Polars' `to_pandas` needs pyarrow, which may be absent."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":  # its categories are shared with unrelated columns
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def plain(name: Hashable) -> str:
    """A column's name for comparison: trimmed, and without its case."""
    return cells.text_key(cells.trim(name))


def matches(name: str, frame: pd.DataFrame) -> list[Hashable]:
    """The columns with exactly this name, or else those that differ only in case or padding."""
    exact = [column for column in frame.columns if column == name]
    return exact or [column for column in frame.columns if plain(column) == plain(name)]


def find(
    name: str, frame: pd.DataFrame, label: str, used: Collection[str], advice: str = ""
) -> Hashable:
    """The frame's name for the column `name`. It raises a ValueError unless exactly one matches.

    `used` holds all the formula's columns, which are not suggested in place of a missing one.
    `advice` is a further remedy to add to that error.
    """
    candidates = matches(name, frame)
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise ValueError(
            f"Column {name!r} is ambiguous in {label}, which has {listing(candidates)}. Keep "
            "one of them, or rename the others."
        )
    message = f"Column {name!r} is missing from {label}. "
    raise ValueError(
        message
        + (_file_reading_advice(name, frame) or _spelling_advice(name, frame, used) + advice)
    )


def _file_reading_advice(name: str, frame: pd.DataFrame) -> str | None:
    """Advice if the column is missing because of a wrong index, header or separator."""
    if plain(name) in map(plain, filter(None, frame.index.names)):
        return "It is the frame's index: call reset_index() first."
    top = frame.head(TOP_ROWS)
    for number, (index, row) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
        # Under a title with no separators, pandas moves all fields but the last to the index.
        fields = [*(index if isinstance(index, tuple) else [index]), *row]
        if plain(name) in map(plain, fields):
            unnamed = list(frame.columns) == list(range(frame.shape[1]))
            return (
                "The column names are in one of its rows, as happens with a title above the "
                f"header. Read the file again with header={number if unnamed else number + 1}."
            )
    if frame.shape[1] == 1 and any(mark in str(frame.columns[0]) for mark in ";\t|"):
        return "The file seems to have another separator: pass sep= to pandas.read_csv."
    return None


def _spelling_advice(name: str, frame: pd.DataFrame, used: Collection[str]) -> str:
    """Suggest the unused column with the closest name, or else list the columns."""
    taken = {column for other in used for column in matches(other, frame)}
    free = {plain(column): column for column in frame.columns if column not in taken}
    if close := difflib.get_close_matches(plain(name), free, n=1, cutoff=0.6):
        return f"Did you mean {free[close[0]]!r}? If so, rename it."
    return f"Its columns are {listing(frame.columns, 10)}. Add it, or change the formula."


def is_per_row(value: Any) -> bool:
    """Whether an argument is a list, array or Series, as opposed to one value for all rows."""
    listed = isinstance(value, list | tuple) or hasattr(value, "__array__")
    return listed and getattr(value, "ndim", 1) > 0


def split_rows(values: Any, studies: Mapping[str, Source], argument: str) -> dict[str, Any]:
    """Split by study the weights that were given for all the historical rows together.

    A Series whose index labels tell the studies apart goes whole to each, for `row_values` to
    align. `argument` is the name of the user's argument, for messages.
    """
    if len(studies) == 1:
        return dict.fromkeys(studies, values)
    lengths = [len(source.original_index) for source in studies.values()]
    from_table = all(TABLE_ROW in source.original for source in studies.values())
    if isinstance(values, pd.Series):
        labels = pd.concat([source.original_index.to_series() for source in studies.values()])
        if labels.index.is_unique:
            return dict.fromkeys(studies, values)
        if not values.index.equals(labels.index) and not from_table:
            raise ValueError(
                f"`{argument}` is one Series, but the studies share index labels, so it cannot be "
                "aligned. Pass a mapping from each study's name to its own Series."
            )
    if len(values) != sum(lengths):
        raise ValueError(
            f"`{argument}` has {len(values)} weights for {sum(lengths)} historical rows. For one "
            f"weight per study, pass a mapping with the keys {listing(studies)}."
        )
    if from_table:
        rows = {name: source.original[TABLE_ROW].to_numpy() for name, source in studies.items()}
        if isinstance(values, pd.Series) and not all(
            values.index[rows[name]].equals(source.original_index)
            for name, source in studies.items()
        ):
            raise ValueError(
                f"`{argument}` must have the table's own index, or be an array in row order."
            )
        return {name: np.asarray(values)[positions] for name, positions in rows.items()}
    return dict(zip(studies, np.split(np.asarray(values), np.cumsum(lengths)[:-1]), strict=True))


def row_values(values: Any, source: Source, argument: str) -> Array:
    """The weights of the kept rows. A Series aligns by index, anything else by position."""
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
