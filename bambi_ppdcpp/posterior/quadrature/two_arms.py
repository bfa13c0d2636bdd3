"""The posteriors for many outcomes of a two-arm binary trial at once, by quadrature.

Let a and b be the linear predictors of the control arm and of the treated arm. An outcome of the
trial is a pair of event counts, and its posterior is

    p(a, b | outcome) ∝ L_control(a) H(a) · π₀(a, b) · L_treated(b),

where H is the factor from historical controls (see `history`). Only π₀ depends on both a and b,
and it is the same for every outcome, so the integrals for all outcomes are matrix products.

`TwoArmModel` evaluates the prior and the likelihoods, and `Lattice` integrates them by the
trapezoid rule. For a smooth density that rule converges exponentially. With a step of at most half
the posterior SD, and sinc interpolation between the points, probabilities are accurate to about
1e-8.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import ParameterNames

# A lattice is too small if its edge holds more posterior probability than this.
MAX_EDGE_MASS = 1e-8
# It is too coarse if its odd and its even lines differ in probability by more than this.
MAX_ODD_EVEN_GAP = 1e-5
# Each factor is scaled to a maximum of 1 and set to 0 below exp(−200), so an integral smaller than
# this cannot be trusted.
MIN_INTEGRAL = 1e-70
# The number of bisection steps that locate the boundary of a region.
BISECTIONS = 30


@dataclass(frozen=True)
class TwoArmModel:
    """A binomial regression with two coefficients, in terms of the linear predictors a and b."""

    family: Family
    initial: CoefficientPrior  # π₀
    X: Array  # (2, 2): the design's rows for a control and a treated patient, so (a, b) = X β
    names: ParameterNames

    @classmethod
    def of(cls, spec: ModelSpec, X: Array, names: ParameterNames) -> "TwoArmModel | None":
        """The model, or None if this quadrature does not apply.

        It needs exactly two coefficients, and a link without bounds, since the density is not
        smooth at a bound.
        """
        assert spec.family is not None and spec.prior is not None
        if X.shape != (2, 2) or np.linalg.matrix_rank(X) < 2 or spec.family.bounded:
            return None
        return cls(spec.family, spec.prior, X, names)

    @property
    def _centred_design(self) -> Array:
        return self.X - self.initial.centre

    def link(self, risk: Array) -> Array:
        return LINKS[self.family.link].link(risk)

    def coefficients(self, a: Array, b: Array) -> Array:
        """β = X⁻¹ (a, b), along a new last axis."""
        return np.stack([a, b], axis=-1) @ np.linalg.inv(self.X).T

    def direction(self, name: str) -> tuple[int, int, float] | None:
        """Write a coefficient as scale · (u a + v b), with u and v among −1, 0 and 1.

        Returns (u, v, scale), or None if the coefficient has no such form.
        """
        row = np.linalg.inv(self.X)[self.names.column(name)]
        scale = float(np.abs(row).max())
        u, v = np.rint(row / scale)
        return (int(u), int(v), scale) if np.allclose(row / scale, [u, v], 0, 1e-12) else None

    def step(self, observations: float) -> float:
        """The lattice's step: half the smallest posterior SD of a linear predictor, up to 0.25."""
        eta = np.linspace(-3, 3, 61)
        max_information = self.family.information(eta, np.zeros(0), np.ones(1)).max()
        standardised = np.linalg.inv(self._centred_design).T / self.initial.scale
        prior_precision = np.sum(standardised**2, axis=1).max()
        return min(0.5 / float(np.sqrt(observations * max_information + prior_precision)), 0.25)

    def log_likelihood(self, events: Array, non_events: Array, eta: Array) -> Array:
        """The binomial log-likelihood of counts of any shape, with a new last axis for `eta`."""
        totals = {"successes": events[..., None], "failures": non_events[..., None]}
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.family.row_terms(eta, np.zeros(0), totals), nan=-1e300)

    def prior(self, a: Array, b: Array) -> Array:
        """π₀ on the lattice, (len(a), len(b)), scaled to a maximum of 1."""
        predictors = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1)
        theta = predictors @ np.linalg.inv(self._centred_design).T
        log_density = self.initial.logpdf(theta.reshape(1, -1, 2)).reshape(len(a), len(b))
        log_density = log_density - log_density.max()
        # Tiny numbers slow a matrix product down, so they are set to 0.
        return np.exp(log_density) * (log_density > -200)

    @property
    def prior_limit(self) -> float:
        """A bound on |a| beyond which a proper initial prior has negligible mass."""
        prior = self.initial
        heavy_tailed = (prior.nu > 0) & (prior.nu < 30)
        sds = np.where(heavy_tailed, 1e4, 20)
        limits = np.abs(prior.loc[0]) + np.where(prior.flat, 0, sds * prior.scale[0])
        return float(np.abs(self._centred_design[0]) @ limits)

    def control_prior(self, a: Array) -> Array:
        """The marginal density of a under a proper initial prior.

        a is a weighted sum of two independent coefficients, so its density is a convolution. The
        integral is over the term with the narrower prior, on points whose spacing follows sinh.
        """
        prior, row = self.initial, self._centred_design[0]
        narrow, wide = np.argsort(np.abs(row) * prior.scale[0])
        t = np.linspace(-9, 9, 181)

        def density(j: int, values: Array) -> Array:
            fields = {name: array[..., [j]] for name, array in vars(prior).items()}
            marginal = replace(prior, **fields)
            return np.exp(marginal.logpdf(values.reshape(1, -1, 1))).reshape(values.shape)

        points = prior.loc[0, narrow] + prior.scale[0, narrow] * np.sinh(t)
        mass = density(narrow, points) * np.cosh(t)
        wide_coefficient = (a[:, None] - row[narrow] * points) / row[wide]
        return density(wide, wide_coefficient) @ (mass / mass.sum()) / abs(row[wide])


@dataclass(frozen=True)
class Lattice:
    """The factors of each outcome's posterior, on an evenly spaced lattice of (a, b)."""

    a: Array
    b: Array  # with the same step as `a`
    prior: Array  # (a, b): π₀
    control: Array  # (outcomes, a): L_control · H
    treated: Array  # (counts, b): L_treated, for each distinct count of treated events
    count: Array  # (outcomes,): the row of `treated` that each outcome has

    @property
    def step(self) -> float:
        return float(self.a[1] - self.a[0])

    def _integrate_b(self, values: Array | float) -> Array:
        """The integral over b of prior · treated · values, (outcomes, a)."""
        return (self.treated @ (self.prior * values).T)[self.count]

    @cached_property
    def rest(self) -> Array:
        """The marginal density of a without the factor `control`: (outcomes, a)."""
        return self._integrate_b(1.0)

    @cached_property
    def total(self) -> Array:
        """Each outcome's normalising constant."""
        return np.einsum("oa,oa->o", self.control, self.rest)

    def expect(self, values: Array) -> Array:
        """Each outcome's posterior mean of a function, given by its `values` on the lattice."""
        return np.einsum("oa,oa->o", self.control, self._integrate_b(values)) / self.total

    def too_small_or_coarse(self) -> tuple[Array, Array]:
        """The outcomes for which the lattice is too small, and those for which it is too coarse."""
        edge = np.ones_like(self.prior)
        edge[1:-1, 1:-1] = 0
        large_enough = (self.expect(edge) < MAX_EDGE_MASS) & (self.total > MIN_INTEGRAL)
        gap_in_a, gap_in_b = (np.abs(self.expect(self._alternating_signs(axis))) for axis in (0, 1))
        return ~large_enough, np.maximum(gap_in_a, gap_in_b) > MAX_ODD_EVEN_GAP

    def _alternating_signs(self, axis: int) -> Array:
        """+1, −1, +1, ... along an axis. Its mean is the error from doubling the step there."""
        signs = (-1.0) ** np.arange(self.prior.shape[axis])
        return signs[None, :] if axis else signs[:, None]

    def probability(
        self, holds: Callable[[Array, Array], Array], both_ways: bool = False
    ) -> tuple[Array, Array]:
        """The posterior probability that `holds(a, b)` is true, and an estimate of its error.

        The region is integrated along the lines of the lattice in one direction, with its boundary
        located exactly on each. The error estimate is the change from using every other line only.
        With `both_ways`, each outcome takes the direction in which that estimate is smaller.
        """
        inside = holds(*np.meshgrid(self.a, self.b, indexing="ij"))

        def along(axis: int) -> tuple[Array, Array]:
            if axis == 1:
                weights = _region_weights(holds, inside, self.a, self.b)
            else:
                weights = _region_weights(lambda b, a: holds(a, b), inside.T, self.b, self.a).T
            error = self.expect(weights * self._alternating_signs(1 - axis))
            return np.clip(self.expect(weights), 0, 1), np.abs(error)

        if both_ways:
            (first, first_error), (second, second_error) = along(0), along(1)
            probability = np.where(first_error < second_error, first, second)
            return probability, np.minimum(first_error, second_error)
        # Integrate in the direction in which more of the lines cross the boundary.
        crossed = [np.diff(inside, axis=axis).any(axis=axis).mean() for axis in (0, 1)]
        return along(int(crossed[1] >= crossed[0]))

    def density(self, u: int, v: int) -> tuple[Array, Array]:
        """The posterior of u a + v b, for u and v among −1, 0 and 1.

        Returns evenly spaced points, and each outcome's probability at each: (outcomes, points).
        Because a and b have the same step, these are sums along the diagonals of the lattice.
        """
        if v == 0:
            order = slice(None, None, u)
            return u * self.a[order], (self.control * self.rest / self.total[:, None])[:, order]
        rows = np.arange(len(self.a))[:, None]
        diagonal = u * rows + v * np.arange(len(self.b))  # the point that each cell adds to
        diagonal -= diagonal.min()
        lowest = (u * self.a).min() + (v * self.b).min()
        points = lowest + self.step * np.arange(diagonal.max() + 1)
        mass = np.zeros((len(self.count), len(points)))
        for row, likelihood in enumerate(self.treated):
            outcomes = np.flatnonzero(self.count == row)
            # Only the band of b in which this likelihood is not negligible is summed.
            negligible = 1e-16 * (self.total[outcomes] / len(self.a)).min()
            used = np.flatnonzero(likelihood > negligible)
            if not len(used):
                continue
            band = slice(used[0], used[-1] + 1)
            start, end = diagonal[:, band].min(), diagonal[:, band].max() + 1
            # Shearing turns the diagonals into columns, so that one matrix product sums them.
            sheared = np.zeros((len(self.a), end - start))
            sheared[rows, diagonal[:, band] - start] = self.prior[:, band] * likelihood[band]
            normalised_control = self.control[outcomes] / self.total[outcomes, None]
            mass[outcomes, start:end] = normalised_control @ sheared
        return points, mass


def _region_weights(
    holds: Callable[[Array, Array], Array], inside: Array, lines: Array, points: Array
) -> Array:
    """Quadrature weights, (lines, points), that integrate along each line where `holds` is true.

    `inside` is `holds` at the lattice's points. Each crossing of the boundary is located by
    bisection. The integral up to it is added if the line leaves the region there, and subtracted if
    it enters. A line that ends inside the region starts with its whole integral.
    """
    weights = np.repeat(inside[:, -1:].astype(float), len(points), axis=1)
    line, cell = np.nonzero(np.diff(inside, axis=1))
    if not len(line):
        return weights
    low, high = points[cell], points[cell + 1]
    leaves = inside[line, cell]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        before_crossing = holds(lines[line][None], middle[None])[0] == leaves
        low = np.where(before_crossing, middle, low)
        high = np.where(before_crossing, high, middle)
    np.add.at(weights, line, np.where(leaves, 1, -1)[:, None] * _sinc_weights(low, points))
    return weights


def _sinc_weights(limit: Array, points: Array) -> Array:
    """Quadrature weights, (limits, points), that integrate a smooth function up to each limit.

    They integrate its sinc interpolant: ½ + Si(π (limit − x) / step) / π, where Si is the
    sine integral.
    """
    step = points[1] - points[0]
    sine_integral, _ = special.sici(np.pi * (limit[:, None] - points) / step)
    return 0.5 + sine_integral / np.pi


def moments(points: Array, mass: Array) -> tuple[Array, Array]:
    """The mean and the variance of each outcome's distribution, from `Lattice.density`."""
    mean = mass @ points
    return mean, mass @ points**2 - mean**2


def quantiles(points: Array, mass: Array, levels: tuple[float, ...]) -> list[Array]:
    """Quantiles of each outcome's distribution, from `Lattice.density`: one array for each level.

    The distribution function at a point is the cumulative sum of the masses, plus the
    Euler–Maclaurin correction. A polynomial interpolates it at the ten points around the quantile,
    and Newton's method solves for the level.
    """
    outcomes = np.arange(len(mass))
    cumulative = np.cumsum(mass, axis=1)
    # The correction is a finite-difference stencil of seven masses, so ten points need sixteen.
    stencil = np.array([191 / 120960, -211 / 15120, 7843 / 120960, -1 / 2])
    stencil = np.r_[stencil, -stencil[-2::-1]]
    offsets = np.arange(-7, 9)
    to_coefficients = np.linalg.inv(np.vander(offsets[3:-3], increasing=True))

    results = []
    for level in levels:
        # The last point at which the trapezoid rule's distribution function is below the level.
        cell = np.argmax(cumulative > level, axis=1)
        cell -= cumulative[outcomes, cell] - mass[outcomes, cell] / 2 > level
        nearby = np.clip(cell[:, None] + offsets, 0, len(points) - 1)
        windows = sliding_window_view(mass[outcomes[:, None], nearby], 7, axis=1)
        cdf = cumulative[outcomes[:, None], nearby[:, 3:-3]] + windows @ stencil
        polynomial = to_coefficients @ (cdf - level).T
        derivative = polyder(polynomial)
        root = np.full(len(mass), 0.5)  # in steps from that point
        for _ in range(6):
            value = polyval(root, polynomial, tensor=False)
            slope = polyval(root, derivative, tensor=False)
            root = np.clip(root - value / slope, -1, 2)
        results.append(points[cell] + root * (points[1] - points[0]))
    return results
