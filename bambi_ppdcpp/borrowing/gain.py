"""What borrowing did to η̄, the mean linear predictor of the comparable current rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bambi_ppdcpp.arrays.linear import times
from bambi_ppdcpp.arrays.rows import Array, join
from bambi_ppdcpp.borrowing.method import Borrowing, History
from bambi_ppdcpp.borrowing.per_study import n_borrowed
from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.posterior.engine import Posterior, has_failed
from bambi_ppdcpp.posterior.information import prior_ess

MISSING = np.full(1, np.nan)


def mean_row(inputs: Inputs) -> tuple[Array, Array]:
    """η̄ = vector · (coefficients, shape) + offset. With no comparable row, it is the history's."""
    assert inputs.spec.family is not None
    sources = [inputs.current, *inputs.studies.values()]
    alone = (inputs.n == 0)[:, None]
    weights = [inputs.current.count * inputs.comparable, *(r.count * alone for r in sources[1:])]
    used = [(rows, w) for rows, w in zip(sources, weights, strict=True) if w.any()]
    total = sum(w.sum(axis=-1, keepdims=True) for _, w in used)
    X = sum(times(rows.X.mT, w / total) for rows, w in used)
    offset = sum(np.sum(rows.offset * w / total, axis=-1, keepdims=True) for rows, w in used)
    vector = join([np.asarray(X), inputs.spec.family.level(inputs.current)])
    return vector, np.asarray(offset if inputs.log_unit is None else inputs.log_unit)


class Gain:
    """Each figure has one value for each trial, and is NaN where it would take MCMC."""

    def __init__(self, history: History, borrowing: Borrowing):
        self.history, self.borrowing = history, borrowing
        self.inputs, self.known = history.inputs, history.spec.on_arrays

    @cached_property
    def _mean_row(self) -> tuple[Array, Array]:
        return mean_row(self.inputs)

    @property
    def posterior(self) -> Posterior:
        return self.history.posterior(self.borrowing.mixture)

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance of η̄ with borrowing, and then without."""
        if not (self.known and self.inputs.n.any() and not self.inputs.single_arm):
            return np.full((4, 1), np.nan)
        found = []
        for posterior in (self.posterior, self.history.unborrowed):
            usable = ~has_failed(posterior) & (self.inputs.n > 0)
            found += [np.where(usable, v, np.nan) for v in posterior.moments(self._mean_row[0])]
        return np.array(np.broadcast_arrays(*found))

    @property
    def pull(self) -> Array:
        """How far borrowing moved η̄, in its own SDs without borrowing."""
        if not self.borrowing.mixture[0].borrows:
            return np.zeros(1) if self.known else MISSING
        mean, _, plain_mean, plain_variance = self._moments
        return (mean - plain_mean) / np.sqrt(plain_variance)

    @property
    def informative_weight(self) -> Array:
        if len(self.borrowing.mixture) == 1:
            return MISSING
        return np.where(has_failed(self.posterior), np.nan, self.posterior.informative_weight)

    @cached_property
    def prior_ess(self) -> Array:
        if not (self.known and self.borrowing.mixture[0].borrows):
            return MISSING
        parts = self.borrowing.mixture[0].parts
        seen = sum(np.sum(p.rows.count * (p.rows.censoring <= 0), axis=-1) for p in parts)
        prior = self.history.prior(self.borrowing.mixture)
        vector, offset = self._mean_row
        if self.inputs.deaths.any():  # one observation is a patient with the history's follow-up
            time = sum(np.sum(p.rows.weight * np.exp(p.rows.offset), axis=-1) for p in parts)
            offset = np.where(
                self.inputs.deaths[:, None], np.log(time / self.inputs.m)[:, None], offset
            )
        with np.errstate(all="ignore"):
            found = prior_ess(prior, vector, offset, (seen / self.inputs.m)[:, None])
        return np.where(has_failed(prior), np.nan, found)

    @cached_property
    def weights(self) -> dict[str, Weights]:
        """The method's own, or else those that amount to the precision that it gained."""
        own = dict(self.borrowing.weights)
        if not self.borrowing.equivalent:
            return own
        _, variance, _, plain_variance = self._moments
        gained = self.inputs.n * (plain_variance / variance - 1)
        if np.isnan(gained).any():
            gained = np.where(np.isnan(gained), self.prior_ess, gained)
        offered = sum(n_borrowed(self.history.comparisons[name], w) for name, w in own.items())
        factor = np.where(offered > 0, np.maximum(gained, 0) / np.maximum(offered, 1e-300), 0)
        return {
            name: replace(w, alpha=np.minimum(w.alpha * factor[:, None], 1))
            for name, w in own.items()
        }
