"""An error names the data set, the column and the remedy."""

import numpy as np
import pandas as pd
import pytest
from messy import FORMULA, change, clean, spoil
from support import normal_pair, quiet

from bambi_ppdcpp import from_summary


@pytest.mark.parametrize(
    ("in_current", "in_history", "message"),
    [
        (
            None,
            lambda f: f.rename(columns={"age": "ages"}),
            "'age' is missing from the historical.*'ages'",
        ),
        (lambda f: f.drop(columns="y"), None, "'y' is missing from the current data"),
        (None, lambda f: f.drop(columns="vaccine"), "all controls.*assign.*0, 1"),
        (None, lambda f: f.assign(Age=1, AGE=2).drop(columns="age"), "'age' is ambiguous"),
        (None, spoil("sex", "X"), "'sex' in the historical data has levels.*'X'"),
        (None, spoil("sex", "f"), "'sex' in the historical data.*only in case.*'f'"),
        (spoil("sex", "m"), None, "'sex' in the current data.*only in case"),
        (
            None,
            change("sex", lambda s: s.map({"M": 1, "F": 2})),
            "'M'.* in the current.*1, 2 in the historical",
        ),
        (None, spoil("age", "<5"), "'age' in the historical data.*'<5'.*na_values"),
        (spoil("age", "."), spoil("age", "."), r"'age' in the current data.*'\.'"),
        (spoil("vaccine", "."), spoil("vaccine", "."), r"'vaccine' in the current data.*'\.'"),
        (spoil("sex", " NA "), spoil("sex", " NA "), "look like missing values: 'NA'"),
        (*[change("age", lambda s: s.astype(str) + ",5")] * 2, "'age' in the current.*decimal=','"),
        (
            *[change("age", lambda s: s.astype(str) + " wk")] * 2,
            "'age' in the current.*not plain numbers",
        ),
        (None, spoil("age", np.inf), "'age' in the historical data has 1 infinite"),
        (spoil("y", -np.inf), None, "'y' in the current data has 1 infinite"),
        (None, spoil("y", np.nan), "historical data have missing values .1 in 'y'.*dropna=True"),
        (None, spoil("sex", "  "), "missing values .1 in 'sex'"),
        (None, lambda f: f[:0], "no rows in the historical data"),
        (
            lambda f: f.assign(vaccine=1),
            None,
            "'vaccine' is constant in the current data.*single-arm",
        ),
        (
            lambda f: f.assign(sex="F"),
            lambda f: f.assign(sex="F"),
            "'sex' is constant in the current data",
        ),
        (lambda f: f.assign(age=3 * f["vaccine"]), None, "'age', 'vaccine' are collinear"),
        (
            None,
            change("age", lambda s: pd.to_datetime(s)),
            "'age' in the historical data has type datetime",
        ),
    ],
)
def test_errors_name_the_data_the_column_and_the_remedy(in_current, in_history, message):
    frames = (
        f(frame) if f else frame for f, frame in zip((in_current, in_history), clean(), strict=True)
    )
    with pytest.raises(ValueError, match=message):
        quiet(FORMULA, *frames)


def test_errors_name_the_study_and_the_term():
    current, historical = clean()
    with pytest.raises(
        ValueError, match=r"'log\(age\)' is not finite in 1 rows of the historical study 'b'"
    ):
        quiet("y ~ log(age)", current, {"a": historical, "b": spoil("age", 0)(historical)})
    with pytest.raises(ValueError, match="levels that the current data lack: 2"):
        quiet("y ~ C(vaccine)", current, spoil("vaccine", 2)(historical))
    with pytest.raises(TypeError, match="historical data as a pandas DataFrame"):
        quiet(FORMULA, current, historical.to_numpy())


@pytest.mark.parametrize(
    ("family", "formula", "columns", "message"),
    [
        ("bernoulli", "y ~ 1", {"y": [1, 2]}, "bernoulli family .2"),
        ("poisson", "y ~ 1", {"y": [1.5, -1]}, "poisson family .-1.0, 1.5"),
        ("weibull", "censored(y, s) ~ 1", {"y": [0, 1]}, "half the unit"),
        ("weibull", "censored(y, s) ~ 1", {"s": [0, 1]}, "censoring status"),
        ("binomial", "p(y, n) ~ 1", {"y": [9, 1]}, "more successes than trials.*9/5"),
        ("binomial", "p(y, n) ~ 1", {"n": [0, 5]}, "must count trials"),
        ("gamma", "truncated(y, ub=3) ~ 1", {"y": [1, 4]}, "outside its bounds"),
    ],
)
@pytest.mark.parametrize("side", ["current", "historical"])
def test_outcomes_outside_the_support(family, formula, columns, message, side):
    good = pd.DataFrame({"y": [1, 1], "n": 5, "s": "none"})
    frames = {"current": good, "historical": good, side: good.assign(**columns)}
    with pytest.raises(ValueError, match=f"{side} data.*{message}"):
        quiet(formula, **frames, borrow=0.5, family=family)


def test_stand_in_rows_stay_marked():
    current, historical = normal_pair()
    rows = from_summary(30, 12, 1, arm="control")
    for frame in (pd.concat([rows, historical]), rows.merge(historical[["arm"]][:1]), rows[["y"]]):
        with pytest.raises(ValueError, match="from_summary"):
            quiet("y ~ 1", current, frame, 0.5, family="t")
