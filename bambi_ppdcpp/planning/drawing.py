"""Call a generator, however it is written, and stack the trials that it gives."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.tables import as_frame
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.planning.batches import Batch, Stack, shape_error, stack_arrays, stack_tables
from bambi_ppdcpp.planning.scenarios import is_random, realise

Tables = tuple[Any, dict[str, Any]]  # the current data, and the studies


@dataclass(frozen=True)
class TrialSource:
    """A generator, with the history that replaces its own, if there is one."""

    generator: Callable[..., Any]
    fixed: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    arms: tuple[str, ...] = ()  # the columns within whose values a look takes the first rows

    @cached_property
    def batched(self) -> bool:
        return "n_trials" in inspect.signature(self.generator).parameters

    @cached_property
    def makes_looks(self) -> bool:
        """Whether the generator itself says what is known at a look."""
        return "look" in inspect.signature(self.generator).parameters

    def draw(
        self,
        rng: np.random.Generator,
        trials: int,
        scenario: Mapping[str, Any],
        fraction: float = 1,
    ) -> tuple[Batch, list[Mapping[str, Any]]]:
        """The trials as they stand at `fraction`, and the scenario of each if it is random."""
        look = {"look": fraction} if fraction < 1 and self.makes_looks else {}
        scenarios: list[Any] = []
        if is_random(scenario):
            # A stream of their own leaves the outcomes' random numbers as in other scenarios.
            scenarios = realise(scenario, rng.spawn(1)[0], trials)
            try:
                batch = self._one_by_one(rng, [{**own, **look} for own in scenarios])
            except ValueError as error:
                raise ValueError(
                    f"{error} If a scenario's distribution gave that value, use one that stays in "
                    "range, such as scipy.stats.truncnorm."
                ) from error
        elif self.batched:
            current, studies = self._call(rng, trials, {**scenario, **look})
            batch = self._batch(
                stack_arrays(current, trials, CURRENT),
                {k: stack_arrays(v, trials, describe_study(k)) for k, v in studies.items()},
            )
        else:
            batch = self._one_by_one(rng, [{**scenario, **look}] * trials)
        if fraction < 1 and not look:
            batch = replace(batch, current=batch.current.first(fraction, self.arms))
        return batch, scenarios

    def _one_by_one(self, rng: np.random.Generator, scenarios: Sequence[Any]) -> Batch:
        currents, histories = zip(*(self._call(rng, 1, own) for own in scenarios), strict=True)
        if len(names := {tuple(studies) for studies in histories}) > 1:
            raise ValueError(
                f"The generator's historical studies differ between trials: {listing(names, 2)}. "
                "Return the same studies every time."
            )
        studies = {
            name: stack_tables([studies[name] for studies in histories], describe_study(name))
            for name in histories[0]
        }
        return self._batch(stack_tables(currents, CURRENT), studies)

    def _batch(self, current: Stack, studies: dict[str, Stack]) -> Batch:
        return Batch(current, {k: Stack.fixed(v) for k, v in self.fixed.items()} or studies)

    def _call(self, rng: np.random.Generator, trials: int, scenario: Mapping[str, Any]) -> Tables:
        generated = self.generator(
            rng, **({"n_trials": trials} if self.batched else {}), **scenario
        )
        if self.fixed:
            return _table(generated[0] if isinstance(generated, tuple) else generated), {}
        if not (isinstance(generated, tuple) and len(generated) == 2):
            raise TypeError(
                "The generator must return (current, historical), or only the current data if you "
                "pass `historical`."
            )
        current, historical = generated
        columns = isinstance(historical, Mapping) and not any(
            isinstance(value, Mapping) or hasattr(value, "columns") for value in historical.values()
        )
        studies = {"historical": historical} if columns else name_studies(historical)
        return _table(current), {name: _table(table) for name, table in studies.items()}

    def check_shapes(self, scenario: Mapping[str, Any]) -> None:
        """Refuse a column whose last axis, which is read as rows, follows the number of trials."""
        if not self.batched:
            return
        suspects = []
        for trials in (7, 13):
            rng = np.random.default_rng(0)
            current, studies = self._call(rng, trials, realise(scenario, rng, 1)[0])
            tables = {CURRENT: current} | {describe_study(k): v for k, v in studies.items()}
            shapes = {(k, at): np.shape(v) for at, own in tables.items() for k, v in own.items()}
            suspects.append({key: s for key, s in shapes.items() if s[-1:] == (trials,)})
        for (name, label), shape in suspects[1].items():
            if (name, label) in suspects[0]:
                raise shape_error(name, label, shape, trials)


def _table(table: Any) -> Any:
    return table if isinstance(table, Mapping) else as_frame(table, "each simulated data set")
