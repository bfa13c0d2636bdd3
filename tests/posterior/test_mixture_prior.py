"""`MixturePrior` against SciPy, quadrature, and the figures of RBesT's examples."""

import json
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special, stats

from bambi_ppdcpp import MixturePrior, planning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPONDYLITIS = MixturePrior(
    "beta",
    [0.4612914, 0.1917812, 0.1893896, 0.1575378],
    a=[33.951, 19.440, 12.269, 2.252],
    b=[103.015, 41.521, 55.920, 5.481],
)
CROHN = MixturePrior(
    "normal",
    [0.50105, 0.41872, 0.08024],
    mu=[-51.424, -47.259, -55.071],
    sigma=[19.045, 7.852, 44.573],
)
RATE = MixturePrior("gamma", [0.7, 0.3], a=[30, 3], b=[20, 1])
EACH_FAMILY = pytest.mark.parametrize("prior", [SPONDYLITIS, CROHN, RATE], ids=lambda p: p.family)
DOCUMENT = {
    "meta": {
        "dim": [3, 2],
        "dimnames": [["w", "m", "s"], ["rob", "inf"]],
        "link": ["identity"],
        "sigma": [5],
        "class": ["normMix", "mix"],
        "likelihood": ["normal"],
    },
    "comp": [[0.2, 0.8], [0, 2], [2, 2]],
}


def document(comp=DOCUMENT["comp"], **meta):
    return json.dumps({"meta": DOCUMENT["meta"] | meta, "comp": comp})


def test_the_density_is_the_weighted_sum_and_b_is_a_rate():
    x = np.array([[0.1, 1.5], [4, 9]])
    expected = 0.7 * stats.gamma.pdf(x, 30, scale=1 / 20) + 0.3 * stats.gamma.pdf(x, 3)
    assert RATE.pdf(x) == pytest.approx(expected, rel=1e-12)
    assert RATE.pdf(-1) == 0 and SPONDYLITIS.logpdf(2) == -np.inf
    far = np.log(CROHN.weights[2]) + stats.norm.logpdf(1e4, -55.071, 44.573)
    assert CROHN.logpdf(1e4) == pytest.approx(far, rel=1e-12)


@EACH_FAMILY
def test_moments_and_probabilities_match_quadrature(prior):
    low, point, high = prior.ppf([1e-13, 0.3, 1 - 1e-13])

    def integral(function, end=high):
        return integrate.quad(lambda x: function(x) * prior.pdf(x), low, end)[0]

    assert integral(lambda x: 1, point) == pytest.approx(0.3)
    assert (prior.cdf(point), prior.sf(point)) == pytest.approx((0.3, 0.7))
    assert prior.mean() == pytest.approx(integral(lambda x: x))
    assert prior.std() ** 2 == pytest.approx(integral(lambda x: (x - prior.mean()) ** 2))


@EACH_FAMILY
def test_quantiles_hold_far_in_the_tails(prior):
    q = np.array([1e-30, 1e-9, 0.5])
    assert prior.cdf(prior.ppf(q)) == pytest.approx(q, rel=1e-9, abs=0)
    assert prior.sf(prior.ppf(1 - 2.0**-40)) == pytest.approx(2.0**-40, rel=1e-9, abs=0)
    ends = {"normal": [-np.inf, np.inf], "beta": [0, 1], "gamma": [0, np.inf]}[prior.family]
    np.testing.assert_equal(prior.ppf([0, 1, -0.1, 1.1, np.nan]), [*ends, *[np.nan] * 3])
    assert isinstance(prior.ppf(0.2), float)


def test_a_component_of_weight_0_counts_for_nothing():
    prior = MixturePrior("beta", [1, 0], a=[3, 0.5], b=[4, 0.2])
    assert prior.ppf([0.1, 0.9]) == pytest.approx(stats.beta.ppf([0.1, 0.9], 3, 4))
    assert (prior.pdf(0), prior.ess()) == (0, 7)


@EACH_FAMILY
def test_draws_follow_the_distribution(prior):
    draws = prior.rvs(20_000, random_state=0)
    assert stats.kstest(draws, prior.cdf).pvalue > 0.001
    assert np.array_equal(draws, prior.rvs(20_000, np.random.default_rng(0)))
    assert isinstance(prior.rvs(), float)
    assert prior.rvs((2, 3), np.random.RandomState(0)).shape == (2, 3)


def test_a_scenario_can_hold_it():
    effect = MixturePrior("normal", [0.3, 0.7], mu=[-5, 5], sigma=[0.1, 0.1])
    result = planning.simulate(
        "y ~ treatment",
        planning.normal_trial(),
        {"effect": [effect]},
        ["none"],
        success=planning.Success("treatment"),
        priors="reference",
        n_trials=2000,
        progressbar=False,
    )
    assert result["p_success"].item() == pytest.approx(0.7, abs=0.04)
    assert result["effect"].item() == repr(effect)


def test_the_effective_sample_sizes_are_rbests():
    assert round(SPONDYLITIS.ess()) == 38
    assert round(CROHN.ess(sigma=88)) == 39


@pytest.mark.parametrize(
    ("prior", "to_value", "ends"),
    [
        (SPONDYLITIS, special.expit, (-22, 8)),
        (MixturePrior("beta", [0.8, 0.2], a=[12, 0.5], b=[30, 1]), special.expit, (-9, 5)),
        (CROHN, None, (-500, 400)),
        (RATE, np.exp, (-12, 4)),
        (MixturePrior("gamma", [0.5, 0.5], a=[9, 2], b=[9, 1], likelihood="exp"), np.exp, (-9, 4)),
    ],
)
def test_the_effective_sample_size_matches_its_definition(prior, to_value, ends):
    eta, step = np.linspace(*ends, 6001, retstep=True)
    x = to_value(eta) if to_value else eta
    jacobian = {"normal": np.ones_like(x), "beta": x * (1 - x), "gamma": x}[prior.family]
    information = np.ones_like(x) if prior.likelihood == "exp" else jacobian
    log_density = prior.logpdf(x) + np.log(jacobian)
    ratio = -np.diff(log_density, 2) / step**2 / information[1:-1]
    expected = np.sum(ratio * np.exp(log_density[1:-1])) * step
    if prior.family == "beta":  # beyond the grid there is one component, whose ratio is a + b
        beyond = prior.cdf(x[0]) + prior.sf(x[-1])
        expected += beyond * (prior.a[-1] + prior.b[-1])
    assert prior.ess(1 if prior is CROHN else None) == pytest.approx(expected, rel=1e-4)


def test_the_effective_sample_size_is_predictively_consistent():
    """After n more patients it is larger by n on average, even with shapes of 1 and below."""
    weights, a, b, n = np.array([0.7, 0.3]), np.array([8, 0.5]), np.array([20, 1]), 6
    expected = 0
    for y in range(n + 1):
        joint = weights * stats.betabinom.pmf(y, n, a, b)
        posterior = MixturePrior("beta", joint / joint.sum(), a=a + y, b=b + n - y)
        expected += joint.sum() * posterior.ess()
    assert MixturePrior("beta", weights, a=a, b=b).ess() == pytest.approx(expected - n)


def test_one_component_is_worth_its_conjugate_sample_size():
    assert MixturePrior("beta", 1, a=0.5, b=0.5).ess() == 1
    assert MixturePrior("gamma", 1, a=3, b=40).ess() == 40
    assert MixturePrior("gamma", 1, a=3, b=40, likelihood="exp").ess() == 3
    assert MixturePrior("beta", [0.5, 0.5], a=[0.3, 0.3], b=[2, 2]).ess() == pytest.approx(2.3)


def test_an_effective_sample_size_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="standard deviation of one observation"):
        CROHN.ess()
    with pytest.raises(ValueError, match="only for a normal mixture"):
        RATE.ess(sigma=2)
    with pytest.raises(ValueError, match="`sigma` must lie in"):
        CROHN.ess(sigma=0)
    for second in (1, 1.001):
        with pytest.raises(ValueError, match="no effective sample size"):
            MixturePrior("beta", [0.5, 0.5], a=[0.5, second], b=[3, 3]).ess()


@pytest.mark.parametrize(
    "prior",
    [
        SPONDYLITIS,
        CROHN,
        MixturePrior("normal", np.ones(3) / 3, mu=[0, 1, 2], sigma=[1, 1, 1], reference_sigma=2),
        MixturePrior("gamma", 1, a=2, b=3, likelihood="exp"),
    ],
)
def test_it_is_a_value_that_survives_every_round_trip(prior, tmp_path):
    path = tmp_path / "prior.json"
    text = prior.to_json(path)
    prior.mean()
    copies = [eval(repr(prior)), pickle.loads(pickle.dumps(prior))]
    copies += [MixturePrior.from_json(source) for source in (text, path, str(path))]
    assert {prior, *copies} == {prior} and prior != RATE
    with pytest.raises(FrozenInstanceError):
        prior.weights = (1,)


def test_rbests_format_is_read_and_written():
    prior = MixturePrior.from_json(document())
    assert (prior.weights, prior.mu, prior.sigma, prior.a) == ((0.2, 0.8), (0, 2), (2, 2), None)
    assert prior.ess() == prior.ess(5) == pytest.approx(prior.ess(10) / 4)
    renamed = document(dimnames=[["w", "m", "s"], ["comp1", "comp2"]])
    assert json.loads(prior.to_json()) == json.loads(renamed)
    assert MixturePrior.from_json(document(link="identity", sigma=5)) == prior
    assert MixturePrior.from_json(document(sigma={})).reference_sigma is None
    for other, names in [(SPONDYLITIS, ["betaMix", "binomial"]), (RATE, ["gammaMix", "poisson"])]:
        meta = json.loads(other.to_json())["meta"]
        assert [meta["class"][0], *meta["likelihood"], *meta["dimnames"][0]] == [*names, *"wab"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (document()[:-5], "not valid JSON"),
        ("no_such_file.json", "neither JSON text nor the path"),
        ("[1, 2]", 'must have "meta" and "comp"'),
        (document(None), "three rows"),
        (document([[0.2, 0, 2], [0.8, 2, 2]]), "three rows"),
        (document([[0.2, 0.8], [0], [2, 2]]), "`mu` has length 1"),
        (document([[0.2, 0.8], [0, "NA"], [2, 2]]), "`mu` must be a list of numbers"),
        (document([[0.2, 0.7], [0, 2], [2, 2]]), "must sum to 1"),
        (document(dim=[3, 3]), '"dim" is'),
        (document(dimnames=[["w", "s", "m"], ["a", "b"]]), 'rows in "dimnames"'),
        (document(link=["logit"]), "on another scale"),
        (document(sigma=[1, 2]), "must be one value"),
        (document(sigma=[-1]), "must lie in"),
        (document(likelihood=["binomial"]), "`likelihood` must be one of 'normal'"),
        (document(**{"class": ["mvnormMix", "mix"]}), '"class" must name one of'),
    ],
)
def test_malformed_json_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        MixturePrior.from_json(source)


def test_rounded_weights_are_rescaled():
    assert CROHN.weights == pytest.approx(np.array([0.50105, 0.41872, 0.08024]) / 1.00001, 1e-12)
    thirds = MixturePrior("beta", [0.33] * 3, a=[1, 2, 3], b=[1, 2, 3])
    assert thirds.weights == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"family": "t"}, ValueError, "`family` must be one of"),
        ({"weights": [0.8, 0.21]}, ValueError, "sum to 1.01"),
        ({"weights": [0.801, 0.203]}, ValueError, "sum to 1.004"),
        ({"weights": [0, 0]}, ValueError, "sum to 0"),
        ({"weights": [1.2, -0.2]}, ValueError, "must not be negative"),
        ({"weights": []}, ValueError, "a finite number for each"),
        ({"a": [1, np.nan]}, ValueError, "`a` must hold a finite number"),
        ({"a": [[1, 2]]}, TypeError, "`a` must be a list of numbers"),
        ({"b": [1, 0]}, ValueError, "`b` must be positive"),
        ({"b": 1}, ValueError, "`b` has length 1"),
        ({"b": None}, TypeError, "takes `a` and `b`"),
        ({"mu": [0, 0]}, TypeError, "takes `a` and `b`"),
        ({"reference_sigma": 2}, ValueError, "only for a normal mixture"),
    ],
)
def test_bad_parameters_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        MixturePrior(**{"family": "beta", "weights": [0.5, 0.5], "a": [1, 2], "b": [3, 4]} | change)


@pytest.mark.parametrize(
    ("family", "truth"),
    [("normal", stats.norm(1e6, 0.01)), ("beta", stats.beta(0.4, 9)), ("gamma", stats.gamma(0.3))],
)
def test_one_component_is_the_maximum_likelihood_fit(family, truth):
    draws = truth.rvs(4000, random_state=0)
    fixed = {"normal": {}, "beta": {"floc": 0, "fscale": 1}, "gamma": {"floc": 0}}[family]
    expected = truth.dist(*truth.dist.fit(draws, **fixed))
    fitted = MixturePrior.fit(draws, family)
    assert fitted.weights == (1,)
    assert fitted.cdf(expected.ppf([0.01, 0.5, 0.99])) == pytest.approx([0.01, 0.5, 0.99], abs=5e-4)


@EACH_FAMILY
def test_a_fit_recovers_a_mixture(prior):
    draws = prior.rvs(40_000, random_state=0)
    fitted = MixturePrior.fit(draws, prior.family)
    assert 2 <= len(fitted.weights) <= len(prior.weights)
    q = np.linspace(0.005, 0.995, 100)
    assert fitted.cdf(prior.ppf(q)) == pytest.approx(q, abs=0.01)
    sigma = 88 if prior is CROHN else None
    assert fitted.ess(sigma) == pytest.approx(prior.ess(sigma), rel=0.06)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("normal", stats.cauchy()),
        ("normal", stats.expon()),
        ("gamma", stats.lognorm(2)),
        ("normal", MixturePrior("normal", [0.9, 0.07, 0.03], mu=[0, 50, 900], sigma=[1, 1, 1])),
    ],
    ids=["heavy tails", "skew", "both", "clusters"],
)
def test_a_fit_follows_awkward_shapes(family, truth):
    draws = truth.rvs(4000, random_state=0)
    assert stats.kstest(draws, MixturePrior.fit(draws, family).cdf).statistic < 0.03


def test_ties_and_outliers_make_no_spike():
    draws = np.random.default_rng(0).normal(size=4000)
    for awkward in (np.round(draws * 2) / 2, np.r_[draws, [0.3] * 100], np.r_[draws, 1e6]):
        assert MixturePrior.fit(awkward, "normal").ess(sigma=1) == pytest.approx(1, abs=0.25)


def test_a_fit_takes_chains_in_any_order_but_only_one_quantity():
    draws = RATE.rvs((4, 100, 2), random_state=0)
    array = xr.DataArray(draws, dims=["chain", "draw", "level"])
    expected = MixturePrior.fit(np.sort(draws[..., 0], axis=None), "gamma")
    assert MixturePrior.fit(array.isel(level=[0]), "gamma") == expected
    stacked = array.stack(sample=["chain", "draw"])
    for several in (array, array.isel(chain=0), stacked, draws, pd.DataFrame(draws[0])):
        with pytest.raises(ValueError, match="of one quantity"):
            MixturePrior.fit(several, "gamma")
    with pytest.raises(TypeError, match="an array of numbers"):
        MixturePrior.fit(array.to_dataset(name="rate"), "gamma")


@pytest.mark.parametrize(
    ("draws", "family", "message"),
    [
        (np.linspace(0, 0.5, 50), "beta", "strictly between 0 and 1, but 1 of them"),
        (np.linspace(-1, 1, 50), "gamma", "strictly between 0 and inf"),
        ([*range(50), np.nan], "normal", "missing values"),
        (np.ones(500), "normal", "at least 10 distinct values"),
    ],
)
def test_bad_draws_are_refused(draws, family, message):
    with pytest.raises(ValueError, match=message):
        MixturePrior.fit(draws, family)
