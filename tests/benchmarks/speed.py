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

from bambi_ppdcpp import MetaAnalytic, PowerPriorModel, Propensity, Robust, planning

NUTS = {"chains": 4, "draws": 1000, "progressbar": False}
FORMULA = "y ~ x1 + x2"
TRUTH = {"Intercept": 0, "x1": 0.5, "x2": 0.5}
# Placebo responders in eight trials in ankylosing spondylitis, as RBesT's introduction gives them.
SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
STUDIES = {
    f"study {number}": pd.DataFrame({"y": [y], "trials": n, "treatment": 0})
    for number, (y, n) in enumerate(SPONDYLITIS, 1)
}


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
        plain_fit("bernoulli"), simulation("bernoulli", "ppdcpp", 2000), repeats=5
    )
    for what, plain, each, target in [
        ("Gaussian, closed form", baseline, closed / 20_000, 50_000),
        ("Gaussian, sim", baseline, sim / 4000, 5000),
        ("logistic", logistic, fast / 2000, 2000),
    ]:
        report(
            f"Simulated analysis, {what}, speed-up", plain / each, target, f"{each * 1e6:.0f} µs"
        )


def direct():
    rng = np.random.default_rng(0)

    def rows(family):
        frame = pd.DataFrame({"x1": rng.binomial(1, 0.5, 250), "x2": rng.normal(size=250)})
        mean = np.exp(1 + 0.5 * frame["x1"] + 0.5 * frame["x2"])
        if family == "negativebinomial":
            return frame.assign(y=rng.negative_binomial(3, 3 / (3 + mean)))
        time, end = mean * rng.weibull(1.5, 250), rng.uniform(1, 12, 250)
        return frame.assign(y=np.minimum(time, end), event=time < end)

    for family, response in [("weibull", "Surv(y, event)"), ("negativebinomial", "y")]:
        arguments = f"{response} ~ x1 + x2", rows(family), rows(family)
        model = PowerPriorModel(*arguments, family=family)

        def fit(arguments=arguments, family=family):
            PowerPriorModel(*arguments, family=family).fit(inference_method="direct")

        nuts, ours = seconds(lambda model=model: model.fit(**NUTS), fit)
        report(
            f"Direct fit with construction, {family}, speed-up",
            nuts / ours,
            20,
            f"{ours * 1e3:.0f} ms",
        )

    trial = pd.DataFrame({"y": [1, 14], "trials": [6, 24], "treatment": [0, 1]})
    stacked = pd.concat({"current": trial, **STUDIES}, names=["study"]).reset_index("study")
    formula = "p(y, trials) ~ treatment"
    hierarchical = bmb.Model(f"{formula} + (1|study)", stacked, family="binomial")

    def robust():
        model = PowerPriorModel(formula, trial, STUDIES, Robust(MetaAnalytic()), family="binomial")
        model.fit(inference_method="direct")

    nuts, ours = seconds(lambda: hierarchical.fit(**NUTS), robust)
    report(
        "Robust(MetaAnalytic()), direct with construction, speed-up",
        nuts / ours,
        20,
        f"{ours * 1e3:.0f} ms",
    )


def plans():
    formula, family = "Surv(time, event) ~ treatment", "piecewise_exponential"
    trial = planning.survival_trial(n=100, m=200)
    tables = trial(np.random.default_rng(0), n_trials=1)
    frames = [pd.DataFrame({k: np.atleast_2d(v)[0] for k, v in own.items()}) for own in tables]
    model = PowerPriorModel(formula, *frames, family=family)
    settings = {"success": planning.Success("treatment"), "progressbar": False}
    nuts, ours = seconds(
        lambda: model.fit(**NUTS),
        lambda: planning.simulate(
            formula, trial, None, ["ppdcpp"], family=family, n_trials=1000, **settings
        ),
    )
    report("Simulated analysis, survival, speed-up", nuts / ours * 1000, 1000, f"{ours:.1f} ms")

    def exact(rule, history):
        scenarios = {"effect": [0, 0.2], "drift": np.linspace(-0.2, 0.3, 11)}
        arguments = "p(y, trials) ~ treatment", planning.binary_trial(n=100), scenarios, [rule]
        return lambda: planning.simulate(
            *arguments, historical=history, family="binomial", **settings
        )

    one = pd.DataFrame({"y": [30], "trials": 100, "treatment": 0})
    cases = [(0.5, one, 0.15), ("ppdcpp", one, 0.15), (Robust(MetaAnalytic()), STUDIES, 0.3)]
    nuts, *times = seconds(plain_fit("gaussian"), *(exact(*case[:2]) for case in cases))
    for (rule, _, target), ours in zip(cases, times, strict=True):
        report(
            f"22 exact scenarios, {rule}, time", ours / nuts, target, f"{ours:.2f} s", at_most=True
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
    score = Propensity(" + ".join("abcdefghij"))
    few_scored, many_scored = seconds(
        *(
            lambda data=data: PowerPriorModel(*data, "pool", case_weights=score)
            for data in (small, large)
        )
    )
    what = "Propensity weights, 1,000,000 against 100,000 rows, time"
    report(what, many_scored / few_scored, 12, f"{many_scored:.1f} s", at_most=True)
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
    report("Two workers, start-up included, speed-up", one / two, 1.8, f"one takes {one:.0f} s")


if __name__ == "__main__":
    parts = {"scaling": scaling, "fits": fits, "direct": direct, "plans": plans, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print(f"Python {platform.python_version()}, Bambi {bmb.__version__}, {platform.machine()}")
    for name, part in parts.items():
        if only in (None, name):
            part()
