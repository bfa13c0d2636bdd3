"""The normalised power prior."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.empirical_bayes import evidence_for, require_precise
from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.messages import check_integer, check_number, progress
from bambi_ppdcpp.posterior.evidence import Evidence
from bambi_ppdcpp.posterior.importance import normalise


@dataclass(frozen=True)
class SampledWeight:
    """A Beta prior on α, with the two log normalising constants as splines in log α."""

    a: float
    b: float
    slope: Array  # log c(α) = slope · α + prior(log α), which leaves the spline little to do
    prior: CubicSpline
    marginal: CubicSpline  # the log marginal likelihood of the current data
    upper: Array  # α / upper has the Beta prior; one for each trial, or one for all

    def cells(self) -> tuple[Array, Array]:
        """The posterior of α on a fine grid: points and probabilities, each (trials, points)."""
        tails = np.geomspace(np.exp(self.prior.x[0]), 1, 2 * len(self.prior.x) + 400)
        edges = np.unique(np.r_[tails, np.linspace(0, 1, 2001), 1 - tails[tails > 1e-6]])
        mass = np.maximum(np.diff(special.betainc(self.a, self.b, edges)), 1e-300)
        upper = np.broadcast_to(self.upper, self.slope.shape)
        alpha = upper[:, None] * (edges[1:] + edges[:-1]) / 2
        height = np.empty_like(alpha)
        for value in np.unique(upper):
            same = upper == value
            log_alpha = np.log(np.maximum(alpha[same][0], tails[0]))
            height[same] = self.marginal(log_alpha)[same]
        return alpha, normalise(height + np.log(mass))

    def mean(self) -> Array:
        alpha, mass = self.cells()
        return np.sum(mass * alpha, axis=-1, keepdims=True)

    def strata(self, count: int) -> Array:
        """`count` equally likely values of α for each trial."""
        levels = (np.arange(count) + 0.5) / count
        rows = zip(*self.cells(), strict=True)
        return np.array([np.interp(levels, np.cumsum(p) - p / 2, alpha) for alpha, p in rows])


@dataclass(frozen=True)
class Normalized:
    """The normalised power prior: α has a Beta prior and is sampled, as `alpha`.

    The power prior is divided by its integral c(α), which needs a proper initial prior. It is
    for one historical study, in Gaussian, Bernoulli, binomial and Poisson regression on common
    effects. The `borrowing` group holds the posterior mean of α, and the error of log c(α) as
    `log_constant_error`. Under `max_borrowed`, the Beta prior is scaled to end at the cap.

    Parameters
    ----------
    a, b : float
        The parameters of the Beta prior.
    random_seed : int
        The seed of the importance sampling that binary and count outcomes need.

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

    def weigh(self, comparison: Comparison) -> Weights:
        if len(comparison.analysis.studies) > 1:
            raise ValueError(
                "Normalized takes one historical study, because several weights would need a "
                "joint normalising constant. Join the studies with pandas.concat to give them "
                "one α, or use a rule that weighs each by itself."
            )
        evidence = evidence_for(comparison, "Normalized", self.random_seed)
        spec = comparison.spec
        flat = spec.prior is not None and spec.prior.flat.any()
        if flat or (spec.sigma_prior is not None and not spec.sigma_prior.proper):
            raise ValueError(
                "Normalized needs a proper initial prior, or its normalising constant is infinite "
                "at small α. Use Bambi's default priors or your own, not flat or 'reference' ones."
            )
        grid = _grid(comparison, evidence)
        prior, posterior = [], []
        for alpha in progress(np.exp(grid), "c(α)", comparison.progressbar):
            prior.append(evidence.prior(np.full(comparison.trials, alpha)))
            posterior.append(evidence.posterior(np.full(comparison.trials, alpha)))
        (constant, mcse), (joint, _) = np.moveaxis(np.array([prior, posterior]), 1, -1)
        finite = np.isfinite(constant + joint).all(axis=-1)
        constant, joint = (np.where(finite[:, None], v, 0) for v in (constant, joint))

        slope = (constant[:, -1] - constant[:, -2]) / (1 - np.exp(grid[-2]))
        curved = constant - slope[:, None] * np.exp(grid)
        # Halving a cubic spline's step divides its error by 16; allow twice that error.
        coarse = CubicSpline(grid[::2], curved[:, ::2], axis=1)(grid)
        error = mcse.max(axis=-1) + np.abs(coarse - curved).max(axis=-1) / 8
        spline, marginal = (CubicSpline(grid, v, axis=1) for v in (curved, joint - constant))
        sampled = SampledWeight(self.a, self.b, slope, spline, marginal, np.ones(1))
        # Below the grid, log c is taken to be constant, where it really falls to 0.
        error += np.abs(constant[:, 0]) * sampled.cells()[1][:, 0]
        require_precise(comparison, "Normalized", np.where(finite, error, np.inf))
        details = {"random_seed": self.random_seed, "log_constant_error": error, "sampled": sampled}
        return Weights(sampled.mean(), details=details)


def _grid(comparison: Comparison, evidence: Evidence) -> Array:
    """Nodes of log α, from a weight at which even a wild history counts for nothing."""
    for digits in range(10, 51, 10):
        smallest = np.full(comparison.trials, 10.0**-digits / comparison.m.max())
        constant = evidence.prior(smallest)
        if np.all(np.abs(constant.value) < 0.02 + 3 * constant.mcse):
            break
    steps = 64 if evidence.sampled or not comparison.real else 512
    return np.linspace(np.log(smallest[0]), 0, steps * digits // 10 + 1)
