"""Code a batch of trials with the run's one design, and group those that can be fitted together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, stack
from bambi_ppdcpp.congruence.model_data import ModelData, counted
from bambi_ppdcpp.data.checks import current_space
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.messages import describe_study
from bambi_ppdcpp.planning.engine.generate import Stack, TrialBatch
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import ParameterNames
from bambi_ppdcpp.weighting import CaseWeights
from bambi_ppdcpp.weighting.case_weights import padded
from bambi_ppdcpp.weighting.propensity import PropensityModel

CONSTANT = "Zero residual variance in the current data: the outcome is constant."
EMPTY = "No rows are left in the current data or in a historical study."
SEPARATED = "The propensity score has no fit, because its terms separate the two populations."
UNSEEN = "Every row of a historical study has a level or a value that the current data lack."


class TrialGroup(NamedTuple):
    """Trials with the same numbers of rows and the same estimable coefficients."""

    trials: Array  # their numbers in the batch
    model_data: ModelData
    names: ParameterNames


@dataclass(frozen=True)
class TrialModel:
    """The model of the whole run, without Bambi."""

    design: Design
    spec: ModelSpec
    # The history, if all trials share it: coded, and as the rows of its frames that were kept.
    fixed: Mapping[str, Rows]
    kept: Mapping[str, Stack]
    prototype: ModelData  # the model's settings, with none of its rows
    case_weights: CaseWeights
    dropna: bool
    pooled: tuple[slice, ...]  # the columns whose default prior rests on the history too
    # For a stateful formula: the design of the one trial whose state this is, if others may match.
    only_for: Array | None = None

    @property
    def batched(self) -> bool:
        """Whether this design and these priors give each trial what its own model would."""
        return self.spec.rescalable and (self.design.stateless or self.only_for is not None)

    @property
    def refits_weights(self) -> bool:
        return any(isinstance(own, PropensityModel) for own in self.case_weights.studies.values())

    @property
    def names(self) -> ParameterNames:
        family = self.spec.family
        shape = family.shape_name if family and not family.baseline else None
        return ParameterNames.of(self.design.names, shape)

    def complete(self, batch: TrialBatch) -> TrialBatch:
        """Without the rows that `dropna=True` drops."""

        def keep(stack: Stack) -> Stack:
            used = [name for name in self.design.current if name in stack.frame]
            return stack.keep(stack.frame[used].notna().all(axis=1).to_numpy())

        if not self.dropna:
            return batch
        studies = {k: v if v.shared else keep(v) for k, v in batch.studies.items()}
        return TrialBatch(keep(batch.current), studies)

    def code(self, batch: TrialBatch) -> tuple[list[Rows], dict[str, Array]]:
        """The current rows and each study's, padded to the longest trial; and any failures."""
        current = _by_trial(self._rows(batch.current.frame, CURRENT), batch.current)
        if self.only_for is not None and not (
            current.X.shape == self.only_for.shape and np.allclose(current.X, self.only_for)
        ):
            raise ValueError("The predictors are not those that gave the formula its state.")
        studies = dict(self.fixed) or {
            name: _by_trial(self._rows(stack.frame, describe_study(name)), stack)
            for name, stack in batch.studies.items()
        }
        failures = {EMPTY: np.any(batch.lengths == 0, axis=1)}
        if self.refits_weights or (self.case_weights and not self.fixed):
            now, past = counted(self.spec, current, studies, self.design.terms)
            counts = now.count, {name: rows.count for name, rows in past.items()}
            weights, failures[SEPARATED] = self.case_weights.for_trials(
                batch.current, self.kept or batch.studies, counts
            )
            studies |= {k: studies[k].with_extra(case_weight=v) for k, v in weights.items()}
        return [current, *studies.values()], failures

    def _rows(self, frame: pd.DataFrame, label: str) -> Rows:
        """Columns of finite numbers are already as the design wants them, which saves copies."""
        for name, like in self.design.current.items():
            if name not in frame or not (_is_numbers(like) and _is_numbers(frame[name])):
                return self.design.code(frame, label)
        return self.design.checked_rows(frame, label)

    def groups(
        self, trials: Array, sources: list[Rows], studies: list[str]
    ) -> Iterator[TrialGroup | tuple[Array, str]]:
        """Split trials of one shape by what they can estimate. Some may fail, with a reason."""
        usable = np.ones(len(trials), dtype=bool)
        if self.spec.linear and not (self.spec.exact and self.spec.known_sigma):
            usable &= np.ptp(sources[0].y, axis=-1) > 0
            yield trials[~usable], CONSTANT
        X = self.estimating(sources)
        full = usable & (current_space(X).rank == X.shape[-1])
        if full.any():
            own = sources if full.all() else [rows.select(full) for rows in sources]
            yield TrialGroup(trials[full], self.model_data(own, studies), self.names)

        lacking: dict[ParameterNames, list[int]] = {}
        for trial in np.flatnonzero(usable & ~full).tolist():
            lacking.setdefault(self.estimable(X[min(trial, len(X) - 1)]), []).append(trial)
        for names, found in lacking.items():
            own = self._within_reach([rows.select(np.array(found)) for rows in sources])
            left = np.ones(len(found), dtype=bool)
            for rows in own[1:]:
                left = left & rows.weight.any(axis=-1)
            yield trials[found][~left], UNSEEN
            if left.any():
                own = [rows.select(left) for rows in own]
                yield TrialGroup(
                    trials[found][left], self.model_data(own, studies, names.kept), names
                )

    def estimating(self, sources: list[Rows]) -> Array:
        """The design whose rank says what can be estimated. Any implicit intercept comes first."""
        X = concat_rows([rows.X for rows in sources]) if self.design.single_arm else sources[0].X
        return self._with_level(X)

    def _with_level(self, X: Array) -> Array:
        if X.shape[-1] and not self.spec.implicit_intercept:
            return X
        return np.concatenate([np.ones((*X.shape[:-1], 1)), X], axis=-1)

    def estimable(self, X: Array) -> ParameterNames:
        """For one trial's `estimating` design, the columns that its own model would keep."""
        first = X.shape[-1] - len(self.design.names)
        meaningful = np.abs(current_space(X).null).max(axis=-1, initial=0) < 1e-6
        kept = list(range(X.shape[-1]))
        # Dropping the earliest redundant column makes the first level present the reference.
        for column in [*np.flatnonzero(~meaningful[1:]) + 1, 0]:
            others = [own for own in kept if own != column]
            if others and current_space(X[:, others]).rank == current_space(X[:, kept]).rank:
                kept = others
        return self.names.only([c - first for c in kept if c >= first], meaningful[first:])

    def _within_reach(self, sources: list[Rows]) -> list[Rows]:
        """Give no weight to historical rows that only a dropped column tells from the others."""
        space, found = current_space(self.estimating(sources)), [sources[0]]
        for rows in sources[1:]:
            inside = space.contains(self._with_level(rows.X))
            weight = inside * rows.extra.get("case_weight", 1.0)
            found.append(rows if inside.all() else rows.with_extra(case_weight=weight))
        return found

    def model_data(
        self, sources: list[Rows], studies: list[str], kept: tuple[int, ...] | None = None
    ) -> ModelData:
        spec, terms = with_pooled_priors(self.spec, sources, self.pooled), self.design.terms
        if kept is not None:
            sources = [replace(rows, X=rows.X[..., list(kept)]) for rows in sources]
            spec, terms = _keep_columns(spec, kept), {"X": tuple(terms["X"][c] for c in kept)}
        current, *history = sources
        spec = _with_occupied_intervals(spec, current).for_trials(current)
        by_name = dict(zip(studies, history, strict=True))
        return self.prototype.with_rows(spec, current, by_name, terms=terms)


def _with_occupied_intervals(spec: ModelSpec, current: Rows) -> ModelSpec:
    """Without the given cuts that each trial's own model would drop, for want of an event."""
    prior = spec.shape_prior
    if spec.family is None or not isinstance(prior, CoefficientPrior):
        return spec
    if not prior.proper or np.ptp(prior.loc) or np.ptp(prior.scale):  # it needs every interval
        return spec
    return replace(spec, distribution=spec.family.without_empty_intervals(current))


def _is_numbers(column: pd.Series) -> bool:
    return column.dtype in (np.float64, np.int64) and bool(np.isfinite(column.to_numpy()).all())


def _keep_columns(spec: ModelSpec, kept: tuple[int, ...]) -> ModelSpec:
    assert spec.prior is not None and spec.defaults is not None
    arrays = {name: values[..., list(kept)] for name, values in vars(spec.prior).items()}
    ends = (np.searchsorted(kept, [own.start, own.stop]) for own in spec.defaults.slopes)
    slopes = tuple(slice(start, stop) for start, stop in ends if stop > start)
    prior, defaults = replace(spec.prior, **arrays), replace(spec.defaults, slopes=slopes)
    return replace(spec, prior=prior, defaults=defaults)


def _by_trial(rows: Rows, stack: Stack) -> Rows:
    """Give the arrays their axis of trials, with length 1 where every trial is the same."""
    trials, position = len(stack.lengths), padded(stack)[0] if np.ptp(stack.lengths) else None

    def fold(values: Array) -> Array:
        if position is None:
            return values.reshape(trials, len(rows) // trials, *values.shape[2:])
        return values[0, position]

    return replace(rows.apply(lambda values: shared(fold(values))), y=fold(rows.y))


def shared(values: Array) -> Array:
    return values[:1].copy() if np.all(values == values[:1]) else values


def pooled_columns(model_data: ModelData) -> tuple[slice, ...]:
    """The columns of each term whose prior is that default, and not the user's."""
    spec, terms, found = model_data.spec, model_data.terms["X"], []
    for term in model_data.constant_terms if spec.rescalable else ():
        assert spec.prior is not None
        own = slice(terms.index(term), terms.index(term) + terms.count(term))
        default = _scales(spec, [model_data.current, *model_data.studies.values()], (own,))
        if np.allclose(default[:, own], spec.prior.scale[:, own], rtol=1e-8):
            found.append(own)
    return tuple(found)


def with_pooled_priors(
    spec: ModelSpec, sources: Sequence[Rows], columns: tuple[slice, ...]
) -> ModelSpec:
    """With each trial's own default for those columns."""
    if not columns or spec.prior is None:
        return spec
    scale = _scales(spec, sources, columns)
    loc = np.broadcast_to(spec.prior.loc, scale.shape)
    return replace(spec, prior=replace(spec.prior, loc=loc, scale=scale))


def _scales(spec: ModelSpec, sources: Sequence[Rows], columns: tuple[slice, ...]) -> Array:
    assert spec.defaults is not None and spec.prior is not None
    defaults = replace(spec.defaults, slopes=columns, intercept=False)
    return defaults.coefficients(spec.prior, stack(sources)).scale
