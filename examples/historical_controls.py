# %% [markdown]
# # Borrowing the placebo arm of a sister trial
#
# **The question.** How much does secukinumab raise the response rate in ankylosing spondylitis?
# MEASURE 2 was a phase III trial with 74 patients on placebo and 72 on the 150 mg dose. We sharpen
# its answer by borrowing the 122 placebo patients of MEASURE 1. A response is an improvement of at
# least 20% on the ASAS criteria at week 16. Both trials were reported by Baeten and others (New
# England Journal of Medicine, 2015), and the counts follow from their published rates.
#
# **Why borrowing is justified.** The case must come from the designs, and not from the results. The
# two trials had the same sponsor, disease, endpoint and time of assessment, and both were
# double-blind trials in one development programme. Both admitted patients with and without earlier
# anti-TNF treatment. One difference counts against borrowing: the first doses were infused in
# MEASURE 1 and injected under the skin in MEASURE 2, which could change the placebo response. So we
# let the data reduce the borrowing, and we cap it.
#
# This is a reanalysis, of a pair of trials that we chose knowing their results. Their published
# analyses did not borrow. A real trial must fix its borrowing in advance.

# %%
import pandas as pd

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

trial = pd.DataFrame({"treated": [0, 1], "responders": [21, 44], "patients": [74, 72]})
history = {"MEASURE 1": pd.DataFrame({"treated": [0], "responders": [35], "patients": [122]})}
formula = "p(responders, patients) ~ treated"

# %% [markdown]
# ## How much is borrowed
#
# The rule `"ppdcpp"` compares the two placebo arms. Their congruence, `p_cm`, is 0.5 if they agree
# perfectly. The rule turns it into `alpha`, the weight of each historical patient, between 0 and 1.
# `max_borrowed="current"` caps the total at the trial's own number of controls.

# %%
settings = {"family": "binomial", "max_borrowed": "current"}
model = pp.PowerPriorModel(formula, trial, history, borrow="ppdcpp", **settings)
print(pp.summarize(model)[["p_cm", "alpha", "n_borrowed"]].round(2))

# %% [markdown]
# The placebo rates are 28% and 29%, so the rule would take the whole history. The cap holds it to
# the equivalent of 74 patients.
#
# ## The effect, with and without borrowing
#
# The estimand is the difference in response rates. The first two rows of each table are the rates
# on placebo and on the drug. `lower` and `upper` are the limits of the 95% credible interval.

# %%
difference = pp.Estimand("treated")
alone = pp.PowerPriorModel(formula, trial, history, borrow="none", family="binomial")
print("Without borrowing:", pp.estimate(alone, difference).round(3), sep="\n")
print("With borrowing:", pp.estimate(model, difference).round(3), sep="\n")

# %% [markdown]
# ## What the design gains, and what it risks
#
# One result does not show whether a method is good. For that we need its chance of success over all
# the results that such a trial could have. Here a success is a posterior probability of at least
# 0.975 that the drug is better. `effect` is the true difference in response rates. `drift` is the
# trial's true placebo rate minus that of the history.

# %%
design = planning.simulate(
    formula,
    planning.binary_trial(n=72, ratio=72 / 74, rate=35 / 122),
    {"effect": [0, 0.2], "drift": [-0.1, 0, 0.1, 0.2, 0.3]},
    ["none", "ppdcpp"],
    success=planning.Success(difference),
    historical=history,
    progressbar=False,
    **settings,
)
print("The chance of success:")
print(design["p_success"].to_series().unstack("drift").round(3))
ax = pp.plot_operating_characteristics(design, coords={"effect": 0})
_ = ax.set(xlabel="Drift of the placebo response rate", ylabel="Type I error")

# %% [markdown]
# The rows with an effect of 0 are type I errors, and the others are powers. With no drift,
# borrowing raises the power from 72% to 84%, and the type I error stays below 2.5%. If the placebo
# response were 20 points higher than in the history, the type I error would be 23%. Such a drift
# can happen: the placebo rate in the later trial MEASURE 4 was 47%. [Calibration](worked_study.py)
# chooses a rule that keeps this error under a limit.
#
# ## Conclusion
#
# Secukinumab raises the response rate by about 32 percentage points. Borrowing leaves that estimate
# where it was, and narrows its interval by about an eighth. The conclusion does not depend on the
# borrowing.
#
# `report` puts all this on one HTML page for a reviewer. [The report](../report.md) explains it.

# %%
title = "Secukinumab in MEASURE 2"
page = pp.report(model, difference, direction="greater", effect=0.2, title=title, progressbar=False)
page.save("report.html")
print("Saved the report to report.html.")
