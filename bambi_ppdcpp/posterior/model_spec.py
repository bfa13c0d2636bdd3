"""A model as the array code sees it, and data sets with their borrowing weights.

`ModelSpec` is what remains of a Bambi model once its data are arrays: the family, the link and the
initial priors. `backend` reads it from the Bambi model. Its properties say which computations
apply, from the most general to the most special:

    family      arrays can evaluate the likelihood
    on_arrays   and the priors too, so that the posterior needs no PyMC
    exact       and the posterior has a closed form

`WeightedRows` pairs a data set with the power α on its likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, select_trials
from bambi_ppdcpp.families import Family, Traits
from bambi_ppdcpp.posterior.default_priors import DefaultPriorRules
from bambi_ppdcpp.posterior.priors import REFERENCE_SIGMA, CoefficientPrior, ShapePrior


@dataclass(frozen=True)
class Share:
    """The one quantity that the history informs, when that is not every parameter."""

    name: str  # "level", or a coefficient's name
    column: int | None  # that coefficient's place in the design
    # For each coefficient, the prior that the user gave it: None if there is none, and its name if
    # arrays cannot evaluate it.
    given_priors: tuple[CoefficientPrior | str | None, ...]

    def keeping(self, columns: Sequence[int]) -> "Share":
        """For a design with only these columns."""
        if self.column is not None and self.column not in columns:
            raise ValueError(f"The shared coefficient {self.name!r} cannot be estimated.")
        column = None if self.column is None else columns.index(self.column)
        return Share(self.name, column, tuple(self.given_priors[k] for k in columns))


@dataclass(frozen=True)
class ModelSpec:
    """A model's family, link and initial priors, for one trial or a batch of them."""

    traits: Traits
    link: str
    distribution: Family | None = None  # the outcome's formulas, if `families` has them
    # Whether this is a regression on common effects alone: no group-specific terms, no formula for
    # another parameter, no truncation, and no censoring that the family's formulas lack.
    plain: bool = False
    # The initial priors. Each is None if only PyMC can evaluate it.
    prior: CoefficientPrior | None = None
    shape_prior: ShapePrior | None = None
    defaults: DefaultPriorRules | None = None  # how those priors depend on the current data
    default_columns: tuple[int, ...] = ()  # the coefficients whose prior the user did not choose
    known_sigma: tuple[float, float] | None = None  # in the current and in the historical data
    # The two parameters of a beta or gamma prior on the mean of `y ~ 1` with the identity link.
    conjugate: tuple[float, float] | None = None
    ordered: bool = True  # whether outcomes can be ranked, unlike nominal categories or angles
    implicit_intercept: bool = False  # thresholds or a baseline hazard take the intercept's place
    grouped: bool = False  # there are group-specific terms
    one_predictor: bool = True  # a row has one linear predictor, and not one for each category
    share: Share | None = None  # None if the history informs every parameter

    @property
    def name(self) -> str:
        """Bambi's name for the family."""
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
        """Whether the posterior needs no PyMC. A Gaussian model must have normal or flat priors."""
        if self.family is None or self.prior is None or self.shape_prior is None:
            return False
        return self.prior.normal or not self.linear

    @property
    def has_summaries(self) -> bool:
        """Whether any prior's posterior can be summarised without a NUTS fit of its own."""
        return self.on_arrays or self.share is not None

    @property
    def exact(self) -> bool:
        """Whether this is a Gaussian linear model under the reference prior."""
        flat = self.linear and self.prior is not None and bool(self.prior.flat.all())
        flat = flat and self.share is None
        return flat and (self.known_sigma is not None or self.shape_prior == REFERENCE_SIGMA)

    @property
    def proper(self) -> bool:
        """Whether the initial prior is proper. One that only PyMC can evaluate is assumed to be."""
        return all(prior is None or prior.proper for prior in (self.prior, self.shape_prior))

    @property
    def rescalable(self) -> bool:
        """Whether `for_trials` can derive the default priors for other current data."""
        return self.on_arrays and self.defaults is not None

    def sigma(self, historical: bool) -> float | None:
        """The known σ of the historical or of the current data, or None if σ is estimated."""
        return None if self.known_sigma is None else self.known_sigma[historical]

    def for_trials(self, current: Rows) -> "ModelSpec":
        """The model with the default priors, centring and cuts that each trial's data give."""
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
        """The model for a subset of the trials."""
        return replace(
            self,
            distribution=self.distribution and self.distribution.select(trials),
            prior=self.prior and self.prior.select(trials),
            shape_prior=self.shape_prior and self.shape_prior.select(trials),
        )


class WeightedRows(NamedTuple):
    """A data set whose likelihood is raised to the power α. A list of them is called `parts`."""

    rows: Rows
    alpha: Array  # (trials, rows), or (trials, 1) for one α for all rows
    historical: bool

    @property
    def weight(self) -> Array:
        """The factor on each row's log-likelihood: α × the row's other weights."""
        return self.alpha * self.rows.weight

    def select(self, trials: Array | slice) -> "WeightedRows":
        return WeightedRows(
            self.rows.select(trials), select_trials(self.alpha, trials), self.historical
        )


def fully_weighted(rows: Rows, historical: bool) -> WeightedRows:
    """The rows with α = 1."""
    return WeightedRows(rows, np.ones((1, 1)), historical)
