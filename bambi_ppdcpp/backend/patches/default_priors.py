"""Correct three faults in Bambi's default priors. Bambi 0.17 and 0.21 both have all three.

- In a logit or probit model, `PriorScaler.scale_common` raises an error for a numeric term with
  several columns, such as a spline (`spline_prior`).
- `PriorScaler.scale_threshold` counts only the levels of an ordinal outcome that occur, so a
  declared level that no current row has gets no threshold (`scale_thresholds`).
- An intercept on the log scale gets a prior centred on 0, whatever the unit of time or exposure.
  With time in days, that can be far from any plausible value (`centre_intercept`).
"""

from typing import Any

import bambi as bmb
import numpy as np
from bambi.families.univariate import (
    Bernoulli,
    Binomial,
    BinomialBaseFamily,
    Cumulative,
    Gaussian,
    StoppingRatio,
    StudentT,
)

from bambi_ppdcpp.backend.versions import constants, parent, response
from bambi_ppdcpp.families import traits_of
from bambi_ppdcpp.posterior.default_priors import intercept_centre


def has_unit_priors(model: bmb.Model) -> bool:
    """Whether this is a logit or probit model, whose default priors Bambi scales by another rule.

    A slope's prior SD is then 1 for a factor, and 1 / SD(x) for a number.
    """
    binary = isinstance(model.family, Bernoulli | Binomial)
    return binary and model.family.link["p"].name in ("logit", "probit")


def is_default(model: bmb.Model, prior: Any, name: str = "Normal") -> bool:
    """Whether this is a prior of that name which Bambi scales to the data."""
    return bool(model.auto_scale and getattr(prior, "name", "") == name and prior.auto_scale)


def spline_prior(model: bmb.Model, term: Any) -> bmb.Prior | None:
    """Normal(0, 1 / SD) for each column of a spline in a logit or probit model, or else None."""
    if not (has_unit_priors(model) and term.kind == "numeric" and term.data.ndim == 2):
        return None
    sigma = 1 / term.data.std(axis=0)
    return bmb.Prior("Normal", mu=np.zeros_like(sigma), sigma=sigma)


def scale_thresholds(model: bmb.Model) -> None:
    """Give the default prior one threshold between each two declared levels, spaced as Bambi's."""
    if not isinstance(model.family, Cumulative | StoppingRatio):
        return
    prior = constants(model)["threshold"].prior
    if getattr(prior, "auto_scale", False):
        count = len(response(model).levels) - 1
        spread = 2 if isinstance(model.family, Cumulative) else 0
        prior.update(mu=np.round(np.linspace(-spread, spread, count), 2) + 0.0)  # no −0.0


def intercept_centring(model: bmb.Model) -> str:
    """Whether the intercept is a log "rate", the log mean of a "positive" outcome, or neither."""
    link = model.family.link[model.family.likelihood.parent].name
    if isinstance(model.family, Cumulative | StoppingRatio | Gaussian | StudentT):
        return ""
    if link in ("log", "cloglog") and parent(model).offset_terms:
        return "rate"
    return "positive" if traits_of(model.family).positive and link == "log" else ""


def centre_intercept(model: bmb.Model) -> None:
    """Move the intercept's default prior to the crude log rate or log mean, where needed."""
    intercept, centring = parent(model).intercept_term, intercept_centring(model)
    if not (centring and intercept and is_default(model, intercept.prior)):
        return
    outcome = np.asarray(response(model).data, dtype=float).reshape(len(model.data), -1)
    offset = sum(np.ravel(term.data) for term in parent(model).offset_terms.values())
    trials = outcome[:, 1] if isinstance(model.family, BinomialBaseFamily) else 1
    exposure = trials * np.exp(offset) * np.ones(len(outcome))
    centre = intercept_centre(centring, outcome[:, 0], exposure, intercept.prior.args["sigma"])
    intercept.prior.update(mu=float(centre))
