"""Posteriors under `share`, against closed forms and against sums of SciPy's densities."""

import bambi as bmb
import cases
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import assert_same_posterior, draws_of, quiet

import bambi_ppdcpp as pp

pytestmark = pytest.mark.filterwarnings("ignore::bambi_ppdcpp.BorrowingWarning")
CUT = 0.8  # of the piecewise hazard
KNOWN = {"known_sigma": 1, "priors": "reference"}


def normal(mu, sigma):
    return bmb.Prior("Normal", mu=mu, sigma=sigma)


def direct(model, name="t"):
    return draws_of(model.fit(2500, inference_method="direct", random_seed=0), name)


def at_chosen(model, name="t"):
    """The posterior mean and SD, from quasi-random draws."""
    curve = pp.sensitivity(model, name, bias=[0]).squeeze()
    return curve["mean"].item(), curve["sd"].item()


def log_likelihood(family, frame, eta, rest):
    """For each row of `eta`. `rest` holds the log of any shape, or the step in the log hazard."""
    y, mean, shape = frame["y"].to_numpy(), np.exp(eta), np.exp(rest)
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, shape).sum(-1)
    if family in ("bernoulli", "binomial"):
        return stats.binom.logpmf(y, frame["n"], special.expit(eta)).sum(-1)
    if family == "poisson":
        return stats.poisson.logpmf(y, mean).sum(-1)
    if family == "negativebinomial":
        return stats.nbinom.logpmf(y, shape, shape / (shape + mean)).sum(-1)
    if family == "gamma":
        return stats.gamma.logpdf(y, shape, scale=mean / shape).sum(-1)
    died = (frame["s"] == "none").to_numpy()
    if family == "piecewise_exponential":
        cumulative = mean * (np.minimum(y, CUT) + shape * np.maximum(y - CUT, 0))
        return (died * (eta + rest * (y > CUT)) - cumulative).sum(-1)
    shape = shape if family == "weibull" else 1
    time = stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    return np.where(died, time.logpdf(y), time.logsf(y)).sum(-1)


def mode_and_covariance(log_density, size):
    """`log_density` takes one point in each row."""
    mode = optimize.minimize(lambda theta: -log_density(theta[None])[0], np.zeros(size)).x
    steps = 1e-3 * np.eye(size)
    corners = np.array([[[a + b, a - b, b - a, -a - b] for b in steps] for a in steps])
    heights = log_density(mode + corners.reshape(-1, size)).reshape(size, size, 4)
    return mode, np.linalg.inv(-heights @ [1, -1, -1, 1] / 4e-6)


def family_cases():
    for number, family in enumerate(cases.ARRAY_FAMILIES):
        for share in ("level", "t"):
            quick = (number, share) in ((1, "level"), (3, "t"), (8, "level"))
            yield pytest.param(family, share, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("family", "share"), list(family_cases()))
def test_a_robust_posterior_is_that_of_scipys_densities(family, share):
    """The parameters are the level, the effect, the slope, and the log of any shape."""
    current, historical = cases.trial(family, 60, 100, shift=0.35)
    if share == "t":
        historical = cases.arm_frame(family, np.random.default_rng(1), np.arange(150) % 2, 1, 0.7)
    piecewise, controls = family == "piecewise_exponential", current[current["t"] == 0]
    has_shape = family in ("gaussian", "negativebinomial", "gamma", "weibull")
    followed, end = historical, min(current["y"].max(), historical["y"].max())
    if family in cases.TIMES and share == "level":
        status = historical["s"].where(historical["y"] <= end, "right")
        followed = historical.assign(y=historical["y"].clip(upper=end), s=status)
    time = controls["y"].clip(upper=end)
    late = (time - CUT).clip(lower=0).sum() / time.sum()  # the share of time after the cut

    def likelihood(frame, theta):
        level, effect, slope, rest = theta.T[..., None]
        if piecewise:
            level = level - np.log(1 - late + late * np.exp(rest))
        x = frame["x"].to_numpy() - controls["x"].mean()
        return log_likelihood(
            family, frame, level + effect * frame["t"].to_numpy() + slope * x, rest
        )

    unused = np.array([0, share == "level", 0, not (has_shape or piecewise)])
    mode, covariance = mode_and_covariance(lambda v: likelihood(followed, v) - v**2 @ unused, 4)
    k = int(share == "t")
    estimate, se = mode[k], np.sqrt(covariance[k, k])
    if family == "gaussian":  # least squares divides by the degrees of freedom
        se *= np.sqrt(len(historical) / (len(historical) - 2 - k))

    # The priors of the log hazards are too wide to matter, and the level's is then the default.
    default_level = piecewise and share == "level"
    initial = stats.norm(estimate, 10) if default_level else stats.norm(0, 2)
    constant = stats.norm.pdf(estimate, initial.mean(), np.hypot(initial.std(), se))

    def prior_parts(q):
        informative = 0.7 * initial.pdf(q) * stats.norm.pdf(estimate, q, se) / constant
        return informative, 0.3 * stats.norm.pdf(q, 0.1, 1.2)

    def without_shared_prior(theta):
        level, effect, slope, rest = theta.T
        log_prior = stats.norm.logpdf(slope, 0, 2) + (0 if piecewise else stats.norm.logpdf(rest))
        if share == "level":
            log_prior += stats.norm.logpdf(effect, 0, 2)
        elif not piecewise:  # the intercept's prior is at the means of all the rows
            shift = slope * (current["x"].mean() - controls["x"].mean()) + effect / 2
            log_prior += stats.norm.logpdf(level + shift, 0, 2)
        return likelihood(current, theta) + log_prior

    centre, spread = mode_and_covariance(without_shared_prior, 4)
    proposal = stats.multivariate_t(centre, 1.3 * spread, df=8, seed=0)
    theta = proposal.rvs(40_000)
    informative, vague = prior_parts(theta[:, k])
    with np.errstate(all="ignore"):
        log_weights = without_shared_prior(theta) + np.log(informative + vague)
    weights = special.softmax(np.nan_to_num(log_weights, nan=-np.inf) - proposal.logpdf(theta))

    priors = {"t": normal(0, 2), "x": normal(0, 2)}
    priors |= {"log_hazard": normal(0, 50)} if piecewise else {"Intercept": normal(0, 2)}
    if has_shape:
        shape = "sigma" if family == "gaussian" else "alpha"
        priors[shape] = bmb.Prior("LogNormal", mu=0, sigma=1)
    settings = (
        {"family": pp.PiecewiseExponential(cuts=[CUT])} if piecewise else cases.settings(family)
    )
    rule = pp.Robust("pool", 0.3, normal(0.1, 1.2))
    model = quiet(
        cases.formula(family), current, historical, rule, share=share, priors=priors, **settings
    )
    group = model.borrowing
    assert group["estimate"].item() == pytest.approx(estimate, abs=0.01 * se)
    assert group["se"].item() == pytest.approx(se, rel=0.01)
    expected = weights @ (informative / (informative + vague + 1e-300))
    assert group["informative_weight"] == pytest.approx(expected, abs=0.015)
    for name, values in {"t": theta[:, 1], "x": theta[:, 2]}.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert_same_posterior(direct(model, name), mean, sd, 5000)


def two_arms(n=20):
    """Arms with the means 0.1 and 0.6."""
    return pd.DataFrame({"t": [0, 1] * n, "y": np.tile([-0.9, -0.4, 1.1, 1.6], n // 2)})


def pooled_effect(estimate, variance, n=20):
    """The effect's mean and SD in `two_arms`, when σ is 1 and the controls have this prior."""
    precision = n + 1 / variance
    return 0.6 - (0.1 * n + estimate / variance) / precision, np.sqrt(1 / n + 1 / precision)


@pytest.mark.parametrize(
    ("rule", "options", "variance"),
    [
        ("pool", {}, 0.04),
        (0.25, {}, 0.16),
        ("pool", {"case_weights": 0.5}, 0.08),
        ("pool", {"max_borrowed": 5}, 0.2),
        (pp.Commensurate(sd=0.3), {}, 0.04 + 0.09),
        (pp.MetaAnalytic(0.3), {}, 0.04 + 2 * 0.09),
    ],
)
def test_an_estimate_and_its_rows_give_the_normal_posterior(rule, options, variance):
    rows = pp.from_summary(25, 0.5, 1, t=0)
    for history in (pp.from_estimate(0.5, 0.2, n=25, t=0), rows):
        model = quiet("y ~ t", two_arms(), history, rule, share="level", **KNOWN, **options)
        assert at_chosen(model) == pytest.approx(pooled_effect(0.5, variance), abs=0.002)
        assert model.borrowing["prior_ess"] == pytest.approx(1 / variance, rel=0.01)


def test_the_history_informs_nothing_but_what_is_shared():
    current, _ = cases.trial("gaussian")
    adults = cases.trial("gaussian", seed=1)[0]
    other = adults.assign(y=adults["y"] + 30 - 5 * adults["x"])
    first, second = (quiet("y ~ t + x", current, h, "pool", share="t") for h in (adults, other))
    for name in ("t", "x", "Intercept"):
        assert at_chosen(first, name) == pytest.approx(at_chosen(second, name), abs=1e-6)


def test_whole_case_weights_are_repeated_rows():
    current, historical = cases.trial("bernoulli")
    repeats = np.resize([1, 3, 0, 2], len(historical))
    settings = {"share": "level", "family": "bernoulli"}
    weighted = quiet("y ~ t + x", current, historical, 0.5, case_weights=repeats, **settings)
    repeated = historical.loc[historical.index.repeat(repeats)]
    expected = at_chosen(quiet("y ~ t + x", current, repeated, 0.5, **settings))
    assert at_chosen(weighted) == pytest.approx(expected, abs=1e-4)


def test_a_single_arm_is_compared_with_the_history_at_its_own_covariates():
    current, historical = cases.trial("gaussian")
    treated = current[current["t"] == 1].assign(x=lambda frame: frame["x"] + 1)
    X, row = np.column_stack([np.ones(80), historical["x"]]), np.array([1, treated["x"].mean()])
    mean = treated["y"].mean() - row @ np.linalg.lstsq(X, historical["y"])[0]
    sd = np.sqrt(1 / len(treated) + row @ np.linalg.solve(X.T @ X, row))
    model = quiet("y ~ t + x", treated, historical, "pool", share="level", **KNOWN)
    assert at_chosen(model) == pytest.approx((mean, sd), abs=0.002)


@pytest.mark.parametrize(
    ("family", "prior", "history", "posterior"),
    [
        ("binomial", "beta", (11, 32), stats.beta(11 + 3, 32 + 17)),
        ("poisson", "gamma", (11, 32), stats.gamma(11 + 3, scale=1 / (32 + 20))),
    ],
)
def test_a_finished_prior_is_conjugate(family, prior, history, posterior):
    mixture = pp.MixturePrior(prior, [1], a=history[:1], b=history[1:])
    formula = "p(r, n) ~ 1" if family == "binomial" else "r ~ 1 + offset(log(n))"
    model = quiet(
        formula, cases.totals(3, 20), pp.from_prior(mixture), "pool", share="level", family=family
    )
    inverse_link = special.expit if family == "binomial" else np.exp
    assert stats.kstest(inverse_link(direct(model, "Intercept")), posterior.cdf).statistic < 0.02


@pytest.mark.parametrize("family", ["exponential", "piecewise_exponential"])
def test_a_gamma_prior_is_on_the_hazard_whatever_the_link_models(family):
    current = cases.trial("exponential", 30)[0]
    history = pp.from_prior(pp.MixturePrior("gamma", [1], a=[40], b=[20]))
    piecewise = family != "exponential"
    family = pp.PiecewiseExponential(1) if piecewise else family
    model = quiet("censored(y, s) ~ 1", current, history, "pool", share="level", family=family)
    rate = np.exp(direct(model, "log_hazard") if piecewise else -direct(model, "Intercept"))
    posterior = stats.gamma(
        40 + np.sum(current["s"] == "none"), scale=1 / (20 + current["y"].sum())
    )
    assert stats.kstest(rate, posterior.cdf).statistic < 0.02


def test_totals_have_their_exact_likelihood_even_with_no_events():
    uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1)}
    settings = {"share": "level", "family": "binomial", "priors": uniform}
    rule = pp.Robust(0.5, 0.2, bmb.Prior("Beta", alpha=0.5, beta=0.5))
    model = quiet("p(r, n) ~ 1", cases.totals(2, 20), cases.totals(0, 60), rule, **settings)
    odds = 0.8 * stats.betabinom.pmf(2, 20, 1, 31) / (0.2 * stats.betabinom.pmf(2, 20, 0.5, 0.5))
    share = odds / (1 + odds)
    assert model.borrowing["informative_weight"] == pytest.approx(share, abs=0.003)

    def cdf(risk):
        return share * stats.beta.cdf(risk, 3, 49) + (1 - share) * stats.beta.cdf(risk, 2.5, 18.5)

    assert stats.kstest(special.expit(direct(model, "Intercept")), cdf).statistic < 0.02


def test_a_history_without_events_is_let_go_under_conflict():
    current, historical = cases.totals([20, 25], 60, t=[0, 1]), cases.totals(0, 80, t=0)
    model = quiet(
        "p(r, n) ~ t", current, historical, pp.Robust("pool"), share="level", family="binomial"
    )
    assert model.borrowing["informative_weight"] < 0.01


def test_a_study_that_lacks_a_covariate_is_matched_to_the_marginal_risk():
    """A precise history fixes the controls' average risk, and not the risk at their mean x."""
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=3000), np.arange(3000) % 2
    current = pd.DataFrame({"x": x, "t": t, "y": rng.binomial(1, special.expit(2 * x - 2 + t))})
    controls = current[t == 0]
    risk = controls["y"].mean()
    assert special.logit(risk) > -1.5  # so that the two differ greatly
    rows = pd.concat([controls[["y", "t"]]] * 20)
    estimate = pp.from_estimate(special.logit(risk), 0.01, t=0)
    prior = pp.from_prior(pp.MixturePrior("beta", [1], a=[3e4 * risk], b=[3e4 * (1 - risk)]), t=0)
    for history in (rows, estimate, prior):
        model = quiet("y ~ t + x", current, history, "pool", share="level", family="bernoulli")
        posterior = model.fit(250, inference_method="direct", random_seed=0)
        eta = draws_of(posterior, "Intercept") + np.outer(controls["x"], draws_of(posterior, "x"))
        assert special.expit(eta).mean() == pytest.approx(risk, abs=0.003)
        assert "no adjusting for 'x'" in model.borrowing["warnings"].item()


def test_a_table_of_studies_is_the_same_as_its_frames():
    current, historical = cases.trial("gaussian")
    frames = {"a": historical[:50], "b": historical[50:].drop(columns="x")}
    table = pd.concat(frames, names=["site"]).reset_index("site")
    by_frame = quiet("y ~ t + x", current, frames, pp.MetaAnalytic(), share="level")
    by_table = quiet("y ~ t + x", current, table, pp.MetaAnalytic(), share="level", study="site")
    pd.testing.assert_frame_equal(pp.summarize(by_table), pp.summarize(by_frame))


def test_a_shuffled_table_keeps_each_rows_weight_with_it():
    current, historical = cases.trial("gaussian")
    table = historical.assign(site=np.resize(["b", "a", "c"], 80), w=np.linspace(0.1, 1, 80))
    model = quiet("y ~ t + x", current, table, table["w"].to_numpy(), study="site")
    group = model.borrowing
    np.testing.assert_array_equal(group["alpha"], table["w"][group["historical_label"].values])
    np.testing.assert_array_equal(
        group["historical_study"], table["site"][group["historical_label"].values]
    )


def test_a_normalized_weight_has_its_marginal_posterior():
    priors = {"Intercept": normal(0, 2), "t": normal(0, 100)}
    history = pp.from_estimate(0.7, 0.1, t=0)
    model = quiet(
        "y ~ t", two_arms(), history, pp.Normalized(), share="level", known_sigma=1, priors=priors
    )

    def marginal(alpha):
        variance = 1 / (1 / 4 + alpha / 0.01)
        return stats.norm.pdf(0.1, variance * alpha * 0.7 / 0.01, np.sqrt(variance + 1 / 20))

    expected = (
        integrate.quad(lambda a: a * marginal(a), 0, 1)[0] / integrate.quad(marginal, 0, 1)[0]
    )
    assert model.borrowing["alpha"].item() == pytest.approx(expected, abs=0.003)
    assert direct(model, "alpha").mean() == pytest.approx(expected, abs=0.01)


def test_a_hidden_bias_is_a_history_moved_by_that_much():
    """Also for the methods that have a constant to find again, or a vague part to centre again."""
    settings = {"share": "level", "known_sigma": 1, "priors": {"Intercept": normal(0, 0.5)}}

    def model(estimate, rule):
        return quiet("y ~ t", two_arms(), pp.from_estimate(estimate, 0.1, t=0), rule, **settings)

    for rule in (0.5, pp.Robust(pp.MetaAnalytic()), pp.Robust(pp.Normalized())):
        curve = pp.sensitivity(model(1.1, rule), "t", bias=[0.7]).sel(bias=0.7)
        expected = at_chosen(model(0.4, rule))
        assert (curve["mean"], curve["sd"]) == pytest.approx(expected, abs=0.002)


def test_a_finished_prior_is_tempered_by_the_weight():
    history = pp.from_prior(pp.MixturePrior("normal", [1], mu=[0.5], sigma=[0.2]), t=0)
    model = quiet("y ~ t", two_arms(), history, "pool", share="level", **KNOWN)
    curve = pp.sensitivity(model, "t", weights=[0.25])
    assert curve["weight"].values.tolist() == [0, 0.25, 1]
    expected = [pooled_effect(0.5, variance) for variance in (np.inf, 0.16, 0.04)]
    np.testing.assert_allclose(np.column_stack([curve["mean"], curve["sd"]]), expected, atol=0.002)
    assert curve["n_borrowed"].isnull().all()
    assert curve["ess_gained"][-1] == pytest.approx(40 * (0.1 / expected[2][1] ** 2 - 1), abs=0.3)


@pytest.mark.parametrize("share", ["all", "level"])
def test_bias_is_another_name_for_drift(share):
    model = quiet("y ~ t", two_arms(), pp.from_summary(25, 0.5, 1, t=0), 1, share=share, **KNOWN)
    curve = pp.sensitivity(model, "t", bias=[-1, 1])
    means = [pooled_effect(0.5 - bias, 0.04)[0] for bias in (-1, 0, 1)]
    np.testing.assert_allclose(curve["mean"], means, atol=0.002)
    released = pp.sensitivity(model, "t", drift=[-1, 1])
    assert curve.equals(released.rename(drift="bias", chosen_drift="chosen_bias"))
    assert "bias" in pp.plot_sensitivity(curve).get_xlabel()
    with pytest.raises(ValueError, match="another name for `bias`"):
        pp.sensitivity(model, "t", bias=[1], drift=[1])
    with pytest.raises(ValueError, match="`weights` or `bias`"):
        pp.sensitivity(model, "t", bias=[1], weights=[1])


@pytest.mark.slow
def test_a_table_of_studies_and_its_printed_mixture_give_one_posterior(tmp_path):
    table = pd.concat(cases.studies(t=0), names=["study"]).reset_index("study")
    settings = {"share": "level", "family": "binomial"}
    prior = pp.planning.prior(
        "p(r, n) ~ 1", table, pp.MetaAnalytic(), study="study", draws=20_000, **settings
    )
    fitted = pp.MixturePrior.fit(prior["outcome"], "beta")
    fitted.to_json(tmp_path / "prior.json")
    mixture = pp.MixturePrior.from_json(tmp_path / "prior.json")
    assert repr(mixture) == repr(fitted)
    assert mixture.ess() == pytest.approx(38, abs=3)  # as in RBesT's introduction

    trial, uniform = cases.totals([1, 14], [6, 24], t=[0, 1]), bmb.Prior("Beta", alpha=1, beta=1)
    meta, pool = (pp.Robust(rule, 0.2, uniform) for rule in (pp.MetaAnalytic(), "pool"))
    first = quiet("p(r, n) ~ t", trial, table, meta, study="study", **settings)
    second = quiet("p(r, n) ~ t", trial, pp.from_prior(mixture, t=0), pool, **settings)
    rates = (pp.estimate(model, pp.Estimand("t")) for model in (first, second))
    np.testing.assert_allclose(*rates, atol=0.005)
    weights = (model.borrowing["informative_weight"] for model in (first, second))
    np.testing.assert_allclose(*weights, atol=0.005)


@pytest.mark.parametrize("first_weight", [0, 4])
def test_an_estimate_does_not_take_a_current_rows_weight(first_weight):
    ignored = pd.DataFrame({"t": [1], "y": [0.6], "w": first_weight})
    current = pd.concat([ignored, two_arms().assign(w=1)], ignore_index=True)
    history = pp.from_estimate(0.5, 0.2, n=25, t=0)
    model = quiet("weighted(y, w) ~ t", current, history, "pool", share="level", **KNOWN)
    assert at_chosen(model)[0] == pytest.approx(pooled_effect(0.5, 0.04)[0], abs=0.002)
    assert model.borrowing["n_borrowed"] == pytest.approx(25)
