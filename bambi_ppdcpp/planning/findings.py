"""What is asked of one analysis, and the answers for a batch of trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, join
from bambi_ppdcpp.planning.success import Success


class Question(NamedTuple):
    parameters: tuple[str, ...]  # to estimate
    criteria: tuple[Success, ...]  # to find the probability of
    ci_prob: float


@dataclass
class Findings:
    """One rule's analysis of each trial. Every array has a first axis of trials."""

    failure: Array  # the reason, or "" if there is none
    size: Array  # current observations
    alpha: Array  # (trials, 4): the mean, smallest, median and largest weight
    mean: Array  # (trials, parameters), as are the next three
    sd: Array
    lower: Array
    upper: Array
    probability: Array  # (trials, criteria), of the side that each criterion asks for

    @classmethod
    def blank(cls, trials: int, question: Question) -> "Findings":
        widths = (4, *[len(question.parameters)] * 4, len(question.criteria))
        numbers = (np.full((trials, width), np.nan) for width in widths)
        return cls(np.full(trials, "", dtype=object), np.zeros(trials), *numbers)

    def take(self, trials: Array) -> "Findings":
        return Findings(*(getattr(self, field.name)[trials] for field in fields(self)))

    def put(self, trials: Array, other: "Findings") -> None:
        for field in fields(self):
            getattr(self, field.name)[trials] = getattr(other, field.name)

    def fail(self, failures: Mapping[str, Array]) -> None:
        """Mark trials as failed. Each keeps its first reason."""
        for reason, failed in failures.items():
            self.failure[failed & (self.failure == "")] = reason

    def weight_measures(self) -> dict[str, Array]:
        mean, smallest, median, largest = self.alpha.T
        return {
            "alpha": mean,
            "alpha_min": smallest,
            "alpha_median": median,
            "alpha_max": largest,
            "p_full": mean > 0.99,
            "p_discard": mean < 0.01,
        }


def summarise_weights(alphas: Sequence[Array], studies: Sequence[Rows]) -> Array:
    """The mean, smallest, median and largest weight of each trial, from each study's α."""
    pairs = list(zip(alphas, studies, strict=True))
    borrowed = sum(np.sum(alpha * rows.count, axis=-1) for alpha, rows in pairs)
    mean = borrowed / sum(rows.count.sum(axis=-1) for rows in studies)
    by_row = alphas[0]
    if len(pairs) > 1:
        by_row = join([alpha * np.ones(len(rows)) for alpha, rows in pairs])
    spread = by_row.min(axis=-1), np.median(by_row, axis=-1), by_row.max(axis=-1)
    return np.column_stack(np.broadcast_arrays(mean, *spread))
