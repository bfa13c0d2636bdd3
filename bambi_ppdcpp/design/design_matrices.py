"""`Design`, the one object that turns every frame of an analysis into arrays.

A coefficient must mean the same thing in the historical likelihood as in the current one. So the
coding (levels, contrasts, spline knots, the mean and SD behind `scale()`) is fixed once, from the
current data, and applied unchanged to the history, to new data and to simulated trials. The result
is a `Rows`: the design matrix X, the outcome y, the offset, and any further arrays. `Response`
codes the left side of the formula, and the classes in `terms` the right side.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data.cells import MAX_CODES
from bambi_ppdcpp.data.checks import check_finite, check_full_rank, check_outcome, check_support
from bambi_ppdcpp.data.new_data import NEW, conform
from bambi_ppdcpp.data.source import as_frame, matches
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design.terms import Component, ParameterFormula
from bambi_ppdcpp.messages import listing

HEADING_WIDTH = 16  # to line up with the headings that Bambi prints


@dataclass(frozen=True, eq=False)
class Response:
    """How to read the left side of the formula."""

    name: str
    part: Component
    usage: FormulaUsage
    # For a response with several columns, the names in `Rows` of those after the outcome.
    # `Surv(time, event)` has ("censoring",), and `p(successes, trials)` has ("size",).
    extra_columns: tuple[str, ...] = ()
    total: str | None = None  # for a multinomial response, the name in `Rows` of a row's total
    event: Any = None  # what a binary outcome codes as 1
    by_position: bool = False  # a category is coded as its position, and not as indicators
    custom_reader: Callable[[Array], Array] | None = None  # a custom family's `get_data`

    def arrays(self, frame: pd.DataFrame, label: str) -> dict[str, Array]:
        """The checked outcome "y", "size" and any extra columns, each with a first axis of rows."""
        data = self._numbers(self.part.values(frame, label), label)
        if self.custom_reader is not None:
            data = np.asarray(self.custom_reader(data), dtype=float)
        arrays = {"y": data, "size": np.ones(len(data))}
        if self.total:
            arrays[self.total] = data.sum(axis=1)
        elif self.extra_columns:
            arrays |= dict(
                zip(("y", *self.extra_columns), np.ascontiguousarray(data.T), strict=True)
            )
        self._check(arrays, label)
        return arrays

    def _numbers(self, values: Any, label: str) -> Array:
        """Code the response as numbers: as it is, as 1 for the event, or by its category."""
        levels = self.part.levels
        if levels is None:
            return np.array(values, dtype=float)
        if self.event is not None:
            return np.asarray(values == self.event, dtype=float)
        positions = self.part.positions(values)
        if np.any(positions < 0):
            raise ValueError(
                f"The outcome {self.name!r} has levels in {label} that the current data lack: "
                f"{listing(pd.unique(values[positions < 0]))}. Compute it as a column of every "
                "frame, and declare all its levels with pandas.Categorical."
            )
        return positions.astype(float) if self.by_position else np.eye(len(levels))[positions]

    def _check(self, arrays: dict[str, Array], label: str) -> None:
        """Check the computed response. `check_outcome` saw only the columns that it comes from."""
        y = arrays["y"]
        if "weight" in arrays:
            check_finite(arrays["weight"][:, None], [self.name], label)
            if (negative := arrays["weight"] < 0).any():
                raise ValueError(
                    f"The outcome {self.name!r} in {label} has negative weights: "
                    f"{listing(arrays['weight'][negative])}. Correct them."
                )
        if "lower" in arrays and (outside := (y < arrays["lower"]) | (y > arrays["upper"])).any():
            raise ValueError(
                f"The outcome {self.name!r} in {label} has values outside its bounds: "
                f"{listing(y[outside])}. Correct those values, or widen the bounds."
            )
        usage = self.usage
        if usage.event and not np.isin(arrays["censoring"], (0, 1)).all():
            raise ValueError(
                f"The event {usage.event!r} in {label} takes the values "
                f"{listing(np.unique(1 - arrays['censoring']))}, but it must be 1 or true, and 0 "
                "or false if censored. Write it as a comparison, such as `status == 2`."
            )
        allows_time_zero = usage.family.time and usage.family.allows_zero
        if allows_time_zero and np.any((arrays.get("censoring", 0) < 0) & (y == 0)):
            raise ValueError(
                f"The outcome {self.name!r} in {label} is left-censored at a time of 0, which has "
                "no probability. Give the time by which the event was known to have happened."
            )
        name = str(usage.time) if usage.event else self.name
        check_support(usage.family, y, name, label, on_time_scale=usage.on_time_scale)


@dataclass(frozen=True, eq=False)
class Design:
    """The coding of a formula: levels, the event, the ordinal scale and the design's columns.

    The history, new data and simulated trials are all coded by it, so a level that one of them
    lacks changes nothing. It pickles with cloudpickle, and needs neither Bambi nor PyMC.

    Attributes
    ----------
    usage : FormulaUsage
        The role of each column in the formula.
    current : pandas.DataFrame
        The formula's columns in the current data. A factor's categories are the design's levels.
    basis : pandas.DataFrame
        The same, followed by a few rows that show the other values of any constant predictor.
    response : Response
        The left side of the formula.
    regressions : tuple of ParameterFormula
        The right side of the mean's formula, and then that of each other parameter with one.
    names : tuple of str
        The columns of the mean's design, named as ArviZ's summaries name them, before any alias.
    terms : mapping
        The term that each column belongs to: under "X" for the mean, and under "X sigma" and
        the like for other parameters with a formula.
    constant_terms : tuple of str
        The terms that contain something constant in the current data, and so cannot be estimated
        without the history. The treatment of a single-arm trial is one, but so is sex in a trial of
        women. `ModelData.single_arm` tells the two cases apart.
    new_groups : dict
        For each grouping factor, the labels that the current data lack, in the order in which
        they were met. It only grows, so rows that were coded earlier keep their meaning.
    """

    usage: FormulaUsage
    current: pd.DataFrame
    basis: pd.DataFrame
    response: Response
    regressions: tuple[ParameterFormula, ...]
    names: tuple[str, ...]
    terms: Mapping[str, tuple[str, ...]]
    constant_terms: tuple[str, ...] = ()
    new_groups: dict[str, list[str]] = field(default_factory=dict)

    @property
    def event(self) -> Any:
        """The level that a binary outcome codes as 1, or None for any other outcome."""
        return self.response.event

    @property
    def levels(self) -> list[Any] | None:
        """The levels of an outcome that has any, in order."""
        return self.response.part.levels

    @property
    def plain_response(self) -> bool:
        """Whether the response is a column as it stands, with no function around it."""
        return self.response.part.call is None

    @property
    def parts(self) -> list[Component]:
        """The variables and calls on the right side of every formula."""
        return [part for regression in self.regressions for part in regression.parts]

    @property
    def stateless(self) -> bool:
        """Whether no term has parameters learnt from the data, as `scale()` or a spline has."""
        return all(part.call.stateless for part in (self.response.part, *self.parts) if part.call)

    def terms_using(self, columns: Collection[str]) -> tuple[str, ...]:
        """The mean's common terms that involve any of these columns of the data."""
        return tuple(
            term.name
            for term in self.regressions[0].common
            if any(set(columns) & set(p.call.basis if p.call else [p.name]) for p in term.parts)
        )

    def conform(self, frame: Any, label: str = NEW) -> pd.DataFrame:
        """A copy of a raw frame, whose columns have the names, types and levels of the design's.

        Each factor declares all the design's levels, whether or not the frame shows them.
        """
        return conform(self.usage, self.current, frame, label)

    def predictors(self, table: Any, *, trials: bool) -> pd.DataFrame:
        """The columns of new data that a prediction may need, conformed to the design.

        These are the predictors that `table` has and, if `trials` is set, the numbers of trials of
        a binomial or multinomial response.
        """
        frame, uses = as_frame(table, NEW), self.usage.columns
        successes = self.usage.binomial[0] if self.usage.binomial else None
        needs_trials = trials and (successes is not None or self.response.total is not None)
        wanted = [
            name
            for name in self.current
            if uses[name].predictor or (needs_trials and name != successes)
            if matches(name, frame)
        ]
        frame = conform(self.usage, self.current[wanted], frame, NEW, any_level=True)[wanted]
        if needs_trials and successes not in (None, *wanted):
            frame = frame.assign(**{str(successes): 0})  # Bambi reads them, but does not use them
        return frame

    @cached_property
    def level_examples(self) -> pd.DataFrame:
        """A few rows of `basis` in which each call in the formula takes all its levels.

        Functions such as `B()` code by the levels present, so Bambi predicts new data together with
        these rows.
        """
        calls = [part.call for part in self.parts if part.call and part.call.basis_values.ndim == 1]
        positions: set[int] = set()
        for call in calls:
            first = np.flatnonzero(~pd.Series(call.basis_values).duplicated())
            if len(first) <= MAX_CODES or any(p.call is call and p.levels for p in self.parts):
                positions.update(first)
        return self.basis.iloc[sorted(positions)]

    def code(self, frame: Any, label: str = NEW) -> Rows:
        """The arrays of a raw frame. Missing values and unknown levels raise a ValueError."""
        return self.checked_rows(self.conform(frame, label), label)

    def checked_rows(self, frame: pd.DataFrame, label: str = NEW) -> Rows:
        """The arrays of a frame that already conforms, after a check of its outcome columns."""
        check_outcome(self.usage, frame[list(self.current)], label)
        return self.rows(frame, label)

    def check(self, current: Rows, studies: Sequence[Rows]) -> None:
        """Refuse collinear terms, and an event condition in `Surv()` that no row meets."""
        self._check_rank(current, studies)
        usage = self.usage
        is_expression = usage.event is not None and usage.event not in usage.columns
        if is_expression and all(np.all(rows.extra["censoring"]) for rows in (current, *studies)):
            names = [name for name in self.current if usage.columns[name].decides_event]
            shown = (f"{name!r} holds {listing(self.current[name].unique())}" for name in names)
            raise ValueError(
                f"The event {usage.event!r} is true in no row of the current or historical data. "
                f"Check the code that it names: {', and '.join(shown)}."
            )

    def _check_rank(self, current: Rows, studies: Sequence[Rows]) -> None:
        """The current rows must identify the terms that vary in them, and all rows the rest."""
        family = self.usage.family
        for key, terms in self.terms.items():
            designs = [
                rows.X[0] if key == "X" else rows.extra[key][0] for rows in (current, *studies)
            ]
            varying = [
                column for column, term in enumerate(terms) if term not in self.constant_terms
            ]
            check_full_rank(designs[0][:, varying], [terms[column] for column in varying])
            if len(varying) < len(terms):
                X = np.concatenate(designs)
                if key == "X" and (family.ordinal or family.baseline_hazard):
                    # Thresholds or a baseline hazard act as an intercept that has no column.
                    X, terms = np.column_stack([np.ones(len(X)), X]), ("the baseline", *terms)
                check_full_rank(X, terms, "the current and historical data together")

    def rows(self, frame: pd.DataFrame, label: str) -> Rows:
        """The arrays of an aligned frame, as one trial. `label` names the frame in messages."""
        arrays: dict[str, Array] = {}
        for regression in self.regressions:
            arrays |= regression.arrays(frame, label, self.new_groups)
        arrays |= self.response.arrays(frame, label)
        arrays = {name: values[None] for name, values in arrays.items()}
        X, y, offset, size = (arrays.pop(name) for name in ("X", "y", "offset X", "size"))
        return Rows(X, y, offset, size, arrays)


def describe_outcome(design: Design, current: Rows, studies: Mapping[str, Rows]) -> str:
    """The lines of `print(model)` that give the event, the levels, or each source's follow-up."""
    usage, response = design.usage, design.response
    if design.event is not None:
        return _entry("Event", [f"{response.name} == {design.event!r}"])
    if design.levels is not None and usage.family.categories:
        separator = " < " if usage.family.ordinal else ", "
        return _entry("Levels", [separator.join(map(str, design.levels))])
    if "censoring" in current.extra and (usage.event or usage.family.time):
        sources = [("current", current), *studies.items()]
        lines = [f"{name}: {_follow_up(rows)}" for name, rows in sources]
        end = current.y.max()
        if usage.family.baseline_hazard and any(r.y.max() > end for _, r in sources):
            lines.append(f"the history is censored at the trial's last time, {end:.4g}")
        return _entry("Follow-up", lines)
    return ""


def _follow_up(rows: Rows) -> str:
    events = np.count_nonzero(rows.extra["censoring"] <= 0)
    total, median, longest = (float(f(rows.y)) for f in (np.sum, np.median, np.max))
    return (
        f"{events} events in {len(rows)} patients; time {total:.6g} in all, "
        f"median {median:.4g}, longest {longest:.4g}"
    )


def _entry(heading: str, lines: list[str]) -> str:
    return f"{heading}: ".rjust(HEADING_WIDTH) + ("\n" + " " * HEADING_WIDTH).join(lines)
