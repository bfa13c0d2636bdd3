"""A model's settings, as one frozen object.

`PowerPriorModel` is built from a `Settings` and the data. `planning` and `report` pass the same
object on to every simulated trial, so that those are analysed exactly as the real one is.
"""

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
    share: str = "all"
    study: str | None = None
    bambi: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `bambi.Model`

    def __post_init__(self) -> None:
        if not isinstance(self.share, str):
            raise TypeError(
                f"`share` must be 'all', 'level' or one coefficient's name, not {self.share!r}."
            )
        if not isinstance(self.study, str | None):
            raise TypeError(f"`study` must be the name of a column, not {self.study!r}.")
        if isinstance(self.max_borrowed, str):
            check_choice("max_borrowed", self.max_borrowed, ["current"])
        elif self.max_borrowed is not None:
            check_number("max_borrowed", self.max_borrowed, 0, from_low=True)

    @classmethod
    def of(cls, formula: Any, **keywords: Any) -> "Settings":
        """Make settings from keyword arguments, as `PowerPriorModel` takes them."""
        package_keywords = {
            name: keywords.pop(name) for name in cls._package_arguments() if name in keywords
        }
        return cls(formula, **package_keywords, bambi=keywords)

    @classmethod
    def _package_arguments(cls) -> list[str]:
        """The names of the keyword arguments that belong to this package, and not to Bambi."""
        return [entry.name for entry in fields(cls) if entry.name not in ("formula", "bambi")]

    @property
    def keywords(self) -> dict[str, Any]:
        """The settings as keyword arguments, without the formula. This is the inverse of `of`."""
        return {**{name: getattr(self, name) for name in self._package_arguments()}, **self.bambi}

    @cached_property
    def usage(self) -> FormulaUsage:
        """How the formula uses each column.

        Any Python variables in the formula are looked up once, in the frame of the first caller.
        """
        categorical, namespace = self.bambi.get("categorical"), self.bambi.get("extra_namespace")
        return read_formula(
            self.formula, self.bambi.get("family", "gaussian"), categorical, namespace
        )

    def self_contained(self) -> "Settings":
        """A copy that holds the Python variables of the formula, for use in a worker process."""
        namespace = {**(self.bambi.get("extra_namespace") or {}), **self.usage.namespace}
        return replace(self, bambi={**self.bambi, "extra_namespace": namespace})

    def overridden(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keyword arguments of this model, with the `given` ones in place of its present ones.

        Any present setting that would contradict a given one is dropped.
        """
        keywords = self.keywords
        family, priors = given.get("family"), given.get("priors")
        if family is not None and not isinstance(family, str):  # a family object has its own link
            keywords.pop("link", None)
        # Drop a known σ if the new family has no σ, or if σ is given a prior. Likewise, drop a
        # prior on σ if a known σ is given.
        other_family = family is not None and not traits_of(family).normal
        if other_family or (isinstance(priors, Mapping) and "sigma" in priors):
            keywords["known_sigma"] = None
        if given.get("known_sigma") is not None and isinstance(keywords["priors"], Mapping):
            priors = keywords["priors"]
            keywords["priors"] = {name: prior for name, prior in priors.items() if name != "sigma"}
        # `priors=None` asks for Bambi's defaults, and `known_sigma=None` for σ to be estimated. Any
        # other argument that is None keeps its present value.
        for name, value in given.items():
            if value is not None or name in ("priors", "known_sigma"):
                keywords[name] = value
        keywords["family"] = copy(keywords["family"])  # Bambi modifies it, to set the link
        return keywords
