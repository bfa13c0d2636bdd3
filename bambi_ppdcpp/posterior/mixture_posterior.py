"""The posterior under a mixture prior, which is a mixture of the components' posteriors.

If component k has the prior weight wₖ, the marginal likelihood mₖ and the posterior pₖ, then

    p(θ | data) = Σₖ Pr(k | data) pₖ(θ | data),        Pr(k | data) = wₖ mₖ / Σⱼ wⱼ mⱼ.

`components` gives mₖ and draws from pₖ. This file combines them, along with their diagnostics.
The marginal likelihood is also called the evidence.
"""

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
# Each component's diagnostic is noisy, and the errors of a grid's components average out. So
# components that fail it may hold up to this share of their grid's posterior probability.
MAX_UNRELIABLE_SHARE = 0.3
# Failing components are also ignored if their posterior probability is below this.
NEGLIGIBLE_MASS = 0.01


@dataclass(frozen=True)
class MixturePosterior:
    """The posterior for each trial in a batch, under a prior with one or more components."""

    batches: list[ComponentBatch]  # one for each grid
    fits: list[ComponentDraws]  # the draws from each of those batches

    @property
    def method(self) -> str:
        return "quadrature" if self.batches[0].spec.linear else "importance"

    def _by_component(self, field: str) -> Array:
        """One field of every `ImportanceSample`: (trials, components of all grids)."""
        pairs = zip(self.batches, self.fits, strict=True)
        return concat_rows([batch.by_trial(getattr(fit.sample, field)) for batch, fit in pairs])

    @cached_property
    def _log_mass(self) -> Array:
        """log(wₖ mₖ)."""
        weights = [batch.grid.log_weight + batch.grid.log_share for batch in self.batches]
        return self._by_component("log_evidence") + concat_rows(weights)

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood of the whole mixture, log Σₖ wₖ mₖ."""
        return special.logsumexp(self._log_mass, axis=-1)

    @cached_property
    def mass(self) -> Array:
        """Each component's posterior probability: (trials, components of all grids)."""
        return special.softmax(np.nan_to_num(self._log_mass, nan=-1e300), axis=-1)

    @cached_property
    def mass_by_grid(self) -> list[Array]:
        """`mass`, split into one array for each grid."""
        ends = np.cumsum([len(batch.grid) for batch in self.batches])
        return np.split(self.mass, ends[:-1], axis=-1)

    @property
    def informative_weight(self) -> Array:
        """The posterior probability of the components that borrow; NaN if none is vague."""
        grids = [batch.grid for batch in self.batches]
        informative = np.concatenate([[grid.informative] * len(grid) for grid in grids])
        if informative.all():
            return np.full(len(self.mass), np.nan)
        return self.mass @ informative

    @property
    def mcse(self) -> Array:
        """The Monte Carlo standard error of `log_evidence`."""
        return np.sum(self.mass * self._by_component("mcse"), axis=-1)

    @property
    def efficiency(self) -> Array:
        """The effective sample size per draw, averaged over the components."""
        return np.sum(self.mass * self._by_component("efficiency"), axis=-1)

    @property
    def failures(self) -> dict[str, Array]:
        """For each reason not to trust the posterior, whether it applies to each trial."""
        by_component = concat_rows([batch.by_trial(batch.improper) for batch in self.batches])
        improper = by_component.any(axis=-1)
        if self.batches[0].spec.linear:
            return {IMPROPER_GAUSSIAN: improper}
        unreliable = np.zeros(len(improper), dtype=bool)
        for batch, fit, mass in zip(self.batches, self.fits, self.mass_by_grid, strict=True):
            failing_mass = np.sum(mass * batch.by_trial(~fit.sample.reliable), axis=-1)
            unreliable |= failing_mass > np.maximum(
                MAX_UNRELIABLE_SHARE * mass.sum(axis=-1), NEGLIGIBLE_MASS
            )
        return {IMPROPER_GLM: improper, UNRELIABLE: unreliable}

    @cached_property
    def draws(self) -> Draws:
        """The draws of all components, each weighted by its component's posterior probability."""
        values, weights = [], []
        for batch, fit, mass in zip(self.batches, self.fits, self.mass_by_grid, strict=True):
            values.append(fit.values.reshape(batch.trials, -1, fit.values.shape[-1]))
            draw_weights = batch.by_trial(fit.sample.weights) * mass[..., None]
            weights.append(draw_weights.reshape(len(mass), -1))
        return Draws(concat_rows(values), concat_rows(weights))

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return self.draws.estimate(column, ref_val, ci_prob)

    def moments(self, vector: Array) -> tuple[Array, Array]:
        """The posterior mean and variance of vectorᵀθ."""
        return weighted_moments(self.draws.linear_combination(vector), self.draws.weights)
