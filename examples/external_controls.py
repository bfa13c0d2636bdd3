# %% [markdown]
# # A single arm against external controls
#
# **The question.** Can controls from outside a trial replace randomised ones? The National
# Supported Work experiment randomised a job-training programme, so we know the answer that they
# should give. We set its controls aside, and use men from the Current Population Survey in their
# place. The outcome is earnings in 1978, in dollars. Both data sets are from the R package
# causaldata.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from real_data import load

import bambi_ppdcpp as pp

experiment = load("causaldata", "nsw_mixtape")
treated, controls = (experiment[experiment["treat"] == arm] for arm in (1, 0))
survey = load("causaldata", "cps_mixtape")

# %% [markdown]
# ## Making the survey resemble the trial
#
# The men in the survey are older and earned far more than those in the programme. A propensity
# score is the probability that a man with given covariates is in the trial. Weighting each man in
# the survey by his odds of that makes the two groups alike.
#
# The trial has no controls with which to compare the survey, so no rule can judge their agreement.
# We pool the weighted survey with the trial.

# %%
score = pp.Propensity("age + educ + black + hisp + marr + nodegree + re74 + re75")
settings = {"borrow": "pool", "priors": "reference"}
model = pp.PowerPriorModel("re78 ~ treat", treated, survey, case_weights=score, **settings)
print(pp.balance(model).round(3))
pp.plot_balance(model)
plt.show()

# %% [markdown]
# After weighting, every standardised difference is below the usual limit of 0.1. The price is
# precision: about 16,000 men now count as 417.
#
# ## The effect of the programme

# %%
models = {
    "Randomised controls": pp.PowerPriorModel("re78 ~ treat", treated, controls, **settings),
    "Survey, unweighted": pp.PowerPriorModel("re78 ~ treat", treated, survey, **settings),
    "Survey, weighted": model,
}
gain = pp.Estimand("treat")
rows = {label: pp.estimate(each, gain).loc["difference"] for label, each in models.items()}
print(pd.DataFrame(rows).T.round())

# %% [markdown]
# ## A bias that the weights cannot see
#
# The weights balance only what was measured. `bias` is how much more the weighted survey earns than
# the trial's men would have earned without the programme. The data say nothing about it, so we try
# a range of values.

# %%
biases = np.linspace(-1500, 1500, 13)
curve = pp.sensitivity(model, "treat", bias=biases, direction="greater", progressbar=False)
print(curve.attrs["conclusion"])
pp.plot_sensitivity(curve)
plt.show()

# %% [markdown]
# ## Conclusion
#
# Without weights, the survey gives an effect of the wrong sign. With them it gives a gain of about
# $1,200, against about $1,800 from the randomised controls. But the evidence for a gain only just
# meets the threshold, and a hidden bias of only about $14 would undo it. The external controls
# suggest a benefit, and do not establish one.
