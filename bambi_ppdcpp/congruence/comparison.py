"""One historical study set against the current data: what a rule gets to see."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bambi_ppdcpp.arrays.linear import LeastSquares, RowSpace, Sufficient, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.posterior.weighted import Part, Spec

if TYPE_CHECKING:
    from bambi_ppdcpp.congruence.fits import Sampler

T = TypeVar("T")


@dataclass(frozen=True)
class Analysis:
    """A model and its data, on arrays."""

    spec: Spec
    current: Rows
    studies: Mapping[str, Rows]
    terms: Mapping[str, tuple[str, ...]]  # the term of each column: under "X", and in `extra`
    summarised: frozenset[str] = frozenset()  # the studies that `from_summary` made
    sampler: "Sampler | None" = None  # None for simulated trials, which never run NUTS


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
        trials share may have length 1 on the first axis.
    comparable : ndarray of bool
        The current rows that the history can speak to, such as the controls.
    n, m : ndarray
        The numbers of comparable current observations, and of historical ones, in each trial.
    """

    def __init__(self, analysis: Analysis, study: str):
        self.analysis, self.study, self.spec = analysis, study, analysis.spec
        self.family = analysis.spec.family
        self.current, self.historical = analysis.current, analysis.studies[study]
        self.trials = max(len(self.current.y), len(self.historical.y))
        self.real = analysis.sampler is not None
        self.progressbar = analysis.sampler is not None and analysis.sampler.progressbar
        self.failures: dict[str, Array] = {}
        self.notes: list[str] = []
        self._memo: dict[Hashable, Any] = {}

        self._scale = {
            name: column_scale(
                self._design(self.current, name), self._design(self.historical, name)
            )
            for name in analysis.terms
        }
        self._spaces = self._row_spaces(self.historical, np.ones((1, len(self.historical))))
        self.comparable = self._inside(self._spaces, self.current)
        self.n = np.sum(self.current.size * self.comparable, axis=-1)
        self.m = np.sum(self.historical.size, axis=-1)

    @property
    def label(self) -> str:
        return describe_study(self.study)

    def _design(self, rows: Rows, name: str) -> Array:
        X = rows.X if name == "X" else rows.extra[name]
        if self.spec.implicit_intercept or not X.shape[-1]:
            X = np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1)
        return X

    def _row_spaces(self, rows: Rows, used: Array) -> dict[str, RowSpace]:
        return {
            name: RowSpace.of(self._design(rows, name), used * rows.size, scale)
            for name, scale in self._scale.items()
        }

    def _inside(self, spaces: dict[str, RowSpace], rows: Rows) -> Array:
        inside = np.ones((1, len(rows)), dtype=bool)
        for name, space in spaces.items():
            inside = inside & space.contains(self._design(rows, name))
        return inside

    @cached_property
    def _current_spaces(self) -> dict[str, RowSpace]:
        return self._row_spaces(self.current, self.comparable)

    @cached_property
    def covered(self) -> Array:
        """The historical rows that the comparable current rows can speak to."""
        return self._inside(self._current_spaces, self.historical)

    @property
    def historical_space(self) -> RowSpace:
        return self._spaces["X"]

    def historical_leverage(self) -> Array:
        return self.historical_space.leverage(self._design(self.current, "X"))

    def side(self, historical: bool) -> Part:
        """The rows of one side of the comparison."""
        if historical:
            return Part(self.historical, np.ones((1, 1)), True)
        return Part(self.current, self.comparable.astype(float), False)

    def least_squares(self, historical: bool) -> LeastSquares:
        """The least-squares fit of one side of a Gaussian linear model."""

        def fit() -> LeastSquares:
            rows, alpha, _ = self.side(historical)
            space = (self._spaces if historical else self._current_spaces)["X"]
            return LeastSquares.of(Sufficient.of(rows, alpha), self._scale["X"], space)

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
        if not np.all(self.n > 0):
            self.require(
                self.n > 0,
                f"No current row is comparable with {self.label}: the two are separated by "
                f"{listing(self._separating_terms())}, where the history has too few distinct "
                "rows to predict any current one. Drop those terms, recode them to match, add "
                "historical rows, or borrow with a fixed weight.",
                fatal=not self.n.any(),
            )

    def _separating_terms(self) -> list[str]:
        """The terms in the directions where the current rows leave the history's row space."""
        trial = int(np.argmin(self.n))
        found = []
        for name, space in self._spaces.items():
            scaled = self._design(self.current, name) / space.scale[:, None, :]
            outside = np.abs(scaled @ space.null @ space.null.mT).max(axis=1)
            outside = outside[min(trial, len(outside) - 1)]
            found += [
                t
                for t, v in zip(self.analysis.terms[name], outside, strict=False)
                if v > max(1e-3 * outside.max(), 1e-13)
            ]
        return [term for term in dict.fromkeys(found) if not term.endswith("Intercept")] or found

    def require_unweighted(self, rule: str) -> None:
        if "weight" in self.current.extra:
            raise ValueError(
                f"{rule} cannot be used with a `weighted()` response, whose rows have no "
                "predictive distribution. Pass a fixed `borrow`, which multiplies the weights."
            )
