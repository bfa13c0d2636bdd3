"""The worst type I error and the power of each method, as the history grows. All is simulated.

Two arms of 50 with a known σ of 1, default priors, and a one-sided 2.5% rule. The error is the
worst over a grid of drifts, and the power is for an effect of 0.5 with no drift. The first table
varies the number m of historical controls. The second has m = 500, and varies the number of
covariates. With the default number of trials it takes about a quarter of an hour on one core.
"""

import argparse

import numpy as np
import pandas as pd

from bambi_ppdcpp import SAM, Commensurate, MetaAnalytic, Robust, planning

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000)
trials = parser.parse_args().trials

DRIFTS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1, 1.2]
METHODS = {
    "none": {"rules": ["none"]},
    "ppdcpp": {"rules": ["ppdcpp"]},
    "ppdcpp, capped": {"rules": ["ppdcpp"], "max_borrowed": "current"},
    "ppdcpp-thm-obs": {"rules": ["ppdcpp-thm-obs"]},
    "Robust(pool)": {"rules": [Robust("pool", 0.2)]},
    "Robust(ppdcpp)": {"rules": [Robust("ppdcpp", 0.2)]},
    "SAM(pool, 0.5)": {"rules": [SAM("pool", 0.5)]},
    "MetaAnalytic": {"rules": [MetaAnalytic()]},
    "Commensurate": {"rules": [Commensurate()]},
    "Robust(MetaAnalytic)": {"rules": [Robust(MetaAnalytic(), 0.2)]},
}
SHARES = ("all", "level")


def trial_with_covariates(m, names):
    """Each covariate is standard normal, with a slope of 0.3."""

    def generator(rng, n_trials, effect=0.0, drift=0.0):
        def patients(treatment, mean):
            x = {name: rng.normal(size=(n_trials, len(treatment))) for name in names}
            y = rng.normal(mean + 0.3 * sum(x.values()), size=(n_trials, len(treatment)))
            return {"y": y, "treatment": treatment, **x}

        treatment = np.arange(100) % 2
        return patients(treatment, drift + effect * treatment), patients(np.zeros(m, int), 0)

    return generator


def error_and_power(method, share, m, covariates=0):
    names = [f"x{k}" for k in range(covariates)]

    def p_success(scenarios):
        return planning.simulate(
            " + ".join(["y ~ treatment", *names]),
            trial_with_covariates(m, names) if names else planning.normal_trial(n=50, m=m),
            scenarios,
            share=share,
            success=planning.Success("treatment"),
            known_sigma=1,
            n_trials=trials,
            progressbar=False,
            **METHODS[method],
        )["p_success"]

    error, power = p_success({"drift": DRIFTS}).max(), p_success({"effect": 0.5})
    return f"{error.item():.3f} / {power.item():.2f}"


by_size = {
    (method, share, f"m = {m}"): error_and_power(method, share, m)
    for method in METHODS
    for share in SHARES
    for m in (50, 500, 5000)
}
by_covariates = {
    ("Robust(pool)", share, f"{k} covariates"): error_and_power("Robust(pool)", share, 500, k)
    for share in SHARES
    for k in (0, 2, 5)
}
for table in (by_size, by_covariates):
    print(pd.Series(table).unstack(sort=False).rename_axis(["borrow", "share"]).to_string(), "\n")
