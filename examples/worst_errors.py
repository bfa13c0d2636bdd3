"""The worst type I error and the power of each method, as the history grows. All is simulated.

Two arms of 50 with a known σ of 1, and a one-sided 2.5% rule. The error is the worst over a grid
of drifts, and the power is for an effect of 0.5 with no drift.
"""

import argparse

import bambi as bmb
import pandas as pd

from bambi_ppdcpp import SAM, Commensurate, MetaAnalytic, Robust, planning

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000)
trials = parser.parse_args().trials

DRIFTS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1, 1.2]
REFERENCE = {"priors": "reference"}
# A mixture needs a proper vague part. This one is worth one control.
VAGUE = {"Intercept": bmb.Prior("Normal", sigma=1), "treatment": bmb.Prior("Normal", sigma=100)}
PROPER = {"priors": VAGUE, "center_predictors": False}
METHODS = {
    "none": ("none", REFERENCE),
    "ppdcpp": ("ppdcpp", REFERENCE),
    "ppdcpp, capped": ("ppdcpp", {**REFERENCE, "max_borrowed": "current"}),
    "ppdcpp-thm-obs": ("ppdcpp-thm-obs", REFERENCE),
    "Robust(pool)": (Robust("pool", 0.2), PROPER),
    "Robust(ppdcpp)": (Robust("ppdcpp", 0.2), PROPER),
    "SAM(pool, 0.5)": (SAM("pool", 0.5), PROPER),
    "MetaAnalytic": (MetaAnalytic(), REFERENCE),
    "Commensurate": (Commensurate(), REFERENCE),
    "Robust(MetaAnalytic)": (Robust(MetaAnalytic(), 0.2), PROPER),
}


def p_success(m, scenarios, rule, settings):
    return planning.simulate(
        "y ~ treatment",
        planning.normal_trial(n=50, m=m),
        scenarios,
        [rule],
        success=planning.Success("treatment"),
        known_sigma=1,
        n_trials=trials,
        progressbar=False,
        **settings,
    )["p_success"]


table = {}
for label, method in METHODS.items():
    for m in (50, 500, 5000):
        error = p_success(m, {"drift": DRIFTS}, *method).max().item()
        power = p_success(m, {"effect": 0.5}, *method).item()
        table[label, f"m = {m}"] = f"{error:.3f} / {power:.2f}"
print(pd.Series(table).unstack(sort=False).to_string())
