"""Signs that a variable is in other units, or has other codes, in the history."""

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.uses import Usage

# A little under 10, so that millimetres against centimetres are caught despite sampling noise.
SUSPICIOUS_RATIO = 8


def unit_notes(usage: Usage, current: pd.DataFrame, study: pd.DataFrame, label: str) -> list[str]:
    notes = []
    for name in current:
        use = usage.columns[name]
        if use.factor or use.amount or not cells.is_numbers(current[name]):
            continue
        now, past = (frame[name].to_numpy(dtype=float) for frame in (current, study))
        codes = pd.unique(now)
        if len(codes) <= 2 and use.predictor:
            others = pd.unique(past)
            if len(others) <= 2 and not np.isin(others, codes).all():
                notes.append(
                    f"Column {name!r} holds {sorted(codes.tolist())} in the current data but "
                    f"{sorted(others.tolist())} in {label}. If these are codes, make them match."
                )
            continue
        if not use.predictor and (usage.family == "bernoulli" or (not use.value and use.numeric)):
            continue
        sizes = [np.sqrt(np.mean(values**2)) for values in (now, past)]
        if min(sizes) > 0 and max(sizes) > SUSPICIOUS_RATIO * min(sizes):
            notes.append(
                f"Column {name!r} may be in other units in {label}: its typical size is "
                f"{sizes[1]:.3g} there, and {sizes[0]:.3g} in the current data. If so, convert it."
            )
    return notes
