"""A single arm against external controls, beside the randomised answer. Saves two figures.

The National Supported Work experiment randomised a job-training programme (nsw_mixtape). Here its
controls are set aside, and replaced by men from the Current Population Survey (cps_mixtape). Both
are from the R package causaldata. The outcome is earnings in 1978, in dollars.
"""

import numpy as np
from real_data import load

from bambi_ppdcpp import (
    PowerPriorModel,
    Propensity,
    balance,
    plot_balance,
    plot_sensitivity,
    sensitivity,
)

experiment = load("causaldata", "nsw_mixtape")
treated, controls = (experiment[experiment["treat"] == arm] for arm in (1, 0))
survey = load("causaldata", "cps_mixtape")
score = Propensity("age + educ + black + hisp + marr + nodegree + re74 + re75")

for title, history, case_weights in [
    ("Randomised controls", controls, None),
    ("Survey, unweighted", survey, None),
    ("Survey, weighted", survey, score),
]:
    model = PowerPriorModel(
        "re78 ~ treat", treated, history, "pool", case_weights=case_weights, priors="reference"
    )
    idata = model.fit(draws=10_000, inference_method="direct", random_seed=1)
    effect = idata["posterior"]["treat"]
    print(f"{title:20} {effect.mean():8,.0f} (SD {effect.std():.0f})")

print(f"\n{balance(model).round(3)}\n")
plot_balance(model)[0].figure.savefig("external_balance.png", dpi=130)

# The weights balance only what was measured. How large a hidden bias would change the decision?
curve = sensitivity(model, "treat", drift=np.linspace(-1500, 1500, 13))
print(curve.attrs["conclusion"])
plot_sensitivity(curve).figure.savefig("external_drift.png", dpi=130)
