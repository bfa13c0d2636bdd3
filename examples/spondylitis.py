"""A trial in ankylosing spondylitis, from its prior to its conclusion. Saves studies.png.

A phase II trial gave secukinumab to 24 patients and placebo to only 6, and borrowed the placebo
arms of eight earlier studies. The counts are those of RBesT's introduction.
"""

import bambi as bmb
import pandas as pd
from scipy.special import expit

from bambi_ppdcpp import (
    MetaAnalytic,
    PowerPriorModel,
    Robust,
    planning,
    plot_studies,
    report,
    sensitivity,
    summarize,
)

placebo = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
studies = {
    f"Study {number}": pd.DataFrame({"responders": [r], "patients": [n], "arm": "placebo"})
    for number, (r, n) in enumerate(placebo, 1)
}
borrow = Robust(MetaAnalytic(), weight=0.2)
# Logistic(0, 1) on the log odds is uniform on the placebo rate. It is the mixture's vague part.
uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1)}

# Before the trial: the prior that the protocol quotes.
for rule in (MetaAnalytic(), borrow):
    prior = planning.prior(
        "p(responders, patients) ~ 1", studies, rule, family="binomial", priors=uniform
    )
    print(
        f"{rule}: a placebo rate of {prior['mean']:.3f} ({prior['lower']:.3f} to "
        f"{prior['upper']:.3f}), worth {prior['prior_ess']:.0f} patients."
    )

# After it. Without centring, the intercept is the placebo arm's log odds, as in the prior above.
trial = pd.DataFrame({"responders": [1, 14], "patients": [6, 24], "arm": ["placebo", "treated"]})
model = PowerPriorModel(
    "p(responders, patients) ~ arm",
    trial,
    studies,
    borrow,
    family="binomial",
    priors=uniform | {"arm": bmb.Prior("Normal", mu=0, sigma=2.5)},
    center_predictors=False,
)
idata = model.fit(inference_method="direct", draws=5000, random_seed=1)

control = idata["posterior"]["Intercept"].to_numpy().ravel()
treated = control + idata["posterior"]["arm"].to_numpy().ravel()
print(
    f"After 1/6 on placebo and 14/24 on treatment, the rates are {expit(control).mean():.3f} and "
    f"{expit(treated).mean():.3f}, and Pr(treatment is better) is {(treated > control).mean():.3f}."
)
borrowed = summarize(idata)
print(
    f"The history is relevant with probability {borrowed['informative_weight'].iloc[0]:.2f}, and "
    f"was worth {borrowed['n_borrowed'].sum():.0f} more controls."
)
print(sensitivity(model, "arm", direction="greater").attrs["conclusion"])

plot_studies(model, idata).figure.savefig("studies.png", dpi=130)
title = "Secukinumab in ankylosing spondylitis"
report(model, "arm", idata, direction="greater", title=title, path="spondylitis.html")
print("Saved the forest plot to studies.png, and the report to spondylitis.html.")
