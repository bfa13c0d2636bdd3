"""The warnings that an analysis raises, and keeps in its result."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.borrowing.heterogeneity import p_same_level
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.data.overlap import label_notes
from bambi_ppdcpp.data.repeats import repeat_notes
from bambi_ppdcpp.data.units import unit_notes
from bambi_ppdcpp.data.uses import Usage

LARGEST_PULL = 2
DISAGREEMENT = 0.05


def data_notes(usage: Usage, aligned: Aligned) -> dict[str, list[str]]:
    notes, earlier = {}, {aligned.current.label: aligned.current.frame}
    repeats = repeat_notes(usage, aligned)
    for name, source in aligned.studies.items():
        notes[name] = unit_notes(usage, aligned.current.frame, source.frame, source.label)
        notes[name] += label_notes(usage, source.frame, source.label, earlier) + repeats[name]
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
        elif "congruence" in analysis.weights[name].details and _ends_at_events(analysis.inputs):
            notes[name].append(
                "Rows with an event have less exposure than their rate implies, as when follow-up "
                "ends at the event. p_CM is then wrong, and borrows most at the wrong hazard. If "
                "so, write the response as Surv(time, event), with family='exponential'."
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
        what = "hazard" if analysis.spec.family and analysis.spec.family.baseline else "mean"
        notes.append(
            f"Borrowing moved the {rows} {what} by {abs(pull):.1f} of "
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
    """A mixture is not offered: under wide priors on several terms it can fail to switch."""
    if len(analysis.mixture) > 1:
        return (
            "A mixture lets go of the history only if its vague part predicts the data better, so "
            "give every term a narrower prior, or use borrow=MetaAnalytic()."
        )
    if analysis.borrowing.equivalent:
        return "Allow for more drift, with a wider prior on its SD."
    return "Allow for drift with borrow=MetaAnalytic() and no `max_borrowed`, or borrow less."


def _ends_at_events(inputs: Inputs) -> bool:
    """Whether single events crowd into the short exposures, by a score test on the offset."""
    y, offset = inputs.current.y[0], inputs.current.offset[0]
    if inputs.spec.link not in ("log", "cloglog") or not np.ptp(offset) or not y.any():
        return False
    if np.mean(np.isin(y, (0, 1))) < 0.9:
        return False
    expected = y.sum() * special.softmax(offset)
    centred = offset - np.average(offset, weights=expected)
    return bool(y @ centred < -5 * np.sqrt(expected @ centred**2))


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
