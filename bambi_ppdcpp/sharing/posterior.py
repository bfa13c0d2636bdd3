"""The posterior when the history informs one quantity q.

A prior on q only reweights the posterior without borrowing along q. So the current data are fitted
once, for any number of priors. That fit gives their profile likelihood in q, and the regression of
the other parameters on q. For each prior, q is drawn from prior × profile, and the others around
their regression line.

On arrays those draws are the proposal of the ordinary importance sampler, whose weights remove
the error of both approximations. A model that needs NUTS has no such weights, so for it this
posterior is an approximation. It serves the summaries, and weights a robust mixture's NUTS fits.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, select_trials
from bambi_ppdcpp.posterior.importance import ImportanceSample, Proposal, importance_sample
from bambi_ppdcpp.posterior.log_posterior import LogPosterior, find_mode
from bambi_ppdcpp.posterior.model_spec import ModelSpec, fully_weighted
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.sharing.prior import Axis, PiecewiseDensity, Table
from bambi_ppdcpp.sharing.quantity import Quantity

PROFILE_REACH = 6.0  # a profile runs to sinh(6) = 200 standard errors each way
# The regression line is fitted again where a prior moves q by more standard errors than this.
REFIT_DISTANCE = 2.0
LOGISTIC_SLOPE = 1.6  # expit(1.6 z) is close to the distribution function of the standard points


@dataclass(frozen=True, kw_only=True)
class SharedLogPosterior(LogPosterior):
    """The log-posterior with the prior on q in place of the pivot's own."""

    quantity: Quantity  # of the centred coefficients
    # The prior on q: a table, or else a normal with this mean and precision, each (trials, 1).
    table: Table | None = None
    q_mean: Array
    q_precision: Array
    initial: Array | None = None  # where to start the search for the mode

    def select(self, trials: Array) -> "SharedLogPosterior":
        return replace(
            cast(SharedLogPosterior, super().select(trials)),
            quantity=self.quantity.select(trials),
            table=self.table and self.table.select(trials),
            q_mean=select_trials(self.q_mean, trials),
            q_precision=select_trials(self.q_precision, trials),
            initial=None if self.initial is None else select_trials(self.initial, trials),
        )

    def log_likelihood(self, theta: Array) -> Array:
        """With the priors of the other parameters, but none on q."""
        return super().log_density(theta)

    def log_density(self, theta: Array) -> Array:
        q = self.quantity(theta)
        log_prior = self.table(q) if self.table else -self.q_precision * (q - self.q_mean) ** 2 / 2
        return self.log_likelihood(theta) + np.nan_to_num(log_prior, nan=0)

    def curvature(self, theta: Array) -> tuple[Array, Array]:
        gradient, information = super().curvature(theta)
        slope, distance = self.quantity.gradient(theta), self.quantity(theta[:, None]) - self.q_mean
        information = information + self.q_precision[..., None] * slope[..., None] * slope[:, None]
        return gradient - self.q_precision * distance * slope, information

    def start(self) -> Array:
        start = super().start() if self.initial is None else self.initial
        return start * np.ones((self.trials, 1))


class LocalFit(NamedTuple):
    """The current data's likelihood around one point for each trial."""

    proposal: Proposal  # whose first axis is the regression line, and whose others keep q fixed
    q: Array  # at that point, (trials, 1)
    step: Array  # the change in q for one unit of the first axis, (trials, 1)
    profile: Table  # the log-likelihood along the line


@dataclass(frozen=True)
class SharedProposal:
    """Draws q from its approximate posterior, and the other parameters as `Proposal` does."""

    others: Proposal
    quantity: Quantity
    q: Array
    step: Array
    marginal: PiecewiseDensity

    @property
    def log_volume(self) -> Array:
        return np.zeros(len(self.q))  # a constant, and no marginal likelihood is needed

    def shift_to_wider_side(self, points: Array) -> Array:
        return self.others.shift_to_wider_side(points)

    def select(self, trials: Array) -> "SharedProposal":
        others, quantity = self.others.select(trials), self.quantity.select(trials)
        return SharedProposal(
            others, quantity, self.q[trials], self.step[trials], self.marginal.select(trials)
        )

    def transform(self, z: Array) -> tuple[Array, Array]:
        """The parameters, and the log of the Jacobian."""
        first = z[:1, :, 0] if np.all(z[..., 0] == z[:1, :, 0]) else z[..., 0]
        level = special.expit(LOGISTIC_SLOPE * np.clip(first, -12, 12))
        q, log_density = self.marginal.ppf(level)
        along_line = z.copy(order="K")
        along_line[..., 0] = (q - self.q) / self.step
        theta, log_jacobian = self.others.transform(along_line)
        if self.quantity.log_exposure is not None:  # q is not linear; this shear has no Jacobian
            theta = self.quantity.moved_to(theta, q)
        return theta, log_jacobian + np.log(level * (1 - level)) - log_density


class ArrayFit:
    """The fit without borrowing, for a model on arrays."""

    method = "importance"

    def __init__(
        self,
        spec: ModelSpec,
        current: Rows,
        quantity: Quantity,
        mean: Array,
        sd: Array,
        points: int,
    ):
        """`mean` and `sd`, (trials, 1), describe a wide prior on q that keeps the mode finite."""
        assert spec.prior is not None
        self.spec, self.points = spec, points
        prior = (
            spec.prior if quantity.pivot is None else _nearly_flat(spec.prior, quantity.pivot, sd)
        )
        target, initial = _current_target(spec, current, prior)
        arrays = {entry.name: getattr(target, entry.name) for entry in fields(target)}
        quantity = quantity.centred(prior.centre)
        arrays["trials"] = max(target.trials, len(quantity.vector), len(mean), len(sd))
        self.target = SharedLogPosterior(
            **arrays, quantity=quantity, q_mean=mean, q_precision=sd**-2.0, initial=initial
        )
        self.fit, self.improper = self._fit_locally(self.target, None)
        if spec.linear:
            # The search's test of divergence has the outcome's units, and only σ can diverge here.
            fit = LeastSquares.of(
                SufficientStatistics.of(current, np.ones((1, 1))), column_scale(current.X)
            )
            no_sigma = ~np.isfinite(fit.variance) & (not target.shape_prior.proper)
            self.improper = no_sigma & np.ones(self.target.trials, dtype=bool)
        if target.shape_prior.size and not target.family.baseline:
            # The line holds σ or the shape fixed. Integrating it out gives Student's tails.
            profile, df = self.fit.profile, np.sum(current.size * current.weight, -1, keepdims=True)
            df = np.maximum(df - prior.size, 1)
            drop = profile.values.max(axis=-1, keepdims=True) - profile.values
            student = -(df + 1) / 2 * np.log1p(2 * drop / (df + prior.size))
            self.fit = self.fit._replace(
                profile=Table(profile.axis, np.where(drop < 1e50, student, -drop))
            )

    @property
    def profile(self) -> Table:
        return self.fit.profile

    @property
    def mode(self) -> Array:
        """The coefficients and the shape, (trials, 1, parameters)."""
        return self._natural(self.fit.proposal.mode[:, None])

    def _natural(self, theta: Array) -> Array:
        coefficients, shape = self.target.split(theta)
        parts = self.target.prior.uncentre(coefficients), self.target.shape_prior.natural(shape)
        return np.concatenate(parts, axis=-1)

    def _fit_locally(self, target: SharedLogPosterior, se: Array | None) -> tuple[LocalFit, Array]:
        guide = replace(target, barrier=target.family.bounded)
        mode, improper = find_mode(guide)
        root = Proposal.at_mode(guide, mode, 0).root
        root = _with_first_axis_along(root, matvec(root.mT, target.quantity.gradient(mode)))
        ones, zeros = np.ones_like(mode), np.zeros_like(mode)
        proposal = Proposal(mode, root, ones, zeros, None).matched(guide)
        proposal.scale[:, 0], proposal.skew[:, 0] = 1, 0
        q = target.quantity(mode[:, None])
        step = np.sum(target.quantity.gradient(mode) * root[..., 0], axis=-1, keepdims=True)
        axis = Axis(
            q, np.abs(step) if se is None else se, np.full((1, 1), PROFILE_REACH), self.points
        )
        on_line = mode[:, None] + ((axis.points - q) / step)[..., None] * root[:, None, :, 0]
        heights = target.log_likelihood(target.quantity.moved_to(on_line, axis.points))
        heights = np.maximum(heights - heights.max(axis=-1, keepdims=True), -1e60)
        return LocalFit(proposal, q, step, Table(axis, heights)), improper

    def proposal(self, prior: Table) -> SharedProposal:
        """The line is straight only locally, so under a conflict it follows the posterior."""
        fit, se = self.fit, self.fit.profile.axis.scale
        marginal = approximate_marginal(prior, fit.profile)
        for _ in range(4):
            mean, sd = marginal.moments()
            moved = (np.abs(mean - fit.q) > REFIT_DISTANCE * se) & (sd < 1.5 * se)
            far = np.flatnonzero(moved[:, 0] & ~self.improper)
            if not len(far):
                break
            held = replace(
                self.target, q_mean=mean, q_precision=100 / sd**2, initial=fit.proposal.mode
            )
            refit = self._fit_locally(held.select(far), se[far])[0]
            # A Gaussian model's profile was already right everywhere.
            fit = _with_trials(fit, far, refit, new_profile=not self.spec.linear)
            marginal = approximate_marginal(prior, fit.profile)
        return SharedProposal(fit.proposal, self.target.quantity, fit.q, fit.step, marginal)

    def sample(
        self, prior: Table, proposal: SharedProposal, points: Points, trials: Array | None
    ) -> ImportanceSample:
        """With `theta` as the coefficients and the shape. `trials` selects some of the batch."""
        target, improper = replace(self.target, table=prior), self.improper
        if trials is not None:
            target, proposal, improper = (
                target.select(trials),
                proposal.select(trials),
                improper[trials],
            )
        z, log_density = points.student_t(1, target.size)
        sample = importance_sample(target, proposal, z, log_density, improper)  # type: ignore[arg-type]
        coefficients, shape = target.split(sample.theta)
        parts = target.prior.uncentre(coefficients), target.shape_prior.natural(shape)
        return sample._replace(theta=np.concatenate(parts, axis=-1))


class NutsApproximation:
    """The fit without borrowing, as a smooth approximation to its NUTS draws."""

    method = "approximate"
    improper = np.zeros(1, dtype=bool)

    def __init__(self, draws: Array, quantity: Quantity, initial_prior: Table):
        """`draws`, (draws, parameters), were made under that initial prior on q."""
        self.quantity, self.mode = quantity, draws.mean(axis=0)[None, None]
        q = quantity(draws[None])[0]
        self.slope = (q - q.mean()) @ (draws - self.mode[0]) / np.sum((q - q.mean()) ** 2)
        self.residuals = draws - np.outer(q, self.slope)
        centre, scale = np.full((1, 1), q.mean()), np.full((1, 1), q.std())
        axis = Axis(centre, scale, np.full((1, 1), PROFILE_REACH), 401)
        posterior = _fitted_density((q - q.mean()) / q.std(), (axis.points - centre) / scale)
        # Beyond the draws, dividing by the initial prior would only magnify the guess at the tails.
        near = np.clip(axis.points, q.mean() - 5 * q.std(), q.mean() + 5 * q.std())
        self.profile = Table(axis, posterior - initial_prior(near))

    def proposal(self, prior: Table) -> PiecewiseDensity:
        return approximate_marginal(prior, self.profile, thinning=1)

    def sample(
        self, prior: Table, proposal: PiecewiseDensity, points: Points, trials: Array | None
    ) -> ImportanceSample:
        count = len(self.residuals)
        levels = np.random.default_rng(0).permutation(np.arange(count) + 0.5) / count
        q = proposal.ppf(levels[None])[0]
        theta = self.quantity.moved_to(self.residuals + q[..., None] * self.slope, q)
        weights, nan = np.full((1, count), 1 / count), np.full(1, np.nan)
        return ImportanceSample(theta, weights, nan, nan, np.ones(1), nan, ~self.improper)


def _fitted_density(standardised: Array, points: Array) -> Array:
    """At `points`, the log-density of Johnson's SU distribution, fitted to these draws.

    A robust mixture's weight rests on the tails. This family can be skewed, as few events make a
    posterior, and heavy-tailed, as an estimated variance does.
    """

    def log_density(parameters: Array, z: Array) -> Array:
        skew, log_b, median, log_spread = parameters
        b = np.exp(log_b)
        scale = b * np.exp(log_spread) / np.cosh(skew)  # so that the four are nearly independent
        u = (z - median) / scale - np.sinh(skew)
        return np.log(b / scale) - (np.log1p(u**2) + (b * (skew + np.arcsinh(u))) ** 2) / 2

    fit = optimize.minimize(
        lambda parameters: -log_density(parameters, standardised).mean(),
        [0, 1, 0, 0],
        bounds=[(-4, 4), (-1, 4), (-1, 1), (-3, 1)],
    )
    return log_density(fit.x, points)


def approximate_marginal(
    prior: Table, profile: Table, thinning: int | None = None
) -> PiecewiseDensity:
    """Prior × profile, on the points of both."""
    thinning = thinning or max(1, prior.axis.size // 120)
    points = np.sort(concat_rows([prior.axis.points[:, ::thinning], profile.axis.points]), axis=-1)
    return PiecewiseDensity.through(points, prior(points) + profile(points))


def _nearly_flat(prior: CoefficientPrior, column: int, sd: Array) -> CoefficientPrior:
    """A truly flat prior would have a single arm's level pinned, as if nothing informed it."""
    is_pivot = np.arange(prior.size) == column
    scale = np.where(is_pivot, 1e4 * (sd + np.abs(prior.loc[:, [column]])), prior.scale)
    return replace(prior, scale=scale, nu=np.where(is_pivot, np.inf, prior.nu))


def _current_target(
    spec: ModelSpec, current: Rows, prior: CoefficientPrior
) -> tuple[LogPosterior, Array | None]:
    """The log-posterior, and for a Gaussian model its least-squares fit to start from."""
    assert spec.family is not None and spec.shape_prior is not None
    if not spec.linear:
        parts = [fully_weighted(current, False)]
        return LogPosterior.of(spec.family, parts, prior, spec.shape_prior), None
    # The rows of the triangular factor have the same sum of squares as the data. One more row, of
    # zeros, makes up the number of observations.
    data = SufficientStatistics.of(current, np.ones((1, 1)))
    R, p = np.pad(data.R, [(0, 0), (0, 1), (0, 0)]), prior.size
    count = concat_rows([np.ones((1, p + 1)), data.count[:, None] - p - 1])
    X, totals = (
        R[..., :p] - R[..., :1] * prior.centre[:, None],
        {"y": R[:, None, :, p], "count": count[:, None]},
    )
    fit = LeastSquares.of(data, column_scale(current.X))
    start = fit.coef.copy()
    start[:, 0] += np.sum(fit.coef * prior.centre, axis=-1)
    if spec.shape_prior.size:
        variance = np.where(
            np.isfinite(fit.variance), fit.variance, current.y.var(axis=-1) + 1e-300
        )
        start = concat_rows([start, np.log(variance)[:, None] / 2])
    no_null_space, trials = np.zeros((1, p, p)), max(len(X), len(prior.scale))
    offset = np.zeros((1, p + 2))
    target = LogPosterior(
        spec.family, X, offset, totals, np.zeros(1), prior, spec.shape_prior, no_null_space, trials
    )
    return target, start


def _with_first_axis_along(root: Array, direction: Array) -> Array:
    """Rotate the axes of a covariance's square root, so that the first lies along `direction`.

    A Householder reflection about the axis that is already nearest changes the others least.
    """
    unit = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    nearest = int(np.abs(unit).mean(axis=0).argmax())
    mirror = unit.copy()
    mirror[:, nearest] += np.where(unit[:, nearest] < 0, -1, 1)
    mirror /= np.linalg.norm(mirror, axis=-1, keepdims=True)
    reflected = root - 2 * matvec(root, mirror)[..., None] * mirror[:, None]
    return reflected[..., [nearest, *np.delete(np.arange(root.shape[-1]), nearest)]]


def _with_trials(fit: LocalFit, trials: Array, refit: LocalFit, new_profile: bool) -> LocalFit:
    """With these trials' entries taken from `refit`."""

    def merged(old: Array, new: Array) -> Array:
        values = old.copy()
        values[trials] = new
        return values

    names = ("mode", "root", "scale", "skew")
    arrays = (merged(getattr(fit.proposal, k), getattr(refit.proposal, k)) for k in names)
    proposal, q = Proposal(*arrays, None), merged(fit.q, refit.q)  # type: ignore[call-arg]
    profile = fit.profile
    if new_profile:
        profile = Table(
            replace(profile.axis, centre=q), merged(profile.values, refit.profile.values)
        )
    return LocalFit(proposal, q, merged(fit.step, refit.step), profile)
