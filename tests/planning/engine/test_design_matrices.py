"""One design codes every trial, however the generator hands it over."""

from itertools import count

import bambi as bmb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import quiet

from bambi_ppdcpp import BorrowingWarning, PiecewiseExponential, Propensity, planning, sensitivity
from bambi_ppdcpp.planning.engine import pilot

pytestmark = pytest.mark.filterwarnings("ignore:Borrowing cost precision")
REFERENCE = {"priors": "reference", "progressbar": False}


def recorded(generator):
    def record(rng):
        record.seen.append(generator(rng))
        return record.seen[-1]

    record.seen = []
    return record


def estimates(formula, trials, name, rule, **options):
    """The mean and the SD of each trial's own model."""
    found = []
    for frames in trials:
        curve = sensitivity(quiet(formula, *frames, rule, **options), name, weights=[])
        at = curve.sel(weight=curve["chosen_weight"])
        found.append([at["mean"].item(), at["sd"].item()])
    return np.mean(found, axis=0)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    levels=st.permutations(["placebo", "low", "high"]),
    rows=st.integers(9, 14),
    family=st.sampled_from(["gaussian", "bernoulli"]),
)
def test_a_frame_a_dictionary_and_a_batch_give_the_same_result(levels, rows, family):
    arms = pd.CategoricalDtype(levels, ordered=True)

    def batch(rng, n_trials):
        noise, tables = rng.normal(size=(n_trials, 2, 2, rows)), []
        for source, codes in enumerate([np.arange(rows) % 3, np.zeros(rows, int)]):
            x = noise[:, source, 0]
            y = codes + x + noise[:, source, 1]
            y = y if family == "gaussian" else np.where(y > 0.5, "better", "worse")
            tables.append({"y": y, "x": x, "arm": pd.Categorical.from_codes(codes, dtype=arms)})
        return tuple(tables)

    def dictionary(rng):
        return tuple({**t, "y": t["y"][0], "x": list(t["x"][0])} for t in batch(rng, 1))

    def frame(rng):
        return tuple(map(pd.DataFrame, dictionary(rng)))

    def polars(rng):
        tables = (pl.DataFrame({**t, "arm": list(t["arm"])}) for t in dictionary(rng))
        return tuple(table.cast({"arm": pl.Enum(levels)}) for table in tables)

    options = {"truth": {f"arm[{levels[2]}]": 2}, "family": family, "n_trials": 12}
    first, *others = (
        planning.simulate("y ~ arm + x", generator, None, [0.5], **options)
        for generator in (batch, dictionary, frame, polars)
    )
    assert first["bias"].item() > -2  # the last level is above the first
    for other in others:
        xr.testing.assert_allclose(other, first)


def sites(rng, shares=(0.08, 0.46, 0.46), n=16):
    site = rng.choice(3, n, p=shares)
    current = pd.DataFrame({"site": np.array(["a", "b", "c"])[site], "t": np.arange(n) % 2})
    current["x"] = rng.normal(size=n)
    current["y"] = rng.normal(3.0 * (site > 0) + current["t"])
    return current, current.assign(t=0, y=current["y"] + rng.normal(size=n))


@pytest.mark.parametrize("formula", ["y ~ site + t", "y ~ site + t + scale(x)"])
@pytest.mark.parametrize(
    "named",
    [{"truth": {"site[c]": 3}}, {"success": planning.Success(lambda draws: draws["site[c]"])}],
    ids=["truth", "callable"],
)
def test_a_trial_without_the_reference_level_fails_and_is_not_recoded(formula, named):
    generator = recorded(sites)
    with pytest.warns(BorrowingWarning, match=r"'site\[c\]' cannot be estimated"):
        found = planning.simulate(
            formula, generator, None, "none", n_trials=12, **named, **REFERENCE
        )
    whole = [frames for frames in generator.seen[-12:] if "a" in set(frames[0]["site"])]
    assert found["n_failed"].item() == 12 - len(whole) > 0
    if "truth" in named:
        expected = estimates(formula, whole, "site[c]", 0, priors="reference")[0] - 3
        assert found["bias"].item() == pytest.approx(expected)


@pytest.mark.parametrize("shares", [(0.05, 0.5, 0.45), (0.5, 0.05, 0.45)])
@pytest.mark.parametrize("priors", ["reference", None])
def test_a_trial_that_lacks_an_irrelevant_level_is_analysed_as_its_own_model(shares, priors):
    generator = recorded(lambda rng: sites(rng, shares))
    options = {"truth": {"t": 0}, "n_trials": 6, "priors": priors}
    found = planning.simulate("y ~ site + t", generator, None, [0.5], **options)
    trials = generator.seen[-6:]
    assert any(current["site"].nunique() < 3 for current, _ in trials)
    assert found["n_failed"].item() == 0
    expected = estimates("y ~ site + t", trials, "t", 0.5, priors=priors)
    assert [found["bias"].item(), found["sd"].item()] == pytest.approx(
        expected, abs=1e-9 if priors else 0.005
    )


def test_history_at_a_level_that_a_trial_lacks_gets_no_weight():
    generator, history = recorded(sites), sites(np.random.default_rng(0), (0.4, 0.3, 0.3))[1]
    options = {"truth": {"t": 0}, "n_trials": 8, "historical": history, **REFERENCE}
    found = planning.simulate("y ~ site + t", generator, None, "pool", **options)
    trials = [(c, history[history["site"].isin(c["site"])]) for c, _ in generator.seen[-8:]]
    assert any(len(kept) < len(history) for _, kept in trials)
    expected = estimates("y ~ site + t", trials, "t", 1, priors="reference")
    assert [found["bias"].item(), found["sd"].item()] == pytest.approx(expected)


def test_a_level_that_no_pilot_trial_showed_still_counts(monkeypatch):
    monkeypatch.setattr(pilot, "PILOT_TRIALS", 1)
    monkeypatch.setattr(pilot, "SEARCHED_TRIALS", 1)
    calls = count()
    generator = recorded(
        lambda rng: sites(rng, (0.3, 0.3, 0.4) if next(calls) == 15 else (0, 0.5, 0.5))
    )
    options = {"truth": {"site[c]": 0}, "n_trials": 20, **REFERENCE}
    found = planning.simulate("y ~ site", generator, None, "none", **options)
    currents = [current for current, _ in generator.seen]
    assert "a" not in set(pd.concat(currents[:-20])["site"])
    assert "a" in set(pd.concat(currents[-20:])["site"])
    means = [current.groupby("site")["y"].mean() for current in currents[-20:]]
    assert found["bias"].item() == pytest.approx(np.mean([own["c"] - own["b"] for own in means]))


@pytest.mark.parametrize("formula", ["cured ~ 1", "cured ~ center(x)"])
def test_the_event_holds_when_a_trial_has_one_outcome(formula):
    def generator(rng):
        cured = np.where(rng.random(6) < 0.9, "yes", "no")
        return {"cured": cured, "x": rng.normal(size=6)}, {"cured": "yes", "x": np.arange(4)}

    success = planning.Success("Intercept", 0.5, "less", 0.5)  # Bambi models the first level, "no"
    found = planning.simulate(
        formula, generator, None, [0.1], success=success, family="bernoulli", n_trials=10
    )
    assert (found["p_success"].item(), found["n_failed"].item()) == (1, 0)


@pytest.mark.parametrize("n_trials", [2, 50])
@pytest.mark.parametrize("shape", [lambda n: n, lambda n: (2, n)], ids=["flat", "transposed"])
def test_a_column_of_ambiguous_shape_is_refused(n_trials, shape):
    def generator(rng, n_trials, shape=shape):
        current = {"y": rng.binomial(100, 0.3, (n_trials, 2)), "n": 100, "t": np.array([0, 1])}
        return current, {"y": rng.binomial(50, 0.3, shape(n_trials)), "n": 50, "t": 0}

    options = {"rules": "pool", "family": "binomial", "n_trials": n_trials}
    with pytest.raises(
        ValueError, match=r"'y' of the historical data has the shape.*\(n_trials, 1\)"
    ):
        planning.simulate("p(y, n) ~ t", generator, **options)
    mended = planning.simulate("p(y, n) ~ t", generator, {"shape": lambda n: (n, 1)}, **options)
    assert mended["n_failed"].item() == 0


@pytest.mark.parametrize(
    ("formula", "trial", "options", "name"),
    [
        ("log(y) ~ treatment", planning.normal_trial(mean=20), {}, None),
        ("y ~ I(2 * treatment)", planning.normal_trial(), {}, None),
        ("y ~ treatment + offset(treatment)", planning.normal_trial(), {}, None),
        ("y ~ 0 + treatment", planning.normal_trial(), {}, None),
        ("I(1 - y) ~ treatment", planning.binary_trial(), {"family": "bernoulli"}, None),
        ("time ~ treatment", planning.survival_trial(), {"family": "exponential"}, None),
        ("y ~ C(treatment)", planning.normal_trial(), {}, "C(treatment)[1]"),
    ],
)
def test_the_truth_is_supplied_only_where_the_effect_is_a_coefficient(
    formula, trial, options, name
):
    found = planning.simulate(formula, trial, None, "none", n_trials=2, **options)
    assert (found["parameter"].item() if "bias" in found else None) == name


def test_faulty_trials_fail_alone_and_dropna_drops_rows():
    def with_gaps(rng):
        current, historical = sites(rng)
        return current.assign(y=current["y"].mask(rng.random(16) < 0.02)), historical

    generator, options = recorded(with_gaps), {"truth": {"t": 0}, "n_trials": 12, **REFERENCE}
    with pytest.warns(BorrowingWarning, match="missing"):
        found = planning.simulate("y ~ t", generator, None, [0.5], **options)
    assert found["n_failed"] == sum(c["y"].isna().any() for c, _ in generator.seen[-12:]) > 0
    found = planning.simulate("y ~ t", generator, None, [0.5], dropna=True, **options)
    expected = estimates("y ~ t", generator.seen[-12:], "t", 0.5, priors="reference", dropna=True)
    assert found["bias"].item() == pytest.approx(expected[0])


@pytest.mark.parametrize("arms", [[0, 1], [1]], ids=["two arms", "a single arm"])
@pytest.mark.parametrize("priors", ["reference", None])
def test_the_score_is_refitted_in_each_trial(arms, priors):
    def populations(rng):
        def draw(t, shift):
            x = rng.normal(shift, 1, len(t))
            return pd.DataFrame({"y": rng.normal(x + t), "t": t, "x": x})

        return draw(np.resize(arms, rng.integers(30, 33)), 0.5), draw(np.zeros(60, int), 0)

    generator, options = recorded(populations), {"case_weights": Propensity("x"), "priors": priors}
    found = planning.simulate(
        "y ~ t", generator, None, "pool", truth={"t": 0}, n_trials=4, **options
    )
    expected = estimates("y ~ t", generator.seen[-4:], "t", "pool", **options)
    assert [found["bias"].item(), found["sd"].item()] == pytest.approx(
        expected, abs=1e-7 if priors else 0.003
    )
    if arms == [1]:
        with pytest.raises(ValueError, match="single-arm"):
            planning.simulate("y ~ t", generator, None, "ppdcpp", **options)


@pytest.mark.parametrize(
    "family", ["weibull", "piecewise_exponential", PiecewiseExponential(cuts=[0.5, 1.9])], ids=str
)
def test_each_survival_trial_gets_its_own_cuts_and_priors(family):
    def lifetimes(rng):
        def draw(t):
            time = rng.exponential(1, len(t))
            return pd.DataFrame({"time": np.minimum(time, 2), "died": time < 2, "t": t})

        return draw(np.arange(30) % 2), draw(np.zeros(40, int))

    formula, generator = "Surv(time, died) ~ t", recorded(lifetimes)
    found = planning.simulate(
        formula, generator, None, "ppdcpp", truth={"t": 0}, n_trials=4, family=family
    )
    assert found["n_failed"].item() == 0
    expected = estimates(formula, generator.seen[-4:], "t", "ppdcpp", family=family)
    assert [found["bias"].item(), found["sd"].item()] == pytest.approx(expected, abs=0.008)


@pytest.mark.parametrize("priors", [None, {"log_hazard": bmb.Prior("Normal", mu=0, sigma=3)}])
@pytest.mark.parametrize("family", [PiecewiseExponential(cuts=[1, 2.8]), "piecewise_exponential"])
def test_a_short_scenario_costs_a_longer_one_none_of_its_intervals(family, priors):
    def rising(rng, end):
        def draw(t):
            time = 2.2 * rng.weibull(3, len(t))
            return pd.DataFrame({"time": np.minimum(time, end), "died": time < end, "t": t})

        return draw(np.arange(40) % 2), draw(np.zeros(40, int))

    seen, cuts = [], []

    def generator(rng, end):
        seen.append(rising(rng, end))
        return seen[-1]

    class Watching:
        def weigh(self, comparison):
            cuts.extend(row[np.isfinite(row)] for row in comparison.spec.family.cuts)
            return 0.5

    formula, options = "Surv(time, died) ~ t", {"family": family, "priors": priors}
    planning.simulate(formula, generator, {"end": [0.5, 2.9]}, [Watching()], n_trials=8, **options)
    expected = [quiet(formula, *frames, 0.5, **options).family.cuts for frames in seen[-8:]]
    assert len({tuple(row) for row in expected}) > 1
    for simulated, real in zip(cuts[-8:], expected, strict=True):
        np.testing.assert_allclose(simulated, real)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "piecewise_exponential"])
def test_a_single_arm_gets_the_priors_of_its_own_model(family):
    def one_arm(rng):
        def draw(t, n):
            y = rng.integers(2, size=n) if family == "bernoulli" else rng.exponential(1 + t, n)
            return pd.DataFrame({"y": y, "t": t, "x": rng.normal(size=n)})

        return draw(1, 12), draw(0, 20)

    scales = []

    class Watching:
        def weigh(self, comparison):
            scales.append(comparison.spec.prior.scale)
            return 1

    generator = recorded(one_arm)
    planning.simulate("y ~ t + x", generator, None, [Watching()], family=family, n_trials=3)
    models = [quiet("y ~ t + x", *frames, 1, family=family) for frames in generator.seen[-3:]]
    expected = [model.model_data.spec.prior.scale[0] for model in models]
    np.testing.assert_allclose(np.concatenate(scales)[-3:], expected)


@pytest.mark.slow
@pytest.mark.longest
def test_a_model_that_needs_nuts_keeps_the_levels_too():
    calls = count()

    def generator(rng):
        return sites(rng, (0.3, 0.3, 0.4) if next(calls) % 2 else (0, 0.5, 0.5), 90)

    options = {"truth": {"site[c]": 3}, "family": "t", "n_trials": 2, "progressbar": False}
    lacking_or_not = recorded(generator)
    with pytest.warns(BorrowingWarning, match="1 of 2 trials.*cannot be estimated"):
        found = planning.simulate("y ~ site + t", lacking_or_not, None, [0.5], **options)
    assert abs(found["bias"]).item() < 4 * found["sd"].item() < 1.5
