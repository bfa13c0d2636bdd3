"""Borrowing and performance against the difference in means, with known and unknown variance.

The curves are symmetric, so only differences from zero upwards are simulated.
"""

from designs import (
    BORROWING,
    DIFFERENCES,
    PERFORMANCE,
    SIGMA,
    parser,
    save_panels,
    simulate_one_arm,
)

trials = parser(__doc__).parse_args().trials
for variance, sigma in {"known": SIGMA, "unknown": None}.items():
    result = simulate_one_arm({"n": [10, 50], "difference": DIFFERENCES}, trials, known_sigma=sigma)
    columns = {f"n = m = {n}, {variance} variance": result.sel(n=n) for n in (10, 50)}
    save_panels(columns, BORROWING, f"mean_{variance}_borrowing.png")
    save_panels(columns, PERFORMANCE, f"mean_{variance}_performance.png")
