"""The empirical Bayes power prior."""

from dataclasses import dataclass

import numpy as np

from bambi_ppdcpp.comparison import Comparison
from bambi_ppdcpp.messages import check_integer, progress
from bambi_ppdcpp.posterior.evidence import Evidence
from bambi_ppdcpp.rows import Array
from bambi_ppdcpp.rules.protocol import Weights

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

        # A grid that is finest near 1, then a golden-section search around its best node.
        smallest = np.log(1e-8 / comparison.m) * np.ones(comparison.trials)
        grid = smallest[:, None] * np.linspace(1, 0, 20) ** 2
        columns = progress(grid.T, "Marginal likelihood", comparison.progressbar)
        heights = np.stack([marginal(column)[0] for column in columns], axis=-1)
        comparison.require(
            np.isfinite(heights.max(axis=-1)),
            f"EmpiricalBayes: under these flat priors, {comparison.label} give no proper prior at "
            "any weight (too few rows, zero events or separation). Use proper priors.",
        )
        best, trial = heights.argmax(axis=-1), np.arange(comparison.trials)
        low, high = (grid[trial, np.clip(best + step, 0, 19)] for step in (-1, 1))
        inner = low + GOLDEN * (high - low)
        height = marginal(inner)[0]
        for _ in range(12 if evidence.sampled else 32):
            probe = low + high - inner
            reached = marginal(probe)[0]
            better = (reached > height) | (np.isinf(height) & (probe > inner))
            inner, worse = np.where(better, probe, inner), np.where(better, inner, probe)
            low, high = np.where(worse < inner, worse, low), np.where(worse < inner, high, worse)
            height = np.maximum(height, reached)
        log_alpha = np.where(heights[trial, best] >= height, grid[trial, best], inner)
        error = marginal(log_alpha)[1]
        require_precise(comparison, "EmpiricalBayes", error)
        alpha = np.where(best == 0, 0.0, np.exp(log_alpha))
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        return Weights(alpha[:, None], details=details)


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
