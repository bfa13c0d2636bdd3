"""The arguments that give a model's family and priors to a model of other data."""

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any

import bambi as bmb
from bambi.defaults import get_builtin_family

from bambi_ppdcpp.backend.piecewise import PiecewiseFamily
from bambi_ppdcpp.backend.scaling import is_default
from bambi_ppdcpp.backend.versions import constants, parent
from bambi_ppdcpp.posterior.spec import Spec


@dataclass(frozen=True)
class ModelSettings:
    """For a regression on common effects. Default priors are left for the new data to set."""

    arguments: Mapping[str, Any]
    link: str | None  # unless it is the family's default

    @classmethod
    def of(cls, model: bmb.Model, spec: Spec) -> "ModelSettings":
        terms = [
            t for t in (parent(model).intercept_term, *parent(model).common_terms.values()) if t
        ]
        priors = {t.name: t.prior for t in terms if not is_default(model, t.prior)}
        flat = len(priors) == len(terms) > 0 and all(p.name == "Flat" for p in priors.values())
        shapes = {}
        if not (spec.known_sigma or (spec.defaults and spec.defaults.shape)):
            shapes = {
                name: constant.prior
                for name, constant in constants(model).items()
                if not is_default(model, constant.prior, "HalfStudentT")
            }
        reference = flat and (spec.exact or not shapes) and spec.exact == spec.linear
        arguments = {
            "family": model.family,
            "priors": "reference" if reference else deepcopy(priors | shapes),
            "known_sigma": spec.known_sigma,
            "potentials": model.potentials,
            "auto_scale": model.auto_scale,
            "center_predictors": model.center_predictors,
            "dropna": model.dropna,
        }
        usual = spec.link
        if not isinstance(model.family, PiecewiseFamily):
            usual = get_builtin_family(spec.name).link[model.family.likelihood.parent].name
        return cls(arguments, None if spec.link == usual else spec.link)

    def overridden(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of the same model, had it been made with those that are `given`."""
        arguments = dict(self.arguments)
        family, priors = given.get("family"), given.get("priors")
        if isinstance(family, str):
            arguments["link"] = self.link
        # A known σ gives way to a family that has none, and to a prior on it. So does the reverse.
        other_family = family is not None and getattr(family, "name", family) != "gaussian"
        if other_family or (isinstance(priors, Mapping) and "sigma" in priors):
            arguments["known_sigma"] = None
        if given.get("known_sigma") is not None and isinstance(arguments["priors"], Mapping):
            arguments["priors"] = {k: v for k, v in arguments["priors"].items() if k != "sigma"}
        # None asks for Bambi's default priors, or for σ to be estimated. Elsewhere it asks nothing.
        arguments |= {
            name: value
            for name, value in given.items()
            if value is not None or name in ("priors", "known_sigma")
        }
        arguments["family"] = copy(arguments["family"])  # Bambi writes a link into the family
        return arguments
