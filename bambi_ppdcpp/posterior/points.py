"""Standard uniform and multivariate-t points, which the samplers transform into posterior draws.

Summaries of a posterior use scrambled Sobol points. This is quasi-Monte Carlo: the points cover
the space evenly, so that averages converge faster than with random draws. They depend only on a
seed, and are cached. A fit that hands its draws to the user takes independent random points.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from bambi_ppdcpp.arrays.rows import Array


@dataclass(frozen=True)
class Points:
    """A source of standard points, with `draws` of them for each component of a mixture."""

    source: int | np.random.Generator  # a seed gives Sobol points, and a generator random ones
    draws: int  # a multiple of 16, and for Sobol points a power of two
    # Common random numbers: all components get the same points, so that their errors are alike.
    shared: bool = False

    def uniform(self, components: int, dimensions: int) -> Array:
        """Points in the unit cube: (components, draws, dimensions), or (1, ...) if `shared`."""
        shape = (1 if self.shared else components, self.draws, dimensions)
        if isinstance(self.source, np.random.Generator):
            return self.source.uniform(1e-300, 1, shape)
        return uniform_points(shape[0] * self.draws, dimensions, self.source).reshape(shape)

    def student_t(self, components: int, dimensions: int) -> tuple[Array, Array]:
        """Multivariate-t points, with the same axes as `uniform`, and their log-density."""
        count = self.draws * (1 if self.shared else components)
        if isinstance(self.source, np.random.Generator):
            distribution = student_t(dimensions)
            points = distribution.rvs(count, self.source).reshape(count, dimensions)
            log_density = distribution.logpdf(points)
        else:
            points, log_density = _sobol_student_points(count, dimensions, self.source)
        return points.reshape(-1, self.draws, dimensions), log_density.reshape(-1, self.draws)


@lru_cache(maxsize=8)
def uniform_points(draws: int, dimensions: int, seed: int) -> Array:
    """Scrambled Sobol points, (draws, dimensions), shifted off 0 to keep their quantiles finite."""
    power = int(np.ceil(np.log2(draws)))
    points = qmc.Sobol(dimensions, rng=seed).random_base2(power)[:draws] + 2.0**-31
    points.flags.writeable = False  # the cache shares this array between callers
    return points


@lru_cache(maxsize=8)
def student_t(dimensions: int) -> Any:
    """The importance sampler's standard multivariate t, with heavier tails than a posterior."""
    return stats.multivariate_t(np.zeros(dimensions), df=dimensions + 6)


@lru_cache(maxsize=8)
def _sobol_student_points(draws: int, dimensions: int, seed: int) -> tuple[Array, Array]:
    """Sobol points of `student_t`, made as normal / √(χ² / df), and their log-density."""
    distribution = student_t(dimensions)
    uniform = uniform_points(draws, dimensions + 1, seed)
    chi_square = special.chdtri(distribution.df, uniform[:, -1:])
    points = special.ndtri(uniform[:, :-1]) / np.sqrt(chi_square / distribution.df)
    return points, distribution.logpdf(points)
