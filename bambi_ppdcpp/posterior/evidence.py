"""Normalising constants of a power prior and of its posterior, as functions of α."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.components import batch_of
from bambi_ppdcpp.posterior.gaussian import ExactPosterior, reduce_gaussian
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.model_spec import ModelSpec, fully_weighted
from bambi_ppdcpp.posterior.points import Points

DRAWS = 2048
BATCH = 256  # fits at a time


class LogEvidence(NamedTuple):
    """The log of an integral, infinite if it diverges; and its error, infinite if unknown."""

    value: Array
    mcse: Array


@dataclass(frozen=True)
class Evidence:
    """log ∫ L_h^α π₀ (`prior`) and log ∫ L_c L_h^α π₀ (`posterior`), for α of (trials, points)."""

    spec: ModelSpec
    current: Rows
    historical: Rows
    seed: int
    progressbar: bool = False

    @property
    def sampled(self) -> bool:
        return not self.spec.linear and self.spec.conjugate is None

    def prior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, None)

    def posterior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, self.current)

    def _evaluate(self, alpha: Array, current: Rows | None) -> LogEvidence:
        if self.spec.conjugate is not None:
            return LogEvidence(self._conjugate(alpha, current), np.zeros_like(alpha))
        if self.spec.exact:
            value = np.column_stack([self._exact(column, current) for column in alpha.T])
            return LogEvidence(value, np.zeros_like(value))
        grid = Grid([fully_weighted(self.historical, True)], np.zeros_like(alpha), alpha)
        rows = len(self.historical) if self.sampled else 1
        step = max(1, min(BATCH, 2**14 // rows) // len(alpha))
        values, errors = [], []
        for start in progress(range(0, len(grid), step), "c(α)", self.progressbar):
            batch = batch_of(self.spec, grid.components(slice(start, start + step)), current)
            if self.sampled:
                found = batch.sample(Points(self.seed, DRAWS, shared=True)).sample
                value, error = found.log_evidence, np.where(found.reliable, found.mcse, np.inf)
                if len(alpha) == 1 and np.any(np.isinf(error) & ~batch.improper):
                    # The diagnostic is itself noisy, and one false alarm would end the analysis.
                    again = batch.sample(Points(self.seed, 4 * DRAWS, shared=True)).sample
                    mended = np.isinf(error) & again.reliable
                    value = np.where(mended, again.log_evidence, value)
                    error = np.where(mended, again.mcse, error)
            else:
                value, error = batch.laplace_evidence(), np.zeros(1)
            values.append(batch.by_trial(np.where(batch.improper, np.inf, value)))
            errors.append(batch.by_trial(error))
        return LogEvidence(concat_rows(values), concat_rows(errors))

    def _exact(self, alpha: Array, current: Rows | None) -> Array:
        spec = self.spec
        pieces = [reduce_gaussian(spec, [fully_weighted(self.historical, True)]).power(alpha)]
        pieces += (
            [] if current is None else [reduce_gaussian(spec, [fully_weighted(current, False)])]
        )
        data = SufficientStatistics.total(pieces)
        scale = column_scale(self.current.X, self.historical.X) / (spec.sigma(True) or 1)
        return ExactPosterior(LeastSquares.of(data, scale), spec.sigma(False)).log_evidence(data)

    def _conjugate(self, alpha: Array, current: Rows | None) -> Array:
        assert self.spec.conjugate is not None and self.spec.family is not None
        (a, b), family = self.spec.conjugate, self.spec.family

        def totals(rows: Rows) -> Array:
            each = (rows.y, rows.size, family.constant(rows))
            sums = [np.sum(rows.weight * values, axis=-1, keepdims=True) for values in each]
            return np.array(np.broadcast_arrays(*sums))

        events, size, constant = alpha * totals(self.historical) + (
            0 if current is None else totals(current)
        )
        if self.spec.traits.conjugate_prior == "Beta":
            return constant + special.betaln(a + events, b + size - events) - special.betaln(a, b)
        gamma = special.gammaln(a + events) - special.gammaln(a)
        return constant + gamma + a * np.log(b) - (a + events) * np.log(b + size)
