"""Independent draws from a posterior on arrays, for one real analysis."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.posterior.components import Sampled
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.exact import ExactPosterior
from bambi_ppdcpp.posterior.importance import pareto_smooth, resample
from bambi_ppdcpp.posterior.mixed import MixedPosterior
from bambi_ppdcpp.posterior.points import Points


@dataclass(frozen=True)
class Independent:
    """Each array has a first axis of draws."""

    values: Array  # the coefficients, and then the shape
    # Of the grid that borrows, whichever grid a draw is from: they mean nothing in the others.
    dial: Array | None = None
    drift: Array | None = None
    efficiency: float = 1.0
    pareto_k: float = np.nan  # of the component with the most mass
    reliable: bool = True


def draw_independently(posterior: Posterior, rng: np.random.Generator, count: int) -> Independent:
    """Choose each draw's component by its mass, then resample a pool of random proposals.

    The pool is large enough that few draws repeat, which makes this rejection sampling.
    """
    if isinstance(posterior, ExactPosterior):
        return Independent(posterior.sample(rng, count)[0])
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
    dial = None
    if borrowing.dial is not None and borrowing.values is not None:
        # A component stands for a cell of values, and its own is their mean.
        own, edges = borrowing.values[0, component], borrowing.dial.edges[0]
        room = np.minimum(own - edges[component], edges[component + 1] - own)
        dial = own + room * rng.uniform(-1, 1, count)
    pooled = MixedPosterior(posterior.batches, pools)
    samples = [(pool.sample, k) for pool in pools for k in range(len(pool.values))]
    sample, k = samples[pooled.mass.argmax()]
    pareto_k = sample.pareto_k[k]
    if np.isnan(pareto_k) and pooled.method == "importance":
        pareto_k = pareto_smooth(np.log(np.maximum(sample.weights[k], 1e-300)))[1]
    return Independent(
        values[grid, np.arange(count)],
        dial,
        None if borrowing.drift_sd is None else pools[0].drift[chosen[0]],
        pooled.efficiency.item(),
        float(pareto_k),
        not any(failed.any() for failed in pooled.failures.values()),
    )


def _pick_draws(pool: Sampled, component: Array, rng: np.random.Generator) -> Array:
    index = np.empty_like(component)
    for k in np.unique(component):
        own = component == k
        index[own] = rng.permutation(resample(pool.sample.weights[k], own.sum(), rng.uniform()))
    return index
