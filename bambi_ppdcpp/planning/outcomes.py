"""Analyse each possible outcome of two binary arms: by quadrature, or else by the engine."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.gain import equivalent_weight, observations_gained
from bambi_ppdcpp.borrowing.method import History, Method
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.planning.analyst import Analyst
from bambi_ppdcpp.planning.findings import Findings, Question, summarise_weights
from bambi_ppdcpp.planning.history_term import HistoryTerm, Summary
from bambi_ppdcpp.planning.measures import DRAWS
from bambi_ppdcpp.planning.quadrature import Outcomes, integrate
from bambi_ppdcpp.planning.two_arms import Arms

# The engine analyses an outcome so many times, each with other points, to learn its own error.
REPEATS = 8
# Each time, it takes so many draws beyond a threshold that is near; and the second number where the
# mean of those analyses is still within `CLOSE` standard errors of it.
ENOUGH, CLOSE = (125, 2000), 4


@dataclass(frozen=True)
class Table:
    """The outcomes of one analysis, with the work that the rules share."""

    analyst: Analyst
    X: Array  # the design's rows for a control and a treated patient
    outcomes: Outcomes
    question: Question
    seed: int
    progressbar: bool

    def inputs(self, control: Array, treated: Array) -> Inputs:
        """Each outcome as two rows of totals, with the priors that its patients would give."""
        template, sizes = self.analyst.template, self.outcomes.sizes
        zeros = np.zeros((1, sum(sizes)))
        patients = Rows(np.repeat(self.X, sizes, axis=0)[None], zeros, zeros, zeros + 1)
        y = np.column_stack([control, treated]).astype(float)
        current = Rows(self.X[None], y, zeros[:, :2], np.array([sizes], dtype=float))
        spec = template.spec.for_trials(patients)
        return template.prototype.with_rows(spec, current, template.fixed)

    def history(
        self, control: Array, treated: Array, with_current: bool = True, seed: int = 0
    ) -> History:
        """By default with the seed of a real analysis, so that a rule decides as it would there."""
        inputs = self.inputs(control, treated)
        return History(inputs, seed=seed, draws=DRAWS, with_current=with_current)

    @cached_property
    def _before(self) -> History:
        return self.history(self.outcomes.control[:1], self.outcomes.treated[:1], False)

    @cached_property
    def _by_controls(self) -> History:
        """Each count of control events twice, with few and with many treated events."""
        control, treated = self.outcomes.ranges
        ends = np.clip(treated[[0, -1]], 1, max(self.outcomes.sizes[1] - 1, 1))
        return self.history(np.tile(control, 2), np.repeat(ends, len(control)))

    @cached_property
    def arms(self) -> Arms | None:
        """None if the history or the model is not one that quadrature covers."""
        inputs = self._before.inputs
        controls_only = all(
            np.all(self.X[0] == rows.X) and not rows.offset.any()
            for rows in inputs.studies.values()
        )
        return Arms.of(inputs.spec, self.X, self.analyst.template.names) if controls_only else None

    @cached_property
    def _plain_variance(self) -> Array:
        """Of the controls' linear predictor, with no borrowing."""
        assert self.arms is not None
        nothing = HistoryTerm.empty(self.arms, len(self.outcomes))
        return integrate(self.arms, self.outcomes, nothing, Question((), (), 0.5)).variance

    def analyse(self, method: Method) -> Findings:
        findings = Findings.blank(len(self.outcomes), self.question)
        left = np.arange(len(self.outcomes))
        if self.arms is not None:
            findings, left = self._by_quadrature(self.arms, method)
        else:  # a wrong setting raises here, where the engine would count it as a failure
            self.history(self.outcomes.control[-1:], self.outcomes.treated[-1:]).run(method)
        if not len(left):
            return findings
        errors = Findings.blank(len(self.outcomes), self.question, fill=0)
        thresholds = np.array([criterion.threshold for criterion in self.question.criteria])
        for number, enough in enumerate(ENOUGH):
            analyst = replace(self.analyst, enough=enough)
            seeds = np.random.default_rng([self.seed, number]).integers(2**31, size=REPEATS)
            for some in self._slices(left):
                counts = self.outcomes.control[some], self.outcomes.treated[some]
                histories = (self.history(*counts, seed=seed) for seed in seeds.tolist())
                names = analyst.template.names
                repeats = [analyst.apply(method, one, names, self.question) for one in histories]
                mean, error = Findings.average(repeats)
                findings.put(some, mean)
                errors.put(some, error)
            close = np.abs(findings.probability - thresholds) < CLOSE * errors.probability
            left = np.flatnonzero(close.any(axis=1))
        return replace(findings, errors=errors)

    def _slices(self, positions: Array) -> Iterable[Array]:
        step = self.analyst.at_once
        slices = [positions[start : start + step] for start in range(0, len(positions), step)]
        return progress(slices, "Outcomes", self.progressbar)

    def _borrow(self, method: Method) -> tuple[Summary, Array]:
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
        return Summary.join(pieces), np.arange(len(self.outcomes))

    def _by_quadrature(self, arms: Arms, method: Method) -> tuple[Findings, Array]:
        """The findings, and the outcomes that are left for the engine."""
        decided, index = self._borrow(method)
        found = integrate(arms, self.outcomes, HistoryTerm(arms, decided, index), self.question)
        findings, settled = found.findings, found.settled
        findings.size[:] = sum(self.outcomes.sizes)
        findings.failure[:] = decided.failure[index]

        studies = list(self.analyst.template.fixed.values())
        own = summarise_weights(decided.alphas, studies)[index]
        if decided.equivalent:
            gained = observations_gained(
                self.outcomes.sizes[0], found.variance, self._plain_variance
            )
            offered = own[:, 0] * self._before.inputs.m
            alphas = [equivalent_weight(alpha[index], gained, offered) for alpha in decided.alphas]
            findings.alpha[:], settled = (
                summarise_weights(alphas, studies),
                settled & ~np.isnan(gained),
            )
        else:
            findings.alpha[:] = own * found.power[:, None]
        return findings, np.flatnonzero(~settled & (findings.failure == ""))


def _decide(history: History, method: Method) -> Summary:
    borrowing = history.run(method)
    return Summary.of(
        borrowing.mixture, borrowing.failures, borrowing.equivalent, history.inputs.trials
    )
