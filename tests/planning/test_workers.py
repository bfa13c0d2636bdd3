"""Any workers give the same results, start quickly, and leave nothing changed."""

import subprocess
import sys

import joblib
import pytest
import xarray as xr

from bambi_ppdcpp import (
    planning,
)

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


def test_a_seed_gives_identical_results_with_any_workers():
    alone = binary_run()
    xr.testing.assert_identical(binary_run(n_jobs=2), alone)
    assert not binary_run(random_seed=1)["bias"].equals(alone["bias"])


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
