"""The page in a real browser, and the page of a model that needs NUTS."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import cases
import numpy as np
import pytest
import statsmodels.formula.api as smf
from reported import Page, numbers, survival, without_figures
from support import SAMPLER, normal_frame, quiet

from bambi_ppdcpp import Propensity, Robust, from_estimate, report
from bambi_ppdcpp.backend.sampling import NutsSampler

pytestmark = [pytest.mark.slow, pytest.mark.longest]

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
# The report forbids scripts, so this page frames it as a file, and measures it from outside.
PROBE = """<meta charset="utf-8"><pre id="seen"></pre>
<iframe src="report.html" width="800" height="600" onload="
  const page = this.contentDocument;
  document.getElementById('seen').textContent = JSON.stringify({
    headings: [...page.querySelectorAll('h2')].map(heading => heading.innerText),
    widths: [...page.images].map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    markup: page.querySelectorAll('script, b').length,
    fetched: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
    text: page.body.innerText,
  })"></iframe>"""


@pytest.fixture
def browser(tmp_path):
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No Chromium or Chrome is on PATH.")
    flags = [*FLAGS, f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # without which it does not start as root

    def run(*arguments):
        settings = {"capture_output": True, "encoding": "utf-8", "timeout": 180, "check": True}
        return subprocess.run([program, *flags, *arguments], **settings).stdout

    return run


def test_a_browser_shows_and_prints_the_page(browser, tmp_path):
    study = "<script>document.title = 1</script> <b>$x^$ & 東京"
    rng = np.random.default_rng(0)
    current = survival(1, 80).assign(age=rng.normal(60, 8, 80))
    past = survival(2, 80, ["control"]).assign(age=rng.normal(63, 8, 80))
    settings = {"family": "piecewise_exponential", "case_weights": Propensity("age")}
    model = quiet("Surv(months, died) ~ arm", current, {study: past}, **settings)
    page = Page(report(model, "arm", path=tmp_path / "report.html", n_trials=20).html)

    (tmp_path / "probe.html").write_text(PROBE, "utf-8")
    dom = browser(
        "--allow-file-access-from-files", "--dump-dom", (tmp_path / "probe.html").as_uri()
    )
    seen = json.loads(unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom, re.DOTALL)[1]))
    assert seen["headings"] == list(page.parts)
    assert len(seen["headings"]) == 7
    # Survival, balance, densities, the forest, the calibration, the tipping point, and the errors.
    assert [width > 300 for width in seen["widths"]] == [True] * 7
    assert (seen["overflow"], seen["markup"], seen["fetched"]) == (0, 0, [])
    assert study in seen["text"]

    browser(f"--print-to-pdf={tmp_path / 'report.pdf'}", (tmp_path / "report.html").as_uri())
    assert 4 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 12


@pytest.mark.parametrize("studies", [1, 2, 12])
def test_the_conclusion_fits_one_printed_page_however_many_warnings_there_are(
    studies, browser, tmp_path, monkeypatch
):
    without_figures(monkeypatch)
    rng, outcome = np.random.default_rng(0), "change_in_systolic_pressure"
    current = normal_frame(rng, 60).rename(columns={"y": outcome})
    history = {
        f"An earlier study, number {k}": normal_frame(rng, 50, 3 + k)
        .rename(columns={"y": outcome})
        .eval("x = 1000 * x")
        for k in range(studies)
    }
    made = report(quiet(f"{outcome} ~ arm * x", current, history, 0.9), "arm", n_trials=20)
    assert studies < 12 or "no room for" in Page(made.html).part(1)
    replace(made, parts=dict(list(made.parts.items())[:1])).save(tmp_path / "first.html")
    browser(f"--print-to-pdf={tmp_path / 'first.pdf'}", (tmp_path / "first.html").as_uri())
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "first.pdf").read_bytes())) == 1


def test_a_mixed_model_with_a_shared_level_has_its_prior_and_checks(monkeypatch):
    without_figures(monkeypatch)
    current = cases.trial("binomial", 60)[0].assign(site=np.arange(60) % 5)
    history, settings = from_estimate(-0.5, 0.2, t=0), {"family": "binomial", "share": "level"}
    model = quiet("p(y, n) ~ t + (1 | site)", current, history, Robust("pool"), **settings)
    page = Page(report(model, "t", progressbar=False).html)
    written = numbers(page.table("The prior on")["Informative"])
    assert written == pytest.approx([0.8, -0.5, 0.2], abs=0.002)
    treated = current.query("t == 1")
    observed, replicated, *_ = numbers(page.rows["Proportion, t = 1"])
    assert observed == round(100 * treated["y"].sum() / treated["n"].sum(), 1)
    assert replicated == pytest.approx(observed, abs=3)
    assert "weight of the vague part" in page.part(5)
    assert "SD of the intercepts by site" in page.table("Posterior means")
    assert "NUTS fit for each simulated trial" in page.part(6)


def test_a_mixed_model_takes_one_more_fit_and_says_what_is_left_out(monkeypatch):
    rng = np.random.default_rng(1)
    current, past = normal_frame(rng, 96), normal_frame(rng, 48, 1.0, arms=["control"])
    current, past = (
        f.assign(site=np.resize(list("aabbccddeeff"), len(f))) for f in (current, past)
    )
    current["y"] += current["site"].map(dict(zip("abcdef", np.linspace(-1, 1, 6), strict=True)))
    model = quiet("y ~ arm + x + (1 | site)", current, past, 0.5)
    idata = model.fit(draws=60, tune=200, compute_convergence_checks=False, **SAMPLER)
    runs, sample = [], NutsSampler.sample
    monkeypatch.setattr(NutsSampler, "sample", lambda *args: runs.append(1) or sample(*args))
    page = Page(report(model, "arm", idata, progressbar=False).html)

    assert len(runs) == 1
    plain = smf.mixedlm("y ~ arm + x", current, groups="site").fit().params["arm[T.treated]"]
    assert numbers(page.rows["Without borrowing"])[0] == pytest.approx(plain, abs=0.03)
    mean = idata["posterior"]["arm"].mean().item()
    assert numbers(page.rows["With borrowing"])[0] == pytest.approx(mean, abs=0.005)
    assert "an effective sample of only" in page.part(1)
    diverged = idata["sample_stats"]["diverging"].sum().item()
    assert page.rows["Divergent transitions"] == [str(diverged)]
    assert all(re.search("Left out: .*NUTS fit", page.part(number)) for number in (4, 5, 6))
