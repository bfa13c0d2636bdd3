"""What a coefficient means under each family and link, and so the scale to report it on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, join
from bambi_ppdcpp.posterior.summaries import Estimate
from bambi_ppdcpp.reporting.words import brief, fixed, number

BINARY = ("bernoulli", "binomial", "beta_binomial")
COUNTS = ("poisson", "negativebinomial")
# What exp(coefficient) is. Bambi's exponential and Weibull families model the mean time.
RATIOS = {
    **{(family, "logit"): "odds ratio" for family in BINARY},
    **{(family, "log"): "risk ratio" for family in BINARY},
    **{(family, "cloglog"): "hazard ratio" for family in BINARY[:2]},
    **{(family, "log"): "rate ratio" for family in COUNTS},
    **{(family, "log"): "ratio of means" for family in ("gamma", "wald", "gaussian")},
    ("exponential", "log"): "time ratio",
    ("weibull", "log"): "time ratio",
    ("piecewise_exponential", "log"): "hazard ratio",
    ("lognormal", "identity"): "ratio of geometric means",
    ("cumulative", "logit"): "odds ratio of a higher category",
}
LINK_UNITS = {
    "odds ratio": "in log odds",
    "hazard ratio": "in log hazard",
    "rate ratio": "in log rate",
    "time ratio": "in log time",
    "ratio of means": "in log mean",
}
# The families in which the identity link makes a coefficient a difference in means.
MEANS = (*COUNTS, "gaussian", "t", "laplace", "gamma", "wald", "exponential", "weibull", "beta")


@dataclass(frozen=True)
class Scale:
    name: str  # such as "odds ratio"
    subject: str  # such as "for arm = treated against placebo"
    ratio: bool = False  # the name is that of exp(parameter)
    column: int | None = None  # in the design, if the parameter is a contrast
    caveat: str = ""

    def value(self, value: Array | float) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(value) if self.ratio else np.asarray(value)

    def setting(self, value: float) -> str:
        return brief(self.value(value).item())

    def shown(self, found: Estimate) -> tuple[str, str]:
        """The estimate and its interval. A difference is given to three digits of the width."""
        values = [self.value(v).item() for v in (found.mean, found.lower, found.upper)]
        width = values[2] - values[1]
        if self.ratio or not 1e-5 < width < 1e9:
            narrow = int(np.clip(-np.log10(max(width, 1e-6)), 0, 6)) if self.ratio else 0
            centre, lower, upper = (number(value, 3 + narrow) for value in values)
        else:
            decimals = max(0, 2 - int(np.floor(np.log10(width))))
            centre, lower, upper = (fixed(value, decimals) for value in values)
        return centre, f"{lower} to {upper}"


def scale_of(analysis: Analysis, var_name: str) -> Scale:
    """A parameter that is not plainly a contrast is reported as it stands."""
    inputs, spec = analysis.inputs, analysis.spec
    X = join([rows.X for rows in (inputs.current, *inputs.studies.values())])[0]
    if var_name not in analysis.names[: X.shape[-1]] or not spec.one_predictor:
        return Scale("value", f"of {var_name}")
    column, terms = analysis.names.index(var_name), inputs.terms["X"]
    term, plain = terms[column], Scale("coefficient", f"of {var_name}")
    siblings = [k for k, other in enumerate(terms) if other == term]
    indicator = bool(np.isin(X[:, siblings], (0, 1)).all())
    if not _is_contrast(X, column, spec.implicit_intercept):
        return plain
    if ":" in term or (analysis.design.names[column] != term and not indicator):
        return Scale(plain.name, plain.subject, column=column)

    if indicator:
        subject = _levels(analysis, term, X[:, column] == 1, ~X[:, siblings].any(axis=1))
    else:
        subject = f"for one unit more of {term}"
    caveat = ""
    if any(other != term and term in other.split(":") for other in terms):
        caveat = (
            f"The model has an interaction with {term}, so this effect holds only where the other "
            "variable is 0, or at its reference level."
        )
    name, ratio = _measure(analysis)
    return Scale(name, subject or f"for {var_name}", ratio, column, caveat)


def _measure(analysis: Analysis) -> tuple[str, bool]:
    family, link, design = analysis.spec.name, analysis.spec.link, analysis.design
    if analysis.inputs.deaths.any():
        return "hazard ratio", True
    if (family, link) in RATIOS:
        timed = family in ("gamma", "wald", "lognormal") and design.usage.time is not None
        return "time ratio" if timed else RATIOS[family, link], True
    if link == "identity" and family in BINARY:
        return "risk difference", False
    if link == "identity" and family in MEANS:
        return f"difference in mean {design.usage.time or design.response.name}", False
    return f"difference on the {link} scale", False


def _is_contrast(X: Array, column: int, implicit_intercept: bool) -> bool:
    """False for an intercept, or one arm's own level: the other columns must make a constant."""
    if implicit_intercept:
        return True
    others, ones = np.delete(X / column_scale(X), column, axis=1), np.ones(len(X))
    return np.allclose(others @ np.linalg.lstsq(others, ones)[0], ones)


def _levels(analysis: Analysis, term: str, own: Array, reference: Array) -> str:
    """The two values that an indicator compares, if the term is a column."""
    if term not in analysis.aligned.current.frame:
        return ""
    values = pd.concat([source.frame[term].astype(object) for source in analysis.aligned.sources])
    sides = [values[rows].unique() for rows in (own, reference)]
    if any(len(side) != 1 for side in sides):
        return ""
    first, second = (f"{v:g}" if isinstance(v, float) else v for (v,) in sides)
    return f"for {term} = {first} against {second}"


def link_units(analysis: Analysis) -> str:
    """The scale of the linear predictor, to follow a number."""
    spec, design = analysis.spec, analysis.design
    if spec.link == "identity" and spec.name in (*MEANS, *BINARY):
        return (
            "in risk"
            if spec.name in BINARY
            else f"in mean {design.usage.time or design.response.name}"
        )
    return LINK_UNITS.get(_measure(analysis)[0], f"on the {spec.link} scale")
