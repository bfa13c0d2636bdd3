"""Empty cells: missing values, empty rows, and the blanks that a flag uses for "no"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing


def complete_rows(source: Source, dropna: bool, repairs: list[str]) -> Array:
    label, missing = source.label, source.frame.isna()
    incomplete = missing.any(axis=1).to_numpy()
    empty = _empty_rows(source)
    if empty.any():
        repairs.append(f"{label}: dropped {empty.sum()} wholly empty rows")
    if (partly := incomplete & ~empty).any():
        if not dropna:
            raise ValueError(
                f"{describe_gaps(missing[partly], source.original.index[partly], label)} Fill "
                "them in, or pass dropna=True to drop them."
            )
        repairs.append(
            f"{label}: dropped {partly.sum()} of {len(missing)} rows with missing values "
            f"({_by_column(missing[partly])})"
        )
    if np.all(incomplete):
        raise ValueError(
            f"No complete rows are left in {label}. Check the columns {listing(missing, 10)}."
        )
    return ~incomplete


def describe_gaps(missing: pd.DataFrame, index: pd.Index, label: str) -> str:
    """`missing` marks the empty cells of the incomplete rows, whose labels are `index`."""
    return (
        f"{len(missing)} rows of {label} have missing values ({_by_column(missing)}), at the "
        f"labels {listing(index)}."
    )


def _by_column(missing: pd.DataFrame) -> str:
    counts = missing.sum()
    return ", ".join(f"{count} in {name!r}" for name, count in counts[counts > 0].items())


def _empty_rows(source: Source) -> Array:
    empty = source.frame.isna().all(axis=1).to_numpy().copy()
    if empty.any():
        empty[empty] = cells.blank_rows(source.original[empty])
    return empty


def check_flag(use: ColumnUse, usage: FormulaUsage, sources: Sequence[Source]) -> None:
    """Refuse a column of one value and blanks. Dropping its blanks would keep one kind of row."""
    columns = [source.frame[use.name] for source in sources]
    if use.group_only or not any(column.hasnans for column in columns):
        return
    values = [column.dropna().unique() for column in columns]
    one_value = all(len(found) < 2 for found in values)
    one_value = one_value and len({cells.level_key(v) for found in values for v in found}) == 1
    binary = use.event or (use.value and usage.family.two_levels)
    for source, column, found in zip(sources, columns, values, strict=True):
        if len(found) != 1:
            continue
        if isinstance(found[0], str):
            flag = found[0] == "Y" or (one_value and not (use.status and found[0] == "none"))
        else:
            flag = binary and one_value and found[0] == 1
        blanks = column.isna().to_numpy()
        if source.original.shape[1] > 1:  # with one column, a blank is also an empty row
            blanks = blanks & ~_empty_rows(source)
        if flag and blanks.any():
            raise _flag_error(use, source, found[0], int(blanks.sum()))


def _flag_error(use: ColumnUse, source: Source, value: object, blanks: int) -> ValueError:
    key = source.found[use.name]
    filled = source.frame[use.name].notna().to_numpy()
    marked = f"data[{key!r}].isin({source.original[key][filled].unique().tolist()})"
    if use.status:
        meaning, recoded = "an event", f"{marked}.map({{True: {value!r}, False: 'none'}})"
    elif use.labels:
        other = "N" if value == "Y" else f"not {value}"
        meaning, recoded = '"no"', f"{marked}.map({{True: {value!r}, False: {other!r}}})"
    else:
        meaning, recoded = '"no"', marked
    return ValueError(
        f"Column {use.name!r} in {source.label} holds only {listing([value])} and {blanks} "
        f"blanks, as a flag does, so dropping the blanks would keep only the flagged rows. If a "
        f"blank means {meaning}, recode every data set: data[{key!r}] = {recoded}. If the values "
        "are truly unknown, remove those rows yourself."
    )
