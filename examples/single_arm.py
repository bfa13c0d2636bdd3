"""A single-arm phase II trial, from its design, through an interim analysis, to its report.

All the counts are made up for this example. Three earlier studies give the response rate under
standard care, and the new trial treats 40 patients. It succeeds if the probability that the drug
raises the response rate is at least 0.9. Saves single_arm.png and single_arm.html.
"""

import bambi as bmb
import pandas as pd
from scipy import stats

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

history = {
    name: pd.DataFrame({"responders": [responders], "patients": patients, "arm": "standard"})
    for name, responders, patients in [("A", 18, 90), ("B", 15, 60), ("C", 21, 120)]
}
formula = "p(responders, patients) ~ arm"
settings = {"family": "binomial", "priors": {"arm": bmb.Prior("Normal", mu=0, sigma=2)}}
# The trial's own controls would have differed from these studies, as they do from each other.
rule = pp.MetaAnalytic(bmb.Prior("HalfNormal", sigma=0.25))
risk_difference = pp.Estimand("arm", levels=("standard", "drug"))
success = planning.Success(risk_difference, threshold=0.9)

# The design. With a single arm, a drift is a bias that the data cannot reveal.
trial = planning.binary_trial(n=40, rate=0.2, single_arm=True)
design = {"success": success, "historical": history, "progressbar": False, **settings}
scenarios = {"effect": [0, 0.2], "drift": [-0.05, 0, 0.05, 0.1]}
plan = planning.simulate(formula, trial, scenarios, {"MAP": rule}, **design)
print("The exact chance of success, by the true risk difference and the hidden bias:")
print(plan["p_success"].sel(rule="MAP").to_pandas().round(3), end="\n\n")
print(f"The history is worth {plan['n_borrowed'].mean():.0f} controls.")
pp.plot_operating_characteristics(plan).figure.savefig("single_arm.png", dpi=130)

# A design prior says how uncertain the effect is: here anything from −0.1 to 0.3 is equally likely.
uncertain = planning.simulate(formula, trial, {"effect": stats.uniform(-0.1, 0.4)}, rule, **design)
for name in ("p_success", "p_false_positive", "p_benefit_given_success"):
    print(f"{name}: {uncertain[name].item():.3f} ± {uncertain[f'{name}_mcse'].item():.3f}")


def analysis(responders, patients):
    # An ordered category makes standard care the reference level, as it is in the plan.
    arm = pd.Categorical(["drug"], ["standard", "drug"], ordered=True)
    data = pd.DataFrame({"responders": [responders], "patients": patients, "arm": arm})
    return pp.PowerPriorModel(formula, data, history, rule, **settings)


# The interim analysis, after 20 patients. The protocol stops the trial if this chance is below 0.1.
chance = planning.predictive_probability(analysis(7, 20), success, remaining=20)
print(f"\nAfter 7 responses in 20, the chance of final success is {chance['probability']:.3f}.\n")

# The final analysis, and its report.
model = analysis(16, 40)
print(pp.estimate(model, risk_difference).round(3))
pp.report(model, risk_difference, direction="greater", threshold=0.9, path="single_arm.html")
