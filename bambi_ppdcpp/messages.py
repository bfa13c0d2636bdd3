"""How the package talks to its user: warnings, lists of values, and checks of arguments."""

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
    """Data were repaired, or the amount borrowed deserves a second look."""


def calling_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how far it is above our caller."""
    frame = inspect.currentframe()
    assert frame is not None
    depth = -1
    inside = (__package__, "functools")  # the latter calls a cached property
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
    """The first few values, quoted for a message."""
    head = [v.item() if isinstance(v, np.generic) else v for v in islice(values, limit + 1)]
    return ", ".join(repr(v) for v in head[:limit]) + (", ..." if len(head) > limit else "")


def describe_study(name: str) -> str:
    """A historical data set as messages name it."""
    return "the historical data" if name == "historical" else f"the historical study {name!r}"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {listing(choices, 20)}, not {value!r}.")


def check_number(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, *, from_low: bool = False
) -> None:
    """Require a number strictly between two limits; `from_low` admits the lower one."""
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
    """The label that `name` means: itself, or the only level of the term of that name."""
    if name in labels:
        return name
    levels = [label for label in labels if label.startswith(f"{name}[")]
    if len(levels) != 1:
        raise ValueError(
            f"{name!r} is not one parameter of the model. Choose from "
            f"{listing(levels or labels, 15)}."
        )
    return levels[0]
