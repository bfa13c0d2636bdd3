"""The predictive probability, against beta-binomial sums and simulations written here."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import counts_frame, normal_pair, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import Estimand
from bambi_ppdcpp.planning import Success, predictive_probability
from bambi_ppdcpp.planning.generators.like import InheritedSettings
from bambi_ppdcpp.planning.predictive import _completion

pytestmark = pytest.mark.filterwarnings("error::bambi_ppdcpp.BorrowingWarning")
UNIFORM = bmb.Prior("Logistic", mu=0, s=1)  # on a risk
BETTER = Success(Estimand("arm"))
TO_COME = pd.DataFrame({"arm": ["control", "treated"], "n": 30})


def two_arms(control, treated, borrow):
    """Pooling 15 of 50 makes the controls' prior Beta(16, 36)."""
    trial = cases.totals([control, treated], 30, arm=["control", "treated"])
    history = cases.totals(15, 50, arm="control")
    options = {"family": "binomial", "priors": {"arm": UNIFORM}}
    return quiet("p(r, n) ~ 0 + arm", trial, history, borrow, **options)


def assert_close(result, expected, error=0.0):
    """Within four Monte Carlo errors. `error` is that of the expected value."""
    assert abs(result["probability"] - expected) < 4 * np.hypot(result["mcse"], error)


def test_one_arm():
    options = {"family": "bernoulli", "priors": {"Intercept": UNIFORM}}
    model = quiet("y ~ 1", counts_frame(8, 20), counts_frame(5, 10), "none", **options)
    success = Success("Intercept", special.logit(0.3), threshold=0.95)
    more = np.arange(21)
    succeeds = stats.beta.sf(0.3, 9 + more, 33 - more) >= 0.95
    expected = stats.betabinom.pmf(more, 20, 9, 13) @ succeeds
    assert expected == pytest.approx(0.4477, abs=5e-5)
    for remaining in (20, pd.DataFrame(index=range(20))):
        result = predictive_probability(model, success, remaining)
        assert result["probability"].item() == pytest.approx(expected, abs=5e-5)
        assert (result["mcse"], result.attrs["method"]) == (0, "exact")
    assert predictive_probability(model, success, 0)["probability"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "treated", "borrow", "remaining", "expected"),
    [
        (9, 14, "none", 60, 0.4448),
        (9, 14, "pool", TO_COME, 0.5810),
        (10, 13, "pool", TO_COME, 0.3243),
    ],
)
def test_two_arms(control, treated, borrow, remaining, expected):
    result = predictive_probability(two_arms(control, treated, borrow), BETTER, remaining)
    assert result["probability"].item() == pytest.approx(expected, abs=1e-4)
    assert result["mcse"] == 0


@pytest.mark.slow
def test_a_simulation_agrees_with_the_enumeration_for_any_workers():
    model, options = two_arms(9, 14, "pool"), {"method": "simulate", "n_trials": 1500}
    by_patient = pd.DataFrame({"arm": ["control", "treated"] * 30})
    result = predictive_probability(model, BETTER, by_patient, **options)
    assert_close(result, 0.5810)
    assert 0.012 < result["mcse"] < 0.025
    assert result.equals(predictive_probability(model, BETTER, 60, n_jobs=2, **options))


@pytest.mark.slow
@pytest.mark.longest
def test_each_final_analysis_finds_alpha_afresh():
    """Every completed trial is analysed here by a model of its own."""

    def model_of(control, n_control, treated, n_treated):
        arms = counts_frame(control, n_control, t=0), counts_frame(treated, n_treated, t=1)
        trial = pd.concat(arms, ignore_index=True)
        return quiet("y ~ t", trial, counts_frame(12, 60, t=0), family="bernoulli")

    model = model_of(3, 8, 6, 12)
    draws = model.fit(50_000, inference_method="direct", random_seed=0)["posterior"]
    risk = special.expit(draws["Intercept"].to_numpy())
    expected, alphas = 0, []
    for more in range(9):
        final = model_of(3 + more, 16, 6, 12)
        alphas.append(final.borrowing["alpha"].mean())
        if pp.estimate(final, Estimand("t"), ci_prob=0.9)["lower"].iloc[-1] > 0:
            expected += stats.binom.pmf(more, 8, risk).mean()
    assert np.ptp(alphas) > 0.5 and 0.1 < expected < 0.95
    success, remaining = Success("t", threshold=0.95), pd.DataFrame({"t": [0] * 8})
    result = predictive_probability(model, success, remaining)
    assert result["probability"].item() == pytest.approx(expected, abs=0.003)


def test_a_normal_outcome_has_the_textbook_predictive_power():
    current, historical = normal_pair()
    model = quiet("y ~ arm", current, historical, "none", priors="reference", known_sigma=2)
    difference = current.groupby("arm")["y"].mean().diff().iloc[-1]
    now, final = 2 * np.sqrt(2 / 20), 2 * np.sqrt(2 / 50)
    expected = stats.norm.sf(stats.norm.ppf(0.975) * final, difference, np.sqrt(now**2 - final**2))
    assert 0.2 < expected < 0.9
    assert_close(predictive_probability(model, BETTER, 60, n_trials=20_000), expected)


def gamma_ratio_succeeds(events, exposure):
    """Pr(the second rate is lower) ≥ 0.975, under flat priors on the log rates."""
    return stats.beta.cdf(exposure[1] / exposure.sum(axis=0), events[1], events[0]) >= 0.975


@pytest.mark.slow
def test_counts_with_an_exposure():
    so_far = pd.DataFrame({"y": [40, 28], "years": 20.0, "t": [0, 1]})
    options = {"family": "poisson", "priors": "reference"}
    model = quiet("y ~ t + offset(log(years))", so_far, so_far[:1], "none", **options)
    success = Success(Estimand("t", scale="ratio"), direction="less")
    more = np.stack(np.meshgrid(np.arange(200), np.arange(200), indexing="ij"))
    events = np.reshape([40, 28], (2, 1, 1))
    mass = stats.nbinom.pmf(more, events, 20 / 50).prod(axis=0)
    expected = np.sum(mass * gamma_ratio_succeeds(events + more, np.full(2, 50)))
    remaining = pd.DataFrame({"t": [0, 1], "years": 30})
    assert_close(predictive_probability(model, success, remaining, n_trials=2000), expected)
    with pytest.raises(ValueError, match="may be totals.*frame of the rows to come"):
        predictive_probability(model, success, 60)


def test_censored_patients_are_followed_to_the_final_number_of_events():
    rng = np.random.default_rng(1)
    arm = np.arange(80) % 2
    time, end = rng.exponential(np.where(arm, 16, 10)), rng.uniform(2, 14, 80)
    data = pd.DataFrame({"AVAL": np.minimum(time, end), "CNSR": 1 * (time > end), "t": arm})
    options = {"family": "exponential", "priors": "reference"}
    model = quiet("Surv(AVAL, CNSR == 0) ~ t", data, data[arm == 0], "none", **options)

    # Exponential times have no memory, so the trial goes on from one event to the next.
    size = 40_000
    by_arm = data.assign(event=1 - data["CNSR"]).groupby("t")[["event", "AVAL", "CNSR"]].sum()
    events, exposure, at_risk = (np.tile(by_arm[[name]], size).astype(float) for name in by_arm)
    at_risk += 20
    rate = rng.gamma(events) / exposure
    for _ in range(90 - by_arm["event"].sum()):
        hazard = rate * at_risk
        exposure += at_risk * rng.exponential(1 / hazard.sum(axis=0))
        in_arm = np.eye(2)[:, 1 * (rng.random(size) < hazard[1] / hazard.sum(axis=0))]
        events, at_risk = events + in_arm, at_risk - in_arm
    expected = gamma_ratio_succeeds(events, exposure).mean()
    assert 0.1 < expected < 0.9
    result = predictive_probability(model, Success("t"), 40, events=90, n_trials=2000)
    assert_close(result, expected, 0.5 / np.sqrt(size))
    for bad in (None, 10, 121):
        with pytest.raises(ValueError, match=r"needs `events`.*from \d+ to 120"):
            predictive_probability(model, Success("t"), 40, events=bad)


@pytest.mark.parametrize("family", ["weibull", "piecewise_exponential"])
def test_a_followed_patient_has_the_hazard_of_those_who_survived_that_long(family):
    frames = cases.trial(family)
    model = quiet(cases.formula(family), *frames, 0.5, family=family)
    completion = _completion(model.analysis, InheritedSettings.of(model), [Success("t")], 0, 120)
    final = completion(np.random.default_rng(0), 4000)
    censored, so_far = (frames[0]["s"] == "right").to_numpy(), frames[0]["y"].to_numpy()
    np.testing.assert_array_equal(final["y"][0, ~censored], so_far[~censored])
    assert (final["y"][:, censored] > so_far[censored]).all() and (final["s"] == "none").all()

    # The chance of living half a unit more is the posterior mean of S(c + 0.5) / S(c).
    patient = frames[0][censored].nsmallest(1, "y")
    idata = model.fit(2000, inference_method="direct", random_seed=0)
    model.predict(idata, data=patient)
    posterior, times = idata["posterior"], patient["y"].item() + np.array([[0], [0.5]])
    mu = posterior["mu"].to_numpy().ravel()
    if family == "weibull":
        shape = posterior["alpha"].to_numpy().ravel()
        H = (times * special.gamma(1 + 1 / shape) / mu) ** shape
    else:
        exposure = np.diff(np.minimum(times, [0, *model.family.cuts, np.inf]))
        H = mu * (exposure @ np.exp(posterior["log_hazard"].to_numpy()).reshape(len(mu), -1).T)
    lived = np.mean(final["y"][:, patient.index[0]] > times[1])
    assert lived == pytest.approx(np.exp(H[0] - H[1]).mean(), abs=4 * 0.5 / np.sqrt(4000))


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("family", cases.ARRAY_FAMILIES)
def test_far_more_data_confirm_a_claim_with_its_present_probability(family):
    """For the lower quartile c, a normal posterior gives Pr(final median > c) = Φ(0.674 / √f).

    f is the share of the final information that is still to come, which is about 0.9 here.
    """
    frames = cases.trial(family, n=40, m=40)
    options = cases.settings(family) | {"case_weights": pp.Propensity("x")}
    model = quiet(cases.formula(family), *frames, pp.Robust(0.5), **options)
    lower = pp.sensitivity(model, "t", weights=[0.5], ci_prob=0.5)
    lower = lower["lower"].sel(weight=lower["chosen_weight"]).item()  # the lower quartile
    events = {"events": 300} if family in cases.TIMES else {}
    success = Success("t", lower, threshold=0.5)
    result = predictive_probability(model, success, 360, n_trials=120, **events)
    assert_close(result, 0.76)


@pytest.mark.slow
def test_failed_final_analyses_count_as_no_success():
    frames = cases.trial("exponential", n=40)
    model = quiet("censored(y, s) ~ t", *frames, 0.5, family="exponential")
    late = Success(Estimand("t", of="survival", time=frames[0]["y"].max() + 1), -0.99)
    with pytest.warns(pp.BorrowingWarning, match="counted as no success.*\n.*beyond the follow-up"):
        result = predictive_probability(model, late, 0, events=38, n_trials=200)
    failed = float(result.attrs["failures"].split(":")[0].split()[-1])
    assert result["probability"].item() == pytest.approx(1 - failed, abs=0.006)


def test_bad_input_is_refused_with_the_remedy():
    current, historical = normal_pair()
    model = quiet("y ~ arm + x", current, historical, 0.5, priors="reference")
    new = current[["arm", "x"]]
    for remaining, options, error, message in [
        (new[["arm"]], {}, ValueError, "'x' is missing from `remaining`.*as a number"),
        (new.assign(arm="other"), {}, ValueError, "`remaining` has levels.*'other'"),
        (new.assign(x=np.nan), {}, ValueError, "Fill them in"),
        (-1, {}, ValueError, "at least 0"),
        (2.5, {}, TypeError, "whole number"),
        (10, {"events": 5}, ValueError, "`events` is for a censored time"),
        (10, {"method": "exact"}, ValueError, "needs a binary outcome"),
    ]:
        with pytest.raises(error, match=message):
            predictive_probability(model, BETTER, remaining, **options)
    with pytest.warns(pp.BorrowingWarning, match="values of 'y', which were ignored"):
        with_outcomes = predictive_probability(model, BETTER, current, n_trials=50)
    assert with_outcomes.equals(predictive_probability(model, BETTER, new, n_trials=50))
    mixed = quiet("y ~ arm + (1|sex)", current, historical, 0.5)
    with pytest.raises(ValueError, match="needs a regression on common effects"):
        predictive_probability(mixed, BETTER, 10)
