"""The logistic likelihood takes few logarithms where it can, and must still be SciPy's."""

import numpy as np
import pytest
from scipy import special

from bambi_ppdcpp.families import FAMILIES

WEIGHTS = {
    "equal": np.ones(150),
    "current and historical": np.repeat([1, 0.3], 75),
    "one for each row": np.linspace(0, 1, 150),
}


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("spread", [1, 8, 40, 1000])
def test_the_sum_over_rows_is_right_however_extreme_the_risks(weights, spread):
    rng = np.random.default_rng(0)
    eta = spread * rng.normal(size=(2, 150, 256)).mT
    count, y = WEIGHTS[weights] * np.ones((2, 1, 1)), rng.integers(2, size=(2, 1, 150))
    totals = {"count": count, "successes": count * y, "failures": count * (1 - y)}
    with np.errstate(all="ignore"):
        summed = FAMILIES["bernoulli"]("logit").summed_terms(eta, eta[..., :0], totals)
    expected = np.sum(count * special.log_expit(np.where(y, eta, -eta)), axis=-1)
    np.testing.assert_allclose(summed, expected, rtol=1e-12)
