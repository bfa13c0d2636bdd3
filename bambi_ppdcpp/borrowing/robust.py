"""The robust mixture: (1 − v) · the prior with the history + v · the prior without it."""

from dataclasses import dataclass, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.method import Borrowing, History, Sweep, Wrapper
from bambi_ppdcpp.congruence.comparison import single_arm_refusal
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.engine import require_arrays
from bambi_ppdcpp.posterior.mixture import Mixture, without_history


@dataclass(frozen=True)
class Robust(Wrapper):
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

    description = (
        "A robust mixture adds a component that ignores the history, so that the history is "
        "discounted when it predicts the current data poorly."
    )

    def __post_init__(self) -> None:
        if self.weight != 1 or isinstance(self.weight, bool):
            check_number("weight", self.weight, 0, 1, from_low=True)

    def borrow(self, history: History) -> Borrowing:
        inner = informative_part(history, self)
        return with_vague_part(
            history, inner, np.full(1, self.weight), f"weight={self.weight:g}", self
        )


def informative_part(history: History, method: Wrapper) -> Borrowing:
    """The wrapped rule's decision, if the model can be mixed with not borrowing."""
    name = type(method).__name__
    require_arrays(history.spec, name, "MetaAnalytic and Commensurate work with any model.")
    if not history.spec.proper:
        raise ValueError(
            f"{name} needs a proper initial prior, which is its vague part: under a flat one the "
            "history would be believed whatever the conflict. Use Bambi's default priors or your "
            "own, not flat or 'reference' ones."
        )
    if history.inputs.single_arm:
        reason = f"{name} has no fit without the history to mix in"
        raise ValueError(single_arm_refusal(history.inputs, reason))
    return method.rule.borrow(history)


def with_vague_part(
    history: History, inner: Borrowing, vague: Array, settings: str, method: Wrapper
) -> Borrowing:
    """`vague` is v in each trial."""
    informative = inner.mixture
    if not all(grid.normalised for grid in informative):
        prior = history.prior(informative)
        for reason, failed in prior.failures.items():
            history.require(~failed, f"In the prior that the history implies, {reason}")
        total = prior.log_evidence[:, None]
        informative = tuple(
            replace(grid, log_weight=grid.log_weight - total, normalised=True)
            for grid in informative
        )

    nothing = without_history(informative[0].parts)

    def at(weight: float | Array) -> Mixture:
        with np.errstate(divide="ignore"):
            doubt, trust = (np.log(np.reshape(v, (-1, 1))) for v in (weight, 1 - weight))
        empty = replace(nothing, log_share=doubt)
        return *(replace(grid, log_share=grid.log_share + trust) for grid in informative), empty

    label = "Weight v of the vague part (1: no borrowing)"
    sweep = Sweep("vague weight", label, float(vague[0]), np.arange(21) / 20, 1, at)
    name = type(method).__name__
    rules = {study: f"{name}({rule}, {settings})" for study, rule in inner.rules.items()}
    # With no vague part this is the wrapped rule, whose own weights are the ones to report.
    equivalent = inner.equivalent or getattr(method, "weight", None) != 0
    return replace(inner, mixture=at(vague), rules=rules, equivalent=equivalent, sweep=sweep)
