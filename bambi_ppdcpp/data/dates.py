"""Dates and durations, which a model can use only once they are numbers in a stated unit."""

import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.uses import Use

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


def check_dates(use: Use, versions: Mapping[str, pd.Series], is_category: bool) -> None:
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
