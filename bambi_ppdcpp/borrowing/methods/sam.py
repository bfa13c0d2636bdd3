"""The self-adapting mixture: a robust mixture whose weight comes from a likelihood ratio."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, blocks
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, with_other_margins
from bambi_ppdcpp.borrowing.methods.robust import VagueMixture, informative_part, with_vague_part
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.mixture import Mixture
from bambi_ppdcpp.wording import brief, weight


@dataclass(frozen=True)
class SAM(VagueMixture):
    """The self-adapting mixture: `Robust`, with its weight chosen by the comparable current rows.

    L₀ is their likelihood at the mean outcome that the rule's prior expects, and L± with that
    mean moved by ±`margin`. The history gets the prior weight L₀ / (L₀ + max L±).

    Parameters
    ----------
    rule
        Any value of `borrow`.
    margin : float
        The smallest difference in the mean outcome that matters: in risk for a binary outcome,
        in the rate for counts with an offset, in the mean time for the exponential and Weibull
        families, and in the typical hazard for the piecewise exponential.

    Examples
    --------
    >>> from bambi_ppdcpp import SAM, MetaAnalytic
    >>> rule = SAM(MetaAnalytic(), margin=0.2)
    """

    margin: float

    @property
    def references(self) -> tuple[str, ...]:
        return (
            *self.rule.references,
            "Yang P, Zhao Y, Nie L, Vallejo J, Yuan Y (2023). SAM: self-adapting mixture prior "
            "to dynamically borrow information from historical data in clinical trials. "
            "Biometrics 79(4), 2857–2868.",
        )

    def describe_mixture(self, data: ModelData, vague_weight: float) -> str:
        scale = "in the rate" if data.is_rate else "on the scale of the outcome"
        scale = "in the hazard" if data.spec.traits.baseline_hazard else scale
        return (
            "A self-adapting mixture adds a component that ignores the history (Yang et al., "
            "2023). Its prior weight comes from the likelihood ratio, in the comparable current "
            "data, between the mean that the history predicts and that mean moved by a margin. "
            f"The margin was {brief(self.margin, 6)} {scale}, which gave the component a prior "
            f"weight of {weight(vague_weight)}."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)

    def __post_init__(self) -> None:
        check_number("margin", self.margin, 0)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        context.require_current("SAM")
        inner = informative_part(context, self)
        context.require(
            context.comparable(inner.mixture).any(axis=-1),
            "SAM takes its weight from the current rows that are comparable with the history, and "
            "there are none. Use Robust, whose weight you choose.",
        )
        log_ratio = self._log_ratio(context, inner.mixture)
        settings = f"margin={self.margin:g}"
        return with_vague_part(context, inner, special.expit(-log_ratio), settings, self)

    def _log_ratio(self, context: BorrowingContext, mixture: Mixture) -> Array:
        """log L₀ − log max L±."""
        family, model_data = context.spec.family, context.model_data
        assert family is not None
        rows, p = model_data.current, model_data.current.X.shape[-1]
        prior, comparable = context.prior(mixture).draws, context.comparable(mixture)
        share = rows.count * comparable
        share = share / np.maximum(share.sum(axis=-1, keepdims=True), 1e-300)
        level = family.level(rows)

        def linear_predictor(values: Array) -> Array:
            """With a baseline hazard, but without the offset: (trials, draws, rows)."""
            return values[..., :p] @ rows.X.mT + values[..., p:] @ level[..., None]

        expected = np.zeros(model_data.trials)
        for some in blocks(prior.values.shape[1], model_data.trials * len(rows), least=16):
            mean = matvec(family.mean(linear_predictor(prior.values[:, some])), share)
            expected = expected + np.sum(prior.weights[:, some] * mean, axis=-1)
        centre = prior.weights[:, None] @ prior.values
        eta = linear_predictor(centre)[:, 0] * np.ones((model_data.trials, 1))
        share = np.broadcast_to(share, eta.shape)

        moved = [family.moved_mean(expected, by) for by in (self.margin, -self.margin)]
        wanted = np.column_stack([expected, *moved])
        possible = np.isfinite(wanted)
        wanted = np.where(possible, wanted, expected[:, None])

        def excess(shift: Array, wanted: Array, trial: Array) -> Array:
            return np.sum(share[trial] * family.mean(eta[trial] + shift[..., None]), -1) - wanted

        # The shift lies between those that would bring the highest and the lowest row there.
        on_link = LINKS[family.link].link(wanted)
        room = 1e-9 * (np.abs(on_link) + np.abs(eta).max(axis=-1, keepdims=True)) + 1e-300
        ends = (
            on_link - eta.max(-1, keepdims=True) - room,
            on_link - eta.min(-1, keepdims=True) + room,
        )
        shift = elementwise.find_root(excess, ends, args=(wanted, np.arange(len(eta))[:, None])).x

        totals = family.totals(rows, rows.weight * comparable)
        own = centre[..., :p] @ rows.X.mT + rows.offset[:, None] + shift[..., None]
        height = family.summed_terms(own, centre[..., p:], totals)
        context.require(
            possible[:, 1:].any(axis=-1) & np.isfinite(height).all(axis=-1),
            f"SAM cannot move the history's mean outcome by {self.margin:g}. Lower `margin`, which "
            "is on the scale of the outcome.",
        )
        return np.nan_to_num(height[:, 0] - np.where(possible, height, -np.inf)[:, 1:].max(axis=-1))
