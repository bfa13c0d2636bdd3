"""The paper's Table 1: linear regression under five kinds of history, on simulated data."""

import pandas as pd
from designs import BETA, parser, regression

from bambi_ppdcpp import planning

SETUPS = {
    "congruent": BETA,
    "intercept_49.5": (49.5, 8, 0.5),
    "intercept_40": (40, 8, 0.5),
    "binary_effect_0": (50, 0, 0.5),
    "slope_0": (50, 8, 0),
}
RULES = [f"ppdcpp-{e}-{s}" for e in ("thm", "sim", "pw") for s in ("lik", "obs")] + ["none", "pool"]
COLUMNS = {"mae": "abs_error", "sd": "sd", "coverage": "coverage", "width": "width"}

options = parser(__doc__, trials=2000)
options.add_argument("--csv", metavar="FILE", help="where to write the table")
arguments = options.parse_args()

result = planning.simulate(
    "y ~ x1 + x2",
    lambda rng, n_trials, setup: regression(rng, n_trials, SETUPS[setup]),
    {"setup": list(SETUPS)},
    RULES,
    truth=dict(zip(["Intercept", "x1", "x2"], BETA, strict=True)),
    priors="reference",
    n_trials=arguments.trials,
).transpose("setup", "rule", ...)

table = {name: result[name].to_series() for name in ("alpha_min", "alpha_median", "alpha_max")}
for measure, column in COLUMNS.items():
    for j in range(3):
        table[f"{column}_b{j}"] = result[measure].isel(parameter=j).to_series()
table = pd.DataFrame(table).rename_axis(["setup", "borrow"])
print(table.round(2).to_string())
if arguments.csv:
    table.to_csv(arguments.csv, float_format="%.4f")
