"""`plot_survival`, against statsmodels' Kaplan–Meier and SciPy's survival functions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from statsmodels.duration.survfunc import SurvfuncRight
from support import draws_of, quiet

from bambi_ppdcpp import plot_survival
from bambi_ppdcpp.backend.versions import make_result


def patients(n, seed, arms):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "x": rng.normal(size=n)})
    frame = frame.assign(arm=np.resize(arms, n), site=np.resize(list("abc"), n), w=rng.random(n))
    time, end = rng.weibull(1.4, n) * np.exp(0.4 * frame["arm"]), rng.uniform(0, 3, n)
    return frame.assign(time=np.minimum(time, end).round(2) + 0.01, event=time <= end)


CURRENT, HISTORY = patients(90, 1, [0, 1]), patients(60, 2, [0])


def model_of(terms="x + arm", family="weibull", current=CURRENT, **kwargs):
    return quiet(
        f"Surv(time, event) ~ {terms}", current, {"old": HISTORY}, 0.5, family=family, **kwargs
    )


def curves(*args, **kwargs):
    """Each line by its label in the legend, and the bands."""
    ax = plot_survival(*args, **kwargs)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    plt.close(ax.figure)
    return dict(zip(labels, (line.get_data() for line in ax.lines), strict=True)), ax.collections


def test_kaplan_meier_by_source_and_arm():
    lines, _ = curves(model_of("sex + x + arm"))
    assert list(lines) == ["arm = 0, current (45)", "arm = 0, old (60)", "arm = 1, current (45)"]
    for (times, survival), rows in zip(
        lines.values(), [CURRENT[::2], HISTORY, CURRENT[1::2]], strict=True
    ):
        expected = SurvfuncRight(rows["time"], rows["event"])
        np.testing.assert_allclose(
            survival[np.searchsorted(times, expected.surv_times)], expected.surv_prob, atol=1e-12
        )
    assert len(curves(model_of(), by="site")[0]) == 6
    assert list(curves(model_of("x"))[0]) == ["current (90)", "old (60)"]


def survival_function(model, idata, eta, time):
    name = model.family.name
    if name == "piecewise_exponential":
        at_risk = np.diff(np.minimum([0, *model.family.cuts, np.inf], time))
        baseline = np.exp(draws_of(idata, "log_hazard").reshape(len(eta), -1)) @ at_risk
        return np.exp(-baseline[:, None] * np.exp(eta))
    mean = np.exp(eta + draws_of(idata, "Intercept")[:, None])
    if name == "exponential":
        return stats.expon.sf(time, scale=mean)
    alpha = draws_of(idata, "alpha")[:, None]
    if name == "gamma":
        return stats.gamma.sf(time, alpha, scale=mean / alpha)
    return stats.weibull_min.sf(time, alpha, scale=mean / special.gamma(1 + 1 / alpha))


@pytest.mark.parametrize("family", ["exponential", "weibull", "gamma", "piecewise_exponential"])
def test_a_fitted_curve_averages_over_its_arm(family):
    model = model_of(family=family, link="log")
    idata = model.fit(50, inference_method="direct", random_seed=0)
    lines, bands = curves(model, idata, ci_prob=0.8)
    times, mean = lines["arm = 1, fitted, 80% band"]
    eta = draws_of(idata, "arm")[:, None] + np.outer(draws_of(idata, "x"), CURRENT["x"][1::2])
    expected = survival_function(model, idata, eta, times[30]).mean(axis=1)
    assert mean[0] == pytest.approx(1) and mean[30] == pytest.approx(expected.mean())
    outline = bands[1].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.sort(outline[outline[:, 0] == times[30], 1]), np.quantile(expected, [0.1, 0.9])
    )


def test_the_missing_arm_of_a_single_arm_trial_takes_the_weighted_history():
    model = model_of(current=CURRENT[1::2], case_weights="w")
    idata = model.fit(50, inference_method="direct", random_seed=0)
    lines, _ = curves(model, idata)
    assert "arm = 0, old (60,\nunweighted)" in lines
    times, mean = lines["arm = 0, fitted, 95% band"]
    each = survival_function(model, idata, np.outer(draws_of(idata, "x"), HISTORY["x"]), times[30])
    assert mean[30] == pytest.approx(np.average(each.mean(axis=0), weights=HISTORY["w"]))


@pytest.mark.slow
def test_a_family_that_only_pymc_has(interpreted):
    model = model_of("arm", "wald", link="log")
    values = {"Intercept": 0.1, "arm": 0.4, "lam": 2.0}
    posterior = xr.Dataset({name: (("chain", "draw"), [[value]]) for name, value in values.items()})
    lines, _ = curves(model, make_result({"posterior": posterior, "borrowing": model.borrowing}))
    times, mean = lines["arm = 1, fitted, 95% band"]
    np.testing.assert_allclose(mean, stats.invgauss.sf(times, np.exp(0.5) / 2, scale=2))


def test_what_cannot_be_drawn_is_refused():
    model = model_of()
    idata = model_of("x").fit(10, inference_method="direct")
    left = CURRENT.assign(status=np.where(CURRENT["event"], "none", "left"))
    for arguments, message in [
        ((idata,), "PowerPriorModel first"),
        ((model, idata), "another formula"),
        ((model, None, "x"), "'x' has 150 values"),
        ((model, None, "arms"), "'arms' is missing from the current data"),
        ((quiet("x ~ arm", CURRENT, HISTORY),), "not a time to event"),
        ((quiet("censored(time, status) ~ 1", left, left, 0, family="weibull"),), "left-censored"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            plot_survival(*arguments)
    plt.close("all")
