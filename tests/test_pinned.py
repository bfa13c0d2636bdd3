"""Results of every method, family and public function, pinned so that any change shows.

These are regression values and not independent ones. If a result is meant to change, run this file
as a script to write `data/pinned.json` again, and give the reason in the changelog.
"""

import json
import re
import warnings
from functools import partial
from pathlib import Path

import cases
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import planning

RECORD = Path(__file__).parent / "data" / "pinned.json"
FIGURES = ["p_cm", "alpha", "n_borrowed", "pull", "prior_ess", "informative_weight"]
SUCCESS = planning.Success("treatment")
pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")


def model_of(family, borrow, **options):
    frames = cases.trial(family, n=80, m=60, shift=0.25)
    return quiet(cases.formula(family), *frames, borrow, **cases.settings(family), **options)


def values(data, *names):
    return {name: np.ravel(data[name]).astype(float).tolist() for name in names}


def analysis(family, label):
    model = model_of(family, cases.methods(family)[label])
    effect = model.fit(200, inference_method="direct", random_seed=0)["posterior"]["t"]
    return values(pp.summarize(model), *FIGURES) | {
        "t": [float(effect.mean()), float(effect.std())]
    }


def curve(family, label, **options):
    result = pp.sensitivity(model_of(family, cases.methods(family)[label]), "t", **options)
    return values(result, "mean", "sd", "prob", "tipping_point")


def design_at_hand(family, label):
    model = model_of(family, cases.methods(family)[label])
    scenario = {"effect": 0.4, "drift": 0.2}
    result = planning.simulate(model.formula, planning.like(model, "t"), scenario, n_trials=16)
    return values(result, "alpha", "bias", "sd")


def simulated(formula, generator, rules, **options):
    result = planning.simulate(
        formula, generator, {"drift": [0, 0.1]}, rules, success=SUCCESS, **options
    )
    return values(result, "alpha", "p_success", "bias", "sd", "coverage")


def implied_prior():
    result = planning.prior(
        "p(r, n) ~ 1", cases.studies(), pp.Robust(pp.MetaAnalytic()), family="binomial"
    )
    return values(result, "mean", "sd", "lower", "upper", "prior_ess")


def calibrated():
    result = planning.calibrate(
        "y ~ treatment",
        planning.normal_trial(),
        null={"effect": 0, "drift": [0, 0.4]},
        alternative={"effect": 0.5},
        success=SUCCESS,
        rule=0.5,
        n_trials=300,
        priors="reference",
    )
    return {"figures": [result.rule, result.type1_error, result.power]}


def sized():
    options = {"success": SUCCESS, "n_range": (10, 60), "n_trials": 200, "priors": "reference"}
    result = planning.sample_size(
        "y ~ treatment", planning.normal_trial(), {"effect": 0.7}, **options
    )
    return values(result, "sample_size", "p_success")


def balanced():
    model = model_of("bernoulli", "ppdcpp", case_weights=pp.Propensity("x"))
    return values(pp.balance(model), "before", "after", "effective_size") | values(
        pp.summarize(model), *FIGURES
    )


def plotted(plot, family):
    """The sum of the coordinates of all that is drawn."""
    model = model_of(family, "ppdcpp-pw", case_weights=pp.Propensity("x"))
    ax = np.ravel(plot(model))[0]
    points = [line.get_xydata() for line in ax.lines] + [c.get_offsets() for c in ax.collections]
    plt.close("all")
    return {"sum": [float(sum(np.nansum(np.asarray(xy, dtype=float)) for xy in points))]}


def reported(family, label):
    """The estimate and its interval, which are the first numbers of the leading sentence."""
    page = pp.report(
        model_of(family, cases.methods(family)[label]), "t", direction="greater", n_trials=0
    )
    estimate = re.search(r"is (\S+) \(95% credible interval (\S+) to (\S+)\)", page.html)
    return {"estimate": [float(text.replace("−", "-")) for text in estimate.groups()]}


LABELS = list(cases.methods("gaussian"))
PAIRS = [
    (f, label) for f in cases.ARRAY_FAMILIES for label in LABELS if not cases.is_refused(f, label)
]
HISTORY = cases.totals(24, 80, treatment=0).rename(columns={"r": "y", "n": "trials"})
CASES = {f"analysis, {f}, {label}": partial(analysis, f, label) for f, label in PAIRS}
CASES |= {f"like, {f}, {label}": partial(design_at_hand, f, label) for f, label in PAIRS[::5]}
CASES |= {
    f"weights, {f}, {label}": partial(curve, f, label, weights=[0.5]) for f, label in PAIRS[1::7]
}
CASES |= {f"bias, {f}, {label}": partial(curve, f, label, drift=[0.3]) for f, label in PAIRS[2::11]}
CASES |= {f"report, {f}, {label}": partial(reported, f, label) for f, label in PAIRS[3::38]}
for plot in ("borrowing", "calibration", "balance", "studies", "survival"):
    CASES[f"plot_{plot}"] = partial(plotted, getattr(pp, f"plot_{plot}"), "weibull")
CASES |= {
    "prior": implied_prior,
    "calibrate": calibrated,
    "sample_size": sized,
    "balance": balanced,
}
CASES["normal_trial"] = partial(
    simulated,
    "y ~ treatment",
    planning.normal_trial(effect=0.4),
    ["ppdcpp", pp.Robust("pool")],
    looks=[planning.Look(0.5, success=planning.Success("treatment", threshold=0.98))],
    n_trials=50,
)
CASES["binary_trial"] = partial(
    simulated,
    "p(y, trials) ~ treatment",
    planning.binary_trial(n=25, effect=0.2),
    ["ppdcpp", pp.Robust(pp.MetaAnalytic())],
    historical=HISTORY,
    family="binomial",
)
CASES["count_trial"] = partial(
    simulated,
    "y ~ treatment",
    planning.count_trial(effect=0.8),
    [0.5],
    family="poisson",
    n_trials=50,
)
CASES["survival_trial"] = partial(
    simulated,
    "Surv(time, event) ~ treatment",
    planning.survival_trial(n=40, m=60, hazard_ratio=1.6),
    ["ppdcpp"],
    family="piecewise_exponential",
    n_trials=30,
)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("name", CASES)
def test_a_result_is_as_pinned(name):
    results = CASES[name]()
    for key, expected in json.loads(RECORD.read_text())[name].items():
        # Rounding differs between processors, and can tip one resampled draw.
        tolerance = 2e-3 if key == "t" or "report" in name else 1e-5
        np.testing.assert_allclose(results[key], expected, tolerance, tolerance, err_msg=key)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.BorrowingWarning)

    def line(name):
        rounded = {k: [float(f"{x:.8g}") for x in v] for k, v in CASES[name]().items()}
        return f"{json.dumps(name)}: {json.dumps(rounded)}"

    RECORD.write_text("{\n" + ",\n".join(map(line, CASES)) + "\n}\n")
