"""One study from plan to report. Saves study_plan.png, study_sensitivity.png and study.nc.

The New York clinic of the OPT trial plays the new study, and Kentucky's controls the history.
"""

# --8<-- [start:plan]
import arviz as az
import numpy as np
from opt_trial import FORMULA, clinic

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

controls = clinic("KY").query("Group == 'C'")
weights = controls["Birthweight"]

plan = planning.calibrate(
    "y ~ treatment",
    planning.normal_trial(n=80, mean=weights.mean(), sigma=weights.std()),
    historical=controls.assign(y=weights, treatment=0),
    null={"effect": 0, "drift": np.arange(-100, 401, 50)},
    alternative={"effect": 200},
    success=planning.Success("treatment"),
    max_type1_error=0.06,
    rule=pp.PPDCPP(statistic="obs"),
    max_borrowed="current",
    priors="reference",
)
print(plan)
ax = pp.plot_operating_characteristics(plan.null)
ax.set(xlabel="Drift of the current controls (g)", ylabel="Type I error")
ax.figure.savefig("study_plan.png", dpi=130)
# --8<-- [end:plan]

# --8<-- [start:fit]
model = pp.PowerPriorModel(
    FORMULA,
    clinic("NY"),
    {"Kentucky": controls},
    plan.rule,
    max_borrowed="current",
    priors="reference",
)
idata = model.fit(inference_method="exact", random_seed=1)
print(pp.summarize(idata)[["p_cm", "alpha", "n_borrowed", "verdict"]])
print(az.summary(idata, var_names=["Group", "sigma"], kind="stats"))
# --8<-- [end:fit]

# --8<-- [start:check]
model.compute_log_likelihood(idata)
print(az.loo(idata))
model.predict(idata, kind="response", random_seed=1)
lightest = idata["posterior_predictive"]["Birthweight"].min("__obs__")
print(
    "Pr(lightest replicate ≤ lightest birth):",
    float((lightest <= model.data["Birthweight"].min()).mean()),
)
# --8<-- [end:check]

# --8<-- [start:report]
print(pp.sensitivity(model, "Group", direction="greater").attrs["conclusion"])
curve = pp.sensitivity(model, "Group", ref_val=-40, direction="less")
print(curve.attrs["conclusion"])
pp.plot_sensitivity(curve).figure.savefig("study_sensitivity.png", dpi=130)

idata.to_netcdf("study.nc")
print(pp.summarize(az.from_netcdf("study.nc")).equals(pp.summarize(idata)))
# --8<-- [end:report]
