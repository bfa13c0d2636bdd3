"""Operating characteristics of borrowing rules, over a grid of scenarios.

`simulate` is the public function, and `Simulator` does its work. A run first builds a pilot model
from a few trials (`engine.pilot`), so that Bambi reads the formula and the priors only once. It
then splits each scenario's trials into tasks (`engine.tasks`), in which a trial takes five steps:

1. A generator (`generators`) draws its data, and `engine.generate` stacks many trials together.
2. `engine.design_matrices` turns the data frames into arrays.
3. `engine.analyse` applies each borrowing rule, and computes the posterior.
4. `engine.estimates` reduces the posterior to estimates and posterior probabilities.
5. `engine.tally` decides on success or futility, and adds the trial to the running sums.

The steps are repeated for each interim analysis. At the end the sums become means with Monte Carlo
errors. For two binary arms and a fixed history, `exact.enumeration` replaces the simulation.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import Any, Literal

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Method
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.source import as_frame
from bambi_ppdcpp.estimands.estimand import Estimand, find_quantity
from bambi_ppdcpp.messages import (
    check_choice,
    check_integer,
    check_number,
    describe_study,
    listing,
    progress,
    warn,
)
from bambi_ppdcpp.planning.criteria import Criteria, Look, Success, as_criteria, estimands_among
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.generate import TrialSource
from bambi_ppdcpp.planning.engine.pilot import (
    Pilot,
    check_follow_up,
    check_methods,
    draw_pilot_trials,
    find_arms,
    make_pilots,
    model_data_by_trial,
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
from bambi_ppdcpp.planning.exact.enumeration import enumerate_trials
from bambi_ppdcpp.planning.exact.normal import integrate_trials
from bambi_ppdcpp.planning.exact.two_means import NotExact
from bambi_ppdcpp.planning.generators.base import ReadyGenerator, TrialGenerator
from bambi_ppdcpp.planning.generators.columns import infer_columns
from bambi_ppdcpp.planning.generators.like import LikeGenerator
from bambi_ppdcpp.planning.generators.two_arm import TwoArm
from bambi_ppdcpp.planning.scenarios import (
    Truth,
    draw_scenarios,
    expand_grid,
    is_random,
    label_rules,
    label_warnings,
)
from bambi_ppdcpp.settings import Settings

DEFAULT_RULES = ("none", "ppdcpp")
# A task holds at most this many rows of data, which bounds a worker's memory.
MAX_TASK_ROWS = 600_000
MAX_CHUNKS_PER_TASK = 8


def simulate(
    formula: Any,
    generator: Callable[..., Any],
    scenarios: Mapping[str, Any] | None = None,
    rules: Any = DEFAULT_RULES,
    *,
    success: Criteria | None = None,
    looks: Sequence[Look] | None = None,
    truth: Mapping[Any, float] | Callable[..., Mapping[Any, float]] | None = None,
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
    """Find the operating characteristics of borrowing rules: type I error, power, bias, coverage.

    Trials are simulated in each scenario, and each trial is analysed under every rule. A model
    that `fit(inference_method="direct")` covers runs in batches, with no MCMC. Any other takes a
    NUTS fit for each trial and rule.

    Parameters
    ----------
    formula : str or bambi.Formula
        The analysis model. A ready generator gives its data the names that the formula uses.
    generator : callable
        `normal_trial()`, `binary_trial()`, `count_trial()`, `survival_trial()`, `like(...)`, or
        your own `generator(rng, **scenario)` that returns `(current, historical)` as DataFrames
        or as dictionaries of arrays. If it takes `n_trials`, it is asked for that many at once,
        as dictionaries of arrays with shape (n_trials, rows), which is much faster.
    scenarios : mapping, optional
        Arguments of the generator. A list becomes a dimension of the result, and every
        combination is simulated. A single value is held fixed. A frozen SciPy distribution, or
        any object with its `rvs` and `ppf`, is a design prior. It is drawn afresh for each trial,
        which makes `p_success` the assurance.
    rules : list or mapping
        Values of `borrow`, or a mapping from your labels to them. All see the same trials. A
        mapping by study is one such value, so it goes inside: `[{"old": 0.5, "older": "none"}]`.
    success : Success or list of Success, optional
        The criterion behind `p_success`, or several that must all hold.
    looks : list of Look, optional
        Interim analyses. Every statistic is then that of the analysis at which a trial ended.
    truth : mapping or callable, optional
        The true values of parameters and estimands, or `truth(**scenario)` that gives them. The
        built-in generators supply those of the criteria's estimands. For any other criterion, or
        none, they supply their effect if it is a coefficient of the model.
    historical : DataFrame, or a list or mapping of them, optional
        Real data to hold fixed, in place of the generator's history.
    n_trials : int
        The number of trials in each scenario.
    ci_prob : float
        The probability of the equal-tailed credible intervals.
    max_borrowed : float or "current", optional
        As in `PowerPriorModel`.
    case_weights : optional
        As in `PowerPriorModel`. A propensity score is fitted again in each trial.
    method : {"auto", "exact", "simulate"}
        "exact" weights every possible outcome by its probability. It needs a fixed `historical`,
        built-in rules, and either `binary_trial`, or `normal_trial` with `known_sigma` and no
        `looks`. "auto" chooses it where it applies.
    random_seed : int
        The seed. It gives the same result with any number of workers.
    n_jobs : int, optional
        The number of joblib workers. A surrounding `joblib.parallel_config` is honoured.
    progressbar : bool
        Show progress when the work takes long.
    **model_kwargs
        Passed to `PowerPriorModel`: `family`, `share`, `study`, `priors` and so on.

    Returns
    -------
    xarray.Dataset
        By rule and scenario: `alpha` (a trial's mean weight), `alpha_min`, `alpha_median`,
        `alpha_max`, `p_full` (mean weight above 0.99), `p_discard` (below 0.01), `n_borrowed`
        (the observations gained, as in `summarize`) and `p_success`. Under a design prior there are
        also `p_false_positive` and `p_benefit_given_success`: see Notes. By `parameter` too, which
        for an estimand is its label: `bias`, `mae`, `rmse`, `sd`, `coverage` and `width`. Each is a
        mean over the trials that did not fail, with its Monte Carlo error in `<name>_mcse`.
        `n_failed` counts the others, and `attrs["failures"]` says why. With `looks` there are
        `p_stop_success` and `p_stop_futility` by `look`, and `expected_n`, the mean number of
        current observations. `attrs["method"]` is "exact" or "simulate". An exact result has
        errors of 0, unless some posteriors took importance sampling, and its `n_failed` is the
        number expected in `n_trials`. `attrs["warnings"]` holds any other warning.

    Warns
    -----
    BorrowingWarning
        If any analysis failed, or trials may never reach their number of events.

    See Also
    --------
    calibrate : Choose a rule under a limit on the type I error.
    sample_size : Find the smallest trial that reaches a power.
    bambi_ppdcpp.plot_operating_characteristics : Plot the result.

    Notes
    -----
    `p_success` is the type I error in a scenario with no effect, and the power in one with an
    effect. With m a trial's posterior mean and θ the true value, `bias` is the mean of m − θ over
    trials, `mae` the mean of |m − θ|, and `rmse` the root of the mean of (m − θ)². `sd` is the mean
    posterior SD. `coverage` and `width` are those of the credible interval.

    Under a design prior, a trial has a true benefit if the quantity of the first criterion in
    `success` truly lies beyond `ref_val`, on the side that it asks for. `p_false_positive` is the
    probability of success together with no true benefit, and `p_benefit_given_success` is
    1 − `p_false_positive` / `p_success`. They need that quantity's true value.

    All scenarios use common random numbers, so differences between scenarios, like those between
    rules, are more precise than their separate Monte Carlo errors suggest.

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
            rules = generator.inherited.rules(historical, model_kwargs.get("study"))
    result = simulator.run(scenarios, rules)
    for note in result.attrs["warnings"].splitlines():
        warn(note)
    return result


class Simulator:
    """The checked arguments of `simulate`, apart from the scenarios and the rules.

    `calibrate` and `sample_size` keep one, and call `run` several times.
    """

    def __init__(self, formula: Any, generator: Callable[..., Any], **arguments: Any):
        if not callable(generator):
            raise TypeError("`generator` must be a function, such as planning.normal_trial().")
        if isinstance(generator, LikeGenerator):
            generator, arguments = generator.with_defaults(arguments)
        self._configure(formula, generator, **arguments)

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
        settings = Settings.of(formula, **model_kwargs).self_contained()
        studies = {} if historical is None else name_studies(historical, settings.study)
        frames = {name: as_frame(table, describe_study(name)) for name, table in studies.items()}
        self.settings = replace(settings, study=None)  # every model gets the studies already split
        self.stages = make_stages(looks, success)
        if isinstance(generator, ReadyGenerator):
            named = [c.var_name for stage in self.stages for c in stage.success + stage.futility]
            named += list(truth) if isinstance(truth, Mapping) else []
            named.append(settings.share)
            columns = infer_columns(generator.column_names, self.settings, frames, named)
            generator = replace(generator, columns=columns)
        self.source = TrialSource(generator, frames, study=settings.study)
        self.truth = truth
        self.ci_prob = ci_prob
        self.n_trials = n_trials
        self.method = method
        self.random_seed = random_seed
        self.n_jobs = n_jobs
        self.progressbar = progressbar

    def run(
        self,
        scenarios: Mapping[str, Any] | None,
        rules: Any,
        thresholds: Array | None = None,
        stream: int = 0,
        success: Any = None,
    ) -> xr.Dataset:
        """The operating characteristics of every rule in every scenario, as `simulate` gives them.

        The last three arguments serve `calibrate`. With `thresholds`, `p_success` is computed at
        each of them in place of the first criterion's threshold, and gains that dimension. Another
        `stream` gives independent trials from the same seed. `success` replaces the criteria of the
        final analysis.
        """
        dims, grid = expand_grid({} if scenarios is None else scenarios)
        labelled_rules = label_rules(rules)
        pilots, plans = self.prepare(scenarios, labelled_rules, thresholds, stream, success)
        protocol = plans[0].protocol

        tallies = {label: [Tally() for _ in grid] for label in labelled_rules}
        with single_threaded():
            exact_tallies = self._exact_tallies(plans)
            exact = exact_tallies is not None
            if not exact and pilots[0].model.model_data.spec.on_arrays:
                check_methods(self._trials_for_checking(pilots, plans))
            for pilot, by_rule in zip(
                pilots, exact_tallies or map(self.simulate, plans), strict=True
            ):
                for label, by_scenario in zip(labelled_rules, by_rule, strict=True):
                    for position, tally in zip(pilot.scenarios, by_scenario, strict=True):
                        tallies[label][position] = tally

        has_fixed_weights = [
            bool(method.rules) and all(rule.fixed for rule in method.rules.values())
            for method in plans[0].analyser.methods
        ]
        result = to_dataset(tallies, dims, protocol, self.n_trials, exact, has_fixed_weights)
        notes = [*self.notes(scenarios), *label_warnings(rules, pilots[0].batch.studies)]
        if thresholds is None and "threshold" in result.dims:
            result = result.squeeze("threshold", drop=True)
        return result.assign_attrs(
            method="exact" if exact else "simulate",
            n_trials=self.n_trials,
            random_seed=self.random_seed,
            failures=report_failures(tallies, self.n_trials, exact),
            warnings="\n".join(notes),
        )

    def prepare(
        self,
        scenarios: Mapping[str, Any] | None,
        rules: Mapping[str, Any],
        thresholds: Array | None = None,
        stream: int = 0,
        success: Any = None,
    ) -> tuple[list[Pilot], list[SimulationPlan]]:
        """The pilot models, and a plan for each. The arguments are those of `run`."""
        _, grid = expand_grid(scenarios or {})
        pilots = self.pilots(scenarios)
        protocol, truth = self._protocol(pilots[0], grid, thresholds, success)
        plans = [self._plan(pilot, grid, rules, protocol, truth, stream) for pilot in pilots]
        others = (
            draw_pilot_trials(self.source, scenario, self.random_seed)[0] for scenario in grid
        )
        check_follow_up(protocol, pilots, others)
        return pilots, plans

    def pilots(self, scenarios: Mapping[str, Any] | None) -> list[Pilot]:
        """The pilot models of these scenarios. A wrong setting raises here, before any long run."""
        _, grid = expand_grid(scenarios or {})
        generator = self.source.generator
        if isinstance(generator, TrialGenerator) and self.source.fixed_history:
            unused = set(generator.history_settings) & set(grid[0])
            if unused:
                raise ValueError(
                    f"The setting {listing(unused)} has no effect when `historical` is given."
                )
        if len(self.stages) > 1 and "look" in grid[0]:
            raise ValueError("`looks` uses the name 'look'. Rename that scenario setting.")
        with single_threaded():
            return make_pilots(self.settings, self.source, grid, self.random_seed, self.n_trials)

    def notes(self, scenarios: Mapping[str, Any] | None) -> list[str]:
        """A built-in generator's warnings, such as of a number of events that is out of reach."""
        generator = self.source.generator
        if not isinstance(generator, TrialGenerator):
            return []
        _, grid = expand_grid(scenarios or {})
        rng = np.random.default_rng(0)
        draws = [
            draw_scenarios(scenario, rng, 50 if is_random(scenario) else 1) for scenario in grid
        ]
        return generator.notes(draws)

    def _protocol(
        self, pilot: Pilot, grid: list[dict[str, Any]], thresholds: Array | None, success: Any
    ) -> tuple[Protocol, Truth]:
        """The analyses and decision rules of each trial, and the true values of its parameters."""
        *interim, final = self.stages
        if success is not None:
            final = replace(final, success=as_criteria("success", success))
        if thresholds is None:
            thresholds = np.array([criterion.threshold for criterion in final.success[:1]])
        # One draw of each distribution is enough to learn which parameters have a true value.
        examples = [draw_scenarios(scenario, np.random.default_rng(0), 1)[0] for scenario in grid]
        stages = (*interim, final)
        criteria = [criterion for stage in stages for criterion in stage.success + stage.futility]
        given = self.truth
        truth = Truth(self._default_truth(pilot, examples, criteria) if given is None else given)
        protocol = Protocol(
            stages, tuple(truth.at(examples[pilot.scenarios[0]])), self.ci_prob, thresholds
        )
        if final.success and any(map(is_random, grid)):
            # An estimand may be written with its levels in one place, and without them in another.
            resolved: Mapping[Any, Estimand] = pilot.resolve(protocol)
            primary, *known = (
                resolved[quantity] if isinstance(quantity, Estimand) else quantity
                for quantity in (final.success[0].var_name, *protocol.parameters)
            )
            protocol = replace(protocol, primary=find_quantity(primary, known))
        return protocol, truth

    def _default_truth(
        self, pilot: Pilot, scenarios: list[dict[str, Any]], criteria: Sequence[Success]
    ) -> Any:
        """The true values that a built-in generator knows, if they are finite in every scenario.

        They are those of the criteria's estimands, and that of the treatment's coefficient unless
        every criterion is about an estimand.
        """
        generator, trial_model = self.source.generator, pilot.trial_model
        if not isinstance(generator, TrialGenerator):
            return {}
        quantities, example = [c.var_name for c in criteria], scenarios[pilot.scenarios[0]]
        known = generator.true_estimands(estimands_among(quantities), trial_model, example)
        if not quantities or not all(isinstance(quantity, Estimand) for quantity in quantities):
            known = generator.true_effect(trial_model, example) | known
        finite = {
            quantity: true_value
            for quantity, true_value in known.items()
            if np.isfinite([true_value(scenario) for scenario in scenarios]).all()
        }
        return lambda **scenario: {key: true_value(scenario) for key, true_value in finite.items()}

    def _plan(
        self,
        pilot: Pilot,
        grid: list[dict[str, Any]],
        rules: Mapping[str, Any],
        protocol: Protocol,
        truth: Truth,
        stream: int,
    ) -> SimulationPlan:
        """All that a worker needs to run the scenarios that share this pilot model."""
        pilot.check_names(protocol)
        source = self.source
        has_looks = bool(protocol.looks)
        if has_looks and not source.makes_looks:
            built_in = isinstance(source.generator, TrialGenerator)
            arms = ("treatment",) if built_in else find_arms(pilot, protocol)
            source = replace(source, arms=arms)
        methods = pilot.methods(list(rules.values()))
        pilot_sizes_vary = bool(np.ptp(pilot.batch.lengths, axis=0).any())
        analyser = TrialAnalyser(
            pilot.trial_model,
            methods,
            LazyPickle(self.settings),
            duplicates_likely=pilot.duplicates_likely,
            sizes_vary=pilot_sizes_vary or (has_looks and source.makes_looks),
            row_order_matters=not all(method.exchangeable for method in methods),
            estimands=pilot.resolve(protocol),
        )
        scenarios = [grid[position] for position in pilot.scenarios]
        return SimulationPlan(
            source, analyser, protocol, scenarios, truth, self.random_seed, stream, self.n_trials
        )

    def _exact_tallies(self, plans: Sequence[SimulationPlan]) -> list[list[list[Tally]]] | None:
        """Each plan's exact tallies, or None. It raises if they were demanded and cannot be had."""
        if self.method == "simulate":
            return None
        generator = self.source.generator
        try:
            if isinstance(generator, TwoArm) and generator.binary:
                if self.method == "auto" and self.settings.share not in ("all", "level"):
                    return None  # no quadrature covers it, and sampling every outcome takes longer
                return [enumerate_trials(plan, self.progressbar) for plan in plans]
            if isinstance(generator, TwoArm) and generator.normal:
                return [integrate_trials(plan) for plan in plans]
            raise NotExact("the generator `binary_trial` or `normal_trial`")
        except NotExact as requirement:
            if self.method == "auto":
                return None
            raise ValueError(
                f"method='exact' needs {requirement}. Leave `method` at its default."
            ) from None

    def _trials_for_checking(
        self, pilots: Sequence[Pilot], plans: Sequence[SimulationPlan]
    ) -> Iterator[tuple[ModelData, Sequence[Method]]]:
        """Single trials for `check_methods`: each pilot's, then one of every other scenario."""
        for pilot, plan in zip(pilots, plans, strict=True):
            for model_data in pilot.single_trials():
                yield model_data, plan.analyser.methods
        for plan in plans:
            for scenario in plan.grid[1:]:
                batch, _ = draw_pilot_trials(self.source, scenario, self.random_seed)
                for model_data in model_data_by_trial(self.settings, batch.take(np.arange(1))):
                    yield model_data, plan.analyser.methods

    def simulate(self, plan: SimulationPlan) -> list[list[Tally]]:
        """Run the plan's tasks, and return their merged tallies, indexed as [rule][scenario]."""
        tasks = [
            (scenario, chunks)
            for scenario in range(len(plan.grid))
            for chunks in self._split_into_tasks(plan, scenario)
        ]
        results = run_tasks(run_task, plan, tasks, self.n_jobs)
        tallies = [[Tally() for _ in plan.grid] for _ in plan.analyser.methods]
        shown_tasks = progress(tasks, "Trials", self.progressbar)
        for task_tallies, (scenario, _) in zip(results, shown_tasks, strict=True):
            for by_scenario, tally in zip(tallies, task_tallies, strict=True):
                by_scenario[scenario].merge(tally)
        return tallies

    def _split_into_tasks(self, plan: SimulationPlan, scenario: int) -> list[Chunks]:
        """Divide a scenario's trials into chunks, and return the chunks of each task.

        Each chunk has a separate random stream. The division depends on the model and the data,
        never on the workers, so that the results do not either. Where trials repeat, or differ in
        size, a task takes several chunks, so that more of its trials can be analysed together.
        """
        rng, _ = chunk_stream(self.random_seed, 0, 0)
        one_trial, _ = plan.source.draw(rng, 1, plan.grid[scenario])
        trials_in_memory = max(1, int(MAX_TASK_ROWS // one_trial.lengths.sum()))
        chunk_size = min(trials_in_memory, plan.analyser.max_batch_size)
        chunks = [
            (number, min(chunk_size, self.n_trials - start))
            for number, start in enumerate(range(0, self.n_trials, chunk_size))
        ]
        per_task = 1
        if plan.analyser.prefers_large_tasks:
            per_task = min(
                trials_in_memory // chunk_size, MAX_CHUNKS_PER_TASK, ceil(len(chunks) / BATCHES)
            )
        return [chunks[start : start + per_task] for start in range(0, len(chunks), per_task)]
