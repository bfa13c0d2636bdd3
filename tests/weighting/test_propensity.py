"""The propensity score and its weights, against statsmodels."""

import pickle
import tracemalloc
from types import SimpleNamespace

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import quiet

from bambi_ppdcpp import (
    BorrowingWarning,
    PowerPriorModel,
    Propensity,
    balance,
    from_summary,
    plot_balance,
    summarize,
)
from bambi_ppdcpp.weighting.logistic import log_odds


def people(n, shift, seed, arms=(0, 1)):
    rng = np.random.default_rng(seed)
    age = rng.normal(60 + 8 * shift, 8, n)
    stage = rng.choice(["I", "II", "III"], n, p=[0.4 - 0.2 * shift, 0.3, 0.3 + 0.2 * shift])
    frame = pd.DataFrame({"age": age, "stage": stage, "arm": np.resize(arms, n)})
    return frame.assign(y=rng.normal(age / 10 + frame["arm"]), w=rng.uniform(0, 2, n))


CURRENT, HISTORY = people(120, 0, 1), people(200, 0.5, 2, [0])


def model_of(case_weights, current=CURRENT, historical=HISTORY, formula="y ~ arm", **kwargs):
    return quiet(formula, current, historical, "pool", case_weights=case_weights, **kwargs)


def weights(*args, **kwargs):
    return model_of(*args, **kwargs).borrowing["case_weight"].to_numpy()


def odds(terms, current=CURRENT, historical=HISTORY):
    both = pd.concat([current.assign(now=1), historical.assign(now=0)])
    fit = smf.logit(f"now ~ {terms}", both).fit(disp=0)
    return np.exp(fit.fittedvalues.to_numpy()[len(current) :])


@pytest.mark.parametrize(
    "terms", ["age + stage", "bs(age, df=4) + stage", "np.log(age) * stage", "0 + stage + age"]
)
def test_weights_are_the_odds_or_sum_to_their_effective_size(terms):
    expected = odds(terms)
    np.testing.assert_allclose(weights(Propensity(terms, scale="odds")), expected, rtol=1e-6)
    kish = expected.sum() ** 2 / np.sum(expected**2)
    model = model_of(Propensity(terms))
    np.testing.assert_allclose(model.borrowing["case_weight"], expected * kish / expected.sum())
    np.testing.assert_allclose(balance(model)["effective_size"], kish)


def test_scale_and_redundant_columns_change_nothing():
    def spoil(frame):
        return frame.assign(stamp=1.7e9 + frame["age"], twice=2 * frame["age"], sex="F", one=0.1)

    score = Propensity("stamp + twice + sex + one + stage", scale="odds")
    found = weights(score, spoil(CURRENT), spoil(HISTORY))
    np.testing.assert_allclose(found, odds("age + stage"), rtol=1e-5)


def test_a_batch_fits_each_trial_alone_and_marks_separation():
    rng = np.random.default_rng(0)
    is_current, count = np.arange(90) < 30, rng.integers(0, 3, (5, 90)).astype(float)
    X = rng.standard_t(3, (5, 90, 2)) + is_current[:, None]
    X[1, :, 0] += 100 * is_current  # complete
    X[3, :, 1] = np.arange(90) > 80  # quasi-complete
    eta, failed = log_odds(X, is_current, count)
    assert failed.tolist() == [False, True, False, True, False]
    for trial in (0, 2, 4):
        design = sm.add_constant(X[trial])
        fit = sm.GLM(is_current, design, sm.families.Binomial(), freq_weights=count[trial]).fit()
        used = count[trial] > 0
        np.testing.assert_allclose(eta[trial, used], (design @ fit.params)[used], atol=1e-6)


def test_grouped_rows_weigh_as_their_patients_do():
    def patients(frame):
        return frame.assign(y=(frame["y"] > 6.5).astype(int))

    def grouped(frame):
        groups = patients(frame).groupby(["arm", "stage"], as_index=False)
        return groups.agg(r=("y", "sum"), n=("y", "size"))

    score = Propensity("stage", trim=(0.4, 1))
    single = model_of(score, patients(CURRENT), patients(HISTORY), family="bernoulli")
    totals = model_of(score, grouped(CURRENT), grouped(HISTORY), "p(r, n) ~ arm", family="binomial")
    pd.testing.assert_frame_equal(balance(single), balance(totals))
    np.testing.assert_allclose(*(model.borrowing["n_borrowed"] for model in (single, totals)))


@pytest.mark.parametrize(("trim", "low", "high"), [(0.05, 0.05, 0.95), ([0, 0.9], 0, 0.9)])
def test_trimming_says_how_many(trim, low, high):
    expected = odds("age + stage")
    outside = (expected < np.quantile(expected, low)) | (expected > np.quantile(expected, high))
    score = Propensity("age + stage", "odds", trim)
    with pytest.warns(BorrowingWarning) as caught:
        model = PowerPriorModel("y ~ arm", CURRENT, HISTORY, 0.1, case_weights=score)
    assert any("dropped 20 of the 200 rows" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(model.borrowing["case_weight"], expected * ~outside, rtol=1e-6)
    assert model.borrowing["n_trimmed"].item() == outside.sum() == 20


def test_balance_from_a_saved_result(tmp_path):
    studies = {"registry": HISTORY, "given": HISTORY, "plain": HISTORY}
    chosen = {"registry": Propensity("age + stage"), "given": "w"}
    model = model_of(chosen, historical=studies, formula="y ~ arm + age", priors="reference")
    model.fit(inference_method="exact", draws=10).to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    table = balance(saved)
    pd.testing.assert_frame_equal(table, balance(model), check_index_type=False)

    def difference(now, past, weight):
        return (now.mean() - np.average(past, weights=weight)) / np.sqrt(
            (now.var() + past.var()) / 2
        )

    ages, late = (CURRENT["age"], HISTORY["age"]), [f["stage"] == "III" for f in (CURRENT, HISTORY)]
    for row, columns, weight in [
        (("registry", "age"), ages, odds("age + stage")),
        (("registry", "stage[III]"), late, odds("age + stage")),
        (("given", "age"), ages, HISTORY["w"]),
        (("plain", "age"), ages, None),
    ]:
        expected = difference(*columns, None), difference(*columns, weight)
        np.testing.assert_allclose(table.loc[row, ["before", "after"]], expected, atol=1e-7)
    assert len(table) == 6 and table.loc[("plain", "age"), "effective_size"] == 200

    panels = plot_balance(saved)
    assert [ax.get_xlabel() for ax in panels[1:]] == ["Log odds of being current", "Case weight"]
    drawn = panels[0].collections[2].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, table.loc["registry", "after"])
    plt.close("all")
    with pytest.raises(ValueError, match="no case weights"):
        balance(model_of(None))


def test_weights_with_no_covariate_still_show_their_size():
    model = model_of("w")
    size = HISTORY["w"].sum() ** 2 / np.sum(HISTORY["w"] ** 2)
    np.testing.assert_allclose(balance(model), [[np.nan, np.nan, size]])
    assert "Case weights: historical: column 'w'" in str(model)
    assert plot_balance(model)[1].get_xlabel() == "Case weight"
    plt.close("all")


def test_imbalance_that_remains_is_a_warning():
    assert "balance" not in summarize(model_of(Propensity("age")))["warnings"].item()
    with pytest.warns(BorrowingWarning, match=r"above 0.1 in age \(-0"):
        PowerPriorModel("y ~ arm", CURRENT, HISTORY, 0.1, case_weights=Propensity("I(age > 75)"))


def test_the_scores_columns_are_repaired_and_the_frames_left_alone():
    untidy = HISTORY.assign(stage=HISTORY["stage"].str.lower() + " ", age=HISTORY["age"].map(repr))
    untidy = untidy.rename(columns={"age": "AGE"})
    before = untidy.copy()
    model = model_of(Propensity("age + stage", "odds"), historical=untidy)
    np.testing.assert_allclose(model.borrowing["case_weight"], odds("age + stage"), rtol=1e-6)
    assert "'AGE'" in model.borrowing.attrs["repairs"]
    pd.testing.assert_frame_equal(untidy, before)


def test_a_row_with_a_gap_leaves_both_the_score_and_the_model():
    current, history = CURRENT.copy(), HISTORY.copy()
    current.loc[0, "age"] = history.loc[3, "age"] = history.loc[5, "y"] = np.nan
    score = Propensity("age", "odds")
    with pytest.raises(ValueError, match="current data have missing values .1 in 'age'"):
        model_of(score, current, history)
    model = model_of(score, current, history, dropna=True)
    expected = odds("age", current.dropna(), history.dropna())
    np.testing.assert_allclose(model.borrowing["case_weight"], expected, rtol=1e-6)
    assert len(model.data) == 119 and "dropped 2 of 200" in model.borrowing.attrs["repairs"]


def test_a_study_needs_only_its_own_columns():
    studies = {"first": HISTORY.drop(columns="age"), "second": HISTORY.drop(columns="w")}
    knots = [60]  # noqa: F841
    chosen = {"first": "w", "second": Propensity("bs(age, knots=knots)", "odds")}
    model = PowerPriorModel(
        "y ~ arm", CURRENT[["y", "arm", "age"]], studies, 0.1, case_weights=chosen
    )
    expected = np.r_[HISTORY["w"], odds("bs(age, knots=[60])")]
    np.testing.assert_allclose(model.borrowing["case_weight"], expected, rtol=1e-6)


def test_numbers_are_taken_as_borrow_takes_them():
    expected = HISTORY["w"].to_numpy()
    for given in ("w", "W", expected, list(expected), HISTORY["w"][::-1], {"historical": "w"}):
        np.testing.assert_array_equal(weights(given), expected)
    np.testing.assert_array_equal(
        weights(expected, historical=[HISTORY[:50], HISTORY[50:]]), expected
    )
    np.testing.assert_array_equal(weights(2), 2)
    gap = HISTORY.assign(y=HISTORY["y"].where(HISTORY.index != 7))
    np.testing.assert_array_equal(
        weights(expected, historical=gap, dropna=True), np.delete(expected, 7)
    )


def with_value(column, value, rows=(4,)):
    return HISTORY.assign(**{column: HISTORY[column].mask(HISTORY.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("case_weights", "historical", "message"),
    [
        ("w", with_value("w", -1), "'w' in the historical data has 1 .*negative.*labels 4"),
        ("w", with_value("w", np.nan), "missing values .1 in 'w'"),
        ("w", with_value("w", np.inf), "'w'.*infinite"),
        ("y", HISTORY, "'y', which is part of the outcome"),
        ("stage", HISTORY, "'stage'.*not plain numbers"),
        ("age + stage", HISTORY, "missing from the historical data.*Propensity"),
        (-HISTORY["w"], HISTORY, "'w'.*negative"),
        (np.full(200, np.nan), HISTORY, "missing"),
        (np.zeros(200), HISTORY, "borrow='none'"),
        (np.ones(3), HISTORY, "200 rows"),
        (-1, HISTORY, "must lie in"),
        (True, HISTORY, "must be a number"),
        (Propensity, HISTORY, "must be a Propensity"),
        ({"registry": "w"}, HISTORY, "names the studies 'registry'"),
        (Propensity("age + log(Y)"), HISTORY, "'Y', which is part of the outcome"),
        (Propensity("age + (1|stage)"), HISTORY, "group-specific.*'stage'"),
        (Propensity("1"), HISTORY, "names no column"),
        (Propensity("age +"), HISTORY, "'age \\+' cannot be read"),
        (Propensity("agee"), HISTORY, "'agee' is missing from the current data.*'age'"),
        (Propensity("log(age)"), with_value("age", 0), "'log.age.' is not finite"),
        (Propensity("age + arm + stage"), HISTORY, "separation: 'arm' alone"),
        (Propensity("age + stage"), with_value("stage", "IV"), "'IV' only in the historical data"),
        (Propensity("stage + age"), HISTORY.assign(age=365 * HISTORY["age"]), "'age'.*other units"),
        (np.arange(9), from_summary(9, 6.0, 1.0, arm=0), "stand-ins"),
    ],
)
def test_bad_weights_are_refused_by_name(case_weights, historical, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(case_weights, historical=historical)


@pytest.mark.parametrize(
    "arguments",
    [
        ["y ~ age"],
        [""],
        [["age"]],
        ["age", "sum"],
        *(["age", "kish", t] for t in (0.5, (1, 0), "a")),
    ],
)
def test_bad_settings_are_refused(arguments):
    with pytest.raises((ValueError, TypeError), match="formula|scale|trim"):
        Propensity(*arguments)


def stack(frames):
    return SimpleNamespace(frame=pd.concat(frames), lengths=np.array([len(f) for f in frames]))


@pytest.mark.parametrize("terms", ["scale(age) + stage", "bs(age, df=4) + stage"])
@pytest.mark.parametrize("shared", [False, True])
def test_simulated_trials_get_the_weights_of_a_real_analysis(terms, shared):
    score = Propensity(terms, trim=0.02)
    plan = pickle.loads(cloudpickle.dumps(model_of(score).case_weights))
    current = [people(n, 0, n) for n in (100, 90, 110)]
    current[1]["stage"] = "I"
    history = [HISTORY] if shared else [people(m, 0.3, m, [0]) for m in (150, 160, 140)]
    found, failed = plan.for_trials(stack(current), {"historical": stack(history)})
    assert failed.tolist() == [False, True, False] and np.isfinite(found["historical"]).all()
    for trial in (0, 2):
        expected = weights(score, current[trial], history[0 if shared else trial])
        np.testing.assert_allclose(found["historical"][trial, : len(expected)], expected, rtol=1e-6)
        assert not found["historical"][trial, len(expected) :].any()


def test_simulated_trials_take_a_column_or_numbers():
    current, history = stack([CURRENT, CURRENT]), stack([HISTORY, HISTORY[:150]])
    found, failed = model_of("w").case_weights.for_trials(current, {"historical": history})
    np.testing.assert_array_equal(found["historical"][1], HISTORY["w"] * (HISTORY.index < 150))
    assert not failed.any()
    numbers = model_of(HISTORY["w"]).case_weights
    found, _ = numbers.for_trials(current, {"historical": stack([HISTORY])})
    np.testing.assert_array_equal(found["historical"], [HISTORY["w"]])
    with pytest.raises(ValueError, match="another length"):
        numbers.for_trials(current, {"historical": history})


def test_the_fit_needs_under_four_times_the_memory_of_its_design():
    rng = np.random.default_rng(0)
    is_current = np.arange(100_000) < 500
    X = rng.normal(size=(1, 100_000, 10)) + 0.2 * is_current[:, None]
    tracemalloc.start()
    failed = log_odds(X, is_current, np.ones((1, 100_000)))[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not failed.any() and peak < 4 * X.nbytes
