"""A risk difference, with several historical studies. Saves two figures.

A trial of rectal indomethacin against pancreatitis after ERCP (indo_rct, from the R package
medicaldata). One site is analysed, and borrows the placebo arms of two others. The sites ran at the
same time: the example only pretends that those came first.
"""

import arviz as az
from real_data import load

from bambi_ppdcpp import (
    Estimand,
    PowerPriorModel,
    estimate,
    plot_calibration,
    plot_sensitivity,
    sensitivity,
)

data = load("medicaldata", "indo_rct")
placebo = data[data["rx"] == "0_placebo"]
model = PowerPriorModel(
    "outcome['1_yes'] ~ rx + risk",
    data[data["site"] == "1_UM"],
    {site: placebo[placebo["site"] == site] for site in ("2_IU", "3_UK")},
    family="bernoulli",
    max_borrowed="current",
)
print(model)
idata = model.fit(inference_method="direct", random_seed=1)
print(az.summary(idata))

risk_difference = Estimand("rx")
print(f"\nThe risk of pancreatitis in each arm, and {risk_difference.describe(model)}:")
print(estimate(model, risk_difference, idata).round(3), end="\n\n")
curve = sensitivity(model, risk_difference)
print(curve.attrs["conclusion"])
plot_calibration(idata).figure.savefig("binary_calibration.png", dpi=130)
plot_sensitivity(curve).figure.savefig("binary_sensitivity.png", dpi=130)
