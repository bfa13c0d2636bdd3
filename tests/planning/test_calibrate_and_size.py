"""The searches: for a rule under a limit, and for a sample size."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bambi_ppdcpp import (
    SAM,
    BorrowingWarning,
    Calibration,
    Commensurate,
    MetaAnalytic,
    Normalized,
    Robust,
    TestThenPool,
    planning,
    plot_operating_characteristics,
)

KNOWN = {"priors": "reference", "known_sigma": 1, "progressbar": False}
SUCCESS = planning.Success("treatment")
FORMULA = "y ~ treatment"


def search(**kwargs):
    scenarios = {"null": {"drift": [0.1, 0.2, 0.3, 0.4, 0.6]}, "alternative": {"effect": 0.5}}
    return planning.calibrate(
        FORMULA,
        planning.normal_trial(),
        success=SUCCESS,
        rule="ppdcpp-thm-obs",
        **scenarios,
        **kwargs,
        **KNOWN,
    )


@pytest.mark.slow
@pytest.mark.longest
def test_calibrate_keeps_the_limit_and_compares_fairly():
    found = search(max_type1_error=0.06)
    assert found.limit_met
    check = planning.simulate(
        FORMULA,
        planning.normal_trial(),
        {"drift": np.arange(9) / 10},
        [found.rule],
        success=found.success,
        n_trials=20_000,
        random_seed=5,
        **KNOWN,
    )
    assert 0.04 < check["p_success"].max() < 0.06
    assert found.power > found.power_no_borrowing + 0.04
    for level, power in [
        (0.025, found.power_no_borrowing),
        (found.type1_error, found.power_no_borrowing_matched),
    ]:
        assert power == pytest.approx(stats.norm.cdf(2.5 - stats.norm.isf(level)), abs=0.03)


@pytest.mark.slow
@pytest.mark.longest
def test_calibrate_says_when_the_limit_cannot_be_met_and_can_tune_the_threshold():
    with pytest.warns(BorrowingWarning, match="cannot be met"):
        found = search(max_type1_error=0.03, candidates=[Calibration()])
    assert not found.limit_met
    assert "NOT MET" in str(found)
    tuned = search(max_type1_error=0.03, candidates=[Calibration()], tune_threshold=True)
    assert tuned.success.threshold > 0.99
    assert tuned.type1_error < 0.03 + 2 * tuned.type1_error_mcse


def test_sample_size_matches_the_z_test():
    settings = {"success": SUCCESS, "n_trials": 8000, **KNOWN}
    found = planning.sample_size(
        FORMULA, planning.normal_trial(), {"effect": 0.5}, rule="none", **settings
    )
    n = found["sample_size"].item()
    assert n == pytest.approx(2 * ((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) / 0.5) ** 2, abs=3)
    assert found["p_success"].sel(n=n - 1).item() < 0.8 <= found["p_success"].sel(n=n).item()
    assert plot_operating_characteristics(found).get_xlabel() == "n"
    with pytest.raises(ValueError, match="short of 0.8"):
        planning.sample_size(FORMULA, planning.normal_trial(), n_range=(10, 20), **settings)


BINARY = {
    "null": {"drift": [0, 0.15, 0.3]},
    "alternative": {"effect": 0.3},
    "historical": pd.DataFrame({"y": [18], "trials": 60, "treatment": 0}),
    "family": "binomial",
    "progressbar": False,
}


def slow(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.longest])


@pytest.mark.parametrize(
    ("rule", "limit"),
    [
        ("pool", 0.1),
        slow(Robust("pool", 0.05), 0.1),
        slow(Commensurate(sd=0.1), 0.1),
        slow(MetaAnalytic(bmb.Prior("HalfNormal", sigma=0.1)), 0.1),
        slow(SAM("pool", 0.6), 0.1),
        slow(Normalized(), 0.1),
        slow(TestThenPool(0.5), 0.1),
    ],
    ids=str,
)
def test_calibrate_turns_any_methods_own_dial(rule, limit):
    arguments = "p(y, trials) ~ treatment", planning.binary_trial(n=20)
    found = planning.calibrate(
        *arguments, success=SUCCESS, rule=rule, max_type1_error=limit, **BINARY
    )
    settings = {name: BINARY[name] for name in ("historical", "family")}
    check = planning.simulate(
        *arguments, BINARY["null"], [rule, found.rule], success=SUCCESS, **settings
    )
    given, chosen = check["p_success"].max("drift").to_numpy()
    assert found.limit_met
    assert given > limit >= chosen == pytest.approx(found.type1_error)
    assert type(found.rule) is (float if rule == "pool" else type(rule))
    assert found.power > found.power_no_borrowing
    assert found.type1_error_mcse == 0


def test_calibrate_takes_any_candidates_and_compound_criteria():
    both = [SUCCESS, planning.Success("treatment", 0.3, threshold=0.5)]
    found = planning.calibrate(
        "p(y, trials) ~ treatment",
        planning.binary_trial(n=20),
        success=both,
        rule=Robust("ppdcpp"),
        candidates=[Calibration(k1=0.03), "pool", 0.2],
        tune_threshold=True,
        **BINARY,
    )
    assert found.limit_met
    assert found.success[1] == both[1]
    assert f"{found.success[0].threshold:.4f}" in str(found)
    with pytest.raises(TypeError, match="is for PPD-CPP"):
        planning.calibrate(
            FORMULA,
            planning.normal_trial(),
            null={},
            alternative={},
            success=both,
            rule=0.5,
            candidates=[Calibration()],
        )
