"""Rules that planning must obey whatever the answer, for every method and family."""

from itertools import cycle, islice

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

SUCCESS = planning.Success("t", threshold=0.8)
FEW = {"n_trials": 2, "progressbar": False}
METHODS = list(cases.methods("gaussian"))
# `Normalized` takes one study.
SEVERAL = [method for method in METHODS if "normalized" not in method]
LONG = ("empirical", "normalized", "robust normalized")
BY_STUDY = ["fixed", "ppdcpp", "pointwise", "empirical", "cpp", "elastic", "test"]


def pairs(methods, start):
    """Every family once in the quick tests, and every method on two families in the slow ones.

    Each property starts elsewhere in the lists, so that together they try most pairs.
    """
    usual = [m for m in methods if m not in LONG and not cases.is_refused("gamma", m)]
    quick = list(zip(cases.ARRAY_FAMILIES, islice(cycle(usual), start, None), strict=False))
    chosen = list(quick)
    for number, method in enumerate(methods, start):
        families = [f for f in cases.ARRAY_FAMILIES if not cases.is_refused(f, method)]
        chosen += [(families[(number + step) % len(families)], method) for step in (0, 4)]
    slow = [pytest.mark.slow, pytest.mark.longest]
    cells = [pytest.param(*p, marks=[] if p in quick else slow) for p in dict.fromkeys(chosen)]
    return pytest.mark.parametrize(("family", "method"), cells)


def data(family):
    """Two arms, and two studies that differ a little."""
    rng = np.random.default_rng(1)
    current = cases.arm_frame(family, rng, np.arange(60) % 2)
    return current, {
        name: cases.arm_frame(family, rng, np.zeros(size, int), shift)
        for name, size, shift in [("a", 60, 0.2), ("b", 50, -0.2)]
    }


def model_of(family, current, history, rule, **settings):
    formula = settings.pop("formula", cases.formula(family))
    return quiet(formula, current, history, rule, **cases.settings(family), **settings)


def run(model, rules=None, scenarios=None, **settings):
    """Trials like the model's, under its own rule unless there are others."""
    arguments = model.formula, planning.like(model, "t"), scenarios or {"effect": 0.4}
    given = {} if rules is None else {"rules": rules}
    result = planning.simulate(*arguments, success=SUCCESS, **given, **FEW, **settings)
    assert not result["n_failed"].any()
    return result.isel(rule=-1, drop=True) if rules is None else result


def assert_same_posteriors(first, second, tolerance=1e-5, unit=1):
    """To within a share of the posterior SD. `unit` is that of the second's effect."""
    for name in ("bias", "sd"):
        assert np.all(np.abs(first[name] - second[name] / unit) < tolerance * first["sd"]), name


# Where the same posterior is sampled along other axes, 1,024 points differ by up to this many SDs.
SAMPLING = 0.05


@pairs(METHODS, 0)
def test_the_order_of_scenarios_and_of_rules_does_not_matter(family, method):
    current, history = data(family)
    rule = cases.methods(family)[method]
    model = model_of(family, current, history["a"], "pool")
    forward = run(model, {"one": rule, "other": 0.7}, {"drift": [-0.3, 0.5], "effect": 0.4})
    backward = run(model, {"other": 0.7, "one": rule}, {"effect": 0.4, "drift": [0.5, -0.3]})
    xr.testing.assert_allclose(backward.reindex_like(forward), forward, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("family", cases.ARRAY_FAMILIES)
def test_a_scenario_gives_what_it_gives_alone_beside_others_of_any_kind(family):
    def trial(rng, kind):
        arms = np.ones(40, int) if kind == "single arm" else np.arange(40) % 2
        studies = range(2 if kind == "two studies" else 1)
        history = [cases.arm_frame(family, rng, np.zeros(30, int)) for _ in studies]
        return cases.arm_frame(family, rng, arms), history

    def simulate(kinds):
        settings = {"truth": {"t": 0.4}, "success": SUCCESS, **cases.settings(family), **FEW}
        return planning.simulate(cases.formula(family), trial, {"kind": kinds}, [0.5], **settings)

    kinds = ["two arms", "single arm", "two studies"]
    together = simulate(kinds)
    assert not together["n_failed"].any()
    xr.testing.assert_allclose(together, xr.concat([simulate([kind]) for kind in kinds], "kind"))


@pytest.mark.filterwarnings("ignore:Some analyses failed")
@pytest.mark.parametrize(
    ("trial", "family", "scenarios"),
    [
        (planning.binary_trial(n=20, m=20), "bernoulli", {"rate": [0, 0.4, 1]}),
        (planning.count_trial(n=20, m=20), "poisson", {"rate": [0, 2]}),
        (planning.survival_trial(n=30, m=30, accrual=0), "weibull", {"date": [1e-4, 20]}),
    ],
    ids=["risks", "rates", "dates"],
)
def test_a_scenario_with_no_events_spoils_no_other(trial, family, scenarios):
    formula = f"{'Surv(time, event)' if family == 'weibull' else 'y'} ~ treatment"
    ((name, values),) = scenarios.items()
    forward, backward, alone = (
        planning.simulate(formula, trial, {name: listed}, family=family, **FEW)
        for listed in (values, values[::-1], values[1:2])
    )
    xr.testing.assert_allclose(backward.reindex_like(forward), forward)
    xr.testing.assert_allclose(forward["alpha"].isel({name: [1]}), alone["alpha"])


@pairs(SEVERAL, 1)
def test_the_order_of_studies_does_not_matter(family, method):
    current, history = data(family)
    rule = cases.methods(family)[method]
    forward, backward = (
        run(model_of(family, current, dict(studies), rule))
        for studies in (history.items(), reversed(history.items()))
    )
    assert_same_posteriors(forward, backward, SAMPLING)


@pytest.mark.parametrize("wrap", [lambda rule: rule, pp.Robust], ids=["alone", "robust"])
@pairs(BY_STUDY, 2)
def test_a_study_of_weight_zero_changes_nothing(family, method, wrap):
    current, history = data(family)
    rule, other = cases.methods(family)[method], cases.trial(family, shift=1, seed=2)[0]
    other["y"] = other["y"].clip(upper=current["y"].max())
    without = model_of(family, current, history["a"], wrap(rule))
    beside = model_of(
        family, current, {"off": other, "a": history["a"]}, wrap({"off": 0, "a": rule})
    )
    assert_same_posteriors(run(without), run(beside), SAMPLING)
    first, second = (planning.like(model, "t") for model in (without, beside))
    assert first.scenarios == second.scenarios
    np.testing.assert_allclose(first.population.eta, second.population.eta, atol=1e-8)
    np.testing.assert_allclose(first.population.shape, second.population.shape, atol=1e-8)


@pairs(METHODS, 3)
def test_repeating_a_setting_of_the_model_changes_nothing(family, method):
    current, history = data(family)
    history = history if method in SEVERAL else {"a": history["a"]}
    rule, priors = cases.methods(family)[method], {"t": bmb.Prior("Normal", mu=0, sigma=0.3)}
    model = model_of(family, current, history, rule, priors=priors, case_weights={"a": 0.5})
    expected = run(model)
    for repeated in [
        {"family": family, "historical": history},
        {"link": model.analysis.spec.link, "priors": priors, "case_weights": {"a": 0.5}},
    ]:
        xr.testing.assert_allclose(run(model, **repeated), expected)


@pairs([method for method in METHODS if method != "none"], 5)
def test_a_robust_mixture_with_no_vague_part_is_its_rule(family, method):
    current, history = data(family)
    history = history if method in SEVERAL else history["a"]
    rule = cases.methods(family)[method]
    plain, mixed = (
        run(model_of(family, current, history, borrow)) for borrow in (rule, pp.Robust(rule, 0))
    )
    assert_same_posteriors(plain, mixed)


@pytest.mark.parametrize(
    ("family", "column"),
    [
        ("gaussian", "y"),
        ("gamma", "y"),
        *((family, "y") for family in cases.TIMES),
        ("poisson", "years"),
        ("negativebinomial", "years"),
    ],
)
@pytest.mark.parametrize("method", ["ppdcpp", "commensurate"])
def test_the_unit_of_the_outcome_or_the_exposure_does_not_matter(family, column, method):
    """Under flat priors, or priors that scale with the data, and with a look."""
    current, history = data(family)
    formula = cases.formula(family, "t + x" + " + offset(log(years))" * (column == "years"))
    looks = [planning.Look(0.6, planning.Success("t", threshold=0.7))]

    def in_units(factor):
        def scaled(frame):
            frame = frame.assign(years=np.resize([0.8, 1.2, 1], len(frame)))
            return frame.assign(**{column: factor * frame[column]})

        unit = factor if family == "gaussian" else 1
        rule = pp.Commensurate(sd=0.2 * unit) if method == "commensurate" else method
        priors = None if family in ("gaussian", "piecewise_exponential") else "reference"
        studies = {name: scaled(frame) for name, frame in history.items()}
        model = model_of(family, scaled(current), studies, rule, formula=formula, priors=priors)
        return run(model, scenarios={"effect": 0.4 * unit, "drift": 0.1 * unit}, looks=looks), unit

    (plain, _), (other, unit) = in_units(1), in_units(30)
    assert_same_posteriors(plain, other, 1e-3, unit)
    np.testing.assert_allclose(other["alpha"], plain["alpha"], atol=1e-3)


def test_the_unit_of_time_of_a_ready_trial_does_not_matter():
    def in_units(k):
        times = {"cuts": [6 * k, 20 * k], "accrual": 12 * k, "historical_date": 25 * k}
        rates = {"hazards": [0.1 / k, 0.03 / k, 0], "dropout": 0.005 / k}
        trial = planning.survival_trial(n=50, m=60, events=40, **times, **rates)
        family, success = pp.PiecewiseExponential(cuts=[6 * k]), planning.Success("treatment")
        settings = {"family": family, "looks": [planning.Look(0.5, success)], **FEW}
        return planning.simulate("Surv(time, event) ~ treatment", trial, **settings)

    assert_same_posteriors(in_units(1), in_units(30.4), 1e-3)


HISTORY = {
    name: pd.DataFrame({"y": [events], "trials": 40, "treatment": 0})
    for name, events in [("used", 12), ("off", 35)]
}
EXACT = {"success": planning.Success("treatment", threshold=0.9), "family": "binomial"}


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    "wrap",
    [lambda rule: rule, pp.Robust, lambda rule: pp.SAM(rule, 0.2)],
    ids=["", "Robust", "SAM"],
)
def test_every_search_takes_a_mapping_by_study_and_ignores_a_study_of_weight_zero(wrap):
    design = "p(y, trials) ~ treatment", planning.binary_trial(n=12)
    scenarios = {"null": {"drift": [0.1, 0]}, "alternative": {"effect": 0.4}}

    def figures(rule, history):
        settings = {"historical": history, "progressbar": False, **EXACT}
        power = planning.simulate(*design, {"effect": 0.4}, [rule, "none"], **settings)["p_success"]
        candidates = [pp.Calibration(k1=0.03, k2=0.4)]
        plan = planning.calibrate(
            *design, **scenarios, max_type1_error=0.5, rule=rule, candidates=candidates, **settings
        )
        size = planning.sample_size(
            *design, {"effect": 0.5}, rule=rule, n_range=(6, 14), power=0.93, **settings
        )
        return [*power.to_numpy(), plan.type1_error, plan.power, size["sample_size"].item()]

    by_study = figures(wrap({"off": "none", "used": "ppdcpp"}), HISTORY)
    assert by_study == pytest.approx(figures(wrap("ppdcpp"), HISTORY["used"]), abs=1e-6)


def test_a_mapping_by_study_in_place_of_the_list_is_not_silently_read_as_labels():
    design = "p(y, trials) ~ treatment", planning.binary_trial(n=5), None
    rules, settings = {"used": 0.5, "off": 0}, {"historical": HISTORY, **EXACT}
    with pytest.warns(pp.BorrowingWarning, match=r"read as labels.*rules=\[\{"):
        planning.simulate(*design, rules, **settings)
    result = planning.simulate(*design, [rules, np.array([0.5, 0])], **settings)
    assert result["alpha"].to_numpy() == pytest.approx(0.25)
    assert result["rule"].to_numpy().tolist() == [
        "{used: fixed at 0.5, off: none}",
        "fixed, row by row",
    ]
