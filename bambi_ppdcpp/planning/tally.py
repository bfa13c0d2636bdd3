"""Running sums over trials, so that memory does not grow with their number."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array

MAX_REASONS = 10


@dataclass
class Tally:
    """One rule's results in one scenario. They count simulated trials, or add probabilities."""

    count: float = 0
    sums: dict[str, Array] = field(default_factory=dict)  # each is (sum, sum of squares)
    failures: dict[str, float] = field(default_factory=dict)
    # The batches of trials that shared their posteriors' points; and over them, the sums of
    # total², total · count and count².
    batches: int = 0
    batch_sums: dict[str, Array] = field(default_factory=dict)
    # In an enumeration, the variance that sampled posteriors give to each mean.
    variances: dict[str, Array] = field(default_factory=dict)

    def record(self, values: Mapping[str, Array], mass: Array) -> None:
        """Add trials, (trials, ...), each with its mass."""
        used = np.flatnonzero(mass)
        weight, sums = mass[used], {}
        for name, found in values.items():
            kept = found[used].astype(float).T  # trials last
            sums[name] = np.array([np.sum(weight * kept**power, axis=-1) for power in (1, 2)])
        self.merge(Tally(float(weight.sum()), sums))

    def fail(self, reason: str, mass: float) -> None:
        if reason not in self.failures and len(self.failures) >= MAX_REASONS:
            reason = "Other reasons."
        if mass:
            self.failures[reason] = self.failures.get(reason, 0) + float(mass)

    def as_batch(self) -> "Tally":
        """The same trials, as one batch."""
        n = self.count
        sums = {k: np.array([s**2, s * n, 0 * s + n**2]) for k, (s, _) in self.sums.items()}
        return replace(self, batches=int(n > 0), batch_sums=sums)

    def merge(self, other: "Tally") -> None:
        self.count += other.count
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        self.batches += other.batches
        for name, sums in other.batch_sums.items():
            self.batch_sums[name] = self.batch_sums.get(name, 0) + sums
        for reason, mass in other.failures.items():
            self.fail(reason, mass)

    def mean(self, name: str, shape: tuple[int, ...], exact: bool) -> Array:
        """The mean over the trials that did not fail, and its Monte Carlo standard error.

        That is the error of independent trials, or that of the batch means if it is larger.
        """
        if not self.count:
            return np.full((2, *shape), np.nan)
        mean, square = self.sums[name] / self.count
        if exact:
            return np.array([mean, np.sqrt(self.variances.get(name, np.zeros_like(mean)))])
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = np.maximum(square - mean**2, 0) / (self.count - 1)
            if self.batches > 1:
                totals, products, counts = self.batch_sums[name] / self.count**2
                between = totals - 2 * mean * products + mean**2 * counts
                variance = np.maximum(variance, between * self.batches / (self.batches - 1))
        return np.array([mean, np.sqrt(variance)])
