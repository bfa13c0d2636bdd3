"""The reference prior, and Bambi's priors as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bambi.families import univariate
from bambi.families.multivariate import MultivariateFamily
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.base import has_unit_priors
from bambi_ppdcpp.backend.design import centre, coefficient_terms, width
from bambi_ppdcpp.backend.versions import constants, parent, regressions, response
from bambi_ppdcpp.posterior.links import LINKS
from bambi_ppdcpp.posterior.priors import REFERENCE_SIGMA, CoefficientPrior, SigmaPrior
from bambi_ppdcpp.posterior.weighted import Spec

KINDS = {
    univariate.Gaussian: "gaussian",
    univariate.Bernoulli: "binomial",
    univariate.Binomial: "binomial",
    univariate.Poisson: "poisson",
}
# Log-densities, under the distribution's name and its arguments in alphabetical order.
SIGMA_PRIORS: dict[tuple[str, ...], Any] = {
    ("HalfStudentT", "nu", "sigma"): lambda x, nu, sigma: (
        stats.t.logpdf(x, nu, 0, sigma) + np.log(2)
    ),
    ("HalfNormal", "sigma"): lambda x, sigma: stats.halfnorm.logpdf(x, 0, sigma),
    ("HalfCauchy", "beta"): lambda x, beta: stats.halfcauchy.logpdf(x, 0, beta),
    ("Exponential", "lam"): lambda x, lam: stats.expon.logpdf(x, 0, 1 / lam),
    ("Gamma", "alpha", "beta"): lambda x, alpha, beta: stats.gamma.logpdf(x, alpha, 0, 1 / beta),
    ("InverseGamma", "alpha", "beta"): lambda x, alpha, beta: stats.invgamma.logpdf(
        x, alpha, 0, beta
    ),
    ("LogNormal", "mu", "sigma"): lambda x, mu, sigma: stats.lognorm.logpdf(
        x, sigma, 0, np.exp(mu)
    ),
}


def _reciprocal_logp(value: Any, start: Any) -> Any:
    return pt.switch(value > 0, -pt.log(value), -np.inf)


def _start(rv: Any, size: Any, start: Any) -> Any:
    return start


def _reference_sigma(name: str, start: float) -> Any:
    transform = pm.distributions.transforms.log
    return pm.CustomDist(
        name, start, logp=_reciprocal_logp, support_point=_start, default_transform=transform
    )


def set_reference_priors(model: bmb.Model, outcome: Array) -> None:
    """Flat priors on common effects, and 1/σ² on σ². Other priors stay as they are."""
    for component in regressions(model).values():
        for term in coefficient_terms(component):
            term.prior = bmb.Prior("Flat")
    if "sigma" in constants(model) and fixed_sigma(model) is None:
        start = float(np.std(outcome)) or 1.0
        prior = bmb.Prior("Reference", dist=partial(_reference_sigma, start=start))
        constants(model)["sigma"].prior = prior


def fixed_sigma(model: bmb.Model) -> float | None:
    prior = getattr(constants(model).get("sigma"), "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def flat_columns(component: Any) -> Array:
    terms = coefficient_terms(component)
    return np.array([t.prior.name == "Flat" for t in terms for _ in range(width(t))], dtype=bool)


def improper_priors(model: bmb.Model) -> list[bmb.Prior]:
    terms = [term for component in regressions(model).values() for term in component.terms.values()]
    priors = [item.prior for item in (*terms, *constants(model).values())]
    for prior in priors:  # hyperpriors join the end of the list
        priors.extend(getattr(prior, "args", {}).values())
    names = ("Flat", "HalfFlat", "Reference")
    return [prior for prior in priors if isinstance(prior, bmb.Prior) and prior.name in names]


def _ones(rng: Any = None, size: Any = None) -> Array:
    return np.ones(size or ())


@contextmanager
def drawable_priors(model: bmb.Model) -> Iterator[None]:
    """Stand-ins for improper priors. PyMC 6 finds a graph's shapes by drawing from its priors."""
    saved = [(prior, prior.dist) for prior in improper_priors(model)]
    for prior, _ in saved:
        prior.dist = partial(pm.CustomDist, random=_ones, class_name=prior.name)
    try:
        yield
    finally:
        for prior, dist in saved:
            prior.dist = dist


def describe(model: bmb.Model, known_sigma: tuple[float, float] | None) -> Spec:
    """The model as array code sees it."""
    family, term = model.family, response(model)
    link = family.link[family.likelihood.parent].name
    unordered = (univariate.Categorical, univariate.VonMises, MultivariateFamily)
    spec = Spec(
        family.name,
        link,
        known_sigma=known_sigma,
        ordered=not isinstance(family, unordered),
        implicit_intercept=isinstance(family, univariate.Cumulative | univariate.StoppingRatio)
        or family.name == "piecewise_exponential",
    )
    kind = KINDS.get(type(family))
    terms = coefficient_terms(parent(model))
    if (
        not ((kind, link) in LINKS or (kind, link) == ("gaussian", "identity"))
        or any((term.is_censored, term.is_truncated, term.is_constrained))
        or len(regressions(model)) > 1
        or parent(model).group_specific_terms
        or not terms
    ):
        return spec
    spec = replace(spec, kind=kind)
    if model.potentials:
        return spec
    if kind == "gaussian" and known_sigma is None:
        spec = replace(spec, sigma_prior=_sigma_prior(constants(model)["sigma"].prior))
    if link == "identity" and list(parent(model).terms) == ["Intercept"]:
        prior = terms[0].prior
        name = {"binomial": "Beta", "poisson": "Gamma"}.get(str(kind))
        if _signature(prior) == (name, "alpha", "beta"):
            return replace(spec, conjugate=(float(prior.args["alpha"]), float(prior.args["beta"])))
    columns = [_location_scale(term) for term in terms]
    if any(column is None for column in columns):
        return spec
    loc, scale, nu = np.concatenate([c for c in columns if c is not None], axis=1)
    centring = centre(model, parent(model))
    return replace(spec, prior=CoefficientPrior(loc[None], scale[None], nu, centring[None]))


def _signature(prior: bmb.Prior) -> tuple[Any, ...]:
    return (prior.name if prior.dist is None else None, *sorted(prior.args))


def _location_scale(term: Any) -> Array | None:
    arguments = term.prior.args
    match _signature(term.prior):
        case ("Flat",):
            values = 0, np.inf, np.inf
        case ("Normal",) | ("Normal", "mu") | ("Normal", "sigma") | ("Normal", "mu", "sigma"):
            values = arguments.get("mu", 0), arguments.get("sigma", 1), np.inf
        case ("StudentT", "nu", "sigma") | ("StudentT", "mu", "nu", "sigma"):
            values = arguments.get("mu", 0), arguments["sigma"], arguments["nu"]
        case ("Cauchy", "alpha", "beta"):
            values = arguments["alpha"], arguments["beta"], 1
        case _:
            return None
    return np.array([np.broadcast_to(value, width(term)) for value in values], dtype=float)


def _sigma_prior(prior: bmb.Prior) -> SigmaPrior | None:
    if prior.name == "Reference":
        return REFERENCE_SIGMA
    logpdf = SIGMA_PRIORS.get(_signature(prior))
    return None if logpdf is None else SigmaPrior(partial(logpdf, **prior.args))


def rescale(model: bmb.Model, spec: Spec, current: Rows) -> Spec:
    """The priors and the centring that Bambi would derive from each trial in a batch."""
    assert spec.prior is not None
    X, terms, gaussian = current.X, coefficient_terms(parent(model)), spec.kind == "gaussian"
    means = X.mean(axis=1)
    prior = replace(spec.prior, centre=np.zeros_like(means))
    if model.center_predictors and parent(model).intercept_term:
        prior.centre[:, 1:] = means[:, 1:]
    if not model.auto_scale or spec.exact:
        return replace(spec, prior=prior)

    spread = current.y.std(axis=1, keepdims=True) if gaussian else np.ones((1, 1))
    shape = (max(len(X), len(spread)), X.shape[-1])
    loc, scale = (np.broadcast_to(values, shape).copy() for values in (prior.loc, prior.scale))
    scaled = np.zeros(X.shape[-1], dtype=bool)
    for term, end in zip(terms, np.cumsum([width(t) for t in terms]), strict=True):
        if term.kind == "intercept" or not _is_default(term.prior):
            continue
        own = slice(end - width(term), end)
        scaled[own] = True
        if not has_unit_priors(model):
            scale[:, own] = 2.5 * spread / X[..., own].std(axis=1)
        elif any(part.kind != "categoric" for part in term.term.components):
            scale[:, own] = 1 / X[..., own].sum(axis=-1, keepdims=True).std(axis=1)
    if terms[0].kind == "intercept" and _is_default(terms[0].prior) and not has_unit_priors(model):
        slopes = np.sum((scale[:, scaled] * means[:, scaled]) ** 2, axis=-1)
        scale[:, 0] = np.sqrt((2.5 * spread[:, 0]) ** 2 + slopes)
        loc[:, 0] = current.y.mean(axis=1) if gaussian else 0
    spec = replace(spec, prior=replace(prior, loc=loc, scale=scale))
    sigma = getattr(constants(model).get("sigma"), "prior", None)
    if isinstance(sigma, bmb.Prior) and sigma.name == "HalfStudentT" and sigma.auto_scale:
        logpdf = partial(SIGMA_PRIORS["HalfStudentT", "nu", "sigma"], nu=4, sigma=spread)
        spec = replace(spec, sigma_prior=SigmaPrior(logpdf))
    return spec


def can_rescale(model: bmb.Model, spec: Spec, current: Rows) -> bool:
    """Whether `rescale` gives Bambi's own priors on the model's own rows."""
    derived = rescale(model, spec, current)
    same = [
        np.allclose(getattr(derived.prior, name), getattr(spec.prior, name), rtol=1e-8)
        for name in ("loc", "scale", "centre")
    ]
    if derived.sigma_prior is not None and spec.sigma_prior is not None:
        at = current.y.std(keepdims=True)
        same.append(np.allclose(derived.sigma_prior.logpdf(at), spec.sigma_prior.logpdf(at)))
    return all(same)


def _is_default(prior: bmb.Prior) -> bool:
    return prior.name == "Normal" and prior.auto_scale
