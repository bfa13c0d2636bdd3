"""Part 3: the model, its priors and the method."""

from typing import Any

import numpy as np

from bambi_ppdcpp.backend.versions import constants, label, regressions
from bambi_ppdcpp.reporting.findings import ReportedAnalysis
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text
from bambi_ppdcpp.weighting.propensity import PropensityModel
from bambi_ppdcpp.wording import amount, brief, joined

BAMBI = (
    "Capretto T, Piho C, Kumar R, Westfall J, Yarkoni T, Martin OA (2022). Bambi: a simple "
    "interface for fitting Bayesian linear models in Python. Journal of Statistical Software "
    "103(15)."
)
PRIOR_ESS = (
    "Neuenschwander B, Weber S, Schmidli H, O'Hagan A (2020). Predictively consistent prior "
    "effective sample sizes. Biometrics 76(2), 578–587."
)
PROPENSITY_SCORE = (
    "Rosenbaum PR, Rubin DB (1983). The central role of the propensity score in observational "
    "studies for causal effects. Biometrika 70(1), 41–55."
)
IMPROPER = {"Flat": "Flat (improper)", "Reference": "Proportional to 1/σ² on σ² (improper)"}


def methods(reported: ReportedAnalysis) -> list[Block]:
    analysis = reported.analysis
    paragraphs = [
        _model(reported),
        *_case_weights(reported),
        *analysis.method.describe(analysis.model_data, analysis.borrowing),
        _cap(reported),
        _estimand(reported),
        _criterion(reported),
    ]
    blocks: list[Block] = [Text(text) for text in paragraphs if text]
    blocks += [
        Table("Initial priors, before any history", [], _priors(reported)),
        _prior_note(reported),
    ]
    cited = {BAMBI, *analysis.method.references}
    if np.isfinite(reported.borrowing["prior_ess"]):
        cited.add(PRIOR_ESS)
    if any(
        isinstance(given, PropensityModel) for given in reported.model.case_weights.studies.values()
    ):
        cited.add(PROPENSITY_SCORE)
    references = Items(sorted(cited), "references")
    return [*blocks, Text("References", "heading"), references]


def _model(reported: ReportedAnalysis) -> str:
    model, spec = reported.model, reported.analysis.spec
    family = spec.traits.prose
    text = (
        f"We fitted the Bayesian regression {joined(model.formula.get_all_formulas())}, with the "
        f"{family} family and the {spec.link} link, in Bambi (Capretto et al., 2022)."
    )
    if spec.traits.baseline_hazard:
        intervals = joined(model.family.labels)
        text += f" Hazards were proportional, and the baseline was constant within {intervals}."
    if spec.known_sigma is not None:
        current, historical = (brief(sigma, 6) for sigma in spec.known_sigma)
        text += f" The residual SD was taken as known: {current}"
        text += "." if current == historical else f" now, and {historical} in the history."
    if any(use.grouping for use in reported.analysis.design.usage.columns.values()):
        text += " Effects are conditional on the group-specific terms."
    return text


def _case_weights(reported: ReportedAnalysis) -> list[str]:
    studies: dict[str, list[str]] = {}
    for name, given in reported.model.case_weights.studies.items():
        if given is not None:
            studies.setdefault(_weighting(given), []).append(name)
    everyone = [list(reported.analysis.model_data.studies)] == list(studies.values())
    return [
        f"{'Historical rows' if everyone else f'The rows of {joined(names)}'} had case weights, "
        f"which multiply any other weight. {text}"
        for text, names in studies.items()
    ]


def _weighting(given: Any) -> str:
    if isinstance(given, str):
        return f"They were read from the column {given}."
    if not isinstance(given, PropensityModel):
        return "The analyst supplied them."
    settings = given.settings
    text = (
        "Each was the row's odds of being in the current trial, from a propensity score "
        f"(Rosenbaum and Rubin, 1983): a logistic regression on {settings.terms}, fitted for each "
        "study without the outcome."
    )
    if settings.trim is not None:
        ends = np.ravel(settings.trim)
        low, high = ends if len(ends) == 2 else (ends[0], 1 - ends[0])
        text += f" Rows outside the {low:g} to {high:g} quantiles of the score had a weight of 0."
    if settings.scale == "kish":
        return f"{text} The weights were scaled to sum to Kish's effective size, (Σw)² / Σw²."
    return f"{text} The odds were not rescaled."


def _cap(reported: ReportedAnalysis) -> str:
    cap = reported.analysis.model_data.max_borrowed
    if cap is None:
        return ""
    if isinstance(cap, str):
        comparable = amount(reported.analysis.model_data.n.item())
        limit = f"the {comparable} comparable current {reported.units}"
    else:
        limit = f"{amount(cap)} {reported.units}"
    return f"The amount borrowed was capped at {limit}."


def _estimand(reported: ReportedAnalysis) -> str:
    if reported.estimand is None:
        return ""
    estimand = reported.estimand.estimand
    return (
        f"The estimand was {estimand.describe(reported.model)}. It was computed by "
        f"standardisation: for each posterior draw, {estimand.column} was set to each of those "
        "levels in every current row, and the predictions were averaged. The covariates were held "
        "fixed at those of the trial."
    )


def _criterion(reported: ReportedAnalysis) -> str:
    threshold = brief(reported.decision.threshold, 6)
    text = (
        f"The criterion was a posterior probability of at least {threshold} that {reported.claim}."
    )
    if reported.side_from_data:
        text += " That side was not specified, and is the one that the data favour."
    estimate = "the exponential of the posterior mean of the log" if reported.scale.ratio else ""
    return f"{text} Estimates are {estimate or 'posterior means'}, and intervals are equal-tailed."


def _priors(reported: ReportedAnalysis) -> list[list[str]]:
    terms = [term for part in regressions(reported.model).values() for term in part.terms.values()]
    return [
        [label(term), _prior(term.prior)]
        for term in (*terms, *constants(reported.model).values())
        if term.prior is not None and getattr(term, "kind", "") != "offset"
    ]


def _prior(prior: Any) -> str:
    if not hasattr(prior, "args"):
        return f"Fixed at {_argument(prior)}"
    arguments = ", ".join(f"{name} = {_argument(value)}" for name, value in prior.args.items())
    return f"{prior.name}({arguments})" if arguments else IMPROPER.get(prior.name, prior.name)


def _argument(value: Any) -> str:
    if hasattr(value, "args") and hasattr(value, "name"):
        return _prior(value)
    values = np.ravel(value)
    if values.dtype.kind not in "iuf":
        return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)
    shown = [brief(value, 4).replace(",", "") for value in values]
    return shown[0] if len(set(shown)) == 1 else f"[{', '.join(shown)}]"


def _prior_note(reported: ReportedAnalysis) -> Text:
    model, text = reported.model, "Priors on coefficients are on the scale of the link."
    parts = list(regressions(model).values())
    if model.center_predictors and any(part.intercept_term and part.common_terms for part in parts):
        text += " That on an intercept applies with the predictors at their current means."
    if model.potentials:
        text += " The analyst added further terms to the prior, as potentials, which are not shown."
    return Text(text, "note")
