"""The prior, the checks and the operating characteristics on the page, against formulas."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from reported import Page, numbers, survival, without, without_figures
from scipy import integrate, special, stats
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp.reporting.replicates import kaplan_meier

pytestmark = pytest.mark.usefixtures("no_nuts")
VAGUE = bmb.Prior("Normal", mu=0, sigma=2)


@pytest.fixture(autouse=True)
def words_only(monkeypatch):
    without_figures(monkeypatch)
    without(monkeypatch, "tipping")


def read(model, var_name="t", n_trials=0, **settings):
    made = pp.report(model, var_name, n_trials=n_trials, direction="greater", **settings)
    return Page(made.html)


def normal_model(history, rule, **settings):
    """Two arms of 40 with the means 0 and 0.5, and a known SD of 1."""
    current = pd.concat([pp.from_summary(40, 0.5 * t, 1.0, t=t) for t in (0, 1)])
    return quiet("y ~ t", current, history, rule, known_sigma=1, priors="reference", **settings)


def pasted_prior(page):
    return eval(page.rows["The prior of part 4"][0], {"MixturePrior": pp.MixturePrior})


def interval(distribution):
    return distribution.ppf([0.5, 0.025, 0.975])


@pytest.mark.parametrize("share", ["all", "level"])
def test_a_normal_prior_and_its_conflict_agree_with_their_formulas(share):
    page = read(normal_model(pp.from_summary(100, 0.45, 1.0, t=0), 0.5, share=share))
    assert numbers(page.rows["Informative"]) == pytest.approx([1, 0.45, 50**-0.5], abs=0.002)
    expected = {"Prior alone": (0.45, 50), "Trial alone": (0, 40), "Posterior": (0.25, 90)}
    for label, (mean, n) in expected.items():
        shown = numbers(page.table("Controls' mean y")[label])
        assert shown == pytest.approx(interval(stats.norm(mean, n**-0.5)), abs=0.006)
    box = [2 * stats.norm.sf(0.45 / np.sqrt(1 / 40 + 1 / n)) for n in (50, 100)]
    shown = [float(p) for (p,) in page.table("Checks against").values()]
    assert shown == pytest.approx(box, abs=0.0015)
    assert "The prior conflicts with the trial in the controls' mean y" in page.part(1)
    assert "The prior alone for this effect is flat" in page.part(4)


def test_a_history_of_both_arms_is_checked_in_the_effect_too():
    history = pd.concat([pp.from_summary(50, mean, 1.0, t=t) for t, mean in enumerate([0.4, 0.1])])
    page = read(normal_model(history, "pool"))
    prior = stats.norm(-0.3, 0.2)
    shown = numbers(
        page.table("Difference in mean y for t = 1 against 0", last=True)["Prior alone"]
    )
    assert shown == pytest.approx([*interval(prior), prior.sf(0)], abs=0.005)
    level, effect = (p for (p,) in page.table("Checks against").values())
    assert level == "> 0.99"
    assert float(effect) == pytest.approx(2 * stats.norm.sf(0.8 / 0.3), abs=0.001)


def test_a_risk_has_a_beta_prior_and_is_checked_without_a_normal_approximation():
    current, history = cases.totals([1, 9], 15, t=[0, 1]), cases.totals(30, 100, t=0)
    settings = {"family": "binomial", "priors": "reference", "share": "level"}
    page = read(quiet("p(r, n) ~ t", current, history, "pool", **settings))
    prior, trial = stats.beta(30, 70), stats.beta(1, 14)
    assert numbers(page.rows["Informative"]) == pytest.approx([1, 30, 70], rel=0.01)
    assert pasted_prior(page).family == "beta"
    above = integrate.quad(lambda risk: prior.pdf(risk) * trial.sf(risk), 0, 1)[0]
    ((p,),) = page.table("Checks against").values()
    assert float(p) == pytest.approx(2 * above, abs=0.002)
    # The replicated number of treated responders is beta-binomial.
    replicated = stats.betabinom(15, 9, 6)
    *shown, p = numbers(page.rows["Proportion, t = 1"])
    assert shown == pytest.approx([60, *interval(replicated) / 0.15], abs=6.7)
    lower_tail = stats.betabinom(15, 31, 84).cdf([0, 1]).mean()
    assert numbers(page.rows["Proportion, t = 0"])[-1] == pytest.approx(2 * lower_tail, abs=0.02)


def test_the_prior_that_a_shared_level_induces_on_an_estimand():
    current, priors = cases.totals([8, 14], 30, t=[0, 1]), {"t": bmb.Prior("Normal", mu=1, sigma=1)}
    history = pp.from_prior(pp.MixturePrior("beta", [1], a=[12], b=[36]), t=0)
    settings = {"family": "binomial", "share": "level", "priors": priors}
    page = read(quiet("p(r, n) ~ t", current, history, "pool", **settings), pp.Estimand("t"))
    rng = np.random.default_rng(0)
    risk = rng.beta(12, 36, 200_000)
    difference = special.expit(special.logit(risk) + rng.normal(1, 1, len(risk))) - risk
    expected = [*np.quantile(difference, [0.5, 0.025, 0.975]), stats.norm.cdf(1)]
    shown = numbers(page.table("Risk difference", last=True)["Prior alone"])
    assert shown == pytest.approx(expected, abs=0.008)
    assert pasted_prior(page) == pp.MixturePrior("beta", [1], a=[12], b=[36])
    assert "is Beta(12, 36)" in page.part(2)
    assert list(page.table("Sizes")) == ["Current, 0", "Current, 1"]


def test_a_study_of_unknown_size_is_never_given_one():
    page = read(normal_model(pp.from_estimate(0.4, 0.1), 0.5, share="t"))
    assert page.table("What each")["historical"] == ["–", "0.400 (0.100)", "0.500", "–"]
    # The effect's precision goes from 20 to 70.
    assert numbers([page.part(1).partition("80 gained")[2]])[0] == pytest.approx(200, rel=0.02)
    assert "history added" not in page.text


@pytest.mark.slow
def test_a_shared_effect_has_the_errors_and_the_assurance_of_quadrature():
    model = normal_model(pp.from_estimate(0.4, 0.1), pp.Robust("pool", 0.3, VAGUE), share="t")
    page = read(model, n_trials=None, effect=0.6, design_prior={"wary": stats.norm(0.1, 0.3)})
    assert numbers([page.part(6).partition("Each scenario has")[2]])[0] >= 1000
    written = pasted_prior(page)
    assert [*written.weights, *written.mu, *written.sigma] == [0.7, 0.3, 0.4, 0, 0.1, 2]

    se, estimate, theta = 20**-0.5, np.linspace(-2, 3, 2001), np.linspace(-4, 4, 2000)
    likelihood = stats.norm.pdf(estimate[:, None], theta, se)
    posterior = likelihood * (
        0.7 * stats.norm.pdf(theta, 0.4, 0.1) + 0.3 * stats.norm.pdf(theta, 0, 2)
    )
    posterior /= posterior.sum(axis=1, keepdims=True)
    boundary = np.interp(0.975, posterior @ (theta > 0), estimate)
    variance = posterior @ theta**2 - (posterior @ theta) ** 2
    gained = np.clip(80 * (se**2 / variance - 1), 0, None)

    def mean_gain(mean, sd):
        return np.average(gained, weights=stats.norm.pdf(estimate, mean, sd))

    def assert_rate(shown, truth):
        assert shown / 100 == pytest.approx(
            truth, abs=4 * np.sqrt(truth * (1 - truth) / 1000) + 5e-4
        )

    error = numbers([page.part(6).partition("a count is at most")[2]])[0]
    assert error < 7
    for label, row in page.table("The chance").items():
        effect, borrowing, plain, added = numbers([label, *row])
        assert_rate(borrowing, stats.norm.sf(boundary, effect, se))
        assert_rate(plain, stats.norm.sf(1.959964 * se, effect, se))
        assert added == pytest.approx(mean_gain(effect, se), abs=4 * error)
    mean, _, largest, at = numbers([page.part(6).partition("its mean is about")[2]])[:4]
    assert mean == pytest.approx(mean_gain(0.4, np.hypot(se, 0.1)), rel=0.06)
    assert largest == pytest.approx(mean_gain(0.4, se), abs=4 * error)
    assert at == 0.4

    joint = stats.norm.pdf(theta, 0.1, 0.3) * stats.norm.sf(boundary, theta, se) * np.diff(theta)[0]
    assurance, false, benefit = (numbers(row)[0] for row in page.table("The design").values())
    assert_rate(assurance, joint.sum())
    assert_rate(false, joint[theta < 0].sum())
    assert benefit / 100 == pytest.approx(joint[theta > 0].sum() / joint.sum(), abs=0.04)


@pytest.mark.slow
def test_the_effective_sample_size_of_a_robust_level_is_that_of_quadrature():
    history = pp.from_summary(100, 0.0, 1.0, t=0)
    page = read(normal_model(history, pp.Robust("pool", 0.2, VAGUE), share="level"), n_trials=1000)
    se, estimate, level = 40**-0.5, np.linspace(-1.5, 1.5, 601), np.linspace(-3, 3, 2001)
    prior = 0.8 * stats.norm.pdf(level, 0, 0.1) + 0.2 * stats.norm.pdf(level, 0, 2)
    posterior = stats.norm.pdf(estimate[:, None], level, se) * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    gained = np.clip(1 / (posterior @ level**2 - (posterior @ level) ** 2) - 40, 0, 100)
    mean, largest = (
        np.average(gained, weights=stats.norm.pdf(estimate, 0, sd))
        for sd in (np.hypot(se, 0.1), se)
    )
    shown = numbers([page.part(6).partition("its mean is about")[2]])
    assert [shown[0], shown[2]] == pytest.approx([mean, largest], rel=0.06)


@pytest.mark.parametrize(
    ("family", "statistic"), [("poisson", "SD, t = 0"), ("negativebinomial", None)]
)
def test_the_predictive_check_finds_overdispersion_only_where_it_is_not_modelled(family, statistic):
    page = read(quiet("y ~ t", *cases.trial("negativebinomial"), 0.5, family=family))
    p_values = {name: numbers(row)[-1] for name, row in page.table("The trial's data").items()}
    assert ("does not reproduce the data" in page.part(1)) == (statistic is not None)
    assert p_values[statistic] < 0.01 if statistic else min(p_values.values()) >= 0.01


@pytest.mark.parametrize(("family", "fits"), [("exponential", False), ("weibull", True)])
def test_survival_has_its_numbers_at_risk_and_a_check_of_its_curve(family, fits):
    current, past = survival(1, 200, shape=3), survival(2, 50, ["control"], shape=3)
    page = read(quiet("Surv(months, died) ~ arm", current, past, 0.5, family=family), "arm")
    assert ("does not reproduce the data" in page.part(1)) != fits
    at_risk = page.table("Numbers at risk")
    treated = current.query("arm == 'treated'")
    for label, frame in {"Current, treated": treated, "historical, control": past}.items():
        expected = [np.sum(frame["months"] >= time) for time in np.arange(0, 40, 10)]
        assert numbers(at_risk[label]) == expected


def test_kaplan_meier_estimates_agree_with_scipy_at_tied_times():
    rng = np.random.default_rng(0)
    y, censored = rng.integers(1, 8, (3, 40)), rng.random((3, 40)) < 0.3
    curves = [
        stats.ecdf(stats.CensoredData.right_censored(*pair))
        for pair in zip(y, censored, strict=True)
    ]
    assert kaplan_meier(y, censored, 4) == pytest.approx([c.sf.evaluate(4).item() for c in curves])
