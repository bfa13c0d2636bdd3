"""Any data give a weight, and large data stay within bounds of memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from messy import PROPERTY
from support import alpha, counts_frame, normal_pair, quiet

from bambi_ppdcpp import Calibration
from bambi_ppdcpp.congruence.calibration import calibrate_curve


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
