"""Equal means, and a historical SD from 0.5 to 1.5. Both SDs are known. Only lik sees it."""

import numpy as np
import xarray as xr
from designs import BORROWING, PERFORMANCE, SIGMA, parser, save_panels, simulate_one_arm

trials = parser(__doc__).parse_args().trials
results = [
    simulate_one_arm(
        {"n": [10, 50], "historical_sigma": [sigma]}, trials, known_sigma=(SIGMA, sigma)
    )
    for sigma in np.arange(5, 16) / 10
]
result = xr.concat(results, "historical_sigma")
columns = {f"n = m = {n}": result.sel(n=n) for n in (10, 50)}
save_panels(columns, BORROWING, "variance_borrowing.png")
save_panels(columns, PERFORMANCE, "variance_performance.png")
