"""The conjugate posterior of a Gaussian linear model under the reference prior."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, Sufficient, sum_squares
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.posterior.importance import uniform_points
from bambi_ppdcpp.posterior.summaries import Draws, Estimate


@dataclass(frozen=True)
class ExactPosterior:
    """Multivariate t around the weighted least-squares fit, or normal if σ is known.

    A known σ is already divided out of the data, so it counts as 1 here.
    """

    fit: LeastSquares
    known_sigma: bool
    _t_quantiles: dict[float, Array] = field(default_factory=dict)  # slow, and shared by columns

    @classmethod
    def of(cls, data: Sufficient, scale: Array, known_sigma: bool) -> "ExactPosterior":
        return cls(LeastSquares.of(data, scale), known_sigma)

    @property
    def proper(self) -> Array:
        identified = self.fit.space.rank == self.fit.coef.shape[-1]
        return identified & (self.known_sigma | np.isfinite(self.fit.variance))

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        mean, df = self.fit.coef[..., column], self.fit.df
        scale = np.sqrt(sum_squares(self.fit.space.root[..., column, :]))
        level = (1 + ci_prob) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.known_sigma:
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

    def sample(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Independent draws of the coefficients, (trials, draws, p), and of σ."""
        trials, p = self.fit.coef.shape
        sigma = np.ones((trials, draws))
        if not self.known_sigma:
            chi_square = rng.chisquare(self.fit.df[:, None], (trials, draws))
            sigma = np.sqrt(self.fit.rss[:, None] / chi_square)
        return self._coefficients(rng.standard_normal((trials, draws, p)), sigma), sigma

    def spread_draws(self, seed: int, draws: int) -> Draws:
        """Evenly spread draws, for functions of several coefficients."""
        points = uniform_points(draws, self.fit.coef.shape[-1] + 1, seed)
        sigma = np.ones((1, draws))
        if not self.known_sigma:
            sigma = np.sqrt(sigma_squared_quantiles(self.fit, points[:, -1]))
        values = self._coefficients(special.ndtri(points[:, :-1]), sigma)
        return Draws(values, np.full((1, draws), 1 / draws))

    def _coefficients(self, normal: Array, sigma: Array) -> Array:
        return self.fit.coef[:, None] + sigma[..., None] * (normal @ self.fit.space.root.mT)

    def log_evidence(self, data: Sufficient) -> Array:
        """The log of the integral of likelihood times prior; infinite if it diverges.

        Directions that the data cannot see add a constant, which is left out.
        """
        space, df, rss = self.fit.space, self.fit.df, self.fit.rss
        value = -df / 2 * np.log(2 * np.pi) - space.volume - np.log(space.scale).sum(axis=-1)
        if self.known_sigma:
            return value - data.log_sigma - rss / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            value = value + special.gammaln(df / 2) - df / 2 * np.log(rss / 2) - np.log(2)
        return np.where(np.isfinite(self.fit.variance), value, np.inf)


def sigma_squared_quantiles(fit: LeastSquares, levels: Array) -> Array:
    """Quantiles, (trials, levels), of σ² under the reference prior."""
    distinct, index = np.unique(fit.df, return_inverse=True)
    chi_square = special.chdtri(distinct[:, None], levels)[index]
    return (fit.variance * fit.df)[:, None] / chi_square
