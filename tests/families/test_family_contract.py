"""What every array family must satisfy, with SciPy's distributions as the reference."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy_families import INVERSE_LINKS, UNIVARIATE, logpdf

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.families import FAMILIES, Piecewise
from bambi_ppdcpp.posterior.log_posterior import LogPosterior
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.priors import CoefficientPrior, FixedShape, PositivePrior

CUTS, LOG_HAZARD = np.array([0.3, 1.1]), np.array([0.2, -0.5, 0.4])
CASES = [(name, link) for name, family in FAMILIES.items() for link in family.links]
every_family = pytest.mark.parametrize(("name", "link"), CASES)


@dataclass
class Steps:
    """A piecewise exponential law, from its hazard."""

    ratio: np.ndarray

    def logsf(self, y):
        spent = np.clip(np.asarray(y)[..., None] - np.r_[0, CUTS], 0, np.diff([0, *CUTS, np.inf]))
        return -self.ratio * (spent @ np.exp(LOG_HAZARD))

    def sf(self, y):
        return np.exp(self.logsf(y))

    def logcdf(self, y):
        return np.log1p(-self.sf(y))

    def logpdf(self, y):
        return np.log(self.ratio) + LOG_HAZARD[np.searchsorted(CUTS, y)] + self.logsf(y)

    def ppf(self, u):
        grid = np.linspace(0, 30, 300_001)
        return np.interp(-np.log1p(-u) / self.ratio, -Steps(1).logsf(grid), grid)


def setup(name, link, eta):
    """Our family, its shape, and SciPy's law at these linear predictors."""
    if name == "piecewise_exponential":
        return Piecewise(link, CUTS[None]), LOG_HAZARD, Steps(np.exp(eta))
    family = FAMILIES[name](link)
    law = UNIVARIATE[name](INVERSE_LINKS[link](eta), {"alpha": 1.7, "sigma": 1.7})
    return family, np.full(int(bool(family.shape_name)), 1.7), law


def target_and_point(name, link):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(60), np.resize([-1, 0, 1], 60)]
    beta, offset = np.array([0.6, 0.1]), np.resize([0, 0.05], 60)
    family, shape, law = setup(name, link, X @ beta + offset)
    y, weight = law.ppf(rng.uniform(size=60)), rng.uniform(0, 2, 60)
    status = np.resize([0, 0, 1, 0, -1], 60) * family.censorable
    size = np.full((1, 60), 12.0 if name == "binomial" else 1)
    rows = Rows(X[None], y[None], offset[None], size, {"censoring": status[None]})
    flat = CoefficientPrior.around_zero(np.full((1, 2), np.inf))
    if family.baseline:
        prior, free = CoefficientPrior.around_zero(np.full((1, 3), np.inf)), shape
    else:
        prior, free = PositivePrior(None) if len(shape) else FixedShape(), np.log(shape)
    with np.errstate(divide="ignore"):
        tails = [law.logsf(y - family.discrete), law.logcdf(y)]
    expected = weight @ np.select([status > 0, status < 0], tails, logpdf(law, y))
    return (
        LogPosterior.of(family, [WeightedRows(rows, weight[None], True)], flat, prior),
        np.r_[beta, free],
        expected,
    )


@every_family
def test_the_weighted_censored_log_likelihood_is_scipys(name, link):
    target, theta, expected = target_and_point(name, link)
    assert target.log_density(theta[None, None]).item() == pytest.approx(expected, rel=1e-10)


@every_family
def test_derivatives_are_those_of_the_log_likelihood(name, link):
    target, theta, _ = target_and_point(name, link)
    gradient, information = (v[0] for v in target.likelihood_derivatives(theta[None]))
    numeric = optimize.approx_fprime(theta, lambda t: target.log_density(t[None, None]).item())
    np.testing.assert_allclose(gradient, numeric, atol=2e-4)
    bend = optimize.approx_fprime(
        theta, lambda t: target.likelihood_derivatives(t[None])[0][0], 1e-4
    )
    # Under a link that is not canonical, counts use the expected information.
    expected_only = name in ("bernoulli", "binomial", "poisson") and link not in ("logit", "log")
    np.testing.assert_allclose(
        information, -bend, atol=(0.3 if expected_only else 2e-3) * np.abs(bend).max()
    )


@every_family
def test_draws_are_quantiles(name, link):
    eta, u = np.linspace(0.2, 0.9, 8), np.linspace(0.013, 0.987, 31)[:, None]
    family, shape, law = setup(name if name != "binomial" else "bernoulli", link, eta)
    parameters = family.parameters(eta[None, None], shape[None, None])
    np.testing.assert_allclose(family.ppf(parameters, u[None])[0], law.ppf(u), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "statistic"),
    [
        (name, statistic)
        for name in sorted(set(FAMILIES) - {"bernoulli", "binomial"})
        # The piecewise family's comparison is censored, so PPD-CPP refuses "lik" for it.
        for statistic in ["obs", "lik"][: 1 if name == "piecewise_exponential" else 2]
    ],
)
def test_tail_probabilities_match_a_fine_grid_of_replicates(name, statistic):
    link = FAMILIES[name].links[0]
    family, shape, law = setup(name, link, np.array(1.2))
    y, replicates = (
        law.ppf(np.linspace(0.03, 0.97, 12)),
        law.ppf((np.arange(20_000) + 0.5) / 20_000),
    )
    order = np.asarray if statistic == "obs" else lambda values: logpdf(law, values)
    parameters = family.parameters(np.full((1, 1, 12), 1.2), shape[None, None])
    lo, hi = family.interval(parameters, y[None, None], statistic)
    np.testing.assert_allclose(
        lo[0, 0], np.mean(order(replicates) > order(y)[:, None], 1), atol=2e-4
    )
    np.testing.assert_allclose(
        hi[0, 0], np.mean(order(replicates) >= order(y)[:, None], 1), atol=2e-4
    )


@every_family
def test_unit_information_is_the_variance_of_the_score(name, link):
    name, eta, step = "bernoulli" if name == "binomial" else name, 0.6, 1e-5
    family, shape, law = setup(name, link, np.array(eta))
    y = law.ppf((np.arange(200_000) + 0.5) / 200_000)
    up, down = (logpdf(setup(name, link, np.array(eta + h))[2], y) for h in (step, -step))
    found = family.information(np.full((1, 1), eta), shape[None, :1], 1.0)
    assert found.item() == pytest.approx(np.var((up - down) / (2 * step)), rel=2e-3)


@every_family
def test_wild_parameters_give_no_nan_and_no_warning(name, link):
    target, theta, _ = target_and_point(name, link)
    wild = theta + np.random.default_rng(0).standard_cauchy((1, 500, len(theta))) * 30
    with np.errstate(all="raise"):
        found = target.log_density(wild)
    assert np.all(found <= target.log_density(theta[None, None]) + 30)


def test_a_huge_dispersion_parameter_gives_the_poisson_law():
    family, y = FAMILIES["negativebinomial"]("log"), np.arange(20.0)
    parameters = {"mu": np.array(4.0), "alpha": np.array(1e15)}
    np.testing.assert_allclose(
        family.log_density(parameters, y), stats.poisson.logpmf(y, 4), rtol=1e-9
    )
    np.testing.assert_allclose(family.sf(parameters, y), special.pdtrc(y, 4), rtol=1e-6)
