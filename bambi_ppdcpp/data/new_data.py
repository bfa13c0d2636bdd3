"""Frames that come after the design is fixed: new data, and simulated trials."""

from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.columns import as_numbers, date_error, kind_of
from bambi_ppdcpp.data.levels import choose_key, unknown_levels
from bambi_ppdcpp.data.missing import describe_gaps
from bambi_ppdcpp.data.source import CURRENT, Source, as_frame, find
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage

NEW = "the new data"


def conform(
    usage: FormulaUsage, like: pd.DataFrame, table: Any, label: str, *, any_level: bool = False
) -> pd.DataFrame:
    """A copy of `table` whose columns are spelt and typed as the aligned columns `like` are.

    A level that `like` lacks is refused, unless it is a group's or `any_level` is set.
    """
    frame = as_frame(table, label)
    found = {name: find(name, frame, label, usage.columns) for name in like}
    source = Source.read(label, frame, found, [])
    missing = source.frame.isna()
    if (incomplete := missing.any(axis=1).to_numpy()).any():
        gaps = describe_gaps(missing[incomplete], frame.index[incomplete], label)
        raise ValueError(f"{gaps} Fill them in, or leave those rows out.")
    source.keep(source.kept)
    for name, column in source.frame.items():
        use, model = usage.columns[name], like[name]
        if kind_of(column) and not kind_of(model):
            raise date_error(name, label, column)
        if cells.is_text(model):
            source.frame[name] = _with_levels(use, usage, label, column, model.dtype, any_level)
        elif cells.is_numbers(model) and use.group_only and cells.is_text(column):
            source.frame[name] = _with_numbered_groups(column, model)
        elif cells.is_numbers(model):
            source.frame[name] = as_numbers(use, usage, label, {CURRENT: model, label: column}, [])
    return source.with_other_columns()


def _with_levels(
    use: ColumnUse,
    usage: FormulaUsage,
    label: str,
    column: pd.Series,
    dtype: pd.CategoricalDtype,
    any_level: bool,
) -> pd.Categorical:
    column, levels = column.astype("category"), dtype.categories.tolist()
    key = choose_key([dtype.categories])
    spelling = {key(level): level for level in levels}
    values = [spelling.get(key(value), value) for value in column.cat.categories.tolist()]
    new = list(dict.fromkeys(value for value in values if key(value) not in spelling))
    other_side = use.outcome and not usage.family.categories and len(levels) + len(new) <= 2
    if new and not (use.group_only or any_level or other_side):
        raise unknown_levels(use, usage, label, new, levels)
    if new:
        dtype = pd.CategoricalDtype([*levels, *new], dtype.ordered)
    codes = dtype.categories.get_indexer(values)[column.cat.codes]
    return pd.Categorical.from_codes(codes, dtype=dtype)


def _with_numbered_groups(column: pd.Series, model: pd.Series) -> Any:
    """Text as the numbered groups that it names. Any other text is a new group."""
    known = {cells.level_key(group): group for group in model.unique().tolist()}
    groups = [known.get(cells.level_key(value), value) for value in column.cat.categories]
    return pd.Series(np.array(groups, dtype=object)[column.cat.codes]).infer_objects()
