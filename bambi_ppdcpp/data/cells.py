"""Read the cells of one column: trim text, recognise numbers, and treat blanks as missing.

`read_column` reduces pandas' many types to NumPy numbers (`is_numbers`) and categories (`is_text`),
and leaves dates as they are. It looks at one column of one data set. Whether text such as "1"
should be a number depends on the other data sets too, so `columns` decides that.
"""

import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bambi_ppdcpp.messages import listing

# White space, with the no-break space, the zero-width space and the byte-order mark.
PADDING = " \t\r\n\u00a0\u200b\ufeff"
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
# Such as "1,5" or "1,500.2". `THOUSANDS` matches those whose commas could separate thousands.
NUMBER_WITH_COMMA = re.compile(r"[+-]?[\d.' ]*,\d+(\.\d+)?(e[+-]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
# Such as "<0.05", a value below the limit of detection.
BEYOND_LIMIT = re.compile(r"(<=?|>=?|≤|≥) *[+-]?[\d.,]+")
# Such as "10 mg", "5%" or "$3".
NUMBER_WITH_UNIT = re.compile(r"[^\w]{0,2} *[\d.,' \u00a0\u202f]*\d *([^\d\s]{1,8})?")
MISSING_MARKERS = {".", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
BOOLEANS = {"true": 1.0, "false": 0.0}
# Text with more distinct numbers than this holds measurements, not codes for a factor.
MAX_CODES = 10
# What `pandas.read_sas` makes of a zero in a transport (XPT) file.
XPORT_ZERO = 16.0**-65


def read_column(column: pd.Series) -> tuple[pd.Series, str]:
    """A column in standard form, numbered from 0, and a description of any repair (or "").

    Numbers and booleans become int64 or float64. Text becomes a category of trimmed values, in
    which blanks are missing. Dates, durations and complex numbers are returned as they are.
    """
    column = column.reset_index(drop=True)
    dtype = column.dtype
    if dtype.kind in "biuf":
        return _read_numbers(column)
    if dtype.kind in "mMc" or isinstance(dtype, pd.PeriodDtype):
        return column, ""
    return _read_labels(column)


def _read_numbers(column: pd.Series) -> tuple[pd.Series, str]:
    if column.dtype.kind != "f" and not column.hasnans:
        return pd.Series(column.to_numpy(dtype=np.int64, copy=True), copy=False), ""
    numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    zeros = numbers == XPORT_ZERO
    numbers[zeros] = 0
    repair = f"read {XPORT_ZERO:.1e}, a SAS transport file's zero, as 0" if zeros.any() else ""
    return pd.Series(numbers, copy=False), repair


def _read_labels(column: pd.Series) -> tuple[pd.Series, str]:
    """Clean a column of text, objects or categories. For speed, only distinct values are read."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column.astype(object))
    values = [decode(value) for value in distinct.tolist()]
    trimmed = [trim(value) for value in values]
    padded = [old for old, new in zip(values, trimmed, strict=True) if new and old != new]

    # Trimming can make two values equal, or one blank, so the codes are assigned again.
    blank_as_missing = [None if value == "" else value for value in trimmed]
    new_codes, levels = pd.factorize(pd.Series(blank_as_missing, dtype=object))
    codes = np.r_[new_codes, -1][codes]  # a missing cell keeps the code −1
    ordered = categorical and bool(column.cat.ordered)
    cleaned = pd.Series(pd.Categorical.from_codes(codes, levels, ordered))
    if not categorical and not any(isinstance(v, str) or as_number(v) is None for v in levels):
        return to_numbers(cleaned), ""  # numbers that were stored as Python objects
    return cleaned, f"trimmed {listing(padded, 3)}" if padded else ""


def decode(value: Any) -> Any:
    """Bytes, such as `pandas.read_sas` gives, as text."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def trim(value: Any) -> Any:
    value = decode(value)
    return value.strip(PADDING) if isinstance(value, str) else value


def as_number(value: Any) -> float | None:
    """A cell's value as a float, with true as 1 and false as 0, or None if it is no number."""
    if isinstance(value, str):
        return float(value) if PLAIN_NUMBER.fullmatch(value) else BOOLEANS.get(value.lower())
    if isinstance(value, Real | np.bool_) or type(value).__name__ == "Decimal":
        return float(value)
    return None


def resembles_number(value: Any) -> bool:
    """Whether a cell is a number, perhaps with a decimal comma, a unit, or a sign such as "<"."""
    return as_number(value) is not None or bool(NUMBER_WITH_UNIT.fullmatch(str(value)))


def text_key(value: Any) -> str:
    """A key for comparing text, which ignores case and how Unicode encodes an accent."""
    return unicodedata.normalize("NFC", str(value)).casefold()


def level_key(value: Any) -> Any:
    """A key under which spellings of one level are equal: "01", 1 and 1.0, or "Drug" and "drug"."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        return int(value)  # long identifiers do not survive as floats
    number = value if isinstance(value, int) else as_number(value)
    return text_key(value) if number is None else number


def is_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "if"


def is_text(column: pd.Series) -> bool:
    """Whether a column from `read_column` holds labels, which it always stores as a category."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_boolean(column: pd.Series) -> bool:
    """Whether a column, as the user stored it, holds true and false."""
    if column.dtype.kind in "iuf":
        return False
    values = {text_key(trim(value)) for value in column.dropna().unique()}
    return values <= {*BOOLEANS, ""}


def drop_unused(column: pd.Series) -> pd.Series:
    """A categorical column without the levels that no row has.

    pandas' `remove_unused_categories` sorts the rows, so it is skipped if every level is used.
    """
    counts = np.bincount(column.cat.codes.to_numpy(int) + 1, minlength=1)[1:]  # −1 is missing
    all_used = np.count_nonzero(counts) == len(column.cat.categories)
    return column if all_used else column.cat.remove_unused_categories()


def to_numbers(column: pd.Series) -> pd.Series:
    """A category whose levels are all plain numbers, as numbers."""
    numbers = np.array([*map(as_number, column.cat.categories), np.nan], dtype=float)
    return integer_if_possible(pd.Series(numbers[column.cat.codes.to_numpy()]))


def integer_if_possible(column: pd.Series) -> pd.Series:
    values = column.to_numpy()
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    return column.astype(np.int64) if whole else column


def blank_rows(frame: pd.DataFrame) -> pd.Series:
    """The rows with nothing in any cell."""
    blank = frame.isna().to_numpy().copy()
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if not types.is_numeric_dtype(column):
            blank[:, position] |= np.array(
                [isinstance(v, str | bytes) and not trim(v) for v in column], bool
            )
    return pd.Series(blank.all(axis=1))
