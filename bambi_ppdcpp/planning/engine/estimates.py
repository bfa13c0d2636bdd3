"""From a batch of posteriors to estimates, and to the probability of each criterion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.planning.criteria import Success
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.summaries import Draws, NamedDraws, ParameterNames

ESTIMATES = ("alpha", "mean", "sd", "lower", "upper", "probability")


class Request(NamedTuple):
    parameters: tuple[str, ...]  # to estimate
    criteria: tuple[Success, ...]  # to find the probability of
    ci_prob: float


@dataclass
class TrialEstimates:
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
    errors: "TrialEstimates | None" = None

    @classmethod
    def blank(cls, trials: int, request: Request, fill: float = np.nan) -> "TrialEstimates":
        widths = (4, *[len(request.parameters)] * 4, len(request.criteria))
        numbers: list[Any] = [np.full((trials, width), float(fill)) for width in widths]
        return cls(np.full(trials, "", dtype=object), np.zeros(trials), *numbers)

    @classmethod
    def average(
        cls, repeats: Sequence["TrialEstimates"]
    ) -> tuple["TrialEstimates", "TrialEstimates"]:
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

    def moved(self, steps: float) -> "TrialEstimates":
        """With each number moved by so many of its errors. An interval's ends move apart."""
        if self.errors is None:
            return self
        moved: dict[str, Any] = {}
        for name in ESTIMATES:
            step = -steps if name == "lower" else steps
            moved[name] = getattr(self, name) + step * getattr(self.errors, name)
        return replace(self, **moved)

    def take(self, trials: Array) -> "TrialEstimates":
        return TrialEstimates(
            *(getattr(self, name)[trials] for name in ("failure", "size", *ESTIMATES))
        )

    def put(self, trials: Array, other: "TrialEstimates") -> None:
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
        by_row = concat_rows([alpha * np.ones(len(rows)) for alpha, rows in pairs])
    spread = by_row.min(axis=-1), np.median(by_row, axis=-1), by_row.max(axis=-1)
    return np.column_stack(np.broadcast_arrays(mean, *spread))


DRAWS, MOST_DRAWS = 1024, 2**20
ENOUGH = 16  # draws beyond a threshold, for a close decision
# The posteriors that are refitted together hold about this many draws.
HELD = 2**19


def quantity(criterion: Success, values: Array, names: ParameterNames) -> Array:
    """The draws of what a criterion is about."""
    if isinstance(criterion.var_name, str):
        return values[..., names.column(criterion.var_name)]
    return np.asarray(criterion.var_name(NamedDraws(values, names)))


def margin(criterion: Success, values: Array, names: ParameterNames) -> Array:
    """How far each draw lies on the good side of the reference value."""
    distance = quantity(criterion, values, names) - criterion.ref_val
    return distance if criterion.direction == "greater" else -distance


def holds(criterion: Success, values: Array, names: ParameterNames) -> Array:
    above = quantity(criterion, values, names) > criterion.ref_val
    return above if criterion.direction == "greater" else ~above


def measure(
    posterior: Posterior | Draws, names: ParameterNames, request: Request, into: TrialEstimates
) -> None:
    """Fill in the estimates and the probabilities."""
    for k, name in enumerate(request.parameters):
        found = posterior.estimate(names.column(name), 0.0, request.ci_prob)
        into.mean[:, k], into.sd[:, k], into.lower[:, k], into.upper[:, k], _ = found
    for k, criterion in enumerate(request.criteria):
        into.probability[:, k] = probability(posterior, names, criterion)


def _has_closed_form(
    posterior: Posterior | Draws, names: ParameterNames, criterion: Success
) -> bool:
    name = criterion.var_name
    return (
        isinstance(posterior, ExactPosterior)
        and isinstance(name, str)
        and names.column(name) < len(names.kept)
    )


def probability(posterior: Posterior | Draws, names: ParameterNames, criterion: Success) -> Array:
    if _has_closed_form(posterior, names, criterion):
        above = posterior.estimate(
            names.column(str(criterion.var_name)), criterion.ref_val, 0.5
        ).prob_above
        return above if criterion.direction == "greater" else 1 - above
    draws = posterior if isinstance(posterior, Draws) else posterior.draws
    return np.sum(draws.weights * holds(criterion, draws.values, names), axis=-1)


def resolve_tail(
    posterior: Posterior,
    refit: Callable[[Array, int], Posterior],
    names: ParameterNames,
    criterion: Success,
    found: Array,
    enough: int,
) -> None:
    """Correct the probabilities `found` where the decision rests on too few draws.

    1,024 draws cannot tell 0.9995 from 0.9999. So a trial that is close to the threshold is
    fitted again with more, by `refit(trials, draws)`, until `enough` of them lie beyond it.
    """
    tail = min(criterion.threshold, 1 - criterion.threshold)
    if tail * DRAWS >= enough or _has_closed_form(posterior, names, criterion):
        return
    most = min(2 ** int(np.ceil(np.log2(enough / tail))), MOST_DRAWS)
    close = _is_close(posterior.draws, names, criterion, enough) & ~np.isnan(found)
    trials, draws = np.flatnonzero(close), DRAWS
    while len(trials) and draws < most:
        draws, left = min(16 * draws, most), []
        for some in np.array_split(trials, min(len(trials), 1 + len(trials) * draws // HELD)):
            finer = refit(some, draws)
            found[some] = probability(finer, names, criterion)
            close = _is_close(finer.draws, names, criterion, enough)
            left.append(some[np.broadcast_to(close, len(some))])
        trials = np.concatenate(left)


def _is_close(draws: Draws, names: ParameterNames, criterion: Success, enough: int) -> Array:
    """The trials in which more draws could change the decision."""
    tail = min(criterion.threshold, 1 - criterion.threshold)
    inward = margin(criterion, draws.values, names) * np.sign(criterion.threshold - 0.5 + 1e-12)
    inward, weights = np.broadcast_arrays(inward, draws.weights)
    seen = np.sum(weights * (inward <= 0), axis=-1)
    order = np.argsort(inward, axis=-1)
    inward, weights = (np.take_along_axis(v, order, axis=-1) for v in (inward, weights))
    mass = np.cumsum(weights, axis=-1)
    # The typical weight of a draw in the tail that the threshold allows, and how many it holds.
    inside = weights * (mass - weights <= tail)
    grain = np.sum(inside**2, axis=-1) / np.sum(inside, axis=-1)
    effective = tail / grain
    near = np.abs(seen - tail) <= grain * (3 * np.sqrt(effective) + 2)
    # With no draw beyond it, continue the tail as an exponential, which overstates a normal's.
    with np.errstate(all="ignore"):
        slope = np.log(mass[:, 127] / mass[:, 7]) / (inward[:, 127] - inward[:, 7])
        far = (seen == 0) & (mass[:, 7] * np.exp(-slope * inward[:, 7]) < tail / 10)
    return (effective < enough) & near & ~far
