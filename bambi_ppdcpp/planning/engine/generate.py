"""Step 1 of a simulated trial: call the generator, and stack the data of many trials.

A generator may return one trial at a time or many at once, as data frames or as dictionaries of
arrays. `TrialSource` hides those differences, and always gives a `TrialBatch`. There the current
data of all trials lie end to end in one long frame, and so do those of each historical study, so
that step 2 (`design_matrices`) evaluates the formula once for the whole batch.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.source import CURRENT, as_frame
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.planning.scenarios import draw_scenarios, is_random

# A table is a data frame or a dictionary of columns. These are the current one, and each study's.
Tables = tuple[Any, dict[str, Any]]


@dataclass(frozen=True)
class TrialSource:
    """A generator, and any real historical data that replace those which it simulates."""

    generator: Callable[..., Any]
    fixed_history: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    # The columns that define the arms. An interim analysis sees the first rows of each arm.
    arms: tuple[str, ...] = ()
    study: str | None = None  # the column that splits a simulated history into studies

    @cached_property
    def vectorised(self) -> bool:
        """Whether the generator returns many trials in one call."""
        return "n_trials" in inspect.signature(self.generator).parameters

    @cached_property
    def makes_looks(self) -> bool:
        """Whether the generator itself gives the data that an interim analysis sees."""
        return "look" in inspect.signature(self.generator).parameters

    def draw(
        self,
        rng: np.random.Generator,
        trials: int,
        scenario: Mapping[str, Any],
        fraction: float = 1,
    ) -> tuple["TrialBatch", list[Mapping[str, Any]]]:
        """Simulate trials, as they stand at the analysis at this `fraction` of the data.

        If the scenario holds a distribution, the second result is the scenario that was drawn for
        each trial. Otherwise it is empty.
        """
        look = {"look": fraction} if fraction < 1 and self.makes_looks else {}
        drawn_scenarios: list[Any] = []
        if is_random(scenario):
            # A separate stream leaves the outcomes with the random numbers of other scenarios.
            drawn_scenarios = draw_scenarios(scenario, rng.spawn(1)[0], trials)
            try:
                batch = self._draw_singly(rng, [{**drawn, **look} for drawn in drawn_scenarios])
            except ValueError as error:
                raise ValueError(
                    f"{error} If a scenario's distribution gave that value, use one that stays in "
                    "range, such as scipy.stats.truncnorm."
                ) from error
        elif self.vectorised:
            current, studies = self._call(rng, trials, {**scenario, **look})
            batch = self._batch(
                stack_arrays(current, trials, CURRENT),
                {
                    name: stack_arrays(table, trials, describe_study(name))
                    for name, table in studies.items()
                },
            )
        else:
            batch = self._draw_singly(rng, [{**scenario, **look}] * trials)
        if fraction < 1 and not self.makes_looks:
            batch = replace(batch, current=batch.current.first_fraction(fraction, self.arms))
        return batch, drawn_scenarios

    def _draw_singly(self, rng: np.random.Generator, scenarios: Sequence[Any]) -> "TrialBatch":
        """One trial of each of these scenarios, from one call of the generator each."""
        trials = [self._call(rng, 1, scenario) for scenario in scenarios]
        currents, histories = zip(*trials, strict=True)
        study_names = {tuple(history) for history in histories}
        if len(study_names) > 1:
            raise ValueError(
                "The generator's historical studies differ between trials: "
                f"{listing(study_names, 2)}. Return the same studies every time."
            )
        studies = {
            name: stack_tables([history[name] for history in histories], describe_study(name))
            for name in histories[0]
        }
        return self._batch(stack_tables(currents, CURRENT), studies)

    def _batch(self, current: "StackedData", studies: dict[str, "StackedData"]) -> "TrialBatch":
        if self.fixed_history:
            studies = {name: StackedData.fixed(frame) for name, frame in self.fixed_history.items()}
        return TrialBatch(current, studies)

    def _call(self, rng: np.random.Generator, trials: int, scenario: Mapping[str, Any]) -> Tables:
        """Call the generator once. With a fixed history, its studies are discarded."""
        size = {"n_trials": trials} if self.vectorised else {}
        generated = self.generator(rng, **size, **scenario)
        if self.fixed_history:
            return _as_table(generated[0] if isinstance(generated, tuple) else generated), {}
        if not (isinstance(generated, tuple) and len(generated) == 2):
            raise TypeError(
                "The generator must return (current, historical), or only the current data if you "
                "pass `historical`."
            )
        current, historical = generated
        # A mapping holds either the columns of one study, or several studies by name.
        holds_columns = isinstance(historical, Mapping) and not any(
            isinstance(value, Mapping) or hasattr(value, "columns") for value in historical.values()
        )
        if holds_columns:
            studies = _split_columns(historical, self.study)
        else:
            studies = name_studies(historical, self.study)
        return _as_table(current), {name: _as_table(table) for name, table in studies.items()}

    def check_shapes(self, scenario: Mapping[str, Any]) -> None:
        """Refuse a column that has trials on its last axis, which would be read as rows.

        One call cannot tell, since there may be as many rows as trials. So the generator is called
        for 7 trials and for 13, and a column is refused if its last axis has that length each time.
        """
        if not self.vectorised:
            return
        suspects = self._columns_of_length(scenario, 7)
        for (name, label), shape in self._columns_of_length(scenario, 13).items():
            if (name, label) in suspects:
                raise _shape_error(name, label, shape, 13)

    def _columns_of_length(
        self, scenario: Mapping[str, Any], trials: int
    ) -> dict[tuple[str, str], tuple[int, ...]]:
        """The shape of each (column, data set) whose last axis is as long as there are trials."""
        rng = np.random.default_rng(0)
        current, studies = self._call(rng, trials, draw_scenarios(scenario, rng, 1)[0])
        tables = {CURRENT: current}
        tables |= {describe_study(name): table for name, table in studies.items()}
        return {
            (name, label): np.shape(values)
            for label, table in tables.items()
            for name, values in table.items()
            if np.shape(values)[-1:] == (trials,)
        }


@dataclass(frozen=True)
class StackedData:
    """One data set of every trial, end to end in one frame; or once, if all trials share it."""

    frame: pd.DataFrame
    lengths: Array  # the number of rows of each trial
    shared: bool = False

    @classmethod
    def fixed(cls, frame: pd.DataFrame) -> "StackedData":
        """A data set that is the same in every trial."""
        return cls(frame, np.array([len(frame)]), shared=True)

    @property
    def trial_of_row(self) -> Array:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def trial(self, number: int) -> pd.DataFrame:
        if self.shared:
            return self.frame
        start = self.lengths[:number].sum()
        return self.frame.iloc[start : start + self.lengths[number]].reset_index(drop=True)

    def keep(self, rows: Array) -> "StackedData":
        """The same trials, with only the rows that this mask selects."""
        if rows.all():
            return self
        lengths = np.bincount(self.trial_of_row[rows], minlength=len(self.lengths))
        return StackedData(self.frame[rows].reset_index(drop=True), lengths, self.shared)

    def take(self, trials: Array) -> "StackedData":
        """The trials with these numbers, which must be in increasing order."""
        if self.shared:
            return self
        rows = np.isin(self.trial_of_row, trials)
        return StackedData(self.frame[rows].reset_index(drop=True), self.lengths[trials])

    def first_fraction(self, fraction: float, arms: Sequence[str]) -> "StackedData":
        """The first `fraction` of the rows of each arm of each trial, which a look would see."""
        keys = [self.trial_of_row, *(self.frame[name] for name in arms)]
        by_arm = pd.Series(self.trial_of_row).groupby(keys, observed=True, dropna=False)
        enrolled = count_at_fraction(by_arm.transform("size").to_numpy(), fraction)
        return self.keep(by_arm.cumcount().to_numpy() < enrolled)


@dataclass(frozen=True)
class TrialBatch:
    """The data of several simulated trials: the current data, and each historical study."""

    current: StackedData
    studies: dict[str, StackedData]

    @property
    def trials(self) -> int:
        return len(self.current.lengths)

    @property
    def lengths(self) -> Array:
        """The numbers of rows of the current data and then of each study: (trials, data sets)."""
        data_sets = (self.current, *self.studies.values())
        return np.column_stack(np.broadcast_arrays(*(data.lengths for data in data_sets)))

    def trial(self, number: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """One trial's current data, and its studies by name."""
        studies = {name: data.trial(number) for name, data in self.studies.items()}
        return self.current.trial(number), studies

    def take(self, trials: Array) -> "TrialBatch":
        """The trials with these numbers, which must be in increasing order."""
        studies = {name: data.take(trials) for name, data in self.studies.items()}
        return TrialBatch(self.current.take(trials), studies)


def count_at_fraction(total: Any, fraction: float) -> Any:
    """`fraction` of `total` patients or events, as a whole number of at least 1.

    Halves are rounded up, and the 1e-9 keeps that so under floating-point error.
    """
    return np.maximum(1, np.floor(total * fraction + 0.5 + 1e-9)).astype(int)


def concatenate(batches: Sequence[TrialBatch]) -> TrialBatch:
    """The trials of several batches, as one batch."""
    first = batches[0]
    if len(batches) == 1:
        return first
    studies = {name: _join([batch.studies[name] for batch in batches]) for name in first.studies}
    return TrialBatch(_join([batch.current for batch in batches]), studies)


def _join(pieces: Sequence[StackedData]) -> StackedData:
    if pieces[0].shared:
        return pieces[0]
    frame = stack_tables([piece.frame for piece in pieces], "the simulated data").frame
    return StackedData(frame, np.concatenate([piece.lengths for piece in pieces]))


def stack_tables(tables: Sequence[Any], label: str) -> StackedData:
    """Stack one table for each trial. `label` names the data set in error messages."""
    column_sets = {frozenset(table.keys()) for table in tables}
    if len(column_sets) > 1:
        not_in_all = frozenset.union(*column_sets) - frozenset.intersection(*column_sets)
        raise ValueError(
            f"The generator gave {label} the column {listing(not_in_all)} in some trials only. "
            "Return the same columns every time."
        )
    flat_tables, unmasked = zip(*(_flatten(table, 1, label) for table in tables), strict=True)
    columns = {
        name: _concatenate_column([table[name] for table in flat_tables]) for name in tables[0]
    }
    lengths = np.array([len(rows) for rows in unmasked])
    return StackedData(pd.DataFrame(columns, copy=False), lengths).keep(np.concatenate(unmasked))


def stack_arrays(table: Any, trials: int, label: str) -> StackedData:
    """Stack a vectorised generator's table, whose columns broadcast to (trials, rows)."""
    columns, unmasked = _flatten(table, trials, label)
    lengths = np.full(trials, len(unmasked) // trials)
    return StackedData(pd.DataFrame(columns, copy=False), lengths).keep(unmasked)


def _flatten(table: Mapping[str, Any], trials: int, label: str) -> tuple[dict[str, Any], Array]:
    """Each column broadcast to (trials, rows) and flattened, and the rows that no column masks.

    Masked arrays are how a vectorised generator returns trials of different sizes.
    """
    arrays = {name: _as_array(values) for name, values in table.items()}
    rows = max((values.shape[-1] for values in arrays.values() if values.ndim), default=1)
    shape = (trials, rows)
    columns = {}
    masked = np.zeros(shape, dtype=bool)
    for name, values in arrays.items():
        if values.shape not in ((), (1,), (rows,), (1, 1), (1, rows), (trials, 1), shape):
            raise _shape_error(name, label, values.shape, trials)
        if isinstance(values, np.ndarray):
            masked |= np.ma.getmask(values)
            columns[name] = np.broadcast_to(np.ma.getdata(values), shape).ravel()
        else:  # a pandas array cannot be broadcast, so its positions are
            positions = np.broadcast_to(np.arange(values.size).reshape(values.shape), shape)
            columns[name] = values.ravel().take(positions.ravel())
    return columns, ~masked.ravel()


def _concatenate_column(pieces: Sequence[Any]) -> Any:
    """Join the pieces of one column, and keep its type and the order of its levels."""
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        kinds = {piece.dtype.kind for piece in pieces}
        if len(kinds) == 1 or kinds <= set("iuf"):
            return np.concatenate(pieces)
    if all(isinstance(piece, pd.Categorical) for piece in pieces):
        # pandas would drop the order of the levels if some trial lacked one of them.
        dtype = max(pieces, key=lambda piece: len(piece.categories)).dtype
        if all(p.dtype is dtype or p.categories.isin(dtype.categories).all() for p in pieces):
            codes = [piece.set_categories(dtype.categories).codes for piece in pieces]
            return pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype)
    return pd.concat(map(pd.Series, pieces), ignore_index=True).array


def _split_columns(columns: Mapping[str, Any], study: str | None) -> dict[str, Any]:
    """A dictionary of historical columns as one for each study. Rows are on their last axis."""
    if study is None:
        return {"historical": columns}
    if np.ndim(columns.get(study, 0)) != 1:
        raise ValueError(
            f"`study` names the column {study!r}, so the generator's historical data need it, "
            "with the shape (rows,): one label for each row, the same in every trial."
        )
    labels = np.asarray(columns[study])
    arrays = {name: _as_array(values) for name, values in columns.items()}

    def rows_of(values: Any, kept: Array) -> Any:
        if values.shape[-1:] != kept.shape:
            return values  # one value for all the rows
        return values[kept] if values.ndim == 1 else values[:, kept]

    return {
        str(label): {name: rows_of(values, labels == label) for name, values in arrays.items()}
        for label in pd.unique(labels)
    }


def _as_table(table: Any) -> Any:
    return table if isinstance(table, Mapping) else as_frame(table, "each simulated data set")


def _as_array(values: Any) -> Any:
    """A NumPy array, or a pandas one if NumPy would lose the order of levels or the type."""
    if isinstance(getattr(values, "dtype", None), pd.api.extensions.ExtensionDtype):
        return getattr(values, "array", values)
    return np.asanyarray(values)


def _shape_error(name: str, label: str, shape: tuple[int, ...], trials: int) -> ValueError:
    plural = "s" if trials > 1 else ""
    return ValueError(
        f"Column {name!r} of {label} has the shape {shape} for {trials} simulated "
        f"trial{plural}, which does not say which values are rows and which are "
        "trials. Use (n_trials, rows), (rows,) if all trials share the values, or (n_trials, 1) "
        "for one value in each trial, as in values[:, None]."
    )
