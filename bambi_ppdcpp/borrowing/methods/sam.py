"""The self-adapting mixture (SAM) prior: a robust mixture whose weight is a likelihood ratio.

    1 − v = L₀ / (L₀ + max(L₊, L₋))

L₀ is the likelihood of the comparable current rows at the mean outcome that the informative prior
expects. L₊ and L₋ are the same with that mean moved up and down by a margin. Given v, the mixture
is built as in `robust`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, blocks
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, with_other_margins
from bambi_ppdcpp.borrowing.methods.robust import (
    VagueMixture,
    as_vague,
    informative_part,
    with_vague_part,
)
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.mixture import Mixture
from bambi_ppdcpp.sharing.results import SharedPrior
from bambi_ppdcpp.wording import brief, weight


@dataclass(frozen=True, repr=False)
class SAM(VagueMixture):
    """The self-adapting mixture prior: `Robust`, with its weight chosen from the current data.

    The history gets more prior weight the better the comparable current rows support the mean
    outcome that it predicts, against a mean that differs by a clinically important margin.

    Parameters
    ----------
    rule : str, float, array, mapping or rule
        The informative part: any value of `borrow`.
    margin : float
        The smallest difference in the mean outcome that matters: in risk for a binary outcome,
        in the rate for counts with an offset, in the mean time for the exponential and Weibull
        families, and in the typical hazard for the piecewise exponential. If a coefficient is
        shared, it is the smallest difference in that coefficient.
    vague : bambi.Prior or MixturePrior, optional
        The vague part, when one quantity is shared, as in `Robust`.

    See Also
    --------
    Robust : The same mixture with a weight that you choose, and what it needs of the model.

    Notes
    -----
    L₀ is the likelihood of the comparable current rows at the mean outcome that the rule's prior
    expects. L₊ and L₋ are the same with that mean moved by ±`margin`, by a shift of the linear
    predictor. The history gets the prior weight

        1 − v = L₀ / (L₀ + max(L₊, L₋)).

    Examples
    --------
    >>> from bambi_ppdcpp import SAM, MetaAnalytic
    >>> rule = SAM(MetaAnalytic(), margin=0.2)
    """

    margin: float
    vague: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "vague", as_vague(self.vague))
        check_number("margin", self.margin, 0)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        context.require_current("SAM")
        inner = informative_part(context, self)
        context.require(
            context.comparable(inner.mixture).any(axis=-1),
            "SAM takes its weight from the current rows that are comparable with the history, and "
            "there are none. Use Robust, whose weight you choose.",
        )
        if context.shared and (context.model_data.shares_coefficient or not context.spec.on_arrays):
            log_ratio = self._profile_log_ratio(SharedPrior.of(context.shared, inner.mixture))
        else:
            log_ratio = self._log_ratio(context, inner.mixture)
        settings = f"margin={self.margin:g}"
        return with_vague_part(context, inner, special.expit(-log_ratio), settings, self)

    def _log_ratio(self, context: BorrowingContext, mixture: Mixture) -> Array:
        """log L₀ − log max(L₊, L₋), with shape (trials,)."""
        family, model_data = context.spec.family, context.model_data
        assert family is not None
        rows = model_data.current
        p = rows.X.shape[-1]  # a draw holds p coefficients, and then the shape
        prior = context.prior(mixture).draws
        comparable = context.comparable(mixture)
        share = rows.count * comparable  # each row's weight in the mean outcome
        share = share / np.maximum(share.sum(axis=-1, keepdims=True), 1e-300)
        shape_weights = family.level(rows)

        def linear_predictor(values: Array) -> Array:
            """η with any baseline hazard, but without the offset: (trials, draws, rows)."""
            return values[..., :p] @ rows.X.mT + values[..., p:] @ shape_weights[..., None]

        # The prior expectation of the mean outcome, summed over blocks of draws to bound memory.
        expected = np.zeros(model_data.trials)
        for block in blocks(prior.values.shape[1], model_data.trials * len(rows), least=16):
            mean = matvec(family.mean(linear_predictor(prior.values[:, block])), share)
            expected = expected + np.sum(prior.weights[:, block] * mean, axis=-1)

        # The three hypothesised means, (trials, 3). One outside the family's range is left out.
        moved = [family.shifted_mean(expected, by) for by in (self.margin, -self.margin)]
        means = np.column_stack([expected, *moved])
        possible = np.isfinite(means)
        means = np.where(possible, means, expected[:, None])

        # Hold the parameters at their prior means, and shift η to give each of those outcomes.
        prior_mean = prior.weights[:, None] @ prior.values
        eta = linear_predictor(prior_mean)[:, 0] * np.ones((model_data.trials, 1))
        shift = _shift_to_means(family, eta, share, means)
        shifted = prior_mean[..., :p] @ rows.X.mT + rows.offset[:, None] + shift[..., None]
        totals = family.totals(rows, rows.weight * comparable)
        log_likelihood = family.summed_terms(shifted, prior_mean[..., p:], totals)
        context.require(
            possible[:, 1:].any(axis=-1) & np.isfinite(log_likelihood).all(axis=-1),
            f"SAM cannot move the history's mean outcome by {self.margin:g}. Lower `margin`, which "
            "is on the scale of the outcome.",
        )
        best_alternative = np.where(possible, log_likelihood, -np.inf)[:, 1:].max(axis=-1)
        return np.nan_to_num(log_likelihood[:, 0] - best_alternative)

    def _profile_log_ratio(self, prior: SharedPrior) -> Array:
        """The same from the current data's profile likelihood in the shared quantity."""
        problem, table = prior.problem, prior.table
        family, moves = problem.spec.distribution, (self.margin, -self.margin)
        if family is not None and problem.is_level:
            expected = np.sum(table.mass * family.mean(table.axis.points), axis=-1)
            means = [expected, *(family.shifted_mean(expected, by) for by in moves)]
            q = LINKS[family.link].link(np.column_stack(means))
        else:
            q = table.mean[:, None] + np.r_[0, moves]
        heights = np.where(np.isfinite(q), problem.current_fit.profile(q), -np.inf)
        return np.nan_to_num(heights[:, 0] - heights[:, 1:].max(axis=-1))

    def describe_mixture(self, data: ModelData, vague_weight: float) -> str:
        scale = "in the rate" if data.is_rate else "on the scale of the outcome"
        scale = "in the hazard" if data.spec.traits.baseline_hazard else scale
        if data.spec.share and (data.shares_coefficient or data.spec.distribution is None):
            scale = "on the scale of the link"
        return (
            "A self-adapting mixture adds a component that ignores the history (Yang et al., "
            "2023). Its prior weight comes from the likelihood ratio, in the comparable current "
            "data, between the mean that the history predicts and that mean moved by a margin. "
            f"The margin was {brief(self.margin, 6)} {scale}, which gave the component a prior "
            f"weight of {weight(vague_weight)}."
        )

    @property
    def references(self) -> tuple[str, ...]:
        return (
            *self.rule.references,
            "Yang P, Zhao Y, Nie L, Vallejo J, Yuan Y (2023). SAM: self-adapting mixture prior "
            "to dynamically borrow information from historical data in clinical trials. "
            "Biometrics 79(4), 2857–2868.",
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)


def _shift_to_means(family: Family, eta: Array, share: Array, means: Array) -> Array:
    """The constants to add to η so that the rows' average mean outcome equals each of `means`.

    `eta` and the averaging weights `share` are (trials, rows). The result has the shape of `means`.
    """
    share = np.broadcast_to(share, eta.shape)

    def excess(shift: Array, target: Array, trial: Array) -> Array:
        return np.sum(share[trial] * family.mean(eta[trial] + shift[..., None]), -1) - target

    # The root lies between the shifts that bring the highest and the lowest row to the target.
    # The bracket is widened a little, since those are equal when all rows have the same η.
    target_eta = LINKS[family.link].link(means)
    slack = 1e-9 * (np.abs(target_eta) + np.abs(eta).max(axis=-1, keepdims=True)) + 1e-300
    bracket = (
        target_eta - eta.max(-1, keepdims=True) - slack,
        target_eta - eta.min(-1, keepdims=True) + slack,
    )
    return elementwise.find_root(excess, bracket, args=(means, np.arange(len(eta))[:, None])).x
