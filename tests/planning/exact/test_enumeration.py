"""Exact results for two binary arms: published tables, brute force, and simulation."""

from itertools import product

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special, stats
from support import counts_frame

from bambi_ppdcpp import (
    CPP,
    SAM,
    BorrowingWarning,
    Commensurate,
    ElasticPP,
    EmpiricalBayes,
    MetaAnalytic,
    Normalized,
    Robust,
    TestThenPool,
    planning,
)
from bambi_ppdcpp.planning.engine.tasks import BATCHES
from bambi_ppdcpp.planning.exact.outcomes import OutcomeTable

FORMULA, BY_ARM = "p(y, trials) ~ treatment", "p(y, trials) ~ 0 + C(treatment)"
CONTROL, TREATED = "C(treatment)[0]", "C(treatment)[1]"
UNIFORM = {"C(treatment)": bmb.Prior("Logistic", mu=0, s=1)}  # Beta(1, 1) on each rate
SUCCESS = planning.Success("treatment", threshold=0.9)
STATISTICS = [
    "alpha",
    "alpha_min",
    "p_full",
    "p_success",
    "bias",
    "rmse",
    "sd",
    "coverage",
    "width",
]


def totals(y, trials, treatment=0):
    return pd.DataFrame({"y": np.atleast_1d(y), "trials": trials, "treatment": treatment})


def run(trial, scenarios, rules, historical, formula=FORMULA, **settings):
    settings = {"success": SUCCESS, "family": "binomial", "progressbar": False} | settings
    return planning.simulate(formula, trial, scenarios, rules, historical=historical, **settings)


def better(draws):
    return draws[TREATED] - draws[CONTROL]


def risk_difference(draws):
    control = special.expit(draws["Intercept"])
    return special.expit(draws["Intercept"] + draws["treatment"]) - control


@pytest.fixture
def tables(monkeypatch):
    """The outcomes and the findings of each table that is analysed."""
    seen, analyse = [], OutcomeTable.analyse

    def record(table, method):
        seen.append((table.outcomes, analyse(table, method)))
        return seen[-1][1]

    monkeypatch.setattr(OutcomeTable, "analyse", record)
    return seen


def test_rbests_table():
    scenarios = {"effect": [0, 0.2], "drift": [-0.1, 0, 0.1, 0.2, 0.3]}
    settings = {"priors": UNIFORM, "success": planning.Success(better)}
    found = run(planning.binary_trial(), scenarios, "pool", totals(30, 100), BY_ARM, **settings)
    published = [[0.0004, 0.0159, 0.1113, 0.3741, 0.6958], [0.7803, 0.9376, 0.9917, 0.9996, 1]]
    np.testing.assert_allclose(found["p_success"][0], published, atol=5e-5)
    assert found.attrs["method"] == "exact"
    assert all((found[name] == 0).all() for name in found if name.endswith("_mcse"))


def test_bayesppds_enumerated_power():
    found = run(
        planning.binary_trial(rate=0.092, ratio=3),
        {"n": [600, 650, 750, 1000], "effect": [0, 0.041]},
        [0.3],
        totals([44, 33], [535, 304]),
        success=planning.Success(risk_difference, 0.041, "less", 0.95),
        priors="reference",
    )["p_success"].squeeze()
    np.testing.assert_allclose(found[[0, 1, 3], 0], [0.779, 0.804, 0.903], atol=0.0005)
    # At n = 750 one outcome, of probability 0.002, reaches 0.94997. Beta posteriors settle it.
    x, w = (0.3 * values for values in special.roots_sh_legendre(500))
    i, j = np.arange(1, 70)[:, None], np.arange(20, 130)[:, None]
    control = stats.beta.pdf(x, i + 0.3 * 77, 250 - i + 0.3 * 762)
    holds = (control * w) @ stats.beta.cdf(x + 0.041, j, 750 - j).T >= 0.95
    power = np.sum(holds * stats.binom.pmf(i, 250, 0.092) * stats.binom.pmf(j.T, 750, 0.092))
    assert found[2, 0] == pytest.approx(power, abs=1e-6)
    assert np.all((found[:, 1] > 0.0285) & (found[:, 1] < 0.0305))


def test_every_statistic_and_two_looks_against_beta_posteriors():
    """Each path of counts is followed by hand, for 6 controls and 9 treated patients."""
    rate, level = {"control": 0.35, "treated": 0.6}, planning.Success(better, threshold=0.9)
    early = planning.Look(1 / 3, planning.Success(better, threshold=0.96))
    later = planning.Look(2 / 3, futility=planning.Success(better, direction="less", threshold=0.4))
    found = run(
        planning.binary_trial(n=9, ratio=1.5, rate=0.35, effect=0.25),
        None,
        [0.5],
        totals(6, 20),
        BY_ARM,
        priors=UNIFORM,
        success=level,
        looks=[early, later],
        truth={CONTROL: special.logit(0.35)},
    ).squeeze()

    def analyse(look, i, j):
        a, b = 1 + 3 + i, 1 + 7 + 2 * look - i
        treated = stats.beta(1 + j, 1 + 3 * look - j)
        p = integrate.fixed_quad(lambda x: stats.beta.pdf(x, a, b) * treated.sf(x), 0, 1, n=20)[0]
        lower, upper = special.logit(stats.beta.ppf([0.025, 0.975], a, b))
        bias = special.digamma(a) - special.digamma(b) - special.logit(0.35)
        sd = np.sqrt(special.polygamma(1, [a, b]).sum())
        return p, [bias, sd, upper - lower, lower < special.logit(0.35) < upper, 5 * look]

    running, ended, means = {(0, 0): 1.0}, {}, 0
    for look in (1, 2, 3):
        reached = {}
        for ((i, j), mass), u, v in product(running.items(), range(3), range(4)):
            step = stats.binom.pmf([u, v], [2, 3], list(rate.values())).prod()
            reached[i + u, j + v] = reached.get((i + u, j + v), 0) + mass * step
        running = {}
        for counts, mass in reached.items():
            p, values = analyse(look, *counts)
            end = {
                1: p >= 0.96 and "early",
                2: p <= 0.6 and "futile",
                3: "late" if p >= 0.9 else "no",
            }
            if end[look]:
                ended[end[look]] = ended.get(end[look], 0) + mass
                means = means + mass * np.array(values)
            else:
                running[counts] = mass
    np.testing.assert_allclose(found["p_stop_success"], [ended["early"], 0], atol=1e-8)
    np.testing.assert_allclose(found["p_stop_futility"], [0, ended["futile"]], atol=1e-8)
    assert found["p_success"] == pytest.approx(ended["early"] + ended["late"])
    names = ["bias", "sd", "width", "coverage", "expected_n"]
    np.testing.assert_allclose([found[name] for name in names], means, atol=1e-4)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    ("rule", "prior", "rates"),
    [
        (MetaAnalytic(), bmb.Prior("Normal", mu=0, sigma=10), [0.2396, 0.4190]),
        (Robust(MetaAnalytic()), UNIFORM["C(treatment)"], [0.2519, 0.6607]),
    ],
    ids=["MetaAnalytic", "Robust"],
)
def test_quadrature_gives_the_worked_rates_of_eight_studies(tables, rule, prior, rates):
    counts = zip([23, 12, 19, 9, 39, 6, 9, 10], [107, 44, 51, 39, 139, 20, 78, 35], strict=True)
    nodes, weights = special.roots_sh_legendre(24)
    above = [planning.Success(CONTROL, special.logit(node)) for node in nodes]
    trial, studies = planning.binary_trial(n=6), [totals(*pair) for pair in counts]
    run(trial, None, [rule], studies, BY_ARM, priors={"C(treatment)": prior}, success=above)
    ((outcomes, findings),) = tables
    chosen = np.isin(outcomes.control, [1, 5]) & (outcomes.treated == 3)
    np.testing.assert_allclose(findings.probability[chosen] @ weights, rates, atol=2e-4)


def slow(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.longest])


@pytest.mark.parametrize(
    ("rule", "settings"),
    [
        ("ppdcpp", {}),
        ("ppdcpp-pw", {"max_borrowed": "current", "link": "probit"}),
        (np.linspace(0, 1, 40), {"case_weights": np.linspace(2, 0, 40), "link": "cloglog"}),
        (Robust("ppdcpp"), {"success": planning.Success(risk_difference, 0.05, threshold=0.8)}),
        (Commensurate(sd=0.3), {"looks": [planning.Look(0.5, SUCCESS)]}),
        (TestThenPool(0.3), {}),
        slow(CPP(0.3), {}),
        slow(ElasticPP(0.3), {}),
        slow(EmpiricalBayes(), {}),
        slow(Normalized(0.5, 2), {"max_borrowed": 20}),
        slow(MetaAnalytic(), {}),
        slow(SAM(Commensurate(), 0.2), {}),
        slow(Robust(Normalized()), {}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_exact_results_are_what_simulation_estimates(rule, settings):
    trial, history = planning.binary_trial(n=12, effect=0.2), counts_frame(8, 40, treatment=0)
    arguments = trial, None, {"rule": rule}, history, "y ~ treatment"
    settings = {"family": "bernoulli", "n_trials": 2000} | settings
    exact, simulated = run(*arguments, **settings), run(*arguments, method="simulate", **settings)
    assert (exact.attrs["method"], simulated.attrs["method"]) == ("exact", "simulate")
    for name in STATISTICS:
        # Summaries of 1,024 posterior draws have a small bias, which no number of trials removes.
        allowed = 4 * simulated[f"{name}_mcse"].item() + 0.01 * abs(exact[name].item()) + 1e-3
        assert abs(exact[name] - simulated[name]).item() < allowed, name


@pytest.mark.parametrize(
    "success",
    [
        SUCCESS,
        planning.Success(lambda d: np.minimum(d["treatment"], -d["Intercept"]), 0, "greater", 0.7),
    ],
    ids=["a coefficient", "a region with a corner"],
)
def test_the_engine_covers_what_quadrature_does_not(success):
    """A treated row of almost no weight takes the history off the lattice, and changes nothing."""
    trial = planning.binary_trial(n=15, effect=0.2)
    lattice = run(trial, None, [0.5], totals(8, 40), success=success)
    weights = {"rule": [0.5, 1e-9]}
    engine = run(trial, None, weights, totals([8, 1], [40, 2], [0, 1]), success=success)
    assert engine.attrs["method"] == "exact"
    assert engine["p_success"].item() == pytest.approx(lattice["p_success"].item(), abs=1e-3)
    assert engine["bias"].item() == pytest.approx(lattice["bias"].item(), abs=5e-3)


@pytest.mark.parametrize(
    ("rate", "drift", "effect", "arm"),
    [(0.3, -0.1, -0.2, 0), (0.7, 0.1, 0.2, 12), (0, 0, 0, 0), (1, 0, 0, 12)],
)
def test_a_risk_of_zero_or_one_is_the_limit_of_those_near_it(rate, drift, effect, arm):
    trial = planning.binary_trial(n=12, rate=rate, drift=drift, effect=effect)
    assert np.all(trial(np.random.default_rng(0), 50)[0]["y"][:, 12:].sum(axis=1) == arm)
    success = planning.Success("treatment", direction="greater" if arm else "less", threshold=0.8)
    arguments = {"rules": [0.5, "ppdcpp"], "historical": totals(20, 40), "success": success}
    near = run(trial, {"rate": rate + (-1e-9 if arm else 1e-9)}, **arguments)["p_success"]
    np.testing.assert_allclose(run(trial, None, **arguments)["p_success"], near, atol=1e-6)
    simulated = run(trial, None, method="simulate", n_trials=200, **arguments)
    assert np.all(np.abs(simulated["p_success"] - near) < 4 * simulated["p_success_mcse"])


def test_outcomes_with_no_posterior_are_failed_by_their_probability():
    trial = planning.binary_trial(n=20, rate=0.1)
    with pytest.warns(BorrowingWarning, match="probability of up to 0.12. zero events"):
        found = run(trial, None, [1], totals(5, 50), priors="reference", n_trials=100_000)
    assert found["n_failed"].item() == round(100_000 * 0.9**20)


class Half:
    def weigh(self, comparison):
        return 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"historical": None}, "fixed `historical`"),
        ({"rules": [Robust(Half())]}, "built-in rules"),
        ({"scenarios": {"effect": stats.uniform(0, 0.1)}}, "without distributions"),
        ({"formula": "p(trials - y, trials) ~ treatment"}, "as they are"),
    ],
)
def test_other_runs_are_simulated(change, message):
    given = {"scenarios": None, "rules": [0.5], "historical": totals(8, 40), "n_trials": 5} | change
    assert run(planning.binary_trial(n=10), **given).attrs["method"] == "simulate"
    with pytest.raises(ValueError, match=message):
        run(planning.binary_trial(n=10), method="exact", **given)


def test_identical_trials_are_analysed_once_in_each_batch():
    analysed = []

    class Counting:
        def weigh(self, comparison):
            analysed.append(comparison.trials)
            return 0.5

    arguments = planning.binary_trial(n=5), None
    found = run(*arguments, {"rule": Counting()}, totals(8, 40))
    assert max(analysed) <= 6 * 6
    assert len(analysed) == BATCHES + 1
    fixed = run(*arguments, {"rule": 0.5}, totals(8, 40), method="simulate")
    names = [*STATISTICS, "p_success_mcse", "bias_mcse"]
    xr.testing.assert_identical(found[names], fixed[names])


@pytest.mark.slow
@pytest.mark.longest
def test_sample_size_allows_for_the_teeth_of_exact_power():
    trial, settings = planning.binary_trial(rate=0.15, effect=0.3), {"truth": {}}
    power = run(trial, {"n": np.arange(5, 41)}, ["pool"], totals(9, 60), **settings)["p_success"][0]
    # A target just under the first tooth that is followed by a dip, past the start.
    tooth = np.flatnonzero((np.diff(power) < 0) & (power["n"][:-1] > 10))[0]
    target = power[tooth].item() - 1e-6
    found = planning.sample_size(
        FORMULA,
        trial,
        success=SUCCESS,
        power=target,
        rule="pool",
        n_range=(5, 40),
        historical=totals(9, 60),
        family="binomial",
        **settings,
    )
    assert found["sample_size"] == power["n"][power >= target].min()
    assert found["sample_size_stable"] == power["n"][power < target].max() + 1
    assert found["sample_size_stable"] > found["sample_size"] + 1


@pytest.mark.parametrize("history", [totals(8, 40), totals([8, 9], 40, [0, 1])])
def test_a_wrong_setting_raises(history):
    with pytest.raises(ValueError, match="proper initial prior"):
        run(planning.binary_trial(n=10), None, [Robust("pool")], history, priors="reference")
