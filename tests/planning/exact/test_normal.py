"""Exact results for two normal arms: published tables, independent quadrature, and simulation."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

FORMULA, SUCCESS = "y ~ treatment", planning.Success("treatment")
# The prior on placebo in Crohn's disease, from RBesT's vignette on a normal outcome.
CROHN = pp.MixturePrior(
    "normal",
    [0.50105, 0.41872, 0.08023],
    mu=[-51.424, -47.259, -55.071],
    sigma=[19.045, 7.852, 44.573],
)
ROBUST_CROHN = pp.Robust("pool", 0.2, vague=bmb.Prior("Normal", mu=-50, sigma=88))
HISTORY = pd.DataFrame({"y": stats.norm.ppf((np.arange(80) + 0.5) / 80), "treatment": 0})
MEASURES = ["p_success", "alpha", "p_full", "p_discard", "bias", "mae", "rmse", "sd", "coverage"]


def run(trial, scenarios, rules, **settings):
    defaults = {"historical": HISTORY, "known_sigma": 1, "success": SUCCESS, "method": "exact"}
    return planning.simulate(
        FORMULA, trial, scenarios, rules, progressbar=False, **defaults | settings
    )


def crohn(scenarios, rules):
    return run(
        planning.normal_trial(n=40, ratio=2, sigma=88),
        scenarios,
        rules,
        known_sigma=88,
        historical=pp.from_prior(CROHN, treatment=0),
        share="level",
        priors="reference",
        success=planning.Success("treatment", direction="less"),
    )


def test_the_table_for_crohns_disease():
    means = [-150, -130, -110, -100, -90, -70, -50]
    result = crohn({"effect": [0, -50], "mean": means}, [ROBUST_CROHN]).squeeze()
    by_rbest = [0.0543, 0.0737, 0.1012, 0.1076, 0.1015, 0.0544, 0.0130]
    power = [0.6573, 0.6622, 0.6934, 0.7204, 0.7509, 0.7952, 0.7542]
    np.testing.assert_allclose(result["p_success"], [by_rbest, power], atol=2e-4)
    assert result.attrs["method"] == "exact"
    assert not result["p_success_mcse"].any()


def test_the_type_1_error_averaged_over_a_design_prior():
    result = crohn({"mean": [stats.norm(-90, 25), CROHN]}, [ROBUST_CROHN, "pool"])
    np.testing.assert_allclose(result["p_success"], [[0.0773, 0.0218], [0.1191, 0.025]], atol=1e-4)


@pytest.mark.parametrize("method", ["exact", pytest.param("simulate", marks=pytest.mark.slow)])
def test_a_mixture_as_both_the_analysis_and_the_design_prior(method):
    mixture = pp.MixturePrior("normal", [0.7, 0.3], mu=[0.48, 0], sigma=[0.121, 2.87])
    sigma = 2.87 / np.sqrt(2)
    result = run(
        planning.normal_trial(n=50, sigma=sigma),
        {"effect": [0, mixture]},
        ["pool"],
        known_sigma=sigma,
        historical=pp.from_prior(mixture),
        share="treatment",
        priors="reference",
        method=method,
    ).squeeze()
    expected = [(0, "p_success", 0.3321), (1, "p_success", 0.6772), (1, "p_false_positive", 0.0037)]
    for scenario, name, value in [*expected, (1, "p_benefit_given_success", 0.9945)]:
        error = result[f"{name}_mcse"][scenario].item()
        assert (error == 0) == (method == "exact")
        assert result[name][scenario].item() == pytest.approx(value, abs=1e-4 + 3 * error)


@pytest.mark.parametrize("share", ["all", "level"])
@pytest.mark.parametrize("sigma", [1, 1.5])
def test_a_fixed_weight_gives_the_textbook_formulas(share, sigma):
    """The estimate is normal, so its power, bias, error and coverage have closed forms."""
    drift, n, borrowed = np.array([-30, 0, 0.3]), 30, 0.5 * 80
    trial = planning.normal_trial(n=n, effect=0.4, sigma=sigma)
    priors = {name: bmb.Prior("Flat") for name in ("Intercept", "treatment")}
    result = run(trial, {"drift": drift}, [0.5], share=share, priors=priors).squeeze()
    bias, sd = drift * borrowed / (n + borrowed), np.sqrt(1 / n + 1 / (n + borrowed))
    error = stats.norm(bias, sigma * np.sqrt(1 / n + n / (n + borrowed) ** 2))
    limit = stats.norm.ppf(0.975) * sd
    expected = {
        "p_success": error.sf(limit - 0.4),
        "bias": bias,
        "rmse": np.hypot(bias, error.std()),
        "coverage": error.cdf(limit) - error.cdf(-limit),
        "width": 2 * limit,
        "n_borrowed": borrowed,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, atol=1e-5, err_msg=name)


def test_a_weight_that_jumps_is_integrated_across_its_jump():
    rule, n = pp.TestThenPool(0.5), 30
    result = run(planning.normal_trial(n=n), {"drift": 0.1}, [rule], priors="reference")

    def weight(mean):
        current = pd.DataFrame({"y": [mean - 1, mean + 1] * n, "treatment": np.repeat([0, 1], n)})
        model = pp.PowerPriorModel(FORMULA, current, HISTORY, rule, known_sigma=1)
        return model.borrowing["alpha"].mean().item()

    edge = 0.5 - stats.norm.ppf(0.95) * np.sqrt(1 / n + 1 / 80)  # of two one-sided tests
    assert (weight(edge - 1e-3), weight(edge + 1e-3)) == (1, 0)
    control = stats.norm(0.1, n**-0.5)
    pooled = control.cdf(edge) - control.cdf(-edge)

    def success(c, m):
        needed = c * n / (n + m) + stats.norm.ppf(0.975) * np.sqrt(1 / n + 1 / (n + m))
        return control.pdf(c) * control.sf(needed)

    pieces = (-3, -edge, 0), (-edge, edge, 80), (edge, 3, 0)
    error = sum(integrate.quad(success, low, high, (m,))[0] for low, high, m in pieces)
    assert result["p_full"].item() == pytest.approx(pooled, abs=1e-4)
    assert result["p_success"].item() == pytest.approx(error, abs=1e-5)


def test_a_robust_meta_analytic_prior_against_plain_quadrature():
    """The prior is built on a grid, and the boundary is found for each mean of the controls."""
    estimates, se, n, drift = np.array([-0.1, 0.05, 0.3]), np.array([0.1, 0.15, 0.2]), 30, 0.6
    a, tau = np.linspace(-8, 8, 1601), (np.arange(300)[:, None] + 0.5) / 100
    weight = 1 / (se**2 + tau**2)
    total = weight.sum(1, keepdims=True)
    mean = weight @ estimates[:, None] / total
    fit = np.prod(stats.norm.pdf(estimates, mean, weight**-0.5), 1, keepdims=True) / total**0.5
    predictive = stats.norm.pdf(a, mean, np.sqrt(1 / total + tau**2))
    informative = np.sum(stats.norm.pdf(tau, 0, 0.5) * fit * predictive, 0)
    prior = 0.8 * informative / informative.sum() + 0.2 * stats.norm.pdf(a) * (a[1] - a[0])
    arm = stats.norm(drift, n**-0.5)

    def boundary(c):
        posterior = prior * np.exp(-n * (a - c) ** 2 / 2)
        posterior /= posterior.sum()
        return optimize.brentq(
            lambda t: posterior @ stats.norm.cdf((t - a) * n**0.5) - 0.975, -9, 9
        )

    controls = drift + np.linspace(-5, 5, 41) * arm.std()
    expected = np.average([arm.sf(boundary(c)) for c in controls], weights=arm.pdf(controls))
    result = run(
        planning.normal_trial(n=n),
        {"drift": drift},
        [pp.Robust(pp.MetaAnalytic(), vague=bmb.Prior("Normal", mu=0, sigma=1))],
        historical=pp.from_estimate(estimates, se, treatment=0),
        share="level",
        priors={name: bmb.Prior("Flat") for name in ("Intercept", "treatment")},
    )
    assert result["p_success"].item() == pytest.approx(expected, abs=2e-5)


COMPARED = {
    "pointwise": ("ppdcpp-pw", {}),
    "robust": (pp.Robust("ppdcpp"), {}),
    "normalized": (pp.Normalized(), {}),
    "meta": (pp.Robust(pp.MetaAnalytic()), {}),
    "single arm": (pp.MetaAnalytic(), {}),
    "level, pointwise": ("ppdcpp-pw", {"share": "level"}),
    "level, normalized": (pp.Normalized(), {"share": "level"}),
    "level, sam": (pp.SAM("pool", 0.4), {"share": "level"}),
    "effect": (
        pp.Robust(pp.MetaAnalytic()),
        {"share": "treatment", "historical": pp.from_estimate([0.9, 1.1], 0.1)},
    ),
}


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("case", COMPARED)
def test_simulation_agrees_under_agreement_and_under_conflict(case):
    rule, settings = COMPARED[case]
    trial = planning.normal_trial(n=30, effect=0.3, single_arm=case == "single arm")
    exact, simulated = (
        run(trial, {"drift": [0, 0.5, 2]}, [rule], method=method, n_trials=800, **settings)
        for method in ("exact", "simulate")
    )
    for name in MEASURES:
        # A simulated trial's quadrature over τ or α is coarse, which errs by 0.1% in its SD.
        limit = 4 * simulated[f"{name}_mcse"] + (0.002 * exact[name] if name == "sd" else 1e-6)
        assert (abs(exact[name] - simulated[name]) <= limit).all(), name


def test_calibrate_and_sample_size_use_the_exact_results():
    settings = {"historical": HISTORY, "known_sigma": 1, "success": SUCCESS, "priors": "reference"}
    sizes = planning.sample_size(
        FORMULA, planning.normal_trial(effect=0.5), rule="none", n_range=(40, 80), **settings
    )
    z = stats.norm.ppf([0.975, 0.8]).sum()
    assert sizes["sample_size"] == np.ceil(2 * (z / 0.5) ** 2)
    assert sizes.attrs["method"] == "exact"

    tuned = planning.calibrate(
        FORMULA,
        planning.normal_trial(),
        null={"drift": 0.2},
        alternative={"effect": 0.5},
        rule=0.5,
        candidates=[0.5],
        tune_threshold=True,
        **settings,
    )
    error = stats.norm(0.2 * 40 / 90, np.sqrt(1 / 50 + 50 / 90**2))
    needed = stats.norm.ppf(tuned.success.threshold) * np.sqrt(1 / 50 + 1 / 90)
    assert tuned.type1_error == pytest.approx(error.sf(needed), abs=1e-5)
    assert 0.047 < tuned.type1_error <= 0.05
    assert tuned.type1_error_mcse == 0


@pytest.mark.parametrize(
    ("change", "needs"),
    [
        ({"known_sigma": None}, "known_sigma"),
        ({"historical": None}, "a fixed `historical`"),
        ({"looks": planning.Look(0.5, success=SUCCESS)}, "without `looks`"),
        ({"rules": [pp.CPP(0.5)]}, "only through the controls' mean"),
        ({"historical": HISTORY.assign(treatment=np.arange(80) % 2)}, "controls alone"),
        ({"scenarios": {"effect": stats.randint(0, 2)}}, "a continuous one"),
        ({"success": planning.Success(lambda draws: draws["treatment"] ** 3)}, "a coefficient"),
    ],
)
def test_what_is_not_exact_is_refused_or_simulated(change, needs):
    arguments = {"scenarios": {}, "rules": [0.5], "n_trials": 8} | change
    with pytest.raises(ValueError, match=f"method='exact' needs.*{needs}"):
        run(planning.normal_trial(), **arguments)
    assert run(planning.normal_trial(), method="auto", **arguments).attrs["method"] == "simulate"
