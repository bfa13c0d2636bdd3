"""Fit all the components of one grid of a mixture prior, in all trials, as a single batch.

Each component is an ordinary weighted regression on the historical and the current rows. Its power
multiplies the weights of the historical rows. Its drifts are extra columns of the design matrix,
whose coefficients have Normal(0, drift_sd²) priors.

The trials and the components are flattened into one first axis, the batch axis, with the component
varying fastest. To `gaussian` and `importance`, each pair then looks like one more trial. They give
draws and a marginal likelihood for each, which `mixture_posterior` combines.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.linear import SufficientStatistics, column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, select_trials
from bambi_ppdcpp.posterior.gaussian import GaussianPosterior, reduce_gaussian
from bambi_ppdcpp.posterior.importance import ImportanceSample, Proposal, importance_sample
from bambi_ppdcpp.posterior.log_posterior import LogPosterior, find_mode
from bambi_ppdcpp.posterior.mixture import Grid, with_columns
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior


def batch_of(
    spec: ModelSpec, grid: Grid, current: Rows | None, progressbar: bool = False
) -> "ComponentBatch":
    """The batch for the components of `grid`. Nothing is fitted until a result is asked for."""
    batch_class = GaussianBatch if spec.linear else ImportanceBatch
    return batch_class(spec, grid, current, progressbar)


class ComponentDraws(NamedTuple):
    """Posterior draws for every component of a grid."""

    values: Array  # (batch, draws, parameters): the uncentred coefficients, and then the shape
    drift: Array  # (batch, draws, studies): each study's δ
    sample: ImportanceSample  # the weights, the marginal likelihoods and the diagnostics


@dataclass(frozen=True)
class ComponentBatch:
    """The regressions of one grid. `batch_of` chooses the subclass that can fit them."""

    spec: ModelSpec
    grid: Grid
    current: Rows | None  # None for the prior alone
    progressbar: bool = False

    @cached_property
    def trials(self) -> int:
        """The number of trials: the longest first axis of any input, since the others broadcast."""
        grid, prior, shape_prior = self.grid, self.spec.prior, self.spec.shape_prior
        assert prior is not None and shape_prior is not None
        arrays = [grid.log_weight, grid.power, grid.drift_sd, prior.loc, prior.scale, prior.centre]
        arrays += [
            shape_prior.logpdf(np.zeros((1, 1, shape_prior.size))),
            getattr(self.spec.family, "cuts", None),
        ]
        for rows, alpha, _ in self.parts:
            arrays += [alpha, rows.X, rows.y, rows.offset, rows.size, *rows.extra.values()]
        return max(len(values) for values in arrays if values is not None)

    @cached_property
    def trial_index(self) -> Array:
        """The trial of each position on the batch axis."""
        return np.repeat(np.arange(self.trials), len(self.grid))

    def reweighted(self, grid: Grid) -> "ComponentBatch":
        """The batch for a grid that differs only in its weights, keeping every cached result."""
        batch = copy.copy(self)
        vars(batch)["grid"] = grid  # the class is frozen, and `replace` would drop the caches
        return batch

    def flatten(self, values: Array) -> Array:
        """From (trials, components) to (batch,)."""
        return np.broadcast_to(values, (self.trials, len(self.grid))).ravel()

    def by_trial(self, values: Array) -> Array:
        """From (batch, ...) to (trials, components, ...)."""
        values = np.broadcast_to(values, (len(self.trial_index), *values.shape[1:]))
        return values.reshape(self.trials, len(self.grid), *values.shape[1:])

    def tile(self, values: Array) -> Array:
        """From (components, ...) to (batch, ...). An array of length 1 is left to broadcast."""
        return select_trials(values, np.tile(np.arange(len(self.grid)), self.trials))

    @property
    def drifts(self) -> int:
        """The number of drift columns, which come last in the design matrix."""
        return self.grid.loadings.shape[1]

    @cached_property
    def parts(self) -> list[WeightedRows]:
        """The historical studies, followed by the current data if there are any."""
        if self.current is None:
            return list(self.grid.parts)
        return [*self.grid.parts, fully_weighted(self.current, False)]

    @cached_property
    def prior(self) -> CoefficientPrior:
        """The initial prior on the coefficients, followed by the normal priors on the drifts."""
        assert self.spec.prior is not None
        prior = self.spec.prior.select(self.trial_index)
        if self.grid.drift_sd is None:
            return prior
        scale = self.flatten(self.grid.drift_sd)[:, None] * np.ones(self.drifts)
        return prior + CoefficientPrior.around_zero(scale)

    def _centred_contrast(self, vector: Array) -> tuple[Array, Array]:
        """Rewrite vectorᵀθ, for the reported parameters θ, in terms of those that are fitted.

        Returns the weights on the centred coefficients with the drifts, and those on the shape.
        """
        vector, p = select_trials(vector, self.trial_index), self.prior.size - self.drifts
        coefficients = concat_rows([vector[:, :p], np.zeros((1, self.drifts))])
        return coefficients - vector[:, :1] * self.prior.centre, vector[:, p:]

    def _as_draws(self, theta: Array, shape: Array, sample: ImportanceSample) -> ComponentDraws:
        """Undo the centring, and turn the coefficients of the drift columns into each study's δ."""
        beta, p = self.prior.uncentre(theta), self.prior.size - self.drifts
        values = np.concatenate([beta[..., :p], shape], axis=-1) if shape.size else beta[..., :p]
        drift = beta[..., p:] @ self.grid.loadings.T if self.drifts else beta[..., :0]
        return ComponentDraws(values, drift, sample)

    @property
    def improper(self) -> Array:
        """Whether each posterior is improper: (batch,)."""
        raise NotImplementedError

    def laplace_log_evidence(self) -> Array:
        """The log marginal likelihoods without sampling: by Laplace's method, unless Gaussian."""
        raise NotImplementedError

    def sample(self, points: Points) -> ComponentDraws:
        """Weighted posterior draws, made from the standard `points`."""
        raise NotImplementedError

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        """The approximate marginal log-density of vectorᵀθ, up to a constant.

        It is evaluated at the points `at`, (batch, points). `mean` is the posterior mean of
        vectorᵀθ, with which the approximation is made to agree.
        """
        raise NotImplementedError

    def typical_shape(self) -> Array:
        """The shape at the posterior mode, to go with `log_marginal`: (batch, k)."""
        raise NotImplementedError


class GaussianBatch(ComponentBatch):
    """Gaussian linear models, fitted by quadrature over σ."""

    @cached_property
    def posterior(self) -> GaussianPosterior:
        assert self.spec.shape_prior is not None
        spec, grid = self.spec, self.grid
        pieces = [reduce_gaussian(spec, grid.parts, grid.loadings).select(self.trial_index)]
        if grid.power is not None:
            pieces[0] = pieces[0].power(self.flatten(grid.power))
        if self.current is not None:
            current = reduce_gaussian(spec, self.parts[-1:], np.zeros((1, self.drifts)))
            pieces.append(current.select(self.trial_index))
        # The prior on unidentified directions depends on the columns' scale. Marginal likelihoods
        # are comparable only if it is the same in all, so the scale ignores the weights.
        designs = [part.rows.X for part in self.parts]
        scale = concat_rows([column_scale(*designs), np.ones((1, self.drifts))])
        scale = scale / (spec.sigma(True) or 1)
        # A power of 1 broadcasts shared statistics to the whole batch.
        data = SufficientStatistics.total(pieces).power(np.ones(len(self.trial_index)))
        sigma_prior = self.spec.shape_prior.select(self.trial_index)
        return GaussianPosterior(
            data, self.prior, sigma_prior, select_trials(scale, self.trial_index)
        )

    @property
    def improper(self) -> Array:
        return self.posterior.improper

    def laplace_log_evidence(self) -> Array:
        return self.posterior.log_evidence

    def sample(self, points: Points) -> ComponentDraws:
        uniform = points.uniform(len(self.grid), self.prior.size + 1)
        normal = self.tile(np.ascontiguousarray(special.ndtri(uniform[..., :-1]).mT)).mT
        sigma_levels = self.tile(uniform[..., -1])
        theta, sigma = self.posterior.transform(normal, sigma_levels)
        # These draws come from the posterior itself, so their weights are equal.
        sample = ImportanceSample(
            theta=theta,
            weights=np.full(sigma.shape, 1 / points.draws),
            log_evidence=self.posterior.log_evidence,
            mcse=np.zeros(len(sigma)),
            efficiency=np.ones(len(sigma)),
            pareto_k=np.full(len(sigma), np.nan),
            reliable=~self.improper,
        )
        return self._as_draws(theta, sigma[..., None] * (self.spec.sigma(False) or 1), sample)

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        """The normal density that holds with σ fixed at its mode."""
        centre, sd, _ = self.posterior.at_modal_sigma(self._centred_contrast(vector)[0])
        return stats.norm.logpdf(at, centre[:, None], sd[:, None])

    def typical_shape(self) -> Array:
        sigma = self.posterior.at_modal_sigma(self.prior.loc)[2]
        return sigma[:, None] * (self.spec.sigma(False) or 1)


class ImportanceBatch(ComponentBatch):
    """Every other family, fitted by importance sampling around the mode."""

    @cached_property
    def target(self) -> LogPosterior:
        """The log posterior of every regression in the batch."""
        spec, index = self.spec, self.trial_index
        assert spec.family is not None and spec.prior is not None and spec.shape_prior is not None
        drift_columns = [*self.grid.loadings, np.zeros(self.drifts)]  # zeros for the current rows
        parts = list(map(with_columns, self.parts, drift_columns))

        if self.grid.power is None:
            # The components differ only in their prior, so the rows are pooled once for them all,
            # under a placeholder for the prior on the drifts.
            prior = spec.prior + CoefficientPrior.around_zero(np.ones((1, self.drifts)))
            target = LogPosterior.of(spec.family, parts, prior, spec.shape_prior).select(index)
            return replace(target, prior=self.prior, progressbar=self.progressbar)

        power = self.flatten(self.grid.power)[:, None]
        parts = [part.select(index) for part in parts]
        parts = [
            part._replace(alpha=part.alpha * power) if part.historical else part for part in parts
        ]
        spec = spec.select(index)
        assert spec.family is not None and spec.shape_prior is not None
        return LogPosterior.of(spec.family, parts, self.prior, spec.shape_prior)

    @cached_property
    def _guide(self) -> LogPosterior:
        """The density that the proposal is fitted to: the target, with a barrier at any bounds."""
        return replace(self.target, barrier=self.target.family.bounded)

    @cached_property
    def _mode_search(self) -> tuple[Array, Array]:
        return find_mode(self._guide)

    @cached_property
    def laplace(self) -> Proposal:
        """The Laplace approximation."""
        mode, _ = self._mode_search
        return Proposal.at_mode(self._guide, mode, self.drifts)

    @property
    def improper(self) -> Array:
        _, diverged = self._mode_search
        return diverged

    def laplace_log_evidence(self) -> Array:
        """log p(θ̂, data) + (d/2) log 2π − ½ log |H|, with the information H at the mode θ̂."""
        log_volume = self.laplace.log_volume + self._guide.size * np.log(2 * np.pi) / 2
        return self._guide.log_density(self.laplace.mode[:, None])[:, 0] + log_volume

    def sample(self, points: Points) -> ComponentDraws:
        z, log_density = map(self.tile, points.student_t(len(self.grid), self.target.size))
        proposal = self.laplace.matched(self._guide)
        sample = importance_sample(self.target, proposal, z, log_density, self.improper)
        theta, unconstrained = self.target.split(sample.theta)
        return self._as_draws(theta, self.target.shape_prior.natural(unconstrained), sample)

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        """The joint density along a line through the mode, which approximates the profile.

        On that line, the parameters are at their conditional means given vectorᵀθ under the Laplace
        approximation. A profile keeps the skewness but can miss the mean, so it is then shifted to
        have the mean `mean`. With one parameter it is already exact, and a bounded η is not shifted
        because its bounds would move too.
        """
        coefficients, shape = self._centred_contrast(vector)
        vector = concat_rows([coefficients, shape[:, : self.target.shape_prior.size]])
        mode, root = self.laplace.mode, self.laplace.root
        covariance = matvec(root, matvec(root.mT, vector))
        direction = covariance / np.sum(covariance * vector, axis=-1, keepdims=True)

        def log_density_on_line(steps: Array) -> Array:
            return self.target.log_density(mode[:, None] + steps[..., None] * direction[:, None])

        steps = at - np.sum(vector * mode, axis=-1, keepdims=True)
        log_density = log_density_on_line(steps)
        if self.target.size == 1 or self.target.family.bounded:
            return log_density
        mass = special.softmax(log_density + np.log(np.gradient(at, axis=-1)), axis=-1)
        shift = mean - np.sum(mass * at, axis=-1)
        return log_density_on_line(steps - shift[:, None])

    def typical_shape(self) -> Array:
        _, unconstrained = self.target.split(self.laplace.mode)
        return self.target.shape_prior.natural(unconstrained)
