"""Weights that the user chose."""

from dataclasses import dataclass

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.comparison import Comparison


@dataclass(frozen=True, repr=False, eq=False)
class Fixed:
    alpha: float | Array  # one number, or one for each row that is kept

    def weigh(self, comparison: Comparison) -> Array:
        return np.atleast_2d(self.alpha)

    def __repr__(self) -> str:
        if isinstance(self.alpha, np.ndarray):
            return "fixed, row by row"
        return {0.0: "none", 1.0: "pool"}.get(self.alpha, f"fixed at {self.alpha:g}")
