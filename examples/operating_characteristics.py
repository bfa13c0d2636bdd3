"""Type I error under drift, simulated, and BayesPPD's design, exactly. Saves drift.png."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bambi_ppdcpp import PPDCPP, Calibration, planning, plot_operating_characteristics

strict = PPDCPP(statistic="obs", calibration=Calibration(k1=0.03, k2=0.4))
result = planning.simulate(
    "y ~ treatment",
    planning.normal_trial(n=50, m=50),
    {"effect": [0, 0.5], "drift": np.arange(16) / 10},
    {"none": "none", "lik": "ppdcpp-thm-lik", "obs": "ppdcpp-thm-obs", "obs, strict": strict},
    success=planning.Success("treatment"),
    priors="reference",
    known_sigma=1,
    n_trials=20_000,
)
error = result["p_success"].sel(effect=0, drop=True)
table = {
    "worst type I error": error.max("drift").to_series(),
    "at drift": error.idxmax("drift").to_series(),
    "power": result["p_success"].sel(effect=0.5, drift=0).to_series(),
}
print(pd.DataFrame(table).round(3).to_string())
ax = plot_operating_characteristics(result, coords={"effect": 0})
ax.set(xlabel="Drift of the current controls (SDs)", ylabel="Type I error")
ax.figure.savefig("drift.png", dpi=130)


def risk_difference(draws):
    return expit(draws["Intercept"] + draws["treatment"]) - expit(draws["Intercept"])


# The non-inferiority design of BayesPPD's vignette. A flat prior on a logit is Beta(0, 0).
result = planning.simulate(
    "p(y, trials) ~ treatment",
    planning.binary_trial(rate=0.092, ratio=3),
    {"n": [600, 650, 750, 1000], "effect": [0, 0.041]},
    [0.3],
    success=planning.Success(risk_difference, ref_val=0.041, direction="less", threshold=0.95),
    historical=pd.DataFrame({"y": [44, 33], "trials": [535, 304], "treatment": 0}),
    family="binomial",
    priors="reference",
)
print("\nExact power (effect 0) and type I error (effect 0.041) of BayesPPD's design")
print(result["p_success"].squeeze().to_pandas().round(3).to_string())
