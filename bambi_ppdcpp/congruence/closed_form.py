"""p_CM for Gaussian linear models: the paper's lemmas, and their average over exact draws."""

import numpy as np
from scipy import special

from bambi_ppdcpp.linear import LeastSquares
from bambi_ppdcpp.posterior.exact import sigma_squared_quantiles
from bambi_ppdcpp.rows import Array, blocks, pick

STRATA = 32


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


def reference_variances(fit: LeastSquares, seed: int) -> Array:
    """Stratified draws of σ², (trials, 2 · STRATA), with two neighbours in each stratum."""
    uniform = np.random.default_rng(seed).uniform(size=2 * STRATA)
    return sigma_squared_quantiles(fit, (np.arange(2 * STRATA) // 2 + uniform) / STRATA)


def average_over_draws(
    difference: Array,
    leverage: Array,
    target: Array,
    variances: Array,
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
        variance = pick(variances, some)[..., None]
        for part in blocks(width, draws):
            d, h, w = (pick(v, some)[:, None, part] for v in (difference, leverage, share))
            spread = pick(target, some)[:, None, None] + variance * h
            p = tail_probability(d, spread, variance, statistic)
            rows[some, part] = p.mean(axis=1)
            means[some] += np.sum(p * w, axis=-1)
    if draws == 1:
        return rows, np.zeros(trials)
    return rows, np.sqrt(np.sum((means[:, ::2] - means[:, 1::2]) ** 2, axis=-1)) / draws
