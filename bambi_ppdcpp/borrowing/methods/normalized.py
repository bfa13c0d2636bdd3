"""The normalised power prior: a grid over α, with each component divided by its own integral."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Method, Weights, multiples
from bambi_ppdcpp.borrowing.methods.empirical_bayes import evidence_for, require_precise
from bambi_ppdcpp.borrowing.methods.power_prior import POWER_PRIOR, POWER_PRIOR_REFERENCE
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.posterior.evidence import Evidence
from bambi_ppdcpp.posterior.mixture import Grid, Hyperparameter, LogConstant
from bambi_ppdcpp.posterior.model_spec import fully_weighted
from bambi_ppdcpp.posterior.priors import ScalarPrior
from bambi_ppdcpp.wording import weight


@dataclass(frozen=True)
class Normalized(Method):
    """The normalised power prior: α has a Beta prior and is sampled, as `alpha`.

    The power prior is divided by its integral c(α), which needs a proper initial prior. It is
    for one historical study, in any regression that `inference_method="direct"` covers. Where
    the family has an `alpha` of its own, the weight is `alpha_borrowing`. The `borrowing` group
    holds its posterior mean, and the error of log c(α) as `log_constant_error`. Under
    `max_borrowed`, the Beta prior is scaled to end at the cap.

    Parameters
    ----------
    a, b : float
        The parameters of the Beta prior.
    random_seed : int
        The seed of the importance sampling that all but Gaussian outcomes need.

    Examples
    --------
    >>> from bambi_ppdcpp import Normalized
    >>> rule = Normalized(a=1, b=1)
    """

    a: float = 1
    b: float = 1
    random_seed: int = 0

    @property
    def references(self) -> tuple[str, ...]:
        return POWER_PRIOR_REFERENCE, (
            "Duan Y, Ye K, Smith EP (2006). Evaluating water quality using power priors to "
            "incorporate historical information. Environmetrics 17(1), 95–106."
        )

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        alpha = borrowing.mixture[0].hyperparameter
        end = 1 if alpha is None else np.ravel(alpha.prior.factor)[0]
        scaled = f", scaled to run from 0 to {weight(end)} so that it ends at the cap"
        return [
            f"{POWER_PRIOR} The normalised power prior gives the weight α a Beta prior, divides "
            "the power prior by its integral, and estimates α along with the other parameters "
            f"(Duan et al., 2006). The prior on α was Beta({self.a:g}, {self.b:g})"
            f"{scaled if end < 1 else ''}."
        ]

    def cost(self, studies: int) -> float:
        return 50

    def candidates(self, data: ModelData) -> list[Any]:
        return [self, *(replace(self, b=b) for b in multiples(self.b, (0.5, 2, 4, 8, 16, 32)))]

    def __post_init__(self) -> None:
        check_number("a", self.a, 0)
        check_number("b", self.b, 0)
        check_integer("random_seed", self.random_seed, 0)

    def weigh(self, comparison: Comparison) -> Weights:
        """The posterior mean of α, for a rule of your own to build on."""
        return self.borrow(
            BorrowingContext(replace(comparison.model_data, max_borrowed=None))
        ).weights[comparison.study]

    def borrow(self, context: BorrowingContext) -> Borrowing:
        comparison, *others = context.comparisons.values()
        if others:
            raise ValueError(
                "Normalized takes one historical study, because several weights would need a "
                "joint normalising constant. Join the studies with pandas.concat to give them "
                "one α, or use MetaAnalytic, or a rule that weighs each by itself."
            )
        evidence = evidence_for(comparison, "Normalized", self.random_seed)
        if not comparison.spec.proper:
            raise ValueError(
                "Normalized needs a proper initial prior, or its normalising constant is infinite "
                "at small α. Use Bambi's default priors or your own, not flat or 'reference' ones."
            )
        log_constant, marginal, error = _splines(comparison, evidence)
        cap = context.cap([comparison.study])
        upper = np.clip((np.inf if cap is None else cap) / comparison.m, 1e-300, 1) * np.ones(
            comparison.trials
        )

        # The prior and the posterior of α, in fine cells.
        smallest = np.exp(marginal.x[0])
        tails = np.geomspace(smallest, 1, 2 * len(marginal.x) + 400)
        edges = np.unique(np.r_[0, tails, np.linspace(0, 1, 2001), 1 - tails[tails > 1e-6]])
        mass = np.maximum(np.diff(special.betainc(self.a, self.b, edges)), 1e-300)
        alpha = upper[:, None] * (edges[1:] + edges[:-1]) / 2
        height = np.zeros_like(alpha)
        for value in np.unique(upper) if context.with_current else []:
            same = upper == value
            height[same] = marginal(np.log(np.maximum(alpha[same][0], smallest)))[same]
        posterior = special.softmax(height + np.log(mass), axis=-1)
        error = _largest_error(error, np.exp(marginal.x), alpha, posterior)
        # Below the grid, log c is taken to be constant, where it really falls to 0.
        error = error + np.abs(log_constant.spline(marginal.x[0])) * posterior[:, 0]
        require_precise(comparison, "Normalized", error)

        count = 32 if comparison.real else 16
        merged = [
            _merge(*own, edges, mass, count) for own in zip(upper, height, posterior, strict=True)
        ]
        nodes, log_mass, ends = map(np.array, zip(*merged, strict=True))
        prior = ScalarPrior("Beta", {"alpha": self.a, "beta": self.b}, upper)
        grid = Grid(
            [fully_weighted(comparison.historical, True)],
            log_mass - log_constant(nodes),
            power=nodes,
            hyperparameter=Hyperparameter("alpha", "the weight α", prior, ends, log_constant),
            normalised=True,
        )
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        mean = Weights(np.sum(posterior * alpha, axis=-1, keepdims=True), details=details)
        return Borrowing((grid,), {comparison.study: mean}, {comparison.study: repr(self)})


def _splines(comparison: Comparison, evidence: Evidence) -> tuple[LogConstant, CubicSpline, Array]:
    """log c(α) and the current data's log marginal likelihood, in log α; and log c's errors."""
    ones = np.ones((comparison.trials, 1))
    for digits in range(10, 51, 10):  # down to a weight at which a wild history counts for nothing
        smallest = 10.0**-digits / comparison.m.max()
        value, mcse = evidence.prior(smallest * ones * [1e-3, 1])
        if np.all(np.abs(value[:, 1] - value[:, 0]) < 0.02 + 3 * mcse.sum(axis=-1)):
            break
    steps = 64 if evidence.sampled or not comparison.real else 512
    grid = np.linspace(np.log(smallest), 0, steps * digits // 10 + 1)
    constant, mcse = evidence.prior(np.exp(grid) * ones)
    joint = evidence.posterior(np.exp(grid) * ones).value
    finite = np.isfinite(constant + joint).all(axis=-1)
    constant, joint = (np.where(finite[:, None], v, 0) for v in (constant, joint))

    slope = (constant[:, -1] - constant[:, -2]) / (1 - np.exp(grid[-2]))
    curved = constant - slope[:, None] * np.exp(grid)
    # Halving a cubic spline's step divides its error by 16; allow twice that error.
    coarse = CubicSpline(grid[::2], curved[:, ::2], axis=1)(grid)
    error = mcse + np.abs(coarse - curved).max(axis=-1, keepdims=True) / 8
    spline, marginal = (CubicSpline(grid, v, axis=1) for v in (curved, joint - constant))
    return LogConstant(slope, spline), marginal, np.where(finite[:, None], error, np.inf)


def _largest_error(errors: Array, nodes: Array, alpha: Array, posterior: Array) -> Array:
    """An error that is unknown does no harm at nodes that the posterior barely reaches."""
    pairs = zip(alpha, posterior.cumsum(axis=-1), strict=True)
    mass = np.gradient([np.interp(nodes, *pair) for pair in pairs], axis=-1)
    known = np.isfinite(errors)
    harmless = np.sum(mass, axis=-1, where=~known) < 0.02
    return np.where(harmless, np.max(errors, axis=-1, where=known, initial=0), np.inf)


def _merge(
    upper: float, height: Array, posterior: Array, edges: Array, prior: Array, count: int
) -> tuple[Array, Array, Array]:
    """Merge one trial's fine cells into `count` that share the prior and the posterior evenly.

    Each gets a node at its posterior mean, and the log mass that gives it its posterior share.
    """
    edges, both = upper * edges, (prior + posterior) / 2
    alpha = (edges[1:] + edges[:-1]) / 2
    cell = np.minimum((np.cumsum(both) - both / 2) * count, count - 1).astype(int)
    ends = edges[np.searchsorted(cell, np.arange(count + 1))]
    share = np.bincount(cell, posterior, count)
    held = share > 1e-200
    nodes = np.bincount(cell, posterior * alpha, count) / np.where(held, share, 1)
    nodes = np.where(held, nodes, np.maximum((ends[1:] + ends[:-1]) / 2, alpha[0]))
    overall = special.logsumexp(height, b=prior)
    log_mass = np.log(np.where(held, share, 1)) + overall - np.interp(nodes, alpha, height)
    return nodes, np.where(held, log_mass, np.log(np.bincount(cell, prior, count) + 1e-300)), ends
