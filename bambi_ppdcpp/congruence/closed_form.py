"""p_CM for Gaussian linear models: the paper's lemmas, and their average over exact draws."""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares
from bambi_ppdcpp.arrays.rows import Array, blocks, select_trials
from bambi_ppdcpp.posterior.gaussian import sigma_squared_quantiles

# σ² is drawn on randomly shifted lattices of normal scores. One lattice is already nearly exact,
# and the spread between them gives the Monte Carlo error.
LATTICES, POINTS, STEP = 3, 8, 1.25


def tail_probability(d: Array, target: Array, replicate: Array, statistic: str) -> Array:
    """Pr(T(y_rep) ≥ T(y)) for y ~ N(d, target) and y_rep ~ N(0, replicate), given variances.

    For "lik", Owen's T gives the sum of the paper's two bivariate-normal orthants.
    """
    h = d / np.sqrt(target + replicate)
    if statistic == "obs":
        return special.ndtr(-h)
    with np.errstate(divide="ignore"):
        return 1 - 4 * special.owens_t(h, np.sqrt(replicate / target))


def closed_form(
    difference: Array, leverage: Array, target: Array, reference: Array, statistic: str
) -> Array:
    """p_CM at each row, (..., rows), from the two fits' variances, (...)."""
    replicate = reference[..., None] * (1 + leverage)
    return tail_probability(difference, target[..., None], replicate, statistic)


def reference_variances(fit: LeastSquares, seed: int) -> tuple[Array, Array]:
    """Draws of σ², (trials, draws), and their weights, (lattices, points)."""
    shift = np.random.default_rng(seed).uniform(size=(LATTICES, 1))
    score = (np.arange(POINTS) + shift - POINTS / 2) * STEP
    variances = sigma_squared_quantiles(fit, special.ndtr(score).ravel())
    return variances, special.softmax(-(score**2) / 2, axis=-1)


def average_over_draws(
    difference: Array,
    leverage: Array,
    target: Array,
    variances: Array,
    weights: Array,
    share: Array,
    statistic: str,
) -> tuple[Array, Array]:
    """p_CM at each row under the reference posterior, and the error of its weighted mean.

    Given σ², the coefficients are normal and integrate out exactly, so only σ² is drawn. That
    keeps the estimate the same under any recoding of the design. `target` is the variance of
    the target's outcome around `difference`: zero for an observed one.
    """
    trials, width = np.broadcast_shapes(difference.shape, leverage.shape)
    draws = variances.shape[-1]
    rows, means = np.empty((trials, width)), np.zeros((trials, draws))
    for some in blocks(trials, width * draws):
        variance = select_trials(variances, some)[..., None]
        for part in blocks(width, draws):
            d, h, w = (select_trials(v, some)[:, None, part] for v in (difference, leverage, share))
            spread = select_trials(target, some)[:, None, None] + variance * h
            p = tail_probability(d, spread, variance, statistic)
            rows[some, part] = weights.ravel() @ p / len(weights)
            means[some] += np.sum(p * w, axis=-1)
    by_lattice = np.sum(means.reshape(trials, *weights.shape) * weights, axis=-1)
    return rows, by_lattice.std(axis=-1) / np.sqrt(max(len(weights) - 1, 1))
