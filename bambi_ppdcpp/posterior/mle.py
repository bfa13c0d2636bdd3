"""Maximum-likelihood estimates of the common effects and the shape.

The estimate is computed as the posterior mode (`log_posterior.find_mode`) under very wide priors.
They have no practical effect when the maximum exists, and keep the estimate finite when it does
not, as with zero events or separation.

`drift_guide` uses such a fit to help NUTS sample the drifts of historical studies.
"""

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

# The SD of the wide normal priors, in units of the linear predictor.
WIDE_SD = 1e3


class MaximumLikelihood(NamedTuple):
    """A maximum-likelihood fit for each trial."""

    target: LogPosterior  # the function that was maximised
    theta: Array  # (trials, size): the coefficients, and then the unconstrained shape

    @property
    def coefficients(self) -> Array:
        return self.target.split(self.theta)[0]

    @property
    def log_likelihood(self) -> Array:
        """The maximised log-likelihood, (trials,), without the wide priors."""
        coef, unconstrained = self.target.split(self.theta[:, None])
        prior = self.target.prior.logpdf(coef) + self.target.shape_prior.logpdf(unconstrained)
        return (self.target.log_density(self.theta[:, None]) - prior)[:, 0]


def mle(
    spec: ModelSpec, parts: Sequence[WeightedRows], drift_sd: Array | None = None
) -> MaximumLikelihood:
    """Maximum-likelihood estimates from the weighted rows. A known shape stays fixed.

    If the design's last columns are drifts, `drift_sd`, (trials, columns), gives the SDs of their
    normal priors, which replace the wide ones.
    """
    family = spec.distribution
    assert family is not None
    unit = max(family.eta_unit(part.rows) for part in parts)
    scale = WIDE_SD * unit / column_scale(*(part.rows.X for part in parts))
    if drift_sd is not None:
        scale[:, scale.shape[1] - drift_sd.shape[1] :] = drift_sd
    shape_prior: ShapePrior
    if isinstance(spec.shape_prior, FixedShape):
        shape_prior = spec.shape_prior
    elif family.baseline:
        intervals = family.level(parts[0].rows).shape[-1]
        shape_prior = CoefficientPrior.around_zero(np.full((1, intervals), WIDE_SD))
    elif family.shape_name:
        shape_prior = PositivePrior(ScalarPrior("LogNormal", {"sigma": 100}))
    else:
        shape_prior = FixedShape()
    target = LogPosterior.of(family, parts, CoefficientPrior.around_zero(scale), shape_prior)
    return MaximumLikelihood(target, find_mode(target)[0])


class DriftGuide(NamedTuple):
    """A quadratic approximation to each study's log-likelihood as a function of its drift δ.

        ℓ(δ) ≈ (linear − crossᵀθ) δ − information · δ²/2 + constant

    θ holds the coefficients, and then any log baseline hazards.
    """

    information: Array  # (studies,)
    linear: Array  # (studies,)
    cross: Array  # (studies, length of θ)


def drift_guide(spec: ModelSpec, current: Rows, grid: Grid) -> DriftGuide | None:
    """The approximation by which NUTS centres and scales the drifts, for a single trial.

    It only reparameterises the model, so it affects the sampler's efficiency and never the
    posterior. It is None if there is no drift, or if arrays cannot evaluate the family.
    """
    studies, p = len(grid.parts), current.X.shape[-1]
    if spec.distribution is None or grid.drift_sd is None:
        return None
    parts = list(map(with_columns, grid.parts, np.eye(studies)))
    parts.append(with_columns(fully_weighted(current, False), np.zeros(studies)))
    target, theta = mle(spec, parts, np.full((1, studies), np.median(grid.drift_sd)))
    gradient, information = (values[0] for values in target.likelihood_derivatives(theta))
    drifts = np.arange(p, p + studies)
    others = np.setdiff1d(np.arange(target.size if spec.distribution.baseline else p), drifts)
    diagonal = np.maximum(information[drifts, drifts], 0)
    cross = information[np.ix_(drifts, others)]
    linear = gradient[drifts] + diagonal * theta[0, drifts] + cross @ theta[0, others]
    return DriftGuide(diagonal, linear, cross)
