"""New data are coded as the current data were, whichever levels they show."""

import bambi as bmb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from support import normal_pair, quiet

from bambi_ppdcpp.backend.versions import make_result

ORDER = ["low", "mid", "high"]


def fitted(formula, current, historical):
    model = quiet(
        formula, current, historical, 0.5, priors="reference", extra_namespace={"o": ORDER}
    )
    return model, model.fit(inference_method="exact", draws=5, chains=2, random_seed=1)


def means(model, idata, data=None):
    return model.predict(idata, data=data, inplace=False)["posterior"]["mu"]


@pytest.mark.parametrize(
    "term", ["g", "C(g)", "S(g)", "B(g)", "B(g, 'low')", "C(g, levels=o)", "I(g > 'low')"]
)
def test_a_prediction_does_not_depend_on_the_other_new_rows(term, interpreted):
    current, historical = (
        f.assign(g=pd.Categorical(np.resize(ORDER, len(f)), ORDER, ordered=True))
        for f in normal_pair()
    )
    model, idata = fitted(f"y ~ x + {term}", current, historical)
    rows = np.flatnonzero(current["g"] == "mid")
    expected, new = means(model, idata).to_numpy()[..., rows], current.iloc[rows].assign(g="mid")
    for table in (new.drop(columns="y"), pa.Table.from_pandas(new.assign(y=None))):
        found = means(model, idata, table)
        np.testing.assert_allclose(found, expected)
        assert found["__obs__"].to_numpy().tolist() == list(range(len(rows)))
    model.compute_log_likelihood(idata, new)
    sigma = idata["posterior"]["sigma"].to_numpy()[..., None]
    np.testing.assert_allclose(
        idata["log_likelihood"]["y"], stats.norm.logpdf(new["y"], expected, sigma)
    )


def test_the_log_likelihood_of_new_events_keeps_the_event(interpreted):
    frame = pd.DataFrame({"y": ["no", "yes"]})
    model = quiet("y ~ 1", frame, frame, 0.5, family="bernoulli")
    posterior = pd.DataFrame({"chain": 0, "draw": [0], "Intercept": stats.logistic.ppf(0.2)})
    idata = make_result({"posterior": posterior.set_index(["chain", "draw"]).to_xarray()})
    model.compute_log_likelihood(idata, frame[1:])
    assert idata["log_likelihood"]["y"].item() == pytest.approx(np.log(0.8))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda f: f.assign(x=f["x"].mask(f.index == 3)), "new data have missing.*1 in 'x'.* 3"),
        (lambda f: f.assign(arm=""), "new data have missing values .40 in 'arm'"),
        (lambda f: f.assign(x=pd.Timestamp("2020")), "'x' in the new data.*dates"),
        (lambda f: f.rename(columns={"arm": "arms"}), "'arm' is missing from the new.*'arms'"),
    ],
)
def test_faults_in_new_data_are_named(changed, message):
    current, historical = normal_pair()
    with pytest.raises(ValueError, match=message) as caught:
        means(*fitted("y ~ x + arm", current, historical), changed(current))
    assert "dropna" not in str(caught.value)


@pytest.mark.parametrize("store", [bool, "boolean", str])
@pytest.mark.parametrize("contrast", ["t", {"t": [False, True]}, {"t": [0, 1]}])
@pytest.mark.parametrize("conditional", [None, {"x": [1.0]}])
def test_interpret_sets_false_against_true(store, contrast, conditional):
    frames = [f.assign(t=pd.Series(f.index % 3 == 0).astype(store)) for f in normal_pair()]
    model, idata = fitted("y ~ t + x", *frames)
    assert idata["posterior"]["t"].dims == ("chain", "draw")
    table = bmb.interpret.comparisons(model, idata, contrast=contrast, conditional=conditional)
    estimates = getattr(table, "summary", table)["estimate"]
    np.testing.assert_allclose(estimates, idata["posterior"]["t"].mean())
