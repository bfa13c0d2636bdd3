"""Summaries, saved results, sensitivity and plots."""

from pathlib import Path

import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from support import OPT_FORMULA, SAMPLER, counts_frame, draws_of, normal_pair, quiet

from bambi_ppdcpp import (
    CPP,
    BorrowingWarning,
    from_summary,
    plot_borrowing,
    plot_calibration,
    plot_sensitivity,
    sensitivity,
    summarize,
)
from bambi_ppdcpp.diagnostics.group import read_group

NAMES = [r"_cost $\bad{ $", "second / é", "far"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    current, historical = normal_pair(60, 40, shift=0)
    subgroup = historical.assign(y=historical["y"] + 6 * (historical["sex"] == "M"))
    frames = [
        subgroup.set_axis([f"r{i}" for i in range(40)]),
        historical,
        historical.assign(y=historical["y"] + 9),
    ]
    borrow = dict(zip(NAMES, ["ppdcpp-pw", "ppdcpp", CPP(1)], strict=True))
    model = quiet(
        "y ~ x + sex", current, dict(zip(NAMES, frames, strict=True)), borrow, priors="reference"
    )
    return model.fit(inference_method="exact", draws=20, random_seed=0)


def points(ax):
    return np.concatenate([np.asarray(c.get_offsets()) for c in ax.collections])


def test_summary_gives_a_verdict_for_each_study(result):
    table = summarize(result)
    assert table.index.tolist() == NAMES
    assert table["verdict"].tolist() == ["partly borrowed", "borrowed", "discarded"]
    weights = result["borrowing"]["alpha"].to_numpy().reshape(3, 40)
    np.testing.assert_allclose(
        table[["alpha_min", "alpha", "alpha_max"]].T,
        [weights.min(1), weights.mean(1), weights.max(1)],
    )
    np.testing.assert_allclose(table["n_borrowed"], weights.sum(1))
    first, second, third = table["warnings"]
    assert "coverage" in first
    assert "type I error" in second
    assert "coverage" not in second
    assert third == ""
    assert "cost precision" in summarize(quiet("y ~ x", *normal_pair(), 0.03))["warnings"].item()


def test_a_saved_result_gives_the_same_summary_and_plots(result, tmp_path):
    result.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    xr.testing.assert_identical(read_group(loaded), read_group(result))
    pd.testing.assert_frame_equal(summarize(loaded), summarize(result))
    for plot in (plot_borrowing, lambda r: plot_borrowing(r, "sex"), plot_calibration):
        np.testing.assert_array_equal(points(plot(loaded)), points(plot(result)))


def test_a_format_1_file_opens_whole():
    """The file holds the simulated vaccine trial's first 20 rows, and two studies of 10."""
    saved = az.from_netcdf(str(Path(__file__).parents[1] / "data" / "format_1.nc"))
    group, table = read_group(saved), summarize(saved)
    assert group.attrs["format_version"] == 1
    assert table["rule"].tolist() == ["PPDCPP(pointwise=True)", "fixed at 0.25"]
    assert table["n_borrowed"].tolist() == pytest.approx([group["alpha"][:10].sum().item(), 2.5])
    assert len(points(plot_borrowing(saved, "sex"))) == 20
    assert len(points(plot_calibration(saved))) == 10
    assert saved["posterior"]["vaccine"].shape == (1, 5)
    today = quiet("y ~ x", *normal_pair(), "ppdcpp-pw").borrowing
    assert {n: v.dims for n, v in group.variables.items()}.items() <= {
        n: v.dims for n, v in today.variables.items()
    }.items()
    with pytest.raises(ValueError, match="Upgrade"):
        summarize(group.assign_attrs(format_version=2))
    with pytest.raises(ValueError, match="no 'borrowing' group"):
        summarize(xr.DataTree())


def test_plots_show_the_weights_and_print_labels_literally(result):
    group, own = read_group(result), plt.subplots()[1]
    assert plot_borrowing(result, ax=own) is own
    drawn = points(own)
    np.testing.assert_array_equal(drawn[np.argsort(drawn[:, 0]), 1], group["alpha"])
    by_sex = plot_borrowing(result, "sex")
    assert [label.get_text() for label in by_sex.get_xticklabels()] == ["F", "M"]
    assert np.round(by_sex.collections[1].get_offsets()[:, 0]).tolist() == [1] * 20
    np.testing.assert_array_equal(
        points(plot_borrowing(result, kind="p_cm"))[:, 1], group["p_cm_current"].to_numpy().ravel()
    )
    for ax in (own, by_sex, plot_calibration(result)):
        ax.figure.canvas.draw()  # raises if the name is parsed as mathematics
        assert ax.get_legend().get_texts()[0].get_text().startswith(NAMES[0])
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    with pytest.raises(ValueError, match="'x', 'sex'"):
        plot_borrowing(result, "age")


def test_the_analysis_lies_on_its_calibration_curve(opt):
    ax = plot_calibration(quiet(OPT_FORMULA, *opt))
    np.testing.assert_allclose(points(ax), [[0.061313, 0.910552]], atol=1e-6)
    assert np.interp(0.061313, *ax.lines[0].get_data()) == pytest.approx(0.910552, abs=1e-4)
    assert [line.get_xdata()[0] for line in ax.lines[1:3]] == pytest.approx(
        [0.49 / 161**0.5, 0.25], abs=1e-5
    )
    with pytest.raises(ValueError, match="no calibration curve"):
        plot_calibration(quiet(OPT_FORMULA, *opt, 0.5))


def test_tipping_point_and_gain_in_closed_form():
    data = from_summary(20, 0.3, 1.0), from_summary(60, 0.3, 1.0)
    model = quiet("y ~ 1", *data, 0.72, priors="reference", known_sigma=1)
    found = sensitivity(model, "Intercept")
    rows = 20 + 60 * found["weight"]
    np.testing.assert_allclose(found["prob"], stats.norm.cdf(0.3 * np.sqrt(rows)))
    np.testing.assert_allclose(found["upper"], 0.3 + stats.norm.ppf(0.975) / np.sqrt(rows))
    np.testing.assert_allclose(found["ess_gained"], rows - 20, atol=1e-9)
    tipping = ((stats.norm.ppf(0.975) / 0.3) ** 2 - 20) / 60
    assert found["tipping_point"].item() == pytest.approx(tipping)
    assert [line.get_xdata()[0] for line in plot_sensitivity(found).lines[2:]] == pytest.approx(
        [0.72, tipping]
    )
    none = sensitivity(model, "Intercept", ref_val=2)
    assert np.isnan(none["tipping_point"])
    assert none.attrs["direction"] == "less"
    assert "no tipping point" in none.attrs["conclusion"]


def test_the_pointwise_path_runs_through_the_chosen_weights_to_pooling():
    current, historical = normal_pair(shift=1.3)
    model = quiet("y ~ x + arm", current, historical, "ppdcpp-pw", priors="reference")
    found, chosen = sensitivity(model, "x"), model.borrowing["alpha"].to_numpy()
    both = pd.concat([current, historical])
    X = np.c_[np.ones(70), both["x"], both["arm"] == "treated"]
    for weight, rows in [(0, 0 * chosen), (chosen.mean(), chosen), (1, 1 + 0 * chosen)]:
        root = np.sqrt(np.r_[np.ones(40), rows])
        expected = np.linalg.lstsq(X * root[:, None], both["y"] * root)[0][1]
        assert found["mean"].sel(weight=weight, method="nearest") == pytest.approx(expected)


def test_a_loss_of_precision_warns():
    model = quiet("y ~ x", *normal_pair(shift=20), 0.03, priors="reference")
    with pytest.warns(BorrowingWarning, match="cost precision"):
        found = sensitivity(model, "x")
    assert found["ess_gained"].sel(weight=0.03) < 0


def test_binary_sensitivity_matches_the_beta_posterior():
    model = quiet(
        "y ~ 1",
        counts_frame(9, 30),
        counts_frame(10, 80),
        0.5,
        family="bernoulli",
        priors="reference",
    )
    found = sensitivity(model, "Intercept", ref_val=-1.2, direction="greater")
    a, b = 9 + 10 * found["weight"], 21 + 70 * found["weight"]
    np.testing.assert_allclose(found["mean"], special.digamma(a) - special.digamma(b), atol=2e-3)
    np.testing.assert_allclose(found["prob"], stats.beta.sf(special.expit(-1.2), a, b), atol=2e-3)
    np.testing.assert_allclose(
        found["lower"], special.logit(stats.beta.ppf(0.025, a, b)), atol=0.01
    )


def test_gaussian_sensitivity_with_informative_priors_matches_a_grid():
    current, historical = normal_pair(8, 10, shift=2)
    priors = {
        "Intercept": bmb.Prior("Normal", mu=11, sigma=0.7),
        "sigma": bmb.Prior("Exponential", lam=2),
    }
    found = sensitivity(quiet("y ~ 1", current, historical, 0.3, priors=priors), "Intercept").sel(
        weight=0.3
    )
    mu, sigma = np.meshgrid(np.linspace(7, 17, 801), np.linspace(0.05, 8, 801))
    now, past = (
        sum(stats.norm.logpdf(y, mu, sigma) for y in f["y"]) for f in (current, historical)
    )
    mass = special.softmax(now + 0.3 * past + stats.norm.logpdf(mu, 11, 0.7) - 2 * sigma)
    mean = np.sum(mass * mu)
    assert found["mean"].item() == pytest.approx(mean, abs=1e-3)
    assert found["sd"].item() == pytest.approx(np.sqrt(np.sum(mass * (mu - mean) ** 2)), rel=3e-3)


@pytest.mark.slow
def test_reweighting_matches_refits_and_refits_only_where_needed():
    current, historical = normal_pair(40, 80, shift=1.2)

    def fit(weight):
        model = quiet("y ~ x + arm", current, historical, weight, family="t")
        return model, model.fit(draws=2000, **SAMPLER)

    model, idata = fit(0.5)
    found = sensitivity(model, "Intercept", idata, progressbar=False)
    methods = found["method"].to_numpy().tolist()
    assert methods.count("fit") == 1
    assert 1 <= methods.count("refit") <= 6
    assert found["pareto_k"].max() <= 0.5
    for weight in (0, 0.25, 0.7, 1):
        draws, row = draws_of(fit(weight)[1], "Intercept"), found.sel(weight=weight)
        assert abs(row["mean"] - draws.mean()) < 0.2 * draws.std()
        assert row["sd"].item() == pytest.approx(draws.std(), rel=0.15)


def test_sensitivity_refuses_bad_input(result, no_nuts):
    model = quiet("y ~ x + bs(x**3, df=3)", *normal_pair(), 0.5, priors="reference")
    with pytest.raises(ValueError, match="not one parameter.*'Intercept', 'x'"):
        sensitivity(model, "z")
    with pytest.raises(ValueError, match=r"not one parameter.*\[0\]"):
        sensitivity(model, "bs(x ** 3, df=3)")
    with pytest.raises(ValueError, match="not one parameter"):
        sensitivity(model, "x[1]")
    with pytest.raises(TypeError, match="one parameter"):
        sensitivity(model, ["x"])
    with pytest.raises(ValueError, match="fit of another model"):
        sensitivity(model, "x", result)
    with pytest.raises(ValueError, match="weights"):
        sensitivity(model, "x", weights=[2])
    with pytest.raises(TypeError, match="PowerPriorModel first"):
        sensitivity(result, "x")
