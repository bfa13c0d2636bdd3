"""Prior predictive draws, with the history or without."""

import warnings
from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import xarray as xr

from bambi_ppdcpp.backend.potential import blind_precisions
from bambi_ppdcpp.backend.priors import improper_priors
from bambi_ppdcpp.backend.quiet import quiet_pymc
from bambi_ppdcpp.backend.sampling import Nuts, group
from bambi_ppdcpp.backend.versions import (
    Result,
    get_group,
    label,
    per_row_labels,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.messages import listing, warn
from bambi_ppdcpp.posterior.mixture import Grid


def initial_prior_predictive(model: bmb.Model, **kwargs: Any) -> Result:
    # Named variables may well have proper priors.
    if improper_priors(model) and kwargs["var_names"] is None:
        raise ValueError(
            "The initial prior is improper (flat or 'reference'), so it cannot be drawn from. Use "
            "proper priors, or prior='power' to draw from the prior that includes the history."
        )
    with warnings.catch_warnings():
        if not model.potentials:  # the only potential is the history, left out on purpose
            warnings.filterwarnings("ignore", message=".*[Pp]otentials.*")
        return bmb.Model.prior_predictive(model, **kwargs)


def check_drawable(nuts: Nuts, grid: Grid) -> None:
    if blind_precisions(nuts.model, grid.parts):
        raise ValueError(
            "The power prior is improper: some coefficients have flat priors, and the borrowed "
            "rows say nothing of them. Give them proper priors."
        )


def sample_power_prior(nuts: Nuts, grid: Grid, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """One chain of the parameters given the weighted history alone, thinned from NUTS."""
    backend, _ = nuts.backend(grid, with_current=False)
    trace, complaints = nuts.sample(backend.model, rng, max(draws, 500))
    for text in complaints:
        warn(f"The power prior {text}")
    both = group(trace, "posterior")
    keep = np.linspace(0, both.sizes["draw"] * 2 - 1, draws).astype(int)
    chain, draw = (xr.DataArray(v, dims="sample") for v in np.divmod(keep, both.sizes["draw"]))
    prior = both.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"]).rename(sample="draw")
    return prior.assign_coords(draw=np.arange(draws)).expand_dims(chain=[0])


def predict_from(
    nuts: Nuts,
    prior: xr.Dataset,
    var_names: Sequence[str] | None,
    omit_offsets: bool,
    rng: np.random.Generator,
) -> Result:
    """The groups of a prior predictive check, from draws of PyMC's free variables."""
    plain = nuts.model.new_backend().model
    forward_names = per_row_labels(nuts.model)
    forward_names.append(label(response(nuts.model)))
    with quiet_pymc(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Pp]otentials.*")  # NUTS has honoured them
        forward = pm.sample_posterior_predictive(
            prior,
            plain,
            var_names=forward_names,
            random_seed=rng,
            progressbar=False,
            return_inferencedata=False,
        )
    values = {str(name): np.asarray(found)[0] for name, found in {**prior, **forward}.items()}
    if unknown := set(var_names or ()) - set(values):
        raise ValueError(f"The model has no {listing(unknown)}. Choose from {listing(values, 15)}.")
    names = [n for n in var_names or values if not (omit_offsets and n.endswith("_offset"))]
    full = nuts.model.backend.model
    result = pm.to_inference_data(prior={name: values[name] for name in names}, model=full)
    for name in ("prior", "prior_predictive", "observed_data"):
        if (found := get_group(result, name)) is not None:
            set_group(result, name, stamped(found))
    return result
