"""Facts about each outcome family, apart from its formulas.

`Traits` says which values the outcome can take, what a coefficient means, whether the outcome is
a count or a time, and so on. The rest of the package asks for such a trait and never tests a
family's name, so a new family needs no change elsewhere.

A subclass of `Family` declares its traits in its own file. The families that only PyMC can fit
are described at the end of this one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array


@dataclass(frozen=True)
class Support:
    """The values that an outcome can take."""

    description: str  # for an error message
    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = True  # whether `lower` and `upper` are themselves possible values
    whole: bool = False  # whether the values must be integers

    def contains(self, y: Array) -> Array:
        with np.errstate(invalid="ignore"):
            inside = np.isfinite(y) & (y >= self.lower) & (y <= self.upper)
            if not self.closed:
                inside &= (y != self.lower) & (y != self.upper)
            return inside & (y % 1 == 0) if self.whole else inside


REAL = Support("finite")
POSITIVE = Support("above 0", 0, closed=False)
NOT_NEGATIVE = Support("0 or more", 0)
PROPORTION = Support("strictly between 0 and 1", 0, 1, closed=False)
COUNT = Support("whole numbers, 0 or more", 0, whole=True)


class EffectMeasure(NamedTuple):
    """What a coefficient means under one link."""

    name: str
    unit: str  # the unit of the linear predictor, worded to follow a number: "0.3 in log odds"
    is_ratio: bool = True  # whether `name` refers to exp(coefficient), and not to the coefficient


ODDS_RATIO = EffectMeasure("odds ratio", "in log odds")
HAZARD_RATIO = EffectMeasure("hazard ratio", "in log hazard")
RATE_RATIO = EffectMeasure("rate ratio", "in log rate")
TIME_RATIO = EffectMeasure("time ratio", "in log time")
RATIO_OF_MEANS = EffectMeasure("ratio of means", "in log mean")
GEOMETRIC_RATIO = EffectMeasure("ratio of geometric means", "on the identity scale")
CUMULATIVE_ODDS = EffectMeasure("odds ratio of a higher category", "on the logit scale")
# The effect measures of a binary outcome, by link.
RISK_MEASURES = {
    "logit": ODDS_RATIO,
    "log": EffectMeasure("risk ratio", "on the log scale"),
    "identity": EffectMeasure("risk difference", "in risk", is_ratio=False),
}


@dataclass(frozen=True)
class Traits:
    """The traits of one family. The defaults suit a custom family, of which nothing is known."""

    name: str  # the value of Bambi's argument `family`
    title: str = ""  # the name to use in a sentence, if that differs
    support: Support = REAL
    effects: Mapping[str, EffectMeasure] = field(default_factory=dict)  # by link
    # The scale of the default half-normal prior on τ, the SD between studies, by link.
    default_tau: Mapping[str, float] = field(default_factory=lambda: {"logit": 1.0, "log": 0.5})
    models_mean: bool = False  # the inverse link of the linear predictor is the outcome's mean
    continuous: bool = False
    normal: bool = False  # the outcome is normal, so a mean and an SD are sufficient statistics
    binary: bool = False  # the outcome is a number of events out of a number of patients
    two_levels: bool = False  # a row is one patient's binary outcome, which may be given as labels
    count: bool = False  # the outcome counts events, over an exposure that an offset may give
    additive: bool = False  # a sum of such counts has the same family, so a row may be a total
    overdispersed: bool = False  # the extra variance is one patient's, so a row cannot be a total
    time: bool = False  # the outcome is a time to an event, even without `Surv()`
    takes_censoring: bool = True
    proportional_hazards: bool = False  # a ratio of mean times implies a hazard ratio
    baseline_hazard: bool = False  # a hazard for each interval takes the intercept's place
    categories: bool = False  # the outcome is one of several levels
    ordinal: bool = False  # those levels are in order, and thresholds take the intercept's place
    conjugate_prior: str = ""  # PyMC's name for the conjugate prior on the mean
    family_for_zeros: str = (
        ""  # the family to suggest when the data hold zeros that this one excludes
    )
    cost: float = 1  # the time to evaluate one row's likelihood, relative to a Poisson row's

    @property
    def prose(self) -> str:
        """The family's name as it appears in a sentence."""
        return self.title or self.name.replace("_", " ")

    @property
    def positive(self) -> bool:
        """Whether the outcome is continuous from 0 to infinity, as a time or an amount is."""
        return self.continuous and self.support.lower == 0 and np.isinf(self.support.upper)

    @property
    def allows_zero(self) -> bool:
        return bool(self.support.contains(np.zeros(1)).item())

    def effect(self, link: str, outcome: str, *, survival: bool = False) -> EffectMeasure:
        """What a coefficient means. `survival` says that the response is a `Surv()`."""
        if link in self.effects:
            # With `Surv()`, a ratio of means of a positive outcome is a ratio of survival times.
            if survival and self.positive and not self.time:
                return TIME_RATIO
            return self.effects[link]
        if link == "identity" and self.models_mean:
            return EffectMeasure(f"difference in mean {outcome}", f"in mean {outcome}", False)
        return EffectMeasure(f"difference on the {link} scale", f"on the {link} scale", False)


# Every family that is known by name. A subclass of `Family` adds its own traits when it is defined.
TRAITS: dict[str, Traits] = {}


def traits_of(family: object) -> Traits:
    """The traits for a family's name or a `bambi.Family`. An unknown family gets the defaults."""
    name = str(getattr(family, "name", family))
    return TRAITS.get(name) or Traits(name)


# The families that have no formulas on arrays, and so are always fitted by PyMC.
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
        family_for_zeros="hurdle_lognormal",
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
