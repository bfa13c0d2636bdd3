"""Tail probabilities of the outcome under any of Bambi's families, for the simulated p_CM.

For each posterior draw and row, p_CM needs lo = Pr(T_rep > T) and hi = Pr(T_rep ≥ T). The statistic
T is the outcome itself ("obs") or its density ("lik"). The common families have NumPy versions in
`families`. `PymcOutcome` serves the rest, exactly if PyMC has a suitable CDF, and otherwise by
Monte Carlo with one replicate for each draw and row.
"""

from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bambi.families.multivariate import Multinomial
from bambi.families.univariate import Binomial
from pymc.pytensorf import compile as compile_graph

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.likelihood import Tensor, make_distribution
from bambi_ppdcpp.backend.versions import quiet_pymc, response
from bambi_ppdcpp.families import Gaussian, Poisson
from bambi_ppdcpp.families.binomial import BinaryOutcome
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters

# For these, the probability of a higher density than y's follows from the CDF alone.
SYMMETRIC = ("StudentT", "Laplace")


def choose_outcome(model: bmb.Model, seed: int) -> Outcome | CategoricalOutcome:
    """The model's outcome distribution: in NumPy where possible, which saves a compilation."""
    family, term = model.family, response(model)
    if family.likelihood.dist is None and not (term.is_truncated or term.is_constrained):
        name = family.likelihood.name
        if name == "Bernoulli" or isinstance(family, Binomial):
            return BinaryOutcome()
        has_categories = name in ("Categorical", "Cumulative", "StoppingRatio")
        if has_categories or isinstance(family, Multinomial):
            return CategoricalOutcome()
        if name in ("Normal", "Poisson"):
            return Gaussian("identity") if name == "Normal" else Poisson("log")
    return PymcOutcome(model, seed)


class PymcOutcome:
    """An `Outcome` that PyMC evaluates. Each function is compiled when it is first needed.

    Parameters and results have the leading axes (trials, draws, rows).
    """

    def __init__(self, model: bmb.Model, seed: int):
        self.model, self.seed = model, seed
        self._functions: dict[Any, Callable[..., list[Array]]] = {}

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        lo, hi = self._call(statistic, parameters, y)
        return lo, hi

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """A random outcome for each draw and row. PyMC draws it, so `uniform` is not used."""
        return self._call("sample", parameters, None)[0]

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        return self._call("log density", parameters, y)[0]

    def _call(self, task: str, parameters: Parameters, y: Array | None) -> list[Array]:
        """Evaluate the task "obs", "lik", "sample" or "log density", on one flattened axis."""
        shape = next(iter(parameters.values())).shape[:3]
        arrays = [*parameters.values(), *([] if y is None else [y.astype(float)])]
        flat = [np.broadcast_to(a, shape + a.shape[3:]).reshape(-1, *a.shape[3:]) for a in arrays]
        key = (task, *parameters)
        if key not in self._functions:
            inputs = [pt.tensor(dtype=a.dtype.name, shape=(None,) * a.ndim) for a in flat]
            arguments = dict(zip(parameters, inputs, strict=False))
            with quiet_pymc():
                self._functions[key] = self._compile(task, arguments, inputs)
        try:
            with np.errstate(all="ignore"):
                outputs = self._functions[key](*map(np.array, flat))
        except NotImplementedError as error:
            raise ValueError(
                f"The {self.model.family.name} family can neither give its CDF nor draw outcomes, "
                "so it has no p_CM. Give it `logcdf` and `random`, or borrow with a fixed weight."
            ) from error
        return [np.reshape(values, shape + values.shape[1:]) for values in outputs]

    def _compile(self, task: str, arguments: dict[str, Tensor], inputs: list[Tensor]) -> Any:
        """Compile one task as a function of `inputs`: the parameters, and then any outcome y."""
        replicate = make_distribution(self.model, arguments)
        outputs = [replicate]
        if task == "log density":
            outputs = [pm.logp(replicate, inputs[-1].astype(replicate.dtype))]
        elif task != "sample":
            y = inputs[-1].astype(replicate.dtype)
            # A second copy gives the densities, so that they are not tied to the random draw.
            distribution = make_distribution(self.model, arguments)
            try:
                outputs = self._from_cdf(task, distribution, y, arguments)
            except (NotImplementedError, TypeError):  # the latter from a CDF for scalars only
                # Fall back on indicators of T_rep > T and T_rep ≥ T, whose means are lo and hi.
                excess, tolerance = replicate - y, 0.0
                if task == "lik":
                    replicate_density = pm.logp(distribution, replicate, warn_rvs=False)
                    # Equal outcomes can differ by rounding, as their graphs are optimised apart.
                    excess, tolerance = replicate_density - pm.logp(distribution, y), 1e-9
                outputs = [
                    (excess > tolerance).astype("float64"),
                    (excess >= -tolerance).astype("float64"),
                ]
        seed = self.seed + len(self._functions)
        return compile_graph(inputs, outputs, random_seed=seed, on_unused_input="ignore")

    def _from_cdf(
        self, statistic: str, distribution: Tensor, y: Tensor, arguments: dict[str, Tensor]
    ) -> list[Tensor]:
        """[lo, hi] from the CDF. It raises NotImplementedError where the CDF cannot give them."""
        likelihood = self.model.family.likelihood
        truncated = any(name.startswith("truncation") for name in arguments)
        symmetric = likelihood.name in SYMMETRIC and likelihood.dist is None and not truncated
        if statistic == "lik" and not symmetric:
            raise NotImplementedError
        lo = 1 - pt.exp(pm.logcdf(distribution, y))
        if statistic == "lik":
            return [pt.abs(1 - 2 * lo)] * 2
        # hi exceeds lo by any probability mass at y: for counts, and at a hurdle's 0.
        if "int" in distribution.dtype:
            return [lo, lo + pt.exp(pm.logp(distribution, y))]
        if likelihood.name.startswith("Hurdle"):
            return [lo, pt.switch(pt.eq(y, 0), 1.0, lo)]
        return [lo, lo]
