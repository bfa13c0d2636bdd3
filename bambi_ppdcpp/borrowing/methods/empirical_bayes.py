"""The empirical Bayes power prior: the α that maximises the current data's marginal likelihood.

    m(α) = ∫ L(θ) · L_h(θ)^α · π₀(θ) dθ  /  ∫ L_h(θ)^α · π₀(θ) dθ

L and L_h are the current and the historical likelihood. `posterior.evidence` computes the two
integrals, and this file searches over log α. `normalized` puts a prior on α instead, and shares
the checks at the end of this file.
"""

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
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.sharing.problem import shared_problem
from bambi_ppdcpp.sharing.results import SharedEvidence

NODES = 20  # of the grid over log α on which the search starts
FAR_BELOW = 3  # a node this far below the maximum of log m(α) need not be estimated precisely
LARGEST_ERROR = 0.25  # the largest acceptable error of a log normalising constant


@dataclass(frozen=True)
class EmpiricalBayes(WeightRule):
    """The empirical Bayes power prior: α maximises the marginal likelihood of the current data.

    It works for any regression on common effects that `inference_method="direct"` covers. With
    several historical studies, each one's α is estimated without the others.

    Parameters
    ----------
    random_seed : int
        The seed of the importance sampling that all but Gaussian outcomes need.

    See Also
    --------
    Normalized : Put a prior on α, and average over it.

    Notes
    -----
    With L and L_h the current and the historical likelihood, and π₀ the initial prior, α is the
    value in [0, 1] that maximises

        m(α) = ∫ L(θ) · L_h(θ)^α · π₀(θ) dθ  /  ∫ L_h(θ)^α · π₀(θ) dθ.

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
    compares_rows = False

    def __post_init__(self) -> None:
        check_integer("random_seed", self.random_seed, 0)

    def weigh(self, comparison: Comparison) -> Weights:
        """Choose α for one historical study, as `Rule.weigh` describes."""
        evidence = evidence_for(comparison, "EmpiricalBayes", self.random_seed)

        def log_marginal(log_alpha: Array) -> tuple[Array, Array]:
            """log m(α) and its Monte Carlo error. It is −∞ where an integral diverges."""
            numerator = evidence.posterior(np.exp(log_alpha))
            denominator = evidence.prior(np.exp(log_alpha))
            finite = np.isfinite(numerator.value) & np.isfinite(denominator.value)
            log_numerator = np.where(finite, numerator.value, -np.inf)
            log_denominator = np.where(finite, denominator.value, 0)
            return log_numerator - log_denominator, np.hypot(numerator.mcse, denominator.mcse)

        # Evaluate a grid of log α that is finest near α = 1, then search around its best node.
        # The first node borrows 1e-8 observations, and a maximum there is reported as α = 0.
        smallest = np.log(1e-8 / comparison.m) * np.ones(comparison.trials)
        grid = smallest[:, None] * np.linspace(1, 0, NODES) ** 2
        on_grid, errors = log_marginal(grid)
        comparison.require(
            np.isfinite(on_grid.max(axis=-1)),
            f"EmpiricalBayes: under these flat priors, {comparison.label} give no proper prior at "
            "any weight (too few rows, zero events or separation). Use proper priors.",
        )
        best = on_grid.argmax(axis=-1, keepdims=True)
        bracket = np.take_along_axis(grid, np.clip(best + np.arange(-1, 2), 0, NODES - 1), axis=-1)
        search = _smoothed_peak if evidence.sampled else _peak
        log_alpha = search(lambda points: log_marginal(points)[0], bracket)
        error = log_marginal(log_alpha)[1][:, 0]
        # An imprecise value at another node could hide the true maximum, unless it is far below.
        contenders = on_grid > on_grid.max(axis=-1, keepdims=True) - FAR_BELOW
        largest_error = np.where(contenders, errors, 0).max(axis=-1)
        require_precise(comparison, "EmpiricalBayes", np.maximum(error, largest_error))
        details = {"random_seed": self.random_seed, "log_constant_error": error}
        return Weights(np.where(best == 0, 0.0, np.exp(log_alpha)), details=details)

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was the one that maximises the marginal likelihood of the current data "
            "(Gravestock and Held, 2017)"
            + (", found for each study without the others." if len(data.studies) > 1 else ".")
        )


def _peak(function: Callable[[Array], Array], bracket: Array) -> Array:
    """The log α ≤ 0, (trials, 1), that maximises a smooth function in each trial's bracket.

    `bracket` has shape (trials, 3). The function may be −∞ at its lower end.
    """
    low, middle, high = bracket.T
    high = np.where(middle == high, -low, high)  # a peak at α = 1 is bracketed from beyond it

    def objective(points: Array, trials: Array) -> Array:
        # SciPy passes only the trials that have not converged, but `function` takes them all.
        all_points = middle.copy()
        all_points[trials] = points
        return np.minimum(-function(all_points[:, None])[trials, 0], 1e100)

    minimum = elementwise.find_minimum(
        objective, (low, middle, high), args=(np.arange(len(low)),), tolerances={"xatol": 1e-7}
    )
    return np.minimum(np.where(np.isnan(minimum.x), middle, minimum.x), 0)[:, None]


def _smoothed_peak(function: Callable[[Array], Array], bracket: Array) -> Array:
    """As `_peak`, for a function with Monte Carlo noise: the maximum of a least-squares cubic."""
    low, high = bracket[:, :1], bracket[:, -1:]
    nodes, fine_grid = np.linspace(0, 1, 13), np.linspace(0, 1, 2001)
    values = function(low + nodes * (high - low))
    cubic = polynomial.polyfit(nodes, np.where(np.isfinite(values), values, 0).T, 3)
    best_fraction = fine_grid[polynomial.polyval(fine_grid, cubic).argmax(axis=-1, keepdims=True)]
    return high - (1 - best_fraction) * (high - low)


def evidence_for(comparison: Comparison, rule: str, seed: int) -> Evidence | SharedEvidence:
    """The two integrals as functions of α, after checking that `rule` covers this model."""
    comparison.require_unweighted(rule)
    spec = comparison.spec
    if spec.share is not None:
        comparison.require_comparable()
        parts = [
            WeightedRows(rows, np.full((1, 1), float(name == comparison.study)), True)
            for name, rows in comparison.model_data.studies.items()
        ]
        return SharedEvidence(shared_problem(comparison.model_data), parts)
    if spec.conjugate is None:
        require_arrays(spec, rule)
    comparison.require_comparable()
    return Evidence(spec, comparison.current, comparison.historical, seed, comparison.progressbar)


def require_precise(comparison: Comparison, rule: str, error: Array) -> None:
    """Fail the trials whose log normalising constant has too large an `error`."""
    comparison.require(
        error < LARGEST_ERROR,
        f"{rule}: the normalising constant for {comparison.label} cannot be estimated to within "
        f"{LARGEST_ERROR} on the log scale. Use more informative priors or fewer terms.",
    )
