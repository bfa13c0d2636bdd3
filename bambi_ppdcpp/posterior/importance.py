"""Importance sampling from a proposal at the mode, with its diagnostics.

The proposal starts as the Laplace approximation. Each axis is then skewed to match the posterior
along it, and the coefficients spread or tighten with the shape, as few events make them do.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import matvec, sum_squares
from bambi_ppdcpp.arrays.rows import Array, select_trials
from bambi_ppdcpp.posterior.log_posterior import IMPOSSIBLE, LogPosterior
from bambi_ppdcpp.posterior.points import student

PROBE = 2.0  # each axis is matched this many SDs out, on both sides
KNEE = 2.0  # the width of the turn from one side's scale to the other's
ADAPTED = 16  # the axes that can be fitted to weighted draws; later ones are each study's own


def _turn(z: Array | float) -> Array:
    return np.sqrt(np.square(z) + KNEE**2) - KNEE


@dataclass(frozen=True)
class Proposal:
    """θ = mode + root · (scale · z + skew · turn(z)). Arrays are (trials, size), or square."""

    mode: Array
    root: Array  # triangular: an axis moves its own parameter, and the later ones with it
    scale: Array
    skew: Array
    shape_exponent: Array | None  # how fast each axis shrinks with the first, which is the shape's

    @classmethod
    def at_mode(cls, target: LogPosterior, mode: Array, drifts: int) -> "Proposal":
        """`drifts` is the number of the design's last columns that are studies' shifts."""
        p, size = target.prior.size, target.size
        coefficients, own, shape = np.split(np.arange(size), [p - drifts, p])
        first = (coefficients, shape) if target.family.baseline else (shape, coefficients)
        backwards = np.concatenate([*first, own])[::-1]
        information = target.curvature(mode)[1]
        factor = np.linalg.cholesky(information[:, backwards][..., backwards])
        root = np.linalg.inv(factor).mT[:, np.argsort(backwards), ::-1]
        shape_exponent = None
        if target.family.shape_exponent and target.shape_prior.size:
            # Only the share of the precision that comes from the data grows with the shape.
            axes, precision = root[:, :p], target.prior.derivatives(mode[:, :p])[1]
            whole = np.sum(axes * (information[:, :p, :p] @ axes), axis=1) + 1e-300
            from_prior = matvec((axes**2).mT, precision) + np.sum(
                axes * (target.null_space_precision @ axes), 1
            )
            shape_exponent = target.family.shape_exponent * np.clip(1 - from_prior / whole, 1e-6, 1)
        return cls(mode, root, np.ones_like(mode), np.zeros_like(mode), shape_exponent)

    @property
    def log_volume(self) -> Array:
        return np.linalg.slogdet(self.root)[1]

    def select(self, trials: Array) -> "Proposal":
        arrays = (self.mode, self.root, self.scale, self.skew)
        mode, root, scale, skew = (values[trials] for values in arrays)
        shape_exponent = None if self.shape_exponent is None else self.shape_exponent[trials]
        return Proposal(mode, root, scale, skew, shape_exponent)

    def _bend(self, x: Array) -> tuple[Array, Array]:
        """From distances along the axes to θ, with the log of the stretch that the shape adds."""
        if self.shape_exponent is None:
            return self.mode[:, None] + x @ self.root.mT, np.zeros((1, 1))
        rate, sd = self.shape_exponent[:, None], self.root[:, None, -1:, 0]
        moved = sd * x[..., :1]  # the log of the shape, from its mode
        log_stretch = np.clip(-rate * moved, -30, 30)
        bent = x * np.exp(log_stretch)
        bent[..., :1] = -np.expm1(log_stretch[..., :1]) / (rate[..., :1] * sd)
        step = bent @ self.root.mT
        step[..., -1:] = moved
        return self.mode[:, None] + step, log_stretch[..., 1:].sum(axis=-1)

    def place(self, z: Array) -> tuple[Array, Array]:
        """θ, (trials, draws, size), and the log of the Jacobian without `log_volume`."""
        scale, skew, turn = self.scale[:, None], self.skew[:, None], _turn(z)
        theta, log_stretch = self._bend(scale * z + skew * turn)
        slope = scale + skew * (z / (turn + KNEE))
        return theta, log_stretch + np.log(slope) @ np.ones(z.shape[-1])

    def matched(self, target: LogPosterior) -> "Proposal":
        """Find where the density has fallen as a normal's does at ±`PROBE`, along each axis."""
        size = target.size
        directions = np.concatenate([-np.eye(size), np.eye(size)])
        peak = target.log_density(self.mode[:, None])
        reach = np.full((len(peak), 2 * size), PROBE)
        for _ in range(3):
            theta, log_stretch = self._bend(reach[..., None] * directions)
            fall = np.maximum(peak - target.log_density(theta) - log_stretch, 1e-6)
            reach = reach * np.clip((PROBE / np.sqrt(2 * fall)) ** 0.8, 0.6, 1.8)
        left, right = reach[:, :size], reach[:, size:]
        scale = (left + right) / (2 * PROBE)
        skew = np.clip((right - left) / (2 * _turn(PROBE)), -0.9 * scale, 0.9 * scale)
        return replace(self, scale=scale, skew=skew)

    def centred(self, points: Array) -> Array:
        """Move standard points towards each axis's wider side, which holds more of the mass."""
        return points + np.arctanh(self.skew / self.scale / np.hypot(1, KNEE))[:, None]


def moved_to(z: Array, weights: Array, points: Array, slices: int) -> tuple[Array, Array]:
    """Give the leading axes of `points` the weighted moments of `z`; and their new log-density.

    With several slices along the first axis, each has its own moments and an equal share of the
    points, so that the proposal can follow a curved ridge.
    """
    (trials, draws, size), lead = z.shape, min(z.shape[-1], ADAPTED)
    # Capping the largest weights keeps a few draws from deciding the moments.
    cap = np.quantile(weights, 1 - min(np.sqrt(draws) + lead, draws / 2) / draws, -1, keepdims=True)
    uneven = sum_squares(weights)[:, None] * draws > 10
    weights = np.where(uneven, np.minimum(weights, cap), weights) + 1e-300
    order = np.argsort(z[..., 0], axis=-1)
    below = np.cumsum(np.take_along_axis(weights, order, -1), -1) / weights.sum(-1, keepdims=True)
    rank = np.take_along_axis(below, np.argsort(order, axis=-1), axis=-1)

    points = np.broadcast_to(points, z.shape)
    moved, maps = points.copy(), []
    for number, own in enumerate(np.split(np.arange(draws), slices)):
        nearness = np.exp(-2 * (rank * slices - number - 0.5) ** 2) if slices > 1 else 1
        share = weights * nearness / np.sum(weights * nearness, axis=-1, keepdims=True)
        mean = share[:, None] @ z[..., :lead]
        deviation = (z[..., :lead] - mean) * np.sqrt(share)[..., None]
        factor = np.linalg.cholesky(deviation.mT @ deviation + 1e-6 * np.eye(lead))
        moved[:, own, :lead] = mean + points[:, own, :lead] @ factor.mT
        maps.append((mean, factor))
    heights, standard = [], moved.copy()
    for mean, factor in maps:
        standard[..., :lead] = (moved[..., :lead] - mean) @ np.linalg.inv(factor).mT
        height = student(size).logpdf(standard.reshape(-1, size)).reshape(trials, draws)
        heights.append(height - np.linalg.slogdet(factor)[1][:, None])
    return moved, special.logsumexp(heights, axis=0) - np.log(slices)


# Above this Pareto shape, an importance-sampling estimate cannot be trusted.
PARETO_LIMIT = 0.7
# In shares of the draws: weights this even need no adaptation and no smoothing, and an
# effective sample below the second share is not trusted whatever its Pareto shape.
EVEN, TOO_FEW = 0.6, 0.1
RUNS = 16
# Each round of adaptation: its slices, and the efficiency that makes it needless.
ROUNDS = ((1, EVEN), (1, 0.4), (4, 0.4), (4, 0.3), (8, 0.3), (8, 0.2))


class ImportanceSample(NamedTuple):
    theta: Array  # (trials, draws, size)
    weights: Array
    log_evidence: Array
    mcse: Array  # of `log_evidence`
    efficiency: Array
    pareto_k: Array  # NaN where the weights are even enough to need none
    reliable: Array


def importance_sample(
    target: LogPosterior, proposal: Proposal, points: Array, log_density: Array, hopeless: Array
) -> ImportanceSample:
    """Weigh the proposal's draws, and move them to the weighted moments where they fit badly."""

    def weigh(
        target: LogPosterior, proposal: Proposal, z: Array, log_z: Array
    ) -> tuple[Array, Array]:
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
        moved, log_z = moved_to(z[poor], weights[poor], select_trials(points, poor), slices)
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
    return ImportanceSample(theta, weights, log_evidence, mcse, share, pareto_k, reliable)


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
