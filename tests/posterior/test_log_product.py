"""The sum of logarithms behind the importance weights and the Gaussian marginal likelihood."""

import numpy as np
import pytest

from bambi_ppdcpp.arrays.linear import log_product


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("log_size", [0, -30, 30, -80, 80])
def test_it_is_right_even_where_the_product_overflows_or_vanishes(log_size):
    logs = np.random.default_rng(0).normal(size=(3, 50, 10))
    logs[1] += log_size
    np.testing.assert_allclose(log_product(np.exp(logs)), logs.sum(axis=-1), atol=1e-11)
