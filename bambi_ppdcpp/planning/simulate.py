"""Operating characteristics of borrowing rules, over a grid of scenarios."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Method
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.source import as_frame
from bambi_ppdcpp.messages import (
    check_choice,
    check_integer,
    check_number,
    describe_study,
    listing,
    progress,
    warn,
)
from bambi_ppdcpp.planning.criteria import Criteria, Look, as_criteria
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.generate import TrialSource
from bambi_ppdcpp.planning.engine.pilot import (
    Pilot,
    check_methods,
    few_trials,
    find_arms,
    make_pilots,
    own_inputs,
)
from bambi_ppdcpp.planning.engine.tally import (
    Protocol,
    Tally,
    make_stages,
    report_failures,
    to_dataset,
)
from bambi_ppdcpp.planning.engine.tasks import (
    BATCHES,
    Chunks,
    SimulationPlan,
    chunk_stream,
    run_task,
)
from bambi_ppdcpp.planning.engine.workers import LazyPickle, run_tasks, single_threaded
from bambi_ppdcpp.planning.exact.enumeration import enumerate_trials, obstacle
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.generators.like import LikeGenerator
from bambi_ppdcpp.planning.scenarios import (
    Truth,
    expand,
    is_random,
    label_notes,
    label_rules,
    realise,
)
from bambi_ppdcpp.settings import Settings

DEFAULT_RULES = ("none", "ppdcpp")


def simulate(
    formula: Any,
    generator: Callable[..., Any],
    scenarios: Mapping[str, Any] | None = None,
    rules: Any = DEFAULT_RULES,
    *,
    success: Criteria | None = None,
    looks: Sequence[Look] | None = None,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    historical: Any = None,
    n_trials: int = 2000,
    ci_prob: float = 0.95,
    max_borrowed: float | Literal["current"] | None = None,
    case_weights: Any = None,
    method: Literal["auto", "exact", "simulate"] = "auto",
    random_seed: int = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **model_kwargs: Any,
) -> xr.Dataset:
    """Simulate trials, and analyse each under every rule.

    A model that `fit(inference_method="direct")` covers runs in batches, with no MCMC. Any other
    takes a NUTS fit for each trial and rule.

    Parameters
    ----------
    formula : str or bambi.Formula
        The analysis model.
    generator : callable
        `normal_trial()`, `binary_trial()`, `count_trial()`, `survival_trial()`, `like(...)`, or
        your own `generator(rng, **scenario)` that returns `(current, historical)` as DataFrames
        or as dictionaries of arrays. If it takes `n_trials`, it is asked for that many at once,
        as dictionaries of arrays with shape (n_trials, rows), which is much faster.
    scenarios : mapping, optional
        Arguments of the generator. A list becomes a dimension of the result, and every
        combination is simulated. A single value is held fixed. A frozen SciPy distribution is
        drawn afresh for each trial, which makes `p_success` the assurance.
    rules : list or mapping
        Values of `borrow`, or a mapping from your labels to them. All see the same trials. A
        mapping by study is one such value, so it goes inside: `[{"old": 0.5, "older": "none"}]`.
    success : Success or list of Success, optional
        The criterion behind `p_success`, or several that must all hold.
    looks : list of Look, optional
        Interim analyses. Every statistic is then that of the analysis at which a trial ended.
    truth : mapping or callable, optional
        The true values of parameters, or `truth(**scenario)` that gives them. The ready
        generators supply that of `treatment`, if the model has their effect as a coefficient.
    historical : DataFrame, or a list or mapping of them, optional
        Real data to hold fixed, in place of the generator's history.
    n_trials : int
        Trials in each scenario.
    ci_prob : float
        The probability of the equal-tailed intervals.
    max_borrowed : float or "current", optional
        As in `PowerPriorModel`.
    case_weights : optional
        As in `PowerPriorModel`. A propensity score is fitted again in each trial.
    method : {"auto", "exact", "simulate"}
        "exact" weighs every possible outcome by its probability. It needs `binary_trial`, a
        fixed `historical` and built-in rules. "auto" chooses it where it applies.
    random_seed : int
        It gives the same result with any workers.
    n_jobs : int, optional
        The number of joblib workers. A surrounding `joblib.parallel_config` is honoured.
    progressbar : bool
        Show progress when the work takes long.
    **model_kwargs
        Passed to `PowerPriorModel`: `family`, `priors`, `known_sigma` and so on.

    Returns
    -------
    xarray.Dataset
        By rule and scenario: `alpha` (a trial's mean weight), `alpha_min`, `alpha_median`,
        `alpha_max`, `p_full` (mean weight above 0.99), `p_discard` (below 0.01) and `p_success`.
        By `parameter` too: `bias`, `mae`, `rmse`, `sd`, `coverage` and `width`. Each is a mean
        over the trials that did not fail, with its Monte Carlo error in `<name>_mcse`.
        `n_failed` counts the others, and `attrs["failures"]` says why. With `looks` there are
        `p_stop_success` and `p_stop_futility` by `look`, and `expected_n`, the mean number of
        current observations. `attrs["method"]` is "exact" or "simulate". An exact result has
        errors of 0, unless some posteriors took importance sampling, and its `n_failed` is the
        number expected in `n_trials`. `attrs["warnings"]` holds any other warning.

    Warns
    -----
    BorrowingWarning
        If any analysis failed, or trials may never reach their number of events.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> result = planning.simulate(
    ...     "y ~ treatment",
    ...     planning.normal_trial(n=50, m=50),
    ...     {"effect": [0, 0.5], "drift": [0, 0.4, 0.8]},
    ...     success=planning.Success("treatment"),
    ...     priors="reference",
    ... )
    >>> result["p_success"].dims
    ('rule', 'effect', 'drift')
    """
    simulator = Simulator(
        formula,
        generator,
        success=success,
        looks=looks,
        truth=truth,
        historical=historical,
        n_trials=n_trials,
        ci_prob=ci_prob,
        max_borrowed=max_borrowed,
        case_weights=case_weights,
        method=method,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
        **model_kwargs,
    )
    if isinstance(generator, LikeGenerator):
        scenarios = generator.scenarios if scenarios is None else scenarios
        if rules is DEFAULT_RULES and generator.inherited is not None:
            rules = generator.inherited.rules(historical)
    result = simulator.run(scenarios, rules)
    for note in result.attrs["warnings"].splitlines():
        warn(note)
    return result


# A task holds at most this many rows, which bounds a worker's memory.
CHUNK_ROWS = 600_000


class Simulator:
    """The settings of `simulate`, kept for several runs."""

    def __init__(self, formula: Any, generator: Callable[..., Any], **settings: Any):
        if not callable(generator):
            raise TypeError("`generator` must be a function, such as planning.normal_trial().")
        if isinstance(generator, LikeGenerator):
            generator, settings = generator.with_defaults(settings)
        self._configure(formula, generator, **settings)

    def _configure(
        self,
        formula: Any,
        generator: Callable[..., Any],
        *,
        success: Any,
        n_trials: int,
        looks: Any = None,
        truth: Any = None,
        historical: Any = None,
        ci_prob: float = 0.95,
        method: str = "auto",
        random_seed: int = 0,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **model_kwargs: Any,
    ) -> None:
        check_integer("n_trials", n_trials, 1)
        check_integer("random_seed", random_seed, 0)
        check_number("ci_prob", ci_prob, 0, 1)
        check_choice("method", method, ("auto", "exact", "simulate"))
        studies = {} if historical is None else name_studies(historical)
        fixed = {name: as_frame(frame, describe_study(name)) for name, frame in studies.items()}
        self.source = TrialSource(generator, fixed)
        self.settings = Settings.of(formula, **model_kwargs).self_contained()
        self.stages, self.truth, self.ci_prob = make_stages(looks, success), truth, ci_prob
        self.n_trials, self.method, self.random_seed = n_trials, method, random_seed
        self.n_jobs, self.progressbar = n_jobs, progressbar

    def pilots(self, scenarios: Mapping[str, Any] | None) -> list[Pilot]:
        """Models of a few trials, so that a wrong setting raises at once."""
        grid, generator = expand(scenarios or {})[1], self.source.generator
        replaced = (
            generator.of_history
            if isinstance(generator, TrialGenerator) and self.source.fixed
            else ()
        )
        if idle := set(replaced) & set(grid[0]):
            raise ValueError(
                f"The setting {listing(idle)} has no effect when `historical` is given."
            )
        if len(self.stages) > 1 and "look" in grid[0]:
            raise ValueError("`looks` uses the name 'look'. Rename that scenario setting.")
        with single_threaded():
            return make_pilots(self.settings, self.source, grid, self.random_seed, self.n_trials)

    def notes(self, scenarios: Mapping[str, Any] | None) -> list[str]:
        """What a ready generator has to say of a design that it cannot run as asked."""
        generator, rng = self.source.generator, np.random.default_rng(0)
        if not isinstance(generator, TrialGenerator):
            return []
        grid = expand(scenarios or {})[1]
        return generator.notes([realise(s, rng, 50 if is_random(s) else 1) for s in grid])

    def run(
        self,
        scenarios: Mapping[str, Any] | None,
        rules: Any,
        thresholds: Array | None = None,
        stream: int = 0,
        success: Any = None,
    ) -> xr.Dataset:
        """With `thresholds`, `p_success` has that dimension in place of the criterion's own."""
        dims, grid = expand({} if scenarios is None else scenarios)
        labelled = label_rules(rules)
        pilots = self.pilots(scenarios)
        protocol, truth = self._protocol(pilots[0], grid, thresholds, success)
        plans = [self._plan(pilot, grid, labelled, protocol, truth, stream) for pilot in pilots]
        reason = "" if self.method == "simulate" else obstacle(plans[0])
        if reason and self.method == "exact":
            raise ValueError(f"method='exact' needs {reason}. Leave `method` at its default.")
        exact = self.method != "simulate" and not reason
        tallies = {label: [Tally() for _ in grid] for label in labelled}
        with single_threaded():
            if not exact and pilots[0].model.model_data.spec.on_arrays:
                check_methods(self._pilot_trials(pilots, plans))
            for pilot, plan in zip(pilots, plans, strict=True):
                by_rule = (
                    enumerate_trials(plan, self.progressbar) if exact else self._simulate(plan)
                )
                for label, by_scenario in zip(labelled, by_rule, strict=True):
                    for place, tally in zip(pilot.scenarios, by_scenario, strict=True):
                        tallies[label][place] = tally

        fixed = [
            bool(method.rules) and all(rule.fixed for rule in method.rules.values())
            for method in plans[0].analyser.methods
        ]
        result = to_dataset(tallies, dims, protocol, self.n_trials, exact, fixed)
        notes = [*self.notes(scenarios), *label_notes(rules, pilots[0].batch.studies)]
        if thresholds is None and "threshold" in result.dims:
            result = result.squeeze("threshold", drop=True)
        return result.assign_attrs(
            method="exact" if exact else "simulate",
            n_trials=self.n_trials,
            random_seed=self.random_seed,
            failures=report_failures(tallies, self.n_trials, exact),
            warnings="\n".join(notes),
        )

    def _protocol(
        self, pilot: Pilot, grid: list[dict[str, Any]], thresholds: Array | None, success: Any
    ) -> tuple[Protocol, Truth]:
        *looks, last = self.stages
        last = last if success is None else replace(last, success=as_criteria("success", success))
        if thresholds is None:
            thresholds = np.array([criterion.threshold for criterion in last.success[:1]])
        settled = [realise(scenario, np.random.default_rng(0), 1)[0] for scenario in grid]
        truth = Truth(self._known_effect(pilot, settled) if self.truth is None else self.truth)
        parameters = tuple(truth.at(settled[pilot.scenarios[0]]))
        return Protocol((*looks, last), parameters, self.ci_prob, thresholds), truth

    def _plan(
        self,
        pilot: Pilot,
        grid: list[dict[str, Any]],
        rules: Mapping[str, Any],
        protocol: Protocol,
        truth: Truth,
        stream: int,
    ) -> SimulationPlan:
        """For the scenarios that the pilot serves."""
        pilot.check_names(protocol)
        source, looks = self.source, protocol.looks
        if looks and not source.makes_looks:
            ready = isinstance(source.generator, TrialGenerator)
            source = replace(source, arms=("treatment",) if ready else find_arms(pilot, protocol))
        methods = pilot.methods(list(rules.values()))
        ragged = np.ptp(pilot.batch.lengths, axis=0).any() or (looks and source.makes_looks)
        analyser = TrialAnalyser(
            pilot.trial_model,
            methods,
            LazyPickle(self.settings),
            pilot.repeats,
            bool(ragged),
            not all(method.exchangeable for method in methods),
        )
        served = [grid[place] for place in pilot.scenarios]
        return SimulationPlan(
            source, analyser, protocol, served, truth, self.random_seed, stream, self.n_trials
        )

    def _pilot_trials(
        self, pilots: Sequence[Pilot], plans: Sequence[SimulationPlan]
    ) -> Iterator[tuple[ModelData, Sequence[Method]]]:
        """Single trials to try the methods on: each pilot's, then one of every other scenario."""
        for pilot, plan in zip(pilots, plans, strict=True):
            yield from ((model_data, plan.analyser.methods) for model_data in pilot.single_trials())
        for plan in plans:
            for scenario in plan.grid[1:]:
                batch = few_trials(self.source, scenario, self.random_seed)[0].take(np.arange(1))
                yield from (
                    (trial, plan.analyser.methods) for trial in own_inputs(self.settings, batch)
                )

    def _known_effect(self, pilot: Pilot, scenarios: list[dict[str, Any]]) -> Any:
        """A ready generator's effect, if it is one of the model's coefficients."""
        generator = self.source.generator
        if not isinstance(generator, TrialGenerator):
            return {}
        effect = generator.effect_in(pilot.trial_model, pilot.batch.current.frame)
        values = [v for own in scenarios for v in effect(**own).values()] if effect else [np.nan]
        return effect if np.isfinite(values).all() else {}

    def _simulate(self, plan: SimulationPlan) -> list[list[Tally]]:
        tasks = [(i, chunks) for i in range(len(plan.grid)) for chunks in self._tasks(plan, i)]
        results = run_tasks(run_task, plan, tasks, self.n_jobs)
        tallies = [[Tally() for _ in plan.grid] for _ in plan.analyser.methods]
        for found, (i, _) in zip(results, progress(tasks, "Trials", self.progressbar), strict=True):
            for by_scenario, tally in zip(tallies, found, strict=True):
                by_scenario[i].merge(tally)
        return tallies

    def _tasks(self, plan: SimulationPlan, scenario: int) -> list[Chunks]:
        """Chunks depend on the model and the data, never on the workers.

        Each has its own random stream. Where trials repeat, or differ in size, a task takes
        several chunks, so that it finds more trials that are alike.
        """
        rng = chunk_stream(self.random_seed, 0, 0)[0]
        rows = plan.source.draw(rng, 1, plan.grid[scenario])[0].lengths.sum()
        fitting = max(1, int(CHUNK_ROWS // rows))
        size = min(fitting, plan.analyser.at_once)
        starts = range(0, self.n_trials, size)
        chunks = [(number, min(size, self.n_trials - start)) for number, start in enumerate(starts)]
        most = min(fitting // size, 8, -(-len(chunks) // BATCHES))
        together = most if plan.analyser.gains_from_more else 1
        return [chunks[start : start + together] for start in range(0, len(chunks), together)]
