"""Step 3 of a simulated trial: apply each borrowing rule, and compute the posterior.

The borrowing methods and the posteriors are the same code that a real analysis uses, run on arrays
whose first axis counts trials. `TrialAnalyser.analyse` has the batch coded by step 2
(`design_matrices`), and `TrialAnalyser.apply_method` hands each posterior to step 4 (`estimates`).
A trial takes the fastest of three routes that is open to it:

- in a batch with other trials of the same size, which is the usual case;
- alone, with a Bambi model built on its data, if the shared design cannot code it;
- alone and by NUTS, if the model is one whose posterior needs PyMC.

A trial whose analysis fails does not stop the run. The reason is recorded in its estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.estimands.standardisation import Standardisation
from bambi_ppdcpp.planning.engine.design_matrices import TrialGroup, TrialModel, collapse_if_shared
from bambi_ppdcpp.planning.engine.estimates import (
    BEYOND_FOLLOW_UP,
    DRAWS,
    TAIL_DRAWS,
    Quantities,
    Request,
    TrialEstimates,
    refine_probability,
    summarise_posterior,
    summarise_weights,
    tail_probability,
)
from bambi_ppdcpp.planning.engine.generate import TrialBatch
from bambi_ppdcpp.planning.engine.pilot import (
    full_model,
    model_before_borrowing,
    quiet_model_building,
)
from bambi_ppdcpp.planning.engine.tally import Protocol
from bambi_ppdcpp.planning.engine.workers import LazyPickle
from bambi_ppdcpp.posterior.engine import Posterior, array_posterior
from bambi_ppdcpp.posterior.summaries import Draws, NotEstimable, ParameterNames
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.sharing.results import SharedPosterior

NUTS_FAILED = "NUTS did not sample well."


@dataclass(frozen=True)
class TrialAnalyser:
    """The model and the borrowing methods under which every simulated trial is analysed."""

    trial_model: TrialModel
    methods: Sequence[Method]  # one for each rule
    settings: LazyPickle  # the model's `Settings`, for trials that need a separate Bambi model
    duplicates_likely: bool  # whether two trials may well have the same data
    sizes_vary: bool  # whether trials differ in their numbers of rows
    row_order_matters: bool  # whether a rule may weight a historical row by its position
    # The protocol's estimands, each with its form as resolved for the pilot model.
    estimands: Mapping[Estimand, Estimand] = field(default_factory=dict)
    tail_draws: int = TAIL_DRAWS  # see `refine_probability`

    @property
    def max_batch_size(self) -> int:
        """The most trials that are fitted together: by closed form, by sampling, or by NUTS."""
        spec = self.trial_model.spec
        if spec.exact:
            return 4000
        return 250 if spec.on_arrays else 1

    @property
    def prefers_large_tasks(self) -> bool:
        """Whether a larger task saves work, by holding more duplicates or trials of equal size."""
        return self.trial_model.can_batch and (self.duplicates_likely or self.sizes_vary)

    def uses_draws(self, method: Method, protocol: Protocol) -> bool:
        """Whether the results under this method rest on posterior draws, and not a closed form."""
        is_power_prior = bool(method.rules)
        return not (self.trial_model.spec.exact and is_power_prior and self.is_linear(protocol))

    def is_linear(self, protocol: Protocol) -> bool:
        """Whether the protocol's quantities are linear in the coefficients of a Gaussian model."""
        quantities = [*protocol.parameters, *(c.var_name for c in protocol.criteria)]
        return all(
            quantity.of == "mean" and not quantity.is_ratio
            if isinstance(quantity, Estimand)
            else isinstance(quantity, str) and quantity != self.trial_model.names.shape
            for quantity in quantities
        )

    def analyse(
        self, batch: TrialBatch, request: Request, seed: int, needed: Array
    ) -> list[TrialEstimates]:
        """The estimates of the batch's trials under each rule.

        `needed` is a mask with shape (rules, trials). It is False where a trial has already
        stopped, and those estimates may be left empty.
        """
        by_rule = self._empty_estimates(batch.trials, request)
        batch = self.trial_model.drop_missing(batch)
        coded = self._try_to_code(batch, request)
        if coded is None and batch.trials == 1:
            return self._analyse_alone(batch, request, seed, needed[:, 0])
        if coded is None:
            # Bisection isolates the few trials that cannot be coded with the others.
            n_parts = 2 if self.trial_model.can_batch else batch.trials
            for trials in np.array_split(np.arange(batch.trials), n_parts):
                if needed[:, trials].any():
                    part = self.analyse(batch.take(trials), request, seed, needed[:, trials])
                    _put_by_rule(by_rule, trials, part)
            return by_rule

        sources, counterfactuals, failures = coded
        pending = needed.any(axis=0)
        for failed in failures.values():
            pending = pending & ~failed
        for estimates in by_rule:
            estimates.fail(failures)
        lengths = batch.lengths
        for size in np.unique(lengths[pending], axis=0):
            trials = np.flatnonzero(pending & (lengths == size).all(axis=1))
            unpadded = [
                _select_unpadded(rows, length, trials, batch.trials)
                for rows, length in zip(sources, size, strict=True)
            ]
            at_levels = [
                _select_unpadded(rows, size[0], trials, batch.trials) for rows in counterfactuals
            ]
            part = self._analyse_together(
                unpadded, at_levels, len(trials), list(batch.studies), request, seed
            )
            _put_by_rule(by_rule, trials, part)
        return by_rule

    def _try_to_code(
        self, batch: TrialBatch, request: Request
    ) -> tuple[list[Rows], list[Rows], dict[str, Array]] | None:
        """Step 2 for the whole batch, or None if some trial has to be analysed alone.

        The result is the `sources`, each estimand's counterfactual rows, and the failures.
        """
        if not self.trial_model.can_batch:
            return None
        try:
            sources, failures = self.trial_model.code(batch)
            estimands = [self.estimands[estimand] for estimand in request.estimands]
            return sources, self.trial_model.counterfactuals(batch.current, estimands), failures
        except ValueError:  # once it is alone, each trial with faulty data will say what is wrong
            return None

    def _analyse_together(
        self,
        sources: list[Rows],
        counterfactuals: list[Rows],
        n_trials: int,
        studies: list[str],
        request: Request,
        seed: int,
    ) -> list[TrialEstimates]:
        """Analyse trials of equal size. Those that have the same data are analysed once."""
        distinct = inverse = np.arange(n_trials)
        if self.duplicates_likely:
            distinct, inverse = _distinct_trials(
                sources, counterfactuals, n_trials, self.row_order_matters
            )
        by_rule = self._empty_estimates(len(distinct), request)
        for start in range(0, len(distinct), self.max_batch_size):
            block = np.arange(start, min(start + self.max_batch_size, len(distinct)))
            is_whole = len(block) == n_trials and not self.duplicates_likely
            selected = sources if is_whole else [rows.select(distinct[block]) for rows in sources]
            for group in self.trial_model.groups(block, selected, studies):
                if isinstance(group, TrialGroup):
                    members = distinct[group.trials]
                    quantities = self._quantities(group, members, sources, counterfactuals, request)
                    part = self._apply_all_methods(group.model_data, quantities, request, seed)
                    _put_by_rule(by_rule, group.trials, part)
                else:
                    for estimates in by_rule:
                        estimates.failure[group.trials] = group.reason
        return [estimates.take(inverse) for estimates in by_rule]

    def _quantities(
        self,
        group: TrialGroup,
        members: Array,
        sources: list[Rows],
        counterfactuals: list[Rows],
        request: Request,
    ) -> Quantities:
        """The parameters and the estimands of a group, which is the trials `members` of the rows.

        If the group lacks a column of the design, an estimand keeps its meaning as long as its
        counterfactual rows lie in the row space of the data.
        """
        family, kept = group.model_data.spec.family, list(group.names.kept)
        assert family is not None
        estimands, identified = {}, np.ones(1, dtype=bool)
        for estimand, rows in zip(request.estimands, counterfactuals, strict=True):
            full = Standardisation.of(self.estimands[estimand], family, rows.select(members))
            if group.names.lost:
                observed = [source.select(members) for source in sources]
                identified = identified & self.trial_model.identifies(observed, full.rows_needed)
            estimands[estimand] = replace(full, X=full.X[..., kept])
        return Quantities(group.names, estimands, identified)

    def _analyse_alone(
        self, batch: TrialBatch, request: Request, seed: int, needed: Array
    ) -> list[TrialEstimates]:
        """Analyse a batch of one trial with a Bambi model built on it. `needed` is by rule."""
        by_rule = self._empty_estimates(1, request)
        settings = self.settings.open()
        try:
            current, studies = batch.trial(0)
            current = _with_design_levels(self.trial_model.design, current)
            lost = _lost_coefficients(self.trial_model, current, request)
            model = model_before_borrowing(settings, current, studies)
            spec = model.model_data.spec
            estimands = {
                estimand: self.estimands[estimand].resolve(model.design, spec)
                for estimand in request.estimands
            }
        except (NotEstimable, ValueError) as error:
            for estimates in by_rule:
                estimates.failure[:] = str(error)
            return by_rule
        if spec.on_arrays:
            names = _parameter_names(model.design.names, lost, self.trial_model.names.shape)
            model_data = replace(model.model_data, sampler=None)
            standardised = {
                estimand: Standardisation.of_design(resolved, model.design, spec)
                for estimand, resolved in estimands.items()
            }
            quantities = Quantities(names, standardised)
            return self._apply_all_methods(model_data, quantities, request, seed)
        frames = current, studies
        for rule in np.flatnonzero(needed).tolist():
            try:
                by_rule[rule] = _analyse_by_nuts(
                    settings, frames, self.methods[rule], lost, estimands, request, [seed, 0]
                )
            except (NotEstimable, ValueError, RuntimeError) as error:
                by_rule[rule].failure[:] = str(error)
        return by_rule

    def _apply_all_methods(
        self, model_data: ModelData, quantities: Quantities, request: Request, seed: int
    ) -> list[TrialEstimates]:
        # One context serves all the methods, so that they share work such as the fits behind p_CM.
        context = BorrowingContext(model_data, seed=seed, draws=DRAWS)
        return [self.apply_method(method, context, quantities, request) for method in self.methods]

    def apply_method(
        self, method: Method, context: BorrowingContext, quantities: Quantities, request: Request
    ) -> TrialEstimates:
        """Choose what to borrow in each of the context's trials, and summarise the posterior."""
        model_data = context.model_data
        estimates = TrialEstimates.empty(model_data.trials, request)
        try:
            borrowing = context.run(method)
            posterior = context.posterior(borrowing.mixture)
            weights_by_study = Gain(context, borrowing).weights
        except ValueError as error:
            estimates.failure[:] = str(error)
            if model_data.trials > 1:  # only some may be at fault, so each is tried alone
                for trial in np.arange(model_data.trials)[:, None]:
                    alone = BorrowingContext(model_data.take(trial), seed=context.seed, draws=DRAWS)
                    part = self.apply_method(method, alone, quantities.select(trial), request)
                    estimates.put(trial, part)
            return estimates
        estimates.fail(borrowing.failures)
        estimates.fail(posterior.failures)
        estimates.fail(quantities.failures(posterior))
        estimates.fail({BEYOND_FOLLOW_UP: model_data.last_time[:, 0] < request.latest_time})
        estimates.size[:] = model_data.current.count.sum(axis=-1)
        alphas = [weights.alpha for weights in weights_by_study.values()]
        estimates.alpha[:] = summarise_weights(alphas, list(model_data.studies.values()))
        estimates.hide_unknown_count(model_data, borrowing.equivalent)
        try:
            summarise_posterior(posterior, quantities, request, estimates)
        except NotEstimable as error:
            estimates.failure[:] = str(error)
            return estimates

        def refit(trials: Array, draws: int) -> Posterior:
            if isinstance(posterior, SharedPosterior):
                return posterior.refit(trials, draws)
            spec, current = model_data.spec.select(trials), model_data.current.select(trials)
            mixture = tuple(grid.select(trials) for grid in borrowing.mixture)
            return array_posterior(spec, current, mixture, context.seed, draws)

        estimates.probability[estimates.failure != ""] = np.nan
        for criterion, probability in zip(request.criteria, estimates.probability.T, strict=True):
            refine_probability(
                posterior, refit, quantities, criterion, probability, self.tail_draws
            )
        return estimates

    def _empty_estimates(self, trials: int, request: Request) -> list[TrialEstimates]:
        return [TrialEstimates.empty(trials, request) for _ in self.methods]


def _put_by_rule(
    by_rule: Sequence[TrialEstimates], trials: Array, parts: Sequence[TrialEstimates]
) -> None:
    for estimates, part in zip(by_rule, parts, strict=True):
        estimates.put(trials, part)


def _select_unpadded(rows: Rows, length: int, trials: Array, batch_size: int) -> Rows:
    """The rows of these trials, which all have this length, without their padding."""
    if len(trials) == batch_size:
        return rows
    if len(rows.y) == 1:  # a fixed history, which is never padded
        return rows.select(trials)
    selected = rows.select(trials).apply(lambda values: values[:, :length])
    return replace(selected.apply(collapse_if_shared), y=selected.y)


def _distinct_trials(
    sources: list[Rows], counterfactuals: list[Rows], n_trials: int, row_order_matters: bool
) -> tuple[Array, Array]:
    """The first trial with each distinct data set, and each trial's position among those.

    A trial's key is the sum of the 64-bit hashes of its rows, so their order does not count. Two
    binary trials with the same numbers of events in each arm thus have the same key. Counterfactual
    rows count too, as they can show a covariate that an interaction hides in the observed ones.
    """
    trial_key: Array = np.zeros(n_trials, dtype=np.uint64)
    for number, rows in enumerate([*sources, *counterfactuals]):
        columns = [rows.y, rows.offset, rows.size, *rows.extra.values(), *rows.X.transpose(2, 0, 1)]
        is_historical = 0 < number < len(sources)
        if is_historical and row_order_matters:
            columns.append(np.arange(len(rows))[None])
        row_key = np.full((1, len(rows)), number, dtype=np.uint64)
        for column in sorted(columns, key=len):  # those that all trials share are hashed first
            row_key = _hash(row_key * np.uint64(31) + _hash(column))
        trial_key = trial_key + row_key.sum(axis=-1)
    _, distinct, inverse = np.unique(trial_key, return_index=True, return_inverse=True)
    return distinct, inverse


def _hash(values: Array) -> Array:
    return pd.util.hash_array(values.ravel()).reshape(values.shape)


def _with_design_levels(design: Design, current: pd.DataFrame) -> pd.DataFrame:
    """A trial's data, with each factor's levels in the design's order and any new ones last.

    Its model then has the same reference levels as the other trials.
    """
    frame = conform(design.usage, design.current, current, CURRENT, any_level=True)
    for name, column in design.current.items():
        if column.dtype == "category" and frame[name].dtype != column.dtype:
            frame[name] = frame[name].cat.as_ordered()  # or Bambi would sort the levels
    return frame


def _lost_coefficients(
    trial_model: TrialModel, current: pd.DataFrame, request: Request
) -> frozenset[str]:
    """The coefficients that a model of this trial alone would lack, or give another meaning.

    For a model that runs on arrays, it raises `NotEstimable` if the request needs one of them.
    """
    design = trial_model.design
    has_known_levels = np.ones(len(current), dtype=bool)
    for name, column in design.current.items():
        is_factor = isinstance(column.dtype, pd.CategoricalDtype)
        if is_factor and not design.usage.columns[name].group_only:
            has_known_levels &= current[name].isin(column.cat.categories).to_numpy()
    if design.constant_terms or not has_known_levels.any():
        return frozenset()
    rows = design.code(current[has_known_levels], CURRENT)
    names = trial_model.estimable(trial_model.identifying_design([rows])[0])
    if names.lost and trial_model.spec.on_arrays:
        # Looking up a lost coefficient raises. Dummy draws show which ones a function looks up.
        dummy_draws = np.ones((1, 2, len(names.kept) + 1))
        for quantity in [*request.parameters, *(c.var_name for c in request.criteria)]:
            if not isinstance(quantity, Estimand):
                with np.errstate(all="ignore"):
                    Quantities(names).draws(quantity, dummy_draws)
    return names.lost


def _parameter_names(labels: Any, lost: frozenset[str], shape: str | None = None) -> ParameterNames:
    """The parameters of one trial's model, followed by the lost coefficients that it lacks."""
    labels = tuple(labels)
    return replace(
        ParameterNames.of(labels, shape),
        coefficients=(*labels, *sorted(lost - set(labels))),
        lost=lost,
    )


def _analyse_by_nuts(
    settings: Settings,
    frames: tuple[Any, Any],
    method: Any,
    lost: frozenset[str],
    estimands: Mapping[Estimand, Estimand],
    request: Request,
    seed: Any,
) -> TrialEstimates:
    """Fit a `PowerPriorModel` to one trial's (current, historical) frames, under one method."""
    from bambi_ppdcpp.backend.results import labelled_draws
    from bambi_ppdcpp.backend.sampling import fit_quietly
    from bambi_ppdcpp.diagnostics.estimate import ModelEstimand

    # Two chains hold `TAIL_DRAWS` draws in the smallest tail that a threshold asks about.
    smallest_tail = min(map(tail_probability, request.criteria), default=1)
    draws_per_chain = max(1000, int(TAIL_DRAWS / smallest_tail / 2))
    model = full_model(settings, *frames, method)
    with quiet_model_building():
        posterior, sampler_warnings = fit_quietly(model, seed, draws_per_chain)
        analysis = model.analysis
        for estimand, resolved in estimands.items():
            posterior = ModelEstimand(analysis, resolved, estimand.label).added_to(posterior)
    draws = labelled_draws(posterior)
    values: Array = np.column_stack(list(draws.values()))[None]
    equal_weights = np.full(values.shape[:2], 1 / values.shape[1])

    estimates = TrialEstimates.empty(1, request)
    last_time = analysis.model_data.current.y.max()
    estimates.fail({BEYOND_FOLLOW_UP: np.array([last_time < request.latest_time])})
    estimates.fail({NUTS_FAILED: np.array([bool(sampler_warnings)])})
    estimates.size[:] = analysis.model_data.current.count.sum()
    alphas = [weights.alpha for weights in analysis.weights.values()]
    sized_data = analysis.shared.sized_data if analysis.shared else analysis.model_data
    estimates.alpha[:] = summarise_weights(alphas, list(sized_data.studies.values()))
    estimates.hide_unknown_count(sized_data, analysis.borrowing.equivalent)
    quantities = Quantities(_parameter_names(draws, lost))
    summarise_posterior(Draws(values, equal_weights), quantities, request, estimates)
    return estimates
