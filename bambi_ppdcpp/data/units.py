"""Signs that a variable is in other units, or has other codes or another range, in the history."""

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.overlap import range_note
from bambi_ppdcpp.data.uses import Usage, Use

# A little under 10, so that millimetres against centimetres are caught despite sampling noise.
SUSPICIOUS_RATIO = 8


def unit_notes(usage: Usage, current: pd.DataFrame, study: pd.DataFrame, label: str) -> list[str]:
    numeric = [name for name in current if cells.is_numbers(current[name])]
    notes = (
        _note(usage.columns[name], usage, current[name], study[name], label) for name in numeric
    )
    return [note for note in notes if note]


def _note(use: Use, usage: Usage, current: pd.Series, study: pd.Series, label: str) -> str | None:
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
