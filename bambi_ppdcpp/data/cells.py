"""Reading one column: padding, blanks, and text that stands for a number."""

import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bambi_ppdcpp.messages import listing

PADDING = " \t\r\n\u00a0\u200b\ufeff"
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
COMMA = re.compile(r"[+-]?[\d.' ]*,\d+(\.\d+)?(e[+-]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
LIMIT = re.compile(r"(<=?|>=?|≤|≥) *[+-]?[\d.,]+")
DECORATED = re.compile(r"[^\w]{0,2} *[\d.,' \u00a0\u202f]*\d *([^\d\s]{1,8})?")
MARKERS = {".", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
BOOLEANS = {"true": 1.0, "false": 0.0}
# Text with more distinct numbers than this holds measurements, not codes for a factor.
MAX_CODES = 10
# What `pandas.read_sas` makes of a zero in a transport (XPT) file.
XPORT_ZERO = 16.0**-65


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
    """The number that a cell plainly is, if any."""
    if isinstance(value, str):
        return float(value) if PLAIN.fullmatch(value) else BOOLEANS.get(value.lower())
    if isinstance(value, Real | np.bool_) or type(value).__name__ == "Decimal":
        return float(value)
    return None


def resembles_number(value: Any) -> bool:
    """A number, perhaps with a decimal comma, a unit, or a sign such as "<"."""
    return as_number(value) is not None or bool(DECORATED.fullmatch(str(value)))


def text_key(value: Any) -> str:
    """Text without its case, and with an accent the same whether or not it is a separate mark."""
    return unicodedata.normalize("NFC", str(value)).casefold()


def level_key(value: Any) -> Any:
    """What two spellings of one level have in common."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        return int(value)  # long identifiers do not survive as floats
    number = value if isinstance(value, int) else as_number(value)
    return text_key(value) if number is None else number


def is_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "if"


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_boolean(column: pd.Series) -> bool:
    """Whether a column, as the user stored it, holds true and false."""
    if column.dtype.kind in "iuf":
        return False
    values = {text_key(trim(value)) for value in column.dropna().unique()}
    return values <= {*BOOLEANS, ""}


def drop_unused(column: pd.Series) -> pd.Series:
    """Faster than `remove_unused_categories`, which sorts the rows, if all are used."""
    counts = np.bincount(column.cat.codes.to_numpy(int) + 1, minlength=1)[1:]
    used = np.count_nonzero(counts) == len(column.cat.categories)
    return column if used else column.cat.remove_unused_categories()


def read_column(column: pd.Series) -> tuple[pd.Series, str]:
    """NumPy numbers, or a category of trimmed values with blanks missing; and any repair.

    Dates and other types that are neither are returned as they are.
    """
    column = column.reset_index(drop=True)
    dtype = column.dtype
    categorical = isinstance(dtype, pd.CategoricalDtype)
    if not categorical and dtype.kind in "biuf":
        if dtype.kind != "f" and not column.hasnans:
            return pd.Series(column.to_numpy(dtype=np.int64, copy=True), copy=False), ""
        numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        zeros = numbers == XPORT_ZERO
        numbers[zeros] = 0
        repair = f"read {XPORT_ZERO:.1e}, a SAS transport file's zero, as 0" if zeros.any() else ""
        return pd.Series(numbers, copy=False), repair
    if dtype.kind in "mMc" or isinstance(dtype, pd.PeriodDtype):
        return column, ""

    if categorical:
        codes, values = column.cat.codes.to_numpy(), column.cat.categories.tolist()
    else:
        codes, found = pd.factorize(column.astype(object))
        values = found.tolist()
    values = [decode(value) for value in values]
    trimmed = [trim(value) for value in values]
    padded = [old for old, new in zip(values, trimmed, strict=True) if new and old != new]
    merged, levels = pd.factorize(
        pd.Series([None if v == "" else v for v in trimmed], dtype=object)
    )
    ordered = categorical and bool(column.cat.ordered)
    cleaned = pd.Series(pd.Categorical.from_codes(np.r_[merged, -1][codes], levels, ordered))
    if not categorical and not any(isinstance(v, str) or as_number(v) is None for v in levels):
        return to_numbers(cleaned), ""
    return cleaned, f"trimmed {listing(padded, 3)}" if padded else ""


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
