"""Exact operating characteristics for two binary arms, as sums over every possible outcome.

With a fixed history, an analysis depends only on the numbers of events among the controls, c, and
among the treated, t. So the mean of any measure g over trials is

    Σ g(c, t) · Binomial(c | n_c, p_c) · Binomial(t | n_t, p_t).

`outcomes` computes g once for each pair of counts, and all scenarios with the same sample sizes
share that work. This module supplies the probabilities. With interim analyses, it carries the
probability of the trials that have not stopped from each look to the next. A single-arm trial is
the case n_c = 0.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands.standardisation import Standardisation
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.estimates import Quantities, TrialEstimates
from bambi_ppdcpp.planning.engine.generate import StackedData, count_at_fraction
from bambi_ppdcpp.planning.engine.tally import Protocol, Tally
from bambi_ppdcpp.planning.engine.tasks import SimulationPlan
from bambi_ppdcpp.planning.exact.outcomes import REPLICATES, Outcomes, OutcomeTable
from bambi_ppdcpp.planning.exact.two_means import NotExact
from bambi_ppdcpp.planning.generators.base import arm_sizes, outcome_is_untransformed
from bambi_ppdcpp.planning.generators.two_arm import TwoArm, binary_columns
from bambi_ppdcpp.planning.scenarios import is_random

# Outcomes less likely than this in every scenario are left out. Together they hold about 1e-8.
NEGLIGIBLE = 1e-10
# The numbers of standard errors by which sampled posteriors are shifted, to see what that changes.
SHIFTS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9])
# A control without and with an event, and then a treated patient without and with one.
PATIENTS = pd.DataFrame(binary_columns(np.tile([0, 1], 2), np.repeat([0, 1], 2)))

# For each stage of the protocol, its possible outcomes and their estimates under one rule.
StageResults = Sequence[tuple[Outcomes, TrialEstimates]]


def arm_design(plan: SimulationPlan, patients: pd.DataFrame) -> tuple[Array, Quantities]:
    """The design's rows for a control and a treated patient, and the protocol's quantities.

    It raises `NotExact` unless an analysis is the same function of the two arms in every trial.
    `patients` are two controls and then two treated patients, as the generator writes them.
    """
    generator, analyser = plan.source.generator, plan.analyser
    assert isinstance(generator, TwoArm)
    trial_model, frame = analyser.trial_model, generator.columns.frame(patients)
    if not trial_model.fixed_history:
        raise NotExact("a fixed `historical`")
    if not all(method.uses_likelihood_only for method in analyser.methods):
        raise NotExact("built-in rules")
    try:
        rows = trial_model.design.code(frame) if trial_model.design.stateless else None
    except ValueError:  # such as the logarithm of a negative outcome
        rows = None
    if rows is None or not outcome_is_untransformed(rows, patients, "y"):
        raise NotExact("a formula that takes `y` and `treatment` as they are")
    if trial_model.refits_weights:
        raise NotExact("case weights that are the same in every trial")
    return rows.X[0, ::2], _quantities(analyser, frame)


def enumerate_trials(plan: SimulationPlan, progressbar: bool) -> list[list[Tally]]:
    """The exact tallies, indexed as [rule][scenario]. It raises `NotExact` if there are none."""
    generator, analyser, protocol = plan.source.generator, plan.analyser, plan.protocol
    assert isinstance(generator, TwoArm)
    spec = analyser.trial_model.spec
    if any(map(is_random, plan.grid)):
        raise NotExact("scenarios without distributions")
    if not (analyser.trial_model.can_batch and spec.family and spec.traits.binary):
        raise NotExact("a Bernoulli or binomial regression that runs on arrays")
    X, quantities = arm_design(plan, PATIENTS)
    settings = [generator.settings_for(scenario) for scenario in plan.grid]
    sizes_by_scenario = [arm_sizes(scenario) for scenario in settings]
    risks = [generator.means(scenario)[1:] for scenario in settings]  # control, treated
    true_values = plan.truth.values(plan.grid, protocol.parameters)
    tallies = [[Tally() for _ in plan.grid] for _ in analyser.methods]

    for sizes in progress(list(dict.fromkeys(sizes_by_scenario)), "Sizes", progressbar):
        scenarios = [i for i in range(len(plan.grid)) if sizes_by_scenario[i] == sizes]
        by_rule: list[list[tuple[Outcomes, TrialEstimates]]] = [[] for _ in analyser.methods]
        for number, stage in enumerate(protocol.stages):
            enrolled = np.minimum(sizes, count_at_fraction(np.array(sizes), stage.fraction))
            outcomes = _likely_outcomes(enrolled, [risks[i] for i in scenarios])
            request = protocol.request(number)
            table = OutcomeTable(
                analyser, X, quantities, outcomes, request, plan.random_seed, progressbar
            )
            for stages, method in zip(by_rule, analyser.methods, strict=True):
                stages.append((outcomes, table.analyse(method)))
        for rule, stages in enumerate(by_rule):
            was_sampled = any(estimates.errors is not None for _, estimates in stages)
            for i in scenarios:
                truth = true_values[i : i + 1]
                tallies[rule][i] = _tally_outcomes(protocol, stages, risks[i], truth)
                if was_sampled:
                    _add_sampling_variance(protocol, stages, risks[i], truth, tallies[rule][i])
    return tallies


def _quantities(analyser: TrialAnalyser, patients: pd.DataFrame) -> Quantities:
    """The parameters and the estimands. With no covariates, any patients give the same estimand."""
    trial_model, family = analyser.trial_model, analyser.trial_model.spec.family
    assert family is not None
    by_estimand = trial_model.counterfactuals(
        StackedData.fixed(patients), list(analyser.estimands.values())
    )
    estimands = {
        estimand: Standardisation.of(resolved, family, rows)
        for (estimand, resolved), rows in zip(analyser.estimands.items(), by_estimand, strict=True)
    }
    return Quantities(trial_model.names, estimands)


def _likely_outcomes(sizes: Array, risks: Sequence[Array]) -> Outcomes:
    """The pairs (control events, treated events) that are not negligible in some scenario."""
    n_treated_counts = sizes[1] + 1
    codes = []  # each pair as one integer, so that `unique` can merge the scenarios
    for control_risk, treated_risk in risks:
        control, control_pmf = _likely_counts(sizes[0], control_risk)
        treated, treated_pmf = _likely_counts(sizes[1], treated_risk)
        rows, columns = np.nonzero(np.outer(control_pmf, treated_pmf) > NEGLIGIBLE)
        codes.append(control[rows] * n_treated_counts + treated[columns])
    control, treated = np.divmod(np.unique(np.concatenate(codes)), n_treated_counts)
    return Outcomes((int(sizes[0]), int(sizes[1])), control, treated)


def _likely_counts(size: int, risk: float) -> tuple[Array, Array]:
    """One arm's counts of events that are not negligible, and their probabilities."""
    pmf = stats.binom.pmf(np.arange(size + 1), size, risk)
    counts = np.flatnonzero(pmf > NEGLIGIBLE)
    return counts, pmf[counts]


def _tally_outcomes(protocol: Protocol, stages: StageResults, risk: Array, truth: Array) -> Tally:
    """One scenario's tally, by a forward recursion over the stages. `risk` is by arm.

    Let M hold the probability of each pair of counts among the trials that continue. At the next
    stage it is Aᵀ M B, where A and B are the transition matrices of the two arms.
    """
    tally = Tally()
    previous = Outcomes((0, 0), np.zeros(1, int), np.zeros(1, int))  # before anyone has enrolled
    continuing = np.ones(1)
    for number, (outcomes, estimates) in enumerate(stages):
        control, treated = _transition_matrices(previous, outcomes, risk)
        joint = np.zeros((len(control), len(treated)))
        joint[previous.positions] = continuing
        mass = (control.T @ joint @ treated)[outcomes.positions]
        mass[mass < NEGLIGIBLE / 100] = 0
        continuing = protocol.apply_stage(number, estimates, truth, mass, tally)
        previous = outcomes
    return tally


def _transition_matrices(before: Outcomes, after: Outcomes, risk: Array) -> Iterator[Array]:
    """For each arm, the probability of going from each earlier count to each later one."""
    for arm, (earlier, later) in enumerate(zip(before.counts, after.counts, strict=True)):
        new_patients = after.sizes[arm] - before.sizes[arm]
        yield stats.binom.pmf(later - earlier[:, None], new_patients, risk[arm])


def _add_sampling_variance(
    protocol: Protocol, stages: StageResults, risk: Array, truth: Array, tally: Tally
) -> None:
    """Propagate the Monte Carlo error of sampled posteriors into `tally.variances`.

    The error of an estimate, in standard errors, has a t distribution. The tally is recomputed with
    the estimates shifted to points of that distribution, and the variance of a measure is its mean
    squared change. The posteriors share their random points, so all are shifted together, which
    errs on the large side.
    """
    # Each shift takes the probability between it and the next smaller one.
    probabilities = np.diff(stats.t.cdf(np.r_[0, SHIFTS], REPLICATES - 1))
    for shift, probability in zip(np.r_[SHIFTS, -SHIFTS], np.tile(probabilities, 2), strict=True):
        shifted_stages = [(outcomes, estimates.shifted(shift)) for outcomes, estimates in stages]
        shifted = _tally_outcomes(protocol, shifted_stages, risk, truth)
        if not (shifted.count and tally.count):
            continue
        for name in shifted.sums:
            change = shifted.sums[name][0] / shifted.count - tally.sums[name][0] / tally.count
            tally.variances[name] = tally.variances.get(name, 0) + probability * change**2
