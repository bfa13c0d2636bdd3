"""The unnormalised log posterior of a regression in any family, and its mode.

    log p(θ | data) = log π₀(β) + log π₀(φ) + Σᵢ wᵢ log f(yᵢ | xᵢᵀβ + offsetᵢ, φ) + constant

θ = (β, φ) holds the coefficients of the centred design, and then the family's shape parameters on
an unconstrained scale. Every normalising constant of the likelihood and of a proper prior is kept,
so the integral over θ is the marginal likelihood.

`find_mode` maximises this by Newton's method. `importance` builds its proposal at that mode, and
`mle` uses the same search under very wide priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import column_scale, matvec, times_draws
from bambi_ppdcpp.arrays.rows import Array, blocks, concat_rows, find_patterns, select_trials, stack
from bambi_ppdcpp.families.base import Family, Totals
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.priors import CoefficientPrior, ShapePrior, null_space_root

# Stands for log 0. Unlike −∞, the difference of two such values is not NaN.
LOG_ZERO = -1e100


@dataclass(frozen=True)
class LogPosterior:
    """The log posterior for each trial in a batch. Make one with `LogPosterior.of`."""

    family: Family
    X: Array  # the centred design, with one row for each covariate pattern
    offset: Array
    totals: Totals  # the family's weighted statistics in each pattern
    constant: Array  # (trials,): the part of the log-likelihood that is free of θ
    prior: CoefficientPrior
    shape_prior: ShapePrior
    # (trials, p, p): a normal prior on the directions of β that neither data nor prior identify.
    null_space_precision: Array
    trials: int
    # Under a bounded link the mode may lie on the boundary, as at a risk of 0, where the Laplace
    # approximation fails. This adds a log barrier worth one observation, which moves the mode
    # inside. It serves only to build a proposal.
    barrier: bool = False
    progressbar: bool = False

    @classmethod
    def of(
        cls,
        family: Family,
        parts: Sequence[WeightedRows],
        prior: CoefficientPrior,
        shape_prior: ShapePrior,
    ) -> "LogPosterior":
        """Pool the weighted data sets, and reduce their rows to covariate patterns."""
        rows = stack([part.rows for part in parts])
        weight = concat_rows([part.weight for part in parts])
        used = np.flatnonzero(weight.any(axis=0))
        if len(used) < len(rows):  # drop the rows of weight 0, but keep one if that is all of them
            used = used if len(used) else np.arange(1)
            rows, weight = rows.take(used), weight[:, used]

        patterns = find_patterns(rows, with_outcome=not family.has_sufficient_statistics(rows))
        totals = family.totals(rows, weight, patterns)
        X = patterns.rows.X - prior.centre[:, None, :]
        offset = patterns.rows.offset
        has_data = (totals["count"][:, 0] > 0).astype(float)
        root = null_space_root(prior.flat, X, has_data, column_scale(X)) / family.eta_unit(rows)
        constant = np.sum(weight * family.constant(rows), axis=-1)

        # Data that all trials share still need a fit for each trial, if their priors differ.
        shape_logpdf = shape_prior.logpdf(np.zeros((1, 1, shape_prior.size)))
        arrays = (X, offset, prior.loc, prior.scale, shape_logpdf, *totals.values())
        trials = max(map(len, arrays))
        return cls(family, X, offset, totals, constant, prior, shape_prior, root.mT @ root, trials)

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.prior.size + self.shape_prior.size

    def select(self, trials: Array) -> "LogPosterior":
        """The log posterior of these trials, which may repeat."""
        return replace(
            self,
            X=select_trials(self.X, trials),
            offset=select_trials(self.offset, trials),
            totals=self._totals_of(trials),
            constant=select_trials(self.constant, trials),
            prior=self.prior.select(trials),
            shape_prior=self.shape_prior.select(trials),
            null_space_precision=select_trials(self.null_space_precision, trials),
            trials=len(trials),
        )

    def _totals_of(self, trials: Array | slice) -> Totals:
        return {name: select_trials(values, trials) for name, values in self.totals.items()}

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Split θ into the coefficients and the unconstrained shape."""
        return theta[..., : self.prior.size], theta[..., self.prior.size :]

    def log_density(self, theta: Array) -> Array:
        """The log posterior, (trials, draws), at θ with shape (trials, draws, size).

        The linear predictor has a value for every trial, draw and row, so it is formed in blocks of
        trials and draws that fit in the processor's cache.
        """
        coef, unconstrained = self.split(theta)
        shape, family = self.shape_prior.natural(unconstrained), self.family
        n_draws, n_rows = theta.shape[1], self.X.shape[1]
        with np.errstate(all="ignore"):
            value = self.prior.logpdf(coef) + self.shape_prior.logpdf(unconstrained)
            value += family.shape_terms(shape, self.totals) + self.constant[:, None]
            if self.null_space_precision.any():
                value -= np.sum(coef @ self.null_space_precision * coef, axis=-1) / 2
            has_offset = self.offset.any()
            cost = (n_rows + 1) // 2  # few temporary arrays are needed, so blocks can be larger
            draw_blocks = list(blocks(n_draws, cost, least=8))
            show_progress = self.progressbar and len(draw_blocks) > 1000
            for trials in blocks(len(theta), n_draws * cost):
                X, totals = select_trials(self.X, trials), self._totals_of(trials)
                for draws in progress(draw_blocks, "Posterior", show_progress):
                    eta = times_draws(X, coef[trials, draws])
                    if has_offset:
                        eta += select_trials(self.offset, trials)[:, None]
                    log_likelihood = family.summed_terms(eta, shape[trials, draws], totals)
                    if family.bounded:
                        log_likelihood += self._boundary_terms(eta, totals["count"])
                    value[trials, draws] += log_likelihood
        return np.where(value > LOG_ZERO, value, LOG_ZERO)  # NaN becomes LOG_ZERO too

    def _boundary_terms(self, eta: Array, count: Array) -> Array:
        """−∞ if η is out of bounds in any row that has data, and otherwise the log barrier.

        The barrier is the mean over the observations of log(η (1 − η / max_mean)).
        """
        out_of_bounds = np.any(~self.family.in_bounds(eta) & (count > 0), axis=-1)
        value = np.where(out_of_bounds, -np.inf, 0)
        if not self.barrier:
            return value
        distance = np.abs(eta * (1 - eta / self.family.max_mean))
        return value + special.xlogy(_proportions(count), distance).sum(axis=-1)

    def likelihood_derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The score, (trials, size), and the information matrix at one θ for each trial.

        The family gives the derivatives in η. By the chain rule, the score of β is Xᵀs and its
        information is Xᵀ diag(i) X, where s and i are each row's score and information.
        """
        coef, unconstrained = self.split(theta)
        p, k = self.prior.size, self.shape_prior.size
        eta = matvec(self.X, coef) + self.offset
        with np.errstate(all="ignore"):
            shape = self.shape_prior.natural(unconstrained)
            derivatives = self.family.derivatives(eta[:, None], shape[:, None], self.totals)
            row_score, row_information = derivatives.score, derivatives.information
            if self.barrier:
                share = _proportions(self.totals["count"][:, 0])
                # The reciprocals of the distances to the lower and the upper bound.
                low, high = np.nan_to_num([1 / eta, 1 / (self.family.max_mean - eta)], posinf=0)
                row_score = row_score + share * (low - high)
                row_information = row_information + share * (low**2 + high**2)
        information = np.empty((len(theta), p + k, p + k))
        information[:, :p, :p] = (self.X.mT * row_information[:, None]) @ self.X
        information[:, :p, p:] = self.X.mT @ derivatives.cross_information[..., :k]
        information[:, p:, :p] = information[:, :p, p:].mT
        information[:, p:, p:] = derivatives.shape_information[:, :k, :k]
        gradient = concat_rows([matvec(self.X.mT, row_score), derivatives.shape_score[:, :k]])
        return np.nan_to_num(gradient), np.nan_to_num(information)

    def curvature(self, theta: Array) -> tuple[Array, Array]:
        """The gradient of the log posterior, and its negative Hessian made positive definite."""
        coef, unconstrained = self.split(theta)
        gradient, information = self.likelihood_derivatives(theta)
        coef_gradient, coef_precision = self.prior.derivatives(coef)
        coef_gradient = coef_gradient - matvec(self.null_space_precision, coef)
        shape_gradient, shape_precision = self.shape_prior.derivatives(unconstrained)
        gradient += concat_rows([coef_gradient, shape_gradient])
        information += np.eye(self.size) * concat_rows([coef_precision, shape_precision])[:, None]
        information[:, : self.prior.size, : self.prior.size] += self.null_space_precision
        return gradient, _positive_definite(information)

    def start(self) -> Array:
        """A starting θ, (trials, size), which gives every row about the overall mean outcome.

        The coefficients come from a weighted regression of the family's starting η on X, with a
        slight ridge penalty towards the prior.
        """
        eta, unconstrained = self.family.start(self.totals)
        count = self.totals["count"][:, 0]
        mean_offset = np.sum(_proportions(count) * self.offset, axis=-1, keepdims=True)
        if self.family.baseline:  # there is no intercept, so the log hazards absorb the offset
            unconstrained = unconstrained - mean_offset
            mean_offset = 0 * mean_offset
        # Tiny weights are scaled up to total one observation, so that they outweigh the ridge.
        count = count / np.minimum(count.sum(axis=-1, keepdims=True) + 1e-300, 1)
        ridge = 1e-6 / self.prior.scale**2
        matrix = (self.X.mT * count[:, None]) @ self.X + self.null_space_precision
        matrix = matrix + np.eye(self.prior.size) * ridge[:, None]
        right_side = matvec(self.X.mT, count * (eta - mean_offset)) + ridge * self.prior.loc
        coef = _solve(_jittered(matrix), right_side)
        theta = concat_rows([coef, unconstrained[:, : self.shape_prior.size]])
        return theta * np.ones((self.trials, 1))


def find_mode(target: LogPosterior) -> tuple[Array, Array]:
    """Maximise the log posterior of every trial, by Newton's method with step halving.

    Returns the modes, (trials, size), and whether each search diverged. Under a flat prior, a
    search that does not converge means that the maximum is at infinity, as with separation or zero
    events, and so that the posterior is improper.
    """
    theta = target.start()
    log_density = target.log_density(theta[:, None])[:, 0]
    step_size = np.full(len(theta), np.inf)
    for _ in range(60):
        active = np.flatnonzero(step_size > 1e-4)
        if not len(active):
            break
        unconverged = target.select(active)
        gradient, information = unconverged.curvature(theta[active])
        step = _solve(information, gradient)
        # The quadratic approximation in a log shape holds only nearby, so it moves by 4 at most.
        _, shape_step = unconverged.split(step)
        step /= np.maximum(np.abs(shape_step).max(axis=-1, initial=0, keepdims=True) / 4, 1)

        before = log_density[active]
        acceptable = before - 1e-10 * np.abs(before) - 1e-12  # allows for rounding
        for _ in range(40):
            after = unconverged.log_density((theta[active] + step)[:, None])[:, 0]
            worse = ~(after >= acceptable)
            if not worse.any():
                break
            step[worse] /= 2
        step[worse] = 0
        theta[active] += step
        log_density[active] = np.where(worse, before, after)

        if target.family.bounded:  # η has the outcome's units, so measure the step in posterior SDs
            step_size[active] = np.sqrt(np.abs(np.sum(step * matvec(information, step), axis=-1)))
        else:  # the largest change in any row's η, or in the shape
            coef_step, shape_step = unconverged.split(step)
            changes = concat_rows([matvec(unconverged.X, coef_step), shape_step])
            step_size[active] = np.abs(changes).max(axis=-1)

    has_flat_prior = not (target.prior.proper and target.shape_prior.proper)
    can_diverge = has_flat_prior and not target.family.bounded
    return theta, (step_size > 1e-3) & can_diverge


def _proportions(count: Array) -> Array:
    return count / (count.sum(axis=-1, keepdims=True) + 1e-300)


def _solve(matrix: Array, vector: Array) -> Array:
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def _jittered(matrix: Array) -> Array:
    """Inflate the diagonal very slightly, so that a singular matrix can be solved."""
    identity = np.eye(matrix.shape[-1])
    return matrix * (1 + 1e-12 * identity) + 1e-100 * identity


def _positive_definite(matrix: Array) -> Array:
    """Replace each negative eigenvalue by its absolute value, so that a Newton step goes uphill.

    This is needed far from the mode, where a log-density may not be concave. The eigenvalues are
    those of the matrix scaled to a unit diagonal, so that units do not matter.
    """
    matrix = _jittered(matrix)
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        root_diagonal = np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)))
        scale = root_diagonal[:, None] * root_diagonal[..., None]
        values, vectors = np.linalg.eigh(matrix / scale)
        repaired = (vectors * np.maximum(np.abs(values), 1e-10)[:, None]) @ vectors.mT * scale
        return np.where(values[:, :1, None] > 1e-10, matrix, repaired)
    return matrix
