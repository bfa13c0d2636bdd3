"""Link functions η = g(μ) between the mean μ and the linear predictor η, with their inverses.

    identity  η = μ          logit    η = log(μ / (1 − μ))
    log       η = log μ      probit   η = Φ⁻¹(μ)
    inverse   η = 1 / μ      cloglog  η = log(−log(1 − μ))

Optimisers and importance samplers visit extreme values of η, so no inverse link overflows. These
functions run on large arrays of draws, and work in place where that saves time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array

# Keeps a mean or a probability away from 0.
TINY = 1e-12


class Link(NamedTuple):
    link: Callable[[Array], Array]  # η = g(μ)
    mean: Callable[[Array], Array]  # μ = g⁻¹(η)
    slope: Callable[[Array], Array]  # dμ/dη, as a function of η


def exp(values: Array) -> Array:
    """exp(x) with x clipped to ±200, so that the result neither overflows nor is 0."""
    clipped = np.clip(values, -200, 200)
    return np.exp(clipped, out=clipped) if clipped.ndim else np.exp(clipped)


def softplus(values: Array) -> Array:
    """log(1 + exp(x)). NumPy's logaddexp is several times slower, so it serves only on overflow."""
    if not values.max(initial=0) < 700:  # also true for NaN
        return np.logaddexp(0, values)
    buffer = np.exp(values)
    return np.log1p(buffer, out=buffer)


def _expit(eta: Array) -> Array:
    """1 / (1 + exp(−η)). It is several times faster than SciPy's, partly by reusing one array."""
    buffer = np.negative(eta, out=np.empty_like(eta, dtype=float))
    with np.errstate(over="ignore"):
        np.exp(buffer, out=buffer)
    buffer += 1
    return np.divide(1, buffer, out=buffer)


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, exp, exp),
    "inverse": Link(
        lambda mean: 1 / mean,
        lambda eta: 1 / np.maximum(eta, TINY**2),
        lambda eta: -1 / np.maximum(eta, TINY**2) ** 2,
    ),
    "logit": Link(special.logit, _expit, lambda eta: _expit(eta) * _expit(-eta)),
    "probit": Link(
        special.ndtri, special.ndtr, lambda eta: exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    ),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)),
        lambda eta: -np.expm1(-exp(eta)),
        lambda eta: exp(eta - exp(eta)),
    ),
}
