"""Warnings that a historical study may not be recorded as the current data are.

`unit_notes` looks for a numeric column in other units, with other codes, or with a range that does
not overlap. `label_notes` looks for patient numbers that two data sets reuse, which a
group-specific term would take for one patient. These are heuristics, so they warn and never refuse.
A "note" is the text of one warning.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import listing

# Names of grouping factors. Data sets may well share places, but seldom people.
PLACES = re.compile(r"(?i)site|cent(er|re)|clinic|hosp|study|trial|countr|region|inst")
PEOPLE = re.compile(r"(?i)subj|patient|person|particip|^(pat|pt|p)?[_. ]?(id|no|nr|num)$")
# Under another name, this many shared groups with at most this many rows each look like patients.
MANY_GROUPS, FEW_ROWS = 10, 12

# The ratio of root mean squares that suggests other units. It is a little under 10, so that
# millimetres against centimetres are caught despite sampling noise.
SUSPICIOUS_RATIO = 8


def unit_notes(
    usage: FormulaUsage, current: pd.DataFrame, study: pd.DataFrame, label: str
) -> list[str]:
    """Warnings of numeric columns whose units, codes or range seem to differ in `study`."""
    numeric = [name for name in current if cells.is_numbers(current[name])]
    notes = (
        _column_note(usage.columns[name], usage, current[name], study[name], label)
        for name in numeric
    )
    return [note for note in notes if note]


def _column_note(
    use: ColumnUse, usage: FormulaUsage, current: pd.Series, study: pd.Series, label: str
) -> str | None:
    """The warning for one numeric column, if it needs one."""
    if use.factor or use.amount:
        return None

    # A column with few values holds codes, such as 0/1 in one data set and 1/2 in the other.
    current_codes, study_codes = _distinct_values(current), _distinct_values(study)
    n_current, n_study = len(current_codes), len(study_codes)
    study_has_others = not np.isin(study_codes, current_codes).all()
    if use.predictor and n_current == 1:  # a single arm, which must differ from its history
        return None
    if use.predictor and n_current == 2 and n_study <= 2:
        return (
            _codes_note(use.name, current_codes, study_codes, label) if study_has_others else None
        )
    if use.decides_event and max(n_current, n_study) <= cells.MAX_CODES:
        current_has_others = not np.isin(current_codes, study_codes).all()
        if study_has_others and current_has_others and min(n_current, n_study) > 1:
            return _codes_note(use.name, current_codes, study_codes, label)
        return None

    # Binary outcomes, and the response's indicators and bounds, are not compared in size.
    if not use.predictor and (usage.family.two_levels or (not use.value and use.numeric)):
        return None
    current_size, study_size = _root_mean_square(current), _root_mean_square(study)
    smaller, larger = min(current_size, study_size), max(current_size, study_size)
    is_measurement = not use.predictor or n_current > 2
    if is_measurement and smaller > 0 and larger > SUSPICIOUS_RATIO * smaller:
        return (
            f"Column {use.name!r} may be in other units in {label}: its typical size is "
            f"{study_size:.3g} there, and {current_size:.3g} in the current data. "
            "If so, convert it."
        )
    return _range_note(use.name, current, study, label) if use.predictor else None


def _root_mean_square(column: pd.Series) -> float:
    return np.sqrt(np.mean(column.to_numpy(dtype=float) ** 2))


def _distinct_values(column: pd.Series) -> Array:
    """A column's distinct values, or just enough of them to show that they are not codes."""
    values = column.to_numpy(dtype=float)
    early = pd.unique(values[:1000])
    return np.asarray(early if len(early) > cells.MAX_CODES else pd.unique(values))


def _codes_note(name: str, current_codes: Array, study_codes: Array, label: str) -> str:
    return (
        f"Column {name!r} holds {sorted(current_codes.tolist())} in the current data but "
        f"{sorted(study_codes.tolist())} in {label}. If these are codes, make them match."
    )


def _range_note(name: str, current: pd.Series, study: pd.Series, label: str) -> str | None:
    """A warning if a covariate's ranges in the two data sets do not overlap."""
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
    """Warnings of groups that look like patients, and have the same labels in another data set.

    `others` holds the frames to compare `study` with, under their names in messages.
    """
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
    """Whether groups are patients, judged by the column's name or else by the groups' sizes."""
    if PEOPLE.search(name):
        return True
    return not PLACES.search(name) and len(sizes) >= MANY_GROUPS and sizes.median() <= FEW_ROWS


def _reuse_note(name: str, shared: pd.Series, column: pd.Series, label: str, other: str) -> str:
    if cells.is_numbers(column):
        digits = len(f"{column.abs().max():.0f}")
        shift = 10**digits * 1000
        renamed = f"pd.to_numeric(data[{name!r}]) + {shift}"
    else:
        renamed = f"'old ' + data[{name!r}].astype(str)"
    return (
        f"Column {name!r} has {len(shared)} labels ({listing(shared.index, 3)}) in both {other} "
        f"and {label}, and each is modelled as one group with one effect. If they are different "
        f"patients whose numbers were reused, give {label} labels that no other data set has, as "
        f"in data[{name!r}] = {renamed}."
    )
