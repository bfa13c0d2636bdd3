"""p_CM for a Gaussian linear model, in closed form or averaged over the exact posterior.

Least squares is fitted to the reference data, giving β_r and s_r², and to the target data, giving
β_t and s_t² (see `p_cm` for which is which). At a row x, with the leverage xᵀ(X_rᵀX_r)⁺x,

    d = xᵀ(β_t − β_r)        v = s_r² (1 + leverage)        h = d / √(s_t² + v)

    "obs":  p = Φ(−h)
    "lik":  p = 1 − 4 T(h, √v / s_t),  where T is Owen's T function.

`closed_form` is this plug-in formula, from the lemmas of the PPD-CPP paper (the estimator "thm").
`average_over_draws` averages over the reference posterior instead (the estimator "sim").
"""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares
from bambi_ppdcpp.arrays.rows import Array, blocks, select_trials
from bambi_ppdcpp.posterior.gaussian import sigma_squared_quantiles

# σ² is integrated out by the trapezoid rule over its normal scores, on randomly shifted lattices.
# One lattice is already nearly exact, and the spread between them gives the Monte Carlo error.
LATTICES = 3
LATTICE_POINTS = 8
LATTICE_STEP = 1.25


def closed_form(
    difference: Array,
    leverage: Array,
    target_variance: Array,
    reference_variance: Array,
    statistic: str,
) -> Array:
    """p_CM at each row, (trials, rows). The two fits' residual variances are (trials,)."""
    replicate_variance = reference_variance[..., None] * (1 + leverage)
    return tail_probability(difference, target_variance[..., None], replicate_variance, statistic)


def tail_probability(
    d: Array, target_variance: Array, replicate_variance: Array, statistic: str
) -> Array:
    """p_CM for a normal outcome y with mean d, against a normal replicate y_rep with mean 0.

    For "obs" this is Pr(y_rep ≥ y). For "lik" it is Pr(|y_rep| ≤ |y|), which the paper writes as
    two bivariate-normal orthant probabilities. Owen's T gives their sum.
    """
    h = d / np.sqrt(target_variance + replicate_variance)
    if statistic == "obs":
        return special.ndtr(-h)
    with np.errstate(divide="ignore"):
        return 1 - 4 * special.owens_t(h, np.sqrt(replicate_variance / target_variance))


def reference_variances(fit: LeastSquares, seed: int) -> tuple[Array, Array]:
    """Posterior draws of σ², (trials, lattices × points), and their weights, (lattices, points)."""
    shift = np.random.default_rng(seed).uniform(size=(LATTICES, 1))
    z = (np.arange(LATTICE_POINTS) + shift - LATTICE_POINTS / 2) * LATTICE_STEP
    variances = sigma_squared_quantiles(fit, special.ndtr(z).ravel())
    return variances, special.softmax(-(z**2) / 2, axis=-1)


def average_over_draws(
    difference: Array,
    leverage: Array,
    target_variance: Array,
    variances: Array,
    weights: Array,
    share: Array,
    statistic: str,
) -> tuple[Array, Array]:
    """p_CM at each row under the reference posterior, and the Monte Carlo error of its mean.

    Given σ², the coefficients are normal and integrate out exactly: they add σ² × leverage to the
    variance of `difference`. So only σ² is drawn, which also keeps the estimate the same under any
    recoding of the design. `variances` and `weights` come from `reference_variances`.

    `target_variance` is that of the target's outcome around `difference`, and is zero for an
    observed outcome. `share` is each row's weight in the mean.
    """
    n_trials, n_rows = np.broadcast_shapes(difference.shape, leverage.shape)
    n_draws = variances.shape[-1]
    by_row = np.empty((n_trials, n_rows))
    by_draw = np.zeros((n_trials, n_draws))
    # Each block has the axes (trials, draws, rows), and fits in the processor's cache.
    for trials in blocks(n_trials, n_rows * n_draws):
        sigma_squared = select_trials(variances, trials)[..., None]
        outcome_variance = select_trials(target_variance, trials)[:, None, None]
        for rows in blocks(n_rows, n_draws):
            d, row_leverage, row_share = (
                select_trials(values, trials)[:, None, rows]
                for values in (difference, leverage, share)
            )
            total_variance = outcome_variance + sigma_squared * row_leverage
            p = tail_probability(d, total_variance, sigma_squared, statistic)
            by_row[trials, rows] = weights.ravel() @ p / len(weights)
            by_draw[trials] += np.sum(p * row_share, axis=-1)
    by_lattice = np.sum(by_draw.reshape(n_trials, *weights.shape) * weights, axis=-1)
    return by_row, by_lattice.std(axis=-1) / np.sqrt(max(len(weights) - 1, 1))
