"""The posterior mean, SD and interval of an estimand, for many outcomes of two binary arms.

An estimand such as a risk difference is a non-linear function g(a, b) of the arms' linear
predictors. Its moments are sums over the lattice of `posterior.quadrature`. Its quantiles come from
the distribution function

    F(c) = Pr(g(a, b) ≤ c | outcome),

which the lattice gives for all the outcomes at once. F is evaluated at a set of values c that they
share, and which is refined wherever some outcome's quantile lies in too wide a gap. Each quantile
is then interpolated as a function of Φ⁻¹(F), in which it is nearly linear.
"""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands.standardisation import Standardisation
from bambi_ppdcpp.posterior.quadrature.two_arms import Lattice, TwoArmModel

FIRST_VALUES = 17  # of c
MAX_REFINEMENTS = 10
MAX_GAP = 0.6  # in Φ⁻¹(F), between the two values of c around a quantile
MAX_ERROR = 1e-3  # of F at those values, by the lattice's bound, which is usually far too large


def summarise_estimand(
    arms: TwoArmModel, lattice: Lattice, standardisation: Standardisation, levels: tuple[float, ...]
) -> tuple[list[Array], Array]:
    """Each outcome's mean, SD and quantiles at `levels`; and whether they are accurate."""
    estimand = standardisation.estimand
    # With no covariates, one level is a control and the other a treated patient.
    reference_is_control = np.array_equal(standardisation.X[0, 0, 0], arms.X[0])

    def value(a: Array, b: Array) -> Array:
        risks = arms.family.mean(a), arms.family.mean(b)
        return estimand.contrast(*(risks if reference_is_control else risks[::-1]))

    def working_value(a: Array, b: Array) -> Array:
        """A ratio's logarithm is nearer to normal."""
        return np.log(value(a, b)) if estimand.is_ratio else value(a, b)

    def mean_and_sd(values: Array) -> tuple[Array, Array]:
        mean = lattice.expect(values)
        return mean, np.sqrt(np.maximum(lattice.expect(values**2) - mean**2, 0))

    def cdf(limit: float) -> tuple[Array, Array]:
        return lattice.probability(lambda a, b: working_value(a, b) <= limit, both_ways=True)

    # An outcome that does not fit the lattice is about to be tried again, and is ignored here.
    fits = ~np.logical_or(*lattice.too_small_or_coarse())
    points = np.meshgrid(lattice.a, lattice.b, indexing="ij")
    moments = mean_and_sd(value(*points))
    if not fits.any():
        return [*moments, *np.full((len(levels), len(fits)), np.nan)], fits
    # By Cantelli's inequality, every quantile lies within this many SDs of the mean.
    reach = np.sqrt(1 / min(*levels, 1 - max(levels)))
    centre, spread = (moment[fits] for moment in mean_and_sd(working_value(*points)))
    ends = np.min(centre - reach * spread), np.max(centre + reach * spread)

    known: dict[float, tuple[Array, Array]] = {}
    new_limits = np.linspace(*ends, FIRST_VALUES)
    for _ in range(MAX_REFINEMENTS):
        known |= {limit: cdf(limit) for limit in new_limits.tolist()}
        limits = np.array(sorted(known))
        probability, error = np.transpose([known[limit] for limit in limits], (1, 2, 0))
        z = special.ndtri(np.clip(np.nan_to_num(probability), 1e-12, 1 - 1e-12))
        # For each level and outcome, the last limit below the quantile.
        below = np.sum(z < special.ndtri(levels)[:, None, None], axis=-1) - 1
        below = below.clip(0, len(limits) - 2)
        outcomes = np.arange(len(z))
        too_wide = z[outcomes, below + 1] - z[outcomes, below] > MAX_GAP
        gaps = np.unique(below[too_wide & fits])
        new_limits = (limits[gaps] + limits[gaps + 1]) / 2
        if not len(gaps):
            break

    largest_error = np.maximum(error[outcomes, below], error[outcomes, below + 1])
    accurate = np.all(~too_wide & (largest_error < MAX_ERROR), axis=0)
    quantiles = [
        _interpolate(z, limits, start, special.ndtri(level))
        for start, level in zip(below, levels, strict=True)
    ]
    return [*moments, *(np.exp(quantiles) if estimand.is_ratio else quantiles)], accurate


def _interpolate(z: Array, limits: Array, below: Array, target: float) -> Array:
    """The limit at which each row of `z` equals `target`, between the limits `below` and the next.

    It is Lagrange's cubic through the four nearest points. Where one of the outer two is so far in
    a tail that its z was cut off, it is the straight line through the inner two.
    """
    outcomes = np.arange(len(z))
    nearest = (below[:, None] - 1).clip(0, len(limits) - 4) + np.arange(4)
    nodes = z[outcomes[:, None], nearest]
    cubic = np.zeros(len(z))
    for k in range(4):
        others = np.delete(nodes, k, axis=1)
        cubic += limits[nearest[:, k]] * np.prod((target - others) / (nodes[:, [k]] - others), 1)
    low, high = z[outcomes, below], z[outcomes, below + 1]
    line = limits[below] + np.diff(limits)[below] * (target - low) / (high - low)
    is_inside = (limits[below] <= cubic) & (cubic <= limits[below + 1])
    return np.where(is_inside & (np.abs(nodes).max(axis=1) < 7), cubic, line)
