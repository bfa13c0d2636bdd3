"""The effect with and without borrowing, and the decision that it is held against."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.results import find_scalar, labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.backend.shared_prior import parameter_draws
from bambi_ppdcpp.backend.versions import quiet_pymc
from bambi_ppdcpp.borrowing.base import MANY_ROWS, BorrowingContext
from bambi_ppdcpp.diagnostics.estimate import ModelEstimand
from bambi_ppdcpp.diagnostics.sensitivity import DRAWS
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity, uncertainty
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.engine import Posterior, has_failed
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.mixture import without_history
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate
from bambi_ppdcpp.reporting.prose import finding, first_sentence
from bambi_ppdcpp.reporting.scale import Scale, scale_of, scale_of_estimand
from bambi_ppdcpp.wording import brief


@dataclass(frozen=True)
class Decision:
    """The arguments of `sensitivity`."""

    ref_val: float
    direction: str
    threshold: float
    ci_prob: float

    def prob(self, estimate: Estimate) -> float:
        return (
            estimate.prob_above.item()
            if self.direction == "greater"
            else 1 - estimate.prob_above.item()
        )

    def met(self, estimate: Estimate) -> bool:
        return self.prob(estimate) >= self.threshold


@dataclass(frozen=True)
class EffectEstimate:
    effect: Estimate
    log_hazard_ratio: Estimate | None = None  # where the effect is a time ratio that implies one


@dataclass(frozen=True)
class Fit:
    """Weighted draws of one posterior, from a result or from the array engine."""

    by_name: Mapping[str, Array]  # of each scalar parameter, and of any estimand under its label
    weights: Array
    # The coefficients and then the shape, (draws, parameters). It is empty for a model that needs
    # NUTS and shares every parameter.
    parameters: Array
    exact: Mapping[str, Callable[[float, float], Estimate]]  # for those with a closed form

    @classmethod
    def of_result(
        cls, analysis: Analysis, posterior: xr.Dataset, estimand: ModelEstimand | None
    ) -> "Fit":
        by_name = labelled_draws(posterior if estimand is None else estimand.added_to(posterior))
        count, spec = posterior.sizes["chain"] * posterior.sizes["draw"], analysis.spec
        parameters = np.zeros((count, 0))
        if spec.share is not None or spec.family is not None:
            parameters = parameter_draws(analysis.nuts.model, spec, posterior)
        return cls(by_name, np.full(count, 1 / count), parameters, {})

    @classmethod
    def of_arrays(
        cls, analysis: Analysis, posterior: Posterior, estimand: ModelEstimand | None
    ) -> "Fit":
        values, weights = posterior.draws
        by_name = dict(zip(analysis.names, values[0].T, strict=False))
        if estimand is not None:
            by_name[estimand.label] = estimand.standardisation.draws(values)[0]
        return cls(by_name, weights[0], values[0], _closed_forms(analysis, posterior, estimand))

    def estimate(self, name: str, ref_val: float, ci_prob: float) -> Estimate:
        if name in self.exact:
            return self.exact[name](ref_val, ci_prob)
        return weighted_estimate(self.by_name[name][None], self.weights[None], ref_val, ci_prob)


def _closed_forms(
    analysis: Analysis, posterior: Posterior | None, estimand: ModelEstimand | None
) -> dict[str, Callable[[float, float], Estimate]]:
    if not isinstance(posterior, ExactPosterior):
        return {}
    forms: dict[str, Callable[[float, float], Estimate]] = {
        name: partial(posterior.estimate, column) for column, name in enumerate(analysis.names)
    }
    if estimand is not None and estimand.standardisation.has_closed_form(posterior):
        forms[estimand.label] = partial(estimand.estimate, posterior)
    return forms


@dataclass(frozen=True)
class ReportedAnalysis:
    """What every part of the page is written from."""

    model: Any
    analysis: Analysis
    borrowing: xr.Dataset
    idata: Any
    var_name: Quantity  # a parameter's full name, or the estimand as the user gave it
    estimand: ModelEstimand | None
    scale: Scale
    decision: Decision
    side_from_data: bool
    borrowed: EffectEstimate
    draws: Array | None  # of the effect, by chain and draw; None if it is in closed form
    without_borrowing: EffectEstimate | str  # or why there is none
    fit: Fit
    fit_without: Fit | None
    seed: int
    progressbar: bool

    @classmethod
    def of(
        cls,
        model: Any,
        var_name: Quantity,
        idata: Any,
        decision: Decision,
        seed: int,
        progressbar: bool,
    ) -> "ReportedAnalysis":
        analysis: Analysis = model.analysis
        estimand = None
        if isinstance(var_name, Estimand):
            estimand = ModelEstimand.of(analysis, var_name)
            estimand.warn_of_extrapolation()
        else:
            _check_name(analysis, var_name)
        exact = _closed_forms(analysis, analysis.posterior, estimand) if idata is None else {}
        idata = _fit(model, seed, progressbar) if idata is None else idata
        posterior = require_group(idata, "posterior")
        fit = replace(Fit.of_result(analysis, posterior, estimand), exact=exact)
        if estimand is None:
            var_name = find_scalar(str(var_name), fit.by_name)
            scale = scale_of(analysis, var_name)
        else:
            scale = scale_of_estimand(analysis, estimand.estimand)
        name = str(var_name)
        borrowed = _effect(analysis, fit, name, scale, decision)
        side_from_data = decision.direction == "auto"
        if side_from_data:
            side = "greater" if borrowed.effect.prob_above.item() >= 0.5 else "less"
            decision = replace(decision, direction=side)

        unborrowed = _unborrowed(analysis, estimand, seed) if borrows(analysis) else fit
        without_borrowing: EffectEstimate | str
        if isinstance(unborrowed, str):
            without_borrowing = unborrowed
        elif name in unborrowed.by_name:
            without_borrowing = _effect(analysis, unborrowed, name, scale, decision)
        else:
            without_borrowing = f"{name} is part of the borrowing itself"
        by_chain = fit.by_name[name].reshape(posterior.sizes["chain"], -1)
        return cls(
            model=model,
            analysis=analysis,
            borrowing=model.borrowing,
            idata=idata,
            var_name=var_name,
            estimand=estimand,
            scale=scale,
            decision=decision,
            side_from_data=side_from_data,
            borrowed=borrowed,
            draws=None if name in exact else by_chain,
            without_borrowing=without_borrowing,
            fit=fit,
            fit_without=None if isinstance(unborrowed, str) else unborrowed,
            seed=seed,
            progressbar=progressbar,
        )

    @property
    def probability_heading(self) -> str:
        side = ">" if self.decision.direction == "greater" else "<"
        return f"Pr({side} {self.scale.setting(self.decision.ref_val)})"

    @property
    def claim(self) -> str:
        side = "above" if self.decision.direction == "greater" else "below"
        return f"the {self.scale.name} is {side} {self.scale.setting(self.decision.ref_val)}"

    @property
    def criterion(self) -> tuple[str, str]:
        """What the probability is held against, and the word for enough.

        On a side that the data chose, a high probability may be that of harm, and meets nothing.
        """
        return ("threshold", "reached") if self.side_from_data else ("criterion", "met")

    @property
    def interval(self) -> str:
        return f"{brief(100 * self.decision.ci_prob, 6)}% credible interval"

    @property
    def is_ratio(self) -> bool:
        return self.scale.ratio or (self.estimand is not None and self.estimand.estimand.is_ratio)

    @property
    def n_added(self) -> float:
        """The observations that the history added, as `summarize` counts them; NaN if unknown."""
        return float(np.sum(self.borrowing["n_borrowed"].to_numpy()))

    @property
    def comparable(self) -> Array:
        """A mask, (1, rows), of the current rows that are comparable with a borrowed study."""
        return BorrowingContext(self.analysis.model_data).comparable(self.analysis.mixture)

    @property
    def added_units(self) -> str:
        """What `n_added` counts."""
        model_data = self.analysis.model_data
        are_controls = model_data.single_arm or not self.comparable.all()
        are_controls = are_controls and not model_data.shares_coefficient
        return "controls" if are_controls and self.units == "patients" else self.units

    @property
    def gain_in_precision(self) -> float:
        """The enlargement of the whole trial that would make the effect as precise, or NaN."""
        if isinstance(self.without_borrowing, str):
            return np.nan
        spread_without, spread = (
            uncertainty(self.var_name, result.effect).item()
            for result in (self.without_borrowing, self.borrowed)
        )
        size = self.analysis.model_data.current.count.sum()
        return float(size * (np.divide(spread_without, spread) ** 2 - 1))

    @property
    def units(self) -> str:
        """What the package counts, in the plural."""
        model_data = self.analysis.model_data
        if "units" in model_data.current.extra and not model_data.deaths.any():
            return "units of exposure"
        grouped = any(use.grouping for use in self.analysis.design.usage.columns.values())
        return "observations" if grouped or "weight" in model_data.current.extra else "patients"


def is_direct(analysis: Analysis) -> bool:
    """Whether a fit needs no MCMC."""
    return analysis.spec.on_arrays and not has_failed(analysis.posterior).any()


def borrows(analysis: Analysis) -> bool:
    """False also for a mixture that gives the history no weight."""
    grid = analysis.mixture[0]
    return grid.borrows and bool(np.isfinite(grid.log_share).all())


def _check_name(analysis: Analysis, var_name: str) -> None:
    """Before any sampling. A parameter of the prior, such as τ, has no value without borrowing."""
    term = var_name.partition("[")[0]
    if analysis.spec.on_arrays or term in (name.partition("[")[0] for name in analysis.names):
        if analysis.spec.one_predictor:
            find_scalar(var_name, analysis.names)
    elif not {var_name, term} & set(analysis.nuts.model.new_backend().model.named_vars):
        find_scalar(var_name, analysis.names)


def _fit(model: Any, seed: int, progressbar: bool) -> Any:
    model_data = model.analysis.model_data
    if is_direct(model.analysis):
        large = (
            len(model_data.current) + sum(map(len, model_data.studies.values())) > MANY_ROWS / 10
        )
        return model.fit(1000 if large else 5000, inference_method="direct", random_seed=seed)
    with quiet_pymc():
        settings = {"progressbar": progressbar, "compute_convergence_checks": False}
        return model.fit(chains=4, cores=1, target_accept=0.95, random_seed=seed, **settings)


def _effect(
    analysis: Analysis, fit: Fit, name: str, scale: Scale, decision: Decision
) -> EffectEstimate:
    effect = fit.estimate(name, decision.ref_val, decision.ci_prob)
    shape = _hazard_shape(analysis, fit.by_name) if scale.name == "time ratio" else None
    if shape is None:
        return EffectEstimate(effect)
    draws = -shape * fit.by_name[name]
    hazard = weighted_estimate(draws[None], fit.weights[None], 0, decision.ci_prob)
    return EffectEstimate(effect, hazard)


def _hazard_shape(analysis: Analysis, values: Mapping[str, Array]) -> Array | float | None:
    """The Weibull shape k, in log hazard ratio = −k · log time ratio."""
    spec = analysis.spec
    if not spec.traits.proportional_hazards:
        return None
    if spec.distribution is not None and spec.distribution.shape_name is None:
        return 1.0
    if spec.shape_prior is None:  # it may have a formula, and then hazards are not proportional
        return values.get("alpha") if len(analysis.model_data.terms) == 1 else None
    if spec.shape_prior.size:
        return values[analysis.names[-1]]
    return spec.shape_prior.natural(np.zeros((1, 0))).item()


def _unborrowed(analysis: Analysis, estimand: ModelEstimand | None, seed: int) -> Fit | str:
    """The fit to the current data alone, or why there is none."""
    if analysis.model_data.single_arm:
        return "the trial has no control arm of its own"
    if analysis.spec.on_arrays:
        posterior = BorrowingContext(analysis.model_data, seed=seed, draws=DRAWS).without_borrowing
        if reasons := [reason for reason, failed in posterior.failures.items() if failed.any()]:
            return finding(first_sentence(reasons[0])).removesuffix(".")
        if estimand is not None and estimand.standardisation.reaches_zero(posterior).any():
            return "the posterior of a mean then reaches 0, so the ratio is not defined"
        return Fit.of_arrays(analysis, posterior, estimand)
    nuts = replace(analysis.nuts, progressbar=False)
    draws, complaints = nuts.refit(without_history(analysis.mixture[0].parts), seed, 2000)
    for text in complaints:
        warn(f"The fit without borrowing {text}")
    return Fit.of_result(analysis, draws, estimand)
