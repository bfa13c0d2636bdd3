"""Give one column the same type in every data set: numbers, or a factor.

Data sets from different systems often store one variable differently, say as text in one and as
numbers in another. `reconcile` chooses the type, from the column's use in the formula and from its
contents, and `levels` then matches the levels of a factor. Text that would become a factor only
because a few cells are not numbers ("<0.5", "1,5", "N/A") is refused, and so are most dates.
"""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.cells import MAX_CODES, is_text
from bambi_ppdcpp.data.levels import ColumnBySource, DeclaredTypes, as_factor
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing

# Dates as text, such as "2020-01-31", "31/01/20", "31.01.2020" or "31JAN2020", with any time.
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(\d{{4}}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(\d\d){{1,2}}|\d\d?\.\d\d?\.\d{{4}}"
    rf"|\d\d?[- ]?{MONTH}[- ]?(\d\d){{1,2}})([ T:]\d\d?:.*)?",
    re.IGNORECASE,
)
DURATION = re.compile(r"-?\d+ days( \+?\d\d:\d\d:[\d.]+)?")


def reconcile(
    use: ColumnUse,
    usage: FormulaUsage,
    by_source: ColumnBySource,
    declared: DeclaredTypes,
    repairs: list[str],
) -> dict[str, pd.Series]:
    """One column of every data set, converted to a common type and keyed as `by_source` is."""
    other_types = [
        label
        for label, column in by_source.items()
        if not (is_text(column) or cells.is_numbers(column))
    ]
    if other_types:  # such as dates, which only a function in the formula can take
        if use.bare or len(other_types) < len(by_source):
            label = other_types[0]
            raise ValueError(
                f"Column {use.name!r} in {label} has type {by_source[label].dtype}, which a "
                "formula cannot use. Convert it to numbers or text in every data set."
            )
        return dict(by_source)
    if use.status:
        return as_factor(use, usage, by_source, declared, repairs)

    is_category = CURRENT in declared
    if not _holds_numbers(use, by_source, is_category):
        for label, column in by_source.items():
            if is_text(column) and not use.factor:
                _check_not_misread(use, label, column, is_category)
        return as_factor(use, usage, by_source, declared, repairs)

    numbers = {label: as_numbers(use, usage, label, by_source, repairs) for label in by_source}
    if use.factor:
        # The levels of numeric codes are always checked. They stay numbers where the formula
        # itself makes the factor, as `C(dose)` does.
        codes = {label: cells.integer_if_possible(column) for label, column in numbers.items()}
        factors = as_factor(use, usage, codes, declared, repairs)
        return factors if use.category else codes
    if use.value and usage.family.two_levels and is_text(by_source[CURRENT]):
        repairs.append(f"column {use.name!r}: the event is 1, or true")
    return numbers


def _holds_numbers(use: ColumnUse, by_source: ColumnBySource, is_category: bool) -> bool:
    """Whether to read a column as numbers. The first rule that applies decides.

    `is_category` says that the user stored the current data's column as a pandas category.
    """
    if use.labels and not use.numeric and is_text(by_source[CURRENT]):
        return False
    if use.numeric or cells.is_numbers(by_source[CURRENT]):
        return True
    if is_category and (use.factor or not use.outcome):
        return False
    if any(map(cells.is_numbers, by_source.values())):
        return True
    # It is text everywhere. A few whole numbers, such as "1" and "2", may be a factor's codes.
    values = {value for column in by_source.values() for value in column.cat.categories}
    numbers = {cells.as_number(value) for value in values}
    if use.factor or None in numbers:
        return False
    boolean = all(str(value).lower() in cells.BOOLEANS for value in values)
    measured = len(numbers) > MAX_CODES or any(number % 1 for number in numbers if number)
    return boolean or measured or use.outcome or use.transformed


def as_numbers(
    use: ColumnUse, usage: FormulaUsage, label: str, by_source: ColumnBySource, repairs: list[str]
) -> pd.Series:
    """The column of the data set `label` as numbers. The other data sets serve to word an error."""
    column = by_source[label]
    if is_text(column):
        values = column.cat.categories
        not_numbers = [value for value in values if cells.as_number(value) is None]
        if use.event and len(not_numbers) == len(values) and all(map(is_text, by_source.values())):
            raise ValueError(
                f"Column {use.name!r} in {label} holds {listing(not_numbers)}, but the event of "
                "Surv() must be 1 or true, and 0 or false if censored. "
                f"{usage.event_advice(use.name, not_numbers)}"
            )
        numeric = [name for name, other in by_source.items() if cells.is_numbers(other)]
        if (
            len(not_numbers) == len(values)
            and numeric
            and not any(map(cells.resembles_number, not_numbers))
        ):
            raise ValueError(
                f"Column {use.name!r} holds {listing(not_numbers)} in {label}, but the numbers "
                f"{listing(np.unique(by_source[numeric[0]]))} in {numeric[0]}. Recode one of them, "
                "for example with Series.map, so that both use the same codes."
            )
        if not_numbers:
            raise _not_numbers_error(use, label, not_numbers)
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


def _check_not_misread(use: ColumnUse, label: str, column: pd.Series, is_category: bool) -> None:
    """Refuse text that would become a factor only because some cells failed to be numbers."""
    values = column.cat.categories.tolist()
    not_numbers = [str(value) for value in values if cells.as_number(value) is None]
    if not not_numbers:
        return
    n_numbers = len(values) - len(not_numbers)
    # In a column stored as a category, "10 mg" or "(0, 5]" is a label. Bare numbers still count.
    n_numeric = n_numbers if is_category else sum(map(cells.resembles_number, values))
    mostly_numbers = n_numeric > max(MAX_CODES, len(values) / 2)
    has_commas = any(map(cells.NUMBER_WITH_COMMA.fullmatch, not_numbers))
    if mostly_numbers or (has_commas and all(map(cells.resembles_number, not_numbers))):
        raise _not_numbers_error(use, label, not_numbers)
    if is_category:
        return

    has_limits = any(map(cells.BEYOND_LIMIT.fullmatch, not_numbers))
    markers = [value for value in not_numbers if value.lower() in cells.MISSING_MARKERS]
    if (has_limits and n_numbers >= len(not_numbers)) or (markers and n_numbers):
        raise _not_numbers_error(use, label, not_numbers)
    if markers:
        raise ValueError(
            f"Column {use.name!r} in {label} has entries that look like missing values: "
            f"{listing(markers)}. Mark them as missing (na_values= in pandas.read_csv), or pass "
            f"categorical=[{use.name!r}] if they are real levels."
        )


def _not_numbers_error(use: ColumnUse, label: str, values: list[Any]) -> ValueError:
    """The error for text among numbers, with the remedy that suits the offending `values`."""
    commas = [str(value) for value in values if cells.NUMBER_WITH_COMMA.fullmatch(str(value))]
    if commas and all(map(cells.THOUSANDS.fullmatch, commas)):
        remedy = (
            f"Read the file with thousands=',' in pandas.read_csv if {commas[0]!r} is "
            f"{commas[0].replace(',', '')}, or with decimal=',' if the comma is a decimal mark."
        )
    elif commas:
        remedy = "Read the file with decimal=',' in pandas.read_csv."
    elif any(cells.BEYOND_LIMIT.fullmatch(str(value)) for value in values):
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


def check_dates(use: ColumnUse, by_source: Mapping[str, pd.Series], is_category: bool) -> None:
    """Refuse dates, unless they label a few shared visits or groups, or a function takes them."""
    dated = [label for label, column in by_source.items() if date_kind(column)]
    if not dated:
        return
    current = next(iter(by_source.values()))
    if use.numeric:
        usable = False
    elif all(map(cells.is_text, by_source.values())):
        levels = set(current.cat.categories)
        shared = all(levels.issuperset(column.cat.categories) for column in by_source.values())
        few = len(levels) <= max(cells.MAX_CODES, len(current) / 5)
        usable = use.factor or not use.bare or (shared and (few or is_category))
    else:
        usable = not use.bare and len(dated) == len(by_source)
    if not usable:
        raise date_error(use.name, dated[0], by_source[dated[0]])


@contextmanager
def explain_date_errors(current: pd.DataFrame) -> Iterator[None]:
    """Turn a type error from evaluating the formula into advice on dates, if a column holds any."""
    try:
        yield
    except (TypeError, ValueError) as error:
        about_types = isinstance(error, TypeError) or "unrecognized type" in str(error)
        for name, column in current.items():
            if about_types and "keyword argument" not in str(error) and date_kind(column):
                raise date_error(name, CURRENT, column) from error
        raise


def date_kind(column: pd.Series) -> str | None:
    """Whether a column from `cells.read_column` holds "dates", "durations" or neither (None)."""
    if column.dtype.kind == "m":
        return "durations"
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates"
    if not cells.is_text(column):
        return None
    kinds = {_date_kind_of_cell(value) for value in column.cat.categories[:20]}
    return kinds.pop() if len(kinds) == 1 else None


def _date_kind_of_cell(value: Any) -> str | None:
    if isinstance(value, datetime.timedelta) or DURATION.fullmatch(str(value)):
        return "durations"
    return "dates" if isinstance(value, datetime.date) or DATE.fullmatch(str(value)) else None


def date_error(name: str, label: str, column: pd.Series) -> ValueError:
    """The error for dates or durations, with a line of code that converts them to days."""
    stored = "" if cells.is_text(column) else f"has type {column.dtype}, so it "
    values = f"data[{name!r}]"
    if date_kind(column) == "durations":
        days = f"pd.to_timedelta({values}) / pd.Timedelta(days=1)"
        how = "in the same unit"
    else:
        if isinstance(column.dtype, pd.PeriodDtype):
            values += ".dt.to_timestamp()"
        days = f"(pd.to_datetime({values}) - start) / pd.Timedelta(days=1)"
        how = "counted from a date `start` that means the same in each, such as randomisation"
    return ValueError(
        f"Column {name!r} in {label} {stored}holds {date_kind(column)}, which a formula cannot "
        f"use. Convert it to numbers in every data set, {how}: data[{name!r}] = {days}."
    )
