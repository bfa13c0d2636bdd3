"""Add the history to the PyMC model of the current data, as a potential.

The potential is the history's contribution to the log prior,

    Σᵢ αᵢ · wᵢ · log f(yᵢ | ηᵢ + δ_study(i))

with α the power, w the case weight and δ the study's drift (0 for a plain power prior). For a
normalised power prior, the sum is multiplied by the sampled power, and the log of the normalising
constant is subtracted. The history is not stacked with the current rows, because even rows of
weight 0 would then move Bambi's default priors and its centring.

`add_history` also adds the variables that the potential needs: a hyperparameter (the power, or the
SD of the drifts), the drifts, and effects for groups that only the history has.
"""

from collections.abc import Sequence
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bambi.backend.utils import get_distribution_from_prior
from scipy import special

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
JOINT_MODULES = ("multivariate", "timeseries")


def add_history(
    pymc_model: pm.Model,
    model: bmb.Model,
    spec: ModelSpec,
    grid: Grid,
    *,
    studies: Sequence[str] = (),
    current: Rows | None = None,
    groups_of: Sequence[Rows] | None = None,
) -> Likelihood:
    """Add a grid's weighted rows to `pymc_model` as one potential, unless every weight is 0.

    A grid with drift needs the studies' names and the current rows. New groups get effects if they
    are in `groups_of`, which defaults to the weighted rows. Returns a `Likelihood` over the PyMC
    model's variables.
    """
    borrowed = [part.rows.take(np.flatnonzero(part.weight[0])) for part in grid.parts]
    with pymc_model:
        if grid.parts:
            _add_new_groups(pymc_model, model, groups_of or borrowed)
        likelihood = Likelihood(
            model, spec, pymc_model.__getitem__, pymc_model.coords, centred=True
        )
        if any(map(len, borrowed)):
            hyperparameter = None
            if grid.hyperparameter is not None:
                hyperparameter = add_hyperparameter(model, grid.hyperparameter)
            if grid.drift_sd is not None:
                assert current is not None
                add_drift(pymc_model, likelihood, grid, hyperparameter, studies, current)
            pm.Potential(POTENTIAL, history_term(likelihood, grid, hyperparameter))
    return likelihood


def history_term(likelihood: Likelihood, grid: Grid, hyperparameter: Tensor | None) -> Tensor:
    """What the history adds to the log prior, given the value of the grid's hyperparameter."""
    total = likelihood.weighted_sum(grid.parts, grid.drift_sd is not None)
    if grid.power is None:
        return total
    assert grid.hyperparameter is not None and grid.hyperparameter.log_constant is not None
    return hyperparameter * total - log_constant(grid.hyperparameter.log_constant, hyperparameter)


def add_hyperparameter(model: bmb.Model, hyperparameter: Hyperparameter) -> Tensor:
    """Add the hyperparameter to the PyMC model in context, as factor · X^power.

    X has the named distribution. A prior on a precision, for example, gives the SD X^(−½).
    """
    name, prior = hyperparameter_label(model, hyperparameter), hyperparameter.prior
    distribution, factor = getattr(pm, prior.name), float(np.ravel(prior.factor)[0])
    if (factor, prior.power) == (1, 1):
        return distribution(name, **prior.arguments)
    # Bambi leaves a name with this ending out of results.
    return pm.Deterministic(
        name, factor * distribution(f"{name}_offset", **prior.arguments) ** prior.power
    )


def log_constant(constant: LogConstant, value: Tensor) -> Tensor:
    """The log normalising constant at the power `value`: `LogConstant` as a PyTensor graph."""
    knots, coefficients = constant.spline.x, constant.spline.c[..., 0]
    correction = spline_value(knots, coefficients, pt.clip(pt.log(value), knots[0], 0))
    return float(constant.slope[0]) * value + correction


def spline_value(knots: Array, coefficients: Array, x: Tensor) -> Tensor:
    """SciPy's cubic spline on equally spaced knots, at an x among them, by Horner's rule."""
    position, step = x - knots[0], knots[1] - knots[0]
    piece = pt.clip(pt.floor(position / step).astype("int64"), 0, len(knots) - 2)
    t, c = position - piece * step, pt.as_tensor(coefficients.T.copy())[piece]
    return ((c[0] * t + c[1]) * t + c[2]) * t + c[3]


def hyperparameter_label(model: bmb.Model, hyperparameter: Hyperparameter) -> str:
    """The hyperparameter's name in results, with a suffix if the family already uses that name."""
    taken = hyperparameter.name in map(label, constants(model).values())
    return f"{hyperparameter.name}_borrowing" if taken else hyperparameter.name


def check_names(model: bmb.Model, grid: Grid) -> None:
    """Refuse a model whose terms have a name that this grid would add to the posterior."""
    added = [hyperparameter_label(model, grid.hyperparameter)] if grid.hyperparameter else []
    added += [] if grid.drift_sd is None else [DRIFT, STUDY]
    terms = [term for component in regressions(model).values() for term in component.terms.values()]
    if clashes := set(added) & set(map(label, [*terms, response(model)])):
        raise ValueError(
            f"This way of borrowing adds {listing(clashes)} to the posterior, but the model "
            "already has that name. Rename the column, or give the term an alias with `set_alias`."
        )


def sampled_names(model: bmb.Model, grid: Grid) -> set[str]:
    """Every name under which PyMC may sample the hyperparameter and the drifts."""
    names = set()
    if grid.hyperparameter:
        name = hyperparameter_label(model, grid.hyperparameter)
        names |= {name, f"{name}_offset"}
    if grid.drift_sd is not None:
        names |= {f"{DRIFT}_offset", "current_drift_offset"}
    return names


def add_drift(
    pymc_model: pm.Model,
    likelihood: Likelihood,
    grid: Grid,
    sd: Tensor | None,
    studies: Sequence[str],
    current: Rows,
) -> None:
    """Add each study's drift δ, in a partially non-centred parametrisation.

    NUTS samples each drift standardised by its approximate conditional posterior, given the other
    parameters. That is the non-centred form while the SD is small, and the centred form once the
    study's data are the more precise, so there is no funnel at either end. The approximation
    affects only the geometry, and never the posterior.

    `sd` is the sampled SD of the drifts, or None if the grid fixes it.
    """
    assert grid.drift_sd is not None
    sd = grid.drift_sd.item() if sd is None else sd
    pymc_model.add_coord(STUDY, list(studies))
    information, linear = _quadratic_approximation(likelihood, grid, current)

    def normal(name: str, information: Tensor, linear: Tensor, dims: str | None) -> Tensor:
        """A variable x ~ Normal(0, sd), whose log-likelihood is near linear·x − information·x²/2.

        Its conditional posterior then has the SD `scale` and the mean scale² · linear. The sampled
        offset is x standardised by these, with the prior that this implies.
        """
        shrink = 1 / pt.sqrt(1 + sd**2 * information)
        scale = sd * shrink
        offset = pm.Normal(f"{name}_offset", -scale * linear, 1 / shrink, dims=dims)
        return scale * (scale * linear + offset)

    # In a meta-analytic prior the current study deviates too, which shifts every δ alike.
    shared = 0
    if grid.current_drifts:
        # The share of a study's information that remains once its deviation is integrated out.
        retained = 1 / (1 + sd**2 * information)
        shared = normal(
            "current_drift", pt.sum(retained * information), pt.sum(retained * linear), None
        )
    deviation = normal(DRIFT, information, linear - information * shared, STUDY)
    pm.Deterministic(DRIFT, shared + deviation, dims=STUDY)


def _quadratic_approximation(
    likelihood: Likelihood, grid: Grid, current: Rows
) -> tuple[Tensor, Tensor]:
    """Each study's log-likelihood in its drift, as linear · δ − information · δ² / 2.

    Returns `information` and `linear`, each (studies,). The second depends on the coefficients and
    on any baseline hazard. Both are 0 for a family that arrays cannot evaluate, which leaves the
    drifts fully non-centred.
    """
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


def _add_new_groups(pymc_model: pm.Model, model: bmb.Model, studies: Sequence[Rows]) -> None:
    """Add effects for the groups that only the history has, from the current groups' population."""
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
            if f"{name}_offset" in pymc_model.named_vars:  # Bambi's non-centred parametrisation
                offset = pm.Normal(f"{name}{HISTORICAL}_offset", dims=dims)
                pm.Deterministic(name + HISTORICAL, offset * arguments["sigma"], dims=dims)
            else:
                get_distribution_from_prior(term.prior)(name + HISTORICAL, **arguments, dims=dims)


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
    return not module.endswith(JOINT_MODULES) and "transform" not in prior.args


def redraw_new_groups(
    pymc_model: pm.Model, model: bmb.Model, posterior: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Replace the effects of groups that only the history has by draws from their population.

    A pointwise weight then compares populations. A patient's own effect would make it depend on
    that patient's outcomes, which would shrink the SD between patients. Normal effects are
    drawn at stratified quantiles, which removes most of their Monte Carlo error.
    """
    posterior = posterior.copy()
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
                values = arguments["sigma"] * _stratified_normal(effects, rng)
            elif term.prior.name == "Normal" and term.prior.dist is None and "sigma" in arguments:
                mean = arguments.get("mu", 0)
                values = mean + arguments["sigma"] * _stratified_normal(effects, rng)
            else:
                population = get_distribution_from_prior(term.prior).dist(
                    **arguments, shape=effects.shape
                )
                values = pm.draw(population, random_seed=rng, mode="FAST_COMPILE")
            posterior[name + HISTORICAL] = effects.copy(data=values)
    return posterior


def _stratified_normal(effects: xr.DataArray, rng: np.random.Generator) -> Array:
    """A Latin hypercube: each effect takes evenly spaced normal quantiles, in a random order."""
    draws = effects.sizes["chain"] * effects.sizes["draw"]
    quantiles = special.ndtri((np.arange(draws) + 0.5) / draws)
    repeated = np.repeat(quantiles[:, None], effects.size // draws, axis=1)
    return rng.permuted(repeated, axis=0).reshape(effects.shape)  # chain and draw come first


def null_space_precisions(model: bmb.Model, parts: Sequence[WeightedRows]) -> dict[str, Array]:
    """A precision matrix on the coefficients that neither the weighted rows nor a prior identify.

    An example is a treatment effect with a flat prior, when the rows are all controls. The result
    has an entry for each parameter's formula that has such a null space.
    """
    rows = stack([part.rows for part in parts])
    used = (np.concatenate([part.weight for part in parts], axis=1) > 0).astype(float)
    precisions = {}
    for name, component in regressions(model).items():
        X = rows.X if component.is_parent else rows.extra[design_key(component)]
        X = X - centre(model, component)
        root = null_space_root(flat_columns(component), X, used, column_scale(X))[0]
        if root.any():
            precisions[name] = root.T @ root
    return precisions


def pin_null_space(pymc_model: Any, likelihood: Likelihood, part: WeightedRows) -> None:
    """Put a normal prior on the null space, so that the posterior given `part` alone is proper.

    This changes no prediction at a comparable row.
    """
    for name, precision in null_space_precisions(likelihood.model, [part]).items():
        beta = likelihood.coefficients(regressions(likelihood.model)[name])
        with pymc_model:
            pm.Potential(f"{name}_pinned", -pt.sum(beta * pt.dot(precision, beta)) / 2)
