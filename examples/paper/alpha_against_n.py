"""α against the current sample size, while the two arms' summaries stay the same."""

import matplotlib.pyplot as plt
import numpy as np
from designs import MEAN, SIGMA

from bambi_ppdcpp import PowerPriorModel, from_summary

sizes = np.unique(np.geomspace(10, 1000, 25).astype(int))
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for shift, style in {0.2: "-", 0.3: "--", 0.4: "-.", 0.5: ":"}.items():
    historical = from_summary(10, MEAN + shift * SIGMA, SIGMA)
    models = [
        PowerPriorModel("y ~ 1", from_summary(int(n), MEAN, SIGMA), historical, "ppdcpp-thm-obs")
        for n in sizes
    ]
    label = f"p_CM = {models[0].borrowing['p_cm'].item():.3f}"
    ax.plot(
        sizes, [model.borrowing["alpha"][0] for model in models], style, color="black", label=label
    )
ax.set(xlabel="Current sample size n", ylabel="Weight α")
ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
figure.savefig("alpha_against_n.png", dpi=110)
print("Saved alpha_against_n.png.")
