"""The page's figures, against values that were found without the package."""

import copy
import re
import warnings

import bambi as bmb
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reported import ARMS, PLACEBO, Page, numbers, responders, survival, without, without_figures
from scipy import optimize, stats
from support import OPT_FORMULA, normal_frame, normal_pair, quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import report, wording
from bambi_ppdcpp.reporting.prose import finding
from bambi_ppdcpp.reporting.scale import scale_of

pytestmark = pytest.mark.usefixtures("no_nuts")


@pytest.fixture
def words_only(monkeypatch):
    """Plots and the sensitivity curve take most of a page's time."""
    without_figures(monkeypatch)
    without(monkeypatch, "tipping", "prior", "predictive_check")


def read(model, var_name="arm", idata=None, n_trials=0, **settings):
    return Page(report(model, var_name, idata, n_trials=n_trials, **settings).html)


def brief_fit(model):
    return model.fit(inference_method="direct", draws=500, random_seed=1)


def controls_only(shift=0.4, n=60, m=50):
    rng = np.random.default_rng(2)
    return normal_frame(rng, n), normal_frame(rng, m, shift, arms=["control"])


def test_a_gaussian_page_has_every_part_and_agrees_with_least_squares(opt, tmp_path):
    model = quiet(OPT_FORMULA, *opt, "pool", priors="reference")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        made = report(model, "Group", path=tmp_path / "page.html", n_trials=20, ci_prob=0.9)
    assert (tmp_path / "page.html").read_text("utf-8") == made.html == str(made)
    page = Page(made.html)
    starts = [
        "1. Conclusion",
        "2. Data",
        "3. Model",
        "4. The prior",
        "5. Estimates",
        "6. Operating",
        "7. Comp",
    ]
    assert all(heading.startswith(start) for heading, start in zip(page.parts, starts, strict=True))
    assert "Left out" not in page.text

    fits = [smf.ols(OPT_FORMULA, frame).fit() for frame in (pd.concat(opt), opt[0])]
    for label, fit in zip(["With borrowing", "Without borrowing"], fits, strict=True):
        ends = fit.conf_int(0.1).loc["Group[T.T]"]
        *shown, chance = numbers(page.rows[label])
        assert shown == pytest.approx([fit.params["Group[T.T]"], *ends], abs=0.5)
        assert chance == pytest.approx(1 - fit.pvalues["Group[T.T]"] / 2, abs=5e-4)
    ratio = [fit.bse["Group[T.T]"] ** 2 * fit.df_resid / (fit.df_resid - 2) for fit in fits]
    assert f"gained about {161 * (ratio[1] / ratio[0] - 1):.0f} patients" in page.part(4)
    assert f"added the equivalent of {len(opt[1])} patients to the trial's 161" in page.part(1)
    assert "difference in mean Birthweight for Group = T against C" in page.part(1)
    assert "The history informs the effect itself" in page.part(1)
    assert all(line in page.text for line in pp.summarize(model)["warnings"].item().splitlines())
    treated = opt[0].query("Group == 'T'")["Birthweight"]
    assert numbers(page.rows["Current, T"]) == [81, round(treated.mean()), round(treated.std())]
    for name, theirs in {"Age": "Age", "Black[Yes]": "Black[T.Yes]"}.items():
        expected = [v for fit in fits for v in (fit.params[theirs], *fit.conf_int(0.1).loc[theirs])]
        assert numbers(page.table("Posterior means")[name]) == pytest.approx(expected, abs=0.5)
    assert len(page.rows) < 70  # so no patient has a row


def test_the_tipping_point_and_the_errors_agree_with_normal_theory(monkeypatch):
    without_figures(monkeypatch)
    current, past = controls_only(shift=0.2)
    model = quiet("y ~ arm", current, past, 0.5, priors="reference", known_sigma=1.5)
    page = read(model, ref_val=0.6, direction="greater", effect=1.5, n_trials=1000)
    controls, treated = (current["y"][current["arm"] == arm].mean() for arm in ARMS)

    def excess(alpha):
        mean = (30 * controls + 50 * alpha * past["y"].mean()) / (30 + 50 * alpha)
        return treated - mean - 0.6 - 1.959964 * 1.5 * np.sqrt(1 / 30 + 1 / (30 + 50 * alpha))

    reference = (excess(0) + excess(0.5)) / 2 + 0.6
    tipped = read(model, ref_val=reference, direction="greater")
    point = optimize.brentq(lambda alpha: excess(alpha) + 0.6 - reference, 0, 0.5)
    assert f"fell from 0.5 to {point:.2g}, which is the tipping point" in tipped.part(5)
    assert f"{point:.2g}" in tipped.part(1)

    def success(effect, drift, borrowed):
        """The history's mean is fixed, so only the current arms vary."""
        share = 30 / (30 + borrowed)
        needed = 0.6 + 1.959964 * 1.5 * np.sqrt(1 / 30 + 1 / (30 + borrowed))
        return stats.norm.sf(
            needed, effect + (1 - share) * drift, 1.5 * np.sqrt((1 + share**2) / 30)
        )

    table = np.array([numbers([key, *row[:4]]) for key, row in page.table("The chance").items()])
    assert "In every scenario the history adds 25 controls" in page.part(6)
    expected = [success(e, table[:, 0], b) for e in (0.6, 1.5) for b in (25, 0)]
    for shown, truth in zip(table[:, 1:].T / 100, expected, strict=True):
        assert np.all(np.abs(shown - truth) < 4 * np.sqrt(truth * (1 - truth) / 1000) + 0.002)
    # Past six standard errors the error was still rising, so more drifts were tried.
    assert len(page.table("The chance")) > 9
    assert "1.6" in page.part(6).partition("Monte Carlo error (±)")[2]  # √(¼ / 1000)


@pytest.mark.parametrize(
    ("family", "link", "name", "ratio"),
    [
        ("bernoulli", "logit", "odds ratio", True),
        ("bernoulli", "cloglog", "hazard ratio", True),
        ("bernoulli", "probit", "difference on the probit scale", False),
        ("poisson", "log", "rate ratio", True),
        ("poisson", "identity", "difference in mean y", False),
        ("negativebinomial", "log", "rate ratio", True),
        ("gamma", "log", "ratio of means", True),
        ("gamma", "inverse", "difference on the inverse scale", False),
        ("exponential", "log", "time ratio", True),
        ("zero_inflated_poisson", "log", "difference on the log scale", False),
    ],
)
def test_each_family_and_link_has_its_own_scale(family, link, name, ratio):
    y = np.resize([0, 1, 1] if family == "bernoulli" else [1, 2, 5], 12)
    frame = pd.DataFrame({"y": y, "arm": np.resize([0, 1], 12)})
    scale = scale_of(
        quiet("y ~ arm", frame, frame, "none", family=family, link=link).analysis, "arm"
    )
    assert (scale.name, scale.ratio, scale.subject) == (name, ratio, "for arm = 1 against 0")


@pytest.mark.parametrize(
    ("formula", "var_name", "expected"),
    [
        ("y ~ arm + x", "x", "odds ratio for one unit more of x"),
        ("y ~ arm", "Intercept", "coefficient of Intercept"),
        ("y ~ 0 + arm", "arm[treated]", "coefficient of arm[treated]"),
        ("y ~ arm * x", "arm:x[treated]", "coefficient of arm:x[treated]"),
        ("y ~ S(arm)", "S(arm)[control]", "coefficient of S(arm)[control]"),
        ("y ~ poly(x, 2)", "poly(x, 2)[0]", "coefficient of poly(x, 2)[0]"),
        ("y ~ arm * x", "arm[treated]", "odds ratio for arm = treated against control, where"),
    ],
)
def test_only_a_contrast_is_called_a_ratio(formula, var_name, expected):
    frame = normal_pair()[0].assign(y=np.resize([0, 1, 1], 40))
    scale = scale_of(quiet(formula, frame, frame, "none", family="bernoulli").analysis, var_name)
    assert f"{scale.name} {scale.subject}" + ", where" * bool(scale.caveat) == expected


@pytest.mark.usefixtures("words_only")
def test_an_odds_ratio_agrees_with_logistic_regression():
    def arm(name, events, n):
        return pd.DataFrame({"arm": name, "y": np.where(np.arange(n) < events, "yes", "no")})

    current, past = pd.concat([arm("a", 90, 300), arm("b", 120, 300)]), arm("a", 140, 400)
    model = quiet("y['yes'] ~ arm", current, past, 0.5, family="bernoulli", priors="reference")
    page = read(model)
    for label, (r, n) in {"With borrowing": (160, 500), "Without borrowing": (90, 300)}.items():
        table = sm.stats.Table2x2([[120, 180], [r, n - r]])
        expected = [table.oddsratio, *table.oddsratio_confint()]
        assert numbers(page.rows[label])[:3] == pytest.approx(expected, rel=0.015)
    assert numbers(page.rows["historical, a"]) == [400, 140, 35]
    assert "added the equivalent of 200 controls to the trial's 300" in page.part(1)


@pytest.mark.usefixtures("words_only")
@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise_exponential"])
def test_a_hazard_ratio_agrees_with_cox_regression(family):
    shape = 2.0 if family == "weibull" else 1.0
    current, past = survival(1, 400, shape=shape), survival(2, 100, ["control"], shape=shape)
    model = quiet("Surv(months, died) ~ arm", current, past, "pool", family=family)
    page = read(model, idata=brief_fit(model))
    for label, frame in [("With", pd.concat([current, past])), ("Without", current)]:
        cox = sm.PHReg(frame["months"], 1.0 * (frame[["arm"]] == "treated"), frame["died"]).fit()
        shown = numbers(page.rows[f"{label} borrowing"])
        hazard_ratio = shown[:3] if family == "piecewise_exponential" else shown[-3:]
        assert hazard_ratio == pytest.approx(np.exp([*cox.params, *cox.conf_int()[0]]), rel=0.06)
    assert ("time ratio" in page.part(1)) == (family != "piecewise_exponential")
    totals = [100, past["died"].sum(), past["months"].sum(), past["months"].median()]
    assert numbers(page.rows["historical, control"]) == pytest.approx(totals, rel=0.005)


class Halve:
    def weigh(self, comparison):
        return 0.5


@pytest.mark.usefixtures("words_only")
@pytest.mark.parametrize(
    ("borrow", "phrases"),
    [
        ("ppdcpp", ["Wang et al.", "in closed form", "compared predictive densities"]),
        ("ppdcpp-sim-obs", ["over posterior draws", "compared outcomes"]),
        (pp.CPP(1.5), ["Pan et al., 2017", "shift of 1.5"]),
        (pp.ElasticPP(1.5), ["Jiang et al., 2023", "80% of trials"]),
        (pp.TestThenPool(1.5), ["Viele et al., 2014", "±1.5"]),
        (pp.EmpiricalBayes(), ["Gravestock and Held, 2017"]),
        (pp.Normalized(2, 3), ["Duan et al., 2006", "Beta(2, 3)"]),
        (pp.Commensurate(0.25), ["Hobbs et al., 2011", "fixed at 0.25"]),
        (pp.SAM(0.5, 1), ["Yang et al., 2023", "Ibrahim and Chen, 2000", "weight at 0.5"]),
        (Halve(), ["the analyst's own rule, Halve,"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_method_is_described_with_its_references(borrow, phrases):
    model = quiet("y ~ arm", *controls_only(), borrow)
    text = read(model, idata=brief_fit(model)).part(3)
    for phrase in phrases:
        assert phrase in text
        if citation := re.fullmatch(r"(\w+) (?:et al\.|and \w+), (\d{4})", phrase):
            assert re.search(
                rf"{citation[1]}\b[^(]*\({citation[2]}\)", text.partition("References")[2]
            )
    assert "Rosenbaum" not in text


@pytest.mark.slow
def test_a_robust_meta_analysis_shows_its_published_figures():
    uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1), "arm": bmb.Prior("Normal", sigma=30)}
    model = responders(pp.Robust(pp.MetaAnalytic()), priors=uniform, center_predictors=False)
    page = read(model, idata=brief_fit(model), weights=[0.5])
    _, posterior = numbers(
        [page.part(4).partition("is relevant went")[2].partition("posterior")[0]]
    )
    assert posterior == pytest.approx(0.900, abs=0.005)  # by quadrature; RBesT has 0.903
    size = numbers([page.part(4).partition("effective sample size is")[2].partition("(")[0]])
    assert size == pytest.approx([28.0], abs=0.7)
    assert numbers(page.rows["All"])[0] == sum(n for _, n in PLACEBO)
    for phrase in ("Schmidli H", "Neuenschwander B, Capkun", "half-normal with a scale of 1."):
        assert phrase in page.part(3)
    assert "Prior, with the vague part" in page.figures[1]
    assert "weight of the vague part" in page.part(5)


@pytest.mark.slow
def test_a_single_arm_page_follows_a_hidden_bias_and_shows_the_balance():
    rng = np.random.default_rng(3)
    current, past = normal_frame(rng, 40, arms=["treated"]), normal_frame(rng, 90, arms=["control"])
    past = past.assign(x=past["x"] + 1)
    settings = {"priors": "reference", "case_weights": pp.Propensity("x")}
    page = read(quiet("y ~ arm", current, past, "pool", **settings), n_trials=20)
    assert "no control arm of its own" in page.part(1)
    assert "not randomised" in page.part(1)
    assert "without borrowing" not in page.part(6)
    # Under flat priors a hidden bias moves the effect by its own size.
    lower = numbers(page.rows["With borrowing"])[1]
    bias = numbers([page.part(5).partition("history lay")[2].partition("like patients")[0]])
    assert bias == pytest.approx([abs(lower)], abs=0.011)
    before = (current["x"].mean() - past["x"].mean()) / np.sqrt(
        (current["x"].var() + past["x"].var()) / 2
    )
    assert numbers(page.rows["historical: x"])[0] == pytest.approx(before, abs=5e-4)
    assert "Rosenbaum PR" in page.part(3)


@pytest.mark.usefixtures("words_only")
def test_repairs_dropped_rows_and_one_studys_warning_are_all_shown():
    current, past = controls_only()
    messy = past.assign(arm="Control ", x=past["x"].mask(past.index < 3) * 1000)
    model = quiet("y ~ arm + x", current, {"tidy": past, "messy": messy}, 0.2, dropna=True)
    page = read(model, idata=brief_fit(model))
    assert all(line in page.part(2) for line in model.borrowing.attrs["repairs"].splitlines())
    assert "3 of the 50 rows of the historical study 'messy'" in page.part(2)
    saved = pp.summarize(model)["warnings"]
    assert saved["messy"] != saved["tidy"]
    assert all(page.part(1).count(finding(line)) == 1 for line in "\n".join(saved).splitlines())


def test_the_reports_own_warnings_go_on_the_page_and_nothing_else_changes():
    model = quiet("y ~ arm", *controls_only(shift=30), 0.02)
    idata = brief_fit(model)
    before, figures = copy.deepcopy(idata), plt.get_fignums()
    with (
        plt.rc_context({"text.usetex": True, "axes.facecolor": "black"}),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        settings = dict(matplotlib.rcParams)
        made = report(model, "arm", idata, n_trials=0, weights=[0.5])
        assert dict(matplotlib.rcParams) == settings
    assert plt.get_fignums() == figures
    assert all(idata[name].identical(before[name]) for name in ("posterior", "borrowing"))
    assert "Borrowing cost precision" in Page(made.html).part(1)
    assert " lost about " in Page(made.html).part(4)
    assert report(model, "arm", idata, n_trials=0, weights=[0.5]).html == made.html


def test_markup_stays_text_and_a_notebook_keeps_its_own_style():
    level, study, column = "<b>$\\bad{$</b>", "<script>$x^$</script>", "<u>$_$"
    current, past = (f.rename(columns={"x": column}) for f in controls_only())
    current = current.replace({"treated": level, "control": "&amp;"})
    past = past.replace({"control": "&amp;"})
    model = quiet(f"y ~ arm + `{column}`", current, {study: past}, "ppdcpp-pw", priors="reference")
    made = report(model, "arm", n_trials=0, title="</title><i>")
    for html in (made.html, made._repr_html_()):
        page = Page(html)
        assert not page.tags & {"script", "b", "u", "i", "a", "link"}
        assert all(name in page.text for name in (level, study, column, "&amp;", "</title><i>"))
        assert all(study in text for text in page.figures[1:4])
        assert column in page.figures[3]
        assert "://" not in html
    assert not page.tags & {"html", "body", "title", "meta"}
    assert all(selector.startswith(".ppdcpp-report") for selector in page.selectors)
    assert len(page.selectors) > 20


@pytest.mark.usefixtures("words_only")
def test_a_page_says_when_nothing_was_borrowed_or_a_part_does_not_apply():
    model = quiet("y ~ arm", *controls_only(), "none", priors="reference")
    page = read(model, "sigma", n_trials=None)
    assert "Nothing was borrowed, and the value of sigma is" in page.part(1)
    assert "With borrowing" not in page.rows
    assert page.part(6).endswith("Left out: sigma is not an effect that compares patients.")


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.97496, "0.97496"), (0.9751, "0.9751"), (0.98, "0.980"), (1, "> 0.999"), (0, "< 0.001")],
)
def test_a_probability_is_not_rounded_onto_the_criterion_or_to_certainty(value, shown):
    assert wording.probability(value, 0.975) == shown


def test_bad_arguments_are_refused(tmp_path):
    current, past = controls_only()
    model = quiet("y ~ arm", current, past, 0.5, priors="reference")
    other_outcomes = quiet("y ~ arm", current.assign(y=-current["y"]), past, 0.5)
    for error, message, arguments, settings in [
        (TypeError, "PowerPriorModel first", (brief_fit(model), "arm"), {}),
        (ValueError, "Choose from", (model, "treatment"), {}),
        (TypeError, "use `path=`", (model, "arm", "page.html"), {}),
        (ValueError, "other current data", (model, "arm", brief_fit(other_outcomes)), {}),
        (ValueError, "is a folder", (model, "arm"), {"path": tmp_path}),
        (FileNotFoundError, "does not exist", (model, "arm"), {"path": tmp_path / "no" / "a.html"}),
        (ValueError, "threshold", (model, "arm"), {"threshold": 97.5}),
        (ValueError, "must be greater", (model, "arm"), {"effect": -1, "direction": "greater"}),
        (ValueError, "`weights` must lie", (model, "arm"), {"weights": [2]}),
        (ValueError, "only one of them", (model, "arm"), {"bias": [1], "drift": [1]}),
        (TypeError, "use `effect`", (model, "arm"), {"design_prior": 0.5}),
    ]:
        with pytest.raises(error, match=message):
            report(*arguments, **settings)


@pytest.mark.slow
def test_the_drifts_reach_the_point_at_which_the_rule_lets_go(opt, monkeypatch):
    """Here the error lies flat below its level for the first six standard errors."""
    without_figures(monkeypatch)
    model = quiet(OPT_FORMULA, *opt, priors="reference")
    page = read(model, "Group", n_trials=1000)
    table = page.table("The chance")
    assert "still rising" not in page.text
    rates = {numbers([drift])[0]: numbers(row[:2]) for drift, row in table.items()}
    borrowing, plain = rates[max(rates, key=abs)]
    assert rates[0][0] < 1 < plain
    assert borrowing == pytest.approx(plain, abs=1)
