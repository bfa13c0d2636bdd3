"""Read Bambi's model of the current data into a `Design`."""

import copy
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
from bambi.families.multivariate import Multinomial, MultivariateFamily
from bambi.families.univariate import Bernoulli, Binomial, BinomialBaseFamily

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.patches.constant_terms import single_arm_terms
from bambi_ppdcpp.backend.versions import label, parent, regressions, response
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.constant_terms import ConstantTerms
from bambi_ppdcpp.design.design_matrices import Response
from bambi_ppdcpp.design.terms import Basis, Component, GroupTerm, ParameterFormula, Term
from bambi_ppdcpp.families import FAMILIES


def coefficient_terms(component: Any) -> list[Any]:
    """The terms of the common design, in the order of its columns."""
    intercept = [component.intercept_term] if component.intercept_term else []
    return [*intercept, *component.common_terms.values()]


def width(term: Any) -> int:
    return term.data.shape[1] if term.data.ndim == 2 else 1


def design_key(component: Any) -> str:
    return "X" if component.is_parent else f"X {component.name}"


def centre(model: bmb.Model, component: Any) -> Array:
    """What Bambi subtracts from each column of the common design."""
    means = [
        term.data.reshape(-1, width(term)).mean(axis=0) for term in coefficient_terms(component)
    ]
    found = np.concatenate([np.zeros(0), *means])
    if not (model.center_predictors and component.intercept_term):
        return np.zeros_like(found)
    found[0] = 0
    return found


def column_terms(model: bmb.Model) -> dict[str, tuple[str, ...]]:
    return {
        design_key(c): tuple(t.name for t in coefficient_terms(c) for _ in range(width(t)))
        for c in regressions(model).values()
    }


def coefficient_names(model: bmb.Model) -> list[str]:
    """The columns of the mean's design, named as ArviZ's summaries name them."""
    names = []
    for term in coefficient_terms(parent(model)):
        levels = next(iter(term.coords.values()), None)
        names += [label(term)] if levels is None else [f"{label(term)}[{v}]" for v in levels]
    return names


def read_design(model: bmb.Model, usage: FormulaUsage, padding: ConstantTerms) -> Design:
    """The design that codes any rows exactly as Bambi coded the current data."""
    components = regressions(model).values()
    return Design(
        usage,
        padding.current,
        padding.padded,
        _response(model, usage, padding.basis),
        tuple(_regression(component, padding.basis) for component in components),
        tuple(coefficient_names(model)),
        column_terms(model),
        single_arm_terms(model, padding),
    )


def _regression(component: Any, basis: Basis) -> ParameterFormula:
    return ParameterFormula(
        design_key(component),
        [Term.of(term.term, basis) for term in coefficient_terms(component)],
        [Term.of(term.term, basis) for term in component.offset_terms.values()],
        [GroupTerm.of(t.name, t.term, basis) for t in component.group_specific_terms.values()],
    )


def _response(model: bmb.Model, usage: FormulaUsage, basis: Basis) -> Response:
    term, family = response(model), model.family
    part = Component.of(term.term.components[0], basis, coded=False)
    described = partial(Response, term.name, part, usage)
    reader = getattr(family, "get_data", None)
    if reader is not None and not reader.__module__.startswith("bambi."):
        described = partial(described, hook=partial(_read_by_family, term))
    elif reader is not None:
        described = partial(described, by_position=True)

    several = term.data.ndim == 2
    if isinstance(family, BinomialBaseFamily):
        if not several:
            raise ValueError(
                f"The {family.name} family needs the response p(successes, trials). For one "
                "row per patient, use family='bernoulli'."
            )
        return described(beside=("size" if isinstance(family, Binomial) else "trials",))
    if isinstance(family, MultivariateFamily):
        return described(total="size" if isinstance(family, Multinomial) else "trials")
    if term.is_censored:
        return described(beside=("censoring",))
    if term.is_weighted:
        return described(beside=("weight",))
    if term.is_truncated or term.is_constrained:
        return described(beside=("lower", "upper"))
    if several and usage.family.name in FAMILIES:
        raise ValueError(
            f"The response {term.name!r} has several columns, but the {family.name} family "
            "takes one. For p(successes, trials), pass family='binomial'."
        )
    return described(event=term.success if isinstance(family, Bernoulli) else None)


def _read_by_family(term: Any, values: Array) -> Array:
    """What a custom family's `get_data` makes of other values of the response."""
    stand_in = copy.copy(term)
    stand_in.term = copy.copy(term.term)
    stand_in.term.data = values
    return stand_in.data
