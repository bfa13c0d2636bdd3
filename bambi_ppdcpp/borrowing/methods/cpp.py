"""The calibrated power prior."""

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

REPLICATES = 1000


@dataclass(frozen=True)
class CPP(WeightRule):
    """The calibrated power prior of Pan, Yuan and Xia, for normal and binary outcomes.

    S is max(m, n)^(1/4) times the Kolmogorov-Smirnov distance between the two sets of residuals
    from the historical fit. With the history held fixed, current samples are simulated at a
    negligible shift and at the margin. The sigmoid gives 0.99 at the first median S and 0.01 at
    the second, and a weight below 0.01 is discarded.

    Parameters
    ----------
    margin : float
        The shift at which nothing should be borrowed, in the outcome's units. For a binary
        outcome it is a difference in risk.
    negligible : float
        The shift at which everything should be borrowed.
    random_seed : int
        The seed of the simulated samples.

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

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was that of the calibrated power prior (Pan et al., 2017, as described by "
            "Wang et al.). It falls with the Kolmogorov–Smirnov distance between the current and "
            "the historical residuals, and was calibrated by simulation to be 0.99 at a shift of "
            f"{brief(self.negligible, 6)} and 0.01 at a shift of {brief(self.margin, 6)}."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)

    def weigh(self, comparison: Comparison) -> Weights:
        residuals.check_model(comparison, "CPP")
        if comparison.study in comparison.model_data.summarised:
            raise ValueError(
                "CPP compares whole distributions, which `from_summary` does not give. Use the "
                "raw rows, or a rule that needs only means and SDs, such as ElasticPP."
            )
        normal = comparison.spec.linear
        if normal:
            sd = np.sqrt(comparison.variance(True, estimate=True)) * np.ones(comparison.trials)
        found = np.full((comparison.trials, 3), np.nan)
        for trial, (current, historical) in residuals.each_trial(comparison):
            if normal:
                samples = (Sample(y - mean, size) for mean, y, size in (current, historical))
                found[trial] = self._normal(next(samples), next(samples), sd[trial])
            else:
                found[trial] = self._binary(BinaryRows.of(*current), BinaryRows.of(*historical))
        found *= np.maximum(comparison.m, comparison.n)[:, None] ** 0.25
        curve = residuals.anchored_curve(comparison, found[:, 1:], "CPP", "Widen `margin`.")
        return Weights.from_curve(curve, found[:, :1], statistic="ks", random_seed=self.random_seed)

    def _normal(self, current: Sample, historical: Sample, sd: float) -> list[float]:
        """The observed distance, and the median distance at each anchor."""
        n, order = len(current.values), np.argsort(historical.values)
        steps = historical.values[order]
        heights = np.r_[0, np.cumsum(historical.counts[order])] / historical.size
        normal = _sorted_normals(n, self.random_seed)

        def median(shift: float) -> float:
            below = heights[np.searchsorted((steps - shift) / sd, normal)]
            gap = np.arange(n) / n - below
            return float(np.median(np.maximum(gap.max(axis=1) + 1 / n, -gap.min(axis=1))))

        congruent = max(map(median, {self.negligible, -self.negligible}))
        incongruent = min(map(median, (self.margin, -self.margin)))
        return [float(ks_distance(current, historical)), congruent, incongruent]

    def _binary(self, current: BinaryRows, historical: BinaryRows) -> list[float]:
        fixed = historical.residuals()

        def medians(size: float) -> list[float]:
            seed = self.random_seed
            return [
                np.median(
                    residuals.simulate_binary(ks_distance, current, fixed, s, seed, REPLICATES)
                )
                for s in residuals.possible_shifts(current, size, "CPP")
            ]

        observed = float(ks_distance(current.residuals(), fixed))
        return [observed, max(medians(self.negligible)), min(medians(self.margin))]


def ks_distance(first: Sample, second: Sample) -> Array:
    """The largest gap between two empirical distribution functions."""
    points = np.concatenate([first.values, second.values])

    def cdf(sample: Sample) -> Array:
        order = np.argsort(sample.values)
        below = np.cumsum(sample.counts[..., order], axis=-1) / sample.size[..., None]
        position = np.searchsorted(sample.values[order], points, side="right")
        return np.where(position > 0, below[..., position - 1], 0)

    return np.abs(cdf(first) - cdf(second)).max(axis=-1)


@lru_cache(maxsize=1)
def _sorted_normals(n: int, seed: int) -> Array:
    # The distance varies less in a large sample, so fewer replicates do, and memory is bounded.
    replicates = int(np.clip(10**7 // n, 25, REPLICATES))
    return np.sort(np.random.default_rng(seed).standard_normal((replicates, n)), axis=1)
