"""Give one column the same type in every data set: numbers, or a factor."""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.cells import MAX_CODES, is_text
from bambi_ppdcpp.data.levels import Declared, Versions, as_factor
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing


def reconcile(
    use: ColumnUse, usage: FormulaUsage, versions: Versions, declared: Declared, repairs: list[str]
) -> dict[str, pd.Series]:
    other = [label for label, v in versions.items() if not is_text(v) and not cells.is_numbers(v)]
    if other:
        if use.bare or len(other) < len(versions):
            raise ValueError(
                f"Column {use.name!r} in {other[0]} has type {versions[other[0]].dtype}, which a "
                "formula cannot use. Convert it to numbers or text in every data set."
            )
        return dict(versions)
    if use.status:
        return as_factor(use, usage, versions, declared, repairs)
    is_category = CURRENT in declared
    if _holds_numbers(use, versions, is_category):
        aligned = {label: as_numbers(use, usage, label, versions, repairs) for label in versions}
        if use.factor:
            aligned = {
                label: cells.integer_if_possible(column) for label, column in aligned.items()
            }
            levels = as_factor(use, usage, aligned, declared, repairs)
            aligned = levels if use.category else aligned
        elif use.value and usage.family.two_levels and is_text(versions[CURRENT]):
            repairs.append(f"column {use.name!r}: the event is 1, or true")
    else:
        for label, column in versions.items():
            if is_text(column) and not use.factor:
                _check_not_misread(use, label, column, is_category)
        aligned = as_factor(use, usage, versions, declared, repairs)
    return aligned


def _holds_numbers(use: ColumnUse, versions: Versions, is_category: bool) -> bool:
    if use.labels and not use.numeric and is_text(versions[CURRENT]):
        return False
    if use.numeric or cells.is_numbers(versions[CURRENT]):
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


def as_numbers(
    use: ColumnUse, usage: FormulaUsage, label: str, versions: Versions, repairs: list[str]
) -> pd.Series:
    column = versions[label]
    if is_text(column):
        values = column.cat.categories
        unread = [value for value in values if cells.as_number(value) is None]
        if use.event and len(unread) == len(values) and all(map(is_text, versions.values())):
            raise ValueError(
                f"Column {use.name!r} in {label} holds {listing(unread)}, but the event of Surv() "
                f"must be 1 or true, and 0 or false if censored. "
                f"{usage.event_advice(use.name, unread)}"
            )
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


def _misread(use: ColumnUse, label: str, values: list[Any]) -> ValueError:
    commas = [str(value) for value in values if cells.COMMA.fullmatch(str(value))]
    if commas and all(map(cells.THOUSANDS.fullmatch, commas)):
        remedy = (
            f"Read the file with thousands=',' in pandas.read_csv if {commas[0]!r} is "
            f"{commas[0].replace(',', '')}, or with decimal=',' if the comma is a decimal mark."
        )
    elif commas:
        remedy = "Read the file with decimal=',' in pandas.read_csv."
    elif any(cells.LIMIT.fullmatch(str(value)) for value in values):
        instead = "use censored(value, status)" if use.value else "replace them with numbers"
        remedy = (
            f"A value beyond a limit is not missing: {instead}. Dropping them (na_values= in "
            "pandas.read_csv) would remove the most extreme rows."
        )
    elif all(map(cells.resembles_number, values)):
        remedy = "Remove the units or signs, so that only numbers in one unit are left."
    else:
        remedy = (
            "Replace them with numbers. If they stand for missing values, mark them so "
            "(na_values= in pandas.read_csv) and pass dropna=True."
        )
    if use.predictor and not use.numeric:
        remedy += f" If they really are levels of a factor, pass categorical=[{use.name!r}]."
    return ValueError(
        f"Column {use.name!r} in {label} has entries that are not plain numbers: "
        f"{listing(values)}. {remedy}"
    )


def _check_not_misread(use: ColumnUse, label: str, column: pd.Series, is_category: bool) -> None:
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


MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(\d{{4}}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(\d\d){{1,2}}|\d\d?\.\d\d?\.\d{{4}}"
    rf"|\d\d?[- ]?{MONTH}[- ]?(\d\d){{1,2}})([ T:]\d\d?:.*)?",
    re.IGNORECASE,
)
DURATION = re.compile(r"-?\d+ days( \+?\d\d:\d\d:[\d.]+)?")


def kind_of(column: pd.Series) -> str | None:
    """Whether a column that has been read holds "dates", "durations" or neither."""
    if column.dtype.kind == "m":
        return "durations"
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates"
    if not cells.is_text(column):
        return None
    kinds = {_kind_of_cell(value) for value in column.cat.categories[:20]}
    return kinds.pop() if len(kinds) == 1 else None


def _kind_of_cell(value: Any) -> str | None:
    if isinstance(value, datetime.timedelta) or DURATION.fullmatch(str(value)):
        return "durations"
    return "dates" if isinstance(value, datetime.date) or DATE.fullmatch(str(value)) else None


def check_dates(use: ColumnUse, versions: Mapping[str, pd.Series], is_category: bool) -> None:
    """Refuse dates, unless they label a few shared visits or groups, or a function takes them."""
    dated = [label for label, column in versions.items() if kind_of(column)]
    if not dated:
        return
    current = next(iter(versions.values()))
    if use.numeric:
        usable = False
    elif all(map(cells.is_text, versions.values())):
        levels = set(current.cat.categories)
        shared = all(levels.issuperset(column.cat.categories) for column in versions.values())
        few = len(levels) <= max(cells.MAX_CODES, len(current) / 5)
        usable = use.factor or not use.bare or (shared and (few or is_category))
    else:
        usable = not use.bare and len(dated) == len(versions)
    if not usable:
        raise date_error(use.name, dated[0], versions[dated[0]])


@contextmanager
def blaming_dates(current: pd.DataFrame) -> Iterator[None]:
    """Name the dates, if a formula that computes with them gives something other than numbers."""
    try:
        yield
    except (TypeError, ValueError) as error:
        about_types = isinstance(error, TypeError) or "unrecognized type" in str(error)
        for name, column in current.items():
            if about_types and "keyword argument" not in str(error) and kind_of(column):
                raise date_error(name, CURRENT, column) from error
        raise


def date_error(name: str, label: str, column: pd.Series) -> ValueError:
    stored = "" if cells.is_text(column) else f"has type {column.dtype}, so it "
    values = f"data[{name!r}]"
    if kind_of(column) == "durations":
        days = f"pd.to_timedelta({values}) / pd.Timedelta(days=1)"
        how = "in the same unit"
    else:
        if isinstance(column.dtype, pd.PeriodDtype):
            values += ".dt.to_timestamp()"
        days = f"(pd.to_datetime({values}) - start) / pd.Timedelta(days=1)"
        how = "counted from a date `start` that means the same in each, such as randomisation"
    return ValueError(
        f"Column {name!r} in {label} {stored}holds {kind_of(column)}, which a formula cannot "
        f"use. Convert it to numbers in every data set, {how}: data[{name!r}] = {days}."
    )
