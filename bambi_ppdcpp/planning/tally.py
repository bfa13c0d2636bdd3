"""Running sums over simulated trials, so that memory does not grow with their number."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bambi_ppdcpp.arrays.rows import Array

MAX_REASONS = 10


@dataclass
class Tally:
    """One rule's results in one scenario."""

    count: int = 0
    sums: dict[str, Array] = field(default_factory=dict)  # each is (sum, sum of squares)
    failures: Counter[str] = field(default_factory=Counter)

    def record(self, values: Mapping[str, Array], failures: Mapping[str, Array]) -> None:
        """Add trials, (trials, ...). A failed one counts once, under its first reason."""
        good = np.ones(len(values["alpha"]), dtype=bool)
        for reason, failed in failures.items():
            self.fail(reason, int(np.sum(good & failed)))
            good &= ~failed
        kept = {name: found[good].astype(float) for name, found in values.items()}
        sums = {name: np.array([v.sum(axis=0), (v**2).sum(axis=0)]) for name, v in kept.items()}
        self.merge(Tally(int(good.sum()), sums))

    def fail(self, reason: str, trials: int) -> None:
        if reason not in self.failures and len(self.failures) >= MAX_REASONS:
            reason = "Other reasons."
        if trials:
            self.failures[reason] += trials

    def merge(self, other: "Tally") -> None:
        self.count += other.count
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        for reason, trials in other.failures.items():
            self.fail(reason, trials)

    def mean(self, name: str, shape: tuple[int, ...]) -> Array:
        """The mean over the trials that did not fail, and its Monte Carlo standard error."""
        if not self.count:
            return np.full((2, *shape), np.nan)
        mean, square = self.sums[name] / self.count
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0) / (self.count - 1))])
