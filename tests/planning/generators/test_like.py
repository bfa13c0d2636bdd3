"""The generator of the design that was really run."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from reported import Page
from scipy import special, stats
from support import quiet

from bambi_ppdcpp import SAM, Commensurate, MetaAnalytic, Propensity, Robust, planning, report
from bambi_ppdcpp.planning.engine.generate import stack_arrays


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


def controls(n, mean):
    """With exactly this mean, and an SD of 1."""
    return pd.DataFrame({"y": mean + stats.zscore(np.arange(n), ddof=1), "arm": "placebo"})


SIZES, MEANS = np.array([40, 40, 40, 1000]), np.array([0.3, -0.1, 0.1, 2.0])
STUDIES = {name: controls(*pair) for name, *pair in zip("abcd", SIZES, MEANS, strict=True)}
COMBINES = " That fit combines the studies by their weights in this analysis."
BY_STUDY = {"a": 1, "b": 0.5, "c": 0.5, "d": 0}


def random_effects_mean(taus, log_prior=0):
    """The mean of the prior for a new study, with σ = 1 and a flat prior on the level."""
    precision = 1 / (np.reshape(taus, (-1, 1)) ** 2 + 1 / SIZES)
    centre = precision @ MEANS / precision.sum(axis=1)
    misfit = np.sum(precision * (MEANS - centre[:, None]) ** 2 - np.log(precision), axis=1)
    return special.softmax(log_prior - (misfit + np.log(precision.sum(axis=1))) / 2) @ centre


TAUS = np.linspace(0.001, 4, 4000)


@pytest.mark.parametrize(
    ("rule", "centre"),
    [
        ("pool", SIZES @ MEANS / SIZES.sum()),
        ("none", SIZES @ MEANS / SIZES.sum()),
        (BY_STUDY, 0.15),
        (Robust(BY_STUDY), 0.15),
        (np.repeat([1, 0.5, 0.5, 0], SIZES), 0.15),
        ({"a": 0, "b": 0, "c": 0, "d": "ppdcpp-pw"}, 2),
        (MetaAnalytic(0.2), random_effects_mean(0.2)),
        (SAM(Commensurate(0.2), 0.5), random_effects_mean(0.2)),
        (Robust(MetaAnalytic()), random_effects_mean(TAUS, stats.halfnorm.logpdf(TAUS, 0, 0.5))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_no_drift_is_the_centre_of_the_prior_from_several_studies(rule, centre):
    model = quiet("y ~ arm", CURRENT, STUDIES, rule, known_sigma=1)
    np.testing.assert_allclose(planning.like(model, "arm").population.eta, centre, atol=0.002)


def test_a_study_that_the_rule_discarded_counts_only_if_they_all_were():
    near, far = controls(100, CURRENT.query("arm == 'placebo'")["y"].mean()), controls(100, 6)
    model = quiet("y ~ arm", CURRENT, [near, far])
    alpha = model.borrowing["alpha"].to_numpy()
    assert alpha[-1] < 0.02 < 0.9 < alpha[0]
    expected = np.average(pd.concat([near, far])["y"], weights=alpha)
    assert drawn(model)["y"].mean() == pytest.approx(expected, abs=0.02)
    assert drawn(quiet("y ~ arm", CURRENT, [far, far]))["y"].mean() == pytest.approx(6, abs=0.02)


@pytest.mark.parametrize("rule", ["pool", MetaAnalytic(0.5)], ids=str)
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("gaussian", 1),
        ("negativebinomial", 3),
        ("gamma", 3),
        ("weibull", 1.5),
        ("piecewise_exponential", None),
    ],
)
def test_the_spread_between_studies_stays_out_of_the_shape(family, shape, rule):
    rng = np.random.default_rng(0)
    studies = [cases.arm_frame(family, rng, np.zeros(1500, int), shift) for shift in (-1, 0, 1)]
    model = quiet(
        cases.formula(family), cases.trial(family)[0], studies, rule, **cases.settings(family)
    )
    population = planning.like(model, "t").population
    level = np.mean(population.eta - np.sign(shape or -1) * 0.3 * model.data["x"])
    if shape is None:  # the hazard is constant in every study, though not in their mixture
        assert np.ptp(population.shape) < 0.2
        level += population.shape.mean()
    else:
        assert population.shape.item() == pytest.approx(shape, rel=0.1)
    if rule != "pool":
        log_mean = {"negativebinomial": 1, "weibull": special.gammaln(1 + 1 / 1.5)}.get(family, 0)
        assert level == pytest.approx(log_mean, abs=0.06)


def test_a_study_of_weight_zero_changes_nothing_in_the_reports_error_rates():
    def rates(history, rule):
        model = quiet("y ~ arm", CURRENT, history, rule, priors="reference")
        page = report(model, "arm", direction="greater", n_trials=100, weights=[0.5])
        return Page(page.html).part(6).replace(COMBINES, "")

    off = controls(3000, 3).assign(arm=["drug", "drug", "placebo"] * 1000)
    alone = rates(HISTORY, "ppdcpp")
    assert "the type I error is" in alone
    assert rates({"used": HISTORY, "off": off}, {"used": "ppdcpp", "off": 0}) == alone


def test_a_score_is_fitted_again_at_a_look_though_the_formula_lacks_its_columns():
    model = quiet("y ~ arm", CURRENT, HISTORY, 0.5, case_weights=Propensity("age"))
    early = CURRENT.groupby("arm").head(20)
    halfway = quiet("y ~ arm", early, HISTORY, 0.5, case_weights=Propensity("age"))
    weights = []

    class Watching:
        def weigh(self, comparison):
            weights.append(comparison.historical.weight[0])
            return 0.5

    outcome_of(model, [Watching()], looks=[planning.Look(0.5, planning.Success("arm", -99))])
    np.testing.assert_allclose(weights[-1], halfway.model_data.studies["historical"].weight[0])


def outcome_of(model, rules=(0.5,), **settings):
    generator, options = planning.like(model, "arm"), {"n_trials": 2, "truth": {"arm": 0}}
    return planning.simulate(model.formula, generator, {}, rules, **options, **settings)


SCEPTICAL = {"arm": bmb.Prior("Normal", mu=0, sigma=0.1)}


@pytest.mark.parametrize(
    ("formula", "settings", "change"),
    [
        ("y ~ arm", {"priors": SCEPTICAL, "known_sigma": 1}, {"known_sigma": 2}),
        ("y ~ arm", {"priors": "reference", "known_sigma": 1}, {"known_sigma": None}),
        ("y ~ arm", {"priors": "reference"}, {"known_sigma": 2}),
        ("y ~ arm", {"known_sigma": 1}, {"priors": {"sigma": bmb.Prior("Exponential", lam=1)}}),
        ("y ~ arm", {"case_weights": 0.2}, {"historical": HISTORY[:50]}),
        ("y ~ arm", {"case_weights": "years", "max_borrowed": 60}, {"historical": HISTORY[:90]}),
        ("y ~ arm", {"case_weights": Propensity("age")}, {"historical": [HISTORY[:70]] * 2}),
        ("y ~ arm", {"dropna": True}, {"historical": HISTORY.mask(HISTORY["y"][0] == HISTORY)}),
        ("y ~ arm + CNSR", {"categorical": "CNSR"}, {"historical": HISTORY[:50]}),
        ("cured ~ arm", {"family": "bernoulli", "priors": SCEPTICAL}, {"link": "probit"}),
        ("k ~ arm", {"family": "poisson", "priors": SCEPTICAL}, {"family": "negativebinomial"}),
        ("size ~ arm", {"family": "gamma", "link": "log"}, {"family": "weibull"}),
    ],
)
def test_a_setting_that_is_given_replaces_that_one_alone(formula, settings, change):
    model = quiet(formula, CURRENT, HISTORY, 0.5, **settings)
    before, generator = str(model), planning.like(model, "arm")
    spelt_out = {"historical": HISTORY} | settings | change
    if "sigma" in change.get("priors", ()):
        del spelt_out["known_sigma"]

    def trial(rng, n_trials):
        return {"age": CURRENT["age"]} | generator(rng, n_trials)[0]

    options = {"n_trials": 2, "truth": {"arm": 0}, "success": planning.Success("arm")}
    expected = planning.simulate(formula, trial, None, [0.5], **options, **spelt_out)
    xr.testing.assert_allclose(outcome_of(model, **change), expected)
    assert str(model) == before


def test_weights_by_row_carry_over_only_to_the_same_rows():
    weights, gaps = np.linspace(0, 1, 150), HISTORY.assign(y=HISTORY["y"].shift())
    model = quiet("y ~ arm", CURRENT, {"old": gaps}, weights, case_weights=weights, dropna=True)
    generator = planning.like(model, "arm")

    def run(*rules, **settings):
        return planning.simulate(model.formula, generator, {}, *rules, n_trials=2, **settings)

    xr.testing.assert_allclose(run(historical=gaps.copy()), run())
    with pytest.raises(ValueError, match="do not carry over.*Give `rules`"):
        run(historical={"old": HISTORY[::-1]}, case_weights=1)
    with pytest.raises(ValueError, match="do not carry over.*case_weights=1"):
        run("pool", historical=HISTORY[::-1])
    assert run("pool", historical=HISTORY[::-1], case_weights=1)["alpha"].item() == 1


@pytest.mark.parametrize(
    ("formula", "name"), [("y ~ arm", "arm[high]"), ("y ~ low + high", "high")]
)
def test_a_look_takes_its_share_of_every_arm_and_stratum(formula, name):
    arm = np.repeat(["control", "low", "high"], [40, 24, 16])
    current = CURRENT.assign(arm=arm, low=1 * (arm == "low"), high=1 * (arm == "high"))
    current["site"] = np.repeat([0, 1] * 3, [20, 20, 12, 12, 8, 8])
    model = quiet(f"{formula} + site", current, current, "none", priors="reference", known_sigma=1)
    looks = [planning.Look(0.25, planning.Success(name, -99))]
    generator = planning.like(model, name)
    result = planning.simulate(model.formula, generator, {}, looks=looks, n_trials=2)
    assert result["sd"].item() == pytest.approx(np.sqrt(1 / 10 + 1 / 4))
    assert result["expected_n"].item() == 20


@pytest.mark.parametrize(
    ("formula", "family", "amount", "variance"),
    [
        ("p(y, n) ~ arm", "binomial", lambda d: d["n"], 0.3 * 0.7),
        ("y ~ arm + offset(log(n))", "poisson", lambda d: d["n"], 0.3),
        ("y ~ arm + offset(log_n)", "poisson", lambda d: np.exp(d["log_n"]), 0.3),
    ],
)
def test_looks_at_totals_are_stages_of_one_trial(formula, family, amount, variance):
    current = pd.DataFrame({"y": 60, "n": 200, "log_n": np.log(200), "arm": ["drug", "placebo"]})
    model = quiet(formula, current, current[1:], "pool", family=family)
    stages = [drawn(model, 4000, look=look) for look in (0.3, 0.4, 0.75, 1)]
    sizes = np.array([amount(stage).mean() for stage in stages])
    np.testing.assert_allclose(sizes, [60, 80, 150, 200], rtol=1e-4)
    # The events between two looks are independent of those before, with the family's moments.
    added, sizes = np.diff([s["y"] for s in stages], axis=0, prepend=0), np.diff(sizes, prepend=0)
    assert added.min() >= 0
    np.testing.assert_allclose(added.mean(axis=1), 0.3 * sizes, rtol=0.02)
    np.testing.assert_allclose(added.var(axis=1), variance * sizes, rtol=0.07)
    np.testing.assert_allclose(np.corrcoef(added), np.eye(4), atol=0.045)


def test_a_look_at_a_total_of_unknown_exposure_is_refused():
    current = pd.DataFrame({"y": 60, "arm": ["drug", "placebo"]})
    with pytest.raises(ValueError, match="an arm is one row"):
        drawn(quiet("y ~ arm", current, current[1:], "pool", family="poisson"), look=0.5)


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
