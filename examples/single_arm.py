# %% [markdown]
# # A single-arm trial, from design to decision
#
# **The question.** Does a new drug raise the response rate above that of standard care? A phase II
# trial will treat 40 patients and has no control arm. Three earlier studies give the response rate
# under standard care. **All the counts are made up for this example.**

# %%
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

history = {
    name: pd.DataFrame({"responders": [responders], "patients": patients, "arm": "standard"})
    for name, responders, patients in [("A", 18, 90), ("B", 15, 60), ("C", 21, 120)]
}

# %% [markdown]
# ## The protocol
#
# Had the trial had controls, they would have differed from these studies, as the studies do from
# each other. A meta-analytic prior allows for that. Its argument is the prior on the SD between
# studies, on the scale of the log odds. The trial succeeds if the drug raises the response rate
# with a posterior probability of at least 0.9.

# %%
formula = "p(responders, patients) ~ arm"
priors = {"arm": bmb.Prior("Normal", mu=0, sigma=2)}
settings = {"family": "binomial", "priors": priors, "progressbar": False}
rule = pp.MetaAnalytic(bmb.Prior("HalfNormal", sigma=0.25))
risk_difference = pp.Estimand("arm", levels=("standard", "drug"))
success = planning.Success(risk_difference, threshold=0.9)

# %% [markdown]
# ## The design
#
# `drift` is how much more often the trial's patients would have responded to standard care than the
# historical ones did. With a single arm, the data cannot tell that from an effect of the drug.

# %%
trial = planning.binary_trial(n=40, rate=0.2, single_arm=True)
design = {"success": success, "historical": history, **settings}
scenarios = {"effect": [0, 0.2], "drift": [-0.05, 0, 0.05, 0.1]}
plan = planning.simulate(formula, trial, scenarios, {"MAP": rule}, **design)
print(plan["p_success"].sel(rule="MAP").to_pandas().round(3))
print(f"The history is worth {plan['n_borrowed'].mean():.0f} controls.")

# %% [markdown]
# With no drift, the type I error is 4%, and the power for a gain of 20 points is 87%. A drift of
# only 5 points raises the type I error to 18%.
#
# A design prior says how uncertain the true effect is. Here anything from −0.1 to 0.3 is equally
# likely. `p_success` is then the assurance, which is the chance of success averaged over that
# prior.

# %%
uncertain = planning.simulate(formula, trial, {"effect": stats.uniform(-0.1, 0.4)}, rule, **design)
for name in ("p_success", "p_false_positive", "p_benefit_given_success"):
    print(f"{name}: {uncertain[name].item():.3f} ± {uncertain[f'{name}_mcse'].item():.3f}")

# %% [markdown]
# ## The interim analysis
#
# After 20 patients, 7 have responded. The protocol stops the trial if the predictive probability,
# which is the chance that the final analysis will succeed, is below 0.1.


# %%
def analysis(responders, patients):
    # An ordered category makes standard care the reference level, as it is in the plan.
    arm = pd.Categorical(["drug"], ["standard", "drug"], ordered=True)
    data = pd.DataFrame({"responders": [responders], "patients": patients, "arm": arm})
    return pp.PowerPriorModel(formula, data, history, rule, **settings)


chance = planning.predictive_probability(analysis(7, 20), success, remaining=20)
print(f"The chance of final success is {chance['probability']:.2f}, so the trial goes on.")

# %% [markdown]
# ## The final analysis
#
# In the end, 16 of the 40 patients respond. We also ask how large a hidden bias would change the
# decision. A negative `bias` means that the history understates the log odds of a response under
# standard care.

# %%
model = analysis(16, 40)
print(pp.estimate(model, risk_difference).round(3))

criterion = {"direction": "greater", "threshold": 0.9}
biases = np.linspace(-1, 0.5, 7)
curve = pp.sensitivity(model, risk_difference, bias=biases, progressbar=False, **criterion)
print(curve.attrs["conclusion"])
pp.plot_sensitivity(curve)
plt.show()

# %% [markdown]
# ## Conclusion
#
# The trial succeeds, with an estimated gain of 19 percentage points. That decision stands unless
# the history understates the log odds by more than about 0.44, which would put the true rate under
# standard care near 29%.
