"""Two published extrapolations from adults to children, by "direct" and by NUTS.

The first is from the introduction to the R package tipmap, and the second is belimumab in lupus.
The expected figures are from quadrature in NumPy, apart from this package.
"""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from support import SAMPLER, draws_of, quiet

import bambi_ppdcpp as pp

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")
ENGINES = ["direct", pytest.param("pymc", marks=[pytest.mark.slow, pytest.mark.longest])]


def tipmap(vague_weight=0.62):
    adults = pp.from_estimate([1.16, 1.43, 1.59], [0.46, 0.35, 0.28])
    meta = pp.MetaAnalytic(bmb.Prior("HalfNormal", sigma=5.42 / 16))
    rule = pp.Robust(meta, vague_weight, bmb.Prior("Normal", mu=0, sigma=5.42))
    children = pd.DataFrame({"y": [0, 1.02], "t": [0, 1]})
    return quiet(
        "y ~ t", children, adults, rule, share="t", known_sigma=1.4 / np.sqrt(2), priors="reference"
    )


def belimumab(vague_weight):
    return quiet(
        "p(r, n) ~ t",
        pd.DataFrame({"r": [17, 28], "n": [39, 53], "t": [0, 1]}),
        pp.from_estimate(0.481, 0.121),
        pp.Robust("pool", vague_weight, bmb.Prior("Normal", mu=0, sigma=2.87)),
        share="t",
        family="binomial",
        priors={"Intercept": bmb.Prior("Normal", mu=0, sigma=10)},
        center_predictors=False,
    )


def effect_draws(model, engine):
    """With an effective size that NUTS comfortably exceeds."""
    if engine == "direct":
        return draws_of(model.fit(10_000, inference_method="direct", random_seed=1), "t"), 40_000
    return draws_of(model.fit(4000, **SAMPLER), "t"), 2000


def assert_probability(happened, expected, effective):
    """Within four Monte Carlo errors, and the rounding of the expected figure."""
    error = np.sqrt(expected * (1 - expected) / effective)
    assert abs(np.mean(happened) - expected) < 4 * error + 5e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_tipmaps_posterior(engine):
    model = tipmap()
    draws, effective = effect_draws(model, engine)
    for limit, expected in {0: 0.926, 0.5: 0.881, 1: 0.783}.items():
        assert_probability(draws > limit, expected, effective)
    assert model.borrowing["informative_weight"] == pytest.approx(0.698, abs=0.002)


def test_tipmaps_meta_analytic_prior():
    table = tipmap().analysis.nuts.shared_prior(tipmap(0).analysis.mixture).table
    sd = np.sqrt(np.sum(table.mass * (table.axis.points - table.mean) ** 2))
    assert (table.mean.item(), sd) == pytest.approx((1.444, 0.364), abs=0.003)


def test_tipmaps_tipping_points():
    model = tipmap()
    for threshold, expected in {0.8: 0.949, 0.9: 0.726, 0.95: 0.490, 0.975: 0.291}.items():
        curve = pp.sensitivity(model, "t", weights=[], threshold=threshold)
        assert curve["tipping_point"] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("vague_weight", "odds_ratios", "prob", "informative"),
    [
        (1, (1.448, 0.634, 3.347), 0.810, 0),
        (0.5, (1.598, 0.991, 2.198), 0.974, 0.865),
        (0.3, (1.602, 1.190, 2.077), 0.988, 0.937),
    ],
)
def test_belimumabs_posterior(engine, vague_weight, odds_ratios, prob, informative):
    model = belimumab(vague_weight)
    draws, effective = effect_draws(model, engine)
    for odds_ratio, level in zip(odds_ratios, (0.5, 0.025, 0.975), strict=True):
        assert_probability(draws < np.log(odds_ratio), level, effective)
    assert_probability(draws > 0, prob, effective)
    assert model.borrowing["informative_weight"] == pytest.approx(informative, abs=0.002)


def test_belimumabs_tipping_point_is_the_same_for_an_estimand():
    model = belimumab(0.3)
    for quantity in ("t", pp.Estimand("t"), pp.Estimand("t", scale="odds_ratio")):
        curve = pp.sensitivity(model, quantity, weights=[])
        assert curve["tipping_point"] == pytest.approx(0.491, abs=0.005)
    odds_ratio = pp.estimate(model, pp.Estimand("t", scale="odds_ratio")).iloc[-1]
    assert odds_ratio[["lower", "upper"]].tolist() == pytest.approx([1.190, 2.077], abs=0.01)
