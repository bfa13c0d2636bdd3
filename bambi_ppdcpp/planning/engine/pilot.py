"""The preparation for step 1: build the analysis model once, on a few simulated pilot trials.

Bambi needs data to read a formula, to code its factors and to set its default priors. The pilot
trials supply those data, and count towards no result. Their model is reduced to a `TrialModel`,
with which step 2 (`design_matrices`) codes every later trial without Bambi. Scenarios that need
different models, such as those with one arm and with two, each get a pilot.

The pilot also exposes wrong settings before the long run starts: a misspelt parameter, a rule that
does not apply to the model (`check_methods`), or data that a look cannot divide (`find_arms`).
"""

import threading
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.published import lacking_columns
from bambi_ppdcpp.data.source import matches
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.estimands.standardisation import follow_up_error
from bambi_ppdcpp.messages import BorrowingWarning
from bambi_ppdcpp.planning.engine.design_matrices import (
    TrialGroup,
    TrialModel,
    find_pooled_prior_columns,
)
from bambi_ppdcpp.planning.engine.generate import StackedData, TrialBatch, TrialSource, concatenate
from bambi_ppdcpp.planning.engine.tally import Protocol
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.generators.interim import (
    FEW,
    arm_columns,
    discrete_predictors,
    has_few_rows,
)
from bambi_ppdcpp.planning.scenarios import Scenario, sorting_key
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.settings import Settings

if TYPE_CHECKING:
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel
    from bambi_ppdcpp.model import PowerPriorModel

# A pilot model is built on at most so many trials, and about so many current rows.
PILOT_TRIALS, PILOT_ROWS = 20, 4000
# The same limits for the search for rare levels of factors. A trial with a level that the search
# missed is still analysed correctly, but slowly, with a separate model.
SEARCHED_TRIALS, SEARCHED_ROWS = 500, 500_000

# Where an arm is a few rows of totals, its first rows must hold a look's share of the exposure to
# within this.
LOOK_TOLERANCE = 0.1
CANNOT_DIVIDE_ROWS = (
    "A look at censored times or at totals is not a share of the rows. Give the generator an "
    "argument `look=1`, and return what is known at that fraction."
)

_model_lock = threading.RLock()


def make_pilots(
    settings: Settings, source: TrialSource, grid: Sequence[Scenario], seed: int, n_trials: int
) -> list["Pilot"]:
    """One pilot for each set of scenarios that can share a model, whatever the grid's order."""
    generator = source.generator
    built_in = isinstance(generator, TrialGenerator)

    # Group the scenarios, by their positions in the grid. A built-in generator knows its groups.
    groups: dict[Hashable, list[int]] = {}
    already_drawn: dict[int, tuple[TrialBatch, np.random.Generator]] = {}
    for position in sorted(range(len(grid)), key=lambda position: sorting_key(grid[position])):
        structure = None
        if isinstance(generator, TrialGenerator):
            structure = generator.structure(grid[position])
        if not (built_in and structure in groups):
            source.check_shapes(grid[position])
            batch, rng = draw_pilot_trials(source, grid[position], seed)
            structure = structure if built_in else _data_structure(settings.usage, batch)
            if structure not in groups:
                already_drawn[position] = batch, rng
        groups.setdefault(structure, []).append(position)

    # Build each group's model on the first of its scenarios whose data allow one.
    pilots, errors, without_model = [], [], []
    for positions in groups.values():
        for position in positions:
            drawn = already_drawn.get(position)
            batch, rng = drawn or draw_pilot_trials(source, grid[position], seed)
            if not built_in:
                limit = min(SEARCHED_TRIALS, SEARCHED_ROWS // max(1, batch.lengths[0, 0]))
                per_scenario = max(1, min(n_trials, limit // len(positions)))
                more_trials = (source.draw(rng, per_scenario, grid[k])[0] for k in positions)
                batch = _with_every_level(settings.usage, batch, more_trials)
            try:
                pilots.append(replace(Pilot.of(settings, batch), scenarios=tuple(positions)))
                break
            except ValueError as error:
                errors.append(error)
        else:
            without_model.append((positions, list(batch.studies), errors[-1]))

    # A group may allow no model, as when a covariate never varies in it. Its trials are then coded
    # by the first pilot that has the same studies.
    for positions, studies, reason in without_model:
        matching = [k for k, pilot in enumerate(pilots) if list(pilot.batch.studies) == studies]
        if not matching:
            raise reason
        pilot = pilots[matching[0]]
        pilots[matching[0]] = replace(pilot, scenarios=(*pilot.scenarios, *positions))
    return pilots


@dataclass(frozen=True)
class Pilot:
    """A few simulated trials, and the model that was built on their stacked current data."""

    settings: Settings
    batch: TrialBatch  # trials of one scenario, then any that show more levels of a factor
    model: "TwoSourceModel"
    # Whether the formula is stateful, as `scale(x)` is, but all trials have the same predictors.
    # The model is then that of the first trial alone, whose state is right for all of them.
    same_predictors: bool = False
    scenarios: tuple[int, ...] = ()  # the positions in the grid of those that use this model

    @classmethod
    def of(cls, settings: Settings, batch: TrialBatch) -> "Pilot":
        """Build the model, without any faulty trials. It raises a ValueError if all are faulty."""
        try:
            model = model_before_borrowing(settings, batch.current.frame, batch.trial(0)[1])
        except ValueError:  # some trials may have faulty data, and will be counted as failed
            valid = [trial for trial, _ in _models_by_trial(settings, batch)]
            if not valid:
                # One trial's error is clearer than that of the stacked data, so it is raised first.
                model_before_borrowing(settings, *batch.trial(0))
                raise
            batch = batch.take(np.array(valid))
            model = model_before_borrowing(settings, batch.current.frame, batch.trial(0)[1])
        if not model.design.stateless and _have_same_predictors(model, batch):
            model = model_before_borrowing(settings, *batch.trial(0))
            return cls(settings, batch, model, same_predictors=True)
        return cls(settings, batch, model)

    @property
    def design(self) -> Design:
        return self.model.design

    @cached_property
    def trial_model(self) -> TrialModel:
        """The model in the form that workers use."""
        model, model_data = self.model, self.model.model_data
        history_is_fixed = all(data.shared for data in self.batch.studies.values())
        fixed_sources = model.aligned.studies if history_is_fixed else {}
        return TrialModel(
            design=self.design,
            spec=_with_every_interval(model_data.spec),
            fixed_history=model_data.observed_studies if history_is_fixed else {},
            fixed_frames={
                name: StackedData.fixed(source.original[source.kept])
                for name, source in fixed_sources.items()
            },
            prototype=model_data.without_rows(),
            case_weights=model.case_weights,
            dropna=model.dropna,
            pooled_prior_columns=find_pooled_prior_columns(model_data),
            required_X=model_data.current.X if self.same_predictors else None,
            placeholders={
                name: source.original[columns].iloc[:1]
                for name, source in model.aligned.studies.items()
                if (columns := lacking_columns(source.original)) and not history_is_fixed
            },
        )

    @property
    def duplicates_likely(self) -> bool:
        """Whether the outcome is discrete with few covariate patterns, so that data sets recur."""
        family, rows = self.model.model_data.spec.family, self.model.model_data.current
        if family is None or not family.discrete:
            return False
        return len(np.unique(np.c_[rows.X[0], rows.offset[0]], axis=0)) <= FEW

    def methods(self, rules: Sequence[Any]) -> list[Method]:
        """Each value of `borrow`, as a method for this model's studies."""
        return [resolve(rule, self.model.aligned.studies) for rule in rules]

    def single_trials(self) -> Iterator[ModelData]:
        """The pilot trials one at a time, for `check_methods`.

        The first is cut from the pilot model's arrays, so that usually no other model is built.
        """
        model_data, trial_model = self.model.model_data, self.trial_model
        first_length = min(self.batch.lengths[0, 0], len(model_data.current))
        current = model_data.current.take(np.arange(first_length))
        if trial_model.can_batch:
            sources = [current, *model_data.observed_studies.values()]
            groups = trial_model.groups(np.zeros(1, dtype=int), sources, list(model_data.studies))
            yield from (group.model_data for group in groups if isinstance(group, TrialGroup))
        yield from model_data_by_trial(self.settings, self.batch)

    def check_names(self, protocol: Protocol) -> None:
        """Raise if `truth` or a criterion names a parameter that the model does not have."""
        if self.model.model_data.spec.on_arrays:
            for name in (*protocol.parameters, *(c.var_name for c in protocol.criteria)):
                if isinstance(name, str):
                    self.trial_model.names.column(name)

    def resolve(self, protocol: Protocol) -> dict[Estimand, Estimand]:
        """Each of the protocol's estimands, checked against this model and resolved for it."""
        for criterion in protocol.criteria:
            if isinstance(criterion.var_name, Estimand):
                criterion.var_name.check_value("ref_val", criterion.ref_val, self.design)
        spec = self.model.model_data.spec
        return {estimand: estimand.resolve(self.design, spec) for estimand in protocol.estimands}


def draw_pilot_trials(
    source: TrialSource, scenario: Scenario, seed: int
) -> tuple[TrialBatch, np.random.Generator]:
    """A scenario's pilot trials, and their random stream, which no simulated result uses."""
    rng = np.random.default_rng([seed, 2**31])
    one_trial, _ = source.draw(rng, 1, scenario)
    rows = max(1, one_trial.current.lengths[0])
    batch, _ = source.draw(rng, int(np.clip(PILOT_ROWS // rows, 1, PILOT_TRIALS)), scenario)
    return batch, rng


def _data_structure(usage: FormulaUsage, batch: TrialBatch) -> Hashable:
    """What scenarios must share to have one model: studies, columns, and constant predictors."""
    frame = batch.current.frame
    predictors = [name for name, use in usage.columns.items() if use.predictor and not use.amount]
    columns = [frame[key] for name in predictors for key in matches(name, frame)]
    constant_values = tuple(
        column.dropna().iloc[0] if column.nunique() == 1 else None for column in columns
    )
    return tuple(batch.studies), frozenset(frame), constant_values


def _with_every_level(
    usage: FormulaUsage, batch: TrialBatch, more_trials: Iterable[TrialBatch]
) -> TrialBatch:
    """The batch, with the first of `more_trials` that shows each further level of a factor.

    `more_trials` is lazy, so none is drawn if the formula has no factor.
    """
    frame = batch.current.frame
    factors = []
    for name, use in usage.columns.items():
        if name not in frame or use.group_only:
            continue
        is_factor = use.factor or name in usage.categorical or frame[name].dtype.kind not in "biuf"
        if is_factor and frame[name].nunique() < len(frame) / 2:
            factors.append(name)
    if not factors:
        return batch
    searched = concatenate([batch, *more_trials])
    is_new_level = [~searched.current.frame[name].duplicated().to_numpy() for name in factors]
    with_new_level = searched.current.trial_of_row[np.any(is_new_level, axis=0)]
    return searched.take(np.union1d(np.arange(batch.trials), with_new_level))


def _have_same_predictors(model: "TwoSourceModel", batch: TrialBatch) -> bool:
    """Whether all trials have the same design matrix, and the response is not stateful."""
    response_call = model.design.response.part.call
    if response_call and not response_call.stateless:
        return False
    X = model.model_data.current.X[0]
    if np.any(batch.current.lengths * batch.trials != len(X)):
        return False
    by_trial = X.reshape(batch.trials, len(X) // batch.trials, -1)
    return np.allclose(by_trial, by_trial[0], rtol=1e-12, atol=1e-12)


def _with_every_interval(spec: ModelSpec) -> ModelSpec:
    """Restore the intervals of a piecewise hazard that were merged for want of a pilot event."""
    prior = spec.shape_prior
    if spec.family is None or not isinstance(prior, CoefficientPrior):
        return spec
    prior_arrays = vars(prior)
    if any(np.any(values != values[..., :1]) for values in prior_arrays.values()):
        return spec  # a prior that differs between intervals fixes their number
    distribution: Any = spec.family.as_requested()
    intervals = distribution.cuts.shape[-1] + 1
    repeated = {
        name: values[..., :1].repeat(intervals, -1) for name, values in prior_arrays.items()
    }
    return replace(spec, distribution=distribution, shape_prior=replace(prior, **repeated))


# Building Bambi models on simulated data. The imports are local, so that a worker loads Bambi and
# PyMC only if it meets a trial that needs them.


def model_before_borrowing(settings: Settings, current: Any, historical: Any) -> "TwoSourceModel":
    """The model of these data, with its design and priors, before any borrowing rule is applied."""
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel

    with quiet_model_building():
        return TwoSourceModel(settings, current, historical)


def full_model(settings: Settings, current: Any, historical: Any, borrow: Any) -> "PowerPriorModel":
    """The model that a user would build on these data."""
    from bambi_ppdcpp.model import PowerPriorModel

    with quiet_model_building():
        return PowerPriorModel(settings.formula, current, historical, borrow, **settings.keywords)


@contextmanager
def quiet_model_building() -> Iterator[None]:
    """Admit one thread at a time, as Bambi and PyMC need, and silence warnings about the data."""
    with _model_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", BorrowingWarning)
        yield


def model_data_by_trial(settings: Settings, batch: TrialBatch) -> Iterator[ModelData]:
    """The arrays of each valid trial, from a model that is built on that trial alone."""
    for _, model in _models_by_trial(settings, batch):
        yield replace(model.model_data, sampler=None)


def _models_by_trial(
    settings: Settings, batch: TrialBatch
) -> Iterator[tuple[int, "TwoSourceModel"]]:
    """The number and the model of each trial whose data allow one."""
    for trial in range(batch.trials):
        try:
            yield trial, model_before_borrowing(settings, *batch.trial(trial))
        except ValueError:
            continue


# Checks of the settings against the pilot trials.


def check_methods(trials: Iterable[tuple[ModelData, Sequence[Method]]]) -> None:
    """Raise the error of a method that fails in every one of these trials.

    A failure in some trials may be bad luck, but one in all of them means a wrong setting.
    """
    errors: dict[int, ValueError] = {}
    passed: set[int] = set()
    for model_data, methods in trials:
        context = BorrowingContext(model_data, draws=256)
        for number in sorted(set(range(len(methods))) - passed):
            try:
                context.run(methods[number])
                passed.add(number)
            except ValueError as error:
                errors.setdefault(number, error)
        if len(passed) == len(methods):
            return
    if errors:
        raise errors[min(set(errors) - passed)]


def check_follow_up(
    protocol: Protocol, pilots: Sequence[Pilot], more: Iterable[TrialBatch]
) -> None:
    """Raise if an estimand's time is beyond the follow-up of every trial, which is no bad luck.

    `more` yields trials of other scenarios. It is lazy, and is used only if the pilots fall short.
    """
    timed = [estimand for estimand in protocol.estimands if estimand.time is not None]
    if not timed:
        return
    latest = max(timed, key=lambda estimand: estimand.time or 0)
    assert latest.time is not None
    last_time = max(pilot.model.model_data.last_time.item() for pilot in pilots)
    for batch in more if last_time < latest.time else ():
        for model_data in model_data_by_trial(pilots[0].settings, batch.take(np.arange(1))):
            last_time = max(last_time, model_data.last_time.item())
    if last_time < latest.time:
        raise follow_up_error(latest, last_time)


def find_arms(pilot: Pilot, protocol: Protocol) -> tuple[str, ...]:
    """The columns that define the arms in a user's generator, for a look to take a share of each.

    They are the discrete predictors behind a coefficient or an estimand that the protocol uses, and
    those that are constant within every historical study. It raises if a share of the rows would
    not be what an interim analysis sees, as with censored times or totals.
    """
    model_data, aligned = pilot.model.model_data, pilot.model.aligned
    if (
        "censoring" in model_data.current.extra
        or model_data.current.size.max() > 1
        or model_data.deaths.any()
    ):
        raise ValueError(CANNOT_DIVIDE_ROWS)
    studies = [source.frame for source in aligned.studies.values()]
    constant_in_history = [
        name
        for name in discrete_predictors(pilot.design)
        if all(study[name].nunique() == 1 for study in studies)
    ]
    compared = [estimand.column for estimand in pilot.resolve(protocol).values()]
    named = arm_columns(pilot.design, _parameters_used(protocol), compared)
    arms = sorted({*named, *constant_in_history})
    _check_totals(pilot, arms, protocol.looks)
    return tuple(str(aligned.current.column_keys[name]) for name in arms)


def _check_totals(pilot: Pilot, arms: list[str], looks: list[float]) -> None:
    """Refuse arms of one row each, or of a few totals whose first rows are not a look's share."""
    current, source = pilot.model.model_data.current, pilot.model.aligned.current
    trial = pilot.batch.current.trial_of_row[: len(source.kept)][source.kept]
    keys: Any = [source.frame[name] for name in arms] or np.zeros_like(trial)
    arm = pd.Series(trial).groupby(keys, observed=True).ngroup().to_numpy()
    arm_of_trial = np.unique(np.c_[trial, arm], axis=0, return_inverse=True)[1].ravel()
    if np.bincount(arm_of_trial).max() == 1:
        raise ValueError(CANNOT_DIVIDE_ROWS)

    # How much each row counts for: its weight, times its exposure if the outcome is a count.
    amount = current.weight[0]
    if pilot.design.usage.family.count:
        amount = amount * np.exp(current.offset[0])
    if np.all(amount == 1) or not has_few_rows(amount, arm_of_trial):
        return
    rows = StackedData(pd.DataFrame({"arm": arm, "amount": amount}), np.bincount(trial))
    for look in looks:
        at_look = rows.first_fraction(look, ["arm"]).frame.groupby("arm")["amount"].sum()
        if np.abs(at_look / np.bincount(arm, amount) - look).max() > LOOK_TOLERANCE + 1e-9:
            raise ValueError(CANNOT_DIVIDE_ROWS)


def _parameters_used(protocol: Protocol) -> list[str]:
    """The parameters that the protocol names, or that the functions in its criteria look up."""
    names = [name for name in protocol.parameters if isinstance(name, str)]
    # A function is called on dummy draws, and this mapping gains a key for each name that it reads.
    looked_up: dict[str, Array] = defaultdict(lambda: np.full((1, 2), 0.5))
    for criterion in protocol.criteria:
        if isinstance(criterion.var_name, str):
            names.append(criterion.var_name)
        elif callable(criterion.var_name):
            with np.errstate(all="ignore"):
                criterion.var_name(looked_up)
    return [*names, *looked_up]
