"""A survival trial, from its plan to its hazard ratio and restricted mean. Saves survival.png.

Recurrence-free survival in the German Breast Cancer Study Group trial (gbsg), borrowing the
node-positive patients of the Rotterdam tumour bank who had no hormone therapy (rotterdam). Both are
from the R package survival. The plan is made after the fact, with simulated trials.
"""

import numpy as np
from real_data import load

from bambi_ppdcpp import Estimand, PowerPriorModel, Propensity, estimate, planning, plot_survival

# The plan: a median of 4 years, 5 years of accrual, and an analysis at 300 events.
trial = planning.survival_trial(n=246, ratio=246 / 440, m=1200, median=4, accrual=5, events=300)
plan = planning.simulate(
    "Surv(time, event) ~ treatment",
    trial,
    {"hazard_ratio": [1, 0.7], "drift": [-0.2, 0]},
    success=planning.Success("treatment", direction="less"),
    family="piecewise_exponential",
    max_borrowed="current",
    n_trials=200,  # for speed: a real plan needs thousands
    progressbar=False,
)
print("The chance of success. At a drift of -0.2 the trial's controls do better than the history.")
print(plan["p_success"].to_series().unstack("rule").round(2), end="\n\n")

gbsg = load("survival", "gbsg")
current = gbsg.assign(years=gbsg["rfstime"] / 365.25, event=gbsg["status"])

# The trial took node-positive patients only, and its event is recurrence or death. A death after
# the follow-up for recurrence had ended is censored there, as a recurrence could have been missed.
bank = load("survival", "rotterdam").query("nodes > 0 and hormon == 0")
event = (bank["recur"] == 1) | ((bank["death"] == 1) & (bank["dtime"] == bank["rtime"]))
historical = bank.assign(years=bank["rtime"] / 365.25, event=event)

rmst = Estimand("hormon", of="rmst", time=5)
for borrow in ("none", "ppdcpp"):
    model = PowerPriorModel(
        "Surv(years, event) ~ hormon + log(nodes) + meno",
        current,
        {"Rotterdam": historical},
        borrow,
        case_weights=Propensity("age + meno + log(nodes) + log(pgr + 1) + pgr"),
        family="piecewise_exponential",
        max_borrowed="current",
    )
    idata = model.fit(inference_method="direct", random_seed=1)
    lower, median, upper = np.exp(np.quantile(idata["posterior"]["hormon"], [0.025, 0.5, 0.975]))
    print(f"Hazard ratio with borrow={borrow!r}: {median:.2f} ({lower:.2f} to {upper:.2f})")
    print("The mean years free of recurrence, within the first five:")
    print(estimate(model, rmst, idata).round(2), end="\n\n")

print(model)
plot_survival(model, idata, by="hormon").figure.savefig("survival.png", dpi=130)
