"""The posterior of one side of a comparison."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.inputs import Fit
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.outcomes import Finite, Outcome, Parameters
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, mixed_posterior
from bambi_ppdcpp.posterior.importance import resample
from bambi_ppdcpp.posterior.mixture import power_prior


@dataclass(frozen=True)
class ArrayFit:
    family: Family
    values: Array
    weights: Array
    estimator = "importance"

    def outcome(self, seed: int) -> Outcome | Finite:
        return self.family.outcome

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        p = rows.X.shape[-1]

        def parameters(index: Array) -> Parameters:
            values = self.values[:, index]
            eta = values[..., :p] @ rows.X.mT
            eta = eta + rows.offset[:, None] if rows.offset.any() else eta
            return self.family.parameters(eta, values[..., p:])

        return parameters

    def equally_weighted(self) -> "ArrayFit":
        draws = self.weights.shape[-1]
        index = np.array([resample(weights, draws) for weights in self.weights])
        values = np.take_along_axis(self.values, index[..., None], axis=1)
        return ArrayFit(self.family, values, np.full_like(self.weights, 1 / draws))


@dataclass(frozen=True)
class AsTimes:
    """A Poisson fit, read as exponential times in units of each row's own follow-up."""

    fit: Fit

    @property
    def estimator(self) -> str:
        return self.fit.estimator

    @property
    def weights(self) -> Array:
        return self.fit.weights

    def outcome(self, seed: int) -> Outcome:
        return self

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        return self.fit.at(rows)

    def equally_weighted(self) -> "AsTimes":
        return AsTimes(self.fit.equally_weighted())

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        survival = np.exp(-parameters["mu"] * y)
        return survival, survival

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
        return -np.log1p(-uniform) / parameters["mu"]


def as_times(rows: Rows) -> Rows:
    """Every patient was followed for 1, and was censored unless they died."""
    return replace(rows.with_extra(censoring=1 - rows.y), y=np.ones_like(rows.y))


def side_posterior(comparison: Comparison, historical: bool, seed: int) -> Posterior:
    """On arrays, under the model's initial priors."""

    def fit() -> Posterior:
        spec, prior = comparison.spec, power_prior([comparison.side(historical)])
        assert spec.family is not None
        return mixed_posterior(
            spec, None, prior, seed, spec.family.draws, None, comparison.progressbar
        )

    return comparison.memo(("side", historical, seed), fit)


def fit_side(comparison: Comparison, historical: bool, seed: int) -> Fit:
    """The same by whichever engine can."""
    spec, sampler = comparison.spec, comparison.inputs.sampler
    name = comparison.label if historical else "the comparable current data"

    def from_arrays(posterior: Posterior) -> Fit:
        for reason, failed in posterior.failures.items():
            comparison.require(~failed, f"In {name}, {reason}")
        assert spec.family is not None
        return ArrayFit(spec.family, *posterior.draws)

    def by_nuts() -> Fit:
        assert sampler is not None
        part = comparison.side(historical)
        sampled, complaints = sampler.reference_fit(part, comparison.historical, seed)
        comparison.notes += [f"The fit to {name} {text}" for text in complaints]
        return sampled

    def fit() -> Fit:
        return choose_engine(
            spec,
            lambda: side_posterior(comparison, historical, seed),
            from_arrays,
            by_nuts if sampler else None,
        )

    return comparison.memo(("fit", historical, seed), fit)
