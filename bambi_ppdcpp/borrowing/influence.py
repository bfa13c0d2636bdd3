"""How far the history, a default prior or the follow-up moves the estimates of one analysis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.linear import LeastSquares, RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.posterior.engine import Posterior, has_failed, mixture_posterior
from bambi_ppdcpp.posterior.gaussian import reduce_gaussian
from bambi_ppdcpp.posterior.mixture import Mixture, power_prior, with_columns, without_history
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.priors import CoefficientPrior

# A default prior is judged against one with this many times its SD.
WIDER = 10
# The SD of the log of a half-normal, half-t or half-Cauchy variable is 1.1 to 1.6.
LOG_SHAPE_SD = 1.2


class Shift(NamedTuple):
    """The posterior means of some quantities under two analyses, and their SDs."""

    mean: Array
    sd: Array
    reference_mean: Array
    reference_sd: Array

    @property
    def size(self) -> Array:
        """In posterior SDs of the reference analysis."""
        return (self.mean - self.reference_mean) / self.reference_sd

    @property
    def z(self) -> Array:
        """Hausman's statistic, which is standard normal if the added data agree with the rest."""
        return self.size / np.sqrt(np.maximum(1 - (self.sd / self.reference_sd) ** 2, 0.05))


def shift_between(posterior: Posterior, reference: Posterior, vectors: Array) -> Shift:
    """For each linear function of the parameters in `vectors`. NaN if either fit failed."""
    if has_failed(posterior).any() or has_failed(reference).any():
        return Shift(*np.full((4, len(vectors)), np.nan))
    moments = [[*posterior.moments(v[None]), *reference.moments(v[None])] for v in vectors]
    mean, variance, reference_mean, reference_variance = np.reshape(moments, (-1, 4)).T
    return Shift(mean, np.sqrt(variance), reference_mean, np.sqrt(reference_variance))


def coefficient_vectors(context: BorrowingContext) -> Array:
    """One row for each coefficient, which picks it out of the coefficients and the shape."""
    assert context.spec.family is not None
    current = context.model_data.current
    p = current.X.shape[-1]
    return np.eye(p, p + context.spec.family.level(current).shape[-1])


def shift_by_history(context: BorrowingContext, mixture: Mixture) -> Shift:
    """Each coefficient with the history, against the same without it."""
    vectors = coefficient_vectors(context)
    return shift_between(context.posterior(mixture), context.without_borrowing, vectors)


def largest_shift(context: BorrowingContext, gain: Gain) -> float:
    """The furthest that borrowing moved the level, any coefficient, or σ or a shape."""
    spec, mixture = context.spec, gain.borrowing.mixture
    if not spec.on_arrays or context.model_data.single_arm:
        return np.nan
    sizes = [*gain.pull, *shift_by_history(context, mixture).size]
    assert spec.family is not None and spec.shape_prior is not None
    if spec.shape_prior.size and not spec.family.baseline:
        posteriors = gain.posterior, context.without_borrowing
        if not any(has_failed(posterior).any() for posterior in posteriors):
            with_history, without = (p.draws.estimate(-1, 0, 0.68) for p in posteriors)
            middle, plain = (np.log(e.lower * e.upper) for e in (with_history, without))
            sizes += [*((middle - plain) / np.log(without.upper / without.lower))]
    return float(np.fmax.reduce(np.abs(sizes)))


def shift_by_default_priors(context: BorrowingContext, gain: Gain) -> Shift | None:
    """Each coefficient, and then the level, under the default priors against much wider ones.

    The weights and the choice between a mixture's parts stay as they are. It is None where the
    priors plainly do not matter, which saves a fit.
    """
    spec, current = context.spec, context.model_data.current if context.with_current else None
    if not (spec.on_arrays and spec.default_columns):
        return None
    assert spec.prior is not None
    mixture = _dominant_part(context, gain)
    if current is None and not mixture[0].borrows:
        return None
    vectors = np.r_[coefficient_vectors(context), gain.mean_row[0]]
    posterior = context.prior(mixture) if current is None else context.posterior(mixture)
    default = np.isin(np.arange(spec.prior.size), spec.default_columns)
    if has_failed(posterior).any() or _first_order_shift(posterior, spec.prior, default) < 0.15:
        return None
    wide = replace(spec.prior, scale=spec.prior.scale * np.where(default, WIDER, 1))
    refit = mixture_posterior(replace(spec, prior=wide), current, mixture, context.seed, 2048)
    # Zero events leave the wide prior's posterior too skewed for its diagnostic, yet far away.
    moments = [[*posterior.moments(v[None]), *refit.moments(v[None])] for v in vectors]
    mean, variance, wide_mean, wide_variance = np.reshape(moments, (-1, 4)).T
    return Shift(mean, np.sqrt(variance), wide_mean, np.sqrt(wide_variance))


def _dominant_part(context: BorrowingContext, gain: Gain) -> Mixture:
    """The part of the prior that holds most of the mass, with any random α at its mean."""
    mixture = gain.borrowing.mixture
    if context.with_current and gain.informative_weight.item() < 0.5:
        return (without_history(mixture[0].parts),)
    if mixture[0].power is not None:
        return power_prior(context.parts(gain.borrowing.weights))
    return mixture if len(mixture) == 1 else (replace(mixture[0], log_share=np.zeros((1, 1))),)


def _first_order_shift(posterior: Posterior, prior: CoefficientPrior, default: Array) -> float:
    """A bound on any shift in SDs: the length of the log prior's slope, given the covariance."""
    values, weights = posterior.draws.values[0, :, : prior.size], posterior.draws.weights[0]
    centred = values.copy()
    centred[:, 0] += values @ prior.centre[0]
    slope = default * (weights @ centred - prior.loc[0]) / prior.scale[0] ** 2
    return float(np.sqrt(np.cov(centred @ slope, aweights=weights, ddof=0)))


def shift_by_extra_follow_up(context: BorrowingContext, mixture: Mixture) -> Shift:
    """Each coefficient as it is, against the same with the history censored at the trial's end."""
    end = context.model_data.last_time
    censored = tuple(
        replace(grid, parts=[p._replace(rows=p.rows.censored_at(end)) for p in grid.parts])
        for grid in mixture[:1]
    )
    fully_weighted = context.posterior(mixture[:1])
    return shift_between(fully_weighted, context.posterior(censored), coefficient_vectors(context))


def conflict_to_take_over(context: BorrowingContext, mixture: Mixture) -> float:
    """The conflict, in standard errors, at which a mixture's two parts are equally probable.

    Under normal approximations, data that agree give the history a log Bayes factor of
    ½ log(|S₀| / |V₀|) − ½ log(|S₁| / |V₁|), where S and V are the prior and the posterior
    covariance with (1) and without (0) it. A conflict of z standard errors takes z²/2 from that.
    """
    spec, informative = context.spec, (replace(mixture[0], log_share=np.zeros((1, 1))),)
    assert spec.prior is not None and spec.shape_prior is not None
    p, free = spec.prior.size, spec.shape_prior.size
    baseline = isinstance(spec.shape_prior, CoefficientPrior)

    def log_volume(fit: Posterior) -> float:
        values = fit.draws.values[0, :, : p + free]
        values = values if baseline else np.c_[values[:, :p], np.log(values[:, p:])]
        covariance = np.cov(values.T, aweights=fit.draws.weights[0], ddof=0)
        return float(np.linalg.slogdet(np.atleast_2d(covariance))[1] / 2)

    shape_sd = spec.shape_prior.scale[0] if baseline else np.full(free, LOG_SHAPE_SD)  # type: ignore[union-attr]
    vague = np.log(np.r_[spec.prior.scale[0], shape_sd]).sum() - log_volume(
        context.without_borrowing
    )
    borrowing = log_volume(context.prior(informative)) - log_volume(context.posterior(informative))
    prior_odds = -special.logit(np.exp(mixture[-1].log_share).item())
    return float(np.sqrt(2 * max(vague - borrowing + prior_odds, 0)))


def p_same_level(spec: ModelSpec, studies: Sequence[Rows]) -> float:
    """The p-value of a test that the studies share one level, given the covariates."""
    shared = [fully_weighted(rows, True) for rows in studies]
    apart = list(map(with_columns, shared, np.eye(len(studies))[:, 1:]))
    df = _rank(spec, apart) - _rank(spec, shared)
    if df < 1:
        return np.nan
    if not spec.linear:
        gain = mle(spec, apart).log_likelihood - mle(spec, shared).log_likelihood
        return float(stats.chi2.sf(2 * gain.item(), df))
    data = (reduce_gaussian(spec, parts) for parts in (shared, apart))
    narrow, wide = (LeastSquares.of(own, column_scale(own.R[..., :-1])) for own in data)
    explained = (narrow.rss - wide.rss).item()
    if spec.known_sigma is not None:
        return float(stats.chi2.sf(explained, df))
    return float(stats.f.sf(explained / df / wide.variance.item(), df, wide.df.item()))


def _rank(spec: ModelSpec, parts: Sequence[WeightedRows]) -> int:
    X = concat_rows(
        [with_columns(part, np.ones(int(spec.implicit_intercept))).rows.X for part in parts]
    )
    return int(RowSpace.of(X, concat_rows([p.weight for p in parts]), column_scale(X)).rank.item())
