"""A message names the real cause, and its advice gives the right answer when it is pasted."""

import io
import re
import time

import numpy as np
import pandas as pd
import pytest
from messy import FORMULA, analyse, clean, pasted, refusal
from support import normal_pair, quiet

FLAGGED = np.arange(20) < 6


@pytest.mark.parametrize("dropna", [False, True])
@pytest.mark.parametrize("others", [{}, {"site": 1}], ids=["alone", "among others"])
@pytest.mark.parametrize(
    ("response", "yes", "blank"),
    [
        ("f['Y']", "Y", ""),
        ("f", "Y ", None),
        ("f['Y']", b"Y", b" "),
        ("f", "x", ""),
        ("f", 1, None),
    ],
)
def test_the_blanks_of_a_flag_are_never_dropped(response, yes, blank, others, dropna):
    frame = pd.DataFrame({"f": [yes if flagged else blank for flagged in FLAGGED], **others})
    options = {"borrow": 0.5, "family": "bernoulli", "dropna": dropna}
    message = refusal(f"{response} ~ 1", frame, frame, **options)
    assert re.match("Column 'f' in the current data holds only .* and 14 blanks", message)
    mended = pasted(message, frame)
    np.testing.assert_array_equal(
        quiet(f"{response} ~ 1", mended, mended, **options)._current.y[0], FLAGGED
    )


def test_a_flag_is_told_from_a_missing_value():
    current, historical = normal_pair(arms=["control"])
    historical.loc[0, "arm"] = None
    assert len(quiet("y ~ arm", current, historical, dropna=True)._studies["historical"]) == 29
    current["f"], historical["f"] = np.resize(["Y", "N"], 40), np.resize(["Y", ""], 30)
    assert "'f' in the historical data holds only 'Y' and 15 blanks" in refusal(
        "y ~ f", current, historical, dropna=True
    )


def test_a_status_of_none_that_was_read_as_missing_is_not_dropped():
    frame = pd.read_csv(io.StringIO("t,s\n1,None\n2,right\n3,None\n"))
    options = {"borrow": 1, "family": "exponential", "dropna": True}
    mended = pasted(refusal("censored(t, s) ~ 1", frame, frame, **options), frame)
    model = quiet("censored(t, s) ~ 1", mended, mended, **options)
    assert model._current.extra["censoring"].tolist() == [[0, 1, 0]]


def test_a_sas_file_is_read_as_it_comes():
    def as_sas(frame):
        text = frame["sex"].astype(str).str.ljust(4).str.encode("ascii")
        return frame.assign(sex=text, vaccine=frame["vaccine"].replace(0, 16.0**-65))

    found, (repairs,) = analyse(*map(as_sas, clean()), "y ~ sex + I(vaccine == 0)")
    np.testing.assert_allclose(found, analyse(*clean(), "y ~ sex + I(vaccine == 0)")[0])
    assert "SAS transport" in repairs


DAYS = pd.Series(pd.date_range("2020-01-01", periods=40))
SPANS = DAYS - DAYS[0]


@pytest.mark.parametrize("term", ["d", "scale(d)"])
@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (DAYS, "dates"),
        (DAYS.dt.date, "dates"),
        (DAYS.dt.to_period("D"), "dates"),
        (DAYS.astype(str), "dates"),
        (DAYS.dt.strftime("%d%b%Y"), "dates"),
        (SPANS, "durations"),
        (SPANS.astype(str), "durations"),
    ],
)
def test_dates_and_durations_are_named_and_the_remedy_works(column, kind, term):
    frame = normal_pair()[0].assign(d=column)
    message = refusal(f"y ~ {term}", frame, frame)
    assert re.match(f"Column 'd' in the current data .*holds {kind}", message)
    assert pasted(message, frame, start=DAYS[0])["d"].tolist() == list(range(40))


def test_dates_may_label_groups_or_go_into_arithmetic_that_gives_numbers():
    names = {"day": pd.Timedelta(days=1)}
    frame = normal_pair()[0].assign(a=DAYS[0], b=DAYS, visit=DAYS.dt.date[np.arange(40) % 2].array)
    model = quiet("y ~ I((b - a) / day) + visit", frame, frame, 0.5, extra_namespace=names)
    assert model._current.X[0, :, 1].tolist() == list(range(40))
    assert "holds dates" in refusal("y ~ I(b - a)", frame, frame)


@pytest.mark.parametrize(
    ("title", "options"),
    [
        ("Trial 7\n", {}),
        ("Trial 7,,,\n", {}),
        ("Trial 7,,,\n\n,,,\nDraft\n", {}),
        ("Trial 7,,,\n", {"header": None}),
    ],
)
def test_a_title_above_the_header_is_named(title, options):
    current, historical = clean()
    text = title + historical.to_csv(index=False)
    misread = pd.read_csv(io.StringIO(text), **options)
    message = refusal(FORMULA, current, misread)
    header = int(re.search(r"title above the header.*header=(\d+)", message).group(1))
    assert pd.read_csv(io.StringIO(text), header=header).shape == historical.shape


def test_did_you_mean_offers_no_column_that_the_formula_uses():
    frames = [f.assign(dose1=f["x"], dose2=f["x"] ** 2) for f in normal_pair()]
    lacking = frames[1].drop(columns="dose2")
    assert "Did you mean" not in refusal("y ~ dose1 + dose2", frames[0], lacking)
    assert "Did you mean 'dose1'" in refusal("y ~ dose2", frames[0], lacking)
    assert "reset_index" in refusal("y ~ dose2", frames[0].set_index("dose2"), lacking)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [("1,234", "thousands=','.*if '1,234' is 1234"), ("<5", "not missing"), ("5 kg", "units")],
)
def test_the_advice_for_text_among_numbers_fits_the_text(cell, advice):
    current, historical = normal_pair()
    assert re.search(advice, refusal("y ~ x", current, historical.assign(x=cell)))


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gamma", "beta"])
def test_no_remedy_drops_rows_for_their_outcome(family):
    frame = pd.DataFrame({"y": [0, 0.5, 2]})
    assert "drop" not in refusal("y ~ 1", frame, frame, family=family).lower()


def test_a_python_variable_beats_a_column_in_another_case():
    N = 10
    frames = [f.assign(n=np.arange(len(f)), Time=f["x"] ** 2) for f in normal_pair()]
    model = quiet("y ~ I(x * N) + log(time)", *frames, 0.5, extra_namespace={"N": N, "time": time})
    np.testing.assert_allclose(model._current.X[0, :, 1], frames[0]["x"] * N)
    np.testing.assert_allclose(model._current.X[0, :, 2], np.log(frames[0]["Time"]))
