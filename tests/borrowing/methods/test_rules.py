"""The rival rules, against SciPy, closed forms and quadrature."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import (
    SAMPLER,
    alpha,
    assert_same_posterior,
    counts_frame,
    draws_of,
    history_term,
    normal_pair,
    quiet,
)

from bambi_ppdcpp import (
    CPP,
    ElasticPP,
    EmpiricalBayes,
    Normalized,
    TestThenPool,
    from_summary,
    sensitivity,
    summarize,
)
from bambi_ppdcpp.posterior import importance

RIVALS = [CPP(1.0), ElasticPP(1.0), TestThenPool(1.0), EmpiricalBayes()]


def samples(shift=0.3, n=40, m=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.normal(shift, 1, n)}), pd.DataFrame({"y": rng.normal(0, 1, m)})


def simulated(statistic, historical, shift, n=40):
    new = np.random.default_rng(1).normal(historical.mean() + shift, historical.std(), (4000, n))
    return np.abs(statistic(new, historical.to_numpy()[None], axis=1).statistic)


@pytest.mark.slow
@pytest.mark.longest
def test_cpp_matches_scipys_ks():
    current, historical = samples()
    found = quiet("y ~ 1", current, historical, CPP(0.8)).borrowing
    factor = 60**0.25

    def ks(a, b, axis):
        return stats.ks_2samp(a, b, axis=axis, method="asymp")

    assert found["score"].item() == pytest.approx(
        factor * ks(current["y"], historical["y"], 0).statistic
    )
    none, *both = (np.median(simulated(ks, historical["y"], shift)) for shift in (0, 0.8, -0.8))
    # The distance moves in steps of 1/120.
    assert found["s_congruent"].item() / factor == pytest.approx(none, abs=1.1 / 120)
    assert found["s_incongruent"].item() / factor == pytest.approx(min(both), abs=1.1 / 120)
    position = np.log(found["score"] / found["s_congruent"]) / np.log(
        found["s_incongruent"] / found["s_congruent"]
    )
    assert found["alpha_raw"][0] == pytest.approx(
        special.expit(np.log(99) * (1 - 2 * position.item()))
    )


def test_elastic_matches_scipys_t():
    current, historical = samples()
    found = quiet("y ~ 1", current, historical, ElasticPP(0.8, 0.9, 0.1)).borrowing
    factor, y = 60**-0.25, historical["y"]
    assert found["score"].item() == pytest.approx(
        factor * abs(stats.ttest_ind(current["y"], y).statistic)
    )
    none, *both = (simulated(stats.ttest_ind, y, shift) for shift in (0, 0.8, -0.8))
    assert found["s_congruent"].item() == pytest.approx(factor * np.quantile(none, 0.9), rel=0.05)
    assert found["s_incongruent"].item() == pytest.approx(factor * np.quantile(both, 0.1), rel=0.03)
    with pytest.raises(ValueError, match="incongruent anchor is not above"):
        quiet("y ~ 1", current, historical, ElasticPP(0.1))


@pytest.mark.parametrize("aggregated", [False, True])
def test_binary_statistics_and_anchors(aggregated):
    rows = counts_frame(20, 50), counts_frame(24, 80)
    totals = pd.DataFrame({"y": [20], "n": 50}), pd.DataFrame({"y": [24], "n": 80})
    arguments = ("p(y, n) ~ 1", *totals) if aggregated else ("y ~ 1", *rows)
    family = "binomial" if aggregated else "bernoulli"
    cpp, elastic = (
        quiet(*arguments, r, family=family).borrowing for r in (CPP(0.2), ElasticPP(0.2))
    )
    assert cpp["score"].item() == pytest.approx(80**0.25 * 0.1)
    assert cpp["s_incongruent"].item() == pytest.approx(80**0.25 * 0.2, rel=1e-6)
    t = stats.ttest_ind(rows[0]["y"], rows[1]["y"]).statistic
    assert elastic["score"].item() == pytest.approx(80**-0.25 * t)


@pytest.mark.parametrize("rule", [CPP(0.2), ElasticPP(0.2), TestThenPool(0.2), EmpiricalBayes()])
def test_zero_events_give_a_sound_answer(rule):
    none = counts_frame(0, 60)
    assert alpha("y ~ 1", none, none, rule, family="bernoulli")[0] > 0.99
    assert alpha("y ~ 1", counts_frame(30, 60), none, rule, family="bernoulli")[0] < 0.01


def test_residuals_are_from_the_historical_fit():
    current, historical = normal_pair(arms=["control"])
    line = np.polyfit(historical["x"], historical["y"], 1)
    controls = current[current["arm"] == "control"]
    now, past = (f["y"] - np.polyval(line, f["x"]) for f in (controls, historical))
    cpp, elastic = (
        quiet("y ~ x + arm", current, historical, r).borrowing["score"] for r in RIVALS[:2]
    )
    assert cpp.item() == pytest.approx(30**0.25 * stats.ks_2samp(now, past).statistic)
    assert elastic.item() == pytest.approx(30**-0.25 * abs(stats.ttest_ind(now, past).statistic))


@pytest.mark.parametrize("margin", [0.2, 0.45, 0.8])
def test_test_then_pool_is_two_one_sided_t_tests(margin):
    current, historical = samples()
    p = max(
        stats.ttest_ind(current["y"] + margin, historical["y"], alternative="greater").pvalue,
        stats.ttest_ind(current["y"] - margin, historical["y"], alternative="less").pvalue,
    )
    found = quiet("y ~ 1", current, historical, TestThenPool(margin)).borrowing
    assert found["p_equivalence"].item() == pytest.approx(p)
    assert (found["alpha"] == (p < 0.05)).all()


def test_test_then_pool_for_risks():
    found = quiet(
        "y ~ 1", counts_frame(20, 50), counts_frame(24, 80), TestThenPool(0.25), family="bernoulli"
    )
    a, b = 21 / 52, 25 / 82
    expected = stats.norm.cdf(a - b - 0.25, 0, np.sqrt(a * (1 - a) / 52 + b * (1 - b) / 82))
    assert found.borrowing["p_equivalence"].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("d", [0.0, 0.1, 0.2, 0.25, 1.0, 30.0])
def test_empirical_bayes_closed_form(d):
    data = from_summary(40, d, 1.0), from_summary(60, 0.0, 1.0)
    expected = min(1, (1 / 60) / (d**2 - 1 / 40)) if d**2 > 1 / 40 else 1
    found = alpha("y ~ 1", *data, EmpiricalBayes(), known_sigma=1, priors="reference")
    assert found[0] == pytest.approx(expected, rel=1e-5)


def on_a_grid(case):
    """A two-parameter model, with its log prior and two log-likelihoods on a fine grid."""
    rng = np.random.default_rng(0)
    normal = bmb.Prior("Normal", mu=0, sigma=2)
    if case.startswith("gaussian"):
        frames = samples(0.7, 15, 20)
        mu, log_sigma = np.meshgrid(np.linspace(-14, 14, 1401), np.linspace(-9, 4, 651))
        sigma = np.exp(log_sigma)
        log_prior = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(sigma, 0, 2) + log_sigma
        settings = {"priors": {"Intercept": normal, "sigma": bmb.Prior("HalfNormal", sigma=2)}}
        if case == "gaussian reference":
            log_prior, settings = 0 * mu, {"priors": "reference"}
        logs = [sum(stats.norm.logpdf(y, mu, sigma) for y in f["y"]) for f in frames]
        return ("y ~ 1", *frames), settings, log_prior, *logs
    frames = [pd.DataFrame({"x": np.resize([-1.0, 0, 1], n)}) for n in (30, 45)]
    a, b = np.meshgrid(*[np.linspace(-12, 12, 801)] * 2)
    logs = []
    for frame, level in zip(frames, (0.8, -0.2 if case == "poisson" else -1.5), strict=True):

        def law(eta):
            return (
                stats.poisson(np.exp(eta))
                if case == "poisson"
                else stats.bernoulli(special.expit(eta))
            )

        frame["y"] = law(level + 0.5 * frame["x"]).rvs(random_state=rng)
        logs.append(sum(k * law(a + b * x).logpmf(y) for (x, y), k in frame.value_counts().items()))
    settings = {"family": case, "priors": {"Intercept": normal, "x": normal}}
    return (
        ("y ~ x", *frames),
        settings,
        stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b, 0, 2),
        *logs,
    )


@pytest.mark.parametrize("case", ["gaussian", "gaussian reference", "bernoulli", "poisson"])
def test_empirical_bayes_maximises_the_marginal_likelihood(case):
    arguments, settings, prior, now, past = on_a_grid(case)
    best = optimize.minimize_scalar(
        lambda w: special.logsumexp(prior + w * past) - special.logsumexp(prior + w * past + now),
        bounds=(0.15 if "reference" in case else 0, 1),
    )
    assert 0.005 < best.x < 0.9
    assert alpha(*arguments, EmpiricalBayes(), **settings)[0] == pytest.approx(best.x, rel=0.03)


def log_constant(model, weight):
    return model.analysis.mixture[0].hyperparameter.log_constant(np.full((1, 1), weight)).item()


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("case", ["gaussian", "bernoulli", "poisson"])
def test_the_normalising_constant_is_within_its_stated_error(case):
    arguments, settings, prior, now, past = on_a_grid(case)
    model = quiet(*arguments, Normalized(2, 3), **settings)
    stated = model.borrowing["log_constant_error"].item()
    assert stated < (1e-6 if case == "gaussian" else 0.05)

    def constant(w, more=0):
        return special.logsumexp(prior + w * past + more) - special.logsumexp(prior)

    for weight in (0.003, 0.05, 0.4, 1):
        assert log_constant(model, weight) == pytest.approx(constant(weight), abs=stated + 1e-3)
    grid = (np.arange(60) + 0.5) / 60
    mass = special.softmax(
        [constant(w, now) - constant(w) for w in grid] + stats.beta.logpdf(grid, 2, 3)
    )
    assert model.borrowing["alpha"][0] == pytest.approx(mass @ grid, abs=0.003)


def test_conjugate_constants_are_exact(interpreted):
    priors = {"Intercept": bmb.Prior("Beta", alpha=2, beta=3)}
    data = counts_frame(9, 30), counts_frame(20, 50)
    model = quiet("y ~ 1", *data, Normalized(), family="bernoulli", link="identity", priors=priors)
    model.build()
    term = history_term(model)
    for weight in (1e-4, 0.02, 0.37, 0.999):
        # The normalised power prior is itself a beta density.
        expected = stats.beta.logpdf(0.3, 2 + 20 * weight, 3 + 30 * weight) - stats.beta.logpdf(
            0.3, 2, 3
        )
        point = {
            "Intercept_logodds__": special.logit(0.3),
            "alpha_logodds__": special.logit(weight),
        }
        assert term(point) == pytest.approx(expected, abs=1e-6)

    priors = {"Intercept": bmb.Prior("Gamma", alpha=2, beta=3)}
    model = quiet("y ~ 1", *data, Normalized(), family="poisson", link="identity", priors=priors)
    expected = integrate.quad(
        lambda mu: (
            stats.poisson.pmf(data[1]["y"], mu).prod() ** 0.1 * stats.gamma.pdf(mu, 2, scale=1 / 3)
        ),
        0,
        9,
    )[0]
    assert log_constant(model, 0.1) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("cap", [None, pytest.param(12, marks=pytest.mark.longest)])
@pytest.mark.slow
def test_normalized_samples_the_known_posterior(cap):
    data = from_summary(20, 0.6, 1.0), from_summary(30, 0.0, 1.0)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=5)}
    model = quiet("y ~ 1", *data, Normalized(), known_sigma=1, priors=priors, max_borrowed=cap)
    grid = (np.arange(4000) + 0.5) / 4000 * (cap or 30) / 30
    precision = 1 / 25 + 30 * grid
    mass = special.softmax(stats.norm.logpdf(0.6, 0, np.sqrt(1 / 20 + 1 / precision)))
    assert model.borrowing["alpha"][0] == pytest.approx(mass @ grid, abs=1e-4)
    idata = model.fit(**SAMPLER)
    assert_same_posterior(
        draws_of(idata, "alpha"), mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
    )
    centre = 12 / (20 + precision)
    spread = np.sqrt(mass @ (1 / (20 + precision) + centre**2) - (mass @ centre) ** 2)
    assert_same_posterior(draws_of(idata, "Intercept"), mass @ centre, spread)
    model.compute_log_prior(idata)
    mu, weight = draws_of(idata, "Intercept"), draws_of(idata, "alpha")
    expected = stats.norm.logpdf(mu, 0, (1 / 25 + 30 * weight) ** -0.5) - stats.norm.logpdf(
        mu, 0, 5
    )
    np.testing.assert_allclose(
        idata["log_prior"]["historical_likelihood"].to_numpy().ravel(), expected, atol=1e-5
    )


class Halves:
    def weigh(self, comparison):
        return np.where(comparison.historical.X[..., 1] > 5, 0.5, 0.25)

    def __repr__(self):
        return "Halves()"


@pytest.mark.parametrize("rule", [*RIVALS, Halves()], ids=repr)
def test_each_rule_takes_controls_several_studies_a_cap_and_the_diagnostics(rule):
    current, near = normal_pair(80, 60, shift=0, arms=["control"])
    studies = {"near": near, "far": near.assign(y=near["y"] + 9)}
    model = quiet("y ~ x + arm", current, studies, rule, max_borrowed=5, priors="reference")
    table = summarize(model.fit(inference_method="exact", draws=5))
    assert table["n_borrowed"].sum() == pytest.approx(5)
    assert table["n_comparable"].tolist() == [40, 40]
    assert table["rule"].tolist() == [repr(rule)] * 2
    if isinstance(rule, Halves):
        np.testing.assert_array_equal(
            model.borrowing["alpha_raw"][:60], np.where(near["x"] > 5, 0.5, 0.25)
        )
    else:
        assert table.loc["far", "n_borrowed"] < 0.1 * table.loc["near", "n_borrowed"]
    assert sensitivity(model, "x")["chosen_weight"].item() == pytest.approx(5 / 120)


@pytest.mark.parametrize(
    ("answer", "message"), [(1.5, "outside"), (np.nan, "outside"), ([0.1] * 7, "shape")]
)
def test_a_users_rule_is_checked(answer, message):
    rule = type("Own", (), {"weigh": lambda self, comparison: answer})()
    with pytest.raises(ValueError, match=message):
        quiet("y ~ 1", *samples(), rule)


def test_refusals_give_the_reason():
    current, historical = samples()
    counts = counts_frame(5, 20)
    for arguments, settings, reason in [
        ((current, [historical] * 2, Normalized()), {}, "one historical study"),
        ((current, historical, Normalized()), {"priors": "reference"}, "proper initial prior"),
        ((current, historical, EmpiricalBayes()), {"family": "t"}, "Gaussian, Bernoulli"),
        (
            (current, historical, Normalized()),
            {"priors": {"Intercept": bmb.Prior("Laplace", mu=0, b=1)}},
            "these priors",
        ),
        ((counts, counts, CPP(1)), {"family": "poisson"}, "normal or binary"),
        ((counts, counts, CPP(2)), {"family": "bernoulli"}, "difference in risk"),
        ((current, from_summary(9, 0, 1), CPP(1)), {}, "whole distributions"),
    ]:
        with pytest.raises(ValueError, match=reason):
            quiet("y ~ 1", *arguments, **settings)
    for rule in (CPP, ElasticPP, TestThenPool):
        with pytest.raises(ValueError, match="margin"):
            rule(-1)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_mode_on_the_boundary_of_an_identity_link(family):
    data = counts_frame(3, 50), counts_frame(0, 100)
    settings = {"family": family, "link": "identity"}
    mean = np.geomspace(1e-9, 0.999 if family == "bernoulli" else 25, 40_001)
    prior = stats.norm.logpdf(mean, 0, 2.5) + np.log(np.gradient(mean))
    none = np.log1p(-mean) if family == "bernoulli" else -mean
    now, past = 3 * np.log(mean) + (47 if family == "bernoulli" else 50) * none, 100 * none
    best = optimize.minimize_scalar(
        lambda w: special.logsumexp(prior + w * past) - special.logsumexp(prior + w * past + now),
        bounds=(0, 1),
    )
    assert alpha("y ~ 1", *data, EmpiricalBayes(), **settings)[0] == pytest.approx(best.x, rel=0.05)
    model = quiet("y ~ 1", *data, Normalized(), **settings)
    stated = model.borrowing["log_constant_error"].item()
    assert log_constant(model, 1) == pytest.approx(special.logsumexp(prior + past), abs=stated)


@pytest.mark.parametrize("rule", [EmpiricalBayes(), Normalized()])
def test_an_unreliable_constant_is_refused(monkeypatch, rule):
    monkeypatch.setattr(importance, "MIN_EFFICIENCY", 2)
    with pytest.raises(ValueError, match="cannot be estimated"):
        quiet("y ~ 1", counts_frame(9, 30), counts_frame(20, 50), rule, family="bernoulli")


def test_normalized_follows_a_wild_history_down():
    current, historical = samples()
    found = [
        alpha("y ~ 1", current, historical * unit, Normalized())[0] * unit**2
        for unit in (1e3, 1e6, 1e9)
    ]
    np.testing.assert_allclose(found, found[0], rtol=0.01)


def test_normalized_keeps_a_prior_that_piles_up_at_zero():
    data = from_summary(20, 0.6, 1.0), from_summary(30, 0.0, 1.0)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=5)}
    grid = stats.beta.ppf((np.arange(100_000) + 0.5) / 100_000, 0.02, 1)
    mass = special.softmax(stats.norm.logpdf(0.6, 0, np.sqrt(1 / 20 + 1 / (1 / 25 + 30 * grid))))
    found = alpha("y ~ 1", *data, Normalized(0.02, 1), known_sigma=1, priors=priors)
    assert found[0] == pytest.approx(mass @ grid, rel=2e-3)


@pytest.mark.parametrize("flat", [["arm"], ["arm", "Intercept"]])
def test_empirical_bayes_ignores_units_under_mixed_priors(flat):
    def found(unit):
        frames = (f.assign(y=f["y"] * unit) for f in normal_pair(shift=1, arms=["control"]))
        priors = {name: bmb.Prior("Normal", mu=0, sigma=20 * unit) for name in ("Intercept", "x")}
        priors |= {name: bmb.Prior("Flat") for name in flat}
        return alpha("y ~ x + arm", *frames, EmpiricalBayes(), known_sigma=unit, priors=priors)[0]

    assert 0 < found(1) < 1
    np.testing.assert_allclose([found(unit) for unit in (1e-9, 5e4, 1e12)], found(1), rtol=1e-4)
