"""Which rows of the current data and of one study can speak to each other."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bambi_ppdcpp.arrays.linear import RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows


class Overlap:
    """A row is inside the other side's reach if it is in the row space of its every design."""

    def __init__(
        self,
        current: Rows,
        historical: Rows,
        terms: Mapping[str, tuple[str, ...]],
        implicit_intercept: bool,
    ):
        self.current, self.historical = current, historical
        self._terms, self._implicit_intercept = terms, implicit_intercept
        self.scale = {
            name: column_scale(self.design(current, name), self.design(historical, name))
            for name in terms
        }
        self.historical_spaces = self._row_spaces(historical, np.ones((1, len(historical))))
        self.comparable = self._inside(self.historical_spaces, current)

    def design(self, rows: Rows, name: str = "X") -> Array:
        X = rows.X if name == "X" else rows.extra[name]
        if self._implicit_intercept or not X.shape[-1]:
            X = np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1)
        return X

    def _row_spaces(self, rows: Rows, used: Array) -> dict[str, RowSpace]:
        return {
            name: RowSpace.of(self.design(rows, name), used * rows.size * rows.weight, scale)
            for name, scale in self.scale.items()
        }

    def _inside(self, spaces: dict[str, RowSpace], rows: Rows) -> Array:
        inside = np.ones((1, len(rows)), dtype=bool)
        for name, space in spaces.items():
            inside = inside & space.contains(self.design(rows, name))
        return inside

    @cached_property
    def current_spaces(self) -> dict[str, RowSpace]:
        return self._row_spaces(self.current, self.comparable)

    @cached_property
    def covered(self) -> Array:
        """The historical rows that the comparable current rows can speak to."""
        return self._inside(self.current_spaces, self.historical)

    def separating_terms(self, trial: int) -> list[str]:
        """The terms in the directions where the current rows leave the history's row space."""
        found = []
        for name, space in self.historical_spaces.items():
            scaled = self.design(self.current, name) / space.scale[:, None, :]
            outside = np.abs(scaled @ space.null @ space.null.mT).max(axis=1)
            outside = outside[min(trial, len(outside) - 1)]
            limit = max(1e-3 * outside.max(), 1e-13)
            found += [t for t, v in zip(self._terms[name], outside, strict=False) if v > limit]
        return [term for term in dict.fromkeys(found) if not term.endswith("Intercept")] or found
