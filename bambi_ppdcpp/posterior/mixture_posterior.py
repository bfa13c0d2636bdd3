"""The posterior under a mixture prior: its components, weighed by their marginal likelihoods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.posterior.components import ComponentBatch, ComponentDraws
from bambi_ppdcpp.posterior.gaussian import IMPROPER_GAUSSIAN
from bambi_ppdcpp.posterior.summaries import Draws, Estimate, weighted_moments

IMPROPER_GLM = (
    "zero events or separation leave the posterior improper under flat priors. Use proper "
    "priors, such as Bambi's defaults."
)
UNRELIABLE = "importance sampling failed its diagnostic. More informative priors may help."
# The errors of a grid's components average out, so this share of its mass may fail their own
# noisy diagnostics. A grid that fails may still be ignored if it has under the second share.
DOUBTFUL, NEGLIGIBLE = 0.3, 0.01


@dataclass(frozen=True)
class MixturePosterior:
    batches: list[ComponentBatch]  # one for each grid
    fits: list[ComponentDraws]

    @property
    def method(self) -> str:
        return "quadrature" if self.batches[0].spec.linear else "importance"

    def _by_component(self, field: str) -> Array:
        pairs = zip(self.batches, self.fits, strict=True)
        return concat_rows([batch.by_trial(getattr(fit.sample, field)) for batch, fit in pairs])

    @cached_property
    def _log_mass(self) -> Array:
        weights = [batch.grid.log_weight + batch.grid.log_share for batch in self.batches]
        return self._by_component("log_evidence") + concat_rows(weights)

    @property
    def log_evidence(self) -> Array:
        return special.logsumexp(self._log_mass, axis=-1)

    @cached_property
    def mass(self) -> Array:
        """Each component's posterior probability: (trials, components of all grids)."""
        return special.softmax(np.nan_to_num(self._log_mass, nan=-1e300), axis=-1)

    @cached_property
    def masses(self) -> list[Array]:
        """The same, grid by grid."""
        return np.split(self.mass, np.cumsum([len(b.grid) for b in self.batches])[:-1], axis=-1)

    @property
    def informative_weight(self) -> Array:
        """The probability that the history is relevant; NaN if the prior never doubts it."""
        informative = np.concatenate([[b.grid.informative] * len(b.grid) for b in self.batches])
        return self.mass @ informative + (np.nan if informative.all() else 0)

    @property
    def mcse(self) -> Array:
        """The error of `log_evidence`."""
        return np.sum(self.mass * self._by_component("mcse"), axis=-1)

    @property
    def efficiency(self) -> Array:
        return np.sum(self.mass * self._by_component("efficiency"), axis=-1)

    @property
    def failures(self) -> dict[str, Array]:
        """The trials in which this is not to be trusted, by reason."""
        improper = concat_rows([batch.by_trial(batch.improper) for batch in self.batches]).any(
            axis=-1
        )
        if self.batches[0].spec.linear:
            return {IMPROPER_GAUSSIAN: improper}
        unreliable = np.zeros(len(improper), dtype=bool)
        for batch, fit, mass in zip(self.batches, self.fits, self.masses, strict=True):
            doubtful = np.sum(mass * batch.by_trial(~fit.sample.reliable), axis=-1)
            unreliable |= doubtful > np.maximum(DOUBTFUL * mass.sum(axis=-1), NEGLIGIBLE)
        return {IMPROPER_GLM: improper, UNRELIABLE: unreliable}

    @cached_property
    def draws(self) -> Draws:
        values, weights = [], []
        for batch, fit, mass in zip(self.batches, self.fits, self.masses, strict=True):
            values.append(fit.values.reshape(batch.trials, -1, fit.values.shape[-1]))
            weights.append(
                (batch.by_trial(fit.sample.weights) * mass[..., None]).reshape(len(mass), -1)
            )
        return Draws(concat_rows(values), concat_rows(weights))

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return self.draws.estimate(column, ref_val, ci_prob)

    def moments(self, vector: Array) -> tuple[Array, Array]:
        """The mean and the variance of a linear function of the parameters."""
        return weighted_moments(self.draws.combine(vector), self.draws.weights)
