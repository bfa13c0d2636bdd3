"""The effective sample size of a prior: the number of observations that it is worth.

It is the expected local-information ratio (ELIR) of Neuenschwander, Weber, Schmidli and O'Hagan
(2020). For a prior density p on a linear predictor η, and one observation's Fisher information i,

    ESS = ∫ p(η) · −(log p)″(η) / i(η) dη.

A Beta(a, b) prior on a risk gives a + b. Here p is the marginal density of a mixture prior, which
`components` evaluates on a grid of η, and the derivative is a finite difference.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials
from bambi_ppdcpp.posterior.mixture import with_columns
from bambi_ppdcpp.posterior.mixture_posterior import MixturePosterior
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.posterior.summaries import Draws, weighted_moments

GRID_POINTS = 241
# Far in the tail of a logit or a log, an observation holds almost no information, so a wide normal
# prior would have an astronomical ratio there. The integral leaves out the values of η at which
# i(η) is below this fraction of its value at the centre of the prior.
MIN_RELATIVE_INFORMATION = 1e-3


def prior_ess(
    prior: MixturePosterior, vector: Array, offset: Array, uncensored_share: Array
) -> Array:
    """The effective sample size, (trials,), of the prior on η = vectorᵀθ + offset.

    `uncensored_share` scales one observation's information, to allow for censoring.
    """
    family = prior.batches[0].spec.family
    assert family is not None
    means, variances = [], []
    for batch, fit in zip(prior.batches, prior.fits, strict=True):
        draws = Draws(fit.values, fit.sample.weights)
        combination = draws.linear_combination(select_trials(vector, batch.trial_index))
        mean, variance = weighted_moments(combination, draws.weights)
        means.append(batch.by_trial(mean))
        variances.append(batch.by_trial(variance))
    points, centre = _grid(prior.mass, concat_rows(means), np.sqrt(concat_rows(variances)))

    log_density = _mixture_log_density(prior, vector, points, means)
    shape = _mean_shape(prior)
    information = family.information(points[:, 1:-1] + offset, shape, uncensored_share)
    central_information = family.information(centre + offset, shape, uncensored_share)
    return local_information_ratio(points, log_density, information, central_information)


def local_information_ratio(
    points: Array, log_density: Array, information: Array, central_information: Array
) -> Array:
    """The expectation of −(log p)″ / i, given one observation's `information` at inner points."""
    slope = np.diff(log_density, axis=-1) / np.diff(points, axis=-1)
    slope_change = np.diff(slope, axis=-1)  # (log p)″ dη, at the interior points
    in_support = np.minimum(log_density[:, :-2], log_density[:, 2:]) > -1e50
    included = in_support & (information > MIN_RELATIVE_INFORMATION * central_information)
    integrand = -slope_change * np.exp(log_density[:, 1:-1]) / np.maximum(information, 1e-300)
    return np.maximum(np.sum(integrand, axis=-1, where=included), 0)


def information_after_censoring(spec: ModelSpec, parts: Sequence[WeightedRows]) -> Array:
    """The information on η in these rows, as a fraction of what they would hold if uncensored.

    With no shape to estimate, or with a baseline hazard, it is the proportion that had their event.
    Otherwise censoring also confounds η with the shape φ, so it is taken from the profile
    likelihood, whose information is I(η, η) − I(η, φ)² / I(φ, φ).
    """
    family = spec.family
    assert family is not None and spec.shape_prior is not None
    counts = [part.alpha * part.rows.count for part in parts]
    events = sum(
        np.sum(count * (part.rows.censoring <= 0), axis=-1)
        for count, part in zip(counts, parts, strict=True)
    )
    event_share = events / sum(count.sum(axis=-1) for count in counts)
    if family.baseline or not spec.shape_prior.size or np.all(event_share == 1):
        return np.asarray(event_share)

    # The coefficient of an extra column of ones shifts η in every row. It comes just before φ.
    target, theta = mle(spec, [with_columns(part, np.ones(1)) for part in parts])
    information = target.likelihood_derivatives(theta)[1][:, -2:, -2:]
    profile = information[:, 0, 0] - information[:, 0, 1] ** 2 / information[:, 1, 1]
    coefficients, unconstrained = target.split(theta)
    eta = matvec(target.X, coefficients) + target.offset
    uncensored = family.information(eta, target.shape_prior.natural(unconstrained), np.ones(1))
    return profile / np.sum(uncensored * target.totals["count"][:, 0], axis=-1)


def _grid(mass: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """A grid, (trials, points), for components with these probabilities and moments; its centre.

    The spacing follows sinh. It is fine enough for the narrowest component at the centre, which is
    the precision-weighted mean, and the grid reaches 9 SDs past the mean of every component.
    """
    relevant = mass > 1e-4
    weight = mass / sd**2
    centre = np.sum(weight * mean, axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True)
    smallest_sd = np.min(sd, axis=-1, keepdims=True, where=relevant, initial=np.inf)
    distance = np.abs(mean - centre) + 9 * sd
    half_width = np.max(distance, axis=-1, keepdims=True, where=relevant, initial=0)
    t = np.arcsinh(half_width / smallest_sd / 2) * np.linspace(-1, 1, GRID_POINTS)
    return centre + 2 * smallest_sd * np.sinh(t), centre


def _mixture_log_density(
    prior: MixturePosterior, vector: Array, points: Array, means: Sequence[Array]
) -> Array:
    """The log-density of vectorᵀθ at `points`. `means` are its means in each grid's components."""
    widths = np.gradient(points, axis=-1)
    by_component = []
    for batch, mean in zip(prior.batches, means, strict=True):
        index = batch.trial_index
        unnormalised = batch.log_marginal(vector, points[index], mean.ravel())
        log_integral = special.logsumexp(unnormalised, axis=-1, b=widths[index], keepdims=True)
        by_component.append(batch.by_trial(unnormalised - log_integral))
    log_mass = np.log(np.maximum(prior.mass, 1e-300))[..., None]
    return special.logsumexp(concat_rows(by_component) + log_mass, axis=1)


def _mean_shape(prior: MixturePosterior) -> Array:
    """The modal shape, (trials, 1), averaged over the components of the grid that borrows."""
    batch, mass = prior.batches[0], prior.mass_by_grid[0] + 1e-300
    weighted_sum = np.sum(batch.by_trial(batch.typical_shape()) * mass[..., None], axis=1)
    return (weighted_sum / mass.sum(axis=-1, keepdims=True))[:, :1]
