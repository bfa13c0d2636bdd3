"""Step 5 of a simulated trial: decide its outcome, and add it to the operating characteristics.

A `Protocol` lists a trial's analyses. At each of them, `Protocol.apply_stage` compares the
posterior probabilities of step 4 (`estimates`) with their thresholds, and records the trials that
end there in a `Tally` of running sums. When all tasks are done, `to_dataset` turns the sums into
means with Monte Carlo standard errors.

Every trial is recorded with a mass. In a simulation that is 1, or 0 once the trial has stopped. In
an exact enumeration (`exact.enumeration`) a "trial" is a possible outcome, and its mass is the
probability of reaching it. So the same code serves both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.planning.criteria import Look, Success, as_criteria, estimands_among
from bambi_ppdcpp.planning.engine.estimates import Request, TrialEstimates

# The measures that are averaged over trials.
WEIGHT_MEASURES = (
    "alpha",
    "alpha_min",
    "alpha_median",
    "alpha_max",
    "p_full",
    "p_discard",
    "n_borrowed",
)
PARAMETER_MEASURES = ("bias", "mae", "mse", "sd", "coverage", "width")
STOPPING_MEASURES = ("p_stop_success", "p_stop_futility")
PROPORTIONS = ("p_success", "p_false_positive", "coverage", *STOPPING_MEASURES)
# The result uses these names, so a dimension of the scenarios cannot.
RESERVED_NAMES = (
    "rule",
    "parameter",
    "threshold",
    "rmse",
    "p_success",
    "p_false_positive",
    "p_benefit_given_success",
    "n_failed",
    "expected_n",
    *WEIGHT_MEASURES,
    *PARAMETER_MEASURES,
    *STOPPING_MEASURES,
)

MAX_REASONS = 10  # of failure, that a tally lists separately
# An exact result warns of a failure that has at least this probability.
MIN_REPORTED_FAILURE = 1e-4


@dataclass(frozen=True)
class Stage:
    """One analysis of a trial. The last has the fraction 1, and ends each trial that reaches it."""

    fraction: float
    success: tuple[Success, ...]
    futility: tuple[Success, ...] = ()


def make_stages(looks: Any, success: Any) -> tuple[Stage, ...]:
    """The interim analyses and then the final one, from those arguments of `simulate`."""
    if looks is None:
        looks = []
    elif isinstance(looks, Look):
        looks = [looks]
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
    """The analyses of a trial, with what is estimated and how the trial is decided at each."""

    stages: tuple[Stage, ...]
    parameters: tuple[Quantity, ...]  # those whose true value is known
    ci_prob: float
    # `p_success` is found at each of these, as the threshold of the final stage's first criterion.
    thresholds: Array
    # Under a design prior, the position among `parameters` of that criterion's quantity, whose true
    # value tells a false success from a true one. Otherwise None.
    primary: int | None = None

    @property
    def looks(self) -> list[float]:
        """The fractions of the interim analyses."""
        return [stage.fraction for stage in self.stages[:-1]]

    @property
    def criteria(self) -> tuple[Success, ...]:
        return tuple(c for stage in self.stages for c in stage.success + stage.futility)

    @property
    def estimands(self) -> list[Estimand]:
        return estimands_among([*self.parameters, *(c.var_name for c in self.criteria)])

    def request(self, number: int) -> Request:
        """What stage `number` needs of a posterior. Its criteria for success come first."""
        stage = self.stages[number]
        return Request(self.parameters, stage.success + stage.futility, self.ci_prob)

    def apply_stage(
        self, number: int, estimates: TrialEstimates, truth: Array, mass: Array, tally: "Tally"
    ) -> Array:
        """Tally the trials that end or fail at stage `number`, and return the mass that goes on.

        `mass` is 1 for a simulated trial that has come this far and 0 for the others, or the
        probability of reaching each outcome. `truth` has shape (trials or 1, parameters).
        """
        stage = self.stages[number]
        is_final = number == len(self.stages) - 1
        failed = estimates.failure != ""
        prefix = "" if is_final else f"At the look at {stage.fraction:g}: "
        for reason in dict.fromkeys(estimates.failure[failed]):
            tally.fail(prefix + reason, mass[estimates.failure == reason].sum())

        thresholds = np.array([c.threshold for c in stage.success + stage.futility])
        met = estimates.probability >= thresholds  # (trials, criteria)
        success_met, futility_met = np.hsplit(met, [len(stage.success)])
        succeeds = success_met.all(axis=1) & bool(stage.success)
        futile = futility_met.all(axis=1) & bool(stage.futility) & ~succeeds

        measures = estimates.weight_measures() | _parameter_measures(estimates, truth)
        if not is_final:
            measures["p_success"] = np.tile(succeeds[:, None], len(self.thresholds))
        elif stage.success:
            first_met = estimates.probability[:, :1] >= self.thresholds  # (trials, thresholds)
            others_met = success_met[:, 1:].all(axis=1, keepdims=True)
            measures["p_success"] = first_met & others_met
        if self.primary is not None:
            has_benefit = _has_benefit(self.stages[-1].success[0], truth[:, self.primary, None])
            measures["p_false_positive"] = measures["p_success"] & ~has_benefit
        if self.looks:
            is_this_look = np.arange(len(self.looks)) == number
            measures["p_stop_success"] = succeeds[:, None] & is_this_look
            measures["p_stop_futility"] = futile[:, None] & is_this_look
            measures["expected_n"] = estimates.size
        ends = is_final | succeeds | futile
        tally.record(measures, mass * (ends & ~failed))
        return mass * (~ends & ~failed)


def _has_benefit(criterion: Success, truth: Array) -> Array:
    """Whether each true value lies beyond the reference value, by more than a rounding error."""
    distance = truth - criterion.ref_val
    at_reference = np.isclose(truth, criterion.ref_val, rtol=1e-9, atol=1e-12)
    return (distance > 0 if criterion.direction == "greater" else distance < 0) & ~at_reference


def _parameter_measures(estimates: TrialEstimates, truth: Array) -> dict[str, Array]:
    """Each trial's contribution to the bias, coverage and so on: (trials, parameters)."""
    error = estimates.mean - truth
    return {
        "bias": error,
        "mae": np.abs(error),
        "mse": error**2,
        "sd": estimates.sd,
        "coverage": (estimates.lower <= truth) & (truth <= estimates.upper),
        "width": estimates.upper - estimates.lower,
    }


@dataclass
class Tally:
    """Running sums for one rule in one scenario, which can be merged across tasks."""

    count: float = 0  # the total mass of the trials that did not fail
    sums: dict[str, Array] = field(default_factory=dict)  # of each measure, and of its square
    failures: dict[str, float] = field(default_factory=dict)  # the mass that failed, by reason
    # For the variance between batches (see `tasks.BATCHES`). With T a batch's total of a measure
    # and n its count, these are the number of batches and their sums of T², T · n and n².
    batches: int = 0
    batch_sums: dict[str, Array] = field(default_factory=dict)
    # In an enumeration, the variance that sampled posteriors give to the mean of each measure.
    variances: dict[str, Array] = field(default_factory=dict)

    def record(self, measures: Mapping[str, Array], mass: Array) -> None:
        """Add trials, each with its mass. Every measure has a first axis of trials."""
        trials = np.flatnonzero(mass)  # the others may hold NaN, and 0 · NaN would spoil the sums
        weight = mass[trials]
        sums = {}
        for name, by_trial in measures.items():
            values = by_trial[trials].astype(float)
            total = weight @ values
            sums[name] = np.array([total, total if by_trial.dtype == bool else weight @ values**2])
        self.merge(Tally(float(weight.sum()), sums))

    def fail(self, reason: str, mass: float) -> None:
        if reason not in self.failures and len(self.failures) >= MAX_REASONS:
            reason = "Other reasons."
        if mass:
            self.failures[reason] = self.failures.get(reason, 0) + float(mass)

    def as_batch(self) -> "Tally":
        """The same trials, counted as one batch."""
        n = self.count
        batch_sums = {
            name: np.array([total**2, total * n, np.full_like(total, n**2)])
            for name, (total, _) in self.sums.items()
        }
        return replace(self, batches=int(n > 0), batch_sums=batch_sums)

    def merge(self, other: "Tally") -> None:
        self.count += other.count
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        self.batches += other.batches
        for name, sums in other.batch_sums.items():
            self.batch_sums[name] = self.batch_sums.get(name, 0) + sums
        for reason, mass in other.failures.items():
            self.fail(reason, mass)

    def mean_and_mcse(self, name: str, shape: tuple[int, ...], exact: bool) -> Array:
        """A measure's mean over the trials that did not fail, and its error: (2, *shape).

        The Monte Carlo standard error is that of independent trials, or the batch-means estimate
        if that is larger. For B batches and N trials, the square of the latter is
        B / (B − 1) · Σ (T − mean · n)² / N².
        """
        if not self.count:
            return np.full((2, *shape), np.nan)
        mean, mean_square = self.sums[name] / self.count
        if exact:
            return np.array([mean, np.sqrt(self.variances.get(name, np.zeros_like(mean)))])
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = np.maximum(mean_square - mean**2, 0) / (self.count - 1)
            if self.batches > 1:
                total_squares, products, count_squares = self.batch_sums[name] / self.count**2
                between = total_squares - 2 * mean * products + mean**2 * count_squares
                variance = np.maximum(variance, between * self.batches / (self.batches - 1))
        return np.array([mean, np.sqrt(variance)])


def to_dataset(
    tallies: Mapping[str, Sequence[Tally]],
    dims: Mapping[str, list[Any]],
    protocol: Protocol,
    n_trials: int,
    exact: bool,
    has_fixed_weights: Sequence[bool],
) -> xr.Dataset:
    """The variables of `simulate`'s result, from the tally of each rule in each scenario.

    `dims` holds the coordinates of the scenarios. `has_fixed_weights` says of each rule whether the
    user chose its weights, which then have no Monte Carlo error.
    """
    coords: dict[str, Any] = {"rule": list(tallies), **dims}
    grid_dims = tuple(coords)
    grid_shape = tuple(map(len, coords.values()))
    all_tallies = [tally for by_scenario in tallies.values() for tally in by_scenario]
    variables: dict[str, Any] = {}
    for name, extra_coords in _measures(protocol).items():
        extra_shape = tuple(map(len, extra_coords.values()))
        by_tally = [tally.mean_and_mcse(name, extra_shape, exact) for tally in all_tallies]
        mean, mcse = np.stack(by_tally, axis=1).reshape(2, *grid_shape, *extra_shape)
        if not exact:
            mcse = _floor_mcse(name, mean, mcse, n_trials, has_fixed_weights)
        if name == "mse":
            name = "rmse"
            mean = np.sqrt(mean)
            mcse = mcse / (2 * mean)  # by the delta method
        variables[name] = (*grid_dims, *extra_coords), mean
        variables[f"{name}_mcse"] = (*grid_dims, *extra_coords), mcse
        coords |= extra_coords
    if protocol.primary is not None:
        n_analysed = np.reshape([tally.count for tally in all_tallies], (*grid_shape, 1))
        variables |= _benefit_given_success(variables, n_analysed, exact)
    failed = np.reshape([sum(tally.failures.values()) for tally in all_tallies], grid_shape)
    variables["n_failed"] = grid_dims, np.rint(failed * n_trials if exact else failed).astype(int)
    return xr.Dataset(variables, coords)


def _benefit_given_success(
    variables: Mapping[str, Any], n_analysed: Array, exact: bool
) -> dict[str, Any]:
    """The share of successful trials whose benefit is real, with its binomial standard error.

    It is NaN where no trial succeeded.
    """
    dims, p_success = variables["p_success"]
    n_successes = np.where(p_success > 0, p_success * n_analysed, np.nan)
    share = 1 - variables["p_false_positive"][1] * n_analysed / n_successes
    mcse = np.maximum(np.sqrt(share * (1 - share) / n_successes), 1 / n_successes)
    mcse = 0 * share if exact else mcse
    return {"p_benefit_given_success": (dims, share), "p_benefit_given_success_mcse": (dims, mcse)}


def _measures(protocol: Protocol) -> dict[str, dict[str, Any]]:
    """The measures that this protocol gives, each with its coordinates beyond rule and scenario."""
    measures: dict[str, dict[str, Any]] = {name: {} for name in WEIGHT_MEASURES}
    if protocol.parameters:
        labels = list(map(str, protocol.parameters))
        measures |= {name: {"parameter": labels} for name in PARAMETER_MEASURES}
    if len(protocol.thresholds):
        measures["p_success"] = {"threshold": protocol.thresholds}
    if protocol.primary is not None:
        measures["p_false_positive"] = {"threshold": protocol.thresholds}
    if protocol.looks:
        measures |= {name: {"look": protocol.looks} for name in STOPPING_MEASURES}
        measures["expected_n"] = {}
    return measures


def _floor_mcse(
    name: str, mean: Array, mcse: Array, n_trials: int, has_fixed_weights: Sequence[bool]
) -> Array:
    """Raise a Monte Carlo error to at least the change that one more trial could make.

    Where all the trials agree the estimated error is 0, but one more might not have agreed.
    """
    if name in PROPORTIONS:
        return np.maximum(mcse, 1 / n_trials)
    if name == "expected_n":
        return np.maximum(mcse, mean / n_trials)
    if name in WEIGHT_MEASURES:
        floor_by_rule = np.where(has_fixed_weights, 0, 1 / n_trials)
        unit = np.maximum(mean, 1) if name == "n_borrowed" else np.ones_like(mean)
        return np.maximum(mcse.T, floor_by_rule * unit.T).T  # the rules are the first axis
    return mcse


def report_failures(tallies: Mapping[str, Sequence[Tally]], n_trials: int, exact: bool) -> str:
    """Warn of any failed analyses, and return a line for each rule and reason, commonest first."""
    lines = []
    for rule, by_scenario in tallies.items():
        reasons = dict.fromkeys(reason for tally in by_scenario for reason in tally.failures)
        masses = {
            reason: [tally.failures.get(reason, 0) for tally in by_scenario] for reason in reasons
        }
        for reason, mass in sorted(masses.items(), key=lambda item: -sum(item[1])):
            if not exact:
                lines.append(f"{rule}: {sum(mass):.0f} of {n_trials * len(mass)} trials. {reason}")
            elif max(mass) >= MIN_REPORTED_FAILURE:
                lines.append(f"{rule}: with a probability of up to {max(mass):.2g}. {reason}")
    if lines:
        warn("Some analyses failed, and are left out of the means:\n" + "\n".join(lines))
    return "\n".join(lines)
