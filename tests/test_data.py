"""Messy frames give the clean result with one warning, or an error that says why not."""

import io
import tracemalloc
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import alpha, counts_frame, normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning, Calibration, PowerPriorModel, datasets, from_summary
from bambi_ppdcpp.congruence.calibration import calibrate_curve

FORMULA = "y ~ sex + age + vaccine"
PROPERTY = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def clean():
    current, historical = datasets.vaccine_trial()
    return current, historical.assign(y=historical["y"] + 0.75)


def analyse(current, historical, formula=FORMULA, **kwargs):
    """Pointwise weights and exact draws, and the warnings about repairs."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = PowerPriorModel(
            formula, current, historical, "ppdcpp-pw", priors="reference", **kwargs
        )
    posterior = model.fit(inference_method="exact", draws=3, chains=1, random_seed=0)["posterior"]
    numbers = [
        model.borrowing["alpha"],
        *(v.to_numpy().ravel() for v in posterior.data_vars.values()),
    ]
    assert all(w.category is BorrowingWarning for w in caught)
    return np.concatenate(numbers), [str(w.message) for w in caught if "repaired" in str(w.message)]


EXPECTED = analyse(*clean())[0]


def with_blank_rows(frame):
    blank = pd.DataFrame(np.nan, index=range(2), columns=frame.columns)
    return pd.concat([frame[:5], blank, frame[5:]])


def change(column, function):
    return lambda frame: frame.assign(**{column: function(frame[column])})


SILENT = {
    "column order": lambda f: f[f.columns[::-1]],
    "extra columns": lambda f: f.assign(note=None, lists=[[1]] * len(f), lab=np.nan),
    "object": lambda f: f.astype(object),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "category order": change(
        "sex", lambda s: pd.Categorical(s, [*sorted(s.dropna().unique())[::-1], "?x"])
    ),
    "boolean": change("vaccine", lambda s: s.astype("boolean")),
    "floats": change("age", lambda s: s.astype(float)),
    "duplicate index": lambda f: f.set_axis(["row"] * len(f)),
    "date index": lambda f: f.set_axis(pd.date_range("2020", periods=len(f))),
    "multi-index": lambda f: f.set_axis(pd.MultiIndex.from_product([["a"], range(len(f))])),
}
REPAIRED = {
    "lower-case levels": change("sex", lambda s: s.str.lower()),
    "padded levels": change(
        "sex", lambda s: s.astype(str) + np.resize([" ", "", "\u00a0"], len(s))
    ),
    "numbers as text": change("age", lambda s: s.astype(str)),
    "outcome as text": change("y", lambda s: " " + s.astype(str)),
    "true and false": change("vaccine", lambda s: s.map({0: "FALSE", 1: "TRUE"})),
    "blank rows": with_blank_rows,
    "column names": lambda f: f.rename(columns={"age": " Age ", "y": "\ufeffY"}),
}


@pytest.mark.parametrize("side", [0, 1], ids=["current", "historical"])
@pytest.mark.parametrize("name", [*SILENT, *REPAIRED])
def test_harmless_changes(name, side):
    frames = list(clean())
    frames[side] = (SILENT | REPAIRED)[name](frames[side])
    found, repairs = analyse(*frames)
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-9)
    assert len(repairs) == (name in REPAIRED)


@PROPERTY
@given(*[st.sets(st.sampled_from(list(REPAIRED)))] * 2, st.sampled_from(list(SILENT)))
def test_changes_combine_and_leave_the_inputs_alone(first, second, both):
    frames = []
    for frame, names in zip(clean(), (first, second), strict=True):
        frame = SILENT[both](frame)
        for name in REPAIRED:
            frame = REPAIRED[name](frame) if name in names else frame
        frames.append(frame)
    before = [frame.copy(deep=True) for frame in frames]
    found, repairs = analyse(*frames)
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-9)
    alike = first == second == {"lower-case levels"}
    assert len(repairs) == (bool(first or second) and not alike)
    for frame, original in zip(frames, before, strict=True):
        pd.testing.assert_frame_equal(frame, original)


@PROPERTY
@given(
    st.integers(12, 60),
    st.integers(8, 60),
    st.floats(-1e6, 1e6),
    st.floats(1e-4, 1e6),
    st.sampled_from(["ppdcpp", "ppdcpp-pw", "ppdcpp-pw-obs", "ppdcpp-sim-lik"]),
    st.booleans(),
)
def test_alpha_is_always_a_weight(n, m, shift, sd, borrow, controls):
    arms = ["control"] if controls else ["control", "treated"]
    found = alpha("y ~ x + arm", *normal_pair(n, m, shift, seed=n, sd=sd, arms=arms), borrow)
    assert np.all((found >= 0) & (found <= 1))


@PROPERTY
@given(
    st.integers(0, 30),
    st.integers(0, 200),
    st.sampled_from(["bernoulli", "poisson"]),
    st.booleans(),
)
def test_alpha_is_a_weight_for_any_counts(now, past, family, pointwise):
    borrow = "ppdcpp-pw" if pointwise else "ppdcpp"
    found = alpha("y ~ 1", counts_frame(now, 30), counts_frame(past, 200), borrow, family=family)
    assert np.all((found >= 0) & (found <= 1))


@PROPERTY
@given(
    st.integers(8, 10**7),
    st.sampled_from(["wald", "clopper-pearson"]),
    st.lists(st.floats(0, 0.5), min_size=2),
)
def test_alpha_falls_as_s_grows(n, interval, scores):
    curve = calibrate_curve(Calibration(interval=interval), n)
    found = curve.keep(curve(np.sort(scores)))
    assert np.all(np.diff(found) <= 0)
    assert found[-1] >= 0
    assert found[0] <= 1


def as_csv(frame, how):
    options = {"sep": ";", "decimal": ","} if how.startswith("decimal") else {}
    text = frame.to_csv(index=False, lineterminator="\n", **options)
    header, *lines = text.splitlines()
    return {
        "byte-order mark": "\ufeff" + text,
        "padded": text.replace(",", " , "),
        "upper case": text.upper(),
        "blank rows": "\n".join([header, *lines[:9], ",,,", "", " , , , ", *lines[9:], ",,,"]),
        "windows": text.replace("\n", "\r\n"),
        "trailing commas": text.replace("\n", ",\n"),
        "repeated header": "\n".join([header, *lines[:9], header, *lines[9:]]),
    }.get(how, text).encode()


@pytest.mark.parametrize("sides", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize(
    ("how", "options", "error"),
    [
        ("byte-order mark", {}, None),
        ("padded", {}, None),
        ("upper case", {}, None),
        ("blank rows", {"skip_blank_lines": False}, None),
        ("windows", {"dtype": str}, None),
        ("trailing commas", {}, None),
        ("decimal commas", {"sep": ";", "decimal": ","}, None),
        ("decimal commas", {"sep": ";"}, "decimal=','"),
        ("decimal commas", {}, "another separator"),
        ("repeated header", {}, "not plain numbers"),
    ],
)
def test_no_csv_is_silently_misread(how, options, error, sides):
    frames = list(clean())
    for side in sides:
        frames[side] = pd.read_csv(io.BytesIO(as_csv(frames[side], how)), **options)
    if error:
        with pytest.raises(ValueError, match=error):
            analyse(*frames)
    else:
        np.testing.assert_allclose(analyse(*frames)[0], EXPECTED, rtol=1e-9)


def spoil(column, value):
    return change(column, lambda s: pd.Series([value, *s[1:]]))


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
        (lambda f: f.assign(sex="F"), None, "'sex' is constant in the current data"),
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


def test_dropped_rows_keep_weights_and_labels_aligned():
    current, historical = clean()
    historical.index = [f"p{i}" for i in range(80)]
    historical.loc[["p3", "p7"], "age"], current.loc[2, "y"] = np.nan, np.nan
    weights = pd.Series(np.linspace(0, 1, 80), historical.index)
    for borrow in (weights.sample(frac=1, random_state=0), weights.to_numpy(), weights.drop("p3")):
        with pytest.warns(
            BorrowingWarning, match="(?s)dropped 1 of 80.*dropped 2 of 80 rows.*2 in 'age'"
        ):
            model = PowerPriorModel(FORMULA, current, historical, borrow, dropna=True)
        found = pd.Series(model.borrowing["alpha"], model.borrowing["historical_label"].to_numpy())
        assert found.to_dict() == weights.drop(["p3", "p7"]).to_dict()
    assert model.data.index.tolist() == model.borrowing["current_label"].to_numpy().tolist()
    assert 2 not in model.data.index
    with pytest.raises(ValueError, match="no weight for the rows 'p0'"):
        quiet(FORMULA, current, historical, weights[1:], dropna=True)
    with pytest.raises(ValueError, match="duplicate labels"):
        quiet(FORMULA, current, historical.set_axis([0] * 80), weights, dropna=True)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (change("y", lambda s: s * 1000), "'y' may be in other units"),
        (change("age", lambda s: s / 10), "'age' may be in other units"),
        (change("vaccine", lambda s: s + 1), "If these are codes"),
    ],
)
def test_other_units_warn(changed, message):
    current, historical = clean()
    with pytest.warns(BorrowingWarning, match=message):
        PowerPriorModel(FORMULA, current, changed(historical), "none")


def test_aggregated_counts_are_not_other_units():
    current, historical = (
        counts_frame(9, 40, n=1, t=1.0),
        pd.DataFrame({"y": [70], "n": 400, "t": 400.0}),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", BorrowingWarning)
        for formula, family in [("p(y, n) ~ 1", "binomial"), ("y ~ offset(log(t))", "poisson")]:
            model = PowerPriorModel(
                formula, current.assign(t=np.linspace(1, 2, 40)), historical, 0.05, family=family
            )
            assert model.borrowing["warnings"].item() == ""


@pytest.mark.parametrize("formula", ["y ~ id", "y ~ C(number)", "y ~ a:b", "y ~ (1|id)"])
def test_an_oversized_design_is_refused_before_it_is_built(formula):
    number = np.arange(30_000)
    frame = pd.DataFrame({"y": np.sin(number), "number": number, "id": [f"P{i}" for i in number]})
    frame = frame.assign(a=pd.Categorical(number % 101), b=pd.Categorical(number % 103))
    tracemalloc.start()
    with pytest.raises(ValueError, match="too large.*ID column"):
        quiet(formula, frame, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "borrow"),
    [("gaussian", "ppdcpp-pw"), ("gaussian", "ppdcpp-sim-lik"), ("bernoulli", "ppdcpp-pw")],
)
def test_memory_grows_linearly_with_the_history(family, borrow):
    def peak(m):
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(rng.normal(size=(m + 300, 10)), columns=[*"abcdefghij"])
        frame["y"] = frame["a"] + rng.normal(size=m + 300)
        frame["y"] = frame["y"] if family == "gaussian" else (frame["y"] > 0).astype(int)
        tracemalloc.start()
        quiet("y ~ " + " + ".join("abcdefghij"), frame[:300], frame[300:], borrow, family=family)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    small, large = (100_000, 1_000_000) if family == "gaussian" else (20_000, 200_000)
    assert peak(large) < min(2000 * large, 11 * peak(small))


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


def test_categorical_is_matched_like_any_column_name():
    frames = [f.assign(Dose=np.resize([1, 2, 4], len(f))) for f in normal_pair()]
    assert "dose ~ Normal(mu: [0. 0.]" in str(
        quiet("y ~ dose", *frames, categorical=["Dose", "sex"])
    )
    with pytest.raises(ValueError, match="`categorical` names 'dsoe'"):
        quiet("y ~ dose", *frames, categorical=["dsoe"])


def test_stand_in_rows_stay_marked():
    current, historical = normal_pair()
    rows = from_summary(30, 12, 1, arm="control")
    for frame in (pd.concat([rows, historical]), rows.merge(historical[["arm"]][:1]), rows[["y"]]):
        with pytest.raises(ValueError, match="from_summary"):
            quiet("y ~ 1", current, frame, 0.5, family="t")
