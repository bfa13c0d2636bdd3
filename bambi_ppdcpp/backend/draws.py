"""Evaluate the likelihood at posterior draws."""

from collections.abc import Callable, Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pytensor
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.likelihood import Likelihood, Tensor
from bambi_ppdcpp.backend.quiet import quiet_pymc
from bambi_ppdcpp.backend.versions import response
from bambi_ppdcpp.posterior.spec import Spec


def flatten(values: xr.DataArray, dims: Sequence[Any]) -> Array:
    """Chains and draws as one first axis, followed by `dims`."""
    array = values.transpose("chain", "draw", *dims).to_numpy()
    return array.reshape(-1, *array.shape[2:])


def over_draws(function: Any, inputs: Sequence[Array], index: Array) -> list[Array]:
    """Call a compiled function on each draw, and stack each of its outputs."""
    outputs = [function(*(values[draw] for values in inputs)) for draw in index]
    return [np.stack(values) for values in zip(*outputs, strict=True)]


class DrawEvaluator:
    """Graphs of the likelihood over a posterior as Bambi returns it."""

    def __init__(self, model: bmb.Model, spec: Spec, posterior: xr.Dataset):
        self.posterior = posterior
        self.count = posterior.sizes["chain"] * posterior.sizes["draw"]
        self._response_dims = set(response(model).coords)
        self._inputs: dict[str, tuple[Tensor, Array]] = {}
        self.likelihood = Likelihood(model, spec, self.variable, posterior.coords, False)

    def variable(self, name: str) -> Tensor:
        if name not in self.posterior:
            raise ValueError(f"The result has no draws of {name!r}. Pass a fit of this model.")
        if name not in self._inputs:
            # Results order dimensions for reading. PyMC has groups first and categories last.
            dims = sorted(
                (dim for dim in self.posterior[name].dims if dim not in ("chain", "draw")),
                key=lambda dim: (
                    dim in self._response_dims,
                    not str(dim).endswith(("__factor_dim", "__historical_dim")),
                ),
            )
            draws = np.ascontiguousarray(flatten(self.posterior[name], dims), dtype=float)
            # Shared, because some families evaluate shapes while the graph is being built.
            self._inputs[name] = pytensor.shared(np.array(draws[0]), shape=draws.shape[1:]), draws
        return self._inputs[name][0]

    def compile(
        self, outputs: Sequence[Tensor], mode: Any = None
    ) -> Callable[[Array], list[Array]]:
        """A function from indexes of draws to the outputs, each with a first axis of draws."""
        swap = {shared: shared.type() for shared, _ in self._inputs.values()}
        graph = graph_replace(list(outputs), swap, strict=False)
        function = compile_graph(list(swap.values()), graph, mode=mode, on_unused_input="ignore")
        inputs = [draws for _, draws in self._inputs.values()]
        return lambda index: over_draws(function, inputs, index)

    def evaluate(self, outputs: Sequence[Tensor]) -> list[Array]:
        with quiet_pymc():
            return self.compile(outputs)(np.arange(self.count))
