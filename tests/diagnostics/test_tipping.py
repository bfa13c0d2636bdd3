"""Tipping points that even steps of the weight would miss, against closed forms."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import ARRAY_FAMILIES, formula, settings, trial
from reported import Page, numbers
from scipy import optimize, special, stats
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp.diagnostics.tipping import format_weight, interpolate_crossing

pytestmark = [
    pytest.mark.usefixtures("no_nuts"),
    pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning"),
]
KNOWN = {"priors": "reference", "known_sigma": 1}
CRITICAL = stats.norm.ppf(0.975)


def arm(n, mean, t=0):
    return pp.from_summary(n, mean, 1.0, t=t)


def two_arms(effect):
    return pd.concat([arm(40, 0), arm(40, effect, 1)])


def excess(borrowed, effect, mean, controls=40):
    """The z-score above the critical one, with so many controls of this mean borrowed."""
    level = mean * borrowed / (controls + borrowed)
    return (effect - level) / np.sqrt(1 / 40 + 1 / (controls + borrowed)) - CRITICAL


def barely_dipping(depth):
    """An effect at which the z-score's least value, over all weights, is `depth` too low."""

    def least(effect):
        return optimize.minimize_scalar(excess, bounds=(1, 400), args=(effect, 0.13))

    effect = optimize.brentq(lambda effect: least(effect).fun + depth, 0.3, 0.6)
    return effect, least(effect).x


@pytest.mark.parametrize("depth", [2e-3, 1e-5])
@pytest.mark.parametrize(("m", "weights"), [(30_000, None), (400, None), (400, [1])])
def test_a_decision_that_changes_and_changes_back(m, weights, depth):
    effect, lowest = barely_dipping(depth)
    assert min(excess(0, effect, 0.13), excess(m, effect, 0.13)) > 0
    model = quiet("y ~ t", two_arms(effect), arm(m, 0.13), "pool", **KNOWN)
    curve = pp.sensitivity(model, "t", weights=weights)
    right = optimize.brentq(excess, lowest, m, args=(effect, 0.13)) / m
    assert curve["tipping_point"].item() == pytest.approx(right)
    assert curve["decision"].all() == (weights is not None)


def test_two_changes_just_above_the_chosen_weight():
    effect, lowest = barely_dipping(2e-3)
    studies = {"used": arm(2, 0.13), "off": arm(30_000, 0.13)}
    model = quiet("y ~ t", two_arms(effect), studies, {"used": 1, "off": 0}, **KNOWN)
    right = optimize.brentq(excess, 2, lowest, args=(effect, 0.13)) / 30_002
    assert pp.sensitivity(model, "t")["tipping_point"].item() == pytest.approx(right)


@pytest.mark.parametrize("weights", [None, [0.5]])
@pytest.mark.parametrize(("effect", "m"), [(0.6, 3000), (4, 60)])
def test_a_single_arm_needs_some_controls(effect, m, weights):
    model = quiet("y ~ t", arm(40, effect, 1), arm(m, 0), 0.5, **KNOWN)
    right = optimize.brentq(excess, 1e-6, m, args=(effect, 0, 0)) / m
    assert pp.sensitivity(model, "t", weights=weights)["tipping_point"] == pytest.approx(right)


def test_between_two_fits_the_tipping_point_is_interpolated():
    def margin(borrowed):
        return stats.norm.cdf(excess(borrowed, 0.6, 0, 0) + CRITICAL) - 0.975

    right = optimize.brentq(margin, 8, 24)
    assert interpolate_crossing(margin, 8, 24, 0.975) == pytest.approx(right, rel=0.02)


def test_a_binary_single_arm_agrees_with_beta_posteriors():
    current, past = (
        pd.DataFrame({"r": [r], "n": n, "t": t}) for r, n, t in [(20, 40, 1), (2000, 10_000, 0)]
    )
    model = quiet("p(r, n) ~ t", current, past, 0.5, family="binomial", priors="reference")

    def chance(weight):
        return stats.beta(20, 20).expect(stats.beta(2000 * weight, 8000 * weight).cdf) - 0.975

    right = optimize.brentq(chance, 2e-4, 0.05)
    assert pp.sensitivity(model, "t")["tipping_point"].item() == pytest.approx(right, rel=0.1)


@pytest.mark.parametrize("conflict", [0.9, 1.5])
def test_a_minute_vague_weight_is_found_to_its_own_precision(conflict):
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}
    rule = pp.Robust("pool")
    model = quiet("y ~ 1", arm(40, 0), arm(200, conflict), rule, priors=priors, known_sigma=1)
    before = 1 / (1 / 4 + 200)
    means, variances = np.array([200 * conflict * before, 0]), np.array([before, 4])
    evidence = stats.norm.logpdf(0, means, np.sqrt(variances + 1 / 40))
    after = 1 / (1 / variances + 40)
    informative, vague = stats.norm.cdf(0.5, after * means / variances, np.sqrt(after))
    right = special.expit(np.log((0.975 - informative) / (vague - 0.975)) - np.diff(evidence)[0])
    curve = pp.sensitivity(model, "Intercept", ref_val=0.5, direction="less")
    assert right < 0.01
    assert curve["tipping_point"].item() == pytest.approx(right, rel=0.05, abs=0)


def test_a_small_tipping_point_keeps_its_digits_wherever_it_is_shown():
    model = quiet("y ~ t", two_arms(0.5), arm(40_000, 0.35), 0.004, **KNOWN)
    right = optimize.brentq(excess, 0, 160, args=(0.5, 0.35)) / 40_000
    settings = {"direction": "greater"}
    curve = pp.sensitivity(model, "t", **settings)
    legend = [text.get_text() for text in pp.plot_sensitivity(curve).get_legend().get_texts()]
    plt.close("all")
    page = Page(pp.report(model, "t", n_trials=0, **settings).html)
    for text in (curve.attrs["conclusion"], " ".join(legend), page.part(5).partition(", which")[0]):
        assert numbers([text])[-2:] == pytest.approx([0.004, right], rel=0.03)


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((0.25,), "0.250"),
        ((0.000413,), "0.00041"),
        ((2e-9,), "2e-09"),
        ((0.99996,), "0.99996"),
        ((0.5002, 0.5), "0.5002"),
        ((1, 0.3), "1.000"),
    ],
)
def test_a_weight_is_not_rounded_onto_an_end_or_another_weight(values, text):
    assert format_weight(*values) == text


def biased(family, rule, **more):
    model = quiet(formula(family), *trial(family, 60, 40), rule, **settings(family), **more)
    return model, pp.sensitivity(model, "t", drift=[1.5])["mean"].to_numpy()


@pytest.mark.parametrize(
    ("family", "rule", "cap"),
    [
        *((family, "ppdcpp", None) for family in ARRAY_FAMILIES),
        ("gaussian", "ppdcpp-pw", 15),
        ("gaussian", pp.EmpiricalBayes(), None),
    ],
)
def test_a_hidden_bias_keeps_the_weights_inside_a_mixture(family, rule, cap):
    plain, wrapped = (biased(family, r, max_borrowed=cap)[1] for r in (rule, pp.Robust(rule, 0)))
    assert abs(plain[1] - plain[0]) > 0.05
    np.testing.assert_allclose(wrapped, plain, atol=0.03)


def test_a_hidden_bias_keeps_the_weight_of_a_vague_part():
    model, adaptive = biased("gaussian", pp.Robust(pp.SAM("ppdcpp", 0.3), 0.3))
    relevant = np.exp(model.analysis.mixture[0].log_share).item()
    alpha = biased("gaussian", "ppdcpp")[0].borrowing["alpha"][0].item()
    fixed = biased("gaussian", pp.Robust(alpha, 1 - relevant))[1]
    np.testing.assert_allclose(adaptive, fixed, atol=1e-6)
