"""PyMC's Wald distribution with a CDF of its own.

The CDF in PyMC 5 takes `lam` for its reciprocal. Censoring, truncation and p_CM all use it.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import WaldRV
from pymc.distributions.dist_math import normal_lcdf


class MendedWaldRV(WaldRV):
    """PyMC looks a CDF up by this class, so a subclass leaves `pm.Wald` as it is."""


class Wald(pm.Wald):
    rv_op = MendedWaldRV()

    def logcdf(value: Any, mu: Any, lam: Any, alpha: Any) -> Any:
        inside = pt.gt(value, alpha) & ~pt.isinf(value)
        y = pt.switch(inside, value - alpha, mu)  # keeps NaN out of the gradient
        root = pt.sqrt(lam / y)
        main = normal_lcdf(0, 1, root * (y / mu - 1))
        reflected = 2 * lam / mu + normal_lcdf(0, 1, -root * (y / mu + 1))
        outside = pt.switch(pt.gt(value, alpha), 0.0, -float("inf"))
        return pt.switch(inside, pt.logaddexp(main, reflected), outside)
