"""Any workers give the same results, start quickly, and leave nothing changed."""

import pickle
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import bambi as bmb
import joblib
import pytest
import xarray as xr
from scipy import stats
from support import normal_pair, quiet
from threadpoolctl import threadpool_info, threadpool_limits

from bambi_ppdcpp import MetaAnalytic, Propensity, Robust, planning
from bambi_ppdcpp.planning.engine.workers import LazyPickle

KNOWN = {"priors": "reference", "known_sigma": 1, "progressbar": False}
SUCCESS = planning.Success("treatment")
FORMULA = "y ~ treatment"


def binary_run(**kwargs):
    scenarios = {"drift": [0, 0.1]}
    return planning.simulate(
        FORMULA,
        planning.binary_trial(),
        scenarios,
        success=SUCCESS,
        family="bernoulli",
        n_trials=600,
        **kwargs,
    )


@pytest.mark.slow
def test_a_seed_gives_identical_results_with_any_workers():
    alone = binary_run()
    xr.testing.assert_identical(binary_run(n_jobs=2), alone)
    assert not binary_run(random_seed=1)["bias"].equals(alone["bias"])


@pytest.mark.longest
@pytest.mark.slow
def test_workers_can_run_a_script_that_imports_scipy_functions(tmp_path):
    (tmp_path / "plan.py").write_text(
        "from scipy.special import expit\n"
        "from bambi_ppdcpp import planning\n"
        "sure = planning.Success(lambda draws: expit(draws['treatment']), 0.5)\n"
        "trial = planning.normal_trial(effect=5)\n"
        "result = planning.simulate('y ~ treatment', trial, success=sure, n_trials=9, n_jobs=2)\n"
        "print(result['p_success'].min().item())\n"
    )
    assert (
        subprocess.check_output([sys.executable, tmp_path / "plan.py"], text=True).strip() == "1.0"
    )


@pytest.mark.slow
def test_a_dask_cluster_gives_identical_results():
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = binary_run()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    xr.testing.assert_identical(found, binary_run())


def normal_run(**kwargs):
    gain = planning.Success(lambda draws: draws["treatment"])
    looks, trial = [planning.Look(0.5, gain)], planning.normal_trial(n=10, m=10)
    scenarios = {"effect": [stats.norm(0.5, 0.2), 0], "drift": [0, 1]}
    return planning.simulate(
        FORMULA, trial, scenarios, success=gain, looks=looks, n_trials=20, **KNOWN, **kwargs
    )


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_every_joblib_backend_gives_identical_results(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        found = normal_run()
    xr.testing.assert_identical(found, normal_run())


def test_threads_leave_the_warning_filters_and_blas_as_they_were():
    def meddling(rng, drift):
        with warnings.catch_warnings():  # as many libraries do
            warnings.simplefilter("error", ImportWarning)
            time.sleep(rng.uniform(0, 0.002 + drift))
        return {"y": rng.normal(size=5)}, {"y": rng.normal(size=5)}

    def run(_=None):
        return planning.simulate(
            "y ~ 1", meddling, {"drift": [0, 0.001, 0.002]}, n_trials=5, **KNOWN
        )

    run()  # imports may add filters
    with threadpool_limits(2):
        before = list(warnings.filters), threadpool_info()
        with joblib.parallel_config(backend="threading", n_jobs=3):
            run()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(run, range(3)))
        assert (warnings.filters, threadpool_info()) == before


@pytest.mark.slow
def test_workers_import_neither_bambi_nor_pymc_nor_arviz(tmp_path, monkeypatch):
    parcels, run_tasks = [], sys.modules["bambi_ppdcpp.planning.simulate"].run_tasks

    def record(function, plan, tasks, n_jobs):
        parcels.append((function, LazyPickle(plan), tasks[0]))
        return run_tasks(function, plan, tasks, n_jobs)

    monkeypatch.setattr(sys.modules["bambi_ppdcpp.planning.simulate"], "run_tasks", record)
    rules = ["ppdcpp-pw", Robust(MetaAnalytic(bmb.Prior("HalfNormal", sigma=1)))]
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}
    options = {"success": SUCCESS, "n_trials": 2}
    formula, trial = bmb.Formula("y ~ C(treatment)"), planning.binary_trial()
    planning.simulate(formula, trial, None, rules, family="bernoulli", priors=priors, n_trials=2)
    formula, trial = "Surv(time, event) ~ treatment", planning.survival_trial()
    planning.simulate(formula, trial, family="piecewise_exponential", **options)
    model = quiet("y ~ arm + x", *normal_pair(), priors=priors, case_weights=Propensity("x"))
    planning.simulate(model.formula, planning.like(model, "arm"), {}, n_trials=2)
    frames = normal_pair()
    planning.simulate("y ~ arm", lambda rng: frames, case_weights=Propensity("x + sex"), n_trials=2)

    (tmp_path / "tasks").write_bytes(pickle.dumps(parcels))
    script = (
        "import pickle, sys\n"
        "for function, parcel, task in pickle.load(open(sys.argv[1], 'rb')):\n"
        "    assert all(tally.count == 2 for tally in function(parcel.open(), *task))\n"
        "roots = {name.split('.')[0].replace('_stats', '') for name in sys.modules}\n"
        "print(sorted(roots & {'bambi', 'pymc', 'pytensor', 'arviz', 'matplotlib'}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "tasks"], text=True)
    assert printed.strip() == "[]"
