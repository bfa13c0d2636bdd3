"""Exact operating characteristics for two normal arms with a known σ, by numerical integration.

With a fixed history, an analysis depends only on the sample means of the controls, c, and of the
treated, t. So the mean of any measure g over trials is

    ∫∫ g(c, t) · Normal(c | μ_c, σ² / n_c) · Normal(t | μ_t, σ² / n_t) dc dt.

`two_means` analyses the trials of a lattice once, for all scenarios, and the estimates are
interpolated along t. A decision is a step in g. So both axes are cut into cells at each step, and
every cell has a Gauss–Legendre rule. A single-arm trial has only the integral over t.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.engine.estimates import ESTIMATES, Quantities, Request, TrialEstimates
from bambi_ppdcpp.planning.engine.tally import Protocol, Tally
from bambi_ppdcpp.planning.engine.tasks import SimulationPlan
from bambi_ppdcpp.planning.exact.enumeration import arm_design
from bambi_ppdcpp.planning.exact.two_means import NotExact, TwoMeans
from bambi_ppdcpp.planning.generators.base import arm_sizes
from bambi_ppdcpp.planning.generators.two_arm import TwoArm
from bambi_ppdcpp.planning.scenarios import Scenario, is_distribution

# Lengths are in standard errors of an arm's mean.
REACH = 6  # of the integrals, on each side of the true mean
LATTICE_WIDTH = 40  # scenarios that are further apart than this get separate lattices
FINEST_STEP = 1 / 16  # along t, between the points that are interpolated linearly
# The lattice is refined along t until a spline through every other point errs by less than this
# share of a posterior SD. The spline through all of them is about 16 times better.
SPLINE_TOLERANCE = 2e-3
WEIGHT_STEPS = np.array([0.01, 0.99])  # the mean weights behind `p_discard` and `p_full`
UNKNOWN = -1e9  # stands for an unknown number of patients, since a spline takes no NaN
MAX_DESIGN_CELLS = 400  # in the quadrature over a design prior
PATIENTS = pd.DataFrame({"y": [-0.5, 1.5, -2.5, 3.5], "treatment": [0, 0, 1, 1]})


class Node(NamedTuple):
    """One set of true means: a scenario, or a point of the quadrature over its design prior."""

    scenario: int
    mass: float
    means: Array  # of the controls and of the treated
    truth: Array  # of the protocol's parameters, (1, parameters)


def integrate_trials(plan: SimulationPlan) -> list[list[Tally]]:
    """The exact tallies, indexed as [rule][scenario]. It raises `NotExact` if there are none."""
    generator, analyser = plan.source.generator, plan.analyser
    assert isinstance(generator, TwoArm)
    X, quantities = _check_plan(plan, generator)
    nodes_by_design: dict[tuple[tuple[int, int], float], list[Node]] = {}
    for number, scenario in enumerate(plan.grid):
        masses, scenarios = _design_quadrature(plan, generator, scenario)
        truths = plan.truth.values(scenarios, plan.protocol.parameters)
        for mass, fixed, truth in zip(masses, scenarios, truths, strict=True):
            settings = generator.settings_for(fixed)
            node = Node(number, mass, generator.means(settings)[1:], truth[None])
            nodes_by_design.setdefault((arm_sizes(settings), settings["sigma"]), []).append(node)

    tallies = [[Tally() for _ in plan.grid] for _ in analyser.methods]
    for (sizes, sigma), nodes in nodes_by_design.items():
        analyses = [TwoMeans(analyser.trial_model, X, sizes, sigma, m) for m in analyser.methods]
        for analysis in analyses:
            analysis.check()
        errors = sigma / np.sqrt(np.maximum(sizes, 1))
        means = np.array([node.means for node in nodes])
        cluster = (means - means.min(axis=0)) // (LATTICE_WIDTH * errors)
        for key in np.unique(cluster, axis=0):
            members = np.flatnonzero((cluster == key).all(axis=1))
            for analysis, by_scenario in zip(analyses, tallies, strict=True):
                lattice = Lattice.of(analysis, quantities, plan.protocol, means[members], errors)
                for node in (nodes[member] for member in members):
                    lattice.tally(plan.protocol, node, by_scenario[node.scenario])
    return tallies


def _check_plan(plan: SimulationPlan, generator: TwoArm) -> tuple[Array, Quantities]:
    """The design's two rows and the protocol's quantities, if the model depends on two means."""
    analyser, spec = plan.analyser, plan.analyser.trial_model.spec
    if not (spec.linear and spec.known_sigma and analyser.trial_model.can_batch):
        raise NotExact("a Gaussian model with `known_sigma`, and normal or flat priors")
    if plan.protocol.looks:
        raise NotExact("a normal outcome to be analysed once, without `looks`")
    if not analyser.is_linear(plan.protocol):
        raise NotExact("criteria on a coefficient or on a difference of means")
    X, quantities = arm_design(plan, PATIENTS)
    if X.shape != (2, 2) or np.linalg.matrix_rank(X) < 2:
        raise NotExact("a formula with one mean for each arm")
    studies = analyser.trial_model.fixed_history.values()
    if spec.share is None and any(np.any(X[0] != rows.X) or rows.offset.any() for rows in studies):
        raise NotExact("a history of controls alone, or one shared quantity")
    return X, quantities


def _design_quadrature(
    plan: SimulationPlan, generator: TwoArm, scenario: Scenario
) -> tuple[Array, list[Scenario]]:
    """Weights and fixed scenarios, whose sum is the integral over this scenario's design prior."""
    random = [name for name, value in scenario.items() if is_distribution(value)]
    if not random:
        return np.ones(1), [scenario]
    name, prior = random[0], scenario[random[0]]
    is_continuous = hasattr(prior, "pdf") and not hasattr(prior, "pmf")
    if len(random) > 1 or name not in ("mean", "drift", "effect") or not is_continuous:
        raise NotExact("at most one design prior: a continuous one, on `mean`, `drift` or `effect`")
    ppf = prior.ppf if hasattr(prior, "ppf") else prior.icdf

    # The cells follow the prior's normal scores, and none is wider than a standard error.
    scores = np.linspace(-5, 5, 21)
    values = ppf(special.ndtr(scores))
    settings = generator.settings_for({**scenario, name: 0})
    step = settings["sigma"] / np.sqrt(max(arm_sizes(settings)))
    if np.ptp(values) > MAX_DESIGN_CELLS * step:
        raise NotExact("a design prior that is not so wide")
    cuts = np.arange(values[0], values[-1], step)[1:]
    protocol = plan.protocol
    if protocol.primary is not None:  # a success turns from false to true where this changes sign
        truth = plan.truth.values([{**scenario, name: v} for v in values], protocol.parameters)
        benefit = truth[None, :, protocol.primary]
        _, position = _crossings(benefit, np.array([protocol.stages[-1].success[0].ref_val]))
        cuts = np.r_[cuts, np.interp(position, np.arange(len(values)), values)]
    edges = np.unique(np.r_[scores, special.ndtri(prior.cdf(cuts))])
    z, widths = _gauss_legendre(edges[:-1], edges[1:], 3)
    fixed: list[Scenario] = [{**scenario, name: float(v)} for v in ppf(special.ndtr(z))]
    return widths * _normal_pdf(z), fixed


@dataclass(frozen=True)
class Lattice:
    """One method's estimates, at quadrature nodes for c and at evenly spaced values of t."""

    control: Array
    widths: Array  # the quadrature weights of `control`
    treated: Array
    values: Array  # (control, treated, columns): the fields of `TrialEstimates`, side by side
    columns: dict[str, slice]
    errors: Array  # the standard errors of c and of t

    @classmethod
    def of(
        cls,
        analysis: TwoMeans,
        quantities: Quantities,
        protocol: Protocol,
        means: Array,
        errors: Array,
    ) -> "Lattice":
        """For these pairs of true means."""
        request = protocol.request(0)
        low, high = means.min(axis=0) - REACH * errors, means.max(axis=0) + REACH * errors
        # A model whose σ is below the truth reacts to smaller changes in the means.
        unit = errors * min(1, (analysis.trial_model.spec.sigma(False) or 1) / analysis.sigma)
        control, widths = means[:1, 0], np.full(1, np.nan)
        if analysis.sizes[0]:
            edges = np.linspace(low[0], high[0], int(np.ceil((high - low)[0] / unit[0])) + 1)
            effect = np.mean(means[:, 1] - means[:, 0])
            edges = np.union1d(edges, _weight_steps(analysis, quantities, edges, effect))
            control, widths = _gauss_legendre(edges[:-1], edges[1:], 4)
        empty = TrialEstimates.empty(1, request)
        ends = np.cumsum([getattr(empty, name).shape[1] for name in ESTIMATES])
        columns = dict(zip(ESTIMATES, map(slice, np.r_[0, ends[:-1]], ends), strict=True))

        def analyse(treated: Array) -> Array:
            c, t = np.repeat(control, len(treated)), np.tile(treated, len(control))
            estimates = analysis.analyse(c, t, quantities, request)
            side_by_side = np.hstack([getattr(estimates, name) for name in ESTIMATES])
            return np.nan_to_num(side_by_side, nan=UNKNOWN).reshape(len(control), len(treated), -1)

        treated = np.linspace(low[1], high[1], 2 * max(3, int((high - low)[1] / unit[1] / 6)) + 1)
        values = analyse(treated)
        while treated[1] - treated[0] > 2 * FINEST_STEP * unit[1]:
            if _spline_error(treated, values, columns) < SPLINE_TOLERANCE:
                break
            between = np.arange(1, len(treated))
            midpoints = (treated[1:] + treated[:-1]) / 2
            values = np.insert(values, between, analyse(midpoints), axis=1)
            treated = np.insert(treated, between, midpoints)
        fine = np.linspace(low[1], high[1], int((high - low)[1] / unit[1] / FINEST_STEP))
        values = np.ascontiguousarray(CubicSpline(treated, values, axis=1)(fine))
        return cls(control, widths, fine, values, columns, errors)

    def tally(self, protocol: Protocol, node: Node, tally: Tally) -> None:
        """Add the trials of one pair of true means."""
        z = (self.control - node.means[0]) / self.errors[0]
        rows = np.flatnonzero((np.abs(z) < REACH) | np.isnan(self.widths))
        row_mass = np.nan_to_num(self.widths * _normal_pdf(z) / self.errors[0], nan=1)[rows]

        # Along t, positions are counted in steps of the lattice.
        step = self.treated[1] - self.treated[0]
        centre, sd = (node.means[1] - self.treated[0]) / step, self.errors[1] / step
        first, last = np.clip(
            centre + REACH * sd * np.array([-1, 1]), 0, len(self.treated) - 1
        ).astype(int)
        window = self.values[rows, first : last + 1]
        even = np.linspace(0, last - first, 2 * REACH + 1)
        cuts = [np.array([np.repeat(np.arange(len(rows)), len(even)), np.tile(even, len(rows))])]
        cuts += [_crossings(window[..., k], levels) for k, levels in self._steps(protocol, node)]
        row, position = np.concatenate(cuts, axis=1)
        order = np.lexsort((position, row))
        row, position = row[order].astype(int), position[order]
        is_cell = row[1:] == row[:-1]
        points, widths = _gauss_legendre(position[:-1][is_cell], position[1:][is_cell], 3)
        row = np.repeat(row[1:][is_cell], 3)

        left = np.minimum(points.astype(int), last - first - 1)
        values = window[row, left]
        values += (points - left)[:, None] * (window[row, left + 1] - values)
        mass = row_mass[row] * widths * _normal_pdf((first + points - centre) / sd) / sd
        protocol.apply_stage(0, self._estimates(values), node.truth, node.mass * mass, tally)

    def _steps(self, protocol: Protocol, node: Node) -> list[tuple[int, Array]]:
        """The columns that a measure compares with a value, each with those values."""
        steps = [(self.columns["alpha"].start, WEIGHT_STEPS)]
        for name in ("mean", "lower", "upper"):
            steps += enumerate(node.truth.T, self.columns[name].start)
        thresholds = [np.array([c.threshold]) for c in protocol.stages[0].success]
        by_criterion = [np.sort(protocol.thresholds), *thresholds[1:]][: len(thresholds)]
        return [
            *steps,
            *enumerate(map(special.ndtri, by_criterion), self.columns["probability"].start),
        ]

    def _estimates(self, values: Array) -> TrialEstimates:
        fields: dict[str, Any] = {name: values[:, place] for name, place in self.columns.items()}
        fields["probability"] = special.ndtr(fields["probability"])
        alpha = fields["alpha"]
        fields["alpha"] = np.where(alpha < UNKNOWN / 2, np.nan, np.maximum(alpha, 0))
        return TrialEstimates(np.full(len(values), ""), np.zeros(len(values)), **fields)


def _weight_steps(analysis: TwoMeans, quantities: Quantities, edges: Array, effect: float) -> Array:
    """The values of c at which the mean weight passes a threshold, or changes fast."""
    levels = WEIGHT_STEPS if analysis.fixed_prior else np.sort(np.r_[WEIGHT_STEPS, 0.1, 0.5, 0.9])
    if analysis.fixed_prior and analysis.method.rules:
        return np.zeros(0)
    starts, width = edges[:-1], edges[1] - edges[0]
    for _ in range(4):  # each round narrows the intervals to an eighth
        width = width / 8
        c = starts[:, None] + width * np.arange(9)
        estimates = analysis.analyse(
            c.ravel(), c.ravel() + effect, quantities, Request((), (), 0.5)
        )
        rank = np.searchsorted(levels, estimates.alpha[:, 0]).reshape(c.shape)
        starts = c[:, :-1][np.diff(rank) != 0]
        if not len(starts):
            break
    return starts + width / 2


def _spline_error(treated: Array, values: Array, columns: dict[str, slice]) -> float:
    """The largest error at the odd points of a spline through the even ones."""
    actual = values[:, 1::2]
    error = np.abs(CubicSpline(treated[::2], values[:, ::2], axis=1)(treated[1::2]) - actual)
    sd, probit = actual[..., columns["sd"]], actual[..., columns["probability"]]
    errors: Sequence[Array] = [
        error[..., 0],  # of the mean weight
        error[..., columns["probability"]] / np.maximum(np.abs(probit) - 3, 1) ** 4,
        *(error[..., columns[name]] / sd for name in ("mean", "sd", "lower", "upper")),
    ]
    return max(np.max(part, initial=0) for part in errors)


def _crossings(values: Array, levels: Array) -> Array:
    """Where the lines through each row's values meet these sorted levels: rows, and positions."""
    rank = np.searchsorted(levels, values) if len(levels) > 1 else (values > levels).view(np.int8)
    row, left = np.nonzero(np.diff(rank))
    before, after = rank[row, left].astype(int), rank[row, left + 1].astype(int)
    count = np.abs(after - before)
    within = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    row, left, lowest = (np.repeat(v, count) for v in (row, left, np.minimum(before, after)))
    start = values[row, left]
    return np.array(
        [row, left + (levels[lowest + within] - start) / (values[row, left + 1] - start)]
    )


def _gauss_legendre(starts: Array, ends: Array, order: int) -> tuple[Array, Array]:
    """The nodes and weights of the rule on each of these cells, one cell after another."""
    nodes, weights = _legendre(order)
    half = (ends - starts)[:, None] / 2
    return np.ravel(starts[:, None] + half * (nodes + 1)), np.ravel(half * weights)


_legendre = lru_cache(special.roots_legendre)


def _normal_pdf(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
