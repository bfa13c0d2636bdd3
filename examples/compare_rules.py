"""Every rule on the same data, with a forest plot. Saves rules.png.

The New York clinic of the OPT trial borrows Kentucky's controls. All rules use Bambi's default
priors, since the normalised power prior and the mixtures need proper ones.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from opt_trial import FORMULA, clinic

import bambi_ppdcpp as pp

MARGIN = 250  # grams
RULES = {
    "No borrowing": "none",
    "Test then pool": pp.TestThenPool(MARGIN),
    "Empirical Bayes": pp.EmpiricalBayes(),
    "Elastic": pp.ElasticPP(MARGIN),
    "CPP": pp.CPP(MARGIN),
    "Normalised": pp.Normalized(),
    "Meta-analytic": pp.MetaAnalytic(),
    "Commensurate, SD 50 g": pp.Commensurate(sd=50),
    "Self-adapting": pp.SAM("pool", MARGIN),
    "Robust PPD-CPP": pp.Robust("ppdcpp"),
    "PPD-CPP, obs": "ppdcpp-thm-obs",
    "PPD-CPP, pointwise": "ppdcpp-pw",
    "PPD-CPP, lik": "ppdcpp",
    "Pooling": "pool",
}
current, controls = clinic("NY"), clinic("KY").query("Group == 'C'")

rows = {}
for label, rule in RULES.items():
    model = pp.PowerPriorModel(FORMULA, current, controls, rule)
    effect = model.fit(inference_method="direct", random_seed=1)["posterior"]["Group"].to_numpy()
    lower, upper = np.quantile(effect, [0.025, 0.975])
    weight = pp.summarize(model)["alpha"].item()
    rows[label] = {"alpha": weight, "mean": effect.mean(), "lower": lower, "upper": upper}
table = pd.DataFrame.from_dict(rows, orient="index")
print(table.round(2).to_string())

figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
labels = [f"{label} (α = {weight:.2f})" for label, weight in table["alpha"].items()]
reach = [table["mean"] - table["lower"], table["upper"] - table["mean"]]
ax.errorbar(table["mean"], labels, xerr=reach, fmt="o", color="#0072B2")
ax.axvline(0, color="0.45", linewidth=0.9)
ax.invert_yaxis()
ax.set_xlabel("Effect on birth weight (g): mean and 95% interval")
figure.savefig("rules.png", dpi=130)
