"""Convert between arrays of posterior draws and the labelled results of Bambi and ArviZ.

Array code holds draws along one first axis. A result holds them as xarray variables with the
dimensions (chain, draw, ...). `posterior_group` and `by_draw` go from arrays to results, and
`labelled_draws` and `flatten` go back. `DrawEvaluator` evaluates the likelihood at a result's
draws.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import bambi as bmb
import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from bambi.backend.terms import CommonTerm
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace, vectorize_graph

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.likelihood import DRIFT, STUDY, Likelihood, Tensor
from bambi_ppdcpp.backend.potential import check_names, hyperparameter_label
from bambi_ppdcpp.backend.read_design import coefficient_terms, n_columns
from bambi_ppdcpp.backend.versions import (
    Result,
    components,
    constants,
    get_group,
    label,
    parent,
    quiet_pymc,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.messages import find_scalar as find_scalar
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.engine import IndependentDraws
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.model_spec import ModelSpec

# Bambi's name for the dimension of the rows.
OBS = "__obs__"


def posterior_group(
    model: bmb.Model,
    spec: ModelSpec,
    grid: Grid,
    studies: Sequence[str],
    draws: IndependentDraws,
    chains: int,
) -> xr.Dataset:
    """The `posterior` group for independent draws, under Bambi's names and dimensions.

    The draws are divided among `chains`, so that ArviZ treats them as it does those of NUTS.
    """
    check_names(model, grid)
    terms = coefficient_terms(parent(model))
    taken = [*map(label, [*components(model).values(), response(model), *terms]), "chain", "draw"]
    if clashes := [name for name, count in Counter(taken).items() if count > 1]:
        raise ValueError(
            f"The name {listing(clashes)} is used twice in the model. Rename the column, or use "
            "`set_alias`."
        )
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(len(draws.values) // chains),
    }

    def add(name: str, values: Array, labels: Mapping[str, Any]) -> None:
        shape = (chains, -1, values.shape[-1]) if labels else (chains, -1)
        variables[name] = ("chain", "draw", *labels), values.reshape(shape)
        coords.update(labels)

    *columns, shape = np.split(draws.values, np.cumsum([n_columns(t) for t in terms], dtype=int), 1)
    assert spec.family is not None and spec.shape_prior is not None
    if spec.shape_prior.size:
        name = label(constants(model)[str(spec.family.shape_name)])
        add(name, shape, {f"{name}_dim": model.family.labels} if spec.family.baseline else {})
    for term, values in zip(terms, columns, strict=True):
        add(label(term), values, CommonTerm(term).coords)
    if grid.hyperparameter is not None and draws.hyperparameter is not None:
        add(hyperparameter_label(model, grid.hyperparameter), draws.hyperparameter, {})
    if draws.drift is not None:
        add(DRIFT, draws.drift, {STUDY: list(studies)})
    return stamped(xr.Dataset(variables, coords))


def observed_group(model: bmb.Model, spec: ModelSpec, current: Rows) -> xr.Dataset:
    """The `observed_data` group, as Bambi would write it."""
    y = current.y[0].astype(int if spec.family and spec.family.discrete else float)
    return stamped(xr.Dataset({label(response(model)): (OBS, y)}, {OBS: np.arange(len(current))}))


def mix_in(result: Result, other: Result, share: float, rng: np.random.Generator) -> None:
    """Make `result` a mixture: with probability `share`, replace a draw by that of `other`.

    Variables that `other` lacks are left as they are.
    """
    posterior = get_group(result, "posterior")
    assert posterior is not None
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    replaced = xr.DataArray(rng.random(shape) < share, dims=("chain", "draw"))
    for group_name in ("posterior", "sample_stats", "log_likelihood"):
        group, other_group = get_group(result, group_name), get_group(other, group_name)
        if group is None or other_group is None:
            continue
        mixed = {
            name: values.where(~replaced, other_group[name])
            for name, values in group.data_vars.items()
            if name in other_group and values.shape == other_group[name].shape
        }
        set_group(result, group_name, group.assign(mixed))


def by_draw(posterior: xr.Dataset, values: Array, dims: tuple[Any, ...] = ()) -> xr.DataArray:
    """Label an array (draws, *dims) with the chains, draws and coordinates of `posterior`."""
    coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    values = values.reshape(len(coords["chain"]), len(coords["draw"]), *values.shape[1:])
    for dim, length in zip(dims, values.shape[2:], strict=True):
        coords[dim] = np.arange(length) if dim == OBS else posterior[dim].to_numpy()
    return xr.DataArray(values, coords, ("chain", "draw", *dims))


def labelled_draws(posterior: xr.Dataset) -> dict[str, Array]:
    """The draws of each scalar parameter, under ArviZ's name for it, such as "arm[drug]".

    Variables with a value for each row are left out.
    """
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    by_name = {}
    for name, values in posterior.data_vars.items():
        dims = [dim for dim in values.dims if dim not in ("chain", "draw")]
        if OBS in dims:
            continue
        draws = flatten(values, dims).reshape(n_draws, -1)
        for column, levels in enumerate(product(*(values[dim].to_numpy() for dim in dims))):
            suffix = f"[{', '.join(map(str, levels))}]" if levels else ""
            by_name[f"{name}{suffix}"] = draws[:, column]
    return by_name


def draw_columns(posterior: xr.Dataset, names: Sequence[str]) -> Array:
    """The draws of these scalars: (draws, names)."""
    by_name = labelled_draws(posterior)
    if absent := [name for name in names if name not in by_name]:
        raise ValueError(f"The result has no draws of {listing(absent)}. Pass a fit of this model.")
    return np.column_stack([by_name[name] for name in names])


def flatten(values: xr.DataArray, dims: Sequence[Any]) -> Array:
    """Chains and draws as one first axis, followed by `dims`."""
    array = values.transpose("chain", "draw", *dims).to_numpy()
    return array.reshape(-1, *array.shape[2:])


def over_draws(function: Any, inputs: Sequence[Array], index: Array) -> list[Array]:
    """Call a compiled function on each draw, and stack each of its outputs."""
    outputs = [function(*(values[draw] for values in inputs)) for draw in index]
    return [np.stack(values) for values in zip(*outputs, strict=True)]


class DrawEvaluator:
    """Evaluates the likelihood, or any function of the parameters, at the draws of a result.

    Build a graph from `likelihood` or `variable`, and pass it to `evaluate`, `compile` or
    `vectorise`. Each parameter that the graph asked for becomes an input, and is fed its draws.
    """

    def __init__(self, model: bmb.Model, spec: ModelSpec, posterior: xr.Dataset):
        self.posterior = posterior
        self.count = posterior.sizes["chain"] * posterior.sizes["draw"]
        self._response_dims = set(response(model).coords)
        self._inputs: dict[str, tuple[Tensor, Array]] = {}
        self.likelihood = Likelihood(model, spec, self.variable, posterior.coords, centred=False)

    def variable(self, name: str) -> Tensor:
        """A tensor that represents one draw of this parameter."""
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
            # A shared variable has a value. Some families need one to find shapes in the graph.
            self._inputs[name] = pytensor.shared(np.array(draws[0]), shape=draws.shape[1:]), draws
        return self._inputs[name][0]

    def compile(self, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        """A function from indexes of draws to the outputs, each with a first axis of draws."""
        swap = {shared: shared.type() for shared, _ in self._inputs.values()}
        graph = graph_replace(list(outputs), swap, strict=False)
        function = compile_graph(list(swap.values()), graph, on_unused_input="ignore")
        inputs = [draws for _, draws in self._inputs.values()]
        return lambda index: over_draws(function, inputs, index)

    def vectorise(self, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        """Like `compile`, but NumPy evaluates all the given draws at once.

        That suits a graph of a few operations, which runs sooner than it would compile.
        """
        inputs = [draws for _, draws in self._inputs.values()]
        swap = {
            shared: pt.tensor(dtype="float64", shape=(None, *draws.shape[1:]))
            for shared, draws in self._inputs.values()
        }
        graph = vectorize_graph(list(outputs), swap)
        function = compile_graph(
            list(swap.values()), graph, mode="FAST_COMPILE", on_unused_input="ignore"
        )

        def at(index: Array) -> list[Array]:
            # An output that depends on no parameter has no axis of draws.
            pairs = zip(function(*(draws[index] for draws in inputs)), outputs, strict=True)
            return [
                values if values.ndim > output.ndim else np.repeat(values[None], len(index), 0)
                for values, output in pairs
            ]

        return at

    def evaluate(self, outputs: Sequence[Tensor]) -> list[Array]:
        """The outputs at every draw, each with a first axis of draws."""
        with quiet_pymc():
            return self.compile(outputs)(np.arange(self.count))
