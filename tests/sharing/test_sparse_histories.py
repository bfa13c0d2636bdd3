"""A history that covers only some of the trial's patients, or has no events among some of them."""

import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp


@pytest.mark.parametrize("sex", ["F", "M"])
def test_a_single_arm_shares_the_level_of_the_patients_that_the_history_has(sex):
    rng = np.random.default_rng(0)
    current = pd.DataFrame({"t": 1, "sex": ["F", "M"] * 100})
    current["y"] = rng.normal(5 + 2 * (current["sex"] == "M") - 0.3)
    history = pd.DataFrame({"t": 0, "sex": sex, "y": rng.normal(5 + 2 * (sex == "M"), size=200)})
    settings = {"share": "level", "priors": "reference"}
    model = quiet("y ~ t + sex", current, history, "pool", **settings)
    draws = draws_of(model.fit(inference_method="direct", random_seed=0), "t")
    joint = smf.ols("y ~ t + sex", pd.concat([current, history])).fit()
    assert_same_posterior(draws, joint.params["t"], joint.bse["t"])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_level_without_events_in_the_history_is_announced(family):
    current, history = cases.trial(family, 120, 300)
    current["site"] = np.where(np.arange(120) < 12, "C", "A")
    history["site"] = np.where(np.arange(300) < 4, "C", "A")
    history.loc[:3, "y"] = 0
    settings = {"family": family, "share": "level"}
    with pytest.warns(pp.BorrowingWarning, match="drop the covariate from that study"):
        pp.PowerPriorModel("y ~ t + site", current, history, 0.1, **settings)
    mended = quiet("y ~ t + site", current, history.drop(columns="site"), 0.1, **settings)
    assert "infinite" not in str(mended.borrowing["warnings"].values)
    assert mended.borrowing["se"].item() < 0.2


@pytest.mark.parametrize("sex", ["F", "M"])
@pytest.mark.parametrize("arms", [[1], [0, 1]])
def test_a_trial_of_one_sex_borrows_the_level_of_that_sex(sex, arms):
    rng = np.random.default_rng(0)
    current = pd.DataFrame({"t": np.resize(arms, 200), "sex": sex})
    history = pd.DataFrame({"t": 0, "sex": ["F", "M"] * 200})
    for frame in (current, history):
        frame["y"] = rng.normal(5 + 2 * (frame["sex"] == "M") + 0.3 * frame["t"])
    with pytest.warns(pp.BorrowingWarning, match="coefficients of 'sex', so do not interpret"):
        model = pp.PowerPriorModel("y ~ t + sex", current, history, "pool", share="level")
    draws = draws_of(model.fit(inference_method="direct", random_seed=0), "t")
    joint = smf.ols("y ~ t + sex", pd.concat([current, history])).fit()
    assert_same_posterior(draws, joint.params["t"], joint.bse["t"])
    with pytest.raises(ValueError, match="'sex', so flat priors leave the posterior improper"):
        quiet("y ~ t + sex", current, history, "pool", share="level", priors="reference")


def test_a_short_study_that_cuts_the_others_short_is_named():
    current, history = cases.trial("exponential", 120, 200)
    short = history.assign(
        y=history["y"].clip(upper=0.2), s=history["s"].where(history["y"] < 0.2, "right")
    )
    arguments, settings = (
        (cases.formula("exponential"), current),
        {"family": "exponential", "share": "level"},
    )
    both = quiet(*arguments, {"long": history, "short": short}, 0.1, **settings)
    assert "ends at 0.2 with" in str(both.borrowing["warnings"].values)
    assert "ends at" not in str(
        quiet(*arguments, history, 0.1, **settings).borrowing["warnings"].values
    )


def test_a_published_effect_needs_a_direction_if_the_arms_are_text():
    current = pd.DataFrame({"r": [29, 6], "n": 300, "arm": ["placebo", "BCG"]})
    arguments = "p(r, n) ~ arm", current, pp.from_estimate(-1.2, 0.2), "pool"
    with pytest.raises(ValueError, match="which way the published effect runs") as refusal:
        quiet(*arguments, share="arm", family="binomial")
    assert quiet(*arguments, share="arm[placebo]", family="binomial").borrowing["pull"] < -2
    exec(
        str(refusal.value).partition("first: ")[2].removesuffix("."), {"current": current, "pd": pd}
    )
    model = quiet(*arguments, share="arm", family="binomial")
    assert pp.estimate(model, pp.Estimand("arm"))["upper"].iloc[-1] < 0


@pytest.mark.parametrize("events", [[29, 6], [90, 60]])
def test_a_protocol_can_state_the_vague_part_on_a_published_odds_ratio(events):
    history = pp.from_estimate(pd.Series([-1.2, -1], index=[1998, 2004]), 0.2, n=500)
    current = pd.DataFrame({"r": events, "n": 300, "t": [0, 1]})
    settings = {"share": "t", "family": "binomial"}
    model = quiet("p(r, n) ~ t", current, history, pp.Robust("pool"), **settings)
    planned = pp.planning.prior("p(r, n) ~ t", history, pp.Robust("pool"), **settings)
    variance = 0.8 * (0.02 + 1.1**2) + 0.2 * 0.2**2 * 500 - (0.8 * 1.1) ** 2
    assert planned["sd"].item() == pytest.approx(np.sqrt(variance), rel=2e-3)
    assert model.borrowing["prior_ess"].item() == pytest.approx(planned["prior_ess"].item())
    assert pp.summarize(model).index.tolist() == ["1998", "2004"]
