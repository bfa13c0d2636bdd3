"""PPD-CPP for normal outcomes: worked values, the paper's theorems, and invariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import OPT_FORMULA, alpha, normal_frame, normal_pair, quiet

from bambi_ppdcpp import PPDCPP, BorrowingWarning, PowerPriorModel, planning, sensitivity
from bambi_ppdcpp.congruence.closed_form import closed_form, tail_probability

VARIANTS = [f"ppdcpp-{e}-{s}" for e in ("thm", "sim", "pw") for s in ("lik", "obs")]
FORMULA = "y ~ x + arm + sex"


def test_owens_t_is_the_papers_two_orthants():
    assert tail_probability(0.7, 1.3, 0.4, "lik") == pytest.approx(0.724643874116, abs=1e-12)
    for d, target, replicate in [(0.7, 1.3, 0.4), (-2.0, 0.5, 3.0), (0.0, 2.0, 1.0)]:
        cov = [[target + replicate, target - replicate], [target - replicate, target + replicate]]
        orthants = sum(stats.multivariate_normal([s * d, s * d], cov).cdf([0, 0]) for s in (1, -1))
        assert tail_probability(d, target, replicate, "lik") == pytest.approx(orthants, abs=1e-5)


@pytest.mark.parametrize(
    ("controls", "borrow", "p_cm", "weights", "mean", "sd"),
    [
        (False, "none", None, 0, -239.071, 93.836),
        (False, "ppdcpp-thm-lik", 0.561313, 0.910552, -127.922, 59.663),
        (False, "ppdcpp-thm-obs", 0.459857, 0.987924, -123.139, 58.160),
        (False, "ppdcpp-pw-lik", 0.561313, (0.437596, 0.980039, 197.3012), -125.853, 58.611),
        (False, "ppdcpp-pw-obs", 0.459857, (0, 0.823189, 137.1061), -139.116, 64.248),
        (True, "ppdcpp-thm-lik", 0.544753, 0.997039, -191.250, 79.856),
        (True, "ppdcpp-pw-lik", 0.544753, (0.784305, 0.999572, 97.3607), -191.682, 79.901),
    ],
)
def test_worked_values_of_the_opt_trial(opt, controls, borrow, p_cm, weights, mean, sd):
    current, historical = opt
    historical = historical[historical["Group"] == "C"] if controls else historical
    model = quiet(OPT_FORMULA, current, historical, borrow, priors="reference")
    found = model.borrowing
    assert found["n_comparable"].item() == (80 if controls else 161)
    if p_cm is not None:
        assert found["p_cm"].item() == pytest.approx(p_cm, abs=5e-7)
    if isinstance(weights, tuple):
        assert found["alpha"].min() == pytest.approx(weights[0], abs=5e-7)
        assert found["alpha"].median() == pytest.approx(weights[1], abs=5e-7)
        assert found["n_borrowed"].item() == pytest.approx(weights[2], abs=5e-5)
    else:
        np.testing.assert_allclose(found["alpha"], weights, atol=5e-7)
    curve = sensitivity(model, "Group")
    effect = curve.sel(weight=curve["chosen_weight"].item())
    assert effect["mean"].item() == pytest.approx(mean, abs=5e-4)
    assert effect["sd"].item() == pytest.approx(sd, abs=5e-4)


@pytest.mark.parametrize("known", [None, (0.8, 1.4)])
def test_no_covariates_follows_the_lemma(known):
    current, historical = normal_pair()
    s_c, s_h = known or (current["y"].std(), historical["y"].std())
    spread = np.sqrt(s_c**2 + s_h**2 * 31 / 30)
    expected = stats.norm.sf(0, historical["y"].mean() - current["y"].mean(), spread)
    model = quiet("y ~ 1", current, historical, "ppdcpp-thm-obs", known_sigma=known)
    assert model.borrowing["p_cm"].item() == pytest.approx(expected, abs=1e-12)


def test_sim_obs_is_the_students_t_predictive():
    current, historical = normal_pair(m=8)
    X, new = (np.c_[np.ones(len(f)), f["x"]] for f in (historical, current))
    beta, rss = np.linalg.lstsq(X, historical["y"])[:2]
    scale = np.sqrt(rss / 6 * (1 + np.sum(new @ np.linalg.inv(X.T @ X) * new, axis=1)))
    expected = stats.t.sf(current["y"], 6, new @ beta, scale).mean()
    found = quiet("y ~ x", current, historical, "ppdcpp-sim-obs").borrowing
    assert 0 < found["p_cm_mcse"].item() < 0.002
    assert found["p_cm"].item() == pytest.approx(expected, abs=0.002)


def test_sim_lik_matches_brute_force_and_states_its_error():
    current, historical = normal_pair(m=12)
    rng, y = np.random.default_rng(1), historical["y"]
    sigma = y.std() * np.sqrt(11 / rng.chisquare(11, (200_000, 1)))
    mu = rng.normal(y.mean(), sigma / np.sqrt(12))
    expected = np.mean(np.abs(rng.normal(mu, sigma) - mu) <= np.abs(current["y"].to_numpy() - mu))
    runs = [
        quiet("y ~ 1", current, historical, PPDCPP(estimator="sim", random_seed=seed)).borrowing
        for seed in range(30)
    ]
    values, errors = (
        np.array([run[name].item() for run in runs]) for name in ("p_cm", "p_cm_mcse")
    )
    assert values.mean() == pytest.approx(expected, abs=0.003)
    assert 0.5 < values.std() / np.sqrt(np.mean(errors**2)) < 2


def test_pointwise_sim_matches_quadrature_with_known_sigma():
    current, historical = normal_pair()
    d, spread = historical["y"].mean() - current["y"].mean(), np.sqrt(1.5**2 + 1 / 40)
    expected = integrate.quad(
        lambda e: (2 * stats.norm.cdf(abs(e)) - 1) * stats.norm.pdf(e, d, spread),
        -20,
        20,
        points=[0],
    )[0]
    rule = PPDCPP(pointwise=True, estimator="sim")
    found = quiet("y ~ 1", current, historical, rule, known_sigma=(1, 1.5)).borrowing
    np.testing.assert_allclose(found["p_cm_historical"], expected, atol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ 1", FORMULA])
@pytest.mark.parametrize("known", [None, 1.0])
@pytest.mark.parametrize("borrow", VARIANTS)
def test_congruence_borrows_and_a_shift_discards(formula, known, borrow):
    rng = np.random.default_rng(0)
    current, same, shifted = (normal_frame(rng, 20_000, shift) for shift in (0, 0, 5))
    if formula == "y ~ 1" and known:
        known = current["y"].std()
    found = quiet(formula, current, same, borrow, known_sigma=known).borrowing
    assert found["p_cm"].item() == pytest.approx(0.5, abs=0.012)  # four standard errors
    assert alpha(formula, current, shifted, borrow, known_sigma=known).max() == 0


def test_mean_alpha_under_congruence_exceeds_095():
    rules = [v for v in VARIANTS if "pw" not in v]
    found = planning.simulate(
        "y ~ treatment", planning.normal_trial(), {"n": [50], "m": [50]}, rules, progressbar=False
    )
    assert (found["alpha"] > 0.95).all()


@pytest.mark.parametrize("sd", [0.2, 5])
def test_only_lik_sees_a_change_of_variance(sd):
    rng = np.random.default_rng(0)
    current, historical = (pd.DataFrame({"y": rng.normal(0, s, 2000)}) for s in (1, sd))
    historical["y"] += current["y"].mean() - historical["y"].mean()
    assert alpha("y ~ 1", current, historical, "ppdcpp-thm-lik")[0] == 0
    assert alpha("y ~ 1", current, historical, "ppdcpp-thm-obs")[0] > 0.99


@pytest.mark.parametrize("statistic", ["lik", "obs"])
def test_sim_approaches_thm(statistic):
    def gap(n):
        pairs = (normal_pair(n, n, seed=seed) for seed in range(8))
        p = [
            [
                quiet("y ~ x", *pair, f"ppdcpp-{e}-{statistic}").borrowing["p_cm"]
                for e in ("sim", "thm")
            ]
            for pair in pairs
        ]
        return np.abs(np.diff(p, axis=1)).mean()

    small, large = gap(15), gap(3000)
    assert large < 0.003
    assert large < small / 3


def test_leverage_limit_holds_for_known_coefficients():
    leverage, one = np.array([0, 1, 1e2, 1e4, 1e8]), np.ones(1)
    lik, obs = (closed_form(np.zeros(5), leverage, one, one, s)[0] for s in ("lik", "obs"))
    assert lik[0] == pytest.approx(0.5)
    assert np.all(np.diff(lik) < 0)
    assert lik[-1] < 1e-4
    np.testing.assert_array_equal(obs, 0.5)


@pytest.mark.parametrize("borrow", VARIANTS)
def test_alpha_ignores_order_units_and_reference_level(borrow):
    current, historical = normal_pair(160, 90, arms=["control"], shift=0.7)
    expected = alpha(FORMULA, current, historical, borrow)
    assert 0.001 < expected.mean() < 0.999

    shuffled = current.sample(frac=1, random_state=0), historical[::-1]
    np.testing.assert_allclose(alpha(FORMULA, *shuffled, borrow)[::-1], expected, atol=1e-9)
    for unit in (1e-9, -1e9):
        recoded = (
            f.assign(y=(f["y"] + 7) * unit, x=(f["x"] + 2000) / unit) for f in (current, historical)
        )
        np.testing.assert_allclose(alpha(FORMULA, *recoded, borrow), expected, atol=1e-7)
    relevelled = "y ~ x + T(arm, 'treated') + S(sex)"
    np.testing.assert_allclose(alpha(relevelled, current, historical, borrow), expected, atol=1e-9)


@pytest.mark.parametrize("borrow", VARIANTS)
def test_treated_outcomes_never_move_a_control_only_alpha(borrow):
    current, historical = normal_pair(160, 90, arms=["control"], shift=0.7)
    treated = current["arm"] == "treated"
    changed = current.assign(y=current["y"].where(~treated, current["x"] ** 3))
    before, after = (quiet(FORMULA, f, historical, borrow).borrowing for f in (current, changed))
    np.testing.assert_allclose(after["alpha"], before["alpha"], atol=1e-12)
    np.testing.assert_array_equal(before["p_cm_current"][0].isnull(), treated)


def test_pointwise_never_scores_a_rows_own_outcome():
    current, historical = normal_pair()
    found = historical.assign(alpha=alpha("y ~ arm", current, historical, "ppdcpp-pw"))
    assert (found.groupby("arm")["alpha"].std() < 1e-12).all()


def test_an_offset_is_subtracted_from_the_outcome():
    data = normal_pair()
    moved = (frame.assign(y=frame["y"] - frame["x"]) for frame in data)
    np.testing.assert_allclose(alpha("y ~ arm + offset(x)", *data), alpha("y ~ arm", *moved))


def test_cancellation_warns_and_both_takes_the_smaller():
    z = stats.norm.ppf((np.arange(50) + 0.5) / 50)
    data = pd.DataFrame({"y": z}), pd.DataFrame({"y": 1.6 + 2 * z})
    with pytest.warns(BorrowingWarning, match="statistic='both'"):
        assert PowerPriorModel("y ~ 1", *data).borrowing["alpha"][0] > 0.995
    assert alpha("y ~ 1", *data, PPDCPP(statistic="both"))[0] == 0

    data = normal_pair(sd=1.5)
    each = [alpha(FORMULA, *data, PPDCPP(True, statistic)) for statistic in ("lik", "obs", "both")]
    np.testing.assert_array_equal(each[2], np.minimum(*each[:2]))


def test_covariate_shift_warns():
    current, historical = normal_pair(200, 200, shift=0)
    moved = historical.assign(x=historical["x"] + 20, y=historical["y"] + 10)
    with pytest.warns(BorrowingWarning, match="far outside the covariates"):
        PowerPriorModel(FORMULA, current, moved, 0.5)


def test_historical_rows_beyond_the_comparable_current_ones_get_no_weight():
    current, historical = normal_pair(80, 60, shift=0)
    current = current[(current["arm"] == "treated") | (current["sex"] == "F")]
    historical = historical[historical["arm"] == "control"]
    with pytest.warns(BorrowingWarning, match="get a weight of 0"):
        found = PowerPriorModel(FORMULA, current, historical, "ppdcpp-pw").borrowing
    np.testing.assert_array_equal(found["alpha"] == 0, historical["sex"] == "M")


@pytest.mark.parametrize("origin", [0, 20240100, 1_700_000_000])
def test_a_large_origin_does_not_make_rows_comparable(origin):
    frames = (f.assign(day=origin + (f["arm"] == "treated")) for f in normal_pair(arms=["control"]))
    assert quiet("y ~ day + x", *frames).borrowing["n_comparable"].item() == 20
