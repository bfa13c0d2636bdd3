"""Levels, the event and an ordinal scale do not depend on which rows are present."""

import re
from importlib import import_module
from importlib.util import find_spec
from itertools import product

import bambi as bmb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from messy import PROPERTY, pasted, refusal
from support import alpha, counts_frame, normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel
from bambi_ppdcpp.backend.versions import constants
from bambi_ppdcpp.backend.versions import response as response_term


def test_outcome_levels_and_statuses_are_matched():
    current, historical = counts_frame(12, 40), counts_frame(25, 50)
    expected = alpha("y ~ 1", current, historical, family="bernoulli")
    words = current.replace({0: "No ", 1: "Yes"}), historical.replace({0: "no", 1: "YES"})
    np.testing.assert_array_equal(alpha("y['Yes'] ~ 1", *words, family="bernoulli"), expected)
    np.testing.assert_array_equal(
        alpha("y ~ 1", current.astype("category"), historical.astype(bool), family="bernoulli"),
        expected,
    )
    with pytest.raises(ValueError, match="names the level 'yes'"):
        quiet("y['yes'] ~ 1", *words, family="bernoulli")
    none = alpha("y['YES'] ~ 1", words[0].assign(y="No"), words[1], family="bernoulli")
    np.testing.assert_array_equal(none, alpha("y ~ 1", current * 0, historical, family="bernoulli"))

    times = pd.DataFrame({"y": [1.0, 2], "s": "None"})
    model = quiet(
        "censored(y, s) ~ 1", times, times.assign(s=["RIGHT ", "left"]), 0.5, family="weibull"
    )
    assert model._studies["historical"].extra["censoring"].tolist() == [[1, -1]]


@pytest.mark.parametrize(
    ("values", "declare"),
    [
        (["<=20", "20-50", ">50"], {}),
        (["0", "1", "2+"], {}),
        (["1", "2", "3"], {}),
        (["10 mg", "20 mg", "40 mg"], {}),
        (["EU", "NA", "SA"], {"categorical": "g"}),
        ([5, 10, 20], {"categorical": ["g"]}),
    ],
)
def test_real_factors_stay_factors_as_in_bambi(values, declare):
    current, historical = (f.assign(g=np.resize(values, len(f))) for f in normal_pair())
    plain = str(bmb.Model("y ~ g", current, **declare)).rstrip()
    assert str(
        quiet("y ~ g", current, historical[historical["g"] != values[0]], **declare)
    ).startswith(plain)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("y ~ g + x:I(g > 2)", pd.Categorical([1, 2, 3], [3, 2, 1], ordered=True)),
        ("y ~ I(g == '2')", ["1", "2", "3"]),
        ("y ~ B(g, '2')", pd.Categorical(["1", "2", "3"])),
        ("y ~ I(g == 'TRUE')", ["TRUE", "FALSE", "FALSE"]),
        ("y ~ g", pd.Categorical(["1.1", "1.10", "1.2"])),
        ("y ~ (1|g)", ["1.1", "1.10", "1.2"]),
    ],
)
def test_labels_that_look_like_numbers_keep_bambis_design(formula, column):
    current = normal_pair()[0].assign(g=pd.Series(column).take(np.arange(40) ** 2 % 7 % 3).array)
    ours = quiet(formula, current, current, 0.5)
    assert str(ours).startswith(str(bmb.Model(formula, current)).rstrip())


def outcomes(model):
    return model._current.y[0].tolist(), model._studies["historical"].y[0].tolist()


@pytest.mark.parametrize("shown", [["no"], ["yes"], ["yes", "no"]])
@pytest.mark.parametrize(
    ("response", "event"),
    [
        ("y", "no"),
        ("y['yes']", "yes"),
        ("B(y, 'yes')", "yes"),
        ("I(y == 'yes')", "yes"),
    ],
)
def test_the_event_is_the_same_whichever_levels_the_current_data_show(response, event, shown):
    current, past = pd.DataFrame({"y": shown * 2}), ["yes", "no", "yes"]
    model = quiet(f"{response} ~ 1", current, pd.DataFrame({"y": past}), 0.5, family="bernoulli")
    now = [level == event for level in shown * 2]
    assert outcomes(model) == (now, [level == event for level in past])
    assert response_term(model).data.tolist() == now
    named = repr(event) if response in ("y", "y['yes']") else "1"
    assert re.search(f"Event: .* == {named}\n", str(model))


@pytest.mark.parametrize("side", [0, 1])
def test_a_declared_level_fixes_the_event_when_no_row_shows_it(side):
    frames = [pd.DataFrame({"y": ["yes"] * 4}) for _ in range(2)]
    with pytest.warns(BorrowingWarning, match="the event is 'yes', the only level"):
        PowerPriorModel("y ~ 1", *frames, 0.5, family="bernoulli")
    frames[side]["y"] = pd.Categorical(frames[side]["y"], ["yes", "no"])
    model = quiet("y ~ 1", *frames, 0.5, family="bernoulli")
    assert model.design.event == "no"
    assert outcomes(model) == ([0] * 4, [0] * 4)


def test_a_binary_outcome_of_three_levels_needs_its_event_named():
    frame = pd.DataFrame({"y": ["CR", "PR", "PD"]})
    assert "y['level']" in refusal("y ~ 1", frame, frame, 0.5, family="bernoulli")
    model = quiet("y['PR'] ~ 1", frame, frame[1:], 0.5, family="bernoulli")
    assert outcomes(model) == ([0, 1, 0], [1, 0])


GRADES = ["none", "mild", "moderate", "severe"]


def graded(codes, ordered=True):
    grade = pd.Categorical.from_codes(codes, GRADES, ordered=ordered)
    return pd.DataFrame({"g": grade, "t": np.resize([0, 1], len(codes))})


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize("absent", range(4))
@pytest.mark.parametrize("family", ["cumulative", "sratio", "categorical"])
def test_a_declared_scale_is_whole_whichever_grade_is_absent(family, absent):
    codes = [code for code in range(4) if code != absent] * 2
    model = quiet("g ~ t", graded(codes), graded([0, 1, 2, 3]).astype({"g": str}), 1, family=family)
    assert outcomes(model) == (codes, [0, 1, 2, 3])
    assert model.design.levels == response_term(model).levels == GRADES
    if family != "categorical":
        complete = bmb.Model("g ~ t", graded([0, 1, 2, 3]), family=family)
        priors = [str(constants(m)["threshold"].prior) for m in (model, complete)]
        assert priors[0] == priors[1]
        assert "Levels: none < mild < moderate < severe" in str(model)


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
def test_an_undeclared_grade_is_refused_and_the_remedy_works():
    current, historical = (graded(c).astype({"g": str}) for c in ([0, 1, 3, 3], [0, 1, 2, 3]))
    message = refusal("g ~ t", current, historical, 1, family="cumulative")
    assert "'moderate'" in message
    assert "drop" not in message
    declared = pasted(message, current, levels=GRADES)
    assert quiet("g ~ t", declared, historical, 1, family="cumulative").design.levels == GRADES
    with pytest.warns(BorrowingWarning, match="took the levels that the historical data declares"):
        model = PowerPriorModel("g ~ t", current, graded([0, 1, 2, 3]), 1, family="cumulative")
    assert outcomes(model) == ([0, 1, 3, 3], [0, 1, 2, 3])


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
def test_an_undeclared_scale_is_in_numerical_order_or_draws_a_warning():
    frame = pd.DataFrame({"g": ["10", "2", "1", "2"], "t": [0, 1] * 2})
    model = quiet("g ~ t", frame, frame, 1, family="cumulative")
    assert outcomes(model) == ([2, 1, 0, 1], [2, 1, 0, 1])
    words = graded([0, 1, 2, 3]).astype({"g": str})
    with pytest.warns(BorrowingWarning, match="the scale is alphabetical, 'mild', 'moderate'"):
        PowerPriorModel("g ~ t", words, words, 1, family="cumulative")


def test_an_unordered_outcome_keeps_its_declared_reference():
    model = quiet("g ~ t", graded([0, 2, 3, 3], False), graded([0, 1]), 1, family="categorical")
    assert model.design.levels == sorted(GRADES)


def test_a_predictor_still_loses_its_unused_categories():
    current, historical = (
        f.assign(arm=pd.Categorical(f["arm"], ["other", "control", "treated"], ordered=True))
        for f in normal_pair()
    )
    assert quiet("y ~ arm", current, historical).design.names == ("Intercept", "arm[treated]")


def in_container(frame, name):
    """Polars is not a dependency, so where it is missing the frame stands in for it."""
    if name == "polars" and find_spec("polars"):
        return import_module("polars").from_pandas(frame)
    return pa.Table.from_pandas(frame) if name == "arrow" else frame


@pytest.mark.slow
@PROPERTY
@given(st.data())
def test_order_absence_and_container_change_nothing(data):
    """Each row's coding is written out here, so it cannot depend on the other rows."""
    sites, answers = ["a", "b", "c"], ["no", "yes"]

    def table(shown_sites, shown_answers):
        pairs = data.draw(st.permutations(list(product(shown_sites, shown_answers)) * 2))
        frame = pd.DataFrame(pairs, columns=["site", "y"])
        X = [[1, site == "b", site == "c"] for site, _ in pairs]
        expected = X, [answer == "no" for _, answer in pairs]
        for name, levels in (("site", sites), ("y", answers)):
            if data.draw(st.booleans()):
                frame[name] = pd.Categorical(frame[name], data.draw(st.permutations(levels)))
        container = data.draw(st.sampled_from(["pandas", "arrow", "polars"]))
        return in_container(frame, container), expected

    def some(levels):
        return sorted(data.draw(st.sets(st.sampled_from(levels), min_size=1)))

    tables = [
        table(sites, some(answers)),
        table(some(sites), answers),
        table(some(sites), some(answers)),
    ]
    model = quiet("y ~ site", tables[0][0], tables[1][0], 0.5, family="bernoulli")
    coded = [model._current, model._studies["historical"], model.design.code(tables[2][0])]
    for rows, (_, (X, y)) in zip(coded, tables, strict=True):
        assert (rows.X[0].tolist(), rows.y[0].tolist()) == (X, y)


def test_a_polars_enum_is_an_ordered_category():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "y": [1.0, 2, 4, 3],
            "arm": pl.Series(["placebo", "drug"] * 2, dtype=pl.Enum(["placebo", "drug"])),
        }
    )
    assert quiet("y ~ arm", frame, frame, 0.5).design.names == ("Intercept", "arm[drug]")
    assert "collect()" in refusal("y ~ arm", frame.lazy(), frame)
