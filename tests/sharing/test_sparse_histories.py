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
