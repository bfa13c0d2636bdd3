"""The power prior, which raises each historical row's likelihood to a weight α in [0, 1].

    prior(θ) ∝ π₀(θ) · Π f(yᵢ | θ)^αᵢ

`PerStudy` is the method: it asks each study's rule for α, checks the answer, and applies the cap
`max_borrowed`. `Fixed` is the simplest rule, a weight that the user chose.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.linear import RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.borrowing.base import (
    Borrowing,
    BorrowingContext,
    Method,
    WeightRule,
    Weights,
    display_name,
)
from bambi_ppdcpp.congruence.comparison import Comparison, single_arm_error_message
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.mixture import power_prior
from bambi_ppdcpp.posterior.model_spec import WeightedRows, fully_weighted
from bambi_ppdcpp.wording import brief, joined

# The weights that `planning.calibrate` tries.
WEIGHTS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
POWER_PRIOR = (
    "The history entered through a power prior (Ibrahim and Chen, 2000), which raises each "
    "historical observation's likelihood to a weight α between 0 (ignored) and 1 (pooled)."
)
POWER_PRIOR_REFERENCE = (
    "Ibrahim JG, Chen M-H (2000). Power prior distributions for regression models. Statistical "
    "Science 15(1), 46–60."
)


@dataclass(frozen=True, repr=False, eq=False)
class Fixed(WeightRule):
    """The rule whose weights the user chose. "none" and "pool" are the weights 0 and 1."""

    alpha: float | Array  # one number, or one for each row that is kept

    fixed = True
    compares_rows = False

    def __repr__(self) -> str:
        if isinstance(self.alpha, np.ndarray):
            return "fixed, row by row"
        return {0.0: "none", 1.0: "pool"}.get(self.alpha, f"fixed at {self.alpha:g}")

    def weigh(self, comparison: Comparison) -> Array:
        if comparison.spec.share is not None and np.ndim(self.alpha) == 1:
            raise ValueError(
                f"With share={comparison.spec.share.name!r}, a study is one estimate with one "
                "weight, so `borrow` cannot differ between its rows. Pass the rows' weights as "
                "`case_weights`, with borrow='pool'."
            )
        return np.atleast_2d(self.alpha)

    def describe(self, data: ModelData, weights: Weights) -> str:
        if isinstance(self.alpha, np.ndarray):
            return "The analyst gave each historical row its weight."
        return f"The analyst fixed the weight at {brief(self.alpha, 6)}."

    def candidates(self, data: ModelData) -> list[Any]:
        weights = WEIGHTS[1:] if data.single_arm else WEIGHTS  # a single arm cannot do with α = 0
        return list(dict.fromkeys([self.alpha, *weights]))

    @property
    def all_or_nothing(self) -> bool:
        return bool(np.isin(self.alpha, (0, 1)).all())

    @property
    def exchangeable(self) -> bool:
        return np.ndim(self.alpha) == 0


@dataclass(frozen=True, repr=False)
class PerStudy(Method):
    """The power prior in which each historical study is weighted by a rule, apart from the rest."""

    by_study: Mapping[str, WeightRule]

    def __repr__(self) -> str:
        texts = {name: repr(rule) for name, rule in self.rules.items()}
        return next(iter(texts.values())) if len(set(texts.values())) == 1 else repr(texts)

    def borrow(self, context: BorrowingContext) -> Borrowing:
        for rule in self.rules.values():
            if not rule.fixed:
                context.require_current(repr(rule))
        weights = {
            name: _checked_weights(self.rules[name], comparison)
            for name, comparison in context.comparisons.items()
        }
        weights = self._capped(context, weights)
        parts = context.parts(weights)
        if context.model_data.single_arm:
            reason = "the rows that are borrowed do not supply the missing arm"
            context.require(
                _identified(context, parts), single_arm_error_message(context.model_data, reason)
            )
        rules = {name: repr(rule) for name, rule in self.rules.items()}
        return Borrowing(power_prior(parts), weights, rules)

    def _capped(
        self, context: BorrowingContext, by_study: dict[str, Weights]
    ) -> dict[str, Weights]:
        """Multiply every α by min(1, cap / observations borrowed), if there is a cap."""
        # A study that the user fixed at α = 0 does not count towards max_borrowed="current".
        in_use = [
            name
            for name, weights in by_study.items()
            if not self.rules[name].fixed or weights.alpha.any()
        ]
        cap = context.cap(in_use)
        if cap is None:
            return by_study
        comparisons = context.comparisons
        total = sum(n_borrowed(comparisons[name], weights) for name, weights in by_study.items())
        factor = np.minimum(1, cap / np.maximum(total, 1e-300))[:, None]
        return {
            name: replace(weights, alpha=weights.alpha * factor)
            for name, weights in by_study.items()
        }

    @property
    def rules(self) -> Mapping[str, WeightRule]:
        return self.by_study

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        studies: dict[str, list[str]] = {}  # the names of those that share each description
        for name, rule in self.rules.items():
            studies.setdefault(rule.describe(data, borrowing.weights[name]), []).append(name)
        opening = describe_power_prior(data)
        if data.spec.share and any(w.alpha.shape[-1] > 1 for w in borrowing.weights.values()):
            opening += " A study's weight was the mean of its rows' weights."
        if len(studies) == 1:
            return [f"{opening} {next(iter(studies))}"]
        return [opening, *(f"For {joined(names)}: {text}" for text, names in studies.items())]

    @property
    def references(self) -> tuple[str, ...]:
        cited = (reference for rule in self.rules.values() for reference in rule.references)
        return POWER_PRIOR_REFERENCE, *cited

    def cost(self, studies: int) -> float:
        return max(rule.cost for rule in self.rules.values()) * studies**0.5

    def with_choices_fixed(self, borrowing: Borrowing) -> "PerStudy":
        return PerStudy({name: Fixed(weights.alpha) for name, weights in borrowing.weights.items()})

    @property
    def all_or_nothing(self) -> bool:
        return all(rule.all_or_nothing for rule in self.rules.values())

    @property
    def exchangeable(self) -> bool:
        return all(rule.exchangeable for rule in self.rules.values())

    @property
    def uses_likelihood_only(self) -> bool:
        return all(rule.uses_likelihood_only for rule in self.rules.values())


def n_borrowed(comparison: Comparison, weights: Weights) -> Array:
    """The number of observations borrowed from one study, Σ α · count, with shape (trials,)."""
    return np.sum(weights.alpha * comparison.historical.count, axis=-1)


def _identified(context: BorrowingContext, parts: list[WeightedRows]) -> Array:
    """Whether the current rows and the borrowed ones together determine every coefficient."""
    if context.shared:
        return sum(part.weight.sum(axis=-1) for part in parts) > np.zeros(1)
    parts = [fully_weighted(context.model_data.current, False), *parts]
    design = next(iter(context.model_data.overlaps.values())).design
    X = concat_rows([design(part.rows) for part in parts])
    used = concat_rows([part.weight > 0 for part in parts])
    return RowSpace.of(X, used.astype(float), column_scale(X)).rank == X.shape[-1]


def _checked_weights(rule: WeightRule, comparison: Comparison) -> Weights:
    """Apply a rule, and check that its α is in [0, 1] with shape (trials, 1) or (trials, rows)."""
    if rule.compares_rows:
        comparison.require_outcomes(display_name(rule).partition("(")[0])
    answer = rule.weigh(comparison)
    if not isinstance(answer, Weights):
        alpha = np.array(answer, dtype=float)
        answer = Weights(alpha.reshape(-1, 1) if alpha.ndim < 2 else alpha)
    alpha = answer.alpha
    trials, rows = comparison.trials, len(comparison.historical)
    if alpha.ndim != 2 or alpha.shape[0] not in (1, trials) or alpha.shape[1] not in (1, rows):
        raise ValueError(
            f"The rule {rule!r} returned weights of the wrong shape for {comparison.label}. Return "
            f"a number, shape ({trials},) for one per trial, or ({trials}, {rows}) for one per row."
        )
    valid = (alpha >= 0) & (alpha <= 1)
    examples = f": {listing(alpha[~valid])}" if comparison.real else ""
    comparison.require(
        valid.all(axis=-1),
        f"The rule {rule!r} returned weights outside [0, 1] for {comparison.label}{examples}.",
    )
    raw = alpha if answer.raw is None else answer.raw
    return replace(answer, alpha=np.where(valid, alpha, 0), raw=raw)


def describe_power_prior(data: ModelData) -> str:
    """What a power prior does, for a methods section."""
    if data.spec.share is None:
        return POWER_PRIOR
    return POWER_PRIOR.replace(
        "observation's likelihood", "study's likelihood for the shared quantity"
    )
