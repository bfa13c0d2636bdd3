"""One parameter's posterior along a path of priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.results import DrawEvaluator, find_scalar, labelled_draws
from bambi_ppdcpp.backend.sampling import NutsSampler
from bambi_ppdcpp.borrowing.base import BorrowingContext, Sweep
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.importance import pareto_smooth
from bambi_ppdcpp.posterior.mixture import Mixture, is_plain, power_prior
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate

# Stricter than the usual 0.7: a tipping point rests on a tail probability, which needs weights
# of finite variance.
PARETO_LIMIT = 0.5
HIDDEN_BIAS = "hidden bias"


@dataclass(frozen=True)
class WeightPath:
    """Straight lines from zero to the chosen weights, and on to one, indexed by the mean weight."""

    parts: list[WeightedRows]
    chosen: float

    def steps(self, weight: float) -> tuple[float, float]:
        """How far along each of the two lines `weight` is."""
        if weight < self.chosen:
            return weight / self.chosen, 0.0
        return 1.0, (weight - self.chosen) / (1 - self.chosen) if weight > self.chosen else 0.0

    def at(self, weight: float) -> list[WeightedRows]:
        first, second = self.steps(weight)
        return [p._replace(alpha=first * p.alpha + second * (1 - p.alpha)) for p in self.parts]


def weight_path(analysis: Analysis) -> WeightPath:
    studies = analysis.model_data.studies
    parts = [
        WeightedRows(rows, analysis.weights[name].alpha, True) for name, rows in studies.items()
    ]
    share = sum(analysis.n_borrowed.values()) / analysis.model_data.m.item()
    return WeightPath(parts, min(1.0, round(share, 14)))


def weight_sweep(path: WeightPath) -> Sweep:
    varies = bool(np.ptp(np.concatenate([part.alpha for part in path.parts], axis=None)) > 0)
    return Sweep(
        "weight",
        "Mean weight α (0: no borrowing, 1: pooling)",
        path.chosen,
        np.arange(21) / 20,
        1,
        lambda weight: power_prior(path.at(weight)),
        f"{'mean ' * varies}weight on the history",
        "A weight of 0 ignores the history, and 1 pools it.",
    )


def default_sweep(analysis: Analysis, context: BorrowingContext) -> tuple[Sweep, WeightPath | None]:
    """The method's own setting if it has one to vary, and otherwise the weights with their path."""
    if (sweep := analysis.method.sweep(context, analysis.borrowing)) is not None:
        return sweep, None
    path = weight_path(analysis)
    return weight_sweep(path), path


def bias_sweep(analysis: Analysis, values: Array) -> Sweep:
    """The history's linear predictor is shifted by a known amount. Chosen weights are kept."""
    model_data = analysis.model_data
    if not analysis.spec.one_predictor:
        raise ValueError(f"The {analysis.spec.name} family has no one linear predictor to shift.")
    method = analysis.method.held_at(analysis.borrowing)

    def at(bias: float) -> Mixture:
        studies = {
            k: replace(rows, offset=rows.offset + bias) for k, rows in model_data.studies.items()
        }
        if is_plain(analysis.mixture):
            pairs = zip(analysis.mixture[0].parts, studies.values(), strict=True)
            return power_prior([part._replace(rows=rows) for part, rows in pairs])
        shifted: ModelData = replace(model_data, studies=studies)
        return BorrowingContext(shifted).run(method).mixture

    label = "Hidden bias of the history, on the scale of the link"
    return Sweep(HIDDEN_BIAS, label, 0.0, values, np.inf, at)


class Point(NamedTuple):
    estimate: Estimate
    method: str
    pareto_k: float = np.nan
    n_borrowed: float = np.nan


class _Anchor(NamedTuple):
    weight: float
    values: Array
    lines: Array  # (draws, 2): the log-likelihood that each line of the path adds


class NutsRefitter:
    """NUTS at each value. Along a `path` it first tries to reweight the nearest draws."""

    def __init__(
        self,
        nuts: NutsSampler,
        at: Callable[[float], Mixture],
        path: WeightPath | None,
        var_name: str,
        decision: tuple[float, float],
        seed: Any,
    ):
        self.nuts, self.at, self.path, self.var_name = nuts, at, path, var_name
        self.decision, self.rng = decision, np.random.default_rng(seed)
        self.anchors: list[_Anchor] = []

    def add(self, weight: float, posterior: xr.Dataset) -> None:
        draws = labelled_draws(posterior)
        self.var_name = find_scalar(self.var_name, draws)
        lines = np.empty((0, 2))
        if self.path is not None:
            evaluator = DrawEvaluator(self.nuts.model, self.nuts.spec, posterior)
            rest = [part._replace(alpha=1 - part.alpha) for part in self.path.parts]
            sums = [evaluator.likelihood.weighted_sum(parts) for parts in (self.path.parts, rest)]
            lines = np.column_stack(evaluator.evaluate(sums))
        self.anchors.append(_Anchor(weight, draws[self.var_name], lines))

    def __call__(self, weight: float) -> Point:
        anchor = min(self.anchors, key=lambda a: abs(a.weight - weight), default=None)
        if anchor is not None and anchor.weight == weight:
            return Point(self._estimate(anchor.values, np.ones(len(anchor.values))), "fit")
        if anchor is not None and self.path is not None:
            change = np.subtract(self.path.steps(weight), self.path.steps(anchor.weight))
            weights, k = pareto_smooth(anchor.lines[:, change != 0] @ change[change != 0])
            if k <= PARETO_LIMIT:
                return Point(self._estimate(anchor.values, weights), "reweighted", k)
        posterior, complaints = self.nuts.refit(self.at(weight)[0], self.rng, 2000)
        for text in complaints:
            warn(f"The fit at {weight:.3g} {text}")
        self.add(weight, posterior)
        return self(weight)._replace(method="refit")

    def _estimate(self, values: Array, weights: Array) -> Estimate:
        return weighted_estimate(values[None], weights[None] / weights.sum(), *self.decision)
