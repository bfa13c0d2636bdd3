"""Event times that are tied, because they were seen at visits or recorded in whole units."""

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows

# Times count as tied once two events share their time with this probability. Below it, ties move
# p_CM by less than about 0.005.
HEAVY_TIES = 0.02
LARGE_GROUP = 5  # among few events, smaller groups of equal times reach that probability by chance


def is_tied(time: Array, event: Array) -> Array:
    """Whether each trial's event times are heavily tied. Both arrays are (trials, rows)."""
    ordered = np.sort(np.where(event, time, np.nan), axis=-1)
    repeats = np.pad(ordered[:, 1:] == ordered[:, :-1], [(0, 0), (1, 0)])
    position = np.arange(ordered.shape[-1])
    first_of_run = np.maximum.accumulate(np.where(repeats, 0, position), axis=-1)
    earlier_ties = position - first_of_run
    tied_pairs, largest_group = earlier_ties.sum(axis=-1), earlier_ties.max(axis=-1) + 1
    events = np.isfinite(ordered).sum(axis=-1)
    return (largest_group >= LARGE_GROUP) & (tied_pairs >= HEAVY_TIES * events * (events - 1) / 2)


def has_tied_events(rows: Rows) -> Array:
    return is_tied(rows.y, (rows.censoring == 0) & (rows.weight > 0))
