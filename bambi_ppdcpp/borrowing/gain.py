"""How much information borrowing added, and how far it moved the estimate.

Both are measured on η̄, the mean linear predictor of the comparable current rows, which are
usually the controls, or on the shared coefficient if there is one. Let M and V be its posterior
mean and variance with borrowing, M₀ and V₀ the same without, n the number of comparable current
observations, and m the number of historical ones:

    pull = (M − M₀) / √V₀
    observations gained = n · (V₀ / V − 1)
    equivalent weight = observations gained / m, kept within [0, 1]

The equivalent weight lets drift priors and mixtures, which have no α, be reported as a power prior
is. `influence` makes similar comparisons for single coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Weights
from bambi_ppdcpp.borrowing.methods.power_prior import n_borrowed
from bambi_ppdcpp.posterior.effective_sample_size import information_after_censoring, prior_ess
from bambi_ppdcpp.posterior.engine import Posterior, has_failed
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.summaries import weighted_moments
from bambi_ppdcpp.sharing.results import SharedPosterior, SharedPrior

NOT_COMPUTED = np.full(1, np.nan)


class Gain:
    """The pull, the prior effective sample size and the equivalent weights of one `Borrowing`.

    Each figure has shape (trials,). It is NaN where each prior would take a NUTS fit.
    """

    def __init__(self, context: BorrowingContext, borrowing: Borrowing):
        self.context = context
        self.borrowing = borrowing
        self.model_data = context.model_data
        self.computable = context.spec.has_summaries
        self.comparable = context.comparable(borrowing.mixture)
        self.n = np.sum(self.model_data.current.count * self.comparable, axis=-1)

    @cached_property
    def _borrowed(self) -> Sequence[WeightedRows]:
        """The studies with their α, which is replaced by 1 in any trial that borrows nothing."""
        parts = self.borrowing.mixture[0].parts
        borrows_nothing = sum(part.weight.sum(axis=-1, keepdims=True) for part in parts) == 0
        return [part._replace(alpha=np.where(borrows_nothing, 1, part.alpha)) for part in parts]

    @cached_property
    def mean_row(self) -> tuple[Array, Array]:
        """The `vector` and the `offset` in η̄ = vector · (coefficients, shape) + offset.

        Their shapes are (trials, parameters) and (trials, 1). In a trial with no comparable
        current row, η̄ is the mean over the borrowed historical rows. For counts with an exposure,
        the offset is that of one unit of exposure.
        """
        model_data = self.model_data
        assert model_data.spec.family is not None
        none_comparable = (self.n == 0)[:, None]
        counts = [(model_data.current, model_data.current.count * self.comparable)]
        for part in self._borrowed:
            counts.append((part.rows, part.rows.count * part.alpha * none_comparable))
        used = [(rows, count) for rows, count in counts if count.any()]
        total = sum(count.sum(axis=-1, keepdims=True) for _, count in used)
        mean_design = sum(matvec(rows.X.mT, count / total) for rows, count in used)
        mean_offset = sum(
            np.sum(rows.offset * count / total, axis=-1, keepdims=True) for rows, count in used
        )
        shape_weights = model_data.spec.family.level(model_data.current)
        vector = concat_rows([np.asarray(mean_design), shape_weights])
        offset = mean_offset if model_data.log_unit is None else model_data.log_unit
        return vector, np.asarray(offset)

    @property
    def posterior(self) -> Posterior:
        return self.context.posterior(self.borrowing.mixture)

    @cached_property
    def _moments(self) -> Array:
        """M, V, M₀ and V₀ as an array of shape (4, trials), with NaN where a fit failed."""
        if not self.computable or not self.n.any() or self.model_data.single_arm:
            return np.full((4, 1), np.nan)
        moments = []
        if self.borrowing.equivalent and self.context.real:
            posteriors = self.context.precise_posteriors(self.borrowing.mixture)
        else:  # in a simulation, the errors of the trials average out
            posteriors = self.posterior, self.context.without_borrowing
        for posterior in posteriors:
            usable = ~has_failed(posterior) & (self.n > 0)
            if isinstance(posterior, SharedPosterior):
                mean_and_variance = weighted_moments(posterior.q, posterior.draws.weights)
            else:
                mean_and_variance = posterior.moments(self.mean_row[0])
            for moment in mean_and_variance:
                moments.append(np.where(usable, moment, np.nan))
        return np.array(np.broadcast_arrays(*moments))

    @property
    def pull(self) -> Array:
        """How far borrowing moved η̄, in posterior SDs of the analysis without borrowing."""
        if not self.borrowing.mixture[0].borrows:
            return np.zeros(1) if self.computable else NOT_COMPUTED
        mean, _, mean_without, variance_without = self._moments
        return (mean - mean_without) / np.sqrt(variance_without)

    @property
    def informative_weight(self) -> Array:
        """The posterior probability of a robust mixture's informative part.

        It is 0 where that part borrows no row, and NaN if the prior is not such a mixture.
        """
        if len(self.borrowing.mixture) == 1:
            return NOT_COMPUTED
        borrows = sum(part.weight.sum(axis=-1) for part in self.borrowing.mixture[0].parts) > 0
        weight = self.posterior.informative_weight * borrows
        return np.where(has_failed(self.posterior), np.nan, weight)

    @cached_property
    def prior_ess(self) -> Array:
        """The prior's effective sample size for η̄, by the expected local-information ratio."""
        if not (self.computable and self.borrowing.mixture[0].borrows):
            return NOT_COMPUTED
        parts = self._borrowed
        prior = self.context.prior(self.borrowing.mixture)
        if isinstance(prior, SharedPrior):
            return np.where(has_failed(prior), np.nan, prior.effective_sample_size)
        vector, offset = self.mean_row
        deaths = self.model_data.deaths
        if deaths.any():
            # The Poisson rows are patients, so one observation has the history's mean follow-up.
            time = sum(np.sum(part.weight * np.exp(part.rows.offset), axis=-1) for part in parts)
            patients = sum(np.sum(part.alpha * part.rows.count, axis=-1) for part in parts)
            offset = np.where(deaths[:, None], np.log(time / patients)[:, None], offset)
        with np.errstate(all="ignore"):
            uncensored_share = information_after_censoring(self.model_data.spec, parts)
            size = prior_ess(prior, vector, offset, uncensored_share[:, None])
        return np.where(has_failed(prior), np.nan, size)

    @cached_property
    def weights(self) -> dict[str, Weights]:
        """The weights to report, by study: the method's α, or else the equivalent weights.

        Where the variances cannot be compared, as in a single-arm trial, the prior effective
        sample size is taken as the number of observations gained.
        """
        by_study = dict(self.borrowing.weights)
        if not self.borrowing.equivalent:
            return by_study
        _, variance, _, variance_without = self._moments
        gained = observations_gained(self.n, variance, variance_without)
        if np.isnan(gained).any():
            gained = np.where(np.isnan(gained), self.prior_ess, gained)
        comparisons = self.context.comparisons
        offered = sum(n_borrowed(comparisons[name], weights) for name, weights in by_study.items())
        return {
            name: replace(weights, alpha=equivalent_weight(weights.alpha, gained, offered))
            for name, weights in by_study.items()
        }


def observations_gained(n: Array | float, variance: Array, variance_without: Array) -> Array:
    """n · (V₀ / V − 1): the effective sample size in the FDA's 2010 guidance on device trials."""
    return n * (variance_without / variance - 1)


def equivalent_weight(alpha: Array, gained: Array, offered: Array | float) -> Array:
    """Rescale `alpha`, which amounts to `offered` observations, to amount to `gained` ones.

    The result is kept within [0, 1].
    """
    factor = np.where(offered > 0, np.maximum(gained, 0) / np.maximum(offered, 1e-300), 0)
    return np.minimum(alpha * factor[:, None], 1)
