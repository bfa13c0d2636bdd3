"""Run each study's rule, check its answer, and apply the cap to them all."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.protocol import Rule, Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.messages import check_choice, check_number, listing


def check_cap(max_borrowed: Any) -> None:
    if isinstance(max_borrowed, str):
        check_choice("max_borrowed", max_borrowed, ["current"])
    elif max_borrowed is not None:
        check_number("max_borrowed", max_borrowed, 0, from_low=True)


def n_borrowed(comparison: Comparison, weights: Weights) -> Array:
    return np.sum(weights.alpha * comparison.historical.size, axis=-1)


def n_comparable(comparisons: Mapping[str, Comparison]) -> Array:
    """The current observations that are comparable with at least one study."""
    comparable = reduce(np.logical_or, (c.comparable for c in comparisons.values()))
    return np.sum(next(iter(comparisons.values())).current.size * comparable, axis=-1)


def weigh_studies(
    comparisons: Mapping[str, Comparison],
    rules: Mapping[str, Rule],
    max_borrowed: float | str | None,
) -> dict[str, Weights]:
    weights = {name: _checked(rules[name], comparisons[name]) for name in comparisons}
    if max_borrowed is None:
        return weights
    if isinstance(max_borrowed, str):
        for comparison in comparisons.values():
            comparison.require_comparable()
        cap = n_comparable(comparisons)
    else:
        cap = np.full(1, max_borrowed)
    total = sum(n_borrowed(comparisons[name], found) for name, found in weights.items())
    factor = np.minimum(1, cap / np.maximum(total, 1e-300))[:, None]
    for name, found in weights.items():
        if "sampled" in found.details:
            upper = np.clip(cap / comparisons[name].m, 1e-300, 1)
            sampled = replace(found.details["sampled"], upper=upper)
            details = {**found.details, "sampled": sampled}
            weights[name] = replace(found, alpha=sampled.mean(), details=details)
        else:
            weights[name] = replace(found, alpha=found.alpha * factor)
    return weights


def _checked(rule: Rule, comparison: Comparison) -> Weights:
    """The rule's answer with shape (trials, 1) or (trials, rows), and within [0, 1]."""
    answer = rule.weigh(comparison)
    if not isinstance(answer, Weights):
        alpha = np.array(answer, dtype=float)
        answer = Weights(alpha.reshape(-1, 1) if alpha.ndim < 2 else alpha)
    alpha, trials, rows = answer.alpha, comparison.trials, len(comparison.historical)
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
