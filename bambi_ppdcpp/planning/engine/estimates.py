"""Step 4 of a simulated trial: reduce its posterior to the numbers that the protocol needs.

From each posterior of step 3 (`analyse`) come the mean, SD and credible interval of the parameters
whose true value is known, and the posterior probability of each criterion, such as Pr(θ > 0 |
data). An estimand is treated like a parameter, and `Quantities` looks up either in the draws. The
results are kept in `TrialEstimates`, from which step 5 (`tally`) makes its decisions.

Most posteriors are weighted draws. Where there are too few of them to tell on which side of its
threshold a probability lies, `refine_probability` fits that trial again with more.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, select_trials
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity
from bambi_ppdcpp.estimands.standardisation import NOT_POSITIVE, Standardisation
from bambi_ppdcpp.planning.criteria import Success, estimands_among
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.summaries import (
    Draws,
    Estimate,
    NamedDraws,
    ParameterNames,
    weighted_estimate,
)

DRAWS = 1024  # of each posterior, at first
MAX_DRAWS = 2**20  # of a posterior that is refitted
TAIL_DRAWS = 16  # the draws that a close decision needs in the tail that its threshold cuts off
DRAWS_IN_MEMORY = 2**19  # about the most that the posteriors which are refitted together hold

# The fields of `TrialEstimates` that can have a Monte Carlo error.
ESTIMATES = ("alpha", "mean", "sd", "lower", "upper", "probability")

# The reasons for which a trial can fail to give an estimand.
BEYOND_FOLLOW_UP = "The time of a criterion's estimand is beyond the follow-up of the current data."
NOT_IDENTIFIED = "The estimand cannot be estimated: the current data lack a level that it needs."


class Request(NamedTuple):
    """What one analysis must compute from each posterior."""

    parameters: tuple[Quantity, ...]  # to estimate
    criteria: tuple[Success, ...]  # to find the posterior probability of
    ci_prob: float

    @property
    def estimands(self) -> list[Estimand]:
        return estimands_among([*self.parameters, *(c.var_name for c in self.criteria)])

    @property
    def latest_time(self) -> float:
        """The follow-up that the criteria need. A mere estimate may extrapolate beyond it."""
        deciding = estimands_among(criterion.var_name for criterion in self.criteria)
        return max((estimand.time or -np.inf for estimand in deciding), default=-np.inf)


@dataclass(frozen=True)
class Quantities:
    """How to find a parameter, an estimand or a user's function in the draws of some trials."""

    names: ParameterNames
    # An estimand that is not here was computed beforehand, and is a column under its label.
    estimands: Mapping[Estimand, Standardisation] = field(default_factory=dict)
    # Whether each trial's data identify all the estimands.
    identified: Array = field(default_factory=lambda: np.ones(1, dtype=bool))
    # Each estimand's latest input and result, since an estimate and a criterion often share them.
    _latest: dict[Estimand, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def select(self, trials: Array) -> "Quantities":
        estimands = {key: value.select(trials) for key, value in self.estimands.items()}
        return Quantities(self.names, estimands, select_trials(self.identified, trials))

    def draws(self, quantity: Any, values: Array) -> Array:
        """The draws of a quantity, from draws whose last axis holds the parameters."""
        if callable(quantity):
            return np.asarray(quantity(NamedDraws(values, self.names)))
        if quantity not in self.estimands:
            return values[..., self.names.column(str(quantity))]
        if quantity not in self._latest or self._latest[quantity][0] is not values:
            self._latest[quantity] = values, self.estimands[quantity].draws(values)
        return self._latest[quantity][1]

    def has_closed_form(self, quantity: Any, posterior: Posterior | Draws) -> bool:
        """Whether the quantity is linear in the coefficients of an exact Gaussian posterior."""
        if not isinstance(posterior, ExactPosterior) or callable(quantity):
            return False
        if isinstance(quantity, Estimand):
            return self.estimands[quantity].has_closed_form(posterior)
        return self.names.column(quantity) < len(self.names.kept)

    def estimate(
        self, quantity: Quantity, posterior: Posterior | Draws, ref_val: float, ci_prob: float
    ) -> Estimate:
        if isinstance(quantity, str):
            return posterior.estimate(self.names.column(quantity), ref_val, ci_prob)
        if isinstance(posterior, ExactPosterior) and self.has_closed_form(quantity, posterior):
            return self.estimands[quantity].estimate(posterior, ref_val, ci_prob)
        draws = posterior if isinstance(posterior, Draws) else posterior.draws
        values = self.draws(quantity, draws.values)
        return weighted_estimate(values, draws.weights, ref_val, ci_prob)

    def failures(self, posterior: Posterior) -> dict[str, Array]:
        """For each reason, a mask of the trials in which some estimand has no value."""
        reaches_zero = np.zeros(1, dtype=bool)
        for standardisation in self.estimands.values():
            reaches_zero = reaches_zero | standardisation.reaches_zero(posterior)
        return {NOT_IDENTIFIED: ~self.identified, NOT_POSITIVE: reaches_zero}


@dataclass
class TrialEstimates:
    """The results of one analysis of each trial under one rule. The first axis counts trials."""

    failure: Array  # the reason why the analysis failed, or "" if it did not
    size: Array  # the number of current observations
    alpha: Array  # (trials, 5): the mean, smallest, median and largest weight, and their total
    mean: Array  # (trials, parameters), as are the next three
    sd: Array
    lower: Array
    upper: Array
    probability: Array  # (trials, criteria), of the side that each criterion asks for
    # The standard error of each number, where an enumeration had to sample some posteriors.
    errors: "TrialEstimates | None" = None

    @classmethod
    def empty(cls, trials: int, request: Request, fill: float = np.nan) -> "TrialEstimates":
        """Arrays of the right shapes, to be filled in."""

        def filled(columns: int) -> Array:
            return np.full((trials, columns), float(fill))

        n_parameters = len(request.parameters)
        return cls(
            failure=np.full(trials, "", dtype=object),
            size=np.zeros(trials),
            alpha=filled(5),
            mean=filled(n_parameters),
            sd=filled(n_parameters),
            lower=filled(n_parameters),
            upper=filled(n_parameters),
            probability=filled(len(request.criteria)),
        )

    @classmethod
    def average(
        cls, replicates: Sequence["TrialEstimates"]
    ) -> tuple["TrialEstimates", "TrialEstimates"]:
        """The mean of independent analyses of the same trials, and its standard error.

        Failed analyses are left out. A trial fails if half of its analyses or more do.
        """
        reasons = np.array([estimates.failure for estimates in replicates])
        valid = reasons == ""  # (replicates, trials)
        count = np.maximum(valid.sum(axis=0), 1)[:, None]
        failure = np.where(valid.mean(axis=0) > 0.5, "", reasons.max(axis=0))
        means: dict[str, Any] = {}
        errors: dict[str, Any] = {}
        for name in ESTIMATES:
            values = np.array([getattr(estimates, name) for estimates in replicates])
            means[name] = np.sum(values, axis=0, where=valid[..., None]) / count
            squares = np.sum((values - means[name]) ** 2, axis=0, where=valid[..., None])
            errors[name] = np.sqrt(squares / count / np.maximum(count - 1, 1))
        size = np.max([estimates.size for estimates in replicates], axis=0)
        return cls(failure, size, **means), cls(failure, np.zeros_like(size), **errors)

    def shifted(self, n_errors: float) -> "TrialEstimates":
        """With each number raised by so many standard errors. An interval's ends move apart."""
        if self.errors is None:
            return self
        shifted: dict[str, Any] = {}
        for name in ESTIMATES:
            multiple = -n_errors if name == "lower" else n_errors
            shifted[name] = getattr(self, name) + multiple * getattr(self.errors, name)
        return replace(self, **shifted)

    def take(self, trials: Array) -> "TrialEstimates":
        return TrialEstimates(
            *(getattr(self, name)[trials] for name in ("failure", "size", *ESTIMATES))
        )

    def put(self, trials: Array, other: "TrialEstimates") -> None:
        """Overwrite these trials with the estimates in `other`."""
        for name in ("failure", "size", *ESTIMATES):
            getattr(self, name)[trials] = getattr(other, name)

    def fail(self, failures: Mapping[str, Array]) -> None:
        """Mark trials as failed, from a mask for each reason. A trial keeps its first reason."""
        for reason, failed in failures.items():
            self.failure[failed & (self.failure == "")] = reason

    def hide_unknown_count(self, model_data: ModelData, equivalent: bool) -> None:
        """α times a study's unknown size is no number of patients, but a gain in precision is."""
        if not equivalent and any(np.isnan(study.n) for study in model_data.published.values()):
            self.alpha[self.alpha[:, -1] > 0, -1] = np.nan

    def weight_measures(self) -> dict[str, Array]:
        """Each trial's summaries of α, under the names that they have in `simulate`'s result."""
        mean, smallest, median, largest, n_borrowed = self.alpha.T
        return {
            "alpha": mean,
            "alpha_min": smallest,
            "alpha_median": median,
            "alpha_max": largest,
            "p_full": mean > 0.99,
            "p_discard": mean < 0.01,
            "n_borrowed": n_borrowed,
        }


def summarise_weights(alphas: Sequence[Array], studies: Sequence[Rows]) -> Array:
    """The mean, smallest, median and largest α, and the observations borrowed: (trials, 5).

    Each study's α has shape (trials, 1) or (trials, rows). The mean is over observations, and the
    next three are over rows.
    """
    pairs = list(zip(alphas, studies, strict=True))
    borrowed = sum(np.sum(alpha * rows.count, axis=-1) for alpha, rows in pairs)
    mean = borrowed / sum(rows.count.sum(axis=-1) for rows in studies)
    by_row = alphas[0]
    if len(pairs) > 1:
        by_row = concat_rows([alpha * np.ones(len(rows)) for alpha, rows in pairs])
    order_statistics = by_row.min(axis=-1), np.median(by_row, axis=-1), by_row.max(axis=-1)
    return np.column_stack(np.broadcast_arrays(mean, *order_statistics, borrowed))


def summarise_posterior(
    posterior: Posterior | Draws, quantities: Quantities, request: Request, out: TrialEstimates
) -> None:
    """Write the requested estimates and posterior probabilities into `out`."""
    for k, name in enumerate(request.parameters):
        estimate = quantities.estimate(name, posterior, 0.0, request.ci_prob)
        out.mean[:, k] = estimate.mean
        out.sd[:, k] = estimate.sd
        out.lower[:, k] = estimate.lower
        out.upper[:, k] = estimate.upper
    for k, criterion in enumerate(request.criteria):
        out.probability[:, k] = _posterior_probability(posterior, quantities, criterion)


def _posterior_probability(
    posterior: Posterior | Draws, quantities: Quantities, criterion: Success
) -> Array:
    """Each trial's probability that the criterion's quantity lies on the side that it asks for."""
    quantity: Any = criterion.var_name
    if quantities.has_closed_form(quantity, posterior):
        above = quantities.estimate(quantity, posterior, criterion.ref_val, 0.5).prob_above
        return above if criterion.direction == "greater" else 1 - above
    draws = posterior if isinstance(posterior, Draws) else posterior.draws
    return np.sum(draws.weights * on_required_side(criterion, draws.values, quantities), axis=-1)


def on_required_side(criterion: Success, values: Array, quantities: Quantities) -> Array:
    """Whether each draw lies on the side of the reference value that the criterion asks for."""
    above = quantities.draws(criterion.var_name, values) > criterion.ref_val
    return above if criterion.direction == "greater" else ~above


def tail_probability(criterion: Success) -> float:
    """The smaller tail that the threshold cuts off, such as 0.025 for a threshold of 0.975."""
    return min(criterion.threshold, 1 - criterion.threshold)


def refine_probability(
    posterior: Posterior,
    refit: Callable[[Array, int], Posterior],
    quantities: Quantities,
    criterion: Success,
    probability: Array,
    tail_draws: int,
) -> None:
    """Correct each trial's `probability`, in place, where its decision rests on too few draws.

    1,024 draws cannot tell 0.9995 from 0.9999. So a trial that is close to the threshold is fitted
    again by `refit(trials, draws)`, with up to 16 times as many draws in each round, until the
    decision is clear or the tail that the threshold cuts off holds `tail_draws` of them.
    """
    tail = tail_probability(criterion)
    if tail * DRAWS >= tail_draws or quantities.has_closed_form(criterion.var_name, posterior):
        return
    max_draws = min(2 ** int(np.ceil(np.log2(tail_draws / tail))), MAX_DRAWS)
    close = _is_close(posterior.draws, quantities, criterion, tail_draws) & ~np.isnan(probability)
    trials = np.flatnonzero(close)
    draws = DRAWS
    while len(trials) and draws < max_draws:
        draws = min(16 * draws, max_draws)
        n_blocks = min(len(trials), 1 + len(trials) * draws // DRAWS_IN_MEMORY)
        still_close = []
        for block in np.array_split(trials, n_blocks):
            refitted, in_block = refit(block, draws), quantities.select(block)
            probability[block] = _posterior_probability(refitted, in_block, criterion)
            close = _is_close(refitted.draws, in_block, criterion, tail_draws)
            still_close.append(block[np.broadcast_to(close, len(block))])
        trials = np.concatenate(still_close)


def _is_close(draws: Draws, quantities: Quantities, criterion: Success, tail_draws: int) -> Array:
    """Whether more draws could change each trial's decision.

    The decision compares the posterior mass beyond the reference value with the tail probability
    that the threshold allows. It is close if that tail holds too few draws, and the two differ by
    no more than about three Monte Carlo standard errors.
    """
    tail = tail_probability(criterion)
    # The distance from the reference value, with the sign that makes the tail in question negative.
    distance = quantities.draws(criterion.var_name, draws.values) - criterion.ref_val
    if criterion.direction == "less":
        distance = -distance
    distance = distance * np.sign(criterion.threshold - 0.5 + 1e-12)
    distance, weights = np.broadcast_arrays(distance, draws.weights)
    mass_beyond = np.sum(weights * (distance <= 0), axis=-1)

    order = np.argsort(distance, axis=-1)
    distance = np.take_along_axis(distance, order, axis=-1)
    weights = np.take_along_axis(weights, order, axis=-1)
    cdf = np.cumsum(weights, axis=-1)
    # The typical weight of a draw in the allowed tail, and the effective number of draws there.
    tail_weights = weights * (cdf - weights <= tail)
    typical_weight = np.sum(tail_weights**2, axis=-1) / np.sum(tail_weights, axis=-1)
    effective_draws = tail / typical_weight
    # That number is roughly Poisson, so its standard error is its square root.
    within_error = np.abs(mass_beyond - tail) <= typical_weight * (3 * np.sqrt(effective_draws) + 2)

    # If no draw lies beyond the reference value, extrapolate to it with an exponential tail through
    # the 8th and 128th draws. That overstates a normal tail, so a small result is a safe one.
    with np.errstate(all="ignore"):
        rate = np.log(cdf[:, 127] / cdf[:, 7]) / (distance[:, 127] - distance[:, 7])
        extrapolated = cdf[:, 7] * np.exp(-rate * distance[:, 7])
        clearly_decided = (mass_beyond == 0) & (extrapolated < tail / 10)
    return (effective_draws < tail_draws) & within_error & ~clearly_decided
