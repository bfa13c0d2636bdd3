import numpy as np
import pytest
from scipy import stats
from support import alpha, normal_pair, quiet

from bambi_ppdcpp import PPDCPP, Calibration
from bambi_ppdcpp.congruence.calibration import calibrate_curve

# n, k1, a, b, and α at p_CM = 0.6 and 0.7, from an independent NumPy implementation.
WORKED = np.array(
    [
        [10, 0.154949, 31.22821, 19.21171, 0.999998, 0.423566],
        [50, 0.069295, 14.52461, 7.16261, 0.877387, 0.047569],
        [200, 0.034648, 11.04192, 4.65038, 0.417264, 0.027722],
    ]
)


def test_worked_values_in_one_batch():
    curve = calibrate_curve(Calibration(), WORKED[:, 0])
    np.testing.assert_allclose(curve.s_congruent, WORKED[:, 1], atol=5e-7)
    np.testing.assert_allclose(np.c_[curve.a, curve.b], WORKED[:, 2:4], atol=5e-6)
    np.testing.assert_allclose(curve(np.array([[0.1, 0.2]])), WORKED[:, 4:], atol=5e-7)


def test_clopper_pearson_matches_scipy():
    interval = stats.binomtest(25, 50).proportion_ci(method="exact")
    curve = calibrate_curve(Calibration(interval="clopper-pearson", tau=3), 50)
    assert curve.s_congruent == pytest.approx((interval.high - 0.5) / 3)
    assert curve.s_incongruent == pytest.approx(0.5 - 0.5 / 3)


def test_curve_passes_through_the_anchors_and_is_one_at_zero():
    settings = Calibration(alpha_congruent=0.9, alpha_incongruent=0.2, k1=0.03, k2=0.4)
    found = calibrate_curve(settings, 50)(np.array([0, 0.03, 0.1]))
    np.testing.assert_allclose(found, [1, 0.9, 0.2])


def test_k1_has_a_floor():
    assert calibrate_curve(Calibration(k1=0), 50).s_congruent == 0.001


def test_discarding_keeps_the_curve_value():
    data = normal_pair(shift=5)
    dropped = quiet("y ~ x", *data).borrowing
    kept = alpha("y ~ x", *data, PPDCPP(calibration=Calibration(discard=False)))
    assert (dropped["alpha"] == 0).all()
    assert 0 < kept[0] < 0.01
    np.testing.assert_array_equal(dropped["alpha_raw"], kept)


@pytest.mark.parametrize(
    "settings",
    [
        {"k1": 0.3},
        {"k1": -0.1},
        {"k2": 0.5},
        {"tau": 1},
        {"interval": "wilson"},
        {"alpha_congruent": 1},
        {"alpha_incongruent": 0.995},
        {"k1": float("nan")},
    ],
)
def test_impossible_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Calibration(**settings)
