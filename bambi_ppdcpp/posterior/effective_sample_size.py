"""A prior's effective sample size: its expected local-information ratio.

It is the prior mean of −(log p)″(η̄) over one observation's Fisher information (Neuenschwander,
Weber, Schmidli and O'Hagan, 2020).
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

POINTS = 241
# A wide normal prior on a logit or a log has an astronomical ratio from its far tail, where an
# observation holds no information. The mean leaves out where one holds under this share of what
# it does at the prior's centre.
LEAST_INFORMATION = 1e-3


def prior_ess(prior: MixturePosterior, vector: Array, offset: Array, seen: Array) -> Array:
    """For η̄ = vector · parameters + offset, where the share `seen` of outcomes is not censored."""
    family = prior.batches[0].spec.family
    assert family is not None
    means, variances = [], []
    for batch, fit in zip(prior.batches, prior.fits, strict=True):
        draws = Draws(fit.values, fit.sample.weights)
        mean, variance = weighted_moments(
            draws.combine(select_trials(vector, batch.owner)), draws.weights
        )
        means.append(batch.by_trial(mean))
        variances.append(batch.by_trial(variance))
    at, centre = _grid(prior.mass, concat_rows(means), np.sqrt(concat_rows(variances)))
    width = np.gradient(at, axis=-1)

    heights = []
    for batch, mean in zip(prior.batches, means, strict=True):
        height = batch.log_marginal(vector, at[batch.owner], mean.ravel())
        height = height - special.logsumexp(height, axis=-1, b=width[batch.owner], keepdims=True)
        heights.append(batch.by_trial(height))
    log_mass = np.log(np.maximum(prior.mass, 1e-300))[..., None]
    log_density = special.logsumexp(concat_rows(heights) + log_mass, axis=1)
    slope = np.diff(log_density, axis=-1) / np.diff(at, axis=-1)
    bend = np.diff(slope, axis=-1)  # the second derivative, times the width of a cell

    first, mass = prior.batches[0], prior.masses[0] + 1e-300
    shape = np.sum(first.by_trial(first.typical_shape()) * mass[..., None], 1, keepdims=True)
    shape = (shape / mass.sum(axis=-1)[:, None, None])[:, 0, :1]
    unit, typical = (family.information(eta + offset, shape, seen) for eta in (at[:, 1:-1], centre))
    inside = np.minimum(log_density[:, :-2], log_density[:, 2:]) > -1e50
    counted = inside & (unit > LEAST_INFORMATION * typical)
    ratio = -bend * np.exp(log_density[:, 1:-1]) / np.maximum(unit, 1e-300)
    return np.maximum(np.sum(ratio, axis=-1, where=counted), 0)


def information_kept(spec: ModelSpec, parts: Sequence[WeightedRows]) -> Array:
    """The share of an uncensored observation's information on η that these rows hold, on average.

    Without a shape to estimate, it is the share that had their event. Otherwise censoring also
    confounds η with the shape, so it is taken from the profile likelihood.
    """
    family = spec.family
    assert family is not None and spec.shape_prior is not None
    counts = [part.alpha * part.rows.count for part in parts]
    events = sum(
        np.sum(n * (p.rows.censoring <= 0), -1) for n, p in zip(counts, parts, strict=True)
    )
    share = events / sum(count.sum(axis=-1) for count in counts)
    if family.baseline or not spec.shape_prior.size or np.all(share == 1):
        return np.asarray(share)
    target, theta = mle(spec, [with_columns(part, np.ones(1)) for part in parts])
    information = target.likelihood_derivatives(theta)[1][:, -2:, -2:]  # of the level and the shape
    profile = information[:, 0, 0] - information[:, 0, 1] ** 2 / information[:, 1, 1]
    coefficients, free = target.split(theta)
    eta = matvec(target.X, coefficients) + target.offset
    each = family.information(eta, target.shape_prior.natural(free), np.ones(1))
    return profile / np.sum(each * target.totals["count"][:, 0], axis=-1)


def _grid(mass: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Points that are as fine as the narrowest component needs, and reach past the widest."""
    held = mass > 1e-4
    sharpness = mass / sd**2
    centre = np.sum(sharpness * mean, axis=-1, keepdims=True) / sharpness.sum(-1, keepdims=True)
    fine = np.min(sd, axis=-1, keepdims=True, where=held, initial=np.inf)
    reach = np.max(np.abs(mean - centre) + 9 * sd, axis=-1, keepdims=True, where=held, initial=0)
    return centre + 2 * fine * np.sinh(
        np.arcsinh(reach / fine / 2) * np.linspace(-1, 1, POINTS)
    ), centre
