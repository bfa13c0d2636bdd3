"""Normal outcomes. Their posteriors and p_CM have closed forms, which the engine prefers."""

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, total
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.families.traits import RATIO_OF_MEANS, Traits


class Gaussian(Family):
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
        mean, _ = super().start(totals)
        squares = total(totals["count"] * (totals["y"] - mean[..., None]) ** 2)
        return mean, np.log((squares + 1e-100) / (total(totals["count"]) + 1e-100)) / 2

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        precision, residual = (totals["count"] / shape**2)[:, 0], (totals["y"] - eta)[:, 0]
        slope = precision * residual
        squares = np.sum(slope * residual, axis=-1, keepdims=True)
        shape_slope = squares - total(totals["count"])
        return Derivatives(
            slope, precision + 0 * slope, shape_slope, 2 * squares[..., None], 2 * slope[..., None]
        )

    @property
    def bounded(self) -> bool:
        return False

    def mean(self, eta: Array) -> Array:
        return eta

    def moved_mean(self, mean: Array, by: float) -> Array:
        return mean + by

    def information(self, eta: Array, shape: Array, seen: Array) -> Array:
        return np.ones_like(eta) / shape**2

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        sigma = parameters["sigma"]
        return -(((y - parameters["mu"]) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def sf(self, parameters: Parameters, y: Array) -> Array:
        return special.ndtr((parameters["mu"] - y) / parameters["sigma"])

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        p = self.sf(parameters, y)
        p = np.abs(1 - 2 * p) if statistic == "lik" else p
        return p, p

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return parameters["mu"] + parameters["sigma"] * special.ndtri(uniform)
