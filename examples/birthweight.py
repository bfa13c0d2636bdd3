# %% [markdown]
# # A caution: borrowing that costs power
#
# **The question.** Does treating gum disease in pregnancy change the baby's birth weight? The OPT
# trial randomised women at four clinics to treatment during pregnancy (group T) or after delivery
# (group C). The data are from the R package medicaldata. We analyse the New York clinic, and borrow
# both arms of the Kentucky clinic. The clinics ran at the same time, so this history is a pretence,
# and one clinic's result is no finding about the treatment.
#
# This example shows a mistake that is easy to make. By default the history informs every parameter.
# If it holds treated patients, the trial then borrows the treatment effect too.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from opt_trial import FORMULA, clinic

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

current, kentucky = clinic("NY"), clinic("KY")
print(f"{FORMULA}: {len(current)} births in New York, and {len(kentucky)} in Kentucky.")

# %% [markdown]
# ## The analysis looks like a success
#
# We compare no borrowing with two forms of PPD-CPP. The global form gives one weight α to the whole
# clinic, and the pointwise form gives each birth its own. The reference prior is flat on the
# coefficients. Both forms warn that the history outweighs the trial.

# %%
models, rows = {}, {}
for label, borrow in {"none": "none", "global": "ppdcpp", "pointwise": "ppdcpp-pw"}.items():
    model = pp.PowerPriorModel(FORMULA, current, kentucky, borrow, priors="reference")
    borrowed = pp.summarize(model).iloc[0]
    effect = pp.estimate(model, pp.Estimand("Group")).loc["difference"]
    models[label] = model
    rows[label] = {
        "p_CM": round(borrowed["p_cm"], 3),
        "mean α": round(borrowed["alpha"], 3),
        "births borrowed": round(borrowed["n_borrowed"]),
        "effect (g)": round(effect["mean"]),
        "SD": round(effect["sd"]),
    }
print(pd.DataFrame.from_dict(rows, orient="index"))

# %% [markdown]
# The congruence p_CM is near 0.5, so nearly all of Kentucky is borrowed, and the posterior SD falls
# from 94 g to about 60 g. But the estimate also moves by over 100 g, towards Kentucky's effect. The
# pointwise weights do not prevent that, since most of them are close to 1.

# %%
pp.plot_borrowing(models["pointwise"], "Age")
plt.show()

# %% [markdown]
# ## The design shows the cost
#
# `planning.like` simulates trials with New York's patients, against the real Kentucky data. Suppose
# that the true effect in New York were a loss of 263 g, which is near its own estimate. The table
# gives the power to detect that loss.

# %%
controls_only = pp.PowerPriorModel(
    FORMULA, current, kentucky.query("Group == 'C'"), max_borrowed="current", priors="reference"
)
loss = planning.Success("Group", direction="less")
power = {}
for label, model in {"both arms": models["global"], "controls only": controls_only}.items():
    trial = planning.like(model, "Group")
    result = planning.simulate(FORMULA, trial, {"effect": -263}, success=loss, progressbar=False)
    power[label] = result["p_success"].squeeze().to_series()
print(pd.DataFrame(power).round(2))

# %% [markdown]
# ## Conclusion
#
# Borrowing both arms cuts the power from about 90% to about 60%. Kentucky showed little effect, and
# its treated patients pull any true effect towards that. PPD-CPP does not see the conflict, because
# a difference of about 200 g in one arm is small beside the spread of birth weights.
#
# Decide what the history should inform before you decide how much to borrow. For historical
# controls, pass the controls alone, as in the second column, or [share only the control
# level](../sharing.md).
