"""The priors that a sensitivity analysis visits, and their posteriors where those need MCMC.

A `Sweep` gives the prior at each value of one setting. The setting is the method's, if it names one
(`Method.sweep`). Otherwise it is the mean weight α (`weight_sweep`), or on request a hidden bias of
the history (`bias_sweep`).

`NutsRefitter` gives the posterior at each value for a model that only NUTS can fit. It saves fits
by Pareto-smoothed importance sampling of the draws that it already has. `SharedRefitter` does the
same where one quantity is shared.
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
from bambi_ppdcpp.backend.shared_prior import parameter_draws
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method, Sweep
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.importance import pareto_smooth
from bambi_ppdcpp.posterior.mixture import Grid, Mixture, is_plain, power_prior
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate
from bambi_ppdcpp.sharing.prior import Table
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.sharing.results import SharedPosterior

# The largest Pareto shape at which draws are reweighted. It is stricter than the usual 0.7, because
# a tipping point rests on a tail probability, which needs importance weights of finite variance.
PARETO_LIMIT = 0.5
LEAST_EFFICIENCY = 0.25  # the share of the draws that reweighting along a shared quantity must keep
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

    If one quantity is shared, it is instead the amount by which every study overstates that.
    Whatever the method chose from the current outcomes, such as α, stays as it was chosen.
    """
    model_data = analysis.model_data
    if not analysis.spec.one_predictor:
        raise ValueError(f"The {analysis.spec.name} family has no one linear predictor to shift.")
    method = analysis.method.with_choices_fixed(analysis.borrowing)

    def prior_at(bias: float) -> Mixture:
        if analysis.shared:
            return _biased_prior(analysis.shared, method, bias) if bias else analysis.mixture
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


def _biased_prior(problem: SharedProblem, method: Method, bias: float) -> Mixture:
    """The method is run again, since its constants and a vague part's centre follow the history."""
    biased = problem.with_bias(bias)
    biased.sized_data = replace(problem.sized_data)  # a copy, whose cache is empty
    biased.sized_data.cache["shared"] = biased
    mixture = BorrowingContext(biased.sized_data).run(method).mixture
    return tuple(replace(grid, bias=bias) for grid in mixture)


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
    `derive` adds any variable that a fit lacks, such as an estimand.
    """

    def __init__(
        self,
        nuts: NutsSampler,
        prior_at: Callable[[float], Mixture],
        path: WeightPath | None,
        var_name: str,
        decision: tuple[float, float],
        seed: Any,
        derive: Callable[[xr.Dataset], xr.Dataset] | None = None,
    ):
        self.derive = derive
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
        self.add(value, self._refit(self.prior_at(value)[0], f"at {value:.3g}"))
        return self(value)._replace(method="refit")

    def add(self, value: float, posterior: xr.Dataset) -> None:
        """Store the draws of a fit at `value`."""
        log_likelihoods = np.empty((0, 2))
        if self.path is not None:
            evaluator = DrawEvaluator(self.nuts.model, self.nuts.spec, posterior)
            rest = [part._replace(alpha=1 - part.alpha) for part in self.path.parts]
            sums = [evaluator.likelihood.weighted_sum(parts) for parts in (self.path.parts, rest)]
            log_likelihoods = np.column_stack(evaluator.evaluate(sums))
        self.fits.append(_StoredFit(value, self._followed(posterior), log_likelihoods))

    def _refit(self, grid: Grid, where: str) -> xr.Dataset:
        posterior, problems = self.nuts.refit(grid, self.rng, 2000)
        for problem in problems:
            warn(f"The fit {where} {problem}")
        return posterior

    def _followed(self, posterior: xr.Dataset) -> Array:
        draws = labelled_draws(self.derive(posterior) if self.derive else posterior)
        self.var_name = find_scalar(self.var_name, draws)
        return draws[self.var_name]

    def _estimate(self, draws: Array, weights: Array) -> Estimate:
        return weighted_estimate(draws[None], weights[None] / weights.sum(), *self.decision)


class _SharedFit(NamedTuple):
    """NUTS draws under one prior on the shared quantity q."""

    q: Array
    log_prior: Array  # at each draw of q
    draws: Array  # of the parameter that is followed


class _Reweighted(NamedTuple):
    draws: Array
    weights: Array  # which sum to 1
    method: str
    pareto_k: float = np.nan


class SharedRefitter(NutsRefitter):
    """The same where one quantity q is shared, for any setting.

    Two such priors differ only in q, so their ratio at each draw of q reweights one's fit into the
    other's. A robust mixture can have two modes, so each of its parts is reweighted or fitted by
    itself. They are then mixed as in `fit`.
    """

    def __init__(self, context: BorrowingContext, *arguments: Any):
        super().__init__(*arguments)
        self.context = context
        self.shared_fits: list[_SharedFit] = []

    def __call__(self, value: float) -> Point:
        return self.under(self.prior_at(value), f"at {value:.3g}")

    def under(self, mixture: Mixture, where: str) -> Point:
        """The posterior under any prior. `where` names it in a warning."""
        approximate = self.context.posterior(mixture)
        assert isinstance(approximate, SharedPosterior)
        prior = approximate.prior
        if (fit := self._fitted(prior.table)) is not None:
            return Point(self._estimate(fit.draws, fit.weights), fit.method)
        parts = []
        for grid, values in zip(mixture, prior.by_grid, strict=True):
            of_grid = Table(prior.table.axis, np.exp(values - prior.table.values))
            share = np.sum(approximate.sample.weights * of_grid(approximate.q).clip(0, 1))
            if share > 1e-6:
                part = self._part(replace(grid, log_share=np.zeros((1, 1))), where)
                parts.append(part._replace(weights=share * part.weights))
        draws, weights, methods, pareto_k = zip(*parts, strict=True)
        method = "refit" if "refit" in methods else "reweighted"
        estimate = self._estimate(np.concatenate(draws), np.concatenate(weights))
        return Point(estimate, method, np.fmax.reduce(pareto_k))

    def store(self, mixture: Mixture, posterior: xr.Dataset) -> None:
        """Keep the draws of a fit under this prior."""
        prior = self.nuts.shared_prior(mixture)
        parameters = parameter_draws(self.nuts.model, self.nuts.spec, posterior)
        q = prior.problem.quantity(parameters[None])
        self.shared_fits.append(_SharedFit(q, prior.table(q)[0], self._followed(posterior)))

    def _fitted(self, prior: Table) -> _Reweighted | None:
        """A stored fit under this very prior."""
        for fit in self.shared_fits:
            if np.ptp(prior(fit.q)[0] - fit.log_prior) < 1e-6:
                return _Reweighted(fit.draws, np.full(len(fit.draws), 1 / len(fit.draws)), "fit")
        return None

    def _part(self, grid: Grid, where: str) -> _Reweighted:
        """The stored fit that reweights best into this prior's, or a new one if none does well."""
        prior = self.nuts.shared_prior((grid,)).table
        if (fitted := self._fitted(prior)) is not None:
            return fitted
        candidates = []
        for fit in self.shared_fits:
            weights, pareto_k = pareto_smooth(prior(fit.q)[0] - fit.log_prior)
            efficiency = 1 / np.sum(weights**2) / len(weights)
            # Nearly equal weights have no tail from which to estimate a shape.
            if efficiency > (LEAST_EFFICIENCY if pareto_k <= PARETO_LIMIT else 0.95):
                candidates.append(_Reweighted(fit.draws, weights, "reweighted", pareto_k))
        if candidates:
            return min(candidates, key=lambda candidate: np.sum(candidate.weights**2))
        self.store((grid,), self._refit(grid, where))
        return self._part(grid, where)._replace(method="refit")
