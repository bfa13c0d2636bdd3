"""Before its last part, a page has no code, no raw numbers, and no success that nobody defined."""

import re

import cases
import pytest
from reported import Page, without_figures
from support import quiet

import bambi_ppdcpp as pp
from bambi_ppdcpp import wording
from bambi_ppdcpp.reporting.prose import finding, without_code

pytestmark = pytest.mark.usefixtures("no_nuts")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("It is large. To cap it, pass max_borrowed='current'. Or not.", "It is large."),
        ("It raises the error: see planning.simulate.", "It raises the error."),
        ("It is biased. Check it with sensitivity().", "It is biased."),
        (
            "The trial's 'log(a=b)' moved to -0.5. Look.",
            "The trial's 'log(a=b)' moved to −0.5. Look.",
        ),
        (
            "They disagree (p = 3.1e-09). borrow=MetaAnalytic() allows for it.",
            "They disagree (p < 0.001).",
        ),
        ("Column '1e-05' runs to 1.2e+04 (p = 0.02).", "Column '1e-05' runs to 12,000 (p = 0.02)."),
        ("trim=(0.1, 0.9) dropped 3 rows.", "Trimming dropped 3 rows."),
        ("Times are tied. Spread them: data['t'] = data['t'] + 1", "Times are tied."),
        ("`x` is wrong.", "A message that is worded in terms of the software is in part 7."),
    ],
)
def test_a_message_keeps_its_finding_and_loses_its_code(message, shown):
    assert finding(message) == shown


def test_a_distribution_is_written_with_symbols_and_a_number_with_a_power_of_ten():
    text = "It was HalfNormal(sigma=0.5). Its settings were Rule(k=2). It ends."
    assert without_code(text) == "It was HalfNormal(σ = 0.5). It ends."
    assert wording.brief(-8.8e-18) == "−8.8 × 10⁻¹⁸"
    assert wording.brief(2e10) == "2 × 10¹⁰"


def assert_plain(page):
    body = " ".join(page.part(number) for number in range(1, 7))
    code = r"`|\w=\S|\w\(\)|~|\b(?!p_CM)[a-z]+_[a-z]+|planning\.|\de[-+−]\d|\bnan\b|\binf\b|× 10⁻¹"
    assert not re.findall(f".{{0,30}}(?:{code}).{{0,30}}", body)
    assert not re.findall(r".{0,30}\b(?:met|meets?)\b", body)
    assert "terms of the software" not in body
    references = page.part(3).partition("References")[2]
    for author, year in re.findall(
        r"(\w+)(?: et al\.| and \w+)?,? \(?((?:19|20)\d\d)\)", body.replace(references, "")
    ):
        assert re.search(rf"{author}\b[^(]*\({year}\)", references), (author, year)


def combinations():
    """Every method under each kind of sharing, with the families taking turns."""
    rows_only = ("ppdcpp", "pointwise", "robust", "cpp", "elastic", "test")
    pairs = [
        (share, method) for share in ("all", "level", "t") for method in cases.methods("gaussian")
    ]
    for number, (share, method) in enumerate(pairs):
        family = cases.ARRAY_FAMILIES[number % len(cases.ARRAY_FAMILIES)]
        if share == "all" and ("normalized" in method or method == "empirical"):
            family = "gaussian"  # in which these are several times faster
        if not (share == "t" and method in rows_only):
            yield share, method, "gaussian" if cases.is_refused(family, method) else family


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(("share", "method", "family"), list(combinations()))
def test_every_method_and_family_gives_a_plain_page(share, method, family, monkeypatch):
    without_figures(monkeypatch)
    current, history = cases.trial(family, 60, 50, shift=0.6)
    if share == "t":
        history = cases.trial(family, 80, seed=1)[0]
    rule, settings = cases.methods(family)[method], cases.settings(family)
    model = quiet(cases.formula(family), current, history, rule, share=share, **settings)
    idata = model.fit(250, inference_method="direct", random_seed=0)
    page = Page(pp.report(model, "t", idata, n_trials=4, weights=[0.5], progressbar=False).html)
    assert_plain(page)
    assert "Left out" not in page.text
    assert ("One quantity was shared" in page.part(3)) == (share != "all")


def test_the_warnings_of_a_conflict_are_plain_and_their_remedies_come_last(monkeypatch):
    without_figures(monkeypatch)
    current, history = cases.trial("gaussian", 40, 60, shift=2)
    current["y"] -= current["y"].mean()  # which centres the default prior on a rounding error
    model = quiet("y ~ t", current, [history, history.eval("y = y + 2")], "pool")
    page = Page(pp.report(model, "t", n_trials=4).html)
    assert_plain(page)
    assert page.table("Initial priors")["Intercept"][0].startswith("Normal(μ = 0,")
    assert "the history outweighs them" in page.part(1)
    assert "max_borrowed='current'" in page.part(7)
