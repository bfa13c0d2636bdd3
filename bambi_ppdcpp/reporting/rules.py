"""Each borrowing method and its settings, in the words of a methods section."""

from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.borrowing.cpp import CPP
from bambi_ppdcpp.borrowing.drift import DriftMethod
from bambi_ppdcpp.borrowing.elastic import ElasticPP
from bambi_ppdcpp.borrowing.empirical_bayes import EmpiricalBayes
from bambi_ppdcpp.borrowing.equivalence import TestThenPool
from bambi_ppdcpp.borrowing.fixed import Fixed
from bambi_ppdcpp.borrowing.method import History, Method, Wrapper
from bambi_ppdcpp.borrowing.normalized import Normalized
from bambi_ppdcpp.borrowing.per_study import PerStudy
from bambi_ppdcpp.borrowing.ppdcpp import PPDCPP
from bambi_ppdcpp.borrowing.robust import Robust
from bambi_ppdcpp.borrowing.sam import SAM
from bambi_ppdcpp.diagnostics.levels import is_rate
from bambi_ppdcpp.posterior.densities import Density
from bambi_ppdcpp.reporting.words import brief, joined, weight

POWER_PRIOR = (
    "The history entered through a power prior (Ibrahim and Chen, 2000), which raises each "
    "historical observation's likelihood to a weight α between 0 (ignored) and 1 (pooled)."
)
CONTINUOUS = (
    *("gaussian", "t", "laplace", "asymmetriclaplace", "beta", "vonmises"),
    *("gamma", "wald", "lognormal", "exponential", "weibull"),
)
STATISTICS = {
    "lik": "predictive densities",
    "obs": "outcomes",
    "both": "both predictive densities and outcomes, and the smaller weight was used",
}


def describe_method(method: Method, analysis: Analysis, borrowing: xr.Dataset) -> list[str]:
    """Paragraphs, from the innermost method outwards."""
    if isinstance(method, Wrapper):
        return [*describe_method(method.rule, analysis, borrowing), _mixture(method, analysis)]
    if isinstance(method, PerStudy):
        return _per_study(method, analysis, borrowing)
    if isinstance(method, DriftMethod):
        return [_drift(method, analysis)]
    if isinstance(method, Normalized):
        return [_normalized(method, analysis)]
    return [f"The history entered through the analyst's own method, {_name(method)}."]


def _cited(method: Method, citation: str) -> str:
    first, stop, rest = method.description.removesuffix(".").partition(". ")
    return f"{first} ({citation}){stop}{rest}."


def has_ties(analysis: Analysis) -> bool:
    """Whether an observation may be an interval of predictive probability, and not a point."""
    return analysis.spec.name not in CONTINUOUS or "censoring" in analysis.inputs.current.extra


def _normalized(method: Normalized, analysis: Analysis) -> str:
    dial = analysis.mixture[0].dial
    end = 1 if dial is None else np.ravel(dial.prior.factor)[0]
    scaled = (
        f", scaled to run from 0 to {weight(end)} so that it ends at the cap" if end < 1 else ""
    )
    return (
        f"{POWER_PRIOR} {_cited(method, 'Duan et al., 2006')} The prior on α was "
        f"Beta({method.a:g}, {method.b:g}){scaled}."
    )


def _mixture(method: Wrapper, analysis: Analysis) -> str:
    ending = (
        "That vague part is the initial prior, and the wider it is, the longer the history is "
        "believed."
    )
    if isinstance(method, SAM):
        mixture = analysis.mixture
        if method is not analysis.method:  # the mixture around it has changed its weight
            mixture = History(analysis.inputs, analysis.max_borrowed).run(method).mixture
        vague = weight(np.exp(mixture[-1].log_share).item())
        scale = "in the rate" if is_rate(analysis) else "on the scale of the outcome"
        if analysis.spec.family and analysis.spec.family.baseline:
            scale = "in the hazard"
        return (
            f"{_cited(method, 'Yang et al., 2023')} The margin was {brief(method.margin, 6)} "
            f"{scale}, which gave the component a prior weight of {vague}. {ending}"
        )
    if not isinstance(method, Robust):
        return f"That prior was then changed by the analyst's own method, {_name(method)}."
    setting = f"The component had a prior weight of {weight(method.weight, digits=6)}."
    return f"{_cited(method, 'Schmidli et al., 2014')} {setting} {ending}"


def _drift(method: DriftMethod, analysis: Analysis) -> str:
    citation = "Neuenschwander et al., 2010" if method.current_drifts else "Hobbs et al., 2011"
    name, grid = "τ" if method.current_drifts else "the drift's SD", analysis.mixture[0]
    if grid.dial is None:
        value = 0 if grid.drift_sd is None else grid.drift_sd.item()
        setting = f"The value of {name} was fixed at {brief(value, 6)}."
    elif method.spread is None:
        scale = brief(np.ravel(grid.dial.prior.scale())[0])
        setting = f"The prior on {name} was the default, half-normal with a scale of {scale}."
    else:
        assert isinstance(method.spread, Density)
        name = name if method.spread.power == 1 else "the drift's precision, 1/SD²,"
        setting = f"The prior on {name} was {method.spread!r}."
    return f"{_cited(method, citation)} {setting} All other parameters were shared by the studies."


def _per_study(method: PerStudy, analysis: Analysis, borrowing: xr.Dataset) -> list[str]:
    studies: dict[str, list[str]] = {}
    for name, rule in method.rules.items():
        studies.setdefault(_rule(rule, analysis, borrowing.sel(study=name)), []).append(name)
    if len(studies) == 1:
        return [f"{POWER_PRIOR} {next(iter(studies))}"]
    return [POWER_PRIOR, *(f"For {joined(names)}: {text}" for text, names in studies.items())]


def _rule(rule: Any, analysis: Analysis, study: xr.Dataset) -> str:
    """A subclass may weigh in any way, so it counts as the analyst's own."""
    kind = type(rule)
    if kind is Fixed:
        if np.ndim(rule.alpha):
            return "The analyst gave each historical row its weight."
        return f"The analyst fixed the weight at {brief(rule.alpha, 6)}."
    if kind is PPDCPP:
        return f"{_ppdcpp(rule, study, has_ties(analysis))}{_settings(rule)}"
    if kind is CPP:
        return (
            "The weight was that of the calibrated power prior (Pan et al., 2017, as described by "
            "Wang et al.). It falls with the Kolmogorov–Smirnov distance between the current and "
            "the historical residuals, and was calibrated by simulation to be 0.99 at a shift of "
            f"{brief(rule.negligible, 6)} and 0.01 at a shift of {brief(rule.margin, 6)}."
        )
    if kind is ElasticPP:
        return (
            "The weight was that of the elastic power prior (Jiang et al., 2023). It falls with "
            "the two-sample t statistic of the current and the historical residuals. It was "
            f"calibrated by simulation so that {100 * rule.congruent_quantile:g}% of trials with "
            f"no shift borrow fully, and {100 * rule.incongruent_quantile:g}% of those with a "
            f"shift of {brief(rule.margin, 6)} borrow anything."
        )
    if kind is TestThenPool:
        return (
            "The weight was chosen by testing and then pooling (Viele et al., 2014), in its "
            f"equivalence form. It was 1 if two one-sided tests at the level {rule.level:g} put "
            f"the difference from the current data within ±{brief(rule.margin, 6)}, and else 0."
        )
    if kind is EmpiricalBayes:
        return (
            "The weight was the one that maximises the marginal likelihood of the current data "
            "(Gravestock and Held, 2017)"
            + (", found for each study without the others." if len(analysis.weights) > 1 else ".")
        )
    return (
        f"The weights came from the analyst's own rule, {_name(rule)}, which this report cannot "
        "describe."
    )


def _ppdcpp(rule: PPDCPP, study: xr.Dataset, ties: bool) -> str:
    compared = STATISTICS[study["statistic"].item()]
    how = "in closed form" if study["estimator"].item() == "closed form" else "over posterior draws"
    owner = "Each historical row had its own weight, from the two fits at its covariates."
    calibration = rule.calibration
    score = "S = |p_CM − ½|"
    if ties:
        score += (
            " / √(1 − T), which is at most ½ and in which T is the rank test's correction for ties "
            "and censoring,"
        )
    curve = (
        f"A sigmoid turns the discrepancy {score} into α. It gives "
        f"{calibration.alpha_congruent:g} and {calibration.alpha_incongruent:g} at two cut-offs, "
        "which depend on no outcome."
    )
    return (
        "The weight was chosen by PPD-CPP (Wang et al.). Its congruence measure p_CM is a "
        "posterior predictive probability, which is ½ when the historical and the current data "
        f"agree. It was computed {how}, and compared {compared}. {curve}"
        + f" A weight below {calibration.alpha_incongruent:g} was set to 0." * calibration.discard
        + f" {owner}" * rule.pointwise
    )


def _settings(rule: PPDCPP) -> str:
    return "" if rule.calibration == PPDCPP().calibration else f" Its settings were {rule!r}."


def _name(rule: Any) -> str:
    """Python's default `repr` is an address, which tells a reader nothing."""
    return type(rule).__name__ if type(rule).__repr__ is object.__repr__ else repr(rule)
