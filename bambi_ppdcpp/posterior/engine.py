"""The posterior for any prior on arrays, and the one place that chooses between them and NUTS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.posterior.components import ComponentBatch, ComponentDraws, batch_of
from bambi_ppdcpp.posterior.gaussian import IMPROPER_GAUSSIAN, ExactPosterior, reduce_gaussian
from bambi_ppdcpp.posterior.importance import pareto_smooth, resample
from bambi_ppdcpp.posterior.mixture import Grid, Mixture, is_plain
from bambi_ppdcpp.posterior.mixture_posterior import IMPROPER_GLM, UNRELIABLE, MixturePosterior
from bambi_ppdcpp.posterior.model_spec import ModelSpec, fully_weighted
from bambi_ppdcpp.posterior.points import Points

T = TypeVar("T")
Posterior = ExactPosterior | MixturePosterior


def array_posterior(
    spec: ModelSpec,
    current: Rows,
    mixture: Mixture,
    seed: int,
    draws: int,
    like: Posterior | None = None,
) -> Posterior:
    """The posterior of the coefficients and the shape, from about `draws` evenly spread points."""
    if spec.exact and is_plain(mixture):
        data = reduce_gaussian(spec, [fully_weighted(current, False), *mixture[0].parts])
        fit = LeastSquares.of(data, column_scale(data.R[..., :-1]))
        return ExactPosterior(fit, spec.sigma(False), Points(seed, draws))
    return mixture_posterior(spec, current, mixture, seed, draws, like)


def mixture_posterior(
    spec: ModelSpec,
    current: Rows | None,
    mixture: Mixture,
    seed: int,
    draws: int,
    like: Posterior | None = None,
    progressbar: bool = False,
) -> MixturePosterior:
    """With no current rows, this is the prior that the history implies.

    `like` is a fit to the same rows. It lends the grids that differ from these only in weight.
    """
    done = (
        list(zip(like.batches, like.fits, strict=True))
        if isinstance(like, MixturePosterior)
        else []
    )

    def fit(grid: Grid) -> tuple[ComponentBatch, ComponentDraws]:
        for batch, sampled in done:
            if batch.grid.parts is grid.parts and batch.grid.values is grid.values:
                return batch.reweighed(grid), sampled
        batch = batch_of(spec, grid, current, progressbar)
        # The mass of a grid is spread over several of its components, so each needs fewer points.
        return batch, batch.sample(Points(seed, draws if len(grid) == 1 else max(draws // 4, 256)))

    batches, fits = zip(*map(fit, mixture), strict=True)
    return MixturePosterior(list(batches), list(fits))


def choose_engine(
    spec: ModelSpec,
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


def require_reliable(
    posterior: Posterior, where: str = "the current data and what is borrowed"
) -> None:
    for reason, failed in posterior.failures.items():
        if failed.any():
            raise ValueError(f"In {where}, {reason}")


def check_proper(spec: ModelSpec, current: Rows, mixture: Mixture) -> None:
    """Refuse a posterior that flat priors leave improper, where arrays can tell."""
    if spec.exact and is_plain(mixture):
        require_reliable(array_posterior(spec, current, mixture, 0, 16))
        return
    batches = (batch_of(spec, grid, current) for grid in mixture)
    if spec.on_arrays and not spec.proper and any(batch.improper.any() for batch in batches):
        reason = IMPROPER_GAUSSIAN if spec.linear else IMPROPER_GLM
        raise ValueError(f"In the current data and what is borrowed, {reason}")


def require_arrays(
    spec: ModelSpec, what: str, instead: str = "'ppdcpp' works with any model."
) -> None:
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


@dataclass(frozen=True)
class IndependentDraws:
    """Each array has a first axis of draws."""

    values: Array  # the coefficients, and then the shape
    # Of the grid that borrows, whichever grid a draw is from: they mean nothing in the others.
    hyperparameter: Array | None = None
    drift: Array | None = None
    efficiency: float = 1.0
    pareto_k: float = np.nan  # of the component with the most mass
    reliable: bool = True


def draw_independently(
    posterior: Posterior, rng: np.random.Generator, count: int
) -> IndependentDraws:
    """Choose each draw's component by its mass, then resample a pool of random proposals.

    The pool is large enough that few draws repeat, which makes this rejection sampling.
    """
    if isinstance(posterior, ExactPosterior):
        return IndependentDraws(posterior.sample(rng, count)[0])
    chosen, pools = [], []
    for batch, fit in zip(posterior.batches, posterior.fits, strict=True):
        mass = special.softmax(fit.sample.log_evidence + batch.grid.log_weight[0])
        component = rng.choice(len(mass), count, p=mass)
        surplus = 1 if batch.spec.linear else 1.5 / max(mass @ fit.sample.efficiency, 0.25)
        size = max(256, 16 * int(np.ceil(surplus * np.bincount(component).max() / 16)))
        pools.append(batch.sample(Points(rng, size)))
        chosen.append((component, _pick_draws(pools[-1], component, rng)))

    grid = rng.choice(len(pools), count, p=[mass.sum() for mass in posterior.masses])
    values = np.stack([pool.values[index] for pool, index in zip(pools, chosen, strict=True)])
    borrowing, component = posterior.batches[0].grid, chosen[0][0]
    hyperparameter = None
    if borrowing.hyperparameter is not None and borrowing.values is not None:
        # A component stands for a cell of values, and its own is their mean.
        own, edges = borrowing.values[0, component], borrowing.hyperparameter.edges[0]
        room = np.minimum(own - edges[component], edges[component + 1] - own)
        hyperparameter = own + room * rng.uniform(-1, 1, count)
    pooled = MixturePosterior(posterior.batches, pools)
    samples = [(pool.sample, k) for pool in pools for k in range(len(pool.values))]
    sample, k = samples[pooled.mass.argmax()]
    pareto_k = sample.pareto_k[k]
    if np.isnan(pareto_k) and pooled.method == "importance":
        pareto_k = pareto_smooth(np.log(np.maximum(sample.weights[k], 1e-300)))[1]
    return IndependentDraws(
        values[grid, np.arange(count)],
        hyperparameter,
        None if borrowing.drift_sd is None else pools[0].drift[chosen[0]],
        pooled.efficiency.item(),
        float(pareto_k),
        not any(failed.any() for failed in pooled.failures.values()),
    )


def _pick_draws(pool: ComponentDraws, component: Array, rng: np.random.Generator) -> Array:
    index = np.empty_like(component)
    for k in np.unique(component):
        own = component == k
        index[own] = rng.permutation(resample(pool.sample.weights[k], own.sum(), rng.uniform()))
    return index
