"""Find the predictors that are constant in the current data but vary once the history is added.

The usual example is the treatment in a single-arm trial. The current data alone normally fix how
every term is coded, but they cannot give such a predictor its contrasts or its scale. So this
module pads the current data with a few rows that show the values they lack. The padding serves only
to build the design: `backend.patches.constant_terms` removes it before any prior is set.

A `component` here is formulae's object for one variable or call within a term.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import formulae
import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS
from formulae.environment import Environment
from formulae.transforms import TRANSFORMS

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.checks import MAX_COLUMNS
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design.formula import BY_LEVELS_PRESENT
from bambi_ppdcpp.design.functions import formula_texts
from bambi_ppdcpp.design.terms import evaluate
from bambi_ppdcpp.messages import listing

# The padding also takes this many of each study's first rows, so that interactions vary too.
SAMPLE_ROWS = 20


@dataclass(frozen=True, eq=False)
class ConstantTerms:
    """The variables and calls that are constant in the current data, and the rows that code them.

    If nothing is constant, all three frames are the current data.
    """

    current: pd.DataFrame
    padded: pd.DataFrame  # the current rows, then a few that show the values they lack
    pooled: pd.DataFrame  # the rows of every source, if any variable is constant
    constant: frozenset[str] = field(default_factory=frozenset)  # names of variables and calls

    def basis(self, component: Any) -> pd.DataFrame:
        """The rows in which a variable or call takes every level that it has."""
        return self.padded if component.name in self.constant else self.current

    def affects(self, term: Any) -> bool:
        """Whether one of formulae's terms contains a constant variable or call."""
        return any(component.name in self.constant for component in getattr(term, "components", []))


def find_constant_terms(
    formula: Any,
    usage: FormulaUsage,
    current: pd.DataFrame,
    studies: Sequence[pd.DataFrame],
    functions: Mapping[str, Any],
) -> ConstantTerms:
    """Find what is constant in the aligned `current` frame, and pad it with historical rows.

    A main effect that is constant in the history too, at the same value, is refused. `functions`
    are those that Bambi lets a formula call, beyond formulae's.
    """
    env = Environment([TRANSFORMS, ENCODINGS, usage.namespace, functions])
    candidates = list(_constant_components(formula, current, env))
    outcome, outcome_rows = _absent_outcome_rows(formula, usage, current, studies)
    if not candidates and outcome is None:
        return ConstantTerms(current, current, current)

    # Choose the padding: the first row with each distinct value, and a sample of each study.
    pooled = pd.concat([current, *studies], ignore_index=True)
    constant, chosen = set(), np.zeros(len(pooled), dtype=bool)
    for component, is_main_effect in candidates:
        values = _values(component, pooled, env)
        if values is None:
            continue
        if not _is_constant(values) and not _is_constant_in(component, pooled):
            constant.add(component.name)
            first = ~pd.DataFrame(values).duplicated().to_numpy()
            chosen |= first & (np.cumsum(first) <= MAX_COLUMNS)
        elif is_main_effect:
            raise _constant_everywhere_error(component, current)
    if constant:
        for start in np.cumsum([len(frame) for frame in (current, *studies[:-1])]):
            chosen[start : start + SAMPLE_ROWS] = True
    chosen[: len(current)] = False

    # The padding must bring no new group or outcome, so it copies those of the first current row.
    padding = current.iloc[np.zeros(chosen.sum(), dtype=int)].reset_index(drop=True)
    for name in current:
        if usage.columns[name].predictor and not usage.columns[name].grouping:
            padding[name] = pooled[name][chosen].array
    frames = [frame for frame in (current, padding, *outcome_rows) if len(frame)]
    names = frozenset([*constant, outcome] if outcome else constant)
    return ConstantTerms(current, pd.concat(frames, ignore_index=True), pooled, names)


def _constant_components(
    formula: Any, current: pd.DataFrame, env: Environment
) -> Iterator[tuple[Any, bool]]:
    """Each constant variable or call that makes a term inestimable, and if it is a main effect.

    A constant does so if it is a factor, if it is 0, or if the rest of its term is constant too. A
    non-zero number times something that varies can still be estimated.
    """
    for text in formula_texts(formula):
        description = formulae.model_description(text)
        terms = [(term, True) for term in description.common_terms]
        terms += [(term.expr, False) for term in description.group_terms]
        for term, common in terms:
            components = getattr(term, "components", [])
            values = [_constant_value(component, current, env) for component in components]
            for component, value in zip(components, values, strict=True):
                factor = any(
                    current[name].dtype == "category" for name in _columns(component, current)
                )
                if value is not None and (factor or value == 0 or None not in values):
                    yield component, common and len(components) == 1


def _constant_value(component: Any, current: pd.DataFrame, env: Environment) -> Any:
    """The one value that a variable or call has in the current data, or None if it varies."""
    if not _columns(component, current) or (
        hasattr(component, "call") and component.call.callee == "offset"
    ):
        return None
    if _is_constant_in(component, current):  # a function of it, such as scale(), may have no value
        return current[_columns(component, current)[0]].iloc[0]
    values = _values(component, current, env) if hasattr(component, "call") else None
    return values.flat[0] if values is not None and _is_constant(values) else None


def _columns(component: Any, frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name in component.var_names]


def _is_constant_in(component: Any, frame: pd.DataFrame) -> bool:
    """Whether every column that a variable or call uses is constant in `frame`."""
    return all((frame[name] == frame[name].iloc[0]).all() for name in _columns(component, frame))


def _is_constant(values: Array) -> bool:
    return bool(np.all(values == values[:1]))


def _values(component: Any, frame: pd.DataFrame, env: Environment) -> Array | None:
    """The values of a variable or call, or None if the call fails.

    Such a call is evaluated again later, and its error is reported then.
    """
    if not hasattr(component, "call"):
        return np.asarray(frame[component.name])
    try:
        return np.atleast_1d(evaluate(deepcopy(component.call), frame, env))
    except Exception:
        return None


def _constant_everywhere_error(component: Any, current: pd.DataFrame) -> ValueError:
    if hasattr(component, "call"):
        what = f"The term {component.name!r} is constant in the current data"
    else:
        what = f"Column {component.name!r} is constant in the current data"
        what += f" ({listing(current[component.name][:1])})"
    return ValueError(
        f"{what} and in the history, so nothing can estimate its effect. Remove it from the "
        "formula. If it is the treatment of a single-arm trial, give the historical controls "
        "another value."
    )


def _absent_outcome_rows(
    formula: Any, usage: FormulaUsage, current: pd.DataFrame, studies: Sequence[pd.DataFrame]
) -> tuple[str | None, list[pd.DataFrame]]:
    """The name of a response such as `B(y, 'yes')`, and a row for each level the current data lack.

    Such functions code by the levels present, so a trial with no events needs padding too. If none
    is needed, the result is (None, []).
    """
    component = formulae.model_description(formula_texts(formula)[0]).response.term.components[0]
    if not hasattr(component, "call") or component.call.callee not in BY_LEVELS_PRESENT:
        return None, []
    rows = []
    for name in _columns(component, current):
        column = current[name]
        if cells.is_text(column):
            levels = set(column.cat.categories)
        else:
            levels = set(column).union(*(study[name].unique() for study in studies))
            levels = levels if len(levels) == 2 and usage.family.two_levels else set()
        for level in sorted(levels - set(column.unique())):
            rows.append(current[:1].assign(**{name: pd.array([level], dtype=column.dtype)}))
    return (component.name if rows else None), rows
