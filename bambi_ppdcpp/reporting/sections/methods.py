"""Part 3: the model, its priors and the method."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.backend.versions import constants, label, regressions
from bambi_ppdcpp.estimands.estimand import outcome_name
from bambi_ppdcpp.posterior.priors import LOGISTIC, CoefficientPrior
from bambi_ppdcpp.reporting.findings import ReportedAnalysis
from bambi_ppdcpp.reporting.informed import InformedQuantity
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text
from bambi_ppdcpp.reporting.prose import SYMBOLS, without_code
from bambi_ppdcpp.reporting.replicates import obstacle
from bambi_ppdcpp.reporting.scale import parameter_label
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
CONFLICT = (
    "Box GEP (1980). Sampling and Bayes' inference in scientific modelling and robustness. Journal "
    "of the Royal Statistical Society A 143(4), 383–430.",
    "Marshall EC, Spiegelhalter DJ (2007). Identifying outliers in Bayesian hierarchical models: a "
    "simulation-based approach. Bayesian Analysis 2(2), 409–444.",
)
PREDICTIVE_CHECK = (
    "Gelman A, Meng X-L, Stern H (1996). Posterior predictive assessment of model fitness via "
    "realized discrepancies. Statistica Sinica 6(4), 733–807."
)
IMPROPER = {"Flat": "Flat (improper)", "Reference": "Proportional to 1/σ² on σ² (improper)"}


def methods(reported: ReportedAnalysis) -> list[Block]:
    analysis = reported.analysis
    paragraphs = [
        _model(reported),
        *_shared(reported),
        *_case_weights(reported),
        *_method(reported),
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
    if (
        analysis.spec.has_summaries
        and reported.fit_without is not None
        and not analysis.model_data.single_arm
    ):
        cited.update(CONFLICT)
    if not obstacle(analysis):
        cited.add(PREDICTIVE_CHECK)
    if np.isfinite(reported.borrowing["prior_ess"]):
        cited.add(PRIOR_ESS)
    if any(
        isinstance(given, PropensityModel) for given in reported.model.case_weights.studies.values()
    ):
        cited.add(PROPENSITY_SCORE)
    references = Items(sorted(cited), "references")
    return [*blocks, Text("References", "heading"), references]


def predictors(analysis: Analysis) -> list[str]:
    """The common terms of the main regression."""
    return [term for term in dict.fromkeys(analysis.model_data.terms["X"]) if term != "Intercept"]


def outcome(analysis: Analysis) -> str:
    design = analysis.design
    if design.usage.binomial:
        return "{} out of {}".format(*design.usage.binomial)
    return (
        outcome_name(design)
        if design.event is None
        else f"the event {design.response.name} = {design.event}"
    )


def _term_in_words(name: str) -> str:
    """A common term such as "a:b", or a group-specific one such as "1|site"."""
    slope, _, group = name.partition("|")
    if group:
        return f"{'an intercept' if slope == '1' else f'a slope of {slope}'} for each {group}"
    return f"the interaction of {joined(name.split(':'))}" if ":" in name else name


def _model(reported: ReportedAnalysis) -> str:
    model, analysis, spec = reported.model, reported.analysis, reported.analysis.spec
    (_, main), *others = regressions(model).items()

    def terms(part: Any) -> str:
        names = [*part.common_terms, *part.group_specific_terms]
        return joined(map(_term_in_words, names)) if names else "a constant"

    text = (
        f"We fitted a Bayesian regression of {outcome(analysis)} on {terms(main)}, with the "
        f"{spec.traits.prose} family and the {spec.link} link, in Bambi (Capretto et al., 2022)."
    )
    if analysis.model_data.current.offset.any():
        is_exposure = spec.link == "log" and spec.traits.count
        text += f" It had {'the log of the exposure as ' * is_exposure}an offset."
    for name, part in others:
        text += (
            f" The parameter {SYMBOLS.get(name, name)} had its own regression, on {terms(part)}."
        )
    if spec.traits.baseline_hazard:
        intervals = joined(model.family.labels).replace("inf", "∞")
        text += f" Hazards were proportional, and the baseline was constant within {intervals}."
    if spec.known_sigma is not None:
        current, historical = (brief(sigma, 6) for sigma in spec.known_sigma)
        text += f" The residual SD was taken as known: {current}"
        text += "." if current == historical else f" now, and {historical} in the history."
    if any(use.grouping for use in reported.analysis.design.usage.columns.values()):
        text += " Effects are conditional on the group-specific terms."
    return text


def _shared(reported: ReportedAnalysis) -> Iterator[str]:
    """What the history may inform, and how a study is reduced to that."""
    analysis, shared = reported.analysis, reported.analysis.shared
    if shared is None:
        yield (
            "Every parameter was shared: the historical data had the same model and the same "
            "coefficients as the trial, apart from any drift that the method below allows."
        )
        return
    model_data, quantity = analysis.model_data, InformedQuantity(reported)
    if not shared.is_level:
        what = f"the {quantity.link_name}"
    elif analysis.spec.traits.baseline_hazard:
        what = f"the log of the {quantity.whose} average hazard"
        what += " at the mean covariates" * quantity.has_covariates
        what += ", over the follow-up that all the sources have"
    else:
        what = f"the {quantity.whose} level, which is the mean of the linear predictor"
        what += " less that of the thresholds" * shared.quantity.thresholds
        if quantity.outcome:
            where = " at the mean covariates" * quantity.has_covariates
            what += f", or the {quantity.link_name}{where}"
    text = f"One quantity was shared: {what}."
    text += " The history informed the other parameters only through it."
    if shared.is_level and model_data.single_arm:
        text += " The controls are the trial's own patients, had they not been treated."
    yield " ".join([text, *_study_likelihoods(analysis)])


def _study_likelihoods(analysis: Analysis) -> Iterator[str]:
    shared, model_data = analysis.shared, analysis.model_data
    assert shared is not None
    kinds: dict[str, list[str]] = {}
    for name, study in shared.studies.items():
        if shared.finished_prior is not None:
            kind = ""
        elif name in model_data.published:
            kind = "entered by the normal likelihood of its published estimate and standard error"
        elif study.family is not None:
            kind = "entered by its exact likelihood for that quantity"
        else:
            summary = (
                "estimate and standard error" if analysis.spec.family else "posterior mean and SD"
            )
            kind = f"was fitted alone, and entered by a normal likelihood with that fit's {summary}"
        kinds.setdefault(kind, []).append(name)
    for kind, names in kinds.items():
        if not kind:
            yield "The history was given as a finished prior on that quantity, which part 2 states."
        elif len(kinds) == 1:
            yield f"{'Each' if len(names) > 1 else 'The'} historical study {kind}."
        else:
            subject = "Each of the studies" if len(names) > 1 else "The study"
            yield f"{subject} {joined(f'“{name}”' for name in names)} {kind}."
    if shared.shifts.any():
        yield (
            "A study that lacks covariates estimates the mean outcome of its patients, and not the "
            "outcome at their mean covariates. The difference was taken from the fit without "
            "borrowing."
        )


def _method(reported: ReportedAnalysis) -> Iterator[str]:
    """The method's account of itself. Part 7 has its settings as code."""
    analysis = reported.analysis
    for paragraph in analysis.method.describe(analysis.model_data, analysis.borrowing):
        yield without_code(paragraph)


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
        text = (
            "No criterion of success was specified. The posterior probability that "
            f"{reported.claim}, which is the side that the data favour, is compared with a "
            f"threshold of {threshold}."
        )
    estimate = "the exponential of the posterior mean of the log" if reported.scale.ratio else ""
    return f"{text} Estimates are {estimate or 'posterior means'}, and intervals are equal-tailed."


def _priors(reported: ReportedAnalysis) -> list[list[str]]:
    terms = [term for part in regressions(reported.model).values() for term in part.terms.values()]
    rows = {
        label(term): _prior(term.prior)
        for term in (*terms, *constants(reported.model).values())
        if term.prior is not None and getattr(term, "kind", "") != "offset"
    }

    def labelled() -> list[list[str]]:
        return [[parameter_label(reported.analysis, name), prior] for name, prior in rows.items()]

    if (shared := reported.analysis.shared) is None:
        return labelled()
    # The prior on the shared quantity replaces that of the coefficient which moves it.
    if (pivot := shared.quantity.pivot) is not None:
        name = reported.analysis.names[pivot]
        if rows.pop(name, None) is None:  # it is one level of a factor
            term = name.rpartition("[")[0]
            if sum(other.startswith(f"{term}[") for other in reported.analysis.names) == 1:
                rows.pop(term, None)
            elif term in rows:
                rows[term] += f", except for {name}"
    initial = _location_scale(shared.initial_prior)
    if shared.finished_prior is not None:
        initial += ", in the analysis without borrowing"
    return [["The shared quantity", initial], *labelled()]


def _location_scale(prior: CoefficientPrior) -> str:
    if not prior.proper:
        return IMPROPER["Flat"]
    nu, scale = prior.nu.item(), prior.scale.item()
    mu, sigma = _argument(prior.loc, scale), _argument(scale)
    if nu == LOGISTIC:
        return f"Logistic(μ = {mu}, s = {sigma})"
    name = "Normal(" if np.isinf(nu) else f"StudentT(ν = {brief(nu)}, "
    return f"{name}μ = {mu}, σ = {sigma})"


def _prior(prior: Any) -> str:
    if not hasattr(prior, "args"):
        return f"Fixed at {_argument(prior)}"
    spread = np.ravel(prior.args.get("sigma", 0))
    smallest = float(spread.min()) if spread.dtype.kind in "iuf" else 0
    arguments = ", ".join(
        f"{SYMBOLS.get(name, name)} = {_argument(value, smallest * (name == 'mu'))}"
        for name, value in prior.args.items()
        if name != "transform"
    )
    return f"{prior.name}({arguments})" if arguments else IMPROPER.get(prior.name, prior.name)


def _argument(value: Any, spread: float = 0) -> str:
    """A location that is negligible beside its `spread` is only rounding error, and becomes 0."""
    if hasattr(value, "args") and hasattr(value, "name"):
        return _prior(value)
    values = np.ravel(value)
    if values.dtype.kind not in "iuf":
        return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)
    shown = [brief(value * (abs(value) > 1e-5 * spread), 4).replace(",", "") for value in values]
    return shown[0] if len(set(shown)) == 1 else f"[{', '.join(shown)}]"


def _prior_note(reported: ReportedAnalysis) -> Text:
    model, text = reported.model, "Priors on coefficients are on the scale of the link."
    parts = list(regressions(model).values())
    shared = reported.analysis.shared
    if shared is not None and shared.is_level:
        parts = parts[1:]  # the main intercept has no prior of its own
        if shared.quantity.pivot is None:
            text += (
                " That on the shared quantity sets the level of the hazards or thresholds, and "
                "theirs the differences among them."
            )
    if model.center_predictors and any(part.intercept_term and part.common_terms for part in parts):
        text += " That on an intercept applies with the predictors at their current means."
    if model.potentials:
        text += " The analyst added further terms to the prior, as potentials, which are not shown."
    return Text(text, "note")
