"""Messy frames give the clean result, with one warning."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from messy import FORMULA, PROPERTY, analyse, change, clean
from support import normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel

EXPECTED = analyse(*clean())[0]


def with_blank_rows(frame):
    blank = pd.DataFrame(np.nan, index=range(2), columns=frame.columns)
    return pd.concat([frame[:5], blank, frame[5:]])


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


def test_categorical_is_matched_like_any_column_name():
    frames = [f.assign(Dose=np.resize([1, 2, 4], len(f))) for f in normal_pair()]
    assert "dose ~ Normal(mu: [0. 0.]" in str(
        quiet("y ~ dose", *frames, categorical=["Dose", "sex"])
    )
    with pytest.raises(ValueError, match="`categorical` names 'dsoe'"):
        quiet("y ~ dose", *frames, categorical=["dsoe"])


def test_an_accent_may_be_a_separate_mark():
    current, historical = clean()
    current["site"] = np.resize(["Gen\u00e8ve", "Bern"], 80)
    historical["site"] = np.resize(["Gene\u0300ve", "Bern"], 80)
    model = quiet("y ~ (1|site)", current, historical, 0)
    assert model._studies["historical"].extra["group 1|site"].tolist() == [[1, 0] * 40]
