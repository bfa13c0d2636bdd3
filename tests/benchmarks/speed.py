"""Speed as ratios within one run, printed as the table of docs/performance.md.

Run it on an otherwise idle machine. It takes about ten minutes, or name the rows that you want.
Each time is the best of several rounds, in which the rows with one baseline take turns with it.
"""

import argparse
import gc
import logging
import platform
import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from typing import NamedTuple

import bambi as bmb
import joblib
import numpy as np
import workloads as work

from bambi_ppdcpp import Propensity


class Baseline(NamedTuple):
    title: str
    prepare: Callable  # returns the function to time
    rounds: int = 3  # the first also fills the caches


class Row(NamedTuple):
    """A task, timed against a baseline. Its target is a speed-up, or a multiple of that time."""

    title: str
    prepare: Callable
    baseline: Baseline
    faster: float | None = None
    at_most: float | None = None
    analyses: int = 1  # that one run of the task makes. Their time is given as a speed-up
    once: bool = False  # too long to repeat


GAUSSIAN = Baseline("Gaussian NUTS", partial(work.plain_fit, "gaussian"))
MIXED = Baseline("NUTS", work.plain_mixed_fit, rounds=2)
SMALL_COUNTS = Baseline("Counts near 4", partial(work.count_alpha, 4), rounds=15)
ROBUST = "`Robust(MetaAnalytic())`"


def robust_trial_rows(name, title, model, faster, n_trials):
    """A simulated trial under the recommended method, sharing the level and then everything."""
    return {
        f"trial-{name}": Row(
            f"A simulated {title}, {ROBUST}",
            partial(work.robust_trials, model, "level", n_trials),
            GAUSSIAN,
            faster=faster,
            analyses=n_trials,
        ),
        f"trial-{name}-all": Row(
            'The same with `share="all"`',
            partial(work.robust_trials, model, "all", 80),
            GAUSSIAN,
            analyses=80,
        ),
    }


TIMED = {
    "gaussian": Row(
        "A simulated Gaussian analysis, PPD-CPP in closed form",
        partial(work.simulation, "gaussian", "ppdcpp-thm-lik", 20_000, priors="reference"),
        GAUSSIAN,
        faster=50_000,
        analyses=20_000,
    ),
    "gaussian-sim": Row(
        "The same with the `sim` estimator",
        partial(work.simulation, "gaussian", "ppdcpp-sim-lik", 4000, priors="reference"),
        GAUSSIAN,
        faster=5000,
        analyses=4000,
    ),
    "logistic": Row(
        "A simulated logistic analysis, PPD-CPP",
        partial(work.simulation, "bernoulli", "ppdcpp", 2000),
        Baseline("NUTS", partial(work.plain_fit, "bernoulli")),
        faster=2000,
        analyses=2000,
    ),
    "survival": Row(
        "A simulated piecewise-exponential analysis, PPD-CPP, n = 100 and m = 200",
        partial(work.survival_simulation, 1000),
        Baseline("NUTS", work.survival_fit, rounds=2),
        faster=1000,
        analyses=1000,
    ),
    **robust_trial_rows("gaussian", "Gaussian trial with unknown σ", work.crohn, 10_000, 4000),
    **robust_trial_rows("logistic", "logistic trial like indo_rct", work.indo_rct, 1000, 1000),
    **robust_trial_rows("survival", "piecewise-exponential trial like PBC", work.pbc, 1000, 1000),
    "scenarios-fixed": Row(
        "22 exact binary scenarios, fixed α",
        partial(work.binary_scenarios, 0.5, work.ONE_STUDY),
        GAUSSIAN,
        at_most=0.15,
    ),
    "scenarios-ppdcpp": Row(
        "The same with PPD-CPP",
        partial(work.binary_scenarios, "ppdcpp", work.ONE_STUDY),
        GAUSSIAN,
        at_most=0.15,
    ),
    "scenarios-robust": Row(
        f'The same with {ROBUST}, `share="all"` and eight studies',
        partial(work.binary_scenarios, work.ROBUST, work.SPONDYLITIS),
        GAUSSIAN,
        at_most=0.3,
    ),
    "scenarios-normal": Row(
        f"22 exact normal scenarios with known σ, {ROBUST} and six studies",
        partial(work.normal_scenarios, share="level", method="exact"),
        GAUSSIAN,
        at_most=0.15,
    ),
    "scenarios-normal-all": Row(
        'The same with `share="all"`',
        partial(work.normal_scenarios, share="all"),
        GAUSSIAN,
    ),
    "report-logistic": Row(
        f"A report on indo_rct, {ROBUST}, 1,000 trials a scenario",
        partial(work.robust_report, work.indo_rct, "level", 1000),
        GAUSSIAN,
        at_most=20,
        once=True,
    ),
    "report-survival": Row(
        "The same on PBC",
        partial(work.robust_report, work.pbc, "level", 1000),
        GAUSSIAN,
        at_most=20,
        once=True,
    ),
    "report-logistic-all": Row(
        'A report on indo_rct with `share="all"`, 100 trials a scenario',
        partial(work.robust_report, work.indo_rct, "all", 100),
        GAUSSIAN,
        once=True,
    ),
    "report-survival-all": Row(
        'A report on PBC with `share="all"`, 100 trials a scenario',
        partial(work.robust_report, work.pbc, "all", 100),
        GAUSSIAN,
        once=True,
    ),
    "fit-exact": Row("An exact fit", partial(work.exact_fits, 20), GAUSSIAN, 100, analyses=20),
    **{
        f"fit-{family}": Row(
            f"A direct {title} fit, n = m = 250",
            partial(work.direct_fit, family),
            Baseline("NUTS", partial(work.nuts_fit, family), rounds=2),
            faster=20,
        )
        for family, title in [("weibull", "Weibull"), ("negativebinomial", "negative binomial")]
    },
    "fit-robust": Row(
        f'A direct {ROBUST} fit of eight binomial studies, `share="all"`',
        work.direct_robust_fit,
        Baseline("NUTS with a group term for the study", work.hierarchical_fit, rounds=2),
        faster=20,
    ),
    "fit-nuts": Row("A NUTS fit with a closed-form α", work.borrowing_fit, GAUSSIAN, at_most=1.1),
    "alpha-mixed": Row(
        "α for a mixed model of 880 rows and 220 patients",
        partial(work.mixed_alpha, "ppdcpp"),
        MIXED,
        at_most=1.5,
    ),
    "alpha-mixed-pointwise": Row(
        "The same, pointwise", partial(work.mixed_alpha, "ppdcpp-pw"), MIXED, once=True
    ),
    "alpha-totals": Row(
        "α for three negative binomial rows, totals near 400 over a long exposure",
        partial(work.count_alpha, 4, exposure=100),
        SMALL_COUNTS,
        at_most=1,
    ),
    "alpha-counts": Row(
        "The same when the 100 current counts are near 400 too",
        partial(work.count_alpha, 400),
        SMALL_COUNTS,
        at_most=1,
    ),
    "rows-gradient": Row(
        "5,000 gradients with 1,000,000 Gaussian historical rows",
        partial(work.gradients, 1_000_000),
        Baseline("100 rows", partial(work.gradients, 100), rounds=15),
        at_most=1.2,
    ),
    **{
        f"rows-{name}": Row(
            f"{title} for 1,000,000 rows and 10 covariates",
            partial(work.large_model, 1_000_000, **settings),
            Baseline("100,000 rows", partial(work.large_model, 100_000, **settings), rounds=2),
            at_most=12,
        )
        for name, title, settings in [
            ("pointwise", "Pointwise α", {"borrow": "ppdcpp-pw"}),
            ("propensity", "`Propensity` weights", {"case_weights": Propensity(work.COVARIATES)}),
        ]
    },
}
# These take half a minute each, and only show what sharing everything costs.
ON_REQUEST = ("report-logistic-all", "report-survival-all")


def seconds(task):
    gc.collect()
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def figure(value):
    """Two significant digits, or three near 1."""
    return f"{value:.2f}" if value < 2 else f"{float(f'{value:.2g}'):,g}"


def duration(time):
    scale, unit = (1, "s") if time >= 1 else (1e3, "ms") if time >= 1e-3 else (1e6, "µs")
    return f"{float(f'{time * scale:.2g}'):g} {unit}"


def verdict(target, met):
    return target if met else f"{target}, missed"


def time_against(baseline, rows, more_rounds):
    """The table's cells for each of these rows, which share the baseline."""
    tasks = {None: baseline.prepare()} | {name: row.prepare() for name, row in rows.items()}
    times = defaultdict(list)
    for rounds_left in reversed(range(baseline.rounds + more_rounds)):
        for name, task in tasks.items():
            if not (name and rows[name].once and rounds_left):
                times[name].append(seconds(task))

    base = min(times[None])
    for name, row in rows.items():
        each = min(times[name]) / row.analyses
        if row.faster or row.analyses > 1:
            ratio = f"{figure(base / each)} times faster"
            target = row.faster and verdict(f"{row.faster:,}", base / each >= row.faster)
        else:
            ratio = f"{figure(each / base)} times as long"
            target = row.at_most and verdict(f"At most {row.at_most}", each / base <= row.at_most)
        against = f"{baseline.title} ({duration(base)})"
        yield name, (f"{row.title} ({duration(each)})", against, ratio, target or "None")


def peak_memory(task):
    """The most that the task has allocated at any time, in GB."""
    tracemalloc.start()
    task()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e9


def memory_in_rows():
    model = work.large_model(1_000_000, "ppdcpp-pw", case_weights=Propensity(work.COVARIATES))
    peak = peak_memory(model)
    title = "Peak memory of pointwise α and `Propensity` weights for those rows"
    return title, "", f"{figure(peak)} GB", verdict("Under 2 GB", peak < 2)


def memory_in_trials():
    few, many = (peak_memory(work.robust_trials(work.crohn, "level", n)) for n in (4000, 16_000))
    return (
        f"Peak memory of 16,000 simulated Gaussian trials, {ROBUST} ({many * 1e3:.0f} MB)",
        f"4,000 trials ({few * 1e3:.0f} MB)",
        f"{figure(many / few)} times as much",
        verdict("At most 1.2", many / few <= 1.2),
    )


def plain_numpy():
    """About a second of arithmetic on an array that fits in the processor's cache."""
    values = np.linspace(0, 1, 2**16)
    for _ in range(8000):
        np.exp(values).sum()


def two_workers():
    """What a second worker gains, against what this machine lets a second process gain."""

    def numpy_gain():
        with joblib.Parallel(2) as parallel:

            def run(processes):
                parallel(joblib.delayed(plain_numpy)() for _ in range(processes))

            run(2)  # starts the processes
            one, two = np.sum([[seconds(partial(run, n)) for n in (1, 2)] for _ in range(2)], 0)
        return 2 * one / two

    def run(n_trials, n_jobs):
        return seconds(work.simulation("bernoulli", "ppdcpp", n_trials, n_jobs=n_jobs))

    n_trials = 2000 * round(60 / min(run(2000, 1), run(2000, 1)))
    one, two = run(n_trials, 1), run(n_trials, 2)
    gain, possible = one / two, numpy_gain()
    return (
        f"Two workers on a simulation of {duration(one)}, start-up included ({gain:.2f} times one)",
        f"Two processes of plain NumPy ({possible:.2f} times one)",
        f"{gain / possible:.2f} of their gain",
        verdict("At least 0.9", gain / possible >= 0.9),
    )


OTHERS = {"memory-rows": memory_in_rows, "memory-trials": memory_in_trials, "workers": two_workers}


def measure(names, more_rounds):
    """Yield the name and the cells of each of these rows, as soon as it is measured."""
    by_baseline = defaultdict(dict)
    for name in names:
        if name in TIMED:
            by_baseline[TIMED[name].baseline][name] = TIMED[name]
    for baseline, rows in by_baseline.items():
        yield from time_against(baseline, rows, more_rounds)
    yield from ((name, OTHERS[name]()) for name in names if name in OTHERS)


def main():
    every_row = [*TIMED, *OTHERS]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Rows: {' '.join(every_row)}")
    parser.add_argument("rows", nargs="*", help="names or patterns, such as logistic or 'trial-*'")
    parser.add_argument("--more-rounds", type=int, default=0, help="for steadier figures")
    arguments = parser.parse_args()
    for pattern in arguments.rows:
        if not any(fnmatch(name, pattern) for name in every_row):
            parser.error(f"No row matches {pattern!r}. The rows are: {' '.join(every_row)}")
    names = [name for name in every_row if any(fnmatch(name, p) for p in arguments.rows)]
    names = names or [name for name in every_row if name not in ON_REQUEST]

    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    start, cells = time.perf_counter(), {}
    for name, row in measure(names, arguments.more_rounds):
        cells[name] = row
        print(f"{time.perf_counter() - start:3.0f} s  {name}: {row[2]}", flush=True)

    machine = f"{joblib.cpu_count()} cores, {platform.machine()}"
    print(f"\nPython {platform.python_version()}, Bambi {bmb.__version__}, {machine}\n")
    print("| Task | Against | Ratio | Target |\n|---|---|---|---|")
    for name in names:
        print(f"| {' | '.join(cells[name])} |")


if __name__ == "__main__":
    main()
