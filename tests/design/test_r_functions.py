"""A formula copied from R either works, or says what to write."""

import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from messy import refusal
from scipy import stats
from support import normal_pair, quiet

from bambi_ppdcpp import Propensity, planning

CURRENT, HISTORICAL = (
    frame.assign(
        u=(1 + np.arange(len(frame)) * 7 % 19) / 20,
        k=np.arange(len(frame)) % 3,
        r=np.arange(len(frame)) % 4,
        f=2,
        n=6,
        site=np.arange(len(frame)) % 5,
    )
    for frame in normal_pair()
)
VALUES = {
    "sqrt(u)": math.sqrt,
    "log1p(u)": math.log1p,
    "expm1(u)": math.expm1,
    "asin(sqrt(u))": lambda u: math.asin(u**0.5),
    "floor(4 * u)": lambda u: math.floor(4 * u),
    "ceiling(4 * u)": lambda u: math.ceil(4 * u),
    "round(0.33 * u, digits=1)": lambda u: round(0.33 * u, 1),
    "pmin(u, 0.5)": lambda u: min(u, 0.5),
    "pmax(u - 0.5, 0)": lambda u: max(u - 0.5, 0),
    "qlogis(u)": lambda u: math.log(u / (1 - u)),
    "qnorm(u)": stats.norm.ppf,
}


@pytest.mark.parametrize("term", VALUES)
def test_a_mathematical_function_is_the_column_that_it_computes(term):
    frames = [frame.assign(v=frame["u"].map(VALUES[term])) for frame in (CURRENT, HISTORICAL)]

    def predictions(term):
        weights = Propensity(f"{term} + sex")
        model = quiet(f"y ~ arm + {term}", *frames, priors="reference", case_weights=weights)
        model = pickle.loads(pickle.dumps(model))
        idata = model.fit(inference_method="exact", draws=3, chains=1, random_seed=0)
        return model.predict(idata, data=frames[1], inplace=False)["posterior"]["mu"]

    np.testing.assert_allclose(predictions(term), predictions("v"))


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_simulated_trials_know_the_functions(n_jobs):
    def trial(rng, n_trials):
        t, u = np.arange(30) % 2, rng.uniform(size=(n_trials, 30))
        return {"y": rng.normal(t + u), "t": t, "u": u, "v": u**0.5}

    def estimates(term):
        past = HISTORICAL.assign(t=0, v=HISTORICAL["u"] ** 0.5)
        settings = {"truth": {"t": 1}, "n_trials": 20, "n_jobs": n_jobs}
        settings |= {"historical": past, "case_weights": Propensity(term)}
        return planning.simulate(f"y ~ t + {term}", trial, None, 0.5, **settings)["sd"]

    np.testing.assert_allclose(estimates("sqrt(u)"), estimates("v"))


def test_the_users_own_function_comes_first_unless_it_takes_no_column():
    def column(function):
        model = quiet("y ~ sqrt(u)", CURRENT, HISTORICAL, 0, extra_namespace={"sqrt": function})
        return model.analysis.model_data.current.X[0, :, 1]

    np.testing.assert_allclose(column(lambda u: 2 * u), 2 * CURRENT["u"])
    np.testing.assert_allclose(column(math.sqrt), CURRENT["u"] ** 0.5)


def advised(message):
    return re.search(r"Write (.*?\))(?= (?:for|to|in|instead|with|after)\b)", message)[1]


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("factor(k)", "C(k)"),
        ("as.factor(k)", "C(k)"),
        ("relevel(sex, ref='M')", "T(sex, 'M')"),
        ("relevel(factor(k), 2)", "T(k, 2)"),
        ("ns(x, 3)", "bs(x, df=4)"),
        ("s(x)", "bs(x, df=4)"),
        ("strata(sex, k)", "C(sex) + C(k)"),
        ("interaction(sex, k)", "C(sex):C(k)"),
        ("ifelse(x > 5, 1, 0)", "np.where(x > 5, 1, 0)"),
        ("ifelse(sex == 'M', 'a', 'b')", "np.where(sex == 'M', 'a', 'b')"),
        ("cluster(site)", "(1 | site)"),
    ],
)
def test_the_remedy_for_another_function_works(term, remedy):
    data, numpy = (CURRENT, HISTORICAL, 0.5), {"extra_namespace": {"np": np}}
    for message in (
        refusal(f"y ~ arm + {term}", *data),
        refusal("y ~ arm", *data, case_weights=Propensity(term)),
    ):
        assert f"{term.partition('(')[0]}()" in message
        assert advised(message) == remedy
    assert quiet(f"y ~ arm + {remedy}", *data, **numpy).borrowing["n_borrowed"] == 15
    if "|" not in remedy:
        weighted = quiet("y ~ arm", *data, case_weights=Propensity(remedy), **numpy)
        assert 0 < weighted.borrowing["n_borrowed"] <= 15 + 1e-9


@pytest.mark.parametrize(("response", "trials"), [("cbind(r, n - r)", 6), ("cbind(r, f)", None)])
def test_successes_and_failures_become_successes_and_trials(response, trials):
    data = CURRENT, HISTORICAL, "pool"
    remedy = advised(refusal(f"{response} ~ arm", *data, family="binomial"))
    model = quiet(f"{remedy} ~ arm", *data, family="binomial")
    expected = 30 * trials if trials else (HISTORICAL["r"] + 2).sum()
    assert model.borrowing["n_historical"] == expected


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(x, 3)", "cut() in cut(x, 3) is not known. Compute it as a new column"),
        ("I(2 * mine(x))", "extra_namespace"),
        ("np.sqr(u)", "import numpy as np"),
        ("pd.nothing(x)", "pd.nothing() in"),
        ("Surv(u, k)", "Surv() in"),
        ("log(u, 2)", "log2() or log10()"),
        ("pmin(u, x, y)", "takes 2 unnamed arguments"),
        ("I(x^2)", "write **"),
        ("sqrt(sex)", "'sex'"),
    ],
)
def test_any_other_function_is_refused_by_name(term, message):
    assert message in refusal(f"y ~ {term}", CURRENT, HISTORICAL, extra_namespace={"pd": pd})
