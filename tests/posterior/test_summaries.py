import numpy as np

from bambi_ppdcpp.posterior.summaries import weighted_estimate


def test_weighted_intervals_are_numpys_and_a_failed_trial_has_none():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(6, 200)), rng.dirichlet(np.ones(200), 6)
    weights[0, values[0] < 0] = 0
    expected = np.quantile(values, [0.05, 0.95], -1, method="inverted_cdf", weights=weights)
    values[4, 7], weights[5], expected[:, 4:] = np.nan, np.nan, np.nan
    found = weighted_estimate(values, weights, 0, 0.9)
    np.testing.assert_array_equal([found.lower, found.upper], expected)
