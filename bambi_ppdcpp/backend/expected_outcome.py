"""The average prediction behind an estimand, for a model that only NUTS can fit.

`estimands.standardisation` covers regressions on common effects. Here the model may also have
group-specific terms, a formula for another parameter, or a family that has no formulas on arrays.
`Likelihood` gives the parameters of each row's distribution at each draw. From them the mean, the
survival or the restricted mean comes by the family's formulas if it has any, and else from PyMC.
"""

from collections.abc import Callable
from dataclasses import replace

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.moments.means import mean as distribution_mean

from bambi_ppdcpp.arrays.rows import Array, Rows, blocks
from bambi_ppdcpp.backend.likelihood import make_distribution
from bambi_ppdcpp.backend.results import DrawEvaluator
from bambi_ppdcpp.backend.versions import quiet_pymc
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.estimands.standardisation import expected_outcome, observations
from bambi_ppdcpp.families.base import time_quadrature
from bambi_ppdcpp.posterior.model_spec import ModelSpec

# A function from indexes of draws to the prediction of each row, (draws, rows).
Prediction = Callable[[Array], Array]


def average_prediction(
    model: bmb.Model, spec: ModelSpec, posterior: xr.Dataset, estimand: Estimand, rows: Rows
) -> Array:
    """For each draw, the estimand's summary of the outcome, averaged over `rows`.

    A truncated outcome is predicted as it would be without the truncation, as a censored one is.
    """
    unbounded = {name: v for name, v in rows.extra.items() if name not in ("lower", "upper")}
    rows = replace(rows, extra=unbounded)
    evaluator = DrawEvaluator(model, spec, posterior)
    has_formula = spec.traits.models_mean if estimand.of == "mean" else spec.distribution
    with quiet_pymc():
        predict = (_from_parameters if has_formula else _from_pymc)(evaluator, estimand, rows)
    share = observations(rows)[0] / observations(rows).sum()
    draws = np.arange(evaluator.count)
    return np.concatenate(
        [predict(draws[block]) @ share for block in blocks(len(draws), len(rows))]
    )


def _from_parameters(evaluator: DrawEvaluator, estimand: Estimand, rows: Rows) -> Prediction:
    """For a mean that is one of the parameters, or a family that has formulas on arrays."""
    likelihood = evaluator.likelihood
    tensors = likelihood.parameters(rows, historical=False)
    del tensors["observed"]
    function = evaluator.vectorise([*map(pt.as_tensor, tensors.values())])

    def predict(index: Array) -> Array:
        parameters = {
            name: values.reshape(1, len(index), -1).astype(float)
            for name, values in zip(tensors, function(index), strict=True)
        }
        if estimand.of == "mean":
            return parameters[likelihood.model.family.likelihood.parent][0]
        assert likelihood.spec.distribution is not None
        return expected_outcome(estimand, likelihood.spec.distribution, parameters)[0]

    return predict


def _from_pymc(evaluator: DrawEvaluator, estimand: Estimand, rows: Rows) -> Prediction:
    """From the mean or the distribution function that PyMC has for the outcome."""
    likelihood = evaluator.likelihood
    distribution = make_distribution(likelihood.model, likelihood.arguments(rows, historical=False))
    try:
        if estimand.time is None:
            prediction = distribution_mean(distribution) / rows.extra.get("trials", rows.size)[0]
        else:
            times, weights = np.full(1, estimand.time), np.ones(1)
            if estimand.of == "rmst":
                times, weights = time_quadrature(estimand.time)
            survival = 1 - pt.exp(pm.logcdf(distribution, times[:, None]))
            prediction = pt.dot(weights, survival)
    except NotImplementedError as error:
        lacking = "mean" if estimand.time is None else "distribution function"
        raise ValueError(
            f"PyMC has no formula for the {lacking} of the {likelihood.spec.traits.prose} family, "
            "so an estimand cannot be computed. Name a coefficient, or average the outcomes that "
            "predict(kind='response') draws."
        ) from error
    function = evaluator.compile([prediction])
    return lambda index: function(index)[0]
