# %% [markdown]
# # Every method on the same trial
#
# **The question.** How much does the choice of method matter? We estimate the effect of periodontal
# treatment on birth weight at the New York clinic of the OPT trial, and borrow the controls of the
# Kentucky clinic by each method in turn. The data are from the R package medicaldata. The clinics
# ran at the same time, so this history is a pretence.
#
# [Ways to borrow](../rules.md) explains the methods. Some need a margin, which is the smallest
# difference between the two groups of controls that would matter. We use 250 g.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from opt_trial import FORMULA, clinic

import bambi_ppdcpp as pp

MARGIN = 250  # grams
RULES = {
    "No borrowing": "none",
    "Test then pool": pp.TestThenPool(MARGIN),
    "Meta-analytic": pp.MetaAnalytic(),
    "Empirical Bayes": pp.EmpiricalBayes(),
    "CPP": pp.CPP(MARGIN),
    "Elastic": pp.ElasticPP(MARGIN),
    "Normalised": pp.Normalized(),
    "Commensurate, SD 50 g": pp.Commensurate(sd=50),
    "Self-adapting": pp.SAM("pool", MARGIN),
    "Robust PPD-CPP": pp.Robust("ppdcpp"),
    "PPD-CPP, obs": "ppdcpp-thm-obs",
    "PPD-CPP, pointwise": "ppdcpp-pw",
    "PPD-CPP, lik": "ppdcpp",
    "Pooling": "pool",
}
current, controls = clinic("NY"), clinic("KY").query("Group == 'C'")

# %% [markdown]
# ## The estimates
#
# Every model has Bambi's default priors, since the normalised power prior and the mixtures need
# proper ones. Several methods raise the same warning, so we collect the warnings and show them
# below.

# %%
rows = {}
with warnings.catch_warnings(record=True) as raised:
    for label, rule in RULES.items():
        model = pp.PowerPriorModel(FORMULA, current, controls, rule, progressbar=False)
        effect = pp.estimate(model, pp.Estimand("Group")).loc["difference"]
        rows[label] = {"alpha": pp.summarize(model)["alpha"].item(), **effect}
table = pd.DataFrame.from_dict(rows, orient="index")
print(table.round({"alpha": 2, "mean": 0, "sd": 0, "lower": 0, "upper": 0}))

# %%
figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
labels = [f"{label} (α = {weight:.2f})" for label, weight in table["alpha"].items()]
reach = [table["mean"] - table["lower"], table["upper"] - table["mean"]]
ax.errorbar(table["mean"], labels, xerr=reach, fmt="o", color="#0072B2")
ax.axvline(0, color="0.45", linewidth=0.9)
ax.invert_yaxis()
ax.set_xlabel("Effect on birth weight (g): mean and 95% interval")
plt.show()

# %% [markdown]
# α is the weight of each historical birth. The meta-analytic, commensurate, self-adapting and
# robust priors have no α, so they show the weight that their gain in precision amounts to. The two
# clinics' covariates differ, which keeps that weight below 1 even where a mixture pools the data.
#
# ## The warnings
#
# The first warning is from the robust mixture, and the others are from the methods that borrow
# most.

# %%
print(*(warning.message for warning in raised), sep="\n")

# %% [markdown]
# ## Conclusion
#
# The weights range from 0 to 1, but the estimate moves by less than 50 g and no interval includes
# 0. Here the choice of method does not change the conclusion. That is a sensitivity analysis, and
# no way to choose a method: choose one in advance, by its [type I error and
# power](operating_characteristics.py).
