"""The reference prior, and improper priors in general."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.read_design import coefficient_terms, width
from bambi_ppdcpp.backend.versions import constants, regressions


def _reciprocal_logp(value: Any, start: Any) -> Any:
    return pt.switch(value > 0, -pt.log(value), -np.inf)


def _start(rv: Any, size: Any, start: Any) -> Any:
    return start


def _reference_sigma(name: str, start: float) -> Any:
    transform = pm.distributions.transforms.log
    return pm.CustomDist(
        name, start, logp=_reciprocal_logp, support_point=_start, default_transform=transform
    )


def set_reference_priors(model: bmb.Model, outcome: Array) -> None:
    """Flat priors on common effects, and 1/σ² on σ². Other priors stay as they are."""
    for component in regressions(model).values():
        for term in coefficient_terms(component):
            term.prior = bmb.Prior("Flat")
    if "sigma" in constants(model) and fixed_sigma(model) is None:
        start = float(np.std(outcome)) or 1.0
        prior = bmb.Prior("Reference", dist=partial(_reference_sigma, start=start))
        constants(model)["sigma"].prior = prior


def fixed_sigma(model: bmb.Model) -> float | None:
    prior = getattr(constants(model).get("sigma"), "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def flat_columns(component: Any) -> Array:
    terms = coefficient_terms(component)
    return np.array([t.prior.name == "Flat" for t in terms for _ in range(width(t))], dtype=bool)


def improper_priors(model: bmb.Model) -> list[bmb.Prior]:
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
    """Stand-ins for improper priors. PyMC 6 finds a graph's shapes by drawing from its priors."""
    saved = [(prior, prior.dist) for prior in improper_priors(model)]
    for prior, _ in saved:
        prior.dist = partial(pm.CustomDist, random=_ones, class_name=prior.name)
    try:
        yield
    finally:
        for prior, dist in saved:
            prior.dist = dist
