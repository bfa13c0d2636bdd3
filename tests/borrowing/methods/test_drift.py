"""Drift priors and mixtures, against quadrature, closed forms and published results."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from cases import studies, totals
from scipy import special, stats
from support import SAMPLER, assert_same_posterior, draws_of, quiet

from bambi_ppdcpp import (
    SAM,
    BorrowingWarning,
    Commensurate,
    MetaAnalytic,
    Normalized,
    PowerPriorModel,
    Robust,
    from_summary,
    plot_sensitivity,
    sensitivity,
    summarize,
)

WIDE = bmb.Prior("Normal", mu=0, sigma=10)
UNIFORM_RATE = bmb.Prior("Logistic", mu=0, s=1)
DIRECT = {"inference_method": "direct", "draws": 5000, "random_seed": 0}


def rate_model(r, n, borrow, prior, history=None):
    priors = {"Intercept": prior}
    history = history or studies()
    return quiet("p(r, n) ~ 1", totals(r, n), history, borrow, family="binomial", priors=priors)


def rates(idata):
    return special.expit(draws_of(idata, "Intercept"))


@pytest.mark.parametrize(("r", "mean", "sd"), [(1, 0.2396, 0.0682), (5, 0.4190, 0.1473)])
def test_the_spondylitis_posteriors(r, mean, sd):
    model = rate_model(r, 6, MetaAnalytic(), WIDE)
    idata = model.fit(**DIRECT)
    assert_same_posterior(rates(idata), mean, sd, 10_000)
    assert idata["posterior"]["drift"]["study"].values.tolist() == list(studies())
    assert summarize(idata)["prior_ess"].tolist() == pytest.approx([36.9] * 8, rel=0.01)


def test_the_spondylitis_prior(interpreted):
    model = rate_model(1, 6, MetaAnalytic(), WIDE)
    prior = model.prior_predictive(10_000, prior="power", random_seed=0)["prior"]
    assert_same_posterior(prior["p"].values, 0.2569, 0.0869, 4000)  # its tails are heavy
    assert prior["tau"].values.mean() == pytest.approx(0.380, abs=0.008)


@pytest.mark.parametrize(
    ("r", "n", "mean", "sd", "weight"),
    [(1, 6, 0.2519, 0.0786, 0.900), (5, 6, 0.6607, 0.2038, 0.274), (25, 35, 0.6931, 0.0792, 0.123)],
)
def test_the_robust_spondylitis_posteriors(r, n, mean, sd, weight):
    idata = rate_model(r, n, Robust(MetaAnalytic(), 0.2), UNIFORM_RATE).fit(**DIRECT)
    assert_same_posterior(rates(idata), mean, sd, 10_000)
    assert idata["borrowing"]["informative_weight"].item() == pytest.approx(weight, abs=0.002)
    assert idata["borrowing"]["prior_ess"].item() == pytest.approx(28.0, rel=0.01)


def hazards_model():
    current = pd.DataFrame({"k": [39, 75], "time": [1136.233, 2502.056], "t": [0, 1]})
    external = pd.DataFrame({"k": [326], "time": [3575.664], "t": [0]})
    vague = bmb.Prior("Normal", mu=0, sigma=1000)
    rule = Commensurate(precision=bmb.Prior("Gamma", alpha=0.001, beta=0.001))
    priors = {"Intercept": vague, "t": vague}
    return quiet(
        "k ~ t + offset(log(time))", current, external, rule, family="poisson", priors=priors
    )


def test_psborrow2s_commensurate_example():
    idata = hazards_model().fit(**DIRECT)
    assert_same_posterior(draws_of(idata, "t"), -0.157, 0.199, 10_000)
    assert_same_posterior(draws_of(idata, "Intercept"), -3.36, 0.162, 10_000)
    assert {"drift_sd", "drift"} < set(idata["posterior"].data_vars)


def test_sampriors_published_weight():
    size = 1e6  # so that the informative prior's mean is 0.35967
    history = {"large": totals(round(0.35967 * size), int(size))}
    curve = sensitivity(
        rate_model(10, 35, SAM("pool", 0.2), UNIFORM_RATE, history), "Intercept", weights=[]
    )
    assert 1 - curve["chosen_weight"].item() == pytest.approx(0.79006, abs=1e-4)


def test_sam_for_a_normal_mean_and_a_risk_near_its_limit():
    data = from_summary(20, 0.3, 1.0), from_summary(50, 0.0, 1.0)
    model = quiet("y ~ 1", *data, SAM("pool", 0.5), known_sigma=1, priors={"Intercept": WIDE})
    likelihood = stats.norm.pdf(0.3, [0, 0.5], 20**-0.5)
    found = sensitivity(model, "Intercept", weights=[])["chosen_weight"].item()
    assert found == pytest.approx(likelihood[1] / likelihood.sum(), abs=1e-3)
    model = rate_model(0, 30, SAM("pool", 0.2), UNIFORM_RATE, {"a": totals(9, 98)})
    likelihood = stats.binom.pmf(0, 30, [0.1, 0.01])
    found = sensitivity(model, "Intercept", weights=[])["chosen_weight"].item()
    assert found == pytest.approx(likelihood[1] / likelihood.sum(), abs=1e-3)


def map_by_quadrature(counts, r, n, prior_sd=1.5):
    """The posterior of the current logit and of τ, by convolutions on a grid."""
    eta, tau = np.linspace(-16, 14, 1001), np.linspace(0.03, 5.97, 100)
    distinct, repeats = np.unique(counts, axis=0, return_counts=True)
    each = stats.binom.pmf(distinct[:, :1], distinct[:, 1:], special.expit(eta))
    log_joint = []
    for value in tau:
        kernel = stats.norm.pdf(eta[:, None], eta, value) * 0.03
        population = repeats @ np.log(each @ kernel + 1e-300)
        top = population.max()
        log_joint.append(np.log(kernel @ np.exp(population - top) + 1e-300) + top - value**2 / 2)
    own = stats.binom.logpmf(r, n, special.expit(eta)) + stats.norm.logpdf(eta, 0, prior_sd)
    mass = special.softmax(np.array(log_joint) + own)
    return {"Intercept": (eta, mass.sum(axis=0)), "tau": (tau, mass.sum(axis=1))}


def many_studies():
    rng = np.random.default_rng(0)
    return [(r, 40) for r in rng.binomial(40, special.expit(rng.normal(-1.5, 0.6, 200)))]


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    "counts",
    [
        pytest.param([(30, 100)], id="one study"),
        pytest.param([(0, 30), (0, 100), (0, 50)], id="zero events"),
        pytest.param([(10, 300), (290, 300), (15, 300)], id="sharp conflict"),
        pytest.param(
            many_studies(), id="200 studies", marks=[pytest.mark.slow, pytest.mark.longest]
        ),
    ],
)
def test_hard_histories_match_quadrature(counts):
    model = quiet("p(r, n) ~ 1", totals(2, 20), studies(counts), MetaAnalytic(), family="binomial")
    idata = model.fit(inference_method="direct", random_seed=0)
    for name, (grid, mass) in map_by_quadrature(counts, 2, 20).items():
        mean = mass @ grid
        assert_same_posterior(draws_of(idata, name), mean, np.sqrt(mass @ (grid - mean) ** 2), 2000)


@pytest.mark.parametrize(
    ("rule", "covariance"),
    [(MetaAnalytic(0.3), 0.09 * (np.eye(3) + 1)), (Commensurate(precision=4), 0.25 * np.eye(3))],
)
def test_a_fixed_drift_is_generalised_least_squares(rule, covariance):
    sizes, means = np.array([30, 80, 200]), np.array([0.1, 0.5, -0.2])
    history = [from_summary(int(m), mean, 1.0) for m, mean in zip(sizes, means, strict=True)]
    model = quiet(
        "y ~ 1", from_summary(20, 0.6, 1.0), history, rule, known_sigma=(1, 2), priors="reference"
    )
    weights = np.linalg.inv(covariance + np.diag(4 / sizes)).sum(axis=0)
    precision = 20 + weights.sum()
    mean = (20 * 0.6 + weights @ means) / precision
    idata = model.fit(**DIRECT)
    assert_same_posterior(draws_of(idata, "Intercept"), mean, precision**-0.5, 20_000)
    assert set(idata["posterior"].data_vars) == {"Intercept", "drift"}
    table = summarize(idata)
    assert table["n_borrowed"].sum() == pytest.approx(weights.sum(), rel=0.02)
    assert table["alpha"].tolist() == pytest.approx([weights.sum() / 310] * 3, rel=0.02)
    assert table["prior_ess"].iloc[0] == pytest.approx(weights.sum(), rel=1e-3)
    assert table["pull"].iloc[0] == pytest.approx((mean - 0.6) * 20**0.5, abs=0.005)


def test_the_two_defaults_agree_for_one_study():
    frames = cases.trial("gaussian", shift=0.5)
    a, b = (
        summarize(quiet("y ~ t + x", *frames, rule)) for rule in (MetaAnalytic(), Commensurate())
    )
    assert a["pull"].item() == pytest.approx(b["pull"].item(), abs=0.005)
    assert a["prior_ess"].item() == pytest.approx(b["prior_ess"].item(), rel=0.01)


@pytest.mark.parametrize("observed", [0.1, 0.9, 40.0])
def test_a_robust_normal_mixture_in_closed_form(observed):
    data = from_summary(20, observed, 1.0), from_summary(60, 0.0, 1.0)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}
    model = quiet("y ~ 1", *data, Robust(0.5, 0.3), known_sigma=1, priors=priors)
    precision = np.array([30.25, 0.25])
    evidence = stats.norm.logpdf(observed, 0, np.sqrt(1 / precision + 1 / 20))
    curve = sensitivity(model, "Intercept", weights=[0.6])
    for v in (0, 0.3, 0.6, 1):
        with np.errstate(divide="ignore"):
            share = special.softmax(evidence + np.log([1 - v, v]))
        assert curve["mean"].sel(weight=v) == pytest.approx(
            share @ (20 * observed / (precision + 20)), abs=1e-3
        )
        if v == 0.3:
            assert model.borrowing["informative_weight"].item() == pytest.approx(share[0], abs=1e-6)


def test_a_mixtures_log_prior_is_its_density(interpreted):
    data = from_summary(20, 0.5, 1.0), from_summary(60, 0.0, 1.0)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}
    model = quiet("y ~ 1", *data, Robust(0.5, 0.3), known_sigma=1, priors=priors)
    idata = model.fit(inference_method="direct", draws=20, random_seed=0)
    model.compute_log_prior(idata)
    mu = draws_of(idata, "Intercept")
    expected = 0.7 * stats.norm.pdf(mu, 0, 30.25**-0.5) + 0.3 * stats.norm.pdf(mu, 0, 2)
    found = sum(values.values.ravel() for values in idata["log_prior"].data_vars.values())
    np.testing.assert_allclose(found, np.log(expected))


def test_a_beta_prior_is_worth_its_two_parameters():
    for r, n in [(30, 100), (2, 8)]:
        found = rate_model(3, 10, "pool", UNIFORM_RATE, {"a": totals(r, n)}).borrowing["prior_ess"]
        assert found.item() == pytest.approx(n + 2, rel=0.005)


def test_robust_pointwise_drops_a_subgroup():
    current, historical = cases.trial("gaussian", 200, 200)
    current["g"], historical["g"] = np.arange(200) // 2 % 2, np.arange(200) % 2
    historical["y"] += 5 * historical["g"]
    found = quiet("y ~ t + g + x", current, historical, Robust("ppdcpp-pw")).borrowing
    assert (found["alpha"][1::2] == 0).all()
    assert found["alpha"][::2].mean() > 0.6


def test_sensitivity_turns_the_scale_of_tau_to_its_tipping_point():
    data = from_summary(20, 0.3, 1.0), from_summary(200, 0.3, 1.0)
    model = quiet("y ~ 1", *data, MetaAnalytic(0.05), known_sigma=1, priors="reference")
    curve = sensitivity(model, "Intercept")
    needed = (stats.norm.ppf(0.975) / 0.3) ** 2 - 20
    assert curve["chosen_weight"] == 0.05
    assert curve["tipping_point"].item() == pytest.approx(
        np.sqrt((1 / needed - 1 / 200) / 2), rel=0.02
    )
    np.testing.assert_allclose(
        curve["n_borrowed"], 1 / (1 / 200 + 2 * curve["weight"] ** 2), rtol=0.02, atol=0.1
    )
    assert "tau" in plot_sensitivity(curve).get_xlabel().lower()


def test_a_hidden_bias_moves_the_estimate_by_the_historys_share():
    data = from_summary(20, 0.4, 1.0), from_summary(60, 0.4, 1.0)
    model = quiet("y ~ 1", *data, "pool", known_sigma=1, priors="reference")
    curve = sensitivity(model, "Intercept", drift=[-0.5, 0.5, 1])
    np.testing.assert_allclose(curve["mean"], 0.4 - 0.75 * curve["drift"], atol=1e-12)
    expected = (0.4 - stats.norm.ppf(0.975) / 80**0.5) / 0.75
    assert curve["tipping_point"].item() == pytest.approx(expected)
    assert plot_sensitivity(curve).lines[-1].get_xdata()[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("borrow", "settings", "reason"),
    [
        (MetaAnalytic(), {"max_borrowed": 10}, "no weights for `max_borrowed`"),
        (Robust(Commensurate()), {"max_borrowed": "current"}, "no weights for `max_borrowed`"),
        (Robust("pool"), {"priors": "reference"}, "proper initial prior"),
        (SAM("pool", 1), {"priors": {"x": bmb.Prior("Flat")}}, "proper initial prior"),
        (Robust("pool"), {"family": "t"}, "Robust needs a Gaussian"),
        (MetaAnalytic(), {"family": "t"}, "no default prior.*`tau`"),
        ({"study_1": MetaAnalytic(), "study_2": 0.5}, {}, "Pass it as `borrow` itself"),
        (Robust(Normalized()), {}, "one historical study"),
        (Robust("nonsense"), {}, "Unknown borrow"),
    ],
)
def test_combinations_without_meaning_are_refused(borrow, settings, reason):
    current, historical = cases.trial("gaussian")
    with pytest.raises(ValueError, match=reason):
        quiet("y ~ t + x", current, [historical] * 2, borrow, **settings)


@pytest.mark.parametrize(
    ("make", "error", "reason"),
    [
        (lambda: MetaAnalytic(-1), ValueError, "`tau` must lie"),
        (lambda: MetaAnalytic("wide"), TypeError, "bambi.Prior or a number"),
        (lambda: MetaAnalytic(WIDE), ValueError, "positive values"),
        (lambda: MetaAnalytic(bmb.Prior("HalfFlat")), ValueError, "proper prior"),
        (lambda: MetaAnalytic(bmb.Prior("HalfNormal", sigma=-1)), ValueError, "proper prior"),
        (lambda: Commensurate(1, 1), ValueError, "not both"),
        (lambda: Commensurate(precision=0), ValueError, "`precision`"),
        (lambda: Robust("pool", 1.5), ValueError, "`weight`"),
        (lambda: SAM("pool", 0), ValueError, "`margin`"),
    ],
)
def test_bad_settings(make, error, reason):
    with pytest.raises(error, match=reason):
        make()


def test_a_column_that_takes_a_drift_name_is_refused_until_it_has_an_alias():
    frames = [frame.rename(columns={"x": "tau"}) for frame in cases.trial("gaussian")]
    model = quiet("y ~ t + tau", *frames, MetaAnalytic())
    with pytest.raises(ValueError, match="'tau'.*set_alias"):
        model.fit(inference_method="direct")
    model.set_alias({"tau": "protein"})
    assert {"tau", "protein"} < set(model.fit(inference_method="direct")["posterior"].data_vars)


def test_what_a_drift_prior_pools_or_merges_is_said():
    current, _ = cases.trial("gaussian")
    with pytest.warns(BorrowingWarning, match="effects of 't' are pooled"):
        PowerPriorModel("y ~ t", current, current, MetaAnalytic())
    current["site"] = np.arange(120) // 2 % 3
    with pytest.warns(BorrowingWarning, match="effects of 't', 'C.site.' are pooled"):
        PowerPriorModel("y ~ t + C(site)", current, current[current["site"] < 2], MetaAnalytic())
    controls = quiet("y ~ t + x", current, current[current["t"] == 0], MetaAnalytic())
    assert "pooled" not in controls.borrowing["warnings"].item()
    table = totals(*np.transpose(cases.SPONDYLITIS))
    with pytest.warns(BorrowingWarning, match="8 rows of totals as one study"):
        PowerPriorModel("p(r, n) ~ 1", totals(1, 6), table, MetaAnalytic(), family="binomial")
    apart = dict(list(table.assign(study=range(8)).groupby("study")))
    assert (
        "one study"
        not in rate_model(1, 6, MetaAnalytic(), WIDE, apart).borrowing["warnings"][0].item()
    )


@pytest.mark.parametrize("borrow", ["ppdcpp", 0.5])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "weibull", "piecewise_exponential"])
def test_studies_that_disagree_draw_a_warning_that_names_the_remedy(family, borrow):
    current, historical = cases.trial(family, m=200)
    other = cases.trial(family, m=200, shift=0.8, seed=1)[1]
    for second, expected in [(historical, False), (other, True)]:
        model = quiet(cases.formula(family), current, [historical, second], borrow, family=family)
        assert summarize(model)["warnings"].str.contains("disagree.*MetaAnalytic").any() == expected


def test_the_test_of_disagreement_is_the_likelihood_ratio():
    r, n = np.transpose(cases.SPONDYLITIS)
    expected = stats.chi2_contingency([r, n - r], lambda_="log-likelihood").pvalue
    assert f"p = {expected:.2g}" in rate_model(1, 6, "pool", WIDE).borrowing["warnings"][0].item()


def covariate_model(family, borrow):
    current, first = cases.trial(family, shift=0.3)
    history = [first, cases.trial(family, shift=-0.2, seed=1)[1]]
    return quiet(cases.formula(family), current, history, borrow, **cases.settings(family))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: rate_model(5, 6, Robust(MetaAnalytic()), UNIFORM_RATE), id="robust"),
        *(
            pytest.param(make, id=name, marks=pytest.mark.longest)
            for name, make in {
                "spondylitis": lambda: rate_model(1, 6, MetaAnalytic(), WIDE),
                "psborrow2": hazards_model,
                "gaussian": lambda: covariate_model("gaussian", MetaAnalytic()),
                "piecewise": lambda: covariate_model("piecewise_exponential", Commensurate()),
                "normalized": lambda: quiet(
                    "censored(y, s) ~ t",
                    *cases.trial("weibull", shift=0.4),
                    Normalized(),
                    family="weibull",
                ),
            }.items()
        ),
    ],
)
def test_nuts_gives_the_same_posterior_without_divergences(make):
    model = make()
    nuts, direct = model.fit(draws=2000, **SAMPLER), model.fit(**DIRECT)
    assert not nuts["sample_stats"]["diverging"].any()
    assert set(nuts["posterior"].data_vars) == set(direct["posterior"].data_vars)
    for name, draws in direct["posterior"].data_vars.items():
        scale = np.log if name == "drift_sd" else np.asarray
        ours, theirs = (
            scale(v.values).reshape(-1, *v.shape[2:]).T for v in (draws, nuts["posterior"][name])
        )
        for own, sampled in zip(np.atleast_2d(ours), np.atleast_2d(theirs), strict=True):
            assert_same_posterior(sampled, own.mean(), own.std())


@pytest.mark.slow
def test_drift_in_a_mixed_model_absorbs_a_shifted_history():
    current, historical = cases.trial("gaussian", m=200, shift=3)
    current["site"], historical["site"] = np.arange(120) // 2 % 5, np.arange(200) % 5
    model = quiet("y ~ t + x + (1|site)", current, historical, Commensurate(sd=5))
    idata = model.fit(**SAMPLER)
    both = pd.concat([current.assign(old=0), historical.assign(old=1)])
    expected = np.linalg.lstsq(np.c_[np.ones(320), both[["t", "x", "old"]]], both["y"])[0]
    assert draws_of(idata, "drift").mean() == pytest.approx(expected[3], abs=0.03)
    assert draws_of(idata, "t").mean() == pytest.approx(expected[1], abs=0.03)
    assert summarize(idata)["verdict"].item() == "not computed"
    model.compute_log_likelihood(idata)
    model.compute_log_prior(idata)
    assert np.isfinite(idata["log_prior"]["historical_likelihood"]).all()


def test_a_vague_part_that_is_too_wide_to_help_is_said_and_the_remedies_work():
    rng, terms = np.random.default_rng(0), [*"abcde"]
    trial = pd.concat([from_summary(50, 0, 1, t=t) for t in (0, 1)])
    current, historical = (
        frame.assign(**dict(zip(terms, rng.normal(size=(5, len(frame))), strict=True)))
        for frame in (trial, from_summary(500, 0.6, 1, t=0))
    )
    arguments = f"y ~ t + {' + '.join(terms)}", current, historical
    said = summarize(quiet(*arguments, Robust("pool")))["warnings"].item()
    assert "narrower prior" in said
    assert "too wide to take over" in said
    narrow = dict.fromkeys(terms, bmb.Prior("Normal", mu=0, sigma=0.1))
    for model in (
        quiet(*arguments, Robust("pool"), priors=narrow),
        quiet(*arguments, MetaAnalytic()),
    ):
        assert abs(model.borrowing["pull"]) < 2
