"""The generator of the design that was really run."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import special, stats
from support import quiet

from bambi_ppdcpp import Commensurate, Propensity, planning
from bambi_ppdcpp.planning.batches import stack_arrays


def patients(rng, n, arms, shift):
    frame = pd.DataFrame({"arm": np.resize(arms, n), "age": rng.normal(shift, 1, n)})
    eta = shift + 0.3 * frame["age"] + 0.5 * (frame["arm"] == "drug")
    time, limit = rng.exponential(np.exp(eta)), rng.uniform(0.5, 3, n)
    return frame.assign(
        y=rng.normal(eta, 1 + shift),
        size=np.exp(rng.normal(eta)),
        cured=np.where(rng.random(n) < special.expit(eta), "yes", "no"),
        k=rng.poisson(np.exp(eta)),
        years=rng.uniform(1, 2, n),
        r=rng.binomial(8, special.expit(eta)),
        AVAL=np.minimum(time, limit),
        CNSR=1 * (time > limit),
    )


RNG = np.random.default_rng(0)
# The history is in the arm that is not the reference level.
CURRENT, HISTORY = patients(RNG, 80, ["drug", "placebo"], 0), patients(RNG, 150, ["placebo"], 0.4)


def drawn(model, n_trials=500, **scenario):
    columns = planning.like(model, "arm")(np.random.default_rng(1), n_trials, **scenario)[0]
    return stack_arrays(columns, n_trials, "").frame


def test_outcomes_are_drawn_at_the_historys_fit_moved_by_the_drift_and_the_effect():
    frame = drawn(quiet("y ~ arm + age", CURRENT, HISTORY), effect=-0.7, drift=0.2)
    np.testing.assert_array_equal(frame["age"][:80], CURRENT["age"])
    past, now = smf.ols("y ~ age", HISTORY).fit(), smf.ols("y ~ arm + age", frame).fit()
    expected = [past.params["Intercept"] + 0.2 + 0.7, -0.7, past.params["age"]]
    assert np.all(np.abs(now.params - expected) < 4 * now.bse)
    assert now.scale == pytest.approx(past.scale, rel=0.03)


def test_a_term_that_the_history_does_not_inform_has_the_current_fit():
    current = CURRENT.assign(site=np.resize([0, 0, 1], 80), y=lambda d: d["y"] + 2 * d["site"])
    frame = drawn(quiet("y ~ arm + site", current, HISTORY.assign(site=1)))
    means = frame.groupby("site")["y"].mean()
    step = smf.ols("y ~ arm + site", current).fit().params["site"]
    assert means.tolist() == pytest.approx(HISTORY["y"].mean() - [step, 0] * np.ones(2), abs=0.05)


@pytest.mark.parametrize(
    ("formula", "family", "statistic"),
    [
        ("log(size) ~ arm", "gaussian", lambda d: np.log(d["size"]).mean()),
        ("cured['no'] ~ arm", "bernoulli", lambda d: np.mean(d["cured"] == "yes")),
        ("k ~ arm + offset(log(years))", "poisson", lambda d: d["k"].sum() / d["years"].sum()),
        ("k ~ arm", "negativebinomial", lambda d: d["k"].mean()),
        ("p(r, 8) ~ arm", "binomial", lambda d: d["r"].mean()),
        ("Surv(AVAL, CNSR == 0) ~ arm", "exponential", lambda d: (1 - d.CNSR).sum() / d.AVAL.sum()),
    ],
)
def test_outcomes_come_back_in_the_users_own_columns(formula, family, statistic):
    frame = drawn(quiet(formula, CURRENT, HISTORY, 0.5, family=family))
    assert statistic(frame) == pytest.approx(statistic(HISTORY), abs=0.025)


def test_censoring_follows_the_reverse_kaplan_meier_curve():
    model = quiet("Surv(AVAL, CNSR == 0) ~ arm", CURRENT, HISTORY, family="piecewise_exponential")
    real, simulated = (
        stats.ecdf(stats.CensoredData.right_censored(d["AVAL"], d["CNSR"] == 0)).sf.evaluate([1, 2])
        for d in (CURRENT, drawn(model))
    )
    np.testing.assert_allclose(simulated, real, atol=0.02)
    events = [(drawn(model, 1, look=look)["CNSR"] == 0).sum() for look in (0.5, 1)]
    assert events[0] == np.ceil(events[1] / 2)


def test_one_call_gives_the_worst_type_1_error_of_this_analysis():
    model = quiet("y ~ arm", CURRENT, HISTORY, 0.5, priors="reference", known_sigma=1)
    found = planning.simulate(model.formula, planning.like(model, "arm"), n_trials=2000)
    # The 40 controls are pooled with 75 patients' worth of history, whose mean is fixed.
    share, drift = 40 / 115, found["drift"].to_numpy()
    bound = stats.norm.ppf(0.975) * np.sqrt(1 / 115 + 1 / 40)
    expected = stats.norm.sf(bound, -(1 - share) * drift, np.sqrt((share**2 + 1) / 40))
    assert found["rule"].to_numpy().tolist() == ["none", "fixed at 0.5"]
    error = np.abs(found["p_success"] - np.stack([0.025 + 0 * drift, expected]))
    assert np.all(error < 4 * found["p_success_mcse"] + 0.002)
    assert drift.min() <= -1.5


def test_it_carries_the_models_settings():
    formula, prior = "cured ~ arm + scale(age)", {"arm": bmb.Prior("Normal", mu=0, sigma=0.2)}
    settings = {"family": "bernoulli", "link": "probit", "max_borrowed": 30}
    settings["case_weights"] = Propensity("age")
    model = quiet(formula, CURRENT, HISTORY, "ppdcpp-pw", **settings)
    model.set_priors(prior)
    generator, options = planning.like(model, "arm"), {"n_trials": 4, "truth": {"arm": 0}}
    found = planning.simulate(model.formula, generator, {"drift": 0.1}, **options)
    spelt_out = planning.simulate(
        formula,
        lambda rng, n_trials, drift: generator(rng, n_trials, drift=drift)[0],
        {"drift": 0.1},
        {"none": "none", "PPDCPP(pointwise=True)": "ppdcpp-pw"},
        success=planning.Success("arm"),
        historical=HISTORY,
        priors=prior,
        **settings,
        **options,
    )
    xr.testing.assert_allclose(found, spelt_out)
    assert np.all(found["sd"] < 0.2)


def test_in_a_single_arm_trial_the_drift_is_all_bias():
    treated = CURRENT[CURRENT["arm"] == "drug"]
    model = quiet("y ~ arm", treated, HISTORY, Commensurate(sd=0.2), priors="reference")
    found = planning.simulate(
        model.formula, planning.like(model, "arm"), {"drift": 0.5}, n_trials=100
    )
    assert found["rule"].item() == "Commensurate(sd=0.2)"
    assert abs(found["bias"] + 0.5).item() < 4 * found["bias_mcse"].item()


def test_looks_and_calibration_work_with_it():
    model = quiet("y ~ arm", CURRENT, HISTORY, priors="reference")
    assert drawn(model, 1, look=0.25)["arm"].value_counts().tolist() == [10, 10]
    found = planning.calibrate(
        model.formula,
        planning.like(model, "arm"),
        null={"drift": -0.5},
        alternative={"effect": 0.7},
        success=planning.Success("arm"),
        candidates=["pool", 0.01],
        max_type1_error=0.1,
        n_trials=400,
    )
    assert found.rule == 0.01


@pytest.mark.parametrize(
    ("formula", "family", "name", "message"),
    [
        ("y ~ arm", "t", "arm", "generator of your own"),
        ("weighted(y, years) ~ arm", "gaussian", "arm", "weighted"),
        ("I(y - age) ~ arm", "gaussian", "arm", "Compute the outcome"),
        ("y ~ arm", "gaussian", "dose", r"'arm\[placebo\]'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(formula, family, name, message):
    with pytest.raises(ValueError, match=message):
        planning.like(quiet(formula, CURRENT, HISTORY, 0.5, family=family), name)
