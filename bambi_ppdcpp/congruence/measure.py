"""p_CM and the discrepancy S for a comparison, by the estimator that was asked for."""

from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.congruence.closed_form import average_over_draws, closed_form, reference_variances
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.fits import fit_side
from bambi_ppdcpp.congruence.simulated import RowWise, score_fitted, score_observed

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
        share = comparison.current.size * comparable / np.maximum(comparison.n, 1)[:, None]
        used = np.flatnonzero(comparable.any(axis=0))
        share = share[:, used]
        if comparison.spec.kind == "gaussian":
            rows, mcse = _gaussian(comparison, False, used, share, statistic, estimator, seed)
            method = "closed form" if estimator == "thm" else "exact draws"
        else:
            fit = fit_side(comparison, True, seed)
            current, method = comparison.current.take(used), fit.estimator
            rows, mcse = score_observed(
                fit, current, share, statistic, seed, comparison.progressbar
            )
        p, ties = (np.sum(np.where(share > 0, v * share, 0), axis=-1) for v in rows)
        comparison.require(np.isfinite(p), NOT_FINITE)
        return Congruence(p, mcse, discrepancy(p, ties), _place(rows.p, used, comparable), method)

    return comparison.memo(("global", statistic, estimator, seed), measure)


def measure_pointwise(
    comparison: Comparison, statistic: str, estimator: str, seed: int
) -> Pointwise:
    """How well the current fit predicts the historical fit's distribution at each of its rows."""

    def measure() -> Pointwise:
        covered = comparison.covered
        used = np.flatnonzero(covered.any(axis=0))
        if not len(used):
            return Pointwise(*np.full((2, comparison.trials, covered.shape[-1]), np.nan))
        if comparison.spec.kind == "gaussian":
            share = np.zeros((1, len(used)))
            rows, _ = _gaussian(comparison, True, used, share, statistic, estimator, seed)
        else:
            reference, target = (fit_side(comparison, side, seed) for side in (False, True))
            at = comparison.historical.take(used)
            rows = score_fitted(reference, target, at, statistic, seed, comparison.progressbar)
        p = _place(rows.p, used, covered)
        comparison.require(np.all(np.isfinite(p) | ~covered, axis=-1), NOT_FINITE)
        return Pointwise(p, _place(discrepancy(*rows), used, covered))

    return comparison.memo(("pointwise", statistic, estimator, seed), measure)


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
