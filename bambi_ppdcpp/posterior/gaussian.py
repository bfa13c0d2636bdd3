"""The posterior of a Gaussian linear model.

Under the reference prior it is conjugate. Under normal priors the coefficients integrate out
exactly given σ, which leaves one dimension to quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import (
    LeastSquares,
    SufficientStatistics,
    column_scale,
    matvec,
    sum_squares,
    triangular_factor,
)
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior, ShapePrior, null_space_root
from bambi_ppdcpp.posterior.summaries import Draws, Estimate

IMPROPER_GAUSSIAN = (
    "the rows are too few, or leave zero residual variance, for the reference prior to give a "
    "proper posterior. Add rows, give `known_sigma`, or use proper priors."
)


def reduce_gaussian(
    spec: ModelSpec, parts: Sequence[WeightedRows], shifts: Array | None = None
) -> SufficientStatistics:
    """`shifts`, (parts, columns), adds columns to the design that are constant within each part."""
    pieces = []
    for number, (rows, alpha, historical) in enumerate(parts):
        if shifts is None or not shifts.size:
            piece = SufficientStatistics.of(rows, alpha)
        else:
            piece = SufficientStatistics.with_constants(rows, alpha, shifts[number])
        pieces.append(piece.divided(spec.sigma(historical)))
    return SufficientStatistics.total(pieces)


@dataclass(frozen=True)
class ExactPosterior:
    """Multivariate t around the weighted least-squares fit, or normal if σ is known.

    A known σ is already divided out of the data.
    """

    fit: LeastSquares
    known_sigma: float | None
    points: Points = field(default_factory=lambda: Points(0, 1024))
    _t_quantiles: dict[float, Array] = field(default_factory=dict)  # slow, and shared by columns

    method = "exact"
    informative_weight = np.full(1, np.nan)

    @property
    def failures(self) -> dict[str, Array]:
        identified = self.fit.space.rank == self.fit.coef.shape[-1]
        has_sigma = (self.known_sigma is not None) | np.isfinite(self.fit.variance)
        return {IMPROPER_GAUSSIAN: ~(identified & has_sigma)}

    def moments(self, vector: Array) -> tuple[Array, Array]:
        """The mean and the variance of a linear function of the coefficients."""
        vector, df = vector[:, : self.fit.coef.shape[-1]], self.fit.df
        variance = sum_squares(matvec(self.fit.space.root.mT, vector))
        if self.known_sigma is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = variance * self.fit.variance * df / np.maximum(df - 2, 0)
        return np.sum(vector * self.fit.coef, axis=-1), variance

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        if column >= self.fit.coef.shape[-1]:
            return self.draws.estimate(column, ref_val, ci_prob)
        mean, df = self.fit.coef[..., column], self.fit.df
        scale = np.sqrt(sum_squares(self.fit.space.root[..., column, :]))
        level = (1 + ci_prob) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.known_sigma is not None:
                sd, half = scale, scale * special.ndtri(level)
                above = special.ndtr((mean - ref_val) / scale)
            else:
                scale = scale * np.sqrt(self.fit.variance)
                sd = scale * np.sqrt(df / np.maximum(df - 2, 0))
                if level not in self._t_quantiles:
                    self._t_quantiles[level] = special.stdtrit(df, level)
                half = scale * self._t_quantiles[level]
                above = special.stdtr(df, (mean - ref_val) / scale)
        return Estimate(mean, sd, mean - half, mean + half, above)

    def sample(self, rng: np.random.Generator, draws: int) -> Array:
        """Independent draws of the coefficients and σ: (trials, draws, p + 1)."""
        trials, p = self.fit.coef.shape
        sigma = np.ones((trials, draws))
        if self.known_sigma is None:
            chi_square = rng.chisquare(self.fit.df[:, None], (trials, draws))
            sigma = np.sqrt(self.fit.rss[:, None] / chi_square)
        return self._place(rng.standard_normal((trials, draws, p)), sigma)

    @cached_property
    def draws(self) -> Draws:
        """Evenly spread draws, for functions of several coefficients."""
        points = self.points.uniform(1, self.fit.coef.shape[-1] + 1)[0]
        sigma = np.ones((len(self.fit.coef), len(points)))
        if self.known_sigma is None:
            sigma = sigma * np.sqrt(sigma_squared_quantiles(self.fit, points[:, -1]))
        values = self._place(special.ndtri(points[:, :-1]), sigma)
        return Draws(values, np.full((1, len(points)), 1 / len(points)))

    def _place(self, normal: Array, sigma: Array) -> Array:
        beta = self.fit.coef[:, None] + sigma[..., None] * (normal @ self.fit.space.root.mT)
        return np.concatenate([beta, sigma[..., None] * (self.known_sigma or 1)], axis=-1)

    def log_evidence(self, data: SufficientStatistics) -> Array:
        """The log of the integral of likelihood times prior; infinite if it diverges.

        Directions that the data cannot see add a constant, which is left out.
        """
        space, df, rss = self.fit.space, self.fit.df, self.fit.rss
        value = -df / 2 * np.log(2 * np.pi) - space.volume - np.log(space.scale).sum(axis=-1)
        if self.known_sigma is not None:
            return value - data.log_sigma - rss / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            value = value + special.gammaln(df / 2) - df / 2 * np.log(rss / 2) - np.log(2)
        return np.where(np.isfinite(self.fit.variance), value, np.inf)


def sigma_squared_quantiles(fit: LeastSquares, levels: Array) -> Array:
    """Quantiles, (trials, levels), of σ² under the reference prior."""
    distinct, index = np.unique(fit.df, return_inverse=True)
    chi_square = special.chdtri(distinct[:, None], levels)[index]
    return (fit.variance * fit.df)[:, None] / chi_square


NODES = 161
NEGLIGIBLE = 30.0  # a log-density this far below its peak holds no mass


class GaussianPosterior:
    """The posterior for weighted rows. A known σ is already divided out, and counts as 1.

    `scale` is the size of each column. Evidences are comparable when they share it.
    """

    def __init__(
        self, data: SufficientStatistics, prior: CoefficientPrior, sigma: ShapePrior, scale: Array
    ):
        self.data, self.prior = data, prior
        X = data.R[..., :-1] - data.R[..., :1] * prior.centre[:, None, :]
        y = data.R[..., -1] - matvec(X, prior.loc)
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
        pins = null_space_root(self.prior.flat, X, np.ones((1, p + 1)), columns)
        root = concat_rows(
            [np.eye(p) / self.prior.scale[:, None, :], pins]
        )  # of the prior's precision
        whiten = np.linalg.inv(triangular_factor(concat_rows([X, root])))
        U, singular, Vt = np.linalg.svd(X @ whiten)
        self.basis = whiten @ Vt.mT
        self.singular, self.rotated = singular, matvec(U.mT, y)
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

    def at_modal_sigma(self, vector: Array) -> tuple[Array, Array, Array]:
        """The mean and the SD of a linear function of the centred coefficients there, and σ."""
        node = np.take_along_axis(self.grid, self.log_mass.argmax(-1, keepdims=True), axis=-1)
        mean, sd = (values[:, 0] for values in self._given(node))
        loading = matvec(self.basis.mT, vector)
        centre = np.sum(vector * self.prior.loc, axis=-1) + np.sum(loading * mean, axis=-1)
        return centre, np.sqrt(sum_squares(loading * sd)), np.exp(node[:, 0]) * self.unit
