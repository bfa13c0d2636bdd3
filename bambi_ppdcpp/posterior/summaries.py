"""What a batch of posteriors says about one quantity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array


class Estimate(NamedTuple):
    """One number per trial in each field. The interval is equal-tailed."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    above: Array  # the probability that the quantity exceeds the reference value


@dataclass(frozen=True)
class Draws:
    """Weighted draws of the coefficients, (trials, draws, p). Weights add up to 1."""

    values: Array
    weights: Array

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return weighted_estimate(self.values[..., column], self.weights, ref_val, ci_prob)


def weighted_estimate(values: Array, weights: Array, ref_val: float, ci_prob: float) -> Estimate:
    """Summarise draws with shape (trials, draws)."""
    values, weights = np.broadcast_arrays(values, weights)
    mean = np.sum(weights * values, axis=-1)
    sd = np.sqrt(np.sum(weights * (values - mean[:, None]) ** 2, axis=-1))
    order = np.argsort(values, axis=-1)
    mass = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    trial = np.arange(len(values))
    lower, upper = (
        values[trial, order[trial, np.argmax(mass >= level, axis=-1)]]
        for level in ((1 - ci_prob) / 2, (1 + ci_prob) / 2)
    )
    return Estimate(mean, sd, lower, upper, np.sum(weights * (values > ref_val), axis=-1))
