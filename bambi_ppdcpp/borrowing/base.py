"""The interfaces of a borrowing rule and of a borrowing method.

A *rule* (`Rule`, `WeightRule`) compares one historical study with the current data, and returns
the power prior's weight α for that study's rows as `Weights`.

A *method* (`Method`) is more general. It sees all the studies at once through a
`BorrowingContext`, and returns a `Borrowing`, which holds the prior as a mixture that the
`posterior` package can fit. The plain power prior is the method that applies a rule to each study.

Rules and methods also describe themselves: their text and references for a report, the settings
that `planning.calibrate` tries, and their cost. So no other file needs to know which one is in use.

Arrays have a first axis of trials. Its length is 1 in a real analysis, and larger in a batch of
simulated trials.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.calibration import Curve
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.engine import Posterior, array_posterior, mixture_posterior
from bambi_ppdcpp.posterior.mixture import Mixture, is_plain, without_history
from bambi_ppdcpp.posterior.mixture_posterior import MixturePosterior
from bambi_ppdcpp.posterior.model_spec import WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.sharing.problem import SharedProblem, shared_problem
from bambi_ppdcpp.sharing.results import SharedPosterior, SharedPrior

# With more rows than this a posterior is nearly normal, so fewer importance draws are enough.
MANY_ROWS = 20_000


@dataclass(frozen=True)
class Weights:
    """The weights α that a rule chose for one study, with the statistics behind them."""

    alpha: Array  # (trials, 1) or (trials, historical rows)
    raw: Array | None = None  # α before small weights are discarded, and before the cap
    score: Array | None = None  # the discrepancy S, in the shape of `alpha`
    curve: Curve | None = None  # the calibration curve from S to α
    details: dict[str, Any] = field(default_factory=dict)  # entries of the `borrowing` group

    @classmethod
    def from_curve(cls, curve: Curve, score: Array, **details: Any) -> "Weights":
        """Turn the discrepancy S into α. A row whose S is NaN gets a weight of 0."""
        raw = np.nan_to_num(curve(score))
        return cls(curve.keep(raw), raw, score, curve, details)


@runtime_checkable
class Rule(Protocol):
    """A way of choosing the power prior's weight α, for rules that you write yourself.

    Any object with a `weigh` method can be passed as `borrow`. The method is called once for each
    historical study. The package then applies `max_borrowed`, builds the likelihood and computes
    the diagnostics. The rule's `repr` is saved with the result.

    See Also
    --------
    Comparison : The data that a rule receives.
    PPDCPP : The default rule.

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
    """The base class of the built-in rules, which also describe themselves to other packages.

    Subclasses are frozen dataclasses of settings, whose `repr` is saved with the result.
    """

    references: ClassVar[tuple[str, ...]] = ()  # the works that `describe` cites
    cost: ClassVar[float] = 1  # the computing time of one analysis, relative to PPD-CPP's
    fixed: ClassVar[bool] = False  # whether the weights are known before the current data
    compares_rows: ClassVar[bool] = True  # whether it needs the outcomes of the study's rows

    @abstractmethod
    def weigh(self, comparison: Comparison) -> ArrayLike | Weights:
        """Choose α for one historical study, as `Rule.weigh` does."""

    @abstractmethod
    def describe(self, data: ModelData, weights: Weights) -> str:
        """A few sentences for a methods section, about how this study's weights were chosen."""

    def candidates(self, data: ModelData) -> list[Any]:
        """The values of `borrow` that `planning.calibrate` tries, starting with this rule."""
        return [self]

    @property
    def all_or_nothing(self) -> bool:
        """Whether the rule always pools the study, or always ignores it."""
        return False

    @property
    def exchangeable(self) -> bool:
        """Whether the rule gives the same weights to the same rows in any order."""
        return True

    @property
    def uses_likelihood_only(self) -> bool:
        """Whether the rule depends on the data only through their likelihood or their ranks.

        If so, the exact calculation of operating characteristics may replace patients by totals.
        """
        return True


@dataclass(frozen=True, repr=False)
class UserRule(WeightRule):
    """An adapter for a rule that the user wrote, of which nothing is assumed but `weigh`."""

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


@dataclass(frozen=True)
class Sweep:
    """The setting that a sensitivity analysis varies, and the prior at each of its values."""

    name: str  # as it reads in a sentence
    label: str  # as it reads on a plot's axis
    chosen: float  # the value in the analysis itself
    values: Array  # the default grid
    highest: float  # the upper limit of the setting
    at: Callable[[float], Mixture]  # the prior at any value
    title: str = ""  # as it reads in a report, if that differs from `name`
    meaning: str = ""  # a sentence that explains its values


@dataclass(frozen=True)
class Borrowing:
    """The result of applying a method: the prior, and what is reported about it."""

    mixture: Mixture  # the prior
    weights: Mapping[str, Weights]  # by study
    rules: Mapping[str, str]  # by study, the text that names the rule in the saved result
    # True for drift priors and mixtures, which have no α to report. `Gain.weights` then rescales
    # `weights` to the equivalent weights, so they only say how the gain is shared among studies.
    equivalent: bool = False
    inner: "Borrowing | None" = None  # for a robust mixture, the result of the method inside it
    vague_weight: Array | None = None  # for a robust mixture, the vague part's prior probability
    # For each reason of failure, a mask of the simulated trials that failed for it.
    failures: Mapping[str, Array] = field(default_factory=dict)


class BorrowingContext:
    """What a method works from: the current data, every historical study, and cached fits.

    Parameters
    ----------
    model_data : ModelData
        The model and its data as arrays.
    seed, draws : int
        The seed and the number of draws of every fit that is made here.
    with_current : bool
        False before the trial has been run. The current rows then give only the design, and a
        method must return the prior that the history implies without their outcomes.

    Attributes
    ----------
    comparisons : dict of Comparison
        The current data paired with each study, by the study's name.
    shared : SharedProblem or None
        The studies' likelihoods in one quantity, or None if every parameter is shared.
    real : bool
        True in a real analysis, where a failed requirement raises an error. In a batch of
        simulated trials it only marks those trials as failed.
    """

    def __init__(
        self,
        model_data: ModelData,
        *,
        seed: int = 0,
        draws: int | None = None,
        with_current: bool = True,
    ):
        self.shared: SharedProblem | None = None
        if model_data.spec.share is not None:
            self.shared = shared_problem(model_data, with_current)
            model_data = self.shared.sized_data
        self.model_data = model_data
        self.spec = model_data.spec
        self.max_borrowed = model_data.max_borrowed
        self.comparisons = {name: Comparison(model_data, name) for name in model_data.studies}
        self.with_current = with_current
        self.real = model_data.sampler is not None
        self.seed = seed
        n_rows = len(model_data.current) + sum(map(len, model_data.studies.values()))
        default_draws = 1024 if n_rows <= MANY_ROWS or self.spec.linear else 256
        self.draws = draws or default_draws
        self._last_fits: dict[str, tuple[Mixture, Any]] = {}

    def run(self, method: "Method") -> Borrowing:
        """Apply a method, and record the simulated trials in which it failed."""
        if self.shared and self.shared.finished_prior and not method.all_or_nothing:
            raise ValueError(
                "A finished prior already holds its discounting, so it takes borrow='pool', "
                "'none', Robust('pool') or SAM('pool', margin). For other methods, pass the "
                "studies themselves, as frames or with from_estimate."
            )
        for comparison in self.comparisons.values():
            comparison.failures = {}
        borrowing = method.borrow(self)
        failures: dict[str, Array] = {}
        for comparison in self.comparisons.values():
            for reason, failed in comparison.failures.items():
                failures[reason] = failed | failures.get(reason, False)
        return replace(borrowing, failures=failures)

    def require(self, holds: Array, reason: str) -> None:
        """Where `holds` is false, raise `reason`, or mark a simulated trial as failed."""
        next(iter(self.comparisons.values())).require(holds, reason)

    def require_current(self, name: str) -> None:
        """Refuse the method called `name` if there are no current outcomes yet."""
        if not self.with_current:
            raise ValueError(
                f"{name} depends on the current outcomes, so it gives no prior before they exist. "
                "Use a fixed weight, MetaAnalytic or Commensurate, alone or inside Robust."
            )

    def cap(self, studies: Iterable[str]) -> Array | None:
        """The most observations that may be borrowed, (trials,), or None if there is no cap.

        For `max_borrowed="current"` it is the number of current observations that are comparable
        with at least one of `studies`.
        """
        unknown = [name for name, study in self.model_data.published.items() if np.isnan(study.n)]
        if unknown and self.max_borrowed is not None:
            raise ValueError(
                f"`max_borrowed` counts observations, and the size of {listing(unknown)} is "
                "unknown. Pass `n` to from_estimate, or remove the cap."
            )
        if not isinstance(self.max_borrowed, str):
            return None if self.max_borrowed is None else np.full(1, self.max_borrowed)
        self.require_current("max_borrowed='current'")
        comparable = np.zeros((1, 1), dtype=bool)
        for name in studies:
            self.comparisons[name].require_comparable()
            comparable = comparable | self.comparisons[name].comparable
        return np.sum(self.model_data.current.count * comparable, axis=-1)

    def comparable(self, mixture: Mixture) -> Array:
        """A mask, (trials, rows), of the current rows comparable with a borrowed study.

        In a trial that borrows nothing, it marks the rows that are comparable with any study.
        """
        if self.shared:
            return self.model_data.comparable
        comparable = borrows_any = np.zeros((1, 1), dtype=bool)
        for part, comparison in zip(mixture[0].parts, self.comparisons.values(), strict=False):
            is_borrowed = part.weight.any(axis=-1, keepdims=True)
            comparable = comparable | (comparison.comparable & is_borrowed)
            borrows_any = borrows_any | is_borrowed
        return np.where(borrows_any, comparable, self.model_data.comparable)

    def parts(self, weights: Mapping[str, Weights]) -> list[WeightedRows]:
        """Each study's rows, paired with their α."""
        return [
            WeightedRows(rows, weights[name].alpha, True)
            for name, rows in self.model_data.studies.items()
        ]

    def posterior(self, mixture: Mixture) -> Posterior:
        """The posterior given the current data, under the prior `mixture`."""
        if (
            self.shared
            and is_plain(mixture)
            and not (mixture[0].borrows or mixture[0].initial_prior)
        ):
            return self.without_borrowing  # which the other methods need too
        fit = self._shared_posterior if self.shared else array_posterior
        return self._fit("posterior", fit, self.model_data.current, mixture)

    def _shared_posterior(self, spec: Any, current: Any, mixture: Mixture, *_: Any) -> Posterior:
        assert self.shared is not None
        return SharedPosterior.of(self.shared, mixture, Points(self.seed, self.draws))

    def prior(self, mixture: Mixture) -> MixturePosterior | SharedPrior:
        """The prior `mixture` as a distribution of the parameters, given the history alone."""
        if self.shared:
            return SharedPrior.of(self.shared, mixture)
        return self._fit("prior", mixture_posterior, None, mixture)

    @cached_property
    def without_borrowing(self) -> Posterior:
        """The posterior given the current data alone."""
        studies = [fully_weighted(rows, True) for rows in self.model_data.studies.values()]
        no_history = (without_history(studies[:1]),)  # one study with α = 0 is enough
        fit = self._shared_posterior if self.shared else array_posterior
        return fit(self.spec, self.model_data.current, no_history, self.seed, self.draws)

    def precise_posteriors(self, mixture: Mixture) -> tuple[Posterior, Posterior]:
        """The posteriors with and without borrowing, with draws enough for a ratio of variances."""
        precise, posterior = self._with_more_draws, self.posterior(mixture)
        if isinstance(posterior, MixturePosterior):
            # A grid of many components already has many draws, so it is not sampled again.
            large = [k for k, batch in enumerate(posterior.batches) if len(batch.grid) > 1]
            kept = MixturePosterior(
                [posterior.batches[k] for k in large], [posterior.fits[k] for k in large]
            )
            precise._last_fits["posterior"] = (), kept
        return precise.posterior(mixture), precise.without_borrowing

    @cached_property
    def _with_more_draws(self) -> "BorrowingContext":
        precise = copy(self)
        vars(precise).pop("without_borrowing", None)
        precise.draws, precise._last_fits = 8 * self.draws, {}
        return precise

    def _fit(self, kind: str, fit: Callable[..., Any], current: Any, mixture: Mixture) -> Any:
        """Fit `mixture`, or return the last fit of this kind if it was of the same mixture.

        Several diagnostics need the same fit. A new fit is also given the last one, so that it can
        reuse the components that differ only in their mixture weights.
        """
        last_mixture, last_fit = self._last_fits.get(kind, (None, None))
        if last_mixture is mixture:
            return last_fit
        new_fit = fit(self.spec, current, mixture, self.seed, self.draws, last_fit)
        self._last_fits[kind] = mixture, new_fit
        return new_fit


class Method(ABC):
    """A way of turning all the historical studies into a prior.

    Subclasses are frozen dataclasses of settings, whose `repr` is saved with the result. Only
    `borrow` is required.
    """

    @abstractmethod
    def borrow(self, context: BorrowingContext) -> Borrowing:
        """Build the prior for each trial in `context`."""

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        """The paragraphs of a report's methods section, for the result that `borrow` returned."""
        return [f"The history entered through the analyst's own method, {display_name(self)}."]

    @property
    def references(self) -> tuple[str, ...]:
        """The works that `describe` cites."""
        return ()

    def cost(self, studies: int) -> float:
        """The computing time of one analysis, relative to that of PPD-CPP on one study."""
        return studies**0.5

    def candidates(self, data: ModelData) -> list[Any]:
        """The values of `borrow` that `planning.calibrate` tries, starting with this method."""
        return [self]

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep | None:
        """The setting that `sensitivity` varies. If this is None, it varies the weights α."""
        return None

    def with_choices_fixed(self, borrowing: Borrowing) -> "Method":
        """This method with whatever it chose from the current outcomes fixed as in `borrowing`.

        The sensitivity analysis for hidden bias uses it to shift the history without choosing the
        weights again.
        """
        return self

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        """Warnings about a real analysis."""
        return []

    @property
    def rules(self) -> Mapping[str, WeightRule]:
        """Each study's rule, if the method is a plain power prior."""
        return {}

    @property
    def all_or_nothing(self) -> bool:
        """Whether each study is pooled or ignored, but for any vague part that is mixed in."""
        return False

    @property
    def exchangeable(self) -> bool:
        """Whether the method gives the same prior for the same rows in any order."""
        return True

    @property
    def uses_likelihood_only(self) -> bool:
        """Whether the method depends on the data only through their likelihood or their ranks."""
        return True


@dataclass(frozen=True)
class Wrapper(Method):
    """A method that modifies the prior of another, as `Robust` does.

    `rule` starts as any value of `borrow`, and `resolve` replaces it with a `Method`.
    """

    rule: Any

    def around(self, method: Any) -> "Wrapper":
        """The same wrapper around another method."""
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
    def all_or_nothing(self) -> bool:
        return self.rule.all_or_nothing

    @property
    def exchangeable(self) -> bool:
        return self.rule.exchangeable

    @property
    def uses_likelihood_only(self) -> bool:
        return self.rule.uses_likelihood_only


def as_weight_rule(rule: Rule) -> WeightRule:
    """Return the rule if it can describe itself, and otherwise wrap it in a `UserRule`.

    A subclass of a built-in rule that overrides `weigh` but not `describe` is wrapped too, since
    the description that it inherits may no longer be true.
    """
    defines_weigh = next((cls for cls in type(rule).__mro__ if "weigh" in vars(cls)), object)
    if isinstance(rule, WeightRule) and "describe" in vars(defines_weigh):
        return rule
    return UserRule(rule)


def display_name(rule: Any) -> str:
    """The rule's `repr`, or its class's name if it has only Python's default, a memory address."""
    return type(rule).__name__ if type(rule).__repr__ is object.__repr__ else repr(rule)


def multiples(value: float, factors: Sequence[float]) -> list[float]:
    """`value` times each factor, to three significant digits, as candidates for a setting."""
    return [float(f"{value * factor:.3g}") for factor in factors]


def with_other_margins(rule: Any) -> list[Any]:
    """The rule, then copies with other values of `margin`, for `planning.calibrate` to try."""
    margins = multiples(rule.margin, (0.2, 0.35, 0.5, 0.7, 1.4))
    return [rule, *(replace(rule, margin=margin) for margin in margins)]
