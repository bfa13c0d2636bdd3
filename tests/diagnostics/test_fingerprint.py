"""A fit of another model is refused wherever a model takes a result, and its own never is."""

import json
import pickle
from pathlib import Path

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from reported import survival
from support import normal_pair, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp.backend.versions import get_group, set_group
from bambi_ppdcpp.diagnostics.group import check_fit

CURRENT, HISTORICAL = normal_pair()
NARROW = {"arm": bmb.Prior("Normal", mu=0, sigma=0.1)}


def model_with(formula="y ~ arm + x", current=CURRENT, historical=HISTORICAL, borrow=0.5, **rest):
    return quiet(formula, current, historical, borrow, **rest)


def fit(model):
    return model.fit(inference_method="direct", draws=5, chains=1, random_seed=0)


def one_value_changed(frame, column):
    return frame.assign(**{column: frame[column] + 0.01 * (frame.index == 3)})


@pytest.fixture(scope="module")
def idata():
    return fit(model_with())


OTHERS = {
    "another formula": {"formula": "y ~ arm + x + sex"},
    r"another family \(gaussian, where the model has t\)": {"family": "t"},
    "another link": {"link": "log"},
    "another `known_sigma`": {"known_sigma": 1},
    "other current data": {"current": one_value_changed(CURRENT, "x")},
    "other historical data": {"historical": one_value_changed(HISTORICAL, "y")},
    "other case weights": {"case_weights": 0.3},
    r"other priors \(on Intercept, arm\)": {"priors": NARROW},
    "another `center_predictors`": {"center_predictors": False},
    "other potentials": {"potentials": [("x", lambda slope: -(slope**2))]},
    r"another rule \(fixed at 0.5, where the model has MetaAn": {"borrow": pp.MetaAnalytic()},
    "another `max_borrowed`": {"max_borrowed": 5},
}


@pytest.mark.parametrize("message", OTHERS)
def test_the_error_names_the_one_thing_that_differs(idata, message):
    with pytest.raises(ValueError, match=f"fit of another model: it has {message}") as caught:
        check_fit(model_with(**OTHERS[message]), idata)
    assert ", and " not in str(caught.value)


def test_differences_that_no_setting_shows():
    rising = np.linspace(0, 1, 30)
    with pytest.raises(ValueError, match="other weights"):
        check_fit(model_with(borrow=rising), fit(model_with(borrow=rising[::-1])))
    low, high = (model_with("y ~ I(x > cut)", extra_namespace={"cut": cut}) for cut in (4, 6))
    with pytest.raises(ValueError, match="other values of the formula's terms"):
        check_fit(low, fit(high))
    swapped = HISTORICAL.assign(y=HISTORICAL["y"].to_numpy()[::-1])
    with pytest.raises(ValueError, match="other historical data"):
        check_fit(model_with(historical=swapped), fit(model_with()))
    changed = model_with()
    before = fit(changed)
    changed.set_priors(NARROW)
    with pytest.raises(ValueError, match="other priors"):
        check_fit(changed, before)


def test_every_function_that_takes_a_result_checks_it():
    data = "Surv(months, died) ~ arm", survival(1, 40), survival(2, 30, ["control"]), 0.5
    early, late = (quiet(*data, family=pp.PiecewiseExponential(cuts=[cut])) for cut in (5, 12))
    other = fit(late)
    for call in (
        lambda: pp.report(early, "arm", other),
        lambda: pp.sensitivity(early, "arm", other),
        lambda: pp.plot_studies(early, other),
        lambda: pp.plot_survival(early, other),
        lambda: early.compute_log_prior(other),
        lambda: early.compute_log_likelihood(other),
        lambda: early.predict(other),
    ):
        with pytest.raises(ValueError, match="other cuts"):
            call()


def test_a_prediction_needs_only_the_same_likelihood(idata):
    mean = model_with(borrow="none").predict(idata, inplace=False)["posterior"]["mu"]
    np.testing.assert_array_equal(
        mean, model_with().predict(idata, inplace=False)["posterior"]["mu"]
    )


class Halve:
    def weigh(self, comparison):
        return 0.5


@pytest.mark.parametrize("rule", [Halve, pp.MetaAnalytic, lambda: pp.Robust("ppdcpp-pw")])
def test_the_same_model_is_known_however_it_was_written_or_kept(rule, tmp_path):
    studies, matched = [HISTORICAL[:16], HISTORICAL[16:]], pp.Propensity("x")
    model = model_with(historical=studies, borrow=rule(), case_weights=matched)
    fit(model).to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    CURRENT.sample(frac=1, random_state=0).to_csv(tmp_path / "current.csv")
    renamed = {"late": studies[1][::-1], "early": studies[0].astype({"arm": "category"})}
    reread = pd.read_csv(tmp_path / "current.csv")
    rewritten = model_with("y~1+x+arm", reread, renamed, rule(), case_weights=matched)
    rewritten.set_alias({"x": "slope", "sigma": "noise"})
    rewritten.set_priors({})
    for same in (model, pickle.loads(pickle.dumps(model)), rewritten):
        check_fit(same, loaded)
    with pytest.raises(ValueError, match="other case weights"):
        check_fit(model_with(historical=studies, borrow=rule()), loaded)


def test_the_fingerprint_is_the_one_that_saved_results_hold():
    """If this fails, every saved result would be refused by its own model."""
    frame = pd.DataFrame({"y": [1.5, 2, 4, 3], "arm": ["a", "b", "a", "b"]})
    saved = json.loads(quiet("y ~ arm", frame, frame[:3], 0.5).borrowing.attrs["fingerprint"])
    assert (saved["current"], saved["historical"]) == (
        "4 rows, adf5f6527cd56a32",
        ["3 rows, c690eaccdb16f6a1"],
    )
    assert saved["coding"] == pytest.approx([0.0, 0.0, 10.090712, 16.455183, 16.455183, 44.730773])
    assert saved["formula"] == "y ~ Intercept + arm"


def test_a_result_with_no_fingerprint_gets_the_checks_that_it_allows():
    earlier = fit(model_with())
    group = get_group(earlier, "borrowing").copy()
    del group.attrs["fingerprint"]
    set_group(earlier, "borrowing", group)
    check_fit(model_with("y ~ x + arm"), earlier)
    for message, settings in [
        ("another formula", {"formula": "y ~ arm"}),
        ("other current data", {"current": one_value_changed(CURRENT, "y")}),
        ("other historical data", {"historical": one_value_changed(HISTORICAL, "x")}),
        ("other case weights", {"case_weights": 0.3}),
        ("another rule", {"borrow": "pool"}),
        ("another `max_borrowed`", {"max_borrowed": 5}),
    ]:
        with pytest.raises(ValueError, match=message):
            check_fit(model_with(**settings), earlier)


def test_a_file_of_the_first_release_is_accepted_by_its_model():
    saved = az.from_netcdf(str(Path(__file__).parents[1] / "data" / "format_1.nc"))
    current, historical = pp.datasets.vaccine_trial()
    names = saved["borrowing"]["study"].to_numpy().tolist()
    studies = dict(zip(names, [historical[:10], historical[10:20]], strict=True))
    rules = dict(zip(names, ["ppdcpp-pw", 0.25], strict=True))
    model = quiet("y ~ sex + age + vaccine", current[:20], studies, rules, priors="reference")
    assert pp.sensitivity(model, "vaccine", saved)["mean"].notnull().all()
