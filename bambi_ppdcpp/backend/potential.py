"""Add the history to a PyMC model: its weighted rows, its hyperparameter and its drifts."""

from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bambi.backend.utils import get_distribution_from_prior

from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, stack
from bambi_ppdcpp.backend.likelihood import (
    DRIFT,
    HISTORICAL,
    STUDY,
    Likelihood,
    Tensor,
    historical_dim,
)
from bambi_ppdcpp.backend.read_design import centre, design_key
from bambi_ppdcpp.backend.reference_prior import flat_columns
from bambi_ppdcpp.backend.versions import constants, label, parent, regressions, response
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.mixture import Grid, Hyperparameter, LogConstant
from bambi_ppdcpp.posterior.mle import drift_guide
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.posterior.priors import null_space_root

# The name of the history's term, in PyMC and in results.
POTENTIAL = "historical_likelihood"
# The modules of PyMC whose distributions are joint.
JOINT = ("multivariate", "timeseries")


def add_rows(
    pymc_model: pm.Model,
    model: bmb.Model,
    spec: ModelSpec,
    grid: Grid,
    *,
    studies: Sequence[str] = (),
    current: Rows | None = None,
    groups_of: Sequence[Rows] | None = None,
) -> Likelihood:
    """Add a grid's rows as one potential. With no weight anywhere, the model is left as it is.

    A grid with drift needs the studies' names and the current rows. New groups get effects if
    they are in `groups_of`, which defaults to the weighted rows.
    """
    borrowed = [part.rows.take(np.flatnonzero(part.weight[0])) for part in grid.parts]
    with pymc_model:
        _add_new_groups(pymc_model, model, groups_of or borrowed)
        likelihood = Likelihood(model, spec, pymc_model.__getitem__, pymc_model.coords, True)
        if any(map(len, borrowed)):
            hyperparameter = (
                None
                if grid.hyperparameter is None
                else add_hyperparameter(model, grid.hyperparameter)
            )
            if grid.drift_sd is not None:
                assert current is not None
                add_drift(pymc_model, likelihood, grid, hyperparameter, studies, current)
            pm.Potential(POTENTIAL, history_term(likelihood, grid, hyperparameter))
    return likelihood


def history_term(likelihood: Likelihood, grid: Grid, hyperparameter: Tensor | None) -> Tensor:
    """What the history adds to the log prior, given the value of the grid's dial."""
    total = likelihood.weighted_sum(grid.parts, grid.drift_sd is not None)
    if grid.power is None:
        return total
    assert grid.hyperparameter is not None and grid.hyperparameter.log_constant is not None
    return hyperparameter * total - log_constant(grid.hyperparameter.log_constant, hyperparameter)


def _add_new_groups(pymc_model: pm.Model, model: bmb.Model, studies: Sequence[Rows]) -> None:
    """Draw the effects of historical-only groups from the same population as the others."""
    for component in regressions(model).values():
        for term in component.group_specific_terms.values():
            index = np.unique(np.concatenate([r.extra[f"group {term.name}"][0] for r in studies]))
            new = index[index >= len(term.groups)] - len(term.groups)
            if not len(new):
                continue
            factor, name = term.term.factor.name, label(term)
            labels = [model.design.new_groups[factor][i] for i in new]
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


def redraw_new_groups(
    pymc_model: pm.Model, model: bmb.Model, posterior: xr.Dataset, seed: int
) -> xr.Dataset:
    """Replace the effects of groups that only the history has by draws from their population.

    A pointwise weight then compares populations. A patient's own effect would make it depend on
    that patient's outcomes, which would shrink the SD between patients.
    """
    rng, posterior = np.random.default_rng(seed), posterior.copy()
    for component in regressions(model).values():
        for term in component.group_specific_terms.values():
            name = label(term)
            if (effects := posterior.get(name + HISTORICAL)) is None:
                continue
            arguments = dict(term.prior.args)
            for key in (key for key, value in arguments.items() if isinstance(value, bmb.Prior)):
                draws = posterior[f"{name}_{term.hyperprior_alias.get(key, key)}"]
                arguments[key] = draws.broadcast_like(effects).transpose(*effects.dims).to_numpy()
            if f"{name}_offset" in pymc_model.named_vars:
                values = arguments["sigma"] * rng.standard_normal(effects.shape)
            else:
                law = get_distribution_from_prior(term.prior).dist(**arguments, shape=effects.shape)
                values = pm.draw(law, random_seed=rng, mode="FAST_COMPILE")
            posterior[name + HISTORICAL] = effects.copy(data=values)
    return posterior


def null_space_precisions(model: bmb.Model, parts: Sequence[WeightedRows]) -> dict[str, Array]:
    """For each formula with any: the directions that flat priors and these rows leave open."""
    rows = stack([part.rows for part in parts])
    used = (np.concatenate([part.weight for part in parts], axis=1) > 0).astype(float)
    found = {}
    for name, component in regressions(model).items():
        X = rows.X if component.is_parent else rows.extra[design_key(component)]
        X = X - centre(model, component)
        pins = null_space_root(flat_columns(component), X, used, column_scale(X))[0]
        if pins.any():
            found[name] = pins.T @ pins
    return found


def pin_null_space(pymc_model: Any, likelihood: Likelihood, part: WeightedRows) -> None:
    for name, precision in null_space_precisions(likelihood.model, [part]).items():
        beta = likelihood.coefficients(regressions(likelihood.model)[name])
        with pymc_model:
            pm.Potential(f"{name}_pinned", -pt.sum(beta * pt.dot(precision, beta)) / 2)


def check_new_groups(model: bmb.Model, studies: Sequence[Rows]) -> None:
    """Refuse a group prior that cannot give an effect to a group that only the history has."""
    for component in regressions(model).values():
        for term in component.group_specific_terms.values():
            index = np.concatenate([rows.extra[f"group {term.name}"][0] for rows in studies])
            factor, new = term.term.factor.name, np.unique(index[index >= len(term.groups)])
            if len(new) and not _is_independent(term.prior):
                labels = [model.design.new_groups[factor][i - len(term.groups)] for i in new]
                raise ValueError(
                    f"The {term.prior.name} prior on {term.name!r} ties the current groups' "
                    f"effects together, so it has none for those of {factor!r} that only the "
                    f"historical data have: {listing(labels)}. Use a prior with independent "
                    "effects, such as Bambi's default Normal, or drop those rows."
                )


def _is_independent(prior: bmb.Prior) -> bool:
    """Whether each effect is a draw from one and the same univariate distribution."""
    module = getattr(get_distribution_from_prior(prior), "__module__", "")
    return not module.endswith(JOINT) and "transform" not in prior.args


def hyperparameter_label(model: bmb.Model, hyperparameter: Hyperparameter) -> str:
    """Its name in results, which gives way to a parameter of the family."""
    taken = hyperparameter.name in map(label, constants(model).values())
    return f"{hyperparameter.name}_borrowing" if taken else hyperparameter.name


def check_names(model: bmb.Model, grid: Grid) -> None:
    added = [hyperparameter_label(model, grid.hyperparameter)] if grid.hyperparameter else []
    added += [] if grid.drift_sd is None else [DRIFT, STUDY]
    terms = [term for component in regressions(model).values() for term in component.terms.values()]
    if twice := set(added) & set(map(label, [*terms, response(model)])):
        raise ValueError(
            f"This way of borrowing adds {listing(twice)} to the posterior, but the model already "
            "has that name. Rename the column, or give the term an alias with `set_alias`."
        )


def sampled_names(model: bmb.Model, grid: Grid) -> set[str]:
    """Every name under which PyMC may sample the dial and the drifts."""
    hyperparameter = (
        [hyperparameter_label(model, grid.hyperparameter)] if grid.hyperparameter else []
    )
    drifts = [] if grid.drift_sd is None else [DRIFT, "current_drift"]
    return {*hyperparameter, *(f"{name}_offset" for name in (*hyperparameter, *drifts))}


def add_hyperparameter(model: bmb.Model, hyperparameter: Hyperparameter) -> Tensor:
    name, prior = hyperparameter_label(model, hyperparameter), hyperparameter.prior
    law, factor = getattr(pm, prior.name), float(np.ravel(prior.factor)[0])
    if (factor, prior.power) == (1, 1):
        return law(name, **prior.arguments)
    # Bambi leaves a name with this ending out of results.
    return pm.Deterministic(name, factor * law(f"{name}_offset", **prior.arguments) ** prior.power)


def log_constant(constant: LogConstant, value: Tensor) -> Tensor:
    """With its spline written out."""
    knots, coefficients = constant.spline.x, pt.as_tensor(constant.spline.c[..., 0].T.copy())
    position = pt.clip(pt.log(value), knots[0], 0) - knots[0]
    step = knots[1] - knots[0]
    piece = pt.clip(pt.floor(position / step).astype("int64"), 0, len(knots) - 2)
    t, c = position - piece * step, coefficients[piece]
    return float(constant.slope[0]) * value + ((c[0] * t + c[1]) * t + c[2]) * t + c[3]


def add_drift(
    pymc_model: pm.Model,
    likelihood: Likelihood,
    grid: Grid,
    sd: Tensor | None,
    studies: Sequence[str],
    current: Rows,
) -> None:
    """Sample each drift as its distance from where its study would put it, given all else.

    That is non-centred while the SD is small and centred once the study is the more precise, so
    there is no funnel at either end.
    """
    assert grid.drift_sd is not None
    sd = grid.drift_sd.item() if sd is None else sd
    pymc_model.add_coord(STUDY, list(studies))
    information, linear = _study_terms(likelihood, grid, current)

    def normal(name: str, information: Tensor, linear: Tensor, dims: str | None) -> Tensor:
        """A Normal(0, sd) variable, standardised as if its likelihood were this quadratic."""
        shrink = 1 / pt.sqrt(1 + sd**2 * information)
        scale = sd * shrink
        offset = pm.Normal(f"{name}_offset", -scale * linear, 1 / shrink, dims=dims)
        return scale * (scale * linear + offset)

    shared = 0
    if grid.current_drifts:
        left = 1 / (1 + sd**2 * information)  # what a study's own drift leaves of its say
        shared = normal("current_drift", pt.sum(left * information), pt.sum(left * linear), None)
    own = normal(DRIFT, information, linear - information * shared, STUDY)
    pm.Deterministic(DRIFT, shared + own, dims=STUDY)


def _study_terms(likelihood: Likelihood, grid: Grid, current: Rows) -> tuple[Tensor, Tensor]:
    guide, model = drift_guide(likelihood.spec, current, grid), likelihood.model
    if guide is None:
        return pt.zeros(len(grid.parts)), pt.zeros(len(grid.parts))
    p, linear = current.X.shape[-1], pt.as_tensor(guide.linear)
    if p:
        cross = guide.cross[:, :p] - guide.cross[:, :1] * centre(model, parent(model))
        linear -= pt.dot(cross, likelihood.coefficients(parent(model)))
    if guide.cross.shape[1] > p:
        (baseline,) = constants(model).values()
        linear -= pt.dot(guide.cross[:, p:], likelihood.variable(label(baseline)))
    return pt.as_tensor(guide.information), linear
