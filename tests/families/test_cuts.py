"""The cuts of a piecewise hazard, and the settings that ask for them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bambi_ppdcpp.families.piecewise import (
    PiecewiseExponential,
    default_cuts,
    interval_labels,
    occupied_cuts,
)


def test_each_trial_is_cut_at_the_quantiles_of_its_own_events():
    rng = np.random.default_rng(0)
    time = rng.exponential(size=(8, 60))
    counts = [60, 25, 24, 15, 10, 9, 1, 0]
    event = np.arange(60) < np.array(counts)[:, None]
    cuts = default_cuts(time, event, 5)
    for found, times, events, intervals in zip(
        cuts, time, event, [5, 5, 4, 3, 2, 1, 1, 1], strict=True
    ):
        assert np.all(found[intervals - 1 :] == np.inf)
        if intervals > 1:
            expected = np.quantile(times[events], np.arange(1, intervals) / intervals)
            np.testing.assert_allclose(found[: intervals - 1], expected)
    assert default_cuts(time, event, 1).shape == (8, 0)


def test_tied_cuts_count_once():
    time = np.repeat([1.0, 2.0, 3.0], [55, 30, 15])[None]
    assert default_cuts(time, time > 0, 5).tolist() == [[1, 2, np.inf, np.inf]]


@given(st.lists(st.integers(0, 8), min_size=1, max_size=80), st.integers(1, 9))
def test_no_interval_has_under_five_events_whatever_the_ties(times, intervals):
    time = np.array([times], dtype=float)
    cuts = default_cuts(time, time >= 0, intervals)[0]
    cuts = cuts[np.isfinite(cuts)]
    assert np.all(np.diff(cuts, prepend=0) > 0)
    assert not len(cuts) or pd.cut(time[0], [-1, *cuts, np.inf]).value_counts().min() >= 5


def test_empty_intervals_are_merged():
    time, event = np.array([2, 2.5, 5, 9.0]), np.array([True, True, True, False])
    assert occupied_cuts(time, event, np.array([1, 2, 3, 4, 6, 20.0])).tolist() == [2, 3]


def test_labels_tell_the_cuts_apart():
    assert interval_labels([0.26228, 1234.4]) == ["(0, 0.262]", "(0.262, 1234]", "(1234, inf)"]
    assert interval_labels([1.001, 1.002])[1] == "(1.001, 1.002]"
    assert interval_labels([]) == ["(0, inf)"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"intervals": 0}, "at least 1"),
        ({"intervals": 2.5}, "whole number"),
        ({"cuts": 3}, "list of times"),
        ({"cuts": [0, 1]}, "Leave out 0"),
        ({"cuts": [1, np.inf]}, "Leave out 0 and infinity"),
        ({"cuts": [-1, 1]}, "must lie in"),
        ({"cuts": [1, np.nan]}, "must lie in"),
        ({"cuts": ["1"]}, "must be a number"),
        ({"cuts": [2, 1]}, "must increase"),
        ({"cuts": [1, 2], "intervals": 7}, "not both"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PiecewiseExponential(**settings)
