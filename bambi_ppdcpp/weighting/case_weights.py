"""From the `case_weights` argument to weights, for one analysis or a batch of simulated ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data import missing
from bambi_ppdcpp.data.columns import as_numbers
from bambi_ppdcpp.data.consistency import unit_notes
from bambi_ppdcpp.data.frames import Aligned, name_studies
from bambi_ppdcpp.data.source import (
    CURRENT,
    Source,
    find,
    is_per_row,
    plain,
    row_values,
    split_rows,
)
from bambi_ppdcpp.data.summary import has_stand_ins
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.design.terms import append_rows
from bambi_ppdcpp.families import Traits
from bambi_ppdcpp.messages import check_number, describe_study, listing
from bambi_ppdcpp.weighting.balance import BALANCED, CaseWeighting, StudyWeights, differences
from bambi_ppdcpp.weighting.logistic import log_odds
from bambi_ppdcpp.weighting.propensity import (
    Propensity,
    PropensityModel,
    effective_size,
    odds_weights,
    outcome_names,
)

# The design of the trials that are fitted together holds about this many numbers.
CELLS = 2**19


class StackedFrames(Protocol):
    """One data set of every trial, end to end. With one length, all trials share it."""

    @property
    def frame(self) -> pd.DataFrame: ...

    @property
    def lengths(self) -> Array: ...


def padded(stack: StackedFrames) -> tuple[Array, Array]:
    """The position in the frame of each (trial, row), and whether that trial has that row."""
    row = np.arange(stack.lengths.max())
    present = row < stack.lengths[:, None]
    start = np.cumsum(stack.lengths) - stack.lengths
    return np.where(present, start[:, None] + row, 0), present


def refit(
    score: PropensityModel,
    name: str,
    stacks: tuple[StackedFrames, StackedFrames],
    counts: tuple[Array | float, ...],
) -> tuple[Array, Array]:
    """A study's weights, (trials, rows), and the trials whose score has no fit.

    `stacks` and `counts` are the current data's, then the study's.
    """
    aligned = score.align(stacks[0].frame, stacks[1].frame, name)
    both, label = (
        append_rows(aligned.current.frame, aligned.studies[name].frame),
        describe_study(name),
    )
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


@dataclass(frozen=True, eq=False)
class CaseWeights:
    """The `case_weights` argument, by study. It pickles with cloudpickle, and needs no Bambi.

    A model reads it with `of`, aligns its frames with `complete_rows`, and then calls `settled`
    and `weigh`. It keeps the settled object as `model.case_weights`, on which simulated trials
    call `for_trials`. It is false if no study has weights.
    """

    usage: FormulaUsage  # the model's
    # For each study: None, a `PropensityModel`, a column's name, one number, or one for each row.
    studies: Mapping[str, Any]
    together: Any = None  # numbers for the rows of all the studies, until they are `settled`

    @classmethod
    def of(
        cls,
        value: Any,
        historical: Any,
        usage: FormulaUsage,
        categorical: Any,
        extra_namespace: Any,
    ) -> "CaseWeights":
        names = list(name_studies(historical))
        if is_per_row(value):
            return cls(usage, dict.fromkeys(names), value)
        chosen = dict.fromkeys(names, value)
        if isinstance(value, Mapping):
            chosen = dict.fromkeys(names) | {str(name): own for name, own in value.items()}
            if unknown := [name for name in chosen if name not in names]:
                raise ValueError(
                    f"`case_weights` names the studies {listing(unknown)}, but `historical` holds "
                    f"{listing(names)}. Use those names."
                )
        for name, own in chosen.items():
            if isinstance(own, Propensity):
                chosen[name] = PropensityModel.read(own, usage, categorical, extra_namespace)
            elif isinstance(own, str) and plain(own) in outcome_names(usage):
                raise ValueError(
                    f"`case_weights` names {own!r}, which is part of the outcome, and the model "
                    "already counts it. Name a column of weights, or leave `case_weights` out."
                )
            elif isinstance(own, Real):
                check_number("case_weights", own, 0)
            elif not (own is None or isinstance(own, str) or is_per_row(own)):
                raise TypeError(
                    "`case_weights` must be a Propensity('age + sex'), a column's name, a number, "
                    f"one number for each historical row, or a mapping by study, not {own!r}."
                )
        return cls(usage, chosen)

    def __bool__(self) -> bool:
        return any(own is not None for own in (self.together, *self.studies.values()))

    def complete_rows(self, source: Source, dropna: bool, repairs: list[str]) -> Array:
        """The rows that have the model's columns, and those that their weights rest on."""
        frame, found, uses = source.original, {}, []
        for name, own in self.studies.items():
            if isinstance(own, str) and source.label == describe_study(name):
                found[own] = find_column(own, frame, source.label)
            elif isinstance(own, PropensityModel) and source.label in (
                CURRENT,
                describe_study(name),
            ):
                uses += [use for use in own.usage.columns.values() if _is_column(use, own, frame)]
        for use in uses:
            advice = " It is in the formula of `Propensity`."
            found[use.name] = find(use.name, frame, source.label, [*source.found, *found], advice)
        columns = {
            name: Source.read(source.label, frame, {name: key}, []).frame[name]
            for name, key in found.items()
        }
        wider = replace(source, frame=source.frame.assign(**columns), found=source.found | found)
        for use in uses:
            missing.check_flag(replace(use, group_only=False), self.usage, [wider])
        return missing.complete_rows(wider, dropna, repairs)

    def settled(self, sources: Mapping[str, Source]) -> "CaseWeights":
        """With any numbers by row matched to the rows that are kept."""
        studies = dict(self.studies)
        if self.together is not None:
            studies = split_rows(self.together, sources, "case_weights")
        for name, own in studies.items():
            if is_per_row(own):
                what = f"`case_weights` for {sources[name].label}"
                if getattr(own, "name", None):
                    what = f"Column {own.name!r}, the {what},"
                numbers = row_values(own, sources[name], "case_weights")
                studies[name] = checked(numbers, what, sources[name].index)
        return CaseWeights(self.usage, studies)

    def weigh(self, aligned: Aligned, current: Rows, studies: Mapping[str, Rows]) -> CaseWeighting:
        """One analysis's weights and balance. Repairs are added to `aligned.repairs`."""
        if not self:
            return CaseWeighting()
        found = {}
        for name, own in self.studies.items():
            count = np.r_[current.count[0], studies[name].count[0]]
            weigh = _from_score if isinstance(own, PropensityModel) else self._from_numbers
            found[name] = weigh(own, name, aligned, count)
            source = aligned.studies[name]
            if has_stand_ins(source.original) and _splits_an_arm(source, found[name], self.usage):
                raise ValueError(
                    f"`from_summary` made {source.label}, whose rows are stand-ins, so weights "
                    "that differ within an arm mean nothing. Give it one number, or None."
                )
        aligned.repairs[:] = dict.fromkeys(aligned.repairs)
        return CaseWeighting(found, len(current))

    def _from_numbers(self, own: Any, name: str, aligned: Aligned, count: Array) -> StudyWeights:
        source = aligned.studies[name]
        if isinstance(own, str):
            method = f"column {own!r}"
            weight = read_column(own, _kept(source), source.label, aligned.repairs)
        else:
            method = "none" if own is None else "given"
            weight = np.full(len(source.frame), 1.0 if own is None else own, dtype=float)
        # What the history holds constant, such as the treatment, no weights can balance.
        uses = [self.usage.columns[column] for column in source.frame]
        uses = [u for u in uses if u.predictor and not (u.amount or u.group_only or u.outcome)]
        names = [use.name for use in uses if source.frame[use.name].nunique() > 1]
        both = append_rows(aligned.current.frame[names], source.frame)
        size = effective_size(weight, count[-len(weight) :]).item()
        return StudyWeights(method, weight, size, differences(both, _factors(uses), count, weight))

    def for_trials(
        self,
        current: StackedFrames,
        studies: Mapping[str, StackedFrames],
        counts: tuple[Array, Mapping[str, Array]] | None = None,
    ) -> tuple[dict[str, Array], Array]:
        """The case weights of a batch of simulated trials, with the score refitted in each.

        Parameters
        ----------
        current, studies
            Each has `frame`, the generator's own columns for all trials end to end, and
            `lengths`, the rows of each trial. One length means that all trials share the frame.
        counts : optional
            `Rows.count` of the current data, and of each study by name. They are needed
            only where a row stands for several, as a binomial or Poisson one may.

        Returns
        -------
        weights : dict
            For each study that has weights, its `extra["case_weight"]`: (trials or 1, rows), with
            0 after the end of a shorter trial. A failed trial's are finite, and mean nothing.
        failed : ndarray of bool
            (trials,): where separation leaves a score with no fit.
        """
        weights, failed = {}, np.zeros(len(current.lengths), dtype=bool)
        for name, own in self.studies.items():
            stack, label = studies[name], describe_study(name)
            if isinstance(own, PropensityModel):
                sizes = (1.0, 1.0) if counts is None else (counts[0], counts[1][name])
                weights[name], separated = refit(own, name, (current, stack), sizes)
                failed = failed | separated
            elif isinstance(own, str):
                position, present = padded(stack)
                weights[name] = read_column(own, stack.frame, label, [])[position] * present
            elif own is not None:
                if np.ndim(own) and np.any(stack.lengths != len(own)):
                    raise ValueError(
                        f"`case_weights` has {len(own)} numbers, but {label} has another length "
                        "in some trials. Let the generator return them as a column, and name it."
                    )
                weights[name] = padded(stack)[1] * np.asarray(own, dtype=float)
        return weights, failed


def _from_score(score: PropensityModel, name: str, model: Aligned, count: Array) -> StudyWeights:
    aligned = score.align(_kept(model.current), _kept(model.studies[name]), name)
    model.repairs.extend(aligned.repairs)
    current, study = aligned.current.frame, aligned.studies[name].frame
    n, label = len(current), describe_study(name)
    notes = unit_notes(score.usage, current, study, label)
    eta = score.fit(aligned, count, notes)
    (weight,), (trimmed,) = odds_weights(score.settings, eta[None, n:], count[None, n:])
    if not weight.any():
        raise ValueError(f"trim={score.settings.trim} leaves no row of {label}. Widen it.")
    if trimmed.any():
        notes.append(
            f"trim={score.settings.trim} dropped {trimmed.sum()} of the {len(study)} rows of "
            f"{label}, by their scores. They keep their places, with a case weight of 0."
        )
    found = differences(
        append_rows(current, study), _factors(score.usage.columns.values()), count, weight
    )
    left = [f"{k} ({after:.2f})" for k, (_, after) in found.items() if abs(after) > BALANCED]
    if left:
        notes.append(
            f"After weighting, {label} and the current data still differ by a standardised "
            f"difference above {BALANCED} in {', '.join(left)}. See balance(model). Splines or "
            "interactions in the score may help, unless the history has too few such patients."
        )
    size = effective_size(weight, count[n:]).item()
    scores = special.expit(eta[:n]), special.expit(eta[n:])
    return StudyWeights(repr(score.settings), weight, size, found, notes, *scores, trimmed.sum())


def _kept(source: Source) -> pd.DataFrame:
    return source.original if source.kept.all() else source.original[source.kept]


def _factors(uses: Any) -> set[str]:
    return {use.name for use in uses if use.factor}


def _is_column(use: ColumnUse, score: PropensityModel, frame: pd.DataFrame) -> bool:
    """Inside a function, a name may be a Python variable."""
    return use.bare or use.name not in score.usage.namespace or use.name in frame


def _splits_an_arm(source: Source, found: StudyWeights, usage: FormulaUsage) -> bool:
    arms = source.frame[[name for name in source.frame if usage.columns[name].predictor]]
    keys = [np.zeros(len(arms)), *(column for _, column in arms.items())]
    weights = pd.Series(found.weight).groupby(keys, observed=True)
    return not np.allclose(weights.min(), weights.max(), rtol=1e-9, atol=0)


def find_column(name: str, frame: pd.DataFrame, label: str) -> object:
    advice = " It is named by `case_weights`. To fit weights from columns, pass Propensity(...)."
    return find(name, frame, label, [name], advice)


def read_column(name: str, frame: pd.DataFrame, label: str, repairs: list[str]) -> Array:
    """A column of weights, with the repairs and checks that the model's numbers get."""
    column = Source.read(label, frame, {name: find_column(name, frame, label)}, repairs).frame[name]
    if column.dtype.kind in "mMc":
        raise TypeError(f"Column {name!r} in {label} must hold case weights, not {column.dtype}.")
    numbers = as_numbers(
        ColumnUse(name, numeric=True), FormulaUsage(Traits("")), label, {label: column}, repairs
    )
    return checked(numbers.to_numpy(dtype=float), f"Column {name!r} in {label}", frame.index)


def checked(weights: Array, what: str, index: pd.Index) -> Array:
    invalid = ~(np.isfinite(weights) & (weights >= 0))
    if invalid.any():
        raise ValueError(
            f"{what} has {invalid.sum()} case weights that are negative, missing or infinite "
            f"({listing(np.unique(weights[invalid]))}), at the labels {listing(index[invalid])}. "
            "Give every row a weight of 0 or more."
        )
    if not weights.any():
        raise ValueError(
            f"{what} gives every row a case weight of 0. To borrow nothing, use borrow='none'."
        )
    return weights
