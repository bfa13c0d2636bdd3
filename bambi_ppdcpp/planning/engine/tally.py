"""Follow trials through the protocol's analyses, and add up their operating characteristics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.planning.criteria import Look, Success, as_criteria
from bambi_ppdcpp.planning.engine.estimates import Request, TrialEstimates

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


@dataclass(frozen=True)
class Stage:
    """One analysis. The last has the fraction 1, and ends every trial that reaches it."""

    fraction: float
    success: tuple[Success, ...]
    futility: tuple[Success, ...] = ()


def make_stages(looks: Any, success: Any) -> tuple[Stage, ...]:
    looks = [looks] if isinstance(looks, Look) else [] if looks is None else looks
    if not isinstance(looks, list | tuple) or not all(isinstance(look, Look) for look in looks):
        raise TypeError(f"`looks` must be a list of planning.Look, not {looks!r}.")
    fractions = [look.fraction for look in looks]
    if np.any(np.diff(fractions) <= 0):
        raise ValueError(f"The fractions of `looks` must increase, but they are {fractions}.")
    interim = [
        Stage(
            float(look.fraction),
            as_criteria("success", look.success),
            as_criteria("futility", look.futility),
        )
        for look in looks
    ]
    return (*interim, Stage(1.0, as_criteria("success", success)))


@dataclass(frozen=True)
class Protocol:
    """What is asked of each trial, and how it is decided."""

    stages: tuple[Stage, ...]
    parameters: tuple[str, ...]  # those whose truth is known
    ci_prob: float
    thresholds: Array  # tried in place of that of the first final criterion

    @property
    def looks(self) -> list[float]:
        return [stage.fraction for stage in self.stages[:-1]]

    @property
    def criteria(self) -> tuple[Success, ...]:
        return tuple(c for stage in self.stages for c in stage.success + stage.futility)

    def request(self, number: int) -> Request:
        stage = self.stages[number]
        return Request(self.parameters, stage.success + stage.futility, self.ci_prob)

    def settle(
        self, number: int, findings: TrialEstimates, truth: Array, mass: Array, tally: Tally
    ) -> Array:
        """Tally the trials that end at stage `number`, and return the mass that goes on.

        `mass` is 1 for a simulated trial that has come this far and 0 for the others, or the
        probability of reaching each outcome. `truth` has shape (trials or 1, parameters).
        """
        stage, final = self.stages[number], number == len(self.stages) - 1
        failed = findings.failure != ""
        where = "" if final else f"At the look at {stage.fraction:g}: "
        for reason in dict.fromkeys(findings.failure[failed]):
            tally.fail(where + reason, mass[findings.failure == reason].sum())

        needed = np.array([c.threshold for c in stage.success + stage.futility])
        for_success, for_futility = np.hsplit(findings.probability >= needed, [len(stage.success)])
        succeeds = for_success.all(axis=1) & bool(stage.success)
        futile = for_futility.all(axis=1) & bool(stage.futility) & ~succeeds

        values = findings.weight_measures() | _errors(findings, truth)
        if not final:
            values["p_success"] = np.tile(succeeds[:, None], len(self.thresholds))
        elif stage.success:
            others_hold = for_success[:, 1:].all(axis=1, keepdims=True)
            values["p_success"] = (findings.probability[:, :1] >= self.thresholds) & others_hold
        if self.looks:
            here = np.arange(len(self.looks)) == number
            values["p_stop_success"] = succeeds[:, None] & here
            values["p_stop_futility"] = futile[:, None] & here
            values["expected_n"] = findings.size
        ends = final | succeeds | futile
        tally.record(values, mass * (ends & ~failed))
        return mass * (~ends & ~failed)


def _errors(findings: TrialEstimates, truth: Array) -> dict[str, Array]:
    error = findings.mean - truth
    return {
        "bias": error,
        "mae": np.abs(error),
        "mse": error**2,
        "sd": findings.sd,
        "coverage": (findings.lower <= truth) & (truth <= findings.upper),
        "width": findings.upper - findings.lower,
    }


WEIGHT_MEASURES = ("alpha", "alpha_min", "alpha_median", "alpha_max", "p_full", "p_discard")
PARAMETER_MEASURES = ("bias", "mae", "mse", "sd", "coverage", "width")
STOPPING_MEASURES = ("p_stop_success", "p_stop_futility")
SHARES = ("p_success", "coverage", *STOPPING_MEASURES)
RESERVED = ("rule", "parameter", "threshold", *WEIGHT_MEASURES, *PARAMETER_MEASURES)
# An exact result warns of failures from this probability on.
NOTABLE = 1e-4


def to_dataset(
    tallies: Mapping[str, Sequence[Tally]],
    dims: Mapping[str, list[Any]],
    protocol: Protocol,
    n_trials: int,
    exact: bool,
    fixed: Sequence[bool],
) -> xr.Dataset:
    """`fixed` says of each rule whether the user chose its weights."""
    coords: dict[str, Any] = {"rule": list(tallies), **dims}
    outer, shape = tuple(coords), tuple(map(len, coords.values()))
    flat = [tally for by_scenario in tallies.values() for tally in by_scenario]
    measures: dict[str, dict[str, Any]] = {name: {} for name in WEIGHT_MEASURES}
    if protocol.parameters:
        measures |= {name: {"parameter": list(protocol.parameters)} for name in PARAMETER_MEASURES}
    if len(protocol.thresholds):
        measures["p_success"] = {"threshold": protocol.thresholds}
    if protocol.looks:
        measures |= {name: {"look": protocol.looks} for name in STOPPING_MEASURES}
        measures["expected_n"] = {}
    variables: dict[str, Any] = {}
    for name, inner in measures.items():
        own = tuple(map(len, inner.values()))
        found = np.stack([tally.mean(name, own, exact) for tally in flat], axis=1)
        mean, mcse = found.reshape(2, *shape, *own)
        # Where all the trials agree, one more might not have. That would move the mean by this.
        if not exact and name in (*SHARES, "expected_n"):
            mcse = np.maximum(mcse, (1 if name in SHARES else mean) / n_trials)
        elif not exact and name in WEIGHT_MEASURES:
            mcse = np.maximum(mcse.T, np.where(fixed, 0, 1 / n_trials)).T
        if name == "mse":
            name, mean, mcse = "rmse", np.sqrt(mean), mcse / (2 * np.sqrt(mean))
        variables |= {name: ((*outer, *inner), mean), f"{name}_mcse": ((*outer, *inner), mcse)}
        coords |= inner
    failed = np.reshape([sum(tally.failures.values()) for tally in flat], shape)
    variables["n_failed"] = outer, np.rint(failed * n_trials if exact else failed).astype(int)
    return xr.Dataset(variables, coords)


def report_failures(tallies: Mapping[str, Sequence[Tally]], n_trials: int, exact: bool) -> str:
    lines = []
    for rule, by_scenario in tallies.items():
        reasons = dict.fromkeys(reason for tally in by_scenario for reason in tally.failures)
        masses = {why: [tally.failures.get(why, 0) for tally in by_scenario] for why in reasons}
        for why, mass in sorted(masses.items(), key=lambda item: -sum(item[1])):
            if not exact:
                lines.append(f"{rule}: {sum(mass):.0f} of {n_trials * len(mass)} trials. {why}")
            elif max(mass) >= NOTABLE:
                lines.append(f"{rule}: with a probability of up to {max(mass):.2g}. {why}")
    if lines:
        warn("Some analyses failed, and are left out of the means:\n" + "\n".join(lines))
    return "\n".join(lines)
