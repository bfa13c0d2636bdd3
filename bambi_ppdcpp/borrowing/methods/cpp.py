"""The calibrated power prior, whose weight falls with the Kolmogorov-Smirnov distance.

    S = max(m, n)^(1/4) · D        α = 1 / (1 + exp(a + b · log S))

D is the distance between the n current and the m historical residuals from the historical fit.
a and b are calibrated by simulation, as `residuals` describes.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import WeightRule, Weights, with_other_margins
from bambi_ppdcpp.borrowing.methods import residuals
from bambi_ppdcpp.borrowing.methods.residuals import BinaryRows, Sample
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_integer, check_number
from bambi_ppdcpp.wording import brief

REPLICATES = 1000  # simulated current samples at each shift


@dataclass(frozen=True)
class CPP(WeightRule):
    """The calibrated power prior of Pan, Yuan and Xia, for normal and binary outcomes.

    The weight α falls with the Kolmogorov-Smirnov distance between the current and the historical
    residuals from the historical fit. It compares whole distributions, so it needs the patients'
    rows and cannot use `from_summary`.

    Parameters
    ----------
    margin : float
        The shift at which nothing should be borrowed, in the outcome's units. For a binary
        outcome it is a difference in risk.
    negligible : float
        The shift at which everything should be borrowed.
    random_seed : int
        The seed of the simulated samples.

    See Also
    --------
    PPDCPP : A calibrated power prior that needs no margin, and works with any model.
    ElasticPP : A similar rule, on the t statistic.
    plot_calibration : Plot the curve from S to α.

    Notes
    -----
    With n comparable current observations, m historical ones, and D the distance,

        S = max(m, n)^(1/4) · D        α = 1 / (1 + exp(a + b · log S)).

    With the history held fixed, current samples are simulated at the negligible shift and at the
    margin. a and b make α equal 0.99 at the first median S, and 0.01 at the second. A weight below
    0.01 is set to 0.

    Examples
    --------
    >>> from bambi_ppdcpp import CPP
    >>> rule = CPP(margin=250)
    """

    margin: float
    negligible: float = 0
    random_seed: int = 0

    references = (
        "Pan, Yuan and Xia (2017), as described by Wang et al.",
        "Wang, Zhang, Kang and Zhang. PPD-CPP: Pointwise predictive density calibrated-power "
        "prior in dynamically borrowing historical information.",
    )

    def __post_init__(self) -> None:
        check_number("margin", self.margin, 0)
        check_number("negligible", self.negligible, 0, self.margin, from_low=True)
        check_integer("random_seed", self.random_seed, 0)

    def weigh(self, comparison: Comparison) -> Weights:
        """Choose α for one historical study, as `Rule.weigh` describes."""
        residuals.check_model(comparison, "CPP")
        if comparison.study in comparison.model_data.summarised:
            raise ValueError(
                "CPP compares whole distributions, which `from_summary` does not give. Use the "
                "raw rows, or a rule that needs only means and SDs, such as ElasticPP."
            )
        is_normal = comparison.spec.linear
        if is_normal:
            sd = np.sqrt(comparison.variance(True, estimate=True)) * np.ones(comparison.trials)
        scores = np.full((comparison.trials, 3), np.nan)  # observed, congruent and incongruent
        for trial, (current, historical) in residuals.each_trial(comparison):
            if is_normal:
                scores[trial] = self._normal_scores(
                    current.normal_residuals(), historical.normal_residuals(), sd[trial]
                )
            else:
                scores[trial] = self._binary_scores(
                    BinaryRows.of(current), BinaryRows.of(historical)
                )
        scores *= np.maximum(comparison.m, comparison.n)[:, None] ** 0.25
        observed, anchors = scores[:, :1], scores[:, 1:]
        curve = residuals.anchored_curve(comparison, anchors, "CPP", "Widen `margin`.")
        return Weights.from_curve(curve, observed, statistic="ks", random_seed=self.random_seed)

    def _normal_scores(self, current: Sample, historical: Sample, sd: float) -> list[float]:
        """The observed distance, and its medians at the negligible shift and at the margin.

        Each shift is tried in both directions, and those that bring the two medians closest count.
        """
        n = len(current.values)
        order = np.argsort(historical.values)
        sorted_residuals = historical.values[order]
        historical_cdf = np.r_[0, np.cumsum(historical.counts[order])] / historical.size
        samples = _sorted_normals(n, self.random_seed)

        def median_distance(shift: float) -> float:
            # Standardise the history, which costs less than rescaling every simulated sample.
            cdf = historical_cdf[np.searchsorted((sorted_residuals - shift) / sd, samples)]
            # A sample's own distribution function steps from i/n to (i + 1)/n at its i-th value.
            gap = np.arange(n) / n - cdf
            return float(np.median(np.maximum(gap.max(axis=1) + 1 / n, -gap.min(axis=1))))

        congruent = max(map(median_distance, {self.negligible, -self.negligible}))
        incongruent = min(map(median_distance, (self.margin, -self.margin)))
        return [float(ks_distance(current, historical)), congruent, incongruent]

    def _binary_scores(self, current: BinaryRows, historical: BinaryRows) -> list[float]:
        """The same three distances, for a binary outcome."""
        reference = historical.residuals()

        def median_distance(shift: float) -> float:
            distances = residuals.simulate_binary(
                ks_distance, current, reference, shift, self.random_seed, REPLICATES
            )
            return np.median(distances)

        observed = float(ks_distance(current.residuals(), reference))
        negligible_shifts = residuals.possible_shifts(current, self.negligible, "CPP")
        margin_shifts = residuals.possible_shifts(current, self.margin, "CPP")
        congruent = max(map(median_distance, negligible_shifts))
        incongruent = min(map(median_distance, margin_shifts))
        return [observed, congruent, incongruent]

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was that of the calibrated power prior (Pan et al., 2017, as described by "
            "Wang et al.). It falls with the Kolmogorov–Smirnov distance between the current and "
            "the historical residuals, and was calibrated by simulation to be 0.99 at a shift of "
            f"{brief(self.negligible, 6)} and 0.01 at a shift of {brief(self.margin, 6)}."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)


def ks_distance(first: Sample, second: Sample) -> Array:
    """The Kolmogorov-Smirnov distance: the largest gap between two empirical CDFs."""
    points = np.concatenate([first.values, second.values])

    def cdf(sample: Sample) -> Array:
        order = np.argsort(sample.values)
        below = np.cumsum(sample.counts[..., order], axis=-1) / sample.size[..., None]
        position = np.searchsorted(sample.values[order], points, side="right")
        return np.where(position > 0, below[..., position - 1], 0)

    return np.abs(cdf(first) - cdf(second)).max(axis=-1)


@lru_cache(maxsize=1)
def _sorted_normals(n: int, seed: int) -> Array:
    """Standard normal samples of size `n`, each sorted: (replicates, n)."""
    # The distance varies less in a large sample, so fewer replicates do, and memory is bounded.
    replicates = int(np.clip(10**7 // n, 25, REPLICATES))
    return np.sort(np.random.default_rng(seed).standard_normal((replicates, n)), axis=1)
