"""The outcome distributions that arrays can fit, one to a file."""

from bambi_ppdcpp.families.base import Family
from bambi_ppdcpp.families.binomial import Binomial
from bambi_ppdcpp.families.exponential import Exponential
from bambi_ppdcpp.families.gamma import Gamma
from bambi_ppdcpp.families.gaussian import Gaussian
from bambi_ppdcpp.families.negative_binomial import NegativeBinomial
from bambi_ppdcpp.families.piecewise import Piecewise
from bambi_ppdcpp.families.poisson import Poisson
from bambi_ppdcpp.families.weibull import Weibull

# Under the names that Bambi gives them.
FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Binomial,
    "binomial": Binomial,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "gamma": Gamma,
    "exponential": Exponential,
    "weibull": Weibull,
    "piecewise_exponential": Piecewise,
}
