"""p_CM and the discrepancy S for a comparison, by the estimator that was asked for."""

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


class Congruence(NamedTuple):
    """The global measure: one number per trial, and `rows` for each current row."""

    p_cm: Array
    mcse: Array
    score: Array
    rows: Array
    estimator: str


class Pointwise(NamedTuple):
    """The measure at each historical row; NaN where the current data cannot speak to it."""

    p_cm: Array
    score: Array


def discrepancy(p: Array, ties: Array) -> Array:
    """S = |p_CM − ½|, with the rank test's correction for ties."""
    return np.minimum(0.5, np.abs(p - 0.5) / np.sqrt(np.maximum(1 - ties, 1e-12)))


def measure_global(comparison: Comparison, statistic: str, estimator: str, seed: int) -> Congruence:
    """How well the historical fit predicts the comparable current rows."""

    def measure() -> Congruence:
        comparable = comparison.comparable
        share = comparison.current.size * comparable
        share = share / np.maximum(share.sum(axis=-1, keepdims=True), 1)
        used = np.flatnonzero(comparable.any(axis=0))
        share = share[:, used]
        if comparison.spec.linear:
            rows, mcse = _gaussian(comparison, False, used, share, statistic, estimator, seed)
            method = "closed form" if estimator == "thm" else "exact draws"
        else:
            fit = _reference_fit(comparison, True, statistic, seed)
            current, method = comparison.side(False).rows.take(used), fit.estimator

            def score(deaths: bool) -> tuple[Array, ...]:
                own = (ExponentialTimesFit(fit), as_times(current)) if deaths else (fit, current)
                rows, mcse = score_observed(*own, share, statistic, seed, comparison.progressbar)
                return *rows, mcse[:, None]

            middle, ties, error = _by_kind(comparison, score)
            rows, mcse = RowWise(middle, ties), error[:, 0]
        p, ties = (np.sum(np.where(share > 0, v * share, 0), axis=-1) for v in rows)
        by_row = rows.p
        if (tied := _history_has_ties(comparison)).any():
            centre, variance = _self_congruence(comparison, statistic, seed)
            misfit = np.where(tied, centre - 0.5, 0)
            p, by_row = np.clip(p - misfit, 0, 1), np.clip(by_row - misfit[:, None], 0, 1)
            ties = np.where(tied, np.maximum(1 - 12 * variance, ties), ties)
        comparison.require(np.isfinite(p), NOT_FINITE)
        return Congruence(p, mcse, discrepancy(p, ties), _place(by_row, used, comparable), method)

    return comparison.memo(("global", statistic, estimator, seed), measure)


def _reference_fit(comparison: Comparison, historical: bool, statistic: str, seed: int) -> Fit:
    """The fit that replicates are drawn from."""
    fit, spec = fit_side(comparison, historical, seed), comparison.spec
    if spec.grouped and statistic == "lik":
        return PredictiveFit(fit, spec.link == "identity")
    return fit


def _history_has_ties(comparison: Comparison) -> Array:
    rows, deaths = comparison.side(True).rows, comparison.model_data.deaths
    if deaths.any():  # the times are then the exposures
        return deaths & is_tied(rows.offset, rows.y > 0)
    if comparison.spec.traits.positive:
        return comparison.memo("ties", lambda: has_tied_events(rows))
    return np.zeros(1, dtype=bool)


def _self_congruence(comparison: Comparison, statistic: str, seed: int) -> tuple[Array, Array]:
    """The mean and the variance of the history's row-wise p_CM under its own fit.

    No continuous family fits heavily tied times, so even a copy of the history would miss ½. This
    mean is what full agreement looks like. The variance is 1/12 without ties, and so gives the
    correction for them.
    """
    fit, rows = _reference_fit(comparison, True, statistic, seed), comparison.side(True).rows
    share = rows.weight / rows.weight.sum(axis=-1, keepdims=True)
    if comparison.model_data.deaths.any():
        fit, rows = ExponentialTimesFit(fit), as_times(rows)
    p = score_observed(fit, rows, share, statistic, seed, comparison.progressbar)[0].p
    return weighted_moments(p, share)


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
            share = np.zeros((1, len(used)))
            rows, _ = _gaussian(comparison, True, used, share, statistic, estimator, seed)
        else:
            reference = _reference_fit(comparison, False, statistic, seed)
            target = fit_side(comparison, True, seed)
            at = comparison.historical.take(used)
            if (unit := comparison.model_data.log_unit) is not None:
                at = replace(at, offset=unit + np.zeros(len(at)))
            settings = statistic, seed, comparison.progressbar, comparison.horizon

            def score(deaths: bool) -> tuple[Array, ...]:
                return score_fitted(
                    ExponentialTimesFit(reference) if deaths else reference, target, at, *settings
                )

            rows = RowWise(*_by_kind(comparison, score))
        p = _place(rows.p, used, covered)
        comparison.require(np.all(np.isfinite(p) | ~covered, axis=-1), NOT_FINITE)
        return Pointwise(p, _place(discrepancy(*rows), used, covered))

    return comparison.memo(("pointwise", statistic, estimator, seed), measure)


def _by_kind(comparison: Comparison, score: Callable[[bool], tuple[Array, ...]]) -> list[Array]:
    """Score each trial's rows as deaths, or else as what the family says they are."""
    deaths = comparison.model_data.deaths
    if deaths.all() or not deaths.any():
        return list(score(bool(deaths[0])))
    return [
        np.where(deaths[:, None], *pair) for pair in zip(score(True), score(False), strict=True)
    ]


def _gaussian(
    comparison: Comparison,
    pointwise: bool,
    used: Array,
    share: Array,
    statistic: str,
    estimator: str,
    seed: int,
) -> tuple[RowWise, Array]:
    """The target is the history in pointwise mode, and the current data otherwise."""
    rows = comparison.side(pointwise).rows.take(used)
    reference = comparison.least_squares(not pointwise)
    variance = comparison.variance(not pointwise)
    leverage = reference.space.leverage(rows.X)
    if estimator == "sim" and not pointwise:
        centre, spread = rows.y - rows.offset, np.zeros(1)
    else:
        centre = comparison.least_squares(pointwise).predict(rows.X)
        spread = comparison.variance(pointwise)
    difference = centre - reference.predict(rows.X)
    if estimator == "thm":
        p = closed_form(difference, leverage, spread, variance, statistic)
        mcse = np.zeros(len(p))
    else:
        known = comparison.spec.known_sigma is not None
        draws, weights = (
            (variance[:, None], np.ones((1, 1))) if known else reference_variances(reference, seed)
        )
        p, mcse = average_over_draws(difference, leverage, spread, draws, weights, share, statistic)
    return RowWise(p, np.zeros((1, 1))), mcse


def _place(values: Array, used: Array, valid: Array) -> Array:
    """Put the values of the `used` rows back among all rows, with NaN where not `valid`."""
    full = np.full((len(values), valid.shape[-1]), np.nan)
    full[:, used] = values
    return np.where(valid, full, np.nan)


# Times count as tied once two events share their time with this probability. Below it, ties move
# p_CM by less than about 0.005.
HEAVY_TIES = 0.02
LARGE_GROUP = 5  # among few events, smaller groups of equal times reach that probability by chance


def is_tied(time: Array, event: Array) -> Array:
    """Whether each trial's event times are heavily tied. Both arrays are (trials, rows)."""
    ordered = np.sort(np.where(event, time, np.nan), axis=-1)
    repeats = np.pad(ordered[:, 1:] == ordered[:, :-1], [(0, 0), (1, 0)])
    position = np.arange(ordered.shape[-1])
    first_of_run = np.maximum.accumulate(np.where(repeats, 0, position), axis=-1)
    earlier_ties = position - first_of_run
    tied_pairs, largest_group = earlier_ties.sum(axis=-1), earlier_ties.max(axis=-1) + 1
    events = np.isfinite(ordered).sum(axis=-1)
    return (largest_group >= LARGE_GROUP) & (tied_pairs >= HEAVY_TIES * events * (events - 1) / 2)


def has_tied_events(rows: Rows) -> Array:
    return is_tied(rows.y, (rows.censoring == 0) & (rows.weight > 0))
