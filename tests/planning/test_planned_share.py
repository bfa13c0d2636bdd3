"""Planning when the history informs one quantity, has no rows, or is one frame of studies."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")
BETA = pp.MixturePrior("beta", [1], a=[16], b=[36])
ADULTS = pp.from_estimate([1.16, 1.43, 1.59], [0.46, 0.35, 0.28])
ROBUST = pp.Robust(pp.MetaAnalytic())
METHODS = [name for name in cases.methods("gaussian") if name not in ("cpp", "elastic", "test")]
ON_ROWS = ("ppdcpp", "pointwise", "robust")


def simulate(*args, **kwargs):
    return planning.simulate(*args, progressbar=False, **kwargs).squeeze()


def pairings():
    """Every method with every family, the shares taking turns. The quick run has each family."""
    for row, method in enumerate(METHODS):
        for column, family in enumerate(cases.ARRAY_FAMILIES):
            share = "t" if (row + column) % 2 and method not in ON_ROWS else "level"
            marks = () if row == column + 3 else (pytest.mark.slow, pytest.mark.longest)
            yield pytest.param(family, method, share, marks=marks)


@pytest.mark.parametrize(("family", "method", "share"), list(pairings()))
def test_a_simulated_trial_is_analysed_as_a_real_one(no_nuts, family, method, share):
    current, history = cases.trial(family, 80, 60, shift=0.3)
    if share == "t":
        history = cases.trial(family, 120, seed=1)[0]
    formula, rule = cases.formula(family), cases.methods(family)[method]
    settings = cases.settings(family) | {"share": share}
    model = quiet(formula, current, history, rule, **settings)
    draws = draws_of(model.fit(inference_method="direct", random_seed=0), "t")
    result = simulate(
        formula,
        lambda rng: (current, history),
        rules=[rule],
        truth={"t": 0},
        n_trials=2,
        **settings,
    )
    assert result["n_failed"] == 0
    assert_same_posterior(draws, result["bias"].item(), result["sd"].item(), 2000)


def test_exact_binary_results_against_a_beta_prior():
    """With a flat log odds ratio, the treated risk has Haldane's prior, which SciPy integrates."""
    n, risks = 25, (0.4, 0.55)
    result = simulate(
        "y ~ treatment",
        planning.binary_trial(n=n, rate=risks[0], effect=0.15),
        rules=["pool"],
        historical=pp.from_prior(BETA, treatment=0),
        share="level",
        family="bernoulli",
        priors={"treatment": bmb.Prior("Normal", mu=0, sigma=100)},
        success=planning.Success("treatment", threshold=0.9),
    )
    p, counts = np.linspace(0, 1, 2001)[1:-1], np.arange(n + 1)
    control = stats.beta.pdf(p, 16 + counts[:, None], 36 + n - counts[:, None])
    treated = stats.beta.sf(p, counts[:, None] + 1e-9, n - counts[:, None] + 1e-9)
    succeeds = integrate.trapezoid(control[:, None] * treated, p) >= 0.9
    expected = (
        stats.binom.pmf(counts, n, risks[0]) @ succeeds @ stats.binom.pmf(counts, n, risks[1])
    )
    assert result.attrs["method"] == "exact"
    assert result["p_success"].item() == pytest.approx(expected, abs=1e-5)
    assert np.isnan(result["n_borrowed"])  # the prior does not say how many patients it holds


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    ("rule", "share", "single_arm"),
    [
        (ROBUST, "level", False),
        (ROBUST, "level", True),
        ("ppdcpp", "level", False),
        (pp.SAM("pool", 0.15), "level", False),
        (pp.Robust("pool"), "treatment", False),
    ],
)
def test_exact_binary_results_agree_with_simulation(rule, share, single_arm):
    history = cases.studies(treatment=0) if share == "level" else pp.from_estimate(0.48, 0.12)
    exact, simulated = (
        simulate(
            "p(r, n) ~ treatment",
            planning.binary_trial(n=20, rate=0.25, effect=0.15, single_arm=single_arm),
            {"drift": [0, 0.3]},
            [rule],
            historical=history,
            share=share,
            family="binomial",
            success=planning.Success("treatment"),
            method=method,
            n_trials=1000,
        )
        for method in ("exact", "simulate")
    )
    for name in ("p_success", "n_borrowed", "bias", "sd", "coverage"):
        limit = 4 * np.hypot(exact[f"{name}_mcse"], simulated[f"{name}_mcse"])
        assert (abs(exact[name] - simulated[name]) <= limit).all(), name


def test_the_prior_that_adult_estimates_imply():
    rule = pp.MetaAnalytic(bmb.Prior("HalfNormal", sigma=5.42 / 16))
    prior = planning.prior("y ~ arm", ADULTS, rule, share="arm[drug]")
    assert [prior["mean"], prior["sd"]] == pytest.approx([1.444, 0.364], abs=1e-3)
    assert prior["parameter"].values.tolist() == ["arm[drug]", "tau"]
    assert prior["outcome"].mean() == pytest.approx(1.444, abs=4 * 0.364 / np.sqrt(4000))
    with pytest.raises(ValueError, match="Give it, as in vague="):
        planning.prior("y ~ t", ADULTS, pp.Robust("pool"), share="t", family="bernoulli")


@pytest.mark.parametrize(
    ("formula", "family", "mixture", "expected", "size"),
    [
        ("p(r, n) ~ 1", "binomial", BETA, stats.beta(16, 36), 52),
        (
            "y ~ offset(log(years))",
            "poisson",
            pp.MixturePrior("gamma", [1], a=[30], b=[20]),
            stats.gamma(30, scale=1 / 20),
            20,
        ),
    ],
)
def test_a_finished_prior_comes_back_unchanged(formula, family, mixture, expected, size):
    prior = planning.prior(formula, pp.from_prior(mixture), "pool", share="level", family=family)
    summary = [prior[name].item() for name in ("mean", "sd", "lower", "upper", "prior_ess")]
    wanted = [expected.mean(), expected.std(), *expected.interval(0.95), size]
    assert summary == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize("share", ["all", "level"])
@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("table", [pd.DataFrame, dict])
def test_a_column_of_studies_is_the_same_as_separate_frames(share, fixed, table):
    current, history = cases.trial("gaussian", 40, 60)
    history = history.assign(trial=np.repeat(["A", "B"], 30))
    settings = {
        "rules": [{"A": 0.2, "B": "ppdcpp"}],
        "truth": {"t": 0},
        "n_trials": 2,
        "share": share,
    }
    apart = simulate(
        "y ~ t", lambda rng: (current, dict(list(history.groupby("trial")))), **settings
    )
    together = simulate(
        "y ~ t",
        lambda rng: (current, table(history)),
        study="trial",
        historical=history if fixed else None,
        **settings,
    )
    for name in ("bias", "alpha_min", "alpha_max"):
        assert together[name].item() == pytest.approx(apart[name].item())


def test_a_simulated_history_may_lack_a_covariate_or_be_an_estimate():
    current, history = cases.trial("bernoulli", 80, 200)
    histories = [history.drop(columns="x"), pp.from_estimate(-1.5, 0.2, t=0)]
    settings = {"share": "level", "family": "bernoulli"}
    for first, later in (histories[:1] * 2, (pp.from_estimate(0.5, 0.2, t=0), histories[1])):
        # The pilot's history must not be used in place of each trial's.
        def generator(rng, pilot, first=first, later=later):
            return current, first if pilot else later

        scenarios = {"pilot": [True, False]}
        result = simulate(
            "y ~ t + x", generator, scenarios, ["pool"], truth={"t": 0}, n_trials=2, **settings
        )
        model = quiet("y ~ t + x", current, later, "pool", **settings)
        draws = draws_of(model.fit(inference_method="direct", random_seed=0), "t")
        assert_same_posterior(draws, result["bias"][1].item(), result["sd"][1].item(), 2000)


def test_like_takes_the_level_from_the_history_and_the_slopes_from_the_trial():
    current, history = cases.trial("gaussian", 200, 300, shift=2)
    history["y"] -= 3 * (history["x"] - current.query("t == 0")["x"].mean())
    generator = planning.like(quiet("y ~ t + x", current, history, 0.5, share="level"), "t")
    mean_outcome = generator(np.random.default_rng(0), 4000, effect=0.7)[0]["y"].mean(axis=0)
    X = np.c_[np.ones(200), current[["t", "x"]]]
    intercept, effect, slope = np.linalg.lstsq(X, mean_outcome)[0]
    x = current.query("t == 0")["x"].mean()
    level = np.polyval(np.polyfit(history["x"], history["y"], 1), x)
    expected = [level, 0.7, np.linalg.lstsq(X, current["y"])[0][2]]
    assert [intercept + slope * x, effect, slope] == pytest.approx(expected, abs=0.01)


def test_like_a_trial_with_a_published_level():
    current = cases.trial("bernoulli", 200)[0]
    history = pp.from_estimate(special.logit(0.2), 0.1, t=0)
    model = quiet("y ~ t + x", current, history, ROBUST, share="level", family="bernoulli")
    generator = planning.like(model, pp.Estimand("t"))
    risks = generator(np.random.default_rng(0), 2000, effect=0.1)[0]["y"].mean(axis=0)
    assert risks[current["t"] == 0].mean() == pytest.approx(0.2, abs=0.004)  # a marginal risk
    result = simulate("y ~ t + x", generator, {"effect": 0.1}, n_trials=16)
    assert result["n_borrowed"][0] == 0 < result["n_borrowed"][1]


def test_the_predictive_probability_under_a_beta_prior_on_the_controls():
    """The log odds ratio has a wide prior, so the treated risk has Haldane's, very nearly."""
    so_far = pd.DataFrame({"r": [9, 14], "n": 30, "t": [0, 1]})
    model = quiet(
        "p(r, n) ~ t",
        so_far,
        pp.from_prior(BETA, t=0),
        "pool",
        share="level",
        family="binomial",
        priors={"t": bmb.Prior("Normal", mu=0, sigma=100)},
    )
    to_come = pd.DataFrame({"n": 10, "t": [0, 1]})
    result = planning.predictive_probability(
        model, planning.Success("t"), to_come, progressbar=False
    )
    p, more = np.linspace(0, 1, 2001)[1:-1], np.arange(11)
    control = stats.beta.pdf(p, 25 + more[:, None], 67 - more[:, None])
    treated = stats.beta.sf(p, 14 + more[:, None], 26 - more[:, None])
    succeeds = integrate.trapezoid(control[:, None] * treated, p) >= 0.975
    expected = (
        stats.betabinom.pmf(more, 10, 25, 57) @ succeeds @ stats.betabinom.pmf(more, 10, 14, 16)
    )
    assert result["probability"].item() == pytest.approx(expected, abs=2e-3)
