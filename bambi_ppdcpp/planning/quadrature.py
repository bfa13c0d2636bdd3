"""Fit lattices to the outcomes of two binary arms, and answer a question on them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.findings import Findings, Question
from bambi_ppdcpp.planning.history_term import HistoryTerm
from bambi_ppdcpp.planning.lattice import Lattice, moments, quantiles
from bambi_ppdcpp.planning.measures import holds
from bambi_ppdcpp.planning.success import Success
from bambi_ppdcpp.planning.two_arms import Arms

MOST_CELLS = 2_000_000  # of a lattice
MOST_HELD = 4_000_000  # outcomes times points, at a time
# What is added to each end of the lattice, for the outcomes that have not yet fitted on one.
MARGINS = (0, 8, 24, 64)


@dataclass(frozen=True)
class Outcomes:
    """Pairs of counts: the events among the controls, and among the treated."""

    sizes: tuple[int, int]
    control: Array
    treated: Array

    def __len__(self) -> int:
        return len(self.control)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The counts that occur in each arm."""
        return np.unique(self.control), np.unique(self.treated)

    @cached_property
    def positions(self) -> tuple[Array, Array]:
        """Each outcome's places in the `ranges`."""
        control, treated = self.ranges
        return np.searchsorted(control, self.control), np.searchsorted(treated, self.treated)

    def take(self, index: Array) -> "Outcomes":
        return Outcomes(self.sizes, self.control[index], self.treated[index])


class Integrals(NamedTuple):
    findings: Findings  # the estimates and the probabilities
    settled: Array  # False where quadrature could not answer
    variance: Array  # of the controls' linear predictor
    power: Array  # the posterior mean of what multiplies every α


def integrate(arms: Arms, outcomes: Outcomes, term: HistoryTerm, question: Question) -> Integrals:
    count = len(outcomes)
    blank = Findings.blank(count, question)
    found = Integrals(blank, np.zeros(count, bool), np.full(count, np.nan), np.ones(count))
    if any(arms.direction(name) is None for name in question.parameters):
        return found
    step = arms.step(max(outcomes.sizes[0] + term.felt, outcomes.sizes[1]))
    left = np.arange(count)
    for margin in MARGINS:
        a, b = _axes(arms, outcomes.take(left), term, step, margin)
        if len(a) * len(b) > MOST_CELLS:
            break
        prior, again, rough = arms.prior(a, b), [], False
        # Outcomes with the same treated count share most of the work.
        left = left[np.argsort(outcomes.treated[left], kind="stable")]
        for some in np.array_split(left, 1 + len(left) * (len(a) + len(b)) // MOST_HELD):
            own = outcomes.take(some)
            control, treated = map(partial(_likelihood, arms), own.ranges, own.sizes, (a, b))
            history, powered = term.at(a, some)
            likelihood = control[own.positions[0]]
            lattice = Lattice(a, b, prior, likelihood * history, treated, own.positions[1])
            with np.errstate(divide="ignore", invalid="ignore"):
                spills, coarse = lattice.faults()
                sure = _answer(arms, lattice, question, found, some)
                if powered is not None:
                    weighted = np.einsum("oa,oa->o", likelihood * powered, lattice.rest)
                    found.power[some] = weighted / lattice.total
            found.settled[some] = sure & ~spills & ~coarse
            found.variance[some[spills | coarse]] = np.nan
            again.append(some[spills | coarse])
            rough |= bool(np.any(coarse & ~spills))
        left, step = np.concatenate(again), step / 2 if rough else step
        if not len(left):
            break
    return found


def _axes(
    arms: Arms, outcomes: Outcomes, term: HistoryTerm, step: float, margin: float
) -> tuple[Array, Array]:
    """Wide enough for each arm's counts, and for the controls to be pulled to the history."""
    axes = []
    for arm, (counts, size) in enumerate(zip(outcomes.ranges, outcomes.sizes, strict=True)):
        lowest = special.betaincinv(counts[0] + 3, size - counts[0] + 1, 1e-10)
        highest = 1 - special.betaincinv(size - counts[-1] + 3, counts[-1] + 1, 1e-10)
        low, high = arms.link(np.array([lowest, highest]))
        if arm == 0 and len(term.levels):
            low, high = min(low, term.levels.min() - 1), max(high, term.levels.max() + 1)
        axes.append(step * np.arange((low - margin) // step, (high + margin) // step + 2))
    return axes[0], axes[1]


def _likelihood(arms: Arms, counts: Array, size: int, eta: Array) -> Array:
    height = arms.log_likelihood(counts, size - counts, eta)
    return _exp(height - height.max(axis=1, keepdims=True))


def _exp(values: Array) -> Array:
    """Without the tiny numbers that slow a matrix product down."""
    return np.exp(values) * (values > -200)


def _answer(arms: Arms, lattice: Lattice, question: Question, into: Integrals, at: Array) -> Array:
    """Fill in the outcomes `at`, and say for which the decision is sure."""
    findings, sure = into.findings, np.ones(len(at), dtype=bool)
    into.variance[at] = moments(*lattice.density(1, 0))[1]
    for k, name in enumerate(question.parameters):
        direction = arms.direction(name)
        assert direction is not None
        u, v, scale = direction
        points, mass = lattice.density(u, v)
        mean, variance = moments(points, mass)
        levels = (1 - question.ci_prob) / 2, (1 + question.ci_prob) / 2
        lower, upper = quantiles(points, mass, levels)
        findings.mean[at, k], findings.sd[at, k] = scale * mean, scale * np.sqrt(variance)
        findings.lower[at, k], findings.upper[at, k] = scale * lower, scale * upper
    for k, criterion in enumerate(question.criteria):
        probability, doubt = lattice.probability(partial(_holds, arms, criterion))
        findings.probability[at, k] = probability
        # With a smooth boundary the error is far below the doubt. With a corner it is not.
        sure &= (doubt < 1e-3) | (doubt < np.abs(probability - criterion.threshold))
    return sure


def _holds(arms: Arms, criterion: Success, a: Array, b: Array) -> Array:
    with np.errstate(all="ignore"):
        return holds(criterion, arms.coefficients(a, b), arms.names)
