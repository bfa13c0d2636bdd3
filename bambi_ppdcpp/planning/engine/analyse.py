"""Analyse a batch of trials under every rule, with the code that a real analysis uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.new_data import conform
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.planning.engine.design_matrices import TrialGroup, TrialModel, shared
from bambi_ppdcpp.planning.engine.estimates import (
    DRAWS,
    ENOUGH,
    Request,
    TrialEstimates,
    measure,
    quantity,
    resolve_tail,
    summarise_weights,
)
from bambi_ppdcpp.planning.engine.generate import TrialBatch
from bambi_ppdcpp.planning.engine.pilot import full_model, quiet_model_building, unweighed_model
from bambi_ppdcpp.planning.engine.tally import Protocol
from bambi_ppdcpp.planning.engine.workers import LazyPickle
from bambi_ppdcpp.posterior.engine import Posterior, array_posterior
from bambi_ppdcpp.posterior.summaries import Draws, NotEstimable, ParameterNames
from bambi_ppdcpp.settings import Settings


@dataclass(frozen=True)
class TrialAnalyser:
    trial_model: TrialModel
    methods: Sequence[Method]
    settings: LazyPickle  # for the trials that need a Bambi model of their own
    repeats: bool  # whether two trials may well hold the same rows
    ragged: bool  # whether trials differ in size
    ordered_history: bool  # whether a rule may tell the historical rows apart by their places
    enough: int = ENOUGH

    @property
    def at_once(self) -> int:
        """The most trials that are fitted together."""
        spec = self.trial_model.spec
        return 4000 if spec.exact else 250 if spec.on_arrays else 1

    @property
    def gains_from_more(self) -> bool:
        return self.trial_model.batched and (self.repeats or self.ragged)

    def samples(self, method: Method, protocol: Protocol) -> bool:
        """Whether the results under this method rest on posterior draws, or have a closed form."""
        names = [*protocol.parameters, *(criterion.var_name for criterion in protocol.criteria)]
        coefficients = all(isinstance(n, str) and n != self.trial_model.names.shape for n in names)
        return not (self.trial_model.spec.exact and method.rules and coefficients)

    def analyse(
        self, batch: TrialBatch, request: Request, seed: int, wanted: Array
    ) -> list[TrialEstimates]:
        """The findings of each rule, for at least the trials in `wanted`, (rules, trials)."""
        found = [TrialEstimates.blank(batch.trials, request) for _ in self.methods]
        batch = self.trial_model.complete(batch)
        coded = self._code(batch)
        if coded is None and batch.trials == 1:
            return self._alone(batch, request, seed, wanted[:, 0])
        if coded is None:  # halving finds the few trials that cannot be coded with the others
            pieces = 2 if self.trial_model.batched else batch.trials
            for some in np.array_split(np.arange(batch.trials), pieces):
                if wanted[:, some].any():
                    parts = self.analyse(batch.take(some), request, seed, wanted[:, some])
                    _put(found, some, parts)
            return found

        sources, failures = coded
        left = wanted.any(axis=0)
        for failed in failures.values():
            left = left & ~failed
        for findings in found:
            findings.fail(failures)
        lengths = batch.lengths
        for shape in np.unique(lengths[left], axis=0):
            trials = np.flatnonzero(left & (lengths == shape).all(axis=1))
            own = [_cut(*pair, trials, batch.trials) for pair in zip(sources, shape, strict=True)]
            alike = self._alike(own, len(trials), list(batch.studies), request, seed)
            _put(found, trials, alike)
        return found

    def _code(self, batch: TrialBatch) -> tuple[list[Rows], dict[str, Array]] | None:
        if not self.trial_model.batched:
            return None
        try:
            return self.trial_model.code(batch)
        except ValueError:  # alone, each trial with faulty data will say what is wrong
            return None

    def _alone(
        self, batch: TrialBatch, request: Request, seed: int, wanted: Array
    ) -> list[TrialEstimates]:
        """One trial, with a Bambi model of its own."""
        found, settings = (
            [TrialEstimates.blank(1, request) for _ in self.methods],
            self.settings.open(),
        )
        try:
            current, studies = batch.trial(0)
            current = conformed(self.trial_model.design, current)
            lost = lost_coefficients(self.trial_model, current, request)
            model = unweighed_model(settings, current, studies)
        except (NotEstimable, ValueError) as error:
            for findings in found:
                findings.failure[:] = str(error)
            return found
        if model.model_data.spec.on_arrays:
            names = own_names(model.design.names, lost, self.trial_model.names.shape)
            return self.on_arrays(replace(model.model_data, sampler=None), names, request, seed)
        for rule in np.flatnonzero(wanted).tolist():
            try:
                method = self.methods[rule]
                found[rule] = by_nuts(
                    settings, (current, studies), method, lost, request, [seed, 0]
                )
            except (NotEstimable, ValueError, RuntimeError) as error:
                found[rule].failure[:] = str(error)
        return found

    def _alike(
        self, sources: list[Rows], trials: int, studies: list[str], request: Request, seed: int
    ) -> list[TrialEstimates]:
        """For trials of one shape. Those that hold the same rows are analysed once."""
        first = index = np.arange(trials)
        if self.repeats:
            first, index = distinct(sources, trials, self.ordered_history)
        found = [TrialEstimates.blank(len(first), request) for _ in self.methods]
        for start in range(0, len(first), self.at_once):
            some = np.arange(start, min(start + self.at_once, len(first)))
            whole = len(some) == trials and not self.repeats
            own = sources if whole else [rows.select(first[some]) for rows in sources]
            for group in self.trial_model.groups(some, own, studies):
                if isinstance(group, TrialGroup):
                    parts = self.on_arrays(group.model_data, group.names, request, seed)
                    _put(found, group.trials, parts)
                else:
                    for findings in found:
                        findings.failure[group[0]] = group[1]
        return [findings.take(index) for findings in found]

    def on_arrays(
        self, model_data: ModelData, names: ParameterNames, request: Request, seed: int
    ) -> list[TrialEstimates]:
        history = BorrowingContext(model_data, seed=seed, draws=DRAWS)
        return [self.apply(method, history, names, request) for method in self.methods]

    def apply(
        self, method: Method, history: BorrowingContext, names: ParameterNames, request: Request
    ) -> TrialEstimates:
        model_data = history.model_data
        findings = TrialEstimates.blank(model_data.trials, request)
        try:
            borrowing = history.run(method)
            posterior = history.posterior(borrowing.mixture)
            gained = Gain(history, borrowing).weights
        except ValueError as error:
            findings.failure[:] = str(error)
            # Among several trials, only some may be at fault.
            for trial in np.arange(model_data.trials)[:, None] if model_data.trials > 1 else ():
                own = BorrowingContext(model_data.take(trial), seed=history.seed, draws=DRAWS)
                findings.put(trial, self.apply(method, own, names, request))
            return findings
        findings.fail(borrowing.failures)
        findings.fail(posterior.failures)
        findings.size[:] = model_data.current.count.sum(axis=-1)
        alphas = [weights.alpha for weights in gained.values()]
        findings.alpha[:] = summarise_weights(alphas, list(model_data.studies.values()))
        try:
            measure(posterior, names, request, findings)
        except NotEstimable as error:
            findings.failure[:] = str(error)
            return findings

        def refit(trials: Array, draws: int) -> Posterior:
            spec, current = model_data.spec.select(trials), model_data.current.select(trials)
            mixture = tuple(grid.select(trials) for grid in borrowing.mixture)
            return array_posterior(spec, current, mixture, history.seed, draws)

        findings.probability[findings.failure != ""] = np.nan
        for criterion, found in zip(request.criteria, findings.probability.T, strict=True):
            resolve_tail(posterior, refit, names, criterion, found, self.enough)
        return findings


def _put(found: Sequence[TrialEstimates], trials: Array, parts: Sequence[TrialEstimates]) -> None:
    for findings, part in zip(found, parts, strict=True):
        findings.put(trials, part)


def _cut(rows: Rows, length: int, trials: Array, total: int) -> Rows:
    """Some trials' rows, without their padding."""
    if len(trials) == total:
        return rows
    if len(rows.y) == 1:  # a fixed history, which is never padded
        return rows.select(trials)
    own = rows.select(trials).apply(lambda values: values[:, :length])
    return replace(own.apply(shared), y=own.y)


NUTS_FAILED = "NUTS did not sample well."


def conformed(design: Design, current: pd.DataFrame) -> pd.DataFrame:
    """With the design's levels declared, in their order, before any that it has never seen."""
    frame = conform(design.usage, design.current, current, CURRENT, any_level=True)
    for name, column in design.current.items():
        if column.dtype == "category" and frame[name].dtype != column.dtype:
            frame[name] = frame[name].cat.as_ordered()  # or Bambi would sort the levels
    return frame


def lost_coefficients(
    trial_model: TrialModel, current: pd.DataFrame, request: Request
) -> frozenset[str]:
    """Those that the trial's own model would lack or recode. It raises if one is asked for."""
    design, known = trial_model.design, np.ones(len(current), dtype=bool)
    for name, column in design.current.items():
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and not design.usage.columns[name].group_only
        ):
            known &= current[name].isin(column.cat.categories).to_numpy()
    if design.single_arm or not known.any():
        return frozenset()
    names = trial_model.estimable(trial_model.estimating([design.code(current[known], CURRENT)])[0])
    if names.lost and trial_model.spec.on_arrays:
        for name in request.parameters:
            names.column(name)
        with np.errstate(all="ignore"):
            for criterion in request.criteria:
                quantity(criterion, np.ones((1, 2, len(names.kept) + 1)), names)
    return names.lost


def own_names(labels: Any, lost: frozenset[str], shape: str | None = None) -> ParameterNames:
    """A trial's own parameters, and after them the run's that it lacks."""
    labels = tuple(labels)
    return replace(
        ParameterNames.of(labels, shape),
        coefficients=(*labels, *sorted(lost - set(labels))),
        lost=lost,
    )


def by_nuts(
    settings: Settings,
    frames: tuple[Any, Any],
    method: Any,
    lost: frozenset[str],
    request: Request,
    seed: Any,
) -> TrialEstimates:
    from bambi_ppdcpp.backend.results import labelled_draws
    from bambi_ppdcpp.backend.sampling import fit_quietly

    tails = [min(c.threshold, 1 - c.threshold) for c in request.criteria]
    each_chain = max(1000, int(ENOUGH / min(tails, default=1) / 2))
    model = full_model(settings, *frames, method)
    with quiet_model_building():
        posterior, complaints = fit_quietly(model, seed, each_chain)
    draws, analysis = labelled_draws(posterior), model.analysis
    values: Array = np.column_stack(list(draws.values()))[None]
    weights = np.full(values.shape[:2], 1 / values.shape[1])

    findings = TrialEstimates.blank(1, request)
    findings.fail({NUTS_FAILED: np.array([bool(complaints)])})
    findings.size[:] = analysis.model_data.current.count.sum()
    alphas = [own.alpha for own in analysis.weights.values()]
    findings.alpha[:] = summarise_weights(alphas, list(analysis.model_data.studies.values()))
    measure(Draws(values, weights), own_names(draws, lost), request, findings)
    return findings


def distinct(sources: list[Rows], trials: int, ordered_history: bool) -> tuple[Array, Array]:
    """The first of each set of trials that hold the same rows, and the set of each trial."""
    key: Array = np.zeros(trials, dtype=np.uint64)
    for number, rows in enumerate(sources):
        columns = [rows.y, rows.offset, rows.size, *rows.extra.values(), *rows.X.transpose(2, 0, 1)]
        if number and ordered_history:
            columns.append(np.arange(len(rows))[None])
        row_key = np.full((1, len(rows)), number, dtype=np.uint64)
        for column in sorted(columns, key=len):
            row_key = _hash(row_key * np.uint64(31) + _hash(column))
        key = key + row_key.sum(axis=-1)
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    return first, index


def _hash(values: Array) -> Array:
    return pd.util.hash_array(values.ravel()).reshape(values.shape)
