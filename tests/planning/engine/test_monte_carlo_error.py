"""A stated Monte Carlo error covers the spread over seeds, and is 0 only for an exact result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bambi_ppdcpp import SAM, EmpiricalBayes, MetaAnalytic, Robust, TestThenPool, planning

SUCCESS = planning.Success("treatment")
CONTROLS = pd.DataFrame({"y": [14], "trials": 50, "treatment": 0})
BOTH_ARMS = pd.DataFrame({"y": [14, 4], "trials": [50, 9], "treatment": [0, 1]})
TOTALS = {"formula": "p(y, trials) ~ treatment", "family": "binomial"}
SMALL = {"generator": planning.binary_trial(n=8, effect=0.4), **TOTALS}


def over_seeds(seeds, formula="y ~ treatment", **settings):
    settings = {"success": SUCCESS, "progressbar": False} | settings
    results = [planning.simulate(formula, random_seed=seed, **settings) for seed in range(seeds)]
    return xr.concat(results, "seed")


def slow(settings, label):
    return pytest.param(settings, id=label, marks=[pytest.mark.slow, pytest.mark.longest])


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(
            {"generator": planning.normal_trial(effect=0.5), "known_sigma": 1, "n_trials": 100},
            id="the same posterior SD in every trial",
        ),
        slow(SMALL | {"historical": CONTROLS, "method": "simulate"}, "repeated trials"),
        slow(
            SMALL | {"historical": CONTROLS, "method": "simulate", "rules": [Robust("pool")]},
            "an equivalent weight",
        ),
        slow(SMALL | {"historical": BOTH_ARMS}, "an enumeration of sampled posteriors"),
        slow(
            SMALL | {"historical": BOTH_ARMS, "looks": [planning.Look(0.5, SUCCESS)]},
            "the same with a look",
        ),
        slow(
            {
                "formula": "Surv(time, event) ~ treatment",
                "generator": planning.survival_trial(n=40, m=40, events=50, hazard_ratio=0.6),
                "family": "weibull",
                "n_trials": 200,
            },
            "survival",
        ),
    ],
)
def test_the_stated_error_covers_the_spread_over_seeds(settings):
    results = over_seeds(16, **{"rules": [0.5]} | settings)
    for name in (name for name in results if f"{name}_mcse" in results):
        stated = np.sqrt(np.mean(results[f"{name}_mcse"] ** 2)).item()
        # The SD of 16 normal values exceeds 1.7 times the true one with a chance of 1e-4.
        assert results[name].std(ddof=1).item() <= 1.7 * stated + 1e-12, name


def test_an_enumeration_states_the_error_of_sampled_posteriors():
    trial = planning.binary_trial(n=4, effect=0.4)
    result = over_seeds(2, generator=trial, rules=[0.5], historical=BOTH_ARMS, **TOTALS)
    assert result.attrs["method"] == "exact"
    for name in ("bias", "sd", "width"):
        difference = abs(result[name].diff("seed").item())
        assert 0 < difference < 3 * np.sqrt(np.sum(result[f"{name}_mcse"] ** 2)).item()


@pytest.mark.parametrize(
    "rule", ["ppdcpp", SAM("pool", 0.2), Robust(MetaAnalytic()), EmpiricalBayes()], ids=repr
)
def test_a_result_with_no_error_is_the_same_for_every_seed(rule):
    trial = planning.binary_trial(n=5, effect=0.4)
    results = over_seeds(2, generator=trial, rules=[rule], historical=CONTROLS, **TOTALS)
    assert all((results[name] == 0).all() for name in results if name.endswith("_mcse"))
    xr.testing.assert_allclose(results.isel(seed=0), results.isel(seed=1), rtol=1e-10)


def test_trials_that_all_agree_do_not_make_a_result_exact():
    result = planning.simulate(
        "y ~ treatment",
        planning.normal_trial(effect=3, drift=3),
        rules={"fixed": "none", "tested": TestThenPool(0.5)},
        success=SUCCESS,
        looks=[planning.Look(0.5, SUCCESS)],
        priors="reference",
        n_trials=50,
    )
    assert (result["p_success"] == 1).all()
    assert (result["alpha"] == 0).all()
    np.testing.assert_allclose(result["p_success_mcse"], 1 / 50)
    np.testing.assert_allclose(result["alpha_mcse"], [0, 1 / 50])
    assert (result["expected_n_mcse"] > 0).all()
