"""The run's one model, made from a few trials, and the checks of the settings against it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.method import History, Method
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.data.uses import Usage
from bambi_ppdcpp.design import Design, read_formula
from bambi_ppdcpp.planning.batches import Batch, Stack, concatenate
from bambi_ppdcpp.planning.coding import Template
from bambi_ppdcpp.planning.drawing import TrialSource
from bambi_ppdcpp.planning.ready import Ready, Scenario
from bambi_ppdcpp.planning.recipe import Recipe
from bambi_ppdcpp.planning.stages import Protocol

if TYPE_CHECKING:
    from bambi_ppdcpp.sources import TwoSourceModel

TRIALS, ROWS = 20, 10_000  # at most, in the model
# At most, in the search for levels. A trial with a level that it missed gets its own model.
SEARCHED, SEARCHED_ROWS = 500, 500_000
MOST_ARMS = 10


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
        given = recipe.arguments
        usage = read_formula(
            recipe.formula,
            given.get("family", "gaussian"),
            given.get("categorical"),
            given["extra_namespace"],
        )
        if not isinstance(source.generator, Ready) and (
            factors := _factors(usage, batch.current.frame)
        ):
            each = max(1, min(n_trials, SEARCHED // len(grid), SEARCHED_ROWS // rows // len(grid)))
            more = concatenate([batch, *(source.draw(rng, each, scenario)[0] for scenario in grid)])
            first = [~more.current.frame[name].duplicated().to_numpy() for name in factors]
            showing = more.current.owner[np.any(first, axis=0)]
            batch = more.take(np.union1d(np.arange(batch.trials), showing))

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
            inputs.current.X if self.same_predictors else None,
        )

    @property
    def repeats(self) -> bool:
        """Whether outcomes are counts, and rows of few kinds."""
        family, rows = self.model.inputs.spec.family, self.model.inputs.current
        if family is None or not family.discrete:
            return False
        return len(np.unique(np.c_[rows.X[0], rows.offset[0]], axis=0)) <= MOST_ARMS

    def methods(self, rules: Sequence[Any]) -> list[Method]:
        return [resolve(rule, self.model.aligned.studies) for rule in rules]

    def check_methods(self, methods: Sequence[Method]) -> None:
        """Raise what a method raises in every pilot trial, since that is a wrong setting."""
        if not self.model.inputs.spec.on_arrays:
            return
        errors: dict[int, ValueError] = {}
        left = dict(enumerate(methods))
        for _, model in _own_models(self.recipe, self.batch):
            history = History(
                replace(model.inputs, sampler=None), self.recipe.max_borrowed, draws=256
            )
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

    def check_names(self, protocol: Protocol) -> None:
        if self.model.inputs.spec.on_arrays:
            for name in (*protocol.parameters, *(c.var_name for c in protocol.criteria)):
                if isinstance(name, str):
                    self.template.names.column(name)

    def arms(self, protocol: Protocol) -> tuple[str, ...]:
        """The columns of few values behind the named coefficients, or that the history lacks."""
        inputs, frame = self.model.inputs, self.batch.current.frame
        if (
            "censoring" in inputs.current.extra
            or np.any(inputs.current.size > 1)
            or inputs.deaths.any()
        ):
            raise ValueError(
                "A look at censored times or at totals is not a share of the rows. Give the "
                "generator an argument `look=1`, and return what is known at that fraction."
            )
        read: dict[str, Array] = defaultdict(lambda: np.full((1, 2), 0.5))
        for name in (*protocol.parameters, *(c.var_name for c in protocol.criteria)):
            with np.errstate(all="ignore"):
                read[name] if isinstance(name, str) else name(read)
        named = {
            own
            for name in read
            for own in self.design.names
            if own.partition("[")[0] == name.partition("[")[0]
        }
        terms = {
            t
            for t, own in zip(self.design.terms["X"], self.design.names, strict=True)
            if own in named
        }
        parts = [
            part
            for term in self.design.regressions[0].common
            if term.name in terms
            for part in term.parts
        ]
        columns = {
            name for part in parts for name in (part.call.basis if part.call else [part.name])
        }
        aligned = self.model.aligned
        for name in self.design.current:
            if self.design.usage.columns[name].predictor and all(
                s.frame[name].nunique() == 1 for s in aligned.studies.values()
            ):
                columns.add(name)
        found = (aligned.current.found[name] for name in sorted(columns))
        return tuple(str(name) for name in found if frame[name].nunique() <= MOST_ARMS)


def _factors(usage: Usage, frame: pd.DataFrame) -> list[str]:
    uses = [use for use in usage.columns.values() if use.name in frame and not use.group_only]
    return [
        use.name
        for use in uses
        if use.factor or use.name in usage.categorical or frame[use.name].dtype.kind not in "biuf"
        if frame[use.name].nunique() < len(frame) / 2
    ]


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
