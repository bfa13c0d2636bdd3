"""Exact results for two binary arms: analyse each outcome once, and weigh it by its chance."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.planning.engine.estimates import TrialEstimates
from bambi_ppdcpp.planning.engine.generate import share_of
from bambi_ppdcpp.planning.engine.tally import Tally
from bambi_ppdcpp.planning.engine.tasks import SimulationPlan
from bambi_ppdcpp.planning.exact.outcomes import REPEATS, Outcomes, OutcomeTable
from bambi_ppdcpp.planning.generators.base import arm_sizes, reads_as_drawn
from bambi_ppdcpp.planning.generators.two_arm import TwoArm, binary_columns
from bambi_ppdcpp.planning.scenarios import is_random

# Outcomes less likely than this in every scenario are left out. Together they hold about 1e-8.
NEGLIGIBLE = 1e-10
# The numbers of standard errors by which sampled posteriors are moved, to see what that changes.
STEPS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9])
# One patient of each kind.
PATIENTS = pd.DataFrame(binary_columns(np.tile([0, 1], 2), np.repeat([0, 1], 2)))


def obstacle(plan: SimulationPlan) -> str:
    """What exact results need and this run lacks, or nothing."""
    generator, trial_model = plan.source.generator, plan.analyser.trial_model
    if not (isinstance(generator, TwoArm) and generator.binary):
        return "the generator `binary_trial`"
    if not trial_model.fixed:
        return "a fixed `historical`"
    if any(map(is_random, plan.grid)):
        return "scenarios without distributions"
    if not all(method.uses_likelihood_only for method in plan.analyser.methods):
        return "built-in rules"
    if not (trial_model.batched and trial_model.spec.family and trial_model.spec.traits.binary):
        return "a Bernoulli or binomial regression that runs on arrays"
    if not (
        trial_model.design.stateless
        and reads_as_drawn(trial_model.design.code(PATIENTS), PATIENTS, "y")
    ):
        return "a formula that takes `y` and `treatment` as they are"
    if trial_model.refits_weights:
        return "case weights that are the same in every trial"
    return ""


def enumerate_trials(plan: SimulationPlan, progressbar: bool) -> list[list[Tally]]:
    """A tally for each rule and scenario."""
    generator, analyser = plan.source.generator, plan.analyser
    assert isinstance(generator, TwoArm)
    X = analyser.trial_model.design.code(PATIENTS).X[0, ::2]
    settings = [generator.settle(scenario) for scenario in plan.grid]
    risks = [generator.means(own)[1:] for own in settings]
    truths = plan.truth.values(plan.grid, plan.protocol.parameters)
    tallies = [[Tally() for _ in plan.grid] for _ in plan.analyser.methods]

    for sizes in progress(list(dict.fromkeys(map(arm_sizes, settings))), "Sizes", progressbar):
        scenarios = [i for i, own in enumerate(settings) if arm_sizes(own) == sizes]
        looks = [share_of(np.array(sizes), stage.fraction) for stage in plan.protocol.stages]
        tables = []
        for number, seen in enumerate(looks):
            outcomes = _likely_outcomes(seen, [risks[i] for i in scenarios])
            request = plan.protocol.request(number)
            table = OutcomeTable(analyser, X, outcomes, request, plan.random_seed, progressbar)
            tables.append((outcomes, [table.analyse(method) for method in analyser.methods]))
        for rule, by_scenario in enumerate(tallies):
            own = [(outcomes, found[rule]) for outcomes, found in tables]
            for i in scenarios:
                _follow(plan, own, risks[i], truths[i : i + 1], by_scenario[i])
                if any(findings.errors is not None for _, findings in own):
                    _add_variances(plan, own, risks[i], truths[i : i + 1], by_scenario[i])
    return tallies


def _add_variances(
    plan: SimulationPlan,
    tables: Sequence[tuple[Outcomes, TrialEstimates]],
    risk: Array,
    truth: Array,
    tally: Tally,
) -> None:
    """The mean squared change in each result, as the posteriors' errors follow a t distribution.

    They share their points, so they are all moved together. That errs on the large side.
    """
    chances = np.diff(stats.t.cdf(np.r_[0, STEPS], REPEATS - 1))
    for steps, chance in zip(np.r_[STEPS, -STEPS], np.tile(chances, 2), strict=True):
        other = Tally()
        _follow(plan, [(at, findings.moved(steps)) for at, findings in tables], risk, truth, other)
        for name in other.sums if other.count and tally.count else ():
            change = other.sums[name][0] / other.count - tally.sums[name][0] / tally.count
            tally.variances[name] = tally.variances.get(name, 0) + chance * change**2


def _likely_outcomes(sizes: Array, risks: Sequence[Array]) -> Outcomes:
    """The pairs (control events, treated events) that some scenario makes likely enough."""
    found = []
    for risk in risks:
        (control, p), (treated, q) = map(_likely_counts, sizes, risk)
        rows, columns = np.nonzero(np.outer(p, q) > NEGLIGIBLE)
        found.append(control[rows] * (sizes[1] + 1) + treated[columns])
    control, treated = np.divmod(np.unique(np.concatenate(found)), sizes[1] + 1)
    return Outcomes((int(sizes[0]), int(sizes[1])), control, treated)


def _likely_counts(size: int, risk: float) -> tuple[Array, Array]:
    mass = stats.binom.pmf(np.arange(size + 1), size, risk)
    counts = np.flatnonzero(mass > NEGLIGIBLE)
    return counts, mass[counts]


def _follow(
    plan: SimulationPlan,
    tables: Sequence[tuple[Outcomes, TrialEstimates]],
    risk: Array,
    truth: Array,
    tally: Tally,
) -> None:
    """Carry the probability of each pair of counts from look to look."""
    before, running = Outcomes((0, 0), np.zeros(1, int), np.zeros(1, int)), np.ones(1)
    for number, (outcomes, findings) in enumerate(tables):
        control, treated = _steps(before, outcomes, risk)
        table = np.zeros((len(control), len(treated)))
        table[before.positions] = running
        mass = (control.T @ table @ treated)[outcomes.positions]
        mass[mass < NEGLIGIBLE / 100] = 0
        before, running = outcomes, plan.protocol.settle(number, findings, truth, mass, tally)


def _steps(before: Outcomes, after: Outcomes, risk: Array) -> Iterator[Any]:
    """For each arm, the chance of going from each earlier count to each later one."""
    for arm, (old, new) in enumerate(zip(before.ranges, after.ranges, strict=True)):
        added = after.sizes[arm] - before.sizes[arm]
        yield stats.binom.pmf(new - old[:, None], added, risk[arm])
