"""A mass matrix for NUTS that learns the correlations between a model's few common parameters.

PyMC adapts a diagonal mass matrix, which suits parameters that are nearly uncorrelated. Given
historical controls alone they are not. The intercept sits at the mean of the current predictors, so
the data fix only a combination of it and the treatment effect. The posterior is a long, thin ridge,
along which NUTS takes hundreds of steps for each draw.

Here the inverse mass matrix Σ has one dense block, and is diagonal for long vectors such as the
effects of groups. Early in the tuning it is the solution of

    Σ · Cov(gradients of the log posterior) · Σ = Cov(draws).

For a normal posterior that is its covariance, as soon as there are more draws than parameters and
however little they have moved. Later it is the covariance of the draws. The mass matrix affects
only the speed, and never the posterior.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotential

from bambi_ppdcpp.arrays.rows import Array

# The dense block holds the shortest variables, up to this many numbers in all.
MAX_DENSE = 32
# The matrix is updated at intervals, until the step size needs the rest of the tuning to settle.
UPDATE_INTERVAL = 10
ADAPTED_SHARE = 0.7
# From this many draws on, their covariance is used alone. That mixes better in a hierarchical
# model.
ENOUGH_DRAWS = 100


def with_dense_block(
    model: pm.Model, seed: Any, chains: int, tune: int, target_accept: float
) -> dict[str, Any]:
    """The arguments of `pm.sample` for NUTS with this mass matrix, from PyMC's usual starts."""
    seeds = np.random.default_rng(seed).integers(2**30, size=chains).tolist()
    starts, usual = pm.init_nuts(chains=chains, model=model, random_seed=seeds, progressbar=False)
    lengths = np.array([starts[0][variable.name].size for variable in usual.vars])
    by_length = np.argsort(lengths, kind="stable")
    is_dense = np.isin(np.arange(len(lengths)), by_length[lengths[by_length].cumsum() <= MAX_DENSE])
    step = pm.NUTS(
        model=model,
        potential=BlockMassMatrix(np.repeat(is_dense, lengths), int(ADAPTED_SHARE * tune)),
        target_accept=target_accept,
        initial_point=starts[0],
        logp_dlogp_func=usual._logp_dlogp_func,  # which saves compiling it again
    )
    return {"step": step, "initvals": starts, "chains": chains, "tune": tune}


class BlockMassMatrix(QuadPotential):
    """The kinetic energy pᵀΣp / 2 of a momentum p, in the form that PyMC's NUTS takes."""

    def __init__(self, is_dense: Array, adapted_draws: int):
        super().__init__()
        self.dtype = np.dtype(float)
        self.size, self.dense = len(is_dense), np.flatnonzero(is_dense)
        self.adapted_draws = adapted_draws
        self.reset()

    def reset(self) -> None:
        """Forget what was learnt. PyMC calls this at the start of each chain."""
        self.history: list[tuple[Array, Array]] = []  # each tuning draw, and its gradient
        self.variance = np.ones(self.size)
        self.covariance = self.momentum_root = np.eye(len(self.dense))

    def velocity(self, x: Array, out: Array | None = None) -> Array:
        velocity = np.multiply(self.variance, x, out=out)
        velocity[self.dense] = self.covariance.dot(x[self.dense])
        return velocity

    def energy(self, x: Array, velocity: Array | None = None) -> float:
        return 0.5 * x.dot(self.velocity(x) if velocity is None else velocity)

    def velocity_energy(self, x: Array, v_out: Array) -> float:
        return 0.5 * x.dot(self.velocity(x, v_out))

    def random(self) -> Array:
        """A momentum from Normal(0, Σ⁻¹)."""
        normal = self.rng.normal(size=self.size)
        momentum = normal / np.sqrt(self.variance)
        momentum[self.dense] = self.momentum_root @ normal[self.dense]
        return momentum

    def update(self, sample: Array, grad: Array, tune: bool) -> None:
        if not tune or len(self.history) >= self.adapted_draws:
            return
        self.history.append((sample.copy(), grad.copy()))
        if len(self.history) % UPDATE_INTERVAL:
            return
        # The first half is left out, since the chain may not have reached the posterior by then.
        recent: Array = np.array(self.history[len(self.history) // 2 :])
        draws, gradients = (recent - recent.mean(axis=0)).swapaxes(0, 1)
        if not np.all(np.ptp(recent[:, 0], axis=0) > 0):  # the chain has not moved
            return
        draw_sd = draws.std(axis=0)
        if len(draws) < ENOUGH_DRAWS:
            # The gradient is constant in a parameter whose log-density is locally linear.
            scale = np.sqrt(draw_sd / np.maximum(gradients.std(axis=0), 1e-2 / draw_sd))
            block = _from_gradients(
                (draws / scale)[:, self.dense], (gradients * scale)[:, self.dense]
            )
        else:
            scale, standardised = draw_sd, (draws / draw_sd)[:, self.dense]
            block = standardised.T @ standardised / len(draws)
        root, inverse_root = _roots(block)
        self.variance = scale**2
        self.covariance = np.outer(scale[self.dense], scale[self.dense]) * (root @ root)
        self.momentum_root = inverse_root / scale[self.dense, None]


def _from_gradients(draws: Array, gradients: Array) -> Array:
    """Σ, from centred draws and gradients whose columns have been brought to one scale.

    A small ridge on both covariances gives Σ = I in the directions that the chain has not explored.
    """
    ridge = 1e-5 * np.eye(draws.shape[1])
    of_draws, of_gradients = (values.T @ values + ridge for values in (draws, gradients))
    root, inverse_root = _roots(of_gradients)
    return inverse_root @ _roots(root @ of_draws @ root)[0] @ inverse_root


def _roots(matrix: Array) -> tuple[Array, Array]:
    """The symmetric square root of a positive definite matrix, and its inverse."""
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T
