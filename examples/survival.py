"""A censored Weibull outcome. Saves survival.png.

Recurrence-free survival in the German Breast Cancer Study Group trial (gbsg), borrowing the
node-positive patients of the Rotterdam tumour bank who had no hormone therapy (rotterdam). Both are
from the R package survival. Finding α takes a NUTS run of its own.
"""

import arviz as az
import numpy as np
from real_data import load

from bambi_ppdcpp import PowerPriorModel, plot_calibration

gbsg = load("survival", "gbsg")
current = gbsg.assign(
    years=gbsg["rfstime"] / 365.25, status=np.where(gbsg["status"] == 1, "none", "right")
)

# The trial took node-positive patients only, and its event is recurrence or death. A death after
# the follow-up for recurrence had ended is censored there, as a recurrence could have been missed.
bank = load("survival", "rotterdam").query("nodes > 0 and hormon == 0")
event = (bank["recur"] == 1) | ((bank["death"] == 1) & (bank["dtime"] == bank["rtime"]))
historical = bank.assign(years=bank["rtime"] / 365.25, status=np.where(event, "none", "right"))

model = PowerPriorModel(
    "censored(years, status) ~ hormon + log(nodes) + meno",
    current,
    {"Rotterdam": historical},
    family="weibull",
    max_borrowed="current",
    progressbar=False,
)
print(model)
idata = model.fit(random_seed=1, progressbar=False)
print(az.summary(idata))
plot_calibration(idata).figure.savefig("survival.png", dpi=130)
