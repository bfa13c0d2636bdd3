"""One historical study set against the current data: the input of every borrowing rule.

A `Comparison` has two sides: the historical study, and the current rows that are comparable with
it (see `model_data`). It caches the fits to each side, so that several rules can share them.

It also decides what happens when a rule cannot be applied. A real analysis raises an error. In a
batch of simulated trials, the trials concerned are recorded as failures and the rest carry on.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bambi_ppdcpp.arrays.linear import LeastSquares, RowSpace, SufficientStatistics
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.posterior.model_spec import WeightedRows

T = TypeVar("T")


class Comparison:
    """The current data and one historical study, as a borrowing rule sees them.

    The package makes one for each historical study and passes it to the rule's `weigh` method.
    You need it only to write a rule of your own, and never create one yourself.

    Arrays have a first axis of trials. Its length is 1 in a real analysis, and larger when
    `planning` passes a batch of simulated trials.

    Attributes
    ----------
    study : str
        The name of the historical study.
    family : str
        The name of the model's family.
    current, historical : Rows
        The two data sets. Each has `y`, `offset` and `size` (the denominator of a binomial row,
        otherwise 1) with shape (trials, rows), and the design matrix `X` with shape (trials, rows,
        columns). An array that all trials share may have length 1 on the first axis. `count` is the
        number of observations that each row stands for, allowing for its exposure and any weights.
    comparable : ndarray of bool
        The current rows whose mean the historical study can estimate, with shape (trials, rows).
        If the study has controls only, these are the current controls.
    n, m : ndarray
        The numbers of comparable current observations, and of historical ones, in each trial.

    See Also
    --------
    Rule : The interface of a borrowing rule.

    Notes
    -----
    A current row is comparable if its row of the design matrix lies in the row space of the
    historical design matrix. A rule should judge agreement on these rows only, so that the outcomes
    of a new treatment do not change how much is borrowed.

    Examples
    --------
    A rule that pools a study whose mean is within 0.5 of the comparable current rows' mean:

    >>> import numpy as np
    >>> class PoolIfClose:
    ...     def weigh(self, comparison):
    ...         current, historical = comparison.current, comparison.historical
    ...         current_mean = np.sum(current.y * comparison.comparable, axis=-1) / comparison.n
    ...         historical_mean = np.sum(historical.y, axis=-1) / comparison.m
    ...         return np.where(np.abs(current_mean - historical_mean) < 0.5, 1.0, 0.0)
    """

    def __init__(self, model_data: ModelData, study: str):
        self.model_data = model_data
        self.study = study
        self.spec = model_data.spec
        self.family = model_data.spec.name
        self.current = model_data.current_as_in(study)
        self.historical = model_data.studies[study]
        self.trials = model_data.trials
        self.real = model_data.sampler is not None  # a real analysis, and not simulated trials
        self.progressbar = model_data.sampler is not None and model_data.sampler.progressbar
        self.failures: dict[str, Array] = {}  # which simulated trials failed, by reason
        self.notes: list[str] = []  # warnings for the user
        self._memo: dict[Hashable, Any] = {}

        self.overlap = model_data.overlaps[study]
        self.comparable = self.overlap.comparable | model_data.shares_coefficient
        self.n = np.sum(self.current.count * self.comparable, axis=-1)
        self.m = np.sum(self.historical.count, axis=-1)

    @property
    def label(self) -> str:
        """The study as a message refers to it."""
        return describe_study(self.study)

    @property
    def historical_space(self) -> RowSpace:
        """The row space of the historical design matrix of the common effects."""
        return self.overlap.historical_spaces["X"]

    @cached_property
    def horizon(self) -> Array | None:
        """The end of the shorter follow-up, (trials, 1), or None without a baseline hazard.

        A piecewise hazard cannot be extrapolated, so both sides are censored at this time.
        """
        if not (self.spec.distribution and self.spec.distribution.baseline):
            return None
        current_end = np.max(self.current.y * self.comparable, axis=-1, keepdims=True)
        used = self.historical.weight > 0
        historical_end = np.max(self.historical.y * used, axis=-1, keepdims=True)
        return np.minimum(current_end, historical_end)

    def side(self, historical: bool) -> WeightedRows:
        """The historical study, or else the current data with weight 0 where not comparable."""
        rows = self.historical if historical else self.current
        alpha = np.ones((1, 1)) if historical else self.comparable.astype(float)
        if self.horizon is not None:
            rows = rows.censored_at(self.horizon)
        return WeightedRows(rows, alpha, historical)

    def least_squares(self, historical: bool) -> LeastSquares:
        """The least-squares fit of one side of a Gaussian linear model."""

        def fit() -> LeastSquares:
            rows, alpha, _ = self.side(historical)
            space = self.historical_space if historical else self.overlap.current_spaces["X"]
            return LeastSquares.of(
                SufficientStatistics.of(rows, alpha), self.overlap.scale["X"], space
            )

        return self.memo(("least squares", historical), fit)

    def variance(self, historical: bool, *, estimate: bool = False) -> Array:
        """One side's σ²: the known value if there is one and not `estimate`, or else s²."""
        known = self.spec.sigma(historical)
        if known is not None and not estimate:
            return np.full(1, known**2)
        fit = self.least_squares(historical)
        name = self.label if historical else "the comparable current data"
        self.require(
            fit.df > 0,
            f"Too few rows in {name}: estimating a variance needs more rows than coefficients. "
            "Add rows, simplify the formula, give `known_sigma`, or borrow with a fixed weight.",
        )
        self.require(
            ~fit.perfect,
            f"Zero residual variance in {name}: the formula fits the outcome perfectly. Check the "
            "outcome column, give `known_sigma`, or borrow with a fixed weight.",
        )
        return fit.variance

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, cached under `key` so that rules can share it.

        The failures that it records are cached with it, and recorded again each time it is used.
        """
        if key not in self._memo:
            earlier_failures = self.failures
            self.failures = {}
            try:
                self._memo[key] = compute(), self.failures
            finally:
                self.failures = earlier_failures
        value, failures = self._memo[key]
        for reason, failed in failures.items():
            self.require(~failed, reason)
        return value

    def require(self, holds: Array, reason: str, *, fatal: bool = False) -> None:
        """Check a condition that has one truth value for each trial.

        Where it fails, a real analysis raises `reason` as a ValueError, and a simulated trial is
        recorded in `failures`. With `fatal`, a simulation raises too.
        """
        if np.all(holds):
            return
        if self.real or fatal:
            raise ValueError(reason)
        self.failures[reason] = self.failures.get(reason, np.zeros(self.trials, bool)) | ~holds

    def require_comparable(self) -> None:
        """Require at least one comparable current row, and name the terms that prevent it."""
        if self.model_data.single_arm:
            raise ValueError(
                single_arm_error_message(self.model_data, "this rule has nothing to compare")
            )
        if not np.all(self.n > 0):
            terms = self.overlap.separating_terms(int(np.argmin(self.n)))
            self.require(
                self.n > 0,
                f"No current row is comparable with {self.label}: the two are separated by "
                f"{listing(terms)}, where the history has too few distinct "
                "rows to predict any current one. Drop those terms, recode them to match, add "
                "historical rows, or borrow with a fixed weight.",
                fatal=not self.n.any(),
            )

    @property
    def has_outcomes(self) -> bool:
        """Whether the study has rows whose outcomes bear on what is shared."""
        return not (self.study in self.model_data.published or self.model_data.shares_coefficient)

    def require_outcomes(self, rule: str) -> None:
        """Refuse a rule that compares outcomes, where there are none to compare."""
        if self.has_outcomes:
            return
        if self.model_data.shares_coefficient:
            reason = "which says nothing of whether an effect agrees"
        else:
            reason = f"and {self.label} has no rows"
        raise ValueError(
            f"{rule} compares the outcomes of current and historical rows, {reason}. Use "
            "borrow=Robust('pool'), which discounts a conflicting history, or "
            "borrow=MetaAnalytic(), EmpiricalBayes() or a fixed weight."
        )

    def require_unweighted(self, rule: str) -> None:
        """Refuse a `weighted()` response, on behalf of the rule with this name."""
        if "weight" in self.current.extra:
            raise ValueError(
                f"{rule} cannot be used with a `weighted()` response, whose rows have no "
                "predictive distribution. Pass a fixed `borrow`, which multiplies the weights."
            )


def single_arm_error_message(model_data: ModelData, reason: str) -> str:
    """The error message for a method that needs current controls, in a trial that has none."""
    return (
        f"The term {listing(model_data.single_arm)} is constant in the current data, so this is a "
        f"single-arm trial, and {reason}: no current row can reveal a biased history. Choose the "
        "weight yourself, with borrow='pool' or borrow=0.5, or allow for drift, with "
        "borrow=Commensurate(sd=...) or borrow=MetaAnalytic(). Match the populations with "
        "case_weights=Propensity('...'), and test the result with sensitivity(..., drift=[...])."
    )
