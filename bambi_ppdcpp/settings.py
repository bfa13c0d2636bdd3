"""A model's settings as one frozen object, which `planning` and `report` take whole."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import read_formula
from bambi_ppdcpp.families import traits_of
from bambi_ppdcpp.messages import check_choice, check_number


@dataclass(frozen=True)
class Settings:
    """Every argument of `PowerPriorModel` but the data and `borrow`, which simulations vary.

    The same settings with other data give the model of those data. A new argument of the model is
    a new field here, and so reaches every simulated trial with no further code.
    """

    formula: Any
    max_borrowed: float | str | None = None
    case_weights: Any = None
    known_sigma: Any = None
    progressbar: bool = False
    bambi: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `bambi.Model`

    def __post_init__(self) -> None:
        if isinstance(self.max_borrowed, str):
            check_choice("max_borrowed", self.max_borrowed, ["current"])
        elif self.max_borrowed is not None:
            check_number("max_borrowed", self.max_borrowed, 0, from_low=True)

    @classmethod
    def of(cls, formula: Any, **keywords: Any) -> "Settings":
        """From keyword arguments as `PowerPriorModel` takes them."""
        ours = {name: keywords.pop(name) for name in cls._our_names() if name in keywords}
        return cls(formula, **ours, bambi=keywords)

    @classmethod
    def _our_names(cls) -> list[str]:
        return [entry.name for entry in fields(cls) if entry.name not in ("formula", "bambi")]

    @property
    def keywords(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return {**{name: getattr(self, name) for name in self._our_names()}, **self.bambi}

    @cached_property
    def usage(self) -> FormulaUsage:
        """What the formula asks of each column. Its Python names are those of the first caller."""
        categorical, namespace = self.bambi.get("categorical"), self.bambi.get("extra_namespace")
        return read_formula(
            self.formula, self.bambi.get("family", "gaussian"), categorical, namespace
        )

    def self_contained(self) -> "Settings":
        """With the Python variables that the formula uses, which a worker could not look up."""
        namespace = {**(self.bambi.get("extra_namespace") or {}), **self.usage.namespace}
        return replace(self, bambi={**self.bambi, "extra_namespace": namespace})

    def overridden(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords of the same model, had it been made with those that are `given`."""
        keywords = self.keywords
        family, priors = given.get("family"), given.get("priors")
        if family is not None and not isinstance(family, str):  # a family object has its own link
            keywords.pop("link", None)
        # A known σ gives way to a family that has none, and to a prior on it. So does the reverse.
        other_family = family is not None and not traits_of(family).normal
        if other_family or (isinstance(priors, Mapping) and "sigma" in priors):
            keywords["known_sigma"] = None
        if given.get("known_sigma") is not None and isinstance(keywords["priors"], Mapping):
            keywords["priors"] = {k: v for k, v in keywords["priors"].items() if k != "sigma"}
        # None asks for Bambi's default priors, or for σ to be estimated. Elsewhere it asks nothing.
        for name, value in given.items():
            if value is not None or name in ("priors", "known_sigma"):
                keywords[name] = value
        keywords["family"] = copy(keywords["family"])  # Bambi writes a link into the family
        return keywords
