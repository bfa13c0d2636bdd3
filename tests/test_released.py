"""What each release gave its users: its signatures, and for 0.1.0 their figures too.

Each record in `data/` was written by running this file as a script under that release. A figure
there changes only if it was wrong, and the changelog then says so.
"""

import inspect
import json
import warnings
from functools import reduce
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bambi_ppdcpp as pp
from bambi_ppdcpp import PowerPriorModel, datasets, planning

DATA = Path(__file__).parent / "data"
RECORDS = {"0.1.0": DATA / "released.json"}
RECORDS |= {version: DATA / f"released_{version}.json" for version in ("0.2.0", "0.3.0")}
FORMULA = "y ~ sex + age + vaccine"
COLUMNS = ["p_cm", "alpha", "alpha_min", "alpha_max", "n_comparable", "n_historical", "n_borrowed"]
SUCCESS = planning.Success("treatment")
pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")

CASES = {}


def case(name, function, atol=1e-9):
    """Figures that rest on posterior draws get an `atol`: their sampler is free to change."""
    CASES[name] = function, atol


def vaccine(*args, shift=0.45, priors="reference", **kwargs):
    current, historical = datasets.vaccine_trial()
    historical = historical.assign(y=historical["y"] + shift)
    return PowerPriorModel(FORMULA, current, historical, *args, priors=priors, **kwargs)


def arms(family, borrow):
    rng = np.random.default_rng(5)
    treated = np.repeat([0, 1], 100)
    if family == "bernoulli":
        y, old = np.arange(200) % 100 < 30 + 15 * treated, np.arange(120) < 50
    else:
        y, old = rng.poisson(3 + treated), rng.poisson(3.9, 120)
    current = pd.DataFrame({"y": y.astype(int), "treatment": treated})
    historical = pd.DataFrame({"y": old.astype(int), "treatment": 0})
    return PowerPriorModel("y ~ treatment", current, historical, borrow, family=family)


def table(model, columns=COLUMNS):
    summary = pp.summarize(model)
    return {name: summary[name].tolist() for name in columns}


def values(data, *names):
    return {name: data[name].to_numpy().tolist() for name in names}


class MatchCurrentSize:
    def weigh(self, comparison):
        assert isinstance(comparison, pp.Comparison)
        assert (comparison.study, comparison.family) == ("historical", "gaussian")
        assert comparison.current.X.shape == (1, 80, 4)
        assert comparison.comparable.sum() == 80
        old = comparison.historical
        assert np.all(old.offset == 0) and np.all(old.size == 1)
        return comparison.n / comparison.m / (1 + old.y.std(axis=1))


RULES = {
    "a number": 0.3,
    "one for each row": np.linspace(0, 1, 80),
    "own rule": MatchCurrentSize(),
    "both": pp.PPDCPP(statistic="both"),
    "calibrated": pp.PPDCPP(statistic="obs", calibration=pp.Calibration(k1=0.03, k2=0.2)),
    "clopper-pearson": pp.PPDCPP(calibration=pp.Calibration(tau=4, interval="clopper-pearson")),
    "CPP": pp.CPP(margin=0.8),
    "ElasticPP": pp.ElasticPP(margin=0.8),
    "TestThenPool": pp.TestThenPool(margin=0.9),
    "TestThenPool, narrow": pp.TestThenPool(margin=0.2),
}
NAMED = ["none", "pool", "ppdcpp", "ppdcpp-pw", "ppdcpp-thm-obs", "ppdcpp-pw-obs", "ppdcpp-pw-lik"]
for name, rule in (RULES | {name: name for name in NAMED}).items():
    case(name, lambda rule=rule: table(vaccine(rule), [*COLUMNS, "verdict"]))
for name, rule in {
    "EmpiricalBayes": pp.EmpiricalBayes(),
    "Normalized": pp.Normalized(2, 1),
}.items():
    # These two search or integrate over α numerically.
    case(name, lambda rule=rule: table(vaccine(rule, priors=None), ["alpha"]), atol=2e-3)
    for family in ("bernoulli", "poisson"):
        case(f"{name}, {family}", lambda a=(family, rule): table(arms(*a), ["alpha"]), atol=0.015)
for rule in ("ppdcpp-sim-lik", "ppdcpp-sim-obs"):
    case(rule, lambda rule=rule: table(vaccine(rule), ["p_cm"]), atol=0.001)
for family in ("bernoulli", "poisson"):
    case(family, lambda family=family: table(arms(family, "ppdcpp"), ["p_cm"]), atol=0.001)
case("known sigma", lambda: table(vaccine(known_sigma=(0.8, 0.9))))
case("cap", lambda: table(vaccine("pool", max_borrowed=20)))


def several_studies():
    current, historical = datasets.vaccine_trial(random_seed=3)
    published = pp.from_summary(200, current["y"].mean(), 0.9, vaccine=0)
    studies = {"rows": historical, "published": published}
    model = PowerPriorModel("y ~ vaccine", current, studies, {"rows": "ppdcpp", "published": 0.5})
    return table(model) | values(model.borrowing, "study")


def exact_fit():
    model = vaccine(0.5)
    idata = model.fit(inference_method="exact", draws=200, chains=2, random_seed=1)
    model.predict(idata)
    posterior = idata["posterior"]
    names = ["Intercept", "sex", "age", "vaccine", "sigma", "mu"]
    found = {name: float(posterior[name].mean()) for name in names}
    return found | {"shape": list(posterior["mu"].shape)} | table(idata)


def gaussian_path():
    path = pp.sensitivity(vaccine(0.5), "vaccine", weights=[0.25], ref_val=0.1)
    names = ["weight", "mean", "sd", "lower", "upper", "prob", "n_borrowed", "ess_gained"]
    return values(path, *names, "chosen_weight")


def binary_path():
    path = pp.sensitivity(arms("bernoulli", 0.5), "treatment", weights=[0.25])
    return values(path, "weight", "mean", "sd", "prob")


def simulated(generator, scenarios, rules, names, **kwargs):
    result = planning.simulate(
        "y ~ treatment", generator, scenarios, rules, success=SUCCESS, n_trials=100, **kwargs
    )
    return values(result, *names)


def normal_plan():
    names = ["alpha", "p_full", "p_discard", "p_success", "bias", "rmse", "coverage", "width"]
    scenarios = {"drift": [0, 0.6], "effect": 0.5}
    generator = planning.normal_trial(n=30, m=40)
    return simulated(generator, scenarios, ["none", "ppdcpp"], names, priors="reference")


def glm_plan(generator, family):
    return simulated(generator, {"effect": 0.2}, [0.5], ["bias", "sd", "rmse"], family=family)


def sample_size():
    result = planning.sample_size(
        "y ~ treatment",
        planning.normal_trial(),
        {"effect": 0.8},
        success=SUCCESS,
        n_range=(10, 40),
        n_trials=200,
        priors="reference",
    )
    return values(result, "sample_size", "n", "p_success")


def calibration():
    result = planning.calibrate(
        "y ~ treatment",
        planning.normal_trial(),
        null={"effect": 0, "drift": [0, 0.3]},
        alternative={"effect": 0.5},
        success=SUCCESS,
        max_type1_error=0.3,
        candidates=[pp.Calibration(), pp.Calibration(k1=0.01, k2=0.45)],
        n_trials=200,
        priors="reference",
    )
    assert isinstance(result, planning.CalibrationResult)
    names = [
        "limit_met",
        "type1_error",
        "power",
        "power_no_borrowing",
        "power_no_borrowing_matched",
    ]
    return {name: float(getattr(result, name)) for name in names} | {"rule": repr(result.rule)}


case("several studies", several_studies)
case("exact fit", exact_fit)
case("Gaussian sensitivity", gaussian_path)
case("binary sensitivity", binary_path, atol=0.015)
case("normal trials", normal_plan)
# The same trials must be drawn: fresh ones would move the bias by 0.03 and by 0.01.
case("binary trials", lambda: glm_plan(planning.binary_trial(), "bernoulli"), atol=0.004)
case("count trials", lambda: glm_plan(planning.count_trial(), "poisson"), atol=0.002)
case("sample size", sample_size)
case("calibration", calibration)


def lookup(name):
    return reduce(getattr, name.split("."), pp)


def parameters(name):
    found = inspect.signature(lookup(name)).parameters.values()
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}" for p in found
    ]


def record():
    names = [*pp.__all__, *(f"planning.{name}" for name in planning.__all__)]
    names += [f"datasets.{name}" for name in datasets.__all__]
    methods = [name for name in vars(PowerPriorModel) if not name.startswith("_")]
    # Users are handed a Comparison, and make neither it nor the other two.
    made = [name for name in names if name not in ("Comparison", "Rule", "BorrowingWarning")]
    made += [f"PowerPriorModel.{name}" for name in methods]
    return {
        "names": names,
        "signatures": {name: parameters(name) for name in made if callable(lookup(name))},
        "group": {
            name: list(v.dims) for name, v in vaccine("ppdcpp-pw").borrowing.variables.items()
        },
    } | ({"figures": {k: f() for k, (f, _) in CASES.items()}} if pp.__version__ == "0.1.0" else {})


@pytest.fixture(scope="module", params=RECORDS)
def released(request):
    return json.loads(RECORDS[request.param].read_text())


def test_every_name_is_still_exported(released):
    for name in released["names"]:
        module, _, last = name.rpartition(".")
        assert last in (lookup(module) if module else pp).__all__
        assert lookup(name) is not None


def test_signatures_only_gain_optional_parameters(released):
    for name, old in released["signatures"].items():
        new = parameters(name)
        assert [p for p in new if p in old] == old, name
        positional = [p for p in old if "POSITIONAL" in p]
        assert new[: len(positional)] == positional, name
        assert not [p for p in new if p not in old and p.endswith(" ") and "VAR_" not in p], name


def test_the_borrowing_group_keeps_its_variables(released):
    group = vaccine("ppdcpp-pw").borrowing
    assert {name: list(group[name].dims) for name in released["group"]} == released["group"]


@pytest.mark.parametrize("name", CASES)
def test_figures(name):
    released = json.loads(RECORDS["0.1.0"].read_text())
    function, atol = CASES[name]
    found = function()
    for key, expected in released["figures"][name].items():
        if np.asarray(expected).dtype.kind == "U":
            assert found[key] == expected
        else:
            np.testing.assert_allclose(found[key], expected, rtol=1e-7, atol=atol, err_msg=key)


def test_plots_draw_on_the_axes_given():
    model = vaccine("ppdcpp-pw")
    plan = planning.simulate(
        "y ~ treatment", planning.normal_trial(), {"drift": [0, 1]}, n_trials=20, priors="reference"
    )
    figure, axes = plt.subplots(4)
    assert pp.plot_borrowing(model, "age", kind="p_cm", ax=axes[0]) is axes[0]
    assert pp.plot_calibration(model, ax=axes[1]) is axes[1]
    assert pp.plot_sensitivity(pp.sensitivity(model, "age"), ax=axes[2]) is axes[2]
    assert pp.plot_operating_characteristics(plan, "alpha", x="drift", ax=axes[3]) is axes[3]
    assert all(ax.has_data() for ax in axes)
    plt.close(figure)


def test_a_repair_is_a_borrowing_warning():
    current, historical = datasets.vaccine_trial()
    with pytest.warns(pp.BorrowingWarning, match="repaired"):
        PowerPriorModel(FORMULA, current, historical.assign(sex=historical["sex"] + " "))


def test_a_result_saved_by_0_2_0_opens_whole():
    """It is the first 30 and 40 rows of the simulated vaccine trial, with the settings below."""
    saved = az.from_netcdf(str(DATA / "format_1_0.2.0.nc"))
    current, historical = datasets.vaccine_trial()
    studies = {"a": historical[:20], "b": historical[20:40]}
    options = {"borrow": pp.Robust(pp.MetaAnalytic()), "case_weights": pp.Propensity("age")}
    model = PowerPriorModel("y ~ sex + vaccine", current[:30], studies, **options)
    assert saved["borrowing"].attrs["package_version"] == "0.2.0"
    assert set(saved["borrowing"].variables) <= set(model.borrowing.variables)
    assert saved["posterior"]["drift"].shape == (1, 20, 2)
    assert (
        pp.summarize(saved)["n_borrowed"].tolist()
        == saved["borrowing"]["n_borrowed"].values.tolist()
    )
    columns = ["p_cm", "n_comparable", "n_historical", "pull", "prior_ess", "informative_weight"]
    np.testing.assert_allclose(
        pp.summarize(saved)[columns], pp.summarize(model)[columns], 0.01, 0.01
    )
    pd.testing.assert_frame_equal(pp.balance(saved), pp.balance(model))
    assert pp.plot_balance(saved)[0].has_data() and pp.plot_borrowing(saved, "sex").has_data()
    plt.close("all")


if __name__ == "__main__":
    assert not RECORDS[pp.__version__].exists(), "A release's record is written only once."
    warnings.simplefilter("ignore", pp.BorrowingWarning)
    sections = []
    for title, section in record().items():
        if isinstance(section, dict):  # one entry to a line
            lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
            sections.append(f'"{title}": {{\n{lines}\n}}')
        else:
            sections.append(f'"{title}": {json.dumps(section)}')
    RECORDS[pp.__version__].write_text("{\n" + ",\n".join(sections) + "\n}\n")
