"""The empirical Bayes power prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.messages import check_integer, progress
from bambi_ppdcpp.posterior.evidence import Evidence

GOLDEN = (np.sqrt(5) - 1) / 2
LARGEST_ERROR = 0.25  # of a log normalising constant


@dataclass(frozen=True)
class EmpiricalBayes:
    """Take the α that maximises the marginal likelihood of the current data.

    For Gaussian, Bernoulli, binomial and Poisson regression on common effects.

    Parameters
    ----------
    random_seed : int
        The seed of the importance sampling that binary and count outcomes need.

    Examples
    --------
    >>> from bambi_ppdcpp import EmpiricalBayes
    >>> rule = EmpiricalBayes()
    """

    random_seed: int = 0

    def __post_init__(self) -> None:
        check_integer("random_seed", self.random_seed, 0)

    def weigh(self, comparison: Comparison) -> Weights:
        evidence = evidence_for(comparison, "EmpiricalBayes", self.random_seed)

        def marginal(log_alpha: Array) -> tuple[Array, Array]:
            top, bottom = evidence.posterior(np.exp(log_alpha)), evidence.prior(np.exp(log_alpha))
            finite = np.isfinite(top.value) & np.isfinite(bottom.value)
            value = np.where(finite, top.value, -np.inf) - np.where(finite, bottom.value, 0)
            return value, np.hypot(top.mcse, bottom.mcse)

        # A grid that is finest near 1, then a search around its best node.
        smallest = np.log(1e-8 / comparison.m) * np.ones(comparison.trials)
        grid = smallest[:, None] * np.linspace(1, 0, 20) ** 2
        columns = progress(grid.T, "Marginal likelihood", comparison.progressbar)
        heights, errors = np.stack([marginal(column) for column in columns], axis=-1)
        comparison.require(
            np.isfinite(heights.max(axis=-1)),
            f"EmpiricalBayes: under these flat priors, {comparison.label} give no proper prior at "
            "any weight (too few rows, zero events or separation). Use proper priors.",
        )
        best, trial = heights.argmax(axis=-1), np.arange(comparison.trials)
        low, high = (grid[trial, np.clip(best + step, 0, 19)] for step in (-1, 1))
        search = _smoothed_peak if evidence.sampled else _golden_section
        log_alpha = search(lambda at: marginal(at)[0], low, high)
        error = marginal(log_alpha)[1]
        # A wrong height anywhere on the grid could have hidden the peak.
        worst = np.where(np.isfinite(heights), errors, 0).max(axis=-1)
        require_precise(comparison, "EmpiricalBayes", np.maximum(error, worst))
        alpha = np.where(best == 0, 0.0, np.exp(log_alpha))
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        return Weights(alpha[:, None], details=details)


def _golden_section(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a smooth function peaks in each trial's bracket. It may be −∞ at the low end."""
    end, inner = high, low + GOLDEN * (high - low)
    height = function(inner)
    for _ in range(32):
        probe = low + high - inner
        reached = function(probe)
        better = (reached > height) | (np.isinf(height) & (probe > inner))
        inner, worse = np.where(better, probe, inner), np.where(better, inner, probe)
        low, high = np.where(worse < inner, worse, low), np.where(worse < inner, high, worse)
        height = np.maximum(height, reached)
    return np.where(function(end) >= height, end, inner)


def _smoothed_peak(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The same for a function with Monte Carlo noise: the peak of a cubic fitted through it."""
    nodes, fine = np.linspace(0, 1, 13), np.linspace(0, 1, 2001)
    heights = np.array([function(low + node * (high - low)) for node in nodes])
    cubic = polynomial.polyfit(nodes, np.where(np.isfinite(heights), heights, 0), 3)
    return high - (1 - fine[polynomial.polyval(fine, cubic).argmax(axis=-1)]) * (high - low)


def evidence_for(comparison: Comparison, rule: str, seed: int) -> Evidence:
    """The normalising constants of this comparison, or the reason that there are none."""
    comparison.require_unweighted(rule)
    spec = comparison.spec
    if spec.kind is None:
        raise ValueError(
            f"{rule} needs a Gaussian, Bernoulli, binomial or Poisson regression with a plain "
            "response and only common effects. 'ppdcpp' works with any model."
        )
    if not spec.on_arrays and spec.conjugate is None:
        raise ValueError(
            f"{rule} cannot integrate over these priors. Use Normal priors on the coefficients "
            "(StudentT and Cauchy too, for binary and count outcomes), a standard prior on "
            "sigma, and no `potentials`."
        )
    comparison.require_comparable()
    return Evidence(spec, comparison.current, comparison.historical, seed)


def require_precise(comparison: Comparison, rule: str, error: Array) -> None:
    comparison.require(
        error < LARGEST_ERROR,
        f"{rule}: the normalising constant for {comparison.label} cannot be estimated to within "
        f"{LARGEST_ERROR} on the log scale. Use more informative priors or fewer terms.",
    )
