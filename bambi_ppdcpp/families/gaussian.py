"""The normal family, with mean μ = η and standard deviation σ.

    log f(y) = −(y − μ)² / (2σ²) − log(σ √(2π))

A Gaussian linear model has closed forms for its posterior (`posterior.gaussian`) and for p_CM
(`congruence.closed_form`), and those are used where they apply. The formulas here serve the steps
that treat every family alike, such as maximum likelihood and prediction.
"""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.traits import RATIO_OF_MEANS, Traits


class Gaussian(Family):
    """Normal outcomes. The `shape` is σ."""

    traits = Traits(
        "gaussian",
        "normal",
        effects={"log": RATIO_OF_MEANS},
        models_mean=True,
        continuous=True,
        normal=True,
    )

    links = ("identity",)
    shape_name = "sigma"
    censorable = False

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return {"sum": rows.y}

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        return -totals["count"] * ((totals["y"] - eta) / shape) ** 2 / 2

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        return -total(totals["count"]) * np.log(shape[..., 0] * np.sqrt(2 * np.pi))

    def start(self, totals: Totals) -> tuple[Array, Array]:
        """The mean of the outcome, and the log of its SD."""
        mean, _ = super().start(totals)
        squares = total(totals["count"] * (totals["y"] - mean[..., None]) ** 2)
        return mean, np.log((squares + 1e-100) / (total(totals["count"]) + 1e-100)) / 2

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """With r = y − μ and the weight w: ∂ℓ/∂η = w r / σ², and ∂ℓ/∂log σ = Σ w (r² / σ² − 1)."""
        precision = (totals["count"] / shape**2)[:, 0]
        residual = (totals["y"] - eta)[:, 0]
        score = precision * residual
        squares = np.sum(score * residual, axis=-1, keepdims=True)
        return Derivatives(
            score=score,
            information=precision + 0 * score,  # broadcast to the shape of the score
            shape_score=squares - total(totals["count"]),
            shape_information=2 * squares[..., None],
            cross_information=2 * score[..., None],
        )

    @property
    def bounded(self) -> bool:
        return False

    def mean(self, eta: Array) -> Array:
        return eta

    def shifted_mean(self, mean: Array, by: float) -> Array:
        return mean + by

    def information(self, eta: Array, shape: Array, uncensored_share: Array) -> Array:
        return np.ones_like(eta) / shape**2

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        sigma = parameters["sigma"]
        return -(((y - parameters["mu"]) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return special.ndtr((parameters["mu"] - y) / parameters["sigma"])

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        p = self.sf(parameters, y)
        if statistic == "lik":  # the density is higher exactly where |Y − μ| < |y − μ|
            p = np.abs(1 - 2 * p)
        return p, p

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return parameters["mu"] + parameters["sigma"] * special.ndtri(uniform)
