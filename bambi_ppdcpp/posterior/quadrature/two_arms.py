"""Many two-arm posteriors at once, by quadrature over the arms' linear predictors, a and b.

The density of an outcome is control(a) · prior(a, b) · treated(b), so its integrals are matrix
products. The densities are smooth, and the step is at most half their SD. Sums over the lattice,
and sinc interpolation between its points, then give probabilities to about 1e-8.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import ParameterNames

# The most that the edge of the lattice may hold, and that its two halves may differ.
SPILL, ROUGH = 1e-8, 1e-5
# Each factor peaks at 1 and is cut off at exp(−200), so a smaller integral cannot be trusted.
LEAST = 1e-70
HALVINGS = 30


@dataclass(frozen=True)
class Lattice:
    a: Array
    b: Array  # with the same step
    prior: Array  # (a, b)
    control: Array  # (outcomes, a): the controls' likelihood, times all that the history adds
    treated: Array  # (counts, b): the likelihood of each count of treated events
    count: Array  # (outcomes,): the row of `treated` that each outcome has

    @property
    def step(self) -> float:
        return float(self.a[1] - self.a[0])

    def _over_b(self, values: Array | float) -> Array:
        """The integral over b of prior · treated · values, (outcomes, a)."""
        return (self.treated @ (self.prior * values).T)[self.count]

    @cached_property
    def rest(self) -> Array:
        """What multiplies `control` in the marginal density of a."""
        return self._over_b(1.0)

    @cached_property
    def total(self) -> Array:
        return np.einsum("oa,oa->o", self.control, self.rest)

    def expect(self, values: Array) -> Array:
        """Each outcome's posterior mean of a function with shape (a, b)."""
        return np.einsum("oa,oa->o", self.control, self._over_b(values)) / self.total

    def faults(self) -> tuple[Array, Array]:
        """The outcomes for which the lattice is too small, and those for which it is too coarse."""
        edge = np.ones_like(self.prior)
        edge[1:-1, 1:-1] = 0
        inside = (self.expect(edge) < SPILL) & (self.total > LEAST)
        uneven = np.maximum(*(np.abs(self.expect(self._signs(axis))) for axis in (0, 1)))
        return ~inside, uneven > ROUGH

    def _signs(self, axis: int) -> Array:
        signs = (-1.0) ** np.arange(self.prior.shape[axis])
        return signs[None, :] if axis else signs[:, None]

    def probability(self, holds: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Pr(holds(a, b)), and how far the odd lines alone would differ from that.

        The boundary of the region is found exactly on each line that crosses it.
        """
        inside = holds(*np.meshgrid(self.a, self.b, indexing="ij"))
        crossed = [np.diff(inside, axis=axis).any(axis=axis).mean() for axis in (0, 1)]
        if crossed[1] >= crossed[0]:
            share, signs = _shares(holds, inside, self.a, self.b), self._signs(0)
        else:
            share = _shares(lambda b, a: holds(a, b), inside.T, self.b, self.a).T
            signs = self._signs(1)
        return np.clip(self.expect(share), 0, 1), np.abs(self.expect(share * signs))

    def density(self, u: int, v: int) -> tuple[Array, Array]:
        """The posterior of u·a + v·b, for u and v among −1, 0 and 1: points and their masses."""
        if v == 0:
            order = slice(None, None, u)
            return u * self.a[order], (self.control * self.rest / self.total[:, None])[:, order]
        rows = np.arange(len(self.a))[:, None]
        places = u * rows + v * np.arange(len(self.b))
        places -= places.min()
        points = (u * self.a).min() + (v * self.b).min() + self.step * np.arange(places.max() + 1)
        mass = np.zeros((len(self.count), len(points)))
        for row, likelihood in enumerate(self.treated):
            own = np.flatnonzero(self.count == row)
            used = np.flatnonzero(likelihood > 1e-16 * (self.total[own] / len(self.a)).min())
            if not len(used):
                continue
            band = slice(used[0], used[-1] + 1)
            start, end = places[:, band].min(), places[:, band].max() + 1
            sheared = np.zeros((len(self.a), end - start))
            sheared[rows, places[:, band] - start] = self.prior[:, band] * likelihood[band]
            mass[own, start:end] = self.control[own] / self.total[own, None] @ sheared
        return points, mass


def _share_below(limit: Array, points: Array) -> Array:
    """The weights, (limits, points), that integrate a smooth function up to each limit."""
    return (
        0.5 + special.sici(np.pi * (limit[:, None] - points) / (points[1] - points[0]))[0] / np.pi
    )


def _shares(
    holds: Callable[[Array, Array], Array], inside: Array, lines: Array, points: Array
) -> Array:
    """The weights, (lines, points), that integrate along each line where `holds`."""
    share = np.repeat(inside[:, -1:].astype(float), len(points), axis=1)
    line, cell = np.nonzero(np.diff(inside, axis=1))
    if not len(line):
        return share
    low, high, leaves = points[cell], points[cell + 1], inside[line, cell]
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        before = holds(lines[line][None], middle[None])[0] == leaves
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    np.add.at(share, line, np.where(leaves, 1, -1)[:, None] * _share_below(low, points))
    return share


def moments(points: Array, mass: Array) -> tuple[Array, Array]:
    """The mean and the variance of each row of `mass`."""
    mean = mass @ points
    return mean, mass @ points**2 - mean**2


def quantiles(points: Array, mass: Array, levels: tuple[float, ...]) -> list[Array]:
    """Quantiles of each row of `mass`, from a polynomial through the ten nearest points."""
    rows, running, found = np.arange(len(mass))[:, None], np.cumsum(mass, axis=1), []
    near = np.arange(-7, 9)
    # The distribution function is the running sum, with Euler and Maclaurin's corrections.
    correction = np.array([191 / 120960, -211 / 15120, 7843 / 120960, -1 / 2])
    correction = np.r_[correction, -correction[-2::-1]]
    through = np.linalg.inv(np.vander(near[3:-3], increasing=True))
    for level in levels:
        cell = np.argmax(running > level, axis=1)
        cell -= running[rows[:, 0], cell] - mass[rows[:, 0], cell] / 2 > level
        places = np.clip(cell[:, None] + near, 0, len(points) - 1)
        windows = np.lib.stride_tricks.sliding_window_view(mass[rows, places], 7, axis=1)
        curve = through @ (running[rows, places[:, 3:-3]] + windows @ correction - level).T
        slope = np.polynomial.polynomial.polyder(curve)
        at = np.full(len(mass), 0.5)
        for _ in range(6):
            miss, rise = (np.polynomial.polynomial.polyval(at, c, False) for c in (curve, slope))
            at = np.clip(at - miss / rise, -1, 2)
        found.append(points[cell] + at * (points[1] - points[0]))
    return found


@dataclass(frozen=True)
class TwoArmModel:
    family: Family
    initial: CoefficientPrior
    X: Array  # (a, b) = X · coefficients
    names: ParameterNames

    @classmethod
    def of(cls, spec: ModelSpec, X: Array, names: ParameterNames) -> "TwoArmModel | None":
        """None for another number of coefficients, or a link whose bounds are not smooth."""
        assert spec.family is not None and spec.prior is not None
        if X.shape != (2, 2) or np.linalg.matrix_rank(X) < 2 or spec.family.bounded:
            return None
        return cls(spec.family, spec.prior, X, names)

    @property
    def _centred(self) -> Array:
        return self.X - self.initial.centre

    def link(self, risk: Array) -> Array:
        return LINKS[self.family.link].link(risk)

    def coefficients(self, a: Array, b: Array) -> Array:
        return np.stack([a, b], axis=-1) @ np.linalg.inv(self.X).T

    def direction(self, name: str) -> tuple[int, int, float] | None:
        """A coefficient as scale · (u·a + v·b), if u and v can be among −1, 0 and 1."""
        row = np.linalg.inv(self.X)[self.names.column(name)]
        scale = float(np.abs(row).max())
        u, v = np.rint(row / scale)
        return (int(u), int(v), scale) if np.allclose(row / scale, [u, v], 0, 1e-12) else None

    def step(self, observations: float) -> float:
        """Half the smallest SD that a linear predictor can have."""
        most = self.family.information(np.linspace(-3, 3, 61), np.zeros(0), np.ones(1)).max()
        precision = np.sum((np.linalg.inv(self._centred).T / self.initial.scale) ** 2, axis=1).max()
        return min(0.5 / float(np.sqrt(observations * most + precision)), 0.25)

    def log_likelihood(self, events: Array, others: Array, eta: Array) -> Array:
        """For totals of any shape, with one more axis for `eta`."""
        totals = {"successes": events[..., None], "failures": others[..., None]}
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.family.row_terms(eta, np.zeros(0), totals), nan=-1e300)

    def prior(self, a: Array, b: Array) -> Array:
        """The initial prior on a lattice, up to a constant."""
        theta = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1) @ np.linalg.inv(self._centred).T
        height = self.initial.logpdf(theta.reshape(1, -1, 2)).reshape(len(a), len(b))
        height = height - height.max()
        return np.exp(height) * (height > -200)

    @property
    def reach(self) -> float:
        """How far from 0 a proper initial prior lets the controls' linear predictor go."""
        prior = self.initial
        sds = np.where((prior.nu > 0) & (prior.nu < 30), 1e4, 20)
        far = np.abs(prior.loc[0]) + np.where(prior.flat, 0, sds * prior.scale[0])
        return float(np.abs(self._centred[0]) @ far)

    def control_prior(self, a: Array) -> Array:
        """The density of `a` under a proper initial prior: a convolution of its two factors."""
        prior, row = self.initial, self._centred[0]
        narrow, wide = np.argsort(np.abs(row) * prior.scale[0])
        t = np.linspace(-9, 9, 181)

        def density(j: int, values: Array) -> Array:
            own = replace(prior, **{name: v[..., [j]] for name, v in vars(prior).items()})
            return np.exp(own.logpdf(values.reshape(1, -1, 1))).reshape(values.shape)

        points = prior.loc[0, narrow] + prior.scale[0, narrow] * np.sinh(t)
        mass = density(narrow, points) * np.cosh(t)
        other = (a[:, None] - row[narrow] * points) / row[wide]
        return density(wide, other) @ (mass / mass.sum()) / abs(row[wide])
