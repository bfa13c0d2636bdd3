"""Speed as ratios within one run. Run it on an otherwise idle machine; it takes a few minutes.

The baseline is a warm Bambi NUTS fit, 4 chains of 1,000 draws, of the same rows. Each time is the
best of several repeats, and the two sides of a ratio take turns.
"""

import argparse
import gc
import logging
import platform
import resource
import sys
import time
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
from scipy.special import expit

from bambi_ppdcpp import PowerPriorModel, planning

NUTS = {"chains": 4, "draws": 1000, "progressbar": False}
FORMULA = "y ~ x1 + x2"
TRUTH = {"Intercept": 0, "x1": 0.5, "x2": 0.5}


def seconds(*tasks, repeats=3):
    """The best time of each task, after one run to warm it up."""
    times = []
    for _ in range(repeats + 1):
        for task in tasks:
            gc.collect()
            start = time.perf_counter()
            task()
            times.append(time.perf_counter() - start)
    return np.min(np.reshape(times, (-1, len(tasks)))[1:], axis=0)


def report(what, ratio, target, detail, *, at_most=False):
    met = ratio <= target if at_most else ratio >= target
    shown = f"{ratio:,.{2 if ratio < 50 else 0}f}"
    goal = f"{'at most' if at_most else 'at least'} {target:,}"
    print(
        f"{what}: {shown} ({goal}: {'met' if met else 'MISSED'}; {detail})",
        flush=True,
    )


def generator(family):
    def trials(rng, n_trials):
        def draw():
            x1, x2 = rng.binomial(1, 0.5, (n_trials, 50)), rng.normal(size=(n_trials, 50))
            eta = 0.5 * x1 + 0.5 * x2
            y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))
            return {"y": y, "x1": x1, "x2": x2}

        return draw(), draw()

    return trials


def one_trial(family):
    pair = generator(family)(np.random.default_rng(0), 1)
    return [pd.DataFrame({name: values[0] for name, values in data.items()}) for data in pair]


def plain_fit(family):
    both = pd.concat(one_trial(family), ignore_index=True)
    return lambda: bmb.Model(FORMULA, both, family=family).fit(**NUTS)


def simulation(family, rule, n_trials, **settings):
    settings |= {"truth": TRUTH, "family": family, "n_trials": n_trials, "progressbar": False}
    return lambda: planning.simulate(FORMULA, generator(family), None, [rule], **settings)


def fits():
    data = one_trial("gaussian")

    def exact_fit():
        PowerPriorModel(FORMULA, *data, priors="reference").fit(inference_method="exact")

    baseline, nuts, exact, closed, sim = seconds(
        plain_fit("gaussian"),
        lambda: PowerPriorModel(FORMULA, *data).fit(**NUTS),
        lambda: [exact_fit() for _ in range(20)],
        simulation("gaussian", "ppdcpp-thm-lik", 20_000, priors="reference"),
        simulation("gaussian", "ppdcpp-sim-lik", 4000, priors="reference"),
        repeats=9,
    )
    report(
        "NUTS fit with a closed-form α, time",
        nuts / baseline,
        1.1,
        f"baseline {baseline:.2f} s",
        at_most=True,
    )
    exact /= 20
    report("Exact fit with construction, speed-up", baseline / exact, 100, f"{exact * 1e3:.1f} ms")
    logistic, fast = seconds(
        plain_fit("bernoulli"), simulation("bernoulli", "ppdcpp", 500), repeats=5
    )
    for what, plain, each, target in [
        ("Gaussian, closed form", baseline, closed / 20_000, 50_000),
        ("Gaussian, sim", baseline, sim / 4000, 5000),
        ("logistic", logistic, fast / 500, 500),
    ]:
        report(
            f"Simulated analysis, {what}, speed-up", plain / each, target, f"{each * 1e6:.0f} µs"
        )


def large_trial(m):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200 + m, 10)), columns=[*"abcdefghij"])
    frame["y"] = frame["a"] + rng.normal(size=len(frame))
    return "y ~ " + " + ".join("abcdefghij"), frame[:200], frame[200:]


def scaling():
    def gradients(m):
        model = PowerPriorModel(*large_trial(m), "ppdcpp-pw")
        model.build()
        function, point = model.backend.model.compile_dlogp(), model.backend.model.initial_point()
        return lambda: [function(point) for _ in range(5000)]

    small, large = large_trial(100_000), large_trial(1_000_000)
    few, many = seconds(
        *(lambda data=data: PowerPriorModel(*data, "ppdcpp-pw") for data in (small, large))
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    report(
        "Pointwise α, 1,000,000 against 100,000 rows, time",
        many / few,
        12,
        f"{many:.1f} s",
        at_most=True,
    )
    report("Peak memory of the process, GB", peak, 2, "10 covariates", at_most=True)
    few, many = seconds(gradients(100), gradients(1_000_000), repeats=15)
    report(
        "Gradient, 1,000,000 against 100 rows, time",
        many / few,
        1.2,
        f"{few * 200:.0f} µs",
        at_most=True,
    )


def workers():
    def run(n_trials, n_jobs):
        start = time.perf_counter()
        simulation("bernoulli", "ppdcpp", n_trials, n_jobs=n_jobs)()
        return time.perf_counter() - start

    n_trials = 500 * round(60 / run(2000, 1) * 4)
    one, two = run(n_trials, 1), run(n_trials, 2)
    report("Two workers, start-up included, speed-up", one / two, 1.6, f"one takes {one:.0f} s")


if __name__ == "__main__":
    parts = {"scaling": scaling, "fits": fits, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print(f"Python {platform.python_version()}, Bambi {bmb.__version__}, {platform.machine()}")
    for name, part in parts.items():
        if only in (None, name):
            part()
