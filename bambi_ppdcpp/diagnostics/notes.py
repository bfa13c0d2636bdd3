"""The warnings that an analysis raises, and keeps in its result."""

from collections.abc import Mapping

import numpy as np

from bambi_ppdcpp.borrowing.apply import n_borrowed, n_comparable
from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.data.units import unit_notes
from bambi_ppdcpp.data.uses import Usage


def data_notes(usage: Usage, aligned: Aligned) -> dict[str, list[str]]:
    return {
        name: unit_notes(usage, aligned.current.frame, source.frame, source.label)
        for name, source in aligned.studies.items()
    }


def study_notes(
    comparisons: Mapping[str, Comparison], weights: Mapping[str, Weights]
) -> dict[str, list[str]]:
    borrowed = {name: n_borrowed(c, weights[name]).item() for name, c in comparisons.items()}
    total, n = sum(borrowed.values()), n_comparable(comparisons).item()
    notes = {}
    for name, comparison in comparisons.items():
        notes[name] = list(comparison.notes)
        if borrowed[name] > 0 and _extrapolates(comparison):
            notes[name].append(
                f"The current rows lie far outside the covariates of {comparison.label}. p_CM does "
                "not reliably detect such a shift, and the borrowing rests on extrapolation."
            )
        if borrowed[name] > 0 and total > n * (1 + 1e-9):
            notes[name].append(
                f"More rows are borrowed ({total:.1f}) than the current data have comparable rows "
                f"({n:g}), so the history outweighs them. To cap it, pass max_borrowed='current'."
            )
    return notes


def _extrapolates(comparison: Comparison) -> bool:
    """Whether the typical current row is over 3 SDs further out than a historical one may be.

    m times the leverage is 1 plus the squared Mahalanobis distance, and averages the rank over
    the historical rows.
    """
    leverage = comparison.historical_leverage()[comparison.comparable]
    limit = 2 * comparison.historical_space.rank.item() + 9
    return len(leverage) > 0 and bool(np.median(leverage) * comparison.m.item() > limit)
