"""Under congruence a whole-sample predictive p-value is uniform, while p_CM gathers at 1/2."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from designs import one_arm, parser
from scipy import stats

from bambi_ppdcpp import BorrowingWarning, PowerPriorModel

warnings.simplefilter("ignore", BorrowingWarning)  # some congruent pairs differ by chance

current, historical = (
    data["y"] for data in one_arm(np.random.default_rng(0), parser(__doc__).parse_args().trials)
)
# With the mean as the statistic, a replicate sample's mean has a Student-t predictive law.
spread = historical.std(axis=1, ddof=1) * np.sqrt(2 / 50)
whole = stats.t.sf(current.mean(axis=1), 49, historical.mean(axis=1), spread)
marginal = [
    PowerPriorModel("y ~ 1", pd.DataFrame({"y": now}), pd.DataFrame({"y": past}))
    .borrowing["p_cm"]
    .item()
    for now, past in zip(current, historical, strict=True)
]
print(f"SD of the whole-sample p-value: {whole.std():.3f}; of a uniform: {12**-0.5:.3f}")
print(f"SD of p_CM: {np.std(marginal):.3f}")

figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for ax, (label, values) in zip(
    axes, {"Whole-sample p-value": whole, "p_CM": marginal}.items(), strict=True
):
    ax.hist(values, np.linspace(0, 1, 21), color="#0072B2", edgecolor="white")
    ax.set(xlabel=label, ylabel="Pairs of samples")
figure.savefig("uniform_p_value.png", dpi=110)
print("Saved uniform_p_value.png.")
