"""Outcome distributions.

Each family that can be fitted without PyMC has one file of formulas, which is a subclass of
`base.Family`. `traits` describes every family that is known by name, whether or not it has such a
file. `links` holds the link functions, and `distributions` the tail probabilities behind p_CM.
"""

from bambi_ppdcpp.families.base import FAMILIES, Family
from bambi_ppdcpp.families.binomial import Bernoulli, Binomial
from bambi_ppdcpp.families.exponential import Exponential
from bambi_ppdcpp.families.gamma import Gamma
from bambi_ppdcpp.families.gaussian import Gaussian
from bambi_ppdcpp.families.negative_binomial import NegativeBinomial
from bambi_ppdcpp.families.piecewise import Piecewise
from bambi_ppdcpp.families.poisson import Poisson
from bambi_ppdcpp.families.traits import OTHER_FAMILIES, TRAITS, Traits, traits_of
from bambi_ppdcpp.families.weibull import Weibull

TRAITS.update({traits.name: traits for traits in OTHER_FAMILIES})

__all__ = [
    "FAMILIES",
    "Bernoulli",
    "Binomial",
    "Exponential",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Piecewise",
    "Poisson",
    "Traits",
    "Weibull",
    "traits_of",
]
