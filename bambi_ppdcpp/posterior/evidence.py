"""Normalising constants of a power prior and of its posterior, as functions of α."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.posterior.exact import ExactPosterior
from bambi_ppdcpp.posterior.gaussian import GaussianPosterior
from bambi_ppdcpp.posterior.glm import fit_glm, log_constant
from bambi_ppdcpp.posterior.weighted import Part, Spec, glm_target, reduce_gaussian, whole

DRAWS = 4096


class LogEvidence(NamedTuple):
    """The log of an integral, infinite if it diverges; and its error, infinite if unknown."""

    value: Array
    mcse: Array


class Evidence:
    """log ∫ L_h^α π₀ (`prior`) and log ∫ L_c L_h^α π₀ (`posterior`), for one α per trial."""

    def __init__(self, spec: Spec, current: Rows, historical: Rows, seed: int):
        self.spec, self.current, self.historical, self.seed = spec, current, historical, seed
        self.sampled = spec.kind != "gaussian" and spec.conjugate is None
        if spec.kind == "gaussian":
            self._current = reduce_gaussian(spec, [whole(current, False)])
            self._historical = reduce_gaussian(spec, [whole(historical, True)])
            self._scale = column_scale(current.X, historical.X) / (spec.sigma(True) or 1)

    def prior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, with_current=False)

    def posterior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, with_current=True)

    def _evaluate(self, alpha: Array, with_current: bool) -> LogEvidence:
        if self.spec.kind == "gaussian":
            return LogEvidence(self._gaussian(alpha, with_current), np.zeros_like(alpha))
        parts = [Part(self.historical, alpha[:, None], True)]
        parts += [whole(self.current, False)] if with_current else []
        kind = str(self.spec.kind)
        constant = sum(np.sum(p.weight * log_constant(kind, p.rows), axis=-1) for p in parts)
        if not self.sampled:
            return LogEvidence(self._conjugate(parts) + constant, np.zeros_like(alpha))
        fit = fit_glm(glm_target(self.spec, parts), self.seed, DRAWS)
        value = np.where(fit.improper, np.inf, fit.log_evidence + constant)
        return LogEvidence(value, np.where(fit.reliable, fit.log_evidence_mcse, np.inf))

    def _gaussian(self, alpha: Array, with_current: bool) -> Array:
        spec = self.spec
        data = self._historical.power(alpha)
        data = data + self._current if with_current else data
        if spec.exact:
            exact = ExactPosterior.of(data, self._scale, spec.known_sigma is not None)
            return exact.log_evidence(data)
        assert spec.prior is not None
        return GaussianPosterior(data, spec.prior, spec.sigma_prior, self._scale).log_evidence

    def _conjugate(self, parts: list[Part]) -> Array:
        assert self.spec.conjugate is not None
        a, b = self.spec.conjugate
        events = sum(np.sum(p.weight * p.rows.y, axis=-1) for p in parts)
        size = sum(np.sum(p.weight * p.rows.size, axis=-1) for p in parts)
        if self.spec.kind == "binomial":
            return special.betaln(a + events, b + size - events) - special.betaln(a, b)
        gamma = special.gammaln(a + events) - special.gammaln(a)
        return gamma + a * np.log(b) - (a + events) * np.log(b + size)
