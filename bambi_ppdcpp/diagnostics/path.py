"""One parameter's posterior along a path of weights, from no borrowing to pooling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.draws import DrawEvaluator
from bambi_ppdcpp.backend.results import find_scalar, labelled_draws
from bambi_ppdcpp.backend.sampling import Nuts
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.importance import pareto_smooth
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate
from bambi_ppdcpp.posterior.weighted import Part, Spec, array_posterior, check_proper, whole

DRAWS = 8192
# Stricter than the usual 0.7: a tipping point rests on a tail probability, which needs weights
# of finite variance.
PARETO_LIMIT = 0.5


@dataclass(frozen=True)
class Path:
    """Straight lines from zero to the chosen weights, and on to one, indexed by the mean weight."""

    parts: list[Part]
    chosen: float

    def steps(self, weight: float) -> tuple[float, float]:
        """How far along each of the two lines `weight` is."""
        if weight < self.chosen:
            return weight / self.chosen, 0.0
        return 1.0, (weight - self.chosen) / (1 - self.chosen) if weight > self.chosen else 0.0

    def at(self, weight: float) -> list[Part]:
        first, second = self.steps(weight)
        return [p._replace(alpha=first * p.alpha + second * (1 - p.alpha)) for p in self.parts]


class Point(NamedTuple):
    estimate: Estimate
    method: str
    pareto_k: float = np.nan


def on_arrays(
    spec: Spec, current: Rows, path: Path, column: int, ref_val: float, ci_prob: float, seed: int
) -> Callable[[float], Point | None]:
    """The posterior at any weight without MCMC, or None where its diagnostic fails."""
    method = "exact" if spec.exact else "quadrature" if spec.kind == "gaussian" else "importance"

    def point(weight: float) -> Point | None:
        parts = [whole(current, False), *path.at(weight)]
        check_proper(spec, parts)
        posterior, failures = array_posterior(spec, parts, seed, DRAWS)
        if any(failed.any() for failed in failures.values()):
            return None
        return Point(posterior.estimate(column, ref_val, ci_prob), method)

    return point


class _Anchor(NamedTuple):
    weight: float
    values: Array
    lines: Array  # (draws, 2): the log-likelihood that each line of the path adds


class Reweighter:
    """Reweights the nearest draws, and refits where their Pareto diagnostic fails."""

    def __init__(
        self, nuts: Nuts, path: Path, var_name: str, ref_val: float, ci_prob: float, seed: Any
    ):
        self.nuts, self.path, self.var_name = nuts, path, var_name
        self.ref_val, self.ci_prob, self.rng = ref_val, ci_prob, np.random.default_rng(seed)
        self.anchors: list[_Anchor] = []

    def add(self, weight: float, posterior: xr.Dataset) -> None:
        draws = labelled_draws(posterior)
        self.var_name = find_scalar(self.var_name, draws)
        evaluator = DrawEvaluator(self.nuts.designer, self.nuts.spec, posterior)
        rest = [part._replace(alpha=1 - part.alpha) for part in self.path.parts]
        sums = [sum(map(evaluator.likelihood.weighted_sum, v)) for v in (self.path.parts, rest)]
        lines = np.column_stack(evaluator.evaluate(sums))
        self.anchors.append(_Anchor(weight, draws[self.var_name], lines))

    def __call__(self, weight: float) -> Point:
        if self.anchors:
            anchor = min(self.anchors, key=lambda a: abs(a.weight - weight))
            change = np.subtract(self.path.steps(weight), self.path.steps(anchor.weight))
            weights, k = pareto_smooth(anchor.lines[:, change != 0] @ change[change != 0])
            if anchor.weight == weight:
                return Point(self._estimate(anchor.values, weights), "fit")
            if k <= PARETO_LIMIT:
                return Point(self._estimate(anchor.values, weights), "reweighted", k)
        posterior, complaints = self.nuts.refit(self.path.at(weight), self.rng, 2000)
        for text in complaints:
            warn(f"The fit at weight {weight:.3g} {text}")
        self.add(weight, posterior)
        return self(weight)._replace(method="refit")

    def _estimate(self, values: Array, weights: Array) -> Estimate:
        return weighted_estimate(values[None], weights[None], self.ref_val, self.ci_prob)
