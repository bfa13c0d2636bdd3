"""The run's one model, made from a few trials, and the checks of the settings against it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bambi_ppdcpp.borrowing.method import History, Method
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.data.uses import Usage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.planning.batches import Batch, Stack, concatenate
from bambi_ppdcpp.planning.coding import Group, Template
from bambi_ppdcpp.planning.drawing import TrialSource
from bambi_ppdcpp.planning.ready import Ready, Scenario
from bambi_ppdcpp.planning.recipe import Recipe
from bambi_ppdcpp.planning.single_arm import pooled_columns
from bambi_ppdcpp.planning.stages import Protocol

if TYPE_CHECKING:
    from bambi_ppdcpp.sources import TwoSourceModel

TRIALS, ROWS = 20, 4000  # at most, in the model
# At most, in the search for levels. A trial with a level that it missed gets its own model.
SEARCHED, SEARCHED_ROWS = 500, 500_000
FEW = 10  # values of a column, or kinds of row


@dataclass(frozen=True)
class Pilot:
    recipe: Recipe
    batch: Batch  # trials of the first scenario, then any that show more levels
    model: "TwoSourceModel"
    # With a stateful formula, whether the model is that of one trial whose predictors all share.
    same_predictors: bool = False

    @classmethod
    def of(
        cls, recipe: Recipe, source: TrialSource, grid: Sequence[Scenario], seed: int, n_trials: int
    ) -> "Pilot":
        source.check_shapes(grid[0])
        rng = np.random.default_rng([seed, 2**31])
        rows = max(1, source.draw(rng, 1, grid[0])[0].current.lengths[0])
        batch = source.draw(rng, int(np.clip(ROWS // rows, 1, TRIALS)), grid[0])[0]
        if not isinstance(source.generator, Ready):
            each = max(1, min(n_trials, min(SEARCHED, SEARCHED_ROWS // rows) // len(grid)))
            more = (source.draw(rng, each, scenario)[0] for scenario in grid)
            batch = _with_every_level(recipe.usage, batch, more)

        try:
            model = recipe.sources(batch.current.frame, batch.trial(0)[1])
        except ValueError:  # some trials may have faulty data, and will be counted as failed
            sound = [trial for trial, _ in _own_models(recipe, batch)]
            if not sound:
                recipe.sources(*batch.trial(0))
                raise
            batch = batch.take(np.array(sound))
            model = recipe.sources(batch.current.frame, batch.trial(0)[1])
        if not model.design.stateless and _share_predictors(model, batch):
            return cls(recipe, batch, recipe.sources(*batch.trial(0)), same_predictors=True)
        return cls(recipe, batch, model)

    @property
    def design(self) -> Design:
        return self.model.design

    @cached_property
    def template(self) -> Template:
        model, inputs = self.model, self.model.inputs
        shared = all(stack.shared for stack in self.batch.studies.values())
        sources = model.aligned.studies.items() if shared else ()
        return Template(
            self.design,
            inputs.spec,
            inputs.studies if shared else {},
            {name: Stack.fixed(source.original[source.kept]) for name, source in sources},
            inputs.summarised,
            model.case_weights,
            model.dropna,
            pooled_columns(inputs),
            inputs.current.X if self.same_predictors else None,
        )

    @property
    def repeats(self) -> bool:
        """Whether outcomes are counts, and rows of few kinds."""
        family, rows = self.model.inputs.spec.family, self.model.inputs.current
        if family is None or not family.discrete:
            return False
        return len(np.unique(np.c_[rows.X[0], rows.offset[0]], axis=0)) <= FEW

    def methods(self, rules: Sequence[Any]) -> list[Method]:
        return [resolve(rule, self.model.aligned.studies) for rule in rules]

    def check_methods(self, methods: Sequence[Method]) -> None:
        """Raise what a method raises in every pilot trial, since that is a wrong setting."""
        if not self.model.inputs.spec.on_arrays:
            return
        errors: dict[int, ValueError] = {}
        left = dict(enumerate(methods))
        for inputs in self._single_trials():
            history = History(inputs, self.recipe.max_borrowed, draws=256)
            for number, method in list(left.items()):
                try:
                    history.run(method)
                    del left[number]
                except ValueError as error:
                    errors.setdefault(number, error)
            if not left:
                return
        if errors:
            raise errors[min(left)]

    def _single_trials(self) -> Iterator[Inputs]:
        """First the model's own first trial, which costs no further model."""
        inputs, template = self.model.inputs, self.template
        current = inputs.current.take(np.arange(min(self.batch.lengths[0, 0], len(inputs.current))))
        if template.batched:
            sources = [current, *inputs.studies.values()]
            groups = template.groups(np.zeros(1, dtype=int), sources, list(inputs.studies))
            yield from (group.inputs for group in groups if isinstance(group, Group))
        for _, model in _own_models(self.recipe, self.batch):
            yield replace(model.inputs, sampler=None)

    def check_names(self, protocol: Protocol) -> None:
        if self.model.inputs.spec.on_arrays:
            for name in (*protocol.parameters, *(c.var_name for c in protocol.criteria)):
                if isinstance(name, str):
                    self.template.names.column(name)


def _with_every_level(usage: Usage, batch: Batch, more: Iterable[Batch]) -> Batch:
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


def _own_models(recipe: Recipe, batch: Batch) -> Iterator[tuple[int, "TwoSourceModel"]]:
    for trial in range(batch.trials):
        try:
            yield trial, recipe.sources(*batch.trial(trial))
        except ValueError:
            continue


def _share_predictors(model: "TwoSourceModel", batch: Batch) -> bool:
    call, X = model.design.response.part.call, model.inputs.current.X[0]
    if (call and not call.stateless) or np.any(batch.current.lengths * batch.trials != len(X)):
        return False
    by_trial = X.reshape(batch.trials, len(X) // batch.trials, -1)
    return np.allclose(by_trial, by_trial[0], 1e-12, 1e-12)
