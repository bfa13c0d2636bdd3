"""Bambi's and ArviZ's own workflows on a model that borrows."""

import warnings

import arviz as az
import arviz_stats
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy_families import UNIVARIATE, simulate
from support import SAMPLER, assert_same_posterior, draws_of, normal_pair, quiet

from bambi_ppdcpp import sensitivity

FORMULA = "y ~ x + arm"
WIDE = {name: bmb.Prior("Normal", mu=0, sigma=30) for name in ("Intercept", "x", "arm")}


def exact_fit(borrow=0.5, data=None, **kwargs):
    model = quiet(FORMULA, *(data or normal_pair()), borrow, priors="reference", **kwargs)
    return model, model.fit(inference_method="exact", draws=500, random_seed=0)


def means(idata, frame):
    intercept, x, arm = (draws_of(idata, name)[:, None] for name in ("Intercept", "x", "arm"))
    return intercept + x * frame["x"].to_numpy() + arm * (frame["arm"] == "treated").to_numpy()


def test_predictions_cover_the_current_rows_or_new_ones():
    current, historical = normal_pair()
    model, idata = exact_fit()
    model.predict(idata, kind="response")
    assert idata["posterior_predictive"]["y"].shape == (4, 500, 40)
    np.testing.assert_allclose(draws_of(idata, "mu"), means(idata, current).ravel())
    messy = historical.rename(columns={"x": "X "}).assign(arm=historical["arm"].str.upper())
    new = model.predict(idata, data=messy, inplace=False)
    np.testing.assert_allclose(draws_of(new, "mu"), means(idata, historical).ravel())
    assert new["borrowing"]["n_borrowed"].item() == 15


def test_interpret_works_with_a_duplicated_index():
    current, historical = normal_pair()
    model, idata = exact_fit(data=(current.set_axis(["same"] * 40), historical))
    found = bmb.interpret.comparisons(model, idata, contrast="arm", conditional={"x": [4.0, 6.0]})
    table = getattr(found, "summary", found)
    np.testing.assert_allclose(table["estimate"], draws_of(idata, "arm").mean())


def test_graph_shows_the_history():
    assert "historical_likelihood" in exact_fit()[0].graph().source


def test_log_likelihood_is_of_the_current_rows_and_ranks_rules(interpreted):
    current, historical = normal_pair(shift=4)
    fits = {}
    for borrow in ("none", "pool"):
        model, fits[borrow] = exact_fit(borrow, (current, historical))
        model.compute_log_likelihood(fits[borrow])
    idata, sigma = fits["pool"], draws_of(fits["pool"], "sigma")[:, None]
    for frame, result in [
        (current, idata),
        (historical, model.compute_log_likelihood(idata, historical, inplace=False)),
    ]:
        expected = stats.norm.logpdf(frame["y"], means(idata, frame), sigma)
        np.testing.assert_allclose(
            result["log_likelihood"]["y"].to_numpy().reshape(2000, -1), expected
        )
    assert az.compare(fits).index[0] == "none"


def test_log_prior_holds_the_history_and_power_scaling_sees_it(interpreted):
    current, historical = normal_pair(shift=2)
    model, idata = exact_fit(0.5, (current, historical))
    model.compute_log_prior(idata)
    model.compute_log_likelihood(idata)
    sigma = draws_of(idata, "sigma")
    expected = 0.5 * stats.norm.logpdf(
        historical["y"], means(idata, historical), sigma[:, None]
    ).sum(1)
    np.testing.assert_allclose(
        idata["log_prior"]["historical_likelihood"].to_numpy().ravel(), expected
    )
    np.testing.assert_allclose(idata["log_prior"]["sigma"].to_numpy().ravel(), -np.log(sigma))
    tree = idata.to_datatree() if hasattr(idata, "to_datatree") else idata
    with_history = arviz_stats.psense(tree, var_names=["sigma"])["sigma"].item()
    without = arviz_stats.psense(tree, var_names=["sigma"], group_var_names=["sigma"])[
        "sigma"
    ].item()
    assert with_history > 5 * without


def test_the_intercepts_log_prior_is_taken_where_its_prior_sits(interpreted):
    current, historical = normal_pair()
    model = quiet(FORMULA, current, historical, 0.5, priors=WIDE)
    idata = model.fit(inference_method="direct", draws=50, random_seed=0)
    model.compute_log_prior(idata)
    expected = stats.norm.logpdf(means(idata, current).mean(axis=1), 0, 30)
    np.testing.assert_allclose(idata["log_prior"]["Intercept"].to_numpy().ravel(), expected)


def test_prior_predictive_says_which_prior_and_gives_no_warning():
    current, historical = normal_pair()
    model = quiet("y ~ 1", current, historical, 0.5, priors={"Intercept": WIDE["x"], "sigma": 2.0})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        initial = model.prior_predictive(2000, random_seed=0)
        power = model.prior_predictive(2000, random_seed=0, prior="power")
    assert not [w for w in caught if "otential" in str(w.message)]
    variance = 1 / (15 / 4 + 1 / 900)
    laws = {
        "initial": (0, 30),
        "power": (variance * 15 / 4 * historical["y"].mean(), variance**0.5),
    }
    for (name, (mean, sd)), result in zip(laws.items(), (initial, power), strict=True):
        assert result["prior"].attrs["prior"] == result["prior_predictive"].attrs["prior"] == name
        assert result["prior_predictive"]["y"].shape == (1, 2000, 40)
        assert set(result["prior"].data_vars) == {"Intercept", "mu"}
        assert_same_posterior(result["prior"]["Intercept"].to_numpy(), mean, sd)
        assert_same_posterior(result["prior_predictive"]["y"].to_numpy(), mean, np.hypot(sd, 2))


def test_improper_priors_cannot_be_drawn_from():
    model = exact_fit(data=normal_pair(arms=["control"]))[0]
    for prior in ("initial", "power"):
        with pytest.raises(ValueError, match=f"{prior} prior is improper"):
            model.prior_predictive(prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nutpie", "laplace", "vi"])
@pytest.mark.parametrize("priors", [None, "reference"])
def test_other_inference_methods_see_the_history(method, priors):
    current, historical = (f.assign(y=f["y"] - 12) for f in normal_pair(100, 100, shift=1))
    model = quiet("y ~ x", current, historical, "pool", priors=priors)
    both = pd.concat([current, historical])
    expected = np.polyval(np.polyfit(both["x"], both["y"], 1), current["x"].mean())
    if method == "vi":
        result = model.fit(inference_method="vi", n=30_000, random_seed=0, progressbar=False)
        level, borrowing = draws_of(result.sample(2000), "Intercept"), result.borrowing
    else:
        result = model.fit(inference_method=method, **(SAMPLER if method == "nutpie" else {}))
        level = draws_of(result, "Intercept") + draws_of(result, "x") * current["x"].mean()
        borrowing = result["borrowing"]
    assert abs(expected - current["y"].mean()) > 0.3
    assert level.mean() == pytest.approx(expected, abs=0.05)
    assert borrowing["n_borrowed"].item() == 100


@pytest.mark.slow
def test_censored_models_can_be_compared_with_plain_bambi():
    rng = np.random.default_rng(0)
    current, historical = (
        simulate("weibull", 60, rng, mean).assign(s=np.resize(["none", "none", "right"], 60))
        for mean in (1, 4)
    )
    formula = "censored(y, s) ~ x"
    model = quiet(formula, current, historical, "pool", family="weibull")
    idata = model.fit(**SAMPLER)
    model.compute_log_likelihood(idata)
    values = {name: draws_of(idata, name)[:, None] for name in ("Intercept", "x", "alpha")}
    law = UNIVARIATE["weibull"](
        np.exp(values["Intercept"] + values["x"] * current["x"].to_numpy()), values
    )
    expected = np.where(current["s"] == "none", law.logpdf(current["y"]), law.logsf(current["y"]))
    np.testing.assert_allclose(
        idata["log_likelihood"]["censored(y, s)"].to_numpy().reshape(2000, 60), expected
    )
    plain = bmb.Model(formula, current, family="weibull").fit(
        idata_kwargs={"log_likelihood": True}, **SAMPLER
    )
    assert az.compare({"pool": idata, "plain": plain}).index[0] == "plain"


@pytest.mark.slow
def test_a_model_with_historical_only_groups_end_to_end():
    current, historical = normal_pair(60, 60, shift=0.3)
    current["site"], historical["site"] = np.resize([*"abcde"], 60), np.resize([*"defgh"], 60)
    model = quiet("y ~ x + arm + (1|site)", current, historical, 0.5)
    idata = model.fit(target_accept=0.95, **SAMPLER)
    model.predict(idata, kind="response")
    model.compute_log_prior(idata)
    assert idata["posterior_predictive"]["y"].shape == (2, 1000, 60)
    effects = np.concatenate(
        [idata["posterior"][n] for n in ("1|site", "1|site_historical")], axis=-1
    )
    mu = means(idata, historical) + effects.reshape(2000, 8)[:, np.resize(np.arange(3, 8), 60)]
    expected = 0.5 * stats.norm.logpdf(historical["y"], mu, draws_of(idata, "sigma")[:, None]).sum(
        1
    )
    np.testing.assert_allclose(
        idata["log_prior"]["historical_likelihood"].to_numpy().ravel(), expected
    )
    curve = sensitivity(model, "arm", idata, weights=[0.45], progressbar=False)
    assert curve["mean"].sel(weight=0.5) == pytest.approx(draws_of(idata, "arm").mean())


@pytest.mark.slow
def test_one_binomial_row_fits_and_predicts():
    current, historical = pd.DataFrame({"y": [7], "n": [40]}), pd.DataFrame({"y": [44], "n": [535]})
    model = quiet("p(y, n) ~ 1", current, historical, 0.3, family="binomial", priors="reference")
    idata = model.fit(**SAMPLER)
    model.predict(idata, kind="response")
    model.compute_log_likelihood(idata)
    law = stats.beta(7 + 0.3 * 44, 33 + 0.3 * 491)
    assert_same_posterior(draws_of(idata, "p"), law.mean(), law.std())
    assert (
        idata["posterior_predictive"]["p(y, n)"].shape
        == idata["log_likelihood"]["p(y, n)"].shape
        == (2, 1000, 1)
    )


def test_a_proper_prior_can_be_drawn_beside_a_flat_one(interpreted):
    model = quiet(FORMULA, *normal_pair(), 0.5, priors={**WIDE, "arm": bmb.Prior("Flat")})
    draws = model.prior_predictive(1000, ["x"], random_seed=0)["prior"]["x"].to_numpy()
    assert_same_posterior(draws, 0, 30)
