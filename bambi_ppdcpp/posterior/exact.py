"""The conjugate posterior of a Gaussian linear model under the reference prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, Sufficient, sum_squares, times
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.spec import Part, Spec
from bambi_ppdcpp.posterior.summaries import Draws, Estimate

IMPROPER_GAUSSIAN = (
    "the rows are too few, or leave zero residual variance, for the reference prior to give a "
    "proper posterior. Add rows, give `known_sigma`, or use proper priors."
)


def reduce_gaussian(spec: Spec, parts: Sequence[Part], shifts: Array | None = None) -> Sufficient:
    """`shifts`, (parts, columns), adds columns to the design that are constant within each part."""
    pieces = []
    for number, (rows, alpha, historical) in enumerate(parts):
        if shifts is None or not shifts.size:
            piece = Sufficient.of(rows, alpha)
        else:
            piece = Sufficient.with_constants(rows, alpha, shifts[number])
        pieces.append(piece.divided(spec.sigma(historical)))
    return Sufficient.total(pieces)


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
        variance = sum_squares(times(self.fit.space.root.mT, vector))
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

    def log_evidence(self, data: Sufficient) -> Array:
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
