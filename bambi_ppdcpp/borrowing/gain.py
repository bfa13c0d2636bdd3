"""What borrowing did to η̄, the mean linear predictor of the comparable current rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Weights
from bambi_ppdcpp.borrowing.methods.power_prior import n_borrowed
from bambi_ppdcpp.posterior.effective_sample_size import information_kept, prior_ess
from bambi_ppdcpp.posterior.engine import Posterior, has_failed
from bambi_ppdcpp.posterior.model_spec import WeightedRows

MISSING = np.full(1, np.nan)


class Gain:
    """Each figure has one value for each trial, and is NaN where it would take MCMC."""

    def __init__(self, context: BorrowingContext, borrowing: Borrowing):
        self.context, self.borrowing = context, borrowing
        self.model_data, self.known = context.model_data, context.spec.on_arrays
        self.comparable = context.comparable(borrowing.mixture)
        self.n = np.sum(self.model_data.current.count * self.comparable, axis=-1)

    @cached_property
    def _borrowed(self) -> Sequence[WeightedRows]:
        """The studies with their weights. A trial that borrows nothing counts them all."""
        parts = self.borrowing.mixture[0].parts
        nothing = sum(part.weight.sum(axis=-1, keepdims=True) for part in parts) == 0
        return [part._replace(alpha=np.where(nothing, 1, part.alpha)) for part in parts]

    @cached_property
    def mean_row(self) -> tuple[Array, Array]:
        """η̄ = vector · (coefficients, shape) + offset.

        With no comparable row, it is the mean over the borrowed rows.
        """
        model_data, alone = self.model_data, (self.n == 0)[:, None]
        assert model_data.spec.family is not None
        counts = [(model_data.current, model_data.current.count * self.comparable)]
        counts += [(part.rows, part.rows.count * part.alpha * alone) for part in self._borrowed]
        used = [(rows, count) for rows, count in counts if count.any()]
        total = sum(count.sum(axis=-1, keepdims=True) for _, count in used)
        X = sum(matvec(rows.X.mT, count / total) for rows, count in used)
        offset = sum(np.sum(r.offset * count / total, axis=-1, keepdims=True) for r, count in used)
        vector = concat_rows([np.asarray(X), model_data.spec.family.level(model_data.current)])
        return vector, np.asarray(offset if model_data.log_unit is None else model_data.log_unit)

    @property
    def posterior(self) -> Posterior:
        return self.context.posterior(self.borrowing.mixture)

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance of η̄ with borrowing, and then without."""
        if not (self.known and self.n.any() and not self.model_data.single_arm):
            return np.full((4, 1), np.nan)
        moments = []
        for posterior in (self.posterior, self.context.without_borrowing):
            usable = ~has_failed(posterior) & (self.n > 0)
            moments += [np.where(usable, v, np.nan) for v in posterior.moments(self.mean_row[0])]
        return np.array(np.broadcast_arrays(*moments))

    @property
    def pull(self) -> Array:
        """How far borrowing moved η̄, in its own SDs without borrowing."""
        if not self.borrowing.mixture[0].borrows:
            return np.zeros(1) if self.known else MISSING
        mean, _, plain_mean, plain_variance = self._moments
        return (mean - plain_mean) / np.sqrt(plain_variance)

    @property
    def informative_weight(self) -> Array:
        """The posterior probability of the part that borrows, or 0 if that part is empty."""
        if len(self.borrowing.mixture) == 1:
            return MISSING
        borrows = sum(part.weight.sum(axis=-1) for part in self.borrowing.mixture[0].parts) > 0
        weight = self.posterior.informative_weight * borrows
        return np.where(has_failed(self.posterior), np.nan, weight)

    @cached_property
    def prior_ess(self) -> Array:
        if not (self.known and self.borrowing.mixture[0].borrows):
            return MISSING
        parts, prior = self._borrowed, self.context.prior(self.borrowing.mixture)
        vector, offset = self.mean_row
        if (
            self.model_data.deaths.any()
        ):  # one observation is a patient with the history's follow-up
            time = sum(np.sum(p.weight * np.exp(p.rows.offset), axis=-1) for p in parts)
            patients = sum(np.sum(p.alpha * p.rows.count, axis=-1) for p in parts)
            offset = np.where(
                self.model_data.deaths[:, None], np.log(time / patients)[:, None], offset
            )
        with np.errstate(all="ignore"):
            kept = information_kept(self.model_data.spec, parts)
            size = prior_ess(prior, vector, offset, kept[:, None])
        return np.where(has_failed(prior), np.nan, size)

    @cached_property
    def weights(self) -> dict[str, Weights]:
        """The method's own, or else those that amount to the precision that it gained."""
        weights = dict(self.borrowing.weights)
        if not self.borrowing.equivalent:
            return weights
        _, variance, _, plain_variance = self._moments
        gained = observations_gained(self.n, variance, plain_variance)
        if np.isnan(gained).any():
            gained = np.where(np.isnan(gained), self.prior_ess, gained)
        offered = sum(n_borrowed(self.context.comparisons[name], w) for name, w in weights.items())
        return {
            name: replace(w, alpha=equivalent_weight(w.alpha, gained, offered))
            for name, w in weights.items()
        }


def observations_gained(n: Array | float, variance: Array, variance_without: Array) -> Array:
    """n · (V₀ / V − 1): the effective sample size in the FDA's 2010 guidance on device trials."""
    return n * (variance_without / variance - 1)


def equivalent_weight(alpha: Array, gained: Array, offered: Array | float) -> Array:
    """Scale weights that offer so many observations until they amount to those gained."""
    factor = np.where(offered > 0, np.maximum(gained, 0) / np.maximum(offered, 1e-300), 0)
    return np.minimum(alpha * factor[:, None], 1)
