"""One worker's task: draw some trials, and follow each through the protocol under every rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.planning.analyst import Analyst
from bambi_ppdcpp.planning.batches import Batch, concatenate
from bambi_ppdcpp.planning.drawing import TrialSource
from bambi_ppdcpp.planning.stages import Protocol
from bambi_ppdcpp.planning.tally import Tally
from bambi_ppdcpp.planning.truth import Truth

Chunks = Sequence[tuple[int, int]]  # the number and the size of each


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs."""

    source: TrialSource
    analyst: Analyst
    protocol: Protocol
    grid: Sequence[Mapping[str, Any]]
    truth: Truth
    random_seed: int
    stream: int  # trials of different streams are independent


def chunk_stream(random_seed: int, stream: int, chunk: int) -> tuple[np.random.Generator, int]:
    """A chunk's random numbers, which all scenarios share, and a seed for its posteriors."""
    rng = np.random.default_rng([random_seed, stream, chunk])
    return rng, int(rng.integers(2**31))


def run_task(plan: Plan, scenario: int, chunks: Chunks) -> list[Tally]:
    """A tally for each rule."""
    tallies = [Tally() for _ in plan.analyst.methods]
    running = np.ones((len(tallies), sum(size for _, size in chunks)))
    for number, stage in enumerate(plan.protocol.stages):
        if not running.any():
            break
        batch, scenarios, seed = _draw(plan, plan.grid[scenario], chunks, stage.fraction)
        truth = plan.truth.values(scenarios, plan.protocol.parameters)
        found = plan.analyst.analyse(batch, plan.protocol.question(number), seed, running > 0)
        for rule, (findings, tally) in enumerate(zip(found, tallies, strict=True)):
            running[rule] = plan.protocol.settle(number, findings, truth, running[rule], tally)
    return tallies


def _draw(
    plan: Plan, scenario: Mapping[str, Any], chunks: Chunks, fraction: float
) -> tuple[Batch, list[Mapping[str, Any]], int]:
    """Each look starts the streams again, and so sees the same trials."""
    batches, scenarios, seeds = [], [], []
    for chunk, size in chunks:
        rng, seed = chunk_stream(plan.random_seed, plan.stream, chunk)
        batch, drawn = plan.source.draw(rng, size, scenario, fraction)
        batches.append(batch)
        scenarios += drawn
        seeds.append(seed)
    return concatenate(batches), scenarios or [scenario], seeds[0]
