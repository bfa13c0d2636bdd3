"""Borrow the Kentucky clinic of the OPT trial for the New York clinic.

Saves borrowing.png and report.html.
"""

import pandas as pd
from opt_trial import FORMULA, clinic

from bambi_ppdcpp import PowerPriorModel, plot_borrowing, report, summarize

current, historical = clinic("NY"), clinic("KY")

table, models, results = {}, {}, {}
for label, borrow in {"none": "none", "global": "ppdcpp", "pointwise": "ppdcpp-pw"}.items():
    model = PowerPriorModel(FORMULA, current, {"Kentucky": historical}, borrow, priors="reference")
    models[label] = model
    results[label] = model.fit(inference_method="exact", draws=25_000, random_seed=1)
    borrowed = summarize(results[label]).loc["Kentucky"]
    effect = results[label]["posterior"]["Group"]
    table[label] = {
        "p_CM": round(borrowed["p_cm"], 3),
        "mean α": round(borrowed["alpha"], 3),
        "smallest α": round(borrowed["alpha_min"], 3),
        "rows borrowed": round(borrowed["n_borrowed"]),
        "effect (g)": round(float(effect.mean())),
        "SD": round(float(effect.std())),
    }

print(f"OPT trial, {FORMULA}: {len(current)} births in New York, {len(historical)} in Kentucky.")
print(pd.DataFrame.from_dict(table, orient="index").to_string())

plot_borrowing(results["pointwise"], "Age").figure.savefig("borrowing.png", dpi=130)
title = "Periodontal treatment and birth weight"
report(models["global"], "Group", results["global"], title=title, path="report.html")
print("Saved the pointwise weights to borrowing.png, and the global analysis to report.html.")
