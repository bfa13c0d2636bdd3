"""A Poisson dose-response that borrows only a historical control group.

The current data are real: offspring of Ceriodaphnia dubia at five concentrations of the herbicide
nitrofen (nitrofen, from the R package boot). That experiment has no historical run, so THE
HISTORICAL CONTROLS ARE SIMULATED: ten Poisson counts with a mean of 28, a little below the real
controls' 31.4. These are not the data of the paper's own C. dubia example.
"""

import arviz as az
import numpy as np
import pandas as pd
from real_data import load

from bambi_ppdcpp import PowerPriorModel

current = load("boot", "nitrofen").assign(dose=lambda data: data["conc"] / 100)
simulated = pd.DataFrame({"total": np.random.default_rng(0).poisson(28, 10), "dose": 0.0})

print("The historical controls are simulated: ten Poisson counts with a mean of 28.")
model = PowerPriorModel(
    "total ~ dose + I(dose ** 2)",
    current,
    {"simulated controls": simulated},
    "ppdcpp-sim-obs",
    family="poisson",
)
print(model)
print(az.summary(model.fit(inference_method="direct", random_seed=1)))
