"""Signs that two sources differ in their units or ranges, or share labels by accident."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing

PLACES = re.compile(r"(?i)site|cent(er|re)|clinic|hosp|study|trial|countr|region|inst")
PEOPLE = re.compile(r"(?i)subj|patient|person|particip|^(pat|pt|p)?[_. ]?(id|no|nr|num)$")
# Under another name, this many shared groups with at most this many rows each look like patients.
MANY_GROUPS, FEW_ROWS = 10, 12


def range_note(name: str, current: pd.Series, study: pd.Series, label: str) -> str | None:
    """A covariate whose values in the two sources lie wholly apart."""
    if study.min() <= current.max() and current.min() <= study.max():
        return None
    return (
        f"Column {name!r} runs from {current.min():.4g} to {current.max():.4g} in the current "
        f"data, but from {study.min():.4g} to {study.max():.4g} in {label}. The ranges do not "
        "overlap, so what is borrowed rests on the formula's shape beyond the data. Check the "
        "column's units and origin, and whether these are the same kind of patients."
    )


def label_notes(
    usage: FormulaUsage, study: pd.DataFrame, label: str, others: Mapping[str, pd.DataFrame]
) -> list[str]:
    """Groups that look like patients, and bear the same labels in one of the `others`."""
    notes = []
    for names in dict.fromkeys(tuple(names) for _, names, grouping in usage.terms if grouping):
        columns = [name for name in names if name in study and usage.columns[name].group_only]
        if not columns:
            continue
        name = max(columns, key=lambda column: study[column].nunique())
        keys = [column for column in names if column in study]
        sizes = study.groupby(keys, observed=True).size()
        for other_label, other in others.items():
            shared = sizes[sizes.index.isin(other.groupby(keys, observed=True).size().index)]
            if len(shared) and _are_patients(name, shared):
                notes.append(_reuse_note(name, shared, study[name], label, other_label))
                break
    return notes


def _are_patients(name: str, sizes: pd.Series) -> bool:
    if PEOPLE.search(name):
        return True
    return not PLACES.search(name) and len(sizes) >= MANY_GROUPS and sizes.median() <= FEW_ROWS


def _reuse_note(name: str, shared: pd.Series, column: pd.Series, label: str, other: str) -> str:
    if cells.is_numbers(column):
        renamed = f"pd.to_numeric(data[{name!r}]) + {10 ** len(f'{column.abs().max():.0f}') * 1000}"
    else:
        renamed = f"'old ' + data[{name!r}].astype(str)"
    return (
        f"Column {name!r} has {len(shared)} labels ({listing(shared.index, 3)}) in both {other} "
        f"and {label}, and each is modelled as one group with one effect. If they are different "
        f"patients whose numbers were reused, give {label} labels that no other data set has, as "
        f"in data[{name!r}] = {renamed}."
    )


# A little under 10, so that millimetres against centimetres are caught despite sampling noise.
SUSPICIOUS_RATIO = 8


def unit_notes(
    usage: FormulaUsage, current: pd.DataFrame, study: pd.DataFrame, label: str
) -> list[str]:
    numeric = [name for name in current if cells.is_numbers(current[name])]
    notes = (
        _note(usage.columns[name], usage, current[name], study[name], label) for name in numeric
    )
    return [note for note in notes if note]


def _note(
    use: ColumnUse, usage: FormulaUsage, current: pd.Series, study: pd.Series, label: str
) -> str | None:
    if use.factor or use.amount:
        return None
    codes, others = _codes(current), _codes(study)
    foreign = not np.isin(others, codes).all()
    if use.predictor and len(codes) == 1:  # a single arm, which must differ from its history
        return None
    if use.predictor and len(codes) == 2 and len(others) <= 2:
        return _codes_note(use.name, codes, others, label) if foreign else None
    if use.decides_event and max(len(codes), len(others)) <= cells.MAX_CODES:
        apart = foreign and not np.isin(codes, others).all() and min(len(codes), len(others)) > 1
        return _codes_note(use.name, codes, others, label) if apart else None
    if not use.predictor and (usage.family.two_levels or (not use.value and use.numeric)):
        return None
    now, past = (np.sqrt(np.mean(column.to_numpy(dtype=float) ** 2)) for column in (current, study))
    ratio_counts = not use.predictor or len(codes) > 2
    if ratio_counts and min(now, past) > 0 and max(now, past) > SUSPICIOUS_RATIO * min(now, past):
        return (
            f"Column {use.name!r} may be in other units in {label}: its typical size is "
            f"{past:.3g} there, and {now:.3g} in the current data. If so, convert it."
        )
    return range_note(use.name, current, study, label) if use.predictor else None


def _codes(column: pd.Series) -> Array:
    """A column's distinct values, or just enough of them to show that they are not codes."""
    values = column.to_numpy(dtype=float)
    early = pd.unique(values[:1000])
    return np.asarray(early if len(early) > cells.MAX_CODES else pd.unique(values))


def _codes_note(name: str, codes: Array, others: Array, label: str) -> str:
    return (
        f"Column {name!r} holds {sorted(codes.tolist())} in the current data but "
        f"{sorted(others.tolist())} in {label}. If these are codes, make them match."
    )
