"""Bambi's rules for default priors, applied to each trial in a batch."""

from dataclasses import dataclass, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.piecewise import default_prior
from bambi_ppdcpp.posterior.priors import CoefficientPrior, PositivePrior, ScalarPrior, ShapePrior

WIDTH = 2.5  # of a default prior, in SDs of the outcome for each SD of a predictor


@dataclass(frozen=True)
class DefaultPriorRules:
    """Which of a model's priors depend on the current data."""

    centred: bool
    unit: bool  # the rule for logit and probit applies
    on_outcome: bool  # priors are scaled to the outcome, as for the Gaussian family
    slopes: tuple[slice, ...]  # the columns of each term whose prior is scaled
    intercept: bool
    shape: bool
    centring: str = ""  # how `intercept_centre` places the intercept's prior

    def coefficients(self, prior: CoefficientPrior, current: Rows) -> CoefficientPrior:
        X, means = current.X, current.X.mean(axis=1)
        spread = current.y.std(axis=1, keepdims=True) if self.on_outcome else np.ones((1, 1))
        count = max(len(X), len(spread), len(current.y) if self.centring else 1)
        trials = np.ones((count if self.slopes or self.intercept else 1, 1))
        loc, scale = prior.loc * trials, prior.scale * trials
        variance = (WIDTH * spread[:, 0]) ** 2
        for own in self.slopes:
            columns = X[..., own].sum(axis=-1, keepdims=True) if self.unit else X[..., own]
            sd = columns.std(axis=1)
            # A term that is constant in a single-arm trial keeps the prior that it was given.
            found = (1 if self.unit else WIDTH * spread) / np.where(sd > 0, sd, np.nan)
            scale[:, own] = np.where(sd > 0, found, scale[:, own])
            variance = variance + np.sum((scale[:, own] * means[:, own]) ** 2, axis=-1)
        if self.intercept:
            scale[:, 0] = np.sqrt(variance)
            if self.on_outcome:
                loc[:, 0] = current.y.mean(axis=1)
            else:
                exposure = current.size * np.exp(current.offset)
                loc[:, 0] = intercept_centre(self.centring, current.y, exposure, scale[:, 0])
        centre = means * self.centred * (np.arange(prior.size) > 0)
        return replace(prior, loc=loc, scale=scale, centre=centre)

    def shape_prior(self, prior: ShapePrior, current: Rows, size: int) -> ShapePrior:
        if not self.shape:
            return prior
        if isinstance(prior, PositivePrior):
            return PositivePrior(ScalarPrior("HalfStudentT", {"nu": 4}, current.y.std(axis=1)))
        loc, scale = default_prior(current.X, current.y, current.censoring <= 0, current.offset)

        def for_each(values: Array) -> Array:
            return np.repeat(values[:, None], size, axis=1)

        return replace(CoefficientPrior.around_zero(for_each(scale)), loc=for_each(loc))


def intercept_centre(centring: str, y: Array, exposure: Array, sd: Array) -> Array:
    """The mean of the default prior on an intercept on the log scale, for each trial.

    Bambi's is 0, which stands for one event in a unit of exposure, or a mean of one unit of time,
    whatever that unit is. So a "rate" is centred on the crude log rate. A "positive" outcome keeps
    Bambi's prior while its crude log mean is within one SD of 0, and is centred there otherwise.
    """
    if not centring:
        return np.zeros(1)
    total = y.sum(axis=-1)
    crude = np.log(np.where(total > 0, total, 0.5) / exposure.sum(axis=-1))
    return crude if centring == "rate" else np.where(np.abs(crude) > sd, crude, 0)
