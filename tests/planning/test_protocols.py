"""Compound criteria, interim looks, assurance, and thresholds far in the tail."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from bambi_ppdcpp import from_summary, planning, plot_operating_characteristics
from bambi_ppdcpp.planning import Look, Success

FORMULA = "y ~ treatment"
KNOWN = {"priors": "reference", "known_sigma": 1, "progressbar": False}
SUCCESS = Success("treatment")


def assert_near(result, name, expected, rounding=0.0):
    assert np.all(np.abs(result[name] - expected) <= 4 * result[f"{name}_mcse"] + rounding)


def plain(trial, scenarios=None, **settings):
    settings = {"success": SUCCESS, "n_trials": 8000} | KNOWN | settings
    return planning.simulate(FORMULA, trial, scenarios, "none", **settings).isel(rule=0)


def test_gsponers_table():
    wins = [Success("treatment", 0, "less", 0.95), Success("treatment", -50, "less", 0.5)]
    result = planning.simulate(
        FORMULA,
        planning.normal_trial(n=40, ratio=2, mean=-49, sigma=88),
        {"effect": [0, -40, -50, -60, -70]},
        "pool",
        success=wins,
        looks=[Look(0.5, wins, Success("treatment", -40, threshold=0.9))],
        historical=from_summary(20, -49, 88, treatment=0),
        priors="reference",
        known_sigma=88,
        n_trials=12_000,
    )
    found = result.squeeze()
    assert_near(found, "p_stop_success", [0.011, 0.322, 0.500, 0.676, 0.822], 0.0005)
    assert_near(found, "p_stop_futility", [0.633, 0.068, 0.025, 0.008, 0.002], 0.0005)
    stopped = found["p_stop_success"] + found["p_stop_futility"]
    np.testing.assert_allclose(found["expected_n"], 60 - 30 * stopped)

    for name in ("p_stop_futility", "expected_n"):
        ax = plot_operating_characteristics(result, name)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), found[name][::-1])
        plt.close(ax.figure)


@pytest.mark.slow
@pytest.mark.longest
def test_pococks_boundary_holds_its_level():
    """Three equal stages, each at z = 2.289, spend 2.5% on one side."""
    bound = Success("treatment", threshold=stats.norm.cdf(2.289))
    looks = [Look(1 / 3, bound), Look(2 / 3, bound)]
    found = plain(planning.normal_trial(n=30, m=2), success=bound, looks=looks, n_trials=40_000)
    sizes = np.arange(1, 4)
    correlation = np.sqrt(np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes))
    going = [stats.multivariate_normal.cdf([2.289] * k, cov=correlation[:k, :k]) for k in sizes]
    assert_near(found, "p_stop_success", -np.diff([1, *going[:2]]))
    assert_near(found, "p_success", 1 - going[2])
    ax = plot_operating_characteristics(found, "p_stop_success")
    assert ax.get_xlabel() == "look"
    plt.close(ax.figure)


def test_all_criteria_must_hold():
    relevant = Success("treatment", 0.5, threshold=0.5)
    found = plain(
        planning.normal_trial(), {"n": [20, 80], "effect": 0.6}, success=[SUCCESS, relevant]
    )
    error = np.sqrt(2 / np.array([20, 80]))
    assert_near(found, "p_success", stats.norm.sf(np.maximum(1.96 * error, 0.5), 0.6, error))


@pytest.mark.parametrize(
    ("trial", "family"),
    [
        (planning.normal_trial, "gaussian"),
        (planning.binary_trial, "bernoulli"),
        (planning.count_trial, "poisson"),
    ],
)
def test_a_look_finds_alpha_afresh_on_the_first_part_of_each_arm(trial, family):
    seen = []

    class Watching:
        def weigh(self, comparison):
            seen.append(comparison.current)
            return comparison.n / comparison.m

    always, never = (Success("treatment", at, threshold=0.5) for at in (-99, 99))
    arguments = FORMULA, trial(n=40, ratio=2, m=100), None, [Watching()]
    found = planning.simulate(
        *arguments, looks=[Look(0.25, futility=always)], family=family, n_trials=1
    )
    assert (found["alpha"].item(), found["expected_n"].item()) == pytest.approx((0.05, 15))
    planning.simulate(*arguments, looks=[Look(0.25, never)], family=family, n_trials=1)
    early, final = seen[-2:]
    np.testing.assert_array_equal(early.y, final.y[:, np.r_[:5, 20:30]])


def test_looks_for_a_generator_of_your_own():
    def by_rows(rng):
        arm = np.repeat(["control", "drug"], 20)
        current = pd.DataFrame({"y": rng.normal(0.5 * (arm == "drug")), "arm": arm})
        return current, pd.DataFrame({"y": rng.normal(size=4), "arm": ["control", "drug"] * 2})

    def by_itself(rng, look=1):
        current, historical = by_rows(rng)
        return current.groupby("arm").head(round(20 * look)), historical

    success = Success(lambda draws: draws["arm[drug]"])
    settings = {"success": success, "looks": [Look(0.5, success)], "n_trials": 30, **KNOWN}
    ours, theirs = (
        planning.simulate("y ~ arm", g, None, [0.5], **settings) for g in (by_rows, by_itself)
    )
    assert 20 < ours["expected_n"] < 40
    xr.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    ("formula", "family", "years"),
    [
        ("p(y, n) ~ t", "binomial", [1, 1]),
        ("y ~ t", "poisson", [1]),
        ("y ~ t + offset(log(years))", "poisson", [50]),
        ("y ~ t + offset(log(years))", "negativebinomial", [80, 10, 5, 5]),
        ("weighted(y, years) ~ t", "gaussian", [80, 10, 5, 5]),
    ],
)
def test_a_look_at_totals_needs_the_generators_help(formula, family, years):
    def totals(rng):
        t = np.repeat([0, 1], len(years))
        current = {"y": rng.binomial(50, 0.3, len(t)), "n": 50, "years": years * 2, "t": t}
        return current, {"y": [9, 12], "n": 30, "years": 30, "t": 0}

    with pytest.raises(ValueError, match="argument `look=1`"):
        planning.simulate(formula, totals, looks=[Look(0.5, Success("t"))], family=family)


@pytest.mark.parametrize(
    ("formula", "name"), [("y ~ arm", "arm[high]"), ("y ~ low + high", "high")]
)
def test_a_look_takes_its_share_of_each_of_three_arms(formula, name):
    def three_arms(rng):
        arm = np.repeat(["control", "low", "high"], [40, 20, 20])
        frame = pd.DataFrame({"y": rng.normal(size=80), "arm": arm})
        return (frame.assign(low=1 * (arm == "low"), high=1 * (arm == "high")),) * 2

    looks = [Look(0.25, Success(name, -99))]
    result = planning.simulate(
        formula, three_arms, None, "none", looks=looks, truth={name: 0}, n_trials=3, **KNOWN
    )
    assert result["sd"].item() == pytest.approx(np.sqrt(1 / 10 + 1 / 5))
    assert result["expected_n"].item() == 20


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Look(1, SUCCESS), ValueError, "fraction"),
        (lambda: Look(0.5), ValueError, "reason to stop"),
        (lambda: Look(0.5, 0.99), TypeError, "planning.Success"),
        (lambda: plain(planning.normal_trial(), success=[]), TypeError, "list of them"),
        (lambda: plain(planning.normal_trial(), looks=[0.5]), TypeError, "planning.Look"),
        (
            lambda: plain(planning.normal_trial(), looks=[Look(0.5, SUCCESS)] * 2),
            ValueError,
            "increase",
        ),
        (
            lambda: plain(planning.normal_trial(), looks=[Look(0.5, Success("arm"))]),
            ValueError,
            "'arm'",
        ),
    ],
)
def test_wrong_protocols_raise(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_assurance():
    found = plain(planning.normal_trial(), {"effect": [stats.norm(0.5, 0.2), 0.5]}, n_trials=4000)
    assert found["effect"].to_numpy().tolist() == ["norm(0.5, 0.2)", "0.5"]
    assert_near(found, "p_success", [0.649, 0.705], 0.0005)
    # Each trial is judged against its own effect.
    assert_near(found, "coverage", 0.95)
    assert_near(found, "rmse", 0.2)


def test_a_distribution_that_leaves_the_range_of_a_risk_is_refused():
    with pytest.raises(ValueError, match="rate \\+ drift \\+ effect.*truncnorm"):
        planning.simulate(
            FORMULA, planning.binary_trial(), {"effect": stats.norm(0, 1)}, family="bernoulli"
        )


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("name", ["treatment", lambda draws: np.exp(draws["treatment"]) - 1])
def test_a_threshold_far_in_the_tail_is_resolved(name):
    """With priors this wide, draws must decide as the closed form does."""
    wide = dict.fromkeys(["Intercept", "treatment"], bmb.Prior("Normal", mu=0, sigma=1e3))
    trial, settings = planning.normal_trial(effect=0.7), {"n_trials": 100}
    closed = plain(trial, success=Success("treatment", threshold=0.9999), **settings)
    drawn = plain(trial, success=Success(name, threshold=0.9999), priors=wide, **settings)
    # Draws that resolve only 1 in 1,024 would make 20 more trials in 100 succeed.
    assert drawn["p_success"].item() == pytest.approx(closed["p_success"].item(), abs=0.03)
