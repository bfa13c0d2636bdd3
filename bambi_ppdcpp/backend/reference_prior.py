"""The reference prior in Bambi, and what improper priors in general need.

`priors="reference"` is flat on the common effects, with p(σ²) ∝ 1/σ², which is the same as p(σ) ∝
1/σ. PyMC has no such distribution for σ, so one is defined here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.read_design import coefficient_terms, n_columns
from bambi_ppdcpp.backend.versions import constants, regressions


def set_reference_priors(model: bmb.Model, outcome: Array) -> None:
    """Flat priors on common effects, and 1/σ² on σ². Other priors stay as they are."""
    for component in regressions(model).values():
        for term in coefficient_terms(component):
            term.prior = bmb.Prior("Flat")
    if "sigma" in constants(model) and fixed_sigma(model) is None:
        start = float(np.std(outcome)) or 1.0
        prior = bmb.Prior("Reference", dist=partial(_reference_sigma, start=start))
        constants(model)["sigma"].prior = prior


def _reciprocal_logp(value: Any, start: Any) -> Any:
    return pt.switch(value > 0, -pt.log(value), -np.inf)


def _start(rv: Any, size: Any, start: Any) -> Any:
    return start


def _reference_sigma(name: str, start: float) -> Any:
    """A PyMC variable with density 1/σ, sampled on the log scale from the initial value `start`."""
    transform = pm.distributions.transforms.log
    return pm.CustomDist(
        name, start, logp=_reciprocal_logp, support_point=_start, default_transform=transform
    )


def fixed_sigma(model: bmb.Model) -> float | None:
    """The value of σ if a number was given in place of its prior, and otherwise None."""
    prior = getattr(constants(model).get("sigma"), "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def flat_columns(component: Any) -> Array:
    """A mask of the columns of the common design whose coefficient has a flat prior."""
    terms = coefficient_terms(component)
    return np.array(
        [t.prior.name == "Flat" for t in terms for _ in range(n_columns(t))], dtype=bool
    )


def improper_priors(model: bmb.Model) -> list[bmb.Prior]:
    """Every improper prior in the model, including hyperpriors."""
    terms = [term for component in regressions(model).values() for term in component.terms.values()]
    priors = [item.prior for item in (*terms, *constants(model).values())]
    for prior in priors:  # hyperpriors join the end of the list
        priors.extend(getattr(prior, "args", {}).values())
    names = ("Flat", "HalfFlat", "Reference")
    return [prior for prior in priors if isinstance(prior, bmb.Prior) and prior.name in names]


def _ones(rng: Any = None, size: Any = None) -> Array:
    return np.ones(size or ())


@contextmanager
def drawable_priors(model: bmb.Model) -> Iterator[None]:
    """Within this context, improper priors can be drawn from, and every draw is 1.

    It is for drawing the model's graph, whose shapes PyMC 6 finds by sampling from the priors.
    """
    saved = [(prior, prior.dist) for prior in improper_priors(model)]
    for prior, _ in saved:
        prior.dist = partial(pm.CustomDist, random=_ones, class_name=prior.name)
    try:
        yield
    finally:
        for prior, dist in saved:
            prior.dist = dist
