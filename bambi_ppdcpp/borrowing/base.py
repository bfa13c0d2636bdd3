"""The two kinds of borrowing method, and what each must say about itself.

A rule weighs one study at a time. A method turns the whole history into a mixture prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.posterior.engine import Posterior, array_posterior, mixture_posterior
from bambi_ppdcpp.posterior.mixture import Mixture, without_history
from bambi_ppdcpp.posterior.mixture_posterior import MixturePosterior
from bambi_ppdcpp.posterior.model_spec import WeightedRows, fully_weighted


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
    def describe(self, data: ModelData, weights: Weights) -> str:
        """A few sentences for a methods section, about how this study's weights were chosen."""

    def candidates(self, data: ModelData) -> list[Any]:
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

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            f"The weights came from the analyst's own rule, {display_name(self.rule)}, which this "
            "report cannot describe."
        )

    def candidates(self, data: ModelData) -> list[Any]:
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


# Past this many rows a posterior is nearly normal, and a few draws pin it down.
MANY_ROWS = 20_000


@dataclass(frozen=True)
class Sweep:
    """A method's own dial, for `sensitivity` to turn."""

    name: str  # in a sentence
    label: str  # on an axis
    chosen: float
    values: Array  # those to visit by default
    highest: float
    at: Callable[[float], Mixture]
    title: str = ""  # in a report, if that differs from `name`
    meaning: str = ""  # a sentence on what its values stand for


@dataclass(frozen=True)
class Borrowing:
    """What a method decided."""

    mixture: Mixture
    weights: Mapping[str, Weights]  # by study, like `rules`
    rules: Mapping[str, str]
    # The method has no α of its own, so `weights` only say how to share out what is gained.
    equivalent: bool = False
    inner: "Borrowing | None" = None  # the decision of the rule that a mixture wraps
    vague_weight: Array | None = None  # the prior probability of what that mixture adds
    failures: Mapping[str, Array] = field(default_factory=dict)  # of simulated trials, by reason


class BorrowingContext:
    """All the studies set against the current data, with the work that methods can share.

    With `with_current=False` the current rows only stand in for the design, and a method must
    give the prior that the history implies by itself.
    """

    def __init__(
        self,
        model_data: ModelData,
        *,
        seed: int = 0,
        draws: int | None = None,
        with_current: bool = True,
    ):
        self.model_data, self.spec, self.max_borrowed = (
            model_data,
            model_data.spec,
            model_data.max_borrowed,
        )
        self.comparisons = {name: Comparison(model_data, name) for name in model_data.studies}
        self.with_current, self.real = with_current, model_data.sampler is not None
        rows = len(model_data.current) + sum(map(len, model_data.studies.values()))
        self.seed, self.draws = (
            seed,
            draws or (1024 if rows <= MANY_ROWS or self.spec.linear else 256),
        )
        self._last: dict[str, tuple[Mixture, Any]] = {}

    def run(self, method: "Method") -> Borrowing:
        """Apply a method, and gather the trials in which it failed."""
        for comparison in self.comparisons.values():
            comparison.failures = {}
        borrowing = method.borrow(self)
        failures: dict[str, Array] = {}
        for comparison in self.comparisons.values():
            for reason, failed in comparison.failures.items():
                failures[reason] = failed | failures.get(reason, False)
        return replace(borrowing, failures=failures)

    def require(self, holds: Array, reason: str) -> None:
        next(iter(self.comparisons.values())).require(holds, reason)

    def require_current(self, name: str) -> None:
        if not self.with_current:
            raise ValueError(
                f"{name} depends on the current outcomes, so it gives no prior before they exist. "
                "Use a fixed weight, MetaAnalytic or Commensurate, alone or inside Robust."
            )

    def cap(self, studies: Iterable[str]) -> Array | None:
        """The most observations that may be borrowed in each trial, from these studies."""
        if not isinstance(self.max_borrowed, str):
            return None if self.max_borrowed is None else np.full(1, self.max_borrowed)
        self.require_current("max_borrowed='current'")
        comparable = np.zeros((1, 1), dtype=bool)
        for name in studies:
            self.comparisons[name].require_comparable()
            comparable = comparable | self.comparisons[name].comparable
        return np.sum(self.model_data.current.count * comparable, axis=-1)

    def comparable(self, mixture: Mixture) -> Array:
        """The current rows that a borrowed study can speak to, or any study if none is borrowed."""
        comparable = borrows = np.zeros((1, 1), dtype=bool)
        for part, comparison in zip(mixture[0].parts, self.comparisons.values(), strict=False):
            used = part.weight.any(axis=-1, keepdims=True)
            comparable, borrows = comparable | (comparison.comparable & used), borrows | used
        return np.where(borrows, comparable, self.model_data.comparable)

    def parts(self, weights: Mapping[str, Weights]) -> list[WeightedRows]:
        return [
            WeightedRows(rows, weights[name].alpha, True)
            for name, rows in self.model_data.studies.items()
        ]

    def posterior(self, mixture: Mixture) -> Posterior:
        return self._fit("posterior", array_posterior, self.model_data.current, mixture)

    def prior(self, mixture: Mixture) -> MixturePosterior:
        return self._fit("prior", mixture_posterior, None, mixture)

    @cached_property
    def without_borrowing(self) -> Posterior:
        empty = without_history(
            [fully_weighted(rows, True) for rows in self.model_data.studies.values()][:1]
        )
        return array_posterior(self.spec, self.model_data.current, (empty,), self.seed, self.draws)

    def _fit(self, kind: str, fit: Callable[..., Any], current: Any, mixture: Mixture) -> Any:
        """The last fit of each kind is kept, as several figures rest on it."""
        before, found = self._last.get(kind, (None, None))
        if before is not mixture:
            found = fit(self.spec, current, mixture, self.seed, self.draws, found)
            self._last[kind] = mixture, found
        return found


class Method(ABC):
    """Subclasses are frozen dataclasses of settings. Their `repr` is saved with the result."""

    @abstractmethod
    def borrow(self, context: BorrowingContext) -> Borrowing: ...

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        """The paragraphs of a methods section, for the decision that `borrow` returned."""
        return [f"The history entered through the analyst's own method, {display_name(self)}."]

    @property
    def references(self) -> tuple[str, ...]:
        """The works that `describe` cites."""
        return ()

    def cost(self, studies: int) -> float:
        """The work of one analysis, against that of PPD-CPP on one study."""
        return studies**0.5

    def candidates(self, data: ModelData) -> list[Any]:
        """The values of `borrow` that `planning.calibrate` tries, starting with this method."""
        return [self]

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep | None:
        """The setting that `sensitivity` varies. With None, it scales the weights."""
        return None

    def held_at(self, borrowing: Borrowing) -> "Method":
        """A method that gives the same prior, and takes nothing more from the current outcomes."""
        return self

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        """Warnings about a real analysis."""
        return []

    @property
    def rules(self) -> Mapping[str, WeightRule]:
        """Each study's rule, if the method is a plain power prior."""
        return {}

    @property
    def exchangeable(self) -> bool:
        """As for `WeightRule`."""
        return True

    @property
    def uses_likelihood_only(self) -> bool:
        """As for `WeightRule`."""
        return True


@dataclass(frozen=True)
class Wrapper(Method):
    """A method around any other value of `borrow`, which `resolve` makes a method too."""

    rule: Any

    def around(self, method: Any) -> "Wrapper":
        return replace(self, rule=method)

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        changed = f"That prior was then changed by the analyst's own method, {display_name(self)}."
        return [*self.rule.describe(data, borrowing.inner or borrowing), changed]

    @property
    def references(self) -> tuple[str, ...]:
        return self.rule.references

    def cost(self, studies: int) -> float:
        return 0.5 + 1.2 * self.rule.cost(studies)

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        return self.rule.notes(context, borrowing.inner or borrowing)

    @property
    def exchangeable(self) -> bool:
        return self.rule.exchangeable

    @property
    def uses_likelihood_only(self) -> bool:
        return self.rule.uses_likelihood_only
