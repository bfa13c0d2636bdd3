# %% [markdown]
# # A meta-analytic prior for a small placebo arm
#
# **The question.** A phase II trial in ankylosing spondylitis gave secukinumab to 24 patients and
# placebo to only 6. It made up for the small placebo arm with those of eight earlier studies. What
# prior should its protocol state, and did the drug work? The counts are those of the introduction
# to the R package RBesT.

# %%
import bambi as bmb
import matplotlib.pyplot as plt
import pandas as pd

import bambi_ppdcpp as pp

studies = pd.DataFrame(
    {
        "study": [f"Study {number}" for number in range(1, 9)],
        "responders": [23, 12, 19, 9, 39, 6, 9, 10],
        "patients": [107, 44, 51, 39, 139, 20, 78, 35],
        "arm": "placebo",
    }
)

# %% [markdown]
# ## Before the trial: the prior
#
# The studies differ by more than chance, so a random-effects meta-analysis predicts the placebo
# rate of a new one. `study` names the column that splits the table into studies, and
# `share="level"` says that they inform [only the controls' level](../sharing.md).

# %%
prior = pp.planning.prior(
    "p(responders, patients) ~ 1",
    studies,
    pp.MetaAnalytic(),
    study="study",
    share="level",
    family="binomial",
    draws=20_000,
)
print(
    f"The placebo rate is {prior['mean']:.3f} ({prior['lower']:.3f} to {prior['upper']:.3f}). "
    f"The {studies['patients'].sum()} patients are worth {prior['prior_ess']:.0f} in the new trial."
)

# %% [markdown]
# A protocol must state the prior in a form that anyone can use. A mixture of beta distributions is
# the usual one, and its JSON can be read by RBesT too.

# %%
mixture = pp.MixturePrior.fit(prior["outcome"], "beta")
print(mixture.in_words())
protocol = mixture.to_json()
print(protocol)

# %% [markdown]
# ## After the trial: the analysis
#
# One of 6 patients responded to placebo, and 14 of 24 to the drug. In case the trial is unlike the
# earlier ones, a fifth of the prior's weight goes to a uniform distribution. The analysis is run
# twice: from the table of studies, and from nothing but the protocol's JSON.

# %%
trial = pd.DataFrame({"responders": [1, 14], "patients": [6, 24], "arm": ["placebo", "treated"]})
formula, uniform = "p(responders, patients) ~ arm", bmb.Prior("Beta", alpha=1, beta=1)
settings = {
    "share": "level",
    "family": "binomial",
    "priors": {"arm": bmb.Prior("Normal", mu=0, sigma=2.5)},
}
from_table = pp.PowerPriorModel(
    formula, trial, studies, pp.Robust(pp.MetaAnalytic(), 0.2, uniform), study="study", **settings
)
stated = pp.from_prior(pp.MixturePrior.from_json(protocol), arm="placebo")
from_json = pp.PowerPriorModel(formula, trial, stated, pp.Robust("pool", 0.2, uniform), **settings)

response = pp.Estimand("arm")
results = {"table": pp.estimate(from_table, response), "JSON": pp.estimate(from_json, response)}
print(pd.concat(results).round(3))

# %% [markdown]
# The two agree, so the printed mixture holds all that the eight studies have to say. The forest
# plot shows each study, the prior, and what the prior did for the six controls.

# %%
idata = from_table.fit(inference_method="direct", random_seed=1)
borrowed = pp.summarize(idata)
print(
    f"The history is relevant with probability {borrowed['informative_weight'].iloc[0]:.2f}, and "
    f"was worth {borrowed['n_borrowed'].sum():.0f} more controls."
)
pp.plot_studies(from_table, idata)
plt.show()

# %% [markdown]
# ## Does the conclusion rest on the history?

# %%
print(pp.sensitivity(from_table, response, progressbar=False).attrs["conclusion"])

# %% [markdown]
# ## Conclusion
#
# The drug raises the response rate by about 33 percentage points, with a 95% interval from 7 to 55.
# Six controls alone could not show that: the conclusion needs a prior probability of about a third
# that the earlier studies are relevant, and the protocol gave that 0.8.
