"""Adaptive importance sampling from a proposal at the posterior mode, with its diagnostics.

For draws θₛ from a proposal q, and the unnormalised posterior p, the weights are wₛ = p(θₛ)/q(θₛ).
Their mean estimates the marginal likelihood, and Σ wₛ g(θₛ) / Σ wₛ the posterior mean of g.

With few events a posterior is far from normal, so the proposal is built in steps:

1. Start from the Laplace approximation, with multivariate-t tails (`Proposal.at_mode`). Let the
   spread of the coefficients depend on the family's shape, as it does in the posterior.
2. Scale and skew each axis to match the posterior along it (`Proposal.matched`).
3. If the weights are still uneven, match the weighted moments of the draws, and draw again
   (`_match_moments`).

Weights that remain uneven get Pareto smoothing (PSIS). The shape k of their tail and the effective
sample size decide whether the result is reliable. If it is not, `engine` can fall back to NUTS.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import log_product, matvec, sum_squares, times_draws
from bambi_ppdcpp.arrays.rows import Array, blocks, select_trials
from bambi_ppdcpp.posterior.log_posterior import LOG_ZERO, LogPosterior
from bambi_ppdcpp.posterior.points import student_t

# Each axis of the proposal is matched to the posterior this many SDs out, on both sides.
MATCH_DISTANCE = 2.0
# The width, in SDs, over which an axis changes from its left side's scale to its right side's.
SKEW_WIDTH = 2.0
# Moment matching adapts at most this many leading axes. The drifts of studies come last.
MAX_ADAPTED_AXES = 16

# The efficiency is the effective sample size per draw. From this one up, the weights need neither
# adaptation nor smoothing.
GOOD_EFFICIENCY = 0.6
# Below this efficiency a sample is unreliable, whatever its Pareto k.
MIN_EFFICIENCY = 0.1
# From this Pareto k up, an importance-sampling estimate is unreliable.
MAX_PARETO_K = 0.7
# The rounds of moment matching. Each has its number of slices, and is skipped by the trials that
# have reached its efficiency.
ADAPTATION_ROUNDS = ((1, GOOD_EFFICIENCY), (1, 0.4), (4, 0.4), (4, 0.3), (8, 0.3), (8, 0.2))
# The number of batches of draws in the batch-means estimate of the Monte Carlo error.
MCSE_BATCHES = 16


class ImportanceSample(NamedTuple):
    """Weighted draws. The fields after `weights` have one value for each trial."""

    theta: Array  # (trials, draws, size)
    weights: Array  # (trials, draws), summing to 1 in each trial
    log_evidence: Array  # the log marginal likelihood
    mcse: Array  # the Monte Carlo standard error of `log_evidence`
    efficiency: Array  # the effective sample size per draw, before smoothing
    pareto_k: Array  # NaN where the weights were even enough to need no smoothing
    reliable: Array


def importance_sample(
    target: LogPosterior, proposal: "Proposal", points: Array, log_density: Array, improper: Array
) -> ImportanceSample:
    """Sample the posterior of each trial, adapting the proposal where its weights are uneven.

    `points`, (trials, draws, size), are standard multivariate-t points with this `log_density`.
    Trials that are marked `improper` are not adapted, and are reported as unreliable.
    """
    z = proposal.shift_to_wider_side(points)
    theta, log_weights = _draw_and_weigh(target, proposal, z, log_density)
    weights = special.softmax(log_weights, axis=-1)
    efficiency = _efficiency(weights)

    rounds = ADAPTATION_ROUNDS[:2] if target.size > MAX_ADAPTED_AXES else ADAPTATION_ROUNDS
    for slices, enough in rounds:
        poor = np.flatnonzero((efficiency < enough) & ~improper)
        if not len(poor):
            break
        new_z, new_log_density = _match_moments(
            z[poor], weights[poor], select_trials(points, poor), slices
        )
        new_theta, new_log_weights = _draw_and_weigh(
            target.select(poor), proposal.select(poor), new_z, new_log_density
        )
        new_weights = special.softmax(new_log_weights, axis=-1)
        new_efficiency = _efficiency(new_weights)
        # A very poor sample is always replaced, since its efficiency is too noisy to compare.
        better = (new_efficiency > efficiency[poor]) | (efficiency[poor] < MIN_EFFICIENCY)
        replaced = poor[better]
        z[replaced] = new_z[better]
        theta[replaced] = new_theta[better]
        log_weights[replaced] = new_log_weights[better]
        weights[replaced] = new_weights[better]
        efficiency[replaced] = new_efficiency[better]

    # The log of the mean weight, from the largest weight before and after normalising.
    max_log_weight = log_weights.max(axis=-1)
    log_evidence = max_log_weight - np.log(weights.max(axis=-1) * weights.shape[-1])
    # Each batch of consecutive Sobol points is balanced by itself, and the whole set even more so.
    # The spread between the batches therefore overstates the error, if anything.
    batch_sums = weights.reshape(len(weights), MCSE_BATCHES, -1).sum(axis=-1)
    mcse = np.sqrt(sum_squares(batch_sums - 1 / MCSE_BATCHES) * MCSE_BATCHES / (MCSE_BATCHES - 1))

    pareto_k = np.full(len(efficiency), np.nan)
    for trial in np.flatnonzero((efficiency < GOOD_EFFICIENCY) & ~improper):
        weights[trial], pareto_k[trial] = pareto_smooth(log_weights[trial])
    heavy_tailed = pareto_k >= MAX_PARETO_K
    in_support = max_log_weight > LOG_ZERO
    reliable = (efficiency >= MIN_EFFICIENCY) & ~heavy_tailed & ~improper & in_support
    return ImportanceSample(theta, weights, log_evidence, mcse, efficiency, pareto_k, reliable)


def _draw_and_weigh(
    target: LogPosterior, proposal: "Proposal", z: Array, log_density_z: Array
) -> tuple[Array, Array]:
    """θ(z) and its log-weight, log p(θ) − log q(θ), where q(θ) = q(z) / |dθ/dz|."""
    theta, log_jacobian = proposal.transform(z)
    log_posterior = target.log_density(theta)
    log_weights = log_posterior + log_jacobian + proposal.log_volume[:, None] - log_density_z
    return theta, np.where(log_posterior > LOG_ZERO, log_weights, LOG_ZERO)


def _efficiency(weights: Array) -> Array:
    """Kish's effective sample size, 1 / Σw² for normalised weights, per draw."""
    return 1 / sum_squares(weights) / weights.shape[-1]


@dataclass(frozen=True)
class Proposal:
    """A smooth, invertible map from standard points z to the parameters θ, for each trial.

        θ = mode + root · x,        x = scale · z + skew · h(z),

    where h is a smoothed |z|. Far from 0, an axis thus has the slope scale − skew on its left and
    scale + skew on its right, like a split-t distribution. For a family with a `shape_exponent`,
    `_from_axes` also makes the spread of the coefficients depend on the shape.
    """

    mode: Array  # (trials, size)
    # (trials, size, size): root @ rootᵀ is the covariance of the Laplace approximation. With the
    # parameters in the order that `at_mode` chooses it is triangular: an axis moves one parameter,
    # and the later ones follow their regression on it.
    root: Array
    scale: Array  # (trials, size)
    skew: Array  # (trials, size)
    # (trials, size): each axis is stretched by (shape / modal shape)^(−shape_exponent).
    shape_exponent: Array | None

    @classmethod
    def at_mode(cls, target: LogPosterior, mode: Array, drifts: int) -> "Proposal":
        """The Laplace approximation. The design's last `drifts` columns are studies' drifts."""
        p, size = target.prior.size, target.size
        coefficients, drift_columns, shape = np.split(np.arange(size), [p - drifts, p])
        # A positive shape gets the first axis, because the spread of the others depends on it.
        leading = (coefficients, shape) if target.family.baseline else (shape, coefficients)
        # The Cholesky factor of the information in reverse order inverts to that of the covariance.
        backwards = np.concatenate([*leading, drift_columns])[::-1]
        _, information = target.curvature(mode)
        factor = np.linalg.cholesky(information[:, backwards][..., backwards])
        root = np.linalg.inv(factor).mT[:, np.argsort(backwards), ::-1]

        shape_exponent = None
        if target.family.shape_exponent and target.shape_prior.size:
            # Only the share of an axis's precision that comes from the data grows with the shape.
            axes = root[:, :p]
            _, prior_precision = target.prior.derivatives(mode[:, :p])
            precision = np.sum(axes * (information[:, :p, :p] @ axes), axis=1) + 1e-300
            from_prior = matvec((axes**2).mT, prior_precision)
            from_null_space = np.sum(axes * (target.null_space_precision @ axes), axis=1)
            data_share = np.clip(1 - (from_prior + from_null_space) / precision, 1e-6, 1)
            eta = (matvec(target.X, mode[:, :p]) + target.offset)[:, None]
            modal_shape = target.shape_prior.natural(mode[:, None, p:])
            exponent = target.family.shape_exponent_at(eta, modal_shape, target.totals)
            shape_exponent = np.reshape(exponent, (-1, 1)) * data_share
        return cls(mode, root, np.ones_like(mode), np.zeros_like(mode), shape_exponent)

    @property
    def log_volume(self) -> Array:
        """log |det root|, which is half the log-determinant of the Laplace covariance."""
        return np.linalg.slogdet(self.root)[1]

    def select(self, trials: Array | slice) -> "Proposal":
        arrays = (self.mode, self.root, self.scale, self.skew)
        mode, root, scale, skew = (values[trials] for values in arrays)
        shape_exponent = None if self.shape_exponent is None else self.shape_exponent[trials]
        return Proposal(mode, root, scale, skew, shape_exponent)

    def transform(self, z: Array) -> tuple[Array, Array]:
        """θ(z), (trials, draws, size), and log |dθ/dz| without the constant `log_volume`."""
        theta, log_jacobian = np.empty_like(z), np.empty(z.shape[:2])
        for trials in blocks(len(z), 2 * z[0].size):
            part, points = self.select(trials), z[trials]
            scale, skew = part.scale[:, None], part.skew[:, None]
            h = _smooth_abs(points)
            theta[trials], log_stretch = part._from_axes(scale * points + skew * h)
            dx_dz = scale + skew * (points / (h + SKEW_WIDTH))
            log_jacobian[trials] = log_stretch + log_product(dx_dz)
        return theta, log_jacobian

    def _from_axes(self, x: Array) -> tuple[Array, Array]:
        """θ at the coordinates x along the axes, and the log Jacobian of the shape's stretching."""
        if self.shape_exponent is None:
            return self.mode[:, None] + times_draws(self.root, x), np.zeros((1, 1))
        exponent = self.shape_exponent[:, None]
        log_shape_sd = self.root[:, None, -1:, 0]
        log_shape_change = log_shape_sd * x[..., :1]  # from the mode
        log_stretch = np.clip(-exponent * log_shape_change, -30, 30)
        stretched = x * np.exp(log_stretch)
        # The coefficients follow the first axis at a rate that is stretched too, so their total
        # displacement is the integral of the stretch. The log shape itself moves linearly.
        stretched[..., :1] = -np.expm1(log_stretch[..., :1]) / (exponent[..., :1] * log_shape_sd)
        step = times_draws(self.root, stretched)
        step[..., -1:] = log_shape_change
        return self.mode[:, None] + step, log_stretch[..., 1:].sum(axis=-1)

    def matched(self, target: LogPosterior) -> "Proposal":
        """Set the scale and the skew of each axis from the posterior's decline along it.

        On each side, a damped fixed-point iteration looks for the distance at which the log-density
        has dropped as much as a standard normal's does at `MATCH_DISTANCE`. The scale and the skew
        then map z = ±`MATCH_DISTANCE` to those two distances.
        """
        size = target.size
        directions = np.concatenate([-np.eye(size), np.eye(size)])
        peak = target.log_density(self.mode[:, None])
        distance = np.full((len(peak), 2 * size), MATCH_DISTANCE)
        for _ in range(3):
            theta, log_stretch = self._from_axes(distance[..., None] * directions)
            drop = np.maximum(peak - target.log_density(theta) - log_stretch, 1e-6)
            distance = distance * np.clip((MATCH_DISTANCE / np.sqrt(2 * drop)) ** 0.8, 0.6, 1.8)
        left, right = distance[:, :size], distance[:, size:]
        scale = (left + right) / (2 * MATCH_DISTANCE)
        skew = (right - left) / (2 * _smooth_abs(MATCH_DISTANCE))
        # |skew| < scale keeps the map increasing, and so invertible.
        return replace(self, scale=scale, skew=np.clip(skew, -0.9 * scale, 0.9 * scale))

    def shift_to_wider_side(self, points: Array) -> Array:
        """Shift standard points towards each axis's wider side, which holds more of the mass."""
        shift = np.arctanh(self.skew / self.scale / np.hypot(1, SKEW_WIDTH))
        # Store the result along the draws, for the reason that `times_draws` gives.
        return np.add(points.mT, shift[..., None], order="C").mT


def _smooth_abs(z: Array | float) -> Array:
    """h(z) = √(z² + c²) − c for c = `SKEW_WIDTH`: quadratic near 0, and like |z| − c far out."""
    return np.sqrt(np.square(z) + SKEW_WIDTH**2) - SKEW_WIDTH


def _match_moments(z: Array, weights: Array, points: Array, slices: int) -> tuple[Array, Array]:
    """Transform the standard `points` by the weighted mean and covariance of the draws `z`.

    Returns the new points, (trials, draws, size), and their log-density. Only the leading axes are
    adapted. With several `slices` of equal posterior probability along the first axis, each slice
    has separate moments and an equal share of the points. The proposal is then a mixture of t
    distributions, which can follow a curved ridge.
    """
    trials, draws, size = z.shape
    adapted = min(size, MAX_ADAPTED_AXES)

    # If the efficiency is under 10%, truncate the largest weights, so that a few draws do not
    # decide the moments.
    n_truncated = min(np.sqrt(draws) + adapted, draws / 2)
    cap = np.quantile(weights, 1 - n_truncated / draws, axis=-1, keepdims=True)
    uneven = sum_squares(weights)[:, None] * draws > 10
    weights = np.where(uneven, np.minimum(weights, cap), weights) + 1e-300

    # The weighted empirical distribution function of the first axis, at each draw.
    order = np.argsort(z[..., 0], axis=-1)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    cumulative = cumulative / weights.sum(axis=-1, keepdims=True)
    cdf = np.take_along_axis(cumulative, np.argsort(order, axis=-1), axis=-1)

    points = np.broadcast_to(points, z.shape)
    new_z, moments = points.copy(), []
    for number, members in enumerate(np.split(np.arange(draws), slices)):
        # A Gaussian kernel around the middle of the slice makes neighbouring slices overlap.
        kernel = np.exp(-2 * (cdf * slices - number - 0.5) ** 2) if slices > 1 else 1
        slice_weights = weights * kernel / np.sum(weights * kernel, axis=-1, keepdims=True)
        mean = slice_weights[:, None] @ z[..., :adapted]
        deviation = (z[..., :adapted] - mean) * np.sqrt(slice_weights)[..., None]
        factor = np.linalg.cholesky(deviation.mT @ deviation + 1e-6 * np.eye(adapted))
        new_z[:, members, :adapted] = mean + points[:, members, :adapted] @ factor.mT
        moments.append((mean, factor))

    # Each point gets the density of the whole mixture, whichever slice it came from.
    log_densities, standardised = [], new_z.copy()
    for mean, factor in moments:
        standardised[..., :adapted] = (new_z[..., :adapted] - mean) @ np.linalg.inv(factor).mT
        log_density = student_t(size).logpdf(standardised.reshape(-1, size)).reshape(trials, draws)
        log_densities.append(log_density - np.linalg.slogdet(factor)[1][:, None])
    return new_z, special.logsumexp(log_densities, axis=0) - np.log(slices)


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed, normalised weights for one set of draws, and the shape k of their tail.

    k is +∞ if the weights are degenerate, and −∞ if they are all equal.
    """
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
    """Systematic resampling: the indexes of `count` equally weighted draws from one weighted set.

    `start`, between 0 and 1, is the offset of the evenly spaced probabilities.
    """
    index = np.searchsorted(np.cumsum(weights), (np.arange(count) + start) / max(count, 1))
    return np.minimum(index, len(weights) - 1)
