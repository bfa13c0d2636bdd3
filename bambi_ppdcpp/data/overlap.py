"""Signs that the history shares too little with the current data, or more than it should."""

import re
from collections.abc import Mapping

import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.uses import Usage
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
    usage: Usage, study: pd.DataFrame, label: str, others: Mapping[str, pd.DataFrame]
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
