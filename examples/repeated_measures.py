# %% [markdown]
# # Borrowing the control level in a repeated-measures trial
#
# **The question.** A trial in respiratory illness rated each patient's state as good or poor at
# four monthly visits (Davis, 1991; the data are `respiratory` in the R package HSAUR). It had two
# centres. For this example the first centre is the current trial, and the second centre's placebo
# arm stands for historical controls. Does the treatment raise the chance of a good state?

# %%
import bambi as bmb
import matplotlib.pyplot as plt
from real_data import load

import bambi_ppdcpp as pp

data = load("HSAUR", "respiratory")
data["good"] = (data["status"] == "good").astype(int)
data["baseline"] = data["subject"].map(data[data["month"] == 0].set_index("subject")["good"])
visits = data[data["month"] > 0]
trial = visits[visits["centre"] == 1]
history = visits[(visits["centre"] == 2) & (visits["treatment"] == "placebo")]
print(visits.pivot_table("good", ["centre", "treatment"], "month").round(2))

# %% [markdown]
# ## The model
#
# A logistic mixed model gives each patient an intercept of their own. If the history informed
# every parameter, its patients would also impose their course over the months, and their spread,
# on the trial. With `share="level"` it informs [one number](../sharing.md): the mean log odds of
# the placebo patients, at the trial's baseline states and visits.
#
# That also lets a mixed model use a robust mixture, which discounts a history that conflicts with
# the trial. Making the model takes two NUTS fits: one of the history, and one of the trial alone.

# %%
effect = bmb.Prior("Normal", mu=0, sigma=2.5)
model = pp.PowerPriorModel(
    "good ~ treatment + baseline + month + (1|subject)",
    trial,
    {"Centre 2, placebo": history},
    pp.Robust("pool", 0.2),
    share="level",
    family="bernoulli",
    priors={"treatment": effect, "baseline": effect},
    progressbar=False,
)
print(pp.summarize(model)[["estimate", "se", "pull", "informative_weight"]].round(2))

# %% [markdown]
# `estimate` and `se` are the history's level, as log odds. `pull` is how far it moves the trial's
# placebo level, in standard errors, and `informative_weight` is the posterior probability that the
# history is relevant, which was 0.8 beforehand.
#
# ## The result
#
# A mixed model's coefficients are for one patient. An `Estimand` averages over the trial's patients
# and visits, to give the chance of a good state under each treatment.

# %%
idata = model.fit(chains=2, cores=1, random_seed=1, progressbar=False)
good_state = pp.Estimand("treatment")
print(pp.estimate(model, good_state, idata).round(3))
pp.plot_studies(model, idata)
plt.show()

# %% [markdown]
# ## Does the conclusion rest on the history?
#
# The priors differ only in the level, so the fit's draws can be reweighted for other weights of the
# vague part.

# %%
curve = pp.sensitivity(model, good_state, idata, progressbar=False)
print(curve[["mean", "lower", "upper", "prob"]].sel(weight=[0, 0.2, 1]).to_dataframe().round(3))

# %% [markdown]
# ## Conclusion
#
# The treatment raises the chance of a good state by about 14 percentage points, with a 95% interval
# that reaches down to about 0. The probability of a benefit is near 0.97, whatever weight the
# history gets. The second centre's controls did a little better than the first's, so borrowing them
# lowers the estimate slightly. They add little precision, because 28 patients who differ this much
# among themselves fix their level only roughly.
