"""The congruence measure p_CM, and the discrepancy S that `calibration` turns into α.

The model is fitted to one data set, the reference. p_CM is the posterior predictive probability
that a replicate from that fit has a test statistic T at least as large as a target outcome's:

    p_CM = Pr(T(y_rep) ≥ T(y) | reference data)        S = |p_CM − ½|.

T is the outcome itself ("obs") or its density ("lik"). If the data sets agree, p_CM is near ½.

- The global measure gives one α for a study. The reference is the historical study, and p_CM is
  averaged over the comparable current rows.
- The pointwise measure gives one α for each historical row. The reference is the comparable current
  data, and the target is the historical fit's distribution at that row.

A Gaussian linear model uses `closed_form`, by the estimator "thm" or "sim". Every other model uses
`simulated`. This file chooses between them, and corrects for ties.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.congruence.closed_form import average_over_draws, closed_form, reference_variances
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.mixed_models import PredictiveFit
from bambi_ppdcpp.congruence.model_data import Fit
from bambi_ppdcpp.congruence.simulated import (
    ExponentialTimesFit,
    RowWise,
    as_times,
    fit_side,
    score_fitted,
    score_observed,
)
from bambi_ppdcpp.posterior.summaries import weighted_moments

NOT_FINITE = (
    "p_CM is not finite: a fit gives invalid parameters at some rows. Use a link that keeps the "
    "mean in range, use more informative priors, or borrow with a fixed weight."
)
# Event times count as heavily tied once a random pair of events has the same time with this
# probability. Below it, ties move p_CM by less than about 0.005.
HEAVY_TIES = 0.02
# At least this many events must also share one time, because among few events smaller groups reach
# that probability by chance.
MIN_TIED_GROUP = 5


class Congruence(NamedTuple):
    """The global measure. The first three fields have one number for each trial."""

    p_cm: Array
    mcse: Array  # the Monte Carlo standard error of `p_cm`
    score: Array  # S
    rows: Array  # (trials, current rows): each row's p_CM, or NaN if it is not comparable
    estimator: str


class Pointwise(NamedTuple):
    """The pointwise measure, (trials, historical rows). NaN where the current fit cannot apply."""

    p_cm: Array
    score: Array  # S


def measure_global(comparison: Comparison, statistic: str, estimator: str, seed: int) -> Congruence:
    """How well the historical fit predicts the comparable current rows."""

    def measure() -> Congruence:
        comparable = comparison.comparable
        used = np.flatnonzero(comparable.any(axis=0))
        size = comparison.current.size * comparable
        share = (size / np.maximum(size.sum(axis=-1, keepdims=True), 1))[:, used]
        if comparison.spec.linear:
            rows, mcse = _score_gaussian(comparison, False, used, share, statistic, estimator, seed)
            method = "closed form" if estimator == "thm" else "exact draws"
        else:
            fit = _reference_fit(comparison, True, statistic, seed)
            rows, mcse = _score_current_rows(comparison, fit, used, share, statistic, seed)
            method = fit.estimator
        p = np.sum(np.where(share > 0, rows.p * share, 0), axis=-1)
        ties = np.sum(np.where(share > 0, rows.ties * share, 0), axis=-1)
        p_by_row = rows.p

        tied = _history_has_ties(comparison)
        if tied.any():  # measure the distance from what a copy of the history would get
            null_mean, null_variance = _self_congruence(comparison, statistic, seed)
            misfit = np.where(tied, null_mean - 0.5, 0)
            p = np.clip(p - misfit, 0, 1)
            p_by_row = np.clip(p_by_row - misfit[:, None], 0, 1)
            ties = np.where(tied, np.maximum(1 - 12 * null_variance, ties), ties)

        comparison.require(np.isfinite(p), NOT_FINITE)
        p_by_row = _expand_to_all_rows(p_by_row, used, comparable)
        return Congruence(p, mcse, discrepancy(p, ties), p_by_row, method)

    return comparison.memo(("global", statistic, estimator, seed), measure)


def measure_pointwise(
    comparison: Comparison, statistic: str, estimator: str, seed: int
) -> Pointwise:
    """How well the current fit predicts the historical fit's distribution at each of its rows."""

    def measure() -> Pointwise:
        covered = comparison.overlap.covered
        used = np.flatnonzero(covered.any(axis=0))
        if not len(used):
            return Pointwise(*np.full((2, comparison.trials, covered.shape[-1]), np.nan))
        if comparison.spec.linear:
            share = np.zeros((1, len(used)))  # no mean over the rows is needed
            rows, _ = _score_gaussian(comparison, True, used, share, statistic, estimator, seed)
        else:
            rows = _score_historical_rows(comparison, used, statistic, seed)
        p = _expand_to_all_rows(rows.p, used, covered)
        comparison.require(np.all(np.isfinite(p) | ~covered, axis=-1), NOT_FINITE)
        return Pointwise(p, _expand_to_all_rows(discrepancy(rows.p, rows.ties), used, covered))

    return comparison.memo(("pointwise", statistic, estimator, seed), measure)


def discrepancy(p: Array, ties: Array) -> Array:
    """S = min(½, |p_CM − ½| / √(1 − ties)), where `ties` is the mean of (hi − lo)².

    The divisor is a rank test's correction for ties. It is 1 for continuous data, and it puts
    discrete or censored outcomes on the same scale as those.
    """
    return np.minimum(0.5, np.abs(p - 0.5) / np.sqrt(np.maximum(1 - ties, 1e-12)))


def _score_gaussian(
    comparison: Comparison,
    pointwise: bool,
    used: Array,
    share: Array,
    statistic: str,
    estimator: str,
    seed: int,
) -> tuple[RowWise, Array]:
    """p_CM at the target's `used` rows in a Gaussian linear model, and the error of its mean.

    The target is the historical study if `pointwise`, and otherwise the current data.
    """
    rows = comparison.side(historical=pointwise).rows.take(used)
    reference = comparison.least_squares(historical=not pointwise)
    reference_variance = comparison.variance(historical=not pointwise)
    leverage = reference.space.leverage(rows.X)
    if estimator == "sim" and not pointwise:  # the observed outcomes
        target_mean = rows.y - rows.offset
        target_variance = np.zeros(1)
    else:  # the target's fitted distribution
        target_mean = comparison.least_squares(historical=pointwise).predict(rows.X)
        target_variance = comparison.variance(historical=pointwise)
    difference = target_mean - reference.predict(rows.X)

    if estimator == "thm":
        p = closed_form(difference, leverage, target_variance, reference_variance, statistic)
        mcse = np.zeros(len(p))
    else:
        if comparison.spec.known_sigma is not None:
            variances, weights = reference_variance[:, None], np.ones((1, 1))
        else:
            variances, weights = reference_variances(reference, seed)
        p, mcse = average_over_draws(
            difference, leverage, target_variance, variances, weights, share, statistic
        )
    return RowWise(p, ties=np.zeros((1, 1))), mcse


def _score_current_rows(
    comparison: Comparison, fit: Fit, used: Array, share: Array, statistic: str, seed: int
) -> tuple[RowWise, Array]:
    """p_CM at the `used` current rows under the historical `fit`, and the error of its mean."""
    current = comparison.side(historical=False).rows.take(used)

    def score(as_deaths: bool) -> tuple[Array, ...]:
        reference = ExponentialTimesFit(fit) if as_deaths else fit
        target = as_times(current) if as_deaths else current
        rows, mcse = score_observed(
            reference, target, share, statistic, seed, comparison.progressbar
        )
        return rows.p, rows.ties, mcse[:, None]

    p, ties, mcse = _score_each_trial(comparison, score)
    return RowWise(p, ties), mcse[:, 0]


def _score_historical_rows(
    comparison: Comparison, used: Array, statistic: str, seed: int
) -> RowWise:
    """p_CM of the historical fit's distribution at its `used` rows, under the current fit."""
    current_fit = _reference_fit(comparison, False, statistic, seed)
    target = fit_side(comparison, True, seed)
    rows = comparison.historical.take(used)
    if (sampler := comparison.model_data.sampler) is not None:
        rows = sampler.with_one_new_group(rows)  # so that equal covariates get equal weights
    log_unit = comparison.model_data.log_unit
    if log_unit is not None:  # compare Poisson rows at one unit of exposure, whatever they have
        rows = replace(rows, offset=log_unit + np.zeros(len(rows)))

    def score(as_deaths: bool) -> tuple[Array, ...]:
        reference = ExponentialTimesFit(current_fit) if as_deaths else current_fit
        return score_fitted(
            reference, target, rows, statistic, seed, comparison.progressbar, comparison.horizon
        )

    return RowWise(*_score_each_trial(comparison, score))


def _reference_fit(comparison: Comparison, historical: bool, statistic: str, seed: int) -> Fit:
    """The fit that replicates are drawn from."""
    fit, spec = fit_side(comparison, historical, seed), comparison.spec
    if spec.grouped and statistic == "lik":
        return PredictiveFit(fit, spec.link == "identity")
    return fit


def _score_each_trial(
    comparison: Comparison, score: Callable[[bool], tuple[Array, ...]]
) -> list[Array]:
    """`score(True)` for the trials whose Poisson rows are deaths, and `score(False)` for others."""
    deaths = comparison.model_data.deaths
    if deaths.all() or not deaths.any():
        return list(score(bool(deaths[0])))
    return [
        np.where(deaths[:, None], as_deaths, as_counts)
        for as_deaths, as_counts in zip(score(True), score(False), strict=True)
    ]


def _expand_to_all_rows(values: Array, used: Array, valid: Array) -> Array:
    """Put the values of the `used` rows back among all rows, with NaN where not `valid`."""
    full = np.full((len(values), valid.shape[-1]), np.nan)
    full[:, used] = values
    return np.where(valid, full, np.nan)


def _self_congruence(comparison: Comparison, statistic: str, seed: int) -> tuple[Array, Array]:
    """The mean and the variance of p_CM over the historical rows, under the historical fit.

    No continuous family fits heavily tied times, so even a copy of the history would miss ½. This
    mean is the value of p_CM under full agreement. Without ties the rows' p_CM would be uniform,
    with a variance of 1/12, so 1 − 12 × the variance estimates the correction for ties.
    """
    fit = _reference_fit(comparison, True, statistic, seed)
    rows = comparison.side(historical=True).rows
    share = rows.weight / rows.weight.sum(axis=-1, keepdims=True)
    if comparison.model_data.deaths.any():
        fit, rows = ExponentialTimesFit(fit), as_times(rows)
    scores, _ = score_observed(fit, rows, share, statistic, seed, comparison.progressbar)
    return weighted_moments(scores.p, share)


def _history_has_ties(comparison: Comparison) -> Array:
    """Whether each trial's historical times are heavily tied, as when recorded at fixed visits."""
    rows, deaths = comparison.side(historical=True).rows, comparison.model_data.deaths
    if deaths.any():  # the times are then the exposures
        return deaths & is_tied(rows.offset, rows.y > 0)
    if comparison.spec.traits.positive:
        return comparison.memo("ties", lambda: has_tied_events(rows))
    return np.zeros(1, dtype=bool)


def has_tied_events(rows: Rows) -> Array:
    """Whether each trial's observed event times are heavily tied. Rows of weight 0 do not count."""
    return is_tied(rows.y, (rows.censoring == 0) & (rows.weight > 0))


def is_tied(time: Array, event: Array) -> Array:
    """Whether each trial's event times are heavily tied. Both arrays are (trials, rows)."""
    ordered = np.sort(np.where(event, time, np.nan), axis=-1)
    repeats = np.pad(ordered[:, 1:] == ordered[:, :-1], [(0, 0), (1, 0)])
    position = np.arange(ordered.shape[-1])
    first_of_run = np.maximum.accumulate(np.where(repeats, 0, position), axis=-1)
    earlier_ties = position - first_of_run  # the earlier events that have the same time
    tied_pairs = earlier_ties.sum(axis=-1)
    largest_group = earlier_ties.max(axis=-1) + 1
    events = np.isfinite(ordered).sum(axis=-1)
    many_tied_pairs = tied_pairs >= HEAVY_TIES * events * (events - 1) / 2
    return many_tied_pairs & (largest_group >= MIN_TIED_GROUP)
