"""The priors that a sensitivity analysis visits, and their posteriors where those need MCMC.

A `Sweep` gives the prior at each value of one setting. The setting is the method's, if it names one
(`Method.sweep`). Otherwise it is the mean weight α (`weight_sweep`), or on request a hidden bias of
the history (`bias_sweep`).

`NutsRefitter` gives the posterior at each value for a model that only NUTS can fit. It saves fits
by Pareto-smoothed importance sampling of the draws that it already has.
"""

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

# The largest Pareto shape at which draws are reweighted. It is stricter than the usual 0.7, because
# a tipping point rests on a tail probability, which needs importance weights of finite variance.
PARETO_LIMIT = 0.5
HIDDEN_BIAS = "hidden bias"


@dataclass(frozen=True)
class WeightPath:
    """The historical rows' weights α as a function of their mean.

    The path has two straight segments: from 0 to the chosen weights, and from those to 1.
    """

    parts: list[WeightedRows]  # the studies, with the chosen weights
    chosen: float  # the mean of those weights

    def fractions(self, weight: float) -> tuple[float, float]:
        """The fraction of each segment that has been covered at the mean weight `weight`."""
        if weight < self.chosen:
            return weight / self.chosen, 0.0
        if weight > self.chosen:
            return 1.0, (weight - self.chosen) / (1 - self.chosen)
        return 1.0, 0.0

    @property
    def is_uneven(self) -> bool:
        """Whether the chosen weights differ between rows or between studies."""
        return bool(np.ptp(np.concatenate([part.alpha for part in self.parts], axis=None)) > 0)

    def at(self, weight: float) -> list[WeightedRows]:
        """The studies, with weights whose mean is `weight`."""
        first, second = self.fractions(weight)
        return [
            part._replace(alpha=first * part.alpha + second * (1 - part.alpha))
            for part in self.parts
        ]


def default_sweep(analysis: Analysis, context: BorrowingContext) -> tuple[Sweep, WeightPath | None]:
    """The sweep that the method names, with no path; or else that of the weights, with its path."""
    if (sweep := analysis.method.sweep(context, analysis.borrowing)) is not None:
        return sweep, None
    path = weight_path(analysis)
    return weight_sweep(path), path


def weight_path(analysis: Analysis) -> WeightPath:
    """The path through the weights that this analysis chose."""
    studies = analysis.model_data.studies
    parts = [
        WeightedRows(rows, analysis.weights[name].alpha, True) for name, rows in studies.items()
    ]
    share = sum(analysis.n_borrowed.values()) / analysis.model_data.m.item()
    return WeightPath(parts, min(1.0, round(share, 14)))


def weight_sweep(path: WeightPath) -> Sweep:
    """The sweep of the mean weight, from no borrowing to pooling."""
    return Sweep(
        name="weight",
        label="Mean weight α (0: no borrowing, 1: pooling)",
        chosen=path.chosen,
        values=np.arange(21) / 20,
        highest=1,
        at=lambda weight: power_prior(path.at(weight)),
        title="mean weight on the history" if path.is_uneven else "weight on the history",
        meaning="A weight of 0 ignores the history, and 1 pools it.",
    )


def bias_sweep(analysis: Analysis, values: Array) -> Sweep:
    """The sweep of a hidden bias, which is added to the history's linear predictor as an offset.

    Whatever the method chose from the current outcomes, such as α, stays as it was chosen.
    """
    model_data = analysis.model_data
    if not analysis.spec.one_predictor:
        raise ValueError(f"The {analysis.spec.name} family has no one linear predictor to shift.")
    method = analysis.method.with_choices_fixed(analysis.borrowing)

    def prior_at(bias: float) -> Mixture:
        studies = {
            name: replace(rows, offset=rows.offset + bias)
            for name, rows in model_data.studies.items()
        }
        if is_plain(analysis.mixture):
            pairs = zip(analysis.mixture[0].parts, studies.values(), strict=True)
            return power_prior([part._replace(rows=rows) for part, rows in pairs])
        shifted: ModelData = replace(model_data, studies=studies)
        return BorrowingContext(shifted).run(method).mixture

    label = "Hidden bias of the history, on the scale of the link"
    return Sweep(HIDDEN_BIAS, label, chosen=0.0, values=values, highest=np.inf, at=prior_at)


class Point(NamedTuple):
    """The posterior of one parameter at one value of a sweep."""

    estimate: Estimate
    method: str  # how it was computed
    pareto_k: float = np.nan  # the diagnostic of the importance weights, if draws were reweighted
    n_borrowed: float = np.nan


class _StoredFit(NamedTuple):
    """The NUTS draws at one value of a sweep."""

    value: float
    draws: Array  # of the parameter that is followed
    log_likelihoods: Array  # (draws, 2): what each whole segment of the weight path adds


class NutsRefitter:
    """A function from a value of a sweep to the posterior of `var_name` there, by NUTS.

    Along a weight `path` the log-posterior is linear in the fraction of each segment. So the draws
    of the nearest fit can be reweighted, and NUTS runs again only if the Pareto diagnostic fails.
    Without a path, every value takes a fit. `decision` is the pair (`ref_val`, `ci_prob`).
    """

    def __init__(
        self,
        nuts: NutsSampler,
        prior_at: Callable[[float], Mixture],
        path: WeightPath | None,
        var_name: str,
        decision: tuple[float, float],
        seed: Any,
    ):
        self.nuts = nuts
        self.prior_at = prior_at
        self.path = path
        self.var_name = var_name
        self.decision = decision
        self.rng = np.random.default_rng(seed)
        self.fits: list[_StoredFit] = []

    def __call__(self, value: float) -> Point:
        nearest = min(self.fits, key=lambda fit: abs(fit.value - value), default=None)
        if nearest is not None and nearest.value == value:
            return Point(self._estimate(nearest.draws, np.ones(len(nearest.draws))), "fit")
        if nearest is not None and self.path is not None:
            change = np.subtract(self.path.fractions(value), self.path.fractions(nearest.value))
            moved = change != 0  # the other segment may hold −∞, and 0 · −∞ is NaN
            weights, pareto_k = pareto_smooth(nearest.log_likelihoods[:, moved] @ change[moved])
            if pareto_k <= PARETO_LIMIT:
                return Point(self._estimate(nearest.draws, weights), "reweighted", pareto_k)
        posterior, problems = self.nuts.refit(self.prior_at(value)[0], self.rng, 2000)
        for problem in problems:
            warn(f"The fit at {value:.3g} {problem}")
        self.add(value, posterior)
        return self(value)._replace(method="refit")

    def add(self, value: float, posterior: xr.Dataset) -> None:
        """Store the draws of a fit at `value`."""
        draws = labelled_draws(posterior)
        self.var_name = find_scalar(self.var_name, draws)
        log_likelihoods = np.empty((0, 2))
        if self.path is not None:
            evaluator = DrawEvaluator(self.nuts.model, self.nuts.spec, posterior)
            rest = [part._replace(alpha=1 - part.alpha) for part in self.path.parts]
            sums = [evaluator.likelihood.weighted_sum(parts) for parts in (self.path.parts, rest)]
            log_likelihoods = np.column_stack(evaluator.evaluate(sums))
        self.fits.append(_StoredFit(value, draws[self.var_name], log_likelihoods))

    def _estimate(self, draws: Array, weights: Array) -> Estimate:
        return weighted_estimate(draws[None], weights[None] / weights.sum(), *self.decision)
