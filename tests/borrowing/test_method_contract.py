"""Every method with every family: a fit, saving, copying, `sensitivity` and `planning`."""

import pickle

import arviz as az
import cases
import numpy as np
import pandas as pd
import pytest
from support import assert_same_posterior, draws_of, quiet

from bambi_ppdcpp import planning, sensitivity, summarize

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")
METHODS = list(cases.methods("gaussian"))


def pairings():
    """The quick run takes each method once, going round the families. The slow run has the rest."""
    for row, method in enumerate(METHODS):
        for column, family in enumerate(cases.ARRAY_FAMILIES):
            quick = column == row % len(cases.ARRAY_FAMILIES) or cases.is_refused(family, method)
            marks = () if quick else (pytest.mark.slow, pytest.mark.longest)
            yield pytest.param(family, method, marks=marks)


@pytest.mark.parametrize(("family", "method"), list(pairings()))
def test_a_method_works_with_a_family_or_says_why_not(no_nuts, tmp_path, family, method):
    formula, frames = cases.formula(family), cases.trial(family, 80, 60, shift=0.2)
    rule, settings = cases.methods(family)[method], cases.settings(family)
    if cases.is_refused(family, method):
        with pytest.raises(ValueError, match="normal or binary outcome"):
            quiet(formula, *frames, rule, **settings)
        return
    before = [frame.copy(deep=True) for frame in frames]
    model = quiet(formula, *frames, rule, **settings)
    idata = model.fit(inference_method="direct", random_seed=0)
    table, draws = summarize(idata), draws_of(idata, "t")
    assert 0 <= table["alpha"].item() <= 1
    assert np.isfinite(table["pull"].item())
    assert np.isfinite(table["informative_weight"].item()) == method.startswith(("robust", "sam"))
    assert table["rule"].item() in str(model)
    for frame, original in zip(frames, before, strict=True):
        pd.testing.assert_frame_equal(frame, original)

    idata.to_netcdf(str(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(summarize(az.from_netcdf(str(tmp_path / "fit.nc"))), table)
    again = pickle.loads(pickle.dumps(model)).fit(inference_method="direct", random_seed=0)
    np.testing.assert_array_equal(draws_of(again, "t"), draws)

    curve = sensitivity(model, "t", idata, weights=[], progressbar=False)
    chosen = curve.sel(weight=curve["chosen_weight"])
    if method == "normalized":  # its α is held at the posterior mean, which narrows the result
        assert chosen["mean"] == pytest.approx(draws.mean(), abs=0.2 * draws.std())
    else:
        assert_same_posterior(draws, chosen["mean"].item(), chosen["sd"].item(), 4000)

    found = planning.simulate(
        formula,
        lambda rng: frames,
        rules=[rule],
        truth={"t": 0},
        n_trials=2,
        progressbar=False,
        **settings,
    ).squeeze()
    assert found["n_failed"] == 0
    assert_same_posterior(draws, found["bias"].item(), found["sd"].item(), 2000)
    assert found["alpha"].item() == pytest.approx(table["alpha"].item(), abs=0.04)


@pytest.mark.parametrize("method", METHODS[2:])
def test_a_far_history_is_set_aside(method):
    current, historical = cases.trial("gaussian", shift=30)
    rule = cases.methods("gaussian")[method]
    rule = type(rule)() if method == "commensurate" else rule  # a fixed SD cannot adapt
    assert abs(quiet("y ~ t + x", current, historical, rule).borrowing["pull"]) < 1
