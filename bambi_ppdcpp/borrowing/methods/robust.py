"""The robust mixture: (1 − v) · the prior with the history + v · the prior without it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Sweep, Wrapper
from bambi_ppdcpp.borrowing.influence import conflict_to_take_over
from bambi_ppdcpp.congruence.comparison import single_arm_refusal
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.engine import require_arrays
from bambi_ppdcpp.posterior.mixture import Mixture, without_history
from bambi_ppdcpp.wording import weight

# A vague part that needs a larger conflict than this to take over, in standard errors, is too wide.
LARGEST_CONFLICT = 4


@dataclass(frozen=True)
class VagueMixture(Wrapper):
    """A method that mixes the wrapped rule's prior with a vague one, which has the weight v."""

    @abstractmethod
    def describe_mixture(self, data: ModelData, vague_weight: float) -> str: ...

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        assert borrowing.inner is not None and borrowing.vague_weight is not None
        return [
            *self.rule.describe(data, borrowing.inner),
            f"{self.describe_mixture(data, borrowing.vague_weight.item())} That vague part is the "
            "initial prior, and the wider it is, the longer the history is believed.",
        ]

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep:
        inner, chosen = borrowing.inner, borrowing.vague_weight
        assert inner is not None and chosen is not None
        return Sweep(
            "vague weight",
            "Weight v of the vague part (1: no borrowing)",
            chosen.item(),
            np.arange(21) / 20,
            1,
            lambda vague_weight: _mixed(inner.mixture, vague_weight),
            f"weight of the {'outer ' * (len(inner.mixture) > 1)}vague part",
            "A weight of 1 ignores the history.",
        )

    def held_at(self, borrowing: Borrowing) -> "Robust":
        assert borrowing.inner is not None and borrowing.vague_weight is not None
        return Robust(self.rule.held_at(borrowing.inner), borrowing.vague_weight.item())


@dataclass(frozen=True)
class Robust(VagueMixture):
    """Mix any rule's prior with the initial one, so that a conflict can switch the history off.

    The posterior mixes the fits with and without the history, by their marginal likelihoods.
    The first's share is saved as `informative_weight`. The initial prior must be proper, and the
    wider it is, the longer the history is believed. It needs a model that
    `inference_method="direct"` covers.

    Parameters
    ----------
    rule
        Any value of `borrow`. `max_borrowed` caps its weights.
    weight : float
        The prior probability that the history is irrelevant.

    Examples
    --------
    >>> from bambi_ppdcpp import MetaAnalytic, Robust
    >>> Robust(MetaAnalytic(), weight=0.2)
    Robust(rule=MetaAnalytic(), weight=0.2)
    """

    weight: float = 0.2

    @property
    def references(self) -> tuple[str, ...]:
        return (
            *self.rule.references,
            "Schmidli H, Gsteiger S, Roychoudhury S, O'Hagan A, Spiegelhalter D, Neuenschwander "
            "B (2014). Robust meta-analytic-predictive priors in clinical trials with historical "
            "control information. Biometrics 70(4), 1023–1032.",
        )

    def describe_mixture(self, data: ModelData, vague_weight: float) -> str:
        return (
            "A robust mixture adds a component that ignores the history, so that the history is "
            "discounted when it predicts the current data poorly (Schmidli et al., 2014). The "
            f"component had a prior weight of {weight(vague_weight, digits=6)}."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        weights = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
        return [self, *(replace(self, weight=v) for v in weights if v != self.weight)]

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        notes, mixture = super().notes(context, borrowing), borrowing.mixture
        if not (len(mixture) == 2 and mixture[0].borrows and 0 < self.weight < 1):
            return notes
        if (conflict := conflict_to_take_over(context, mixture)) > LARGEST_CONFLICT:
            notes.append(
                "The vague part of the robust mixture is too wide to take over: that would need a "
                f"conflict of about {conflict:.1f} standard errors, since it spreads over every "
                "parameter. Give each term a prior that is worth about one patient, or use fewer "
                "terms."
            )
        return notes

    def __post_init__(self) -> None:
        if self.weight != 1 or isinstance(self.weight, bool):
            check_number("weight", self.weight, 0, 1, from_low=True)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        inner = informative_part(context, self)
        settings = f"weight={self.weight:g}"
        mixed = with_vague_part(context, inner, np.full(1, self.weight), settings, self)
        # With no vague part this is the wrapped rule, whose own weights are the ones to report.
        return mixed if self.weight else replace(mixed, equivalent=inner.equivalent)


def informative_part(context: BorrowingContext, method: Wrapper) -> Borrowing:
    """The wrapped rule's decision, if the model can be mixed with not borrowing."""
    name = type(method).__name__
    require_arrays(context.spec, name, "MetaAnalytic and Commensurate work with any model.")
    if not context.spec.proper:
        raise ValueError(
            f"{name} needs a proper initial prior, which is its vague part: under a flat one the "
            "history would be believed whatever the conflict. Use Bambi's default priors or your "
            "own, not flat or 'reference' ones."
        )
    if context.model_data.single_arm:
        reason = f"{name} has no fit without the history to mix in"
        raise ValueError(single_arm_refusal(context.model_data, reason))
    return method.rule.borrow(context)


def with_vague_part(
    context: BorrowingContext, inner: Borrowing, vague: Array, settings: str, method: Wrapper
) -> Borrowing:
    """`vague` is v in each trial."""
    informative = inner.mixture
    if not all(grid.normalised for grid in informative):
        prior = context.prior(informative)
        for reason, failed in prior.failures.items():
            context.require(~failed, f"In the prior that the history implies, {reason}")
        total = prior.log_evidence[:, None]
        informative = tuple(
            replace(grid, log_weight=grid.log_weight - total, normalised=True)
            for grid in informative
        )

    name = type(method).__name__
    return replace(
        inner,
        mixture=_mixed(informative, vague),
        rules={study: f"{name}({rule}, {settings})" for study, rule in inner.rules.items()},
        equivalent=True,
        inner=replace(inner, mixture=informative),
        vague_weight=vague,
    )


def _mixed(informative: Mixture, vague_weight: float | Array) -> Mixture:
    """(1 − v) times a normalised prior, plus v times the prior without the history."""
    with np.errstate(divide="ignore"):
        log_vague, log_rest = (
            np.log(np.reshape(v, (-1, 1))) for v in (vague_weight, 1 - vague_weight)
        )
    vague = replace(without_history(informative[0].parts), log_share=log_vague)
    return *(replace(grid, log_share=grid.log_share + log_rest) for grid in informative), vague
