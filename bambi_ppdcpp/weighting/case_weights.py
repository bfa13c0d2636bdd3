"""Turn the `case_weights` argument into a weight for each historical row.

For each study the user may give a `Propensity`, the name of a column, one number, a number for each
row, or nothing. `CaseWeights` holds these choices. It computes the weights of a real analysis, with
their balance and warnings (`weigh`), and those of a batch of simulated trials, in each of which the
propensity score is fitted again (`for_trials`).
"""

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
from bambi_ppdcpp.data.published import is_published, lacking_columns
from bambi_ppdcpp.data.source import (
    CURRENT,
    Source,
    find,
    is_per_row,
    plain,
    row_values,
    split_rows,
)
from bambi_ppdcpp.data.summary import is_from_summary
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.design.terms import append_rows
from bambi_ppdcpp.families import Traits
from bambi_ppdcpp.messages import check_number, describe_study, listing
from bambi_ppdcpp.weighting.balance import (
    BALANCED,
    CaseWeighting,
    StudyWeights,
    standardised_differences,
)
from bambi_ppdcpp.weighting.logistic import log_odds
from bambi_ppdcpp.weighting.propensity import (
    Propensity,
    PropensityModel,
    effective_size,
    odds_weights,
    outcome_names,
)

# Simulated trials are fitted in batches, whose design matrices hold about this many numbers.
BATCH_CELLS = 2**19


class StackedFrames(Protocol):
    """One data set (the current one, or a study) of every simulated trial, stacked in one frame.

    `lengths` gives each trial's number of rows. A single length means that all trials share the
    frame.
    """

    @property
    def frame(self) -> pd.DataFrame: ...

    @property
    def lengths(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class CaseWeights:
    """The `case_weights` argument, by study. It pickles with cloudpickle, and needs no Bambi.

    A model reads the argument with `of`, aligns its frames with `complete_rows`, and then calls
    `matched_to_rows` and `weigh`. It keeps the matched object as `model.case_weights`, on which
    simulated trials call `for_trials`. The object is false if no study has weights.
    """

    usage: FormulaUsage  # of the outcome model's formula
    # For each study: None, a `PropensityModel`, a column's name, one number, or one for each row.
    studies: Mapping[str, Any]
    all_rows: Any = None  # weights for all studies together, until `matched_to_rows` splits them

    @classmethod
    def of(
        cls,
        value: Any,
        historical: Any,
        usage: FormulaUsage,
        categorical: Any,
        extra_namespace: Any,
    ) -> "CaseWeights":
        """Check the user's `case_weights`, given as `value`, and assign it to the studies."""
        names = list(name_studies(historical))
        if is_per_row(value):
            return cls(usage, dict.fromkeys(names), value)
        chosen = dict.fromkeys(names, value)
        if isinstance(value, Mapping):
            chosen = dict.fromkeys(names) | {str(name): choice for name, choice in value.items()}
            if unknown := [name for name in chosen if name not in names]:
                raise ValueError(
                    f"`case_weights` names the studies {listing(unknown)}, but `historical` holds "
                    f"{listing(names)}. Use those names."
                )
        for name, choice in chosen.items():
            if isinstance(choice, Propensity):
                chosen[name] = PropensityModel.read(choice, usage, categorical, extra_namespace)
            elif isinstance(choice, str) and plain(choice) in outcome_names(usage):
                raise ValueError(
                    f"`case_weights` names {choice!r}, which is part of the outcome, and the model "
                    "already counts it. Name a column of weights, or leave `case_weights` out."
                )
            elif isinstance(choice, Real):
                check_number("case_weights", choice, 0)
            elif not (choice is None or isinstance(choice, str) or is_per_row(choice)):
                raise TypeError(
                    "`case_weights` must be a Propensity('age + sex'), a column's name, a number, "
                    f"one number for each historical row, or a mapping by study, not {choice!r}."
                )
        return cls(usage, chosen)

    def __bool__(self) -> bool:
        return any(choice is not None for choice in (self.all_rows, *self.studies.values()))

    def complete_rows(self, source: Source, dropna: bool, repairs: list[str]) -> Array:
        """As `missing.complete_rows`, but also requiring the columns that the weights need."""
        frame = source.original
        column_keys = {}
        uses = []  # the columns of every propensity score that involves this source
        for name, choice in self.studies.items():
            is_this_study = source.label == describe_study(name)
            if isinstance(choice, str) and is_this_study:
                column_keys[choice] = _find_weight_column(choice, frame, source.label)
            elif isinstance(choice, PropensityModel) and (is_this_study or source.label == CURRENT):
                candidates = choice.usage.columns.values()
                uses += [use for use in candidates if _is_column(use, choice, frame)]
        for use in uses:
            advice = " It is in the formula of `Propensity`."
            used = [*source.column_keys, *column_keys]
            column_keys[use.name] = find(use.name, frame, source.label, used, advice)
        columns = {
            name: Source.read(source.label, frame, {name: key}, []).frame[name]
            for name, key in column_keys.items()
        }
        wider = replace(
            source,
            frame=source.frame.assign(**columns),
            column_keys=source.column_keys | column_keys,
        )
        for use in uses:
            missing.check_flag(replace(use, group_only=False), self.usage, [wider])
        return missing.complete_rows(wider, dropna, repairs)

    def matched_to_rows(self, sources: Mapping[str, Source]) -> "CaseWeights":
        """A copy in which weights given for each row are checked, and cut to the rows kept."""
        studies = dict(self.studies)
        if self.all_rows is not None:
            studies = split_rows(self.all_rows, sources, "case_weights")
        for name, choice in studies.items():
            if is_per_row(choice):
                what = f"`case_weights` for {sources[name].label}"
                if getattr(choice, "name", None):
                    what = f"Column {choice.name!r}, the {what},"
                numbers = row_values(choice, sources[name], "case_weights")
                studies[name] = _checked_weights(numbers, what, sources[name].index)
        return CaseWeights(self.usage, studies)

    def weigh(self, aligned: Aligned, current: Rows, studies: Mapping[str, Rows]) -> CaseWeighting:
        """One analysis's weights and balance. Repairs are added to `aligned.repairs`."""
        if not self:
            return CaseWeighting()
        by_study = {}
        for name, choice in self.studies.items():
            count = np.r_[current.count[0], studies[name].count[0]]
            _require_patients(choice, aligned.studies[name])
            if isinstance(choice, PropensityModel):
                weights = _from_score(choice, name, aligned, count)
            else:
                weights = self._from_numbers(choice, name, aligned, count)
            source = aligned.studies[name]
            if is_from_summary(source.original) and _varies_within_an_arm(
                source, weights, self.usage
            ):
                raise ValueError(
                    f"`from_summary` made {source.label}, whose rows are stand-ins, so weights "
                    "that differ within an arm mean nothing. Give it one number, or None."
                )
            by_study[name] = weights
        aligned.repairs[:] = dict.fromkeys(
            aligned.repairs
        )  # a score may repeat the model's repairs
        return CaseWeighting(by_study, len(current))

    def _from_numbers(self, choice: Any, name: str, aligned: Aligned, count: Array) -> StudyWeights:
        """Weights from a column or from numbers, with the balance of the model's predictors."""
        source = aligned.studies[name]
        if isinstance(choice, str):
            method = f"column {choice!r}"
            weight = _read_weight_column(choice, _kept_rows(source), source.label, aligned.repairs)
        else:
            method = "none" if choice is None else "given"
            weight = np.full(len(source.frame), 1.0 if choice is None else choice, dtype=float)
        # Leave out what is constant in the study, such as the treatment: no weights can balance it.
        uses = [self.usage.columns[column] for column in source.frame]
        uses = [u for u in uses if u.predictor and not (u.amount or u.group_only or u.outcome)]
        names = [use.name for use in uses if source.frame[use.name].nunique() > 1]
        both = append_rows(aligned.current.frame[names], source.frame)
        size = effective_size(weight, count[-len(weight) :]).item()
        differences = standardised_differences(both, _factor_names(uses), count, weight)
        return StudyWeights(method, weight, size, differences)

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
            Each has `frame`, the generated columns of all trials stacked together, and
            `lengths`, the rows of each trial. One length means that all trials share the frame.
        counts : optional
            `Rows.count` of the current data, and of each study by name. They are needed
            only where a row holds several observations, as a binomial or Poisson one may.

        Returns
        -------
        weights : dict
            For each study that has weights, its `extra["case_weight"]`: (trials or 1, rows), with
            0 after the end of a shorter trial. A failed trial's are finite, and mean nothing.
        failed : ndarray of bool
            (trials,): where separation leaves a score with no fit.
        """
        weights, failed = {}, np.zeros(len(current.lengths), dtype=bool)
        for name, choice in self.studies.items():
            stack, label = studies[name], describe_study(name)
            if isinstance(choice, PropensityModel):
                sizes = (1.0, 1.0) if counts is None else (counts[0], counts[1][name])
                weights[name], separated = _refit_score(choice, name, (current, stack), sizes)
                failed = failed | separated
            elif isinstance(choice, str):
                position, present = padded(stack)
                weights[name] = (
                    _read_weight_column(choice, stack.frame, label, [])[position] * present
                )
            elif choice is not None:
                if np.ndim(choice) and np.any(stack.lengths != len(choice)):
                    raise ValueError(
                        f"`case_weights` has {len(choice)} numbers, but {label} has another length "
                        "in some trials. Let the generator return them as a column, and name it."
                    )
                weights[name] = padded(stack)[1] * np.asarray(choice, dtype=float)
        return weights, failed


def _require_patients(choice: Any, source: Source) -> None:
    """Refuse a propensity score that would be fitted to placeholders."""
    if not isinstance(choice, PropensityModel):
        return
    lacking = [name for name in lacking_columns(source.original) if name in choice.usage.columns]
    if lacking or is_published(source.original):
        what = "rows" if is_published(source.original) else f"column {listing(lacking)}"
        raise ValueError(
            f"A propensity score needs each patient's covariates, but {source.label} has no "
            f"{what}. Give `case_weights` as a mapping that leaves this study out."
        )


def _from_score(score: PropensityModel, name: str, model: Aligned, count: Array) -> StudyWeights:
    """Weights from a propensity score, with the balance of its covariates and any warnings.

    `model` holds the outcome model's frames. `count` is the number of observations in each current
    row, and then in each of the study's.
    """
    aligned = score.align(_kept_rows(model.current), _kept_rows(model.studies[name]), name)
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
    differences = standardised_differences(
        append_rows(current, study), _factor_names(score.usage.columns.values()), count, weight
    )
    imbalanced = [
        f"{covariate} ({after:.2f})"
        for covariate, (_, after) in differences.items()
        if abs(after) > BALANCED
    ]
    if imbalanced:
        notes.append(
            f"After weighting, {label} and the current data still differ by a standardised "
            f"difference above {BALANCED} in {', '.join(imbalanced)}. See balance(model). "
            "Splines or interactions in the score may help, unless the history has too few such "
            "patients."
        )
    size = effective_size(weight, count[n:]).item()
    scores = special.expit(eta[:n]), special.expit(eta[n:])
    return StudyWeights(
        repr(score.settings), weight, size, differences, notes, *scores, trimmed.sum()
    )


def _refit_score(
    score: PropensityModel,
    name: str,
    stacks: tuple[StackedFrames, StackedFrames],
    counts: tuple[Array | float, ...],
) -> tuple[Array, Array]:
    """Fit one study's propensity score in every simulated trial.

    Returns the study's weights, (trials, rows), and a mask of the trials whose score has no fit.
    `stacks` and `counts` each hold the current data's, then the study's.
    """
    current, study = stacks
    label = describe_study(name)
    aligned = score.align(current.frame, study.frame, name)
    both = append_rows(aligned.current.frame, aligned.studies[name].frame)
    current_position, in_current = padded(current)
    study_position, in_study = padded(study)
    trials = max(len(current_position), len(study_position))
    n = current_position.shape[1]

    def side_by_side(left: Array, right: Array) -> Array:
        return np.hstack([np.broadcast_to(v, (trials, v.shape[1])) for v in (left, right)])

    # Each of these is (trials, rows), with a trial's current rows followed by its study's.
    position = side_by_side(current_position, study_position + len(current.frame))
    present = side_by_side(in_current, in_study)
    count = side_by_side(in_current * counts[0], in_study * counts[1]).astype(float)
    is_current = np.arange(position.shape[1]) < n

    def trial_design(trial: int) -> Array:
        frame = both.iloc[position[trial, present[trial]]].reset_index(drop=True)
        return score.design(frame, label)[0]

    # One design for all trials is much faster. The first trial shows whether it gives the same fit.
    X = score.design(both, label)[0]
    eta, failed = np.zeros(position.shape), np.zeros(trials, dtype=bool)
    if _same_column_space(trial_design(0), X[position[0, present[0]]]):
        step = max(1, BATCH_CELLS // (position.shape[1] * max(X.shape[1], 1)))
        for start in range(0, trials, step):
            batch = slice(start, start + step)
            eta[batch], failed[batch] = log_odds(X[position[batch]], is_current, count[batch])
    else:  # a term such as a spline depends on the rows of each trial
        for trial, rows in enumerate(present):
            fitted, separated = log_odds(
                trial_design(trial)[None], is_current[rows], count[None, trial, rows]
            )
            eta[trial, rows], failed[trial] = fitted[0], separated[0]
    eta[failed] = 0
    return odds_weights(score.settings, eta[:, n:], count[:, n:])[0], failed


def _same_column_space(first: Array, second: Array) -> bool:
    """Whether two designs of the same rows span the same space, and so give the same fit."""
    ones = np.ones((len(first), 1))
    designs = [np.hstack([ones, *parts]) for parts in ([first], [second], [first, second])]
    scaled = (X / np.maximum(np.abs(X).max(axis=0), 1e-300) for X in designs)
    return len({np.linalg.matrix_rank(X, rtol=1e-10) for X in scaled}) == 1


def padded(stack: StackedFrames) -> tuple[Array, Array]:
    """Indexes that lay stacked trials out as (trials, rows), padded to the longest trial.

    Returns each row's position in the frame, and a mask that is false for the padding.
    """
    row = np.arange(stack.lengths.max())
    present = row < stack.lengths[:, None]
    start = np.cumsum(stack.lengths) - stack.lengths
    return np.where(present, start[:, None] + row, 0), present


def _kept_rows(source: Source) -> pd.DataFrame:
    return source.original if source.kept.all() else source.original[source.kept]


def _factor_names(uses: Any) -> set[str]:
    return {use.name for use in uses if use.factor}


def _is_column(use: ColumnUse, score: PropensityModel, frame: pd.DataFrame) -> bool:
    """Whether a name in the score means a column. Inside a function, it may be a variable."""
    return use.bare or use.name not in score.usage.namespace or use.name in frame


def _varies_within_an_arm(source: Source, study: StudyWeights, usage: FormulaUsage) -> bool:
    """Whether rows with the same values of all predictors have different weights."""
    arms = source.frame[[name for name in source.frame if usage.columns[name].predictor]]
    keys = [np.zeros(len(arms)), *(column for _, column in arms.items())]
    weights = pd.Series(study.weight).groupby(keys, observed=True)
    return not np.allclose(weights.min(), weights.max(), rtol=1e-9, atol=0)


def _find_weight_column(name: str, frame: pd.DataFrame, label: str) -> object:
    advice = " It is named by `case_weights`. To fit weights from columns, pass Propensity(...)."
    return find(name, frame, label, [name], advice)


def _read_weight_column(name: str, frame: pd.DataFrame, label: str, repairs: list[str]) -> Array:
    """A column of weights, with the repairs and checks that the model's numbers get."""
    column = Source.read(
        label, frame, {name: _find_weight_column(name, frame, label)}, repairs
    ).frame[name]
    if column.dtype.kind in "mMc":
        raise TypeError(f"Column {name!r} in {label} must hold case weights, not {column.dtype}.")
    numbers = as_numbers(
        ColumnUse(name, numeric=True), FormulaUsage(Traits("")), label, {label: column}, repairs
    )
    return _checked_weights(
        numbers.to_numpy(dtype=float), f"Column {name!r} in {label}", frame.index
    )


def _checked_weights(weights: Array, what: str, index: pd.Index) -> Array:
    """Refuse weights that are negative, not finite, or all 0. `what` names them in the error."""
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
