"""What is asked of one analysis, and the answers for a batch of trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, join
from bambi_ppdcpp.planning.success import Success

ESTIMATES = ("alpha", "mean", "sd", "lower", "upper", "probability")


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
    # The standard error of each number, where an enumeration had to sample some posteriors.
    errors: "Findings | None" = None

    @classmethod
    def blank(cls, trials: int, question: Question, fill: float = np.nan) -> "Findings":
        widths = (4, *[len(question.parameters)] * 4, len(question.criteria))
        numbers: list[Any] = [np.full((trials, width), float(fill)) for width in widths]
        return cls(np.full(trials, "", dtype=object), np.zeros(trials), *numbers)

    @classmethod
    def average(cls, repeats: Sequence["Findings"]) -> tuple["Findings", "Findings"]:
        """Of analyses of the same trials, with its errors. A trial fails if half of them do."""
        reasons = np.array([findings.failure for findings in repeats])
        sound = reasons == ""
        count = np.maximum(sound.sum(axis=0), 1)[:, None]
        failure = np.where(sound.mean(axis=0) > 0.5, "", reasons.max(axis=0))
        means: dict[str, Any] = {}
        errors: dict[str, Any] = {}
        for name in ESTIMATES:
            values = np.array([getattr(findings, name) for findings in repeats])
            means[name] = np.sum(values, axis=0, where=sound[..., None]) / count
            squares = np.sum((values - means[name]) ** 2, axis=0, where=sound[..., None])
            errors[name] = np.sqrt(squares / count / np.maximum(count - 1, 1))
        size = np.max([findings.size for findings in repeats], axis=0)
        return cls(failure, size, **means), cls(failure, 0 * size, **errors)

    def moved(self, steps: float) -> "Findings":
        """With each number moved by so many of its errors. An interval's ends move apart."""
        if self.errors is None:
            return self
        moved: dict[str, Any] = {}
        for name in ESTIMATES:
            step = -steps if name == "lower" else steps
            moved[name] = getattr(self, name) + step * getattr(self.errors, name)
        return replace(self, **moved)

    def take(self, trials: Array) -> "Findings":
        return Findings(*(getattr(self, name)[trials] for name in ("failure", "size", *ESTIMATES)))

    def put(self, trials: Array, other: "Findings") -> None:
        for name in ("failure", "size", *ESTIMATES):
            getattr(self, name)[trials] = getattr(other, name)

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
