"""Negative binomial counts with mean μ and variance μ + μ²/α."""

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Family, Totals, total
from bambi_ppdcpp.families.censoring import add_tail, by_status, safe_log
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.families.outcomes import Parameters


def _log_rising(alpha: Array, y: Array) -> Array:
    """log(Γ(α + y) / (Γ(α) · α^y)), in a form that keeps its digits at a huge α."""
    some = np.maximum(y, 1)
    return (y > 0) * (special.gammaln(some) - special.betaln(some, alpha) - some * np.log(alpha))


class NegativeBinomial(Family):
    links = ("log", "identity")
    shape_name = "alpha"
    discrete = True
    draws = 512

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return by_status(rows) | {"sum": rows.y}

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        def at_least(eta: Array, alpha: Array, y: Array) -> Array:
            own = self.parameters(eta, alpha)
            tail = np.where(y > 0, self.above(own, np.maximum(y - 1, 0)), 1)
            return safe_log(tail, lambda: self.log_density(own, y))

        def at_most(eta: Array, alpha: Array, y: Array) -> Array:
            own = self.parameters(eta, alpha)
            tail = special.betainc(alpha, y + 1, alpha / (alpha + own["mu"]))
            return safe_log(tail, lambda: self.log_density(own, y))

        y, seen, log_mean = totals["y"], totals["seen"], self.log_mean(eta)
        terms = seen * y * log_mean - seen * (y + shape) * np.log1p(np.exp(log_mean) / shape)
        add_tail(terms, "right", at_least, eta, shape, totals)
        add_tail(terms, "left", at_most, eta, shape, totals)
        return terms

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        """Taken once for each distinct count."""
        seen, y = np.broadcast_arrays(totals["seen"][:, 0], totals["y"][:, 0])
        counts, position = np.unique(y, return_inverse=True)
        cell = np.arange(len(y))[:, None] * len(counts) + position.reshape(y.shape)
        frequency = np.bincount(cell.ravel(), seen.ravel(), len(y) * len(counts))
        return (_log_rising(shape, counts) @ frequency.reshape(len(y), -1, 1))[..., 0]

    def constant(self, rows: Rows) -> Array:
        return -special.gammaln(rows.y + 1) * (rows.censoring == 0)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        mean = (total(totals["sum"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(mean), np.zeros_like(mean)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        return mean / (1 + mean / shape)

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        mu, alpha = parameters["mu"], parameters["alpha"]
        free = _log_rising(alpha, y) - special.gammaln(y + 1)
        return free + special.xlogy(y, mu) - (y + alpha) * np.log1p(mu / alpha)

    def above(self, parameters: Parameters, y: Array) -> Array:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return special.betainc(y + 1, alpha, mu / (mu + alpha))

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        mu, alpha = parameters["mu"], parameters["alpha"]
        return np.floor(mu * np.maximum(1 - 1 / alpha, 0)), 50 + mu * (4 + 40 / np.sqrt(alpha))

    def sample(self, parameters: Parameters, uniform: Array) -> Array:
        alpha = np.minimum(parameters["alpha"], 1e8)  # beyond which the probability rounds to 1
        return stats.nbinom.ppf(uniform, alpha, alpha / (alpha + parameters["mu"]))
