"""Align the current data with the historical studies: the entry point of this package.

`align` finds the formula's columns in every frame, drops or refuses incomplete rows, gives each
column one type and one set of levels, and checks the outcome. The result, `Aligned`, is what
`design` turns into matrices.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells, checks, missing
from bambi_ppdcpp.data.columns import check_dates, reconcile
from bambi_ppdcpp.data.published import split_studies
from bambi_ppdcpp.data.source import CURRENT, Source, as_frame, find, matches, plain
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.messages import describe_study, listing

LEVEL_ADVICE = "With share='level', a study may lack a covariate."


@dataclass
class Aligned:
    """The data sets of one analysis after alignment, and a description of each repair made."""

    current: Source
    studies: dict[str, Source]
    repairs: list[str]

    @property
    def sources(self) -> list[Source]:
        return [self.current, *self.studies.values()]


def align(
    usage: FormulaUsage,
    current: Any,
    historical: Any,
    dropna: bool,
    complete_rows: Callable[[Source, bool, list[str]], Array] = missing.complete_rows,
) -> Aligned:
    """Give the formula's columns the same names, types and levels in every data set.

    The user's frames are never changed. `complete_rows` chooses the rows to keep: case weights
    supply a version that also requires the columns from which the weights come.
    """
    studies = name_studies(historical)
    tables = {CURRENT: current} | {describe_study(name): table for name, table in studies.items()}
    frames = {label: as_frame(table, label) for label, table in tables.items()}
    uses = [use for use in usage.columns.values() if _is_column(use, usage, frames[CURRENT])]
    _declare_factors(usage, uses, frames[CURRENT])
    repairs: list[str] = []
    sources = _read(frames, uses, repairs)
    for use in uses:
        missing.check_flag(use, usage, sources)
    for source in sources:
        source.keep(complete_rows(source, dropna, repairs))

    def by_source(use: ColumnUse) -> dict[str, pd.Series]:
        return {source.label: source.frame[use.name] for source in sources}

    for use in uses:
        check_dates(use, by_source(use), use.name in sources[0].declared)
    checks.check_identifiers(usage, sources[0].frame)
    for use in uses:
        declared = {
            source.label: source.declared[use.name]
            for source in sources
            if use.name in source.declared
        }
        columns = reconcile(use, usage, by_source(use), declared, repairs)
        if use.group_only and cells.is_text(columns[CURRENT]):
            columns[CURRENT] = cells.drop_unused(columns[CURRENT])
        for source in sources:
            source.frame[use.name] = columns[source.label]
    checks.check_size(usage, [source.frame for source in sources])
    for source in sources:
        checks.check_outcome(usage, source.frame, source.label)
    return Aligned(sources[0], dict(zip(studies, sources[1:], strict=True)), repairs)


def name_studies(historical: Any, study: str | None = None) -> dict[str, Any]:
    """The `historical` argument as a mapping from each study's name to its table."""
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
    split = [
        item
        for name, table in studies.items()
        for item in split_studies(name, table, study).items()
    ]
    if len(dict(split)) < len(split):
        raise ValueError(f"Two studies have one name, among {listing(dict(split))}. Rename one.")
    return dict(split)


def _is_column(use: ColumnUse, usage: FormulaUsage, current: pd.DataFrame) -> bool:
    """Whether a name in the formula means a column.

    Inside a function, a name that no column has exactly may be a Python variable.
    """
    if use.bare or use.name not in usage.namespace or use.name in current:
        return True
    # An imported module, such as `time`, is never what a formula means.
    return isinstance(usage.namespace[use.name], ModuleType) and bool(matches(use.name, current))


def _declare_factors(usage: FormulaUsage, uses: list[ColumnUse], current: pd.DataFrame) -> None:
    """Mark as factors the columns that Bambi's argument `categorical` names."""
    for name in usage.categorical:
        named = [use for use in uses if use.name == name]
        named = named or [use for use in uses if plain(use.name) == plain(name)]
        if not named and not matches(name, current):
            raise ValueError(
                f"`categorical` names {name!r}, which is not a column of {CURRENT}. The formula "
                f"uses {listing((use.name for use in uses), 10)}."
            )
        for use in named:
            use.factor = use.category = True
    # Do this only once: later frames hold just the formula's columns, and may lack these names.
    usage.categorical = []


def _read(
    frames: Mapping[str, pd.DataFrame], uses: list[ColumnUse], repairs: list[str]
) -> list[Source]:
    """Each frame as a `Source` of the formula's columns. The current data come first."""
    sources: list[Source] = []
    names = [use.name for use in uses]
    for label, frame in frames.items():
        column_keys = {}
        for use in uses:
            lacking = sources and use.predictor and not (use.grouping or matches(use.name, frame))
            advice = _controls_advice(use.name, sources[0]) if lacking else ""
            column_keys[use.name] = find(use.name, frame, label, names, advice)
        sources.append(Source.read(label, frame, column_keys, repairs))
    return sources


def _controls_advice(name: str, current: Source) -> str:
    """Advice for a predictor that a study lacks, if it could be the treatment."""
    levels = current.frame[name].dropna().unique()
    if len(levels) > cells.MAX_CODES:
        return f" {LEVEL_ADVICE}"
    # A single-arm trial's one level is not the control, so it is not offered as a choice.
    which = f" among {listing(sorted(levels, key=str))}" if len(levels) > 1 else "'s own code"
    return (
        " If it is the treatment and the historical rows are all controls, say so with "
        f"historical.assign(**{{{name!r}: level}}), where level is the control{which}. "
        f"{LEVEL_ADVICE}"
    )
