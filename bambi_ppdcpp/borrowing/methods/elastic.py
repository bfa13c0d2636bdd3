"""The elastic power prior, whose weight falls with a two-sample t statistic.

    S = max(m, n)^(−1/4) · |t|        α = 1 / (1 + exp(a + b · log S))

t compares the n current and the m historical residuals from the historical fit. a and b are
calibrated by simulation, as `residuals` describes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import WeightRule, Weights, with_other_margins
from bambi_ppdcpp.borrowing.methods import residuals
from bambi_ppdcpp.borrowing.methods.residuals import BinaryRows, Sample
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.posterior.points import uniform_points
from bambi_ppdcpp.wording import brief

REPLICATES = 4096  # simulated current samples at each shift


@dataclass(frozen=True)
class ElasticPP(WeightRule):
    """The elastic power prior of Jiang, Nie and Yuan, for normal and binary outcomes.

    The weight α falls with the two-sample t statistic of the current and the historical residuals
    from the historical fit. It is near 1 with no shift, and 0 at a shift of `margin`.

    Parameters
    ----------
    margin : float
        The shift at which nothing should be borrowed, in the outcome's units. For a binary
        outcome it is a difference in risk.
    congruent_quantile : float
        The share of unshifted samples that should borrow fully.
    incongruent_quantile : float
        The share of samples at the margin that may borrow anything.
    random_seed : int
        The seed of the simulated samples.

    See Also
    --------
    CPP : A similar rule, on the Kolmogorov-Smirnov distance.
    plot_calibration : Plot the curve from S to α.

    Notes
    -----
    With n comparable current observations, m historical ones, and t the pooled t statistic,

        S = max(m, n)^(−1/4) · |t|        α = 1 / (1 + exp(a + b · log S)).

    With the history held fixed, current samples are simulated with no shift and at the margin.
    a and b make α equal 0.99 at a quantile of the first S, and 0.01 at a quantile of the second.
    A weight below 0.01 is set to 0.

    Examples
    --------
    >>> from bambi_ppdcpp import ElasticPP
    >>> rule = ElasticPP(margin=250, congruent_quantile=0.5)
    """

    margin: float
    congruent_quantile: float = 0.8
    incongruent_quantile: float = 0.2
    random_seed: int = 0

    references = (
        "Jiang, Nie and Yuan (2023). Elastic priors to dynamically borrow information from "
        "historical data in clinical trials. Biometrics.",
    )

    def __post_init__(self) -> None:
        check_number("margin", self.margin, 0)
        check_number("congruent_quantile", self.congruent_quantile, 0, 1)
        check_number("incongruent_quantile", self.incongruent_quantile, 0, 1)
        check_integer("random_seed", self.random_seed, 0)

    def weigh(self, comparison: Comparison) -> Weights:
        """Choose α for one historical study, as `Rule.weigh` describes."""
        residuals.check_model(comparison, "ElasticPP")
        comparison.require(
            comparison.n > 1, "Too few rows: ElasticPP needs two comparable current rows."
        )
        is_normal = comparison.spec.linear
        if is_normal:
            sd = np.sqrt(comparison.variance(True, estimate=True)) * np.ones(comparison.trials)
        # The t statistic depends on a normal sample only through its mean and its sum of squares,
        # so those two are simulated in place of the sample, from quasi-random points.
        points = uniform_points(REPLICATES, 2, self.random_seed)
        z = special.ndtri(points[:, 0])
        chi_square: dict[int, Array] = {}  # by sample size, as most trials have the same one
        shifts = np.array([[0], [self.margin], [-self.margin]])

        scores = np.full((comparison.trials, 3), np.nan)  # observed, congruent and incongruent
        for trial, (current_rows, historical_rows) in residuals.each_trial(comparison):
            if not is_normal:
                scores[trial] = self._binary_scores(
                    BinaryRows.of(current_rows), BinaryRows.of(historical_rows)
                )
                continue
            current = current_rows.normal_residuals()
            historical = historical_rows.normal_residuals()
            n = len(current.values)
            if n not in chi_square:
                chi_square[n] = special.chdtri(n - 1, points[:, 1])
            means = shifts + sd[trial] * z / np.sqrt(n)
            sums_of_squares = sd[trial] ** 2 * chi_square[n]
            simulated = _pooled_t(means, sums_of_squares, current.size, historical)
            scores[trial] = self._scores(t_statistic(current, historical), list(simulated))
        scores *= np.maximum(comparison.m, comparison.n)[:, None] ** -0.25
        observed, anchors = scores[:, :1], scores[:, 1:]
        remedy = "Widen `margin`, lower `congruent_quantile` or raise `incongruent_quantile`."
        curve = residuals.anchored_curve(comparison, anchors, "ElasticPP", remedy)
        return Weights.from_curve(curve, observed, statistic="t", random_seed=self.random_seed)

    def _binary_scores(self, current: BinaryRows, historical: BinaryRows) -> list[float]:
        """The observed |t| and its two anchors, for a binary outcome."""
        reference, seed = historical.residuals(), self.random_seed
        simulated = [
            residuals.simulate_binary(t_statistic, current, reference, shift, seed, REPLICATES)
            for shift in (0, *residuals.possible_shifts(current, self.margin, "ElasticPP"))
        ]
        return self._scores(t_statistic(current.residuals(), reference), simulated)

    def _scores(self, observed: Array, simulated: list[Array]) -> list[float]:
        """The observed |t|, and its congruent and incongruent anchors.

        `simulated` holds the replicates with no shift, and then at the margin in each direction.
        The direction that is harder to detect sets the incongruent anchor.
        """
        congruent = np.quantile(simulated[0], self.congruent_quantile)
        incongruent = np.quantile(simulated[1:], self.incongruent_quantile, axis=-1).min()
        return [float(observed), float(congruent), float(incongruent)]

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was that of the elastic power prior (Jiang et al., 2023). It falls with "
            "the two-sample t statistic of the current and the historical residuals. It was "
            f"calibrated by simulation so that {100 * self.congruent_quantile:g}% of trials with "
            f"no shift borrow fully, and {100 * self.incongruent_quantile:g}% of those with a "
            f"shift of {brief(self.margin, 6)} borrow anything."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)


def t_statistic(current: Sample, historical: Sample) -> Array:
    """The absolute value of the two-sample t statistic with a pooled variance."""
    return _pooled_t(current.mean, current.sum_squares, current.size, historical)


def _pooled_t(mean: Array, sum_squares: Array, n: Array, historical: Sample) -> Array:
    """`t_statistic`, from the mean, the sum of squares and the size of the current sample."""
    m = historical.size
    variance = (sum_squares + historical.sum_squares) / (n + m - 2)
    # Two samples with no spread at all are either equal or infinitely far apart.
    return np.abs(mean - historical.mean) / np.sqrt(np.maximum(variance, 1e-300) * (1 / n + 1 / m))
