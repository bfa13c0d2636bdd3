"""A model as array code sees it, and rows with their weights."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, select_trials
from bambi_ppdcpp.families import Family, Traits
from bambi_ppdcpp.posterior.default_priors import DefaultPriorRules
from bambi_ppdcpp.posterior.priors import REFERENCE_SIGMA, CoefficientPrior, ShapePrior


@dataclass(frozen=True)
class ModelSpec:
    traits: Traits
    link: str
    distribution: Family | None = None  # the outcome's, if arrays have it
    plain: bool = False  # a regression on common effects, and nothing else
    # Each is None where only PyMC can evaluate it.
    prior: CoefficientPrior | None = None
    shape_prior: ShapePrior | None = None
    defaults: DefaultPriorRules | None = None
    default_columns: tuple[int, ...] = ()  # the coefficients whose prior the user did not choose
    known_sigma: tuple[float, float] | None = None  # current, historical
    # The two parameters of a beta or gamma prior on the mean of `y ~ 1` with the identity link.
    conjugate: tuple[float, float] | None = None
    ordered: bool = True
    implicit_intercept: bool = False  # thresholds or a baseline hazard stand in for it
    grouped: bool = False  # there are group-specific terms
    one_predictor: bool = True  # a row has one linear predictor, and not one for each category

    @property
    def name(self) -> str:
        """Of the family, as in Bambi."""
        return self.traits.name

    @property
    def family(self) -> Family | None:
        """The family, if arrays can evaluate the whole likelihood."""
        return self.distribution if self.plain else None

    @property
    def linear(self) -> bool:
        """Whether this is a Gaussian linear model, which has closed forms."""
        return self.family is not None and self.traits.normal

    @property
    def on_arrays(self) -> bool:
        """Whether the posterior can be had without PyMC."""
        if self.family is None or self.prior is None or self.shape_prior is None:
            return False
        return self.prior.normal or not self.linear

    @property
    def exact(self) -> bool:
        """Whether this is a Gaussian linear model under the reference prior."""
        flat = self.linear and self.prior is not None and bool(self.prior.flat.all())
        return flat and (self.known_sigma is not None or self.shape_prior == REFERENCE_SIGMA)

    @property
    def proper(self) -> bool:
        """False if an initial prior is known to be flat."""
        return all(prior is None or prior.proper for prior in (self.prior, self.shape_prior))

    @property
    def rescalable(self) -> bool:
        return self.on_arrays and self.defaults is not None

    def sigma(self, historical: bool) -> float | None:
        return None if self.known_sigma is None else self.known_sigma[historical]

    def for_trials(self, current: Rows) -> "ModelSpec":
        """With the default priors, centring and cuts that each trial's own model would have."""
        assert self.defaults and self.distribution and self.prior and self.shape_prior
        family = self.distribution.for_trials(current)
        size = family.level(current).shape[-1]
        return replace(
            self,
            distribution=family,
            prior=self.defaults.coefficients(self.prior, current),
            shape_prior=self.defaults.shape_prior(self.shape_prior, current, size),
        )

    def select(self, trials: Array | slice) -> "ModelSpec":
        return replace(
            self,
            distribution=self.distribution and self.distribution.select(trials),
            prior=self.prior and self.prior.select(trials),
            shape_prior=self.shape_prior and self.shape_prior.select(trials),
        )


class WeightedRows(NamedTuple):
    """Rows with their α, (trials, rows) or (trials, 1)."""

    rows: Rows
    alpha: Array
    historical: bool

    @property
    def weight(self) -> Array:
        """What multiplies each row's log-likelihood."""
        return self.alpha * self.rows.weight

    def select(self, trials: Array | slice) -> "WeightedRows":
        return WeightedRows(
            self.rows.select(trials), select_trials(self.alpha, trials), self.historical
        )


def fully_weighted(rows: Rows, historical: bool) -> WeightedRows:
    return WeightedRows(rows, np.ones((1, 1)), historical)
