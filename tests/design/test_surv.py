"""`Surv(time, event)` is `censored(time, status)`, and never guesses which code is the event."""

import re

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from messy import refusal
from support import quiet, random_point

from bambi_ppdcpp.backend.versions import LEGACY, label, make_result, response

DIED = np.array([1, 0, 1, 1, 0, 1, 1, 0])
TRIAL = pd.DataFrame(
    {
        "AVAL": np.arange(1.0, 9),
        "days": np.arange(1, 9) * 30,
        "died": DIED,
        "dead": DIED == 1,
        "CNSR": [0, 1, 0, 0, 2, 0, 0, 1],
        "status": DIED + 1,
        "word": np.where(DIED, "dead", "alive"),
        "s": np.where(DIED, "none", "right"),
        "arm": ["a", "b"] * 4,
    }
)


def model_of(response, family="weibull", current=TRIAL, historical=TRIAL[:5]):
    return quiet(f"{response} ~ arm", current, historical, 0.5, family=family)


@pytest.mark.parametrize(
    "written",
    [
        "Surv(AVAL, died)",
        "Surv(AVAL, dead)",
        "Surv(AVAL, CNSR == 0)",
        "Surv(AVAL, status == 2)",
        "Surv(AVAL, word == 'dead')",
        "Surv(AVAL, event=CNSR == 0)",
        "Surv(event = word != 'alive', time=(days + 0) / 30)",
        "Surv(event=died, time=AVAL)",
        "Surv(days / 30, status - 1)",
    ],
)
def test_every_spelling_gives_the_same_rows(written):
    model = model_of(written)
    for rows in (model._current, model._studies["historical"], model.design.code(TRIAL[:1])):
        np.testing.assert_array_equal(rows.y[0], TRIAL["AVAL"][: len(rows)])
        np.testing.assert_array_equal(rows.extra["censoring"][0], 1 - DIED[: len(rows)])
    assert "current: 5 events in 8 patients; time 36 in all, median 4.5, longest 8" in str(model)
    assert "historical: 3 events in 5 patients; time 15 in all" in str(model)


@pytest.mark.parametrize("family", ["weibull", "gaussian", "piecewise_exponential"])
def test_the_posterior_density_is_that_of_censored(family, interpreted):
    densities = []
    for written in ("Surv(AVAL, CNSR == 0)", "censored(AVAL, s)"):
        model = model_of(written, family)
        point, _ = random_point(model)
        densities.append(model.backend.model.compile_logp()(point))
    assert np.isfinite(densities[0])
    assert densities[0] == densities[1]


@pytest.mark.parametrize("written", ["Surv(AVAL, CNSR == 0)", "Surv(days / 30, word == 'dead')"])
def test_predictions_interpret_and_saving(written, interpreted, tmp_path):
    model = model_of(written, "exponential")
    name, draws = label(response(model)), ("chain", "draw")
    posterior = xr.Dataset(
        {"Intercept": (draws, np.zeros((1, 9))), "arm": ((*draws, "arm_dim"), np.ones((1, 9, 1)))},
        {"chain": [0], "draw": range(9), "arm_dim": ["b"]},
    )
    observed = xr.Dataset({name: ("__obs__", TRIAL["AVAL"])}, {"__obs__": range(8)})
    idata = make_result({"posterior": posterior, "observed_data": observed})
    table = bmb.interpret.comparisons(model, idata, contrast="arm")
    np.testing.assert_allclose(getattr(table, "summary", table)["estimate"], np.e - 1)
    for new in (TRIAL[:3], TRIAL[["arm"]][:3]):
        model.predict(idata, kind="response", data=new)
        assert idata["posterior_predictive"][name].shape == (1, 9, 3)
    model.compute_log_likelihood(idata, TRIAL[:3])
    expected = [-1, -2 / np.e, -3]
    np.testing.assert_allclose(idata["log_likelihood"][name][0, 0], expected)
    idata.to_netcdf(tmp_path / "fit.nc")
    saved = (az.from_netcdf if LEGACY else xr.open_datatree)(tmp_path / "fit.nc")
    np.testing.assert_allclose(saved["log_likelihood"][name][0, 0], expected)
    model.build()
    assert [variable.name for variable in model.backend.model.observed_RVs] == [name]


@pytest.mark.parametrize("side", ["current", "historical"])
@pytest.mark.parametrize(
    ("written", "columns", "message"),
    [
        ("Surv(AVAL, died)", {"AVAL": -99}, "'AVAL' in the {} data has 8 negative times.*Correct"),
        ("Surv(days / 30, died)", {"days": -30}, "'days / 30' in the {} data has 8 negative"),
        ("Surv(AVAL, died)", {"died": DIED + 1}, "'died' in the {} data holds 1, 2.*died == 2"),
        ("Surv(AVAL, status - 1)", {"status": 3}, "'status - 1' in the {} data takes the values 2"),
        ("Surv(AVAL, died)", {"AVAL": pd.Timedelta(days=3)}, "'AVAL' in the {} data.*durations"),
    ],
)
def test_bad_times_and_codes_name_the_data(written, columns, message, side):
    with pytest.raises(ValueError, match=message.format(side)):
        model_of(written, **{side: TRIAL.assign(**columns)})


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        ("Surv(AVAL, CNSR)", "Surv(AVAL, CNSR == 0)"),
        ("Surv(AVAL, event=cnsr)", "Surv(AVAL, cnsr == 0)"),
        ("censored(AVAL, CNSR)", "Surv(AVAL, CNSR == 0)"),
        ("censored(AVAL, died)", "Surv(AVAL, died == 1)"),
        ("Surv(AVAL, word)", "Surv(AVAL, word == 'dead')"),
        ("censored(AVAL, word)", "Surv(AVAL, word == 'dead')"),
    ],
)
def test_the_advice_for_a_status_offers_every_code_and_works(written, advice):
    offered = re.findall(
        r"Surv\(AVAL.*?\)", refusal(f"{written} ~ 1", TRIAL, TRIAL, family="weibull")
    )
    assert advice in offered
    assert len(offered) == (1 if "cnsr" in advice.lower() else 2)
    np.testing.assert_array_equal(model_of(advice)._current.extra["censoring"][0], 1 - DIED)


@pytest.mark.parametrize(
    "family", ["exponential", "piecewise_exponential", "weibull", "gamma", "gaussian"]
)
def test_a_time_of_zero_needs_a_constant_hazard(family):
    zero = TRIAL.assign(AVAL=TRIAL["AVAL"] - 1)
    if "exponential" in family:
        assert model_of("Surv(AVAL, died)", family, zero, zero)._current.y[0, 0] == 0
    else:
        with pytest.raises(ValueError, match="'AVAL' in the historical data.*half the unit"):
            model_of("Surv(AVAL, died)", family, historical=zero)


def test_other_forms_are_refused_or_noted():
    with pytest.raises(ValueError, match="bernoulli family cannot take Surv"):
        model_of("Surv(AVAL, died)", "bernoulli")
    with pytest.raises(ValueError, match="Late entry"):
        model_of("Surv(days, AVAL, died)")
    with pytest.raises(ValueError, match="'word == 1' is true in no row.*'dead', 'alive'"):
        model_of("Surv(AVAL, word == 1)")
    dated = TRIAL.assign(a=pd.Timestamp("2020"), b=pd.date_range("2021", periods=8))
    with pytest.raises(ValueError, match="holds dates"):
        model_of("Surv(b - a, died)", current=dated, historical=dated)
    recoded = model_of("Surv(AVAL, status == 2)", historical=TRIAL.assign(status=DIED))
    assert "If these are codes" in recoded.borrowing["warnings"].item()
    assert model_of("Surv(log(AVAL / 2), died)", "gaussian")._current.y.min() < 0


def test_the_current_data_may_have_no_event():
    model = model_of("Surv(AVAL, word == 'dead')", current=TRIAL.assign(word="alive"))
    assert "current: 0 events" in str(model)
