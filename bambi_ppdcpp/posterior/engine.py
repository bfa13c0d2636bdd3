"""The entry point for computing a posterior, and the choice between the array code and NUTS.

`array_posterior` takes a model, the current data and a mixture prior, and computes the posterior
in the cheapest way that applies:

- in closed form, for a Gaussian linear model under the reference prior and fixed weights;
- by quadrature over σ, for any other Gaussian linear model;
- by importance sampling, for the other families.

`choose_engine` falls back to NUTS when none applies, or when importance sampling fails its
diagnostic. `draw_independently` turns a posterior into the equally weighted draws of a fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol, TypeVar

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
from bambi_ppdcpp.posterior.summaries import Draws, Estimate

T = TypeVar("T")


class Posterior(Protocol):
    """A posterior for each trial: `ExactPosterior`, `MixturePosterior` or `SharedPosterior`."""

    @property
    def method(self) -> str:
        """How it is computed, such as "exact" or "importance"."""
        ...

    @property
    def draws(self) -> Draws: ...

    @property
    def failures(self) -> dict[str, Array]:
        """For each reason that it cannot be used, a mask of the trials."""
        ...

    @property
    def informative_weight(self) -> Array: ...

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate: ...

    def moments(self, vector: Array) -> tuple[Array, Array]:
        """The mean and the variance of a linear combination of the parameters."""
        ...


def array_posterior(
    spec: ModelSpec,
    current: Rows,
    mixture: Mixture,
    seed: int,
    draws: int,
    previous: Posterior | None = None,
) -> Posterior:
    """The posterior of the coefficients and the shape, from about `draws` quasi-random points.

    `previous` is an earlier fit to the same rows, whose work `mixture_posterior` may reuse.
    """
    if spec.exact and is_plain(mixture):
        data = reduce_gaussian(spec, [fully_weighted(current, False), *mixture[0].parts])
        fit = LeastSquares.of(data, column_scale(data.R[..., :-1]))
        return ExactPosterior(fit, spec.sigma(False), Points(seed, draws))
    return mixture_posterior(spec, current, mixture, seed, draws, previous)


def mixture_posterior(
    spec: ModelSpec,
    current: Rows | None,
    mixture: Mixture,
    seed: int,
    draws: int,
    previous: Posterior | None = None,
    progressbar: bool = False,
) -> MixturePosterior:
    """Fit every grid of `mixture`. With `current=None`, the result is the mixture prior itself.

    `previous` is an earlier fit to the same rows. Its draws are reused for any grid that differs
    from one of its grids only in the weights of the components.
    """
    reusable = []
    if isinstance(previous, MixturePosterior):
        reusable = list(zip(previous.batches, previous.fits, strict=True))

    def fit(grid: Grid) -> tuple[ComponentBatch, ComponentDraws]:
        for batch, sampled in reusable:
            if batch.grid.parts is grid.parts and batch.grid.values is grid.values:
                return batch.reweighted(grid), sampled
        batch = batch_of(spec, grid, current, progressbar)
        # The mass of a grid is spread over several of its components, so each needs fewer points.
        per_component = draws if len(grid) == 1 else max(draws // 4, 256)
        return batch, batch.sample(Points(seed, per_component))

    batches, fits = zip(*map(fit, mixture), strict=True)
    return MixturePosterior(list(batches), list(fits))


def choose_engine(
    spec: ModelSpec,
    on_arrays: Callable[[], Posterior],
    use: Callable[[Posterior], T],
    by_nuts: Callable[[], T] | None,
) -> T:
    """Return `use(on_arrays())` if the model has an array posterior, and otherwise `by_nuts()`.

    NUTS also takes over if importance sampling fails its diagnostic. It does not if the posterior
    is improper, which no sampler can repair, or if `by_nuts` is None, as for simulated trials.
    `use` must then deal with the posterior's `failures`.
    """
    if spec.on_arrays:
        posterior = on_arrays()
        failed = {reason for reason, trials in posterior.failures.items() if trials.any()}
        if by_nuts is None or failed != {UNRELIABLE}:
            return use(posterior)
    assert by_nuts is not None
    return by_nuts()


def has_failed(posterior: Any) -> Array:
    """Whether each trial's posterior is improper or unreliable."""
    return np.any(np.broadcast_arrays(*posterior.failures.values()), axis=0)


def require_reliable(posterior: Any, where: str = "the current data and what is borrowed") -> None:
    """Raise a ValueError if the posterior is improper or unreliable in any trial."""
    for reason, failed in posterior.failures.items():
        if failed.any():
            raise ValueError(f"In {where}, {reason}")


def require_proper(posterior: Any) -> None:
    """As `require_reliable`, but NUTS does not mind that importance sampling failed."""
    for reason, failed in posterior.failures.items():
        if failed.any() and reason != UNRELIABLE:
            raise ValueError(f"In the current data and what is borrowed, {reason}")


def check_proper(spec: ModelSpec, current: Rows, mixture: Mixture) -> None:
    """Raise a ValueError if flat priors leave the posterior improper, where arrays can tell."""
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
    """Raise a ValueError if only PyMC can evaluate the model.

    `what` names the feature that needs the array code, and `instead` suggests an alternative.
    """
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
    """Equally weighted posterior draws for one trial. Each array has a first axis of draws."""

    values: Array  # the coefficients, and then the shape
    # These two are always drawn from the grid that borrows, even where `values` came from the vague
    # component, in which they have no meaning.
    hyperparameter: Array | None = None
    drift: Array | None = None
    efficiency: float = 1.0  # the importance sampler's effective sample size per draw
    pareto_k: float = np.nan  # of the most probable component
    reliable: bool = True


@singledispatch
def draw_independently(posterior: Any, rng: np.random.Generator, count: int) -> IndependentDraws:
    """`count` draws from the posterior of a single trial, by sampling-importance-resampling.

    Each draw's component is chosen by its posterior probability. The draw is then resampled from a
    fresh pool of random proposals for that component. The pool is large enough that few draws
    repeat, which makes this close to rejection sampling.
    """
    if isinstance(posterior, ExactPosterior):
        return IndependentDraws(posterior.sample(rng, count)[0])

    # Take `count` draws from every grid, as pairs of a component and a position in its pool.
    pools, picks = [], []
    for batch, fit in zip(posterior.batches, posterior.fits, strict=True):
        mass = special.softmax(fit.sample.log_evidence + batch.grid.log_weight[0])
        component = rng.choice(len(mass), count, p=mass)
        oversampling = 1 if batch.spec.linear else 1.5 / max(mass @ fit.sample.efficiency, 0.25)
        pool_size = max(256, 16 * int(np.ceil(oversampling * np.bincount(component).max() / 16)))
        pool = batch.sample(Points(rng, pool_size))
        pools.append(pool)
        picks.append((component, _pick_draws(pool, component, rng)))

    # Then choose which grid supplies each draw.
    grid = rng.choice(len(pools), count, p=[mass.sum() for mass in posterior.mass_by_grid])
    values = np.stack([pool.values[pick] for pool, pick in zip(pools, picks, strict=True)])

    borrowing_grid = posterior.batches[0].grid
    hyperparameter = draw_hyperparameter(borrowing_grid, picks[0][0], rng)
    pooled = MixturePosterior(posterior.batches, pools)
    return IndependentDraws(
        values=values[grid, np.arange(count)],
        hyperparameter=hyperparameter,
        drift=None if borrowing_grid.drift_sd is None else pools[0].drift[picks[0]],
        efficiency=pooled.efficiency.item(),
        pareto_k=_leading_pareto_k(pooled),
        reliable=not any(failed.any() for failed in pooled.failures.values()),
    )


def _pick_draws(pool: ComponentDraws, component: Array, rng: np.random.Generator) -> Array:
    """For each entry of `component`, the position of a resampled draw in that component's pool."""
    index = np.empty_like(component)
    for k in np.unique(component):
        in_component = component == k
        resampled = resample(pool.sample.weights[k], in_component.sum(), rng.uniform())
        index[in_component] = rng.permutation(resampled)
    return index


def draw_hyperparameter(grid: Grid, component: Array, rng: np.random.Generator) -> Array | None:
    """A continuous value of the grid's hyperparameter for each entry of `component`.

    A component stands for a cell of values, and its node is their mean. A symmetric uniform jitter
    keeps that mean, and stays inside the cell.
    """
    if grid.hyperparameter is None or grid.values is None:
        return None
    node, edges = grid.values[0, component], grid.hyperparameter.edges[0]
    half_width = np.minimum(node - edges[component], edges[component + 1] - node)
    return node + half_width * rng.uniform(-1, 1, len(component))


def _leading_pareto_k(posterior: MixturePosterior) -> float:
    """The Pareto k of the most probable component, computed now if its weights needed none."""
    components = [(fit.sample, k) for fit in posterior.fits for k in range(len(fit.values))]
    sample, k = components[posterior.mass.argmax()]
    if np.isnan(sample.pareto_k[k]) and posterior.method == "importance":
        return pareto_smooth(np.log(np.maximum(sample.weights[k], 1e-300)))[1]
    return float(sample.pareto_k[k])
