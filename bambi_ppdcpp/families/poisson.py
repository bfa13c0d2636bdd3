"""Poisson counts: events · log μ − μ."""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.families.traits import COUNT, RATE_RATIO, Traits


class Poisson(Family):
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
        mean, rise = self.mean(eta), LINKS[self.link].slope(eta)
        slope = (totals["events"] / mean - totals["count"]) * rise
        return Derivatives.without_shape(slope[:, 0], (totals["count"] * rise**2 / mean)[:, 0])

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
        """By stepping from a Cornish-Fisher guess, since SciPy's quantile function is slow."""
        mu, z = parameters["mu"], special.ndtri(uniform)
        y = np.maximum(np.floor(mu + np.sqrt(mu) * z + (z**2 + 2) / 6), 0)
        cdf, mass = special.pdtr(y, mu), np.exp(self.log_density(parameters, y))
        for _ in range(25):
            up, down = cdf < uniform, (cdf - mass >= uniform) & (y > 0)
            if not (up.any() or down.any()):
                break
            above = mass * mu / (y + 1)
            cdf = cdf + up * above - down * mass
            mass = np.where(up, above, np.where(down, mass * y / mu, mass))
            y = y + up - down
        return y
