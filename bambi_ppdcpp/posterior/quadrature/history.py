"""What a history of controls adds to the prior, as a function of the controls' linear predictor.

It works from a mixture's grids: their row weights, their shares, and any prior on a power or on
the SD of a drift. Those priors are integrated afresh, on nodes fine enough for every outcome.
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


@dataclass(frozen=True)
class BorrowedTotals:
    """A method's decisions, reduced to totals. Each array has a first axis of decisions."""

    grids: Sequence[Grid]
    totals: Array  # (decisions, grids, studies, 2): the events and the others that are borrowed
    log_share: Array  # (decisions, grids)
    alphas: Sequence[Array]  # by study
    failure: Array
    equivalent: bool

    @classmethod
    def of(
        cls, grids: Mixture, failures: Mapping[str, Array], equivalent: bool, count: int
    ) -> "BorrowedTotals":
        ones = np.ones(count)
        totals = np.zeros((count, len(grids), len(grids[0].parts), 2))
        for number, grid in enumerate(grids):
            for study, part in enumerate(grid.parts):
                counts = np.stack([part.rows.y, part.rows.size - part.rows.y], axis=-1)
                totals[:, number, study] = np.sum(part.weight[..., None] * counts, axis=1)
        log_share = np.column_stack([ones * grid.log_share[:, 0] for grid in grids])
        failure = np.full(count, "", dtype=object)
        for reason, failed in reversed(list(failures.items())):
            failure[np.broadcast_to(failed, count)] = reason
        alphas = [ones[:, None] * part.alpha for part in grids[0].parts]
        return cls(grids, totals, log_share, alphas, failure, equivalent)

    @classmethod
    def join(cls, pieces: Sequence["BorrowedTotals"]) -> "BorrowedTotals":
        names = ("totals", "log_share", "failure")
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(p, name) for p in pieces]) for name in names
        }
        alphas = [np.concatenate(own) for own in zip(*(p.alphas for p in pieces), strict=True)]
        return replace(pieces[0], alphas=alphas, **arrays)

    def repeats_itself(self) -> bool:
        """Whether the second half of the decisions weigh the rows as the first half do."""
        first, second = np.split(self.totals, 2)
        failed, failed_again = np.split(self.failure, 2)
        return np.allclose(first, second, 1e-9, 1e-9) and np.array_equal(failed, failed_again)


@dataclass(frozen=True)
class HistoryLikelihood:
    arms: TwoArmModel
    summary: BorrowedTotals
    index: Array  # each outcome's decision
    _memo: dict[object, Array] = field(default_factory=dict)

    @classmethod
    def empty(cls, arms: TwoArmModel, outcomes: int) -> "HistoryLikelihood":
        nothing = BorrowedTotals(
            [Grid([])], np.zeros((1, 1, 1, 2)), np.zeros((1, 1)), [], np.zeros(1), False
        )
        return cls(arms, nothing, np.zeros(outcomes, dtype=int))

    @property
    def borrowed(self) -> float:
        """The most observations that any component holds."""
        return float(self.summary.totals.sum(axis=(2, 3)).max())

    @property
    def felt(self) -> float:
        """The same where a free drift leaves only a small part of the mass so sharp."""
        free = any(grid.hyperparameter and grid.drift_sd is not None for grid in self.summary.grids)
        return self.borrowed / 4 if free else self.borrowed

    @cached_property
    def levels(self) -> Array:
        """The linear predictor of each study that is borrowed from."""
        events, others = self.summary.totals.sum(axis=(0, 1)).T
        size = self.summary.totals.sum(axis=-1).max(axis=(0, 1))
        used = size > 0
        risk = events[used] / (events + others)[used]
        return self.arms.link((risk * size[used] + 0.5) / (size[used] + 1))

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """Points and widths: fine among the studies, and reaching past every prior and drift."""
        levels = self.levels if len(self.levels) else np.zeros(1)
        step, centre = self.arms.step(self.borrowed + 16), (levels.min() + levels.max()) / 2
        drifts = [
            self._nodes(grid)[0].max() for grid in self.summary.grids if grid.drift_sd is not None
        ]
        reach = max(self.arms.reach, 8 * max(drifts, default=0), 50) + abs(centre)
        scale = np.ptp(levels) / 2 + 25 * step
        end = np.ceil(np.arcsinh(reach / scale) * scale / step)
        t = np.arange(-end, end + 1) * step / scale
        return centre + scale * np.sinh(t), step * np.cosh(t)

    @cached_property
    def _log_prior_mass(self) -> Array:
        points, widths = self._line
        return np.log(np.maximum(self.arms.control_prior(points) * widths, 1e-300))

    def _nodes(self, grid: Grid) -> tuple[Array, Array]:
        """Values of a grid's power or drift SD, and their log prior mass."""
        if grid.hyperparameter is None:
            return np.ones(1) if grid.values is None else grid.values[0], np.zeros(1)
        density, own = (
            grid.hyperparameter.prior.select(np.zeros(1, dtype=int)),
            grid.hyperparameter.edges[0],
        )
        low, high = own[0], own[-1]
        # The grid's own cells follow the prior. Others, which triple in width from where the value
        # starts to matter, follow wherever a conflict may move it.
        fine = self.arms.step(self.borrowed + 16) / 2 if grid.power is None else 1e-8 * high
        edges = low + fine * 3.0 ** np.arange(np.log((high - low) / fine) / np.log(3))
        if grid.power is not None:
            edges = np.r_[edges, high * (1 - 4.0 ** -np.arange(1, 7))]
        return gauss_cells(density, np.unique(np.r_[edges, own[::2], high]))

    def _heights(self, grid: Grid, totals: Array, at: Array) -> tuple[Array, Array]:
        """Each component's weighted log term, (decisions, components, points); and its value."""
        values, log_mass = self._nodes(grid)
        line = self._line[0]
        if grid.drift_sd is None:
            events, others = totals.sum(axis=1).T
            on_line = values[:, None] * self.arms.log_likelihood(events, others, line)[:, None]
            found = values[:, None] * self.arms.log_likelihood(events, others, at)[:, None]
        else:
            on_line = self._drifted(grid, totals)
            found = CubicSpline(line, on_line, axis=-1)(np.clip(at, line[0], line[-1]))
        if grid.normalised:
            log_constant = special.logsumexp(on_line + self._log_prior_mass, axis=-1)
            if grid.power is None:
                log_constant = special.logsumexp(log_constant + log_mass, axis=-1, keepdims=True)
            log_mass = log_mass - log_constant
        return found + log_mass[..., None], values

    def _drifted(self, grid: Grid, totals: Array) -> Array:
        """The log of the studies' likelihood, integrated over their drifts, for each SD."""
        key = id(grid), totals.tobytes()
        if key not in self._memo:
            studies = self.arms.log_likelihood(totals[..., 0], totals[..., 1], self._line[0])
            studies = np.maximum(studies - studies.max(axis=-1, keepdims=True), FLOOR)
            spline, found = CubicSpline(self._line[0], studies, axis=-1), []
            for sd in self._nodes(grid)[0]:
                blur = NormalConvolution(*self._line, sd)
                joint = blur(studies, spline).sum(axis=1)
                found.append(blur(joint) if grid.current_drifts else joint)
            self._memo[key] = np.stack(found, axis=1)
        return self._memo[key]

    def at(self, a: Array, outcomes: Array) -> tuple[Array, Array | None]:
        """The term, (outcomes, points); and the same with each component times its power."""
        decisions, index = np.unique(self.index[outcomes], return_inverse=True)
        plain, powered = [], []
        for number, grid in enumerate(self.summary.grids):
            totals, own = np.unique(
                self.summary.totals[decisions, number], axis=0, return_inverse=True
            )
            heights, values = self._heights(grid, totals, a)
            share = self.summary.log_share[decisions, number, None]
            plain.append(special.logsumexp(heights, axis=1)[own.ravel()] + share)
            if grid.power is not None:
                powered.append(special.logsumexp(heights, 1, values[:, None])[own.ravel()] + share)
        height = np.logaddexp.reduce(plain)
        peak = height.max(axis=-1, keepdims=True)
        term = np.exp(height - peak) * (height - peak > -200)
        return term[index], np.exp(powered[0] - peak)[index] if powered else None


FLOOR = -2000.0  # of a log-density, below its peak
HERMITE = special.roots_hermitenorm(20)


def gauss_cells(density: ScalarPrior, edges: Array) -> tuple[Array, Array]:
    """Gauss–Legendre nodes in each cell that holds any mass, scaled to that cell's exact mass."""
    nodes, weights = special.roots_legendre(4)
    with np.errstate(divide="ignore"):
        mass = np.diff(density.cdf(edges[None])[0])
    start, width = edges[:-1][mass > 1e-13, None], np.diff(edges)[mass > 1e-13, None]
    values = start + width * (nodes + 1) / 2
    log_pdf = density.log_pdf_of_log(values.reshape(1, -1)).reshape(values.shape) - np.log(values)
    within = special.log_softmax(np.maximum(log_pdf, -1e100) + np.log(weights), axis=-1)
    return values.ravel(), (within + np.log(mass[mass > 1e-13, None])).ravel()


class NormalConvolution:
    """Convolves log-functions on a line with Normal(0, sd²)."""

    def __init__(self, points: Array, widths: Array, sd: float):
        self.points, self.sd, self.resolved = points, sd, widths < sd
        z = (points[self.resolved] - points[:, None]) / sd
        self.kernel = (
            np.exp(-np.minimum(z**2, 800) / 2) * widths[:, None] / (sd * np.sqrt(2 * np.pi))
        )

    def __call__(self, heights: Array, spline: CubicSpline | None = None) -> Array:
        peak, found = heights.max(axis=-1, keepdims=True), np.empty_like(heights)
        heights = np.maximum(heights, peak + FLOOR)
        sums = np.exp(np.maximum(heights - peak, -300)) @ self.kernel
        found[..., self.resolved] = np.log(sums) + peak
        # Where the kernel is narrower than the line's step, the function is smooth across it.
        if not self.resolved.all():
            spline = spline or CubicSpline(self.points, heights, axis=-1)
            nodes, weights = HERMITE
            at = self.points[~self.resolved, None] + self.sd * nodes
            values = spline(np.clip(at, self.points[0], self.points[-1]))
            top = values.max(axis=-1)
            mean = np.exp(values - top[..., None]) @ (weights / weights.sum())
            found[..., ~self.resolved] = np.log(mean) + top
        return found
