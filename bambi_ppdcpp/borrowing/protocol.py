"""The simple kind of borrowing method: a rule that weighs one study at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.inputs import Inputs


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


class WeightRule(ABC):
    """A rule that can also describe itself, to a report and to `planning`.

    Subclasses are frozen dataclasses of settings, whose `repr` is saved with the result.
    """

    references: ClassVar[tuple[str, ...]] = ()  # the works that `describe` cites
    cost: ClassVar[float] = 1  # the work of one analysis, against that of PPD-CPP
    fixed: ClassVar[bool] = False  # whether the weights are known before the current data

    @abstractmethod
    def weigh(self, comparison: Comparison) -> ArrayLike | Weights: ...

    @abstractmethod
    def describe(self, data: Inputs, weights: Weights) -> str:
        """A few sentences for a methods section, about how this study's weights were chosen."""

    def candidates(self, data: Inputs) -> list[Any]:
        """The values of `borrow` that `planning.calibrate` tries, starting with this rule."""
        return [self]

    @property
    def exchangeable(self) -> bool:
        """Whether the rule gives the same weights to the same rows in any order."""
        return True

    @property
    def uses_likelihood_only(self) -> bool:
        """Whether the rule sees the data only through their likelihood or their ranks.

        Patients can then be added into totals, as an exact calculation does.
        """
        return True


@dataclass(frozen=True, repr=False)
class UserRule(WeightRule):
    """Any other object with a `weigh` method. Nothing more is assumed of it."""

    rule: Rule

    def __repr__(self) -> str:
        return repr(self.rule)

    def weigh(self, comparison: Comparison) -> ArrayLike | Weights:
        return self.rule.weigh(comparison)

    def describe(self, data: Inputs, weights: Weights) -> str:
        return (
            f"The weights came from the analyst's own rule, {display_name(self.rule)}, which this "
            "report cannot describe."
        )

    def candidates(self, data: Inputs) -> list[Any]:
        return [self.rule]

    @property
    def exchangeable(self) -> bool:
        return False

    @property
    def uses_likelihood_only(self) -> bool:
        return False


def self_describing(rule: Rule) -> WeightRule:
    """A subclass that overrides `weigh` alone may weigh in any way, so it counts as the user's."""
    author = next((kind for kind in type(rule).__mro__ if "weigh" in vars(kind)), object)
    return rule if isinstance(rule, WeightRule) and "describe" in vars(author) else UserRule(rule)


def display_name(rule: Any) -> str:
    """Python's default `repr` is an address, which tells a reader nothing."""
    return type(rule).__name__ if type(rule).__repr__ is object.__repr__ else repr(rule)


def multiples(value: float, factors: Sequence[float]) -> list[float]:
    """Rounded multiples of a setting, to try in its place."""
    return [float(f"{value * factor:.3g}") for factor in factors]


def with_other_margins(rule: Any) -> list[Any]:
    """The candidates of a rule that is tuned by its `margin`."""
    margins = multiples(rule.margin, (0.2, 0.35, 0.5, 0.7, 1.4))
    return [rule, *(replace(rule, margin=margin) for margin in margins)]
