"""Importance sampling from a proposal at the mode, with its diagnostics."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import sum_squares
from bambi_ppdcpp.arrays.rows import Array, pick
from bambi_ppdcpp.posterior.proposal import ADAPTED, Proposal, moved_to
from bambi_ppdcpp.posterior.target import IMPOSSIBLE, Target

# Above this Pareto shape, an importance-sampling estimate cannot be trusted.
PARETO_LIMIT = 0.7
# In shares of the draws: weights this even need no adaptation and no smoothing, and an
# effective sample below the second share is not trusted whatever its Pareto shape.
EVEN, TOO_FEW = 0.6, 0.1
RUNS = 16
# Each round of adaptation: its slices, and the efficiency that makes it needless.
ROUNDS = ((1, EVEN), (1, 0.4), (4, 0.4), (4, 0.3), (8, 0.3), (8, 0.2))


class Sample(NamedTuple):
    theta: Array  # (trials, draws, size)
    weights: Array
    log_evidence: Array
    mcse: Array  # of `log_evidence`
    efficiency: Array
    pareto_k: Array  # NaN where the weights are even enough to need none
    reliable: Array


def importance_sample(
    target: Target, proposal: Proposal, points: Array, log_density: Array, hopeless: Array
) -> Sample:
    """Weigh the proposal's draws, and move them to the weighted moments where they fit badly."""

    def weigh(target: Target, proposal: Proposal, z: Array, log_z: Array) -> tuple[Array, Array]:
        theta, log_jacobian = proposal.place(z)
        height = target.log_density(theta)
        log_weights = height + log_jacobian + proposal.log_volume[:, None] - log_z
        return theta, np.where(height > IMPOSSIBLE, log_weights, IMPOSSIBLE)

    z = proposal.centred(points)
    theta, log_weights = weigh(target, proposal, z, log_density)
    weights = special.softmax(log_weights, axis=-1)
    share = efficiency(weights)
    for slices, enough in ROUNDS[: 2 if target.size > ADAPTED else None]:
        poor = np.flatnonzero((share < enough) & ~hopeless)
        if not len(poor):
            break
        moved, log_z = moved_to(z[poor], weights[poor], pick(points, poor), slices)
        new_theta, new_log = weigh(target.select(poor), proposal.select(poor), moved, log_z)
        new_weights = special.softmax(new_log, axis=-1)
        new_share = efficiency(new_weights)
        # A poor sample is always replaced, since its efficiency is too noisy to compare.
        better = (new_share > share[poor]) | (share[poor] < TOO_FEW)
        kept = poor[better]
        z[kept], theta[kept], log_weights[kept] = moved[better], new_theta[better], new_log[better]
        weights[kept], share[kept] = new_weights[better], new_share[better]

    top = log_weights.max(axis=-1)
    log_evidence = top - np.log(weights.max(axis=-1) * weights.shape[-1])
    # Sobol points come in balanced runs, whose spread bounds the error of the whole.
    runs = weights.reshape(len(weights), RUNS, -1).sum(axis=-1)
    mcse = np.sqrt(sum_squares(runs - 1 / RUNS) * RUNS / (RUNS - 1))
    pareto_k = np.full(len(share), np.nan)
    for trial in np.flatnonzero((share < EVEN) & ~hopeless):
        weights[trial], pareto_k[trial] = pareto_smooth(log_weights[trial])
    reliable = (share >= TOO_FEW) & ~(pareto_k >= PARETO_LIMIT) & ~hopeless & (top > IMPOSSIBLE)
    return Sample(theta, weights, log_evidence, mcse, share, pareto_k, reliable)


def efficiency(weights: Array) -> Array:
    """The effective sample size as a share of the draws."""
    return 1 / sum_squares(weights) / weights.shape[-1]


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights for one set of draws, and the shape k of their tail."""
    from arviz_stats.base import array_stats  # slow to import, and seldom needed by a worker

    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    if np.ptp(log_weights) < 1e-9:
        return special.softmax(log_weights), -np.inf
    shifted = np.maximum(log_weights - log_weights.max(), -700)
    with np.errstate(all="ignore"):
        try:
            # ArviZ takes a log-likelihood to leave out, which is minus the log-weight.
            smoothed, k = array_stats.psislw(-shifted)
        except ValueError:  # a tail of equal values: one draw holds all the weight
            return special.softmax(shifted), np.inf
    return special.softmax(np.asarray(smoothed)), float(np.nan_to_num(k, nan=np.inf, posinf=np.inf))


def resample(weights: Array, count: int, start: float = 0.5) -> Array:
    """Systematic resampling: the indexes of `count` equally weighted draws out of one set."""
    index = np.searchsorted(np.cumsum(weights), (np.arange(count) + start) / max(count, 1))
    return np.minimum(index, len(weights) - 1)
