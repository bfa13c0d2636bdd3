"""The Poisson family: counts with mean and variance μ.

    log f(y) = y log μ − μ − log y!

Under the log link, an exposure enters through the offset, as its log.
"""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.families.traits import COUNT, RATE_RATIO, Traits


class Poisson(Family):
    """Poisson counts. There is no shape."""

    traits = Traits(
        "poisson",
        "Poisson",
        COUNT,
        {"log": RATE_RATIO},
        models_mean=True,
        count=True,
        additive=True,
        conjugate_prior="Gamma",
    )

    links = ("log", "identity")
    discrete = True
    censorable = False

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return {"events": rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return True

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        return totals["events"] * self.log_mean(eta) - totals["count"] * self.mean(eta)

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows.y + 1)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        rate = (total(totals["events"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(rate), np.zeros((len(rate), 0))

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """The score (y / μ − 1) μ′, and the expected information μ′² / μ, where μ′ = dμ/dη."""
        mean, mean_slope = self.mean(eta), LINKS[self.link].slope(eta)
        score = (totals["events"] / mean - totals["count"]) * mean_slope
        information = totals["count"] * mean_slope**2 / mean
        return Derivatives.without_shape(score[:, 0], information[:, 0])

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return mean

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        mu = parameters["mu"]
        return special.xlogy(y, mu) - mu - special.gammaln(y + 1)

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return special.pdtrc(y, parameters["mu"])

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        return np.floor(parameters["mu"]), 4 * parameters["mu"] + 50

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """The smallest y with Pr(Y ≤ y) ≥ `uniform`.

        SciPy's quantile function is slow. This starts from the Cornish–Fisher approximation and
        steps up or down, using the recurrence f(y + 1) = f(y) μ / (y + 1).
        """
        mu, z = parameters["mu"], special.ndtri(uniform)
        y = np.maximum(np.floor(mu + np.sqrt(mu) * z + (z**2 + 2) / 6), 0)
        cdf, mass = special.pdtr(y, mu), np.exp(self.log_density(parameters, y))
        for _ in range(25):
            up = cdf < uniform
            down = (cdf - mass >= uniform) & (y > 0)
            if not (up.any() or down.any()):
                break
            next_mass = mass * mu / (y + 1)
            cdf = cdf + up * next_mass - down * mass
            mass = np.where(up, next_mass, np.where(down, mass * y / mu, mass))
            y = y + up - down
        return y
