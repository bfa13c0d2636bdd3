"""Under share="level", a robust mixture's worst type I error does not grow with the model."""

import numpy as np
import pytest

from bambi_ppdcpp import Robust, planning

pytestmark = [
    pytest.mark.slow,
    pytest.mark.longest,
    pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning"),
]


def worst_error(formula, generator, drifts, success, **options):
    """The drifts must bracket the worst one, or their largest error would prove nothing."""
    result = planning.simulate(
        formula,
        generator,
        {"drift": drifts},
        [Robust("pool", 0.2)],
        success=success,
        share="level",
        n_jobs=1,
        progressbar=False,
        **options,
    )
    errors = result["p_success"].to_numpy().ravel()
    assert not result["n_failed"].any()
    assert 0 < errors.argmax() < len(drifts) - 1
    return errors.max()


@pytest.mark.parametrize("covariates", [0, 2, 5])
def test_covariates_do_not_raise_it(covariates):
    names = [f"x{k}" for k in range(covariates)]

    def generator(rng, n_trials, drift):
        def patients(treatment, mean):
            x = {name: rng.normal(size=(n_trials, len(treatment))) for name in names}
            y = rng.normal(mean + 0.3 * sum(x.values()), size=(n_trials, len(treatment)))
            return {"y": y, "treatment": treatment, **x}

        return patients(np.arange(100) % 2, drift), patients(np.zeros(500, int), 0)

    formula, drifts = " + ".join(["y ~ treatment", *names]), [0.1, 0.25, 0.35, 0.6]
    success = planning.Success("treatment")
    assert 0.1 < worst_error(formula, generator, drifts, success, known_sigma=1) < 0.17


def test_nor_does_a_piecewise_hazard():
    """The controls have about 50 events, and the history about 500."""
    error = worst_error(
        "Surv(time, event) ~ treatment",
        planning.survival_trial(n=60, m=600),
        [-0.1, -0.25, -0.35, -0.6],
        planning.Success("treatment", direction="less"),
        family="piecewise_exponential",
        n_trials=1500,
    )
    assert 0.1 < error < 0.18
