"""The steps of Bambi's workflow that must take account of the history.

These are the pointwise log-likelihood (for LOO), the log prior (for power-scaling sensitivity) and
prior predictive checks. In all of them the history counts as part of the prior, and not as data.
The methods of `PowerPriorModel` with the same purposes call the functions here.
"""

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
from bambi_ppdcpp.backend.read_design import centre, coefficient_terms, n_columns
from bambi_ppdcpp.backend.reference_prior import drawable_priors, flat_columns, improper_priors
from bambi_ppdcpp.backend.results import OBS, DrawEvaluator, by_draw, flatten, over_draws
from bambi_ppdcpp.backend.sampling import NutsSampler, require_group
from bambi_ppdcpp.backend.shared_prior import parameter_draws, shared_term, with_quantity
from bambi_ppdcpp.backend.versions import (
    Result,
    get_group,
    label,
    parent,
    per_row_labels,
    quiet_pymc,
    regressions,
    response,
    set_group,
    stamped,
)
from bambi_ppdcpp.messages import listing, warn
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.posterior.mixture import Grid, Mixture


def add_log_likelihood(
    nuts: NutsSampler, result: Result, rows: Rows, data: pd.DataFrame | None
) -> None:
    """Add the `log_likelihood` group for `rows`, which code the current data or the new `data`.

    Unlike Bambi's version, this handles censored, truncated and weighted responses.
    """
    # As in Bambi, the posterior gains the response's parameters, and new groups are refused.
    nuts.model._compute_likelihood_params(result, data)
    posterior = require_group(result, "posterior")
    evaluator = DrawEvaluator(nuts.model, nuts.spec, posterior)
    (values,) = evaluator.evaluate([evaluator.likelihood.pointwise(rows, historical=False)])
    values = values * rows.weight
    # A patient censored at time 0 has 0 in every draw, and ArviZ 1's LOO fails on a constant.
    # So such a row gets negligible noise.
    all_zero = ~values.any(axis=0)
    values[:, all_zero] = -1e-12 * np.random.default_rng(0).random((len(values), 1))
    log_likelihood = by_draw(posterior, values, (OBS,))
    group = xr.Dataset({label(response(nuts.model)): log_likelihood})
    set_group(result, "log_likelihood", stamped(group))


def add_log_prior(nuts: NutsSampler, result: Result, mixture: Mixture) -> None:
    """Add the `log_prior` group: the history's term, and each parameter's log prior density."""
    posterior = require_group(result, "posterior")
    evaluator = DrawEvaluator(nuts.model, nuts.spec, posterior)
    grid = mixture[0]
    if nuts.spec.share is not None:
        prior = nuts.shared_prior(mixture)
        history = shared_term(evaluator.likelihood, prior.problem.quantity, prior.table)
    elif len(mixture) == 1:
        hyperparameter = None
        if grid.hyperparameter is not None:
            name = hyperparameter_label(nuts.model, grid.hyperparameter)
            hyperparameter = evaluator.variable(name)
        history = history_term(evaluator.likelihood, grid, hyperparameter)
    elif grid.drift_sd is None:
        log_ratios = [_component_log_ratios(evaluator, part) for part in mixture]
        history = pt.logsumexp(pt.concatenate(log_ratios))
    else:
        raise ValueError(
            "A mixture around a drift prior has no log-prior draw by draw, since `drift` belongs "
            "to only one of its parts. Use `sensitivity` to see how much the prior matters."
        )
    log_priors = {POTENTIAL: by_draw(posterior, evaluator.evaluate([history])[0])}
    if len(mixture) == 1 and nuts.spec.share is None:  # otherwise they are integrated out
        log_priors |= _borrowing_log_priors(nuts.model, posterior, grid)
    log_priors |= _initial_log_priors(nuts.model, posterior, grid)
    set_group(result, "log_prior", stamped(xr.Dataset(log_priors)))


def _initial_log_priors(
    model: bmb.Model, posterior: xr.Dataset, grid: Grid
) -> dict[str, xr.DataArray]:
    """The log prior density of each of the model's parameters, on its untransformed scale."""
    pymc_model = remove_value_transforms(model.backend.model)
    added = sampled_names(model, grid)
    variables = [rv for rv in pymc_model.free_RVs if rv.name in posterior and rv.name not in added]
    dims = {rv.name: tuple(pymc_model.named_vars_to_dims.get(rv.name, ())) for rv in variables}
    function = pymc_model.compile_fn(
        pymc_model.logp(variables, sum=False),
        inputs=[pymc_model.rvs_to_values[rv] for rv in variables],
        on_unused_input="ignore",
        point_fn=False,
    )
    centred = with_centred_intercepts(model, posterior)
    inputs = [flatten(centred[rv.name], dims[rv.name]) for rv in variables]
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    outputs = over_draws(function, inputs, np.arange(n_draws))
    # A multivariate prior has one density for a whole vector, and so fewer dimensions.
    return {
        rv.name: by_draw(posterior, values, dims[rv.name][: values.ndim - 1])
        for rv, values in zip(variables, outputs, strict=True)
    }


def _borrowing_log_priors(
    model: bmb.Model, posterior: xr.Dataset, grid: Grid
) -> dict[str, xr.DataArray]:
    """The log prior densities of the hyperparameter (α, τ or the drifts' SD) and of the drifts.

    They are densities of the variables in a result, not of the standardised ones that NUTS samples.
    """
    terms, sd = {}, grid.drift_sd
    if grid.hyperparameter is not None:
        name = hyperparameter_label(model, grid.hyperparameter)
        values = flatten(posterior[name], ())
        density = grid.hyperparameter.prior.log_pdf_of_log(values[None])[0] - np.log(values)
        terms[name] = by_draw(posterior, density)
        sd = None if sd is None else values[:, None]
    if sd is None:
        return terms
    standardised = flatten(posterior[DRIFT], (STUDY,)) / sd
    if not grid.current_drifts:
        independent = stats.norm.logpdf(standardised) - np.log(sd)
        return terms | {DRIFT: by_draw(posterior, independent, (STUDY,))}
    # Every drift includes the current study's deviation, so they are correlated.
    joint = stats.multivariate_normal(cov=grid.loadings @ grid.loadings.T).logpdf(standardised)
    return terms | {DRIFT: by_draw(posterior, joint - len(grid.parts) * np.log(sd[:, 0]))}


def _component_log_ratios(evaluator: DrawEvaluator, grid: Grid) -> Any:
    """For each component of a grid, log(its weighted density / the initial prior's density)."""
    power = 1 if grid.power is None else grid.power[0]
    log_weight = (grid.log_weight + grid.log_share)[0]
    return power * evaluator.likelihood.weighted_sum(grid.parts) + log_weight


def with_centred_intercepts(model: bmb.Model, posterior: xr.Dataset) -> xr.Dataset:
    """A copy of the draws with each intercept moved to the mean of the predictors, β₀ + x̄ᵀβ.

    That is the intercept that PyMC samples and that has the prior. Results hold the one at x = 0.
    """
    posterior = posterior.copy()
    for component in regressions(model).values():
        means, terms = centre(model, component), coefficient_terms(component)
        if not means.any():
            continue
        intercept, start = posterior[label(terms[0])], 1
        for term in terms[1:]:
            slopes = posterior[label(term)]
            term_means = means[start : start + n_columns(term)]
            dims = [dim for dim in slopes.dims if dim not in intercept.dims]
            labelled_means = xr.DataArray(term_means if dims else term_means[0], dims=dims)
            intercept = intercept + (slopes * labelled_means).sum(dims)
            start += n_columns(term)
        posterior[label(terms[0])] = intercept
    return posterior


def initial_prior_predictive(model: bmb.Model, **kwargs: Any) -> Result:
    """Bambi's prior predictive check, from the initial prior alone: it ignores the history."""
    # With `var_names`, the variables asked for may have proper priors even if others do not.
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
    """Refuse to draw from a power prior that is improper."""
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
    trace, problems = nuts.sample(backend.model, rng, max(draws, 500))
    for text in problems:
        warn(f"The power prior {text}")
    chains = require_group(trace, "posterior")
    # Take evenly spaced draws from the two chains laid end to end.
    keep = np.linspace(0, chains.sizes["draw"] * 2 - 1, draws).astype(int)
    chain, draw = (xr.DataArray(v, dims="sample") for v in np.divmod(keep, chains.sizes["draw"]))
    prior = chains.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"]).rename(sample="draw")
    return prior.assign_coords(draw=np.arange(draws)).expand_dims(chain=[0])


def add_hyperparameter(
    nuts: NutsSampler, result: Result, mixture: Mixture, rng: np.random.Generator
) -> None:
    """Draw τ or α given each draw of the shared quantity, since NUTS had it integrated out."""
    if (hyperparameter := mixture[0].hyperparameter) is None:
        return
    posterior, prior = require_group(result, "posterior"), nuts.shared_prior(mixture)
    q = prior.problem.quantity(parameter_draws(nuts.model, nuts.spec, posterior)[None])[0]
    values = prior.hyperparameter_given(q, rng)
    assert values is not None
    name = hyperparameter_label(nuts.model, hyperparameter)
    set_group(result, "posterior", posterior.assign({name: by_draw(posterior, values)}))


def draw_shared_prior(
    nuts: NutsSampler, mixture: Mixture, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """Draw every parameter from Bambi's prior, and then move the shared quantity to its own."""
    model, prior = nuts.model, nuts.shared_prior(mixture)
    quantity = prior.problem.quantity
    flat = flat_columns(parent(model))
    only_pivot = flat.sum() == 1 and quantity.pivot is not None and flat[quantity.pivot]
    if len(improper_priors(model)) > int(only_pivot) or has_failed(prior).any():
        raise ValueError(
            "The prior is improper (flat or 'reference'), so it cannot be drawn from. Give proper "
            "priors to the parameters that the history does not inform."
        )
    with drawable_priors(model), quiet_pymc(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Pp]otentials.*")
        pymc_model = model.new_backend().model
        names = [v.name for v in (*pymc_model.free_RVs, *pymc_model.deterministics)]
        names = [name for name in names if name not in per_row_labels(model)]
        result = pm.sample_prior_predictive(draws, pymc_model, names, random_seed=rng)
    q = prior.ppf(rng.random(draws))[0]
    return with_quantity(model, nuts.spec, require_group(result, "prior"), quantity, q)


def predict_from(
    nuts: NutsSampler,
    prior: xr.Dataset,
    var_names: Sequence[str] | None,
    omit_offsets: bool,
    rng: np.random.Generator,
) -> Result:
    """The groups of a prior predictive check, from draws of PyMC's free variables."""
    without_history = nuts.model.new_backend().model
    forward_names = per_row_labels(nuts.model)
    forward_names.append(label(response(nuts.model)))
    with quiet_pymc(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Pp]otentials.*")  # NUTS has honoured them
        forward = pm.sample_posterior_predictive(
            prior,
            without_history,
            var_names=forward_names,
            random_seed=rng,
            progressbar=False,
            return_inferencedata=False,
        )
    values = {str(name): np.asarray(draws)[0] for name, draws in {**prior, **forward}.items()}
    if unknown := set(var_names or ()) - set(values):
        raise ValueError(f"The model has no {listing(unknown)}. Choose from {listing(values, 15)}.")
    names = [n for n in var_names or values if not (omit_offsets and n.endswith("_offset"))]
    with_history = nuts.model.backend.model
    result = pm.to_inference_data(prior={name: values[name] for name in names}, model=with_history)
    for name in ("prior", "prior_predictive", "observed_data"):
        if (group := get_group(result, name)) is not None:
            set_group(result, name, stamped(group))
    return result
