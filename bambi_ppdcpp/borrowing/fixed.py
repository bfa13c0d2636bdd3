"""Weights that the user chose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.protocol import WeightRule, Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.wording import brief

# The weights that `planning.calibrate` tries.
WEIGHTS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)


@dataclass(frozen=True, repr=False, eq=False)
class Fixed(WeightRule):
    alpha: float | Array  # one number, or one for each row that is kept

    fixed = True

    @property
    def exchangeable(self) -> bool:
        return np.ndim(self.alpha) == 0

    def describe(self, data: Inputs, weights: Weights) -> str:
        if isinstance(self.alpha, np.ndarray):
            return "The analyst gave each historical row its weight."
        return f"The analyst fixed the weight at {brief(self.alpha, 6)}."

    def candidates(self, data: Inputs) -> list[Any]:
        """A single arm must borrow something."""
        return list(dict.fromkeys([self.alpha, *WEIGHTS[bool(data.single_arm) :]]))

    def weigh(self, comparison: Comparison) -> Array:
        return np.atleast_2d(self.alpha)

    def __repr__(self) -> str:
        if isinstance(self.alpha, np.ndarray):
            return "fixed, row by row"
        return {0.0: "none", 1.0: "pool"}.get(self.alpha, f"fixed at {self.alpha:g}")
