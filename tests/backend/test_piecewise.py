"""The piecewise exponential family in Bambi, against the Poisson form of its likelihood."""

import pickle

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLER, history_term, quiet, random_point

from bambi_ppdcpp import BorrowingWarning, PiecewiseExponential, PowerPriorModel
from bambi_ppdcpp.backend.piecewise import PiecewiseDistribution
from bambi_ppdcpp.backend.versions import constants, make_result

FORMULA = "censored(time, status) ~ arm + x"
CUTS = [0.3, 1.0]


def patients(n, seed, arms=("control", "treated")):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"arm": np.resize(arms, n), "x": rng.normal(size=n)})
    time = rng.weibull(1.3, n) * np.exp(0.4 * (frame["arm"] == "treated") - 0.2 * frame["x"])
    status = rng.choice(["none", "right", "left"], n, p=[0.6, 0.3, 0.1])
    # An event and a censoring at 0, and an event on a cut.
    time[:3], status[:3] = [0, 0, CUTS[0]], ["none", "right", "none"]
    return frame.assign(time=time, status=status, site=np.resize(list("abc"), n))


def model_of(formula=FORMULA, borrow=0.5, family=None, **kwargs):
    family = family or PiecewiseExponential(cuts=CUTS)
    history = patients(40, 2, ["control"])
    return quiet(formula, patients(80, 1), history, borrow, family=family, **kwargs)


def log_likelihood(frame, eta, log_hazard):
    """Each patient is split into intervals, whose events are Poisson in the time at risk."""
    found = []
    for time, status, own in zip(frame["time"], frame["status"], eta, strict=True):
        at_risk = np.diff(np.minimum([0, *CUTS, np.inf], time))
        rates = np.exp(log_hazard + own)
        survival = stats.poisson.logpmf(0, rates * at_risk).sum()
        density = survival + np.log(rates[np.searchsorted(CUTS, time)])
        left = np.log(-np.expm1(survival)) if status == "left" else None
        found.append({"none": density, "right": survival, "left": left}[status])
    return np.array(found)


def fake_fit(model, draws=3, **terms):
    """A result in which every draw is the same."""
    shape = ("chain", "draw")
    variables = {name: (shape, np.full((1, draws), value)) for name, value in terms.items()}
    variables["log_hazard"] = (*shape, "log_hazard_dim"), np.tile([-1, 0.5, -0.3], (1, draws, 1))
    coords = {"chain": [0], "draw": np.arange(draws), "log_hazard_dim": model.family.labels}
    return make_result({"posterior": xr.Dataset(variables, coords)})


def test_both_likelihoods_and_their_gradient(interpreted):
    model = model_of(f"{FORMULA} + offset(x / 3)")
    point, values = random_point(model)

    def expected(frame):
        eta = values["arm"] * (frame["arm"] == "treated") + (values["x"] + 1 / 3) * frame["x"]
        return log_likelihood(frame, eta, values["log_hazard"])

    pymc_model = model.backend.model
    (current,) = pymc_model.compile_logp(pymc_model.observed_RVs, sum=False)(point)
    np.testing.assert_allclose(current, expected(patients(80, 1)))
    history = expected(patients(40, 2, ["control"])).sum()
    np.testing.assert_allclose(history_term(model)(point), 0.5 * history)
    assert np.isfinite(pymc_model.compile_dlogp()(point)).all()


def test_the_distribution_far_in_its_tail_and_its_draws(interpreted):
    distribution = PiecewiseDistribution.dist([0.5, 2.0, 1.0], CUTS)
    censored = pm.Censored.dist(distribution, lower=None, upper=2001.0)
    np.testing.assert_allclose(pm.logp(censored, 2001.0).eval(), -(0.15 + 1.4 + 2000))
    np.testing.assert_allclose(pm.logcdf(distribution, 1e-30).eval(), np.log(0.5e-30))
    draws = pm.draw(PiecewiseDistribution.dist([0.5, 2.0, 1.0], CUTS, size=4000), random_seed=0)
    assert stats.kstest(draws, lambda t: np.exp(pm.logcdf(distribution, t).eval())).pvalue > 0.001


@pytest.mark.parametrize("terms", ["arm + x", "0 + arm + x", "arm + x - 1"])
def test_there_is_no_intercept_and_factors_keep_their_contrasts(terms):
    model = model_of(f"censored(time, status) ~ {terms}")
    model.build()
    pymc_model = model.backend.model
    assert {rv.name for rv in pymc_model.free_RVs} == {"arm", "x", "log_hazard"}
    assert pymc_model.coords["arm_dim"] == ("treated",)
    assert pymc_model.coords["log_hazard_dim"] == ("(0, 0.3]", "(0.3, 1]", "(1, inf)")
    assert f"~ {terms}\n" in str(model) and "Cuts: 0.3, 1\n" in str(model)


def test_each_model_gets_its_own_cuts_from_its_current_events():
    settings = PiecewiseExponential(intervals=3)
    model, current = model_of(family=settings), patients(80, 1)
    events = current.loc[current["status"] == "none", "time"]
    np.testing.assert_allclose(model.family.cuts, events.quantile([1 / 3, 2 / 3]))
    assert settings == PiecewiseExponential(intervals=3)
    assert len(model_of(family="piecewise_exponential").family.cuts) == 4

    family = pickle.loads(pickle.dumps(model.family))
    slower = current.assign(time=2 * current["time"])
    other = quiet(FORMULA, slower, slower, 0.5, family=family)
    np.testing.assert_allclose(other.family.cuts, 2 * family.cuts)


def test_the_default_prior_is_wide_wherever_the_predictors_lie():
    current = patients(80, 1)
    for priors in (None, "reference"):
        prior = constants(model_of(priors=priors))["log_hazard"].prior
        rate = (current["status"] != "right").sum() / current["time"].sum()
        np.testing.assert_allclose([prior.args["mu"], prior.args["sigma"]], [np.log(rate), 10])
    # A log hazard ratio of 0.5 a year puts the baseline, at year 0, near −1,000.
    dated = model_of("censored(time, status) ~ I(x + 2000)")
    assert constants(dated)["log_hazard"].prior.args["sigma"] > 2000


def test_a_prior_for_each_interval_and_an_alias(interpreted):
    model = model_of(priors={"log_hazard": bmb.Prior("Normal", mu=[1, 2, 3], sigma=1e-6)})
    model.set_alias({"log_hazard": "baseline"})
    prior = model.prior_predictive(5, random_seed=0)["prior"]
    np.testing.assert_allclose(prior["baseline"].sel(baseline_dim="(0.3, 1]"), 2, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (PiecewiseExponential(cuts=[0.3, 1, 365]), "cuts at 365 leave an interval with no event"),
        (PiecewiseExponential(intervals=30), "intervals, not 30"),
    ],
)
def test_lost_intervals_are_announced(family, message):
    with pytest.warns(BorrowingWarning, match=message):
        PowerPriorModel(FORMULA, patients(80, 1), patients(80, 1), "none", family=family)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"link": "identity"}, "log link"),
        ({"formula": bmb.Formula(FORMULA, "log_hazard ~ x")}, "one formula"),
        ({"formula": "weighted(time, time) ~ x"}, "cannot take the response"),
        ({"formula": "censored(x, status) ~ arm"}, "'x' in the current data.*0 or more"),
        ({"formula": "censored(time * (x < 0), status) ~ arm"}, "left-censored at a time of 0"),
        ({"formula": "time ~ x + I(1 - x)"}, "'log_hazard'.*collinear"),
        ({"priors": {"Intercept": bmb.Prior("Flat")}}, "no intercept"),
        ({"priors": {"log_hazard": 1.0}}, "must be a bambi.Prior"),
        ({"priors": {"log_hazard": bmb.Prior("Normal", mu=[0, 0])}}, "2 values of `mu`"),
    ],
)
@pytest.mark.filterwarnings("ignore:Unused name")
def test_what_it_cannot_mean_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(**settings)


@pytest.mark.parametrize(
    ("terms", "slope"), [("1", 0), ("offset(x)", 1), ("offset(x) + x", 1.5), ("x + offset(x)", 1.5)]
)
def test_predictions_and_the_log_likelihood(terms, slope, interpreted):
    model, current = model_of(f"censored(time, status) ~ {terms}"), patients(80, 1)
    idata = fake_fit(model, x=0.5)
    model.compute_log_likelihood(idata)
    (found,) = idata["log_likelihood"].data_vars.values()
    expected = log_likelihood(current, slope * current["x"], np.array([-1, 0.5, -0.3]))
    np.testing.assert_allclose(found[0, 0], expected, atol=1e-11)

    idata = fake_fit(model, draws=4000, x=0.5)
    model.predict(idata, "response", pd.DataFrame({"x": [0.0, 1.0]}), random_seed=0)
    np.testing.assert_allclose(idata["posterior"]["mu"][0, 0], np.exp([0, slope]))
    (times,) = idata["posterior_predictive"].data_vars.values()
    drawn = pd.DataFrame({"time": times[0, :, 1], "status": "right"})
    survival = np.exp(log_likelihood(drawn[:800], np.full(800, slope), np.array([-1, 0.5, -0.3])))
    assert stats.kstest(survival, "uniform").pvalue > 0.001


def assert_the_workflow_runs(model, idata, path):
    model.compute_log_likelihood(idata)
    model.compute_log_prior(idata)
    pareto_k = az.loo(idata, pointwise=True).pareto_k
    assert pareto_k.shape == (80,) and pareto_k[1] < 0.7  # the patient censored at time 0
    assert bmb.interpret.predictions(model, idata, "arm") is not None
    idata.to_netcdf(path)
    saved = az.from_netcdf(path)["posterior"]
    assert list(saved["log_hazard_dim"].to_numpy()) == model.family.labels


@pytest.mark.slow
def test_the_workflow_with_direct_draws(tmp_path, interpreted):
    model = model_of(borrow="ppdcpp-pw")
    idata = model.fit(100, inference_method="direct", random_seed=0)
    assert_the_workflow_runs(model, idata, tmp_path / "fit.nc")


@pytest.mark.longest
@pytest.mark.slow
def test_the_workflow_with_nuts_and_a_group_term(tmp_path):
    priors = {"1|site": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=0.3))}
    model = model_of(f"{FORMULA} + (1|site)", "ppdcpp", priors=priors)
    assert model.borrowing["n_historical"].item() == 40
    idata = model.fit(400, 400, **SAMPLER)
    assert abs(idata["posterior"]["arm"].mean() + 0.52) < 3 * idata["posterior"]["arm"].std()
    assert_the_workflow_runs(model, idata, tmp_path / "fit.nc")
