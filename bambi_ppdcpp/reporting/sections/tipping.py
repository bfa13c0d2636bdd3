"""The end of part 5: the tipping point."""

from dataclasses import asdict
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.diagnostics.sensitivity import ARRAY_METHODS, sensitivity
from bambi_ppdcpp.diagnostics.sweep import default_sweep
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.plots.weights import plot_sensitivity
from bambi_ppdcpp.reporting.findings import ReportedAnalysis, is_direct
from bambi_ppdcpp.reporting.page import Block, Text, figure, log_axis, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.wording import brief, capital, weight


def tipping(reported: ReportedAnalysis, weights: Any, bias: Any) -> tuple[list[Block], str]:
    """The part, and its sentence for the conclusion."""
    analysis = reported.analysis
    if weights is None and bias is None:
        # With one quantity shared, two or three NUTS fits can be reweighted along the whole curve.
        reweights = analysis.shared is not None and not (
            analysis.model_data.single_arm and reported.estimand
        )
        if not (is_direct(analysis) or reweights):
            argument = "bias" if analysis.model_data.single_arm else "weights"
            reason = f"it would take many NUTS fits. Give `{argument}` to `report` to run them."
            return [omitted(reason)], ""
        if analysis.model_data.single_arm:
            bias = _biases(reported)
    try:
        curve = sensitivity(
            reported.model,
            reported.var_name,
            reported.idata,
            weights=weights,
            bias=bias,
            progressbar=reported.progressbar,
            random_seed=reported.seed,
            **asdict(reported.decision),
        )
    except ValueError as error:
        if weights is not None or (bias is not None and not analysis.model_data.single_arm):
            raise
        return [omitted(f"the effect cannot be followed along the whole path. {error}")], ""
    dim = "weight" if bias is None else "bias"
    met = curve["decision"].sel({dim: curve[f"chosen_{dim}"]}).item()
    name, explanation = _dial(reported, dim)
    sentence = _sentence(reported, curve, dim, name, met)
    if analysis.mixture[0].power is not None and dim == "weight" and len(analysis.mixture) == 1:
        sentence = f"With the weight held fixed, {sentence[0].lower()}{sentence[1:]}"
        explanation += " The analysis itself averaged over the weight."
    elif met != reported.decision.met(reported.borrowed.effect):
        warn(
            "The fit and the sensitivity analysis fall on different sides of the "
            f"{reported.criterion[0]}, so the result is within their numerical error of it."
        )
    plot = figure(
        f"The {reported.scale.name} against the {name}.", lambda ax: _draw(reported, curve, ax)
    )
    return [Text(f"{sentence} {explanation}"), plot], sentence


def _biases(reported: ReportedAnalysis) -> Any:
    """Far enough each way to carry the interval across the reference value."""
    effect = reported.borrowed.effect
    reach = abs(effect.mean.item() - reported.decision.ref_val) + 4 * effect.sd.item()
    if reported.estimand is not None:
        # A bias is on the scale of the link, so the same number of SDs is taken there.
        posterior = reported.analysis.posterior
        assert posterior is not None
        distance = abs(_standard_errors_from_reference(reported))
        reach = (distance + 4) * reported.estimand.link_sd(posterior)
    return float(f"{reach / 8:.2g}") * np.arange(-8, 9)


def _standard_errors_from_reference(reported: ReportedAnalysis) -> float:
    """How far an estimand lies from the reference value, on the log scale if it is a ratio."""
    assert reported.estimand is not None
    effect, decision = reported.borrowed.effect, reported.decision
    values = np.array([effect.lower.item(), effect.upper.item(), decision.ref_val])
    lower, upper, reference = np.log(values) if reported.estimand.estimand.is_ratio else values
    standard_error = (upper - lower) / (2 * special.ndtri((1 + decision.ci_prob) / 2))
    return ((lower + upper) / 2 - reference) / standard_error


def _dial(reported: ReportedAnalysis, dim: str) -> tuple[str, str]:
    """What is varied, and what its values mean."""
    if dim == "bias":
        meaning = "A hidden bias is the amount by which the history lies above like patients today"
        if reported.analysis.model_data.shares_coefficient:
            meaning = "A hidden bias is the amount by which the history overstates the coefficient"
        kept = " Any weights that a rule found are kept as they are."
        return "hidden bias", f"{meaning}, {link_units(reported.analysis)}.{kept}"
    sweep = default_sweep(reported.analysis, BorrowingContext(reported.analysis.model_data))[0]
    return sweep.title or sweep.name, sweep.meaning


def _sentence(reported: ReportedAnalysis, curve: xr.Dataset, dim: str, name: str, met: bool) -> str:
    point, chosen = curve["tipping_point"].item(), curve[f"chosen_{dim}"].item()
    criterion, word = reported.criterion
    if np.isnan(point):
        span = "from {} to {}".format(*map(brief, curve.attrs["searched"]))
        verdict = f"{word} at every" if met else f"not {word} at any"
        if not set(curve["method"].to_numpy()) <= {*ARRAY_METHODS}:
            return f"No tipping point was found: the {criterion} is {verdict} {name} tried, {span}."
        return f"There is no tipping point: the {criterion} is {verdict} {name} {span}."
    change = f"The {criterion} would {'no longer ' * met}be {word} if the"
    if dim == "bias" and reported.analysis.model_data.shares_coefficient:
        return (
            f"{change} history {'overstated' if point > 0 else 'understated'} the shared "
            f"coefficient by {brief(abs(point), 2)} {link_units(reported.analysis)}. That hidden "
            "bias is the tipping point."
        )
    if dim == "bias":
        return (
            f"{change} history lay {brief(abs(point), 2)} {'above' if point > 0 else 'below'} like "
            f"patients today, {link_units(reported.analysis)}. That hidden bias is the tipping "
            "point."
        )
    digits = 2 if abs(point - chosen) > 0.2 * abs(chosen) else 3
    return (
        f"{change} {name} {'rose' if point > chosen else 'fell'} from {weight(chosen, point)} to "
        f"{weight(point, chosen, digits=digits)}, which is the tipping point."
    )


def _draw(reported: ReportedAnalysis, curve: xr.Dataset, ax: Any) -> None:
    scale = reported.scale
    shown = curve.copy()
    for name in ("mean", "lower", "upper"):
        shown[name] = curve[name].copy(data=scale.value(curve[name].to_numpy()))
    shown.attrs = curve.attrs | {"ref_val": scale.value(curve.attrs["ref_val"]).item()}
    is_contrast = scale.column is not None or reported.estimand is not None
    shown.attrs["var_name"] = fill(capital(scale.name), 36) if is_contrast else reported.var_name
    plot_sensitivity(shown, ax=ax)
    ax.get_legend().get_texts()[0].set_text("estimate")
    if reported.is_ratio:
        log_axis(ax, "y")
