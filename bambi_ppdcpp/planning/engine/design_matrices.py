"""Step 2 of a simulated trial: turn its data frames into design matrices and outcome arrays.

Building a Bambi model for every trial would be slow. So the design of the pilot model (`pilot`)
codes the stacked frames of step 1 (`generate`) in one pass, into arrays with shape (trials, rows,
...). Each trial must still be analysed as if a model had been built on it alone, which takes two
corrections. Default priors, centring and cuts are recomputed from each trial's data. And a trial
whose design matrix is rank-deficient, as when it lacks a level of a factor, loses the redundant
columns. Trials with the same columns go on to step 3 (`analyse`) together, as a `TrialGroup`.

Throughout, `sources` is a list of `Rows`: the current data first, and then each historical study.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, stack
from bambi_ppdcpp.congruence.model_data import ModelData, counted
from bambi_ppdcpp.data.checks import design_row_space
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.estimands.standardisation import counterfactual_rows, side_by_side
from bambi_ppdcpp.messages import describe_study
from bambi_ppdcpp.planning.engine.generate import StackedData, TrialBatch
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import NotEstimable, ParameterNames
from bambi_ppdcpp.weighting import CaseWeights
from bambi_ppdcpp.weighting.case_weights import padded
from bambi_ppdcpp.weighting.propensity import PropensityModel

# The reasons for which a trial can fail at this step.
CONSTANT_OUTCOME = "Zero residual variance in the current data: the outcome is constant."
NO_ROWS = "No rows are left in the current data or in a historical study."
SEPARATION = "The propensity score has no fit, because its terms separate the two populations."
NO_OVERLAP = "Every row of a historical study has a level or a value that the current data lack."


class TrialGroup(NamedTuple):
    """Trials with the same numbers of rows and the same estimable coefficients."""

    trials: Array  # their numbers in the batch
    model_data: ModelData
    names: ParameterNames


class FailedTrials(NamedTuple):
    trials: Array  # their numbers in the batch
    reason: str


@dataclass(frozen=True)
class TrialModel:
    """The analysis model that all trials share, in a form that needs neither Bambi nor PyMC."""

    design: Design
    spec: ModelSpec
    # The studies, if all trials share them: as arrays, and as the rows of their frames that the
    # model kept. Both are empty if the history is simulated.
    fixed_history: Mapping[str, Rows]
    fixed_frames: Mapping[str, StackedData]
    prototype: ModelData  # the model's settings, with none of its rows
    case_weights: CaseWeights
    dropna: bool
    # The columns whose default prior is scaled by the current and historical data together.
    pooled_prior_columns: tuple[slice, ...]
    # A stateful term, such as `scale(x)` or a spline, takes its constants from one trial's data.
    # If all trials seem to have the same predictors, this is the design matrix that they must have.
    required_X: Array | None = None
    # For each simulated study, a row of values that stand in for the covariates that it lacks.
    placeholders: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def can_batch(self) -> bool:
        """Whether coding trials together gives each the model that it would have alone."""
        if self.prototype.published and not self.fixed_history:
            return False  # each trial has estimates of its own, and those are not rows
        return self.spec.rescalable and (self.design.stateless or self.required_X is not None)

    @property
    def refits_weights(self) -> bool:
        """Whether some study's case weights come from a propensity score."""
        by_study = self.case_weights.studies.values()
        return any(isinstance(weights, PropensityModel) for weights in by_study)

    @property
    def names(self) -> ParameterNames:
        """The coefficients, and the family's shape parameter unless it is a baseline hazard."""
        family = self.spec.family
        shape = family.shape_name if family and not family.baseline else None
        return ParameterNames.of(self.design.names, shape)

    def drop_missing(self, batch: TrialBatch) -> TrialBatch:
        """The batch without its incomplete rows, if the model has `dropna=True`."""

        def complete_rows(data: StackedData) -> StackedData:
            used = [name for name in self.design.current if name in data.frame]
            return data.keep(data.frame[used].notna().all(axis=1).to_numpy())

        if not self.dropna:
            return batch
        studies = {
            name: data if data.shared else complete_rows(data)
            for name, data in batch.studies.items()
        }
        return TrialBatch(complete_rows(batch.current), studies)

    def code(self, batch: TrialBatch) -> tuple[list[Rows], dict[str, Array]]:
        """The batch as `sources`, and for each reason of failure a mask of the failed trials.

        Shorter trials are padded to the length of the longest. It raises a ValueError if the data
        of any trial do not fit the design.
        """
        current = _split_by_trial(self._code_frame(batch.current.frame, CURRENT), batch.current)
        if self.required_X is not None and not (
            current.X.shape == self.required_X.shape and np.allclose(current.X, self.required_X)
        ):
            raise ValueError("The predictors are not those that gave the formula its state.")
        studies = dict(self.fixed_history) or {
            name: _split_by_trial(self._code_study(data.frame, name), data)
            for name, data in batch.studies.items()
        }
        failures = {NO_ROWS: np.any(batch.lengths == 0, axis=1)}
        # A fixed history already has its case weights, unless they depend on the current patients.
        if self.refits_weights or (self.case_weights and not self.fixed_history):
            counted_current, counted_studies = counted(
                self.spec, current, studies, self.design.terms
            )
            study_counts = {name: rows.count for name, rows in counted_studies.items()}
            weights, failures[SEPARATION] = self.case_weights.for_trials(
                batch.current,
                self.fixed_frames or batch.studies,
                (counted_current.count, study_counts),
            )
            for name, case_weight in weights.items():
                studies[name] = studies[name].with_extra(case_weight=case_weight)
        return [current, *studies.values()], failures

    def counterfactuals(self, data: StackedData, estimands: Sequence[Estimand]) -> list[Rows]:
        """For each resolved estimand, the current data at its two levels, padded as by `code`."""
        frame = self._conformed(data.frame, CURRENT) if estimands else data.frame
        by_level = (counterfactual_rows(e, self.design, self.spec, frame) for e in estimands)
        return [_split_by_trial(side_by_side(rows), data) for rows in by_level]

    def _code_study(self, frame: pd.DataFrame, name: str) -> Rows:
        if name in self.placeholders:
            repeated = self.placeholders[name].iloc[np.zeros(len(frame), dtype=int)]
            if frame.columns.intersection(repeated.columns).size:
                raise ValueError("This study has a covariate that it lacked in the pilot trial.")
            frame = pd.concat([frame, repeated.set_axis(frame.index)], axis=1)
        return self._code_frame(frame, describe_study(name))

    def _code_frame(self, frame: pd.DataFrame, label: str) -> Rows:
        return self.design.checked_rows(self._conformed(frame, label), label)

    def _conformed(self, frame: pd.DataFrame, label: str) -> pd.DataFrame:
        """Columns of finite numbers need no conversion, and so no copy."""
        all_numeric = all(
            name in frame and _is_finite_numeric(pilot_column) and _is_finite_numeric(frame[name])
            for name, pilot_column in self.design.current.items()
        )
        return frame if all_numeric else self.design.conform(frame, label)

    def groups(
        self, trials: Array, sources: list[Rows], studies: list[str]
    ) -> Iterator[TrialGroup | FailedTrials]:
        """Group trials of equal size by the coefficients that they can estimate."""
        usable = np.ones(len(trials), dtype=bool)
        if self.spec.linear and not (self.spec.exact and self.spec.known_sigma):
            usable &= np.ptp(sources[0].y, axis=-1) > 0
            yield FailedTrials(trials[~usable], CONSTANT_OUTCOME)

        X = self.identifying_design(sources)
        full_rank = usable & (design_row_space(X).rank == X.shape[-1])
        if full_rank.any():
            selected = sources if full_rank.all() else [rows.select(full_rank) for rows in sources]
            yield TrialGroup(trials[full_rank], self._model_data(selected, studies), self.names)

        rank_deficient: dict[ParameterNames, list[int]] = {}
        for trial in np.flatnonzero(usable & ~full_rank).tolist():
            trial_X = X[0] if len(X) == 1 else X[trial]
            rank_deficient.setdefault(self.estimable(trial_X), []).append(trial)
        share = self.spec.share
        for names, members in rank_deficient.items():
            if share and share.column is not None and self.design.names[share.column] in names.lost:
                yield FailedTrials(trials[members], str(NotEstimable(share.name)))
                continue
            selected = [rows.select(np.array(members)) for rows in sources]
            selected = self._restrict_to_row_space(selected)
            overlaps = np.ones(len(members), dtype=bool)
            for study in selected[1:]:
                overlaps = overlaps & study.weight.any(axis=-1)
            yield FailedTrials(trials[members][~overlaps], NO_OVERLAP)
            if overlaps.any():
                selected = [rows.select(overlaps) for rows in selected]
                model_data = self._model_data(selected, studies, names.kept)
                yield TrialGroup(trials[members][overlaps], model_data, names)

    def identifying_design(self, sources: list[Rows]) -> Array:
        """The design matrices whose rank says what can be estimated: (trials or 1, rows, columns).

        They are those of the current data, with the history's rows too in a single-arm trial.
        """
        X = (
            concat_rows([rows.X for rows in sources])
            if self.design.constant_terms
            else sources[0].X
        )
        return self._with_implicit_intercept(X)

    def identifies(self, sources: list[Rows], X: Array) -> Array:
        """Whether each trial's data determine the linear predictor at all these rows of X."""
        row_space = design_row_space(self.identifying_design(sources))
        return row_space.contains(self._with_implicit_intercept(X)).all(axis=-1)

    def with_default_priors(self, sources: list[Rows]) -> ModelSpec:
        """The model with the default priors that these trials' data give."""
        spec = _with_pooled_priors(self.spec, sources, self.pooled_prior_columns)
        return spec.for_trials(sources[0])

    def _with_implicit_intercept(self, X: Array) -> Array:
        """With a first column of ones, if a baseline hazard or thresholds act as the intercept."""
        if X.shape[-1] and not self.spec.implicit_intercept:
            return X
        return np.concatenate([np.ones((*X.shape[:-1], 1)), X], axis=-1)

    def estimable(self, X: Array) -> ParameterNames:
        """The columns that one trial's model would keep, given its `identifying_design`.

        A coefficient is estimable if it has no part in the null space of X. The others are marked
        as lost, even if their column is kept, since they would mean something else in this trial.
        """
        n_implicit = X.shape[-1] - len(self.design.names)
        is_estimable = np.abs(design_row_space(X).null).max(axis=-1, initial=0) < 1e-6
        kept = list(range(X.shape[-1]))
        # Dropping the earliest redundant column makes the first level present the reference.
        # Column 0, which is usually the intercept, is tried last.
        for candidate in [*np.flatnonzero(~is_estimable[1:]) + 1, 0]:
            others = [column for column in kept if column != candidate]
            if others and design_row_space(X[:, others]).rank == design_row_space(X[:, kept]).rank:
                kept = others
        kept_coefficients = [column - n_implicit for column in kept if column >= n_implicit]
        return self.names.only(kept_coefficients, is_estimable[n_implicit:])

    def _restrict_to_row_space(self, sources: list[Rows]) -> list[Rows]:
        """Give weight 0 to historical rows outside the row space of the `identifying_design`.

        Such a row has, say, a level that the trial lacks. Once that level's column is dropped, the
        row would be mistaken for one of the reference level.
        """
        row_space = design_row_space(self.identifying_design(sources))
        restricted = [sources[0]]
        for rows in sources[1:]:
            inside = row_space.contains(self._with_implicit_intercept(rows.X))
            weight = inside * rows.extra.get("case_weight", 1.0)
            restricted.append(rows if inside.all() else rows.with_extra(case_weight=weight))
        return restricted

    def _model_data(
        self, sources: list[Rows], studies: list[str], kept: tuple[int, ...] | None = None
    ) -> ModelData:
        """The input of a borrowing method, with each trial's default priors and `kept` columns."""
        spec = _with_pooled_priors(self.spec, sources, self.pooled_prior_columns)
        terms = self.design.terms
        if kept is not None:
            sources = [replace(rows, X=rows.X[..., list(kept)]) for rows in sources]
            spec = _keep_columns(spec, kept)
            terms = {"X": tuple(terms["X"][column] for column in kept)}
        current, *history = sources
        spec = _without_empty_intervals(spec, current).for_trials(current)
        by_name = dict(zip(studies, history, strict=True))
        return self.prototype.with_rows(spec, current, by_name, terms=terms)


def _is_finite_numeric(column: pd.Series) -> bool:
    return column.dtype in (np.float64, np.int64) and bool(np.isfinite(column.to_numpy()).all())


def _split_by_trial(rows: Rows, data: StackedData) -> Rows:
    """Reshape the coded rows of stacked data from (1, all rows, ...) to (trials, rows, ...).

    Shorter trials are padded. An array other than `y` that is the same in all trials is held once.
    """
    trials = len(data.lengths)
    positions = padded(data)[0] if np.ptp(data.lengths) else None

    def split(values: Array) -> Array:
        if positions is None:
            return values.reshape(trials, len(rows) // trials, *values.shape[2:])
        return values[0, positions]

    return replace(rows.apply(lambda values: collapse_if_shared(split(values))), y=split(rows.y))


def collapse_if_shared(values: Array) -> Array:
    """With a first axis of length 1 if every trial has the same values, which saves later work."""
    return values[:1].copy() if np.all(values == values[:1]) else values


def _keep_columns(spec: ModelSpec, kept: tuple[int, ...]) -> ModelSpec:
    """The model with the priors of only these coefficients."""
    assert spec.prior is not None and spec.defaults is not None
    prior_arrays = {name: values[..., list(kept)] for name, values in vars(spec.prior).items()}
    # Each term's slice of columns, renumbered among those that are kept.
    bounds = (np.searchsorted(kept, [term.start, term.stop]) for term in spec.defaults.slopes)
    slopes = tuple(slice(start, stop) for start, stop in bounds if stop > start)
    prior = replace(spec.prior, **prior_arrays)
    defaults, share = replace(spec.defaults, slopes=slopes), spec.share and spec.share.keeping(kept)
    return replace(spec, prior=prior, defaults=defaults, share=share)


def _without_empty_intervals(spec: ModelSpec, current: Rows) -> ModelSpec:
    """Merge the intervals of a piecewise hazard in which a trial has no event, as its model would.

    All the intervals stay if the prior on the log hazards is flat, or differs between them.
    """
    prior = spec.shape_prior
    if spec.family is None or not isinstance(prior, CoefficientPrior):
        return spec
    if not prior.proper or np.ptp(prior.loc) or np.ptp(prior.scale):
        return spec
    return replace(spec, distribution=spec.family.without_empty_intervals(current))


def find_pooled_prior_columns(model_data: ModelData) -> tuple[slice, ...]:
    """The columns of each term whose default prior is scaled by the pooled data.

    A term that is constant in the current data, such as the treatment in a single-arm trial, has no
    spread there to scale a prior by. A term whose prior differs from that default has one that the
    user gave, and is left out.
    """
    spec, terms = model_data.spec, model_data.terms["X"]
    if not spec.rescalable:
        return ()
    assert spec.prior is not None
    sources = [model_data.current, *model_data.studies.values()]
    pooled = []
    for term in model_data.constant_terms:
        columns = slice(terms.index(term), terms.index(term) + terms.count(term))
        default_scale = _pooled_prior_scale(spec, sources, (columns,))
        if np.allclose(default_scale[:, columns], spec.prior.scale[:, columns], rtol=1e-8):
            pooled.append(columns)
    return tuple(pooled)


def _with_pooled_priors(
    spec: ModelSpec, sources: Sequence[Rows], columns: tuple[slice, ...]
) -> ModelSpec:
    """The model with the default priors of these columns scaled by each trial's pooled data."""
    if not columns or spec.prior is None:
        return spec
    scale = _pooled_prior_scale(spec, sources, columns)
    loc = np.broadcast_to(spec.prior.loc, scale.shape)
    return replace(spec, prior=replace(spec.prior, loc=loc, scale=scale))


def _pooled_prior_scale(
    spec: ModelSpec, sources: Sequence[Rows], columns: tuple[slice, ...]
) -> Array:
    """The prior scale of every coefficient, with the pooled data's default in these columns."""
    assert spec.defaults is not None and spec.prior is not None
    defaults = replace(spec.defaults, slopes=columns, intercept=False)
    return defaults.coefficients(spec.prior, stack(sources)).scale
