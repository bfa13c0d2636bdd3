"""Results that Bambi and ArviZ treat like their own."""

from collections import Counter
from collections.abc import Collection
from itertools import product
from typing import Any

import bambi as bmb
import numpy as np
import xarray as xr
from bambi.backend.terms import CommonTerm

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.design import coefficient_terms, width
from bambi_ppdcpp.backend.draws import flatten
from bambi_ppdcpp.backend.versions import components, constants, label, parent, response, stamped
from bambi_ppdcpp.messages import listing

OBS = "__obs__"


def posterior_group(model: bmb.Model, beta: Array, sigma: Array | None) -> xr.Dataset:
    """Draws of the coefficients, (chains, draws, p), under Bambi's names and dimensions."""
    coords: dict[str, Any] = {"chain": np.arange(beta.shape[0]), "draw": np.arange(beta.shape[1])}
    variables: dict[str, Any] = {}
    if sigma is not None:
        variables[label(constants(model)["sigma"])] = ("chain", "draw"), sigma
    taken = [*map(label, components(model).values()), label(response(model)), *coords]
    taken += map(label, coefficient_terms(parent(model)))
    if twice := [name for name, count in Counter(taken).items() if count > 1]:
        raise ValueError(
            f"The name {listing(twice)} is used twice in the model. Rename the column, or use "
            "`set_alias`."
        )
    start = 0
    for term in coefficient_terms(parent(model)):
        own = CommonTerm(term).coords
        values = beta[..., start : start + width(term)] if own else beta[..., start]
        variables[label(term)] = ("chain", "draw", *own), values
        coords |= own
        start += width(term)
    return stamped(xr.Dataset(variables, coords, {"inference_method": "exact"}))


def observed_group(model: bmb.Model, current: Rows) -> xr.Dataset:
    variables = {label(response(model)): (OBS, current.y[0].copy())}
    return stamped(xr.Dataset(variables, {OBS: np.arange(len(current))}))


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


def find_scalar(name: str, labels: Collection[str]) -> str:
    """The label that `name` means: itself, or the only level of the term of that name."""
    if name in labels:
        return name
    levels = [label for label in labels if label.startswith(f"{name}[")]
    if len(levels) != 1:
        raise ValueError(
            f"{name!r} is not one parameter of the model. Choose from "
            f"{listing(levels or labels, 15)}."
        )
    return levels[0]
