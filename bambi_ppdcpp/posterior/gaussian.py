"""A Gaussian linear model with normal or flat priors on the coefficients, and any prior on σ.

Given σ the coefficients integrate out exactly, which leaves one dimension to quadrature.
"""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import (
    LeastSquares,
    Sufficient,
    column_scale,
    sum_squares,
    times,
    triangle,
)
from bambi_ppdcpp.arrays.rows import Array, join
from bambi_ppdcpp.posterior.priors import CoefficientPrior, ShapePrior, blind_directions

NODES = 161
NEGLIGIBLE = 30.0  # a log-density this far below its peak holds no mass


class GaussianPosterior:
    """The posterior for weighted rows. A known σ is already divided out, and counts as 1.

    `scale` is the size of each column. Evidences are comparable when they share it.
    """

    def __init__(self, data: Sufficient, prior: CoefficientPrior, sigma: ShapePrior, scale: Array):
        self.data, self.prior = data, prior
        X = data.R[..., :-1] - data.R[..., :1] * prior.centre[:, None, :]
        y = data.R[..., -1] - times(X, prior.loc)
        y = y * np.ones((len(prior.scale), 1))
        self.unit = np.ones(len(y))
        if sigma.size:
            # The coordinates are exact only near this σ, so it must not be a rounding error.
            fit = LeastSquares.of(data, column_scale(data.R[..., :-1]))
            spread = np.sqrt(np.where(fit.perfect, sum_squares(y), fit.rss))
            self.unit = np.where(spread > 0, spread / np.sqrt(data.count + 1e-300), 1.0)
        unit = self.unit[:, None]
        self._diagonalise(X / unit[..., None], y / unit, scale / unit)
        self.improper = np.zeros(len(y), dtype=bool)
        if not sigma.size:
            self.grid = np.zeros((len(y), 1))
            self.log_mass = self._log_likelihood(self.grid) - data.log_sigma[:, None]
        else:
            self._integrate(sigma)

    def _diagonalise(self, X: Array, y: Array, columns: Array) -> None:
        """Find coordinates in which both the prior and the likelihood are diagonal."""
        p = X.shape[-1]
        pins = blind_directions(self.prior.flat, X, np.ones((1, p + 1)), columns)
        root = join([np.eye(p) / self.prior.scale[:, None, :], pins])  # of the prior's precision
        whiten = np.linalg.inv(triangle(join([X, root])))
        U, singular, Vt = np.linalg.svd(X @ whiten)
        self.basis = whiten @ Vt.mT
        self.singular, self.rotated = singular, times(U.mT, y)
        self.prior_precision = sum_squares((root @ self.basis).mT)
        scale = self.prior.scale[:, ~self.prior.flat]
        self.constant = (
            np.linalg.slogdet(whiten)[1]
            - np.log(scale).sum(axis=-1)
            + (self.prior.flat.sum() - self.data.count) / 2 * np.log(2 * np.pi)
        )

    def _precision(self, grid: Array) -> tuple[Array, Array]:
        """The likelihood's and the posterior's precision at each log(σ / unit)."""
        noise = np.exp(-2 * grid)[..., None]
        return noise, noise * self.singular[:, None] ** 2 + self.prior_precision[:, None]

    def _log_likelihood(self, grid: Array) -> Array:
        """The log-likelihood with the coefficients integrated out."""
        noise, precision = self._precision(grid)
        misfit = (self.rotated[:, :-1] ** 2 * self.prior_precision)[:, None] / precision
        square = noise[..., 0] * (misfit.sum(axis=-1) + self.rotated[:, -1:] ** 2)
        log_sigma = grid + np.log(self.unit)[:, None]
        value = self.constant[:, None] - self.data.count[:, None] * log_sigma
        return value - (square + np.log(precision).sum(axis=-1)) / 2

    def _integrate(self, sigma: ShapePrior) -> None:
        """Narrow a grid of log σ down to where the mass is, then apply the trapezoid rule."""
        low, high = np.full(len(self.unit), -40.0), np.full(len(self.unit), 40.0)
        trial = np.arange(len(low))
        for attempt in range(3):
            self.grid = np.linspace(low, high, NODES, axis=-1)
            log_sigma = self.grid + np.log(self.unit)[:, None]
            density = self._log_likelihood(self.grid) + sigma.logpdf(log_sigma[..., None])
            self.log_mass = density + np.log((high - low) / (NODES - 1))[:, None]
            if attempt == 0 and not sigma.proper:
                self.improper = density[:, [0, -1]].max(axis=-1) > density.max(axis=-1) - 10
            held = density > density.max(axis=-1, keepdims=True) - NEGLIGIBLE
            first, last = held.argmax(axis=-1), NODES - 1 - held[:, ::-1].argmax(axis=-1)
            low = self.grid[trial, np.maximum(first - 1, 0)]
            high = self.grid[trial, np.minimum(last + 1, NODES - 1)]

    @property
    def log_evidence(self) -> Array:
        return special.logsumexp(self.log_mass, axis=-1)

    def _given(self, log_sigma: Array) -> tuple[Array, Array]:
        """The mean and the SD of each diagonal coordinate, at each log(σ / unit)."""
        noise, precision = self._precision(log_sigma)
        mean = noise * (self.singular * self.rotated[:, :-1])[:, None] / precision
        return mean, 1 / np.sqrt(precision)

    def place(self, normal: Array, levels: Array) -> tuple[Array, Array]:
        """The centred coefficients and σ, from standard normal points and quantiles of σ."""
        log_sigma, shape = self.grid, (len(self.unit), levels.shape[1])
        if self.grid.shape[1] > 1:
            mass = special.softmax(self.log_mass, axis=-1)
            below = np.cumsum(mass, axis=-1) - mass / 2
            log_sigma = np.array(
                list(map(np.interp, np.broadcast_to(levels, shape), below, self.grid))
            )
        mean, sd = self._given(log_sigma)
        sigma = np.broadcast_to(np.exp(log_sigma) * self.unit[:, None], shape)
        return self.prior.loc[:, None] + (mean + sd * normal) @ self.basis.mT, sigma

    def at_likeliest_sigma(self, vector: Array) -> tuple[Array, Array, Array]:
        """The mean and the SD of a linear function of the centred coefficients there, and σ."""
        node = np.take_along_axis(self.grid, self.log_mass.argmax(-1, keepdims=True), axis=-1)
        mean, sd = (values[:, 0] for values in self._given(node))
        loading = times(self.basis.mT, vector)
        centre = np.sum(vector * self.prior.loc, axis=-1) + np.sum(loading * mean, axis=-1)
        return centre, np.sqrt(sum_squares(loading * sd)), np.exp(node[:, 0]) * self.unit
