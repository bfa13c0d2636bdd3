"""Warnings that a patient has more than one row, where the model takes each row for a patient.

Such rows count twice, and make the intervals too narrow. The usual causes are a table with several
endpoints, duplicated rows, repeated measures with no patient effect, and a patient who is in two
data sets. The formula seldom names the patient, so identifiers, visits and sites are recognised by
their column names, including those of the CDISC standards. These are heuristics, so they warn and
never refuse.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.consistency import FEW_ROWS
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.messages import listing

# These patterns match a whole column name, in lower case and with only its letters and digits.
ID_SUFFIX = "(id|no|nr|num|number|code|identifier)"
IDENTIFIER = re.compile(
    f"(u|unique)?(subj|subject|patient|participant|person){ID_SUFFIX}?|(pat|pt|record){ID_SUFFIX}|p?id|mrn"
)
UNIQUE_IDENTIFIER = re.compile("usubjid|unique.*")  # across sites and studies
ENDPOINT = re.compile("paramcd|param|endpoint")
VISIT = re.compile("a?visit.*|atpt.*|a?period|occasion|wave|(time|day|week|month)(s|point)?")
SITE = re.compile(f"(site|center|centre|clinic|hospital|study|trial|country)({ID_SUFFIX}|name)?")
ARM = re.compile("(act)?arm(cd)?|trt.*|treat.*|group|cohort")
# A column with at most this many values may label the arms of a trial.
MAX_ARMS = 6
# Up to this p-value, equal rows under equal identifiers are not put down to chance.
MAX_P_VALUE = 1e-6


def repeat_notes(usage: FormulaUsage, aligned: Aligned) -> dict[str, list[str]]:
    """The warnings for each study, by its name. One about the current data is listed under all."""
    current, *studies = (_Patients.of(usage, source) for source in aligned.sources)
    current_notes = _notes_within(usage, current)
    notes = {
        name: current_notes + _notes_within(usage, study)
        for name, study in zip(aligned.studies, studies, strict=True)
    }
    # Where the formula has the identifier, shared labels are one group, and have their own note.
    identified = [
        (name, patients)
        for name, patients in zip(["", *aligned.studies], [current, *studies], strict=True)
        if patients.identifier is not None and not patients.is_modelled(usage)
    ]
    if len(identified) > 1:
        hashes = [patients.first_rows() for _, patients in identified]
        for k, (name, patients) in enumerate(identified):
            for j, (_, earlier) in enumerate(identified[:k]):
                if note := _overlap_note(patients, earlier, hashes[k], hashes[j]):
                    notes[name].append(note)
                    break
    return notes


@dataclass(frozen=True)
class _Patients:
    """The rows of one data set that are kept, and its column of identifiers if it has one."""

    source: Source
    frame: pd.DataFrame
    identifier: Hashable | None

    @classmethod
    def of(cls, usage: FormulaUsage, source: Source) -> "_Patients":
        """Find the identifier among the columns or the index, preferring that with most values."""
        frame = source.original if source.kept.all() else source.original[source.kept]
        indexed = [
            n for n in frame.index.names if IDENTIFIER.fullmatch(_simplified(n)) and n not in frame
        ]
        frame = frame.reset_index(indexed) if indexed else frame
        frame = frame.loc[:, ~frame.columns.duplicated()]
        not_identifiers = _formula_columns(usage, source, "outcome", "amount")
        names = [
            name for name in _columns_matching(frame, IDENTIFIER) if name not in not_identifiers
        ]
        if len(names) > 1:
            names.sort(
                key=lambda name: (
                    -frame[name].nunique(),
                    not UNIQUE_IDENTIFIER.fullmatch(_simplified(name)),
                )
            )
        return cls(source, frame, next(iter(names), None))

    def is_modelled(self, usage: FormulaUsage) -> bool:
        """Whether the formula gives each patient an effect."""
        if self.identifier in _formula_columns(usage, self.source, "predictor"):
            return True
        for _, names, grouping in usage.terms:
            keys = [self.source.frame[name] for name in names if name in self.source.frame]
            if grouping and keys:
                patients = self.frame[self.identifier].reset_index(drop=True)
                if patients.groupby(keys, observed=True).nunique().max() <= 1:
                    return True
        return False

    def has_visits(self, usage: FormulaUsage) -> bool:
        """Whether a column says when each row was observed."""
        outcomes = _formula_columns(usage, self.source, "outcome", "amount")
        names = [name for name in _columns_matching(self.frame, VISIT) if name not in outcomes]
        return any(self.frame[name].nunique() > 1 for name in names)

    def first_rows(self) -> pd.Series:
        """A hash of each patient's first row in the formula's columns, by identifier."""
        labels = self.frame[self.identifier]
        first = (labels.notna() & ~labels.duplicated()).to_numpy()
        return pd.Series(self.source.row_hashes()[first], labels[first].to_numpy())


def _notes_within(usage: FormulaUsage, patients: _Patients) -> list[str]:
    """At most one warning about one data set: the first that applies, as it explains the others."""
    if note := _endpoints_note(usage, patients):
        return [note]
    if patients.identifier is None or not _has_repeats(patients.frame[patients.identifier]):
        return []
    note = _copies_note(usage, patients) or _repeated_measures_note(usage, patients)
    return [note] if note else []


def _endpoints_note(usage: FormulaUsage, patients: _Patients) -> str:
    """A warning that the rows mix several endpoints, as a long ADaM table does, or ""."""
    frame, columns = patients.frame, _columns_matching(patients.frame, ENDPOINT)
    if not columns or set(columns) & set(_formula_columns(usage, patients.source, "predictor")):
        return ""
    column = max(columns, key=lambda name: _simplified(name) == "paramcd")
    values = frame[column].dropna().unique()
    repeats = patients.identifier is not None and _has_repeats(frame[patients.identifier])
    if len(values) < 2 or not (repeats or _simplified(column) == "paramcd"):
        return ""
    return (
        f"Column {column!r} in {patients.source.label} has {len(values)} values "
        f"({listing(values, 3)}), so the rows mix several endpoints, and a patient may count more "
        f"than once. Keep one, as in data = data[data[{column!r}] == {listing(values[:1])}]."
    )


def _copies_note(usage: FormulaUsage, patients: _Patients) -> str:
    """A warning that some rows are exact duplicates, or ""."""
    frame, name = patients.frame, patients.identifier
    frame = frame[frame[name].notna() & frame[name].duplicated(keep=False)]
    try:
        copies = frame.duplicated().to_numpy()
    except TypeError:  # a column that the formula does not use holds lists
        return ""
    # With no column of visits, one patient's repeated measures may be equal in every column.
    one_row_each = not (patients.is_modelled(usage) or frame[name][~copies].duplicated().any())
    if not copies.any() or not (one_row_each or patients.has_visits(usage)):
        return ""
    return (
        f"In {patients.source.label}, {copies.sum()} rows repeat another in every column, "
        f"{name!r} among them, so they count twice and the intervals are too narrow. If they are "
        "duplicates, drop them with data = data.drop_duplicates()."
    )


def _repeated_measures_note(usage: FormulaUsage, patients: _Patients) -> str:
    """A warning that patients have several rows and no effect in the model, or ""."""
    frame, name, source = patients.frame, patients.identifier, patients.source
    if patients.is_modelled(usage) or _is_split_follow_up(usage, patients):
        return ""
    key = [name]
    if not UNIQUE_IDENTIFIER.fullmatch(
        _simplified(name)
    ):  # numbers may start again in each site or arm
        key += _columns_matching(frame, SITE)
        if not patients.has_visits(usage):
            predictors = _formula_columns(usage, source, "predictor")
            key += [
                *_columns_matching(frame, ARM),
                *(c for c in predictors if frame[c].nunique() <= MAX_ARMS),
            ]
    rows = frame.loc[frame[name].notna(), list(dict.fromkeys(key))]
    if not (repeats := rows.duplicated().sum()):
        return ""
    term = name if str(name).isidentifier() else f"`{name}`"
    return (
        f"Column {name!r} in {source.label} repeats: {len(rows) - repeats} patients have "
        f"{len(rows)} rows, and the model takes each row for another patient, so the intervals may "
        "be too narrow. Keep one row for each patient, or for repeated measures add "
        f"(1 | {term}) to the formula."
    )


def _overlap_note(
    patients: _Patients, other: _Patients, hashes: pd.Series, other_hashes: pd.Series
) -> str:
    """A warning that two data sets share patients, or "". The hashes are from `first_rows`.

    Unrelated studies often reuse patient numbers. So unless both identifiers are unique by name, as
    USUBJID is, 90% of the shared ones must also have equal rows, and a binomial test must rule out
    chance.
    """
    position = other_hashes.index.get_indexer(hashes.index)
    shared = position >= 0
    first, second = hashes.to_numpy()[shared], other_hashes.to_numpy()[position[shared]]
    if not len(first):
        return ""
    identifiers = (_simplified(side.identifier) for side in (patients, other))
    if not all(map(UNIQUE_IDENTIFIER.fullmatch, identifiers)):
        n_equal = np.sum(first == second)
        if n_equal < 0.9 * len(first):
            return ""
        # The probability that two rows paired at random are equal.
        frequencies = pd.Series(second).value_counts(normalize=True)
        chance = frequencies.reindex(first, fill_value=0).mean()
        if stats.binom.sf(n_equal - 1, len(first), chance) > MAX_P_VALUE:
            return ""
    return (
        f"Column {patients.identifier!r} has {len(first)} patients who are in both "
        f"{other.source.label} and {patients.source.label}, and so count twice. Keep each in one "
        "data set only. If they are different people, give them different identifiers."
    )


def _has_repeats(column: pd.Series) -> bool:
    """Whether some patient has several rows. A bare `id` may number studies or sites instead."""
    if not column.dropna().duplicated().any():
        return False
    sizes = column.value_counts()
    sizes, name = sizes[sizes > 0], _simplified(column.name)
    if UNIQUE_IDENTIFIER.fullmatch(name):
        return True
    return len(sizes) > MAX_ARMS and not (name == "id" and sizes.median() > FEW_ROWS)


def _is_split_follow_up(usage: FormulaUsage, patients: _Patients) -> bool:
    """Whether these are person-period data, in which a patient has at most one event in all.

    A Poisson or Bernoulli model of such rows has a survival model's likelihood, so it is valid.
    """
    frame = patients.source.frame
    outcomes = [frame[name] for name in frame if usage.columns[name].outcome]
    if not (usage.family.additive or usage.family.two_levels) or not cells.is_numbers(outcomes[0]):
        return False
    identifiers = patients.frame[patients.identifier].to_numpy()
    events_per_patient = outcomes[0].groupby(identifiers).sum()
    return bool(events_per_patient.max() == 1)


def _simplified(name: Hashable) -> str:
    return re.sub("[^a-z0-9]", "", str(cells.decode(name)).lower())


def _columns_matching(frame: pd.DataFrame, pattern: re.Pattern[str]) -> list[Hashable]:
    return [name for name in frame if pattern.fullmatch(_simplified(name))]


def _formula_columns(usage: FormulaUsage, source: Source, *roles: str) -> list[Hashable]:
    """The frame's names for the columns with any of these `roles`, the flags of `ColumnUse`."""
    uses = {key: usage.columns[name] for name, key in source.column_keys.items()}
    return [key for key, use in uses.items() if any(getattr(use, role) for role in roles)]
