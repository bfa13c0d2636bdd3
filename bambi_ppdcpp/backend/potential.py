"""Add weighted rows to a PyMC model."""

from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bambi.backend.utils import get_distribution_from_prior

from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, stack
from bambi_ppdcpp.backend.design import Designer, centre, design_key
from bambi_ppdcpp.backend.likelihood import HISTORICAL, Likelihood, Tensor, historical_dim
from bambi_ppdcpp.backend.priors import flat_columns
from bambi_ppdcpp.backend.versions import label, regressions
from bambi_ppdcpp.borrowing.normalized import SampledWeight
from bambi_ppdcpp.posterior.priors import blind_directions
from bambi_ppdcpp.posterior.weighted import Part, Spec, whole

# The names of the history's term and of a sampled weight, in PyMC and in results.
POTENTIAL = "historical_likelihood"
ALPHA = "alpha"


def borrowed_rows(parts: Sequence[Part]) -> list[Rows]:
    return [part.rows.take(np.flatnonzero(part.weight[0])) for part in parts]


def add_rows(
    pymc_model: pm.Model,
    designer: Designer,
    spec: Spec,
    parts: Sequence[Part],
    *,
    sampled: SampledWeight | None = None,
    groups_of: Sequence[Rows] | None = None,
) -> Likelihood:
    """Add the parts as one potential. With no weight anywhere, the model is left as it is.

    New groups get effects if they are in `groups_of`, which defaults to the weighted rows.
    """
    if sampled is not None:
        parts = [whole(part.rows, True) for part in parts]
    with pymc_model:
        _add_new_groups(pymc_model, designer, groups_of or borrowed_rows(parts))
        likelihood = Likelihood(designer, spec, pymc_model.__getitem__, pymc_model.coords, True)
        if any(part.weight.any() for part in parts):
            total = sum(likelihood.weighted_sum(part) for part in parts)
            if sampled is not None:
                total = normalised(total, _add_alpha(pymc_model, sampled), sampled)
            pm.Potential(POTENTIAL, total)
    return likelihood


def _add_new_groups(pymc_model: pm.Model, designer: Designer, studies: Sequence[Rows]) -> None:
    """Draw the effects of historical-only groups from the same population as the others."""
    for component in regressions(designer.model).values():
        for term in component.group_specific_terms.values():
            index = np.unique(np.concatenate([r.extra[f"group {term.name}"][0] for r in studies]))
            new = index[index >= len(term.groups)] - len(term.groups)
            if not len(new):
                continue
            factor, name = term.term.factor.name, label(term)
            labels = [designer.new_groups[factor][i] for i in new]
            pymc_model.add_coord(historical_dim(factor), labels)
            dims = (historical_dim(factor), *pymc_model.named_vars_to_dims[name][1:])
            arguments = {
                key: pymc_model[f"{name}_{term.hyperprior_alias.get(key, key)}"]
                if isinstance(value, bmb.Prior)
                else value
                for key, value in term.prior.args.items()
            }
            if f"{name}_offset" in pymc_model.named_vars:
                offset = pm.Normal(f"{name}{HISTORICAL}_offset", dims=dims)
                pm.Deterministic(name + HISTORICAL, offset * arguments["sigma"], dims=dims)
            else:
                get_distribution_from_prior(term.prior)(name + HISTORICAL, **arguments, dims=dims)


def _add_alpha(pymc_model: pm.Model, sampled: SampledWeight) -> Tensor:
    if ALPHA in pymc_model.named_vars:
        raise ValueError(
            f"Normalized calls its weight {ALPHA!r}, but the model already has that name. Rename "
            "the column, or give the term an alias."
        )
    upper = sampled.upper.item()
    if upper == 1:
        return pm.Beta(ALPHA, sampled.a, sampled.b)
    return pm.Deterministic(ALPHA, upper * pm.Beta(f"{ALPHA}_share", sampled.a, sampled.b))


def normalised(log_likelihood: Tensor, alpha: Tensor, sampled: SampledWeight) -> Tensor:
    """α · log L − log c(α), with the spline for log c written out."""
    knots, coefficients = sampled.prior.x, pt.as_tensor(sampled.prior.c[..., 0].T.copy())
    position = pt.clip(pt.log(alpha), knots[0], 0) - knots[0]
    step = knots[1] - knots[0]
    piece = pt.clip(pt.floor(position / step).astype("int64"), 0, len(knots) - 2)
    t, c = position - piece * step, coefficients[piece]
    curved = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
    return alpha * (log_likelihood - float(sampled.slope[0])) - curved


def blind_precisions(model: bmb.Model, parts: Sequence[Part]) -> dict[str, Array]:
    """For each formula with any: the directions that flat priors and these rows leave open."""
    rows = stack([part.rows for part in parts])
    used = (np.concatenate([part.weight for part in parts], axis=1) > 0).astype(float)
    found = {}
    for name, component in regressions(model).items():
        X = rows.X if component.is_parent else rows.extra[design_key(component)]
        X = X - centre(model, component)
        precision = blind_directions(flat_columns(component), X, used, column_scale(X))[0]
        if precision.any():
            found[name] = precision
    return found


def pin_blind_directions(pymc_model: Any, likelihood: Likelihood, part: Part) -> None:
    for name, precision in blind_precisions(likelihood.model, [part]).items():
        beta = likelihood.coefficients(regressions(likelihood.model)[name])
        with pymc_model:
            pm.Potential(f"{name}_pinned", -pt.sum(beta * pt.dot(precision, beta)) / 2)
