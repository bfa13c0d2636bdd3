"""Let Bambi build a term that is constant in the current data, such as a single arm's treatment.

Bambi 0.17 and 0.21 both need this. They refuse a constant numeric term ("The term ... is
constant!"), and code a factor by the levels present, so that one level leaves no contrast. Their
default prior for a slope also divides by the predictor's SD, which is 0 here.

So Bambi is given the current rows and the padding that `design.constant_terms` chose. Before it
sets any prior, the padding is removed and each variable is coded again: from the current data if it
varies there, and otherwise from all the data. Constant terms take their default priors from all the
data too.
"""

import copy
from functools import reduce
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
from bambi.families.univariate import Gaussian, StudentT
from bambi.model_components import prepare_prior
from bambi.priors import PriorScaler
from formulae.utils import get_interaction_matrix, row_khatri_rao_sparse
from scipy import sparse

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.patches.default_priors import spline_prior
from bambi_ppdcpp.backend.versions import parent, regressions, response
from bambi_ppdcpp.design.constant_terms import ConstantTerms
from bambi_ppdcpp.design.terms import evaluate, nodes


def remove_padding(model: bmb.Model, constant_terms: ConstantTerms) -> None:
    """Cut the model's data and design matrices back to the current rows, in place."""
    model.data, n = constant_terms.current, len(constant_terms.current)
    _recode(response(model).term, constant_terms, constant_terms.padded)
    parent(model).design.response.design_matrix = response(model).term.data
    for component in regressions(model).values():
        for term in component.terms.values():
            if hasattr(term.term, "factor"):  # a group-specific term
                _recode(term.term.expr, constant_terms, constant_terms.pooled)
                factor = term.term.factor
                factor.data, term.group_index = factor.data[:n], term.group_index[:n]
                slopes = term.predictor.reshape(n, -1)
                term.data = row_khatri_rao_sparse(slopes, term.group_index, len(term.groups))
                term.term.data = term.data
            else:
                _recode(term.term, constant_terms, constant_terms.pooled)
                term.data = _squeeze_column(term.term.data)
        common, group = component.design.common, component.design.group
        if common:
            common.design_matrix = np.column_stack([t.data for t in common.terms.values()])
        if group:
            group.design_matrix = sparse.hstack([t.data for t in group.terms.values()])


def constant_term_names(model: bmb.Model, constant_terms: ConstantTerms) -> tuple[str, ...]:
    """The common terms that contain a variable or call that is constant in the current data."""
    terms = [term for c in regressions(model).values() for term in c.common_terms.values()]
    return tuple(term.name for term in terms if constant_terms.affects(term.term))


def _squeeze_column(data: Array) -> Array:
    """A matrix of one column as a vector, which is how Bambi stores it."""
    return data[:, 0] if data.ndim == 2 and data.shape[1] == 1 else data


def _recode(term: Any, constant_terms: ConstantTerms, wider: pd.DataFrame) -> None:
    """Code one of formulae's terms again, on the current rows. `wider` codes what is constant."""
    n = len(constant_terms.current)
    if term.kind == "intercept":
        term.len, term.data = n, term.data[:n]
        return
    for part in term.components:
        frame = wider if part.name in constant_terms.constant else constant_terms.current
        if hasattr(part, "call"):
            for node in nodes(part.call):
                if hasattr(node, "stateful_transform"):
                    node.stateful_transform = None  # forget a mean or knots from the padded rows
            part.set_type(frame, part.env)
        else:
            part.set_type(frame)
        part.set_data(part.spans_intercept)
        part.value = part.value[:n]
    term.data = reduce(get_interaction_matrix, [part.value for part in term.components])


def set_pooled_priors(model: bmb.Model, constant_terms: ConstantTerms) -> None:
    """Give each constant term the default prior that Bambi would give it on all the rows together.

    Bambi then treats these priors as the user's, so they move no other default.
    """
    scaler = PriorScaler(model)
    if isinstance(model.family, Gaussian | StudentT):
        part, pooled = response(model).term.components[0], constant_terms.pooled
        y = evaluate(part.call, pooled, part.env) if hasattr(part, "call") else pooled[part.name]
        scaler.response_std = np.std(np.reshape(y, (len(pooled), -1))[:, 0])
    for term in parent(model).common_terms.values():
        if term.prior is None and constant_terms.affects(term.term):
            pooled_term = copy.copy(term)
            pooled_term.data = _squeeze_column(term.term.eval_new_data(constant_terms.pooled))
            pooled_term.prior = spline_prior(model, pooled_term)
            if pooled_term.prior is None:
                pooled_term.prior = prepare_prior(None, "common", True)
                scaler.scale_common(pooled_term)
            term.prior = pooled_term.prior
    for term in parent(model).group_specific_terms.values():
        if term.prior is None and constant_terms.affects(term.term.expr):
            slope = term.term.expr
            current_data = slope.data
            slope.data = slope.eval_new_data(constant_terms.pooled)
            term.prior = prepare_prior(None, "group_specific", True)
            scaler.scale_group_specific(term)
            slope.data = current_data
