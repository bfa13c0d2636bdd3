"""Find what the current rows cannot code by themselves, such as the treatment of a single arm."""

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

# So many of each study's rows go along, so that an interaction varies too.
SAMPLE_ROWS = 20


@dataclass(frozen=True, eq=False)
class ConstantTerms:
    """The current rows, and the rows that code what is constant in them."""

    current: pd.DataFrame
    padded: pd.DataFrame  # the current rows, then a few that show the values they lack
    pooled: pd.DataFrame  # the rows of every source, if any variable is constant
    constant: frozenset[str] = field(default_factory=frozenset)  # names of variables and calls

    def basis(self, part: Any) -> pd.DataFrame:
        """Rows that show one of formulae's variables or calls every level that it has."""
        return self.padded if part.name in self.constant else self.current

    def is_in(self, term: Any) -> bool:
        return any(part.name in self.constant for part in getattr(term, "components", []))


def find_constant_terms(
    formula: Any,
    usage: FormulaUsage,
    current: pd.DataFrame,
    studies: Sequence[pd.DataFrame],
    functions: Mapping[str, Any],
) -> ConstantTerms:
    """`functions` are those that the back end adds to formulae's own."""
    env = Environment([TRANSFORMS, ENCODINGS, usage.namespace, functions])
    suspects = list(_constant_parts(formula, current, env))
    outcome, witnesses = _outcome_witnesses(formula, usage, current, studies)
    if not suspects and outcome is None:
        return ConstantTerms(current, current, current)

    pooled = pd.concat([current, *studies], ignore_index=True)
    constant, shown = set(), np.zeros(len(pooled), dtype=bool)
    for part, alone in suspects:
        values = _values(part, pooled, env)
        if values is None:
            continue
        if not _is_constant(values) and not _is_constant_in(part, pooled):
            constant.add(part.name)
            first = ~pd.DataFrame(values).duplicated().to_numpy()
            shown |= first & (np.cumsum(first) <= MAX_COLUMNS)
        elif alone:
            raise _constant_everywhere(part, current)
    if constant:
        for start in np.cumsum([len(frame) for frame in (current, *studies[:-1])]):
            shown[start : start + SAMPLE_ROWS] = True
    shown[: len(current)] = False

    # The added rows must bring no group and no outcome of their own.
    added = current.iloc[np.zeros(shown.sum(), dtype=int)].reset_index(drop=True)
    for name in current:
        if usage.columns[name].predictor and not usage.columns[name].grouping:
            added[name] = pooled[name][shown].array
    frames = [frame for frame in (current, added, *witnesses) if len(frame)]
    names = frozenset([*constant, outcome] if outcome else constant)
    return ConstantTerms(current, pd.concat(frames, ignore_index=True), pooled, names)


def _constant_parts(
    formula: Any, current: pd.DataFrame, env: Environment
) -> Iterator[tuple[Any, bool]]:
    """Each variable or call that leaves a term with nothing to estimate, and if it is the term."""
    for text in formula_texts(formula):
        description = formulae.model_description(text)
        terms = [(term, True) for term in description.common_terms]
        terms += [(term.expr, False) for term in description.group_terms]
        for term, common in terms:
            parts = getattr(term, "components", [])
            values = [_constant_value(part, current, env) for part in parts]
            for part, value in zip(parts, values, strict=True):
                factor = any(current[name].dtype == "category" for name in _columns(part, current))
                if value is not None and (factor or value == 0 or None not in values):
                    yield part, common and len(parts) == 1


def _constant_value(part: Any, current: pd.DataFrame, env: Environment) -> Any:
    """The one value that a part has in the current data, or None."""
    if not _columns(part, current) or (hasattr(part, "call") and part.call.callee == "offset"):
        return None
    if _is_constant_in(part, current):  # a function of it, such as scale(), may have no value
        return current[_columns(part, current)[0]].iloc[0]
    values = _values(part, current, env) if hasattr(part, "call") else None
    return values.flat[0] if values is not None and _is_constant(values) else None


def _columns(part: Any, frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name in part.var_names]


def _is_constant_in(part: Any, frame: pd.DataFrame) -> bool:
    return all((frame[name] == frame[name].iloc[0]).all() for name in _columns(part, frame))


def _is_constant(values: Array) -> bool:
    return bool(np.all(values == values[:1]))


def _values(part: Any, frame: pd.DataFrame, env: Environment) -> Array | None:
    """None for a call that fails. It is evaluated again later, and reports its error then."""
    if not hasattr(part, "call"):
        return np.asarray(frame[part.name])
    try:
        return np.atleast_1d(evaluate(deepcopy(part.call), frame, env))
    except Exception:
        return None


def _constant_everywhere(part: Any, current: pd.DataFrame) -> ValueError:
    if hasattr(part, "call"):
        what = f"The term {part.name!r} is constant in the current data"
    else:
        what = f"Column {part.name!r} is constant in the current data"
        what += f" ({listing(current[part.name][:1])})"
    return ValueError(
        f"{what} and in the history, so nothing can estimate its effect. Remove it from the "
        "formula. If it is the treatment of a single-arm trial, give the historical controls "
        "another value."
    )


def _outcome_witnesses(
    formula: Any, usage: FormulaUsage, current: pd.DataFrame, studies: Sequence[pd.DataFrame]
) -> tuple[str | None, list[pd.DataFrame]]:
    """For a response such as `B(y, 'yes')`: its name, and a row for each level that is absent."""
    part = formulae.model_description(formula_texts(formula)[0]).response.term.components[0]
    if not hasattr(part, "call") or part.call.callee not in BY_LEVELS_PRESENT:
        return None, []
    rows = []
    for name in _columns(part, current):
        column = current[name]
        if cells.is_text(column):
            levels = set(column.cat.categories)
        else:
            levels = set(column).union(*(study[name].unique() for study in studies))
            levels = levels if len(levels) == 2 and usage.family.two_levels else set()
        for level in sorted(levels - set(column.unique())):
            rows.append(current[:1].assign(**{name: pd.array([level], dtype=column.dtype)}))
    return (part.name if rows else None), rows
