"""Trials that the tests of the forest plot and of the report share."""

import numpy as np
import pandas as pd
from support import quiet

# Placebo responders in eight studies of ankylosing spondylitis, from RBesT's introduction.
PLACEBO = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
ARMS = ("control", "treated")


def responders(borrow, studies=PLACEBO, controls=1, formula="p(r, n) ~ arm", **settings):
    trial = pd.DataFrame({"r": [controls, 14], "n": [6, 24], "arm": ARMS})
    history = [pd.DataFrame({"r": [r], "n": [n], "arm": "control"}) for r, n in studies]
    return quiet(formula, trial, history, borrow, family="binomial", **settings)


def survival(seed, n, arms=ARMS, hazard=0.05, shape=1.0):
    """Simulated times, with a hazard ratio of 0.6 if the shape is 1."""
    rng = np.random.default_rng(seed)
    arm = np.resize(arms, n)
    time = rng.weibull(shape, n) / (hazard * np.where(arm == "treated", 0.6, 1))
    end = rng.uniform(15, 40, n)
    return pd.DataFrame({"arm": arm, "months": np.minimum(time, end), "died": 1 * (time <= end)})
