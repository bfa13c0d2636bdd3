"""The history's potential against SciPy, for every family and every kind of term."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES
from scipy import special, stats
from scipy_families import (
    CATEGORIES,
    INVERSE_LINKS,
    UNIVARIATE,
    category_logpmf,
    logpdf,
    response,
    simulate,
)
from support import counts_frame, history_term, normal_pair, quiet, random_point

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:The intercept is omitted"),
]
WEIGHTS = np.linspace(0, 1, 30)


def family_links():
    for family, settings in BUILTIN_FAMILIES.items():
        parent = settings["likelihood"]["parent"]
        for link in settings["family"].SUPPORTED_LINKS[parent]:
            default = link == settings["link"][parent]
            yield pytest.param(family, link, marks=() if default else pytest.mark.slow)


def check(model, expected, spread=0.1):
    """`expected` maps the parameters' values to each historical row's log-likelihood."""
    point, values = random_point(model, spread=spread)
    term = history_term(model)
    first = float(term(point))
    assert np.isfinite(first)
    assert first == pytest.approx(WEIGHTS[1:] @ np.asarray(expected(values))[1:], rel=1e-7)
    assert float(term(point)) == first


def line(values, current, historical, prefix=""):
    return values[prefix + "Intercept"] + values[prefix + "x"] * (
        historical["x"] - current["x"].mean()
    )


@pytest.mark.parametrize(("family", "link"), list(family_links()))
def test_every_family_and_link(family, link):
    rng = np.random.default_rng(0)
    current, historical = simulate(family, 40, rng), simulate(family, 30, rng)
    ordinal = family in ("cumulative", "sratio")
    priors = {} if ordinal else {"Intercept": bmb.Prior("Normal", mu=0.5, sigma=1)}
    formula = f"{response(family)} ~ x"
    model = quiet(formula, current, historical, WEIGHTS, family=family, link=link, priors=priors)

    def expected(values):
        if family in CATEGORIES:
            x = historical[["x"]].to_numpy() - (0 if ordinal else current["x"].mean())
            eta = values.get("Intercept", 0) + x * values["x"]
            return category_logpmf(family, link, eta, values, historical)
        mean = INVERSE_LINKS[link](line(values, current, historical))
        return logpdf(UNIVARIATE[family](mean, values), historical["y"])

    check(model, expected)


def families_with_a_cdf(quick, without=()):
    without = ("asymmetriclaplace", "bernoulli", "vonmises", *without)
    mixtures = [pytest.mark.slow, pytest.mark.longest]
    return [
        pytest.param(
            family, marks=() if family in quick else mixtures if "_" in family else pytest.mark.slow
        )
        for family in sorted(set(UNIVARIATE) & set(BUILTIN_FAMILIES))
        if response(family) == "y" and not family.startswith(without)
    ]


def check_both_sources(outcome, family, current, historical, expected):
    """`expected` maps a SciPy distribution and a frame to each row's log-likelihood."""
    link = "identity" if "lognormal" in family else "logit" if family == "beta" else "log"
    model = quiet(f"{outcome} ~ x", current, historical, WEIGHTS, family=family, link=link)

    def rows(values, frame=historical):
        mean = INVERSE_LINKS[link](line(values, current, frame))
        return expected(UNIVARIATE[family](mean, values), frame)

    check(model, rows)
    point, values = random_point(model)
    own = model.backend.model.compile_logp(model.backend.model.observed_RVs)
    assert own(point) == pytest.approx(rows(values, current).sum())


@pytest.mark.parametrize(
    "family",
    families_with_a_cdf(["weibull", "exponential", "gaussian", "gamma", "poisson", "wald"]),
)
def test_censoring(family):
    rng = np.random.default_rng(0)
    current, historical = (
        simulate(family, n, rng).assign(s=np.resize(["none", "right", "left"], n)) for n in (40, 30)
    )

    def expected(law, frame):
        y, status = frame["y"], frame["s"]
        count = family.endswith(("poisson", "negativebinomial"))
        tails = np.log([law.sf(y - count), 1 - law.sf(y)])
        return np.select([status == "right", status == "left"], tails, logpdf(law, y))

    check_both_sources("censored(y, s)", family, current, historical, expected)


# PyMC cannot truncate a mixture.
@pytest.mark.parametrize("family", families_with_a_cdf(["wald"], without=["hurdle", "zero"]))
def test_truncation_of_each_family(family):
    rng = np.random.default_rng(0)
    frames = (simulate(family, n, rng) for n in (40, 30))
    current, historical = (frame.assign(high=frame["y"] + 1) for frame in frames)

    def expected(law, frame):
        return logpdf(law, frame["y"]) - np.log1p(-law.sf(frame["high"]))

    check_both_sources("truncated(y, ub=high)", family, current, historical, expected)


def test_a_weibull_survivor_far_in_the_tail_is_finite():
    current = simulate("weibull", 40, np.random.default_rng(0)).assign(s="none")
    far = pd.DataFrame({"y": [40 / special.gamma(1.5)], "s": ["right"]})
    model = quiet("censored(y, s) ~ 1", current, far, "pool", family="weibull")
    model.build()
    point = {"Intercept": np.array(0.0), "alpha_log__": np.log(np.array(2.0))}
    assert history_term(model)(point) == pytest.approx(-1600)


def test_impossible_rows_of_weight_zero_stay_out():
    current = pd.DataFrame({"y": [1, 2, 3, 2], "x": [0.0, 1, 2, 3]})
    historical = pd.DataFrame({"y": [2, 2], "x": [1.5, -1e6]})
    model = quiet("y ~ x", current, historical, [1, 0], family="poisson", link="identity")
    model.build()
    found = history_term(model)({"Intercept": np.array(2.0), "x": np.array(0.5)})
    assert found == pytest.approx(stats.poisson.logpmf(2, 2))


@pytest.mark.parametrize(
    "outcome", ["truncated(y, low, 30)", "truncated(y, lb=low)", "constrained(y, 0, 30)"]
)
def test_truncation(outcome):
    current, historical = (frame.assign(low=frame["y"] // 2) for frame in normal_pair())
    model = quiet(f"{outcome} ~ x", current, historical, WEIGHTS)

    def expected(values):
        law = stats.norm(line(values, current, historical), values["sigma"])
        low, high = historical["low"] * ("low" in outcome), 30 if "30" in outcome else np.inf
        return law.logpdf(historical["y"]) - np.log(law.cdf(high) - law.cdf(low))

    check(model, expected)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_weighted_response_multiplies_alpha(family):
    rng = np.random.default_rng(0)
    current, historical = (
        simulate(family, n, rng, 2).assign(w=rng.uniform(0.5, 3, n)) for n in (40, 30)
    )
    link = "identity" if family == "gaussian" else "log"
    model = quiet("weighted(y, w) ~ x", current, historical, WEIGHTS, family=family, link=link)

    def expected(values, frame=historical):
        law = UNIVARIATE[family](INVERSE_LINKS[link](line(values, current, frame)), values)
        return frame["w"] * logpdf(law, frame["y"])

    check(model, expected)
    point, values = random_point(model)
    own = model.backend.model.compile_logp(model.backend.model.observed_RVs)
    assert own(point) == pytest.approx(expected(values, current).sum())
    with pytest.raises(ValueError, match=r"weighted\(\).*fixed `borrow`"):
        quiet("weighted(y, w) ~ x", current, historical, family=family)


def test_distributional_formula_offset_interaction_and_aliases():
    current, historical = normal_pair()
    formula = bmb.Formula("y ~ x:arm + offset(np.sqrt(abs(x)))", "sigma ~ x")
    model = quiet(formula, current, historical, WEIGHTS, extra_namespace={"np": np})
    model.set_alias(
        {"mu": {"x:arm": "slopes"}, "sigma": {"x": "spread_x", "Intercept": "spread_Intercept"}}
    )

    def columns(frame):
        return pd.get_dummies(frame["arm"]).to_numpy() * frame[["x"]].to_numpy()

    def expected(values):
        mu = (
            values["Intercept"]
            + (columns(historical) - columns(current).mean(0)) @ values["slopes"]
        )
        sigma = np.exp(line(values, current, historical, "spread_"))
        return stats.norm.logpdf(historical["y"], mu + np.sqrt(abs(historical["x"])), sigma)

    check(model, expected)


def test_a_spline_in_a_logistic_model_with_default_priors():
    rng = np.random.default_rng(0)
    current, historical = (simulate("bernoulli", n, rng) for n in (40, 30))
    model = quiet("y ~ bs(x, df=2, degree=1)", current, historical, WEIGHTS, family="bernoulli")
    low, knot, high = current["x"].quantile([0, 0.5, 1])

    def basis(x):
        rising, falling = (x - low) / (knot - low), (high - x) / (high - knot)
        return np.c_[np.where(x < knot, rising, falling), np.where(x < knot, 0, 1 - falling)]

    def expected(values):
        centred = basis(historical["x"]) - basis(current["x"]).mean(0)
        eta = values["Intercept"] + centred @ values["bs(x, df=2, degree=1)"]
        return stats.bernoulli.logpmf(historical["y"], special.expit(eta))

    check(model, expected)


@pytest.mark.parametrize("noncentered", [True, False])
def test_shared_current_only_and_historical_only_groups(noncentered):
    current, historical = normal_pair()
    current["site"], historical["site"] = np.resize([*"abc"], 40), np.resize([*"cdbe"], 30)
    historical.loc[0, "site"] = "unweighted"
    model = quiet("y ~ x + (x|site)", current, historical, WEIGHTS, noncentered=noncentered)

    def expected(values):
        def effect(term):
            own = dict(zip("abcde", np.r_[values[term], values[f"{term}_historical"]], strict=True))
            return historical["site"].map(own)

        mu = (
            line(values, current, historical)
            + effect("1|site")
            + effect("x|site") * historical["x"]
        )
        return stats.norm.logpdf(historical["y"], mu, values["sigma"])

    check(model, expected)
    point, values = random_point(model)
    pymc_model, new = model.backend.model, values["1|site_historical"]
    assert pymc_model.coords["site__historical_dim"] == ("d", "e")
    if noncentered:
        np.testing.assert_allclose(new, values["1|site_historical_offset"] * values["1|site_sigma"])
    else:
        prior = pymc_model.compile_logp([pymc_model["1|site_historical"]])(point)
        assert prior == pytest.approx(stats.norm.logpdf(new, 0, values["1|site_sigma"]).sum())


@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", "y ~ x + (arm|site) + (1|site:sex)"), ("categorical", "y ~ arm + (x|site)")],
)
def test_pooling_the_current_rows_repeats_bambis_own_likelihood(family, formula):
    current = normal_pair()[0].assign(site=np.resize([3, 1, 2], 40))
    if family == "categorical":
        current["y"] = pd.qcut(current["y"], 3, labels=[*"zyx"])
    model = quiet(formula, current, current[::-1], "pool", family=family)
    point, _ = random_point(model, spread=0.3)
    own = model.backend.model.compile_logp(model.backend.model.observed_RVs)
    assert history_term(model)(point) == pytest.approx(own(point))


@pytest.mark.parametrize("as_function", [False, True])
def test_a_custom_family_and_link(as_function):
    def function(name, mu, s, **kwargs):
        return pm.Logistic(name, mu=mu, s=s, **kwargs)

    likelihood = bmb.Likelihood(
        "Logistic", ["mu", "s"], "mu", dist=function if as_function else None
    )
    link = bmb.Link(
        "half", link=lambda m: m / 2, linkinv=lambda e: 2 * e, linkinv_backend=lambda e: 2 * e
    )
    family = bmb.Family("logistic", likelihood, {"mu": link})
    current, historical = normal_pair()
    priors = {"s": bmb.Prior("HalfNormal", sigma=3)}
    model = quiet("y ~ x", current, historical, WEIGHTS, family=family, priors=priors)
    check(
        model,
        lambda v: stats.logistic.logpdf(historical["y"], 2 * line(v, current, historical), v["s"]),
    )


@pytest.mark.parametrize(("outcome", "success"), [("y", "died"), ("y['lived']", "lived")])
def test_a_history_without_events_is_not_flipped(outcome, success):
    current = counts_frame(5, 20).replace({0: "lived", 1: "died"})
    historical = pd.DataFrame({"y": ["lived"] * 30})
    model = quiet(f"{outcome} ~ 1", current, historical, WEIGHTS, family="bernoulli")
    check(
        model,
        lambda v: stats.bernoulli.logpmf(historical["y"] == success, special.expit(v["Intercept"])),
    )


def test_one_binomial_row_on_each_side():
    current, historical = pd.DataFrame({"y": [7], "n": [40]}), pd.DataFrame({"y": [44], "n": [535]})
    model = quiet("p(y, n) ~ 1", current, historical, 0.3, family="binomial")
    point, values = random_point(model)
    p = special.expit(values["Intercept"])
    expected = stats.binom.logpmf(7, 40, p) + 0.3 * stats.binom.logpmf(44, 535, p)
    expected += stats.norm.logpdf(values["Intercept"], 0, 1.5)
    assert model.backend.model.compile_logp()(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ hsgp(x, m=5, c=2)", "HSGP"),
        ("censored(y, x, arm) ~ 1", "ignores the upper end"),
        ("y ~ I(x - np.mean(x))", "more than its own row"),
    ],
)
def test_what_cannot_be_right_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        quiet(formula, *normal_pair(), "pool", extra_namespace={"np": np})


def test_a_bambi_that_moves_its_hooks_or_its_intercept_is_noticed(monkeypatch):
    model = quiet("y ~ x", *normal_pair(), 0.5)
    with monkeypatch.context() as patch:
        patch.delattr(bmb.families.univariate.Weibull, "transform_backend_kwargs")
        with pytest.raises(RuntimeError, match="would be wrong"):
            model.build()
    backend = model.new_backend()
    backend.model.free_RVs.remove(backend.model["Intercept"])
    monkeypatch.setattr(model, "new_backend", lambda: backend)
    with pytest.raises(RuntimeError, match="would be wrong"):
        model.build()


def test_a_joint_group_prior_is_refused_only_for_groups_that_it_cannot_reach():
    current, historical = normal_pair()
    current["site"], historical["site"] = np.resize([*"abc"], 40), np.resize([*"bcd"], 30)
    prior = bmb.Prior("ZeroSumNormal", sigma=bmb.Prior("HalfNormal", sigma=1))
    settings = {"priors": {"1|site": prior}, "noncentered": False}
    with pytest.raises(ValueError, match="ZeroSumNormal.*'site'.*'d'.*drop those rows"):
        quiet("y ~ x + (1|site)", current, historical, WEIGHTS, **settings)
    shared = historical.replace({"d": "a"})
    model = quiet("y ~ x + (1|site)", current, shared, WEIGHTS, **settings)

    def expected(values):
        effect = shared["site"].map(dict(zip("abc", values["1|site"], strict=True)))
        return stats.norm.logpdf(
            shared["y"], line(values, current, shared) + effect, values["sigma"]
        )

    check(model, expected)
