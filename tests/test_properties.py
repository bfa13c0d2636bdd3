"""Rules that hold whatever the answer is, for every method and family, on simulated data."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from cases import ARRAY_FAMILIES, TIMES, formula, is_refused, methods, settings, trial
from scipy import stats
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

FIGURES = ["p_cm", "alpha", "n_borrowed", "pull", "prior_ess", "informative_weight"]
LABELS = list(methods("gaussian"))
# Every method meets three families, and every family at least four methods.
PAIRS = [
    (family, label)
    for number, label in enumerate(LABELS)
    for family in [f for f in ARRAY_FAMILIES if not is_refused(f, label)][number % 3 :: 3]
]
SEVERAL = [(family, label) for family, label in PAIRS if "normalized" not in label]


def results(model):
    """The summary, and the effect's posterior mean and SD."""
    effect = model.analysis.posterior.estimate(model.analysis.names.index("t"), 0, 0.95)
    return pp.summarize(model)[FIGURES], np.array([effect.mean.item(), effect.sd.item()])


def analyse(family, current, history, borrow, terms="t + x", **options):
    return results(
        quiet(formula(family, terms), current, history, borrow, **settings(family), **options)
    )


def assert_same(first, second, tolerance=1e-6, figures=FIGURES):
    np.testing.assert_allclose(first[0][figures], second[0][figures], tolerance, tolerance)
    np.testing.assert_allclose(first[1], second[1], 0, tolerance * first[1][1])


@pytest.mark.parametrize(("family", "label"), PAIRS)
def test_the_order_of_rows_does_not_matter(family, label):
    frames, borrow = trial(family, shift=0.15), methods(family)[label]
    shuffled = [frame.sample(frac=1, random_state=1) for frame in frames]
    assert_same(analyse(family, *frames, borrow), analyse(family, *shuffled, borrow), 2e-3)


@pytest.mark.parametrize(("family", "label"), SEVERAL)
def test_the_order_of_studies_does_not_matter(family, label):
    (current, history), borrow = trial(family, m=160, shift=0.15), methods(family)[label]
    named = {"a": history[:90], "b": history[90:]}
    forward = analyse(family, current, named, borrow)
    table, effect = analyse(family, current, dict(reversed(named.items())), borrow)
    # A drift prior's importance sample is laid out by study, so its Monte Carlo error differs.
    sampled = family != "gaussian" and ("meta" in label or label == "commensurate")
    assert_same(forward, (table.loc[["a", "b"]], effect), 0.1 if sampled else 0.02, FIGURES[:2])


@pytest.mark.parametrize("family", ARRAY_FAMILIES)
@pytest.mark.parametrize(
    "wrap",
    [lambda rule: rule, pp.Robust, lambda rule: pp.SAM(rule, 0.2)],
    ids=["plain", "robust", "sam"],
)
def test_a_study_of_weight_zero_changes_nothing(family, wrap):
    current, history = trial(family, shift=0.15)
    unrelated = trial(family, n=300, shift=2, seed=1)[0]  # with both arms
    options = {"max_borrowed": "current"}
    alone = analyse(family, current, {"a": history}, wrap({"a": "pool"}), **options)
    named = {"a": history, "b": unrelated}
    table, effect = analyse(family, current, named, wrap({"a": "pool", "b": 0}), **options)
    assert_same(alone, (table.loc[["a"]], effect), 2e-3)


@pytest.mark.parametrize(
    ("family", "label"), [p for p in PAIRS if p[1] != "sam" and "robust" not in p[1]]
)
def test_a_robust_mixture_with_no_vague_part_is_its_rule(family, label):
    frames, borrow = trial(family, shift=0.15), methods(family)[label]
    mixed, plain = analyse(family, *frames, pp.Robust(borrow, 0)), analyse(family, *frames, borrow)
    assert_same(mixed, plain, 2e-3, FIGURES[:-1])


@pytest.mark.parametrize("family", ARRAY_FAMILIES)
def test_repeating_the_defaults_changes_nothing(family):
    frames = trial(family, shift=0.15)
    rule = pp.PPDCPP(False, "auto", "auto", pp.Calibration(0.99, 0.01, 2, "wald"), 0)
    options = {"case_weights": 1, "max_borrowed": None, "priors": {}, "center_predictors": True}
    assert_same(analyse(family, *frames, "ppdcpp"), analyse(family, *frames, rule, **options))


@pytest.mark.parametrize(("family", "label"), [pair for pair in PAIRS if pair[1] != "none"])
def test_a_copy_of_the_controls_is_borrowed_and_leaves_the_effect(family, label):
    current, _ = trial(family, n=300)
    copy = current[current["t"] == 0]
    table, effect = analyse(family, current, copy, methods(family)[label])
    _, alone = analyse(family, current, copy, "none")
    least = (
        0.95 if label in ("ppdcpp", "pointwise", "empirical", "cpp", "elastic", "test") else 0.05
    )
    assert table["alpha"].item() > least
    assert abs(effect[0] - alone[0]) < 0.25 * alone[1] and effect[1] < alone[1]


UNITLESS = ["ppdcpp", "pointwise", "empirical", "meta", "robust", "robust meta"]


@pytest.mark.parametrize("label", [*UNITLESS, "normalized"])
def test_the_unit_of_a_normal_outcome_does_not_matter(label):
    frames, borrow = trial("gaussian", shift=0.3), methods("gaussian")[label]
    table, effect = analyse("gaussian", *(f.assign(y=5e3 + 1e3 * f["y"]) for f in frames), borrow)
    assert_same(analyse("gaussian", *frames, borrow), (table, effect / 1e3), 1e-3)


@pytest.mark.parametrize("label", UNITLESS)
@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_the_unit_of_exposure_does_not_matter(family, label):
    def in_units(unit):
        frames = [
            f.assign(e=unit * (0.8 + np.arange(len(f)) % 5 / 10)) for f in trial(family, shift=0.15)
        ]
        return analyse(family, *frames, methods(family)[label], "t + x + offset(log(e))")

    assert_same(in_units(1), in_units(365.25), 2e-3)


@pytest.mark.parametrize("label", UNITLESS)
@pytest.mark.parametrize("family", [*TIMES, "gamma"])
def test_the_unit_of_time_does_not_matter(family, label):
    """Where the mean is near 1 unit, the intercept has Bambi's prior and not the recentred one."""

    def in_units(unit):
        frames = [f.assign(y=unit * f["y"]) for f in trial(family, shift=0.15)]
        return analyse(family, *frames, methods(family)[label])

    days = in_units(365.25)
    assert_same(days, in_units(365.25 * 24), 2e-3)
    assert_same(days, in_units(1), 0.03)


@pytest.mark.parametrize(
    ("family", "label"),
    [("binomial", label) for label in [*UNITLESS, "normalized", "sam"]]
    # PPD-CPP takes a current Poisson row for one patient, and so refuses totals.
    + [("poisson", label) for label in ["empirical", "meta", "robust meta", "normalized", "sam"]],
)
def test_grouping_rows_into_totals_does_not_matter(family, label):
    frames = [frame.assign(n=3) for frame in trial(family, shift=0.15)]
    totals = [frame.groupby("t", as_index=False)[["y", "n"]].sum() for frame in frames]
    terms = "t" if family == "binomial" else "t + offset(log(n))"
    rows, grouped = (analyse(family, *f, methods(family)[label], terms) for f in (frames, totals))
    if family == "binomial":
        assert_same(rows, grouped, 2e-3)
    else:
        # p_CM and the counts are of rows like the current ones, so only the posterior is compared.
        np.testing.assert_allclose(rows[1], grouped[1], 0, 0.05 * rows[1][1])


@pytest.mark.parametrize("family", ["weibull", "gamma", "exponential", "piecewise_exponential"])
@pytest.mark.parametrize("end", [0.25, 5])
def test_the_prior_ess_of_a_pooled_history_is_its_size(family, end):
    time = stats.weibull_min(1.3).ppf((np.arange(500) + 0.5) / 500)
    history = pd.DataFrame({"y": np.minimum(time, end), "died": time < end, "t": 0})
    current = pd.concat([history[::5], history[::5].assign(t=1)])
    model = quiet("Surv(y, died) ~ t", current, history, "pool", **settings(family))
    assert pp.summarize(model)["prior_ess"].item() == pytest.approx(500, rel=0.15)


def test_a_gamma_prior_on_a_rate_has_its_rate_parameter_as_ess():
    history = pd.DataFrame({"y": [90], "years": 45.0})
    prior = planning.prior(
        "y ~ 1 + offset(log(years))", history, 0.5, family="poisson", priors="reference"
    )
    assert prior["prior_ess"].item() == pytest.approx(22.5, rel=0.02)


def test_a_discarded_history_has_no_weight_in_a_mixture():
    table, _ = analyse("gaussian", *trial("gaussian", shift=8), pp.Robust("ppdcpp"))
    assert table["informative_weight"].item() == 0


@pytest.mark.parametrize(
    ("past", "now", "margin"), [(30, 2, 0.002), (9970, 1992, 0.002), (60, 30, 0.01)]
)
def test_sam_follows_the_beta_binomial_for_a_rare_risk(past, now, margin):
    current, history = (pd.DataFrame({"y": [y], "n": n}) for y, n in [(now, 2000), (past, 10_000)])
    uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1)}
    model = quiet(
        "p(y, n) ~ 1", current, history, pp.SAM("pool", margin), family="binomial", priors=uniform
    )
    risk = (past + 1) / 10_002
    moved = [r for r in (risk - margin, risk + margin) if 0 < r < 1]
    odds = stats.binom.pmf(now, 2000, risk) / stats.binom.pmf(now, 2000, moved).max()
    odds *= stats.betabinom.pmf(now, 2000, past + 1, 10_001 - past) * 2001
    assert pp.summarize(model)["informative_weight"].item() == pytest.approx(
        odds / (1 + odds), abs=0.02
    )
