"""The response as arrays: the outcome, and whatever else its columns hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.checks import check_finite, check_support
from bambi_ppdcpp.data.uses import Usage
from bambi_ppdcpp.design.terms import Part
from bambi_ppdcpp.messages import listing


@dataclass(frozen=True, eq=False)
class Response:
    """How to read the left side of the formula."""

    name: str
    part: Part
    usage: Usage
    # The names in `Rows` of the columns after the outcome, such as ("censoring",).
    beside: tuple[str, ...] = ()
    total: str | None = None  # the name in `Rows` of the sum of several counts
    event: Any = None  # what a binary outcome codes as 1
    by_position: bool = False  # a category is coded as its place among the levels
    hook: Callable[[Array], Array] | None = None  # a custom family's own reading of the values

    def arrays(self, frame: pd.DataFrame, label: str) -> dict[str, Array]:
        data = self._numbers(self.part.values(frame, label), label)
        if self.hook is not None:
            data = np.asarray(self.hook(data), dtype=float)
        arrays = {"y": data, "size": np.ones(len(data))}
        if self.total:
            arrays[self.total] = data.sum(axis=1)
        elif self.beside:
            arrays |= dict(zip(("y", *self.beside), np.ascontiguousarray(data.T), strict=True))
        self._check(arrays, label)
        return arrays

    def _numbers(self, values: Any, label: str) -> Array:
        levels = self.part.levels
        if levels is None:
            return np.array(values, dtype=float)
        if self.event is not None:
            return np.asarray(values == self.event, dtype=float)
        positions = self.part.positions(values)
        if np.any(positions < 0):
            raise ValueError(
                f"The outcome {self.name!r} has levels in {label} that the current data lack: "
                f"{listing(pd.unique(values[positions < 0]))}. Compute it as a column of every "
                "frame, and declare all its levels with pandas.Categorical."
            )
        return positions.astype(float) if self.by_position else np.eye(len(levels))[positions]

    def _check(self, arrays: dict[str, Array], label: str) -> None:
        y = arrays["y"]
        if "weight" in arrays:
            check_finite(arrays["weight"][:, None], [self.name], label)
            if (negative := arrays["weight"] < 0).any():
                raise ValueError(
                    f"The outcome {self.name!r} in {label} has negative weights: "
                    f"{listing(arrays['weight'][negative])}. Correct them."
                )
        if "lower" in arrays and (outside := (y < arrays["lower"]) | (y > arrays["upper"])).any():
            raise ValueError(
                f"The outcome {self.name!r} in {label} has values outside its bounds: "
                f"{listing(y[outside])}. Correct those values, or widen the bounds."
            )
        usage = self.usage
        if usage.event and not np.isin(arrays["censoring"], (0, 1)).all():
            raise ValueError(
                f"The event {usage.event!r} in {label} takes the values "
                f"{listing(np.unique(1 - arrays['censoring']))}, but it must be 1 or true, and 0 "
                "or false if censored. Write it as a comparison, such as `status == 2`."
            )
        if (
            usage.family.time
            and usage.family.allows_zero
            and np.any((arrays.get("censoring", 0) < 0) & (y == 0))
        ):
            raise ValueError(
                f"The outcome {self.name!r} in {label} is left-censored at a time of 0, which has "
                "no probability. Give the time by which the event was known to have happened."
            )
        name = str(usage.time) if usage.event else self.name
        check_support(usage.family, y, name, label, timed=usage.timed)
