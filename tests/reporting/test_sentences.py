"""Each sentence of the report is true under the method and the family that it is said of."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import ARRAY_FAMILIES, formula, settings, trial
from reported import Page, numbers, without, without_figures
from scipy import special
from support import normal_pair, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import wording
from bambi_ppdcpp.reporting.scale import scale_of

pytestmark = pytest.mark.usefixtures("no_nuts")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    without_figures(monkeypatch)
    without(monkeypatch, "prior", "predictive_check")


def arm(n, mean, t=0):
    return pp.from_summary(n, mean, 1.0, t=t)


def normal_model(rule, effect=0.8, history=0.2, **more):
    current = pd.concat([arm(40, 0), arm(40, effect, 1)])
    return quiet("y ~ t", current, arm(100, history), rule, known_sigma=1, **more)


def read(model, **arguments):
    idata = model.fit(inference_method="direct", draws=500, random_seed=0)
    return Page(pp.report(model, "t", idata, n_trials=0, **arguments).html)


def after(text, words):
    return numbers([text.partition(words)[2]])


@pytest.mark.parametrize("effect", [-0.8, 0.1, 0.8])
def test_a_side_that_the_data_chose_is_never_a_success(effect):
    model = normal_model(0.5, effect)
    page = read(model)
    assert "No direction was specified" in page.part(1)
    assert not re.search(r"\b(met|meets?)\b", page.part(1) + page.part(5))
    assert page.rows["With borrowing"][-1] == ("not reached" if effect == 0.1 else "reached")
    specified = read(model, direction="greater")
    assert "No direction" not in specified.part(1)
    assert specified.rows["With borrowing"][-1] == ("met" if effect == 0.8 else "not met")


def test_borrowing_that_reverses_the_effect_is_said_to():
    assert "reverses the effect" in read(normal_model("pool", 0.6, history=2)).part(1)


@pytest.mark.parametrize("family", ARRAY_FAMILIES)
def test_the_stated_discrepancy_is_the_one_that_was_used(family, monkeypatch):
    without(monkeypatch, "tipping")
    model = quiet(formula(family), *trial(family, 60, 40, shift=0.3), **settings(family))
    p_cm, score = (model.borrowing[name].item() for name in ("p_cm", "score"))
    corrected = abs(score - abs(p_cm - 0.5)) > 1e-9
    assert ("correction for ties" in read(model).part(3)) == corrected


@pytest.mark.parametrize(("cap", "end"), [(25, 0.25), ("current", 0.4), (500, None), (None, None)])
def test_a_cap_scales_the_prior_on_alpha(cap, end):
    page = read(normal_model(pp.Normalized(2, 3), max_borrowed=cap))
    assert after(page.part(3), "scaled to run from 0 to")[:1] == ([end] if end else [])
    assert "With the weight held fixed" in page.part(1)
    assert "posterior mean of α" in page.part(4)


@pytest.mark.parametrize("outside", [True, False])
def test_each_of_two_mixtures_has_its_own_weight(outside):
    rule = (
        pp.Robust(pp.SAM("pool", 0.5), 0.3) if outside else pp.Robust(pp.Robust("pool", 0.4), 0.3)
    )
    page = read(normal_model(rule))
    # The controls' mean is 0, the history's is 0.2, and the nearer alternative is −0.3.
    inner = special.expit(20 * (0.2**2 - 0.3**2)) if outside else 0.4
    stated = [float(v) for v in re.findall(r"prior weight of (0\.\d+)", page.part(3))]
    assert stated == pytest.approx([inner, 0.3], abs=0.01)
    assert after(page.part(4), "relevant went from")[0] == pytest.approx(
        0.7 * (1 - inner), abs=0.01
    )


def test_sentences_that_hold_for_some_methods_only():
    assert "held fixed" not in read(normal_model(pp.Robust(pp.Normalized()))).text
    assert "does not use it" in read(normal_model(pp.TestThenPool(1))).part(4)
    assert "does not use it" not in read(normal_model("ppdcpp")).part(4)
    assert "Nothing was borrowed" in read(normal_model(pp.Robust("pool", 1))).part(1)
    assert "mean weight" in read(normal_model(np.linspace(0, 1, 100))).part(5)
    assert read(normal_model(0.0004)).rows["historical"][2] == "0.00040"
    assert (wording.weight(0.99996), wording.weight(0.5002, 0.5)) == ("0.99996", "0.5002")


@pytest.mark.parametrize(
    ("terms", "var_name", "name", "caveat"),
    [
        ("x + I(x**2)", "x", "coefficient", "other terms of the model: I(x ** 2)."),
        ("x + I(x**2)", "I(x ** 2)", "coefficient", "other terms of the model: x."),
        ("x + I(x > 5)", "x", "coefficient", "I(x > 5)"),
        ("x + t:center(x)", "x", "coefficient", "t:center(x)"),
        ("x + offset(x)", "x", "coefficient", "offset(x)"),
        ("t + I(t * x)", "t", "coefficient", "I(t * x)"),
        ("t * center(x)", "t", "difference in mean y", "only where center(x) is 0."),
        ("t * T(sex, 'M')", "t", "difference in mean y", "only where T(sex, 'M') is M."),
        ("t * S(sex)", "t", "difference in mean y", "average over the levels of S(sex)."),
        ("t + x + I(x**2)", "t", "difference in mean y", ""),
    ],
)
def test_a_coefficient_is_an_effect_only_if_nothing_else_moves(terms, var_name, name, caveat):
    frame = normal_pair()[0].assign(t=np.arange(40) % 4 // 2)
    scale = scale_of(quiet(f"y ~ {terms}", frame, frame, "none").analysis, var_name)
    assert scale.name == name
    assert caveat in scale.caveat
    assert bool(caveat) == bool(scale.caveat)


@pytest.mark.parametrize(
    ("response", "family", "name"),
    [
        ("censored(y, s)", "gamma", "ratio of means"),
        ("Surv(y, s == 'none')", "gamma", "time ratio"),
        ("weighted(y, x)", "gaussian", "difference in mean y"),
        ("truncated(y, lb=0)", "gaussian", "difference in mean y"),
    ],
)
def test_the_measure_is_named_after_the_outcome_itself(response, family, name):
    frame = normal_pair()[0].assign(s=np.resize(["none", "none", "right"], 40))
    frame["x"] = frame["x"].abs()
    model = quiet(f"{response} ~ arm", frame, frame, "none", **settings(family))
    scale = scale_of(model.analysis, "arm[treated]")
    assert scale.name == name
    assert ("before truncation" in scale.caveat) == response.startswith("truncated")
