"""What a coefficient means under each family and link, and so the scale to report it on."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.data.published import lacking_columns
from bambi_ppdcpp.design.terms import Component, Term
from bambi_ppdcpp.estimands.estimand import Estimand, outcome_name
from bambi_ppdcpp.families.traits import HAZARD_RATIO, EffectMeasure
from bambi_ppdcpp.posterior.summaries import Estimate
from bambi_ppdcpp.wording import alike, brief, capital, joined, number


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

    def shown(self, estimate: Estimate) -> tuple[str, str]:
        """The estimate and its interval. A difference is given to three digits of the width."""
        values = [self.value(v).item() for v in (estimate.mean, estimate.lower, estimate.upper)]
        width = values[2] - values[1]
        if self.ratio:
            narrow = int(np.clip(-np.log10(max(width, 1e-6)), 0, 6))
            centre, lower, upper = (number(value, 3 + narrow) for value in values)
        else:
            centre, lower, upper = alike(values, width)
        return centre, f"{lower} to {upper}"


def scale_of(analysis: Analysis, var_name: str) -> Scale:
    """A parameter that is not plainly a contrast is reported as it stands."""
    model_data, spec = analysis.model_data, analysis.spec
    X = concat_rows([rows.X for rows in (model_data.current, *model_data.studies.values())])[0]
    if var_name not in analysis.names[: X.shape[-1]] or not spec.one_predictor:
        return Scale("value", f"of {var_name}")
    column, terms = analysis.names.index(var_name), model_data.terms["X"]
    term, plain = terms[column], Scale("coefficient", f"of {var_name}")
    siblings = [k for k, other in enumerate(terms) if other == term]
    indicator = bool(np.isin(X[:, siblings], (0, 1)).all())
    # A study that lacks a column has only a placeholder in it.
    is_real = np.concatenate(
        [
            np.full(len(source.frame), term not in lacking_columns(source.original))
            for source in analysis.aligned.sources
        ]
    )
    if not _is_contrast(X[is_real], column, spec.implicit_intercept):
        return plain
    if ":" in term or (analysis.design.names[column] != term and not indicator):
        return Scale(plain.name, plain.subject, column=column)

    regression = analysis.design.regressions[0]
    others = [other for other in (*regression.common, *regression.offsets) if other.name != term]
    (part,) = next(other.parts for other in regression.common if other.name == term)
    if related := [other.name for other in others if _moves_with(part, other)]:
        caveat = (
            f"This is one coefficient, and not the whole effect of {term}, which cannot change "
            f"without other terms of the model: {joined(related)}."
        )
        return Scale(plain.name, plain.subject, column=column, caveat=caveat)

    if indicator:
        compared, reference = X[:, column] == 1, ~X[:, siblings].any(axis=1)
        subject = _levels(analysis, term, compared & is_real, reference & is_real)
    else:
        subject = f"for one unit more of {term}"
    caveats = [_interactions(term, others)]
    if "lower" in model_data.current.extra:
        caveats.append("The effect is on the outcome's distribution before truncation.")
    name, _, ratio = _measure(analysis)
    return Scale(name, subject or f"for {var_name}", ratio, column, " ".join(caveats).strip())


def scale_of_estimand(analysis: Analysis, estimand: Estimand) -> Scale:
    """A resolved estimand is reported as it stands, even if it is a ratio."""
    caveat = ""
    if "lower" in analysis.model_data.current.extra:
        caveat = "The effect is on the outcome's distribution before truncation."
    return Scale(estimand.measure(analysis.design, analysis.spec), estimand.subject, caveat=caveat)


def _columns(part: Component) -> set[str]:
    return {part.name} if part.call is None else set(part.call.basis)


def _moves_with(part: Component, term: Term) -> bool:
    """Whether the term holds another function of the same columns, as a square does."""
    return any(other.name != part.name and _columns(other) & _columns(part) for other in term.parts)


def _interactions(term: str, others: list[Term]) -> str:
    """Where a main effect holds, if the term is also in an interaction."""
    products = [other.parts for other in others if term in (part.name for part in other.parts)]
    partners = {part.name: part for parts in products for part in parts if part.name != term}
    places = []
    for name, part in partners.items():
        if part.contrast is None or part.levels is None:
            places.append(f"where {name} is 0")
        elif len(reference := np.flatnonzero(~part.contrast.any(axis=1))):
            places.append(f"where {name} is {part.levels[reference[0]]}")
        else:
            places.append(f"as an average over the levels of {name}")
    if not places:
        return ""
    return f"The model has an interaction with {term}, so this effect holds only {joined(places)}."


def _measure(analysis: Analysis) -> EffectMeasure:
    if analysis.model_data.deaths.any():
        return HAZARD_RATIO
    # Without `Surv()`, a censored value may be a measurement with a limit of detection.
    survival = analysis.design.usage.event is not None
    outcome = outcome_name(analysis.design)
    return analysis.spec.traits.effect(analysis.spec.link, outcome, survival=survival)


def _is_contrast(X: Array, column: int, implicit_intercept: bool) -> bool:
    """False for an intercept, or one arm's own level: the other columns must make a constant."""
    if implicit_intercept:
        return True
    others, ones = np.delete(X / column_scale(X), column, axis=1), np.ones(len(X))
    return np.allclose(others @ np.linalg.lstsq(others, ones)[0], ones)


def _levels(analysis: Analysis, term: str, compared: Array, reference: Array) -> str:
    """The two values that an indicator compares, if the term is a column."""
    if term not in analysis.aligned.current.frame:
        return ""
    values = pd.concat([source.frame[term].astype(object) for source in analysis.aligned.sources])
    sides = [values[rows].unique() for rows in (compared, reference)]
    if any(len(side) != 1 for side in sides):
        return ""
    first, second = (f"{v:g}" if isinstance(v, float) else v for (v,) in sides)
    return f"for {term} = {first} against {second}"


def link_units(analysis: Analysis) -> str:
    """The scale of the linear predictor, to follow a number."""
    return _measure(analysis).unit


def parameter_label(analysis: Analysis, name: str) -> str:
    """A parameter as a table names it. A coefficient keeps the name of its column."""
    if name in analysis.design.names:
        return name
    if name.partition("[")[0] == "log_hazard":
        interval = name.removeprefix("log_hazard")[1:-1].replace("inf", "∞")
        return f"Log baseline hazard in {interval}" if interval else "Each log baseline hazard"
    if group := re.fullmatch(r"(.+)\|(.+?)(_sigma)?(\[.*\])?", name):
        effects = "intercepts" if group[1] == "1" else f"slopes of {group[1]}{group[4] or ''}"
        return capital(f"{'SD of the ' * bool(group[3])}{effects} by {group[2]}")
    if name == "sigma":
        return "Residual SD" if analysis.spec.traits.normal else "Scale σ"
    return {"alpha": "Shape", "nu": "Degrees of freedom"}.get(name, name)
