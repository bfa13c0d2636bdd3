"""The traits of Bambi's other families, whose likelihoods only PyMC evaluates."""

import numpy as np

from bambi_ppdcpp.families.traits import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    RATIO_OF_MEANS,
    RISK_MEASURES,
    EffectMeasure,
    Support,
    Traits,
)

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
