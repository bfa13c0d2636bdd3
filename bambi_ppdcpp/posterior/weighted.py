"""The posterior for any weights on the rows, by the best array method that the model allows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.linear import Sufficient, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, join, stack
from bambi_ppdcpp.posterior.exact import ExactPosterior
from bambi_ppdcpp.posterior.gaussian import GaussianPosterior
from bambi_ppdcpp.posterior.glm import GlmPosterior, Target, find_mode, fit_glm
from bambi_ppdcpp.posterior.priors import REFERENCE_SIGMA, CoefficientPrior, SigmaPrior
from bambi_ppdcpp.posterior.summaries import Draws

IMPROPER_GAUSSIAN = (
    "the rows are too few, or leave zero residual variance, for the reference prior to give a "
    "proper posterior. Add rows, give `known_sigma`, or use proper priors."
)
IMPROPER_GLM = (
    "zero events or separation leave the posterior improper under flat priors. Use proper "
    "priors, such as Bambi's defaults."
)
UNRELIABLE = "importance sampling failed its diagnostic. More informative priors may help."


@dataclass(frozen=True)
class Spec:
    """What array code needs to know of a model."""

    family: str
    link: str
    # "gaussian", "binomial" or "poisson" for a plain regression on common effects, else None.
    kind: str | None = None
    prior: CoefficientPrior | None = None  # None where only PyMC can evaluate the priors
    sigma_prior: SigmaPrior | None = None
    known_sigma: tuple[float, float] | None = None  # current, historical
    # The two parameters of a beta or gamma prior on the mean of `y ~ 1` with the identity link.
    conjugate: tuple[float, float] | None = None
    ordered: bool = True
    implicit_intercept: bool = False  # ordinal thresholds stand in for it

    @property
    def exact(self) -> bool:
        """Whether this is a Gaussian linear model under the reference prior."""
        flat = self.kind == "gaussian" and self.prior is not None and bool(self.prior.flat.all())
        return flat and (self.known_sigma is not None or self.sigma_prior is REFERENCE_SIGMA)

    @property
    def on_arrays(self) -> bool:
        """Whether the posterior can be had without PyMC."""
        if self.kind == "gaussian" and self.prior is not None:
            return self.prior.normal and (self.known_sigma or self.sigma_prior) is not None
        return self.prior is not None

    def sigma(self, historical: bool) -> float | None:
        return None if self.known_sigma is None else self.known_sigma[historical]


class Part(NamedTuple):
    """Rows with their weights in the likelihood, (trials, rows) or (trials, 1)."""

    rows: Rows
    alpha: Array
    historical: bool

    @property
    def weight(self) -> Array:
        return self.alpha * self.rows.weight


def whole(rows: Rows, historical: bool) -> Part:
    return Part(rows, np.ones((1, 1)), historical)


def reduce_gaussian(spec: Spec, parts: Sequence[Part]) -> Sufficient:
    pieces = (Sufficient.of(p.rows, p.alpha).divided(spec.sigma(p.historical)) for p in parts)
    return reduce(add, pieces)


def exact_posterior(spec: Spec, parts: Sequence[Part]) -> ExactPosterior:
    data = reduce_gaussian(spec, parts)
    return ExactPosterior.of(data, column_scale(data.R[..., :-1]), spec.known_sigma is not None)


def glm_target(spec: Spec, parts: Sequence[Part]) -> Target:
    assert spec.kind is not None and spec.prior is not None
    rows, weight = stack([p.rows for p in parts]), join([p.weight for p in parts])
    return Target.of(spec.kind, spec.link, rows, weight, spec.prior)


def glm_failures(posterior: GlmPosterior) -> dict[str, Array]:
    return {IMPROPER_GLM: posterior.improper, UNRELIABLE: ~posterior.reliable}


def array_posterior(
    spec: Spec, parts: Sequence[Part], seed: int, draws: int
) -> tuple[ExactPosterior | Draws, dict[str, Array]]:
    """The posterior of the coefficients, and the trials in which it failed, by reason."""
    assert spec.prior is not None
    if spec.exact:
        exact = exact_posterior(spec, parts)
        return exact, {IMPROPER_GAUSSIAN: ~exact.proper}
    if spec.kind == "gaussian":
        data = reduce_gaussian(spec, parts)
        scale = column_scale(data.R[..., :-1])
        gaussian = GaussianPosterior(data, spec.prior, spec.sigma_prior, scale)
        return gaussian.spread_draws(seed, draws), {}
    posterior = fit_glm(glm_target(spec, parts), seed, draws)
    return posterior, glm_failures(posterior)


def check_proper(spec: Spec, parts: Sequence[Part]) -> None:
    """Refuse a posterior that flat priors leave improper, where arrays can tell."""
    if spec.exact and not exact_posterior(spec, parts).proper.all():
        raise ValueError(f"In the current data and what is borrowed, {IMPROPER_GAUSSIAN}")
    flat = spec.kind != "gaussian" and spec.prior is not None and spec.prior.flat.any()
    if flat and find_mode(glm_target(spec, parts))[1].any():
        raise ValueError(f"In the current data and what is borrowed, {IMPROPER_GLM}")
