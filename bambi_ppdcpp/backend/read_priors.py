"""Read Bambi's family and priors into a `ModelSpec`, the description that the array code uses.

The code in `posterior` fits regressions on common effects without PyMC, if it knows their family
and priors. Whatever it cannot evaluate is left as None in the `ModelSpec`, and such a model is
fitted by NUTS. The spec also records which priors are Bambi's data-dependent defaults, so that each
simulated trial can have the defaults that Bambi would give it.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import bambi as bmb
import numpy as np
from bambi.defaults import get_builtin_family
from bambi.defaults.families import BUILTIN_FAMILIES
from bambi.families import univariate
from bambi.families.multivariate import MultivariateFamily

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.patches.default_priors import (
    has_unit_priors,
    intercept_centring,
    is_default,
)
from bambi_ppdcpp.backend.piecewise import PiecewiseFamily
from bambi_ppdcpp.backend.read_design import centre, coefficient_names, coefficient_terms, n_columns
from bambi_ppdcpp.backend.versions import constants, label, parent, regressions, response
from bambi_ppdcpp.families import FAMILIES, Family, Piecewise, traits_of
from bambi_ppdcpp.messages import find_scalar, listing
from bambi_ppdcpp.posterior.default_priors import DefaultPriorRules
from bambi_ppdcpp.posterior.model_spec import ModelSpec, Share
from bambi_ppdcpp.posterior.priors import (
    LOGISTIC,
    REFERENCE_SIGMA,
    CoefficientPrior,
    FixedShape,
    PositivePrior,
    ScalarPrior,
    ShapePrior,
)


def read_model(
    model: bmb.Model, current: Rows, known_sigma: tuple[float, float] | None
) -> ModelSpec:
    """The whole `ModelSpec`: the likelihood, and each prior that arrays can evaluate."""
    spec = replace(read_likelihood(model), known_sigma=known_sigma)
    if spec.family is None or model.potentials:
        return spec
    terms = coefficient_terms(parent(model))
    spec = replace(spec, shape_prior=_shape_prior(model, spec.family))
    # `y ~ 1` with a beta or gamma prior on the mean is conjugate.
    if spec.link == "identity" and list(parent(model).terms) == ["Intercept"]:
        prior = terms[0].prior
        if _signature(prior) == (spec.traits.conjugate_prior, "alpha", "beta"):
            return replace(spec, conjugate=(float(prior.args["alpha"]), float(prior.args["beta"])))
    coefficients = _location_scale_prior([(term.prior, n_columns(term)) for term in terms])
    if coefficients is None:
        return spec
    spec = replace(spec, prior=replace(coefficients, centre=centre(model, parent(model))[None]))
    default = [is_default(model, term.prior) for term in terms for _ in range(n_columns(term))]
    spec = replace(spec, default_columns=tuple(np.flatnonzero(default).tolist()))
    return _with_default_rules(model, spec, current) if spec.on_arrays else spec


def read_share(model: bmb.Model, spec: ModelSpec, share: str, names: Sequence[str]) -> Share | None:
    """The user's `share`, for a model whose coefficients have these names."""
    if share == "all":
        return None
    if not spec.one_predictor:
        raise ValueError(
            f"The {spec.name} family has a linear predictor for each category, so it has no one "
            "quantity to share. Use share='all'."
        )
    given: list[CoefficientPrior | str | None] = []
    for term in coefficient_terms(parent(model)):
        prior = _location_scale_prior([(term.prior, n_columns(term))])
        for k in range(n_columns(term)):
            if is_default(model, term.prior) or prior is None:
                given.append(None if prior else str(term.prior))
            else:
                given.append(CoefficientPrior(*(v[..., [k]] for v in vars(prior).values())))
    if share == "level":
        return Share(share, None, tuple(given))
    try:
        name = find_scalar(share, names)
    except ValueError:
        raise ValueError(
            f"share={share!r} is not one coefficient of the model. Choose 'all', 'level', or one "
            f"of {listing(names, 15)}."
        ) from None
    return Share(name, list(names).index(name), tuple(given))


def read_likelihood(model: bmb.Model) -> ModelSpec:
    """The `ModelSpec` of the family, the link and the kinds of term, without any prior."""
    family, term = model.family, response(model)
    link = family.link[family.likelihood.parent].name
    distribution = _array_family(family, link)
    multivariate = isinstance(family, univariate.Categorical | MultivariateFamily)
    ordinal = isinstance(family, univariate.Cumulative | univariate.StoppingRatio)
    spec = ModelSpec(
        traits_of(family),
        link,
        distribution,
        ordered=not (multivariate or isinstance(family, univariate.VonMises)),
        implicit_intercept=ordinal or isinstance(family, PiecewiseFamily),
        grouped=any(component.group_specific_terms for component in regressions(model).values()),
        one_predictor=not multivariate,
    )
    terms = coefficient_terms(parent(model))
    if (
        distribution is None
        or (term.is_censored and not distribution.censorable)
        or term.is_truncated
        or term.is_constrained
        or len(regressions(model)) > 1
        or parent(model).group_specific_terms
        or not (terms or distribution.baseline)
    ):
        return spec
    return replace(spec, plain=True)


def _array_family(family: Any, link: str) -> Family | None:
    """The array version of a Bambi family with this link, or None if there is none."""
    if isinstance(family, PiecewiseFamily):
        quantiles = family.settings.intervals if family.settings.cuts is None else None
        return Piecewise(link, family.cuts[None], quantiles, family.settings)
    family_class = FAMILIES.get(family.name)
    builtin = BUILTIN_FAMILIES.get(family.name)
    if family_class is None or (builtin and type(family) is not builtin["family"]):
        return None  # a custom family may borrow the name of one of Bambi's
    return family_class(link) if link in family_class.links else None


def _signature(prior: bmb.Prior) -> tuple[Any, ...]:
    """A prior's name (None if its distribution is custom), followed by its arguments' names."""
    return (prior.name if prior.dist is None else None, *sorted(prior.args))


def _location_scale_prior(priors: list[tuple[bmb.Prior, int]]) -> CoefficientPrior | None:
    """One `CoefficientPrior` from pairs of a Bambi prior and its number of columns.

    Each becomes a location, a scale and degrees of freedom: infinite for a normal, 1 for a Cauchy,
    and the code `LOGISTIC` for a logistic. The result is None if any prior is of another kind.
    """
    columns: list[Array] = [np.empty((3, 0))]
    for prior, count in priors:
        arguments = prior.args
        match _signature(prior):
            case ("Flat",):
                values = 0, np.inf, np.inf
            case ("Normal",) | ("Normal", "mu") | ("Normal", "sigma") | ("Normal", "mu", "sigma"):
                values = arguments.get("mu", 0), arguments.get("sigma", 1), np.inf
            case ("StudentT", "nu", "sigma") | ("StudentT", "mu", "nu", "sigma"):
                values = arguments.get("mu", 0), arguments["sigma"], arguments["nu"]
            case ("Cauchy", "alpha", "beta"):
                values = arguments["alpha"], arguments["beta"], 1
            case ("Logistic",) | ("Logistic", "mu") | ("Logistic", "s") | ("Logistic", "mu", "s"):
                values = arguments.get("mu", 0), arguments.get("s", 1), LOGISTIC
            case _:
                return None
        if any(isinstance(value, bmb.Prior) for value in values):
            return None
        columns.append(np.array([np.broadcast_to(value, count) for value in values], dtype=float))
    loc, scale, nu = np.concatenate(columns, axis=1)
    return CoefficientPrior(loc[None], scale[None], nu, np.zeros((1, len(nu))))


def _shape_prior(model: bmb.Model, family: Family) -> ShapePrior | None:
    """The prior on the family's other parameter, such as σ, or None if it needs PyMC."""
    if family.shape_name is None:
        return FixedShape()
    prior = constants(model)[family.shape_name].prior
    if isinstance(prior, int | float):
        return FixedShape((float(prior),))
    if family.baseline:
        return _location_scale_prior([(prior, len(model.family.labels))])
    if prior.name == "Reference":
        return REFERENCE_SIGMA
    density = ScalarPrior.of(prior)
    # Quadrature and importance sampling around the mode both need a prior with no upper bound.
    return PositivePrior(density) if density and np.isinf(density.support()[1]) else None


def _with_default_rules(model: bmb.Model, spec: ModelSpec, current: Rows) -> ModelSpec:
    """Add the rules by which the default priors depend on the data, for use in simulated trials.

    The rules are checked on the current rows. Unless they reproduce the priors that Bambi set,
    `spec` is returned without them.
    """
    assert spec.family and spec.prior and spec.shape_prior
    terms, unit = coefficient_terms(parent(model)), has_unit_priors(model)

    ends = np.cumsum([n_columns(term) for term in terms])
    slopes = [
        slice(end - n_columns(term), end)
        for term, end in zip(terms, ends, strict=True)
        if term.kind != "intercept" and is_default(model, term.prior)
        if not unit or any(part.kind != "categoric" for part in term.term.components)
    ]
    shape = getattr(constants(model).get(spec.family.shape_name or ""), "prior", None)
    intercept = parent(model).intercept_term
    defaults = DefaultPriorRules(
        centred=bool(model.center_predictors and intercept),
        unit=unit,
        on_outcome=spec.linear,
        slopes=tuple(slopes),
        intercept=bool(intercept) and not unit and is_default(model, intercept.prior),
        shape=spec.linear and is_default(model, shape, "HalfStudentT"),
        centring=intercept_centring(model),
    )
    candidates = [replace(spec, defaults=defaults)]
    if isinstance(spec.family, Piecewise):
        # Try the default prior on the baseline first. Failing that the prior is the user's, which
        # fixes the number of intervals.
        n_intervals = spec.family.cuts.shape[1] + 1 if spec.family.quantiles else None
        candidates = [
            replace(spec, defaults=replace(defaults, shape=True)),
            replace(candidates[0], distribution=replace(spec.family, quantiles=n_intervals)),
        ]
    for candidate in candidates:
        if _same_priors(candidate, candidate.for_trials(current)):
            return candidate
    return spec


def _same_priors(spec: ModelSpec, derived: ModelSpec) -> bool:
    """Whether two specs have the same priors and centring, up to rounding."""

    def numbers(spec: ModelSpec) -> Array:
        assert spec.prior is not None and spec.shape_prior is not None
        shape = spec.shape_prior
        if isinstance(shape, CoefficientPrior):
            of_shape = np.r_[
                shape.loc[0, 0], shape.scale[0, 0], np.ptp(shape.loc), np.ptp(shape.scale)
            ]
        else:  # compare the densities at one arbitrary point
            of_shape = shape.logpdf(np.full((1, 1, shape.size), 20.0))
        return np.concatenate(
            [spec.prior.loc, spec.prior.scale, spec.prior.centre, of_shape], axis=None
        )

    with np.errstate(invalid="ignore"):
        return bool(np.allclose(numbers(spec), numbers(derived), rtol=1e-8, equal_nan=True))


def parameter_names(model: bmb.Model, spec: ModelSpec) -> list[str]:
    """The coefficients and any free shape parameter, named as ArviZ's summaries name them.

    They are in the order of the columns of the draws that `posterior` makes.
    """
    names = coefficient_names(model)
    if spec.family is None or not (spec.family.shape_name and spec.shape_prior):
        return names
    shape = label(constants(model)[spec.family.shape_name])
    if spec.family.baseline:
        return names + [f"{shape}[{interval}]" for interval in model.family.labels]
    return names + [shape] * spec.shape_prior.size


def family_and_priors(model: bmb.Model, spec: ModelSpec) -> dict[str, Any]:
    """The arguments `family`, `link` and `priors` that would build this model again on other data.

    It covers a regression on common effects. Default priors are left out, for the new data to set.
    """
    terms = [t for t in (parent(model).intercept_term, *parent(model).common_terms.values()) if t]
    priors = {term.name: term.prior for term in terms if not is_default(model, term.prior)}
    flat = len(priors) == len(terms) > 0 and all(p.name == "Flat" for p in priors.values())
    shapes = {}
    if not (spec.known_sigma or (spec.defaults and spec.defaults.shape)):
        shapes = {
            name: constant.prior
            for name, constant in constants(model).items()
            if not is_default(model, constant.prior, "HalfStudentT")
        }
    reference = flat and (spec.exact or not shapes) and spec.exact == spec.linear
    usual_link = spec.link
    if spec.name in BUILTIN_FAMILIES:
        usual_link = get_builtin_family(spec.name).link[model.family.likelihood.parent].name
    return {
        "family": model.family,
        "link": None if spec.link == usual_link else spec.link,
        "priors": "reference" if reference else deepcopy(priors | shapes),
    }
