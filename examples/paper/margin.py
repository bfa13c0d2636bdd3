"""Is the paper's margin of 0.223 absolute, or relative to the mean of 20? Mean α under each.

The paper gives no quantiles for the elastic prior. Medians are used here, since the absolute margin
is too small to calibrate on others.
"""

import numpy as np
from designs import MEAN, SIGMA, parser, simulate_one_arm

from bambi_ppdcpp import CPP, ElasticPP

rules = {"PPD-CPP, sim-lik": "ppdcpp-sim-lik"}
for reading, margin in {"absolute": 0.223, "relative": 0.223 * MEAN}.items():
    rules |= {f"CPP, {reading}": CPP(margin), f"EPP, {reading}": ElasticPP(margin, 0.5, 0.5)}
scenarios = {"n": 50, "difference": SIGMA * np.array([0, 0.2, 1, 2, 4, 6])}
result = simulate_one_arm(scenarios, parser(__doc__).parse_args().trials, rules, known_sigma=SIGMA)
table = result["alpha"].to_pandas().rename(columns=lambda difference: difference / SIGMA)
print(table.rename_axis(columns="difference in SDs").round(2).to_string())
