"""The model's arguments, its log-density, and the exact posterior."""

import warnings

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import (
    OPT_FORMULA,
    SAMPLER,
    alpha,
    assert_same_posterior,
    draws_of,
    normal_frame,
    normal_pair,
    quiet,
    random_point,
)

import bambi_ppdcpp
from bambi_ppdcpp import PPDCPP, BorrowingWarning, PowerPriorModel, datasets

FORMULA = "y ~ x + arm"


def design(frame):
    return np.c_[np.ones(len(frame)), frame["x"], frame["arm"] == "treated"]


def test_public_names_are_the_promised_ones():
    assert set(bambi_ppdcpp.__all__) == {
        *("PowerPriorModel", "BorrowingWarning", "Calibration", "Comparison", "Rule"),
        *("PPDCPP", "CPP", "ElasticPP", "TestThenPool", "EmpiricalBayes", "Normalized"),
        *("summarize", "sensitivity", "from_summary", "datasets", "planning", "__version__"),
        *("plot_borrowing", "plot_calibration", "plot_sensitivity", "plot_studies"),
        *("plot_operating_characteristics", "report"),
        *("MetaAnalytic", "Commensurate", "Robust", "SAM", "MixturePrior"),
        *("from_estimate", "from_prior", "Estimand", "estimate"),
        *("PiecewiseExponential", "Propensity", "balance", "plot_balance", "plot_survival"),
    }


def test_headline_call_is_silent_and_describes_itself():
    current, historical = datasets.vaccine_trial()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = PowerPriorModel("y ~ sex + age + vaccine", current, historical, borrow="ppdcpp-pw")
    assert isinstance(model, bmb.Model)
    assert current.attrs["simulated"]
    text = str(model)
    assert text.startswith(str(bmb.Model("y ~ sex + age + vaccine", current)).rstrip())
    for part in ("PPDCPP(pointwise=True)", "p_CM: 0.", "α: 0.", "Rows borrowed"):
        assert part in text


@pytest.mark.parametrize("known", [None, 0.7, (0.7, 1.9)])
def test_log_density_equals_scipy(interpreted, known):
    current, historical = normal_pair()
    weights = np.linspace(0, 1, 30)
    model = quiet(FORMULA, current, historical, weights, priors="reference", known_sigma=known)
    point, values = random_point(model)
    beta = np.r_[values["Intercept"], values["x"], values["arm"]]
    beta[0] -= design(current)[:, 1:].mean(axis=0) @ beta[1:]
    s_c, s_h = np.broadcast_to(values["sigma"] if known is None else known, 2)
    expected = stats.norm.logpdf(current["y"], design(current) @ beta, s_c).sum()
    expected += weights @ stats.norm.logpdf(historical["y"], design(historical) @ beta, s_h)
    expected -= np.log(s_c) if known is None else 0
    assert model.backend.model.compile_logp(jacobian=False)(point) == pytest.approx(
        expected, rel=1e-11
    )


@pytest.mark.parametrize(
    "formula", ["y ~ scale(x) * arm", "y ~ bs(x, df=4) + arm:sex", "y ~ poly(x, 2) + (x|sex)"]
)
def test_no_weight_is_plain_bambi_however_wild_the_history(interpreted, formula):
    current, historical = normal_pair()
    wild = historical.assign(y=historical["y"] * 1e12, x=historical["x"] * -1e4)
    ours, plain = quiet(formula, current, wild, "none"), bmb.Model(formula, current)
    point, _ = random_point(ours)
    plain.build()
    assert set(ours.backend.model.named_vars) == set(plain.backend.model.named_vars)
    assert ours.backend.model.compile_logp()(point) == plain.backend.model.compile_logp()(point)


def test_history_keeps_the_current_state_of_transforms():
    current, historical = normal_pair()
    historical["x"] += 1
    by_hand = (
        f.assign(x=(f["x"] - current["x"].mean()) / current["x"].std(ddof=0))
        for f in (current, historical)
    )
    fits = [
        quiet(formula, *data, 0.5, priors="reference").fit(inference_method="exact", random_seed=0)
        for formula, data in [("y ~ scale(x)", (current, historical)), ("y ~ x", by_hand)]
    ]
    assert draws_of(fits[0], "scale(x)").mean() == pytest.approx(
        draws_of(fits[1], "x").mean(), abs=0.02
    )


@pytest.mark.parametrize("known", [None, (0.8, 1.3)])
def test_exact_draws_follow_weighted_least_squares(known):
    current, historical = normal_pair(n=9, m=6)
    model = quiet(FORMULA, current, historical, 0.4, priors="reference", known_sigma=known)
    idata = model.fit(inference_method="exact", draws=5000, random_seed=0)
    s_c, s_h = known or (1, 1)
    X, y = np.r_[design(current), design(historical)], np.r_[current["y"], historical["y"]]
    w = np.r_[np.full(9, s_c**-2.0), np.full(6, 0.4 / s_h**2)]
    covariance = np.linalg.inv(X.T * w @ X)
    beta = covariance @ (X.T * w @ y)
    rss, df = w @ (y - X @ beta) ** 2, 9 + 0.4 * 6 - 3
    for name, mean, variance in zip(
        ["Intercept", "x", "arm"], beta, np.diag(covariance), strict=True
    ):
        law = (
            stats.norm(mean, variance**0.5)
            if known
            else stats.t(df, mean, (variance * rss / df) ** 0.5)
        )
        assert stats.kstest(draws_of(idata, name), law.cdf).pvalue > 1e-4
    if known:
        assert "sigma" not in idata["posterior"]
    else:
        assert stats.kstest(rss / draws_of(idata, "sigma") ** 2, stats.chi2(df).cdf).pvalue > 1e-4
    assert not model.built


@pytest.mark.slow
def test_nuts_and_exact_agree_and_look_alike(opt):
    model = quiet(OPT_FORMULA, *opt, "ppdcpp-pw", priors="reference")
    model.set_alias({"Group": "effect", "sigma": "noise"})
    nuts, exact = (
        model.fit(**SAMPLER),
        model.fit(inference_method="exact", draws=20_000, random_seed=0),
    )
    assert type(nuts) is type(exact)
    assert set(nuts["posterior"].data_vars) == set(exact["posterior"].data_vars)
    for name in exact["posterior"].data_vars:
        assert nuts["posterior"][name].dims == exact["posterior"][name].dims
        assert_same_posterior(
            draws_of(nuts, name), draws_of(exact, name).mean(), draws_of(exact, name).std()
        )
    assert list(az.summary(exact).index) == list(az.summary(nuts).index)
    np.testing.assert_array_equal(
        nuts["observed_data"]["Birthweight"], exact["observed_data"]["Birthweight"]
    )
    np.testing.assert_array_equal(nuts["borrowing"]["alpha"], model.borrowing["alpha"])


def test_exact_needs_the_reference_prior_and_known_arguments():
    with pytest.raises(ValueError, match="priors='reference'"):
        quiet(FORMULA, *normal_pair()).fit(inference_method="exact")
    with pytest.raises(TypeError, match="drawz"):
        quiet(FORMULA, *normal_pair(), priors="reference").fit(inference_method="exact", drawz=3)


def test_a_fixed_sigma_prior_is_a_known_sigma():
    data = normal_pair()
    expected = alpha(FORMULA, *data, known_sigma=0.5)
    np.testing.assert_array_equal(alpha(FORMULA, *data, priors={"sigma": 0.5}), expected)
    model = quiet(FORMULA, *data)
    assert abs(model.borrowing["alpha"][0] - expected[0]) > 0.01
    model.set_priors({"sigma": 0.5})
    np.testing.assert_array_equal(model.borrowing["alpha"], expected)


def test_each_study_is_weighed_alone_and_the_cap_covers_all():
    rng = np.random.default_rng(0)
    current = normal_frame(rng, 40)
    studies = {"a": normal_frame(rng, 50), "b": normal_frame(rng, 30, 1, arms=["control"])}
    alone = np.concatenate([alpha(FORMULA, current, frame) for frame in studies.values()])
    with pytest.warns(BorrowingWarning, match="max_borrowed"):
        found = PowerPriorModel(FORMULA, current, studies).borrowing
    np.testing.assert_array_equal(found["alpha"], alone)
    assert found["n_comparable"].to_numpy().tolist() == [40, 20]
    assert found["historical_study"].to_numpy().tolist() == ["a"] * 50 + ["b"] * 30
    for cap, rows in [("current", 40), (10, 10), (1000, alone.sum())]:
        capped = quiet(FORMULA, current, studies, max_borrowed=cap).borrowing
        np.testing.assert_allclose(capped["alpha"], alone * rows / alone.sum())
        np.testing.assert_array_equal(capped["alpha_raw"], found["alpha_raw"])


def test_borrow_by_study_and_by_row():
    current, historical = normal_pair()
    mixed = {"study_1": "pool", "study_2": np.linspace(0, 1, 30)}
    expected = np.r_[np.ones(30), np.linspace(0, 1, 30)]
    np.testing.assert_array_equal(alpha(FORMULA, current, [historical] * 2, mixed), expected)
    np.testing.assert_array_equal(alpha(FORMULA, current, [historical] * 2, expected), expected)


def test_the_borrowing_group_cannot_be_changed_from_outside():
    model = quiet(FORMULA, *normal_pair(), 0.5)
    model.borrowing["alpha"].to_numpy()[:] = 1
    assert (model.borrowing["alpha"] == 0.5).all()


def test_a_formula_sees_the_callers_names():
    data = normal_pair()
    knots, wave = [4.0, 6.0], lambda v: np.sin(v)  # noqa: F841
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BorrowingWarning)
        own = PowerPriorModel("np.log(y) ~ bs(x, knots=knots) + wave(x):arm", *data, "none")
    assert "wave(x):arm" in str(own)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"borrow": "ppd"}, ValueError, "Unknown borrow.*'ppdcpp-pw'"),
        ({"borrow": 1.2}, ValueError, r"outside \[0, 1\]"),
        ({"borrow": float("nan")}, ValueError, r"outside \[0, 1\]"),
        ({"borrow": [0.5] * 29 + [-1]}, ValueError, r"outside \[0, 1\].*-1"),
        ({"borrow": [0.5] * 3}, ValueError, "30 rows"),
        ({"borrow": True}, TypeError, "must be a name"),
        ({"borrow": PPDCPP}, TypeError, "instance"),
        ({"borrow": {"other": 1}}, ValueError, "'historical'"),
        ({"max_borrowed": -1}, ValueError, "max_borrowed"),
        ({"max_borrowed": "all"}, ValueError, "'current'"),
        ({"known_sigma": 0}, ValueError, "known_sigma"),
        ({"known_sigma": (1, 2, 3)}, ValueError, "current, historical"),
        ({"known_sigma": 1, "priors": {"sigma": 2}}, ValueError, "disagree"),
        ({"known_sigma": 1, "family": "t"}, ValueError, "Gaussian family"),
        ({"priors": "flat"}, ValueError, "'reference'"),
        ({"borrow": "ppdcpp-thm-lik", "family": "t"}, ValueError, "closed form"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        quiet(FORMULA, *normal_pair(), **arguments)


def test_data_that_allow_no_p_cm():
    current, historical = normal_pair()
    with pytest.raises(ValueError, match="Too few rows in the historical data"):
        quiet(FORMULA, current, historical[:3])
    with pytest.raises(ValueError, match="Too few rows: with 3 current rows"):
        quiet("y ~ 1", current[:3], historical)
    with pytest.raises(ValueError, match="Zero residual variance in the historical data"):
        quiet(FORMULA, current, historical.assign(y=2 * historical["x"]))
    with pytest.raises(ValueError, match="Zero residual variance in the current data"):
        quiet(FORMULA, current.assign(y=1.0), historical)
    with pytest.raises(ValueError, match="No current row is comparable.*separated by 'x',"):
        quiet(FORMULA, current, historical.assign(x=3.0))
    fixed = quiet(FORMULA, current, historical[:1], 0.5).borrowing
    assert np.isnan(fixed["p_cm"].item())
    assert fixed["n_borrowed"].item() == 0.5


def test_an_improper_posterior_is_refused():
    exact = pd.DataFrame({"y": [1.0, 2, 3, 4], "x": [1.0, 2, 3, 4]})
    model = quiet("y ~ x", exact, exact, "pool", priors="reference")
    for method in ("exact", "pymc"):
        with pytest.raises(ValueError, match="zero residual variance"):
            model.fit(inference_method=method)


def test_clashing_names_unreadable_formulas_and_incomplete_new_data():
    frames = [frame.assign(sigma=frame["x"]) for frame in normal_pair()]
    with pytest.raises(ValueError, match="'sigma' is used twice"):
        quiet("y ~ sigma", *frames, priors="reference").fit(inference_method="exact")
    with pytest.raises(ValueError, match="cannot be read"):
        quiet("~ x", *frames)
    model = quiet(FORMULA, *frames, priors="reference")
    with pytest.raises(ValueError, match="'x' is missing from the new data"):
        model.predict(model.fit(inference_method="exact"), data=frames[0][["arm"]])
