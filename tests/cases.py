"""One simulated trial for each family that arrays cover, and every method, for tables of tests."""

import numpy as np
import pandas as pd
from scipy import special

import bambi_ppdcpp as pp

TIMES = ("exponential", "weibull", "piecewise_exponential")
ARRAY_FAMILIES = (
    "gaussian",
    "bernoulli",
    "binomial",
    "poisson",
    "negativebinomial",
    "gamma",
    *TIMES,
)


def outcome(family, rng, eta):
    """Columns for a linear predictor that raises the mean, or lowers the hazard."""
    if family == "gaussian":
        return {"y": rng.normal(eta)}
    if family in ("bernoulli", "binomial"):
        n = 1 if family == "bernoulli" else 3
        return {"y": rng.binomial(n, special.expit(eta - 0.5)), "n": n}
    if family == "poisson":
        return {"y": rng.poisson(np.exp(1 + eta))}
    if family == "negativebinomial":
        return {"y": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta)))}
    if family == "gamma":
        return {"y": rng.gamma(3, np.exp(eta) / 3)}
    time = np.exp(eta) * rng.weibull(1.5 if family == "weibull" else 1, np.shape(eta))
    end = rng.uniform(0.5, 3, np.shape(eta))
    return {"y": np.minimum(time, end), "s": np.where(time < end, "none", "right")}


def arm_frame(family, rng, treatment, shift=0.0, effect=0.4):
    x = rng.normal(size=len(treatment))
    eta = shift + 0.3 * x + effect * treatment
    return pd.DataFrame({"t": treatment, "x": x, **outcome(family, rng, eta)})


def trial(family, n=120, m=80, shift=0.0, seed=0):
    """Two arms, and historical controls."""
    rng = np.random.default_rng(seed)
    return arm_frame(family, rng, np.arange(n) % 2), arm_frame(family, rng, np.zeros(m, int), shift)


def formula(family, terms="t + x"):
    response = "censored(y, s)" if family in TIMES else "p(y, n)" if family == "binomial" else "y"
    return f"{response} ~ {terms}"


def settings(family):
    return {"family": family} | ({"link": "log"} if family == "gamma" else {})


def methods(family):
    """Each way of borrowing, under a label. The last three take normal and binary outcomes."""
    margin = 1.0 if family == "gaussian" else 0.3
    return {
        "none": "none",
        "fixed": 0.4,
        "ppdcpp": "ppdcpp",
        "pointwise": "ppdcpp-pw",
        "empirical": pp.EmpiricalBayes(),
        "normalized": pp.Normalized(),
        "meta": pp.MetaAnalytic(),
        "commensurate": pp.Commensurate(sd=0.2),
        "robust": pp.Robust("ppdcpp-pw"),
        "robust meta": pp.Robust(pp.MetaAnalytic()),
        "robust normalized": pp.Robust(pp.Normalized()),
        "sam": pp.SAM("pool", 0.2),
        "cpp": pp.CPP(margin),
        "elastic": pp.ElasticPP(margin),
        "test": pp.TestThenPool(margin),
    }


def is_refused(family, method):
    two_sample = method in ("cpp", "elastic", "test")
    return two_sample and family not in ("gaussian", "bernoulli", "binomial")


# Placebo responders in eight trials in ankylosing spondylitis, as RBesT's introduction gives them.
SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]


def totals(r, n, **columns):
    return pd.DataFrame({"r": np.atleast_1d(r), "n": n, **columns})


def studies(counts=SPONDYLITIS, **columns):
    return {f"s{number}": totals(r, n, **columns) for number, (r, n) in enumerate(counts)}
