"""Binomial and Poisson log-likelihoods, written as a·A(η) + b·B(η).

Binomial: a successes, b failures, A = log p and B = log(1 − p).
Poisson: a events, b rows, A = log μ and B = −μ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array

Pair = tuple[Array, Array]
IMPOSSIBLE = -1e100  # stands for log 0, and survives multiplication by a count of 0


@dataclass(frozen=True)
class Link:
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    terms: Callable[[Array], Pair]  # A and B
    slopes: Callable[[Array], Pair]  # their derivatives
    bounded: bool = False  # some values of η are impossible


def _exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -200, 200))


def _expit(eta: Array) -> Array:
    return 1 / (1 + np.exp(np.minimum(-eta, 200)))


def _logit_terms(eta: Array) -> Pair:
    # logaddexp is several times slower, so it is kept for when exp would overflow.
    failure = -np.log(1 + np.exp(eta)) if eta.max() < 700 else -np.logaddexp(0, eta)
    return eta + failure, failure


def _probit_slopes(eta: Array) -> Pair:
    density = -(eta**2) / 2 - np.log(2 * np.pi) / 2
    return np.exp(density - special.log_ndtr(eta)), -np.exp(density - special.log_ndtr(-eta))


def _cloglog_terms(eta: Array) -> Pair:
    rate = _exp(eta)
    return np.log(-np.expm1(-rate)), -rate


def _cloglog_slopes(eta: Array) -> Pair:
    rate = _exp(eta)
    return rate * np.exp(-rate) / -np.expm1(-rate), -rate


def _probability(eta: Array) -> Array:
    return np.clip(eta, 1e-12, 1 - 1e-12)


def _rate(eta: Array) -> Array:
    return np.maximum(eta, 1e-12)


def _within(possible: Array, first: Array, second: Array) -> Pair:
    return np.where(possible, first, IMPOSSIBLE), np.where(possible, second, IMPOSSIBLE)


LINKS = {
    ("binomial", "logit"): Link(
        special.logit, _expit, _logit_terms, lambda eta: (_expit(-eta), -_expit(eta))
    ),
    ("binomial", "probit"): Link(
        special.ndtri,
        special.ndtr,
        lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
        _probit_slopes,
    ),
    ("binomial", "cloglog"): Link(
        lambda p: np.log(-np.log1p(-p)),
        lambda eta: -np.expm1(-_exp(eta)),
        _cloglog_terms,
        _cloglog_slopes,
    ),
    ("binomial", "identity"): Link(
        np.asarray,
        _probability,
        lambda eta: _within(
            (eta > 0) & (eta < 1), np.log(_probability(eta)), np.log1p(-_probability(eta))
        ),
        lambda eta: (1 / _probability(eta), -1 / (1 - _probability(eta))),
        bounded=True,
    ),
    ("poisson", "log"): Link(
        np.log, _exp, lambda eta: (eta, -_exp(eta)), lambda eta: (np.ones_like(eta), -_exp(eta))
    ),
    ("poisson", "identity"): Link(
        np.asarray,
        _rate,
        lambda eta: _within(eta > 0, np.log(_rate(eta)), -eta),
        lambda eta: (1 / _rate(eta), -np.ones_like(eta)),
        bounded=True,
    ),
}
