"""The robust mixture prior, which lets a conflict with the current data discount the history.

    prior(θ) = (1 − v) · informative(θ) + v · vague(θ)

The informative part is the prior of any other method, normalised to integrate to 1. The vague part
is the model's initial prior π₀, or a prior of its own if one quantity is shared. The posterior
reweights the two by their marginal likelihoods. `Robust` takes v from the user, and `sam` chooses
it from the current data.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Sweep, Wrapper
from bambi_ppdcpp.borrowing.influence import conflict_to_take_over
from bambi_ppdcpp.congruence.comparison import single_arm_error_message
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.engine import require_arrays
from bambi_ppdcpp.posterior.mixture import Grid, Mixture, without_history
from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
from bambi_ppdcpp.sharing.problem import VaguePart
from bambi_ppdcpp.sharing.results import SharedPrior
from bambi_ppdcpp.wording import weight

# Warn if the vague part becomes the more probable only beyond this conflict, in standard errors.
LARGEST_CONFLICT = 4


@dataclass(frozen=True, repr=False)
class VagueMixture(Wrapper):
    """The base class of `Robust` and `SAM`, which differ only in how they choose v."""

    @property
    def given_vague(self) -> MixturePrior | None:
        """The field `vague`, which comes last in each subclass."""
        return vars(self)["vague"]

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @abstractmethod
    def describe_mixture(self, data: ModelData, vague_weight: float) -> str:
        """A few sentences for a methods section, about the mixture and how v was chosen."""

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        assert borrowing.inner is not None and borrowing.vague_weight is not None
        vague = borrowing.mixture[-1].initial_prior
        named = (
            vague.distribution.in_words() if isinstance(vague, VaguePart) else "the initial prior"
        )
        return [
            *self.rule.describe(data, borrowing.inner),
            f"{self.describe_mixture(data, borrowing.vague_weight.item())} That vague part is "
            f"{named}, and the wider it is, the longer the history is believed.",
        ]

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep:
        inner, chosen = borrowing.inner, borrowing.vague_weight
        assert inner is not None and chosen is not None
        is_nested = len(inner.mixture) > 1
        return Sweep(
            name="vague weight",
            label="Weight v of the vague part (1: no borrowing)",
            chosen=chosen.item(),
            values=np.arange(21) / 20,
            highest=1,
            at=lambda vague_weight: _mixed(inner.mixture, borrowing.mixture[-1], vague_weight),
            title="weight of the outer vague part" if is_nested else "weight of the vague part",
            meaning="A weight of 1 ignores the history.",
        )

    def with_choices_fixed(self, borrowing: Borrowing) -> "Robust":
        assert borrowing.inner is not None and borrowing.vague_weight is not None
        inner = self.rule.with_choices_fixed(borrowing.inner)
        return Robust(inner, borrowing.vague_weight.item(), self.given_vague)


@dataclass(frozen=True, repr=False)
class Robust(VagueMixture):
    """A robust mixture of any rule's prior with a vague one, which guards against conflict.

    When the history predicts the current data poorly, the posterior moves to the vague part and
    the history is discounted. `Robust(MetaAnalytic())` is the robust MAP prior. With `share="all"`
    it needs a model that `inference_method="direct"` covers.

    Parameters
    ----------
    rule : str, float, array, mapping or rule
        The informative part: any value of `borrow`. `max_borrowed` caps its weights.
    weight : float
        The prior probability v that the history is irrelevant.
    vague : bambi.Prior or MixturePrior, optional
        The vague part, when one quantity is shared: a Normal on the scale of the link, or for the
        level a Beta on the risk or a Gamma on the rate. The default is normal and worth one
        observation, or one event. It is centred on the informative part's mean for the level, and
        on 0 for a coefficient. With `share="all"` the vague part is the initial prior.

    See Also
    --------
    SAM : The same mixture, with v chosen from the current data.
    MetaAnalytic : The usual informative part.
    sensitivity : The conclusion at other values of v.

    Notes
    -----
    The prior is (1 − v) · informative(θ) + v · vague(θ). The posterior mixes the fits under the two
    parts, in proportion to 1 − v and v times their marginal likelihoods. The first one's share is
    saved as `informative_weight`.

    The wider the vague part is, the larger a conflict must be before the history is discounted.
    With `share="all"` it is wide in every parameter, so each covariate weakens the protection.
    `share="level"` avoids that.

    Examples
    --------
    >>> from bambi_ppdcpp import MetaAnalytic, Robust
    >>> Robust(MetaAnalytic(), weight=0.2)
    Robust(rule=MetaAnalytic(), weight=0.2)
    """

    weight: float = 0.2
    vague: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "vague", as_vague(self.vague))
        if self.weight != 1 or isinstance(self.weight, bool):
            check_number("weight", self.weight, 0, 1, from_low=True)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        inner = informative_part(context, self)
        settings = f"weight={self.weight:g}"
        mixed = with_vague_part(context, inner, np.full(1, self.weight), settings, self)
        # With v = 0 the prior is just the wrapped rule's, so report its α and not an equivalent.
        return mixed if self.weight else replace(mixed, equivalent=inner.equivalent)

    def describe_mixture(self, data: ModelData, vague_weight: float) -> str:
        return (
            "A robust mixture adds a component that ignores the history, so that the history is "
            "discounted when it predicts the current data poorly (Schmidli et al., 2014). The "
            f"component had a prior weight of {weight(vague_weight, digits=6)}."
        )

    @property
    def references(self) -> tuple[str, ...]:
        return (
            *self.rule.references,
            "Schmidli H, Gsteiger S, Roychoudhury S, O'Hagan A, Spiegelhalter D, Neuenschwander "
            "B (2014). Robust meta-analytic-predictive priors in clinical trials with historical "
            "control information. Biometrics 70(4), 1023–1032.",
        )

    def candidates(self, data: ModelData) -> list[Any]:
        weights = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
        return [self, *(replace(self, weight=other) for other in weights if other != self.weight)]

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        notes, mixture = super().notes(context, borrowing), borrowing.mixture
        if context.shared or not (len(mixture) == 2 and mixture[0].borrows and 0 < self.weight < 1):
            return notes
        if (conflict := conflict_to_take_over(context, mixture)) > LARGEST_CONFLICT:
            notes.append(
                "The vague part of the robust mixture is too wide to take over: that would need a "
                f"conflict of about {conflict:.1f} standard errors, since it spreads over every "
                "parameter. Pass share='level', so that it spreads over the controls' level alone, "
                "or give each term a prior that is worth about one patient."
            )
        return notes


def as_vague(prior: Any) -> MixturePrior | None:
    """Check the user's `vague`, and convert a `bambi.Prior` so that workers need no Bambi."""
    if prior is None or isinstance(prior, MixturePrior):
        return prior
    if not (hasattr(prior, "name") and hasattr(prior, "args")):
        raise TypeError(
            f"`vague` must be a prior such as bambi.Prior('Normal', mu=0, sigma=2), not {prior!r}."
        )
    arguments = {"mu": 0, "sigma": 1} if prior.name == "Normal" else {}
    arguments |= prior.args
    expected = {"mu", "sigma"} if prior.name == "Normal" else {"alpha", "beta"}
    try:
        if prior.name in ("Normal", "Beta", "Gamma") and set(arguments) == expected:
            names = {"alpha": "a", "beta": "b"}
            numbers: Any = {
                names.get(k, k): [np.asarray(v, float).item()] for k, v in arguments.items()
            }
            return MixturePrior(prior.name.lower(), [1], **numbers)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`vague` cannot be {prior}. Give a Normal with `mu` and a positive `sigma`, or a Beta or "
        "a Gamma with a positive `alpha` and `beta`, each as one number."
    )


def informative_part(context: BorrowingContext, method: VagueMixture) -> Borrowing:
    """Apply the wrapped method, after checking that the model has a proper vague part to mix in."""
    name = type(method).__name__
    if context.shared:
        return method.rule.borrow(context)
    if method.given_vague is not None:
        raise ValueError(
            "`vague` is a prior on one shared quantity, but with share='all' the vague part is the "
            "initial prior of every parameter. Pass share='level' or a coefficient's name, or "
            "remove `vague` and set `priors`."
        )
    require_arrays(context.spec, name, f"With share='level', {name} works with any model.")
    if not context.spec.proper:
        raise ValueError(
            f"{name} needs a proper initial prior, which is its vague part: under a flat one the "
            "history would be believed whatever the conflict. Use Bambi's default priors or your "
            "own, not flat or 'reference' ones, or pass share='level'."
        )
    if context.model_data.single_arm:
        reason = f"{name} has no fit without the history to mix in"
        raise ValueError(single_arm_error_message(context.model_data, reason))
    return method.rule.borrow(context)


def with_vague_part(
    context: BorrowingContext,
    inner: Borrowing,
    vague_weight: Array,
    settings: str,
    method: VagueMixture,
) -> Borrowing:
    """Normalise the informative prior `inner`, and mix it with the vague part.

    `vague_weight` is v, with shape (trials,). `settings` is the text of the method's arguments,
    for the rule's name in the saved result.
    """
    informative = inner.mixture
    if not all(grid.normalised for grid in informative):
        prior = context.prior(informative)
        for reason, failed in prior.failures.items():
            context.require(~failed, f"In the prior that the history implies, {reason}")
        log_constant = prior.log_evidence[:, None]
        informative = tuple(
            replace(grid, log_weight=grid.log_weight - log_constant, normalised=True)
            for grid in informative
        )

    vague = without_history(informative[0].parts)
    if context.shared:
        mean = SharedPrior.of(context.shared, informative).table.mean
        vague = replace(vague, initial_prior=context.shared.vague_part(method.given_vague, mean))
    if method.given_vague is not None:
        settings += f", vague={method.given_vague.in_words(6)}"
    name = type(method).__name__
    return replace(
        inner,
        mixture=_mixed(informative, vague, vague_weight),
        rules={study: f"{name}({rule}, {settings})" for study, rule in inner.rules.items()},
        equivalent=True,
        inner=replace(inner, mixture=informative),
        vague_weight=vague_weight,
    )


def _mixed(informative: Mixture, vague: Grid, vague_weight: float | Array) -> Mixture:
    """(1 − v) times a normalised prior, plus v times the vague part."""
    with np.errstate(divide="ignore"):
        log_vague = np.log(np.reshape(vague_weight, (-1, 1)))
        log_informative = np.log(np.reshape(1 - vague_weight, (-1, 1)))
    scaled = [replace(grid, log_share=grid.log_share + log_informative) for grid in informative]
    return *scaled, replace(vague, log_share=log_vague)
