# %% [markdown]
# # The type I error and power of a design
#
# **The question.** A trial will have 50 patients an arm and a normal outcome with a known SD of 1.
# It can borrow 50 historical controls. How much power would PPD-CPP add, and what would that do to
# the type I error? All the data here are simulated.
#
# The answer depends on the drift, which is the true mean of the current controls minus that of the
# historical ones. If the drift is positive, the history makes the controls look too low, and so the
# treatment look too good.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

# %% [markdown]
# ## The candidates
#
# PPD-CPP can compare the two groups of controls by their predictive density (`lik`, the default
# here) or by the outcome itself (`obs`). A `Calibration` with a smaller `k1` and a larger `k2`
# gives up the history sooner. The trial succeeds if the posterior probability of a positive effect
# is at least 0.975.

# %%
strict = pp.PPDCPP(statistic="obs", calibration=pp.Calibration(k1=0.03, k2=0.4))
result = planning.simulate(
    "y ~ treatment",
    planning.normal_trial(n=50, m=50),
    {"effect": [0, 0.5], "drift": np.arange(16) / 10},
    {"none": "none", "lik": "ppdcpp-thm-lik", "obs": "ppdcpp-thm-obs", "obs, strict": strict},
    success=planning.Success("treatment"),
    priors="reference",
    known_sigma=1,
    n_trials=5000,
    progressbar=False,
)
ax = pp.plot_operating_characteristics(result, coords={"effect": 0})
ax.set(xlabel="Drift of the current controls (SDs)", ylabel="Type I error")
plt.show()

# %% [markdown]
# Each curve rises and then falls. A small drift does little harm, and a large one is noticed, so
# that the history is dropped. The danger lies between them.
#
# ## The worst error, against the power
#
# The power is for an effect of 0.5 with no drift.

# %%
error = result["p_success"].sel(effect=0, drop=True)
table = {
    "worst type I error": error.max("drift").to_series(),
    "at drift": error.idxmax("drift").to_series(),
    "power": result["p_success"].sel(effect=0.5, drift=0).to_series(),
}
print(pd.DataFrame(table).round(3))

# %% [markdown]
# ## Conclusion
#
# The default rule raises the power from about 71% to 82%, but its type I error can reach one half.
# The strict rule keeps over half of that gain, with a power of nearly 79%, and holds the error to
# about 5%. It is the one to put in this protocol. [`planning.calibrate`](worked_study.py) finds
# such a rule for you.
