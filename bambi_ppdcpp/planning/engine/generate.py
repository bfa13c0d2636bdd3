"""Call a generator, however it is written, and stack its trials so that one pass can code them."""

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
from bambi_ppdcpp.planning.scenarios import is_random, realise


@dataclass(frozen=True)
class Stack:
    """One data set of every trial, end to end; or once, if all trials share it."""

    frame: pd.DataFrame
    lengths: Array  # of each trial
    shared: bool = False

    @classmethod
    def fixed(cls, frame: pd.DataFrame) -> "Stack":
        return cls(frame, np.array([len(frame)]), shared=True)

    @property
    def owner(self) -> Array:
        """The trial of each row."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def trial(self, number: int) -> pd.DataFrame:
        if self.shared:
            return self.frame
        start = self.lengths[:number].sum()
        return self.frame.iloc[start : start + self.lengths[number]].reset_index(drop=True)

    def keep(self, rows: Array) -> "Stack":
        """The same trials, with only the rows that this mask selects."""
        if rows.all():
            return self
        lengths = np.bincount(self.owner[rows], minlength=len(self.lengths))
        return Stack(self.frame[rows].reset_index(drop=True), lengths, self.shared)

    def take(self, trials: Array) -> "Stack":
        """The trials with these increasing numbers."""
        if self.shared:
            return self
        rows = np.isin(self.owner, trials)
        return Stack(self.frame[rows].reset_index(drop=True), self.lengths[trials])

    def first(self, fraction: float, arms: Sequence[str]) -> "Stack":
        """The first `fraction` of each arm of each trial."""
        keys = [self.owner, *(self.frame[name] for name in arms)]
        groups = pd.Series(self.owner).groupby(keys, observed=True, dropna=False)
        wanted = share_of(groups.transform("size").to_numpy(), fraction)
        return self.keep(groups.cumcount().to_numpy() < wanted)


def share_of(size: Any, fraction: float) -> Any:
    """How many of `size` patients or events a look sees: the nearest number, at least 1."""
    return np.maximum(1, np.floor(size * fraction + 0.5 + 1e-9)).astype(int)


@dataclass(frozen=True)
class TrialBatch:
    current: Stack
    studies: dict[str, Stack]

    @property
    def trials(self) -> int:
        return len(self.current.lengths)

    @property
    def lengths(self) -> Array:
        """The rows of the current data and of each study: (trials, data sets)."""
        stacks = (self.current, *self.studies.values())
        return np.column_stack(np.broadcast_arrays(*(stack.lengths for stack in stacks)))

    def trial(self, number: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        return self.current.trial(number), {k: v.trial(number) for k, v in self.studies.items()}

    def take(self, trials: Array) -> "TrialBatch":
        return TrialBatch(
            self.current.take(trials), {k: v.take(trials) for k, v in self.studies.items()}
        )


def concatenate(batches: Sequence[TrialBatch]) -> TrialBatch:
    first = batches[0]
    if len(batches) == 1:
        return first
    studies = {name: _join([batch.studies[name] for batch in batches]) for name in first.studies}
    return TrialBatch(_join([batch.current for batch in batches]), studies)


def _join(stacks: Sequence[Stack]) -> Stack:
    if stacks[0].shared:
        return stacks[0]
    lengths = np.concatenate([stack.lengths for stack in stacks])
    return Stack(
        stack_tables([stack.frame for stack in stacks], "the simulated data").frame, lengths
    )


def stack_tables(tables: Sequence[Any], label: str) -> Stack:
    """From one table for each trial: a frame, or a dictionary of columns."""
    if len(names := {frozenset(table.keys()) for table in tables}) > 1:
        odd = frozenset.union(*names) - frozenset.intersection(*names)
        raise ValueError(
            f"The generator gave {label} the column {listing(odd)} in some trials only. Return "
            "the same columns every time."
        )
    flat = [_columns(table, 1, label) for table in tables]
    columns = {name: _concatenate([own[name] for own, _ in flat]) for name in tables[0]}
    lengths = np.array([len(present) for _, present in flat])
    stack = Stack(pd.DataFrame(columns, copy=False), lengths)
    return stack.keep(np.concatenate([present for _, present in flat]))


def stack_arrays(table: Any, trials: int, label: str) -> Stack:
    """From columns that hold all the trials, one to a row."""
    columns, present = _columns(table, trials, label)
    stack = Stack(pd.DataFrame(columns, copy=False), np.full(trials, len(present) // trials))
    return stack.keep(present)


def _columns(table: Mapping[str, Any], trials: int, label: str) -> tuple[dict[str, Any], Array]:
    """Each column, broadcast to (trials, rows) and flattened; and the rows that none masks."""
    arrays = {name: _as_array(values) for name, values in table.items()}
    rows = max((values.shape[-1] for values in arrays.values() if values.ndim), default=1)
    shape = (trials, rows)
    columns, masked = {}, np.zeros(shape, dtype=bool)
    for name, values in arrays.items():
        if values.shape not in ((), (1,), (rows,), (1, 1), (1, rows), (trials, 1), shape):
            raise shape_error(name, label, values.shape, trials)
        if isinstance(values, np.ndarray):
            masked |= np.ma.getmask(values)
            columns[name] = np.broadcast_to(np.ma.getdata(values), shape).ravel()
        else:
            positions = np.broadcast_to(np.arange(values.size).reshape(values.shape), shape)
            columns[name] = values.ravel().take(positions.ravel())
    return columns, ~masked.ravel()


def _as_array(values: Any) -> Any:
    """A NumPy array, or a pandas one if NumPy would lose the order of levels or the type."""
    if isinstance(getattr(values, "dtype", None), pd.api.extensions.ExtensionDtype):
        return getattr(values, "array", values)
    return np.asanyarray(values)


def _concatenate(pieces: Sequence[Any]) -> Any:
    kinds = {piece.dtype.kind if isinstance(piece, np.ndarray) else None for piece in pieces}
    if None not in kinds and (len(kinds) == 1 or kinds <= set("iuf")):
        return np.concatenate(pieces)
    if all(isinstance(piece, pd.Categorical) for piece in pieces):
        # A trial that lacks a level must not cost the others their order.
        fullest = max(pieces, key=lambda piece: len(piece.categories)).dtype
        if all(p.dtype is fullest or p.categories.isin(fullest.categories).all() for p in pieces):
            codes = [p.set_categories(fullest.categories).codes for p in pieces]
            return pd.Categorical.from_codes(np.concatenate(codes), dtype=fullest)
    return pd.concat(map(pd.Series, pieces), ignore_index=True).array


def shape_error(name: str, label: str, shape: tuple[int, ...], trials: int) -> ValueError:
    return ValueError(
        f"Column {name!r} of {label} has the shape {shape} for {trials} simulated "
        f"trial{'s' * (trials > 1)}, which does not say which values are rows and which are "
        "trials. Use (n_trials, rows), (rows,) if all trials share the values, or (n_trials, 1) "
        "for one value in each trial, as in values[:, None]."
    )


Tables = tuple[Any, dict[str, Any]]  # the current data, and the studies


@dataclass(frozen=True)
class TrialSource:
    """A generator, with the history that replaces its own, if there is one."""

    generator: Callable[..., Any]
    fixed: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    arms: tuple[str, ...] = ()  # the columns within whose values a look takes the first rows

    @cached_property
    def batched(self) -> bool:
        return "n_trials" in inspect.signature(self.generator).parameters

    @cached_property
    def makes_looks(self) -> bool:
        """Whether the generator itself says what is known at a look."""
        return "look" in inspect.signature(self.generator).parameters

    def draw(
        self,
        rng: np.random.Generator,
        trials: int,
        scenario: Mapping[str, Any],
        fraction: float = 1,
    ) -> tuple[TrialBatch, list[Mapping[str, Any]]]:
        """The trials as they stand at `fraction`, and the scenario of each if it is random."""
        look = {"look": fraction} if fraction < 1 and self.makes_looks else {}
        scenarios: list[Any] = []
        if is_random(scenario):
            # A stream of their own leaves the outcomes' random numbers as in other scenarios.
            scenarios = realise(scenario, rng.spawn(1)[0], trials)
            try:
                batch = self._one_by_one(rng, [{**own, **look} for own in scenarios])
            except ValueError as error:
                raise ValueError(
                    f"{error} If a scenario's distribution gave that value, use one that stays in "
                    "range, such as scipy.stats.truncnorm."
                ) from error
        elif self.batched:
            current, studies = self._call(rng, trials, {**scenario, **look})
            batch = self._batch(
                stack_arrays(current, trials, CURRENT),
                {k: stack_arrays(v, trials, describe_study(k)) for k, v in studies.items()},
            )
        else:
            batch = self._one_by_one(rng, [{**scenario, **look}] * trials)
        if fraction < 1 and not look:
            batch = replace(batch, current=batch.current.first(fraction, self.arms))
        return batch, scenarios

    def _one_by_one(self, rng: np.random.Generator, scenarios: Sequence[Any]) -> TrialBatch:
        currents, histories = zip(*(self._call(rng, 1, own) for own in scenarios), strict=True)
        if len(names := {tuple(studies) for studies in histories}) > 1:
            raise ValueError(
                f"The generator's historical studies differ between trials: {listing(names, 2)}. "
                "Return the same studies every time."
            )
        studies = {
            name: stack_tables([studies[name] for studies in histories], describe_study(name))
            for name in histories[0]
        }
        return self._batch(stack_tables(currents, CURRENT), studies)

    def _batch(self, current: Stack, studies: dict[str, Stack]) -> TrialBatch:
        return TrialBatch(current, {k: Stack.fixed(v) for k, v in self.fixed.items()} or studies)

    def _call(self, rng: np.random.Generator, trials: int, scenario: Mapping[str, Any]) -> Tables:
        generated = self.generator(
            rng, **({"n_trials": trials} if self.batched else {}), **scenario
        )
        if self.fixed:
            return _table(generated[0] if isinstance(generated, tuple) else generated), {}
        if not (isinstance(generated, tuple) and len(generated) == 2):
            raise TypeError(
                "The generator must return (current, historical), or only the current data if you "
                "pass `historical`."
            )
        current, historical = generated
        columns = isinstance(historical, Mapping) and not any(
            isinstance(value, Mapping) or hasattr(value, "columns") for value in historical.values()
        )
        studies = {"historical": historical} if columns else name_studies(historical)
        return _table(current), {name: _table(table) for name, table in studies.items()}

    def check_shapes(self, scenario: Mapping[str, Any]) -> None:
        """Refuse a column whose last axis, which is read as rows, follows the number of trials."""
        if not self.batched:
            return
        suspects = []
        for trials in (7, 13):
            rng = np.random.default_rng(0)
            current, studies = self._call(rng, trials, realise(scenario, rng, 1)[0])
            tables = {CURRENT: current} | {describe_study(k): v for k, v in studies.items()}
            shapes = {(k, at): np.shape(v) for at, own in tables.items() for k, v in own.items()}
            suspects.append({key: s for key, s in shapes.items() if s[-1:] == (trials,)})
        for (name, label), shape in suspects[1].items():
            if (name, label) in suspects[0]:
                raise shape_error(name, label, shape, trials)


def _table(table: Any) -> Any:
    return table if isinstance(table, Mapping) else as_frame(table, "each simulated data set")
