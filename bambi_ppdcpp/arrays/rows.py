"""A data set as arrays. The first axis counts trials: one real analysis, or many simulated."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

# Temporary arrays hold about this many numbers, which keeps them in the processor's cache.
BLOCK = 2**16
# The entries of `Rows.extra` that say how much a row counts, and nothing of its distribution.
AMOUNTS = ("weight", "case_weight", "units")


@dataclass(frozen=True)
class Rows:
    """One data set, coded as the current data code it.

    Every array starts with the axes (trials, rows). An array that all trials share may have
    length 1 on the first.

    Attributes
    ----------
    X : ndarray
        The design of the common effects, not centred, with shape (trials, rows, columns).
    y : ndarray
        The outcome: a value, a count of successes, or the position of a category.
    offset : ndarray
        The sum of the formula's offsets.
    size : ndarray
        How many observations a row stands for: its trials if it is binomial, otherwise 1.
    """

    X: Array
    y: Array
    offset: Array
    size: Array
    # Only where the model has them: the `AMOUNTS`, `censoring`, `lower`, `upper`, `trials`, and
    # the designs of group-specific terms and of other parameters.
    extra: Mapping[str, Array] = field(default_factory=dict)
    # Reductions of these rows that several steps need, such as their sufficient statistics.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return self.y.shape[1]

    @property
    def weight(self) -> Array:
        """What multiplies a row's log-likelihood: its `weighted()` weight and its case weight."""
        return self.extra.get("weight", np.ones((1, len(self)))) * self.extra.get("case_weight", 1)

    @property
    def count(self) -> Array:
        """The observations that a row stands for: trials, units of exposure, and weights."""
        return self.size * self.weight * self.extra.get("units", 1)

    @property
    def censoring(self) -> Array:
        """0 where the outcome was seen, 1 where it is right-censored, and −1 where left."""
        return self.extra.get("censoring", np.zeros((1, len(self))))

    def with_extra(self, **extra: Array) -> "Rows":
        return replace(self, extra={**self.extra, **extra})

    def censored_at(self, end: Array) -> "Rows":
        """With follow-up ending at `end`, (trials, 1).

        A row that is left-censored at a later time says nothing by then, as if censored at 0.
        """
        if np.all(end == end[:1]):
            end = end[:1]
        later = self.y > end
        if not later.any():
            return self
        y = np.where(later, end * (self.censoring >= 0), self.y)
        return replace(self.with_extra(censoring=np.where(later, 1.0, self.censoring)), y=y)

    def select(self, trials: Array | slice) -> "Rows":
        return self.apply(lambda values: select_trials(values, trials))

    def apply(self, function: Callable[[Array], Array]) -> "Rows":
        extra = {name: function(values) for name, values in self.extra.items()}
        X, y, offset, size = map(function, (self.X, self.y, self.offset, self.size))
        return Rows(X, y, offset, size, extra)

    def take(self, index: Array) -> "Rows":
        """The rows at these increasing positions."""
        return self if len(index) == len(self) else self.apply(lambda values: values[:, index])


def concat_rows(arrays: Sequence[Array]) -> Array:
    """Concatenate along the rows, broadcasting the trials."""
    if len(arrays) == 1:
        return arrays[0]
    trials = max(len(array) for array in arrays)
    return np.concatenate([a if len(a) == trials else a.repeat(trials, 0) for a in arrays], axis=1)


def stack(parts: Sequence[Rows]) -> Rows:
    """The rows of several data sets, one after the other, without their `AMOUNTS`."""
    fields = [
        concat_rows([getattr(p, name) for p in parts]) for name in ("X", "y", "offset", "size")
    ]
    names = [name for name in parts[0].extra if name not in (*AMOUNTS, "censoring")]
    extra = {name: concat_rows([p.extra[name] for p in parts]) for name in names}
    if any("censoring" in p.extra for p in parts):
        extra["censoring"] = concat_rows([p.censoring for p in parts])
    return Rows(fields[0], fields[1], fields[2], fields[3], extra)


def select_trials(values: Array, trials: Array | slice) -> Array:
    """Select trials from an array that may be shared by all of them."""
    return values if len(values) == 1 else values[trials]


def blocks(length: int, cost: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` items, each of which needs `cost` numbers, into cache-sized slices."""
    step = max(least, BLOCK // max(cost, 1))
    return (slice(start, start + step) for start in range(0, length, step))


@dataclass(frozen=True)
class Patterns:
    """The distinct rows of a data set, so that repeated rows are computed once."""

    rows: Rows
    index: Array  # (trials, rows): each original row's position in `rows`

    def spread(self, values: Array) -> Array:
        """From one value per pattern, (trials, patterns, ...), to one per original row."""
        return values[np.arange(len(values))[:, None], self.index]

    def total(self, values: Array) -> Array:
        """Add up one value, or one vector, per original row within each pattern."""
        if values.ndim == 3:
            return np.stack([self.total(values[..., k]) for k in range(values.shape[-1])], axis=-1)
        if self.index.shape[1] == len(self.rows):
            return values
        values, index = np.broadcast_arrays(values, self.index)
        trials, width = len(values), len(self.rows)
        cells = (index + width * np.arange(trials)[:, None]).ravel()
        return np.bincount(cells, values.ravel(), trials * width).reshape(trials, width)


def find_patterns(rows: Rows, *, with_outcome: bool) -> Patterns:
    """Group equal rows across all trials, unless there are more patterns than one trial has."""
    keys = [rows.X, rows.offset]
    keys += [values for name, values in rows.extra.items() if name not in (*AMOUNTS, "censoring")]
    if with_outcome:
        keys += [rows.y, rows.censoring]
    shape = (max(len(key) for key in keys), len(rows))
    codes = np.zeros(shape, dtype=np.int64).ravel()
    for key in keys:
        columns = np.atleast_3d(key)
        for j in range(columns.shape[-1]):
            new, levels = pd.factorize(np.broadcast_to(columns[..., j], shape).ravel())
            codes, seen = pd.factorize(codes * len(levels) + new)
            if len(seen) >= len(rows):
                return Patterns(rows, np.arange(len(rows))[None])
    trial, row = np.divmod(np.unique(codes, return_index=True)[1], len(rows))
    distinct = rows.apply(lambda v: v[np.minimum(trial, len(v) - 1), row][None])
    return Patterns(distinct, codes.reshape(shape))
