"""The simple kind of borrowing method: a rule that weighs one study at a time."""

from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison


@dataclass(frozen=True)
class Weights:
    """A built-in rule's answer: α, with the evidence for it."""

    alpha: Array  # (trials, 1) or (trials, historical rows)
    raw: Array | None = None  # before discarding and the cap, if that differs
    score: Array | None = None  # S, in the shape of `alpha`
    curve: Curve | None = None
    details: dict[str, Any] = field(default_factory=dict)  # entries of the `borrowing` group

    @classmethod
    def from_curve(cls, curve: Curve, score: Array, **details: Any) -> "Weights":
        """Calibrate S. A row without one gets no weight."""
        raw = np.nan_to_num(curve(score))
        return cls(curve.keep(raw), raw, score, curve, details)


@runtime_checkable
class Rule(Protocol):
    """A way of choosing α. Any object with this method can be passed as `borrow`.

    The rule is called once for each historical study. The cap, the likelihood, the `borrowing`
    group and the diagnostics are taken care of, and its `repr` is recorded with the result.

    Examples
    --------
    >>> import numpy as np
    >>> class MatchCurrentSize:
    ...     def weigh(self, comparison):
    ...         return np.minimum(1, comparison.n / comparison.m)
    """

    def weigh(self, comparison: Comparison) -> "ArrayLike | Weights":
        """Choose the weights for one historical study.

        Parameters
        ----------
        comparison : Comparison
            The two data sets as arrays, with a first axis of trials.

        Returns
        -------
        array_like
            Weights in [0, 1]: a number, one per trial with shape (trials,), or one per
            historical row with shape (trials, rows).
        """
        ...
