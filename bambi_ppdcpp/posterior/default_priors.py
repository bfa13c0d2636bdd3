"""Bambi's rules for default priors, applied to every trial in a batch.

Bambi scales its default priors to the current data, so each simulated trial has different ones.
Building a Bambi model for each would be too slow, so the rules are repeated here on arrays:

    slope βⱼ    Normal(0, sⱼ²), with sⱼ = 2.5 · sd(y) / sd(xⱼ)
    intercept   Normal(mean(y), (2.5 · sd(y))² + Σⱼ sⱼ² · mean(xⱼ)²)
    σ           half-Student-t, with 4 degrees of freedom and the scale sd(y)

For a family other than the Gaussian, sd(y) is replaced by 1, and `intercept_centre` gives the
intercept's mean. For a binary outcome with a logit or probit link, sⱼ = 1 / sd(xⱼ).

`backend` uses these rules only after checking that they reproduce Bambi's priors on the real data.
"""

from dataclasses import dataclass, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.piecewise import default_prior
from bambi_ppdcpp.posterior.priors import CoefficientPrior, PositivePrior, ScalarPrior, ShapePrior

# The SD of a slope's default prior, in SDs of the outcome per SD of the predictor.
PRIOR_WIDTH = 2.5


@dataclass(frozen=True)
class DefaultPriorRules:
    """Which of a model's priors depend on the current data."""

    centred: bool  # whether Bambi centres the predictors
    unit: bool  # whether the rule for logit and probit links applies, with sⱼ = 1 / sd(xⱼ)
    on_outcome: bool  # whether priors are scaled to the outcome, as for the Gaussian family
    slopes: tuple[slice, ...]  # the columns of each term whose prior is scaled
    intercept: bool  # whether the intercept's prior is scaled
    shape: bool  # whether the prior on σ, or on the baseline hazard, is scaled
    centring: str = ""  # the rule by which `intercept_centre` places the intercept's prior

    def coefficients(self, prior: CoefficientPrior, current: Rows) -> CoefficientPrior:
        """`prior`, with its default parts and its centring derived from each trial's data."""
        X = current.X
        x_mean = X.mean(axis=1)
        y_sd = current.y.std(axis=1, keepdims=True) if self.on_outcome else np.ones((1, 1))
        trials = 1
        if self.slopes or self.intercept:
            trials = max(len(X), len(y_sd), len(current.y) if self.centring else 1)
        loc = prior.loc * np.ones((trials, 1))
        scale = prior.scale * np.ones((trials, 1))

        intercept_variance = (PRIOR_WIDTH * y_sd[:, 0]) ** 2
        width = 1 if self.unit else PRIOR_WIDTH * y_sd
        for term in self.slopes:
            # Under the rule for logit and probit, a term's columns share the SD of their sum.
            columns = X[..., term].sum(axis=-1, keepdims=True) if self.unit else X[..., term]
            x_sd = columns.std(axis=1)
            # A term that is constant, as in a single-arm trial, keeps the prior that it was given.
            default_scale = width / np.where(x_sd > 0, x_sd, np.nan)
            scale[:, term] = np.where(x_sd > 0, default_scale, scale[:, term])
            term_variance = np.sum((scale[:, term] * x_mean[:, term]) ** 2, axis=-1)
            intercept_variance = intercept_variance + term_variance

        if self.intercept:
            scale[:, 0] = np.sqrt(intercept_variance)
            if self.on_outcome:
                loc[:, 0] = current.y.mean(axis=1)
            else:
                exposure = current.size * np.exp(current.offset)
                loc[:, 0] = intercept_centre(self.centring, current.y, exposure, scale[:, 0])

        is_slope = np.arange(prior.size) > 0
        centre = x_mean * (is_slope & self.centred)
        return replace(prior, loc=loc, scale=scale, centre=centre)

    def shape_prior(self, prior: ShapePrior, current: Rows, size: int) -> ShapePrior:
        """Each trial's prior on σ, or on the `size` log hazards of a piecewise exponential."""
        if not self.shape:
            return prior
        if isinstance(prior, PositivePrior):
            return PositivePrior(ScalarPrior("HalfStudentT", {"nu": 4}, current.y.std(axis=1)))
        mean, sd = default_prior(current.X, current.y, current.censoring <= 0, current.offset)
        loc = np.repeat(mean[:, None], size, axis=1)
        scale = np.repeat(sd[:, None], size, axis=1)
        return replace(CoefficientPrior.around_zero(scale), loc=loc)


def intercept_centre(centring: str, y: Array, exposure: Array, sd: Array) -> Array:
    """The mean of the default prior on an intercept on the log scale, for each trial.

    Bambi's mean is 0. That stands for one event per unit of exposure, or a mean time of one unit,
    so it depends on the units of the data. The rules that `centring` names correct this:

    - "rate" centres the prior on the crude log rate.
    - "positive" keeps Bambi's 0 while the crude log mean is within `sd`, the prior's SD, of it.
      Otherwise it centres the prior on the crude log mean.
    - "" keeps Bambi's 0.
    """
    if not centring:
        return np.zeros(1)
    total = y.sum(axis=-1)
    crude = np.log(np.where(total > 0, total, 0.5) / exposure.sum(axis=-1))
    if centring == "rate":
        return crude
    return np.where(np.abs(crude) > sd, crude, 0)
