"""The history's term in the lattice of two binary arms, when it informs only the controls' level.

That level is a, the linear predictor of the control arm. So the term is the prior on the shared
quantity itself, which `sharing` has already tabulated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method
from bambi_ppdcpp.posterior.mixture import Mixture
from bambi_ppdcpp.posterior.quadrature.history import LOG_FLOOR, first_failure, join_decisions
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.sharing.results import SharedPrior


@dataclass(frozen=True)
class LevelPriors:
    """The priors on the level that a method chose. Each choice is called a decision."""

    problem: SharedProblem  # of any of the outcomes: the history, and so the axis, is the same
    log_density: Array  # (decisions, points of the axis)
    alphas: Sequence[Array]  # by study, (decisions, rows)
    failure: Array  # the reason that the method failed, or "" if it did not
    equivalent: bool  # whether the method has no α, so that an equivalent weight is reported

    @classmethod
    def of(cls, context: BorrowingContext, method: Method) -> "LevelPriors":
        assert context.shared is not None
        borrowing, ones = context.run(method), np.ones((context.model_data.trials, 1))
        return cls(
            context.shared,
            _log_density(context.shared, borrowing.mixture) * ones,
            [weights.alpha * ones for weights in borrowing.weights.values()],
            first_failure(borrowing.failures, len(ones)),
            borrowing.equivalent,
        )

    @classmethod
    def join(cls, pieces: Sequence["LevelPriors"]) -> "LevelPriors":
        return join_decisions(pieces, "log_density")

    def halves_agree(self) -> bool:
        """Whether the second half of the decisions repeats the first."""
        halves = (np.split(values, 2) for values in (self.log_density, *self.alphas))
        same = all(np.allclose(first, second, 1e-9, 1e-9) for first, second in halves)
        failed, failed_again = np.split(self.failure, 2)
        return same and np.array_equal(failed, failed_again)


@dataclass(frozen=True)
class LevelTerm:
    """As `HistoryLikelihood`: the term of each outcome, and what the lattice must resolve."""

    problem: SharedProblem
    log_density: Array
    index: Array  # (outcomes,): each outcome's decision

    @classmethod
    def without_history(cls, problem: SharedProblem, outcomes: int) -> "LevelTerm":
        initial = problem.initial_prior.logpdf(problem.axis.points[..., None])
        return cls(problem, initial - initial.max(), np.zeros(outcomes, dtype=int))

    def at(self, a: Array, outcomes: Array) -> tuple[Array, None]:
        """The density at the points `a`, (outcomes, points). No power needs averaging."""
        decisions, position = np.unique(self.index[outcomes], return_inverse=True)
        points = self.problem.axis.points[0]
        log_density = CubicSpline(points, self.log_density[decisions], axis=-1)(a)
        log_density -= log_density.max(axis=-1, keepdims=True)
        return (np.exp(log_density) * (log_density > -200))[position], None

    @property
    def levels(self) -> Array:
        return self.problem.estimates[0]

    @property
    def effective_borrowed(self) -> float:
        """The patients at a risk of one half who would give the history's precision."""
        return 4 / self.problem.pooled[1].item() ** 2


def _log_density(problem: SharedProblem, mixture: Mixture) -> Array:
    values = SharedPrior.of(problem, mixture).table.values
    return np.maximum(values - values.max(axis=-1, keepdims=True), LOG_FLOOR)
