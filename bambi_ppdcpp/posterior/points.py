"""Standard points to draw from: evenly spread for summaries, or independent for a fit."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from bambi_ppdcpp.arrays.rows import Array


@lru_cache(maxsize=8)
def uniform_points(draws: int, dimensions: int, seed: int) -> Array:
    """Scrambled Sobol points inside the unit cube."""
    power = int(np.ceil(np.log2(draws)))
    points = qmc.Sobol(dimensions, rng=seed).random_base2(power)[:draws] + 2.0**-31
    points.flags.writeable = False
    return points


@lru_cache(maxsize=8)
def student(dimensions: int) -> Any:
    """Its tails outlast a posterior's."""
    return stats.multivariate_t(np.zeros(dimensions), df=dimensions + 6)


@lru_cache(maxsize=8)
def _student_points(draws: int, dimensions: int, seed: int) -> tuple[Array, Array]:
    law, uniform = student(dimensions), uniform_points(draws, dimensions + 1, seed)
    points = special.ndtri(uniform[:, :-1]) / np.sqrt(
        special.chdtri(law.df, uniform[:, -1:]) / law.df
    )
    return points, law.logpdf(points)


@dataclass(frozen=True)
class Points:
    """`draws` points for each component: Sobol points for a seed, or random ones for a generator.

    `draws` is a multiple of 16, and for a seed a power of two.
    """

    source: int | np.random.Generator
    draws: int
    shared: bool = False  # by all components, so that their errors are alike

    def uniform(self, components: int, dimensions: int) -> Array:
        shape = (1 if self.shared else components, self.draws, dimensions)
        if isinstance(self.source, np.random.Generator):
            return self.source.uniform(1e-300, 1, shape)
        return uniform_points(shape[0] * self.draws, dimensions, self.source).reshape(shape)

    def student(self, components: int, dimensions: int) -> tuple[Array, Array]:
        """Multivariate-t points, and their log-density."""
        count = self.draws * (1 if self.shared else components)
        if isinstance(self.source, np.random.Generator):
            law = student(dimensions)
            points = law.rvs(count, self.source).reshape(count, dimensions)
            log_density = law.logpdf(points)
        else:
            points, log_density = _student_points(count, dimensions, self.source)
        return points.reshape(-1, self.draws, dimensions), log_density.reshape(-1, self.draws)
