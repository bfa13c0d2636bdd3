"""One shared quantity in PyMC's model: its density, NUTS, and the models that only NUTS can fit."""

import pickle

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import SAMPLER, assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp.backend.sampling import NutsSampler

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")


def normal(mu, sigma):
    return bmb.Prior("Normal", mu=mu, sigma=sigma)


def level_of(group, current):
    x = current.loc[current["t"] == 0, "x"].mean()
    return (group["Intercept"] + x * group["x"]).to_numpy().ravel()


def robust_level(**priors):
    current = cases.trial("gaussian", 40)[0]
    rule = pp.Robust("pool", 0.3, normal(1, 2))
    history = pp.from_estimate(0.2, 0.1, t=0)
    priors = {"Intercept": normal(0, 30), **priors}
    return current, quiet("y ~ t + x", current, history, rule, share="level", priors=priors)


def test_the_log_prior_has_the_mixture_in_place_of_the_intercepts(interpreted):
    current, model = robust_level()
    idata = model.fit(50, inference_method="direct", random_seed=0)
    model.build()
    model.compute_log_prior(idata)
    q = level_of(idata["posterior"], current)
    expected = np.log(0.7 * stats.norm.pdf(q, 0.2, 0.1) + 0.3 * stats.norm.pdf(q, 1, 2))
    total = idata["log_prior"]["historical_likelihood"] + idata["log_prior"]["Intercept"]
    np.testing.assert_allclose(total.to_numpy().ravel(), expected, atol=1e-3)


@pytest.mark.slow
def test_prior_draws_of_the_level_follow_its_prior():
    current, model = robust_level(x=normal(3, 1))
    model.build()
    mixture = pp.MixturePrior("normal", [0.7, 0.3], mu=[0.2, 1], sigma=[0.1, 2])
    for prior, cdf in {"power": mixture.cdf, "initial": stats.norm(0, 30).cdf}.items():
        idata = model.prior_predictive(2000, random_seed=0, prior=prior)
        outcomes = idata["prior_predictive"]["y"].to_numpy()[0][:, current["t"] == 0]
        means = idata["prior"]["mu"].to_numpy()[0][:, current["t"] == 0]
        assert stats.kstest(means.mean(axis=1), cdf).statistic < 0.04
        assert stats.kstest(np.ravel(idata["prior"]["x"]), stats.norm(3, 1).cdf).statistic < 0.04
        assert abs(np.median(outcomes - means)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "rule", "arms"),
    [
        ("piecewise_exponential", pp.Robust(pp.MetaAnalytic()), (0, 1)),
        pytest.param("bernoulli", pp.Commensurate(sd=0.2), (1,), marks=pytest.mark.longest),
    ],
)
def test_nuts_agrees_with_direct(family, rule, arms):
    current, historical = cases.trial(family, shift=0.3)
    history = [historical[:50], historical[50:].drop(columns="x")]
    current = current[current["t"].isin(arms)].assign(x=lambda frame: frame["x"] + 0.5)
    model = quiet(cases.formula(family), current, history, rule, share="level", family=family)
    nuts, direct = model.fit(**SAMPLER), model.fit(5000, inference_method="direct", random_seed=0)
    assert set(nuts["posterior"].data_vars) == set(direct["posterior"].data_vars)
    for name in {"t", "x", "tau"} & set(direct["posterior"].data_vars):
        draws = draws_of(direct, name)
        assert_same_posterior(draws_of(nuts, name), draws.mean(), draws.std())


@pytest.mark.slow
@pytest.mark.longest
def test_the_laplace_approximation_uses_the_shared_prior():
    current = cases.trial("gaussian", 200)[0]
    settings = {"share": "t", "known_sigma": 1}
    model = quiet("y ~ t", current, pp.from_estimate(0, 0.1), "pool", **settings)
    draws = draws_of(model.fit(inference_method="direct", random_seed=0), "t")
    laplace = model.fit(inference_method="laplace", random_seed=0)
    assert_same_posterior(draws_of(laplace, "t"), draws.mean(), draws.std())


@pytest.mark.parametrize(("events", "n"), [(1, 12), (5, 50)])
def test_a_mixtures_weight_from_draws_allows_for_skew(monkeypatch, events, n):
    """Exact draws stand in for NUTS, which a Laplace prior on the effect calls for."""
    rng = np.random.default_rng(0)
    draws = np.column_stack([special.logit(rng.beta(events, n - events, 6000)), rng.random(6000)])
    monkeypatch.setattr(NutsSampler, "current_draws", lambda *args: (draws, []))
    priors = {"Intercept": bmb.Prior("Flat"), "t": bmb.Prior("Laplace", mu=0, b=100)}
    se, q = np.sqrt(1 / events + 1 / (n - events)), np.linspace(-30, 10, 8001)
    likelihood = stats.binom.pmf(events, n, special.expit(q))
    for conflict in (-3, 2.5, 3):
        estimate = special.logit(events / n) + conflict * se
        model = quiet(
            "p(r, n) ~ t",
            cases.totals([events, events], n, t=[0, 1]),
            pp.from_estimate(estimate, se / 3, t=0),
            pp.Robust("pool", 0.5, normal(0, 3)),
            share="level",
            family="binomial",
            priors=priors,
        )
        informative, vague = stats.norm.pdf(q, [[estimate], [0]], [[se / 3], [3]]) @ likelihood
        expected = informative / (informative + vague)
        assert model.borrowing["informative_weight"] == pytest.approx(expected, abs=0.04)


def visits(rng, arms, n, shift=0.0, slope=0.3):
    """Three visits for each patient, whose own effect has an SD of 0.8."""
    patient, visit = np.repeat(np.arange(n), 3), np.tile([-1, 0, 1], n)
    t = np.resize(arms, n)[patient]
    mean = shift + slope * visit + 0.5 * t + rng.normal(0, 0.8, n)[patient]
    return pd.DataFrame(
        {"id": patient + 100 * len(arms), "t": t, "v": visit, "y": rng.normal(mean)}
    )


@pytest.mark.slow
@pytest.mark.longest
def test_a_mixed_model_is_the_analysis_of_its_patients_means():
    """With σ and the patients' SD all but known, each patient's mean has a known variance."""
    rng = np.random.default_rng(0)
    current, historical = visits(rng, [0, 1], 30), visits(rng, [0], 60, shift=0.7, slope=-2)
    rule, flat = pp.Robust("pool", 0.3, normal(0, 1)), normal(0, 20)
    priors = {"Intercept": flat, "t": flat}
    spread = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("LogNormal", mu=np.log(0.8), sigma=0.001))
    mixed = quiet(
        "y ~ t + v + (1|id)",
        current,
        historical,
        rule,
        share="level",
        known_sigma=1,
        priors=priors | {"1|id": spread},
    )
    means = (frame.groupby("id").mean() for frame in (current, historical))
    sd = np.sqrt(0.8**2 + 1 / 3)
    plain = quiet("y ~ t", *means, rule, share="level", known_sigma=sd, priors=priors)
    assert 0.1 < plain.borrowing["informative_weight"] < 0.9
    for name, tolerance in {"estimate": 0.015, "se": 0.01, "informative_weight": 0.06}.items():
        expected = plain.borrowing[name].item()
        assert mixed.borrowing[name].item() == pytest.approx(expected, abs=tolerance)

    idata = pickle.loads(pickle.dumps(mixed)).fit(2000, **SAMPLER)
    slope = np.polyfit(current["v"], current["y"], 1)[0]  # the history's time course is not shared
    assert_same_posterior(draws_of(idata, "v"), slope, 1 / np.sqrt(60))
    for quantity, options in [("t", {"weights": [0.9]}), (pp.Estimand("t"), {"bias": [0.5]})]:
        curve = pp.sensitivity(mixed, quantity, idata, progressbar=False, **options)
        expected = pp.sensitivity(plain, "t", **options)
        np.testing.assert_allclose(curve["mean"], expected["mean"], atol=0.06)
        np.testing.assert_allclose(curve["sd"], expected["sd"], rtol=0.1)
        assert {"fit", "reweighted"} <= set(curve["method"].values)
    assert len(pp.plot_studies(mixed, idata).get_yticks()) == 5


@pytest.mark.slow
@pytest.mark.longest
def test_an_ordinal_level_is_the_log_odds_averaged_over_the_thresholds():
    def arm(t, counts):
        grades = pd.Categorical(np.repeat([0, 1, 2], counts), ordered=True)
        return pd.DataFrame({"t": t, "y": grades})

    current = pd.concat([arm(0, [15, 15, 10]), arm(1, [8, 14, 18])], ignore_index=True)
    history = arm(0, [60, 120, 120])
    model = quiet("y ~ t", current, history, "pool", share="level", family="cumulative")
    # Each threshold is a cumulative log odds, and the delta method gives their covariance.
    below = np.array([0.2, 0.6])
    covariance = np.minimum.outer(below, below) - np.outer(below, below)
    slopes = 0.5 / (below * (1 - below))
    estimate, se = -special.logit(below).mean(), np.sqrt(slopes @ covariance @ slopes / 300)
    assert model.borrowing["estimate"].item() == pytest.approx(estimate, abs=0.15 * se)
    assert model.borrowing["se"].item() == pytest.approx(se, rel=0.06)

    rng = np.random.default_rng(0)
    q, gap, effect = rng.uniform([0.2, 0.7, -1.5], [1.3, 3, 2], (200_000, 3)).T
    log_weights = stats.norm.logpdf(q, estimate, se)
    for t, counts in {0: [15, 15, 10], 1: [8, 14, 18]}.items():
        first, second = (special.expit(side * gap / 2 - q - t * effect) for side in (-1, 1))
        log_weights += counts @ np.log([first, second - first, 1 - second])
    prior = model.components["p"].terms["t"].prior.args
    weights = special.softmax(log_weights + stats.norm.logpdf(effect, prior["mu"], prior["sigma"]))
    mean = weights @ effect
    sd = np.sqrt(weights @ (effect - mean) ** 2)
    assert_same_posterior(draws_of(model.fit(**SAMPLER), "t"), mean, sd)


def test_a_formula_for_sigma_does_not_change_whose_level_is_shared(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(1000, 2))
    monkeypatch.setattr(NutsSampler, "current_draws", lambda *args: (draws, []))
    current, history = cases.trial("gaussian")[0], pp.from_estimate(0, 0.1, t=0)
    model = quiet(bmb.Formula("y ~ t", "sigma ~ x"), current, history, "pool", share="level")
    assert model.borrowing["n_comparable"] == 60


@pytest.mark.slow
@pytest.mark.longest
def test_sensitivity_refits_only_where_reweighting_fails():
    """A very wide Laplace prior on the slope calls for NUTS, and changes nothing else."""
    current, history = cases.trial("gaussian", 40)[0], pp.from_estimate(1.3, 0.1)
    rule = pp.Robust("pool", 0.1, normal(0, 2))
    by_nuts, on_arrays = (
        quiet("y ~ t + x", current, history, rule, share="t", known_sigma=1, priors={"x": prior})
        for prior in (bmb.Prior("Laplace", mu=0, b=100), normal(0, 100))
    )
    curve, expected = (pp.sensitivity(m, "t", progressbar=False) for m in (by_nuts, on_arrays))
    assert 1 <= np.sum(curve["method"] == "refit") <= 2
    np.testing.assert_allclose(curve["mean"], expected["mean"], atol=0.05)
    np.testing.assert_allclose(curve["sd"], expected["sd"], rtol=0.1)
