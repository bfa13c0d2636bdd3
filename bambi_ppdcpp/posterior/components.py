"""Fit every component of a grid at once, as one batch with the axis (trials · components)."""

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


class ComponentDraws(NamedTuple):
    """Each array starts with the axis (trials · components)."""

    values: Array  # the coefficients and the shape, for each draw
    drift: Array  # each study's δ, for each draw
    sample: ImportanceSample


@dataclass(frozen=True)
class ComponentBatch:
    """A grid as ordinary regressions: drifts are more columns, with normal priors."""

    spec: ModelSpec
    grid: Grid
    current: Rows | None  # None for the prior alone
    progressbar: bool = False

    @cached_property
    def trials(self) -> int:
        grid, prior, shape = self.grid, self.spec.prior, self.spec.shape_prior
        assert prior is not None and shape is not None
        arrays = [grid.log_weight, grid.power, grid.drift_sd, prior.loc, prior.scale, prior.centre]
        arrays += [
            shape.logpdf(np.zeros((1, 1, shape.size))),
            getattr(self.spec.family, "cuts", None),
        ]
        for rows, alpha, _ in self.parts:
            arrays += [alpha, rows.X, rows.y, rows.offset, rows.size, *rows.extra.values()]
        return max(len(values) for values in arrays if values is not None)

    @cached_property
    def owner(self) -> Array:
        """The trial of each place in the batch."""
        return np.repeat(np.arange(self.trials), len(self.grid))

    def reweighed(self, grid: Grid) -> "ComponentBatch":
        """For the same components with other weights, keeping all that was computed."""
        twin = copy.copy(self)
        vars(twin)["grid"] = grid
        return twin

    def flat(self, values: Array) -> Array:
        return np.broadcast_to(values, (self.trials, len(self.grid))).ravel()

    def by_trial(self, values: Array) -> Array:
        values = np.broadcast_to(values, (len(self.owner), *values.shape[1:]))
        return values.reshape(self.trials, len(self.grid), *values.shape[1:])

    def tiled(self, values: Array) -> Array:
        """From one entry for each component, or one for all."""
        return select_trials(values, np.tile(np.arange(len(self.grid)), self.trials))

    @property
    def drifts(self) -> int:
        return self.grid.loadings.shape[1]

    @cached_property
    def parts(self) -> list[WeightedRows]:
        return [
            *self.grid.parts,
            *([] if self.current is None else [fully_weighted(self.current, False)]),
        ]

    @cached_property
    def prior(self) -> CoefficientPrior:
        assert self.spec.prior is not None
        prior = self.spec.prior.select(self.owner)
        if self.grid.drift_sd is None:
            return prior
        scale = self.flat(self.grid.drift_sd)[:, None] * np.ones(self.drifts)
        return prior + CoefficientPrior.around_zero(scale)

    def _centred(self, vector: Array) -> tuple[Array, Array]:
        """A linear function of the results, as one of the centred coefficients and the shape."""
        vector, p = select_trials(vector, self.owner), self.prior.size - self.drifts
        coefficients = concat_rows([vector[:, :p], np.zeros((1, self.drifts))])
        return coefficients - vector[:, :1] * self.prior.centre, vector[:, p:]

    def _results(self, theta: Array, shape: Array, sample: ImportanceSample) -> ComponentDraws:
        beta, p = self.prior.uncentre(theta), self.prior.size - self.drifts
        values = np.concatenate([beta[..., :p], shape], axis=-1) if shape.size else beta[..., :p]
        drift = beta[..., p:] @ self.grid.loadings.T if self.drifts else beta[..., :0]
        return ComponentDraws(values, drift, sample)

    @property
    def improper(self) -> Array:
        raise NotImplementedError

    def laplace_evidence(self) -> Array:
        """The log marginal likelihoods, by Laplace's method where they have no closed form."""
        raise NotImplementedError

    def sample(self, points: Points) -> ComponentDraws:
        raise NotImplementedError

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        """The log-density, up to a constant, of a linear function with this posterior mean."""
        raise NotImplementedError

    def typical_shape(self) -> Array:
        """The shape at which `log_marginal` holds."""
        raise NotImplementedError


class GaussianBatch(ComponentBatch):
    """Gaussian linear models, by quadrature over σ."""

    @cached_property
    def posterior(self) -> GaussianPosterior:
        assert self.spec.shape_prior is not None
        spec, grid, rows = self.spec, self.grid, [part.rows for part in self.parts]
        pieces = [reduce_gaussian(spec, grid.parts, grid.loadings).select(self.owner)]
        if grid.power is not None:
            pieces[0] = pieces[0].power(self.flat(grid.power))
        if self.current is not None:
            current = reduce_gaussian(spec, self.parts[-1:], np.zeros((1, self.drifts)))
            pieces.append(current.select(self.owner))
        # Evidences are comparable only if they pin blind directions on the same scale.
        scale = concat_rows([column_scale(*(own.X for own in rows)), np.ones((1, self.drifts))])
        scale = scale / (spec.sigma(True) or 1)
        data = SufficientStatistics.total(pieces).power(np.ones(len(self.owner)))
        sigma = self.spec.shape_prior.select(self.owner)
        return GaussianPosterior(data, self.prior, sigma, select_trials(scale, self.owner))

    @property
    def improper(self) -> Array:
        return self.posterior.improper

    def laplace_evidence(self) -> Array:
        return self.posterior.log_evidence

    def sample(self, points: Points) -> ComponentDraws:
        uniform = points.uniform(len(self.grid), self.prior.size + 1)
        normal, levels = self.tiled(special.ndtri(uniform[..., :-1])), self.tiled(uniform[..., -1])
        theta, sigma = self.posterior.place(normal, levels)
        weights, ones = np.full(sigma.shape, 1 / points.draws), np.ones(len(sigma))
        evidence = self.posterior.log_evidence
        sample = ImportanceSample(
            theta, weights, evidence, 0 * ones, ones, np.nan * ones, ~self.improper
        )
        return self._results(theta, sigma[..., None] * (self.spec.sigma(False) or 1), sample)

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        centre, sd, _ = self.posterior.at_modal_sigma(self._centred(vector)[0])
        return stats.norm.logpdf(at, centre[:, None], sd[:, None])

    def typical_shape(self) -> Array:
        sigma = self.posterior.at_modal_sigma(self.prior.loc)[2]
        return sigma[:, None] * (self.spec.sigma(False) or 1)


class ImportanceBatch(ComponentBatch):
    """Every other family, by importance sampling around the mode."""

    @cached_property
    def target(self) -> LogPosterior:
        spec, owner = self.spec, self.owner
        parts = list(map(with_columns, self.parts, [*self.grid.loadings, np.zeros(self.drifts)]))
        assert spec.family is not None and spec.prior is not None and spec.shape_prior is not None
        if self.grid.power is None:  # the rows are pooled once for all components
            prior = spec.prior + CoefficientPrior.around_zero(np.ones((1, self.drifts)))
            target = LogPosterior.of(spec.family, parts, prior, spec.shape_prior).select(owner)
            return replace(target, prior=self.prior, progressbar=self.progressbar)
        power, spec = self.flat(self.grid.power)[:, None], spec.select(owner)
        parts = [part.select(owner) for part in parts]
        parts = [p._replace(alpha=p.alpha * power) if p.historical else p for p in parts]
        assert spec.family is not None and spec.shape_prior is not None
        return LogPosterior.of(spec.family, parts, self.prior, spec.shape_prior)

    @cached_property
    def _aim(self) -> tuple[LogPosterior, Array, Array]:
        """What the proposal is fitted to, its mode, and whether there is none."""
        guide = replace(self.target, barrier=self.target.family.bounded)
        return guide, *find_mode(guide)

    @cached_property
    def laplace(self) -> Proposal:
        return Proposal.at_mode(*self._aim[:2], self.drifts)

    @property
    def improper(self) -> Array:
        return self._aim[2]

    def laplace_evidence(self) -> Array:
        guide, mode, _ = self._aim
        volume = self.laplace.log_volume + guide.size * np.log(2 * np.pi) / 2
        return guide.log_density(mode[:, None])[:, 0] + volume

    def sample(self, points: Points) -> ComponentDraws:
        z, log_density = map(self.tiled, points.student(len(self.grid), self.target.size))
        proposal = self.laplace.matched(self._aim[0])
        sample = importance_sample(self.target, proposal, z, log_density, self.improper)
        theta, free = self.target.split(sample.theta)
        return self._results(theta, self.target.shape_prior.natural(free), sample)

    def log_marginal(self, vector: Array, at: Array, mean: Array) -> Array:
        """Along the line on which the other parameters follow their regression on the function."""
        coefficients, shape = self._centred(vector)
        vector = concat_rows([coefficients, shape[:, : self.target.shape_prior.size]])
        mode, root = self.laplace.mode, self.laplace.root
        covariance = matvec(root, matvec(root.mT, vector))
        line = covariance / np.sum(covariance * vector, axis=-1, keepdims=True)

        def along(steps: Array) -> Array:
            return self.target.log_density(mode[:, None] + steps[..., None] * line[:, None])

        steps = at - np.sum(vector * mode, axis=-1, keepdims=True)
        height = along(steps)
        if self.target.size == 1 or self.target.family.bounded:
            return height
        mass = special.softmax(height + np.log(np.gradient(at, axis=-1)), axis=-1)
        return along(steps - (mean - np.sum(mass * at, axis=-1))[:, None])

    def typical_shape(self) -> Array:
        return self.target.shape_prior.natural(self.target.split(self.laplace.mode)[1])


def batch_of(
    spec: ModelSpec, grid: Grid, current: Rows | None, progressbar: bool = False
) -> ComponentBatch:
    return (GaussianBatch if spec.linear else ImportanceBatch)(spec, grid, current, progressbar)
