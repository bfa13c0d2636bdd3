"""Fit a mixture of normal, beta or gamma distributions to draws, by the EM algorithm.

Each of the three is an exponential family with two parameters. On its link scale, where η is the
value, its logit or its logarithm,

    log p(η) = (natural parameters)ᵀ T(η) − log normaliser.

The E step gives each draw its probability of coming from each component, and the M step matches
each component to its weighted mean of the sufficient statistics T. Neighbouring draws have almost
the same probabilities, so they are first merged into a few hundred bins, which keep their means of
T. An iteration then costs the same for any number of draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array

MAX_COMPONENTS = 4
PENALTY = 6  # added to −2 log L for each parameter
MAX_ITERATIONS = 1000
TOLERANCE = 1e-3  # EM stops once an iteration adds less than this to the log-likelihood


class ComponentFamily(ABC):
    """The distribution of a mixture's components. `parameters` has shape (2, components)."""

    parameter_names: tuple[str, str]
    support: tuple[float, float]
    # How RBesT's JSON format names the class and the rows, and the data that it may be a prior for.
    json_class: str
    json_rows: tuple[str, str, str]
    likelihoods: tuple[str, ...]

    @abstractmethod
    def distribution(self, parameters: Array) -> Any:
        """The components as one frozen SciPy distribution."""

    @abstractmethod
    def link(self, x: Array) -> Array:
        """The values on the link scale, η."""

    @abstractmethod
    def link_moments(self, parameters: Array) -> tuple[Array, Array]:
        """The mean and the variance of η in each component."""

    @abstractmethod
    def statistics(self, eta: Array) -> Array:
        """The sufficient statistics T(η), with shape (2, values)."""

    @abstractmethod
    def slopes(self, eta: Array) -> Array:
        """The derivatives of the sufficient statistics with respect to η."""

    @abstractmethod
    def natural(self, parameters: Array) -> tuple[Array, Array]:
        """The natural parameters, (2, components), and the log normalisers."""

    @abstractmethod
    def estimate(self, means: Array, start: Array | None) -> Array:
        """The maximum likelihood estimates for these means of T, or a step towards them."""

    def log_density(self, parameters: Array, statistics: Array) -> Array:
        """The log-density of η, with shape (components, values)."""
        natural, log_normaliser = self.natural(parameters)
        return natural.T @ statistics - log_normaliser[:, None]

    def origin(self, eta: Array) -> float:
        """A value to subtract from η, and from the first parameter, so that no digits cancel."""
        return 0.0


class NormalComponents(ComponentFamily):
    parameter_names, support = ("mu", "sigma"), (-np.inf, np.inf)
    json_class, json_rows, likelihoods = "normMix", ("w", "m", "s"), ("normal",)

    def distribution(self, parameters: Array) -> Any:
        return stats.norm(*parameters)

    def link(self, x: Array) -> Array:
        return x

    def link_moments(self, parameters: Array) -> tuple[Array, Array]:
        return parameters[0], parameters[1] ** 2

    def statistics(self, eta: Array) -> Array:
        return np.array([eta, eta**2])

    def slopes(self, eta: Array) -> Array:
        return np.array([np.ones_like(eta), 2 * eta])

    def natural(self, parameters: Array) -> tuple[Array, Array]:
        mu, sigma = parameters
        log_normaliser = (mu / sigma) ** 2 / 2 + np.log(sigma * np.sqrt(2 * np.pi))
        return np.array([mu / sigma**2, -0.5 / sigma**2]), log_normaliser

    def estimate(self, means: Array, start: Array | None) -> Array:
        return np.array([means[0], np.sqrt(means[1] - means[0] ** 2)])

    def origin(self, eta: Array) -> float:
        return float(np.median(eta))


class BetaComponents(ComponentFamily):
    parameter_names, support = ("a", "b"), (0, 1)
    json_class, json_rows, likelihoods = "betaMix", ("w", "a", "b"), ("binomial",)

    def distribution(self, parameters: Array) -> Any:
        return stats.beta(*parameters)

    def link(self, x: Array) -> Array:
        return special.logit(x)

    def link_moments(self, parameters: Array) -> tuple[Array, Array]:
        a, b = parameters
        return special.digamma(a) - special.digamma(b), _trigamma(a) + _trigamma(b)

    def statistics(self, eta: Array) -> Array:
        return special.log_expit([eta, -eta])

    def slopes(self, eta: Array) -> Array:
        return np.array([special.expit(-eta), -special.expit(eta)])

    def natural(self, parameters: Array) -> tuple[Array, Array]:
        return parameters, special.betaln(*parameters)

    def estimate(self, means: Array, start: Array | None) -> Array:
        if start is None:  # from digamma(x) ≈ log(x − ½), followed by Newton's method
            geometric_means = np.exp(means)
            start = 0.5 + geometric_means / (2 * (1 - geometric_means.sum(axis=0)))
            for _ in range(30):
                start = self.estimate(means, start)
        total = start.sum(axis=0)
        gradient = means - special.digamma(start) + special.digamma(total)
        # The information is a diagonal matrix less a constant, which has a closed-form inverse.
        diagonal = _trigamma(start)
        denominator = 1 / _trigamma(total) - np.sum(1 / diagonal, axis=0)
        step = (gradient + np.sum(gradient / diagonal, axis=0) / denominator) / diagonal
        return np.maximum(start + step, start / 2)


class GammaComponents(ComponentFamily):
    parameter_names, support = ("a", "b"), (0, np.inf)
    json_class, json_rows, likelihoods = "gammaMix", ("w", "a", "b"), ("poisson", "exp")

    def distribution(self, parameters: Array) -> Any:
        return stats.gamma(parameters[0], scale=1 / parameters[1])

    def link(self, x: Array) -> Array:
        return np.log(x)

    def link_moments(self, parameters: Array) -> tuple[Array, Array]:
        a, b = parameters
        return special.digamma(a) - np.log(b), _trigamma(a)

    def statistics(self, eta: Array) -> Array:
        return np.array([eta, -np.exp(np.minimum(eta, 300))])

    def slopes(self, eta: Array) -> Array:
        return np.array([np.ones_like(eta), -np.exp(np.minimum(eta, 300))])

    def natural(self, parameters: Array) -> tuple[Array, Array]:
        a, b = parameters
        return parameters, special.gammaln(a) - a * np.log(b)

    def estimate(self, means: Array, start: Array | None) -> Array:
        # The shape solves log a − digamma(a) = gap. Newton's method is fastest on 1 / a.
        mean = -means[1]
        gap = np.log(mean) - means[0]
        a = 0.5 / gap if start is None else start[0]
        for _ in range(5 if start is None else 1):
            step = (np.log(a) - special.digamma(a) - gap) / (a - a**2 * _trigamma(a))
            a = 1 / np.maximum(1 / a + step, 0.1 / a)
        return np.array([a, a / mean])


COMPONENT_FAMILIES: dict[str, ComponentFamily] = {
    "normal": NormalComponents(),
    "beta": BetaComponents(),
    "gamma": GammaComponents(),
}


class MixtureFit(NamedTuple):
    weights: Array
    parameters: Array  # (2, components)
    log_likelihood: float

    @property
    def criterion(self) -> float:
        return -2 * self.log_likelihood + PENALTY * (3 * len(self.weights) - 1)


class Bins(NamedTuple):
    """The draws, sorted and merged with their neighbours."""

    size: Array
    eta: Array  # the mean on the link scale
    statistics: Array  # the means of T, (2, bins)


def fit_mixture(draws: Array, family: ComponentFamily) -> MixtureFit | None:
    """The mixture with the least penalised deviance, or None if rounding error defeats every fit.

    Its components are in order of decreasing weight.
    """
    eta = np.sort(family.link(draws))
    origin = family.origin(eta)
    bins = _bin(eta - origin, family)
    with np.errstate(all="ignore"):  # a component may lose all its draws, and that fit is dropped
        fits = [_em(bins, family, membership) for membership in _starts(bins)]
    finite = [fit for fit in fits if np.isfinite(fit.log_likelihood)]
    if not finite:
        return None
    best = min(finite, key=lambda fit: fit.criterion)
    order = np.argsort(-best.weights, kind="stable")
    parameters = best.parameters[:, order] + np.array([[origin], [0]])
    return MixtureFit(best.weights[order], parameters, best.log_likelihood)


def _bin(eta: Array, family: ComponentFamily) -> Bins:
    """Merge sorted draws into bins, which are finer in the tails and never span a wide gap.

    A component that shrank onto one value would have an infinite likelihood. So a value that occurs
    c times is given the variance of a uniform distribution, as wide as the distance to the next
    c / 2 draws. That suits rounded draws. A value that is repeated far more often than its
    neighbours, as by a stuck chain, is spread further in proportion, which leaves a narrow
    component too little to gain there. The added variance is negligible for other draws.
    """
    values, first, count = np.unique(eta, return_index=True, return_counts=True)
    neighbours = np.maximum(np.r_[1, count[:-1]], np.r_[count[1:], 1])
    reach = np.ceil(count / 2 * np.maximum(1, count / (2 * neighbours))).astype(int)
    below = values - eta[np.maximum(first - reach, 0)]
    above = eta[np.minimum(first + count - 1 + reach, len(eta) - 1)] - values
    below[0], above[-1] = np.inf, np.inf
    sd = np.minimum(below, above) / np.sqrt(12)
    statistics = (family.statistics(values - sd) + family.statistics(values + sd)) / 2

    ranks = len(eta) * special.ndtr(np.linspace(-4.5, 4.5, 400))
    at_ranks = np.searchsorted(first, ranks, side="right") - 1
    after_gaps = np.argsort(np.diff(values), kind="stable")[-50:] + 1
    starts = np.unique(np.concatenate([[0], at_ranks, after_gaps]))
    totals = np.add.reduceat(
        count * np.vstack([np.ones(len(values)), values, statistics]), starts, 1
    )
    return Bins(totals[0], totals[1] / totals[0], totals[2:] / totals[0])


def _starts(bins: Bins) -> Iterator[Array]:
    """First assignments of the bins to the components, each with shape (components, bins).

    EM finds a local maximum, so each number of components starts in three ways: side by side with
    equal weights, nested about the median for heavy tails, and split at the widest gaps.
    """
    yield np.ones((1, len(bins.size)))
    quantile = (np.cumsum(bins.size) - bins.size / 2) / bins.size.sum()
    tail_probability = 2 * np.minimum(quantile, 1 - quantile)
    widest_gaps = np.argsort(-np.diff(bins.eta) * np.sqrt(tail_probability[1:]), kind="stable")
    for size in range(2, MAX_COMPONENTS + 1):
        side_by_side = np.floor(size * quantile)
        nested = np.minimum(np.floor(-np.log(tail_probability) / np.log(3)), size - 1)
        split = np.searchsorted(np.sort(widest_gaps[: size - 1]), np.arange(len(quantile)))
        for labels in (side_by_side, nested, split):
            yield (labels == np.arange(size)[:, None]).astype(float)


def _em(bins: Bins, family: ComponentFamily, membership: Array) -> MixtureFit:
    parameters, previous = None, -np.inf
    for _ in range(MAX_ITERATIONS):
        counts = membership * bins.size
        totals = counts.sum(axis=1)
        weights = totals / totals.sum()
        parameters = family.estimate(bins.statistics @ counts.T / totals, parameters)

        log_joint = family.log_density(parameters, bins.statistics) + np.log(weights)[:, None]
        largest = log_joint.max(axis=0)
        joint = np.exp(log_joint - largest)
        density = joint.sum(axis=0)
        membership = joint / density
        log_likelihood = float(bins.size @ (largest + np.log(density)))
        if not abs(log_likelihood - previous) > TOLERANCE:
            break
        previous = log_likelihood
    assert parameters is not None
    return MixtureFit(weights, parameters, log_likelihood)


def _trigamma(x: Array) -> Array:
    return special.zeta(2, x)
