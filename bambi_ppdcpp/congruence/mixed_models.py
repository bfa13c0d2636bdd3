"""The statistic "lik" for a mixed model, with the group-specific effects integrated out.

Under "lik", outcomes are ranked by their density. In a model with common effects only, that is the
density f(y | θ) at each posterior draw. In a mixed model it must be the predictive density

    T(y) = ∫ f(y | θ, u) p(θ, u | data) dθ du,

where u is the group's effect. The density given a drawn u would not do: a replicate lies near that
u and a new patient's outcome does not, so data that agree would look like a conflict.

`PredictiveFit` wraps a fit, so that `simulated` scores it with this statistic. The three classes
after it compute T for categorical outcomes, for normal ones, and for any other.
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
DENSITY_DRAWS = 64
# The prefix of the parameters that describe the predictive distribution, and not a single draw.
PREDICTIVE_PREFIX = "predictive "


@dataclass(frozen=True)
class PredictiveFit:
    """A `Fit` whose outcomes are ranked by their posterior predictive density."""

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

    def outcome(
        self, seed: int
    ) -> "_PredictiveCategorical | _PredictiveNormal | _PredictiveBySimulation":
        outcome = self.fit.outcome(seed)
        if isinstance(outcome, CategoricalOutcome):
            return _PredictiveCategorical(outcome)
        if isinstance(outcome, Family) and outcome.traits.normal and self.identity_link:
            return _PredictiveNormal(outcome)
        return _PredictiveBySimulation(outcome, np.random.default_rng(seed))

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        """Like `Fit.at`, with the predictive distribution's parameters added to each draw's."""
        parameters = self.fit.at(rows)
        predictive = self.outcome(0).predictive_parameters(parameters, self.weights.shape[-1])
        prefixed = {PREDICTIVE_PREFIX + name: values for name, values in predictive.items()}
        return lambda draws: {**parameters(draws), **prefixed}


@dataclass(frozen=True)
class _PredictiveCategorical(CategoricalOutcome):
    """A category's predictive probability is its mean probability over all the draws."""

    outcome: CategoricalOutcome

    def predictive_parameters(
        self, parameters: Callable[[Array], Parameters], draws: int
    ) -> Parameters:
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
        # The last two axes are the observed category and the replicate's category.
        replicate, observed = density[..., None, :], density[..., None]
        lo = np.sum(mass * (replicate > observed), axis=-1)
        hi = np.sum(mass * (replicate >= observed), axis=-1)
        return lo, hi


@dataclass(frozen=True)
class _PredictiveNormal:
    """A normal outcome with the identity link.

    The predictive density is symmetric, so it falls with the distance from its mean m. The tail
    probability is therefore Pr(|y_rep − m| < |y − m|).
    """

    outcome: Family

    def predictive_parameters(
        self, parameters: Callable[[Array], Parameters], draws: int
    ) -> Parameters:
        sums = [parameters(block)["mu"].sum(axis=1, keepdims=True) for block in _in_blocks(draws)]
        return {"mean": np.sum(sums, axis=0) / draws}

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(parameters, uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        drawn, predictive = _split(parameters)
        mean = predictive["mean"]
        distance = np.abs(y - mean)
        above_lower_end = self.outcome.sf(drawn, mean - distance)
        closer_to_mean = above_lower_end - self.outcome.sf(drawn, mean + distance)
        return closer_to_mean, closer_to_mean


@dataclass(frozen=True)
class _PredictiveBySimulation:
    """Any other outcome. The predictive density is the mean density over `DENSITY_DRAWS` draws.

    One replicate is simulated for each draw and row, so lo and hi are indicators, and their means
    over the draws are the probabilities.
    """

    outcome: Any  # an `Outcome` that has `log_density` too
    rng: np.random.Generator

    def predictive_parameters(
        self, parameters: Callable[[Array], Parameters], draws: int
    ) -> Parameters:
        return parameters(np.linspace(0, draws - 1, DENSITY_DRAWS).astype(int))

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(_split(parameters)[0], uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        drawn, predictive = _split(parameters)
        shape = next(iter(drawn.values())).shape[:3]
        replicate = self.outcome.ppf(drawn, self.rng.uniform(1e-12, 1, shape))
        log_ratio = self._log_density(predictive, replicate) - self._log_density(predictive, y)
        return (log_ratio > 1e-9).astype(float), (log_ratio >= -1e-9).astype(float)

    def _log_density(self, predictive: Parameters, y: Array) -> Array:
        """The log predictive density, up to a constant, at y with the axes (1, draws, rows)."""
        by_draw = [
            special.logsumexp(self.outcome.log_density(predictive, y[:, [draw]]), axis=1)
            for draw in range(y.shape[1])
        ]
        return np.stack(by_draw, axis=1)


def _split(parameters: Parameters) -> tuple[Parameters, Parameters]:
    """Separate the parameters of the posterior draws from those of the predictive distribution."""
    drawn, predictive = {}, {}
    for name, values in parameters.items():
        if name.startswith(PREDICTIVE_PREFIX):
            predictive[name.removeprefix(PREDICTIVE_PREFIX)] = values
        else:
            drawn[name] = values
    return drawn, predictive


def _in_blocks(draws: int) -> list[Array]:
    """The indexes of all the draws, in blocks that limit the use of memory."""
    return np.array_split(np.arange(draws), 16)
