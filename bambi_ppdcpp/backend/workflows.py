"""The parts of Bambi's workflow that must know of the history: log-densities and prior draws."""

import warnings
from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.backend.likelihood import DRIFT, STUDY
from bambi_ppdcpp.backend.potential import (
    POTENTIAL,
    history_term,
    hyperparameter_label,
    null_space_precisions,
    sampled_names,
)
from bambi_ppdcpp.backend.read_design import centre, coefficient_terms, width
from bambi_ppdcpp.backend.reference_prior import improper_priors
from bambi_ppdcpp.backend.results import OBS, DrawEvaluator, by_draw, flatten, over_draws
from bambi_ppdcpp.backend.sampling import NutsSampler, require_group
from bambi_ppdcpp.backend.versions import (
    Result,
    get_group,
    label,
    per_row_labels,
    quiet_pymc,
    regressions,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.messages import listing, warn
from bambi_ppdcpp.posterior.mixture import Grid, Mixture


def add_log_likelihood(
    nuts: NutsSampler, result: Result, rows: Rows, data: pd.DataFrame | None
) -> None:
    """Unlike Bambi's, this handles censored, truncated and weighted responses."""
    # As in Bambi, the posterior gains the response's parameters, and new groups are refused.
    nuts.model._compute_likelihood_params(result, data)
    posterior = require_group(result, "posterior")
    evaluator = DrawEvaluator(nuts.model, nuts.spec, posterior)
    (values,) = evaluator.evaluate([evaluator.likelihood.pointwise(rows, False)])
    values = values * rows.weight
    # A patient censored at time 0 has 0 in every draw, and ArviZ 1's LOO fails on a constant.
    silent = ~values.any(axis=0)
    values[:, silent] = -1e-12 * np.random.default_rng(0).random((len(values), 1))
    found = by_draw(posterior, values, (OBS,))
    set_group(result, "log_likelihood", stamped(xr.Dataset({label(response(nuts.model)): found})))


def add_log_prior(nuts: NutsSampler, result: Result, mixture: Mixture) -> None:
    """The prior of each parameter in the posterior, and the history's term."""
    posterior = require_group(result, "posterior")
    evaluator = DrawEvaluator(nuts.model, nuts.spec, posterior)
    grid = mixture[0]
    if len(mixture) == 1:
        hyperparameter = (
            None
            if grid.hyperparameter is None
            else evaluator.variable(hyperparameter_label(nuts.model, grid.hyperparameter))
        )
        history = history_term(evaluator.likelihood, grid, hyperparameter)
    elif grid.drift_sd is None:
        history = pt.logsumexp(pt.concatenate([_log_terms(evaluator, own) for own in mixture]))
    else:
        raise ValueError(
            "A mixture around a drift prior has no log-prior draw by draw, since `drift` belongs "
            "to only one of its parts. Use `sensitivity` to see how much the prior matters."
        )
    found = {POTENTIAL: by_draw(posterior, evaluator.evaluate([history])[0])}
    if len(mixture) == 1:  # in a mixture, α is integrated out
        found |= _borrowing_log_priors(nuts.model, posterior, grid)

    pymc_model = remove_value_transforms(nuts.model.backend.model)
    added = sampled_names(nuts.model, grid)
    variables = [rv for rv in pymc_model.free_RVs if rv.name in posterior and rv.name not in added]
    dims = [tuple(pymc_model.named_vars_to_dims.get(rv.name, ())) for rv in variables]
    function = pymc_model.compile_fn(
        pymc_model.logp(variables, sum=False),
        inputs=[pymc_model.rvs_to_values[rv] for rv in variables],
        on_unused_input="ignore",
        point_fn=False,
    )
    centred = with_centred_intercepts(nuts.model, posterior)
    inputs = [flatten(centred[rv.name], own) for rv, own in zip(variables, dims, strict=True)]
    outputs = over_draws(function, inputs, np.arange(evaluator.count))
    for rv, own, values in zip(variables, dims, outputs, strict=True):
        found[rv.name] = by_draw(posterior, values, own[: values.ndim - 1])
    set_group(result, "log_prior", stamped(xr.Dataset(found)))


def _borrowing_log_priors(
    model: bmb.Model, posterior: xr.Dataset, grid: Grid
) -> dict[str, xr.DataArray]:
    """Of α, τ or the drift's SD, and of the drifts: as results hold them, not as NUTS does."""
    terms, sd = {}, grid.drift_sd
    if grid.hyperparameter is not None:
        name = hyperparameter_label(model, grid.hyperparameter)
        values = flatten(posterior[name], ())
        density = grid.hyperparameter.prior.log_pdf_of_log(values[None])[0] - np.log(values)
        terms[name] = by_draw(posterior, density)
        sd = None if sd is None else values[:, None]
    if sd is None:
        return terms
    standard = flatten(posterior[DRIFT], (STUDY,)) / sd
    if not grid.current_drifts:
        return terms | {
            DRIFT: by_draw(posterior, stats.norm.logpdf(standard) - np.log(sd), (STUDY,))
        }
    # The drifts all hold the current study's own deviation, so they have one joint density.
    joint = stats.multivariate_normal(cov=grid.loadings @ grid.loadings.T).logpdf(standard)
    return terms | {DRIFT: by_draw(posterior, joint - len(grid.parts) * np.log(sd[:, 0]))}


def _log_terms(evaluator: DrawEvaluator, grid: Grid) -> Any:
    """The log of each component's prior, over the initial one."""
    power = 1 if grid.power is None else grid.power[0]
    return (
        power * evaluator.likelihood.weighted_sum(grid.parts)
        + (grid.log_weight + grid.log_share)[0]
    )


def with_centred_intercepts(model: bmb.Model, posterior: xr.Dataset) -> xr.Dataset:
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


def check_drawable(nuts: NutsSampler, grid: Grid) -> None:
    if null_space_precisions(nuts.model, grid.parts):
        raise ValueError(
            "The power prior is improper: some coefficients have flat priors, and the borrowed "
            "rows say nothing of them. Give them proper priors."
        )


def sample_power_prior(
    nuts: NutsSampler, grid: Grid, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """One chain of the parameters given the weighted history alone, thinned from NUTS."""
    backend, _ = nuts.backend(grid, with_current=False)
    trace, complaints = nuts.sample(backend.model, rng, max(draws, 500))
    for text in complaints:
        warn(f"The power prior {text}")
    both = require_group(trace, "posterior")
    keep = np.linspace(0, both.sizes["draw"] * 2 - 1, draws).astype(int)
    chain, draw = (xr.DataArray(v, dims="sample") for v in np.divmod(keep, both.sizes["draw"]))
    prior = both.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"]).rename(sample="draw")
    return prior.assign_coords(draw=np.arange(draws)).expand_dims(chain=[0])


def predict_from(
    nuts: NutsSampler,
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
