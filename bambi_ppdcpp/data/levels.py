"""Give a factor the same levels, in the same order, in every data set."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import STATUSES, ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing

# One column in each data set, under the name that messages give the set. The current is first.
Versions = Mapping[str, pd.Series]
# The same column's type in the data sets that store it as a category.
Declared = Mapping[str, pd.CategoricalDtype]
Key = Callable[[Any], Any]


def as_factor(
    use: ColumnUse, usage: FormulaUsage, versions: Versions, declared: Declared, repairs: list[str]
) -> dict[str, pd.Series]:
    """Every version as one category type, spelt and ordered as in the current data."""
    versions = {label: column.astype("category") for label, column in versions.items()}
    key = choose_key(column.cat.categories for column in versions.values())
    start = _starting_levels(use, usage, versions[CURRENT], declared, key, repairs)
    _check_unambiguous(use, CURRENT, start.categories.tolist(), key)
    levels = {key(level): level for level in start.categories.tolist()}
    room = max(_room(use, usage, len(levels)), len(levels))
    own = declared[CURRENT].categories if CURRENT in declared else []
    spelling = {key(level): level for level in own}
    codes = {}
    for label, column in versions.items():
        values = column.cat.categories.tolist()
        _check_unambiguous(use, label, values, key)
        new = {key(v): spelling.get(key(v), v) for v in values if key(v) not in levels}
        if len(levels) + len(new) > room:
            raise unknown_levels(use, usage, label, list(new.values()), list(levels.values()))
        levels |= new
        if respelt := [value for value in values if levels[key(value)] != value]:
            read = listing(levels[key(value)] for value in respelt)
            repairs.append(f"column {use.name!r} in {label}: read {listing(respelt)} as {read}")
        place = {level: position for position, level in enumerate(levels)}
        codes[label] = np.array([place[key(value)] for value in values])[column.cat.codes]

    names = list(levels.values())
    if len({type(name) for name in names}) > 1:
        names = [str(name) for name in names]
    _check_labels(use, names)
    order = _in_order(names, bool(start.ordered), declared, key)
    ordered = bool(start.ordered)
    if use.value and usage.family.ordinal and not ordered:
        order, ordered = _undeclared_scale(use, order, repairs), True
    if use.value:
        _note_order(use, order, declared, key, repairs)
    if use.value and usage.family.two_levels and not use.labels:
        _check_event(use, order, len(own), repairs)
    # Of an unordered factor, formulae would keep only the levels that the current rows show.
    absent = len(order) > len(versions[CURRENT].cat.categories)
    dtype = pd.CategoricalDtype(order, ordered=ordered or (use.value and absent))
    moved = pd.Index(order).get_indexer(names)
    return {
        label: pd.Series(pd.Categorical.from_codes(moved[positions], dtype=dtype))
        for label, positions in codes.items()
    }


def choose_key(level_sets: Iterable[pd.Index]) -> Key:
    """Levels match by their value as numbers, unless a frame keeps "1.1" and "1.10" apart."""
    for values in level_sets:
        if len(set(map(cells.level_key, values))) < len(set(map(cells.text_key, values))):
            return cells.text_key
    return cells.level_key


def _starting_levels(
    use: ColumnUse,
    usage: FormulaUsage,
    current: pd.Series,
    declared: Declared,
    key: Key,
    repairs: list[str],
) -> pd.CategoricalDtype:
    """The levels that the current data show, or for an outcome those that are declared."""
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
            own = {key(level): level for level in current.cat.categories.tolist()}
            levels = [own.get(key(level), level) for level in dtype.categories.tolist()]
            if usage.family.categories and levels != sorted(own.values(), key=str):
                repairs.append(
                    f"column {use.name!r}: took the levels that {label} declares, "
                    f"{listing(levels, 10)}"
                )
            return pd.CategoricalDtype(levels, ordered)
    return current.dtype


def _room(use: ColumnUse, usage: FormulaUsage, known: int) -> float:
    """Up to how many levels the history may add its own."""
    if use.group_only or (use.predictor and known == 1):  # the latter is a single arm
        return np.inf
    # With no events, or nothing else, the current data show one side of a binary outcome.
    return 2 if use.outcome and not usage.family.categories else 0


def _in_order(names: list[Any], ordered: bool, declared: Declared, key: Key) -> list[Any]:
    """Sorted, as formulae has them, or else in the first declared order that holds them all."""
    if not ordered:
        return sorted(names)
    for dtype in declared.values():
        place = {key(level): position for position, level in enumerate(dtype.categories)}
        if dtype.ordered and all(key(name) in place for name in names):
            return sorted(names, key=lambda name: place[key(name)])
    return names


def _undeclared_scale(use: ColumnUse, names: list[Any], repairs: list[str]) -> list[Any]:
    """Numbers rank themselves, even as text. Words can only be put in alphabetical order."""
    if None not in map(cells.as_number, names):
        return sorted(names, key=lambda name: cells.as_number(name) or 0)
    repairs.append(
        f"column {use.name!r}: the scale is alphabetical, {listing(names, 10)}. For another, list "
        f"the levels in `levels`, lowest first: {_declaration(use, 'levels', True)}"
    )
    return names


def _check_unambiguous(use: ColumnUse, label: str, values: list[Any], key: Key) -> None:
    twins = pd.Series([key(value) for value in values], dtype=object).duplicated(keep=False)
    if twins.any():
        raise ValueError(
            f"Column {use.name!r} in {label} has levels that differ only in case or spelling: "
            f"{listing(v for v, twin in zip(values, twins, strict=True) if twin)}. That is "
            "ambiguous. Spell them alike if they are one level, or rename them if they are not."
        )


def _check_labels(use: ColumnUse, names: list[Any]) -> None:
    if absent := sorted(use.labels - set(names)):
        remedy = "Check its spelling."
        if use.outcome and len(names) <= cells.MAX_CODES:
            remedy += f" If no row has it, declare it: {_declaration(use, [*names, *absent])}."
        raise ValueError(
            f"The formula names the level {listing(absent)}, but column {use.name!r} holds only "
            f"{listing(names)} in the current and historical data, after trimming. {remedy}"
        )


def _check_event(use: ColumnUse, order: list[Any], declared: int, repairs: list[str]) -> None:
    """Bambi's event is the first level. That is safe only when there are exactly two."""
    if len(order) > 2:
        raise ValueError(
            f"Column {use.name!r} in {CURRENT} has the levels {listing(order, 10)}, but the "
            "bernoulli family takes two. Recode it, or name the level that is the event, as in "
            f"{use.name}['level'] ~ ..., and all the others count as no event."
        )
    if len(order) == 1 or declared > 2:
        reason = "the only level" if len(order) == 1 else "the first of the levels"
        repairs.append(
            f"column {use.name!r}: the event is {order[0]!r}, {reason} that any row shows. To "
            f"fix the event whatever the rows, name it in the formula: {use.name}[{order[0]!r}]"
        )


def _declaration(use: ColumnUse, levels: Any, ordered: bool = False) -> str:
    order = ", ordered=True" if ordered else ""
    return f"data[{use.name!r}] = pd.Categorical(data[{use.name!r}], {levels}{order})"


def unknown_levels(
    use: ColumnUse, usage: FormulaUsage, label: str, new: list[Any], known: list[Any]
) -> ValueError:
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
    use: ColumnUse, order: list[Any], declared: Declared, key: Key, repairs: list[str]
) -> None:
    place = {key(level): position for position, level in enumerate(order)}
    for label, dtype in declared.items():
        positions = [place[key(level)] for level in dtype.categories if key(level) in place]
        if dtype.ordered and positions != sorted(positions):
            repairs.append(
                f"column {use.name!r} in {label}: levels put in the current order, "
                f"{listing(order, 10)}"
            )
