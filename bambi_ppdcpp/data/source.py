"""The user's tables: read them as frames, find the formula's columns, and match values to rows."""

import difflib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.messages import listing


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


# A header is looked for in this many rows of a frame whose column names are something else.
TOP_ROWS = 20


def plain(name: Hashable) -> str:
    return cells.text_key(cells.trim(name))


def matches(name: str, frame: pd.DataFrame) -> list[Hashable]:
    exact = [column for column in frame.columns if column == name]
    return exact or [column for column in frame.columns if plain(column) == plain(name)]


def find(
    name: str, frame: pd.DataFrame, label: str, used: Collection[str], advice: str = ""
) -> Hashable:
    """`used` are all the formula's columns, and `advice` is one more remedy for a missing one."""
    found = matches(name, frame)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"Column {name!r} is ambiguous in {label}, which has {listing(found)}. Keep "
            "one of them, or rename the others."
        )
    message = f"Column {name!r} is missing from {label}. "
    raise ValueError(message + (_misreading(name, frame) or _guess(name, frame, used) + advice))


def _misreading(name: str, frame: pd.DataFrame) -> str | None:
    """How the file was read wrongly, if the frame shows that."""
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


def _guess(name: str, frame: pd.DataFrame, used: Collection[str]) -> str:
    taken = {column for other in used for column in matches(other, frame)}
    free = {plain(column): column for column in frame.columns if column not in taken}
    if close := difflib.get_close_matches(plain(name), free, n=1, cutoff=0.6):
        return f"Did you mean {free[close[0]]!r}? If so, rename it."
    return f"Its columns are {listing(frame.columns, 10)}. Add it, or change the formula."


CURRENT = "the current data"


@dataclass
class Source:
    """One of the user's frames, and its aligned columns."""

    label: str
    original: pd.DataFrame
    found: dict[str, Hashable]  # the formula's name for a column, and the frame's
    kept: Array
    frame: pd.DataFrame  # the formula's columns in the rows that are kept, numbered from 0
    declared: dict[str, pd.CategoricalDtype]  # of the columns that the user stored as categories

    @classmethod
    def read(
        cls, label: str, frame: pd.DataFrame, found: dict[str, Hashable], repairs: list[str]
    ) -> "Source":
        """Every row, with each column as numbers or as a category."""
        if len(set(found.values())) < len(found):
            raise ValueError(
                f"The formula's names {listing(found, 20)} do not all have their own column in "
                f"{label}: two differ only in case. Name the columns exactly as the formula does."
            )
        columns, declared = {}, {}
        for name, key in found.items():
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
        read = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
        return cls(label, frame.copy(deep=False), found, np.ones(len(frame), bool), read, declared)

    def keep(self, kept: Array) -> None:
        """Drop the other rows, and the levels that no row shows."""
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
        return self.original.index[self.kept]

    @property
    def flags(self) -> list[str]:
        """The columns that the user gave as true and false, and that are now 1 and 0."""
        return [
            name
            for name, column in self.frame.items()
            if cells.is_numbers(column) and cells.is_boolean(self.original[self.found[name]])
        ]

    def row_hashes(self) -> Array:
        """For each row, 64 bits that depend only on its values in the formula's columns."""
        hashes = np.zeros(len(self.frame), dtype=np.uint64)
        for name in sorted(self.frame):
            column = self.frame[name]
            if column.dtype.kind in "biuf":
                # Rounded to 8 digits or so, which a trip through a text file leaves as they are.
                bits = ((column.to_numpy(dtype=float) + 0.0).view(np.uint64) + 2**23) >> 24
            else:
                codes, levels = pd.factorize(column)
                bits = pd.util.hash_array(np.array(list(map(str, levels)), dtype=object))[codes]
            hashes = pd.util.hash_array(hashes + bits)
        return hashes

    def with_other_columns(self) -> pd.DataFrame:
        """The user's frame, with the aligned columns in place of theirs."""
        full = self.original[self.kept].rename(columns={v: k for k, v in self.found.items()})
        for name in self.frame:
            full[name] = self.frame[name].array
        return full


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
