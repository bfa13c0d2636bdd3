"""The terms of the log-prior add up to the joint prior density, under every method."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SAMPLER, draws_of, quiet

import bambi_ppdcpp as pp

RNG = np.random.default_rng(0)
CURRENT, *STUDIES = (pd.DataFrame({"y": RNG.normal(mean, 1, 20)}) for mean in (0, 0.3, -0.2))
SETTINGS = {"priors": {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}, "known_sigma": 1}
# Each method, the log-density of its SD or that SD's value, and whether the current study drifts.
DRIFTS = {
    "fixed sd": (pp.Commensurate(0.3), 0.3, False),
    "default sd": (pp.Commensurate(), stats.halfnorm(scale=0.5**0.5).logpdf, False),
    "precision": (
        pp.Commensurate(precision=bmb.Prior("Gamma", alpha=3, beta=0.5)),
        lambda sd: stats.gamma.logpdf(sd**-2, 3, scale=2) + np.log(2 * sd**-3),
        False,
    ),
    "fixed tau": (pp.MetaAnalytic(0.3), 0.3, True),
    "default tau": (pp.MetaAnalytic(), stats.halfnorm(scale=0.5).logpdf, True),
    "given tau": (
        pp.MetaAnalytic(bmb.Prior("Exponential", lam=4)),
        stats.expon(scale=0.25).logpdf,
        True,
    ),
}
DIRECT = {"inference_method": "direct", "draws": 10, "random_seed": 0}
NUTS = {"draws": 10, "tune": 30, "compute_convergence_checks": False, **SAMPLER}
WITH_OFFSETS = {**NUTS, "omit_offsets": False}


def total(model, settings):
    idata = model.fit(**settings)
    model.compute_log_prior(idata)
    count = len(draws_of(idata, "Intercept"))
    terms = idata["log_prior"].data_vars.values()
    return idata, sum(term.to_numpy().reshape(count, -1).sum(axis=1) for term in terms)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, DIRECT) for name in DRIFTS),
        pytest.param("default tau", NUTS, marks=pytest.mark.slow),
        pytest.param("precision", WITH_OFFSETS, marks=pytest.mark.slow),
        pytest.param("given tau", WITH_OFFSETS, marks=pytest.mark.slow),
    ],
)
def test_drifts_and_their_sd(name, settings):
    rule, law, shared = DRIFTS[name]
    idata, summed = total(quiet("y ~ 1", CURRENT, STUDIES, rule, **SETTINGS), settings)
    level, (first, second) = draws_of(idata, "Intercept"), draws_of(idata, "drift").reshape(-1, 2).T
    expected = stats.norm.logpdf(level, 0, 2)
    for study, drift in zip(STUDIES, (first, second), strict=True):
        expected += stats.norm.logpdf(study["y"], (level + drift)[:, None]).sum(axis=1)
    sd = draws_of(idata, "tau" if shared else "drift_sd") if callable(law) else law
    expected += law(sd) if callable(law) else 0
    if shared:  # two differences from one current level have a correlation of ½
        expected += stats.norm.logpdf(first, 0, sd * 2**0.5)
        expected += stats.norm.logpdf(second, first / 2, sd * 1.5**0.5)
    else:
        expected += stats.norm.logpdf([first, second], 0, sd).sum(axis=0)
    np.testing.assert_allclose(summed, expected)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("cap", "settings"),
    [
        (None, DIRECT),
        (5, DIRECT),
        pytest.param(None, NUTS, marks=pytest.mark.slow),
        pytest.param(5, WITH_OFFSETS, marks=pytest.mark.slow),
    ],
)
def test_the_normalised_power_priors_weight(cap, settings):
    model = quiet("y ~ 1", CURRENT, STUDIES[0], pp.Normalized(2, 3), max_borrowed=cap, **SETTINGS)
    idata, summed = total(model, settings)
    level, alpha = draws_of(idata, "Intercept"), draws_of(idata, "alpha")
    precision = 1 / 4 + 20 * alpha
    expected = stats.norm.logpdf(level, alpha * STUDIES[0]["y"].sum() / precision, precision**-0.5)
    expected += stats.beta.logpdf(alpha, 2, 3, scale=(cap or 20) / 20)
    np.testing.assert_allclose(summed, expected, atol=1e-4)
