"""The normalised power prior, in which the weight α is a parameter with a Beta prior.

    prior(θ, α) = Beta(α | a, b) · π₀(θ) · L_h(θ)^α / c(α)        c(α) = ∫ π₀(θ) · L_h(θ)^α dθ

L_h is the historical likelihood. log c(α) and the current data's log marginal likelihood are
computed on a grid by `posterior.evidence`, and interpolated by cubic splines in log α. They give
the posterior of α on thousands of narrow cells. Those are merged into a few nodes, each of which is
a power prior with a fixed α, and the prior is returned as the mixture of these.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Method, Weights, multiples
from bambi_ppdcpp.borrowing.methods.empirical_bayes import evidence_for, require_precise
from bambi_ppdcpp.borrowing.methods.power_prior import POWER_PRIOR_REFERENCE, describe_power_prior
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.posterior.evidence import Evidence
from bambi_ppdcpp.posterior.mixture import Grid, Hyperparameter, LogConstant
from bambi_ppdcpp.posterior.model_spec import fully_weighted
from bambi_ppdcpp.posterior.priors import ScalarPrior
from bambi_ppdcpp.sharing.results import SharedEvidence
from bambi_ppdcpp.wording import weight


@dataclass(frozen=True)
class Normalized(Method):
    """The normalised power prior: α has a Beta prior, and is estimated with the other parameters.

    It is for one historical study, in any regression that `inference_method="direct"` covers, and
    needs a proper initial prior. The posterior gains `alpha`, or `alpha_borrowing` where the family
    has a parameter of that name. The `borrowing` group holds its posterior mean, and the error of
    log c(α) as `log_constant_error`. Under `max_borrowed`, the Beta prior is scaled to end at the
    cap.

    Parameters
    ----------
    a, b : float
        The parameters of the Beta prior.
    random_seed : int
        The seed of the importance sampling that all but Gaussian outcomes need.

    See Also
    --------
    EmpiricalBayes : Estimate α by maximum marginal likelihood, and hold it fixed.

    Notes
    -----
    With L_h the historical likelihood, and π₀ the initial prior,

        prior(θ, α) = Beta(α | a, b) · π₀(θ) · L_h(θ)^α / c(α),

    where c(α) = ∫ π₀(θ) · L_h(θ)^α dθ.

    Examples
    --------
    >>> from bambi_ppdcpp import Normalized
    >>> rule = Normalized(a=1, b=1)
    """

    a: float = 1
    b: float = 1
    random_seed: int = 0

    def __post_init__(self) -> None:
        check_number("a", self.a, 0)
        check_number("b", self.b, 0)
        check_integer("random_seed", self.random_seed, 0)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        comparison, *others = context.comparisons.values()
        if others:
            raise ValueError(
                "Normalized takes one historical study, because several weights would need a "
                "joint normalising constant. Join the studies with pandas.concat to give them "
                "one α, or use MetaAnalytic, or a rule that weighs each by itself."
            )
        evidence = evidence_for(comparison, "Normalized", self.random_seed)
        if not (context.shared.initial_prior if context.shared else comparison.spec).proper:
            raise ValueError(
                "Normalized needs a proper initial prior, or its normalising constant is infinite "
                "at small α. Use Bambi's default priors or your own, not flat or 'reference' ones."
            )
        log_constant, log_marginal, errors = _splines(comparison, evidence)
        log_knots = log_marginal.x
        cap = context.cap([comparison.study])
        largest_alpha = np.inf if cap is None else cap / comparison.m
        upper = np.clip(largest_alpha, 1e-300, 1) * np.ones(comparison.trials)

        # The prior and the posterior of α on narrow cells of α / upper. The cells shrink
        # geometrically towards 0 and 1, where a Beta density can be unbounded.
        smallest = np.exp(log_knots[0])
        tails = np.geomspace(smallest, 1, 2 * len(log_knots) + 400)
        edges = np.unique(np.r_[0, tails, np.linspace(0, 1, 2001), 1 - tails[tails > 1e-6]])
        prior_mass = np.maximum(np.diff(special.betainc(self.a, self.b, edges)), 1e-300)
        alpha = upper[:, None] * (edges[1:] + edges[:-1]) / 2
        log_likelihood = np.zeros_like(alpha)  # of α, from the current data
        if context.with_current:
            for limit in np.unique(upper):  # trials with the same limit share their cells
                trials = upper == limit
                log_alpha = np.log(np.maximum(alpha[trials][0], smallest))
                log_likelihood[trials] = log_marginal(log_alpha)[trials]
        posterior = special.softmax(log_likelihood + np.log(prior_mass), axis=-1)

        error = _largest_error(errors, np.exp(log_knots), alpha, posterior)
        # Below the first knot, log c is taken to be constant, where it really tends to 0.
        error = error + np.abs(log_constant.spline(log_knots[0])) * posterior[:, 0]
        require_precise(comparison, "Normalized", error)

        n_nodes = 32 if comparison.real else 16
        merged = [
            _merge_cells(limit * edges, prior_mass, trial_likelihood, trial_posterior, n_nodes)
            for limit, trial_likelihood, trial_posterior in zip(
                upper, log_likelihood, posterior, strict=True
            )
        ]
        nodes, log_mass, node_edges = map(np.array, zip(*merged, strict=True))
        prior = ScalarPrior("Beta", {"alpha": self.a, "beta": self.b}, upper)
        grid = Grid(
            [fully_weighted(comparison.historical, True)],
            log_mass - log_constant(nodes),
            power=nodes,
            hyperparameter=Hyperparameter("alpha", "the weight α", prior, node_edges, log_constant),
            normalised=True,
        )
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        mean = Weights(np.sum(posterior * alpha, axis=-1, keepdims=True), details=details)
        return Borrowing((grid,), {comparison.study: mean}, {comparison.study: repr(self)})

    def weigh(self, comparison: Comparison) -> Weights:
        """The posterior mean of α, with no cap, for a rule of your own to build on."""
        context = BorrowingContext(replace(comparison.model_data, max_borrowed=None))
        return self.borrow(context).weights[comparison.study]

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        alpha = borrowing.mixture[0].hyperparameter
        upper = 1 if alpha is None else np.ravel(alpha.prior.factor)[0]
        scaled = f", scaled to run from 0 to {weight(upper)} so that it ends at the cap"
        return [
            f"{describe_power_prior(data)} "
            "The normalised power prior gives the weight α a Beta prior, divides "
            "the power prior by its integral, and estimates α along with the other parameters "
            f"(Duan et al., 2006). The prior on α was Beta({self.a:g}, {self.b:g})"
            f"{scaled if upper < 1 else ''}."
        ]

    @property
    def references(self) -> tuple[str, ...]:
        return POWER_PRIOR_REFERENCE, (
            "Duan Y, Ye K, Smith EP (2006). Evaluating water quality using power priors to "
            "incorporate historical information. Environmetrics 17(1), 95–106."
        )

    def cost(self, studies: int) -> float:
        return 50

    def candidates(self, data: ModelData) -> list[Any]:
        return [self, *(replace(self, b=b) for b in multiples(self.b, (0.5, 2, 4, 8, 16, 32)))]


def _splines(
    comparison: Comparison, evidence: Evidence | SharedEvidence
) -> tuple[LogConstant, CubicSpline, Array]:
    """Interpolate log c(α) and the current data's log marginal likelihood, on knots in log α.

    The third result is the error of log c at each knot, (trials, knots). It is infinite where it
    is unknown.
    """
    ones = np.ones((comparison.trials, 1))
    # Lower the first knot until log c is flat below it. An extreme history can need 50 decades.
    for decades in range(10, 51, 10):
        smallest = 10.0**-decades / comparison.m.max()
        value, mcse = evidence.prior(smallest * ones * [1e-3, 1])
        if np.all(np.abs(value[:, 1] - value[:, 0]) < 0.02 + 3 * mcse.sum(axis=-1)):
            break
    steps = 64 if evidence.sampled or not comparison.real else 512  # for every ten decades
    knots = np.linspace(np.log(smallest), 0, steps * decades // 10 + 1)
    log_constant, mcse = evidence.prior(np.exp(knots) * ones)
    log_joint = evidence.posterior(np.exp(knots) * ones).value
    finite = np.isfinite(log_constant + log_joint).all(axis=-1)[:, None]
    log_constant = np.where(finite, log_constant, 0)
    log_joint = np.where(finite, log_joint, 0)

    # log c is nearly linear in α, so the spline is fitted to what is left after that line.
    slope = (log_constant[:, -1] - log_constant[:, -2]) / (1 - np.exp(knots[-2]))
    remainder = log_constant - slope[:, None] * np.exp(knots)
    # The interpolation error is estimated from a spline on every other knot. Halving a cubic
    # spline's step divides its error by 16, and we allow twice that error.
    coarse = CubicSpline(knots[::2], remainder[:, ::2], axis=1)(knots)
    error = mcse + np.abs(coarse - remainder).max(axis=-1, keepdims=True) / 8
    return (
        LogConstant(slope, CubicSpline(knots, remainder, axis=1)),
        CubicSpline(knots, log_joint - log_constant, axis=1),
        np.where(finite, error, np.inf),
    )


def _largest_error(errors: Array, knots: Array, alpha: Array, posterior: Array) -> Array:
    """The largest error of log c over the knots, with shape (trials,).

    Knots whose error is unknown are ignored if they hold under 2% of the posterior of α. Otherwise
    the result is infinite.
    """
    cdf_at_knots = [
        np.interp(knots, trial_alpha, trial_cdf)
        for trial_alpha, trial_cdf in zip(alpha, posterior.cumsum(axis=-1), strict=True)
    ]
    mass = np.gradient(cdf_at_knots, axis=-1)
    known = np.isfinite(errors)
    harmless = np.sum(mass, axis=-1, where=~known) < 0.02
    return np.where(harmless, np.max(errors, axis=-1, where=known, initial=0), np.inf)


def _merge_cells(
    edges: Array, prior: Array, log_likelihood: Array, posterior: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Merge one trial's narrow cells of α into `n_nodes` groups, with one node for each.

    The groups have equal mass under the average of the prior and the posterior, so that both are
    resolved. A node lies at its group's posterior mean. Its prior mass is the one that, multiplied
    by the likelihood at the node, gives back the group's posterior mass. A group with no posterior
    mass keeps its midpoint and its prior mass.

    Returns the nodes, their log prior masses, and the `n_nodes + 1` edges of the groups.
    """
    alpha = (edges[1:] + edges[:-1]) / 2
    average = (prior + posterior) / 2
    group = np.minimum((np.cumsum(average) - average / 2) * n_nodes, n_nodes - 1).astype(int)
    group_edges = edges[np.searchsorted(group, np.arange(n_nodes + 1))]
    posterior_mass = np.bincount(group, posterior, n_nodes)
    has_mass = posterior_mass > 1e-200
    posterior_mass = np.where(has_mass, posterior_mass, 1)

    means = np.bincount(group, posterior * alpha, n_nodes) / posterior_mass
    midpoints = np.maximum((group_edges[1:] + group_edges[:-1]) / 2, alpha[0])
    nodes = np.where(has_mass, means, midpoints)

    log_evidence = special.logsumexp(log_likelihood, b=prior)
    log_mass = np.log(posterior_mass) + log_evidence - np.interp(nodes, alpha, log_likelihood)
    log_prior_mass = np.log(np.bincount(group, prior, n_nodes) + 1e-300)
    return nodes, np.where(has_mass, log_mass, log_prior_mass), group_edges
