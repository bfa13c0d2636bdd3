"""Copy the coding of Bambi's model of the current data into a `Design`.

Bambi and formulae choose the levels, contrasts and order of the columns. Reading their choices, and
not making them again, ensures that the historical rows are coded exactly as the current ones. The
helpers here also tell the rest of the back end which columns belong to which term.
"""

import copy
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
from bambi.families.multivariate import Multinomial, MultivariateFamily
from bambi.families.univariate import Bernoulli, Binomial, BinomialBaseFamily

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.patches.constant_terms import constant_term_names
from bambi_ppdcpp.backend.versions import label, parent, regressions, response
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.constant_terms import ConstantTerms
from bambi_ppdcpp.design.design_matrices import Response
from bambi_ppdcpp.design.terms import Basis, Component, GroupTerm, ParameterFormula, Term
from bambi_ppdcpp.families import FAMILIES


def read_design(model: bmb.Model, usage: FormulaUsage, constant_terms: ConstantTerms) -> Design:
    """The design that codes any rows exactly as Bambi coded the current data."""
    components = regressions(model).values()
    return Design(
        usage,
        constant_terms.current,
        constant_terms.padded,
        _response(model, usage, constant_terms.basis),
        tuple(_regression(component, constant_terms.basis) for component in components),
        tuple(coefficient_names(model)),
        column_terms(model),
        constant_term_names(model, constant_terms),
    )


def _regression(component: Any, basis: Basis) -> ParameterFormula:
    return ParameterFormula(
        design_key(component),
        [Term.of(term.term, basis) for term in coefficient_terms(component)],
        [Term.of(term.term, basis) for term in component.offset_terms.values()],
        [GroupTerm.of(t.name, t.term, basis) for t in component.group_specific_terms.values()],
    )


def _response(model: bmb.Model, usage: FormulaUsage, basis: Basis) -> Response:
    """How to code the response, and what each of its columns means in this family."""
    term, family = response(model), model.family
    part = Component.of(term.term.components[0], basis, coded=False)
    make_response = partial(Response, term.name, part, usage)
    reader = getattr(family, "get_data", None)
    if reader is not None and not reader.__module__.startswith("bambi."):
        make_response = partial(make_response, custom_reader=partial(_read_by_family, term))
    elif reader is not None:
        make_response = partial(make_response, by_position=True)

    several_columns = term.data.ndim == 2
    if isinstance(family, BinomialBaseFamily):
        if not several_columns:
            raise ValueError(
                f"The {family.name} family needs the response p(successes, trials). For one "
                "row per patient, use family='bernoulli'."
            )
        return make_response(extra_columns=("size" if isinstance(family, Binomial) else "trials",))
    if isinstance(family, MultivariateFamily):
        return make_response(total="size" if isinstance(family, Multinomial) else "trials")
    if term.is_censored:
        return make_response(extra_columns=("censoring",))
    if term.is_weighted:
        return make_response(extra_columns=("weight",))
    if term.is_truncated or term.is_constrained:
        return make_response(extra_columns=("lower", "upper"))
    if several_columns and usage.family.name in FAMILIES:
        raise ValueError(
            f"The response {term.name!r} has several columns, but the {family.name} family "
            "takes one. For p(successes, trials), pass family='binomial'."
        )
    return make_response(event=term.success if isinstance(family, Bernoulli) else None)


def _read_by_family(term: Any, values: Array) -> Array:
    """What a custom family's `get_data` makes of other values of the response."""
    term_copy = copy.copy(term)
    term_copy.term = copy.copy(term.term)
    term_copy.term.data = values
    return term_copy.data


def coefficient_terms(component: Any) -> list[Any]:
    """The terms of the common design, in the order of its columns."""
    intercept = [component.intercept_term] if component.intercept_term else []
    return [*intercept, *component.common_terms.values()]


def n_columns(term: Any) -> int:
    """How many columns of the design matrix a term has."""
    return term.data.shape[1] if term.data.ndim == 2 else 1


def design_key(component: Any) -> str:
    """The name of a component's design matrix in `Rows`: "X" for the mean, or as in "X sigma"."""
    return "X" if component.is_parent else f"X {component.name}"


def centre(model: bmb.Model, component: Any) -> Array:
    """What Bambi subtracts from each column of the common design, (columns,).

    This is the column's mean if predictors are centred, and otherwise 0. The intercept's is 0.
    """
    means = [
        term.data.reshape(-1, n_columns(term)).mean(axis=0) for term in coefficient_terms(component)
    ]
    centres = np.concatenate([np.zeros(0), *means])
    if not (model.center_predictors and component.intercept_term):
        return np.zeros_like(centres)
    centres[0] = 0
    return centres


def column_terms(model: bmb.Model) -> dict[str, tuple[str, ...]]:
    """For each design matrix, by its `design_key`, the name of the term of each column."""
    return {
        design_key(component): tuple(
            term.name for term in coefficient_terms(component) for _ in range(n_columns(term))
        )
        for component in regressions(model).values()
    }


def coefficient_names(model: bmb.Model) -> list[str]:
    """The columns of the mean's design, named as ArviZ's summaries name them."""
    names = []
    for term in coefficient_terms(parent(model)):
        levels = next(iter(term.coords.values()), None)
        names += [label(term)] if levels is None else [f"{label(term)}[{v}]" for v in levels]
    return names
