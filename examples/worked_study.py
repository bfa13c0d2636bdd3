# %% [markdown]
# # A rule that is calibrated in advance
#
# **The question.** Does periodontal treatment in pregnancy raise birth weight? The New York clinic
# of the OPT trial plays the new study, and the 98 controls of the Kentucky clinic play the history.
# The data are from the R package medicaldata. One clinic's result illustrates the method, and is no
# finding about the treatment.
#
# This example follows the order of a confirmatory trial: choose the rule, fit the model, check it,
# and test how much the conclusion depends on the borrowing.

# %%
import tempfile
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from opt_trial import FORMULA, clinic

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

controls = clinic("KY").query("Group == 'C'")
settings = {"max_borrowed": "current", "priors": "reference", "progressbar": False}

# %% [markdown]
# ## Choose the rule before seeing any outcome
#
# The plan uses only the history and the planned size of 80 an arm, and leaves out the covariates.
# The drift is the true mean of the current controls minus that of the history. We ask for the most
# powerful rule whose type I error is at most 6% at any drift from −100 g to 400 g.

# %%
grams = controls["Birthweight"]
plan = planning.calibrate(
    "y ~ treatment",
    planning.normal_trial(n=80, mean=grams.mean(), sigma=grams.std()),
    historical=controls.assign(y=grams, treatment=0),
    null={"effect": 0, "drift": np.arange(-100, 401, 50)},
    alternative={"effect": 200},
    success=planning.Success("treatment"),
    max_type1_error=0.06,
    rule=pp.PPDCPP(statistic="obs"),
    **settings,
)
print(plan)
ax = pp.plot_operating_characteristics(plan.null)
ax.set(xlabel="Drift of the current controls (g)", ylabel="Type I error")
plt.show()

# %% [markdown]
# The calibrated rule raises the power for a gain of 200 g from 0.78 to 0.86. An analysis without
# borrowing would do as well, if it were allowed the same worst-case error. What borrowing offers is
# that its error stays near 2.5% when the controls do agree. Put that argument in the protocol, with
# `plan.rule`.
#
# ## Fit the model

# %%
model = pp.PowerPriorModel(FORMULA, clinic("NY"), {"Kentucky": controls}, plan.rule, **settings)
idata = model.fit(inference_method="direct", random_seed=1)
print(pp.summarize(idata)[["p_cm", "alpha", "n_borrowed", "verdict"]].round(2))
print(az.summary(idata, var_names=["Group", "sigma"], kind="stats"))

# %% [markdown]
# New York's control babies were heavier than Kentucky's. The congruence p_CM is 0.43, where perfect
# agreement would give 0.5, and this strict rule borrows fewer than 4 of the 98 births.
#
# ## Check the model
#
# The result is an ordinary Bambi result, so ArviZ's checks apply. We run leave-one-out
# cross-validation, and ask whether data replicated from the model hold babies as light as the
# lightest real one.

# %%
model.compute_log_likelihood(idata)
print(az.loo(idata))

model.predict(idata, kind="response", random_seed=1)
lightest = idata["posterior_predictive"]["Birthweight"].min("__obs__")
share_as_light = (lightest <= model.data["Birthweight"].min()).mean()
print(f"Share of replicates with a baby as light as the lightest: {share_as_light:.3f}")

# %% [markdown]
# No Pareto shape is high, so no single birth dominates the fit. But the replicates almost never
# hold so light a baby, which shows that the normal model misses the preterm births. A real report
# would add a fit with `family="t"`.
#
# ## Find the tipping point
#
# The tipping point is the weight at which the decision would change. The planned claim is a gain in
# weight. To show a tipping point, we also try a claim that we picked for the purpose: a loss of
# more than 40 g.

# %%
gain = pp.sensitivity(model, "Group", direction="greater", progressbar=False)
loss = pp.sensitivity(model, "Group", ref_val=-40, direction="less", progressbar=False)
print(gain.attrs["conclusion"], loss.attrs["conclusion"], sep="\n")
pp.plot_sensitivity(loss)
plt.show()

# %% [markdown]
# ## Save the result
#
# A saved result keeps the record of what was borrowed.

# %%
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    idata.to_netcdf(Path(folder) / "study.nc")
    reloaded = pp.summarize(az.from_netcdf(Path(folder) / "study.nc"))
print("The saved result gives the same summary:", reloaded.equals(pp.summarize(idata)))

# %% [markdown]
# ## Conclusion
#
# The trial does not show that the treatment raises birth weight. That claim fails at every weight,
# so the conclusion does not rest on the borrowing.
