"""p_CM as an average over posterior draws, for every model but the Gaussian linear one.

The model is fitted to the reference data alone (`fit_side`). For each posterior draw θ and each row
of the target data, the family gives the two tail probabilities of a replicate y_rep,

    lo = Pr(T(y_rep) > T(y) | θ)        hi = Pr(T(y_rep) ≥ T(y) | θ),

and each is averaged over the draws. They are equal for a continuous outcome, and differ for a
discrete one. A censored outcome is also an interval: lo = 0 if it is right-censored, and hi = 1 if
it is left-censored. A row's p_CM is the mid-point (lo + hi) / 2, and the squared width (hi − lo)²
goes into the correction for ties in `p_cm`.

`score_observed` takes y to be each row's observed outcome, for a global α. `score_fitted` averages
over the y that the target's fit predicts at each row, for a pointwise α.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.linear import times_draws
from bambi_ppdcpp.arrays.rows import Array, Patterns, Rows, blocks, find_patterns
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import Fit
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, mixture_posterior
from bambi_ppdcpp.posterior.importance import resample
from bambi_ppdcpp.posterior.mixture import power_prior

# The number of batches of draws in the batch-means estimate of the Monte Carlo error.
MCSE_BATCHES = 16


class RowWise(NamedTuple):
    """The congruence at each row. Both arrays are (trials, rows)."""

    p: Array  # the mid-point, (lo + hi) / 2
    ties: Array  # the squared width, (hi − lo)²


def fit_side(comparison: Comparison, historical: bool, seed: int) -> Fit:
    """Fit one side of a comparison under the initial priors: on arrays, or else by NUTS."""
    spec, sampler = comparison.spec, comparison.model_data.sampler
    name = comparison.label if historical else "the comparable current data"

    def from_arrays(posterior: Posterior) -> Fit:
        for reason, failed in posterior.failures.items():
            comparison.require(~failed, f"In {name}, {reason}")
        assert spec.family is not None
        return ImportanceFit(spec.family, *posterior.draws)

    def by_nuts() -> Fit:
        assert sampler is not None
        part = comparison.side(historical)
        nuts_fit, warnings = sampler.reference_fit(part, comparison.historical, seed)
        comparison.notes += [f"The fit to {name} {text}" for text in warnings]
        return nuts_fit

    def fit() -> Fit:
        return choose_engine(
            spec,
            lambda: side_posterior(comparison, historical, seed),
            from_arrays,
            by_nuts if sampler else None,
        )

    return comparison.memo(("fit", historical, seed), fit)


def side_posterior(comparison: Comparison, historical: bool, seed: int) -> Posterior:
    """The posterior from one side of a comparison under the initial priors, on arrays."""

    def fit() -> Posterior:
        spec = comparison.spec
        assert spec.family is not None
        # The posterior from these rows alone is their power prior, with no further data.
        prior = power_prior([comparison.side(historical)])
        return mixture_posterior(
            spec, None, prior, seed, spec.family.draws, progressbar=comparison.progressbar
        )

    return comparison.memo(("side", historical, seed), fit)


def score_observed(
    fit: Fit, rows: Rows, share: Array, statistic: str, seed: int, progressbar: bool
) -> tuple[RowWise, Array]:
    """The congruence of each row's observed outcome with `fit`.

    Also returns the Monte Carlo standard error, (trials,), of the mean of p over the rows, in
    which they have the weights `share`.
    """
    outcome = fit.outcome(seed)
    if isinstance(outcome, CategoricalOutcome):
        patterns = find_patterns(rows, with_outcome=False)
        intervals = _categorical_intervals(fit, outcome, patterns.rows, statistic, progressbar)
    else:
        patterns = find_patterns(rows, with_outcome=True)
        intervals = _numeric_intervals(fit, outcome, patterns.rows, statistic, progressbar)

    lo = hi = np.zeros(1)
    batch_sums = np.zeros((max(len(fit.weights), len(rows.y)), MCSE_BATCHES))
    pattern_weights = None
    for batch, block_lo, block_hi in intervals:
        if pattern_weights is None:  # the first block shows how many categories there are
            observed = _observed_shares(outcome, rows, block_lo.shape[-1])
            pattern_weights = patterns.total(observed * share[..., None])
        lo, hi = lo + block_lo, hi + block_hi
        batch_sums[:, batch] += np.einsum("trk,trk->t", pattern_weights, block_lo + block_hi) / 2

    # Batch means, for batches whose draws have unequal total weights.
    batches = np.array_split(fit.weights, MCSE_BATCHES, axis=-1)
    batch_weights = np.stack([weights.sum(axis=-1) for weights in batches], axis=-1)
    deviation = batch_sums - batch_weights * batch_sums.sum(axis=-1, keepdims=True)
    mcse = np.sqrt(np.sum(deviation**2, axis=-1) * MCSE_BATCHES / (MCSE_BATCHES - 1))
    return _average_over_categories(patterns.spread(lo), patterns.spread(hi), observed), mcse


def score_fitted(
    reference: Fit,
    target: Fit,
    rows: Rows,
    statistic: str,
    seed: int,
    progressbar: bool,
    horizon: Array | None = None,
) -> RowWise:
    """The congruence with `reference` of the outcomes that `target` predicts at each row.

    A row's observed outcome is never used, since weighting rows by their outcomes would bias the
    analysis. Predicted times are censored at `horizon`, if there is one.
    """
    outcome = reference.outcome(seed)
    patterns = find_patterns(rows, with_outcome=False)
    if not isinstance(outcome, CategoricalOutcome):
        reference, target = reference.equally_weighted(), target.equally_weighted()
        if horizon is not None:
            outcome = _CensoredOutcome(outcome, horizon[..., None])
        return _score_sampled(reference, target, outcome, patterns, statistic, seed, progressbar)

    # With a few categories, the mean over the target's outcomes is a sum and needs no sampling.
    lo = hi = target_probabilities = np.zeros(1)
    intervals = _categorical_intervals(reference, outcome, patterns.rows, statistic, progressbar)
    for _, block_lo, block_hi in intervals:
        lo, hi = lo + block_lo, hi + block_hi
    parameters = target.at(patterns.rows)
    for _, index in _draw_blocks(target, patterns.rows, progressbar):
        block = outcome.mean_probabilities(parameters(index), target.weights[:, index])
        target_probabilities = target_probabilities + block
    p, ties = _average_over_categories(lo, hi, target_probabilities)
    return RowWise(patterns.spread(p), patterns.spread(ties))


def _score_sampled(
    reference: Fit,
    target: Fit,
    outcome: Outcome,
    patterns: Patterns,
    statistic: str,
    seed: int,
    progressbar: bool,
) -> RowWise:
    """`score_fitted` for a numeric outcome, and for fits with equally weighted draws.

    Each reference draw is paired with a random target draw, from which several outcomes are
    simulated at stratified quantiles.
    """
    rows, draws = patterns.rows, reference.weights.shape[-1]
    target_draws = target.weights.shape[-1]  # differs if only one side fell back to NUTS
    if reference.estimator == "nuts":
        repeats = int(np.clip(2**21 // (draws * len(rows)), 4, 32))
    else:  # the families on arrays have exact quantiles, so stratification leaves little error
        repeats = max(1, 2048 // draws)
    n_outcomes = draws * repeats

    rng = np.random.default_rng(seed)
    target_partner = rng.permutation(draws) * target_draws // draws
    reference_partner = rng.permutation(draws)
    uniform = (rng.permutation(n_outcomes).reshape(repeats, draws) + 0.5) / n_outcomes
    if reference.estimator == "nuts":  # each draw's outcomes also span the whole distribution
        uniform = (np.arange(repeats)[:, None] + (rng.permutation(draws) + 0.5) / draws) / repeats
    at_reference, at_target = reference.at(rows), target.at(rows)
    p = ties = np.zeros(1)
    for _, index in _draw_blocks(reference, rows, progressbar):
        parameters = at_reference(index)
        other_parameters = at_reference(reference_partner[index])
        target_parameters = at_target(target_partner[index])
        for levels in uniform[:, index, None]:
            y = outcome.ppf(target_parameters, levels)
            lo, hi = outcome.interval(parameters, y, statistic)
            p = p + np.sum(lo + hi, axis=1) / 2
            if np.any(hi > lo):
                # The square of the mean width is wanted, and not the mean of its square. The
                # product of the widths under two independent draws estimates that without bias.
                other_lo, other_hi = outcome.interval(other_parameters, y, statistic)
                ties = ties + np.sum((hi - lo) * (other_hi - other_lo), axis=1)
    ties = np.broadcast_to(ties, p.shape)
    return RowWise(patterns.spread(p / n_outcomes), patterns.spread(ties / n_outcomes))


def _draw_blocks(fit: Fit, rows: Rows, progressbar: bool) -> Iterator[tuple[int, Array]]:
    """Yield the number of a batch and the indexes of a cache-sized block of its draws."""
    trials, draws = max(len(fit.weights), len(rows.y)), fit.weights.shape[-1]
    batches = np.array_split(np.arange(draws), MCSE_BATCHES)
    for number, batch in enumerate(progress(batches, "p_CM", progressbar)):
        for block in blocks(len(batch), trials * len(rows), least=4 if trials == 1 else 32):
            yield number, batch[block]


def _categorical_intervals(
    fit: Fit, outcome: CategoricalOutcome, rows: Rows, statistic: str, progressbar: bool
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each block's batch, and its weighted sums of lo and hi: (trials, rows, categories)."""
    parameters = fit.at(rows)
    for batch, index in _draw_blocks(fit, rows, progressbar):
        lo, hi = outcome.intervals(parameters(index), fit.weights[:, index], statistic)
        yield batch, lo, hi


def _numeric_intervals(
    fit: Fit, outcome: Outcome, rows: Rows, statistic: str, progressbar: bool
) -> Iterator[tuple[int, Array, Array]]:
    """Like `_categorical_intervals`, with each row's observed outcome as its only category."""
    parameters = fit.at(rows)
    right_censored = rows.censoring[..., None] > 0
    left_censored = rows.censoring[..., None] < 0
    for batch, index in _draw_blocks(fit, rows, progressbar):
        lo, hi = outcome.interval(parameters(index), rows.y[:, None], statistic)
        weights = fit.weights[:, None, index]
        lo_sum = np.where(right_censored, 0, (weights @ lo).mT)
        hi_sum = np.where(left_censored, weights.sum(axis=-1, keepdims=True), (weights @ hi).mT)
        yield batch, lo_sum, hi_sum


def _observed_shares(outcome: Outcome | CategoricalOutcome, rows: Rows, categories: int) -> Array:
    """The proportion of each row's observations in each category: (trials, rows, categories)."""
    if isinstance(outcome, CategoricalOutcome):
        return outcome.shares(rows.y, rows.size, categories)
    return np.ones((1, len(rows), 1))


def _average_over_categories(lo: Array, hi: Array, shares: Array) -> RowWise:
    p = np.sum(shares * (lo + hi), axis=-1) / 2
    ties = np.sum(shares * (hi - lo) ** 2, axis=-1)
    return RowWise(p, ties)


class _CensoredOutcome(NamedTuple):
    """An `Outcome` whose times are treated as right-censored at `horizon`."""

    outcome: Outcome
    horizon: Array

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(parameters, uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        lo, hi = self.outcome.interval(parameters, np.minimum(y, self.horizon), statistic)
        return np.where(y > self.horizon, 0, lo), hi


@dataclass(frozen=True)
class ImportanceFit:
    """A `Fit` from importance sampling on arrays."""

    family: Family
    values: Array  # (trials, draws, parameters): the coefficients, and then the shape
    weights: Array
    estimator = "importance"

    def outcome(self, seed: int) -> Outcome | CategoricalOutcome:
        return self.family.outcome

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        p, has_offset = rows.X.shape[-1], rows.offset.any()

        def parameters(index: Array) -> Parameters:
            values = self.values.mT.take(index, axis=-1).mT  # stored along the draws
            eta = times_draws(rows.X, values[..., :p])
            if has_offset:
                eta = eta + rows.offset[:, None]
            return self.family.parameters(eta, values[..., p:])

        return parameters

    def equally_weighted(self) -> "ImportanceFit":
        draws = self.weights.shape[-1]
        index = np.array([resample(weights, draws) for weights in self.weights])
        values = np.take_along_axis(self.values, index[..., None], axis=1)
        return ImportanceFit(self.family, values, np.full_like(self.weights, 1 / draws))


@dataclass(frozen=True)
class ExponentialTimesFit:
    """A Poisson `Fit` to indicators of death, read as a model of exponential survival times.

    Time is measured in units of each patient's follow-up, so the hazard is the Poisson mean μ, and
    Pr(Y > y) = exp(−μ y). `as_times` puts the rows on that scale. This class is also its `Outcome`.
    """

    fit: Fit

    @property
    def estimator(self) -> str:
        return self.fit.estimator

    @property
    def weights(self) -> Array:
        return self.fit.weights

    def outcome(self, seed: int) -> Outcome:
        return self

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        return self.fit.at(rows)

    def equally_weighted(self) -> "ExponentialTimesFit":
        return ExponentialTimesFit(self.fit.equally_weighted())

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        survival = np.exp(-parameters["mu"] * y)
        return survival, survival

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return -np.log1p(-uniform) / parameters["mu"]


def as_times(rows: Rows) -> Rows:
    """Indicators of death as survival data: every time is 1, and survivors are right-censored."""
    return replace(rows.with_extra(censoring=1 - rows.y), y=np.ones_like(rows.y))
