"""Every method with every family and each kind of `share`: a fit, saving, `sensitivity`, plots."""

import pickle

import arviz as az
import cases
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")
METHODS = list(cases.methods("gaussian"))
COMPARE_ROWS = ("ppdcpp", "pointwise", "robust", "cpp", "elastic", "test")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pairings():
    """Each method meets two families under each `share`, and every family is met."""
    for row, method in enumerate(METHODS):
        for turn in range(2):
            for share in ("level", "t"):
                family = cases.ARRAY_FAMILIES[(row + 4 * turn + (share == "t")) % 9]
                quick = turn == 0 and row % 4 == (2 if share == "level" else 1)
                marks = () if quick else (pytest.mark.slow, pytest.mark.longest)
                yield pytest.param(family, method, share, marks=marks)


@pytest.mark.parametrize(("family", "method", "share"), list(pairings()))
def test_a_method_shares_one_quantity_or_says_why_not(no_nuts, tmp_path, family, method, share):
    current, historical = cases.trial(family, 80, 60, shift=0.2)
    if share == "t":
        historical = cases.trial(family, 120, seed=1)[0]
    arguments = cases.formula(family), current, historical, cases.methods(family)[method]
    settings = {"share": share, **cases.settings(family)}
    if (share == "t" and method in COMPARE_ROWS) or cases.is_refused(family, method):
        with pytest.raises(ValueError, match="an effect agrees|normal or binary outcome"):
            quiet(*arguments, **settings)
        return
    before = historical.copy(deep=True)
    model = quiet(*arguments, **settings)
    idata = model.fit(inference_method="direct", random_seed=0)
    table, draws = pp.summarize(idata), draws_of(idata, "t")
    assert 0 <= table["alpha"].item() <= 1
    assert np.isfinite(table[["pull", "estimate", "se"]]).all(axis=None)
    assert np.isfinite(table["informative_weight"].item()) == method.startswith(("robust", "sam"))
    pd.testing.assert_frame_equal(historical, before)

    idata.to_netcdf(str(tmp_path / "fit.nc"))
    saved = az.from_netcdf(str(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(pp.summarize(saved), table)
    assert saved["borrowing"].attrs["share"] == share
    again = pickle.loads(pickle.dumps(model)).fit(inference_method="direct", random_seed=0)
    np.testing.assert_array_equal(draws_of(again, "t"), draws)

    unbiased = pp.sensitivity(model, "t", saved, bias=[0.1], progressbar=False).sel(bias=0)
    assert_same_posterior(draws, unbiased["mean"].item(), unbiased["sd"].item(), 3000)
    curve = pp.sensitivity(model, "t", saved, weights=[], progressbar=False)
    chosen = curve["mean"].sel(weight=curve["chosen_weight"])
    assert chosen == pytest.approx(draws.mean(), abs=0.2 * draws.std())
    assert list(forest(model, saved))[-1].endswith("posterior")


def forest(model, idata=None):
    """The forest plot's lines, as their centres and limits or else as the text that it prints."""
    ax = pp.plot_studies(model, idata)
    texts = zip(ax.get_yticklabels(), ax.child_axes[0].get_yticklabels(), strict=True)
    segments = {lines.get_segments()[0][0, 1]: lines.get_segments()[0] for lines in ax.collections}
    centres = {line.get_ydata()[0]: line.get_xdata()[0] for line in reversed(ax.lines)}
    return {
        label.get_text(): (centres[y], *segments[y][:, 0]) if y in segments else text.get_text()
        for y, (label, text) in zip(ax.get_yticks(), texts, strict=True)
    }


def test_the_forest_plot_of_a_coefficient():
    current = pd.DataFrame({"y": [0, 1.0], "t": [0, 1]})
    adults = pp.from_estimate(pd.Series({"first": 0.5, "second": 1.5}), 0.4, n=[100, np.nan])
    model = quiet("y ~ t", current, adults, "pool", share="t", known_sigma=1, priors="reference")
    z = stats.norm.ppf([0.5, 0.025, 0.975])
    expected = {
        "first (n = 100)": 0.5 + 0.4 * z,
        "second": 1.5 + 0.4 * z,
        "Prior": 1 + z / np.sqrt(12.5),
        "Current data (n = 2)": 1 + np.sqrt(2) * z,
        "Current data, posterior": 1 + z / np.sqrt(13),
    }
    lines = forest(model, model.fit(5000, inference_method="direct", random_seed=0))
    assert list(lines) == list(expected)
    np.testing.assert_allclose(list(lines.values()), list(expected.values()), atol=0.02)


def test_the_forest_plot_of_a_risk_shows_a_study_with_no_events():
    current = cases.totals([3, 9], 20, t=[0, 1])
    history = cases.studies([(0, 30), (8, 40)], t=0)
    lines = forest(quiet("p(r, n) ~ t", current, history, 1, share="level", family="binomial"))
    upper = -np.expm1(-stats.chi2.ppf(0.95, 1) / 60)
    assert lines["s0 (n = 30)"] == pytest.approx((0, 0, upper), abs=1e-3)
    assert lines["s1 (n = 40)"][0] == pytest.approx(0.2, abs=1e-3)
    assert lines["Current controls (n = 20)"][0] == pytest.approx(0.15, abs=1e-3)


def test_the_forest_plot_of_a_finished_prior():
    history = pp.from_prior(pp.MixturePrior("beta", [1], a=[11], b=[32]), t=0)
    current = cases.totals([3, 9], 20, t=[0, 1])
    lines = forest(quiet("p(r, n) ~ t", current, history, 1, share="level", family="binomial"))
    for name in ("historical", "Prior"):
        assert lines[name] == pytest.approx(stats.beta.ppf([0.5, 0.025, 0.975], 11, 32), abs=1e-3)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plots_leave_out_what_a_study_does_not_have():
    current, historical = cases.trial("exponential")
    current, historical = (frame.assign(x=frame["x"] > 0) for frame in (current, historical))
    history = {
        "rows": historical[:50],
        "lacking": historical[50:].drop(columns="x"),
        "paper": pp.from_estimate(0, 0.2, t=0),
    }
    model = quiet(
        "censored(y, s) ~ x + t",
        current,
        history,
        "pool",
        share="level",
        family="exponential",
        case_weights={"rows": pp.Propensity("x")},
    )
    curves = ["t = 0, current (60)", "t = 0, rows (50,\nunweighted)", "t = 0, lacking (30)"]
    assert legend(pp.plot_survival(model)) == [*curves, "t = 1, current (60)"]
    by_x = [text for text in legend(pp.plot_survival(model, by="x")) if "lacking" in text]
    assert by_x == ["x = (missing), lacking (30)"]
    assert legend(pp.plot_borrowing(model, "x"))[1:] == [
        "lacking\n30.0 of 30 borrowed,\nx unknown",
        "paper\nsize unknown,\nx unknown",
    ]
    assert len(pp.plot_balance(model)) == 2
    assert pp.balance(model)["before"].dropna().index.get_level_values("study").tolist() == ["rows"]


def test_a_single_arms_control_curve_is_that_of_its_own_patients():
    current, historical = cases.trial("exponential")
    treated = current[current["t"] == 1]
    model = quiet(
        "censored(y, s) ~ t + x",
        treated,
        historical.drop(columns="x"),
        "pool",
        share="level",
        family="exponential",
    )
    idata = model.fit(100, inference_method="direct", random_seed=0)
    times, fitted = pp.plot_survival(model, idata).lines[1].get_data()
    eta = draws_of(idata, "Intercept") + np.outer(treated["x"], draws_of(idata, "x"))
    assert fitted[40] == pytest.approx(np.exp(-times[40] / np.exp(eta)).mean())


def test_printing_says_what_is_shared_and_its_initial_prior():
    current, history = cases.totals([3, 9], 20, t=[0, 1]), pp.from_estimate(-1, 0.2, t=0)
    text = str(quiet("p(r, n) ~ t", current, history, 1, share="level", family="binomial"))
    sd = 10 / np.sqrt(special.expit(-1) * special.expit(1))
    assert "Shared: the level, which is the mean linear predictor of the current controls" in text
    assert f"Initial prior: Normal(mu: -1, sigma: {sd:.4g}), in place of the prior on Inter" in text
    settings = {"share": "t", "family": "binomial", "priors": "reference"}
    text = str(quiet("p(r, n) ~ t", current, pp.from_estimate(1, 0.2), 1, **settings))
    assert "Shared: the coefficient t\n Initial prior: Flat()\n" in text


def test_a_fit_under_another_share_or_estimate_is_refused():
    current, historical = cases.trial("gaussian")
    model = quiet("y ~ t", current, historical, "pool", share="level")
    other = quiet("y ~ t", current, historical, "pool").fit(10, inference_method="direct")
    with pytest.raises(ValueError, match="another `share`"):
        pp.sensitivity(model, "t", other)
    first, second = (quiet("y ~ t", current, pp.from_estimate(k, 1), 1, share="t") for k in (0, 1))
    with pytest.raises(ValueError, match="other published results"):
        pp.plot_studies(first, second.fit(10, inference_method="direct"))
