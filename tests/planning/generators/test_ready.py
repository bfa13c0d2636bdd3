"""The ready generators with a single arm, and with a user's own columns and labels."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import counts_frame, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import Estimand, planning
from bambi_ppdcpp.planning import Look, Success

pytestmark = pytest.mark.filterwarnings("error::bambi_ppdcpp.BorrowingWarning")
TOTALS = pd.DataFrame({"y": [15], "trials": 50, "treatment": 0})
BETTER = Success(Estimand("treatment"), threshold=0.9)


def simulate(*args, **kwargs):
    return planning.simulate(*args, progressbar=False, **kwargs)


@pytest.mark.parametrize("name", ["normal", "binary", "count", "survival"])
def test_a_single_arm_has_only_treated_patients(name):
    make = getattr(planning, f"{name}_trial")
    current, historical = make(n=7, m=9, single_arm=True)(np.random.default_rng(0), 2)
    assert current["treatment"].tolist() == [1] * 7 and historical["treatment"].tolist() == [0] * 9
    with pytest.raises(TypeError, match="True or False"):
        make(single_arm="yes")


def test_the_drift_of_a_single_arm_is_its_bias():
    result = simulate(
        "y ~ treatment",
        planning.normal_trial(n=25, m=100, effect=0.3, drift=0.2),
        {"single_arm": [False, True]},
        ["pool"],
        success=Success("treatment"),
        priors="reference",
        known_sigma=1,
    ).squeeze()
    bias, sd = np.array([0.2 * 100 / 125, 0.2]), np.sqrt(1 / 25 + 1 / np.array([125, 100]))
    power = stats.norm.sf(stats.norm.ppf(0.975) - (0.3 + bias) / sd)
    np.testing.assert_allclose(result["sd"], sd)
    assert np.all(abs(result["bias"] - bias) < 4 * result["bias_mcse"])
    assert np.all(abs(result["p_success"] - power) < 4 * result["p_success_mcse"])
    with pytest.raises(ValueError, match="single-arm"):
        simulate("y ~ treatment", planning.normal_trial(single_arm=True))


@pytest.mark.slow
def test_a_single_binary_arm_is_exact_with_an_interim_analysis():
    result = simulate(
        "p(y, trials) ~ 0 + C(treatment)",
        planning.binary_trial(n=30, effect=0.15, drift=0.05, single_arm=True),
        rules=["pool"],
        success=BETTER,
        looks=[Look(0.5, futility=Success(BETTER.var_name, direction="less", threshold=0.5))],
        historical=TOTALS,
        family="binomial",
        priors={"C(treatment)": bmb.Prior("Logistic", mu=0, s=1)},
    )
    control = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, 16, 36)

    def better(events, n):
        return stats.beta.sf(control, 1 + events[:, None], 1 + n - events[:, None]).mean(axis=1)

    half = stats.binom.pmf(np.arange(16), 15, 0.5)
    continues = half * (better(np.arange(16), 15) > 0.5)
    power = np.convolve(continues, half) @ (better(np.arange(31), 30) >= 0.9)
    assert (result.attrs["method"], result["p_success_mcse"]) == ("exact", 0)
    assert result["p_success"].item() == pytest.approx(power, abs=1e-7)
    assert result["expected_n"].item() == pytest.approx(15 + 15 * continues.sum())
    assert result["n_borrowed"].item() == pytest.approx(50)


@pytest.mark.parametrize("rule", [0.5, pytest.param(pp.MetaAnalytic(), marks=pytest.mark.slow)])
def test_an_exact_single_arm_is_the_sum_of_its_real_analyses(rule):
    history, options = counts_frame(12, 40, treatment=0), {"family": "bernoulli"}
    trial = planning.binary_trial(n=3, effect=0.2, single_arm=True)
    result = simulate(
        "y ~ treatment", trial, None, [rule], success=BETTER, historical=history, **options
    )
    models = [
        quiet("y ~ treatment", counts_frame(events, 3, treatment=1), history, rule, **options)
        for events in range(4)
    ]
    mass = stats.binom.pmf(np.arange(4), 3, 0.5)
    tables = np.array([pp.estimate(model, BETTER.var_name).iloc[-1] for model in models])
    mean, sd, lower, upper = mass @ tables
    ours = [result[name].item() for name in ("bias", "sd", "width")]
    assert ours == pytest.approx([mean - 0.2, sd, upper - lower], abs=2e-3)
    gained = mass @ [pp.summarize(model)["n_borrowed"].item() for model in models]
    assert result["n_borrowed"].item() == pytest.approx(gained, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "trial", "family", "estimand"),
    [
        ("y ~ treatment", planning.count_trial, "poisson", Estimand("treatment", scale="ratio")),
        (
            "Surv(time, event) ~ treatment",
            planning.survival_trial,
            "piecewise_exponential",
            Estimand("treatment", of="survival", time=12),
        ),
    ],
)
def test_a_single_arm_with_no_drift_has_its_coverage(formula, trial, family, estimand):
    options = {"success": Success(estimand), "family": family, "n_trials": 600}
    result = simulate(formula, trial(n=80, single_arm=True), None, ["pool"], **options)
    assert abs(result["coverage"] - 0.95) < 4 * result["coverage_mcse"]


rng = np.random.default_rng(0)
PATIENTS = counts_frame(12, 40, treatment=0)
TIMES = pd.DataFrame({"time": rng.exponential(17, 40), "event": np.arange(40) % 4 > 0}).astype(
    {"event": int}
)
TIMES["treatment"] = 0
COUNTS = pd.DataFrame({"y": rng.poisson(3, 40), "treatment": 0})
LABELS = PATIENTS["y"].map({0: "failure", 1: "cure"})
PLAIN = {
    "binomial": ("p(y, trials) ~ treatment", planning.binary_trial(n=8, effect=0.2), TOTALS),
    "bernoulli": ("y ~ treatment", planning.binary_trial(n=8, effect=0.2), PATIENTS),
    "gaussian": ("y ~ treatment", planning.normal_trial(mean=3, effect=0.5), COUNTS),
    "poisson": ("y ~ treatment", planning.count_trial(effect=1), COUNTS),
    "exponential": (
        "Surv(time, event) ~ treatment",
        planning.survival_trial(n=30, hazard_ratio=0.6),
        TIMES,
    ),
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("family", "formula", "columns", "name", "label"),
    [
        (
            "binomial",
            "p(r, n) ~ arm",
            {"r": [15], "n": 50, "arm": "vehicle"},
            "arm",
            "arm[treated]",
        ),
        ("bernoulli", "y['cure'] ~ rx", {"y": LABELS, "rx": "placebo"}, "rx[drug]", "rx[drug]"),
        (
            "exponential",
            "Surv(AVAL, CNSR == 0) ~ TRTP",
            {
                "AVAL": TIMES["time"],
                "CNSR": 1 - TIMES["event"],
                "TRTP": pd.Categorical(["SOC"] * 40, ["Active", "SOC"]),
            },
            "TRTP",
            "TRTP[Active]",
        ),
        (
            "gaussian",
            "change ~ treated",
            {"change": COUNTS["y"], "treated": False},
            "treated",
            None,
        ),
        pytest.param(
            "poisson",
            "falls ~ group + offset(log(years))",
            {"falls": COUNTS["y"], "group": 2, "years": 1},
            "group",
            None,
            marks=slow,
        ),
        pytest.param(
            "bernoulli",
            "result ~ treatment",
            {"result": LABELS, "treatment": "x"},
            "treatment",
            "treatment[treated]",
            marks=slow,
        ),
        pytest.param(
            "exponential",
            "censored(months, status) ~ arm",
            {
                "months": TIMES["time"],
                "status": np.where(TIMES["event"], "none", "right"),
                "arm": 0,
            },
            "arm",
            None,
            marks=slow,
        ),
    ],
)
def test_own_columns_give_the_results_of_the_generators(family, formula, columns, name, label):
    plain_formula, trial, plain_history = PLAIN[family]
    options = {"rules": [0.5], "family": family, "n_trials": 16}
    # Bambi's default prior on a logit is not the same for a factor as for a number.
    options["priors"] = {"common": bmb.Prior("Normal", mu=0, sigma=2)}
    history = pd.DataFrame(columns)
    before = history.copy()

    def run(formula, name, history):
        look = Look(0.6, futility=Success(name, direction="less", threshold=0.9))
        return simulate(
            formula, trial, success=Success(name), looks=[look], historical=history, **options
        )

    ours, expected = run(formula, name, history), run(plain_formula, "treatment", plain_history)
    assert ours["parameter"].item() == (label or name)
    assert ours.attrs["method"] == expected.attrs["method"]
    for measure in ("p_success", "bias", "sd", "expected_n"):
        np.testing.assert_allclose(ours[measure], expected[measure], atol=1e-6, err_msg=measure)
    pd.testing.assert_frame_equal(history, before)


def test_an_estimand_names_the_treated_arm_and_the_history_the_control():
    history = pd.DataFrame({"change": COUNTS["y"], "arm": "placebo"})
    trial = planning.normal_trial(mean=COUNTS["y"].mean(), effect=2)

    def run(levels, history=history, formula="change ~ arm"):
        options = {"historical": history, "priors": "reference", "n_trials": 50}
        return simulate(
            formula, trial, None, [0.5], success=Success(Estimand("arm", levels)), **options
        )

    forwards, backwards = run(("placebo", "drug")), run(("drug", "placebo"))
    assert (forwards["p_success"], backwards["p_success"]) == (1, 0)
    assert forwards["bias"].item() == pytest.approx(-backwards["bias"].item())
    assert abs(forwards["bias"]) < 4 * forwards["bias_mcse"]
    with pytest.raises(ValueError, match="'plcbo', which is not one of its levels"):
        run(("plcbo", "drug"))
    with pytest.raises(ValueError, match="cannot supply all of 'arm', 'age'.*`planning.like`"):
        run(None, history.assign(age=1), "change ~ arm + age")

    both = history.assign(arm=["placebo", "drug"] * 20)
    with pytest.raises(ValueError, match="which is the control.*pd.Categorical"):
        run(None, both)
    declared = both.assign(arm=pd.Categorical(both["arm"], ["placebo", "drug"], ordered=True))
    assert run(None, declared)["bias"].item() == run(("placebo", "drug"), both)["bias"].item()
