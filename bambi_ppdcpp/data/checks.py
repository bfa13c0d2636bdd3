"""Conditions that aligned data must meet. Each check raises a ValueError that names the remedy.

The outcome must lie in the family's support. The design must be of a workable size, which is
checked before any matrix is built. Once it is built, it must be finite and of full column rank.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.linear import RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.families.traits import POSITIVE, Traits
from bambi_ppdcpp.messages import listing

MAX_COLUMNS = 1_000  # of the design matrix of the common effects
MAX_GROUPS = 10_000  # of one grouping factor
MAX_CELLS = 200_000_000  # rows times columns, or rows times groups


def check_outcome(usage: FormulaUsage, frame: pd.DataFrame, label: str) -> None:
    """Check the response's columns: outcomes, event indicators, weights and binomial trials."""
    for name, column in frame.items():
        use = usage.columns[name]
        if use.value and cells.is_numbers(column):
            check_support(
                usage.family, column.to_numpy(), name, label, on_time_scale=usage.on_time_scale
            )
        if use.event and not column.isin([0, 1]).all():
            codes = np.unique(column).tolist()
            raise ValueError(
                f"Column {name!r} in {label} holds {listing(codes)}, but the event of Surv() must "
                f"be 1 or true, and 0 or false if censored. {usage.event_advice(name, codes)}"
            )
        if use.weight and (negative := column < 0).any():
            raise ValueError(
                f"Column {name!r} in {label} has negative weights: {listing(column[negative])}. "
                "Correct them."
            )
    if usage.binomial is None:
        return
    # The trials may be a column, a Python variable, or a number written in the formula.
    successes, name = usage.binomial
    trials = frame[name] if name in frame else usage.namespace.get(str(name), name)
    trials = np.broadcast_to(trials, len(frame))
    if (invalid := (trials < 1) | (trials % 1 != 0)).any():
        raise ValueError(
            f"Column {name!r} in {label} must count trials, in whole numbers from 1, but has "
            f"{listing(trials[invalid])}. Correct them. A row of no trials can be dropped."
        )
    if (too_many := frame[successes].to_numpy() > trials).any():
        pairs = (
            f"{s:g}/{t:g}"
            for s, t in zip(frame[successes][too_many], trials[too_many], strict=True)
        )
        raise ValueError(
            f"Column {successes!r} in {label} has more successes than trials ({name!r}): "
            f"{listing(pairs)}. Correct them, and check the order in p(successes, trials)."
        )


def check_support(
    family: Traits, y: Array, name: str, label: str, *, on_time_scale: bool = False
) -> None:
    """Refuse outcomes `y` that the family cannot produce.

    `on_time_scale` says that these are the times of `Surv()`. Whatever the family, those must be
    positive, or 0 where a family for times allows it.
    """
    if on_time_scale and (negative := y < 0).any():
        raise ValueError(
            f"Column {name!r} in {label} has {negative.sum()} negative times "
            f"({listing(np.unique(y[negative]))}). Correct them: check that the start comes before "
            "the end, and that no code such as -99 stands for a missing time."
        )
    supports = [family.support]
    if on_time_scale and not (family.time and family.allows_zero):
        supports.append(POSITIVE)
    for support in supports:
        outside = ~support.contains(y)
        if outside.any():
            raise ValueError(
                f"Column {name!r} in {label} has {outside.sum()} values outside the support of the "
                f"{family.name} family ({listing(np.unique(y[outside]))}): they must be "
                f"{support.description}. " + _support_remedy(family, y[outside], on_time_scale)
            )


def _support_remedy(family: Traits, values: Array, on_time_scale: bool) -> str:
    """Advice for outcomes outside the support.

    It never suggests dropping the rows, since selecting rows by their outcome biases the result.
    """
    if family.two_levels:
        return (
            "Recode the column in every data set, so that 1 is the event and 0 is none. For "
            "counts, use p(successes, trials) with family='binomial'."
        )
    if np.any(values != 0) or np.isfinite(family.support.upper):
        return "Correct them, or choose another family."
    remedy = (
        "Replace a zero time by half the unit of recording, or use family='exponential' or "
        "'piecewise_exponential', which allow it."
    )
    if not on_time_scale and family.family_for_zeros:
        remedy += f" For amounts that can be zero, use family='{family.family_for_zeros}'."
    return remedy


def check_identifiers(usage: FormulaUsage, current: pd.DataFrame) -> None:
    """Refuse a predictor that looks like an ID: a factor with a level for each row, or very many.

    This runs before levels are matched between data sets, which would give a less useful error.
    """
    for use in usage.columns.values():
        if use.name not in current or not use.predictor or use.group_only or use.numeric:
            continue
        column = current[use.name]
        if not cells.is_text(column) and not use.factor:
            continue
        levels = column.unique()
        # Text that resembles numbers is dealt with in `columns`.
        is_factor = use.factor or not any(map(cells.resembles_number, levels[:20]))
        if is_factor and (len(levels) > MAX_COLUMNS or len(levels) == len(column) > 20):
            raise _too_large(f"Column {use.name!r}", len(levels), "levels", MAX_COLUMNS)


def check_size(usage: FormulaUsage, frames: Sequence[pd.DataFrame]) -> None:
    """Refuse a design that is too large, from the counts of levels alone.

    `frames` holds the current data first, and then each historical study.
    """
    current = frames[0]

    def count_levels(name: str) -> int:
        if name not in current:
            return 1
        if cells.is_text(current[name]):
            # In a single-arm trial, these include the levels that only the history has.
            return len(current[name].cat.categories)
        return int(current[name].nunique()) if usage.columns[name].factor else 1

    widths = []  # each common term, with its number of columns
    for term, names, grouping in usage.terms:
        if grouping:
            groups = prod(current[name].nunique() for name in names if name in current)
            limit = min(MAX_GROUPS, MAX_CELLS // len(current))
            if groups > limit:
                raise _too_large(f"The grouping factor {term!r}", groups, "groups", limit)
        else:
            widths.append((term, prod(max(count_levels(name) - 1, 1) for name in names)))
    columns = sum(width for _, width in widths)
    limit = min(MAX_COLUMNS, MAX_CELLS // sum(map(len, frames)))
    if columns > limit:
        widest, _ = max(widths, key=lambda pair: pair[1])
        raise _too_large(f"The design, whose widest term is {widest!r},", columns, "columns", limit)


def _too_large(what: str, size: int, unit: str, limit: int) -> ValueError:
    return ValueError(
        f"{what} has {size:,} {unit} in the current data, which is too large: the limit here is "
        f"{limit:,}, and fewer than the rows. An ID column used as a factor is the usual cause. "
        "Remove it from the formula, or merge its levels."
    )


def check_finite(X: Array, terms: Sequence[str], label: str) -> None:
    """Refuse NaN or infinity in a design matrix (rows, columns). `terms` names each column."""
    invalid = ~np.isfinite(X)
    if invalid.any():
        column = int(invalid.any(axis=0).argmax())
        raise ValueError(
            f"The term {terms[column]!r} is not finite in {invalid[:, column].sum()} rows of "
            f"{label} ({listing(np.unique(X[invalid[:, column], column]))}). Check for values "
            "that its function cannot take, such as the log of 0."
        )


def design_row_space(X: Array) -> RowSpace:
    """The row space of an unweighted design matrix, scaled so that units do not matter."""
    return RowSpace.of(X, np.ones(X.shape[-2]), column_scale(X))


def check_full_rank(X: Array, terms: Sequence[str], label: str = CURRENT) -> None:
    """Refuse a design matrix (rows, columns) that does not identify every coefficient.

    `terms` gives the term of each column. The error names those that the null space involves.
    """
    rows, columns = X.shape
    if rows < columns:
        raise ValueError(
            f"Too few rows in {label}: {rows}, for {columns} coefficients. Add rows, or "
            "drop terms from the formula."
        )
    involved = np.abs(design_row_space(X).null).max(axis=-1, initial=0) > 1e-6
    if involved.any():
        names = dict.fromkeys(term for term, flag in zip(terms, involved, strict=True) if flag)
        raise ValueError(
            f"The terms {listing(names, 10)} are collinear in {label}, so their effects "
            "cannot be told apart. Drop one of them, or merge levels that never occur together."
        )
