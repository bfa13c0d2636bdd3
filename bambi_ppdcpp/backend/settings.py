"""The arguments that give a model's family and priors to a model of other data."""

from copy import deepcopy
from typing import Any

import bambi as bmb

from bambi_ppdcpp.backend.scaling import is_default
from bambi_ppdcpp.backend.versions import constants, parent
from bambi_ppdcpp.posterior.spec import Spec


def model_settings(model: bmb.Model, spec: Spec) -> dict[str, Any]:
    """For a regression on common effects. Default priors are left for the new data to set."""
    terms = [parent(model).intercept_term, *parent(model).common_terms.values()]
    priors = {t.name: t.prior for t in terms if t and not is_default(model, t.prior)}
    if not (spec.defaults and spec.defaults.shape):
        shapes = constants(model).items()
        priors |= {k: v.prior for k, v in shapes if not is_default(model, v.prior, "HalfStudentT")}
    return {
        "family": model.family,
        "priors": deepcopy(priors),
        "known_sigma": spec.known_sigma,
        "potentials": model.potentials,
        "auto_scale": model.auto_scale,
        "center_predictors": model.center_predictors,
    }
