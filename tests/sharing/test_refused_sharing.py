"""What makes no sense under `share` is refused, and the remedy that the message names works."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from support import quiet

import bambi_ppdcpp as pp

CURRENT, CONTROLS = cases.trial("gaussian", 40, 30)
ADULTS = cases.trial("gaussian", 40, seed=1)[0]
ESTIMATE = pp.from_estimate(0.1, 0.2, t=0)
PRIOR = pp.from_prior(pp.MixturePrior("normal", [1], mu=[0], sigma=[0.2]), t=0)
BETA = pp.from_prior(pp.MixturePrior("beta", [1], a=[3], b=[9]), t=0)
VAGUE = pp.Robust("pool", vague=bmb.Prior("Normal", mu=0, sigma=2))
ROBUST, ROW_WEIGHTS = {"borrow": pp.Robust("pool")}, np.linspace(0.1, 1, 30)
LEVEL = {"share": "level"}
# The arguments that are refused, the message, and the change that it asks for.
REFUSALS = {
    "no share": ({"historical": ESTIMATE, "share": "all"}, "Pass share='level'", LEVEL),
    "unknown share": ({"share": "arm"}, "Choose 'all', 'level', or one of", LEVEL),
    "constant term": ({"share": "t"}, "'t' cannot be estimated.*share='level'", LEVEL),
    "lacking term": (
        {"share": "t", "historical": ADULTS.drop(columns="t")},
        "'t' cannot be estimated.*from_estimate",
        {"historical": pp.from_estimate(0.4, 0.2)},
    ),
    "lacking modifier": (
        {"formula": "y ~ t * x", "share": "t", "historical": ADULTS.drop(columns="x")},
        "holds where 't:x' is 0.*remove the term",
        {"formula": "y ~ t + x"},
    ),
    "intercept without covariates": (
        {"share": "Intercept", "historical": CONTROLS.drop(columns="x")},
        "holds where 'x' is 0.*share='level'",
        LEVEL,
    ),
    "PPD-CPP for an effect": (
        {"share": "t", "historical": ADULTS, "borrow": "ppdcpp"},
        r"whether an effect agrees. Use borrow=Robust\('pool'\)",
        ROBUST,
    ),
    "PPD-CPP without rows": (
        {"historical": ESTIMATE, "borrow": "ppdcpp"},
        r"has no rows. Use borrow=Robust\('pool'\)",
        ROBUST,
    ),
    "vague for all": ({"borrow": VAGUE, "share": "all"}, "Pass share='level'", LEVEL),
    "weights by row": (
        {"borrow": ROW_WEIGHTS},
        "as `case_weights`, with borrow='pool'",
        {"borrow": "pool", "case_weights": ROW_WEIGHTS},
    ),
    "discounted prior": ({"historical": PRIOR, "borrow": 0.5}, r"Robust\('pool'\)", ROBUST),
    "weighted prior": (
        {"historical": PRIOR, "case_weights": 0.5},
        r"Remove them.*Robust\('pool'\)",
        {"case_weights": None, **ROBUST},
    ),
    "prior and study": ({"historical": [PRIOR, CONTROLS]}, "alone", {"historical": PRIOR}),
    "beta for a mean": ({"historical": BETA}, "Give a normal prior", {"historical": PRIOR}),
    "cap without n": (
        {"historical": ESTIMATE, "max_borrowed": 10},
        "Pass `n` to from_estimate",
        {"historical": pp.from_estimate(0.1, 0.2, n=25, t=0)},
    ),
    "score without rows": (
        {"historical": {"a": CONTROLS, "b": ESTIMATE}, "case_weights": pp.Propensity("x")},
        "mapping that leaves this study out",
        {"case_weights": {"a": pp.Propensity("x")}},
    ),
    "misspelt arm": (
        {"historical": pp.from_estimate(0.1, 0.2, arm=0)},
        "no predictor 'arm'",
        {"historical": ESTIMATE},
    ),
    "arm not named": (
        {
            "formula": "y ~ treated",
            "current": CURRENT.assign(treated=CURRENT["t"]),
            "historical": pp.from_estimate(0.1, 0.2),
        },
        r"historical.assign\(\*\*{'treated': 0}\)",
        {"historical": pp.from_estimate(0.1, 0.2).assign(treated=0)},
    ),
    "joined": (
        {"historical": pd.concat([CONTROLS, ESTIMATE])},
        "Pass them apart",
        {"historical": [CONTROLS, ESTIMATE]},
    ),
    "no intercept": (
        {"formula": "y ~ 0 + t + x"},
        r"Remove the '0 \+'",
        {"formula": "y ~ t + x"},
    ),
    "estimate as the trial": (
        {"current": pp.from_estimate(1, 0.5), "historical": pp.from_estimate(0.1, 0.2)},
        "`current` must be rows.*known_sigma=se and share='Intercept'",
        {
            "current": pd.DataFrame({"y": [1.0]}),
            "formula": "y ~ 1",
            "known_sigma": 0.5,
            "share": "Intercept",
        },
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusals_remedy_works(case):
    changes, message, remedy = REFUSALS[case]
    arguments = {"formula": "y ~ t + x", "current": CURRENT, "historical": CONTROLS}
    arguments |= {"borrow": "pool", "share": "level", **changes}
    with pytest.raises(ValueError, match=message):
        quiet(**arguments)
    assert np.isfinite(quiet(**arguments | remedy).borrowing["pull"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.1, 0), "`se` has 0.*positive.*width over 3.92"),
        (([0.1, 0.2], [0.3, -1]), "`se` has -1.*positive"),
        ((0.1, np.nan), "`se` has nan"),
        ((np.inf, 1), "`estimate` has inf.*finite"),
        ((0.1, 1, 0), "`n` has 0.*positive"),
        (([1, 2], [1, 2, 3]), "one for each study"),
        ((pd.Series({"a": 1}), pd.Series({"b": 1})), "another index"),
    ],
)
def test_a_bad_estimate_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pp.from_estimate(*arguments)


def test_a_finished_prior_must_be_a_sound_mixture():
    with pytest.raises(TypeError, match="takes a MixturePrior"):
        pp.from_prior(bmb.Prior("Normal", mu=0, sigma=1))
    with pytest.raises(ValueError, match="sum to 1"):
        pp.from_prior(pp.MixturePrior("beta", [0.5, 0.4], a=[1, 2], b=[1, 2]))
    with pytest.raises(ValueError, match="JSON"):
        pp.from_prior(pp.MixturePrior.from_json('{"meta": {"dim": [3, 2]'))
