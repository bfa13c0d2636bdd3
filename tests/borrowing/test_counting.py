"""Rows count as the observations that they stand for, and a history's pull is measured."""

import numpy as np
import pandas as pd
import pytest
from cases import totals
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import alpha, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import BorrowingWarning, PowerPriorModel, from_summary, planning, summarize

PROPERTY = settings(max_examples=25, deadline=None, derandomize=True, database=None)
COUNTED = ["alpha", "n_comparable", "n_historical", "n_borrowed", "pull", "prior_ess"]
EXPOSURE = "k ~ t + offset(log(years))"


def regrouped(frame, rng, groups, columns):
    group = rng.integers(groups, size=len(frame))
    return frame.groupby([group, "t"])[columns].sum().reset_index("t")


@pytest.mark.slow
@pytest.mark.longest
@PROPERTY
@given(
    st.integers(0, 999),
    st.integers(1, 30),
    st.sampled_from(["binomial", "poisson"]),
    st.sampled_from(
        ["pool", "ppdcpp", "ppdcpp-pw", pp.EmpiricalBayes(), pp.Robust(0.5), pp.MetaAnalytic()]
    ),
    st.booleans(),
)
def test_regrouping_the_history_changes_nothing(seed, groups, family, borrow, capped):
    rng = np.random.default_rng(seed)

    def frame(t, rate):
        years = rng.uniform(0.5, 3, len(t))
        k = rng.poisson(4 * rate * years) if family == "poisson" else rng.binomial(2, rate, len(t))
        return pd.DataFrame({"t": t, "k": k, "years": years, "n": 2})

    current, historical = frame(np.arange(60) % 2, 0.3), frame(np.zeros(90, int), 0.38)
    formula = EXPOSURE if family == "poisson" else "p(k, n) ~ t"
    cap = "current" if capped and not isinstance(borrow, pp.MetaAnalytic) else None
    a, b = (
        summarize(quiet(formula, current, rows, borrow, family=family, max_borrowed=cap))
        for rows in (historical, regrouped(historical, rng, groups, ["k", "years", "n"]))
    )
    np.testing.assert_allclose(a[COUNTED], b[COUNTED], rtol=1e-3, atol=1e-4)
    assert ("outweighs" in a["warnings"].item()) == ("outweighs" in b["warnings"].item())


@PROPERTY
@given(
    st.integers(0, 999),
    st.sampled_from(["gaussian", "poisson"]),
    st.sampled_from([None, "current", 12]),
)
def test_a_weighted_row_is_its_copies(seed, family, cap):
    rng = np.random.default_rng(seed)
    frames = [pd.DataFrame({"y": rng.poisson(4, n), "w": rng.integers(1, 5, n)}) for n in (15, 25)]
    copies = [frame.loc[frame.index.repeat(frame["w"])] for frame in frames]
    options = {"family": family, "priors": "reference", "max_borrowed": cap}
    a = summarize(quiet("weighted(y, w) ~ 1", *frames, 0.8, **options))
    b = summarize(quiet("y ~ 1", *copies, 0.8, **options))
    np.testing.assert_allclose(a[COUNTED], b[COUNTED], rtol=1e-5, atol=1e-8)


def test_exposure_counts_in_units_of_a_comparable_row():
    current = pd.DataFrame({"t": np.repeat([0, 1], 25), "k": np.tile([0, 0, 1, 1, 3], 10)})
    current["years"] = np.where(current["t"], 7.0, 2.0)
    total = pd.DataFrame({"years": [2000.0], "k": [1000], "t": 0})
    with pytest.warns(BorrowingWarning, match=r"borrowed \(1000.0\).*outweighs"):
        model = PowerPriorModel(EXPOSURE, current, total, "pool", family="poisson")
    assert summarize(model)[["n_comparable", "n_historical"]].values.tolist() == [[25, 1000]]
    capped = alpha(EXPOSURE, current, total, "pool", family="poisson", max_borrowed="current")
    assert capped.item() == pytest.approx(50 / 2000)


def follow_up(n, hazard):
    time = stats.expon.ppf((np.arange(n) + 0.5) / n, scale=1 / hazard)
    rows = pd.DataFrame({"months": np.minimum(time, 36), "died": (time < 36) * 1})
    return rows.assign(s=np.where(rows["died"], "none", "right"))


@pytest.mark.parametrize("borrow", ["ppdcpp", "ppdcpp-pw"])
@pytest.mark.parametrize("hazard", [0.03, 0.05, 0.075])
def test_deaths_as_poisson_rows_are_exponential_times(borrow, hazard):
    frames = follow_up(300, 0.05), follow_up(400, hazard)
    with pytest.warns(BorrowingWarning, match="patients who died"):
        model = PowerPriorModel(
            "died ~ offset(log(months))",
            *frames,
            borrow,
            family="poisson",
            priors="reference",
            max_borrowed=399,
        )
    times = quiet(
        "censored(months, s) ~ 1",
        *frames,
        borrow,
        family="exponential",
        priors="reference",
        max_borrowed=399,
    )
    assert summarize(model)[["n_comparable", "n_historical"]].values.tolist() == [[300, 400]]
    assert model.borrowing["p_cm"].item() == pytest.approx(times.borrowing["p_cm"].item(), abs=1e-4)
    assert model.borrowing["alpha"][0] == pytest.approx(
        times.borrowing["alpha"][0].item(), abs=0.005
    )
    assert (model.borrowing["alpha"][0] > 0.9) == (hazard == 0.05)


def test_rare_counts_that_happen_to_be_0_or_1_stay_counts():
    rows = pd.DataFrame({"k": np.arange(200) % 25 == 0, "years": np.resize([1.0, 2.0], 200)})
    found = quiet(
        "k ~ offset(log(years))", rows, rows.assign(years=3.0), 0.1, family="poisson"
    ).borrowing
    assert found["n_historical"].item() == 400
    assert "died" not in found["warnings"].item()


def test_a_batch_tells_deaths_from_counts_trial_by_trial():
    deaths = follow_up(100, 0.05)
    counts = deaths.assign(died=np.resize([0, 1, 2, 0], 100))
    trials, formula = [deaths, counts], "died ~ offset(log(months))"

    def generator(rng, n_trials):
        died = np.resize([frame["died"] for frame in trials], (n_trials, 100))
        return {"died": died, "months": deaths["months"].to_numpy()}

    history = follow_up(100, 0.07)
    found = planning.simulate(
        formula, generator, rules=["ppdcpp"], historical=history, family="poisson", n_trials=4
    )
    alone = [alpha(formula, frame, history, family="poisson")[0] for frame in trials]
    assert found["alpha"].item() == pytest.approx(np.mean(alone), abs=1e-6)


def test_pull_is_the_move_of_the_controls_in_their_standard_errors():
    current = pd.concat([from_summary(50, 0.5, 1.0, t=0), from_summary(30, 9.0, 1.0, t=1)])
    history = from_summary(500, 0.0, 1.0, t=0)
    with pytest.warns(BorrowingWarning, match="controls' mean by 3.2 of its standard errors"):
        model = PowerPriorModel(
            "y ~ t", current, history, "pool", known_sigma=1, priors="reference"
        )
    assert summarize(model)["pull"].item() == pytest.approx(-0.5 * 500 / 550 * 50**0.5)
    assert "standard errors" in summarize(model)["warnings"].item()
    remedy = quiet("y ~ t", current, history, pp.MetaAnalytic(), known_sigma=1, priors="reference")
    assert abs(remedy.borrowing["pull"]) < 1


def test_pull_for_rare_events_matches_the_beta_posteriors():
    current, history = totals([10, 10], 1000, t=[0, 1]), totals(100, 1000, t=0)
    model = quiet("p(r, n) ~ t", current, history, "pool", family="binomial", priors="reference")
    with_history, without = (
        special.digamma(a) - special.digamma(b) for a, b in [(110, 1890), (10, 990)]
    )
    expected = (with_history - without) / np.sqrt(special.polygamma(1, [10, 990]).sum())
    assert model.borrowing["pull"].item() == pytest.approx(expected, rel=0.005)
    assert (
        "standard errors"
        in quiet("p(r, n) ~ t", current, history, family="binomial").borrowing["warnings"].item()
    )


def test_a_score_balances_exposure_however_the_rows_group_it():
    current = pd.DataFrame(
        {"years": 1.0, "site": [*"AB"] * 100, "t": [0, 0, 1, 1] * 50, "k": [1, 3] * 100}
    )
    total = pd.DataFrame({"site": [*"AB"], "t": 0, "years": [900.0, 100.0], "k": [900, 300]})
    rows = pd.DataFrame({"site": np.repeat([*"AB"], [900, 100]), "t": 0, "years": 1.0})
    options = {"family": "poisson", "case_weights": pp.Propensity("site")}
    for history in (total, rows.assign(k=np.where(rows["site"] == "A", 1, 3))):
        model = quiet(EXPOSURE, current, history, "pool", **options)
        np.testing.assert_allclose(np.unique(model.borrowing["case_weight"].round(6)), [0.2, 1.8])
        assert model.borrowing["n_historical"].item() == pytest.approx(360)
        found = planning.simulate(
            EXPOSURE,
            lambda rng, h=history: (current, h),
            rules=["pool"],
            truth={"t": 0},
            n_trials=2,
            **options,
        )
        assert found["bias"].item() == pytest.approx(0, abs=0.01)


def test_the_prior_of_deaths_is_worth_its_patients():
    current = follow_up(300, 0.05)
    current = current.assign(
        died=current["died"] * (current["months"] < 6), months=current["months"].clip(upper=6)
    )
    model = quiet(
        "died ~ offset(log(months))", current, follow_up(400, 0.05), "pool", family="poisson"
    )
    assert model.borrowing["prior_ess"].item() == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "negativebinomial"},
        {"family": "bernoulli", "link": "cloglog"},
    ],
)
def test_follow_up_that_ends_at_the_event_is_pointed_out_where_p_cm_cannot_allow_for_it(options):
    rows = follow_up(200, 0.05)
    rows.loc[100, "died"] += options["family"] == "poisson"  # one second event
    fixed = rows.assign(died=np.random.default_rng(0).random(200) < rows["months"] / 80)
    for frame, expected in [(rows, True), (fixed, False)]:
        found = quiet("died ~ offset(log(months))", frame, frame, **options).borrowing
        assert ("Surv(time, event)" in found["warnings"].item()) == expected


def test_a_weighted_bernoulli_outcome_is_refused_with_the_way_to_count_patients():
    rows = pd.DataFrame({"y": [0, 1], "w": [30, 10]})
    with pytest.raises(ValueError, match=r"p\(events, patients\)"):
        quiet("weighted(y, w) ~ 1", rows, rows, 0.5, family="bernoulli")
