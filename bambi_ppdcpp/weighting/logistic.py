"""The logistic regression of "is current", for a batch of trials at once."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array

MAX_STEPS = 100
# The columns are whitened, so an eigenvalue of the Hessian is a mean of p(1 − p). Separation
# takes one to 0, by a factor of e in each step.
SEPARATED = 1e-11


def log_odds(X: Array, is_current: Array, count: Array) -> tuple[Array, Array]:
    """The fitted log odds, (trials, rows), and the trials in which no maximum exists.

    `X` is (trials, rows, columns), without the intercept, and may have aliased columns.
    `is_current` is (rows,). `count`, (trials, rows), is what a row stands for, and 0 for padding.
    """
    share = count / np.maximum(count.sum(axis=-1, keepdims=True), 1e-300)
    Z, aliased = _whiten(X, share)
    rate = share @ is_current.astype(float)
    lacks_a_side = ~np.any(count[:, is_current], axis=-1) | ~np.any(count[:, ~is_current], axis=-1)
    eta = np.zeros(share.shape) + special.logit(np.where(lacks_a_side, 0.5, rate))[:, None]
    sign = np.where(is_current, 1.0, -1.0)
    converged, active = np.zeros(len(Z), dtype=bool), np.flatnonzero(~lacks_a_side)

    for _ in range(MAX_STEPS):
        if not len(active):
            break
        trials = slice(None) if len(active) == len(Z) else active  # a slice copies nothing
        z, mass, now = Z[trials], share[trials], eta[trials]
        miss = special.expit(-sign * now)  # the probability of the other source
        hessian = _gram(z, mass * miss * (1 - miss)) + aliased[trials]
        gradient = (mass * sign * miss)[:, None] @ z
        values, vectors = np.linalg.eigh(hessian)
        separated = values[:, 0] < SEPARATED
        step = (gradient @ vectors) / np.maximum(values, SEPARATED)[:, None] @ vectors.mT
        change = (z @ step.mT)[..., 0] * (mass > 0)
        done = np.abs(change).max(axis=-1) < 1e-6 * (1 + 0.01 * np.abs(now).max(axis=-1))
        eta[trials] = _ascend(now, change, sign, mass)
        converged[active[done & ~separated]] = True
        active = active[~done & ~separated]
    return eta, ~converged


def _whiten(X: Array, share: Array) -> tuple[Array, Array]:
    """Orthonormal columns, the last a constant; and an identity on those that are aliased."""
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
    lost = np.pad(~kept, [(0, 0), (0, 1)])
    return Z, lost[:, None] * np.eye(Z.shape[2])


def _blocks(X: Array) -> Iterator[slice]:
    return (slice(start, start + 8192) for start in range(0, X.shape[1], 8192))


def _gram(X: Array, weight: Array) -> Array:
    """Xᵀ diag(weight) X, with no temporary array as large as X."""
    return np.sum([(X[:, r] * weight[:, r, None]).mT @ X[:, r] for r in _blocks(X)], axis=0)


def _ascend(eta: Array, change: Array, sign: Array, share: Array) -> Array:
    """Take the step, halved until the likelihood does not fall."""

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
