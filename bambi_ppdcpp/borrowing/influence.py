"""How far the history, a default prior or longer follow-up moves the estimates of a real analysis.

Each `shift_by_*` function fits the model with and without one of these, and returns a `Shift`:
the change in each posterior mean, measured in posterior SDs. Two more checks are here: how large a
conflict a robust mixture needs to discard the history, and a test of heterogeneity between the
historical studies. The warnings in `diagnostics` rest on all of them. None runs MCMC.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.linear import LeastSquares, RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.posterior.engine import Posterior, has_failed, mixture_posterior
from bambi_ppdcpp.posterior.gaussian import reduce_gaussian
from bambi_ppdcpp.posterior.mixture import Mixture, power_prior, with_columns
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.sharing.results import SharedPrior

# A default prior is compared with one that has this many times its SD.
WIDER = 10
# The SD of the log of a half-normal, half-t or half-Cauchy variable is 1.1 to 1.6.
LOG_SHAPE_SD = 1.2


class Shift(NamedTuple):
    """Posterior means and SDs under an analysis and under a reference one, each (quantities,)."""

    mean: Array
    sd: Array
    reference_mean: Array
    reference_sd: Array

    @property
    def size(self) -> Array:
        """The change in the mean, in posterior SDs of the reference analysis."""
        return (self.mean - self.reference_mean) / self.reference_sd

    @property
    def z(self) -> Array:
        """Hausman's statistic, which is standard normal if the added data agree with the rest.

        The variance of the change is the difference of the two variances. It is floored at 5% of
        the reference variance.
        """
        return self.size / np.sqrt(np.maximum(1 - (self.sd / self.reference_sd) ** 2, 0.05))


def shift_by_history(context: BorrowingContext, mixture: Mixture) -> Shift:
    """The shift of each coefficient, with the analysis without borrowing as the reference."""
    vectors = coefficient_vectors(context)
    return shift_between(context.posterior(mixture), context.without_borrowing, vectors)


def largest_shift(context: BorrowingContext, gain: Gain) -> float:
    """The most that borrowing moved the mean linear predictor, a coefficient, σ or a shape.

    It is in posterior SDs of the analysis without borrowing, and NaN if that analysis does not
    exist or needs MCMC.
    """
    spec, mixture = context.spec, gain.borrowing.mixture
    if not spec.has_summaries or context.model_data.single_arm:
        return np.nan
    if context.shared:  # the history moves the other parameters only through the shared one
        return abs(gain.pull.item())
    sizes = [*gain.pull, *shift_by_history(context, mixture).size]
    assert spec.family is not None and spec.shape_prior is not None
    if spec.shape_prior.size and not spec.family.baseline:
        posteriors = gain.posterior, context.without_borrowing
        if not any(has_failed(posterior).any() for posterior in posteriors):
            # σ or the shape is the last parameter, and is skewed. So on the log scale, take the
            # midpoint and the half-width of its 68% interval for its mean and SD.
            borrowed, without = (posterior.draws.estimate(-1, 0, 0.68) for posterior in posteriors)
            twice_midpoint = np.log(borrowed.lower * borrowed.upper)
            twice_midpoint_without = np.log(without.lower * without.upper)
            width_without = np.log(without.upper / without.lower)
            sizes.extend((twice_midpoint - twice_midpoint_without) / width_without)
    return float(np.fmax.reduce(np.abs(sizes)))


def shift_by_default_priors(context: BorrowingContext, gain: Gain) -> Shift | None:
    """The shift of each coefficient, and then of the mean linear predictor, by the default priors.

    The reference is the same analysis with those priors `WIDER` times as wide. The weights and the
    choice between a mixture's parts stay as they are. The result is None where a first-order bound
    shows that the priors do not matter, which saves a fit.
    """
    spec = context.spec
    current = context.model_data.current if context.with_current else None
    if not (spec.on_arrays and spec.default_columns) or (context.shared and current is None):
        return None
    assert spec.prior is not None
    mixture = _dominant_part(context, gain)
    if current is None and not mixture[0].borrows:
        return None
    vectors = np.r_[coefficient_vectors(context), gain.mean_row[0]]
    posterior: Any = context.prior(mixture) if current is None else context.posterior(mixture)
    default = np.isin(np.arange(spec.prior.size), spec.default_columns)
    default[list(replaced_columns(context))] = False
    if has_failed(posterior).any() or _first_order_shift(posterior, spec.prior, default) < 0.15:
        return None
    wide = replace(spec.prior, scale=spec.prior.scale * np.where(default, WIDER, 1))
    refit: Posterior
    if context.shared:
        wide_data = replace(context.shared.data, spec=replace(spec, prior=wide))
        refit = BorrowingContext(wide_data, seed=context.seed, draws=2048).posterior(mixture)
    else:
        refit = mixture_posterior(replace(spec, prior=wide), current, mixture, context.seed, 2048)
    # With zero events the refit is too skewed to pass its importance-sampling diagnostic. It is
    # used all the same, since that is when the priors matter most.
    return _unchecked_shift(posterior, refit, vectors)


def replaced_columns(context: BorrowingContext) -> tuple[int, ...]:
    """The coefficient, if any, whose prior has given way to that of the shared quantity."""
    pivot = context.shared.quantity.pivot if context.shared else None
    return () if pivot is None else (pivot,)


def _dominant_part(context: BorrowingContext, gain: Gain) -> Mixture:
    """The more probable part of a robust mixture, with any random α fixed at its mean."""
    mixture = gain.borrowing.mixture
    if context.with_current and gain.informative_weight.item() < 0.5:
        return (replace(mixture[-1], log_share=np.zeros((1, 1))),)
    if mixture[0].power is not None:
        return power_prior(context.parts(gain.borrowing.weights))
    return mixture if len(mixture) == 1 else (replace(mixture[0], log_share=np.zeros((1, 1))),)


def _first_order_shift(posterior: Posterior, prior: CoefficientPrior, default: Array) -> float:
    """A first-order bound, in posterior SDs, on any shift from removing the `default` priors.

    With g the gradient of their log-density at the posterior mean, and Σ the posterior covariance,
    the mean moves by about Σg. No linear combination then moves by more than √(gᵀΣg) of its SDs.
    """
    values, weights = posterior.draws.values[0, :, : prior.size], posterior.draws.weights[0]
    centred = values.copy()
    centred[:, 0] += values @ prior.centre[0]  # the intercept's prior is at the predictors' means
    gradient = default * (weights @ centred - prior.loc[0]) / prior.scale[0] ** 2
    return float(np.sqrt(np.cov(centred @ gradient, aweights=weights, ddof=0)))


def shift_by_extra_follow_up(context: BorrowingContext, mixture: Mixture) -> Shift:
    """The shift of each coefficient by historical follow-up beyond the trial's last time.

    The reference has the history censored at that time. Of a robust mixture, only the informative
    part is used.
    """
    end, informative = context.model_data.last_time, mixture[0]
    parts = [part._replace(rows=part.rows.censored_at(end)) for part in informative.parts]
    full_follow_up = context.posterior(mixture[:1])
    censored = context.posterior((replace(informative, parts=parts),))
    return shift_between(full_follow_up, censored, coefficient_vectors(context))


def shift_between(posterior: Posterior, reference: Posterior, vectors: Array) -> Shift:
    """The shift of each linear combination of the parameters, or NaN if either fit failed.

    `vectors` has one combination in each row: (quantities, parameters).
    """
    if has_failed(posterior).any() or has_failed(reference).any():
        return Shift(*np.full((4, len(vectors)), np.nan))
    return _unchecked_shift(posterior, reference, vectors)


def _unchecked_shift(posterior: Posterior, reference: Posterior, vectors: Array) -> Shift:
    moments = [
        [*posterior.moments(vector[None]), *reference.moments(vector[None])] for vector in vectors
    ]
    mean, variance, reference_mean, reference_variance = np.reshape(moments, (-1, 4)).T
    return Shift(mean, np.sqrt(variance), reference_mean, np.sqrt(reference_variance))


def coefficient_vectors(context: BorrowingContext) -> Array:
    """Unit vectors that select each coefficient: (coefficients, coefficients + shape)."""
    assert context.spec.family is not None
    current = context.model_data.current
    n_coefficients = current.X.shape[-1]
    return np.eye(n_coefficients, n_coefficients + context.spec.family.level(current).shape[-1])


def conflict_to_take_over(context: BorrowingContext, mixture: Mixture) -> float:
    """The conflict, in standard errors, at which a robust mixture's two parts are equally probable.

    Under normal approximations, data that agree with the history give it a log Bayes factor of
    ½ log(|S₀| / |V₀|) − ½ log(|S₁| / |V₁|), where S and V are the prior and the posterior
    covariance with (1) and without (0) it. A conflict of z standard errors subtracts z²/2.
    """
    spec = context.spec
    assert spec.prior is not None and spec.shape_prior is not None
    informative = (replace(mixture[0], log_share=np.zeros((1, 1))),)
    n_coefficients, n_shape = spec.prior.size, spec.shape_prior.size
    # The log hazards of a piecewise exponential have normal priors. Any other shape is positive.
    has_baseline = isinstance(spec.shape_prior, CoefficientPrior)

    def log_volume(fit: Posterior | SharedPrior) -> float:
        """½ log |covariance|, with a positive shape on the log scale."""
        values = fit.draws.values[0, :, : n_coefficients + n_shape]
        if not has_baseline:
            values = np.c_[values[:, :n_coefficients], np.log(values[:, n_coefficients:])]
        covariance = np.cov(values.T, aweights=fit.draws.weights[0], ddof=0)
        return float(np.linalg.slogdet(np.atleast_2d(covariance))[1] / 2)

    if isinstance(spec.shape_prior, CoefficientPrior):
        shape_sd = spec.shape_prior.scale[0]
    else:
        shape_sd = np.full(n_shape, LOG_SHAPE_SD)
    initial_log_volume = np.log(np.r_[spec.prior.scale[0], shape_sd]).sum()
    vague_term = initial_log_volume - log_volume(context.without_borrowing)
    informative_log_volume = log_volume(context.prior(informative))
    informative_term = informative_log_volume - log_volume(context.posterior(informative))
    log_prior_odds = -special.logit(np.exp(mixture[-1].log_share).item())
    return float(np.sqrt(2 * max(vague_term - informative_term + log_prior_odds, 0)))


def p_same_level(spec: ModelSpec, studies: Sequence[Rows]) -> float:
    """The p-value of a test that the studies share one intercept, given the covariates.

    It is an F test for a Gaussian linear model (chi-square if σ is known), and a likelihood-ratio
    test for any other. It is NaN if the covariates already distinguish the studies.
    """
    pooled = [fully_weighted(rows, True) for rows in studies]
    study_indicators = np.eye(len(studies))[:, 1:]
    separate = list(map(with_columns, pooled, study_indicators))
    df = _rank(spec, separate) - _rank(spec, pooled)
    if df < 1:
        return np.nan
    if not spec.linear:
        log_ratio = mle(spec, separate).log_likelihood - mle(spec, pooled).log_likelihood
        return float(stats.chi2.sf(2 * log_ratio.item(), df))

    def least_squares(parts: Sequence[WeightedRows]) -> LeastSquares:
        statistics = reduce_gaussian(spec, parts)
        return LeastSquares.of(statistics, column_scale(statistics.R[..., :-1]))

    restricted, full = least_squares(pooled), least_squares(separate)
    explained = (restricted.rss - full.rss).item()
    if spec.known_sigma is not None:
        return float(stats.chi2.sf(explained, df))
    return float(stats.f.sf(explained / df / full.variance.item(), df, full.df.item()))


def _rank(spec: ModelSpec, parts: Sequence[WeightedRows]) -> int:
    """The rank of the stacked design, with a column of ones if the intercept is implicit."""
    intercept = np.ones(int(spec.implicit_intercept))
    X = concat_rows([with_columns(part, intercept).rows.X for part in parts])
    weights = concat_rows([part.weight for part in parts])
    return int(RowSpace.of(X, weights, column_scale(X)).rank.item())


def p_same_quantity(problem: SharedProblem, studies: Sequence[str]) -> float:
    """The same for the shared quantity: a likelihood-ratio test, which is Cochran's Q test if the
    studies' likelihoods are normal."""
    shifts = dict(zip(problem.studies, problem.shifts[0], strict=True))
    q = np.sort(np.c_[problem.axis.points, problem.estimates - problem.shifts])
    heights = np.array([problem.studies[name](q + shifts[name])[0] for name in studies])
    statistic = 2 * (heights.max(axis=-1).sum() - heights.sum(axis=0).max())
    return float(stats.chi2.sf(statistic, len(studies) - 1))
