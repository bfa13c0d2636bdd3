"""The unnormalised posterior of any family, and its mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, blocks, concat_rows, find_patterns, select_trials, stack
from bambi_ppdcpp.families.base import Family, Totals
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.priors import CoefficientPrior, ShapePrior, null_space_root

IMPOSSIBLE = -1e100  # stands for log 0, and can still be subtracted from


@dataclass(frozen=True)
class LogPosterior:
    """θ holds the coefficients of the centred design, and then the free shape parameters."""

    family: Family
    X: Array  # of the distinct rows
    offset: Array
    totals: Totals
    constant: Array
    prior: CoefficientPrior
    shape_prior: ShapePrior
    null_space_precision: Array
    trials: int
    # A mode at a risk of 0 has no curvature. This adds a log barrier, worth one observation,
    # which makes a density that a proposal can aim at.
    barrier: bool = False
    progressbar: bool = False

    @classmethod
    def of(
        cls,
        family: Family,
        parts: Sequence[WeightedRows],
        prior: CoefficientPrior,
        shape: ShapePrior,
    ) -> "LogPosterior":
        rows, weight = stack([p.rows for p in parts]), concat_rows([p.weight for p in parts])
        used = np.flatnonzero(weight.any(axis=0))
        if len(used) < len(rows):
            used = used if len(used) else np.arange(1)
            rows, weight = rows.take(used), weight[:, used]
        patterns = find_patterns(rows, with_outcome=not family.has_sufficient_statistics(rows))
        totals = family.totals(rows, weight, patterns)
        X, offset = patterns.rows.X - prior.centre[:, None, :], patterns.rows.offset
        seen = (totals["count"][:, 0] > 0).astype(float)
        pins = null_space_root(prior.flat, X, seen, column_scale(X)) / family.eta_unit(rows)
        constant = np.sum(weight * family.constant(rows), axis=-1)
        # A history that all trials share still has a fit for each, if their priors differ.
        each = (X, offset, prior.loc, prior.scale, shape.logpdf(np.zeros((1, 1, shape.size))))
        trials = max(map(len, (*each, *totals.values())))
        return cls(family, X, offset, totals, constant, prior, shape, pins.mT @ pins, trials)

    @property
    def size(self) -> int:
        return self.prior.size + self.shape_prior.size

    def select(self, trials: Array) -> "LogPosterior":
        arrays = {
            n: select_trials(getattr(self, n), trials)
            for n in ("X", "offset", "constant", "null_space_precision")
        }
        return replace(
            self,
            totals={name: select_trials(values, trials) for name, values in self.totals.items()},
            prior=self.prior.select(trials),
            shape_prior=self.shape_prior.select(trials),
            trials=len(trials),
            **arrays,  # type: ignore[arg-type]
        )

    def split(self, theta: Array) -> tuple[Array, Array]:
        return theta[..., : self.prior.size], theta[..., self.prior.size :]

    def log_density(self, theta: Array) -> Array:
        """Evaluate draws (trials, draws, size), a cache-sized block at a time."""
        coef, free = self.split(theta)
        shape, family = self.shape_prior.natural(free), self.family
        draws, width = theta.shape[1], self.X.shape[1]
        with np.errstate(all="ignore"):
            value = self.prior.logpdf(coef) + self.shape_prior.logpdf(free)
            value += family.shape_terms(shape, self.totals) + self.constant[:, None]
            if self.null_space_precision.any():
                value -= np.sum(coef @ self.null_space_precision * coef, axis=-1) / 2
            shifted = self.offset.any()
            for some in blocks(len(theta), draws * width):
                X, totals = (
                    select_trials(self.X, some).mT,
                    {n: select_trials(v, some) for n, v in self.totals.items()},
                )
                parts = list(blocks(draws, width, least=8))
                for part in progress(parts, "Posterior", self.progressbar and len(parts) > 1000):
                    eta = coef[some, part] @ X
                    if shifted:
                        eta += select_trials(self.offset, some)[:, None]
                    found = family.summed_terms(eta, shape[some, part], totals)
                    if family.bounded:
                        found += self._limits(eta, totals["count"])
                    value[some, part] += found
        return np.where(value > IMPOSSIBLE, value, IMPOSSIBLE)

    def _limits(self, eta: Array, count: Array) -> Array:
        """−∞ where η is out of range in a row that counts, and otherwise any barrier."""
        value = np.where(np.any(~self.family.allows(eta) & (count > 0), axis=-1), -np.inf, 0)
        if not self.barrier:
            return value
        room = np.abs(eta * (1 - eta / self.family.max_mean))
        return value + special.xlogy(_shares(count), room).sum(axis=-1)

    def likelihood_derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The log-likelihood's gradient and information at one point for each trial."""
        coef, free = self.split(theta)
        p, k = self.prior.size, self.shape_prior.size
        eta = matvec(self.X, coef) + self.offset
        with np.errstate(all="ignore"):
            found = self.family.derivatives(
                eta[:, None], self.shape_prior.natural(free)[:, None], self.totals
            )
            slope, hessian = found.slope, found.information
            if self.barrier:
                share = _shares(self.totals["count"][:, 0])
                low, high = np.nan_to_num([1 / eta, 1 / (self.family.max_mean - eta)], posinf=0)
                slope, hessian = slope + share * (low - high), hessian + share * (low**2 + high**2)
        information = np.empty((len(theta), p + k, p + k))
        information[:, :p, :p] = (self.X.mT * hessian[:, None]) @ self.X
        information[:, :p, p:] = self.X.mT @ found.cross_information[..., :k]
        information[:, p:, :p] = information[:, :p, p:].mT
        information[:, p:, p:] = found.shape_information[:, :k, :k]
        gradient = concat_rows([matvec(self.X.mT, slope), found.shape_slope[:, :k]])
        return np.nan_to_num(gradient), np.nan_to_num(information)

    def curvature(self, theta: Array) -> tuple[Array, Array]:
        """The same with the priors, and with the information made positive definite."""
        coef, free = self.split(theta)
        gradient, information = self.likelihood_derivatives(theta)
        slope, precision = self.prior.derivatives(coef)
        shape_slope, shape_precision = self.shape_prior.derivatives(free)
        gradient += concat_rows([slope - matvec(self.null_space_precision, coef), shape_slope])
        information += np.eye(self.size) * concat_rows([precision, shape_precision])[:, None]
        information[:, : self.prior.size, : self.prior.size] += self.null_space_precision
        return gradient, positive_definite(information)

    def start(self) -> Array:
        """Coefficients that give every row about the overall mean, and a crude shape."""
        eta, free = self.family.start(self.totals)
        count = self.totals["count"][:, 0]
        level = np.sum(_shares(count) * self.offset, axis=-1, keepdims=True)
        if self.family.baseline:
            eta, free, level = eta, free - level, 0 * level
        count = count / np.minimum(count.sum(axis=-1, keepdims=True) + 1e-300, 1)
        precision = 1e-6 / self.prior.scale**2
        matrix = (self.X.mT * count[:, None]) @ self.X + self.null_space_precision
        matrix = matrix + np.eye(self.prior.size) * precision[:, None]
        wanted = matvec(self.X.mT, count * (eta - level)) + precision * self.prior.loc
        theta = concat_rows([_solve(_jittered(matrix), wanted), free[:, : self.shape_prior.size]])
        return theta * np.ones((self.trials, 1))


def _shares(count: Array) -> Array:
    return count / (count.sum(axis=-1, keepdims=True) + 1e-300)


def _solve(matrix: Array, vector: Array) -> Array:
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def _jittered(matrix: Array) -> Array:
    identity = np.eye(matrix.shape[-1])
    return matrix * (1 + 1e-12 * identity) + 1e-100 * identity


def positive_definite(matrix: Array) -> Array:
    """Far from the mode a log-density may curve upwards. Such directions are turned over."""
    matrix = _jittered(matrix)
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        size = np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)))
        scale = size[:, None] * size[..., None]
        values, axes = np.linalg.eigh(matrix / scale)
        turned = (axes * np.maximum(np.abs(values), 1e-10)[:, None]) @ axes.mT * scale
        return np.where(values[:, :1, None] > 1e-10, matrix, turned)
    return matrix


def find_mode(target: LogPosterior) -> tuple[Array, Array]:
    """Newton's method with step halving: the mode, and whether it ran off to infinity."""
    theta = target.start()
    height = target.log_density(theta[:, None])[:, 0]
    moved = np.full(len(theta), np.inf)
    for _ in range(60):
        active = np.flatnonzero(moved > 1e-4)
        if not len(active):
            break
        part = target.select(active)
        gradient, information = part.curvature(theta[active])
        step = _solve(information, gradient)
        # A shape moves by a few units at most, as its quadratic model holds no further.
        step /= np.maximum(np.abs(part.split(step)[1]).max(-1, initial=0, keepdims=True) / 4, 1)
        for _ in range(40):
            reached = part.log_density((theta[active] + step)[:, None])[:, 0]
            worse = ~(reached >= height[active] - 1e-10 * np.abs(height[active]) - 1e-12)
            if not worse.any():
                break
            step[worse] /= 2
        step[worse] = 0
        theta[active] += step
        height[active] = np.where(worse, height[active], reached)
        coef, free = part.split(step)
        moved[active] = np.abs(concat_rows([matvec(part.X, coef), free])).max(axis=-1)
        if target.family.bounded:  # η has units, so the step is measured in posterior SDs
            moved[active] = np.sqrt(np.abs(np.sum(step * matvec(information, step), axis=-1)))
    flat = not (target.prior.proper and target.shape_prior.proper)
    return theta, (moved > 1e-3) & flat & (not target.family.bounded)
