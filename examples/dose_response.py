# %% [markdown]
# # Counts in a dose-response experiment
#
# **The question.** How does the herbicide nitrofen affect reproduction in the water flea
# *Ceriodaphnia dubia*? The current data are real: the offspring of ten animals at each of five
# concentrations (`nitrofen`, from the R package boot).
#
# A laboratory that repeats such an assay collects many control groups. This experiment comes with
# none, so **the historical controls here are simulated**. They are ten Poisson counts with a mean
# of 28, a little below the real controls' 31.4. These are not the data of the PPD-CPP paper's own
# *C. dubia* example.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from real_data import load

import bambi_ppdcpp as pp

current = load("boot", "nitrofen").assign(dose=lambda data: data["conc"] / 100)
simulated = pd.DataFrame({"total": np.random.default_rng(0).poisson(28, 10), "dose": 0.0})

# %% [markdown]
# ## The model
#
# The log of the mean count is quadratic in the dose. The history has only a dose of 0, so it is
# compared with the ten current controls alone. Those are the comparable rows.

# %%
history = {"simulated controls": simulated}
model = pp.PowerPriorModel("total ~ dose + I(dose ** 2)", current, history, family="poisson")
print(pp.summarize(model)[["n_comparable", "p_cm", "alpha", "n_borrowed", "pull"]].round(2))

# %% [markdown]
# Ten controls can reveal only a large conflict, so the whole history is borrowed.
#
# ## The curve
#
# The result is Bambi's usual one, so we can compute the mean count at any dose from its draws.

# %%
idata = model.fit(inference_method="direct", random_seed=1)
intercept, linear, quadratic = (
    idata["posterior"][name].to_numpy().reshape(-1, 1)
    for name in ("Intercept", "dose", "I(dose ** 2)")
)
dose = np.linspace(0, 3.1, 50)
mean_count = np.exp(intercept + linear * dose + quadratic * dose**2)
lower, median, upper = np.quantile(mean_count, [0.025, 0.5, 0.975], axis=0)

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.fill_between(100 * dose, lower, upper, alpha=0.25, label="95% credible interval")
ax.plot(100 * dose, median)
ax.plot(current["conc"], current["total"], "o", color="0.3", label="Current animals")
ax.plot(simulated["dose"] - 4, simulated["total"], "x", label="Simulated historical controls")
ax.set(xlabel="Concentration of nitrofen", ylabel="Offspring")
ax.legend()
plt.show()

# %% [markdown]
# An estimand compares two doses directly, although the dose enters through two terms.

# %%
highest_against_none = pp.Estimand("dose", levels=(0, 3.1), scale="ratio")
print(pp.estimate(model, highest_against_none, idata).round(2))

# %% [markdown]
# ## Conclusion
#
# Reproduction holds up at low concentrations and then falls steeply. At the highest one, the
# animals have about a quarter as many offspring as the controls.
