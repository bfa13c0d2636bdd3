"""The prior and the posterior for a mixture on the shared quantity, as the methods ask for them."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.posterior.effective_sample_size import local_information_ratio
from bambi_ppdcpp.posterior.engine import IndependentDraws, draw_hyperparameter, draw_independently
from bambi_ppdcpp.posterior.evidence import LogEvidence
from bambi_ppdcpp.posterior.gaussian import IMPROPER_GAUSSIAN
from bambi_ppdcpp.posterior.importance import ImportanceSample, pareto_smooth, resample
from bambi_ppdcpp.posterior.mixture import Grid, Mixture
from bambi_ppdcpp.posterior.mixture_posterior import IMPROPER_GLM, UNRELIABLE
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.summaries import Draws, Estimate, weighted_moments
from bambi_ppdcpp.sharing.posterior import approximate_marginal
from bambi_ppdcpp.sharing.prior import PiecewiseDensity, Table, log_sum_exp
from bambi_ppdcpp.sharing.problem import SharedProblem

IMPROPER_PRIOR = (
    "nothing bounds the shared quantity under its flat prior, as the history has no events or no "
    "weight. Leave that prior at its default, or give a proper one."
)


@dataclass(frozen=True)
class SharedPrior:
    problem: SharedProblem
    mixture: Mixture

    @classmethod
    def of(cls, problem: SharedProblem, mixture: Mixture) -> "SharedPrior":
        return cls(problem.with_bias(mixture[0].bias or problem.bias), mixture)

    @cached_property
    def by_grid(self) -> list[Array]:
        """Each grid's log-density on the axis, times its share."""
        return [self.problem.table(grid).values + grid.log_share for grid in self.mixture]

    @cached_property
    def table(self) -> Table:
        values = np.maximum(reduce(np.logaddexp, self.by_grid), -1e100)
        return Table(self.problem.axis, values)

    @property
    def log_evidence(self) -> Array:
        return self.table.log_integral

    @property
    def failures(self) -> dict[str, Array]:
        flat = not self.problem.initial_prior.proper
        return {IMPROPER_PRIOR: (self.table.mass[:, [0, -1]].sum(axis=-1) > 1e-4) & flat}

    def informative_share(self, q: Array) -> Array:
        """At these values of q, the share of the density that comes from the history."""
        pairs = zip(self.mixture, self.by_grid, strict=True)
        informative = reduce(np.logaddexp, [values for grid, values in pairs if grid.informative])
        return np.clip(Table(self.problem.axis, np.exp(informative - self.table.values))(q), 0, 1)

    def ppf(self, levels: Array) -> Array:
        """Quantiles of q, (trials, levels)."""
        return PiecewiseDensity.through(self.problem.axis.points, self.table.values).ppf(
            levels[None]
        )[0]

    @property
    def draws(self) -> Draws:
        """Evenly spread values of q, with the other parameters at the current data's fit."""
        count = 128 if self.problem.data.sampler is None else 4096
        q = self.ppf((np.arange(count) + 0.5) / count)
        values = self.problem.quantity.moved_to(self.problem.current_fit.mode, q)
        return Draws(values, np.full((len(values), count), 1 / count))

    @property
    def effective_sample_size(self) -> Array:
        axis, table = self.problem.axis, self.table
        information = self.problem.information(axis.points[:, 1:-1])
        typical = self.problem.information(self.problem.pooled[0])
        if information is None or typical is None:
            return np.full(1, np.nan)
        log_density = table.values - table.log_integral[:, None]
        return local_information_ratio(axis.points, log_density, information, typical)

    def hyperparameter_given(
        self, q: Array, rng: np.random.Generator, profile: Table | None = None
    ) -> Array | None:
        """A draw of τ or of α for each draw of q, in one real analysis.

        As under any mixture, these are draws given that the history is relevant. So a draw of q
        from the vague part is first replaced. `profile` is the current likelihood, if q has one.
        """
        grid, problem = self.mixture[0], self.problem
        if grid.hyperparameter is None:
            return None
        table = problem.table(grid)
        marginal = approximate_marginal(table, profile or Table(table.axis, 0 * table.values))
        if_relevant = marginal.ppf(rng.random((1, len(q))))[0][0]
        q = np.where(rng.random(len(q)) < self.informative_share(q[None])[0], q, if_relevant)
        nearest = np.searchsorted(problem.axis.points[0, :-1], q)
        log_mass = problem.components(grid)[0].T[nearest] + grid.log_weight[0]
        component = np.argmax(log_mass + rng.gumbel(size=log_mass.shape), -1)
        return draw_hyperparameter(grid, component, rng)


@dataclass(frozen=True)
class SharedPosterior:
    prior: SharedPrior
    points: Points
    proposal: Any  # what `current_fit.proposal` returned
    trials: Array | None = None  # the part of the batch that this is for

    @classmethod
    def of(cls, problem: SharedProblem, mixture: Mixture, points: Points) -> "SharedPosterior":
        prior = SharedPrior.of(problem, mixture)
        return cls(prior, points, problem.current_fit.proposal(prior.table))

    def refit(self, trials: Array, draws: int) -> "SharedPosterior":
        """For some of the trials, with more draws."""
        return replace(self, points=replace(self.points, draws=draws), trials=trials)

    @property
    def method(self) -> str:
        return self.prior.problem.current_fit.method

    @cached_property
    def sample(self) -> ImportanceSample:
        fit = self.prior.problem.current_fit
        return fit.sample(self.prior.table, self.proposal, self.points, self.trials)

    @property
    def draws(self) -> Draws:
        return Draws(self.sample.theta, self.sample.weights)

    @cached_property
    def q(self) -> Array:
        """The draws of the shared quantity."""
        quantity = self.prior.problem.quantity
        return (quantity if self.trials is None else quantity.select(self.trials))(
            self.sample.theta
        )

    @property
    def failures(self) -> dict[str, Array]:
        problem = self.prior.problem
        improper = problem.current_fit.improper
        improper = improper if self.trials is None else improper[self.trials]
        if not problem.initial_prior.proper and self.trials is None:
            marginal = approximate_marginal(self.prior.table, problem.current_fit.profile)
            improper = improper | (
                marginal.moments()[1][:, 0] > 20 * problem.current_fit.profile.axis.scale[:, 0]
            )
        reason = IMPROPER_GAUSSIAN if problem.spec.linear else IMPROPER_GLM
        return {reason: improper, UNRELIABLE: ~self.sample.reliable & ~improper}

    @property
    def informative_weight(self) -> Array:
        if all(grid.informative for grid in self.prior.mixture):
            return np.full(1, np.nan)
        return np.sum(self.sample.weights * self.prior.informative_share(self.q), axis=-1)

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        return self.draws.estimate(column, ref_val, ci_prob)

    def moments(self, vector: Array) -> tuple[Array, Array]:
        return weighted_moments(self.draws.linear_combination(vector), self.sample.weights)

    def independent_draws(self, rng: np.random.Generator, count: int) -> IndependentDraws:
        """Resample a pool of random proposals, which is large enough that few draws repeat."""
        size = 16 * int(np.ceil(1.5 * count / max(self.sample.efficiency.item(), 0.25) / 16))
        pool = replace(self, points=Points(rng, max(size, 256)))
        sample = pool.sample
        picked = rng.permutation(resample(sample.weights[0], count, rng.uniform()))
        pareto_k = sample.pareto_k.item()
        if np.isnan(pareto_k):
            pareto_k = pareto_smooth(np.log(np.maximum(sample.weights[0], 1e-300)))[1]
        return IndependentDraws(
            values=sample.theta[0, picked],
            hyperparameter=self.hyperparameter_given(pool.q[0, picked], rng),
            efficiency=sample.efficiency.item(),
            pareto_k=pareto_k,
            reliable=bool(sample.reliable.item()),
        )

    def hyperparameter_given(self, q: Array, rng: np.random.Generator) -> Array | None:
        """A draw of τ or of α for each posterior draw of q."""
        profile = self.prior.problem.current_fit.profile
        return self.prior.hyperparameter_given(q, rng, profile)


draw_independently.register(SharedPosterior, SharedPosterior.independent_draws)


@dataclass(frozen=True)
class SharedEvidence:
    """As `Evidence`, for one study's likelihood in q. The current data enter by their profile."""

    problem: SharedProblem
    parts: list[WeightedRows]  # with α = 1 for that study, and 0 for the others
    sampled = False

    def prior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, None)

    def posterior(self, alpha: Array) -> LogEvidence:
        return self._evaluate(alpha, self.problem.current_fit.profile)

    def _evaluate(self, alpha: Array, profile: Table | None) -> LogEvidence:
        problem, axis = self.problem, self.problem.axis
        initial = problem.components(Grid([]))[:, 0]
        history = problem.components(Grid(self.parts))[:, 0] - initial
        points, log_width, current = axis.points, np.log(axis.widths), np.zeros(1)
        if profile is not None:  # the current likelihood may be narrower than the axis is fine
            points = np.sort(concat_rows([points, profile.axis.points]), axis=-1)
            initial, history = (Table(axis, values)(points) for values in (initial, history))
            log_width, current = np.log(np.gradient(points, axis=-1) + 1e-300), profile(points)
        base = initial + log_width + current
        value = np.column_stack(
            [log_sum_exp(base + a[:, None] * history, axis=-1) for a in alpha.T]
        )
        return LogEvidence(value, np.zeros_like(value))
