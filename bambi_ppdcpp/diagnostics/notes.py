"""The warnings that an analysis raises, and keeps in its result."""

from collections.abc import Mapping

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.borrowing.heterogeneity import p_same_level
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.data.overlap import label_notes
from bambi_ppdcpp.data.units import unit_notes
from bambi_ppdcpp.data.uses import Usage

LARGEST_PULL = 2
DISAGREEMENT = 0.05


def data_notes(usage: Usage, aligned: Aligned) -> dict[str, list[str]]:
    notes, earlier = {}, {aligned.current.label: aligned.current.frame}
    for name, source in aligned.studies.items():
        notes[name] = unit_notes(usage, aligned.current.frame, source.frame, source.label)
        notes[name] += label_notes(usage, source.frame, source.label, earlier)
        earlier[source.label] = source.frame
    return notes


def study_notes(analysis: Analysis, comparisons: Mapping[str, Comparison]) -> dict[str, list[str]]:
    borrowed = analysis.n_borrowed
    shared = [*analysis.borrowing.notes, *_shared_notes(analysis, sum(borrowed.values()))]
    notes = {}
    for name, comparison in comparisons.items():
        notes[name] = list(comparison.notes)
        if analysis.inputs.deaths.any():
            notes[name].append(
                "Every count is 0 or 1, where a Poisson outcome would often be higher. So the rows "
                "are read as patients who died or did not: they are counted as patients, and p_CM "
                "scores them as censored exponential times. The likelihood is the same."
            )
        if borrowed[name] != 0 and _extrapolates(comparison):
            notes[name].append(
                f"The current rows lie far outside the covariates of {comparison.label}. p_CM does "
                "not reliably detect such a shift, and the borrowing rests on extrapolation."
            )
        if borrowed[name] != 0 or analysis.borrowing.equivalent:
            notes[name] += shared
    return notes


def _shared_notes(analysis: Analysis, total: float) -> list[str]:
    """Those that concern the history as a whole."""
    notes, n, pull = [], analysis.inputs.n.item(), analysis.figures["pull"]
    plain = not analysis.borrowing.equivalent
    if plain and total > n * (1 + 1e-9) > 0:
        notes.append(
            f"More rows are borrowed ({total:.1f}) than the current data have comparable rows "
            f"({n:g}), so the history outweighs them. To cap it, pass max_borrowed='current'."
        )
    if abs(pull) > LARGEST_PULL:
        rows = "current rows'" if analysis.inputs.comparable.all() else "current controls'"
        notes.append(
            f"Borrowing moved the {rows} mean {'up' if pull > 0 else 'down'} by {abs(pull):.1f} of "
            "its standard errors: the history conflicts with them, and is borrowed all the same. "
            f"{_remedies(analysis)} Check the conclusion with sensitivity()."
        )
    if plain and total > 0 and (p := _p_same_level(analysis)) < DISAGREEMENT:
        notes.append(
            f"The historical studies disagree among themselves beyond chance (p = {p:.2g}), which "
            "weights do not allow for. borrow=MetaAnalytic() does, with no `max_borrowed`."
        )
    return notes


def _remedies(analysis: Analysis) -> str:
    if analysis.borrowing.equivalent:
        return "Allow for more drift, or give the vague part of a Robust mixture more weight."
    if analysis.spec.proper:
        return (
            "Bound the harm with borrow=Robust('ppdcpp'), or allow for drift with MetaAnalytic()."
        )
    return "Allow for drift with borrow=MetaAnalytic(), or use Robust('ppdcpp') with proper priors."


def _p_same_level(analysis: Analysis) -> float:
    """Among the studies that the user has not switched off."""
    rules = analysis.borrowing.rules
    studies = [rows for name, rows in analysis.inputs.studies.items() if rules[name] != "none"]
    if len(studies) < 2 or analysis.spec.family is None:
        return np.nan
    return p_same_level(analysis.spec, studies)


def _extrapolates(comparison: Comparison) -> bool:
    """Whether the typical current row is over 3 SDs further out than a historical one may be.

    The rows' total weight times the leverage is 1 plus the squared Mahalanobis distance, and
    averages the rank over the historical rows.
    """
    space, rows = comparison.historical_space, comparison.historical
    leverage = space.leverage(comparison.overlap.design(comparison.current))[comparison.comparable]
    limit = 2 * space.rank.item() + 9
    return len(leverage) > 0 and bool(np.median(leverage) * np.sum(rows.size * rows.weight) > limit)
