"""Tools for importance sampling: evenly spread points, smoothed weights, and resampling."""

import warnings
from functools import lru_cache

import numpy as np
from arviz_stats.base import array_stats
from scipy.stats import qmc

from bambi_ppdcpp.arrays.rows import Array

# Above this Pareto shape, an importance-sampling estimate cannot be trusted.
PARETO_LIMIT = 0.7


@lru_cache(maxsize=16)
def uniform_points(draws: int, dimensions: int, seed: int) -> Array:
    """Scrambled Sobol points inside the unit cube. `draws` is a power of two."""
    points = qmc.Sobol(dimensions, rng=seed).random(draws) + 2.0**-31
    points.flags.writeable = False
    return points


def normalise(log_weights: Array) -> Array:
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def efficiency(weights: Array) -> Array:
    """The effective sample size as a share of the draws; 0 if the weights are undefined."""
    return np.nan_to_num(1 / np.sum(weights**2, axis=-1) / weights.shape[-1])


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights for one set of draws, and the shape k of their tail."""
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    if np.ptp(log_weights) < 1e-9:
        return normalise(log_weights), -np.inf
    shifted = np.maximum(log_weights - log_weights.max(), -700)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            # ArviZ takes a log-likelihood to leave out, which is minus the log-weight.
            smoothed, k = array_stats.psislw(-shifted)
        except ValueError:  # a tail of equal values: one draw holds all the weight
            return normalise(shifted), np.inf
    return normalise(np.asarray(smoothed)), float(np.nan_to_num(k, nan=np.inf, posinf=np.inf))


def resample(weights: Array) -> Array:
    """Systematic resampling: indexes, (trials, draws), of equally weighted draws."""
    positions = (np.arange(weights.shape[-1]) + 0.5) / weights.shape[-1]
    index = np.array([np.searchsorted(np.cumsum(row), positions) for row in weights])
    return np.minimum(index, weights.shape[-1] - 1)
