"""What the rest of the package needs to know of an outcome family, apart from its formulas.

Other files ask a family for one of these traits, and never for its name.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array


@dataclass(frozen=True)
class Support:
    """The values that an outcome can take."""

    description: str
    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = True  # whether the two limits are themselves possible
    whole: bool = False

    def contains(self, y: Array) -> Array:
        with np.errstate(invalid="ignore"):
            inside = np.isfinite(y) & (y >= self.lower) & (y <= self.upper)
            if not self.closed:
                inside &= (y != self.lower) & (y != self.upper)
            return inside & (y % 1 == 0) if self.whole else inside


REAL = Support("finite")
POSITIVE = Support("above 0", 0, closed=False)
NOT_NEGATIVE = Support("0 or more", 0)
COUNT = Support("whole numbers, 0 or more", 0, whole=True)


class EffectMeasure(NamedTuple):
    """What a coefficient means under one link."""

    name: str
    unit: str  # of the linear predictor, as it follows a number
    is_ratio: bool = True  # whether the name is that of exp(coefficient)


ODDS_RATIO = EffectMeasure("odds ratio", "in log odds")
HAZARD_RATIO = EffectMeasure("hazard ratio", "in log hazard")
RATE_RATIO = EffectMeasure("rate ratio", "in log rate")
TIME_RATIO = EffectMeasure("time ratio", "in log time")
RATIO_OF_MEANS = EffectMeasure("ratio of means", "in log mean")
RISK_MEASURES = {
    "logit": ODDS_RATIO,
    "log": EffectMeasure("risk ratio", "on the log scale"),
    "identity": EffectMeasure("risk difference", "in risk", is_ratio=False),
}


@dataclass(frozen=True)
class Traits:
    """The traits of one family. The defaults suit a custom family, of which nothing is known."""

    name: str  # as in Bambi's argument `family`
    title: str = ""  # as in a sentence, if that differs
    support: Support = REAL
    effects: Mapping[str, EffectMeasure] = field(default_factory=dict)  # by link
    # The scale of the default half-normal prior on τ, the SD between studies, by link.
    default_tau: Mapping[str, float] = field(default_factory=lambda: {"logit": 1.0, "log": 0.5})
    models_mean: bool = False  # the linear predictor is the link of the outcome's mean
    continuous: bool = False
    normal: bool = False  # its scale is the residual SD, and a mean and an SD are sufficient
    binary: bool = False  # the outcome counts events among trials
    two_levels: bool = False  # one trial to a row, so the outcome may be a pair of labels
    count: bool = False  # the outcome counts events, over an exposure that an offset may give
    additive: bool = False  # a total of such counts has the same family, so rows may be totals
    overdispersed: bool = False  # a row has one patient's extra variation, so it cannot be a total
    time: bool = False  # the outcome is a time to an event, even without `Surv()`
    takes_censoring: bool = True
    proportional_hazards: bool = False  # a ratio of mean times implies a hazard ratio
    baseline_hazard: bool = False  # a hazard for each interval takes the intercept's place
    categories: bool = False  # the outcome is one of several levels
    ordinal: bool = False  # those levels are in order, and thresholds take the intercept's place
    conjugate_prior: str = ""  # on the mean, by its name in PyMC
    zero_remedy: str = ""  # the family for amounts that may be 0, if this one excludes it
    cost: float = 1  # of one row's likelihood, against a Poisson row's

    @property
    def prose(self) -> str:
        return self.title or self.name.replace("_", " ")

    @property
    def positive(self) -> bool:
        """Whether the outcome is continuous and above 0, as a time or an amount is."""
        return self.continuous and self.support.lower == 0 and np.isinf(self.support.upper)

    @property
    def allows_zero(self) -> bool:
        return bool(self.support.contains(np.zeros(1)).item())

    def effect(self, link: str, outcome: str, *, survival: bool = False) -> EffectMeasure:
        """What a coefficient means. `survival` says that the response is a `Surv()`."""
        if link in self.effects:
            measure = self.effects[link]
            return TIME_RATIO if survival and self.positive and not self.time else measure
        if link == "identity" and self.models_mean:
            return EffectMeasure(f"difference in mean {outcome}", f"in mean {outcome}", False)
        return EffectMeasure(f"difference on the {link} scale", f"on the {link} scale", False)


# Every family that is known by name. A subclass of `Family` adds its own traits when it is defined.
TRAITS: dict[str, Traits] = {}


def traits_of(family: object) -> Traits:
    """For a family's name, or for a `bambi.Family`."""
    name = str(getattr(family, "name", family))
    return TRAITS.get(name) or Traits(name)


GEOMETRIC_RATIO = EffectMeasure("ratio of geometric means", "on the identity scale")
CUMULATIVE_ODDS = EffectMeasure("odds ratio of a higher category", "on the logit scale")
PROPORTION = Support("strictly between 0 and 1", 0, 1, closed=False)

OTHER_FAMILIES = (
    Traits("t", "Student's t", models_mean=True, continuous=True),
    Traits("laplace", models_mean=True, continuous=True),
    Traits("asymmetriclaplace", continuous=True),
    Traits("beta", support=PROPORTION, models_mean=True, continuous=True),
    Traits("vonmises", support=Support("angles from -π to π", -np.pi, np.pi), continuous=True),
    Traits(
        "wald", support=POSITIVE, effects={"log": RATIO_OF_MEANS}, models_mean=True, continuous=True
    ),
    Traits(
        "lognormal",
        support=POSITIVE,
        effects={"identity": GEOMETRIC_RATIO},
        continuous=True,
        zero_remedy="hurdle_lognormal",
    ),
    Traits("hurdle_gamma", support=NOT_NEGATIVE),
    Traits("hurdle_lognormal", support=NOT_NEGATIVE),
    Traits("hurdle_poisson", support=COUNT),
    Traits("hurdle_negativebinomial", support=COUNT, overdispersed=True),
    Traits("zero_inflated_poisson", support=COUNT),
    Traits("zero_inflated_negativebinomial", support=COUNT, overdispersed=True),
    Traits("zero_inflated_binomial", support=COUNT, takes_censoring=False),
    Traits(
        "beta_binomial",
        support=COUNT,
        effects=RISK_MEASURES,
        models_mean=True,
        binary=True,
        takes_censoring=False,
    ),
    Traits("multinomial", support=COUNT, takes_censoring=False),
    Traits("dirichlet_multinomial", support=COUNT, takes_censoring=False),
    Traits("categorical", categories=True, takes_censoring=False),
    Traits("sratio", categories=True, ordinal=True, takes_censoring=False),
    Traits(
        "cumulative",
        effects={"logit": CUMULATIVE_ODDS},
        categories=True,
        ordinal=True,
        takes_censoring=False,
    ),
)
