"""The normalising constants of a power prior and of its posterior, as functions of α.

With the historical likelihood L_h, the current likelihood L_c and the initial prior π₀,

    c(α) = ∫ L_h(θ)^α π₀(θ) dθ        m(α) = ∫ L_c(θ) L_h(θ)^α π₀(θ) dθ.

The ratio m(α) / c(α) is the marginal likelihood, or evidence, of the current data given α.
Empirical Bayes maximises it, and the normalised power prior multiplies it by a prior on α.

The integrals have closed forms under a conjugate prior, and for a Gaussian linear model under the
reference prior. Otherwise the values of α are fitted as a grid of `components`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.components import ComponentBatch, batch_of
from bambi_ppdcpp.posterior.gaussian import ExactPosterior, reduce_gaussian
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.model_spec import ModelSpec, fully_weighted
from bambi_ppdcpp.posterior.points import Points

# The number of importance draws for each integral.
DRAWS = 2048
# The most integrals to compute at once. There are fewer if the historical study is large.
MAX_BATCH = 256


class LogEvidence(NamedTuple):
    """The log of an integral at each α. Both arrays are (trials, points)."""

    value: Array  # infinite if the integral diverges
    mcse: Array  # its Monte Carlo standard error; infinite if the sampler was unreliable


@dataclass(frozen=True)
class Evidence:
    """log c(α) and log m(α) for one historical study. α has shape (trials, points)."""

    spec: ModelSpec
    current: Rows
    historical: Rows
    seed: int
    progressbar: bool = False

    @property
    def sampled(self) -> bool:
        """Whether the integrals need importance sampling, and so have Monte Carlo error."""
        return not self.spec.linear and self.spec.conjugate is None

    def prior(self, alpha: Array) -> LogEvidence:
        """log c(α)."""
        return self._evaluate(alpha, None)

    def posterior(self, alpha: Array) -> LogEvidence:
        """log m(α)."""
        return self._evaluate(alpha, self.current)

    def _evaluate(self, alpha: Array, current: Rows | None) -> LogEvidence:
        if self.spec.conjugate is not None:
            return LogEvidence(self._conjugate(alpha, current), np.zeros_like(alpha))
        if self.spec.exact:
            value = np.column_stack([self._exact(column, current) for column in alpha.T])
            return LogEvidence(value, np.zeros_like(value))
        grid = Grid([fully_weighted(self.historical, True)], np.zeros_like(alpha), alpha)
        rows = len(self.historical) if self.sampled else 1
        step = max(1, min(MAX_BATCH, 2**14 // rows) // len(alpha))
        values, errors = [], []
        for start in progress(range(0, len(grid), step), "c(α)", self.progressbar):
            batch = batch_of(self.spec, grid.components(slice(start, start + step)), current)
            if self.sampled:
                value, error = self._by_importance_sampling(batch, retry=len(alpha) == 1)
            else:  # a Gaussian model, by quadrature over σ
                value, error = batch.laplace_log_evidence(), np.zeros(1)
            values.append(batch.by_trial(np.where(batch.improper, np.inf, value)))
            errors.append(batch.by_trial(error))
        return LogEvidence(concat_rows(values), concat_rows(errors))

    def _by_importance_sampling(self, batch: ComponentBatch, retry: bool) -> tuple[Array, Array]:
        """The log integrals and their errors. Common points keep them a smooth function of α.

        The diagnostic is itself noisy, and one false alarm would end a real analysis. So with
        `retry`, the integrals that fail it get a second attempt with four times the draws.
        """
        sample = batch.sample(Points(self.seed, DRAWS, shared=True)).sample
        value = sample.log_evidence
        error = np.where(sample.reliable, sample.mcse, np.inf)
        if retry and np.any(np.isinf(error) & ~batch.improper):
            larger = batch.sample(Points(self.seed, 4 * DRAWS, shared=True)).sample
            recovered = np.isinf(error) & larger.reliable
            value = np.where(recovered, larger.log_evidence, value)
            error = np.where(recovered, larger.mcse, error)
        return value, error

    def _exact(self, alpha: Array, current: Rows | None) -> Array:
        """The closed form for a Gaussian linear model, at one α for each trial."""
        spec = self.spec
        pieces = [reduce_gaussian(spec, [fully_weighted(self.historical, True)]).power(alpha)]
        if current is not None:
            pieces.append(reduce_gaussian(spec, [fully_weighted(current, False)]))
        data = SufficientStatistics.total(pieces)
        scale = column_scale(self.current.X, self.historical.X) / (spec.sigma(True) or 1)
        return ExactPosterior(LeastSquares.of(data, scale), spec.sigma(False)).log_evidence(data)

    def _conjugate(self, alpha: Array, current: Rows | None) -> Array:
        """The closed forms for y weighted events in n weighted observations.

        Apart from the likelihood's constant, the integrals are

            binomial, Beta(a, b) prior:    B(a + y, b + n − y) / B(a, b)
            Poisson, Gamma(a, b) prior:    Γ(a + y) b^a / (Γ(a) (b + n)^(a + y))
        """
        assert self.spec.conjugate is not None and self.spec.family is not None
        a, b = self.spec.conjugate
        family = self.spec.family

        def weighted_totals(rows: Rows) -> Array:
            columns = (rows.y, rows.size, family.constant(rows))
            sums = [np.sum(rows.weight * values, axis=-1, keepdims=True) for values in columns]
            return np.array(np.broadcast_arrays(*sums))

        totals = alpha * weighted_totals(self.historical)
        if current is not None:
            totals = totals + weighted_totals(current)
        events, size, constant = totals
        if self.spec.traits.conjugate_prior == "Beta":
            return constant + special.betaln(a + events, b + size - events) - special.betaln(a, b)
        log_gamma_ratio = special.gammaln(a + events) - special.gammaln(a)
        return constant + log_gamma_ratio + a * np.log(b) - (a + events) * np.log(b + size)
