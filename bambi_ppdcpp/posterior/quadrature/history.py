"""The factor H(a) that historical controls contribute to the prior of a two-arm binary trial.

a is the linear predictor of the current controls. With L_s the binomial likelihood of study s,
after its rows are weighted, each grid of a mixture prior gives one of

    fixed weights:   Π_s L_s(a)
    a random power:  ∫ Π_s L_s(a)^x p(x) / c(x) dx
    drift:           ∫ [Π_s ∫ L_s(a + δ) Normal(δ | 0, τ²) dδ] p(τ) dτ

If the current study drifts too, the product in brackets is convolved with Normal(0, τ²) once more.
H is the sum over the grids, weighted by their shares. `two_arms` multiplies it into the posterior.

The priors p(x) and p(τ) are integrated afresh here, since a grid's nodes suit one data set, and
these must be fine enough for every outcome of the trial.

A method's weights may depend on the current outcome. Each set of weights that it chooses is called
a decision, and many outcomes can share one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.posterior.mixture import Grid, Mixture
from bambi_ppdcpp.posterior.priors import ScalarPrior
from bambi_ppdcpp.posterior.quadrature.two_arms import TwoArmModel

# A log-density is floored at this distance below its maximum, which keeps splines of it finite.
LOG_FLOOR = -2000.0
# The nodes and weights of Gauss–Hermite quadrature for a standard normal.
HERMITE = special.roots_hermitenorm(20)


@dataclass(frozen=True)
class BorrowedTotals:
    """A method's decisions, reduced to weighted counts. Arrays have a first axis of decisions."""

    grids: Sequence[Grid]
    totals: Array  # (decisions, grids, studies, 2): the weighted events and non-events
    log_share: Array  # (decisions, grids): each grid's log weight in the mixture
    alphas: Sequence[Array]  # each study's α in the first grid
    failure: Array  # the reason that the method failed, or "" if it did not
    equivalent: bool  # whether the method has no α, so that an equivalent weight is reported

    @classmethod
    def of(
        cls, grids: Mixture, failures: Mapping[str, Array], equivalent: bool, count: int
    ) -> "BorrowedTotals":
        """From the mixture that a method built for a batch of `count` trials."""
        ones = np.ones(count)
        totals = np.zeros((count, len(grids), len(grids[0].parts), 2))
        for number, grid in enumerate(grids):
            for study, part in enumerate(grid.parts):
                counts = np.stack([part.rows.y, part.rows.size - part.rows.y], axis=-1)
                totals[:, number, study] = np.sum(part.weight[..., None] * counts, axis=1)
        log_share = np.column_stack([ones * grid.log_share[:, 0] for grid in grids])
        failure = first_failure(failures, count)
        alphas = [ones[:, None] * part.alpha for part in grids[0].parts]
        return cls(grids, totals, log_share, alphas, failure, equivalent)

    @classmethod
    def join(cls, pieces: Sequence["BorrowedTotals"]) -> "BorrowedTotals":
        """Concatenate the decisions of several batches."""
        return join_decisions(pieces, "totals", "log_share")

    def halves_agree(self) -> bool:
        """Whether the second half of the decisions equal the first half.

        The caller runs the same control counts twice, with different treated counts, to learn
        whether the method ignores the treated arm.
        """
        first, second = np.split(self.totals, 2)
        failed, failed_again = np.split(self.failure, 2)
        return np.allclose(first, second, 1e-9, 1e-9) and np.array_equal(failed, failed_again)


@dataclass(frozen=True)
class HistoryLikelihood:
    """H(a), for each outcome of the trial. `at` evaluates it."""

    arms: TwoArmModel
    summary: BorrowedTotals
    index: Array  # (outcomes,): each outcome's decision
    _drift_cache: dict[object, Array] = field(default_factory=dict)

    @classmethod
    def empty(cls, arms: TwoArmModel, outcomes: int) -> "HistoryLikelihood":
        """H = 1, which borrows nothing."""
        nothing = BorrowedTotals(
            [Grid([])], np.zeros((1, 1, 1, 2)), np.zeros((1, 1)), [], np.zeros(1), False
        )
        return cls(arms, nothing, np.zeros(outcomes, dtype=int))

    def at(self, a: Array, outcomes: Array) -> tuple[Array, Array | None]:
        """H at the points `a` for these outcomes, (outcomes, points), scaled to a maximum of 1.

        If the power x is random, the second result is H with a factor of x in its integrand, which
        gives the posterior mean of x. Otherwise it is None.
        """
        decisions, decision_index = np.unique(self.index[outcomes], return_inverse=True)
        by_grid, times_power = [], []
        for number, grid in enumerate(self.summary.grids):
            # Decisions that have the same totals in this grid are evaluated once.
            totals, inverse = np.unique(
                self.summary.totals[decisions, number], axis=0, return_inverse=True
            )
            inverse = inverse.ravel()
            log_terms, nodes = self._log_terms(grid, totals, a)
            log_share = self.summary.log_share[decisions, number, None]
            by_grid.append(special.logsumexp(log_terms, axis=1)[inverse] + log_share)
            if grid.power is not None:
                weighted = special.logsumexp(log_terms, axis=1, b=nodes[:, None])
                times_power.append(weighted[inverse] + log_share)
        log_H = np.logaddexp.reduce(by_grid)
        peak = log_H.max(axis=-1, keepdims=True)
        H = np.exp(log_H - peak) * (log_H - peak > -200)
        if not times_power:
            return H[decision_index], None
        return H[decision_index], np.exp(times_power[0] - peak)[decision_index]

    @property
    def borrowed(self) -> float:
        """The largest number of observations that any grid borrows, in any decision."""
        return float(self.summary.totals.sum(axis=(2, 3)).max())

    @property
    def effective_borrowed(self) -> float:
        """The number of borrowed observations that the lattice's step must allow for.

        If the SD of the drift is random, only its smallest values, which have little mass, make H
        as sharp as full pooling does. A quarter of `borrowed` is then enough.
        """
        grids = self.summary.grids
        random_sd = any(grid.hyperparameter and grid.drift_sd is not None for grid in grids)
        return self.borrowed / 4 if random_sd else self.borrowed

    @cached_property
    def levels(self) -> Array:
        """The observed risk of each study that is borrowed from, on the scale of the link."""
        events, non_events = self.summary.totals.sum(axis=(0, 1)).T
        size = self.summary.totals.sum(axis=-1).max(axis=(0, 1))
        used = size > 0
        risk = events[used] / (events + non_events)[used]
        return self.arms.link((risk * size[used] + 0.5) / (size[used] + 1))

    @cached_property
    def _axis(self) -> tuple[Array, Array]:
        """The points and the widths of a quadrature rule over the whole range of a.

        The spacing follows sinh. It is fine among the studies, and grows so that the points reach
        past the initial prior and the largest drift.
        """
        levels = self.levels if len(self.levels) else np.zeros(1)
        step = self.arms.step(self.borrowed + 16)
        centre = (levels.min() + levels.max()) / 2
        drifting = [grid for grid in self.summary.grids if grid.drift_sd is not None]
        largest_sd = max(
            (self._hyperparameter_nodes(grid)[0].max() for grid in drifting), default=0
        )
        half_width = max(self.arms.prior_limit, 8 * largest_sd, 50) + abs(centre)
        scale = np.ptp(levels) / 2 + 25 * step
        last = np.ceil(np.arcsinh(half_width / scale) * scale / step)
        t = np.arange(-last, last + 1) * step / scale
        return centre + scale * np.sinh(t), step * np.cosh(t)

    @cached_property
    def _log_prior_mass(self) -> Array:
        """The log of the initial prior's probability at each point of `_axis`."""
        points, widths = self._axis
        return np.log(np.maximum(self.arms.control_prior(points) * widths, 1e-300))

    def _hyperparameter_nodes(self, grid: Grid) -> tuple[Array, Array]:
        return hyperparameter_nodes(grid, self.arms.step(self.borrowed + 16) / 2)

    def _log_terms(self, grid: Grid, totals: Array, a: Array) -> tuple[Array, Array]:
        """The log of each node's term in one grid's H(a), (decisions, nodes, points); the nodes."""
        nodes, log_mass = self._hyperparameter_nodes(grid)
        axis, _ = self._axis
        # The log-likelihood is needed at `a`, and on the whole axis for its normalising constant.
        if grid.drift_sd is None:
            events, non_events = totals.sum(axis=1).T
            on_axis = nodes[:, None] * self.arms.log_likelihood(events, non_events, axis)[:, None]
            at_a = nodes[:, None] * self.arms.log_likelihood(events, non_events, a)[:, None]
        else:
            on_axis = self._log_likelihood_with_drift(grid, totals)
            at_a = CubicSpline(axis, on_axis, axis=-1)(np.clip(a, axis[0], axis[-1]))
        if grid.normalised:
            # A random power is normalised at each of its values, and any other grid as a whole.
            log_constant = special.logsumexp(on_axis + self._log_prior_mass, axis=-1)
            if grid.power is None:
                log_constant = special.logsumexp(log_constant + log_mass, axis=-1, keepdims=True)
            log_mass = log_mass - log_constant
        return at_a + log_mass[..., None], nodes

    def _log_likelihood_with_drift(self, grid: Grid, totals: Array) -> Array:
        """The studies' log-likelihood with drifts integrated out: (decisions, SDs, axis points)."""
        key = id(grid), totals.tobytes()
        if key not in self._drift_cache:
            points, widths = self._axis
            by_study = self.arms.log_likelihood(totals[..., 0], totals[..., 1], points)
            by_study = np.maximum(by_study - by_study.max(axis=-1, keepdims=True), LOG_FLOOR)
            spline = CubicSpline(points, by_study, axis=-1)
            by_sd = []
            for sd in self._hyperparameter_nodes(grid)[0]:
                convolve = NormalConvolution(points, widths, sd)
                joint = convolve(by_study, spline).sum(axis=1)
                by_sd.append(convolve(joint) if grid.current_drifts else joint)
            self._drift_cache[key] = np.stack(by_sd, axis=1)
        return self._drift_cache[key]


def first_failure(failures: Mapping[str, Array], count: int) -> Array:
    """For each of `count` decisions, the first reason for which it failed, or ""."""
    failure = np.full(count, "", dtype=object)
    for reason, failed in reversed(list(failures.items())):
        failure[np.broadcast_to(failed, count)] = reason
    return failure


def join_decisions(pieces: Sequence[Any], *arrays: str) -> Any:
    """Concatenate batches of decisions: their `alphas`, their `failure`, and these other fields."""
    joined = {
        name: np.concatenate([getattr(piece, name) for piece in pieces])
        for name in (*arrays, "failure")
    }
    alphas_by_study = zip(*(piece.alphas for piece in pieces), strict=True)
    return replace(pieces[0], alphas=list(map(np.concatenate, alphas_by_study)), **joined)


def hyperparameter_nodes(grid: Grid, smallest_sd: float) -> tuple[Array, Array]:
    """Quadrature nodes for a grid's power or SD of drift, and their log prior probabilities.

    They serve any current data. An SD of drift below `smallest_sd` hardly differs from 0.
    """
    if grid.hyperparameter is None:
        fixed_value = np.ones(1) if grid.values is None else grid.values[0]
        return fixed_value, np.zeros(1)
    prior = grid.hyperparameter.prior.select(np.zeros(1, dtype=int))
    grid_edges = grid.hyperparameter.edges[0]
    low, high = grid_edges[0], grid_edges[-1]
    # The grid's cells follow the prior, but a conflict with the current data can move the
    # posterior anywhere. So more edges are added, which triple in distance from the smallest
    # value that matters. A power also gets edges that close in on its upper limit.
    smallest = smallest_sd if grid.power is None else 1e-8 * high
    edges = low + smallest * 3.0 ** np.arange(np.log((high - low) / smallest) / np.log(3))
    if grid.power is not None:
        edges = np.r_[edges, high * (1 - 4.0 ** -np.arange(1, 7))]
    stride = max(2, len(grid_edges) // 10)
    return _gauss_legendre_by_cell(prior, np.unique(np.r_[edges, grid_edges[::stride], high]))


def _gauss_legendre_by_cell(prior: ScalarPrior, edges: Array) -> tuple[Array, Array]:
    """Nodes and their log probabilities, from four-point Gauss–Legendre quadrature in each cell.

    The weights in a cell are scaled to its exact prior probability. Cells with none are left out.
    """
    nodes, weights = special.roots_legendre(4)
    with np.errstate(divide="ignore"):
        mass = np.diff(prior.cdf(edges[None])[0])
    kept = mass > 1e-13
    start, width = edges[:-1][kept, None], np.diff(edges)[kept, None]
    values = start + width * (nodes + 1) / 2
    log_pdf = prior.log_pdf_of_log(values.reshape(1, -1)).reshape(values.shape) - np.log(values)
    within_cell = special.log_softmax(np.maximum(log_pdf, -1e100) + np.log(weights), axis=-1)
    return values.ravel(), (within_cell + np.log(mass[kept, None])).ravel()


class NormalConvolution:
    """Maps log g to the log of ∫ g(a + δ) Normal(δ | 0, sd²) dδ, on unevenly spaced points.

    Where the points are closer together than `sd`, the integral is a sum over them. Elsewhere they
    cannot resolve the normal density. But g is then smooth across its width, so Gauss–Hermite
    quadrature is applied to a spline of log g.
    """

    def __init__(self, points: Array, widths: Array, sd: float):
        self.points, self.sd = points, sd
        self.resolved = widths < sd
        z = (points[self.resolved] - points[:, None]) / sd
        self.kernel = (
            np.exp(-np.minimum(z**2, 800) / 2) * widths[:, None] / (sd * np.sqrt(2 * np.pi))
        )

    def __call__(self, log_g: Array, spline: CubicSpline | None = None) -> Array:
        """Convolve along the last axis. Pass a `spline` of log g to avoid fitting it again."""
        convolved = np.empty_like(log_g)
        peak = log_g.max(axis=-1, keepdims=True)
        log_g = np.maximum(log_g, peak + LOG_FLOOR)
        sums = np.exp(np.maximum(log_g - peak, -300)) @ self.kernel
        convolved[..., self.resolved] = np.log(sums) + peak
        if not self.resolved.all():
            spline = spline or CubicSpline(self.points, log_g, axis=-1)
            nodes, weights = HERMITE
            shifted = self.points[~self.resolved, None] + self.sd * nodes
            values = spline(np.clip(shifted, self.points[0], self.points[-1]))
            largest = values.max(axis=-1)
            mean = np.exp(values - largest[..., None]) @ (weights / weights.sum())
            convolved[..., ~self.resolved] = np.log(mean) + largest
        return convolved
