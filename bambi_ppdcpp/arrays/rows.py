"""A data set as arrays, and the helpers that select, join and group its rows.

The first axis of every array counts trials, in the sense of clinical trials. A real analysis has
one, and a simulation has a batch of many. An array that is the same in all of them, such as a
fixed historical study, has length 1 on that axis and is broadcast. The second axis counts the rows
of the data set.

`design` makes `Rows` from data frames. Everything that computes without PyMC takes them as input.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]

# Temporary arrays hold about this many numbers, which keeps them in the processor's cache.
BLOCK_SIZE = 2**16
# The entries of `Rows.extra` that say how much a row counts, but do not affect its distribution.
WEIGHT_KEYS = ("weight", "case_weight", "units")


@dataclass(frozen=True)
class Rows:
    """One data set, with the same columns and factor coding as the current data.

    Every array starts with the axes (trials, rows). An array that all trials share may have
    length 1 on the first.

    Attributes
    ----------
    X : ndarray
        The design matrix of the common effects, not centred, with shape (trials, rows, columns).
    y : ndarray
        The outcome: a value, a count of successes, or the index of a category.
    offset : ndarray
        The sum of the formula's offsets.
    size : ndarray
        The number of observations in a row: its denominator if it is binomial, otherwise 1.
    extra : mapping of str to ndarray
        Arrays that only some models have: `weight` (from a `weighted()` response), `case_weight`,
        `units` (a Poisson row's exposure), `censoring`, the truncation limits `lower` and `upper`,
        `trials`, and the design matrices of group-specific terms and of other parameters.
    """

    X: Array
    y: Array
    offset: Array
    size: Array
    extra: Mapping[str, Array] = field(default_factory=dict)
    # Summaries of these rows that several steps need, such as their sufficient statistics.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return self.y.shape[1]

    @property
    def weight(self) -> Array:
        """The factor on each row's log-likelihood: its `weighted()` weight × its case weight."""
        return self.extra.get("weight", np.ones((1, len(self)))) * self.extra.get("case_weight", 1)

    @property
    def count(self) -> Array:
        """The number of observations that each row counts as: size × weight × units of exposure."""
        return self.size * self.weight * self.extra.get("units", 1)

    @property
    def censoring(self) -> Array:
        """0 where the outcome is observed, 1 where it is right-censored, −1 where left-censored."""
        return self.extra.get("censoring", np.zeros((1, len(self))))

    def with_extra(self, **extra: Array) -> "Rows":
        return replace(self, extra={**self.extra, **extra})

    def censored_at(self, end: Array) -> "Rows":
        """Apply administrative censoring at the time `end`, which has shape (trials, 1).

        A row that is left-censored after `end` may have had its event before or after it. It
        carries no information up to `end`, so it becomes right-censored at time 0.
        """
        if np.all(end == end[:1]):
            end = end[:1]
        after_end = self.y > end
        if not after_end.any():
            return self
        censoring_time = end * (self.censoring >= 0)
        y = np.where(after_end, censoring_time, self.y)
        censoring = np.where(after_end, 1.0, self.censoring)
        return replace(self.with_extra(censoring=censoring), y=y)

    def select(self, trials: Array | slice) -> "Rows":
        """The data of a subset of the trials."""
        return self.apply(lambda values: select_trials(values, trials))

    def take(self, index: Array) -> "Rows":
        """A subset of the rows in every trial. The positions in `index` must increase."""
        return self if len(index) == len(self) else self.apply(lambda values: values[:, index])

    def apply(self, function: Callable[[Array], Array]) -> "Rows":
        """Apply `function` to every array, including those in `extra`."""
        extra = {name: function(values) for name, values in self.extra.items()}
        X, y, offset, size = map(function, (self.X, self.y, self.offset, self.size))
        return Rows(X, y, offset, size, extra)


def select_trials(values: Array, trials: Array | slice) -> Array:
    """Index the axis of trials, unless the array is shared by all trials and so has length 1."""
    return values if len(values) == 1 else values[trials]


def concat_rows(arrays: Sequence[Array]) -> Array:
    """Concatenate along the second axis, after repeating any shared array for every trial."""
    if len(arrays) == 1:
        return arrays[0]
    trials = max(len(array) for array in arrays)
    repeated = [array if len(array) == trials else array.repeat(trials, 0) for array in arrays]
    return np.concatenate(repeated, axis=1)


def stack(parts: Sequence[Rows]) -> Rows:
    """Join several data sets, one after the other. Their weights and `units` are dropped."""
    extra = {
        name: concat_rows([rows.extra[name] for rows in parts])
        for name in parts[0].extra
        if name not in (*WEIGHT_KEYS, "censoring")
    }
    if any("censoring" in rows.extra for rows in parts):
        extra["censoring"] = concat_rows([rows.censoring for rows in parts])
    return Rows(
        X=concat_rows([rows.X for rows in parts]),
        y=concat_rows([rows.y for rows in parts]),
        offset=concat_rows([rows.offset for rows in parts]),
        size=concat_rows([rows.size for rows in parts]),
        extra=extra,
    )


def blocks(length: int, cost: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` items into slices whose temporary arrays fit in the processor's cache.

    Each item needs `cost` numbers, and a slice spans at least `least` items.
    """
    step = max(least, BLOCK_SIZE // max(cost, 1))
    return (slice(start, start + step) for start in range(0, length, step))


@dataclass(frozen=True)
class Patterns:
    """The covariate patterns of a data set: its distinct rows, each to be evaluated only once."""

    rows: Rows  # one row for each pattern
    index: Array  # (trials, original rows): the pattern of each original row

    def spread(self, values: Array) -> Array:
        """Expand one value per pattern, (trials, patterns, ...), to one per original row."""
        return values[np.arange(len(values))[:, None], self.index]

    def total(self, values: Array) -> Array:
        """Sum within each pattern: from (trials, original rows[, k]) to (trials, patterns[, k])."""
        if values.ndim == 3:
            return np.stack([self.total(values[..., k]) for k in range(values.shape[-1])], axis=-1)
        if self.index.shape[1] == len(self.rows):  # every row is its own pattern
            return values
        values, index = np.broadcast_arrays(values, self.index)
        trials, n_patterns = len(values), len(self.rows)
        cells = (index + n_patterns * np.arange(trials)[:, None]).ravel()
        return np.bincount(cells, values.ravel(), trials * n_patterns).reshape(trials, n_patterns)


def find_patterns(rows: Rows, *, with_outcome: bool) -> Patterns:
    """Group the rows that have equal covariates and, if `with_outcome`, equal outcomes too.

    All trials share one set of patterns. If there are as many patterns as one trial has rows,
    grouping saves nothing, and the rows are returned as they are.
    """
    keys = [rows.X, rows.offset]
    keys += [
        values for name, values in rows.extra.items() if name not in (*WEIGHT_KEYS, "censoring")
    ]
    if with_outcome:
        keys += [rows.y, rows.censoring]
    shape = (max(len(key) for key in keys), len(rows))

    # A continuous covariate shows within the first trial, which spares grouping all the others.
    if shape[0] > 1 and any(len(np.unique(column)) == len(rows) for column in rows.X[0].T):
        return Patterns(rows, np.arange(len(rows))[None])

    # Refine the groups one column at a time. Renumbering them each time keeps the codes small.
    codes = np.zeros(shape, dtype=np.int64).ravel()
    for key in keys:
        columns = np.atleast_3d(key)
        for j in range(columns.shape[-1]):
            column_codes, levels = pd.factorize(np.broadcast_to(columns[..., j], shape).ravel())
            codes, groups = pd.factorize(codes * len(levels) + column_codes)
            if len(groups) >= len(rows):
                return Patterns(rows, np.arange(len(rows))[None])

    first_occurrence = np.unique(codes, return_index=True)[1]
    trial, row = np.divmod(first_occurrence, len(rows))
    distinct = rows.apply(lambda values: values[np.minimum(trial, len(values) - 1), row][None])
    return Patterns(distinct, codes.reshape(shape))
