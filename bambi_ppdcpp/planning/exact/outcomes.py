"""Analyse each possible outcome of two binary arms: by quadrature, or else by the engine."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method
from bambi_ppdcpp.borrowing.gain import equivalent_weight, observations_gained
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.planning.criteria import Success
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.estimates import (
    DRAWS,
    Request,
    TrialEstimates,
    holds,
    summarise_weights,
)
from bambi_ppdcpp.posterior.quadrature.history import BorrowedTotals, HistoryLikelihood
from bambi_ppdcpp.posterior.quadrature.two_arms import Lattice, TwoArmModel, moments, quantiles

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
    findings: TrialEstimates  # the estimates and the probabilities
    settled: Array  # False where quadrature could not answer
    variance: Array  # of the controls' linear predictor
    power: Array  # the posterior mean of what multiplies every α


def integrate(
    arms: TwoArmModel, outcomes: Outcomes, term: HistoryLikelihood, request: Request
) -> Integrals:
    count = len(outcomes)
    blank = TrialEstimates.blank(count, request)
    found = Integrals(blank, np.zeros(count, bool), np.full(count, np.nan), np.ones(count))
    if any(arms.direction(name) is None for name in request.parameters):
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
                sure = _answer(arms, lattice, request, found, some)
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
    arms: TwoArmModel, outcomes: Outcomes, term: HistoryLikelihood, step: float, margin: float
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


def _likelihood(arms: TwoArmModel, counts: Array, size: int, eta: Array) -> Array:
    height = arms.log_likelihood(counts, size - counts, eta)
    return _exp(height - height.max(axis=1, keepdims=True))


def _exp(values: Array) -> Array:
    """Without the tiny numbers that slow a matrix product down."""
    return np.exp(values) * (values > -200)


def _answer(
    arms: TwoArmModel, lattice: Lattice, request: Request, into: Integrals, at: Array
) -> Array:
    """Fill in the outcomes `at`, and say for which the decision is sure."""
    findings, sure = into.findings, np.ones(len(at), dtype=bool)
    into.variance[at] = moments(*lattice.density(1, 0))[1]
    for k, name in enumerate(request.parameters):
        direction = arms.direction(name)
        assert direction is not None
        u, v, scale = direction
        points, mass = lattice.density(u, v)
        mean, variance = moments(points, mass)
        levels = (1 - request.ci_prob) / 2, (1 + request.ci_prob) / 2
        lower, upper = quantiles(points, mass, levels)
        findings.mean[at, k], findings.sd[at, k] = scale * mean, scale * np.sqrt(variance)
        findings.lower[at, k], findings.upper[at, k] = scale * lower, scale * upper
    for k, criterion in enumerate(request.criteria):
        probability, doubt = lattice.probability(partial(_holds, arms, criterion))
        findings.probability[at, k] = probability
        # With a smooth boundary the error is far below the doubt. With a corner it is not.
        sure &= (doubt < 1e-3) | (doubt < np.abs(probability - criterion.threshold))
    return sure


def _holds(arms: TwoArmModel, criterion: Success, a: Array, b: Array) -> Array:
    with np.errstate(all="ignore"):
        return holds(criterion, arms.coefficients(a, b), arms.names)


# The engine analyses an outcome so many times, each with other points, to learn its own error.
REPEATS = 8
# Each time, it takes so many draws beyond a threshold that is near; and the second number where the
# mean of those analyses is still within `CLOSE` standard errors of it.
ENOUGH, CLOSE = (125, 2000), 4


@dataclass(frozen=True)
class OutcomeTable:
    """The outcomes of one analysis, with the work that the rules share."""

    analyser: TrialAnalyser
    X: Array  # the design's rows for a control and a treated patient
    outcomes: Outcomes
    request: Request
    seed: int
    progressbar: bool

    def model_data(self, control: Array, treated: Array) -> ModelData:
        """Each outcome as two rows of totals, with the priors that its patients would give."""
        trial_model, sizes = self.analyser.trial_model, self.outcomes.sizes
        zeros = np.zeros((1, sum(sizes)))
        patients = Rows(np.repeat(self.X, sizes, axis=0)[None], zeros, zeros, zeros + 1)
        y = np.column_stack([control, treated]).astype(float)
        current = Rows(self.X[None], y, zeros[:, :2], np.array([sizes], dtype=float))
        spec = trial_model.spec.for_trials(patients)
        return trial_model.prototype.with_rows(spec, current, trial_model.fixed)

    def history(
        self, control: Array, treated: Array, with_current: bool = True, seed: int = 0
    ) -> BorrowingContext:
        """By default with the seed of a real analysis, so that a rule decides as it would there."""
        model_data = self.model_data(control, treated)
        return BorrowingContext(model_data, seed=seed, draws=DRAWS, with_current=with_current)

    @cached_property
    def _before(self) -> BorrowingContext:
        return self.history(self.outcomes.control[:1], self.outcomes.treated[:1], False)

    @cached_property
    def _by_controls(self) -> BorrowingContext:
        """Each count of control events twice, with few and with many treated events."""
        control, treated = self.outcomes.ranges
        ends = np.clip(treated[[0, -1]], 1, max(self.outcomes.sizes[1] - 1, 1))
        return self.history(np.tile(control, 2), np.repeat(ends, len(control)))

    @cached_property
    def arms(self) -> TwoArmModel | None:
        """None if the history or the model is not one that quadrature covers."""
        model_data = self._before.model_data
        controls_only = all(
            np.all(self.X[0] == rows.X) and not rows.offset.any()
            for rows in model_data.studies.values()
        )
        return (
            TwoArmModel.of(model_data.spec, self.X, self.analyser.trial_model.names)
            if controls_only
            else None
        )

    @cached_property
    def _plain_variance(self) -> Array:
        """Of the controls' linear predictor, with no borrowing."""
        assert self.arms is not None
        nothing = HistoryLikelihood.empty(self.arms, len(self.outcomes))
        return integrate(self.arms, self.outcomes, nothing, Request((), (), 0.5)).variance

    def analyse(self, method: Method) -> TrialEstimates:
        findings = TrialEstimates.blank(len(self.outcomes), self.request)
        left = np.arange(len(self.outcomes))
        if self.arms is not None:
            findings, left = self._by_quadrature(self.arms, method)
        else:  # a wrong setting raises here, where the engine would count it as a failure
            self.history(self.outcomes.control[-1:], self.outcomes.treated[-1:]).run(method)
        if not len(left):
            return findings
        errors = TrialEstimates.blank(len(self.outcomes), self.request, fill=0)
        thresholds = np.array([criterion.threshold for criterion in self.request.criteria])
        for number, enough in enumerate(ENOUGH):
            analyser = replace(self.analyser, enough=enough)
            seeds = np.random.default_rng([self.seed, number]).integers(2**31, size=REPEATS)
            for some in self._slices(left):
                counts = self.outcomes.control[some], self.outcomes.treated[some]
                histories = (self.history(*counts, seed=seed) for seed in seeds.tolist())
                names = analyser.trial_model.names
                repeats = [analyser.apply(method, one, names, self.request) for one in histories]
                mean, error = TrialEstimates.average(repeats)
                findings.put(some, mean)
                errors.put(some, error)
            close = np.abs(findings.probability - thresholds) < CLOSE * errors.probability
            left = np.flatnonzero(close.any(axis=1))
        return replace(findings, errors=errors)

    def _slices(self, positions: Array) -> Iterable[Array]:
        step = self.analyser.at_once
        slices = [positions[start : start + step] for start in range(0, len(positions), step)]
        return progress(slices, "Outcomes", self.progressbar)

    def _borrow(self, method: Method) -> tuple[BorrowedTotals, Array]:
        """What the method decides, and which of its decisions each outcome has."""
        try:
            return _decide(self._before, method), np.zeros(len(self.outcomes), dtype=int)
        except ValueError:  # it needs the current outcomes
            pass
        twice = _decide(self._by_controls, method)
        if twice.repeats_itself():
            return twice, self.outcomes.positions[0]
        pieces = []
        for some in self._slices(np.arange(len(self.outcomes))):
            history = self.history(self.outcomes.control[some], self.outcomes.treated[some])
            pieces.append(_decide(history, method))
        return BorrowedTotals.join(pieces), np.arange(len(self.outcomes))

    def _by_quadrature(self, arms: TwoArmModel, method: Method) -> tuple[TrialEstimates, Array]:
        """The findings, and the outcomes that are left for the engine."""
        decided, index = self._borrow(method)
        found = integrate(
            arms, self.outcomes, HistoryLikelihood(arms, decided, index), self.request
        )
        findings, settled = found.findings, found.settled
        findings.size[:] = sum(self.outcomes.sizes)
        findings.failure[:] = decided.failure[index]

        studies = list(self.analyser.trial_model.fixed.values())
        own = summarise_weights(decided.alphas, studies)[index]
        if decided.equivalent:
            gained = observations_gained(
                self.outcomes.sizes[0], found.variance, self._plain_variance
            )
            offered = own[:, 0] * self._before.model_data.m
            alphas = [equivalent_weight(alpha[index], gained, offered) for alpha in decided.alphas]
            findings.alpha[:], settled = (
                summarise_weights(alphas, studies),
                settled & ~np.isnan(gained),
            )
        else:
            findings.alpha[:] = own * found.power[:, None]
        return findings, np.flatnonzero(~settled & (findings.failure == ""))


def _decide(history: BorrowingContext, method: Method) -> BorrowedTotals:
    borrowing = history.run(method)
    return BorrowedTotals.of(
        borrowing.mixture, borrowing.failures, borrowing.equivalent, history.model_data.trials
    )
