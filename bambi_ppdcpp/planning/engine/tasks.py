"""One worker's task: draw some trials, and follow each through the protocol under every rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import select_trials
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.generate import TrialBatch, TrialSource, concatenate
from bambi_ppdcpp.planning.engine.tally import Protocol, Tally
from bambi_ppdcpp.planning.scenarios import Truth

Chunks = Sequence[tuple[int, int]]  # the number and the size of each
# Posteriors that are drawn together share their points, and so their error. A run has at least so
# many batches with points of their own, whose spread shows that error.
BATCHES = 8


@dataclass(frozen=True)
class SimulationPlan:
    """Everything that a worker needs."""

    source: TrialSource
    analyser: TrialAnalyser
    protocol: Protocol
    grid: Sequence[Mapping[str, Any]]
    truth: Truth
    random_seed: int
    stream: int  # trials of different streams are independent
    n_trials: int


def chunk_stream(random_seed: int, stream: int, chunk: int) -> tuple[np.random.Generator, int]:
    """A chunk's random numbers, which all scenarios share, and a seed for its posteriors."""
    rng = np.random.default_rng([random_seed, stream, chunk])
    return rng, int(rng.integers(2**31))


def run_task(plan: SimulationPlan, scenario: int, chunks: Chunks) -> list[Tally]:
    """A tally for each rule."""
    analyser, protocol = plan.analyser, plan.protocol
    trials = sum(size for _, size in chunks)
    sampled = [analyser.samples(method, protocol) for method in analyser.methods]
    count = min(trials, -(-BATCHES * trials // plan.n_trials)) if any(sampled) else 1
    parts = np.array_split(np.arange(trials), count)
    tallies = [[Tally() for _ in sampled] for _ in parts]
    running = np.ones((len(sampled), trials))
    for number, stage in enumerate(protocol.stages):
        if not running.any():
            break
        batch, scenarios, seed = _draw(plan, plan.grid[scenario], chunks, stage.fraction)
        truths = plan.truth.values(scenarios, protocol.parameters)
        for k, some in enumerate(parts):
            part = batch.take(some) if count > 1 else batch
            wanted, truth = running[:, some] > 0, select_trials(truths, some)
            by_rule = analyser.analyse(part, protocol.request(number), seed + k, wanted)
            for rule, (findings, tally) in enumerate(zip(by_rule, tallies[k], strict=True)):
                mass = running[rule, some]
                running[rule, some] = protocol.settle(number, findings, truth, mass, tally)
    totals = [Tally() for _ in sampled]
    for by_batch in tallies:
        for total, tally, shares_error in zip(totals, by_batch, sampled, strict=True):
            total.merge(tally.as_batch() if shares_error else tally)
    return totals


def _draw(
    plan: SimulationPlan, scenario: Mapping[str, Any], chunks: Chunks, fraction: float
) -> tuple[TrialBatch, list[Mapping[str, Any]], int]:
    """Each look starts the streams again, and so sees the same trials."""
    batches, scenarios, seeds = [], [], []
    for chunk, size in chunks:
        rng, seed = chunk_stream(plan.random_seed, plan.stream, chunk)
        batch, drawn = plan.source.draw(rng, size, scenario, fraction)
        batches.append(batch)
        scenarios += drawn
        seeds.append(seed)
    return concatenate(batches), scenarios or [scenario], seeds[0]
