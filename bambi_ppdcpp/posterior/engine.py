"""The posterior for any prior on arrays, and the one place that chooses between them and NUTS."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bambi_ppdcpp.arrays.linear import LeastSquares, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.posterior.components import Batch, Sampled, batch_of
from bambi_ppdcpp.posterior.exact import IMPROPER_GAUSSIAN, ExactPosterior, reduce_gaussian
from bambi_ppdcpp.posterior.mixed import IMPROPER_GLM, UNRELIABLE, MixedPosterior
from bambi_ppdcpp.posterior.mixture import Grid, Mixture, is_plain
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.spec import Spec, whole

T = TypeVar("T")
Posterior = ExactPosterior | MixedPosterior


def array_posterior(
    spec: Spec,
    current: Rows,
    mixture: Mixture,
    seed: int,
    draws: int,
    like: Posterior | None = None,
) -> Posterior:
    """The posterior of the coefficients and the shape, from about `draws` evenly spread points."""
    if spec.exact and is_plain(mixture):
        data = reduce_gaussian(spec, [whole(current, False), *mixture[0].parts])
        fit = LeastSquares.of(data, column_scale(data.R[..., :-1]))
        return ExactPosterior(fit, spec.sigma(False), Points(seed, draws))
    return mixed_posterior(spec, current, mixture, seed, draws, like)


def mixed_posterior(
    spec: Spec,
    current: Rows | None,
    mixture: Mixture,
    seed: int,
    draws: int,
    like: Posterior | None = None,
    progressbar: bool = False,
) -> MixedPosterior:
    """With no current rows, this is the prior that the history implies.

    `like` is a fit to the same rows. It lends the grids that differ from these only in weight.
    """
    done = (
        list(zip(like.batches, like.fits, strict=True)) if isinstance(like, MixedPosterior) else []
    )

    def fit(grid: Grid) -> tuple[Batch, Sampled]:
        for batch, sampled in done:
            if batch.grid.parts is grid.parts and batch.grid.values is grid.values:
                return batch.reweighed(grid), sampled
        batch = batch_of(spec, grid, current, progressbar)
        # The mass of a grid is spread over several of its components, so each needs fewer points.
        return batch, batch.sample(Points(seed, draws if len(grid) == 1 else max(draws // 4, 256)))

    batches, fits = zip(*map(fit, mixture), strict=True)
    return MixedPosterior(list(batches), list(fits))


def choose_engine(
    spec: Spec,
    on_arrays: Callable[[], Posterior],
    use: Callable[[Posterior], T],
    by_nuts: Callable[[], T] | None,
) -> T:
    """`use` the array posterior if the model has one and it passes its diagnostic; else NUTS.

    Without `by_nuts`, as in a batch of simulated trials, `use` gets the failures too.
    """
    if spec.on_arrays:
        posterior = on_arrays()
        failed = {reason for reason, trials in posterior.failures.items() if trials.any()}
        if by_nuts is None or failed != {UNRELIABLE}:  # no sampler mends an improper posterior
            return use(posterior)
    assert by_nuts is not None
    return by_nuts()


def has_failed(posterior: Posterior) -> Array:
    return np.any(np.broadcast_arrays(*posterior.failures.values()), axis=0)


def require_sound(
    posterior: Posterior, where: str = "the current data and what is borrowed"
) -> None:
    for reason, failed in posterior.failures.items():
        if failed.any():
            raise ValueError(f"In {where}, {reason}")


def check_proper(spec: Spec, current: Rows, mixture: Mixture) -> None:
    """Refuse a posterior that flat priors leave improper, where arrays can tell."""
    if spec.exact and is_plain(mixture):
        require_sound(array_posterior(spec, current, mixture, 0, 16))
        return
    batches = (batch_of(spec, grid, current) for grid in mixture)
    if spec.on_arrays and not spec.proper and any(batch.improper.any() for batch in batches):
        reason = IMPROPER_GAUSSIAN if spec.linear else IMPROPER_GLM
        raise ValueError(f"In the current data and what is borrowed, {reason}")


def require_arrays(spec: Spec, what: str, instead: str = "'ppdcpp' works with any model.") -> None:
    """Say why `what` cannot serve a model that only PyMC can evaluate."""
    if spec.family is None:
        raise ValueError(
            f"{what} needs a Gaussian, Bernoulli, binomial, Poisson, negative binomial, gamma, "
            "exponential, Weibull or piecewise exponential regression on common effects, with no "
            f"truncation, and censoring only in the last five. {instead}"
        )
    if not spec.on_arrays:
        raise ValueError(
            f"{what} cannot integrate over these priors. Use Normal priors on the coefficients "
            "(StudentT, Cauchy and Logistic too, unless the outcome is Gaussian), a standard prior "
            f"on sigma or the shape, and no `potentials`. {instead}"
        )
