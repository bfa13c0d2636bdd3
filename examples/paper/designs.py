"""What the scripts in this folder share. All their data are simulated.

They redraw the studies of Wang, Zhang, Kang and Zhang, "PPD-CPP: Pointwise predictive density
calibrated-power prior in dynamically borrowing historical information".
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from bambi_ppdcpp import CPP, ElasticPP, planning, plot_operating_characteristics

MEAN, SIGMA, BETA = 20.0, 0.5, (50.0, 8.0, 0.5)
# The paper's margin, read as a share of the mean. margin.py sets the two readings side by side.
MARGIN = 0.223 * MEAN
RULES = {name: f"ppdcpp-{name}" for name in ("thm-lik", "sim-lik", "thm-obs", "sim-obs")}
RULES |= {"CPP": CPP(MARGIN), "EPP": ElasticPP(MARGIN)}
DIFFERENCES = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 1, 1.25, 1.5, 2, 3, 4]
BORROWING, PERFORMANCE = ("alpha", "p_full", "p_discard"), ("mae", "sd", "coverage", "width")


def parser(description, trials=500):
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--trials", type=int, default=trials, help="trials in each scenario")
    return found


def one_arm(rng, n_trials, n=50, m=None, difference=0.0, historical_sigma=SIGMA):
    current = rng.normal(MEAN, SIGMA, (n_trials, n))
    historical = rng.normal(MEAN + difference, historical_sigma, (n_trials, m or n))
    return {"y": current}, {"y": historical}


def regression(rng, n_trials, beta=BETA, share=0.5):
    def draw(beta, share):
        x1, x2 = rng.binomial(1, share, (n_trials, 50)), rng.integers(40, 71, (n_trials, 50))
        return {"y": rng.normal(beta[0] + beta[1] * x1 + beta[2] * x2, SIGMA), "x1": x1, "x2": x2}

    return draw(BETA, 0.5), draw(beta, share)


def simulate_one_arm(scenarios, trials, rules=RULES, **settings):
    settings |= {"truth": {"Intercept": MEAN}, "priors": "reference", "n_trials": trials}
    return planning.simulate("y ~ 1", one_arm, scenarios, rules, **settings)


def save_panels(columns, measures, path):
    """A row of panels for each measure, and a column for each titled result."""
    size = (1.5 + 4 * len(columns), 2.3 * len(measures))
    figure, axes = plt.subplots(
        len(measures), len(columns), figsize=size, layout="constrained", squeeze=False
    )
    for (row, column), ax in np.ndenumerate(axes):
        title, result = list(columns.items())[column]
        plot_operating_characteristics(result, measures[row], ax=ax)
        if row == 0:
            ax.set_title(title)
        if (row, column) != (0, len(columns) - 1):
            ax.get_legend().remove()
    figure.savefig(path, dpi=110)
    print(f"Saved {path}.")
