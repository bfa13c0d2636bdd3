"""Give one column the same type and the same levels in every data set."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.uses import Usage, Use
from bambi_ppdcpp.messages import listing

# Text with more distinct numbers than this holds measurements, not codes for a factor.
MAX_CODES = 10
STATUSES = ["left", "none", "right"]

# One column in each data set, under the name that messages give the set. The current is first.
Versions = Mapping[str, pd.Series]


def reconcile(
    use: Use, usage: Usage, versions: Versions, is_category: bool, repairs: list[str]
) -> dict[str, pd.Series]:
    """`is_category` says that the user stored the current column with the category dtype."""
    other = [label for label, v in versions.items() if not _is_text(v) and not cells.is_numbers(v)]
    if other:
        if use.bare or len(other) < len(versions):
            raise ValueError(
                f"Column {use.name!r} in {other[0]} has type {versions[other[0]].dtype}, which a "
                "formula cannot use. Convert it to numbers or text in every data set."
            )
        return dict(versions)
    if use.status:
        return _as_factor(use, usage, versions, repairs, STATUSES)
    if _holds_numbers(use, versions, is_category):
        numbers = {label: _as_numbers(use, label, versions, repairs) for label in versions}
        if (
            use.value
            and usage.family == "bernoulli"
            and not use.factor
            and _is_text(next(iter(versions.values())))
        ):
            repairs.append(f"column {use.name!r}: the event is 1, or true")
        if not use.factor:
            _check_varies(use, next(iter(numbers.values())))
            return numbers
        numbers = {label: cells.whole_if_possible(column) for label, column in numbers.items()}
        levels = _as_factor(use, usage, numbers, repairs)
        return levels if use.category else numbers
    for label, column in versions.items():
        if _is_text(column) and not use.factor:
            _check_not_misread(use, label, column, is_category)
    return _as_factor(use, usage, versions, repairs)


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _holds_numbers(use: Use, versions: Versions, is_category: bool) -> bool:
    if use.labels and not use.numeric and _is_text(next(iter(versions.values()))):
        return False
    if use.numeric or cells.is_numbers(next(iter(versions.values()))):
        return True
    if is_category and (use.factor or not use.outcome):
        return False
    if any(map(cells.is_numbers, versions.values())):
        return True
    values = {value for column in versions.values() for value in column.cat.categories}
    numbers = {cells.as_number(value) for value in values}
    if use.factor or None in numbers:
        return False
    boolean = all(str(value).lower() in cells.BOOLEANS for value in values)
    measured = len(numbers) > MAX_CODES or any(number % 1 for number in numbers if number)
    return boolean or measured or use.outcome or use.transformed


def _as_numbers(use: Use, label: str, versions: Versions, repairs: list[str]) -> pd.Series:
    column = versions[label]
    if _is_text(column):
        values = column.cat.categories
        unread = [value for value in values if cells.as_number(value) is None]
        numeric = [name for name, other in versions.items() if cells.is_numbers(other)]
        if len(unread) == len(values) and numeric and not any(map(cells.resembles_number, unread)):
            raise ValueError(
                f"Column {use.name!r} holds {listing(unread)} in {label}, but the numbers "
                f"{listing(np.unique(versions[numeric[0]]))} in {numeric[0]}. Recode one of them, "
                "for example with Series.map, so that both use the same codes."
            )
        if unread:
            raise _misread(use, label, unread)
        repairs.append(f"column {use.name!r} in {label}: read as numbers ({listing(values, 3)})")
        column = cells.to_numbers(column)
    infinite = np.isinf(column.to_numpy())
    if infinite.any() and (use.value or not use.outcome):  # a truncation bound may be infinite
        raise ValueError(
            f"Column {use.name!r} in {label} has {infinite.sum()} infinite values "
            f"({listing(column[infinite].unique())}). Correct them, or set them to missing and "
            "pass dropna=True."
        )
    return column


def _misread(use: Use, label: str, values: list[Any]) -> ValueError:
    if any(cells.COMMA.fullmatch(str(value)) for value in values):
        remedy = "Read the file with decimal=',' (or thousands=',') in pandas.read_csv."
    else:
        remedy = (
            "Replace them with numbers, or mark them as missing (na_values= in pandas.read_csv) "
            "and pass dropna=True."
        )
    if use.predictor and not use.numeric:
        remedy += f" If they really are levels of a factor, pass categorical=[{use.name!r}]."
    return ValueError(
        f"Column {use.name!r} in {label} has entries that are not plain numbers: "
        f"{listing(values)}. {remedy}"
    )


def _check_not_misread(use: Use, label: str, column: pd.Series, is_category: bool) -> None:
    """Refuse text that would become a factor only because some cells failed to be numbers."""
    values = column.cat.categories.tolist()
    odd = [str(value) for value in values if cells.as_number(value) is None]
    plain = len(values) - len(odd)
    markers = [value for value in odd if value.lower() in cells.MARKERS]
    # The category dtype vouches for labels such as "10 mg" or "(0, 5]", but not for bare numbers.
    numeric = plain if is_category else sum(map(cells.resembles_number, values))
    many = numeric > max(MAX_CODES, len(values) / 2)
    commas = any(map(cells.COMMA.fullmatch, odd)) and all(map(cells.resembles_number, odd))
    limits = plain >= len(odd) and any(map(cells.LIMIT.fullmatch, odd))
    if odd and (many or commas or (not is_category and (limits or (plain and markers)))):
        raise _misread(use, label, odd)
    if markers and not is_category:
        raise ValueError(
            f"Column {use.name!r} in {label} has entries that look like missing values: "
            f"{listing(markers)}. Mark them as missing (na_values= in pandas.read_csv), or pass "
            f"categorical=[{use.name!r}] if they are real levels."
        )


def _check_varies(use: Use, current: pd.Series) -> None:
    if use.main_effect and current.nunique() == 1:
        raise ValueError(
            f"Column {use.name!r} is constant in the current data ({listing(current[:1])}), so "
            "its effect cannot be estimated from them, and the current data alone define the "
            "model. If this is a single-arm study, a power prior cannot supply the missing arm: "
            f"drop {use.name!r} from the formula and borrow from the same arm only."
        )


def _as_factor(
    use: Use, usage: Usage, versions: Versions, repairs: list[str], known: list[Any] | None = None
) -> dict[str, pd.Series]:
    """Every version as one category type, spelt and ordered as in the current data."""
    versions = {label: column.astype("category") for label, column in versions.items()}
    current = next(iter(versions.values()))
    _check_varies(use, current)
    level_key = _choose_key(versions)
    levels = {level_key(level): level for level in known or current.cat.categories}
    # Zero events leave a binary outcome with one level in the current data.
    room = 2 if use.value and usage.family == "bernoulli" else len(levels)
    codes = {}
    for label, column in versions.items():
        values = column.cat.categories.tolist()
        keys = [level_key(value) for value in values]
        _check_unambiguous(use, label, values, keys)
        new = {key: value for key, value in zip(keys, values, strict=True) if key not in levels}
        if len(levels) + len(new) > room and not use.group_only:
            raise _unknown_levels(use, label, list(new.values()), list(levels.values()))
        levels |= new
        respelt = [v for key, v in zip(keys, values, strict=True) if levels[key] != v]
        if respelt:
            spelling = listing(levels[level_key(value)] for value in respelt)
            repairs.append(f"column {use.name!r} in {label}: read {listing(respelt)} as {spelling}")
        place = {key: position for position, key in enumerate(levels)}
        positions = np.array([place[key] for key in keys])
        codes[label] = positions[column.cat.codes.to_numpy()]
        if use.value and column.cat.ordered and column is not current:
            _note_order(use, label, current, [levels[key] for key in keys], repairs)

    names = list(levels.values())
    if len({type(name) for name in names}) > 1:
        names = [str(name) for name in names]
    if absent := use.labels - set(names):
        raise ValueError(
            f"The formula names the level {listing(absent)}, but column {use.name!r} holds only "
            f"{listing(names)} in the current and historical data, after trimming. Name one of "
            "those, or code the column as 0 and 1."
        )
    dtype = pd.CategoricalDtype(names, ordered=bool(current.cat.ordered))
    aligned = {k: pd.Series(pd.Categorical.from_codes(v, dtype=dtype)) for k, v in codes.items()}
    if not dtype.ordered:
        aligned = {k: v.cat.reorder_categories(sorted(names)) for k, v in aligned.items()}
    return aligned


def _choose_key(versions: Versions) -> Callable[[Any], Any]:
    """Levels match by their value as numbers, unless a frame keeps "1.1" and "1.10" apart."""
    for column in versions.values():
        values = column.cat.categories
        if len(set(map(cells.level_key, values))) < len(set(map(cells.text_key, values))):
            return cells.text_key
    return cells.level_key


def _check_unambiguous(use: Use, label: str, values: list[Any], keys: list[Any]) -> None:
    twins = pd.Series(keys, dtype=object).duplicated(keep=False)
    if twins.any():
        raise ValueError(
            f"Column {use.name!r} in {label} has levels that differ only in case or spelling: "
            f"{listing(v for v, twin in zip(values, twins, strict=True) if twin)}. That is "
            "ambiguous. Spell them alike if they are one level, or rename them if they are not."
        )


def _unknown_levels(use: Use, label: str, new: list[Any], known: list[Any]) -> ValueError:
    if use.status:
        return ValueError(
            f"Column {use.name!r} in {label} holds {listing(new)}, but a censoring status must "
            "be 'none' (an event), 'right' or 'left'. Recode it, as in "
            f"data[{use.name!r}].map({{1: 'none', 0: 'right'}})."
        )
    remedy = "Recode them to match, or drop those rows."
    if use.predictor:
        remedy += f" If they are sites or the like, use a group-specific term: (1|{use.name})."
    return ValueError(
        f"Column {use.name!r} in {label} has levels that the current data lack: {listing(new)}. "
        f"The current data, which define the model, have {listing(known)}. {remedy}"
    )


def _note_order(
    use: Use, label: str, current: pd.Series, order: list[Any], repairs: list[str]
) -> None:
    used = current.cat.categories.tolist()
    used = used if current.cat.ordered else sorted(used, key=str)
    if [level for level in used if level in order] != [level for level in order if level in used]:
        repairs.append(
            f"column {use.name!r} in {label}: levels put in the current order, {listing(used, 10)}"
        )
