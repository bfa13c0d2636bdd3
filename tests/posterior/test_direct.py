"""`inference_method="direct"` against quadrature and NUTS, and as a result that Bambi can use."""

import arviz as az
import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy_families import INVERSE_LINKS, UNIVARIATE, logpdf
from support import SAMPLER, assert_same_posterior, draws_of, quiet

from bambi_ppdcpp import PiecewiseExponential, summarize
from bambi_ppdcpp.posterior import importance

SHAPED = ("weibull", "gamma", "negativebinomial")
# Rows, and the quantiles beyond which they are censored on the left and on the right.
SITUATIONS = {
    "complete": (40, 0, 1),
    "small": (6, 0, 1),
    "few events": (60, 0, 0.07),
    "both sides": (40, 0.3, 0.6),
}


def censored_frame(family, n, left, right, mean):
    law = UNIVARIATE[family](mean, {"alpha": 1.6})
    level = (np.arange(n) + 0.5) / n
    status = np.select([level < left, level > right], ["left", "right"], "none")
    return pd.DataFrame({"y": law.ppf(np.clip(level, left, right)), "s": status})


def log_likelihood(law, frame, count):
    total = 0
    for (y, status), rows in frame.value_counts().items():
        with np.errstate(all="ignore"):
            each = {"none": lambda y: logpdf(law, y), "left": law.logcdf, "right": law.logsf}
            total = total + rows * each[status](y - count * (status == "right"))
    return np.where(np.isnan(total), -np.inf, total)


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize(
    ("family", "link"), [*((f, "log") for f in ("exponential", *SHAPED)), ("gamma", "inverse")]
)
def test_the_posterior_matches_quadrature(no_nuts, family, link, situation):
    size = 12 if family == "negativebinomial" else 2
    frames = [censored_frame(family, *SITUATIONS[situation], size * mean) for mean in (1, 1.3)]
    model = quiet("censored(y, s) ~ 1", *frames, 0.3, family=family, link=link)
    eta = np.linspace(-4, 13, 341) if link == "log" else np.linspace(0.002, 2.002, 501) - 1e-3
    eta, log_alpha = np.meshgrid(eta, np.linspace(-4, 8, 121) if family in SHAPED else [0.0])
    law = UNIVARIATE[family](INVERSE_LINKS[link](eta), {"alpha": np.exp(log_alpha)})
    now, past = (log_likelihood(law, f, family == "negativebinomial") for f in frames)
    prior = stats.norm.logpdf(eta, 0, 2.5) + stats.halfcauchy.logpdf(np.exp(log_alpha)) + log_alpha
    mass = special.softmax(now + 0.3 * past + prior)

    idata = model.fit(inference_method="direct", draws=2000, random_seed=0)
    found = {"Intercept": (eta, draws_of(idata, "Intercept"))}
    if family in SHAPED:
        found["alpha"] = log_alpha, np.log(draws_of(idata, "alpha"))
    for grid, draws in found.values():
        mean = np.sum(mass * grid)
        assert_same_posterior(draws, mean, np.sqrt(np.sum(mass * (grid - mean) ** 2)), 3000)


def test_one_interval_at_a_time_is_a_log_gamma_law(no_nuts):
    current, historical = cases.trial("exponential", n=400)
    flat = {"log_hazard": bmb.Prior("Flat")}
    family = PiecewiseExponential(intervals=40)
    model = quiet("censored(y, s) ~ 1", current, historical, 0.5, family=family, priors=flat)
    idata = model.fit(inference_method="direct", random_seed=0)
    both, ends = pd.concat([current.assign(w=1), historical.assign(w=0.5)]), model.family.cuts
    for j, (start, end) in enumerate(zip([0, *ends], [*ends, np.inf], strict=True)):
        events = both["w"] @ ((both["s"] == "none") & both["y"].between(start, end, "right"))
        exposure = both["w"] @ (both["y"].clip(start, end) - start)
        law = stats.loggamma(events, -np.log(exposure))
        assert_same_posterior(
            idata["posterior"]["log_hazard"][..., j].values, law.mean(), law.std(), 3000
        )


def test_draws_are_independent_and_follow_the_seed():
    model = quiet(cases.formula("weibull"), *cases.trial("weibull"), family="weibull")
    first, again, other = (model.fit(inference_method="direct", random_seed=s) for s in (1, 1, 2))
    draws = draws_of(first, "t")
    np.testing.assert_array_equal(draws, draws_of(again, "t"))
    assert not np.isin(draws, draws_of(other, "t")).any()
    assert len(np.unique(draws)) > 0.99 * len(draws)
    assert abs(stats.pearsonr(draws[1:], draws[:-1]).statistic) < 4 / np.sqrt(len(draws))
    assert 0.6 < first["posterior"].attrs["importance_efficiency"] <= 1
    assert first["posterior"].attrs["pareto_k"] < 0.7
    assert not model.built


@pytest.mark.parametrize("family", cases.ARRAY_FAMILIES)
def test_the_result_works_with_bambi_and_arviz(interpreted, family):
    current, historical = cases.trial(family)
    model = quiet(cases.formula(family), current, historical, **cases.settings(family))
    idata = model.fit(inference_method="direct", draws=100, random_seed=0)
    model.predict(idata, kind="response")
    (replicates,) = idata["posterior_predictive"].data_vars.values()
    assert replicates.shape == (4, 100, len(current))
    model.compute_log_likelihood(idata)
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7
    conditional = {"x": [0.0]}
    found = bmb.interpret.comparisons(model, idata, contrast={"t": [0, 1]}, conditional=conditional)
    change = getattr(found, "summary", found)["estimate"].item()
    assert np.sign(change) == np.sign(draws_of(idata, "t").mean())


def test_a_fixed_shape_is_honoured():
    frames = cases.trial("exponential")
    fits = [
        quiet("censored(y, s) ~ t", *frames, 0.5, **own).fit(
            inference_method="direct", random_seed=0
        )
        for own in ({"family": "exponential"}, {"family": "weibull", "priors": {"alpha": 1.0}})
    ]
    assert set(fits[1]["posterior"].data_vars) == {"Intercept", "t"}
    np.testing.assert_allclose(draws_of(fits[0], "t"), draws_of(fits[1], "t"), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize(
    ("family", "link"), [("weibull", "log"), ("gamma", "inverse"), ("gamma", "identity")]
)
def test_units_do_not_matter_under_flat_priors(no_nuts, family, link, unit):
    def weight(unit):
        frames = (f.assign(y=f["y"] * unit) for f in cases.trial(family, shift=0.4))
        model = quiet(
            cases.formula(family, "t"), *frames, family=family, link=link, priors="reference"
        )
        return summarize(model)[["alpha", "pull"]].to_numpy()

    np.testing.assert_allclose(weight(unit), weight(1), atol=0.005)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ x", {"family": "t"}),
        ("y ~ x + (1|t)", {}),
        ("truncated(y, -9) ~ x", {}),
        ("y ~ x", {"priors": {"x": bmb.Prior("Laplace", mu=0, b=1)}}),
        ("y ~ x", {"priors": {"sigma": bmb.Prior("Uniform", lower=0, upper=9)}}),
    ],
)
def test_a_model_that_is_not_covered_is_sent_to_nuts(formula, settings):
    model = quiet(formula, *cases.trial("gaussian"), 0.5, **settings)
    with pytest.raises(ValueError, match="inference_method='direct'.*NUTS"):
        model.fit(inference_method="direct")
    assert np.isnan(model.borrowing["pull"])


def test_a_failed_diagnostic_is_an_error_that_names_nuts(monkeypatch):
    model = quiet("y ~ t", *cases.trial("poisson"), 0.5, family="poisson")
    monkeypatch.setattr(importance, "MIN_EFFICIENCY", 2)
    with pytest.raises(ValueError, match="failed its importance diagnostic.*NUTS"):
        model.fit(inference_method="direct")


def test_zero_events_under_flat_priors_are_refused():
    frames = (f.assign(s="right") for f in cases.trial("exponential"))
    model = quiet("censored(y, s) ~ 1", *frames, 0.5, family="exponential", priors="reference")
    with pytest.raises(ValueError, match="zero events or separation"):
        model.fit(inference_method="direct")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "end"),
    [
        ("weibull", 0.2),
        pytest.param("exponential", 0.1, marks=pytest.mark.longest),
        pytest.param("gamma", None, marks=pytest.mark.longest),
        pytest.param("negativebinomial", None, marks=pytest.mark.longest),
    ],
)
def test_nuts_agrees_and_looks_alike(family, end):
    frames = cases.trial(family)
    if end:  # about one patient in twelve has an event
        frames = [
            f.assign(y=f["y"].clip(upper=end), s=f["s"].where(f["y"] < end, "right"))
            for f in frames
        ]
    model = quiet(cases.formula(family), *frames, 0.5, **cases.settings(family))
    nuts = model.fit(draws=2000, target_accept=0.95, **SAMPLER)
    direct = model.fit(inference_method="direct", draws=5000, random_seed=0)
    assert list(az.summary(direct).index) == list(az.summary(nuts).index)
    for name, draws in direct["posterior"].data_vars.items():
        assert nuts["posterior"][name].dims == draws.dims
        assert_same_posterior(draws_of(nuts, name), draws.values.mean(), draws.values.std())
    for name, observed in direct["observed_data"].data_vars.items():
        np.testing.assert_array_equal(nuts["observed_data"][name], observed)
