"""The model that codes a run, made from a few trials, and the checks of settings against it."""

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
from bambi_ppdcpp.data.source import matches
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.messages import BorrowingWarning
from bambi_ppdcpp.planning.engine.design_matrices import TrialGroup, TrialModel, pooled_columns
from bambi_ppdcpp.planning.engine.generate import Stack, TrialBatch, TrialSource, concatenate
from bambi_ppdcpp.planning.engine.tally import Protocol
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.generators.interim import FEW, arm_columns, few_valued, has_few_rows
from bambi_ppdcpp.planning.scenarios import Scenario, sorting_key
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.settings import Settings

if TYPE_CHECKING:
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel
    from bambi_ppdcpp.model import PowerPriorModel


_lock = threading.RLock()


@contextmanager
def quiet_model_building() -> Iterator[None]:
    """One thread at a time, as Bambi and PyMC need, and with no word about simulated data."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", BorrowingWarning)
        yield


def unweighed_model(settings: Settings, current: Any, historical: Any) -> "TwoSourceModel":
    """The model of these data, up to the choice of what to borrow."""
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel

    with quiet_model_building():
        return TwoSourceModel(settings, current, historical)


def full_model(settings: Settings, current: Any, historical: Any, borrow: Any) -> "PowerPriorModel":
    from bambi_ppdcpp.model import PowerPriorModel

    with quiet_model_building():
        return PowerPriorModel(settings.formula, current, historical, borrow, **settings.keywords)


TRIALS, ROWS = 20, 4000  # at most, in the model
# At most, in the search for levels. A trial with a level that it missed gets its own model.
SEARCHED, SEARCHED_ROWS = 500, 500_000


@dataclass(frozen=True)
class Pilot:
    settings: Settings
    batch: TrialBatch  # trials of one scenario, then any that show more levels
    model: "TwoSourceModel"
    # With a stateful formula, whether the model is that of one trial whose predictors all share.
    same_predictors: bool = False
    scenarios: tuple[int, ...] = ()  # the places in the grid of those that it serves

    @classmethod
    def of(cls, settings: Settings, batch: TrialBatch) -> "Pilot":
        try:
            model = unweighed_model(settings, batch.current.frame, batch.trial(0)[1])
        except ValueError:  # some trials may have faulty data, and will be counted as failed
            sound = [trial for trial, _ in _own_models(settings, batch)]
            if not sound:
                unweighed_model(settings, *batch.trial(0))
                raise
            batch = batch.take(np.array(sound))
            model = unweighed_model(settings, batch.current.frame, batch.trial(0)[1])
        if not model.design.stateless and _share_predictors(model, batch):
            return cls(
                settings, batch, unweighed_model(settings, *batch.trial(0)), same_predictors=True
            )
        return cls(settings, batch, model)

    @property
    def design(self) -> Design:
        return self.model.design

    @cached_property
    def trial_model(self) -> TrialModel:
        model, model_data = self.model, self.model.model_data
        shared = all(stack.shared for stack in self.batch.studies.values())
        sources = model.aligned.studies.items() if shared else ()
        return TrialModel(
            self.design,
            _with_every_interval(model_data.spec),
            model_data.observed_studies if shared else {},
            {name: Stack.fixed(source.original[source.kept]) for name, source in sources},
            model_data.without_rows(),
            model.case_weights,
            model.dropna,
            pooled_columns(model_data),
            model_data.current.X if self.same_predictors else None,
        )

    @property
    def repeats(self) -> bool:
        """Whether outcomes are counts, and rows of few kinds."""
        family, rows = self.model.model_data.spec.family, self.model.model_data.current
        if family is None or not family.discrete:
            return False
        return len(np.unique(np.c_[rows.X[0], rows.offset[0]], axis=0)) <= FEW

    def methods(self, rules: Sequence[Any]) -> list[Method]:
        return [resolve(rule, self.model.aligned.studies) for rule in rules]

    def single_trials(self) -> Iterator[ModelData]:
        """First the model's own first trial, which costs no further model."""
        model_data, trial_model = self.model.model_data, self.trial_model
        current = model_data.current.take(
            np.arange(min(self.batch.lengths[0, 0], len(model_data.current)))
        )
        if trial_model.batched:
            sources = [current, *model_data.studies.values()]
            groups = trial_model.groups(np.zeros(1, dtype=int), sources, list(model_data.studies))
            yield from (group.model_data for group in groups if isinstance(group, TrialGroup))
        yield from own_inputs(self.settings, self.batch)

    def check_names(self, protocol: Protocol) -> None:
        if self.model.model_data.spec.on_arrays:
            for name in (*protocol.parameters, *(c.var_name for c in protocol.criteria)):
                if isinstance(name, str):
                    self.trial_model.names.column(name)


def make_pilots(
    settings: Settings, source: TrialSource, grid: Sequence[Scenario], seed: int, n_trials: int
) -> list[Pilot]:
    """One for each kind of scenario, such as those with a single arm, whatever the grid's order."""
    kinds: dict[Hashable, list[int]] = {}
    first: dict[int, tuple[TrialBatch, np.random.Generator]] = {}
    ready = isinstance(source.generator, TrialGenerator)  # whose trials are all of one kind
    for place in sorted(range(len(grid)), key=lambda place: sorting_key(grid[place])):
        kind = None
        if not (ready and kinds):
            source.check_shapes(grid[place])
            drawn = few_trials(source, grid[place], seed)
            kind = None if ready else _kind(settings.usage, drawn[0])
            if kind not in kinds:
                first[place] = drawn
        kinds.setdefault(kind, []).append(place)

    pilots, errors, orphans = [], [], []
    for places in kinds.values():
        for place in places:  # until one has sound data
            batch, rng = first.get(place) or few_trials(source, grid[place], seed)
            if not ready:
                most = min(SEARCHED, SEARCHED_ROWS // max(1, batch.lengths[0, 0])) // len(places)
                more = (source.draw(rng, max(1, min(n_trials, most)), grid[k])[0] for k in places)
                batch = _with_every_level(settings.usage, batch, more)
            try:
                pilots.append(replace(Pilot.of(settings, batch), scenarios=tuple(places)))
                break
            except ValueError as error:
                errors.append(error)
        else:
            orphans.append((places, list(batch.studies), errors[-1]))
    # A scenario may lack a covariate altogether, say. Its trials are then coded as the others are.
    for places, studies, reason in orphans:
        hosts = [k for k, pilot in enumerate(pilots) if list(pilot.batch.studies) == studies]
        if not hosts:
            raise reason
        host = pilots[hosts[0]]
        pilots[hosts[0]] = replace(host, scenarios=(*host.scenarios, *places))
    return pilots


def few_trials(
    source: TrialSource, scenario: Scenario, seed: int
) -> tuple[TrialBatch, np.random.Generator]:
    """The trials behind a pilot's model, and the stream from which to draw more."""
    rng = np.random.default_rng([seed, 2**31])
    rows = max(1, source.draw(rng, 1, scenario)[0].current.lengths[0])
    return source.draw(rng, int(np.clip(ROWS // rows, 1, TRIALS)), scenario)[0], rng


def _kind(usage: FormulaUsage, batch: TrialBatch) -> Hashable:
    """What scenarios must share to have one model: studies, columns, and constant predictors."""
    frame = batch.current.frame
    predictors = [name for name, use in usage.columns.items() if use.predictor and not use.amount]
    columns = [column for name in predictors for column in matches(name, frame)]
    constant = {name: frame[name].nunique() == 1 for name in columns}
    values = tuple(frame[name].dropna().iloc[0] if constant[name] else None for name in columns)
    return tuple(batch.studies), frozenset(frame), values


def check_methods(trials: Iterable[tuple[ModelData, Sequence[Method]]]) -> None:
    """Raise what a method raises in every one of these trials, since that is a wrong setting."""
    errors: dict[int, ValueError] = {}
    passed: set[int] = set()
    for model_data, methods in trials:
        history = BorrowingContext(model_data, draws=256)
        for number in sorted(set(range(len(methods))) - passed):
            try:
                history.run(methods[number])
                passed.add(number)
            except ValueError as error:
                errors.setdefault(number, error)
        if len(passed) == len(methods):
            return
    if errors:
        raise errors[min(set(errors) - passed)]


def _with_every_interval(spec: ModelSpec) -> ModelSpec:
    """A piecewise hazard with the intervals that the user asked for, which a pilot may lack."""
    prior = spec.shape_prior
    if spec.family is None or not isinstance(prior, CoefficientPrior):
        return spec
    arrays = vars(prior)
    if any(np.any(values != values[..., :1]) for values in arrays.values()):
        return spec  # a prior for each interval fixes them
    distribution: Any = spec.family.as_requested()
    intervals = distribution.cuts.shape[-1] + 1
    repeated = {name: v[..., :1].repeat(intervals, -1) for name, v in arrays.items()}
    return replace(spec, distribution=distribution, shape_prior=replace(prior, **repeated))


def own_inputs(settings: Settings, batch: TrialBatch) -> Iterator[ModelData]:
    for _, model in _own_models(settings, batch):
        yield replace(model.model_data, sampler=None)


def _with_every_level(
    usage: FormulaUsage, batch: TrialBatch, more: Iterable[TrialBatch]
) -> TrialBatch:
    """Add the first trial that shows each level of a factor. With no factor, draw no more."""
    frame, factors = batch.current.frame, []
    for name, use in usage.columns.items():
        if name not in frame or use.group_only:
            continue
        labels = use.factor or name in usage.categorical or frame[name].dtype.kind not in "biuf"
        if labels and frame[name].nunique() < len(frame) / 2:
            factors.append(name)
    if not factors:
        return batch
    searched = concatenate([batch, *more])
    first = [~searched.current.frame[name].duplicated().to_numpy() for name in factors]
    showing = searched.current.owner[np.any(first, axis=0)]
    return searched.take(np.union1d(np.arange(batch.trials), showing))


def _own_models(settings: Settings, batch: TrialBatch) -> Iterator[tuple[int, "TwoSourceModel"]]:
    for trial in range(batch.trials):
        try:
            yield trial, unweighed_model(settings, *batch.trial(trial))
        except ValueError:
            continue


def _share_predictors(model: "TwoSourceModel", batch: TrialBatch) -> bool:
    call, X = model.design.response.part.call, model.model_data.current.X[0]
    if (call and not call.stateless) or np.any(batch.current.lengths * batch.trials != len(X)):
        return False
    by_trial = X.reshape(batch.trials, len(X) // batch.trials, -1)
    return np.allclose(by_trial, by_trial[0], 1e-12, 1e-12)


NO_SHARE = (
    "A look at censored times or at totals is not a share of the rows. Give the generator an "
    "argument `look=1`, and return what is known at that fraction."
)
# With few rows of totals, the first ones must hold a look's share of the exposure to within this.
TOLERANCE = 0.1


def find_arms(pilot: Pilot, protocol: Protocol) -> tuple[str, ...]:
    """The columns of few values that lie behind a named coefficient, or that no study varies."""
    model_data, aligned = pilot.model.model_data, pilot.model.aligned
    if (
        "censoring" in model_data.current.extra
        or model_data.current.size.max() > 1
        or model_data.deaths.any()
    ):
        raise ValueError(NO_SHARE)
    studies = [source.frame for source in aligned.studies.values()]
    constant = (k for k in few_valued(pilot.design) if all(s[k].nunique() == 1 for s in studies))
    arms = sorted({*arm_columns(pilot.design, _names(protocol)), *constant})
    _check_totals(pilot, arms, protocol.looks)
    return tuple(str(aligned.current.found[name]) for name in arms)


def _check_totals(pilot: Pilot, arms: list[str], looks: list[float]) -> None:
    """Refuse an arm that is one row, or a few totals of which no first ones make a look's share."""
    current, source = pilot.model.model_data.current, pilot.model.aligned.current
    owner = pilot.batch.current.owner[: len(source.kept)][source.kept]
    keys = [source.frame[name] for name in arms]
    arm = pd.Series(owner).groupby(keys or 0 * owner, observed=True).ngroup().to_numpy()
    in_trial = np.unique(np.c_[owner, arm], axis=0, return_inverse=True)[1].ravel()
    if np.bincount(in_trial).max() == 1:
        raise ValueError(NO_SHARE)
    counts = pilot.design.usage.family.count
    amount = current.weight[0] * np.exp(current.offset[0] * counts)
    if np.all(amount == 1) or not has_few_rows(amount, in_trial):
        return
    rows = Stack(pd.DataFrame({"arm": arm, "amount": amount}), np.bincount(owner))
    for look in looks:
        seen = rows.first(look, ["arm"]).frame.groupby("arm")["amount"].sum()
        if np.abs(seen / np.bincount(arm, amount) - look).max() > TOLERANCE + 1e-9:
            raise ValueError(NO_SHARE)


def _names(protocol: Protocol) -> list[str]:
    """The parameters that the protocol names, or that its functions read."""
    names = list(protocol.parameters)
    read: dict[str, Array] = defaultdict(lambda: np.full((1, 2), 0.5))
    for criterion in protocol.criteria:
        if isinstance(criterion.var_name, str):
            names.append(criterion.var_name)
        else:
            with np.errstate(all="ignore"):
                criterion.var_name(read)
    return [*names, *read]
