"""A new family, written in this one file, works through the whole package."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning
from bambi_ppdcpp.families import Family, Traits
from bambi_ppdcpp.families.traits import POSITIVE, RATIO_OF_MEANS


# --8<-- [start:family]
class HalfNormal(Family):
    """The absolute value of a normal error, with the mean μ."""

    traits = Traits(
        "half_normal",
        support=POSITIVE,
        effects={"log": RATIO_OF_MEANS},
        models_mean=True,
        continuous=True,
    )
    censorable = False

    def statistics(self, rows):
        return {"sum": rows.y, "squares": rows.y**2}

    def row_terms(self, eta, shape, totals):
        return (
            -totals["count"] * self.log_mean(eta) - totals["squares"] / np.pi / self.mean(eta) ** 2
        )

    def constant(self, rows):
        return np.full((1, 1), np.log(2 / np.pi))

    def log_mean_information(self, mean, shape):
        return 2 * np.ones_like(mean)

    def log_density(self, parameters, y):
        return np.log(2 / np.pi / parameters["mu"]) - (y / parameters["mu"]) ** 2 / np.pi

    def sf(self, parameters, y):
        return special.erfc(y / parameters["mu"] / np.sqrt(np.pi))

    def span(self, parameters):
        return 0 * parameters["mu"], 12 * parameters["mu"]

    def ppf(self, parameters, uniform):
        return special.erfinv(uniform) * parameters["mu"] * np.sqrt(np.pi)


def in_pymc(name, mu, **kwargs):
    return pm.HalfNormal(name, sigma=mu * np.sqrt(np.pi / 2), **kwargs)


FAMILY = bmb.Family("half_normal", bmb.Likelihood("HalfNormal", ["mu"], "mu", in_pymc), "log")
# --8<-- [end:family]


def arm(n, mean, treated):
    y = stats.halfnorm.ppf((np.arange(n) + 0.5) / n, scale=mean * np.sqrt(np.pi / 2))
    return pd.DataFrame({"y": y, "t": treated})


CURRENT, HISTORY = pd.concat([arm(40, 1, 0), arm(40, 1.5, 1)]), arm(60, 1.1, 0)


@pytest.fixture(scope="module")
def model():
    return quiet("y ~ t", CURRENT, HISTORY, family=FAMILY, priors="reference")


def exact_moments(alpha):
    """Under a flat prior on log μ, each arm's μ² is inverse gamma."""
    control, treated = (np.sum(CURRENT["y"][CURRENT["t"] == k] ** 2) for k in (0, 1))
    shapes = np.array([40, 40 + 60 * alpha]) / 2
    means = np.log([treated, control + alpha * np.sum(HISTORY["y"] ** 2)]) - special.digamma(shapes)
    return (means[0] - means[1]) / 2, np.sqrt(special.polygamma(1, shapes).sum()) / 2


@pytest.mark.parametrize("method", ["direct", pytest.param("pymc", marks=pytest.mark.slow)])
def test_its_posterior_is_the_conjugate_one_and_is_saved(model, method, tmp_path):
    idata = model.fit(inference_method=method, chains=2, cores=1, random_seed=0, progressbar=False)
    idata.to_netcdf(tmp_path / "fit.nc")
    table = pp.summarize(az.from_netcdf(tmp_path / "fit.nc"))
    assert table["verdict"].item() == "borrowed"
    assert table["prior_ess"].item() == pytest.approx(60 * table["alpha"].item(), rel=0.1)
    assert_same_posterior(draws_of(idata, "t"), *exact_moments(table["alpha"].item()))


def test_sensitivity_runs_from_no_borrowing_to_pooling(model):
    curve = pp.sensitivity(model, "t", weights=[]).sel(weight=[0, 1])
    np.testing.assert_allclose(
        curve["mean"], [exact_moments(alpha)[0] for alpha in (0, 1)], atol=0.002
    )


def test_its_design_is_simulated(model):
    result = planning.simulate(
        "y ~ t", planning.like(model, "t"), {"effect": 0.3}, "none", n_trials=300
    )
    assert abs(result["bias"].item()) < 4 * result["bias_mcse"].item()
    assert result["sd"].item() == pytest.approx(exact_moments(0)[1], rel=0.02)


@pytest.mark.slow
@pytest.mark.longest
def test_the_report_names_it_and_its_effect():
    model = quiet("y ~ t", CURRENT, HISTORY, pp.Robust("pool"), family=FAMILY)
    page = pp.report(model, "t", direction="greater", n_trials=16, progressbar=False).html
    for text in ("half normal family", "ratio of means", "type I error is"):
        assert text in page


def test_its_support_is_checked():
    with pytest.raises(ValueError, match="'y' in the historical data.*half_normal.*above 0"):
        quiet("y ~ t", CURRENT, HISTORY.assign(y=-1.0), family=FAMILY)
