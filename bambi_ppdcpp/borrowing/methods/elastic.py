"""The elastic power prior."""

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

REPLICATES = 4096


@dataclass(frozen=True)
class ElasticPP(WeightRule):
    """The elastic power prior of Jiang, Nie and Yuan, for normal and binary outcomes.

    S is max(m, n)^(-1/4) times the absolute pooled two-sample t statistic of the residuals from
    the historical fit. With the history held fixed, current samples are simulated with no shift
    and at the margin. The sigmoid gives 0.99 at a quantile of the first S and 0.01 at a
    quantile of the second, and a weight below 0.01 is discarded.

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

    def weigh(self, comparison: Comparison) -> Weights:
        residuals.check_model(comparison, "ElasticPP")
        comparison.require(
            comparison.n > 1, "Too few rows: ElasticPP needs two comparable current rows."
        )
        normal = comparison.spec.linear
        if normal:
            sd = np.sqrt(comparison.variance(True, estimate=True)) * np.ones(comparison.trials)
        points = uniform_points(REPLICATES, 2, self.random_seed)
        z, chi_square = special.ndtri(points[:, 0]), {}
        found = np.full((comparison.trials, 3), np.nan)
        for trial, (current, historical) in residuals.each_trial(comparison):
            if not normal:
                found[trial] = self._binary(BinaryRows.of(*current), BinaryRows.of(*historical))
                continue
            now, past = (Sample(y - mean, size) for mean, y, size in (current, historical))
            n = len(now.values)
            if n not in chi_square:
                chi_square[n] = special.chdtri(n - 1, points[:, 1])
            # A normal sample enters the statistic through its mean and sum of squares alone.
            means = np.array([[0], [self.margin], [-self.margin]]) + sd[trial] * z / np.sqrt(n)
            simulated = _pooled_t(means, sd[trial] ** 2 * chi_square[n], now.size, past)
            found[trial] = self._anchors(t_statistic(now, past), list(simulated))
        found *= np.maximum(comparison.m, comparison.n)[:, None] ** -0.25
        remedy = "Widen `margin`, lower `congruent_quantile` or raise `incongruent_quantile`."
        curve = residuals.anchored_curve(comparison, found[:, 1:], "ElasticPP", remedy)
        return Weights.from_curve(curve, found[:, :1], statistic="t", random_seed=self.random_seed)

    def _binary(self, current: BinaryRows, historical: BinaryRows) -> list[float]:
        past, seed = historical.residuals(), self.random_seed
        simulated = [
            residuals.simulate_binary(t_statistic, current, past, shift, seed, REPLICATES)
            for shift in (0, *residuals.possible_shifts(current, self.margin, "ElasticPP"))
        ]
        return self._anchors(t_statistic(current.residuals(), past), simulated)

    def _anchors(self, observed: Array, simulated: list[Array]) -> list[float]:
        congruent = np.quantile(simulated[0], self.congruent_quantile)
        incongruent = np.quantile(simulated[1:], self.incongruent_quantile, axis=-1).min()
        return [float(observed), float(congruent), float(incongruent)]


def t_statistic(current: Sample, historical: Sample) -> Array:
    return _pooled_t(current.mean, current.sum_squares, current.size, historical)


def _pooled_t(mean: Array, sum_squares: Array, n: Array, historical: Sample) -> Array:
    m = historical.size
    variance = (sum_squares + historical.sum_squares) / (n + m - 2)
    # Two samples with no spread at all are either equal or infinitely far apart.
    return np.abs(mean - historical.mean) / np.sqrt(np.maximum(variance, 1e-300) * (1 / n + 1 / m))
