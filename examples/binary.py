# %% [markdown]
# # A risk difference, when the sites disagree
#
# **The question.** Does rectal indomethacin prevent pancreatitis after ERCP, an endoscopic
# procedure? The data are `indo_rct`, from the R package medicaldata. We analyse one site of that
# trial, and borrow the placebo arms of two others. The sites ran at the same time, so this history
# is a pretence.

# %%
import bambi as bmb
import matplotlib.pyplot as plt
import pandas as pd
from real_data import load

import bambi_ppdcpp as pp

data = load("medicaldata", "indo_rct")
data = data[data["site"].isin(["1_UM", "2_IU", "3_UK"])]
pancreatitis = (data["outcome"] == "1_yes").groupby([data["site"], data["rx"]])
print(pancreatitis.agg(events="sum", patients="size", risk="mean").round(2))

# %% [markdown]
# The risk on placebo is much higher at the current site, `1_UM`, than at the others.
#
# ## Borrowing by PPD-CPP
#
# The model adjusts for each patient's risk score. `outcome['1_yes']` names the event, and
# `study="site"` splits the history into one study for each site. Bambi's default prior for a factor
# would shrink the log odds ratio, so we give a wider one.

# %%
formula = "outcome['1_yes'] ~ rx + risk"
current = data.query("site == '1_UM'")
history = data.query("site != '1_UM' and rx == '0_placebo'")
priors = {"rx": bmb.Prior("Normal", mu=0, sigma=2.5)}
settings = {"family": "bernoulli", "study": "site", "priors": priors}

model = pp.PowerPriorModel(formula, current, history, "ppdcpp", max_borrowed="current", **settings)
print(pp.summarize(model)[["p_cm", "alpha", "n_borrowed", "pull"]].round(2))
pp.plot_calibration(model)
plt.show()

# %% [markdown]
# The curve turns a study's discrepancy, which grows as its congruence p_CM moves away from 0.5,
# into its weight α. Both sites are partly borrowed. The `pull` says that this has lowered the
# estimated risk on placebo by about two of its standard errors, which is enough to draw a warning.
#
# ## Does the conclusion depend on the borrowing?
#
# `sensitivity` repeats the analysis at every weight from 0, which ignores the history, to 1, which
# pools it with the trial.

# %%
risk_difference = pp.Estimand("rx")
curve = pp.sensitivity(model, risk_difference, direction="less", progressbar=False)
print(curve.attrs["conclusion"])
pp.plot_sensitivity(curve)
plt.show()

# %% [markdown]
# ## A prior that expects the sites to differ
#
# A robust meta-analytic predictive (MAP) prior allows each site its own risk on placebo. With
# `share="level"` the history informs that risk and nothing else. The smallest site has only one
# event, too few to estimate a slope from, so we pass the history without its risk scores. A warning
# says what that assumes.

# %%
robust, totals = pp.Robust(pp.MetaAnalytic()), history.drop(columns="risk")
models = {
    "No borrowing": pp.PowerPriorModel(formula, current, history, "none", **settings),
    "PPD-CPP": model,
    "Robust MAP": pp.PowerPriorModel(formula, current, totals, robust, share="level", **settings),
}
rows = {name: pp.estimate(each, risk_difference).loc["difference"] for name, each in models.items()}
print(pd.DataFrame(rows).T.round(3))

# %% [markdown]
# ## Conclusion
#
# By itself, this site shows that indomethacin lowers the risk of pancreatitis. Borrowing from sites
# at a lower risk hides that benefit, and PPD-CPP borrows enough to lose most of it. The robust MAP
# prior stays much nearer to the site's own result. It is the better choice when several studies may
# differ.
