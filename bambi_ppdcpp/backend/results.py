"""Results that Bambi and ArviZ treat like their own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import bambi as bmb
import numpy as np
import xarray as xr
from bambi.backend.terms import CommonTerm

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.design import coefficient_terms, width
from bambi_ppdcpp.backend.dials import check_names, dial_label
from bambi_ppdcpp.backend.draws import flatten
from bambi_ppdcpp.backend.likelihood import DRIFT, STUDY
from bambi_ppdcpp.backend.versions import (
    Result,
    components,
    constants,
    get_group,
    label,
    parent,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.messages import find_scalar as find_scalar
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.direct import Independent
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.spec import Spec

OBS = "__obs__"


def posterior_group(
    model: bmb.Model,
    spec: Spec,
    grid: Grid,
    studies: Sequence[str],
    found: Independent,
    chains: int,
) -> xr.Dataset:
    """Draws from arrays, under Bambi's names and dimensions."""
    check_names(model, grid)
    terms = coefficient_terms(parent(model))
    taken = [*map(label, [*components(model).values(), response(model), *terms]), "chain", "draw"]
    if twice := [name for name, count in Counter(taken).items() if count > 1]:
        raise ValueError(
            f"The name {listing(twice)} is used twice in the model. Rename the column, or use "
            "`set_alias`."
        )
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(len(found.values) // chains),
    }

    def add(name: str, values: Array, own: Mapping[str, Any]) -> None:
        shape = (chains, -1, values.shape[-1]) if own else (chains, -1)
        variables[name] = ("chain", "draw", *own), values.reshape(shape)
        coords.update(own)

    *columns, shape = np.split(found.values, np.cumsum([width(t) for t in terms], dtype=int), 1)
    assert spec.family is not None and spec.shape_prior is not None
    if spec.shape_prior.size:
        name = label(constants(model)[str(spec.family.shape_name)])
        add(name, shape, {f"{name}_dim": model.family.labels} if spec.family.baseline else {})
    for term, values in zip(terms, columns, strict=True):
        add(label(term), values, CommonTerm(term).coords)
    if grid.dial is not None and found.dial is not None:
        add(dial_label(model, grid.dial), found.dial, {})
    if found.drift is not None:
        add(DRIFT, found.drift, {STUDY: list(studies)})
    return stamped(xr.Dataset(variables, coords))


def observed_group(model: bmb.Model, spec: Spec, current: Rows) -> xr.Dataset:
    y = current.y[0].astype(int if spec.family and spec.family.discrete else float)
    return stamped(xr.Dataset({label(response(model)): (OBS, y)}, {OBS: np.arange(len(current))}))


def mix_in(result: Result, other: Result, share: float, rng: np.random.Generator) -> None:
    """Replace each draw of `result` by that of `other`, with the probability `share`.

    Variables that `other` lacks are left as they are.
    """
    posterior = get_group(result, "posterior")
    assert posterior is not None
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    taken = xr.DataArray(rng.random(shape) < share, dims=("chain", "draw"))
    for name in ("posterior", "sample_stats", "log_likelihood"):
        own, theirs = get_group(result, name), get_group(other, name)
        if own is not None and theirs is not None:
            both = [v for v in own.data_vars if v in theirs and own[v].shape == theirs[v].shape]
            set_group(result, name, own.assign({v: own[v].where(~taken, theirs[v]) for v in both}))


def by_draw(posterior: xr.Dataset, values: Array, dims: tuple[Any, ...] = ()) -> xr.DataArray:
    """Values with one first axis of draws, in the chains and draws of `posterior`."""
    coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    values = values.reshape(len(coords["chain"]), len(coords["draw"]), *values.shape[1:])
    for dim, length in zip(dims, values.shape[2:], strict=True):
        coords[dim] = np.arange(length) if dim == OBS else posterior[dim].to_numpy()
    return xr.DataArray(values, coords, ("chain", "draw", *dims))


def labelled_draws(posterior: xr.Dataset) -> dict[str, Array]:
    """The draws of each scalar in a posterior, named as ArviZ's summaries name it."""
    found = {}
    for name, values in posterior.data_vars.items():
        dims = [dim for dim in values.dims if dim not in ("chain", "draw")]
        if OBS in dims:
            continue
        draws = flatten(values, dims).reshape(
            posterior.sizes["chain"] * posterior.sizes["draw"], -1
        )
        for column, levels in enumerate(product(*(values[dim].to_numpy() for dim in dims))):
            suffix = f"[{', '.join(map(str, levels))}]" if levels else ""
            found[f"{name}{suffix}"] = draws[:, column]
    return found


def draw_columns(posterior: xr.Dataset, names: Sequence[str]) -> Array:
    """The draws of these scalars: (draws, names)."""
    found = labelled_draws(posterior)
    if absent := [name for name in names if name not in found]:
        raise ValueError(f"The result has no draws of {listing(absent)}. Pass a fit of this model.")
    return np.column_stack([found[name] for name in names])
