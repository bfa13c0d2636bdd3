"""Simulated trials whose history is from another population. The treatment does nothing."""

import numpy as np
import pytest

from bambi_ppdcpp import Propensity, planning

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")


def shifted(rng, n_trials, n, m, shift):
    """A single arm, whose x is higher than the history's."""

    def group(size, mean, treatment):
        x = rng.normal(mean, 1, (n_trials, size))
        return {"y": rng.normal(x / 2), "x": x, "treatment": treatment}

    return group(n, shift, 1), group(m, 0, 0)


def sicker(rng, n_trials):
    """Two arms, of whom 80% have severe disease, against 10% of the history."""

    def group(size, share, arms):
        severe = 1 * (rng.random((n_trials, size)) < share)
        return {"y": rng.normal(4 * severe), "severe": severe, "treatment": np.resize(arms, size)}

    return group(200, 0.8, [0, 1]), group(1000, 0.1, [0])


def simulated(generator, scenario, rule, case_weights, n_trials):
    result = planning.simulate(
        "y ~ treatment",
        generator,
        scenario,
        [rule],
        truth={"treatment": 0},
        case_weights=case_weights,
        priors="reference",
        n_trials=n_trials,
        progressbar=False,
    )
    return {name: values.item() for name, values in result.items() if values.size == 1}


@pytest.mark.parametrize(
    ("n", "m", "shift", "odds", "kish"),
    [(100, 1000, 0.5, 0.997, 0.968), (100, 100, 0.5, 0.953, 0.970), (200, 100, 1, 0.744, 0.957)],
)
@pytest.mark.slow
def test_the_coverage_table(n, m, shift, odds, kish):
    for scale, expected in (("odds", odds), ("kish", kish)):
        found = simulated(
            shifted, {"n": n, "m": m, "shift": shift}, "pool", Propensity("x", scale), 3000
        )
        error = np.sqrt(2 * expected * (1 - expected) / 3000)  # both figures are simulated
        assert found["coverage"] == pytest.approx(expected, abs=3 * error)


@pytest.mark.slow
def test_ppdcpp_discards_another_population_and_borrows_it_once_weighted():
    pooled, plain = (simulated(sicker, {}, rule, None, 1000) for rule in ("pool", "ppdcpp"))
    weighted = simulated(sicker, {}, "ppdcpp", Propensity("severe"), 1000)
    assert pooled["bias"] > 2 and plain["alpha"] < 0.05 and weighted["alpha"] > 0.9
    assert abs(weighted["bias"]) < 3 * weighted["bias_mcse"]
    assert weighted["rmse"] < 0.9 * plain["rmse"] and weighted["coverage"] > 0.93
