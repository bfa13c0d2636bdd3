"""The normal approximation behind `inference_method="laplace"`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import draws_of, normal_pair, quiet

from bambi_ppdcpp import BorrowingWarning
from bambi_ppdcpp.backend.patches.laplace import find_mode

DRAWS = 20_000


@pytest.mark.parametrize("scales", [[1.0], [1, 1, 1], [1e-6, 1, 1e8]])
def test_the_mode_and_curvature_of_a_t_distribution_are_found_in_any_units(scales):
    scales, df = np.array(scales), 7
    shape = 0.9 + 0.1 * np.eye(len(scales))

    def cost(x):
        z = x / scales - 5
        pull = np.linalg.solve(shape, z)
        gradient = (df + len(z)) * pull / (df + z @ pull) / scales
        return -stats.multivariate_t.logpdf(z, np.zeros(len(z)), shape, df), gradient

    mode, root = find_mode(cost, np.zeros(len(scales)))
    np.testing.assert_allclose(mode / scales, 5, atol=1e-3)
    covariance = root @ root.T / np.outer(scales, scales)
    np.testing.assert_allclose(covariance, shape * df / (df + len(scales)), rtol=1e-3)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: (np.abs(x - 1).sum(), np.sign(x - 1)),
        lambda x: (x[0] ** 2 - x[1] ** 2, 2 * x * [1, -1]),
        lambda x: (x[0] ** 2, 2 * x * [1, 0]),
    ],
    ids=["kink", "saddle", "ridge"],
)
def test_a_posterior_with_no_smooth_peak_is_refused(cost):
    with pytest.raises(ValueError, match="no smooth peak"):
        find_mode(cost, np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e5])
def test_laplace_is_weighted_least_squares_in_any_units(unit):
    frames = [f.assign(y=f["y"] * unit, x=f["x"] / unit) for f in normal_pair(80, 80, shift=1)]
    model = quiet("y ~ x", *frames, 0.5, priors="reference")
    idata = model.fit(inference_method="laplace", draws=DRAWS, random_seed=0)

    both, weight = pd.concat(frames), np.repeat([1, 0.5], 80)
    beta, unscaled = np.polyfit(both["x"], both["y"], 1, w=np.sqrt(weight), cov="unscaled")
    sigma = np.sqrt(np.average((both["y"] - np.polyval(beta, both["x"])) ** 2, weights=weight))
    found = [draws_of(idata, "x"), draws_of(idata, "Intercept"), np.log(draws_of(idata, "sigma"))]
    sds = [*sigma * np.sqrt(np.diag(unscaled)), (2 * weight.sum()) ** -0.5]
    for draws, mean, sd in zip(found, [*beta, np.log(sigma)], sds, strict=True):
        assert draws.mean() == pytest.approx(mean, abs=4 * sd / DRAWS**0.5)
        assert draws.std() == pytest.approx(sd, rel=4 / (2 * DRAWS) ** 0.5)


@pytest.mark.slow
def test_laplace_takes_historical_only_groups_and_repeats_with_a_seed():
    current, historical = normal_pair(120, 120)
    effect = dict(zip("abcdefgh", [-6, 6, -2, 2, -4, 4, -8, 8], strict=True))
    for frame, sites in ((current, "abcdef"), (historical, "cdefgh")):
        frame["site"] = np.resize([*sites], 120)
        frame["y"] += frame["site"].map(effect)
    model = quiet("y ~ x + (1|site)", current, historical, "pool")
    with pytest.warns(BorrowingWarning, match="overstate the group SDs"):
        first, second = (model.fit(inference_method="laplace", random_seed=3) for _ in range(2))
    np.testing.assert_array_equal(draws_of(first, "x"), draws_of(second, "x"))

    both = pd.concat([current, historical])
    within = both[["x", "y"]] - both.groupby("site")[["x", "y"]].transform("mean").to_numpy()
    line = stats.linregress(within["x"], within["y"])
    assert draws_of(first, "x").mean() == pytest.approx(line.slope, abs=line.stderr / 4)
    assert "mu" not in first["posterior"]
    model.predict(first)
    assert first["posterior"]["mu"].shape == (1, 1000, 120)
