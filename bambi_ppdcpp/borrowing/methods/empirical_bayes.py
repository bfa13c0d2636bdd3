"""The empirical Bayes power prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import elementwise

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import WeightRule, Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_integer
from bambi_ppdcpp.posterior.engine import require_arrays
from bambi_ppdcpp.posterior.evidence import Evidence

NODES = 20
FAR_BELOW = 3
LARGEST_ERROR = 0.25  # of a log normalising constant


@dataclass(frozen=True)
class EmpiricalBayes(WeightRule):
    """Take the α that maximises the marginal likelihood of the current data.

    For any regression on common effects that `inference_method="direct"` covers.

    Parameters
    ----------
    random_seed : int
        The seed of the importance sampling that all but Gaussian outcomes need.

    Examples
    --------
    >>> from bambi_ppdcpp import EmpiricalBayes
    >>> rule = EmpiricalBayes()
    """

    random_seed: int = 0

    references = (
        "Gravestock I, Held L (2017). Adaptive power priors with empirical Bayes for clinical "
        "trials. Pharmaceutical Statistics 16(5), 349–360.",
    )
    cost = 12

    def __post_init__(self) -> None:
        check_integer("random_seed", self.random_seed, 0)

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was the one that maximises the marginal likelihood of the current data "
            "(Gravestock and Held, 2017)"
            + (", found for each study without the others." if len(data.studies) > 1 else ".")
        )

    def weigh(self, comparison: Comparison) -> Weights:
        evidence = evidence_for(comparison, "EmpiricalBayes", self.random_seed)

        def marginal(log_alpha: Array) -> tuple[Array, Array]:
            top, bottom = evidence.posterior(np.exp(log_alpha)), evidence.prior(np.exp(log_alpha))
            finite = np.isfinite(top.value) & np.isfinite(bottom.value)
            value = np.where(finite, top.value, -np.inf) - np.where(finite, bottom.value, 0)
            return value, np.hypot(top.mcse, bottom.mcse)

        # A grid that is finest near 1, then a search around its best node.
        smallest = np.log(1e-8 / comparison.m) * np.ones(comparison.trials)
        grid = smallest[:, None] * np.linspace(1, 0, NODES) ** 2
        heights, errors = marginal(grid)
        comparison.require(
            np.isfinite(heights.max(axis=-1)),
            f"EmpiricalBayes: under these flat priors, {comparison.label} give no proper prior at "
            "any weight (too few rows, zero events or separation). Use proper priors.",
        )
        best = heights.argmax(axis=-1, keepdims=True)
        bracket = np.take_along_axis(grid, np.clip(best + np.arange(-1, 2), 0, NODES - 1), axis=-1)
        search = _smoothed_peak if evidence.sampled else _peak
        log_alpha = search(lambda at: marginal(at)[0], bracket)
        error = marginal(log_alpha)[1][:, 0]
        # A wrong height elsewhere could have hidden the peak, unless it is far below.
        near = heights > heights.max(axis=-1, keepdims=True) - FAR_BELOW
        worst = np.where(near, errors, 0).max(axis=-1)
        require_precise(comparison, "EmpiricalBayes", np.maximum(error, worst))
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        return Weights(np.where(best == 0, 0.0, np.exp(log_alpha)), details=details)


def _peak(function: Callable[[Array], Array], bracket: Array) -> Array:
    """Where a smooth function peaks in each trial's bracket, (trials, 3). It may be −∞ at first."""
    low, middle, high = bracket.T
    high = np.where(middle == high, -low, high)  # a peak at α = 1 is bracketed from beyond it

    def depth(at: Array, trials: Array) -> Array:
        everywhere = middle.copy()
        everywhere[trials] = at
        return np.minimum(-function(everywhere[:, None])[trials, 0], 1e100)

    found = elementwise.find_minimum(
        depth, (low, middle, high), args=(np.arange(len(low)),), tolerances={"xatol": 1e-7}
    )
    return np.minimum(np.where(np.isnan(found.x), middle, found.x), 0)[:, None]


def _smoothed_peak(function: Callable[[Array], Array], bracket: Array) -> Array:
    """The same for a function with Monte Carlo noise: the peak of a cubic fitted through it."""
    low, high = bracket[:, :1], bracket[:, -1:]
    nodes, fine = np.linspace(0, 1, 13), np.linspace(0, 1, 2001)
    heights = function(low + nodes * (high - low))
    cubic = polynomial.polyfit(nodes, np.where(np.isfinite(heights), heights, 0).T, 3)
    top = fine[polynomial.polyval(fine, cubic).argmax(axis=-1, keepdims=True)]
    return high - (1 - top) * (high - low)


def evidence_for(comparison: Comparison, rule: str, seed: int) -> Evidence:
    """The normalising constants of this comparison, or the reason that there are none."""
    comparison.require_unweighted(rule)
    spec = comparison.spec
    if spec.conjugate is None:
        require_arrays(spec, rule)
    comparison.require_comparable()
    return Evidence(spec, comparison.current, comparison.historical, seed, comparison.progressbar)


def require_precise(comparison: Comparison, rule: str, error: Array) -> None:
    comparison.require(
        error < LARGEST_ERROR,
        f"{rule}: the normalising constant for {comparison.label} cannot be estimated to within "
        f"{LARGEST_ERROR} on the log scale. Use more informative priors or fewer terms.",
    )
