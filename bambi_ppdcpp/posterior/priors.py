"""Initial priors in a form that NumPy can evaluate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import RowSpace
from bambi_ppdcpp.arrays.rows import Array, join, pick


@dataclass(frozen=True)
class CoefficientPrior:
    """Independent Student-t priors on the coefficients of the centred design.

    Infinite `nu` makes a prior normal, and an infinite `scale` makes it flat. `nu` has shape
    (p,) and the others (trials, p). The intercept, if there is one, comes first.
    """

    loc: Array
    scale: Array
    nu: Array
    centre: Array  # what Bambi subtracts from each column; zero for the intercept

    @property
    def flat(self) -> Array:
        return np.isinf(self.scale[0])

    @property
    def normal(self) -> bool:
        return bool(np.isinf(self.nu).all())

    def select(self, trials: Array | slice) -> "CoefficientPrior":
        loc, scale, centre = (pick(v, trials) for v in (self.loc, self.scale, self.centre))
        return replace(self, loc=loc, scale=scale, centre=centre)

    def precision(self, theta: Array) -> Array:
        """The c for which the gradient of the log-density is −c (θ − loc)."""
        z = (theta - self.loc) / self.scale
        return (1 + 1 / self.nu) / (1 + z**2 / self.nu) / self.scale**2

    def logpdf(self, theta: Array) -> Array:
        """The log-density of draws with shape (trials, draws, p)."""
        total = np.zeros(theta.shape[:2])
        for j in np.flatnonzero(~self.flat):
            scale, nu = self.scale[:, j, None], self.nu[j]
            square = ((theta[..., j] - self.loc[:, j, None]) / scale) ** 2
            if np.isinf(nu):
                total -= square / 2 + np.log(scale * np.sqrt(2 * np.pi))
            else:
                total -= (nu + 1) / 2 * np.log1p(square / nu)
                total -= np.log(scale * np.sqrt(nu)) + special.betaln(0.5, nu / 2)
        return total

    def uncentre(self, theta: Array) -> Array:
        """Draws (trials, draws, p) as coefficients of the design as the user wrote it."""
        beta = theta.copy()
        beta[..., 0] -= (theta @ self.centre[..., None])[..., 0]
        return beta


def blind_directions(flat: Array, X: Array, used: Array, scale: Array) -> Array:
    """A precision matrix on the directions that neither the `used` rows nor a prior can see.

    Controls alone say nothing of a treatment effect with a flat prior. Pinning such a direction
    makes the posterior proper, and changes no prediction at a comparable row.
    """
    p = X.shape[-1]
    if not flat.any():
        return np.zeros((1, p, p))
    design = join([X, np.diag(~flat)[None] * scale[:, None, :]])
    null = RowSpace.of(design, join([used, np.ones((1, p))]), scale).null * scale[..., None]
    return null @ null.mT


@dataclass(frozen=True)
class SigmaPrior:
    """The prior on a Gaussian model's σ."""

    logpdf: Callable[[Array], Array]  # of σ with shape (trials, points)
    proper: bool = True


def _reciprocal(sigma: Array) -> Array:
    return -np.log(sigma)


# The paper's 1/σ² on σ², which is 1/σ on σ.
REFERENCE_SIGMA = SigmaPrior(_reciprocal, proper=False)
