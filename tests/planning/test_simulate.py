"""Simulated trials: the same answers as `fit`, and known operating characteristics."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import counts_frame, normal_frame, normal_pair, quiet

from bambi_ppdcpp import (
    CPP,
    PPDCPP,
    BorrowingWarning,
    Calibration,
    ElasticPP,
    EmpiricalBayes,
    Normalized,
    TestThenPool,
    planning,
    plot_operating_characteristics,
    sensitivity,
)
from bambi_ppdcpp.backend.two_source_model import TwoSourceModel

KNOWN = {"priors": "reference", "known_sigma": 1, "progressbar": False}
SUCCESS = planning.Success("treatment")
FORMULA = "y ~ treatment"


def covariate_trial(family):
    def generator(rng):
        frames = normal_frame(rng, 60), normal_frame(rng, 50, 0.6, arms=["control"])
        for frame in frames:
            eta = (frame["y"] - 13) / 2
            if family != "gaussian":
                frame["y"] = (
                    rng.poisson(np.exp(eta))
                    if family == "poisson"
                    else rng.binomial(1, special.expit(eta))
                )
        return frames

    return generator


def recording(generator, seen):
    def record(rng):
        seen.append(generator(rng))
        return seen[-1]

    return record


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.filterwarnings("ignore:Borrowing cost precision")
@pytest.mark.parametrize(
    ("family", "priors", "formula"),
    [
        ("gaussian", "reference", "y ~ x + arm + sex"),
        ("gaussian", None, "y ~ x * sex + arm"),
        ("gaussian", None, "y ~ scale(x) + arm"),
        ("bernoulli", None, "y ~ x * sex + arm"),
        ("poisson", None, "y ~ x + arm"),
    ],
)
@pytest.mark.parametrize("fixed", [False, True], ids=["simulated history", "fixed history"])
def test_a_simulated_trial_gives_the_same_answer_as_the_model(
    no_nuts, family, priors, formula, fixed
):
    margin = 1.5 if family == "gaussian" else 0.3
    rules = ["ppdcpp", "ppdcpp-pw", "ppdcpp-sim-lik", 0.3, EmpiricalBayes()]
    rules += [CPP(margin), ElasticPP(margin), TestThenPool(margin)] * (family != "poisson")
    settings, seen = {"family": family, "priors": priors, "max_borrowed": "current"}, []
    generator = recording(covariate_trial(family), seen)
    history = generator(np.random.default_rng(0))[1] if fixed else None
    found = planning.simulate(
        formula,
        generator,
        None,
        rules,
        truth={"arm": 0},
        historical=history,
        n_trials=3,
        **settings,
    )
    seen = [(current, history if fixed else own) for current, own in seen]
    for position, rule in enumerate(rules):
        models = [quiet(formula, *frames, rule, **settings) for frames in seen[-3:]]
        row = found.isel(rule=position, parameter=0)
        assert row["alpha"].item() == pytest.approx(
            np.mean([m.borrowing["alpha"] for m in models]), abs=1e-6
        )
        curves = [sensitivity(model, "arm", weights=[]) for model in models]
        fits = [curve.sel(weight=curve["chosen_weight"]) for curve in curves]
        tolerance = 1e-9 if priors else 0.02 * row["sd"].item()
        assert row["bias"].item() == pytest.approx(
            np.mean([f["mean"] for f in fits]), abs=tolerance
        )
        assert row["sd"].item() == pytest.approx(np.mean([f["sd"] for f in fits]), abs=tolerance)


def test_batches_are_coded_once(monkeypatch):
    built = []
    original = TwoSourceModel.__init__
    monkeypatch.setattr(
        TwoSourceModel, "__init__", lambda *args: built.append(1) or original(*args)
    )
    planning.simulate("y ~ x + arm", covariate_trial("gaussian"), n_trials=50)
    assert len(built) == 1


def test_no_borrowing_has_its_textbook_characteristics():
    found = planning.simulate(
        FORMULA,
        planning.normal_trial(),
        {"effect": [0, 0.5]},
        "none",
        success=SUCCESS,
        n_trials=20_000,
        **KNOWN,
    ).squeeze()
    expected = {"bias": 0, "rmse": 0.2, "mae": 0.2 * np.sqrt(2 / np.pi), "coverage": 0.95}
    expected["p_success"] = stats.norm.cdf(np.array([0, 2.5]) - stats.norm.ppf(0.975))
    for name, value in expected.items():
        assert np.all(np.abs(found[name] - value) < 4 * found[f"{name}_mcse"])
    np.testing.assert_allclose(found["bias_mcse"], 0.2 / np.sqrt(20_000), rtol=0.03)
    np.testing.assert_allclose(found["rmse_mcse"], 0.2 / np.sqrt(40_000), rtol=0.05)
    np.testing.assert_allclose(found["width"], 0.4 * stats.norm.ppf(0.975))
    assert (found["p_discard"] == 1).all()
    assert (found["p_full"] == 0).all()


@pytest.mark.slow
@pytest.mark.longest
def test_the_price_of_drift():
    strict = PPDCPP(statistic="obs", calibration=Calibration(k1=0.03, k2=0.4))
    rules = {"none": "none", "lik": "ppdcpp-thm-lik", "obs": "ppdcpp-thm-obs", "strict": strict}
    settings = {"success": SUCCESS, "n_trials": 10_000, **KNOWN}
    null = planning.simulate(
        FORMULA, planning.normal_trial(), {"drift": np.arange(13) / 10}, rules, **settings
    )
    power = planning.simulate(FORMULA, planning.normal_trial(effect=0.5), None, rules, **settings)
    worst = null.isel(drift=null["p_success"].argmax("drift"))
    # Three Monte Carlo errors, and the rounding of the independent figures.
    for found, expected, rounding in [
        (worst, [0.025, 0.49, 0.14, 0.049], [0.0005, 0.005, 0.005, 0.0005]),
        (power, [0.71, 0.82, 0.82, 0.78], 0.005),
    ]:
        assert np.all(
            np.abs(found["p_success"] - expected) < 3 * found["p_success_mcse"] + rounding
        )
    with pytest.raises(ValueError, match="drift = 0.25 was not simulated"):
        plot_operating_characteristics(null, coords={"drift": 0.25})
    some = plot_operating_characteristics(null, coords={"drift": [0, 0.1 + 0.2], "rule": "lik"})
    assert some.lines[0].get_xdata().tolist() == [0, 0.3]
    ax = plot_operating_characteristics(null)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), null["p_success"].sel(rule="lik"))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(rules)


def test_a_fixed_history_and_ready_counts():
    history = pd.DataFrame({"y": np.resize([2, 3, 4], 300), "treatment": 0})
    found = planning.simulate(
        FORMULA,
        planning.count_trial(n=100, rate=3, drift=1, effect=2),
        rules=["none", "pool", "ppdcpp"],
        historical=history,
        family="poisson",
        n_trials=300,
    ).squeeze()
    assert found["bias"].to_numpy()[:2] == pytest.approx([0, np.log(4 / 3.25)], abs=0.015)
    assert 0 < found["alpha"][2] < 0.5


def test_normalized_mixes_the_posterior_over_alpha():
    data = counts_frame(12, 30), counts_frame(10, 60)
    found = planning.simulate(
        "y ~ 1",
        lambda rng: data,
        rules=[Normalized()],
        truth={"Intercept": 0},
        family="bernoulli",
        n_trials=2,
    )
    eta, weight = np.meshgrid(np.linspace(-9, 9, 1801), (np.arange(400) + 0.5) / 400)
    now, past = (k * eta - n * np.logaddexp(0, eta) for k, n in [(12, 30), (10, 60)])
    mass = special.softmax(
        special.log_softmax(weight * past + stats.norm.logpdf(eta, 0, 1.5), axis=1) + now
    )
    mean = np.sum(mass * eta)
    assert found["alpha"].item() == pytest.approx(np.sum(mass * weight), abs=0.003)
    assert found["bias"].item() == pytest.approx(mean, abs=0.01)
    assert found["sd"].item() == pytest.approx(np.sqrt(np.sum(mass * (eta - mean) ** 2)), rel=0.02)


def test_failed_trials_are_counted_and_reported():
    seen = []

    def generator(rng):
        n = rng.integers(10, 12)
        current = {"y": rng.normal(size=n), "x": rng.random(n) < 0.1}
        return current, {"y": rng.normal(size=8) * (rng.random() < 0.8), "x": np.arange(8) % 2}

    with pytest.warns(
        BorrowingWarning, match="(?s)constant in the current.*Zero residual variance"
    ):
        found = planning.simulate(
            "y ~ x", recording(generator, seen), truth={"x": 0}, n_trials=60, priors="reference"
        )
    constant = np.array([not current["x"].any() for current, _ in seen[-60:]])
    flat = np.array([not historical["y"].any() for _, historical in seen[-60:]])
    assert found["n_failed"].to_numpy().tolist() == [constant.sum(), np.sum(constant | flat)]
    assert f"none: {constant.sum()} of 60" in found.attrs["failures"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"scenarios": {"shift": [0]}}, TypeError, "no setting 'shift'"),
        ({"scenarios": {"drift": []}}, ValueError, "'drift'"),
        ({"rules": ["none", "none"]}, ValueError, "distinct"),
        ({"rules": "ppd"}, ValueError, "Unknown borrow"),
        ({"success": planning.Success("arm")}, ValueError, "'Intercept', 'treatment'"),
        ({"rules": [Normalized()], "priors": "reference"}, ValueError, "proper initial prior"),
        ({"family": "poisson"}, ValueError, "support of the poisson"),
        ({"scenarios": {"m": [9, 99]}, "historical": counts_frame(3, 9)}, ValueError, "no effect"),
        ({"success": planning.Success(lambda draws: draws["arm"])}, KeyError, "'treatment'"),
        ({"success": planning.Success(lambda draws: int("one"))}, ValueError, "invalid literal"),
        ({"method": "enumerate"}, ValueError, "`method`"),
        ({"n_trials": 0}, ValueError, "n_trials"),
    ],
)
def test_wrong_settings_raise(arguments, error, message):
    with pytest.raises(error, match=message):
        planning.simulate(FORMULA, planning.normal_trial(), **arguments)


@pytest.mark.slow
def test_other_models_fall_back_to_real_fits():
    settings = {"rules": [0.5], "n_trials": 2, "success": SUCCESS, "progressbar": False}
    trial = planning.normal_trial(n=200, effect=1)
    inert = [("Intercept", lambda value: 0 * value)]
    found = planning.simulate(FORMULA, trial, potentials=inert, **settings).squeeze()
    assert found["n_failed"] == 0
    assert found["p_success"] == 1
    assert found["sd"].item() == pytest.approx(np.sqrt(1 / 200 + 1 / 225), rel=0.12)


def test_each_trial_has_its_own_cap_on_a_sampled_weight():
    def generator(rng):
        current = pd.DataFrame({"y": rng.normal(size=40), "t": rng.integers(0, 2, 40)})
        return current, pd.DataFrame({"y": rng.normal(size=100), "t": 0})

    seen, settings = [], {"max_borrowed": "current"}
    found = planning.simulate(
        "y ~ t", recording(generator, seen), rules=[Normalized()], n_trials=4, **settings
    )
    alone = [
        quiet("y ~ t", *frames, Normalized(), **settings).borrowing["alpha"][0]
        for frames in seen[-4:]
    ]
    assert found["alpha"].item() == pytest.approx(np.mean(alone), rel=1e-3)


def test_a_weighted_response_keeps_bambis_priors():
    data = [frame.assign(w=0.8, y=frame["y"] + 40) for frame in normal_pair(8, 8)]
    formula = "weighted(y, w) ~ x"
    found = planning.simulate(
        formula, lambda rng: tuple(data), rules=[0.5], truth={"x": 0}, n_trials=2
    )
    expected = sensitivity(quiet(formula, *data, 0.5), "x", weights=[])["sd"].sel(weight=0.5)
    assert found["sd"].item() == pytest.approx(expected.item(), rel=0.02)
