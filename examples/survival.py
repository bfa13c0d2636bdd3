# %% [markdown]
# # A survival trial that borrows from a tumour bank
#
# **The question.** Does hormone therapy delay the recurrence of breast cancer? The German Breast
# Cancer Study Group trial (`gbsg`) has 246 patients with that therapy and 440 without it. We borrow
# the node-positive patients of the Rotterdam tumour bank who had no hormone therapy. Both data sets
# are from the R package survival.

# %%
import matplotlib.pyplot as plt
import numpy as np
from real_data import load

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

# %% [markdown]
# ## The plan
#
# We make the plan after the fact, with simulated trials. They have a median of 4 years, 5 years of
# accrual, and an analysis at 300 events. A drift of −0.2 means that the log hazard of the trial's
# controls is 0.2 below that of the history. The table gives the chance of success. Its 200 trials a
# scenario keep this page quick to build, and a real plan needs thousands.

# %%
settings = {"family": "piecewise_exponential", "max_borrowed": "current", "progressbar": False}
trial = planning.survival_trial(n=246, ratio=246 / 440, m=1200, median=4, accrual=5, events=300)
plan = planning.simulate(
    "Surv(time, event) ~ treatment",
    trial,
    {"hazard_ratio": [1, 0.7], "drift": [-0.2, 0]},
    success=planning.Success("treatment", direction="less"),
    n_trials=200,
    **settings,
)
print(plan["p_success"].to_series().unstack("rule").round(2))

# %% [markdown]
# Borrowing adds a few points of power. If the trial's controls do better than the history, it
# raises the type I error to over 10%.
#
# ## Making the data comparable
#
# The trial took node-positive patients only, and its event is recurrence or death. In the tumour
# bank, a death after the follow-up for recurrence had ended is censored at that end, since a
# recurrence could have been missed. A propensity score then weights the bank's patients to resemble
# the trial's.

# %%
gbsg = load("survival", "gbsg")
current = gbsg.assign(years=gbsg["rfstime"] / 365.25, event=gbsg["status"])

bank = load("survival", "rotterdam").query("nodes > 0 and hormon == 0")
event = (bank["recur"] == 1) | ((bank["death"] == 1) & (bank["dtime"] == bank["rtime"]))
history = {"Rotterdam": bank.assign(years=bank["rtime"] / 365.25, event=event)}
score = pp.Propensity("age + meno + log(nodes) + log(pgr + 1) + pgr")

# %% [markdown]
# ## The analysis
#
# We report the hazard ratio, and the restricted mean survival time: the mean number of years free
# of recurrence, within the first five. The warning says that the bank's longer follow-up was cut at
# the trial's last time, which is what we want.

# %%
formula = "Surv(years, event) ~ hormon + log(nodes) + meno"
rmst = pp.Estimand("hormon", of="rmst", time=5)
for borrow in ("none", "ppdcpp"):
    model = pp.PowerPriorModel(formula, current, history, borrow, case_weights=score, **settings)
    idata = model.fit(inference_method="direct", random_seed=1)
    lower, median, upper = np.exp(np.quantile(idata["posterior"]["hormon"], [0.025, 0.5, 0.975]))
    print(f"Hazard ratio with borrow={borrow!r}: {median:.2f} ({lower:.2f} to {upper:.2f})")
    print(pp.estimate(model, rmst, idata).round(2), end="\n\n")
print(pp.summarize(model)[["p_cm", "alpha", "n_borrowed", "pull"]].round(2))

# %% [markdown]
# The plot sets the fitted curves beside the Kaplan–Meier curve of each source and arm.

# %%
pp.plot_survival(model, idata, by="hormon")
plt.show()

# %% [markdown]
# ## Conclusion
#
# Hormone therapy is associated with a hazard ratio of 0.65, and with about five more months free of
# recurrence in five years. The tumour bank agrees with the trial's controls, so borrowing leaves
# the estimates almost unchanged and narrows their intervals by a tenth or more.
