"""Give the shared quantity q its prior in the PyMC model.

Bambi's model already has a prior on the coefficient that moves q, the pivot. One potential takes
that prior out again and puts the tabulated prior of q in its place:

    log prior(q) − log π₀(pivot)

The pivot moves q one for one, so there is no Jacobian. The studies' drifts and any hyperparameter
are already integrated out of the table, which leaves NUTS no funnel to cross.
"""

from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bambi.backend.utils import get_distribution_from_prior
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.likelihood import Likelihood, Tensor
from bambi_ppdcpp.backend.potential import spline_value
from bambi_ppdcpp.backend.read_design import centre, coefficient_names, coefficient_terms, n_columns
from bambi_ppdcpp.backend.read_priors import parameter_names
from bambi_ppdcpp.backend.results import draw_columns, flatten
from bambi_ppdcpp.backend.versions import constants, label, parent
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.sharing.prior import Table
from bambi_ppdcpp.sharing.quantity import Quantity


def shared_term(likelihood: Likelihood, quantity: Quantity, prior: Table | None) -> Tensor:
    """What the prior on q adds to the model's log prior. None stands for a flat prior."""
    model = likelihood.model
    means, q, replaced = centre(model, parent(model)), pt.zeros(()), pt.zeros(())
    if len(means):
        beta = likelihood.coefficients(parent(model))
        if not likelihood.centred:
            beta = pt.inc_subtensor(beta[0], pt.dot(means, beta))
        q = pt.dot(quantity.centred(means[None]).vector[0], beta)
    if quantity.pivot is not None:
        term, position = _pivot_term(model, quantity.pivot)
        distribution = get_distribution_from_prior(term.prior).dist(**term.prior.args)
        replaced = pm.logp(distribution, pt.full(n_columns(term), beta[quantity.pivot]))[position]
    elif quantity.log_exposure is not None:
        # The log hazards keep their own wide priors, which also give the baseline its form.
        baseline = likelihood.variable(label(_baseline(model)))
        q += pt.log(pt.sum(np.exp(quantity.log_exposure[0]) * pt.exp(baseline)))
    else:
        mean = likelihood.variable(label(_baseline(model))).mean()
        q, replaced = q - mean, _log_prior_of_mean_threshold(model, mean)
    return -replaced if prior is None else _interpolated(prior, q) - replaced


def _pivot_term(model: bmb.Model, column: int) -> tuple[Any, int]:
    """The term that holds a column of the design, and the column's place in it."""
    terms = coefficient_terms(parent(model))
    return [(term, k) for term in terms for k in range(n_columns(term))][column]


def _baseline(model: bmb.Model) -> Any:
    """The log hazards or the thresholds, which take the intercept's place."""
    by_name = constants(model)
    return by_name["threshold"] if "threshold" in by_name else by_name["log_hazard"]


def _log_prior_of_mean_threshold(model: bmb.Model, mean: Tensor) -> Tensor:
    """Under normal priors of one SD, the thresholds' mean is independent of their spacing.

    Any other prior is the user's own, and is kept.
    """
    prior = _baseline(model).prior
    if not (prior.auto_scale and prior.name == "Normal"):
        return pt.zeros(())
    mu, sigma = np.ravel(prior.args["mu"]), float(np.ravel(prior.args["sigma"])[0])
    return -len(mu) * ((mean - mu.mean()) / sigma) ** 2 / 2


def _interpolated(table: Table, q: Tensor) -> Tensor:
    """A cubic spline through the table, which continues as a straight line beyond it."""
    axis, values = table.axis, table.values[0]
    possible = values > -1e50
    t = axis.reach.item() * np.linspace(-1, 1, axis.size)
    spline = CubicSpline(t[possible], values[possible])
    position = pt.arcsinh((q - axis.centre.item()) / axis.scale.item())
    first, last = spline.x[[0, -1]]
    inside = pt.clip(position, first, last)
    slope = pt.switch(position < first, float(spline(first, 1)), float(spline(last, 1)))
    return spline_value(spline.x, spline.c, inside) + slope * (position - inside)


def parameter_draws(model: bmb.Model, spec: ModelSpec, posterior: xr.Dataset) -> Array:
    """The draws, (draws, parameters), in the order that a `Quantity` takes."""
    if not spec.implicit_intercept:
        return draw_columns(posterior, parameter_names(model, spec))
    baseline = posterior[label(_baseline(model))]
    rest = flatten(baseline, [dim for dim in baseline.dims if dim not in ("chain", "draw")])
    names = coefficient_names(model)
    return np.column_stack([draw_columns(posterior, names), rest]) if names else rest


def with_quantity(
    model: bmb.Model, spec: ModelSpec, prior: xr.Dataset, quantity: Quantity, q: Array
) -> xr.Dataset:
    """Draws of one chain with centred intercepts, shifted along the pivot to these values of q."""
    centred = quantity.centred(centre(model, parent(model))[None])
    shift = xr.DataArray(q - centred(parameter_draws(model, spec, prior)[None])[0], dims="draw")
    if quantity.pivot is None:
        name = label(_baseline(model))
        return prior.assign({name: prior[name] + (-shift if quantity.thresholds else shift)})
    term, position = _pivot_term(model, quantity.pivot)
    values = prior[label(term)]
    if dims := [dim for dim in values.dims if dim not in ("chain", "draw")]:
        shift = shift * xr.DataArray(np.arange(n_columns(term)) == position, dims=dims)
    return prior.assign({label(term): values + shift})
