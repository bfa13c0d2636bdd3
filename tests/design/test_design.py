"""One design codes every frame as Bambi coded the current data."""

import subprocess
import sys
from pathlib import Path

import bambi as bmb
import cloudpickle
import numpy as np
import pandas as pd
import pytest
from support import normal_pair

import bambi_ppdcpp
from bambi_ppdcpp.backend.read_design import coefficient_names
from bambi_ppdcpp.backend.two_source_model import TwoSourceModel
from bambi_ppdcpp.backend.versions import parent
from bambi_ppdcpp.settings import Settings


def two_sources(formula, current, historical, **keywords):
    return TwoSourceModel(Settings.of(formula, **keywords), current, historical)


def frames():
    return [
        f.assign(g=np.resize(["a", "b", "c"], len(f)), s=np.resize(["none", "right"], len(f)))
        for f in normal_pair()
    ]


@pytest.mark.parametrize(
    "terms",
    ["x*g", "0 + g:sex + x", "C(g, Sum)*scale(x)", "bs(x, df=4):sex", "B(g) + T(sex, 'M')"],
)
def test_any_rows_are_coded_as_bambi_codes_them(terms):
    current, historical = frames()
    design = two_sources(f"y ~ {terms}", current, historical).design
    common = parent(bmb.Model(f"y ~ {terms}", current)).design.common
    expected = common.evaluate_new_data(historical).design_matrix
    np.testing.assert_allclose(design.code(historical).X[0], expected)
    some = ((historical["g"] == "c") & (historical["sex"] == "F")).to_numpy()
    respelt = historical[some].assign(g=" C", sex=b"f")
    np.testing.assert_allclose(design.code(respelt).X[0], expected[some])
    assert len(design.names) == len(design.terms["X"]) == expected.shape[1]
    assert design.stateless == ("scale" not in terms and "bs" not in terms)


def test_conform_declares_every_level_and_keeps_the_rest():
    current, historical = frames()
    design = two_sources("y ~ g", current, historical).design
    one = historical[historical["g"] == "b"]
    found = design.conform(one)
    assert found["g"].cat.categories.tolist() == ["a", "b", "c"]
    pd.testing.assert_frame_equal(found.astype({"g": one["g"].dtype}), one)
    with pytest.raises(ValueError, match="'g' in trial 7 has levels.*'d'"):
        design.code(one.assign(g="d"), "trial 7")
    with pytest.raises(ValueError, match="10 rows of trial 7 have missing values .10 in 'y'"):
        design.code(one.assign(y=np.nan), "trial 7")


def test_names_are_fixed_but_the_model_honours_aliases():
    model = two_sources("log(y) ~ arm", *frames())
    model.set_alias({"arm": "effect"})
    assert model.design.names == ("Intercept", "arm[treated]")
    assert coefficient_names(model) == ["Intercept", "effect[treated]"]
    assert not model.design.plain_response
    assert two_sources("y ~ arm", *frames()).design.plain_response


WORKER = """
import pickle, sys, types
package = sys.modules["bambi_ppdcpp"] = types.ModuleType("bambi_ppdcpp")
package.__path__ = [sys.argv[1]]
design, frame = pickle.load(sys.stdin.buffer)
rows = design.code(frame)
assert not {"bambi", "pymc", "pytensor", "arviz"} & set(sys.modules)
pickle.dump(rows, sys.stdout.buffer)
"""


def test_a_worker_uses_a_design_without_bambi():
    def halve(values):
        return values / 2

    current, historical = frames()
    formula = "censored(y, s) ~ halve(x) + log(y):C(sex) + offset(scale(x)) + (np.abs(x)|g)"
    design = two_sources(
        formula, current, historical, family="weibull", extra_namespace={"halve": halve}
    ).design
    command = [sys.executable, "-c", WORKER, str(Path(bambi_ppdcpp.__file__).parent)]
    done = subprocess.run(
        command, input=cloudpickle.dumps((design, historical)), capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr.decode()
    rows = cloudpickle.loads(done.stdout)
    np.testing.assert_array_equal(rows.X[0, :, 1], halve(historical["x"]))
    np.testing.assert_array_equal(rows.extra["censoring"][0], historical["s"] == "right")
