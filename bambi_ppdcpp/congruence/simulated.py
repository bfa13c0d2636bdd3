"""p_CM as an average over posterior draws, with ties and censoring treated as intervals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Patterns, Rows, blocks, find_patterns
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import Fit
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, mixture_posterior
from bambi_ppdcpp.posterior.importance import resample
from bambi_ppdcpp.posterior.mixture import power_prior

# The draws are cut into this many runs, whose spread gives the Monte Carlo error.
RUNS = 16


class RowWise(NamedTuple):
    """Each row's mid-point (lo + hi) / 2, and its squared width (hi − lo)²."""

    p: Array
    ties: Array


def _runs(fit: Fit, rows: Rows, progressbar: bool) -> Iterator[tuple[int, Array]]:
    """The indexes of the draws in small blocks, each with the number of its run."""
    trials, draws = max(len(fit.weights), len(rows.y)), fit.weights.shape[-1]
    runs = np.array_split(np.arange(draws), RUNS)
    for number, run in enumerate(progress(runs, "p_CM", progressbar)):
        for part in blocks(len(run), trials * len(rows), least=4 if trials == 1 else 32):
            yield number, run[part]


def _category_intervals(
    fit: Fit, outcome: CategoricalOutcome, rows: Rows, statistic: str, progressbar: bool
) -> Iterator[tuple[int, Array, Array]]:
    parameters = fit.at(rows)
    for run, index in _runs(fit, rows, progressbar):
        yield run, *outcome.intervals(parameters(index), fit.weights[:, index], statistic)


def _value_intervals(
    fit: Fit, outcome: Outcome, rows: Rows, statistic: str, progressbar: bool
) -> Iterator[tuple[int, Array, Array]]:
    parameters = fit.at(rows)
    right, left = rows.censoring[..., None] > 0, rows.censoring[..., None] < 0
    for run, index in _runs(fit, rows, progressbar):
        lo, hi = outcome.interval(parameters(index), rows.y[:, None], statistic)
        weights = fit.weights[:, None, index]
        everything = weights.sum(axis=-1, keepdims=True)
        yield (
            run,
            np.where(right, 0, (weights @ lo).mT),
            np.where(left, everything, (weights @ hi).mT),
        )


def score_observed(
    fit: Fit, rows: Rows, share: Array, statistic: str, seed: int, progressbar: bool
) -> tuple[RowWise, Array]:
    """Score observed rows under `fit`, and give the error of the mean weighted by `share`."""
    outcome = fit.outcome(seed)
    patterns = find_patterns(rows, with_outcome=not isinstance(outcome, CategoricalOutcome))
    if isinstance(outcome, CategoricalOutcome):
        intervals = _category_intervals(fit, outcome, patterns.rows, statistic, progressbar)
    else:
        intervals = _value_intervals(fit, outcome, patterns.rows, statistic, progressbar)

    lo = hi = np.zeros(1)
    by_run = np.zeros((max(len(fit.weights), len(rows.y)), RUNS))
    mass = None
    for run, more_lo, more_hi in intervals:
        if mass is None:
            observed = _observed_shares(outcome, rows, more_lo.shape[-1])
            mass = patterns.total(observed * share[..., None])
        lo, hi = lo + more_lo, hi + more_hi
        by_run[:, run] += np.sum(mass * (more_lo + more_hi), axis=(1, 2)) / 2

    run_weights = np.stack([w.sum(-1) for w in np.array_split(fit.weights, RUNS, -1)], axis=-1)
    deviation = by_run - run_weights * by_run.sum(axis=-1, keepdims=True)
    mcse = np.sqrt(np.sum(deviation**2, axis=-1) * RUNS / (RUNS - 1))
    return _mix(patterns.spread(lo), patterns.spread(hi), observed), mcse


def _observed_shares(outcome: Outcome | CategoricalOutcome, rows: Rows, categories: int) -> Array:
    if isinstance(outcome, CategoricalOutcome):
        return outcome.shares(rows.y, rows.size, categories)
    return np.ones((1, len(rows), 1))


def _mix(lo: Array, hi: Array, shares: Array) -> RowWise:
    return RowWise(np.sum(shares * (lo + hi), -1) / 2, np.sum(shares * (hi - lo) ** 2, -1))


def score_fitted(
    reference: Fit,
    target: Fit,
    rows: Rows,
    statistic: str,
    seed: int,
    progressbar: bool,
    horizon: Array | None = None,
) -> RowWise:
    """Score the `target` fit's distribution at each row, never the row's own outcome.

    Its times are censored at `horizon`, if there is one.
    """
    outcome = reference.outcome(seed)
    patterns = find_patterns(rows, with_outcome=False)
    if not isinstance(outcome, CategoricalOutcome):
        pair = reference.equally_weighted(), target.equally_weighted()
        outcome = outcome if horizon is None else _Censored(outcome, horizon[..., None])
        return _score_sampled(*pair, outcome, patterns, statistic, seed, progressbar)
    lo = hi = shares = np.zeros(1)
    for _, *more in _category_intervals(reference, outcome, patterns.rows, statistic, progressbar):
        lo, hi = lo + more[0], hi + more[1]
    parameters = target.at(patterns.rows)
    for _, index in _runs(target, patterns.rows, progressbar):
        shares = shares + outcome.mean_probabilities(parameters(index), target.weights[:, index])
    return RowWise(*map(patterns.spread, _mix(lo, hi, shares)))


class _Censored(NamedTuple):
    outcome: Outcome
    horizon: Array

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        return self.outcome.ppf(parameters, uniform)

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        lo, hi = self.outcome.interval(parameters, np.minimum(y, self.horizon), statistic)
        return np.where(y > self.horizon, 0, lo), hi


def _score_sampled(
    reference: Fit,
    target: Fit,
    outcome: Outcome,
    patterns: Patterns,
    statistic: str,
    seed: int,
    progressbar: bool,
) -> RowWise:
    """Pair each reference draw with outcomes drawn from the target fit."""
    rows, draws = patterns.rows, reference.weights.shape[-1]
    available = target.weights.shape[-1]  # one side may have fallen back to NUTS
    # Array outcomes are drawn at stratified quantiles, which need little repetition.
    rounds = int(np.clip(2**21 // (draws * len(rows)), 4, 32))
    rounds = rounds if reference.estimator == "nuts" else max(1, 2048 // draws)
    rng = np.random.default_rng(seed)
    partner, other = rng.permutation(draws) * available // draws, rng.permutation(draws)
    uniform = (rng.permutation(draws * rounds).reshape(rounds, draws) + 0.5) / (draws * rounds)
    at_reference, at_target = reference.at(rows), target.at(rows)
    p = ties = np.zeros(1)
    for _, index in _runs(reference, rows, progressbar):
        first, second = at_reference(index), at_reference(other[index])
        source = at_target(partner[index])
        for levels in uniform[:, index, None]:
            y = outcome.ppf(source, levels)
            lo, hi = outcome.interval(first, y, statistic)
            p = p + np.sum(lo + hi, axis=1) / 2
            if np.any(hi > lo):
                # Widths under two independent draws: their product estimates the squared mean.
                other_lo, other_hi = outcome.interval(second, y, statistic)
                ties = ties + np.sum((hi - lo) * (other_hi - other_lo), axis=1)
    return RowWise(*(patterns.spread((v + 0 * p) / (draws * rounds)) for v in (p, ties)))


@dataclass(frozen=True)
class ImportanceFit:
    family: Family
    values: Array
    weights: Array
    estimator = "importance"

    def outcome(self, seed: int) -> Outcome | CategoricalOutcome:
        return self.family.outcome

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        p = rows.X.shape[-1]

        def parameters(index: Array) -> Parameters:
            values = self.values[:, index]
            eta = values[..., :p] @ rows.X.mT
            eta = eta + rows.offset[:, None] if rows.offset.any() else eta
            return self.family.parameters(eta, values[..., p:])

        return parameters

    def equally_weighted(self) -> "ImportanceFit":
        draws = self.weights.shape[-1]
        index = np.array([resample(weights, draws) for weights in self.weights])
        values = np.take_along_axis(self.values, index[..., None], axis=1)
        return ImportanceFit(self.family, values, np.full_like(self.weights, 1 / draws))


@dataclass(frozen=True)
class ExponentialTimesFit:
    """A Poisson fit, read as exponential times in units of each row's own follow-up."""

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
    """Every patient was followed for 1, and was censored unless they died."""
    return replace(rows.with_extra(censoring=1 - rows.y), y=np.ones_like(rows.y))


def side_posterior(comparison: Comparison, historical: bool, seed: int) -> Posterior:
    """On arrays, under the model's initial priors."""

    def fit() -> Posterior:
        spec, prior = comparison.spec, power_prior([comparison.side(historical)])
        assert spec.family is not None
        return mixture_posterior(
            spec, None, prior, seed, spec.family.draws, None, comparison.progressbar
        )

    return comparison.memo(("side", historical, seed), fit)


def fit_side(comparison: Comparison, historical: bool, seed: int) -> Fit:
    """The same by whichever engine can."""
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
        sampled, complaints = sampler.reference_fit(part, comparison.historical, seed)
        comparison.notes += [f"The fit to {name} {text}" for text in complaints]
        return sampled

    def fit() -> Fit:
        return choose_engine(
            spec,
            lambda: side_posterior(comparison, historical, seed),
            from_arrays,
            by_nuts if sampler else None,
        )

    return comparison.memo(("fit", historical, seed), fit)
