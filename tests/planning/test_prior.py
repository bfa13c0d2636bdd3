"""The prior that a history implies."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bambi_ppdcpp import SAM, MetaAnalytic, Normalized, Propensity, Robust, from_summary, planning

COUNTS = zip([23, 12, 19, 9, 39, 6, 9, 10], [107, 44, 51, 39, 139, 20, 78, 35], strict=True)
STUDIES = [pd.DataFrame({"r": [r], "n": n, "t": 0}) for r, n in COUNTS]


def implied(rule, prior, formula="p(r, n) ~ 1", studies=STUDIES, **settings):
    priors = {"Intercept": prior}
    return planning.prior(formula, studies, rule, family="binomial", priors=priors, **settings)


@pytest.mark.parametrize("formula", ["p(r, n) ~ 1", "p(r, n) ~ t"])
def test_the_meta_analytic_prior_of_eight_studies(formula):
    found = implied(MetaAnalytic(), bmb.Prior("Normal", mu=0, sigma=10), formula)
    assert [found["mean"].item(), found["sd"].item()] == pytest.approx([0.2569, 0.0869], abs=0.001)
    assert found["prior_ess"].item() == pytest.approx(36.9, abs=1)
    assert found["parameter"].to_numpy().tolist() == ["Intercept", "tau"]
    assert found["draws"].sel(parameter="tau").mean() == pytest.approx(0.380, abs=0.015)
    assert found["outcome"].mean() == pytest.approx(0.2569, abs=4 * 0.0869 / np.sqrt(4000))


def test_its_robust_version():
    found = implied(Robust(MetaAnalytic()), bmb.Prior("Logistic", mu=0, s=1))
    assert found["prior_ess"].item() == pytest.approx(28.0, abs=1)


def test_a_fixed_weight_gives_a_beta_prior():
    found = implied("pool", bmb.Prior("Logistic", mu=0, s=1), studies=STUDIES[0], max_borrowed=53.5)
    beta = stats.beta(1 + 23 / 2, 1 + 84 / 2)
    expected = [beta.mean(), beta.std(), *beta.interval(0.95)]
    assert [found[k].item() for k in ("mean", "sd", "lower", "upper")] == pytest.approx(
        expected, abs=5e-4
    )
    assert found["prior_ess"].item() == pytest.approx(55.5, rel=0.01)
    assert stats.kstest(found["outcome"], beta.cdf).pvalue > 0.001


def test_other_outcomes():
    summary = from_summary(40, 10, 2)
    found = planning.prior("y ~ 1", summary, 0.5, priors="reference", known_sigma=2)
    figures = [found[name].item() for name in ("mean", "sd", "prior_ess")]
    assert figures == pytest.approx([10, 2 / np.sqrt(20), 20], rel=0.01)
    total = pd.DataFrame({"k": [60], "years": [400.0]})
    found = planning.prior(
        "k ~ offset(log(years))", total, 0.5, family="poisson", priors="reference"
    )
    assert [found["mean"].item(), found["sd"].item()] == pytest.approx(
        [0.15, np.sqrt(30) / 200], rel=0.01
    )
    found = planning.prior("y ~ 1", summary, Normalized(2, 2))
    assert found["draws"].sel(parameter="alpha").mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("rule", "settings"),
    [
        ("ppdcpp", {}),
        (Robust("ppdcpp"), {}),
        (SAM(MetaAnalytic(), 0.2), {}),
        ("pool", {"max_borrowed": "current"}),
        ("pool", {"case_weights": Propensity("t")}),
    ],
)
def test_what_needs_current_data_is_refused(rule, settings):
    with pytest.raises(ValueError, match="no prior before they exist"):
        implied(rule, bmb.Prior("Normal", mu=0, sigma=2), **settings)
