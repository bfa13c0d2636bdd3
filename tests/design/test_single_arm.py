"""A term that is constant in the current data, and that the history varies."""

import copy

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from messy import refusal
from scipy import special, stats
from support import (
    SAMPLER,
    assert_same_posterior,
    draws_of,
    history_term,
    normal_pair,
    quiet,
    random_point,
)

from bambi_ppdcpp.backend.versions import LEGACY, constants, parent, response


def arms(treated=1, control=0):
    current, historical = normal_pair(shift=-2)
    return (
        current.assign(t=treated, site=np.arange(40) % 4),
        historical.assign(t=control, x=historical["x"] + 1, site=np.arange(30) % 6),
    )


def priors(model):
    items = {**parent(model).terms, **constants(model)}
    return {name: str(item.prior) for name, item in items.items()}


ORDERED = pd.CategoricalDtype(["placebo", "drug"], ordered=True)
CODINGS = [
    ("t", 1, 0),
    ("t", 0, 1),
    ("t", True, False),
    ("t", "drug", "placebo"),
    ("t", "drug", ["placebo", "usual"] * 15),
    (
        "t",
        pd.Categorical(["drug"] * 40, dtype=ORDERED),
        pd.Categorical(["placebo"] * 30, dtype=ORDERED),
    ),
    ("C(t)", 2, 1),
    ("T(t, 'placebo')", "drug", "placebo"),
    ("I(t == 'placebo')", "drug", "placebo"),
    ("scale(t)", 20, [0, 5] * 15),
    ("I(t > 0)", [10, 20] * 20, 0),
]


@pytest.mark.parametrize(("term", "treated", "control"), CODINGS)
def test_that_term_alone_is_coded_by_both_sources(term, treated, control):
    current, historical = arms(treated, control)
    model = quiet(f"y ~ scale(x) + {term}", current, historical, 0.5)
    stacked = bmb.Model(f"y ~ {term}", pd.concat([current, historical], ignore_index=True))
    without = bmb.Model("y ~ scale(x)", current)
    assert model.design.constant_terms == (term,)
    assert priors(model) == priors(without) | {term: priors(stacked)[term]}
    assert parent(model).terms[term].levels == parent(stacked).terms[term].levels
    X = np.concatenate([model._current.X[0], model._studies["historical"].X[0]])
    np.testing.assert_allclose(X[:, 2:], parent(stacked).design.common.design_matrix[:, 1:])
    np.testing.assert_allclose(X[:40, :2], parent(without).design.common.design_matrix)
    np.testing.assert_allclose(X[:40], parent(model).design.common.design_matrix)
    assert len(model.data) == len(response(model).data) == 40


@pytest.mark.parametrize(("treated", "control"), [(1, 0), (True, False), ("drug", "control")])
def test_the_exact_fit_is_weighted_least_squares(treated, control):
    current, historical = arms(treated, control)
    model = quiet("y ~ t + x", current, historical, 0.5, priors="reference", known_sigma=1)
    idata = copy.deepcopy(model).fit(inference_method="exact", draws=5000, random_seed=1)
    both, weight = pd.concat([current, historical]), np.repeat([1, 0.5], [40, 30])
    X = np.column_stack([np.ones(70), both["t"] == treated, both["x"]])
    covariance = np.linalg.inv(X.T * weight @ X)
    mean, sd = (covariance @ (X.T * weight @ both["y"]))[1], covariance[1, 1] ** 0.5
    effect = idata["posterior"]["t"].to_numpy().ravel()
    assert abs(effect.mean() - mean) < 4 * sd / np.sqrt(len(effect))
    assert effect.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * len(effect)))

    now, past = (
        model.predict(idata, data=d, inplace=False)["posterior"]["mu"]
        for d in (None, current.assign(t=control))
    )
    np.testing.assert_allclose((now - past).mean(["chain", "draw"]), effect.mean())
    # Bambi 0.21 sets a whole number's neighbours against each other, and 0.17 the levels present.
    by_default = not isinstance(treated, str) if LEGACY else type(treated) is not int
    contrasts = [{"t": [control, treated]}] + ["t"] * by_default
    for contrast in contrasts:
        table = bmb.interpret.comparisons(model, idata, contrast=contrast, conditional={"x": [1.0]})
        np.testing.assert_allclose(getattr(table, "summary", table)["estimate"], effect.mean())


def test_one_row_of_counts_against_another(interpreted):
    current, historical = (
        pd.DataFrame([row]) for row in ({"r": 9, "n": 20, "t": 1}, {"r": 7, "n": 50, "t": 0})
    )
    model = quiet("p(r, n) ~ t", current, historical, 0.5, family="binomial")
    point, values = random_point(model, spread=1)
    # PyMC's intercept is at the current rows' mean, which is the treated arm.
    treated, control = special.expit([values["Intercept"], values["Intercept"] - values["t"]])
    assert history_term(model)(point) == pytest.approx(0.5 * stats.binom.logpmf(7, 50, control))
    pymc_model = model.backend.model
    own = pymc_model.compile_logp(pymc_model.observed_RVs)(point)
    assert own == pytest.approx(stats.binom.logpmf(9, 20, treated))


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize(
    ("formula", "family", "terms"),
    [
        ("y ~ t*x + (t|site)", "gaussian", ("t", "t:x")),
        (bmb.Formula("y ~ x", "sigma ~ t"), "gaussian", ("sigma_t",)),
        ("I(y > 12) ~ t + bs(x, df=3)", "bernoulli", ("t",)),
        ("site ~ t + offset(log(y))", "poisson", ("t",)),
        ("sex ~ t + x", "cumulative", ("t",)),
        ("Surv(y, x > 4) ~ t + sex", "weibull", ("t",)),
        ("Surv(y, x > 4) ~ t", "piecewise_exponential", ("t",)),
    ],
)
@pytest.mark.parametrize("codes", [(0, 1), ("drug", "control")])
def test_other_models_build(formula, family, terms, codes, interpreted):
    model = quiet(formula, *arms(*codes), 0.5, family=family)
    assert model.design.constant_terms == terms
    assert "inf" not in str(priors(model))
    point, _ = random_point(model, spread=0.01)
    assert np.isfinite(model.backend.model.compile_logp()(point))


@pytest.mark.parametrize("borrow", ["ppdcpp", "none"])
def test_a_rule_that_needs_current_controls_is_refused(borrow):
    message = refusal("y ~ t + x", *arms(), borrow)
    assert "'t' is constant in the current data, so this is a single-arm trial" in message


def test_what_no_source_can_estimate_is_refused():
    current, historical = arms()
    for term in ("t", "I(t > 0)"):
        message = refusal(f"y ~ {term}", current, historical.assign(t=1), 1)
        assert f"{term!r} is constant in the current data" in message
        assert "and in the history" in message
    confounded = current.assign(u=1), historical.assign(u=0)
    assert "'t', 'u' are collinear in the current and hist" in refusal("y ~ t + u", *confounded, 1)
    copied = current.assign(u=current["x"]), historical.assign(u=0)
    assert "'x', 'u' are collinear in the current data" in refusal("y ~ t + x + u", *copied, 1)


def test_a_constant_that_leaves_a_term_estimable_is_no_single_arm():
    current, historical = arms()
    model = quiet("y ~ t:x", current, historical, 0.5)
    assert model.design.constant_terms == ()
    assert priors(model) == priors(bmb.Model("y ~ t:x", current))


@pytest.mark.slow
@pytest.mark.longest
def test_nuts_gives_the_gamma_posterior_of_each_arms_hazard():
    """With flat priors on the log scale, a hazard is Gamma(events, follow-up)."""
    current, historical = (f.assign(died=f["x"] > 4) for f in arms("drug", "control"))
    model = quiet(
        "Surv(y / 12, died) ~ t", current, historical, 0.5, family="exponential", priors="reference"
    )
    idata = model.fit(**SAMPLER)
    events = np.array([current["died"].sum(), 0.5 * historical["died"].sum()])
    time = np.array([current["y"].sum(), 0.5 * historical["y"].sum()]) / 12
    log_hazard = special.digamma(events) - np.log(time)
    sd = np.sqrt(special.polygamma(1, events).sum())
    assert_same_posterior(draws_of(idata, "t"), log_hazard[1] - log_hazard[0], sd)
    assert str(copy.deepcopy(model)) == str(model)
