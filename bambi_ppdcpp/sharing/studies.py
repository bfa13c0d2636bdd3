"""Reduce each historical study to a likelihood L_s(q) for the shared quantity.

The formula is fitted to the study alone, with its case weights, and L_s is the normal likelihood of
that fit's estimate and standard error. Where q is the study's only parameter, as for binomial or
Poisson totals, L_s is its exact likelihood, so that a study with no events can be used too.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.base import Totals
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, fully_weighted
from bambi_ppdcpp.sharing.quantity import Quantity, common_follow_up

FEW_EVENTS = 5  # below this, a normal approximation to the likelihood draws a warning
NO_SHAPE = np.zeros((1, 1, 0))


@dataclass(frozen=True)
class StudyLikelihood:
    """The estimate and its standard error have one entry for each trial, or one for all."""

    estimate: Array
    se: Array
    # For an exact likelihood: the family, and the study's sufficient statistics.
    family: Family | None = None
    totals: Totals | None = None
    shape: Array | None = None  # the study's own estimate of σ or of a positive shape
    separated: bool = False  # whether separation leaves the estimate of q to diverge
    notes: list[str] = field(default_factory=list)

    def __call__(self, q: Array) -> Array:
        """log L_s, up to a constant, at q with the axes (trials, points)."""
        if self.family is None or self.totals is None:
            return -(((q - self.estimate[:, None]) / self.se[:, None]) ** 2) / 2
        with np.errstate(all="ignore"):
            at_q, at_estimate = (
                self.family.row_terms(eta[..., None], NO_SHAPE, self.totals)[..., 0]
                for eta in (q, self.estimate[:, None])
            )
        return np.nan_to_num(at_q - at_estimate, nan=-1e100, neginf=-1e100)


def study_likelihood(data: ModelData, name: str, quantity: Quantity) -> StudyLikelihood:
    rows, spec = data.studies[name], data.spec
    assert spec.share is not None
    if (study := data.published.get(name)) is not None:
        weight = rows.extra.get("case_weight", np.ones((1, 1)))[:, 0]  # any other is a placeholder
        if study.prior is not None:
            if np.any(weight != 1):
                raise ValueError(
                    "A finished prior has no rows for `case_weights` to weight. Remove them, and "
                    "discount the prior with borrow=Robust('pool')."
                )
            return _approximate_prior(spec, study.prior)
        return StudyLikelihood(np.full(1, study.estimate), study.se / np.sqrt(weight))

    _require_estimable(data, name, quantity)
    quantity = quantity.without(data.unadjusted[name])
    if spec.share.column is None and spec.traits.time and "censoring" in rows.extra:
        rows = rows.censored_at(common_follow_up(data))
    if spec.family is None:
        return _by_nuts(data, rows, quantity, name)
    likelihood = fitted_likelihood(spec, rows, quantity, historical=True)
    if spec.linear and not np.isfinite(likelihood.se).all():
        raise ValueError(
            f"Too few rows, or no residual variance, in {describe_study(name)} to give its "
            "estimate a standard error. Give `known_sigma`, or pass from_estimate(estimate, se) "
            "for it."
        )
    if likelihood.family is not None:  # it is exact
        return likelihood
    notes = _few_events(spec, rows, name)
    if likelihood.separated and not notes:
        notes.append(
            f"In {describe_study(name)}, a covariate has a level or a range with no events, or "
            "with nothing else. The maximum-likelihood estimate is then infinite, and next to "
            "nothing is borrowed, whatever the weight. Merge that level with another in both data "
            "sets, or drop the covariate from that study."
        )
    return replace(likelihood, notes=notes)


def fitted_likelihood(
    spec: ModelSpec, rows: Rows, quantity: Quantity, historical: bool
) -> StudyLikelihood:
    """From these rows alone, in a model whose likelihood arrays can evaluate."""
    assert spec.family is not None and spec.share is not None
    if spec.linear:
        return _least_squares(rows, quantity, spec.sigma(historical))
    exact = _exact(spec.family, rows) if spec.share.column is None else None
    return exact or _maximum_likelihood(spec, rows, quantity)


def _require_estimable(data: ModelData, name: str, quantity: Quantity) -> None:
    share, overlap = data.spec.share, data.overlaps[name]
    assert share is not None
    if share.column is None:
        return  # a level is the mean of rows that are comparable with every study
    space = overlap.historical_spaces["X"]
    direction = np.zeros((1, 1, space.scale.shape[-1]))
    direction[..., share.column] = 1
    if not space.contains(direction).all():
        raise ValueError(
            f"The coefficient {share.name!r} cannot be estimated from {describe_study(name)}, "
            "where its term does not vary, or lacks the reference level. To borrow controls, pass "
            "share='level'. For a published effect, pass from_estimate(estimate, se)."
        )
    # The coefficient is an effect at 0 of whatever it interacts with, and the intercept is at 0 of
    # everything. Without those covariates, a study gives an average over them instead.
    terms = np.array(data.terms["X"])
    factors = set(terms[share.column].split(":")) - {"Intercept"}
    lacking = terms[data.unadjusted[name]].tolist()
    if involved := [term for term in dict.fromkeys(lacking) if factors < set(term.split(":"))]:
        raise ValueError(
            f"The coefficient {share.name!r} holds where {listing(involved)} is 0, but "
            f"{describe_study(name)} cannot adjust for that, and so estimates another quantity. "
            "Add the covariate to that study, or remove the term from the formula. To borrow "
            "controls, pass share='level'."
        )


def _least_squares(rows: Rows, quantity: Quantity, known_sigma: float | None) -> StudyLikelihood:
    fit = LeastSquares.of(SufficientStatistics.of(rows, np.ones((1, 1))), column_scale(rows.X))
    sd = np.sqrt(fit.variance) if known_sigma is None else np.full(1, known_sigma)
    row = quantity.vector[:, None]
    return StudyLikelihood(
        fit.predict(row)[:, 0], sd * np.sqrt(fit.space.leverage(row)[:, 0]), shape=sd
    )


def _exact(family: Family, rows: Rows) -> StudyLikelihood | None:
    """The exact likelihood, if the level is the study's only parameter."""
    if (
        family.shape_name
        or np.ptp(rows.X, axis=1).any()
        or not family.has_sufficient_statistics(rows)
    ):
        return None
    by_row = dict(family.totals(rows, rows.weight))
    if family.traits.additive and family.link == "log":
        by_row["count"] = by_row["count"] * np.exp(rows.offset[:, None])
    elif rows.offset.any():
        return None
    totals = {name: values.sum(axis=2, keepdims=True) for name, values in by_row.items()}
    # The starting value adds half an event, so it is finite whatever the data.
    estimate = family.start(totals)[0]
    information = family.derivatives(estimate[..., None], NO_SHAPE, totals).information
    return StudyLikelihood(estimate[:, 0], information[:, 0] ** -0.5, family, totals)


def _maximum_likelihood(spec: ModelSpec, rows: Rows, quantity: Quantity) -> StudyLikelihood:
    """The standard error is by the delta method, from the observed information."""
    target, theta = mle(spec, [fully_weighted(rows, True)])
    gradient, information = quantity.gradient(theta), target.curvature(theta)[1]
    information = np.broadcast_to(information, (len(gradient), *information.shape[1:]))
    covariance = np.linalg.solve(information, gradient[..., None])[..., 0]  # of θ with q
    variance = np.sum(gradient * covariance, axis=-1)
    # The wide priors that keep an estimate finite should have no part in the variance of q.
    from_priors = np.sum((target.split(covariance)[0] / target.prior.scale) ** 2, axis=-1)
    separated = bool(np.any(from_priors > 1e-3 * variance))
    shape = target.shape_prior.natural(target.split(theta)[1])
    scalar_shape = shape[:, 0] if shape.shape[-1] and not target.family.baseline else None
    return StudyLikelihood(
        quantity(theta[:, None])[:, 0], np.sqrt(variance), shape=scalar_shape, separated=separated
    )


def _by_nuts(data: ModelData, rows: Rows, quantity: Quantity, name: str) -> StudyLikelihood:
    """The posterior mean and SD of q in the study alone, under a flat prior on q."""
    assert data.sampler is not None
    draws, problems = data.sampler.study_draws(fully_weighted(rows, True), quantity)
    q = quantity(draws[None])[0]
    notes = [f"The fit to {describe_study(name)} {problem}" for problem in problems]
    notes += _few_events(data.spec, rows, name)
    return StudyLikelihood(np.full(1, q.mean()), np.full(1, q.std()), notes=notes)


def _approximate_prior(spec: ModelSpec, mixture: Any) -> StudyLikelihood:
    """A finished prior's centre, and its narrowest component's SD. They only lay out its table."""
    weights, levels = np.asarray(mixture.weights), np.linspace(0.02, 0.98, 49)
    q = to_link_scale(spec, mixture, mixture.ppf(levels))
    narrowest = np.min(q[4:] - q[:-4]) / 0.08 / np.sqrt(2 * np.pi) * max(weights.min(), 0.2)
    return StudyLikelihood(q[[24]], np.full(1, narrowest))


def to_link_scale(spec: ModelSpec, mixture: Any, values: Array) -> Array:
    """From the scale of a `MixturePrior` to that of q."""
    if mixture.family == "normal":
        return values
    assert spec.share is not None
    fits = spec.traits.binary if mixture.family == "beta" else spec.traits.count or spec.traits.time
    if spec.share.column is not None or not fits or spec.link not in LINKS:
        raise ValueError(
            f"A {mixture.family} prior is for the level of a "
            f"{'risk' if mixture.family == 'beta' else 'rate'}, so it does not fit "
            f"share={spec.share.name!r} in the {spec.name} family. Give a normal prior on the "
            "scale of the link."
        )
    return LINKS[spec.link].link(1 / values if _is_mean_time(spec) else values)


def link_scale_logpdf(spec: ModelSpec, mixture: Any, q: Array) -> Array:
    """The log-density of q under a `MixturePrior`, which may be on the risk or the rate."""
    if mixture.family == "normal":
        return mixture.logpdf(q)
    to_link_scale(spec, mixture, np.full(1, 0.5))  # which refuses a prior that does not fit
    link = LINKS[spec.link]
    mean, slope = link.mean(q), np.abs(link.slope(q))
    with np.errstate(all="ignore"):
        if _is_mean_time(spec):
            mean, slope = 1 / mean, slope / mean**2
        log_density = mixture.logpdf(mean) + np.log(slope)
    return np.where(np.isfinite(log_density), log_density, -1e100)  # the mean may round to 0 or 1


def _is_mean_time(spec: ModelSpec) -> bool:
    """Whether the link is of a mean time, whose reciprocal is the rate."""
    return spec.traits.time and spec.traits.models_mean


def _few_events(spec: ModelSpec, rows: Rows, name: str) -> list[str]:
    """A warning if the estimate rests on few events, in the study or in either of its arms."""
    traits, share = spec.traits, spec.share
    assert share is not None
    if traits.binary:
        kinds = [rows.y[0], rows.extra.get("trials", rows.size)[0] - rows.y[0]]
    elif traits.count or "censoring" in rows.extra:
        kinds = [rows.y[0] if traits.count else rows.censoring[0] <= 0]
    else:
        return []
    groups = [rows.weight[0] > 0]
    if share.column is not None and np.isin(arm := rows.X[0, :, share.column], (0, 1)).all():
        groups = [groups[0] & (arm == 0), groups[0] & (arm == 1)]
    fewest = min(np.sum(events[group]) for events in kinds for group in groups)
    if fewest >= FEW_EVENTS:
        return []
    return [
        f"The estimate from {describe_study(name)} rests on only {fewest:g} events"
        f"{' or non-events' if traits.binary else ''}, so its normal approximation is rough. For a "
        "level, pass that study without its covariates: totals get their exact likelihood. "
        "Otherwise leave it out, or use share='all'."
    ]
