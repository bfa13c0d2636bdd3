"""Warnings about what moved the result: each names a remedy that works, and is rare otherwise."""

import re
import warnings

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from cases import ARRAY_FAMILIES, arm_frame, formula, settings, studies, totals, trial
from scipy import special, stats
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

PIECEWISE = "piecewise_exponential"
SURVIVAL = "Surv(t, died) ~ arm"
ON_INFLUENCE = (
    "Borrowing moved '|default priors affect|too wide|was censored at|extra follow-up|heavily tied"
    "|as one study|times the exposure|only its prior"
)


def saved_warnings(model):
    return "\n".join(pp.summarize(model)["warnings"])


def posterior_mean(model, name="arm"):
    idata = model.fit(inference_method="direct", draws=4000, random_seed=0)
    return float(idata["posterior"][name].mean())


def grid(n):
    return (np.arange(n) + 0.5) / n


def times(values, end, arm=0):
    return pd.DataFrame({"t": np.minimum(values, end), "died": 1 * (values <= end), "arm": arm})


def late_relapses(n, end, arm=0):
    """A hazard of 0.1 for three years, and of 0.6 afterwards."""
    cumulative = stats.expon.ppf(grid(n))
    return times(
        np.where(cumulative < 0.3, cumulative / 0.1, 3 + (cumulative - 0.3) / 0.6), end, arm
    )


SHORT_TRIAL = pd.concat([late_relapses(250, 3), late_relapses(250, 3, arm=1)], ignore_index=True)


@pytest.mark.parametrize("borrow", ["ppdcpp", "pool", pp.MetaAnalytic(), pp.EmpiricalBayes()])
def test_a_piecewise_history_is_censored_where_the_trial_ends(borrow):
    model = quiet(SURVIVAL, SHORT_TRIAL, late_relapses(400, 12), borrow, family=PIECEWISE)
    by_hand = quiet(SURVIVAL, SHORT_TRIAL, late_relapses(400, 3), borrow, family=PIECEWISE)
    assert posterior_mean(model) == pytest.approx(posterior_mean(by_hand), abs=1e-9)
    assert abs(posterior_mean(model)) < 0.03
    assert "censored at the trial's last time, 3." in saved_warnings(model)
    assert "censored at the trial's last time, 3" in str(model)
    assert "censored" not in saved_warnings(by_hand) + str(by_hand).partition("Follow-up")[2]


@pytest.mark.parametrize("family", ["exponential", "weibull", "gamma"])
def test_extra_follow_up_that_moves_the_effect_is_named(family):
    model = quiet(SURVIVAL, SHORT_TRIAL, late_relapses(400, 12), "pool", **settings(family))
    assert re.search("extra follow-up moves 'arm'.*Censor the history at 3", saved_warnings(model))
    remedied = quiet(SURVIVAL, SHORT_TRIAL, late_relapses(400, 3), "pool", **settings(family))
    assert not re.search(ON_INFLUENCE, saved_warnings(remedied))
    assert abs(posterior_mean(remedied)) < 0.03 < abs(posterior_mean(model))


def test_extra_follow_up_that_the_family_fits_is_quiet():
    draw = stats.weibull_min(1.4, scale=6).ppf
    current = pd.concat([times(draw(grid(200)), 3), times(draw(grid(200)), 3, 1)])
    model = quiet(SURVIVAL, current, times(draw(grid(400)), 12), "pool", family="weibull")
    assert not re.search(ON_INFLUENCE, saved_warnings(model))


def at_visits(hazard, arm=0, rounding=np.ceil):
    exact = times(stats.expon.ppf(grid(300), scale=1 / hazard), 60, arm)
    return exact.assign(t=6 * rounding(exact["t"] / 6))


@pytest.mark.parametrize("borrow", ["ppdcpp", "ppdcpp-pw"])
@pytest.mark.parametrize("family", [PIECEWISE, "exponential", "weibull", "gamma"])
def test_a_copy_of_tied_times_scores_best(family, borrow):
    current = pd.concat([at_visits(0.12), at_visits(0.07, 1)])

    def weight(ratio):
        model = quiet(SURVIVAL, current, at_visits(0.12 * ratio), borrow, **settings(family))
        return float(model.borrowing["alpha_raw"].mean())

    assert weight(1) > 0.99
    assert weight(1) > max(weight(0.85), weight(1.18))
    assert max(weight(0.5), weight(2)) < 0.5


def test_a_copy_of_tied_deaths_in_poisson_rows_is_borrowed():
    current = pd.concat([at_visits(0.12), at_visits(0.07, 1)])
    model = quiet("died ~ arm + offset(log(t))", current, at_visits(0.12), family="poisson")
    assert pp.summarize(model)["p_cm"].item() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "rounding", "sign"),
    [(PIECEWISE, np.ceil, 1), ("exponential", np.floor, -1), ("exponential", np.ceil, -1)],
)
def test_the_remedy_for_ties_recovers_the_hazard_ratio(family, rounding, sign):
    current = pd.concat([at_visits(0.12, 0, rounding), at_visits(0.06, 1, rounding)])
    history = at_visits(0.12, 0, rounding)
    model = quiet(SURVIVAL, current, history, "pool", family=family)
    remedy = re.search(r"heavily tied.*: (data\[.*)", saved_warnings(model))[1]
    for data in (current, history):
        exec(remedy, {"data": data, "np": np})
    remedied = quiet(SURVIVAL, current, history, "pool", family=family)
    assert "tied" not in saved_warnings(remedied)
    errors = [abs(sign * posterior_mean(m) - np.log(0.5)) for m in (model, remedied)]
    # Even spreading leaves an error of log(tanh(0.36) / tanh(0.18) / 2) = 0.03, and noise of 0.02.
    assert errors[1] < 0.03 + 2 * 0.02 and errors[0] > 0.15


@pytest.mark.parametrize("family", ARRAY_FAMILIES)
@pytest.mark.parametrize("borrow", ["pool", pp.MetaAnalytic(), pp.Commensurate(sd=0.3)], ids=repr)
def test_a_pooled_effect_that_conflicts_is_named(family, borrow):
    rng = np.random.default_rng(0)
    current = arm_frame(family, rng, np.arange(200) % 2, effect=0)
    history = arm_frame(family, rng, np.arange(1500) % 2, shift=-0.75, effect=1.5)
    model = quiet(formula(family), current, history, borrow, **settings(family))
    assert "Borrowing moved 't' from" in saved_warnings(model)
    assert pp.summarize(model)["verdict"].item() != "discarded"


def test_a_tiny_share_of_a_huge_history_is_not_called_discarded():
    current, history = trial("gaussian", m=30_000, shift=0.5)
    table = pp.summarize(
        quiet("y ~ t", current, [history, history], {"study_1": 0.005, "study_2": 0})
    )
    assert table["verdict"].tolist() == ["partly borrowed", "discarded"]


def test_the_wide_priors_that_a_warning_offers_give_the_beta_posteriors_odds_ratio():
    current = totals([3, 17], 24, arm=["control", "drug"])
    model = quiet("p(r, n) ~ arm", current, current[:1], "pool", family="binomial")
    remedy = re.search(
        r"default priors affect.*'arm\[drug\]'.*priors=(\{.*\})", saved_warnings(model)
    )
    priors = eval(remedy[1], {"bambi": bmb})
    remedied = quiet(
        "p(r, n) ~ arm", current, current[:1], "pool", family="binomial", priors=priors
    )
    assert "default priors" not in saved_warnings(remedied)
    exact = special.digamma([17, 7, 6, 42]) @ [1, -1, -1, 1]
    assert posterior_mean(remedied) == pytest.approx(exact, abs=0.04)
    assert posterior_mean(model) < exact - 0.5


def test_planning_prior_names_a_default_that_decides():
    rare = studies([(1, 200), (0, 90), (2, 260), (0, 120)])
    with pytest.warns(pp.BorrowingWarning, match="default priors affect.*Intercept"):
        prior = planning.prior("p(r, n) ~ 1", rare, pp.MetaAnalytic(), family="binomial")
    assert "default priors" in prior.attrs["warnings"]


@pytest.mark.parametrize("covariates", [0, 1, 4])
def test_the_conflict_that_a_vague_part_needs_is_where_it_takes_over(covariates):
    rng, names = np.random.default_rng(3), [f"x{k}" for k in range(covariates)]
    design = pd.DataFrame(rng.normal(size=(60, covariates)), columns=names)
    controls = design.assign(arm=0, y=rng.permutation(stats.norm.ppf(grid(60))))
    current = pd.concat([controls, controls.assign(arm=1)])
    priors = {name: bmb.Prior("Normal", mu=0, sigma=300) for name in ["Intercept", *names]}

    def model(shift):
        history = pd.concat([controls.assign(y=controls["y"] + shift)] * 8)
        terms = " + ".join(["y ~ arm", *names])
        return quiet(terms, current, history, pp.Robust("pool"), priors=priors, known_sigma=1)

    conflict = float(re.search(r"conflict of about (\S+) standard", saved_warnings(model(0)))[1])
    shift = conflict * np.sqrt(1 / 60 + 1 / 480)
    weights = [pp.summarize(model(k * shift))["informative_weight"].item() for k in (0.95, 1.05)]
    assert weights[0] > 0.5 > weights[1]


def test_a_constant_covariate_does_not_make_a_single_arm():
    current, history = trial("gaussian")
    current, history = current.assign(male=0), history.assign(male=np.arange(80) % 2)
    model = quiet("y ~ t + male", current, history)
    assert pp.summarize(model)["n_comparable"].item() == 60
    assert "single" not in saved_warnings(model) + str(model)
    assert np.isfinite(
        pp.summarize(quiet("y ~ t + male", current, history, pp.Robust(1)))["pull"]
    ).all()
    assert "only its prior" in saved_warnings(quiet("y ~ t + male", current, history, "none"))
    both_arms = history.assign(t=np.arange(80) // 40)
    assert "single" not in str(quiet("y ~ t + male", current, both_arms))


def test_totals_under_the_negative_binomial_are_named():
    current = trial("negativebinomial")[0].assign(years=1.0)
    table = pd.DataFrame({"y": [60, 85], "years": [20, 30], "t": 0})
    model = quiet("y ~ t + offset(log(years))", current, table, 0.5, family="negativebinomial")
    assert re.search("30 times the exposure.*totals", saved_warnings(model))


def test_a_frame_with_a_column_of_studies_is_named_under_a_drift_prior():
    current, history = trial("gaussian")
    frame = history.assign(study=np.repeat(["A", "B"], 40))
    text = saved_warnings(quiet("y ~ t", current, frame, pp.MetaAnalytic()))
    column = re.search(r"as one study.*study='(\w+)'", text)[1]
    split = quiet("y ~ t", current, frame, pp.MetaAnalytic(), study=column)
    assert "one study" not in saved_warnings(split)
    assert "one study" not in saved_warnings(quiet("y ~ t", current, frame))


def test_warnings_are_raised_and_saved(tmp_path):
    with pytest.warns(pp.BorrowingWarning, match="extra follow-up"):
        model = pp.PowerPriorModel(
            SURVIVAL, SHORT_TRIAL, late_relapses(400, 12), 0.5, family="exponential"
        )
    model.fit(inference_method="direct", draws=50).to_netcdf(tmp_path / "fit.nc")
    assert "extra follow-up" in saved_warnings(az.from_netcdf(tmp_path / "fit.nc"))


def test_the_first_call_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pp.BorrowingWarning)
        model = pp.PowerPriorModel(
            "y ~ sex + age + vaccine", *pp.datasets.vaccine_trial(), "ppdcpp-pw"
        )
    assert model.borrowing["warnings"].item() == ""


@pytest.mark.slow
@pytest.mark.longest
def test_agreeing_data_seldom_draw_these_warnings():
    """The rate is printed for docs/validation.md; run with -s."""
    rates = {}
    for m in (80, 600):
        for family in ARRAY_FAMILIES:
            models = (
                quiet(formula(family), *trial(family, m=m, seed=seed), **settings(family))
                for seed in range(40)
            )
            rates[family, m] = np.mean(
                [bool(re.search(ON_INFLUENCE, saved_warnings(v))) for v in models]
            )
    print(rates, np.mean(list(rates.values())))
    assert np.mean(list(rates.values())) < 0.05
