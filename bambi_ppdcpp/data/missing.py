"""Missing values in the formula's columns.

Rows that are wholly empty are dropped and reported. Other incomplete rows are refused unless the
user passes `dropna=True`, which gives a complete-case analysis. A flag column, such as one that
holds "Y" or a blank, is always refused: its blanks mean "no", and dropping them would select rows.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing


def complete_rows(source: Source, dropna: bool, repairs: list[str]) -> Array:
    """A boolean mask of the rows that have no missing value. Any others are reported or refused."""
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
    """A sentence that says where values are missing.

    `missing` marks the empty cells of the incomplete rows, whose labels are `index`.
    """
    return (
        f"{len(missing)} rows of {label} have missing values ({_by_column(missing)}), at the "
        f"labels {listing(index)}."
    )


def _by_column(missing: pd.DataFrame) -> str:
    counts = missing.sum()
    return ", ".join(f"{count} in {name!r}" for name, count in counts[counts > 0].items())


def _empty_rows(source: Source) -> Array:
    """A mask of the rows that are blank in every column, including those outside the formula."""
    empty = source.frame.isna().all(axis=1).to_numpy().copy()
    if empty.any():
        empty[empty] = cells.blank_rows(source.original[empty])
    return empty


def check_flag(use: ColumnUse, usage: FormulaUsage, sources: Sequence[Source]) -> None:
    """Refuse a column of one value and blanks. Dropping its blanks would keep one kind of row."""
    columns = [source.frame[use.name] for source in sources]
    if use.group_only or not any(column.hasnans for column in columns):
        return
    distinct = [column.dropna().unique() for column in columns]
    one_value_overall = (
        all(len(values) < 2 for values in distinct)
        and len({cells.level_key(value) for values in distinct for value in values}) == 1
    )
    binary = use.event or (use.value and usage.family.two_levels)
    for source, column, values in zip(sources, columns, distinct, strict=True):
        if len(values) != 1:
            continue
        value = values[0]
        if isinstance(value, str):
            is_flag = value == "Y" or (one_value_overall and not (use.status and value == "none"))
        else:
            is_flag = binary and one_value_overall and value == 1
        blanks = column.isna().to_numpy()
        if source.original.shape[1] > 1:  # with one column, a blank is also an empty row
            blanks = blanks & ~_empty_rows(source)
        if is_flag and blanks.any():
            raise _flag_error(use, source, value, int(blanks.sum()))


def _flag_error(use: ColumnUse, source: Source, value: object, blanks: int) -> ValueError:
    """The error for a flag column, with a line of code that fills in its blanks."""
    key = source.column_keys[use.name]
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
