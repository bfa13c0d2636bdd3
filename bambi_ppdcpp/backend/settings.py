"""Read a model's present family and priors back from Bambi, for a model of other data."""

from copy import deepcopy
from typing import Any

import bambi as bmb
from bambi.defaults import get_builtin_family
from bambi.defaults.families import BUILTIN_FAMILIES

from bambi_ppdcpp.backend.scaling import is_default
from bambi_ppdcpp.backend.versions import constants, parent
from bambi_ppdcpp.posterior.spec import Spec


def family_and_priors(model: bmb.Model, spec: Spec) -> dict[str, Any]:
    """For a regression on common effects. Default priors are left for the new data to set."""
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
