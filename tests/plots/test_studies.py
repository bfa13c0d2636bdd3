import re

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from reported import PLACEBO, responders, survival
from scipy import optimize, special, stats
from support import normal_frame, normal_pair, quiet

from bambi_ppdcpp import MetaAnalytic, Robust, plot_studies


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def forest(*args, **kwargs):
    """What is drawn, by label without its size: (centre, lower, upper), or the text shown."""
    ax = plot_studies(*args, **kwargs)
    ax.figure.canvas.draw()
    ends = {s[0, 1]: s[:, 0] for lines in ax.collections for s in lines.get_segments()}
    dots = {
        line.get_ydata()[0]: line.get_xdata()[0] for line in ax.lines if line.get_marker() in "osD^"
    }
    beside = {t.get_position()[1]: t.get_text() for t in ax.child_axes[0].get_yticklabels()}
    return {
        re.sub(r" \(n = \d+\)", "", label.get_text()): (
            (dots[y], *ends[y]) if y in ends else beside.get(y)
        )
        for y, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True)
    }


def likelihood_interval(log_likelihood, best, low, high):
    def excess(value):
        return 2 * (log_likelihood(best) - log_likelihood(value)) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, best, end) if excess(end) > 0 else end for end in (low, high)]
    return best, *ends


def proportion(r, n):
    return likelihood_interval(lambda p: stats.binom.logpmf(r, n, p), r / n, 1e-12, 1 - 1e-12)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_study_shows_its_own_proportion_even_with_no_events(link):
    studies = [*PLACEBO[:2], (0, 20), (20, 20)]
    found = forest(responders(0.5, studies, controls=0, link=link))
    expected = [proportion(r, n) for r, n in [*studies, (0, 6)]]
    labels = ["study_1", "study_2", "study_3", "study_4", "Current controls"]
    np.testing.assert_allclose([found[label] for label in labels], expected, atol=0.003)


def test_a_pooled_prior_and_its_posterior_are_the_conjugate_ones():
    uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1), "arm": bmb.Prior("Normal", sigma=50)}
    model = responders("pool", PLACEBO[:2], priors=uniform, center_predictors=False)
    found = forest(model, model.fit(inference_method="direct", random_seed=1), ci_prob=0.8)
    levels = [0.5, 0.1, 0.9]
    assert found["Prior"] == pytest.approx(stats.beta(36, 117).ppf(levels), abs=0.002)
    posterior = stats.beta(37, 122).ppf(levels)
    assert found["Current controls, posterior"] == pytest.approx(posterior, abs=0.004)


@pytest.mark.slow
def test_a_mixture_shows_its_informative_part_and_the_whole():
    found = forest(responders(Robust(MetaAnalytic(), 0.2)))
    alone = forest(responders(MetaAnalytic()))["Prior"]
    assert found["Prior, informative part"] == pytest.approx(alone, abs=1e-6)
    assert found["Prior, with the vague part"][2] > alone[2] + 0.1


def test_a_study_is_adjusted_to_the_controls_covariates():
    rng = np.random.default_rng(0)
    current, past = normal_frame(rng, 24), normal_frame(rng, 15, arms=["control"])
    past = past.assign(x=past["x"] + 4, y=past["y"] + 2)
    controls = current[current["arm"] == "control"]
    both = pd.concat([controls.assign(past=0), past.assign(past=1)])
    at = pd.DataFrame({"x": controls["x"].mean(), "past": [1, 0]})
    expected = smf.ols("y ~ x + past", both).fit().get_prediction(at).summary_frame()
    found = forest(quiet("y ~ arm + x", current, past, 0.5))
    columns = ["mean", "mean_ci_lower", "mean_ci_upper"]
    np.testing.assert_allclose(
        [found["historical"], found["Current controls"]], expected[columns], atol=0.03
    )


def test_each_source_has_its_own_known_sigma():
    current, past = normal_pair()
    found = forest(quiet("y ~ 1", current, past, 0.5, known_sigma=(1, 3)))
    for label, frame, sigma in [("Current data", current, 1), ("historical", past, 3)]:
        law = stats.norm(frame["y"].mean(), sigma / np.sqrt(len(frame)))
        assert found[label] == pytest.approx(law.ppf([0.5, 0.025, 0.975]), abs=0.01)


def test_counts_with_an_offset_are_shown_as_rates():
    current = pd.DataFrame({"y": [39, 75], "years": [1136.0, 2502.0], "arm": [0, 1]})
    past = pd.DataFrame({"y": [326], "years": [3576.0], "arm": [0]})
    model = quiet("y ~ arm + offset(log(years))", current, past, 0.1, family="poisson")
    rate = likelihood_interval(lambda r: stats.poisson.logpmf(326, 3576 * r), 326 / 3576, 1e-6, 1)
    assert forest(model)["historical"] == pytest.approx(rate, rel=0.002)


@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise_exponential"])
def test_times_are_shown_as_survival_to_the_controls_median_time(family):
    current, past = survival(1, 400), survival(2, 300, ["control"], hazard=0.08)
    studies = {"past": past, "no deaths": past[:20].assign(died=0)}
    model = quiet("Surv(months, died) ~ arm", current, studies, 0.3, family=family)
    found = forest(model, model.fit(inference_method="direct", draws=100, random_seed=1))
    time = float(re.search(r"months = ([\d.]+),", plt.gca().get_xlabel())[1])
    assert time == round(current["months"][::2].median())
    best, *ends = likelihood_interval(
        lambda h: special.xlogy(past["died"].sum(), h) - h * past["months"].sum(),
        past["died"].sum() / past["months"].sum(),
        1e-6,
        1,
    )
    # The other two families estimate the hazard's shape, which is truly flat.
    tolerance = 0.002 if family == "exponential" else 0.03
    expected = np.exp(-time * np.array([best, *ends[::-1]]))
    assert found["past"] == pytest.approx(expected, abs=tolerance)
    assert found["no deaths"][0] > 0.999 > found["no deaths"][1] > 0.8


@pytest.mark.parametrize(
    ("family", "link"),
    [("gamma", "inverse"), ("gamma", "log"), ("negativebinomial", "log"), ("poisson", "identity")],
)
def test_other_families_show_the_mean(family, link):
    rng = np.random.default_rng(3)
    current, past = (pd.DataFrame({"y": 1 + rng.poisson(rng.gamma(4, k, 60))}) for k in (2, 3))
    centre, lower, upper = forest(quiet("y ~ 1", current, past, 0.5, family=family, link=link))[
        "historical"
    ]
    assert centre == pytest.approx(past["y"].mean(), rel=1e-3)
    error = np.sqrt(centre / 60) if family == "poisson" else past["y"].sem()
    assert upper - lower == pytest.approx(3.92 * error, rel=0.2)


def test_a_single_arm_has_no_current_controls_and_keeps_its_case_weights():
    rng = np.random.default_rng(4)
    current, past = normal_frame(rng, 20, arms=["treated"]), normal_frame(rng, 40, arms=["control"])
    weights = rng.uniform(0, 1, 40)
    model = quiet("y ~ arm", current, past, "pool", case_weights=weights)
    found = forest(model, model.fit(inference_method="direct", random_seed=1))
    assert list(found) == ["historical", "Prior", "Controls, posterior"]
    assert found["historical"][0] == pytest.approx(np.average(past["y"], weights=weights), abs=1e-3)


@pytest.mark.slow
def test_200_studies_are_all_drawn_on_one_page():
    events = np.random.default_rng(5).binomial(50, 0.25, 200)
    ax = plot_studies(responders(0.01, [(r, 50) for r in events]))
    dots = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(dots, np.sort(events) / 50, atol=1e-4)
    assert ax.figure.get_figheight() < 9


def test_names_stay_text_and_nothing_borrowed_is_said():
    current, past = normal_pair()
    found = forest(quiet("y ~ x", current, {r"$\bad{$": past}, "none"))
    assert list(found) == [r"$\bad{$", "Prior", "Current data"]
    assert found["Prior"] == "nothing is borrowed"


def test_refusals():
    current, past = normal_pair()
    with pytest.raises(ValueError, match="a NUTS fit for each study.*plot_borrowing"):
        plot_studies(quiet("y ~ x + (1 | sex)", current, past, 0.5))
    model = quiet("y ~ x", current, past, 0.5)
    other = quiet("y ~ x", current, past, 0.2).fit(inference_method="direct", draws=10)
    with pytest.raises(TypeError, match="PowerPriorModel first"):
        plot_studies(other)
    with pytest.raises(ValueError, match="fit of another model: it has another rule"):
        plot_studies(model, other)
    assert not plt.get_fignums()
