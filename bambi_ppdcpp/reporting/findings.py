"""The effect with and without borrowing, and the decision that it is held against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.results import find_scalar, labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.backend.versions import quiet_pymc
from bambi_ppdcpp.borrowing.base import MANY_ROWS, BorrowingContext
from bambi_ppdcpp.diagnostics.estimate import ModelEstimand
from bambi_ppdcpp.diagnostics.sensitivity import DRAWS
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.engine import Posterior, has_failed
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.mixture import without_history
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate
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
class ReportedAnalysis:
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
        closed = idata is None and isinstance(analysis.posterior, ExactPosterior)
        estimand = None
        if isinstance(var_name, Estimand):
            estimand = ModelEstimand.of(analysis, var_name)
            estimand.warn_of_extrapolation()
            closed = closed and _has_closed_form(estimand, analysis.posterior)
        else:
            _check_name(analysis, var_name)
        idata = _fit(model, seed, progressbar) if idata is None else idata
        posterior = require_group(idata, "posterior")
        values = _draws_by_name(posterior, estimand)
        if estimand is None:
            var_name = find_scalar(str(var_name), values)
            scale = scale_of(analysis, var_name)
        else:
            scale = scale_of_estimand(analysis, estimand.estimand)
        reader = _Reader(analysis, str(var_name), estimand, scale, decision)
        borrowed = reader.of_arrays(analysis.posterior) if closed else reader.of_draws(values)
        from_data = decision.direction == "auto"
        if from_data:
            side = "greater" if borrowed.effect.prob_above.item() >= 0.5 else "less"
            decision = replace(decision, direction=side)
        without_borrowing = _unborrowed(reader, seed) if borrows(analysis) else borrowed
        draws = None if closed else values[str(var_name)].reshape(posterior.sizes["chain"], -1)
        known = model, analysis, model.borrowing, idata, var_name, estimand, scale, decision
        return cls(*known, from_data, borrowed, draws, without_borrowing, seed, progressbar)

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
    def units(self) -> str:
        """What the package counts, in the plural."""
        model_data = self.analysis.model_data
        if "units" in model_data.current.extra and not model_data.deaths.any():
            return "units of exposure"
        grouped = any(use.grouping for use in self.analysis.design.usage.columns.values())
        return "observations" if grouped or "weight" in model_data.current.extra else "patients"


def is_direct(analysis: Analysis) -> bool:
    """Whether a fit needs no MCMC."""
    return analysis.posterior is not None and not has_failed(analysis.posterior).any()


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


def _has_closed_form(estimand: ModelEstimand, posterior: Posterior | None) -> bool:
    return posterior is not None and estimand.standardisation.has_closed_form(posterior)


def _draws_by_name(posterior: xr.Dataset, estimand: ModelEstimand | None) -> dict[str, Array]:
    """The draws of each parameter, and those of any estimand under its label."""
    return labelled_draws(posterior if estimand is None else estimand.added_to(posterior))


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


@dataclass(frozen=True)
class _Reader:
    analysis: Analysis
    var_name: str
    estimand: ModelEstimand | None
    scale: Scale
    decision: Decision

    def of_arrays(self, posterior: Posterior | None) -> EffectEstimate:
        assert posterior is not None
        names, decision = list(self.analysis.names), self.decision
        if self.estimand is not None:
            effect = self.estimand.estimate(posterior, decision.ref_val, decision.ci_prob)
            return EffectEstimate(effect)
        if isinstance(posterior, ExactPosterior):
            column = names.index(self.var_name)
            return EffectEstimate(posterior.estimate(column, decision.ref_val, decision.ci_prob))
        values = dict(zip(names, posterior.draws.values[0].T, strict=False))
        return self.of_draws(values, posterior.draws.weights[0])

    def of_draws(self, values: Mapping[str, Array], weights: Array | None = None) -> EffectEstimate:
        effect = values[self.var_name]
        share = np.full(len(effect), 1 / len(effect)) if weights is None else weights

        def estimate(draws: Array, ref_val: float) -> Estimate:
            return weighted_estimate(draws[None], share[None], ref_val, self.decision.ci_prob)

        shape = self._hazard_shape(values)
        hazard = None if shape is None else estimate(-shape * effect, 0)
        return EffectEstimate(estimate(effect, self.decision.ref_val), hazard)

    def _hazard_shape(self, values: Mapping[str, Array]) -> Array | float | None:
        """The Weibull shape k, in log hazard ratio = −k · log time ratio."""
        spec, names = self.analysis.spec, self.analysis.names
        if self.scale.name != "time ratio" or not spec.traits.proportional_hazards:
            return None
        if spec.distribution is not None and spec.distribution.shape_name is None:
            return 1.0
        if spec.shape_prior is None:  # it may have a formula, and then hazards are not proportional
            return values.get("alpha") if len(self.analysis.model_data.terms) == 1 else None
        if spec.shape_prior.size:
            return values[names[-1]]
        return spec.shape_prior.natural(np.zeros((1, 0))).item()


def _unborrowed(reader: _Reader, seed: int) -> EffectEstimate | str:
    analysis = reader.analysis
    if analysis.model_data.single_arm:
        return "the trial has no control arm of its own"
    if analysis.spec.on_arrays:
        posterior = BorrowingContext(analysis.model_data, seed=seed, draws=DRAWS).without_borrowing
        reasons = [reason for reason, failed in posterior.failures.items() if failed.any()]
        return reasons[0].partition(". ")[0] if reasons else reader.of_arrays(posterior)
    nuts = replace(analysis.nuts, progressbar=False)
    draws, complaints = nuts.refit(without_history(analysis.mixture[0].parts), seed, 2000)
    for text in complaints:
        warn(f"The fit without borrowing {text}")
    values = _draws_by_name(draws, reader.estimand)
    if reader.var_name not in values:
        return f"{reader.var_name} is part of the borrowing itself"
    return reader.of_draws(values)
