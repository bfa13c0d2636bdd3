"""Analyse a chunk of simulated trials under every rule, with the code that `fit` uses."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from scipy import special
from threadpoolctl import ThreadpoolController

from bambi_ppdcpp.arrays.rows import Array, join
from bambi_ppdcpp.backend.design import coefficient_names
from bambi_ppdcpp.backend.results import find_scalar, labelled_draws
from bambi_ppdcpp.backend.sampling import fit_quietly
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.borrowing.method import History, Method
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.messages import BorrowingWarning
from bambi_ppdcpp.model import PowerPriorModel
from bambi_ppdcpp.planning.batches import Batch, code_batch, draw_batches
from bambi_ppdcpp.planning.success import Success
from bambi_ppdcpp.planning.tally import Tally
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.spec import Part
from bambi_ppdcpp.posterior.summaries import Draws
from bambi_ppdcpp.sources import TwoSourceModel

DRAWS = 1024


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs. It can be pickled."""

    formula: Any
    generator: Callable[..., Any]
    historical: Any
    rules: Sequence[Method]
    max_borrowed: Any
    model_kwargs: Mapping[str, Any]
    success: Success | None
    thresholds: Array
    ci_prob: float
    random_seed: int
    stream: int = 0  # trials of different streams are independent

    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(vars(self))
        return _load_plan, (buffer.getvalue(),)

    def draw(self, scenario: Mapping[str, Any], chunk: int, trials: int) -> tuple[list[Batch], int]:
        """A chunk's trials, and a seed for their posteriors. Scenarios share random numbers."""
        rng = np.random.default_rng([self.random_seed, self.stream, chunk])
        seed = int(rng.integers(2**31))
        return draw_batches(self.generator, rng, trials, scenario, self.historical), seed

    def model(self, batch: Batch, trial: int) -> TwoSourceModel:
        return TwoSourceModel(self.formula, *batch.trial(trial), **self.model_kwargs)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # SciPy's functions name no module, so pickle looks for them in the user's script, which
        # a worker does not have.
        name = value.__name__ if isinstance(value, np.ufunc) else ""
        if name and getattr(special, name, None) is value:
            return getattr, (special, name)
        return super().reducer_override(value)


def _load_plan(pickled: bytes) -> Plan:
    return Plan(**cloudpickle.loads(pickled))


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def run_chunk(
    plan: Plan, scenario: Mapping[str, Any], truth: Mapping[str, float], chunk: int, trials: int
) -> list[Tally]:
    # One BLAS thread keeps sums in the same order on every kind of worker.
    with _threads().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", BorrowingWarning)
        batches, seed = plan.draw(scenario, chunk, trials)
        runner = _Runner(plan, truth, seed)
        for batch in batches:
            runner.run(batch)
    return runner.tallies


class _Runner:
    def __init__(self, plan: Plan, truth: Mapping[str, float], seed: int):
        self.plan, self.truth, self.seed = plan, truth, seed
        self.tallies = [Tally() for _ in plan.rules]

    def run(self, batch: Batch) -> None:
        left = np.ones(batch.current.trials, dtype=bool)
        if (
            len(left) > 1
            and (model := self._template(batch))
            and (coded := code_batch(model, batch))
        ):
            self._on_arrays(coded[0], coefficient_names(model), strict=True)
            left = ~coded[1]
        for trial in np.flatnonzero(left):
            self._one_trial(batch, int(trial))

    def _template(self, batch: Batch) -> TwoSourceModel | None:
        """The first model that any of the first few trials gives. It lends them all its coding."""
        for trial in range(min(batch.current.trials, 5)):
            with suppress(ValueError):
                return self.plan.model(batch, trial)
        return None

    def _one_trial(self, batch: Batch, trial: int) -> None:
        try:
            model = self.plan.model(batch, trial)
        except ValueError as error:
            for tally in self.tallies:
                tally.fail(str(error), 1)
            return
        if model.inputs.spec.on_arrays:
            analysis = replace(model.inputs, sampler=None)
            self._on_arrays(analysis, coefficient_names(model), strict=False)
        else:
            self._by_nuts(batch, trial)

    def _on_arrays(self, inputs: Inputs, names: list[str], strict: bool) -> None:
        """A whole batch can raise only for a wrong setting. One trial may just be unlucky."""
        history = History(inputs, self.plan.max_borrowed, seed=self.seed, draws=DRAWS)
        for method, tally in zip(self.plan.rules, self.tallies, strict=True):
            try:
                borrowing = history.run(method)
                gain = Gain(history, borrowing)
                parts = history.parts(gain.weights)
                values = self._measure(len(inputs.current.y), parts, gain.posterior, names)
            except ValueError as error:
                if strict:
                    raise
                tally.fail(str(error), 1)
                continue
            tally.record(values, {**borrowing.failures, **gain.posterior.failures})

    def _by_nuts(self, batch: Batch, trial: int) -> None:
        plan = self.plan
        for rules, tally in zip(plan.rules, self.tallies, strict=True):
            try:
                model = PowerPriorModel(
                    plan.formula,
                    *batch.trial(trial),
                    rules,
                    max_borrowed=plan.max_borrowed,
                    progressbar=False,
                    **plan.model_kwargs,
                )
                posterior, complaints = fit_quietly(model, [self.seed, trial])
                draws = labelled_draws(posterior)
                values = np.column_stack(list(draws.values()))[None]
                weights = np.full(values.shape[:2], 1 / values.shape[1])
                measured = self._measure(
                    1, list(model.analysis.mixture[0].parts), Draws(values, weights), list(draws)
                )
            except (ValueError, RuntimeError) as error:
                tally.fail(str(error), 1)
                continue
            tally.record(measured, {"NUTS did not sample well.": np.array([bool(complaints)])})

    def _measure(
        self, trials: int, parts: list[Part], posterior: Posterior | Draws, names: list[str]
    ) -> dict[str, Array]:
        """What each trial contributes to the operating characteristics."""
        values = _weight_summaries(parts)
        success, ci_prob = self.plan.success, self.plan.ci_prob
        ref_val = 0.0 if success is None else success.ref_val

        @cache
        def estimate(name: str) -> Any:
            return posterior.estimate(names.index(find_scalar(name, names)), ref_val, ci_prob)

        if self.truth:
            mean, sd, lower, upper, _ = np.stack([estimate(name) for name in self.truth], axis=-1)
            truth = np.array(list(self.truth.values()))
            values |= {
                "bias": mean - truth,
                "mae": np.abs(mean - truth),
                "mse": (mean - truth) ** 2,
            }
            values |= {
                "sd": sd,
                "coverage": (lower <= truth) & (truth <= upper),
                "width": upper - lower,
            }
        if success is not None:
            if isinstance(success.var_name, str):
                above = estimate(success.var_name).above
            else:
                draws = posterior if isinstance(posterior, Draws) else posterior.draws
                by_name = {name: draws.values[..., j] for j, name in enumerate(names)}
                above = np.sum(draws.weights * (success.var_name(by_name) > ref_val), axis=-1)
            probability = above if success.direction == "greater" else 1 - above
            values["p_success"] = probability[:, None] >= self.plan.thresholds
        return {name: np.broadcast_to(v, (trials, *v.shape[1:])) for name, v in values.items()}


def _weight_summaries(parts: list[Part]) -> dict[str, Array]:
    borrowed = sum(np.sum(part.alpha * part.rows.count, axis=-1) for part in parts)
    mean = np.asarray(borrowed / sum(part.rows.count.sum(axis=-1) for part in parts))
    rows = parts[0].alpha
    if len(parts) > 1:
        rows = join([part.alpha * np.ones(len(part.rows)) for part in parts])
    return {
        "alpha": mean,
        "alpha_min": rows.min(axis=-1),
        "alpha_median": np.median(rows, axis=-1),
        "alpha_max": rows.max(axis=-1),
        "p_full": mean > 0.99,
        "p_discard": mean < 0.01,
    }
