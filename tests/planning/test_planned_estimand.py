"""Estimands in simulated trials, their true values, and the measures under a design prior."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import Estimand, planning
from bambi_ppdcpp.planning import Look, Success
from bambi_ppdcpp.planning.exact.outcomes import OutcomeTable
from bambi_ppdcpp.planning.simulate import Simulator

pytestmark = pytest.mark.filterwarnings("error::bambi_ppdcpp.BorrowingWarning")
DIFFERENCE = Estimand("treatment")
HISTORY = pd.DataFrame({"y": [15], "trials": 50, "treatment": 0})
SURVIVAL = "Surv(time, event) ~ treatment"


def simulate(*args, **kwargs):
    return planning.simulate(*args, progressbar=False, **kwargs)


def assert_within_error(result, name, expected):
    assert np.all(np.abs(result[name] - expected) < 4 * result[f"{name}_mcse"]), result[name].values


def test_a_difference_in_normal_means_is_the_coefficient():
    trial, options = planning.normal_trial(effect=0.4), {"n_trials": 300, "priors": "reference"}
    ours, coefficient = (
        simulate("y ~ treatment", trial, success=Success(name, 0.1), **options)
        for name in (DIFFERENCE, "treatment")
    )
    assert ours["parameter"].values.tolist() == ["mean difference by treatment"]
    for name in coefficient:
        np.testing.assert_allclose(ours[name], coefficient[name], err_msg=name)


def replay(frames):
    """A generator that always gives this trial."""
    return lambda rng: frames


@pytest.mark.parametrize(
    ("family", "terms", "estimand"),
    [
        ("binomial", "t * x", Estimand("t", scale="ratio", at={"x": 0.5})),
        ("piecewise_exponential", "t + x", Estimand("t", of="rmst", time=1.5)),
        ("poisson", "t + scale(x)", Estimand("x", (-1, 1))),
    ],
)
def test_a_simulated_trial_has_the_estimate_of_its_own_model(family, terms, estimand):
    frames, formula = cases.trial(family), cases.formula(family, terms)
    expected = pp.estimate(quiet(formula, *frames, 0.5, family=family), estimand).iloc[-1]
    options = {"truth": {estimand: 0}, "family": family, "n_trials": 8}
    result = simulate(formula, replay(frames), None, [0.5], **options).squeeze()
    ours = [result[name].item() for name in ("bias", "sd", "width")]
    width = expected["upper"] - expected["lower"]
    assert ours == pytest.approx([*expected[:2], width], abs=0.06 * expected["sd"])


def varied_trials():
    """Trials of different sizes, some of which lack a level."""
    rng, trials = np.random.default_rng(0), []
    for n, arms in [(30, "abc"), (30, "cba"), (24, "abc"), (30, "bc"), (30, "ab")]:
        frame = pd.DataFrame({"arm": np.resize(list(arms), n), "x": rng.normal(size=n)})
        trials.append(frame.assign(y=rng.normal(frame["x"] * (frame["arm"] == "c"))))
    return trials


@pytest.mark.parametrize("x", ["x", pytest.param("center(x)", marks=pytest.mark.slow)])
def test_trials_of_one_batch_keep_their_own_covariates_and_levels(x):
    """With `center`, each trial takes a model of its own."""
    trials, estimand = varied_trials(), Estimand("arm", ("b", "c"))
    history, formula = trials[0].query("arm == 'b'"), f"y ~ arm * {x}"
    chosen = []

    def generator(rng, n_trials):
        picks = rng.integers(len(trials), size=n_trials)
        chosen[:] = picks if n_trials == 12 else chosen
        padded = [trials[k].reindex(range(30)) for k in picks]
        columns = {name: np.array([f[name].ffill() for f in padded]) for name in trials[0]}
        return columns | {"y": np.ma.masked_invalid([frame["y"] for frame in padded])}

    options = {"historical": history, "priors": "reference", "n_trials": 12, "random_seed": 3}
    with pytest.warns(pp.BorrowingWarning, match="lack a level|not one of its levels"):
        result = simulate(formula, generator, None, [0.5], truth={estimand: 0}, **options)
    assert set(chosen) == set(range(5))
    models = [quiet(formula, frame, history, 0.5, priors="reference") for frame in trials[:4]]
    means = [pp.estimate(model, estimand)["mean"].iloc[-1] for model in models]
    assert result["n_failed"].item() == chosen.count(4)
    assert result["bias"].item() == pytest.approx(np.mean([means[k] for k in chosen if k < 4]))


@pytest.mark.parametrize(
    "scale",
    ["difference", *(pytest.param(s, marks=pytest.mark.slow) for s in ("ratio", "odds_ratio"))],
)
def test_exact_results_are_those_of_two_beta_posteriors(scale, monkeypatch):
    seen, analyse = [], OutcomeTable.analyse

    def record(table, method):
        seen.append((table.outcomes, analyse(table, method)))
        return seen[-1][1]

    monkeypatch.setattr(OutcomeTable, "analyse", record)
    estimand = Estimand("treatment", scale=scale)
    result = simulate(
        "p(y, trials) ~ 0 + C(treatment)",
        planning.binary_trial(n=12, rate=0.3, effect=0.25),
        rules=["pool"],
        success=Success(estimand),
        historical=HISTORY,
        family="binomial",
        priors={"C(treatment)": bmb.Prior("Logistic", mu=0, s=1)},
    )
    ((outcomes, estimates),) = seen
    risk = (np.arange(4000) + 0.5) / 4000
    control = stats.beta.pdf(risk, 16 + outcomes.control[:, None], 48 - outcomes.control[:, None])
    treated = stats.beta(1 + outcomes.treated[:, None], 13 - outcomes.treated[:, None])

    def cdf(limit):
        by_scale = {"difference": risk + limit, "ratio": risk * limit}
        highest = by_scale.get(scale, risk * limit / (1 - risk + risk * limit))
        return np.mean(control * treated.cdf(highest), axis=1)

    np.testing.assert_allclose(cdf(estimates.lower), 0.025, atol=2e-4)
    np.testing.assert_allclose(cdf(estimates.upper), 0.975, atol=2e-4)
    mass = stats.binom.pmf(outcomes.control, 12, 0.3) * stats.binom.pmf(outcomes.treated, 12, 0.55)
    truth = {"difference": 0.25, "ratio": 0.55 / 0.3, "odds_ratio": 0.55 / 0.45 / (3 / 7)}[scale]
    covered = np.abs(cdf(truth) - 0.5) <= 0.475
    assert result["coverage"].item() == pytest.approx(mass @ covered, abs=1e-6)
    succeeds = cdf(estimand.no_effect) <= 0.025
    assert result["p_success"].item() == pytest.approx(mass @ succeeds, abs=1e-6)
    if scale == "difference":
        mean = treated.mean()[:, 0] - (16 + outcomes.control) / 64
        assert result["bias"].item() == pytest.approx(mass @ mean - truth, abs=1e-6)
        assert result["bias_mcse"] == 0


def true_values(generator, formula, estimands, scenario, **options):
    """What a run takes as the truth."""
    success = [Success(estimand) for estimand in estimands]
    simulator = Simulator(formula, generator, success=success, n_trials=1, **options)
    _, (plan,) = simulator.prepare(scenario, {"rule": 0.5})
    return plan.truth.at(scenario)


def test_the_ready_generators_know_the_truth():
    backwards = Estimand("treatment", (1, 0), scale="ratio")
    truth = true_values(
        planning.count_trial(rate=3),
        "y ~ treatment",
        [DIFFERENCE, backwards],
        {"drift": 1, "effect": -2},
        family="poisson",
    )
    assert truth == {DIFFERENCE: -2, backwards: 2}
    assert not true_values(planning.normal_trial(mean=9), "log(y) ~ treatment", [DIFFERENCE], {})

    def survival(t, ratio):
        return np.exp(-1.5 * ratio * (0.1 * min(t, 5) + 0.03 * np.clip(t - 5, 0, 5)))

    rmst, landmark = (Estimand("treatment", of=of, time=12) for of in ("rmst", "survival"))
    truth = true_values(
        planning.survival_trial(hazards=[0.1, 0.03, 0], cuts=[5, 10], date=30),
        SURVIVAL,
        [rmst, landmark, DIFFERENCE],  # a cure has no mean
        {"drift": np.log(1.5), "hazard_ratio": 0.6},
        family="weibull",
    )
    area = integrate.quad(lambda t: survival(t, 0.6) - survival(t, 1), 0, 12, points=[5, 10])[0]
    assert truth == pytest.approx({rmst: area, landmark: survival(12, 0.6) - survival(12, 1)})


@pytest.mark.parametrize(
    ("family", "terms", "estimand", "effect"),
    [
        ("bernoulli", "t * x", Estimand("t"), 0.2),
        ("bernoulli", "0 + C(t) + x", Estimand("t", (1, 0), scale="ratio"), 0.7),
        ("piecewise_exponential", "t + x", Estimand("t", of="rmst", time=1.5), 0.25),
    ],
)
def test_like_draws_trials_whose_estimand_is_the_effect(family, terms, estimand, effect):
    """The same patients are in both arms, so the difference between the arms is the estimand."""
    current, historical = cases.trial(family)
    current["x"] = current["x"].to_numpy()[::2].repeat(2)
    model = quiet(cases.formula(family, terms), current, historical, 0.5, family=family)
    generator = planning.like(model, estimand)
    uniform = np.tile((np.arange(20_000)[:, None] + 0.5) / 20_000, 120)

    def by_arm(generator, effect):
        y = np.minimum(generator.draw(effect, 0.3, uniform), estimand.time or np.inf)
        return y.mean(axis=0).reshape(-1, 2).mean(axis=0)

    control, treated = by_arm(generator, effect)
    drawn = control / treated if estimand.is_ratio else treated - control
    assert drawn == pytest.approx(effect, abs=1e-3)
    assert control == pytest.approx(by_arm(generator, estimand.no_effect)[0])
    assert generator.scenarios["effect"] == estimand.no_effect
    truth = true_values(generator, model.formula, [estimand], {"effect": effect, "drift": 0.3})
    assert truth == pytest.approx({estimand: effect})


def test_like_refuses_an_effect_that_cannot_be():
    model = quiet("y ~ t + x", *cases.trial("bernoulli"), 0.5, family="bernoulli")
    for estimand, effect, message in [
        (Estimand("t"), 0.9, "no treatment can give.*smaller `effect`"),
        (Estimand("t", scale="ratio"), 0, "the ratio itself"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulate(model.formula, planning.like(model, estimand), {"effect": effect})


@pytest.mark.slow
def test_a_time_beyond_the_follow_up():
    trial = planning.survival_trial(n=40, m=40, accrual=6, date=24)
    options = {"family": "exponential", "n_trials": 16, "rules": [0.5]}
    with pytest.raises(ValueError, match="beyond the follow-up.*at most 2[34]"):
        simulate(
            SURVIVAL, trial, success=Success(Estimand("treatment", of="rmst", time=30)), **options
        )
    success = Success(Estimand("treatment", of="rmst", time=18))
    with pytest.warns(pp.BorrowingWarning, match="beyond the follow-up"):
        result = simulate(SURVIVAL, trial, {"date": [12, 24]}, success=success, **options)
    assert result["n_failed"].values.tolist() == [[16, 0]]
    # An interim analysis that does not use the estimand is not held to its time.
    look = Look(0.3, futility=Success("treatment", direction="less", threshold=0.9))
    result = simulate(SURVIVAL, trial, success=success, looks=[look], **options)
    assert result["n_failed"] == 0 and result.sizes["parameter"] == 2
    ax = pp.plot_operating_characteristics(
        result, "p_stop_futility", coords={"parameter": success.var_name}
    )
    assert ax.has_data()


@pytest.mark.slow
def test_calibrate_and_sample_size_take_an_estimand():
    trial, options = planning.normal_trial(), {"priors": "reference", "n_trials": 200}
    sizes, plans = [], []
    for name in (DIFFERENCE, "treatment"):
        options["success"] = Success(name)
        size = planning.sample_size("y ~ treatment", trial, {"effect": 0.9}, rule=0.5, **options)
        sizes.append(size["sample_size"].item())
        scenarios = {"null": {"drift": [0, 0.3]}, "alternative": {"effect": 0.5}}
        plan = planning.calibrate(
            "y ~ treatment", trial, **scenarios, candidates=[0.1, 1], max_type1_error=0.1, **options
        )
        plans.append(str(plan))
    assert sizes[0] == sizes[1] and plans[0] == plans[1]


class Mixture:
    """A design prior with the methods of a frozen SciPy distribution, and no `dist`."""

    def rvs(self, size, random_state):
        return random_state.normal(0.2, 0.3, size)

    def ppf(self, q):
        return stats.norm.ppf(q, 0.2, 0.3)

    def __repr__(self):
        return "Mixture()"


@pytest.mark.parametrize(("quantity", "side"), [("treatment", 1), (DIFFERENCE, -1)])
def test_false_positives_under_a_design_prior(quantity, side):
    reference, standard_error = 0.1, np.sqrt(2 / 10)
    result = simulate(
        "y ~ treatment",
        planning.normal_trial(n=10, m=2),
        {"effect": [reference, Mixture()]},
        ["none"],
        success=Success(quantity, reference, "greater" if side > 0 else "less", 0.8),
        priors="reference",
        known_sigma=1,
        n_trials=3000,
    ).squeeze()

    def joint(distance):  # the density of a true distance beyond the reference, and success
        power = special.ndtr(distance / standard_error - special.ndtri(0.8))
        return power * stats.norm.pdf(reference + side * distance, 0.2, 0.3)

    false, true = (integrate.quad(joint, *limits)[0] for limits in [(-5, 0), (0, 5)])
    assured = result.sel(effect="Mixture()")
    assert_within_error(assured, "p_success", false + true)
    assert_within_error(assured, "p_false_positive", false)
    assert_within_error(assured, "p_benefit_given_success", true / (false + true))
    assert assured["p_benefit_given_success_mcse"] < 0.03
    null = result.isel(effect=0)
    assert null["p_false_positive"] == null["p_success"] and null["p_benefit_given_success"] == 0


def test_the_patients_gained_are_those_of_the_summary():
    frames = cases.trial("bernoulli", shift=0.3)
    rules = {"fixed": 0.25, "ppdcpp": "ppdcpp", "robust": pp.Robust("pool")}
    result = simulate("y ~ t", replay(frames), None, rules, family="bernoulli", n_trials=8)
    assert "p_false_positive" not in result
    expected = [
        pp.summarize(quiet("y ~ t", *frames, rule, family="bernoulli"))["n_borrowed"].item()
        for rule in rules.values()
    ]
    assert result["n_borrowed"].values.tolist() == pytest.approx(expected, rel=0.03)
    assert (result["n_borrowed"][0], result["n_borrowed_mcse"][0]) == (20, 0)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("case", ["risk", "adjusted risk", "rmst", "adjusted rmst"])
def test_intervals_have_their_coverage_without_borrowing(case):
    family = "bernoulli" if "risk" in case else "piecewise_exponential"
    if case == "risk":
        formula, trial, estimand = "y ~ treatment", planning.binary_trial(effect=0.15), DIFFERENCE
    elif case == "rmst":
        formula, trial = SURVIVAL, planning.survival_trial(hazard_ratio=0.7, m=20)
        estimand = Estimand("treatment", of="rmst", time=24)
    else:
        estimand = Estimand("t") if "risk" in case else Estimand("t", of="rmst", time=1.5)
        formula = cases.formula(family)
        model = quiet(formula, *cases.trial(family, n=200), "none", family=family)
        trial = planning.like(model, estimand)
    scenario = {"effect": 0.15} if "adjusted" in case else {}
    options = {"success": Success(estimand), "family": family, "n_trials": 1000}
    assert_within_error(simulate(formula, trial, scenario, ["none"], **options), "coverage", 0.95)
