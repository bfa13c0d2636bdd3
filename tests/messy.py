"""A clean simulated trial, and ways to spoil it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from support import quiet

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel, datasets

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


def change(column, function):
    return lambda frame: frame.assign(**{column: function(frame[column])})


def spoil(column, value):
    return change(column, lambda s: pd.Series([value, *s[1:]]))


def refusal(*args, **kwargs):
    """The text of the error that the model raises."""
    with pytest.raises((ValueError, TypeError)) as caught:
        quiet(*args, **kwargs)
    return str(caught.value)


def pasted(message, frame, **names):
    """A copy of a frame, after the assignment that a message advises."""
    code = re.search(r"data\[b?'[^']+'\] = .*?(?=\. [A-Z]|\.$)", message).group()
    scope = {"data": frame.copy(), "pd": pd, **names}
    exec(code, scope)
    return scope["data"]
