"""Cut a grid of scenarios into chunks of trials, and hand them to workers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import joblib
import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.design import coefficient_names
from bambi_ppdcpp.backend.results import find_scalar
from bambi_ppdcpp.borrowing.method import check_cap
from bambi_ppdcpp.borrowing.resolve import as_rule, resolve
from bambi_ppdcpp.design import read_formula
from bambi_ppdcpp.messages import check_integer, check_number, listing, progress
from bambi_ppdcpp.planning.generators import TwoArm
from bambi_ppdcpp.planning.results import (
    PARAMETER_MEASURES,
    WEIGHT_MEASURES,
    report_failures,
    to_dataset,
)
from bambi_ppdcpp.planning.success import Success
from bambi_ppdcpp.planning.tally import Tally
from bambi_ppdcpp.planning.trials import Plan, run_chunk
from bambi_ppdcpp.sources import TwoSourceModel

# A chunk of trials holds at most this many rows, which bounds a worker's memory.
CHUNK_ROWS = 600_000
PILOT_TRIALS = 20


class Simulator:
    """The settings of `simulate`, kept for several runs."""

    def __init__(
        self,
        formula: Any,
        generator: Callable[..., Any],
        *,
        success: Success | None,
        n_trials: int,
        truth: Any = None,
        historical: Any = None,
        ci_prob: float = 0.95,
        max_borrowed: Any = None,
        random_seed: int = 0,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **model_kwargs: Any,
    ):
        check_integer("n_trials", n_trials, 1)
        check_integer("random_seed", random_seed, 0)
        check_number("ci_prob", ci_prob, 0, 1)
        check_cap(max_borrowed)
        if not isinstance(success, Success | None):
            raise TypeError(f"`success` must be a planning.Success, not {success!r}.")
        if not callable(generator):
            raise TypeError("`generator` must be a function, such as planning.normal_trial().")
        # Workers cannot see the caller's variables, so those that the formula uses go along.
        family, own = model_kwargs.get("family", "gaussian"), model_kwargs.get("extra_namespace")
        model_kwargs["extra_namespace"] = read_formula(formula, family, None, own).namespace
        thresholds = np.array([] if success is None else [success.threshold])
        self.plan = Plan(
            formula,
            generator,
            historical,
            [],
            max_borrowed,
            model_kwargs,
            success,
            thresholds,
            ci_prob,
            random_seed,
        )
        self.truth, self.n_trials, self.n_jobs, self.progressbar = (
            truth,
            n_trials,
            n_jobs,
            progressbar,
        )

    def run(
        self,
        scenarios: Mapping[str, Any] | None,
        rules: Any,
        thresholds: Array | None = None,
        stream: int = 0,
    ) -> xr.Dataset:
        """With `thresholds`, `p_success` has that dimension in place of the criterion's own."""
        dims, grid = _expand(scenarios or {})
        replaced = self.plan.historical is not None and isinstance(self.plan.generator, TwoArm)
        if replaced and (idle := {"m", "historical_sigma"} & set(grid[0])):
            raise ValueError(
                f"The setting {listing(idle)} has no effect when `historical` is given."
            )
        labelled = _label_rules(rules)
        model = self._pilot(grid[0])
        resolved = [resolve(rule, model._aligned.studies) for rule in labelled.values()]
        plan = replace(self.plan, rules=resolved, stream=stream)
        plan = plan if thresholds is None else replace(plan, thresholds=thresholds)
        truths = [self._truth(model, scenario) for scenario in grid]

        chunks = [(i, *chunk) for i, s in enumerate(grid) for chunk in self._chunks(model, s)]
        results = joblib.Parallel(self.n_jobs, return_as="generator")(
            joblib.delayed(run_chunk)(plan, grid[i], truths[i], chunk, size)
            for i, chunk, size in chunks
        )
        tallies = [[Tally() for _ in grid] for _ in labelled]
        total = self.n_trials * len(grid)
        for found, (i, _, _) in zip(
            results, progress(chunks, "Trials", self.progressbar), strict=True
        ):
            for by_scenario, tally in zip(tallies, found, strict=True):
                by_scenario[i].merge(tally)

        result = to_dataset(
            dict(zip(labelled, tallies, strict=True)), dims, list(truths[0]), plan.thresholds
        )
        if thresholds is None and "threshold" in result.dims:
            result = result.squeeze("threshold", drop=True)
        failures = report_failures(dict(zip(labelled, tallies, strict=True)), total)
        return result.assign_attrs(
            n_trials=self.n_trials, random_seed=plan.random_seed, failures=failures
        )

    def _pilot(self, scenario: Mapping[str, Any]) -> TwoSourceModel:
        """One trial's model, so that a wrong setting raises at once."""
        for attempt in range(PILOT_TRIALS):
            batch = self.plan.draw(scenario, attempt, 1)[0][0]
            try:
                model = self.plan.model(batch, 0)
                break
            except ValueError:
                if attempt == PILOT_TRIALS - 1:
                    raise
        return model

    def _truth(self, model: TwoSourceModel, scenario: Mapping[str, Any]) -> dict[str, float]:
        names, generator = coefficient_names(model), self.plan.generator
        truth = dict((self.truth(**scenario) if callable(self.truth) else self.truth) or {})
        if (
            self.truth is None
            and isinstance(generator, TwoArm)
            and names == ["Intercept", "treatment"]
        ):
            link = model.family.link[model.family.likelihood.parent].link
            truth["treatment"] = generator.true_effect(link, scenario)
        if model.inputs.spec.on_arrays:
            wanted = [*truth, getattr(self.plan.success, "var_name", None)]
            for name in filter(lambda name: isinstance(name, str), wanted):
                find_scalar(str(name), names)
        return truth

    def _chunks(
        self, model: TwoSourceModel, scenario: Mapping[str, Any]
    ) -> Iterator[tuple[int, int]]:
        """Numbers and sizes of chunks. They depend on the model and the data, never on workers."""
        spec = model.inputs.spec
        most = 4000 if spec.exact else 250 if spec.on_arrays else 1
        size = int(np.clip(CHUNK_ROWS // self.plan.draw(scenario, 0, 1)[0][0].rows, 1, most))
        for chunk, start in enumerate(range(0, self.n_trials, size)):
            yield chunk, min(size, self.n_trials - start)


def _expand(scenarios: Mapping[str, Any]) -> tuple[dict[str, list[Any]], list[dict[str, Any]]]:
    """The dimensions of the grid, and each of its scenarios."""
    if not isinstance(scenarios, Mapping):
        raise TypeError("`scenarios` must be a mapping, such as {'drift': [0, 0.2, 0.4]}.")
    dims = {name: list(values) for name, values in scenarios.items() if np.ndim(values)}
    for name, values in dims.items():
        if name in ("rule", "parameter", "threshold", *WEIGHT_MEASURES, *PARAMETER_MEASURES):
            raise ValueError(f"The result uses the name {name!r}. Rename that scenario setting.")
        if not values or np.ndim(values) > 1:
            raise ValueError(f"The scenario setting {name!r} must be a value or a list of values.")
    return dims, [{**scenarios, **dict(zip(dims, v, strict=True))} for v in product(*dims.values())]


def _label_rules(rules: Any) -> dict[str, Any]:
    if isinstance(rules, Mapping):
        labelled = {str(label): rule for label, rule in rules.items()}
    else:
        rules = list(rules) if isinstance(rules, list | tuple | np.ndarray) else [rules]
        labelled = {r if isinstance(r, str) else repr(as_rule(r)): r for r in rules}
    if not labelled or len(labelled) < len(rules):
        raise ValueError(f"`rules` must hold distinct rules, at least one, not {listing(rules)}.")
    return labelled
