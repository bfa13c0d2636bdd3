"""Data that can be analysed, but deserve a second look."""

import warnings

import numpy as np
import pandas as pd
import pytest
from messy import FORMULA, change, clean, pasted
from support import counts_frame, normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel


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


def notes(formula, current, historical):
    return "\n".join(quiet(formula, current, historical, 0).borrowing["warnings"].values.ravel())


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "y ~ arm:scale(x)"])
def test_ranges_that_do_not_overlap_name_the_column(formula):
    current, historical = (f.assign(x=np.linspace(40, 60, len(f))) for f in normal_pair())
    found = notes(formula, current, historical.assign(x=historical["x"] - 21))
    assert "'x' runs from 40 to 60 in the current data, but from 19 to 39 in the hist" in found
    assert notes(formula, current, historical.assign(x=historical["x"] - 20)) == ""


@pytest.mark.parametrize("labels", [np.arange(20), [f"P{i}" for i in range(20)]])
@pytest.mark.parametrize("name", ["id", "USUBJID", "g"])
def test_reused_patient_numbers_warn_and_the_remedy_works(name, labels):
    current, historical = (f.assign(**{name: np.resize(labels, 40)}) for f in normal_pair(m=40))
    formula = f"y ~ (1|{name})"
    found = notes(formula, current, historical)
    assert f"{name!r} has 20 labels" in found
    renamed = pasted(found, historical)
    assert notes(formula, current, renamed) == ""
    assert len(quiet(formula, current, renamed, 0).design.new_groups[name]) == 20
    assert "both the historical study 'a' and" in notes(
        formula, current, dict.fromkeys("ab", renamed)
    )


def test_shared_sites_and_nested_patients_do_not_warn():
    current, historical = (
        f.assign(site=np.arange(40) % 20, id=np.arange(40) % 20, g=np.arange(40) % 4, study=study)
        for f, study in zip(normal_pair(m=40), "ab", strict=True)
    )
    assert notes("y ~ (1|site) + (1|g) + (1|study:id)", current, historical) == ""
