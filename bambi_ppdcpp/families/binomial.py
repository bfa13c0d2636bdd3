"""Bernoulli and binomial outcomes: successes · log p + failures · log(1 − p)."""

from dataclasses import replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, sum_over_rows, total
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Parameters
from bambi_ppdcpp.families.links import LINKS, TINY, exp, softplus
from bambi_ppdcpp.families.traits import COUNT, HAZARD_RATIO, RISK_MEASURES, Support, Traits

# The self-adapting mixture keeps a moved risk this far from 0 and 1, as the SAMprior package does,
# unless the risk is itself rare.
LOWEST_RISK, RARE_RISK = 0.01, 0.04


class Binomial(Family):
    traits = Traits(
        "binomial",
        support=COUNT,
        effects=RISK_MEASURES | {"cloglog": HAZARD_RATIO},
        models_mean=True,
        binary=True,
        takes_censoring=False,
        conjugate_prior="Beta",
    )

    links = ("logit", "probit", "cloglog", "identity")
    discrete = True
    max_mean = 1
    censorable = False

    def statistics(self, rows: Rows) -> dict[str, Array]:
        return {"successes": rows.y, "failures": rows.size - rows.y}

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        return True

    def _log_risks(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 − p)."""
        if self.link == "logit":
            failure = -softplus(eta)
            return eta + failure, failure
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta)
        if self.link == "cloglog":
            return np.log(-np.expm1(-exp(eta))), -exp(eta)
        return np.log(self.mean(eta)), np.log1p(-self.mean(eta))

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        success, failure = self._log_risks(eta)
        return totals["successes"] * success + totals["failures"] * failure

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if self.link != "logit":
            return super().summed_terms(eta, shape, totals)
        return sum_over_rows(eta, totals["successes"]) - sum_over_rows(
            softplus(eta), totals["count"]
        )

    def constant(self, rows: Rows) -> Array:
        return -np.log1p(rows.size) - special.betaln(rows.y + 1, rows.size - rows.y + 1)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        risk = (total(totals["successes"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(risk), np.zeros((len(risk), 0))

    def _slopes(self, eta: Array) -> tuple[Array, Array]:
        """The slopes of log p and of −log(1 − p)."""
        if self.link == "logit":
            return self.mean(-eta), self.mean(eta)
        if self.link == "cloglog":
            return exp(eta) / np.expm1(np.minimum(exp(eta), 500)), exp(eta)
        log_slope = -(eta**2 + np.log(2 * np.pi)) / 2 if self.link == "probit" else 0
        success, failure = self._log_risks(eta)
        return np.exp(log_slope - success), np.exp(log_slope - failure)

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        up, down = self._slopes(eta)
        slope = totals["successes"] * up - totals["failures"] * down
        return Derivatives.without_shape(slope[:, 0], (totals["count"] * up * down)[:, 0])

    def mean(self, eta: Array) -> Array:
        return np.clip(eta, TINY, 1 - TINY) if self.bounded else LINKS[self.link].mean(eta)

    def moved_mean(self, mean: Array, by: float) -> Array:
        room = mean if by < 0 else 1 - mean  # the distance to the end that the risk moves towards
        left = room - abs(by)
        if_rare = np.where(left > 0, left, room * LOWEST_RISK / RARE_RISK)
        left = np.where(room < RARE_RISK, if_rare, np.maximum(left, LOWEST_RISK))
        return left if by < 0 else 1 - left

    def information(self, eta: Array, shape: Array, seen: Array) -> Array:
        up, down = self._slopes(eta)
        return up * down

    @property
    def outcome(self) -> CategoricalOutcome:
        return BinaryOutcome()

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        return {"p": self.mean(eta)}

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """One trial of a row."""
        return (uniform > 1 - parameters["p"]).astype(float)


class Bernoulli(Binomial):
    traits = replace(
        Binomial.traits,
        name="bernoulli",
        title="Bernoulli",
        support=Support("0 or 1", 0, 1, whole=True),
        two_levels=True,
    )


class BinaryOutcome(CategoricalOutcome):
    """One trial of a Bernoulli or binomial row."""

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        p = (weights[:, None] @ parameters["p"])[:, 0]
        return np.stack([weights.sum(axis=-1, keepdims=True) - p, p], axis=-1)

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        return np.stack([1 - y / size, y / size], axis=-1)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        if statistic == "obs":
            mean = self.mean_probabilities(parameters, weights)
            return mean @ [[0, 0], [1, 0]], mean @ [[1, 0], [1, 1]]
        p, w = parameters["p"], weights[:, None]
        lo = np.stack([(w @ (q * (q > 0.5)))[:, 0] for q in (p, 1 - p)], axis=-1)
        tied = (w @ (p == 0.5))[:, 0, :, None] / 2
        return lo, lo + tied + self.mean_probabilities(parameters, weights)
