"""Find the formula's columns in every frame, settle missing rows, and align what is left."""

import difflib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells, checks
from bambi_ppdcpp.data.columns import MAX_CODES, reconcile
from bambi_ppdcpp.data.uses import Usage, Use
from bambi_ppdcpp.messages import describe_study, listing

CURRENT = "the current data"


@dataclass
class Source:
    """One of the user's frames, and its aligned columns."""

    label: str
    original: pd.DataFrame
    found: dict[str, Hashable]  # the formula's name for a column, and the frame's
    kept: Array
    frame: pd.DataFrame  # the formula's columns in the rows that are kept, numbered from 0

    @property
    def original_index(self) -> pd.Index:
        return self.original.index

    @property
    def index(self) -> pd.Index:
        return self.original.index[self.kept]

    def with_other_columns(self) -> pd.DataFrame:
        """The user's frame, with the aligned columns in place of theirs."""
        full = self.original[self.kept].rename(columns={v: k for k, v in self.found.items()})
        for name in self.frame:
            full[name] = self.frame[name].array
        return full


@dataclass
class Aligned:
    current: Source
    studies: dict[str, Source]
    repairs: list[str]


def name_studies(historical: Any) -> dict[str, Any]:
    if isinstance(historical, Mapping):
        studies = {str(name): frame for name, frame in historical.items()}
        if len(studies) < len(historical):
            raise ValueError(f"The studies {listing(historical)} need names that differ as text.")
    elif isinstance(historical, list | tuple):
        studies = {f"study_{number}": frame for number, frame in enumerate(historical, 1)}
    else:
        studies = {"historical": historical}
    if not studies:
        raise ValueError("`historical` is empty. Pass at least one DataFrame, or use bambi.Model.")
    return studies


def align(usage: Usage, current: Any, historical: Any, dropna: bool) -> Aligned:
    """Line up the frames. The user's own are never changed."""
    studies = name_studies(historical)
    frames = {CURRENT: current} | {describe_study(name): frame for name, frame in studies.items()}
    for label, frame in frames.items():
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"Pass {label} as a pandas DataFrame, not a {type(frame).__name__}.")
        if not len(frame):
            raise ValueError(f"There are no rows in {label}: the frame is empty. Check its filter.")

    # Inside a function, a name that is not a column may be a Python variable, such as knots.
    uses = [
        use
        for use in usage.columns.values()
        if use.bare or use.name not in usage.namespace or _matches(use.name, current)
    ]
    _declare_factors(usage, uses, current)
    repairs: list[str] = []
    sources = [
        _read(label, frame, uses, current, dropna, repairs) for label, frame in frames.items()
    ]
    checks.check_identifiers(usage, sources[0].frame)
    for use in uses:
        stored = current[sources[0].found[use.name]].dtype
        versions = {source.label: source.frame[use.name] for source in sources}
        columns = reconcile(use, usage, versions, isinstance(stored, pd.CategoricalDtype), repairs)
        for source in sources:
            source.frame[use.name] = columns[source.label]
    checks.check_size(usage, [source.frame for source in sources])
    for source in sources:
        checks.check_outcome(usage, source.frame, source.label)
    for name, column in sources[0].frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            sources[0].frame[name] = column.cat.remove_unused_categories()
    return Aligned(sources[0], dict(zip(studies, sources[1:], strict=True)), repairs)


def _declare_factors(usage: Usage, uses: list[Use], current: pd.DataFrame) -> None:
    for name in usage.categorical:
        named = [use for use in uses if use.name == name]
        named = named or [use for use in uses if _plain(use.name) == _plain(name)]
        if not named and not _matches(name, current):
            raise ValueError(
                f"`categorical` names {name!r}, which is not a column of {CURRENT}. The formula "
                f"uses {listing((use.name for use in uses), 10)}."
            )
        for use in named:
            use.factor = use.category = True
    usage.categorical = []  # settled: later frames hold only the formula's columns


def _read(
    label: str,
    frame: pd.DataFrame,
    uses: list[Use],
    current: pd.DataFrame,
    dropna: bool,
    repairs: list[str],
) -> Source:
    found = {use.name: _find(use, frame, label, current) for use in uses}
    if len(set(found.values())) < len(found):
        raise ValueError(
            f"The formula's names {listing(found, 20)} do not all have their own column in "
            f"{label}: two differ only in case. Name the columns exactly as the formula does."
        )
    columns = {}
    for name, column in found.items():
        if column != name:
            repairs.append(f"column {column!r} in {label}: read as {name!r}")
        try:
            columns[name], padded = cells.read_column(frame[column])
        except TypeError as error:
            raise TypeError(
                f"Column {name!r} in {label} holds lists or the like. Give one number or one "
                "label in each cell."
            ) from error
        if padded:
            repairs.append(f"column {name!r} in {label}: trimmed {listing(padded, 3)}")
    read = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    kept = _complete_rows(label, frame, read, dropna, repairs)
    if not kept.all():
        read = read[kept].reset_index(drop=True)
    for name, values in read.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            read[name] = values.cat.remove_unused_categories()
    return Source(label, frame.copy(deep=False), found, kept, read)


def _matches(name: str, frame: pd.DataFrame) -> list[Hashable]:
    exact = [column for column in frame.columns if column == name]
    return exact or [column for column in frame.columns if _plain(column) == _plain(name)]


def _plain(name: Hashable) -> str:
    return cells.trim(str(name)).casefold()


def _find(use: Use, frame: pd.DataFrame, label: str, current: pd.DataFrame) -> Hashable:
    matches = _matches(use.name, frame)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"Column {use.name!r} is ambiguous in {label}, which has {listing(matches)}. Keep "
            "one of them, or rename the others."
        )
    names = {_plain(column): column for column in frame.columns}
    message = f"Column {use.name!r} is missing from {label}."
    if close := difflib.get_close_matches(_plain(use.name), names, n=1, cutoff=0.5):
        message += f" Did you mean {names[close[0]]!r}? If so, rename it."
    else:
        message += f" Its columns are {listing(frame.columns, 10)}. Add it, or change the formula."
    if frame.shape[1] == 1 and any(mark in str(frame.columns[0]) for mark in ";\t|"):
        message += " The file seems to have another separator: pass sep= to pandas.read_csv."
    if frame is not current and use.predictor:
        levels = current[_matches(use.name, current)[0]].dropna().unique()
        if len(levels) <= MAX_CODES:
            message += (
                f" If it is the treatment and the historical rows are all controls, say so with "
                f"historical.assign(**{{{use.name!r}: level}}), where level is the control among "
                f"{listing(sorted(levels, key=str))}."
            )
    raise ValueError(message)


def _complete_rows(
    label: str, frame: pd.DataFrame, read: pd.DataFrame, dropna: bool, repairs: list[str]
) -> Array:
    missing = read.isna()
    incomplete, empty = (v.to_numpy().copy() for v in (missing.any(axis=1), missing.all(axis=1)))
    if empty.any():
        empty[empty] = cells.blank_rows(frame[empty])
    if empty.any():
        repairs.append(f"{label}: dropped {empty.sum()} wholly empty rows")
    if (partly := incomplete & ~empty).any():
        counts = missing[partly].sum()
        where = ", ".join(f"{count} in {name!r}" for name, count in counts[counts > 0].items())
        if not dropna:
            raise ValueError(
                f"{partly.sum()} rows of {label} have missing values ({where}), at the labels "
                f"{listing(frame.index[partly])}. Fill them in, or pass dropna=True to drop them."
            )
        repairs.append(
            f"{label}: dropped {partly.sum()} of {len(frame)} rows with missing values ({where})"
        )
    if np.all(incomplete):
        raise ValueError(
            f"No complete rows are left in {label}. Check the columns {listing(read.columns, 10)}."
        )
    return ~incomplete


def conform(data: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """New rows for prediction, spelt and typed as the aligned current columns `like` are."""
    data = data.copy(deep=False)
    for name in like:
        matches = _matches(name, data)
        if len(matches) != 1:
            continue
        column = cells.read_column(data[matches[0]])[0]
        if isinstance(like[name].dtype, pd.CategoricalDtype):
            levels = {cells.level_key(level): level for level in like[name].cat.categories}
            known = set(like[name].cat.categories)
            spelling = {
                v: v if v in known else levels.get(cells.level_key(v), v)
                for v in column.dropna().unique()
            }
            column = column.astype(object).map(spelling).astype("category")
        elif isinstance(column.dtype, pd.CategoricalDtype):
            present = column.cat.remove_unused_categories()
            if all(cells.as_number(value) is not None for value in present.cat.categories):
                column = cells.to_numbers(present)
        data[name] = column.array
    return data
