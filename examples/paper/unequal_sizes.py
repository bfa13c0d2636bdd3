"""Ten current and forty historical rows, without and with the cap of n/m on α."""

from designs import DIFFERENCES, PERFORMANCE, SIGMA, parser, save_panels, simulate_one_arm

trials = parser(__doc__).parse_args().trials
scenarios = {"n": 10, "m": 40, "difference": DIFFERENCES}
columns = {
    title: simulate_one_arm(scenarios, trials, known_sigma=SIGMA, max_borrowed=cap)
    for title, cap in {"No cap": None, "α at most 0.25": "current"}.items()
}
save_panels(columns, ("alpha", *PERFORMANCE), "unequal_sizes.png")
