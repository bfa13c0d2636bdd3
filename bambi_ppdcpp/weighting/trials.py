"""Refit the score in every simulated trial, many trials at a time."""

from typing import Protocol

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.design.terms import below
from bambi_ppdcpp.messages import describe_study
from bambi_ppdcpp.weighting.logistic import log_odds
from bambi_ppdcpp.weighting.propensity import odds_weights
from bambi_ppdcpp.weighting.score import Score

# The design of the trials that are fitted together holds about this many numbers.
CELLS = 2**19


class Stack(Protocol):
    """One data set of every trial, end to end. With one length, all trials share it."""

    @property
    def frame(self) -> pd.DataFrame: ...

    @property
    def lengths(self) -> Array: ...


def padded(stack: Stack) -> tuple[Array, Array]:
    """The position in the frame of each (trial, row), and whether that trial has that row."""
    row = np.arange(stack.lengths.max())
    present = row < stack.lengths[:, None]
    start = np.cumsum(stack.lengths) - stack.lengths
    return np.where(present, start[:, None] + row, 0), present


def refit(
    score: Score, name: str, stacks: tuple[Stack, Stack], counts: tuple[Array | float, ...]
) -> tuple[Array, Array]:
    """A study's weights, (trials, rows), and the trials whose score has no fit.

    `stacks` and `counts` are the current data's, then the study's.
    """
    aligned = score.align(stacks[0].frame, stacks[1].frame, name)
    both, label = below(aligned.current.frame, aligned.studies[name].frame), describe_study(name)
    (now, has_now), (past, has_past) = map(padded, stacks)
    trials, n = max(len(now), len(past)), now.shape[1]

    def side_by_side(left: Array, right: Array) -> Array:
        return np.hstack([np.broadcast_to(v, (trials, v.shape[1])) for v in (left, right)])

    position = side_by_side(now, past + len(stacks[0].frame))
    present = side_by_side(has_now, has_past)
    count = side_by_side(has_now * counts[0], has_past * counts[1]).astype(float)
    is_current = np.arange(position.shape[1]) < n

    def own_design(trial: int) -> Array:
        frame = both.iloc[position[trial, present[trial]]].reset_index(drop=True)
        return score.design(frame, label)[0]

    X = score.design(both, label)[0]
    eta, failed = np.zeros(position.shape), np.zeros(trials, dtype=bool)
    if _same_columns(own_design(0), X[position[0, present[0]]]):
        step = max(1, CELLS // (position.shape[1] * max(X.shape[1], 1)))
        for part in (slice(start, start + step) for start in range(0, trials, step)):
            eta[part], failed[part] = log_odds(X[position[part]], is_current, count[part])
    else:  # a term such as a spline rests on each trial's own rows
        for trial, rows in enumerate(present):
            found = log_odds(own_design(trial)[None], is_current[rows], count[None, trial, rows])
            eta[trial, rows], failed[trial] = found[0][0], found[1][0]
    eta[failed] = 0
    return odds_weights(score.settings, eta[:, n:], count[:, n:])[0], failed


def _same_columns(own: Array, shared: Array) -> bool:
    """Whether two designs of the same rows span the same space, and so give the same fit."""
    ones = np.ones((len(own), 1))
    designs = [np.hstack([ones, *parts]) for parts in ([own], [shared], [own, shared])]
    scaled = (X / np.maximum(np.abs(X).max(axis=0), 1e-300) for X in designs)
    return len({np.linalg.matrix_rank(X, rtol=1e-10) for X in scaled}) == 1
