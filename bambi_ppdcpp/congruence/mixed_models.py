"""The `lik` statistic of a mixed model: the predictive density, with group effects integrated out.

The density given a drawn group effect would not do. A replicate lies near that effect and a new
patient's outcome does not, so data that agree would look like a conflict.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.congruence.model_data import Fit
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Parameters

# The number of posterior draws whose densities are averaged, where there is no closed form.
COMPONENTS = 64
# Marks the parameters that describe the predictive distribution, and not one posterior draw.
PREDICTIVE = "predictive "


@dataclass(frozen=True)
class PredictiveFit:
    """A fit whose outcomes are ranked by their posterior predictive density."""

    fit: Fit
    identity_link: bool

    @property
    def estimator(self) -> str:
        return self.fit.estimator

    @property
    def weights(self) -> Array:
        return self.fit.weights

    def equally_weighted(self) -> "PredictiveFit":
        return PredictiveFit(self.fit.equally_weighted(), self.identity_link)

    def outcome(self, seed: int) -> "_Categories | _Normal | _Replicated":
        outcome = self.fit.outcome(seed)
        if isinstance(outcome, CategoricalOutcome):
            return _Categories(outcome)
        if isinstance(outcome, Family) and outcome.traits.normal and self.identity_link:
            return _Normal(outcome)
        return _Replicated(outcome, np.random.default_rng(seed))

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        parameters = self.fit.at(rows)
        predictive = self.outcome(0).summarise(parameters, self.weights.shape[-1])
        marked = {PREDICTIVE + name: values for name, values in predictive.items()}
        return lambda draws: {**parameters(draws), **marked}


def _split(parameters: Parameters) -> tuple[Parameters, Parameters]:
    """The parameters of the posterior draws, and those of the predictive distribution."""
    drawn = {k: v for k, v in parameters.items() if not k.startswith(PREDICTIVE)}
    predictive = {k.removeprefix(PREDICTIVE): v for k, v in parameters.items() if k not in drawn}
    return drawn, predictive


def _in_blocks(draws: int) -> list[Array]:
    return np.array_split(np.arange(draws), 16)


@dataclass(frozen=True)
class _Categories(CategoricalOutcome):
    """Categories are ranked by their mean probability over all draws."""

    outcome: CategoricalOutcome

    def summarise(self, parameters: Callable[[Array], Parameters], draws: int) -> Parameters:
        sums = [
            self.outcome.mean_probabilities(parameters(block), np.ones((1, len(block))))
            for block in _in_blocks(draws)
        ]
        return {"p": np.sum(sums, axis=0) / draws}

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        return self.outcome.mean_probabilities(_split(parameters)[0], weights)

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        return self.outcome.shares(y, size, categories)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        mass = self.mean_probabilities(parameters, weights)[..., None, :]
        density = _split(parameters)[1]["p"]
        replicate, observed = density[..., None, :], density[..., None]
        return np.sum(mass * (replicate > observed), -1), np.sum(mass * (replicate >= observed), -1)


@dataclass(frozen=True)
class _Normal:
    """The predictive density is symmetric, so it falls with the distance from its mean."""

    outcome: Family

    def summarise(self, parameters: Callable[[Array], Parameters], draws: int) -> Parameters:
        sums = [parameters(block)["mu"].sum(axis=1, keepdims=True) for block in _in_blocks(draws)]
        return {"mean": np.sum(sums, axis=0) / draws}

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(parameters, uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        drawn, predictive = _split(parameters)
        mean, distance = predictive["mean"], np.abs(y - predictive["mean"])
        nearer = self.outcome.sf(drawn, mean - distance)
        nearer = nearer - self.outcome.sf(drawn, mean + distance)
        return nearer, nearer


@dataclass(frozen=True)
class _Replicated:
    """For any other family, replicates are drawn, and the density is a mean over a few draws."""

    outcome: Any  # an `Outcome` that has `log_density` too
    rng: np.random.Generator

    def summarise(self, parameters: Callable[[Array], Parameters], draws: int) -> Parameters:
        return parameters(np.linspace(0, draws - 1, COMPONENTS).astype(int))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(_split(parameters)[0], uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        drawn, components = _split(parameters)
        shape = next(iter(drawn.values())).shape[:3]
        replicate = self.outcome.ppf(drawn, self.rng.uniform(1e-12, 1, shape))
        excess = self._log_density(components, replicate) - self._log_density(components, y)
        return 1.0 * (excess > 1e-9), 1.0 * (excess >= -1e-9)

    def _log_density(self, components: Parameters, y: Array) -> Array:
        """Up to a constant, at outcomes with the axes (1, draws, rows)."""
        by_draw = [
            special.logsumexp(self.outcome.log_density(components, y[:, [draw]]), axis=1)
            for draw in range(y.shape[1])
        ]
        return np.stack(by_draw, axis=1)
