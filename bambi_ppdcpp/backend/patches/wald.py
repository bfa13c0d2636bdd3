"""The Wald (inverse Gaussian) distribution, with a correct CDF.

In PyMC 5.28, `Wald.logcdf` uses 1/λ where it should use λ, so censored and truncated likelihoods
and p_CM would be wrong. PyMC 6.5 has the right formula, so only the older generation needs this
file, although both use it. With y = value − alpha, the CDF is

    F(y) = Φ(√(λ/y) · (y/μ − 1)) + exp(2λ/μ) · Φ(−√(λ/y) · (y/μ + 1))
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import WaldRV
from pymc.distributions.dist_math import normal_lcdf


class CorrectedWaldRV(WaldRV):
    """PyMC looks a CDF up by this class, so a subclass leaves `pm.Wald` as it is."""


class Wald(pm.Wald):
    rv_op = CorrectedWaldRV()

    def logcdf(value: Any, mu: Any, lam: Any, alpha: Any) -> Any:
        inside = pt.gt(value, alpha) & ~pt.isinf(value)
        y = pt.switch(inside, value - alpha, mu)  # keeps NaN out of the gradient
        root = pt.sqrt(lam / y)
        main = normal_lcdf(0, 1, root * (y / mu - 1))
        reflected = 2 * lam / mu + normal_lcdf(0, 1, -root * (y / mu + 1))
        outside = pt.switch(pt.gt(value, alpha), 0.0, -float("inf"))
        return pt.switch(inside, pt.logaddexp(main, reflected), outside)
