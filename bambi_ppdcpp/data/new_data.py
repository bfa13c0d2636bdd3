"""Align a frame that arrives after the model is built: new data, or a simulated trial.

`frames.align` chooses each column's type and levels from all the data sets together. Here they are
already fixed, and the new frame is made to conform to them. Repairs are not reported, and missing
values are always refused.
"""

from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.columns import as_numbers, date_error, date_kind
from bambi_ppdcpp.data.levels import choose_key, unknown_levels
from bambi_ppdcpp.data.missing import describe_gaps
from bambi_ppdcpp.data.source import CURRENT, Source, as_frame, find
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage

NEW = "the new data"


def conform(
    usage: FormulaUsage, like: pd.DataFrame, table: Any, label: str, *, any_level: bool = False
) -> pd.DataFrame:
    """A copy of `table` whose columns have the names, types and levels of the aligned frame `like`.

    A level that `like` lacks is refused, unless it is a grouping factor's or `any_level` is set.
    Columns outside the formula are kept as they are.
    """
    frame = as_frame(table, label)
    column_keys = {name: find(name, frame, label, usage.columns) for name in like}
    source = Source.read(label, frame, column_keys, [])
    missing = source.frame.isna()
    if (incomplete := missing.any(axis=1).to_numpy()).any():
        gaps = describe_gaps(missing[incomplete], frame.index[incomplete], label)
        raise ValueError(f"{gaps} Fill them in, or leave those rows out.")
    source.keep(source.kept)  # keeps every row, and drops unused levels
    for name, column in source.frame.items():
        use, aligned = usage.columns[name], like[name]
        if date_kind(column) and not date_kind(aligned):
            raise date_error(name, label, column)
        if cells.is_text(aligned):
            source.frame[name] = _with_levels(use, usage, label, column, aligned.dtype, any_level)
        elif cells.is_numbers(aligned) and use.group_only and cells.is_text(column):
            source.frame[name] = _with_numbered_groups(column, aligned)
        elif cells.is_numbers(aligned):
            source.frame[name] = as_numbers(
                use, usage, label, {CURRENT: aligned, label: column}, []
            )
    return source.with_other_columns()


def _with_levels(
    use: ColumnUse,
    usage: FormulaUsage,
    label: str,
    column: pd.Series,
    dtype: pd.CategoricalDtype,
    any_level: bool,
) -> pd.Categorical:
    """The column with the levels of `dtype`, followed by any new ones that are allowed."""
    column, levels = column.astype("category"), dtype.categories.tolist()
    key = choose_key([dtype.categories])
    spelling = {key(level): level for level in levels}
    values = [spelling.get(key(value), value) for value in column.cat.categories.tolist()]
    new = list(dict.fromkeys(value for value in values if key(value) not in spelling))
    completes_binary = use.outcome and not usage.family.categories and len(levels) + len(new) <= 2
    if new and not (use.group_only or any_level or completes_binary):
        raise unknown_levels(use, usage, label, new, levels)
    if new:
        dtype = pd.CategoricalDtype([*levels, *new], dtype.ordered)
    codes = dtype.categories.get_indexer(values)[column.cat.codes]
    return pd.Categorical.from_codes(codes, dtype=dtype)


def _with_numbered_groups(column: pd.Series, aligned: pd.Series) -> Any:
    """Match text such as "3" to the model's numeric group labels. Any other text is a new group."""
    known = {cells.level_key(group): group for group in aligned.unique().tolist()}
    groups = [known.get(cells.level_key(value), value) for value in column.cat.categories]
    return pd.Series(np.array(groups, dtype=object)[column.cat.codes]).infer_objects()
