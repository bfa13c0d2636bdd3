# %% [markdown]
# # Borrowing from adults for a trial in children
#
# **The question.** Belimumab works in adults with lupus. A trial in children could enrol only 92
# patients, of whom 28 of 53 responded to belimumab and 17 of 39 to placebo. In adults the log odds
# ratio was 0.481, with a standard error of 0.121. Does the drug work in children, and how much must
# one trust the adults' result to say so? The trial succeeds if the probability of a benefit is at
# least 0.975.

# %%
import bambi as bmb
import matplotlib.pyplot as plt
import pandas as pd

import bambi_ppdcpp as pp

children = pd.DataFrame({"responders": [17, 28], "patients": [39, 53], "treated": [0, 1]})
adults = {"Adults": pp.from_estimate(0.481, se=0.121)}

# %% [markdown]
# ## The model
#
# Children and adults may well respond to placebo at different rates, so the adults should inform
# only the effect. `share="treated"` names that coefficient: see
# [Sharing one quantity](../sharing.md).
#
# The prior on the effect is a robust mixture. With probability 1 − v the adults' result holds for
# children. With probability v it is irrelevant, and the prior is a vague one that is centred on no
# effect and worth about one patient in each arm.


# %%
def analysis(vague_weight):
    return pp.PowerPriorModel(
        "p(responders, patients) ~ treated",
        children,
        adults,
        pp.Robust("pool", vague_weight, vague=bmb.Prior("Normal", mu=0, sigma=2.87)),
        share="treated",
        family="binomial",
        priors={"Intercept": bmb.Prior("Normal", mu=0, sigma=10)},
        center_predictors=False,
    )


# %% [markdown]
# ## The result
#
# The first row ignores the adults. The last column is the posterior probability that their result
# is relevant. It is above the prior one, because the children's result agrees with theirs.

# %%
odds_ratio = pp.Estimand("treated", scale="odds_ratio")
rows = {}
for vague_weight in (1, 0.5, 0.3):
    model = analysis(vague_weight)
    idata = model.fit(inference_method="direct", draws=10_000, random_seed=1)
    rows[vague_weight] = {
        **pp.estimate(model, odds_ratio).loc["odds ratio", ["mean", "lower", "upper"]],
        "Pr(benefit)": (idata["posterior"]["treated"] > 0).mean().item(),
        "Pr(relevant)": pp.summarize(idata)["informative_weight"].item(),
    }
print(pd.DataFrame(rows).T.rename_axis("v").round(3))

# %% [markdown]
# The forest plot shows the analysis with v = 0.3, on the scale of the log odds ratio.

# %%
pp.plot_studies(model, idata)
plt.show()

# %% [markdown]
# ## The tipping point
#
# No data can say what v should be. So it helps to turn the question round, and ask how much doubt
# about the adults' relevance the conclusion can bear.

# %%
curve = pp.sensitivity(model, odds_ratio, progressbar=False)
print(curve.attrs["conclusion"])
pp.plot_sensitivity(curve)
plt.show()

# %% [markdown]
# The adults' result may also be relevant but too large. `bias` lowers their log odds ratio by each
# of these amounts.

# %%
biased = pp.sensitivity(model, odds_ratio, bias=[0.1, 0.2, 0.3, 0.4], progressbar=False)
print(biased.attrs["conclusion"])

# %% [markdown]
# ## Conclusion
#
# The children's trial does not succeed by itself: its probability of a benefit is 0.81. With the
# adults' result it succeeds for any v below 0.49. So a reader who thought it a little more likely
# than not, before the trial, that the adults' effect holds in children should accept the benefit.
