"""One of the user's frames, beside the formula's columns as they were read from it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.messages import listing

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
