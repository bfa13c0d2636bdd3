"""A grid's dial and its drifts as PyMC variables, where arrays have components."""

from collections.abc import Sequence

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.backend.design import centre
from bambi_ppdcpp.backend.likelihood import DRIFT, STUDY, Likelihood, Tensor
from bambi_ppdcpp.backend.versions import constants, label, parent, regressions, response
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.likeliest import drift_guide
from bambi_ppdcpp.posterior.mixture import Dial, Grid, LogConstant


def dial_label(model: bmb.Model, dial: Dial) -> str:
    """Its name in results, which gives way to a parameter of the family."""
    taken = dial.name in map(label, constants(model).values())
    return f"{dial.name}_borrowing" if taken else dial.name


def check_names(model: bmb.Model, grid: Grid) -> None:
    added = [dial_label(model, grid.dial)] if grid.dial else []
    added += [] if grid.drift_sd is None else [DRIFT, STUDY]
    terms = [term for component in regressions(model).values() for term in component.terms.values()]
    if twice := set(added) & set(map(label, [*terms, response(model)])):
        raise ValueError(
            f"This way of borrowing adds {listing(twice)} to the posterior, but the model already "
            "has that name. Rename the column, or give the term an alias with `set_alias`."
        )


def sampled_names(model: bmb.Model, grid: Grid) -> set[str]:
    """Every name under which PyMC may sample the dial and the drifts."""
    dial = [dial_label(model, grid.dial)] if grid.dial else []
    drifts = [] if grid.drift_sd is None else [DRIFT, "current_drift"]
    return {*dial, *(f"{name}_offset" for name in (*dial, *drifts))}


def add_dial(model: bmb.Model, dial: Dial) -> Tensor:
    name, prior = dial_label(model, dial), dial.prior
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
