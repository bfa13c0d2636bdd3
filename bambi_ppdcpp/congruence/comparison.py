"""One historical study set against the current data: what a rule gets to see."""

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

    Arrays have a first axis of trials. Its length is 1 in a real analysis, and larger when
    `planning` passes a batch of simulated trials.

    Attributes
    ----------
    study : str
        The study's name.
    family : str
        The name of the model's family.
    current, historical : Rows
        Each has `y`, `offset` and `size` (the trials of a binomial row, otherwise 1) with shape
        (trials, rows), and the design `X` with shape (trials, rows, columns). An array that all
        trials share may have length 1 on the first axis. `count` is the observations that each
        row stands for, with its exposure and any weights.
    comparable : ndarray of bool
        The current rows that the history can speak to, such as the controls.
    n, m : ndarray
        The numbers of comparable current observations, and of historical ones, in each trial.
    """

    def __init__(self, model_data: ModelData, study: str):
        self.model_data, self.study, self.spec = model_data, study, model_data.spec
        self.family = model_data.spec.name
        self.current, self.historical = model_data.current, model_data.studies[study]
        self.trials = model_data.trials
        self.real = model_data.sampler is not None
        self.progressbar = model_data.sampler is not None and model_data.sampler.progressbar
        self.failures: dict[str, Array] = {}
        self.notes: list[str] = []
        self._memo: dict[Hashable, Any] = {}

        self.overlap = model_data.overlaps[study]
        self.comparable = self.overlap.comparable
        self.n = np.sum(self.current.count * self.comparable, axis=-1)
        self.m = np.sum(self.historical.count, axis=-1)

    @property
    def label(self) -> str:
        return describe_study(self.study)

    @property
    def historical_space(self) -> RowSpace:
        return self.overlap.historical_spaces["X"]

    @cached_property
    def horizon(self) -> Array | None:
        """The end of the shorter follow-up, (trials, 1), for a hazard that is free to change."""
        if not (self.spec.distribution and self.spec.distribution.baseline):
            return None
        now = np.max(self.current.y * self.comparable, axis=-1, keepdims=True)
        past = np.max(self.historical.y * (self.historical.weight > 0), axis=-1, keepdims=True)
        return np.minimum(now, past)

    def side(self, historical: bool) -> WeightedRows:
        """The rows of one side of the comparison."""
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
        """One side's known or residual variance; `estimate` ignores a known one."""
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
        """Share work between rules. A cached result brings its failures along."""
        if key not in self._memo:
            before, self.failures = self.failures, {}
            try:
                self._memo[key] = compute(), self.failures
            finally:
                self.failures = before
        value, failures = self._memo[key]
        for reason, failed in failures.items():
            self.require(~failed, reason)
        return value

    def require(self, holds: Array, reason: str, *, fatal: bool = False) -> None:
        """Raise `reason` in a real analysis; count the trial as failed in a simulated one."""
        if np.all(holds):
            return
        if self.real or fatal:
            raise ValueError(reason)
        self.failures[reason] = self.failures.get(reason, np.zeros(self.trials, bool)) | ~holds

    def require_comparable(self) -> None:
        if self.model_data.single_arm:
            raise ValueError(
                single_arm_refusal(self.model_data, "this rule has nothing to compare")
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

    def require_unweighted(self, rule: str) -> None:
        if "weight" in self.current.extra:
            raise ValueError(
                f"{rule} cannot be used with a `weighted()` response, whose rows have no "
                "predictive distribution. Pass a fixed `borrow`, which multiplies the weights."
            )


def single_arm_refusal(model_data: ModelData, reason: str) -> str:
    return (
        f"The term {listing(model_data.single_arm)} is constant in the current data, so this is a "
        f"single-arm trial, and {reason}: no current row can reveal a biased history. Choose the "
        "weight yourself, with borrow='pool' or borrow=0.5, or allow for drift, with "
        "borrow=Commensurate(sd=...) or borrow=MetaAnalytic(). Match the populations with "
        "case_weights=Propensity('...'), and test the result with sensitivity(..., drift=[...])."
    )
