"""Patients who have more than one row."""

import re

import numpy as np
import pandas as pd
import pytest
from support import normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel

CURRENT, HISTORICAL = normal_pair(m=40, shift=0)


def identified(name="USUBJID"):
    return (
        frame.assign(**{name: [f"{study}-{k}" for k in range(40)]})
        for study, frame in (("NEW", CURRENT), ("OLD", HISTORICAL))
    )


def twice(frame, **columns):
    """A second row for each patient, with another outcome."""
    both = pd.concat([frame, frame.assign(y=frame["y"] + 0.5)], ignore_index=True)
    return both.assign(**{name: np.repeat(pair, len(frame)) for name, pair in columns.items()})


def notes(current, historical, formula="y ~ arm + x", **settings):
    model = quiet(formula, current, historical, 0, **settings)
    lines = "\n".join(model.borrowing["warnings"].to_numpy()).splitlines()
    return "\n".join(line for line in lines if not line.startswith("The default priors"))


def pasted(message, frame):
    scope = {"data": frame}
    exec(re.search(r"data = data.*(?=\.$)", message)[0], scope)
    return scope["data"]


@pytest.mark.parametrize("formula", ["y ~ arm + x", "y ~ arm + (1 | USUBJID)"])
def test_several_endpoints_in_either_source(formula):
    current, historical = (twice(frame, AVISIT=[1, 2]) for frame in identified())
    if "|" not in formula:
        current, historical = identified()
    mixed = twice(current, PARAMCD=["PFS", "OS"])
    message = notes(mixed, historical, formula)
    assert "'PARAMCD' in the current data has 2 values ('PFS', 'OS')" in message
    assert notes(pasted(message, mixed), historical, formula) == ""
    assert "in the historical data" in notes(
        current, twice(historical, PARAMCD=["PFS", "OS"]), formula
    )


@pytest.mark.parametrize("name", ["USUBJID", "id", "Patient ID", "subject", "pat_no"])
def test_repeated_measures_warn_until_the_formula_has_them(name):
    current, historical = identified(name)
    current = twice(current)
    message = notes(current, historical)
    assert f"{name!r} in the current data repeats: 40 patients have 80 rows" in message
    assert "NEW" not in message  # which goes on the report's page
    term = re.search(r"add (.*) to the formula", message)[1]
    assert notes(current, historical, f"y ~ arm + x + {term}") == ""
    assert notes(current[:40], historical) == ""
    assert notes(current.set_index(name), historical) == message


def test_whole_rows_that_were_copied():
    current, historical = identified("id")
    copied = pd.concat([historical, historical[:3]])
    message = notes(current, copied)
    assert "In the historical data, 3 rows repeat another in every column" in message
    assert notes(current, pasted(message, copied)) == ""
    visits = twice(current, week=[0, 4])
    assert "80 rows repeat" in notes(pd.concat([visits] * 2), historical, "y ~ arm + (1 | id)")


@pytest.mark.parametrize("name", ["USUBJID", "id"])
def test_the_same_patients_in_two_data_sets(name):
    current, historical = identified(name)
    both = pd.concat([historical, current[:12]])
    assert "12 patients who are in both the current data and the hist" in notes(current, both)
    assert "both the historical study 'a' and the historical study 'b'" in notes(
        current, {"a": historical, "b": historical[:20]}
    )
    # Later follow-up of the same patients shows only in an identifier that is unique by name.
    later = notes(current, current.assign(y=current["y"] + 0.1))
    assert ("40 patients" in later) == (name == "USUBJID")


def test_a_note_on_the_current_data_is_raised_once_and_kept_with_each_study():
    current, historical = identified()
    with pytest.warns(BorrowingWarning) as caught:
        model = PowerPriorModel("y ~ x", twice(current), [historical[:20], historical[20:]], 0)
    assert [str(warning.message) for warning in caught] * 2 == list(model.borrowing["warnings"])


ROW = np.arange(40)
ORDINARY = {
    "numbers reused by the history": {"id": ROW},
    "numbers that start again in each arm": {"id": ROW // 2},
    "numbers that start again in each site": {"SUBJID": ROW % 10, "SITEID": ROW // 10},
    "a second identifier": {"SUBJID": ROW % 10, "patient_id": ROW},
    "an id of studies": {"id": ROW % 3},
    "names that only look like identifiers": {"patients": ROW % 9, "person_years": ROW % 9},
    "missing identifiers": {"id": np.where(ROW < 20, ROW, np.nan)},
    "one endpoint": {"PARAMCD": "OS", "id": ROW},
    "lists in another column": {"id": ROW // 2, "drugs": [[k] for k in ROW]},
}


@pytest.mark.parametrize("columns", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_data_are_quiet(columns):
    assert notes(CURRENT.assign(**columns), HISTORICAL.assign(**columns)) == ""


def test_rows_that_are_equal_by_nature_are_quiet():
    assert notes(pd.concat([CURRENT] * 2), CURRENT) == ""  # with no identifier
    rare = pd.DataFrame({"id": np.arange(200), "y": 1 * (np.arange(200) % 50 == 0)})
    assert notes(rare, rare.assign(y=np.roll(rare["y"], 1)), "y ~ 1", family="bernoulli") == ""
    teeth = pd.DataFrame({"id": ROW // 4, "y": ROW % 3 // 2})
    others = teeth.assign(id=teeth["id"] + 100)
    assert notes(teeth, others, "y ~ (1 | id)", family="bernoulli") == ""
    assert notes(teeth.assign(g=teeth["id"]), others.assign(g=others["id"]), "y ~ (1 | g)") == ""


def test_follow_up_that_is_split_into_periods_is_quiet():
    periods = pd.DataFrame({"id": ROW // 4, "period": ROW % 4, "y": 1 * (ROW % 8 == 3)})
    others = periods.assign(id=periods["id"] + 100)
    assert notes(periods, others, "y ~ period", family="bernoulli") == ""
    recurrent = periods.assign(y=ROW % 2)
    assert "repeats" in notes(recurrent, others, "y ~ period", family="bernoulli")
