"""Pointwise α when only the rows with x1 = 0 agree, against the historical share with x1 = 1."""

import numpy as np
from designs import parser, regression, save_panels

from bambi_ppdcpp import planning

result = planning.simulate(
    "y ~ x1 + x2",
    lambda rng, n_trials, share: regression(rng, n_trials, (50, 0, 0.5), share),
    {"share": np.arange(30, 71, 5) / 100},
    ["ppdcpp-pw-lik"],
    priors="reference",
    n_trials=parser(__doc__).parse_args().trials,
)
print(result[["alpha", "alpha_median"]].squeeze(drop=True).to_dataframe().round(2).to_string())
save_panels(
    {"The history has no effect of x1": result}, ("alpha_median", "alpha"), "covariate_share.png"
)
