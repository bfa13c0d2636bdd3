"""The ready survival generator, against closed forms and Schoenfeld's power."""

import numpy as np
import pytest
from scipy import integrate, stats

from bambi_ppdcpp import BorrowingWarning, planning

FORMULA = "Surv(time, event) ~ treatment"
FEWER = planning.Success("treatment", direction="less")
PIECEWISE = {"family": "piecewise_exponential", "success": FEWER, "progressbar": False}


def draw(n_trials=1, look=1, **settings):
    return planning.survival_trial(**settings)(np.random.default_rng(0), n_trials, look)


def test_times_follow_the_hazards_the_ratio_and_the_drift():
    settings = {"hazards": [0.2, 0.05], "cuts": [3], "hazard_ratio": 0.5, "drift": 0.3}
    current, historical = draw(n=4000, m=4000, date=1e6, **settings)
    groups = [historical["time"][0], *current["time"].reshape(2, -1)]
    for time, relative in zip(groups, np.exp([0, 0.3, 0.3]) * [1, 1, 0.5], strict=True):
        cumulative = relative * (0.2 * np.minimum(time, 3) + 0.05 * np.maximum(time - 3, 0))
        assert stats.kstest(cumulative, "expon").pvalue > 0.001


def test_accrual_dropout_and_the_date_set_the_share_of_events():
    settings = {"median": 10, "accrual": 12, "dropout": 0.02, "date": 20}
    current, historical = draw(400, **settings)
    rate = np.log(2) / 10
    seen = integrate.quad(
        lambda t: rate / (rate + 0.02) * stats.expon.cdf((rate + 0.02) * t), 8, 20
    )
    for table in (current, historical):
        assert table["event"].mean() == pytest.approx(seen[0] / 12, abs=4 * 0.5 / np.sqrt(80_000))
    halfway = draw(400, 0.5, **settings)[0]
    assert np.all(halfway["event"].sum(axis=1) == round(100 * seen[0] / 12))


def test_a_look_comes_at_its_share_of_events_without_those_yet_to_enter():
    early, final = (draw(50, look, events=120, accrual=40)[0] for look in (0.25, 1))
    assert np.all(early["event"].sum(axis=1) == 30)
    assert np.all(final["event"].sum(axis=1) == 120)
    assert np.all(early["time"].count(axis=1) < 150)
    assert early["time"].min() > 0
    died = early["event"] == 1
    np.testing.assert_array_equal(early["time"][died], final["time"][died])

    always = planning.Success("treatment", -99, threshold=0.5)
    trial, looks = planning.survival_trial(events=120, accrual=40), [planning.Look(0.25, always)]
    found = planning.simulate(FORMULA, trial, None, "none", looks=looks, n_trials=50, **PIECEWISE)
    expected = early["time"].count(axis=1).mean()
    assert found["expected_n"].item() == pytest.approx(
        expected, abs=6 * found["expected_n_mcse"].item()
    )


@pytest.mark.parametrize(
    "n_trials", [200, pytest.param(4000, marks=[pytest.mark.slow, pytest.mark.longest])]
)
def test_schoenfelds_power(n_trials):
    trial = planning.survival_trial(n=250, m=10, events=350, hazard_ratio=np.exp(-0.27))
    found = planning.simulate(
        FORMULA, trial, None, "none", n_trials=n_trials, **PIECEWISE
    ).squeeze()
    power = stats.norm.cdf(0.27 * np.sqrt(350 / 4) - 1.96)
    for name, expected in {"p_success": power, "bias": 0, "coverage": 0.95}.items():
        assert abs(found[name] - expected) < 3 * found[f"{name}_mcse"]


def test_the_truth_of_a_model_of_times_is_a_log_time_ratio():
    options = {"family": "weibull", "n_trials": 30}
    found = planning.simulate(
        FORMULA, planning.survival_trial(hazard_ratio=0.5), None, "none", **options
    )
    assert abs(found["bias"]).item() < 4 * found["bias_mcse"].item()
    changing = planning.survival_trial(hazards=[0.2, 0.05], cuts=[3])
    assert "bias" not in planning.simulate(FORMULA, changing, None, "none", **options)


@pytest.mark.slow
@pytest.mark.longest
def test_sample_size_gives_schoenfelds_events():
    trial = planning.survival_trial(m=10, events=0.7, hazard_ratio=0.5)
    found = planning.sample_size(
        FORMULA, trial, rule="none", n_range=(36, 60), n_trials=1000, **PIECEWISE
    )
    events = 4 * (1.96 + stats.norm.ppf(0.8)) ** 2 / np.log(0.5) ** 2
    assert 0.7 * 2 * found["sample_size"].item() == pytest.approx(events, rel=0.12)


def test_sample_size_starts_where_the_events_can_be_reached():
    trial = planning.survival_trial(m=10, events=60, hazard_ratio=0.2)
    with pytest.warns(UserWarning, match="n = 30 already"):
        planning.sample_size(FORMULA, trial, rule="none", n_trials=10, **PIECEWISE)


@pytest.mark.parametrize("ending", [{"date": 500}, {"events": 199}, {}], ids=str)
@pytest.mark.parametrize("hazard_ratio", [0, 0.5])
def test_no_event_comes_where_the_hazard_is_zero(ending, hazard_ratio):
    settings = {"hazards": [0, 0.1, 0, 0.05, 0], "cuts": [1, 3, 4, 6], "hazard_ratio": hazard_ratio}
    current, historical = draw(200, **settings, **ending)
    for table in (current, historical):
        assert np.isfinite(table["time"]).all()
        assert set(np.ceil(table["time"][table["event"] == 1])) == {2, 3, 5, 6}
    if ending:  # by then, all who will ever have the event have had it
        risks = current["event"].reshape(200, 2, 100).mean(axis=(0, 2))
        np.testing.assert_allclose(risks, -np.expm1([-0.3, -0.3 * hazard_ratio]), atol=0.012)
    halfway = draw(200, 0.1, **settings, **ending)[0]
    assert 0 < halfway["event"].sum() < current["event"].sum()


@pytest.mark.parametrize(
    ("settings", "risk"),
    [
        ({"median": np.log(2) / 0.06, "dropout": 0.04}, 0.6),
        ({"hazards": [0.1, 0], "cuts": [9]}, 1 - np.exp(-0.9)),
    ],
    ids=["dropout", "cure"],
)
def test_a_target_of_events_that_may_never_come_is_reported(settings, risk):
    trial, chance = planning.survival_trial(n=30, m=20, **settings), stats.binom.cdf(37, 60, risk)
    short = draw(4000, n=30, events=38, **settings)[0]["event"].sum(axis=1) < 38
    assert short.mean() == pytest.approx(chance, abs=0.03)
    options = {"n_trials": 2, **PIECEWISE}
    with pytest.warns(BorrowingWarning, match=f"{chance:.0%} of the trials.*38 events") as caught:
        result = planning.simulate(FORMULA, trial, {"events": [20, 38]}, "none", **options)
    assert result.attrs["warnings"] == str(caught[0].message)
    assert not result["n_failed"].any()
    for remedy in ({"events": 20}, {"events": 38, "n": 50}, {"events": 38, "date": 40}):
        assert not planning.simulate(FORMULA, trial, remedy, "none", **options).attrs["warnings"]
    with pytest.raises(ValueError, match="never reach"):
        planning.sample_size(FORMULA, trial, {"events": 38}, rule=0, n_range=(30, 30), **options)
    scenarios = {"null": {"events": 38}, "alternative": {"events": 20}, "max_type1_error": 0.999}
    with pytest.warns(BorrowingWarning) as caught:
        planning.calibrate(FORMULA, trial, candidates=[0], **scenarios, **options)
    assert sum("never reach" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"median": 5, "hazards": [0.1]}, "not both"),
        ({"hazards": [0.1, 0.2]}, "one fewer"),
        ({"hazards": [0.1, -0.1], "cuts": [1]}, "hazards"),
        ({"hazards": [0, 0], "cuts": [1]}, "nobody has an event"),
        ({"hazard_ratio": -0.3}, "hazard_ratio"),
        ({"events": 20.5}, "whole number"),
        ({"events": 500}, "cannot reach 500 events"),
    ],
)
def test_wrong_settings_raise(settings, message):
    with pytest.raises(ValueError, match=message):
        draw(**settings)
