"""A new method with a drift, written in this one file, works through the whole package."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pytest
from cases import trial
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning
from bambi_ppdcpp.borrowing.methods.drift import DriftMethod
from bambi_ppdcpp.posterior.priors import ScalarPrior


# --8<-- [start:method]
@dataclass(frozen=True)
class ExponentialDrift(DriftMethod):
    """Each study drifts from the current one, with an exponential prior on the SD of the drift."""

    mean_sd: float = 0.2

    current_drifts = False
    argument, hyperparameter_name = "mean_sd", "drift_sd"
    description = "Each study had a normal drift, whose SD had a penalised-complexity prior."
    references = ("Simpson D, Rue H, Riebler A, Martins TG, Sørbye SH (2017).",)

    @property
    def spread(self):
        return ScalarPrior("Exponential", {"lam": 1 / self.mean_sd})

    def candidates(self, data):
        return [ExponentialDrift(self.mean_sd * factor) for factor in (1, 4, 16)]


# --8<-- [end:method]


@pytest.fixture(scope="module")
def model():
    return quiet("y ~ t", *trial("gaussian", shift=0.3), ExponentialDrift(), known_sigma=1)


def test_its_posterior_is_that_of_quadrature_and_is_saved(model, tmp_path):
    current, history = trial("gaussian", shift=0.3)
    flat = quiet("y ~ t", current, history, ExponentialDrift(), known_sigma=1, priors="reference")
    controls, treated = (current["y"][current["t"] == arm].mean() for arm in (0, 1))
    sd = np.linspace(1e-6, 4, 20_001)
    variance = sd**2 + 1 / 80 + 1 / 60
    mass = np.exp(-sd / 0.2 - (controls - history["y"].mean()) ** 2 / variance / 2) / variance**0.5
    level = controls + (history["y"].mean() - controls) / 60 / variance
    idata = flat.fit(10_000, inference_method="direct", random_seed=0)
    assert idata["posterior"]["t"].mean() == pytest.approx(
        treated - np.average(level, weights=mass), abs=0.004
    )
    idata.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    assert "drift_sd" in saved["posterior"]
    assert pp.summarize(saved)["rule"].item() == "ExponentialDrift(mean_sd=0.2)"


def test_sensitivity_follows_its_scale(model):
    curve = pp.sensitivity(model, "t", weights=[0, 20])
    assert curve["chosen_weight"] == pytest.approx(0.2)
    pooled, alone = np.sqrt(1 / 60 + 1 / 140), np.sqrt(2 / 60)
    np.testing.assert_allclose(curve["sd"].sel(weight=[0, 20]), [pooled, alone], rtol=0.02)


@pytest.mark.slow
@pytest.mark.longest
def test_planning_tunes_it():
    result = planning.calibrate(
        "y ~ treatment",
        planning.normal_trial(m=500),
        null={"drift": 0.3},
        alternative={"effect": 0.5},
        success=planning.Success("treatment"),
        rule=ExponentialDrift(0.05),
        max_type1_error=0.12,
        n_trials=200,
        known_sigma=1,
    )
    assert result.rule.mean_sd > 0.05


def test_the_report_describes_it(model):
    page = pp.report(model, "t", direction="greater", n_trials=16, progressbar=False).html
    for text in ("penalised-complexity", "Exponential(λ = 5)", "Simpson D", "type I error is"):
        assert text in page
