"""Signs that a patient has more than one row, where the model takes each row for a patient."""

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

# These match a whole name, in lower case and with only its letters and digits.
NUMBER = "(id|no|nr|num|number|code|identifier)"
IDENTIFIER = re.compile(
    f"(u|unique)?(subj|subject|patient|participant|person){NUMBER}?|(pat|pt|record){NUMBER}|p?id|mrn"
)
UNIQUE = re.compile("usubjid|unique.*")  # across sites and studies
PARAMETER = re.compile("paramcd|param|endpoint")
VISIT = re.compile("a?visit.*|atpt.*|a?period|occasion|wave|(time|day|week|month)(s|point)?")
SITE = re.compile(f"(site|center|centre|clinic|hospital|study|trial|country)({NUMBER}|name)?")
ARM = re.compile("(act)?arm(cd)?|trt.*|treat.*|group|cohort")
MOST_ARMS = 6
# The probability below which equal rows under equal identifiers are not put down to chance.
CHANCE = 1e-6


@dataclass(frozen=True)
class _Patients:
    """The rows of one data set that are kept, and its column of identifiers if it has one."""

    source: Source
    frame: pd.DataFrame
    identifier: Hashable | None

    @classmethod
    def of(cls, usage: FormulaUsage, source: Source) -> "_Patients":
        frame = source.original if source.kept.all() else source.original[source.kept]
        indexed = [n for n in frame.index.names if IDENTIFIER.fullmatch(_key(n)) and n not in frame]
        frame = frame.reset_index(indexed) if indexed else frame
        frame = frame.loc[:, ~frame.columns.duplicated()]
        amounts = _formula_columns(usage, source, "outcome", "amount")
        names = [name for name in _named(frame, IDENTIFIER) if name not in amounts]
        if len(names) > 1:
            names.sort(key=lambda name: (-frame[name].nunique(), not UNIQUE.fullmatch(_key(name))))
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

    def visits(self, usage: FormulaUsage) -> bool:
        """Whether a column says when each row was observed."""
        outcomes = _formula_columns(usage, self.source, "outcome", "amount")
        names = [name for name in _named(self.frame, VISIT) if name not in outcomes]
        return any(self.frame[name].nunique() > 1 for name in names)

    def first_rows(self) -> pd.Series:
        """A hash of each patient's first row in the formula's columns, by identifier."""
        labels = self.frame[self.identifier]
        first = (labels.notna() & ~labels.duplicated()).to_numpy()
        return pd.Series(self.source.row_hashes()[first], labels[first].to_numpy())


def repeat_notes(usage: FormulaUsage, aligned: Aligned) -> dict[str, list[str]]:
    """By study. A note on the current data concerns every study."""
    current, *studies = (_Patients.of(usage, source) for source in aligned.sources)
    shared = _within(usage, current)
    notes = {
        name: shared + _within(usage, study)
        for name, study in zip(aligned.studies, studies, strict=True)
    }
    # Where the formula has the identifier, shared labels are one group, and have their own note.
    identified = [
        (name, patients)
        for name, patients in zip(["", *aligned.studies], [current, *studies], strict=True)
        if patients.identifier is not None and not patients.is_modelled(usage)
    ]
    if len(identified) > 1:
        rows = [patients.first_rows() for _, patients in identified]
        for k, (name, patients) in enumerate(identified):
            earlier = (_between(patients, identified[j][1], rows[k], rows[j]) for j in range(k))
            if note := next(filter(None, earlier), None):
                notes[name].append(note)
    return notes


def _within(usage: FormulaUsage, patients: _Patients) -> list[str]:
    """The first cause that fits, since each explains those after it."""
    if note := _endpoints_note(usage, patients):
        return [note]
    if patients.identifier is None or not _repeats(patients.frame[patients.identifier]):
        return []
    note = _copies_note(usage, patients) or _measures_note(usage, patients)
    return [note] if note else []


def _endpoints_note(usage: FormulaUsage, patients: _Patients) -> str:
    frame, columns = patients.frame, _named(patients.frame, PARAMETER)
    if not columns or set(columns) & set(_formula_columns(usage, patients.source, "predictor")):
        return ""
    column = max(columns, key=lambda name: _key(name) == "paramcd")
    values = frame[column].dropna().unique()
    repeats = patients.identifier is not None and _repeats(frame[patients.identifier])
    if len(values) < 2 or not (repeats or _key(column) == "paramcd"):
        return ""
    return (
        f"Column {column!r} in {patients.source.label} has {len(values)} values "
        f"({listing(values, 3)}), so the rows mix several endpoints, and a patient may count more "
        f"than once. Keep one, as in data = data[data[{column!r}] == {listing(values[:1])}]."
    )


def _copies_note(usage: FormulaUsage, patients: _Patients) -> str:
    frame, name = patients.frame, patients.identifier
    frame = frame[frame[name].notna() & frame[name].duplicated(keep=False)]
    try:
        copies = frame.duplicated().to_numpy()
    except TypeError:  # a column that the formula does not use holds lists
        return ""
    # With no column of visits, one patient's repeated measures may be equal in every column.
    once = not (patients.is_modelled(usage) or frame[name][~copies].duplicated().any())
    if not copies.any() or not (once or patients.visits(usage)):
        return ""
    return (
        f"In {patients.source.label}, {copies.sum()} rows repeat another in every column, "
        f"{name!r} among them, so they count twice and the intervals are too narrow. If they are "
        "duplicates, drop them with data = data.drop_duplicates()."
    )


def _measures_note(usage: FormulaUsage, patients: _Patients) -> str:
    frame, name, source = patients.frame, patients.identifier, patients.source
    if patients.is_modelled(usage) or _is_split_follow_up(usage, patients):
        return ""
    key = [name]
    if not UNIQUE.fullmatch(_key(name)):  # numbers may start again in each site or arm
        key += _named(frame, SITE)
        if not patients.visits(usage):
            predictors = _formula_columns(usage, source, "predictor")
            key += [
                *_named(frame, ARM),
                *(c for c in predictors if frame[c].nunique() <= MOST_ARMS),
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


def _between(patients: _Patients, other: _Patients, rows: pd.Series, others: pd.Series) -> str:
    """Numbers are often reused, so unless they are unique by name, the rows must be equal too."""
    position = others.index.get_indexer(rows.index)
    first, second = rows.to_numpy()[position >= 0], others.to_numpy()[position[position >= 0]]
    if not len(first):
        return ""
    if not all(UNIQUE.fullmatch(_key(side.identifier)) for side in (patients, other)):
        equal = np.sum(first == second)
        if equal < 0.9 * len(first):
            return ""
        chance = pd.Series(second).value_counts(normalize=True).reindex(first, fill_value=0).mean()
        if stats.binom.sf(equal - 1, len(first), chance) > CHANCE:
            return ""
    return (
        f"Column {patients.identifier!r} has {len(first)} patients who are in both "
        f"{other.source.label} and {patients.source.label}, and so count twice. Keep each in one "
        "data set only. If they are different people, give them different identifiers."
    )


def _repeats(column: pd.Series) -> bool:
    """Whether some patient has several rows. A bare `id` may number studies or sites instead."""
    if not column.dropna().duplicated().any():
        return False
    sizes = column.value_counts()
    sizes, name = sizes[sizes > 0], _key(column.name)
    if UNIQUE.fullmatch(name):
        return True
    return len(sizes) > MOST_ARMS and not (name == "id" and sizes.median() > FEW_ROWS)


def _is_split_follow_up(usage: FormulaUsage, patients: _Patients) -> bool:
    """A row for each period up to a patient's one event gives a survival model's likelihood."""
    frame = patients.source.frame
    outcomes = [frame[name] for name in frame if usage.columns[name].outcome]
    if not (usage.family.additive or usage.family.two_levels) or not cells.is_numbers(outcomes[0]):
        return False
    return bool(
        outcomes[0].groupby(patients.frame[patients.identifier].to_numpy()).sum().max() == 1
    )


def _key(name: Hashable) -> str:
    return re.sub("[^a-z0-9]", "", str(cells.decode(name)).lower())


def _named(frame: pd.DataFrame, pattern: re.Pattern[str]) -> list[Hashable]:
    return [name for name in frame if pattern.fullmatch(_key(name))]


def _formula_columns(usage: FormulaUsage, source: Source, *roles: str) -> list[Hashable]:
    """Under the names that the user's frame gives them."""
    uses = {key: usage.columns[name] for name, key in source.found.items()}
    return [key for key, use in uses.items() if any(getattr(use, role) for role in roles)]
