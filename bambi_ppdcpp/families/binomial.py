"""The binomial and Bernoulli families: y successes out of n, each with the risk p = g⁻¹(η).

    log f(y) = y log p + (n − y) log(1 − p) + log C(n, y)

For p_CM a binomial row counts as n Bernoulli outcomes, so that totals and one row per patient give
the same answer. `BinaryOutcome` is the distribution of one of them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.families.base import Derivatives, Family, Totals, sum_over_rows, total
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Parameters
from bambi_ppdcpp.families.links import LINKS, TINY, exp, softplus
from bambi_ppdcpp.families.traits import COUNT, HAZARD_RATIO, RISK_MEASURES, Support, Traits

# The self-adapting mixture keeps a shifted risk this far from 0 and 1, as the SAMprior package
# does, unless the risk was already within `RARE_RISK` of that end.
LOWEST_RISK = 0.01
RARE_RISK = 0.04
# The likelihood multiplies at most this many factors before it takes a log, so few overflow.
LONGEST_RUN = 64


class Binomial(Family):
    """Binomial outcomes. `Rows.size` is n, and there is no shape."""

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
        """log p and log(1 − p), in forms that stay accurate when p is near 0 or 1."""
        if self.link == "logit":
            log_q = -softplus(eta)
            return eta + log_q, log_q
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta)
        if self.link == "cloglog":
            return np.log(-np.expm1(-exp(eta))), -exp(eta)
        return np.log(self.mean(eta)), np.log1p(-self.mean(eta))

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        log_p, log_q = self._log_risks(eta)
        return totals["successes"] * log_p + totals["failures"] * log_q

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        if self.link != "logit":
            return super().summed_terms(eta, shape, totals)
        # Under the logit link, the log-likelihood is y η − n log(1 + exp(η)).
        linear_term = sum_over_rows(eta, totals["successes"])
        return linear_term - _summed_softplus(eta, totals["count"])

    def constant(self, rows: Rows) -> Array:
        """log C(n, y) = −log(n + 1) − log B(y + 1, n − y + 1)."""
        return -np.log1p(rows.size) - special.betaln(rows.y + 1, rows.size - rows.y + 1)

    def start(self, totals: Totals) -> tuple[Array, Array]:
        risk = (total(totals["successes"]) + 0.5) / (total(totals["count"]) + 1)
        return LINKS[self.link].link(risk), np.zeros((len(risk), 0))

    def _log_risk_slopes(self, eta: Array) -> tuple[Array, Array]:
        """The derivatives of log p and of −log(1 − p) in η: p′ / p and p′ / (1 − p)."""
        if self.link == "logit":
            return self.mean(-eta), self.mean(eta)
        if self.link == "cloglog":
            return exp(eta) / np.expm1(np.minimum(exp(eta), 500)), exp(eta)
        # log p′ is the log of the normal density for the probit link, and 0 for the identity.
        log_slope = -(eta**2 + np.log(2 * np.pi)) / 2 if self.link == "probit" else 0
        log_p, log_q = self._log_risks(eta)
        return np.exp(log_slope - log_p), np.exp(log_slope - log_q)

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """The score, and the expected information n p′² / (p (1 − p)), as in Fisher scoring."""
        per_success, per_failure = self._log_risk_slopes(eta)
        score = totals["successes"] * per_success - totals["failures"] * per_failure
        information = totals["count"] * per_success * per_failure
        return Derivatives.without_shape(score[:, 0], information[:, 0])

    def mean(self, eta: Array) -> Array:
        return np.clip(eta, TINY, 1 - TINY) if self.bounded else LINKS[self.link].mean(eta)

    def shifted_mean(self, mean: Array, by: float) -> Array:
        """The risk `mean + by`, kept away from 0 and 1.

        It stops `LOWEST_RISK` short of the end that it moves towards. A risk that starts within
        `RARE_RISK` of that end may go closer, and if it would pass the end, it keeps the fraction
        `LOWEST_RISK / RARE_RISK` of its distance.
        """
        distance = mean if by < 0 else 1 - mean
        shifted = distance - abs(by)
        if_rare = np.where(shifted > 0, shifted, distance * LOWEST_RISK / RARE_RISK)
        new_distance = np.where(distance < RARE_RISK, if_rare, np.maximum(shifted, LOWEST_RISK))
        return new_distance if by < 0 else 1 - new_distance

    def information(self, eta: Array, shape: Array, uncensored_share: Array) -> Array:
        """I(η) = p′² / (p (1 − p))."""
        per_success, per_failure = self._log_risk_slopes(eta)
        return per_success * per_failure

    @property
    def outcome(self) -> CategoricalOutcome:
        return BinaryOutcome()

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        return {"p": self.mean(eta)}

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """The quantile function of one Bernoulli outcome, whatever the row's n."""
        return (uniform > 1 - parameters["p"]).astype(float)


def _summed_softplus(eta: Array, count: Array) -> Array:
    """Σ count · log(1 + exp(η)) over the rows: (trials, draws).

    Neighbouring rows mostly have the same count, such as 1 for current patients and α for
    historical ones. Such a run needs only one logarithm, that of the product of its factors.
    """
    _, draws, rows = eta.shape
    if draws > rows >= LONGEST_RUN // 4:
        is_start = (count[:, 0, 1:] != count[:, 0, :-1]).any(axis=0)
        is_start[LONGEST_RUN - 1 :: LONGEST_RUN] = True
        starts = [0, *(is_start.nonzero()[0] + 1).tolist()]
        if 8 * len(starts) <= rows:
            factors = np.exp(eta)
            factors += 1
            products = np.empty((len(eta), len(starts), draws))
            for run, (start, end) in enumerate(pairwise([*starts, rows])):
                np.multiply.reduce(factors[..., start:end], axis=-1, out=products[:, run])
            if products.max() < np.inf:
                return (count[..., starts] @ np.log(products))[:, 0]
    return sum_over_rows(softplus(eta), count)


class Bernoulli(Binomial):
    """Binomial outcomes with n = 1."""

    traits = replace(
        Binomial.traits,
        name="bernoulli",
        title="Bernoulli",
        support=Support("0 or 1", 0, 1, whole=True),
        two_levels=True,
    )


class BinaryOutcome(CategoricalOutcome):
    """One Bernoulli outcome, with the categories 0 and 1. Its parameter is p = Pr(Y = 1)."""

    def mean_probabilities(self, parameters: Parameters, weights: Array) -> Array:
        p = (weights[:, None] @ parameters["p"])[:, 0]
        return np.stack([weights.sum(axis=-1, keepdims=True) - p, p], axis=-1)

    def shares(self, y: Array, size: Array, categories: int) -> Array:
        return np.stack([1 - y / size, y / size], axis=-1)

    def intervals(
        self, parameters: Parameters, weights: Array, statistic: str
    ) -> tuple[Array, Array]:
        if statistic == "obs":
            # For y = 0 and y = 1, lo is (p, 0) and hi is (1, p).
            risk = (weights[:, None] @ parameters["p"])[:, 0]
            lo, hi = np.zeros((2, *risk.shape, 2))
            lo[..., 0] = hi[..., 1] = risk
            hi[..., 0] = weights.sum(axis=-1, keepdims=True)
            return lo, hi
        # The other category is more probable than y only if its probability is above ½. At exactly
        # ½ the two are tied.
        p, draw_weights = parameters["p"], weights[:, None]
        more_probable = [(draw_weights @ (other * (other > 0.5)))[:, 0] for other in (p, 1 - p)]
        lo = np.stack(more_probable, axis=-1)
        tied = (draw_weights @ (p == 0.5))[:, 0, :, None] / 2
        return lo, lo + tied + self.mean_probabilities(parameters, weights)
