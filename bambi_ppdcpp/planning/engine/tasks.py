"""The main loop of a simulation: take some trials through steps 1 to 5, under every rule.

A scenario's trials are divided into chunks, each with a separate random stream. A task is one or
more chunks, and is what a worker runs. At each analysis of the protocol, `run_task` generates the
data (step 1), has them analysed (steps 2 to 4), and tallies the trials that end there (step 5).
Only the tallies are returned, so memory does not grow with the number of trials.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import select_trials
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.generate import TrialBatch, TrialSource, concatenate
from bambi_ppdcpp.planning.engine.tally import Protocol, Tally
from bambi_ppdcpp.planning.scenarios import Truth

Chunks = Sequence[tuple[int, int]]  # each chunk's number, and how many trials it holds
# Posteriors that are sampled together use the same random points, so their Monte Carlo errors are
# correlated. A run is therefore analysed in at least this many batches with independent points,
# and the spread of the batch means measures that error.
BATCHES = 8


@dataclass(frozen=True)
class SimulationPlan:
    """Everything that a worker needs to run a task."""

    source: TrialSource  # step 1
    analyser: TrialAnalyser  # steps 2 to 4
    protocol: Protocol  # step 5
    grid: Sequence[Mapping[str, Any]]  # the scenarios
    truth: Truth
    random_seed: int
    stream: int  # trials of different streams are independent
    n_trials: int  # in each scenario, over all its tasks


def run_task(plan: SimulationPlan, scenario: int, chunks: Chunks) -> list[Tally]:
    """Simulate these chunks of the scenario `plan.grid[scenario]`. Return a tally for each rule."""
    analyser, protocol = plan.analyser, plan.protocol
    n_trials = sum(size for _, size in chunks)
    n_rules = len(analyser.methods)
    uses_draws = [analyser.uses_draws(method, protocol) for method in analyser.methods]
    # This task takes its share of the run's batches. Closed-form results need no such division.
    n_batches = min(n_trials, ceil(BATCHES * n_trials / plan.n_trials)) if any(uses_draws) else 1
    trials_by_batch = np.array_split(np.arange(n_trials), n_batches)
    tallies = [[Tally() for _ in range(n_rules)] for _ in range(n_batches)]
    ongoing = np.ones((n_rules, n_trials))  # 1 until the trial stops or fails under that rule

    for stage_number, stage in enumerate(protocol.stages):
        if not ongoing.any():
            break
        data, scenarios, seed = _generate(plan, plan.grid[scenario], chunks, stage.fraction)
        true_values = plan.truth.values(scenarios, protocol.parameters)
        request = protocol.request(stage_number)
        for batch_number, trials in enumerate(trials_by_batch):
            batch = data.take(trials) if n_batches > 1 else data
            truth = select_trials(true_values, trials)
            by_rule = analyser.analyse(batch, request, seed + batch_number, ongoing[:, trials] > 0)
            for rule, estimates in enumerate(by_rule):
                tally = tallies[batch_number][rule]
                ongoing[rule, trials] = protocol.apply_stage(
                    stage_number, estimates, truth, ongoing[rule, trials], tally
                )

    totals = [Tally() for _ in range(n_rules)]
    for batch_tallies in tallies:
        for rule, tally in enumerate(batch_tallies):
            totals[rule].merge(tally.as_batch() if uses_draws[rule] else tally)
    return totals


def _generate(
    plan: SimulationPlan, scenario: Mapping[str, Any], chunks: Chunks, fraction: float
) -> tuple[TrialBatch, list[Mapping[str, Any]], int]:
    """The data of these chunks at one analysis, their scenarios, and a seed for their posteriors.

    There is a scenario for each trial if it holds a distribution, and otherwise one for all. Each
    analysis restarts the random streams, and so sees the same trials at a later fraction.
    """
    batches, trial_scenarios, seeds = [], [], []
    for chunk, size in chunks:
        rng, seed = chunk_stream(plan.random_seed, plan.stream, chunk)
        batch, drawn_scenarios = plan.source.draw(rng, size, scenario, fraction)
        batches.append(batch)
        trial_scenarios += drawn_scenarios
        seeds.append(seed)
    return concatenate(batches), trial_scenarios or [scenario], seeds[0]


def chunk_stream(random_seed: int, stream: int, chunk: int) -> tuple[np.random.Generator, int]:
    """A chunk's random number generator, and a seed for its posteriors.

    Neither depends on the scenario, so all scenarios use common random numbers.
    """
    rng = np.random.default_rng([random_seed, stream, chunk])
    return rng, int(rng.integers(2**31))
