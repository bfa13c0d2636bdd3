"""Simulated trials of one shape, stacked so that they can be coded in one pass."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows, pick
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.data.checks import current_space
from bambi_ppdcpp.data.frames import align, name_studies
from bambi_ppdcpp.sources import TwoSourceModel


@dataclass(frozen=True)
class Stack:
    """One data set of every trial, end to end; or once, if all trials share it."""

    frame: pd.DataFrame
    trials: int

    def trial(self, number: int) -> pd.DataFrame:
        rows = len(self.frame) // self.trials
        return self.frame if self.trials == 1 else self.frame[number * rows : (number + 1) * rows]


@dataclass(frozen=True)
class Batch:
    current: Stack
    studies: dict[str, Stack]

    def trial(self, number: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        return self.current.trial(number), {k: v.trial(number) for k, v in self.studies.items()}

    @property
    def rows(self) -> int:
        """In one trial."""
        return sum(len(s.frame) // s.trials for s in (self.current, *self.studies.values()))


def draw_batches(
    generator: Callable[..., Any],
    rng: np.random.Generator,
    trials: int,
    scenario: Mapping[str, Any],
    historical: Any,
) -> list[Batch]:
    """Simulate `trials` trials. A `historical` that is given replaces the generator's."""
    fixed = {} if historical is None else name_studies(historical)
    shared = {name: Stack(frame, 1) for name, frame in fixed.items()}
    if "n_trials" in inspect.signature(generator).parameters:
        current, studies = _split(generator(rng, n_trials=trials, **scenario), bool(fixed))
        stacks = {name: _from_arrays(columns, trials) for name, columns in studies.items()}
        return [Batch(_from_arrays(current, trials), shared or stacks)]
    by_shape = defaultdict(list)
    for _ in range(trials):
        current, studies = _split(generator(rng, **scenario), bool(fixed))
        tables = [current, *studies.values()]
        by_shape[tuple(studies), tuple(map(_length, tables))].append(tables)
    batches = []
    for (names, _), found in by_shape.items():
        first, *others = (_from_tables(tables) for tables in zip(*found, strict=True))
        batches.append(Batch(first, shared or dict(zip(names, others, strict=True))))
    return batches


def _split(generated: Any, current_only: bool) -> tuple[Any, dict[str, Any]]:
    if current_only:
        return generated[0] if isinstance(generated, tuple) else generated, {}
    if not (isinstance(generated, tuple) and len(generated) == 2):
        raise TypeError(
            "The generator must return (current, historical), or only the current data if you "
            "pass `historical`."
        )
    current, historical = generated
    columns = isinstance(historical, Mapping) and not any(
        isinstance(value, Mapping | pd.DataFrame) for value in historical.values()
    )
    return current, {"historical": historical} if columns else name_studies(historical)


def _length(table: Any) -> int:
    return len(table) if isinstance(table, pd.DataFrame) else max(map(np.size, table.values()))


def _from_tables(tables: tuple[Any, ...]) -> Stack:
    if isinstance(tables[0], pd.DataFrame):
        return Stack(pd.concat(tables, ignore_index=True), len(tables))
    rows = _length(tables[0])
    columns = {name: [np.broadcast_to(table[name], rows) for table in tables] for name in tables[0]}
    return _from_arrays(columns, len(tables))


def _from_arrays(columns: Any, trials: int) -> Stack:
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    shape = np.broadcast_shapes((trials, 1), *(values.shape for values in arrays.values()))
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in arrays.items()}
    return Stack(pd.DataFrame(flat, copy=False), trials)


def code_batch(model: TwoSourceModel, batch: Batch) -> tuple[Inputs, Array] | None:
    """The trials that can be coded as `model` codes the first, and which those are.

    None means that each trial needs its own model: `scale()` or a spline depends on its data,
    the frames differ in their levels, the default priors are unusual, or NUTS is needed.
    """
    spec = model.inputs.spec
    if not (spec.rescalable and model.design.stateless):
        return None
    stacks = [batch.current, *batch.studies.values()]
    try:
        aligned = align(model._usage, model._designer.current, [s.frame for s in stacks], False)
        sources = aligned.studies.values()
        if not all(source.kept.all() for source in sources):
            return None
        current, *studies = (
            _by_trial(model._designer.rows(source.frame, source.label), stack.trials)
            for source, stack in zip(sources, stacks, strict=True)
        )
    except ValueError:
        return None
    usable = (current_space(current.X).rank == current.X.shape[-1]) & np.ones(len(current.y), bool)
    if spec.linear:
        usable &= np.ptp(current.y, axis=-1) > 0
    if not usable.any():
        return None
    if not usable.all():
        current, *studies = (rows.apply(lambda v: pick(v, usable)) for rows in (current, *studies))
    by_name = dict(zip(batch.studies, studies, strict=True))
    terms, summarised = model.inputs.terms, model.inputs.summarised
    return Inputs.of(spec.for_trials(current), current, by_name, terms, summarised), usable


def _by_trial(rows: Rows, trials: int) -> Rows:
    """Give the arrays their axis of trials, with length 1 where every trial is the same."""

    def fold(values: Array) -> Array:
        values = values.reshape(trials, -1, *values.shape[2:])
        return values[:1].copy() if np.all(values == values[:1]) else values

    return replace(rows.apply(fold), y=rows.y.reshape(trials, -1))
