"""Warnings, progress bars, and checks of arguments with their error messages.

Every other module may use these. `wording` formats numbers for the text of a report.
"""

import inspect
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from types import FrameType
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

T = TypeVar("T")


class BorrowingWarning(UserWarning):
    """The category of this package's warnings about the data or the analysis.

    It is raised when data were repaired, or when the amount borrowed deserves a second look. The
    warnings about a study are also saved with the result.

    See Also
    --------
    summarize : Lists the saved warnings for each study.

    Examples
    --------
    >>> import warnings
    >>> from bambi_ppdcpp import BorrowingWarning, PowerPriorModel, datasets
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", BorrowingWarning)  # stop at any such warning
    ...     model = PowerPriorModel("y ~ age", *datasets.vaccine_trial(), borrow=0.5)
    """


def calling_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and how many frames it is above the caller."""
    frame = inspect.currentframe()
    assert frame is not None
    depth = -1
    inside = (__package__, "functools")  # a cached property is called through functools
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Raise a `BorrowingWarning` that points at the user's line."""
    warnings.warn(message, BorrowingWarning, stacklevel=calling_frame()[1] + 1)


def progress(steps: Iterable[T], title: str, shown: bool) -> Iterable[T]:
    """A progress bar that appears only once the work has taken two seconds."""
    return tqdm(steps, title, delay=2, leave=False) if shown else steps


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The `repr` of the first `limit` values, joined by commas, with "..." if there are more."""
    head = [
        value.item() if isinstance(value, np.generic) else value
        for value in islice(values, limit + 1)
    ]
    return ", ".join(repr(value) for value in head[:limit]) + (", ..." if len(head) > limit else "")


def describe_study(name: str) -> str:
    """A historical data set as messages name it."""
    return "the historical data" if name == "historical" else f"the historical study {name!r}"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {listing(choices, 20)}, not {value!r}.")


def check_number(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, *, from_low: bool = False
) -> None:
    """Require a number strictly between `low` and `high`. With `from_low`, it may equal `low`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if not (low < float(value) < high or (from_low and value == low)):
        bracket = "[" if from_low else "("
        raise ValueError(f"`{name}` must lie in {bracket}{low:g}, {high:g}), not {value!r}.")


def check_integer(name: str, value: Any, low: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < low:
        raise ValueError(f"`{name}` must be at least {low}, not {value!r}.")


def find_scalar(name: str, labels: Collection[str]) -> str:
    """The parameter among `labels` that the user means by `name`.

    That is `name` itself, or the only level of a term: "arm" may stand for "arm[treated]".
    """
    if name in labels:
        return name
    levels = [label for label in labels if label.startswith(f"{name}[")]
    if len(levels) != 1:
        raise ValueError(
            f"{name!r} is not one parameter of the model. Choose from "
            f"{listing(levels or labels, 15)}."
        )
    return levels[0]
