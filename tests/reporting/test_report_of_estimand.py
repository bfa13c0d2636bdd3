"""Every part of a report is about the estimand, on its own scale."""

import re

import cases
import pytest
from reported import Page, numbers
from support import normal_pair, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import Estimand


def page_of(*args, **kwargs):
    return Page(pp.report(*args, progressbar=False, **kwargs).html)


def assert_row(page, label, model, estimand, tolerance):
    expected = pp.estimate(model, estimand).iloc[-1][["mean", "lower", "upper"]].tolist()
    assert numbers(page.rows[label][:2]) == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_a_difference_in_means_has_its_closed_form():
    frames, estimand = normal_pair(), Estimand("arm", at={"x": 6})
    model, plain = (quiet("y ~ arm * x", *frames, w, priors="reference") for w in (0.5, 0))
    page = page_of(model, estimand, n_trials=0)
    assert estimand.describe(model) in page.part(1) and "held fixed" in page.part(3)
    assert_row(page, "With borrowing", model, estimand, 0.005)
    assert_row(page, "Without borrowing", plain, estimand, 0.005)
    assert "Current, treated" in page.rows and "In closed form" in page.part(7)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    ("estimand", "direction", "name"),
    [
        (Estimand("t"), "greater", "risk difference"),
        (Estimand("t", (1, 0), scale="ratio"), "less", "risk ratio"),
    ],
)
def test_the_errors_are_those_of_the_coefficient_that_makes_the_same_claim(
    estimand, direction, name
):
    frames = cases.trial("bernoulli")
    model, plain = (quiet("y ~ t", *frames, w, family="bernoulli") for w in (0.5, 0))
    page = page_of(model, estimand, direction=direction, n_trials=200)
    assert_row(page, "With borrowing", model, estimand, 0.01)
    assert_row(page, "Without borrowing", plain, estimand, 0.015)
    assert f"the true {name} is {estimand.no_effect:g}." in page.part(6)
    expected = page_of(model, "t", direction="greater", n_trials=200)
    assert page.part(6).partition("the power")[0] == expected.part(6).partition("the power")[0]
    power = float(re.search(r"against ([\d.]+)% without", page.part(6))[1])
    assert 70 < power < 90


@pytest.mark.slow
def test_a_single_arm_tips_at_the_bias_at_which_its_coefficient_does():
    current, historical = cases.trial("exponential")
    model = quiet(
        "censored(y, s) ~ t", current.query("t == 1"), historical, 1, family="exponential"
    )
    rmst = Estimand("t", of="rmst", time=0.5)
    ours, expected = (page_of(model, q, direction="greater", n_trials=0) for q in (rmst, "t"))
    assert "That hidden bias is the tipping point" in ours.part(5)
    assert ours.part(5).partition(" That")[0] == expected.part(5).partition(" That")[0]


def test_a_value_on_another_scale_is_refused():
    model = quiet("y ~ t", *cases.trial("bernoulli"), 0.5, family="bernoulli")
    with pytest.raises(ValueError, match="`effect` is on the scale.*10 percentage points"):
        pp.report(model, Estimand("t"), effect=15)
    with pytest.raises(ValueError, match="`ref_val` is on the scale.*the ratio itself"):
        pp.report(model, Estimand("t", scale="ratio"), ref_val=-0.1)
