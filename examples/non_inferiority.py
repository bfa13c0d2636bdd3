# %% [markdown]
# # The size of a non-inferiority trial
#
# **The question.** How many patients does a trial need to show that a new treatment fails no more
# often than the control, within a margin of 4.1 percentage points? This is the design in the
# vignette of the R package BayesPPD. The control failed in 44 of 535 and in 33 of 304 patients in
# two earlier studies. The trial will have three treated patients for each control, and gives each
# historical patient a fixed weight of 0.3.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from scipy.special import expit

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

history = pd.DataFrame({"y": [44, 33], "trials": [535, 304], "treatment": 0})

# %% [markdown]
# ## The criterion
#
# The trial succeeds if the risk difference is below the margin with a posterior probability of at
# least 0.95. `pp.Estimand("treatment")` would give that difference. We write it as a function of
# the posterior draws instead, to show how a criterion can be about any quantity.


# %%
def risk_difference(draws):
    return expit(draws["Intercept"] + draws["treatment"]) - expit(draws["Intercept"])


success = planning.Success(risk_difference, ref_val=0.041, direction="less", threshold=0.95)

# %% [markdown]
# ## Power and type I error
#
# The power is the chance of success when the two risks are equal. The type I error is that chance
# when the difference is exactly the margin. With a binary outcome and a fixed history, every
# possible result is analysed once, so these figures have no simulation error. The reference prior
# is flat on each log odds, which is a Beta(0, 0) prior on the risk.

# %%
result = planning.simulate(
    "p(y, trials) ~ treatment",
    planning.binary_trial(rate=0.092, ratio=3),
    {"n": [600, 650, 750, 1000], "effect": [0, 0.041]},
    [0.3],
    success=success,
    historical=history,
    family="binomial",
    priors="reference",
    progressbar=False,
)
table = result["p_success"].squeeze().to_pandas()
print(table.set_axis(["power", "type I error"], axis="columns").round(3))
ax = pp.plot_operating_characteristics(result, coords={"effect": 0})
ax.set(xlabel="Treated patients", ylabel="Power")
plt.show()

# %% [markdown]
# ## Conclusion
#
# Of these sizes, 650 treated patients is the smallest with a power of 80%. The type I error is
# about 3%, within the nominal 5%, provided that the control's risk is still 9.2%. A fixed weight
# does not adapt if that risk has changed, so a protocol should also [vary the
# drift](operating_characteristics.py).
