"""Replace Bambi's `fit(inference_method="laplace")`, the normal approximation at the mode.

Bambi 0.17 and 0.21 both need this. Their `_run_laplace` ignores the seed, and fails on
group-specific terms. It also does not check that the optimiser converged, and silently stops short
of the mode when parameters differ much in scale. With PyMC 5.28.5, Bambi 0.17's version does not
run at all, because it calls `NDArray.record` without the required `in_warmup`.
"""

from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from scipy import optimize

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.versions import Result, per_row_labels, regressions
from bambi_ppdcpp.messages import warn

# A function from a point to its negative log-density and the gradient of that.
Cost = Callable[[Array], tuple[float, Array]]
MAX_ROUNDS = 20


class Backend(bmb.PyMCModel):
    """Bambi's PyMC back end, with the Laplace approximation replaced."""

    fit: bool

    def run(self, **settings: Any) -> Result:
        if settings["inference_method"].lower() != "laplace":
            return super().run(**settings)
        if any(component.group_specific_terms for component in regressions(self.spec).values()):
            warn(
                "With group-specific terms, inference_method='laplace' can overstate the group SDs "
                "and the width of intervals many times over. Use the default method for results "
                "that you report."
            )
        per_row = per_row_labels(self.spec)
        result = _sample(self.model, per_row, settings["draws"], settings["random_seed"])
        self.fit = True
        return self._clean_results(
            result, settings["omit_offsets"], settings["include_response_params"]
        )


def _sample(model: pm.Model, omitted: list[str], draws: int, seed: Any) -> Result:
    """Draws from the Laplace approximation, made on the unconstrained scale that NUTS uses."""
    initial = model.initial_point(0)
    start = DictToArrayBijection.map({v.name: initial[v.name] for v in model.value_vars})
    density = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)

    def point(values: Array) -> dict[str, Array]:
        return DictToArrayBijection.rmap(RaveledVars(values, start.point_map_info))

    def cost(values: Array) -> tuple[float, Array]:
        log_density, gradient = density(point(values))
        return (-float(log_density) if np.isfinite(log_density) else np.inf), -gradient

    with np.errstate(all="ignore"):
        mode, root = find_mode(cost, start.data)
    kept = [v for v in model.unobserved_value_vars if v.name not in omitted]
    trace = pm.backends.NDArray(model=model, vars=kept)
    trace.setup(draws, 0)
    for z in np.random.default_rng(seed).standard_normal((draws, len(mode))):
        trace.record(point(mode + root @ z), in_warmup=False)
    return pm.to_inference_data(pm.backends.base.MultiTrace([trace]), model=model)


def find_mode(cost: Cost, mode: Array) -> tuple[Array, Array]:
    """The minimum of `cost`, and a matrix L for which L Lᵀ is the inverse Hessian there.

    Each round runs BFGS in coordinates whitened by the previous round's Hessian. It has converged
    when the Hessian in those coordinates is the identity and the gradient is near 0.
    """
    root, origin = np.eye(len(mode)), np.zeros(len(mode))

    def scaled(z: Array) -> tuple[float, Array]:
        value, gradient = cost(mode + root @ z)
        return value, gradient @ root

    for _ in range(MAX_ROUNDS):
        mode = mode + root @ optimize.minimize(scaled, origin, jac=True, method="BFGS").x
        hessian = np.atleast_2d(optimize.approx_fprime(origin, lambda z: scaled(z)[1], 1e-5))
        if not np.isfinite(hessian).all() or not hessian.any():
            break
        eigenvalues, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
        magnitudes = np.abs(eigenvalues)
        root = root @ eigenvectors / np.sqrt(np.maximum(magnitudes, 1e-10 * magnitudes.max()))
        if np.allclose(eigenvalues, 1, atol=0.01) and np.linalg.norm(scaled(origin)[1]) < 0.01:
            return mode, root
    raise ValueError(
        "inference_method='laplace' found no smooth peak in this posterior, so a normal "
        "approximation would mislead. Leave `inference_method` at its default."
    )
