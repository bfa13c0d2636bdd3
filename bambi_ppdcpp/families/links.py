"""Links between the linear predictor η and the mean. None overflows at a wild η."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array

TINY = 1e-12


class Link(NamedTuple):
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the mean against η


def exp(values: Array) -> Array:
    found = np.clip(values, -200, 200)
    return np.exp(found, out=found) if found.ndim else np.exp(found)


def softplus(values: Array) -> Array:
    """log(1 + exp(x)). NumPy's logaddexp is several times slower, so it is kept for overflow."""
    if not values.max(initial=0) < 700:
        return np.logaddexp(0, values)
    found = np.exp(values)
    return np.log1p(found, out=found)


def _expit(eta: Array) -> Array:
    """Several times faster than SciPy's, partly since it fills one array."""
    found = np.negative(eta, out=np.empty(np.shape(eta)))
    with np.errstate(over="ignore"):
        np.exp(found, out=found)
    found += 1
    return np.reciprocal(found, out=found)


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
