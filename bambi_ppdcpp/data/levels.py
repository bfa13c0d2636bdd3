"""Give a factor the same levels, in the same order, in every data set.

The current data define the levels. Another data set's levels are matched to them regardless of case
or of how a number is written. It may add levels only to a grouping factor, to a predictor that is
constant in the current data (as in a single-arm trial), or to a binary outcome of which the current
data show one value.

The order matters too, since it fixes the reference level, the event of a binary outcome and an
ordinal scale. Levels that the user stored in a pandas category are called "declared".
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import STATUSES, ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing

# One column in each data set, under the name that messages give the set. The current is first.
ColumnBySource = Mapping[str, pd.Series]
# The same column's type in the data sets that store it as a category.
DeclaredTypes = Mapping[str, pd.CategoricalDtype]
# A function that gives equal values for two spellings of one level.
LevelKey = Callable[[Any], Any]


def as_factor(
    use: ColumnUse,
    usage: FormulaUsage,
    by_source: ColumnBySource,
    declared: DeclaredTypes,
    repairs: list[str],
) -> dict[str, pd.Series]:
    """One column of every data set as one category type, with the current data's spelling."""
    by_source = {label: column.astype("category") for label, column in by_source.items()}
    key = choose_key(column.cat.categories for column in by_source.values())
    start = _starting_levels(use, usage, by_source[CURRENT], declared, key, repairs)
    _check_unambiguous(use, CURRENT, start.categories.tolist(), key)

    # Collect the levels of each data set in turn, and code its rows by their position among them.
    levels = {key(level): level for level in start.categories.tolist()}
    max_levels = max(_max_levels(use, usage, len(levels)), len(levels))
    declared_levels = declared[CURRENT].categories if CURRENT in declared else []
    spelling = {key(level): level for level in declared_levels}
    codes = {}
    for label, column in by_source.items():
        values = column.cat.categories.tolist()
        _check_unambiguous(use, label, values, key)
        new = {key(v): spelling.get(key(v), v) for v in values if key(v) not in levels}
        if len(levels) + len(new) > max_levels:
            raise unknown_levels(use, usage, label, list(new.values()), list(levels.values()))
        levels |= new
        if renamed := [value for value in values if levels[key(value)] != value]:
            read_as = listing(levels[key(value)] for value in renamed)
            repairs.append(f"column {use.name!r} in {label}: read {listing(renamed)} as {read_as}")
        position_of = {level: position for position, level in enumerate(levels)}
        codes[label] = np.array([position_of[key(value)] for value in values])[column.cat.codes]

    # Put the levels in their final order.
    names = list(levels.values())
    if len({type(name) for name in names}) > 1:
        names = [str(name) for name in names]
    _check_labels(use, names)
    ordered = bool(start.ordered)
    order = _in_order(names, ordered, declared, key)
    if use.value and usage.family.ordinal and not ordered:
        order, ordered = _undeclared_scale(use, order, repairs), True
    if use.value:
        _note_order(use, order, declared, key, repairs)
    if use.value and usage.family.two_levels and not use.labels:
        _check_event(use, order, len(declared_levels), repairs)

    # formulae keeps a level that no current row has only if the factor is ordered.
    has_absent_levels = len(order) > len(by_source[CURRENT].cat.categories)
    dtype = pd.CategoricalDtype(order, ordered=ordered or (use.value and has_absent_levels))
    final_position = pd.Index(order).get_indexer(names)
    return {
        label: pd.Series(pd.Categorical.from_codes(final_position[positions], dtype=dtype))
        for label, positions in codes.items()
    }


def choose_key(level_sets: Iterable[pd.Index]) -> LevelKey:
    """How to match levels: by numeric value, or as text if a frame has both "1.1" and "1.10"."""
    for values in level_sets:
        if len(set(map(cells.level_key, values))) < len(set(map(cells.text_key, values))):
            return cells.text_key
    return cells.level_key


def _starting_levels(
    use: ColumnUse,
    usage: FormulaUsage,
    current: pd.Series,
    declared: DeclaredTypes,
    key: LevelKey,
    repairs: list[str],
) -> pd.CategoricalDtype:
    """The levels that the current data show, or for an outcome those that are declared.

    An outcome's possible levels must not depend on which ones happened to occur. The current data's
    declaration comes first. A study's is used if it is an ordered scale, or if it supplies the
    second level of an outcome that is constant in the current data.
    """
    if use.status:
        return pd.CategoricalDtype(STATUSES)
    if not use.outcome or use.predictor:
        return current.dtype
    shown = set(map(key, current.cat.categories))
    binary = use.value and usage.family.two_levels and not use.labels
    for label, dtype in declared.items():
        size = len(dtype.categories)
        if not shown <= set(map(key, dtype.categories)) or (binary and size != 2):
            continue
        if label == CURRENT:
            if size > 1:
                return dtype
        elif (dtype.ordered and usage.family.categories) or (len(shown) == 1 and size == 2):
            if CURRENT in declared and len(shown) > 1:
                continue
            ordered = bool(dtype.ordered) and usage.family.ordinal
            spelling = {key(level): level for level in current.cat.categories.tolist()}
            levels = [spelling.get(key(level), level) for level in dtype.categories.tolist()]
            if usage.family.categories and levels != sorted(spelling.values(), key=str):
                repairs.append(
                    f"column {use.name!r}: took the levels that {label} declares, "
                    f"{listing(levels, 10)}"
                )
            return pd.CategoricalDtype(levels, ordered)
    return current.dtype


def _max_levels(use: ColumnUse, usage: FormulaUsage, n_known: int) -> float:
    """How many levels the factor may have once the history has added to the current `n_known`.

    0 means that the history may add none.
    """
    if use.group_only or (use.predictor and n_known == 1):  # the latter is a single arm
        return np.inf
    # With no events, or only events, the current data show one level of a binary outcome.
    return 2 if use.outcome and not usage.family.categories else 0


def _in_order(names: list[Any], ordered: bool, declared: DeclaredTypes, key: LevelKey) -> list[Any]:
    """Sorted as formulae sorts them or, if `ordered`, in the first declared order that has all."""
    if not ordered:
        return sorted(names)
    for dtype in declared.values():
        position_of = {key(level): position for position, level in enumerate(dtype.categories)}
        if dtype.ordered and all(key(name) in position_of for name in names):
            return sorted(names, key=lambda name: position_of[key(name)])
    return names


def _undeclared_scale(use: ColumnUse, names: list[Any], repairs: list[str]) -> list[Any]:
    """The order of an ordinal outcome that declares none: numeric, or alphabetical with a note."""
    if None not in map(cells.as_number, names):
        return sorted(names, key=lambda name: cells.as_number(name) or 0)
    repairs.append(
        f"column {use.name!r}: the scale is alphabetical, {listing(names, 10)}. For another, list "
        f"the levels in `levels`, lowest first: {_declaration(use, 'levels', True)}"
    )
    return names


def _check_unambiguous(use: ColumnUse, label: str, values: list[Any], key: LevelKey) -> None:
    """Refuse two levels of one data set that have the same key, such as "Drug" and "drug"."""
    twins = pd.Series([key(value) for value in values], dtype=object).duplicated(keep=False)
    if twins.any():
        raise ValueError(
            f"Column {use.name!r} in {label} has levels that differ only in case or spelling: "
            f"{listing(v for v, twin in zip(values, twins, strict=True) if twin)}. That is "
            "ambiguous. Spell them alike if they are one level, or rename them if they are not."
        )


def _check_labels(use: ColumnUse, names: list[Any]) -> None:
    """Refuse a level that the formula names, as in `arm == 'drug'`, but that no data set has."""
    if absent := sorted(use.labels - set(names)):
        remedy = "Check its spelling."
        if use.outcome and len(names) <= cells.MAX_CODES:
            remedy += f" If no row has it, declare it: {_declaration(use, [*names, *absent])}."
        raise ValueError(
            f"The formula names the level {listing(absent)}, but column {use.name!r} holds only "
            f"{listing(names)} in the current and historical data, after trimming. {remedy}"
        )


def _check_event(use: ColumnUse, order: list[Any], n_declared: int, repairs: list[str]) -> None:
    """Check which level of a binary outcome is the event.

    Bambi takes the first level. That is safe only when there are exactly two.
    """
    if len(order) > 2:
        raise ValueError(
            f"Column {use.name!r} in {CURRENT} has the levels {listing(order, 10)}, but the "
            "bernoulli family takes two. Recode it, or name the level that is the event, as in "
            f"{use.name}['level'] ~ ..., and all the others count as no event."
        )
    if len(order) == 1 or n_declared > 2:
        reason = "the only level" if len(order) == 1 else "the first of the levels"
        repairs.append(
            f"column {use.name!r}: the event is {order[0]!r}, {reason} that any row shows. To "
            f"fix the event whatever the rows, name it in the formula: {use.name}[{order[0]!r}]"
        )


def _declaration(use: ColumnUse, levels: Any, ordered: bool = False) -> str:
    """A line of code that declares these levels, for the user to paste."""
    order = ", ordered=True" if ordered else ""
    return f"data[{use.name!r}] = pd.Categorical(data[{use.name!r}], {levels}{order})"


def unknown_levels(
    use: ColumnUse, usage: FormulaUsage, label: str, new: list[Any], known: list[Any]
) -> ValueError:
    """The error for `new` levels that the current data lack, with a remedy to suit the column."""
    if use.status:
        return ValueError(
            f"Column {use.name!r} in {label} holds {listing(new)}, but a censoring status must "
            f"be 'none' (an event), 'right' or 'left'. {usage.event_advice(use.name, new)}"
        )
    if use.predictor:
        remedy = (
            "Recode them to match, or drop those rows. If they are sites or the like, use a "
            f"group-specific term: (1|{use.name})."
        )
    elif usage.family.categories or use.labels:
        ordered = usage.family.ordinal
        remedy = (
            "If they are other spellings, recode them. Otherwise list every level"
            f"{', lowest first,' if ordered else ''} in `levels`, and declare them in the "
            f"current data: {_declaration(use, 'levels', ordered)}."
        )
    else:
        remedy = "Recode them to match."
    return ValueError(
        f"Column {use.name!r} in {label} has levels that the current data lack: {listing(new)}. "
        f"The current data, which define the model, have {listing(known)}. {remedy}"
    )


def _note_order(
    use: ColumnUse, order: list[Any], declared: DeclaredTypes, key: LevelKey, repairs: list[str]
) -> None:
    """Report each data set whose declared order of an outcome's levels was overruled."""
    position_of = {key(level): position for position, level in enumerate(order)}
    for label, dtype in declared.items():
        positions = [
            position_of[key(level)] for level in dtype.categories if key(level) in position_of
        ]
        if dtype.ordered and positions != sorted(positions):
            repairs.append(
                f"column {use.name!r} in {label}: levels put in the current order, "
                f"{listing(order, 10)}"
            )
