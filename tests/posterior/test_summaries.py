import numpy as np
import pytest

from bambi_ppdcpp.posterior.summaries import weighted_estimate


def test_weighted_intervals_are_numpys_and_a_failed_trial_has_none():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(6, 200)), rng.dirichlet(np.ones(200), 6)
    weights[0, values[0] < 0] = 0
    expected = np.quantile(values, [0.05, 0.95], -1, method="inverted_cdf", weights=weights)
    values[4, 7], weights[5], expected[:, 4:] = np.nan, np.nan, np.nan
    found = weighted_estimate(values, weights, 0, 0.9)
    np.testing.assert_array_equal([found.lower, found.upper], expected)


@pytest.mark.parametrize("ci_prob", [0.2, 0.8, 0.95, 0.999])
def test_sorting_only_the_tails_changes_no_limit(ci_prob):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 1024))
    values[1] = np.exp(2 * values[1])  # the lower limit is within an SD of the mean
    values[2, :20] += 60  # a small, distant component, as under conflict
    values[3] = np.round(values[3])
    weights = rng.dirichlet(np.ones(1024), 5)
    levels = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
    expected = np.quantile(values, levels, -1, method="inverted_cdf", weights=weights)
    estimate = weighted_estimate(values, weights, 0, ci_prob)
    np.testing.assert_array_equal([estimate.lower, estimate.upper], expected)
