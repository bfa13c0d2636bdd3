"""A copy of a model behaves as the original, and apart from it."""

import copy
import pickle

import bambi as bmb
import numpy as np
import pytest
from support import normal_pair, quiet, random_point

from bambi_ppdcpp import PowerPriorModel

COPIES = [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]


@pytest.mark.parametrize("duplicate", COPIES, ids=["copy", "deepcopy", "pickle"])
def test_a_copy_fits_and_predicts_as_the_original(duplicate):
    def halve(values):
        return values / 2

    current, historical = (f.assign(t=f["arm"] == "treated") for f in normal_pair(shift=0))
    model = PowerPriorModel(
        "y ~ t + halve(x) + np.square(x)", current, historical, priors="reference"
    )
    model.set_alias({"t": "effect"})
    other = duplicate(model)
    assert str(other) == str(model)
    results = [m.fit(inference_method="exact", draws=5, random_seed=1) for m in (model, other)]
    for m, idata in zip((model, other), results, strict=True):
        m.predict(idata, data=historical)
    assert results[0]["posterior"].equals(results[1]["posterior"])
    before = str(model)
    other.set_priors({"t": bmb.Prior("Normal", mu=0, sigma=0.1)})
    assert str(model) == before != str(other)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1|sex)", {"potentials": [("x", lambda x: -(x**2))]}),
        ("Surv(y, x > 4) ~ arm", {"family": "piecewise_exponential"}),
        ("weighted(y, y * 0.1) ~ scale(x)", {"priors": "reference"}),
    ],
)
def test_a_built_model_has_the_same_density(formula, options, interpreted):
    model = quiet(formula, *normal_pair(), 0.5, **options)
    point, _ = random_point(model)
    other = pickle.loads(pickle.dumps(model))
    assert other.built
    densities = [m.backend.model.compile_logp()(point) for m in (model, other)]
    assert np.isfinite(densities[0])
    assert densities[0] == densities[1]
