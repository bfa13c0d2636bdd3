"""Trials for the tests of the forest plot and of the report, and a reader of its page."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from support import quiet

from bambi_ppdcpp.reporting.page import Text
from bambi_ppdcpp.reporting.sections import (
    borrowed,
    data,
    operating_characteristics,
    prior,
    tipping,
)

# Placebo responders in eight studies of ankylosing spondylitis, from RBesT's introduction.
PLACEBO = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
ARMS = ("control", "treated")


def responders(borrow, studies=PLACEBO, controls=1, formula="p(r, n) ~ arm", **settings):
    trial = pd.DataFrame({"r": [controls, 14], "n": [6, 24], "arm": ARMS})
    history = [pd.DataFrame({"r": [r], "n": [n], "arm": "control"}) for r, n in studies]
    return quiet(formula, trial, history, borrow, family="binomial", **settings)


def survival(seed, n, arms=ARMS, hazard=0.05, shape=1.0):
    """Simulated times, with a hazard ratio of 0.6 if the shape is 1."""
    rng = np.random.default_rng(seed)
    arm = np.resize(arms, n)
    time = rng.weibull(shape, n) / (hazard * np.where(arm == "treated", 0.6, 1))
    end = rng.uniform(15, 40, n)
    return pd.DataFrame({"arm": arm, "months": np.minimum(time, end), "died": 1 * (time <= end)})


def without_figures(monkeypatch):
    """Drawing takes most of a page's time."""
    for section in (borrowed, data, operating_characteristics, prior, tipping):
        monkeypatch.setattr(section, "figure", lambda *_: Text(""))


def without(monkeypatch, *sections):
    """Leave out the slower sections that a test is not about."""
    empty = {"tipping": ([], ""), "prior": ([], None), "predictive_check": []}
    for name in sections:
        monkeypatch.setattr(f"bambi_ppdcpp.reporting.report.{name}", lambda *_, k=name: empty[k])


def numbers(cells):
    found = re.findall(r"−?\d[\d,]*(?:\.\d+)?", " ".join(cells))
    return [float(text.replace(",", "").replace("−", "-")) for text in found]


class Page(HTMLParser):
    """A report as its reader sees it: text by part, rows by their first cell, and figures' text."""

    def __init__(self, html):
        super().__init__()
        self.parts, self.tables, self.figures, self.selectors, self.tags = {}, [], [], [], set()
        self.captions = []
        self.text, self.open, self.cells = "", None, []
        self.feed(html)
        self.rows = {key: row for table in self.tables[::-1] for key, row in table.items()}

    def table(self, caption, last=False):
        """The first table, or the last, whose caption starts so."""
        pairs = zip(self.captions, self.tables, strict=True)
        return [table for text, table in pairs if text.startswith(caption)][-1 if last else 0]

    def part(self, number):
        return list(self.parts.values())[number - 1].strip()

    def handle_starttag(self, tag, attrs):
        self.open = tag
        self.tags.add(tag)
        if tag == "table":
            self.tables.append({})
        elif tag == "tr":
            self.cells = []
        elif tag == "td" or dict(attrs).get("scope") == "row":
            self.cells.append("")
        elif tag == "img":
            svg = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.figures.append(" ".join(ElementTree.fromstring(svg).itertext()))

    def handle_endtag(self, tag):
        self.open = None
        if tag == "tr" and self.cells:
            self.tables[-1][self.cells[0]] = self.cells[1:]

    def handle_data(self, data):
        if self.open == "style":
            rules = re.findall(r"([^{}]+)\{", data.replace("@media print {", ""))
            self.selectors += [own.strip() for rule in rules for own in rule.split(",")]
            return
        self.text += data
        if self.open == "caption":
            self.captions.append(data)
        if self.open == "h2":
            self.parts[data] = ""
        elif self.parts:
            self.parts[list(self.parts)[-1]] += data
        if self.open in ("td", "th") and self.cells:
            self.cells[-1] += data
