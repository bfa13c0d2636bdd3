"""Maximum likelihood on the common effects, kept finite by priors too wide to matter otherwise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.posterior.log_posterior import LogPosterior, find_mode
from bambi_ppdcpp.posterior.mixture import Grid, with_columns
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.priors import (
    CoefficientPrior,
    FixedShape,
    PositivePrior,
    ScalarPrior,
    ShapePrior,
)

WIDE = 1e3


class MaximumLikelihood(NamedTuple):
    target: LogPosterior
    theta: Array

    @property
    def coefficients(self) -> Array:
        return self.target.split(self.theta)[0]

    @property
    def log_likelihood(self) -> Array:
        coef, free = self.target.split(self.theta[:, None])
        prior = self.target.prior.logpdf(coef) + self.target.shape_prior.logpdf(free)
        return (self.target.log_density(self.theta[:, None]) - prior)[:, 0]


def mle(
    spec: ModelSpec, parts: Sequence[WeightedRows], drift_sd: Array | None = None
) -> MaximumLikelihood:
    """`drift_sd` gives the priors of the design's last columns, (trials, columns)."""
    family = spec.distribution
    assert family is not None
    unit = max(family.eta_unit(part.rows) for part in parts)
    scale = WIDE * unit / column_scale(*(part.rows.X for part in parts))
    if drift_sd is not None:
        scale[:, scale.shape[1] - drift_sd.shape[1] :] = drift_sd
    shape: ShapePrior
    if isinstance(spec.shape_prior, FixedShape):
        shape = spec.shape_prior
    elif family.baseline:
        shape = CoefficientPrior.around_zero(WIDE + 0 * family.level(parts[0].rows)[:1])
    else:
        shape = (
            PositivePrior(ScalarPrior("LogNormal", {"sigma": 100}))
            if family.shape_name
            else FixedShape()
        )
    target = LogPosterior.of(family, parts, CoefficientPrior.around_zero(scale), shape)
    return MaximumLikelihood(target, find_mode(target)[0])


class DriftGuide(NamedTuple):
    """Each study's log-likelihood in its own δ, roughly: (linear − cross · θ) δ − information δ²/2.

    θ is the coefficients, and then any baseline hazard.
    """

    information: Array
    linear: Array
    cross: Array


def drift_guide(spec: ModelSpec, current: Rows, grid: Grid) -> DriftGuide | None:
    """For a sampler to centre the drifts by. It changes the geometry, and never the posterior."""
    studies, p = len(grid.parts), current.X.shape[-1]
    if spec.distribution is None or grid.drift_sd is None:
        return None
    parts = list(map(with_columns, grid.parts, np.eye(studies)))
    parts.append(with_columns(fully_weighted(current, False), np.zeros(studies)))
    target, theta = mle(spec, parts, np.full((1, studies), np.median(grid.drift_sd)))
    gradient, information = (values[0] for values in target.likelihood_derivatives(theta))
    own = np.arange(p, p + studies)
    others = np.setdiff1d(np.arange(target.size if spec.distribution.baseline else p), own)
    diagonal, cross = np.maximum(information[own, own], 0), information[np.ix_(own, others)]
    linear = gradient[own] + diagonal * theta[0, own] + cross @ theta[0, others]
    return DriftGuide(diagonal, linear, cross)
