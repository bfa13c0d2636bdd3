"""Get a constant term past Bambi, which refuses one.

Bambi is given the current rows and a few more. Before it sets any prior, those are taken out and
each variable is coded afresh: from the current data, unless it is constant there.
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


def remove_padding(model: bmb.Model, padding: ConstantTerms) -> None:
    """Leave the model with the current rows alone."""
    model.data, n = padding.current, len(padding.current)
    _recode(response(model).term, padding, padding.padded)
    parent(model).design.response.design_matrix = response(model).term.data
    for component in regressions(model).values():
        for term in component.terms.values():
            if hasattr(term.term, "factor"):
                _recode(term.term.expr, padding, padding.pooled)
                factor = term.term.factor
                factor.data, term.group_index = factor.data[:n], term.group_index[:n]
                slopes = term.predictor.reshape(n, -1)
                term.data = row_khatri_rao_sparse(slopes, term.group_index, len(term.groups))
                term.term.data = term.data
            else:
                _recode(term.term, padding, padding.pooled)
                term.data = _as_bambi_holds(term.term.data)
        common, group = component.design.common, component.design.group
        if common:
            common.design_matrix = np.column_stack([t.data for t in common.terms.values()])
        if group:
            group.design_matrix = sparse.hstack([t.data for t in group.terms.values()])


def single_arm_terms(model: bmb.Model, padding: ConstantTerms) -> tuple[str, ...]:
    terms = [term for c in regressions(model).values() for term in c.common_terms.values()]
    return tuple(term.name for term in terms if padding.is_in(term.term))


def _as_bambi_holds(data: Array) -> Array:
    return data[:, 0] if data.ndim == 2 and data.shape[1] == 1 else data


def _recode(term: Any, padding: ConstantTerms, wider: pd.DataFrame) -> None:
    """Code one of formulae's terms again. What is constant is coded by the `wider` rows."""
    n = len(padding.current)
    if term.kind == "intercept":
        term.len, term.data = n, term.data[:n]
        return
    for part in term.components:
        frame = wider if part.name in padding.constant else padding.current
        if hasattr(part, "call"):
            for node in nodes(part.call):
                if hasattr(node, "stateful_transform"):
                    node.stateful_transform = None
            part.set_type(frame, part.env)
        else:
            part.set_type(frame)
        part.set_data(part.spans_intercept)
        part.value = part.value[:n]
    term.data = reduce(get_interaction_matrix, [part.value for part in term.components])


def set_pooled_priors(model: bmb.Model, padding: ConstantTerms) -> None:
    """Give the terms that hold a constant the default prior that all the rows together give.

    Bambi then treats these priors as the user's, so they move no other default.
    """
    scaler = PriorScaler(model)
    if isinstance(model.family, Gaussian | StudentT):
        part, pooled = response(model).term.components[0], padding.pooled
        y = evaluate(part.call, pooled, part.env) if hasattr(part, "call") else pooled[part.name]
        scaler.response_std = np.std(np.reshape(y, (len(pooled), -1))[:, 0])
    for term in parent(model).common_terms.values():
        if term.prior is None and padding.is_in(term.term):
            stand_in = copy.copy(term)
            stand_in.data = _as_bambi_holds(term.term.eval_new_data(padding.pooled))
            stand_in.prior = spline_prior(model, stand_in)
            if stand_in.prior is None:
                stand_in.prior = prepare_prior(None, "common", True)
                scaler.scale_common(stand_in)
            term.prior = stand_in.prior
    for term in parent(model).group_specific_terms.values():
        if term.prior is None and padding.is_in(term.term.expr):
            slope = term.term.expr
            own, slope.data = slope.data, slope.eval_new_data(padding.pooled)
            term.prior = prepare_prior(None, "group_specific", True)
            scaler.scale_group_specific(term)
            slope.data = own
