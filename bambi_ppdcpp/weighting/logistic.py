"""The logistic regression behind the propensity score, fitted to a batch of trials at once.

The outcome is whether a row belongs to the current data. The fit is by maximum likelihood, using
Newton's method with step halving on whitened columns. Only the fitted log odds are returned, never
coefficients, so collinear columns do no harm. Complete or quasi-complete separation, under which no
maximum exists, is reported for each trial.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array

MAX_STEPS = 100
# An eigenvalue of the information matrix below this means separation. On whitened columns each
# eigenvalue is a weighted mean of p(1 − p), and separation divides one by about e in every step.
SEPARATED = 1e-11
# Rows are processed in blocks of this many, which keeps temporary arrays small.
BLOCK_ROWS = 8192


def log_odds(X: Array, is_current: Array, count: Array) -> tuple[Array, Array]:
    """The fitted log odds, (trials, rows), and a mask of the trials in which no maximum exists.

    `X` is (trials, rows, columns), without the intercept, and may have aliased columns.
    `is_current` is (rows,). `count`, (trials, rows), is the number of observations in a row, and 0
    for the padding of a shorter trial.
    """
    share = count / np.maximum(count.sum(axis=-1, keepdims=True), 1e-300)
    Z, aliased = _whiten(X, share)
    sign = np.where(is_current, 1.0, -1.0)

    # Start from the intercept-only fit. A trial with rows from one source alone has no fit.
    rate = share @ is_current.astype(float)
    one_source = ~np.any(count[:, is_current], axis=-1) | ~np.any(count[:, ~is_current], axis=-1)
    eta = np.zeros(share.shape) + special.logit(np.where(one_source, 0.5, rate))[:, None]
    converged = np.zeros(len(Z), dtype=bool)
    active = np.flatnonzero(~one_source)  # the trials that are still being iterated

    for _ in range(MAX_STEPS):
        if not len(active):
            break
        trials = slice(None) if len(active) == len(Z) else active  # a slice copies nothing
        z, weight, previous = Z[trials], share[trials], eta[trials]
        p_other = special.expit(-sign * previous)  # the fitted probability of the other source
        information = _gram(z, weight * p_other * (1 - p_other)) + aliased[trials]
        gradient = (weight * sign * p_other)[:, None] @ z
        values, vectors = np.linalg.eigh(information)
        separated = values[:, 0] < SEPARATED
        # The Newton step in the coefficients, and the change that it makes to the log odds.
        step = (gradient @ vectors) / np.maximum(values, SEPARATED)[:, None] @ vectors.mT
        change = (z @ step.mT)[..., 0] * (weight > 0)
        done = np.abs(change).max(axis=-1) < 1e-6 * (1 + 0.01 * np.abs(previous).max(axis=-1))
        eta[trials] = _step_with_halving(previous, change, sign, weight)
        converged[active[done & ~separated]] = True
        active = active[~done & ~separated]
    return eta, ~converged


def _whiten(X: Array, share: Array) -> tuple[Array, Array]:
    """A design with the same column space as [X, 1], orthonormal under the weights `share`.

    Returns Z, (trials, rows, columns + 1), with the constant last and zeros for aliased directions.
    The second result is a diagonal matrix with ones at those directions, which keeps the
    information matrix invertible when added to it.
    """
    # Subtracting a row first leaves a constant column at exactly 0.
    first = np.take_along_axis(X, share.argmax(axis=-1)[:, None, None], axis=1)
    centred = X - first
    centred -= share[:, None] @ centred
    covariance = _gram(centred, share)
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    sd = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / sd[:, None] / sd[..., None])
    kept = values > 1e-12
    rotation = vectors / sd[..., None] * (kept / np.sqrt(np.where(kept, values, 1.0)))[:, None]
    Z = np.ones((*X.shape[:2], X.shape[2] + 1))
    for rows in _blocks(X):
        Z[:, rows, :-1] = centred[:, rows] @ rotation
    aliased = np.pad(~kept, [(0, 0), (0, 1)])
    return Z, aliased[:, None] * np.eye(Z.shape[2])


def _blocks(X: Array) -> Iterator[slice]:
    return (slice(start, start + BLOCK_ROWS) for start in range(0, X.shape[1], BLOCK_ROWS))


def _gram(X: Array, weight: Array) -> Array:
    """Xᵀ diag(weight) X, with no temporary array as large as X."""
    return np.sum([(X[:, r] * weight[:, r, None]).mT @ X[:, r] for r in _blocks(X)], axis=0)


def _step_with_halving(eta: Array, change: Array, sign: Array, share: Array) -> Array:
    """`eta + change`, with each trial's change halved until its likelihood does not fall."""

    def log_likelihood(values: Array) -> Array:
        return -np.sum(share * np.logaddexp(0, -sign * values), axis=-1)

    # A logistic likelihood always gains from a Newton step that moves no row by over 1.
    if np.abs(change).max() <= 1:
        return eta + change
    start = log_likelihood(eta)
    for _ in range(50):
        worse = log_likelihood(eta + change) < start - 1e-14
        if not worse.any():
            break
        change[worse] /= 2
    return eta + change
