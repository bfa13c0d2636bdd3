"""The parts of Bambi's workflow that must know about the history."""

import warnings
from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.backend.design import centre, coefficient_terms, width
from bambi_ppdcpp.backend.draws import DrawEvaluator, flatten, over_draws
from bambi_ppdcpp.backend.potential import ALPHA, POTENTIAL, add_rows, blind_precisions, normalised
from bambi_ppdcpp.backend.priors import improper_priors
from bambi_ppdcpp.backend.results import OBS, by_draw
from bambi_ppdcpp.backend.sampling import Nuts, group, quiet_pymc
from bambi_ppdcpp.backend.versions import (
    Result,
    get_group,
    label,
    per_row_labels,
    regressions,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.borrowing.normalized import SampledWeight
from bambi_ppdcpp.messages import listing, warn
from bambi_ppdcpp.posterior.weighted import Part, whole


def add_log_likelihood(nuts: Nuts, result: Result, rows: Rows, data: pd.DataFrame | None) -> None:
    """Unlike Bambi's, this handles censored, truncated and weighted responses."""
    # As in Bambi, the posterior gains the response's parameters, and new groups are refused.
    nuts.model._compute_likelihood_params(result, data)
    posterior = group(result, "posterior")
    evaluator = DrawEvaluator(nuts.designer, nuts.spec, posterior)
    (values,) = evaluator.evaluate([evaluator.likelihood.pointwise(rows, False)])
    found = by_draw(posterior, values * rows.weight, (OBS,))
    set_group(result, "log_likelihood", stamped(xr.Dataset({label(response(nuts.model)): found})))


def add_log_prior(
    nuts: Nuts, result: Result, parts: Sequence[Part], sampled: SampledWeight | None
) -> None:
    """The initial prior of each parameter in the posterior, and the history's term."""
    posterior = group(result, "posterior")
    evaluator = DrawEvaluator(nuts.designer, nuts.spec, posterior)
    if sampled is None:
        history = sum(evaluator.likelihood.weighted_sum(part) for part in parts)
    else:
        total = evaluator.likelihood.weighted_sum(whole(parts[0].rows, True))
        history = normalised(total, evaluator.variable(ALPHA), sampled)
    found = {POTENTIAL: by_draw(posterior, evaluator.evaluate([history])[0])}

    pymc_model = remove_value_transforms(nuts.model.backend.model)
    variables = [rv for rv in pymc_model.free_RVs if rv.name in posterior]
    dims = [tuple(pymc_model.named_vars_to_dims.get(rv.name, ())) for rv in variables]
    function = pymc_model.compile_fn(
        pymc_model.logp(variables, sum=False),
        inputs=[pymc_model.rvs_to_values[rv] for rv in variables],
        on_unused_input="ignore",
        point_fn=False,
    )
    centred = _with_centred_intercepts(nuts.model, posterior)
    inputs = [flatten(centred[rv.name], own) for rv, own in zip(variables, dims, strict=True)]
    outputs = over_draws(function, inputs, np.arange(evaluator.count))
    for rv, own, values in zip(variables, dims, outputs, strict=True):
        found[rv.name] = by_draw(posterior, values, own[: values.ndim - 1])
    set_group(result, "log_prior", stamped(xr.Dataset(found)))


def _with_centred_intercepts(model: bmb.Model, posterior: xr.Dataset) -> xr.Dataset:
    """The intercept's prior is at the mean of the predictors, but results hold it at zero."""
    posterior = posterior.copy()
    for component in regressions(model).values():
        means, terms = centre(model, component), coefficient_terms(component)
        if not means.any():
            continue
        intercept, start = posterior[label(terms[0])], 1
        for term in terms[1:]:
            values, own = posterior[label(term)], means[start : start + width(term)]
            dims = [dim for dim in values.dims if dim not in intercept.dims]
            intercept = intercept + (values * xr.DataArray(own if dims else own[0], dims=dims)).sum(
                dims
            )
            start += width(term)
        posterior[label(terms[0])] = intercept
    return posterior


def initial_prior_predictive(model: bmb.Model, **kwargs: Any) -> Result:
    if (
        improper_priors(model) and kwargs["var_names"] is None
    ):  # named variables may well have proper priors
        raise ValueError(
            "The initial prior is improper (flat or 'reference'), so it cannot be drawn from. Use "
            "proper priors, or prior='power' to draw from the prior that includes the history."
        )
    with warnings.catch_warnings():
        if not model.potentials:  # the only potential is the history, left out on purpose
            warnings.filterwarnings("ignore", message=".*[Pp]otentials.*")
        return bmb.Model.prior_predictive(model, **kwargs)


def power_prior_predictive(
    nuts: Nuts,
    parts: Sequence[Part],
    sampled: SampledWeight | None,
    draws: int,
    var_names: Sequence[str] | None,
    omit_offsets: bool,
    random_seed: Any,
) -> Result:
    """Sample the parameters given the weighted history alone, then the current outcomes."""
    if blind_precisions(nuts.model, parts):
        raise ValueError(
            "The power prior is improper: some coefficients have flat priors, and the borrowed "
            "rows say nothing of them. Give them proper priors."
        )
    rng = np.random.default_rng(random_seed)
    backend = nuts.backend_without_current()
    add_rows(backend.model, nuts.designer, nuts.spec, parts, sampled=sampled)
    trace, complaints = nuts.sample(backend.model, rng, max(draws, 500))
    for text in complaints:
        warn(f"The power prior {text}")
    both = group(trace, "posterior")
    keep = np.linspace(0, both.sizes["draw"] * 2 - 1, draws).astype(int)
    chain, draw = (xr.DataArray(v, dims="sample") for v in np.divmod(keep, both.sizes["draw"]))
    prior = both.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"]).rename(sample="draw")
    prior = prior.assign_coords(draw=np.arange(draws)).expand_dims(chain=[0])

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
