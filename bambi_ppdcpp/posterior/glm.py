"""Binomial and Poisson regression: the mode, a Laplace proposal, and importance sampling."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import column_scale, sum_squares, times
from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, find_patterns, pick
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.posterior import importance
from bambi_ppdcpp.posterior.links import IMPOSSIBLE, LINKS, Link
from bambi_ppdcpp.posterior.priors import CoefficientPrior, blind_directions
from bambi_ppdcpp.posterior.summaries import Draws

# In shares of the draws: weights this even need no adaptation and no smoothing, and an
# effective sample below the second share is not trusted whatever its Pareto shape.
EVEN, TOO_FEW = 0.6, 0.1


@dataclass(frozen=True)
class Target:
    """The unnormalised posterior of the coefficients of the centred design."""

    link: Link
    X: Array
    offset: Array
    first: Array  # the counts a and b of `links`
    second: Array
    exposure: Array
    prior: CoefficientPrior
    blind: Array
    progressbar: bool = False

    @classmethod
    def of(
        cls, kind: str, link: str, rows: Rows, weight: Array, prior: CoefficientPrior
    ) -> "Target":
        used = np.flatnonzero(weight.any(axis=0))
        if 0 < len(used) < len(rows):
            rows, weight = rows.take(used), weight[:, used]
        patterns = find_patterns(rows, with_outcome=False)
        # A history that all trials share still has a fit for each, if their priors differ.
        trials = np.ones((max(len(prior.scale), len(prior.centre)), 1))
        events = trials * patterns.total(weight * rows.y)
        exposure = np.broadcast_to(patterns.total(weight * rows.size), events.shape)
        second = np.maximum(exposure - events, 0) if kind == "binomial" else exposure
        X = patterns.rows.X - prior.centre[:, None, :]
        blind = blind_directions(prior.flat, X, (exposure > 0).astype(float), column_scale(X))
        offset = patterns.rows.offset
        return cls(LINKS[kind, link], X, offset, events, second, exposure, prior, blind)

    def select(self, trials: Array | slice) -> "Target":
        names = ("X", "offset", "first", "second", "exposure", "blind")
        arrays = {name: pick(getattr(self, name), trials) for name in names}
        return replace(self, prior=self.prior.select(trials), **arrays)  # type: ignore[arg-type]

    def off_the_boundary(self) -> "Target":
        """With one more count of each kind, since a mode at a risk of 0 has no curvature."""
        more = self.exposure / (self.exposure.sum(axis=-1, keepdims=True) + 1e-300)
        counts = {name: getattr(self, name) + more for name in ("first", "second", "exposure")}
        return replace(self, **counts)

    def log_density(self, theta: Array) -> Array:
        """Evaluate draws (trials, draws, p), a cache-sized block at a time."""
        trials, draws, _ = theta.shape
        width = self.X.shape[1]
        value = self.prior.logpdf(theta)
        if self.blind.any():
            value -= np.sum(theta @ self.blind * theta, axis=-1) / 2
        for some in blocks(trials, draws * width):
            X, offset = pick(self.X, some).mT, pick(self.offset, some)[:, None]
            a, b = self.first[some, :, None], self.second[some, :, None]
            parts = list(blocks(draws, width, least=8))
            for part in progress(parts, "Posterior", self.progressbar and len(parts) > 100):
                A, B = self.link.terms(theta[some, part] @ X + offset)
                value[some, part] += (A @ a + B @ b)[..., 0]
        return value

    def curvature(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and the expected information at one point per trial."""
        slope_a, slope_b = self.link.slopes(times(self.X, theta) + self.offset)
        precision = self.prior.precision(theta)
        gradient = times(self.X.mT, self.first * slope_a + self.second * slope_b)
        gradient -= precision * (theta - self.prior.loc) + times(self.blind, theta)
        return gradient, self._information(-self.exposure * slope_a * slope_b, precision)

    def _information(self, weight: Array, precision: Array) -> Array:
        identity = np.eye(self.X.shape[-1])
        matrix = (self.X.mT * weight[:, None]) @ self.X + self.blind
        matrix = matrix + identity * precision[:, None]
        return matrix * (1 + 1e-12 * identity) + 1e-100 * identity

    def start(self) -> Array:
        """Coefficients that give every row about the overall mean."""
        total = self.exposure.sum(axis=-1, keepdims=True)
        eta = self.link.link((self.first.sum(axis=-1, keepdims=True) + 0.5) / (total + 1))
        level = np.sum(self.exposure * self.offset, axis=-1, keepdims=True) / (total + 1e-300)
        precision = 1e-6 / self.prior.scale**2
        wanted = times(self.X.mT, self.exposure * (eta - level)) + precision * self.prior.loc
        return _solve(self._information(self.exposure, precision), wanted)


def _solve(matrix: Array, vector: Array) -> Array:
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def find_mode(target: Target) -> tuple[Array, Array]:
    """Fisher scoring with step halving: the mode, and whether it ran off to infinity."""
    theta = target.start()
    height = target.log_density(theta[:, None])[:, 0]
    moved = np.full(len(theta), np.inf)
    for _ in range(60):
        active = np.flatnonzero(moved > 1e-7)
        if not len(active):
            break
        part = target.select(active)
        gradient, information = part.curvature(theta[active])
        step = _solve(information, gradient)
        for _ in range(40):
            reached = part.log_density((theta[active] + step)[:, None])[:, 0]
            worse = ~(reached >= height[active] - 1e-10 * np.abs(height[active]) - 1e-12)
            if not worse.any():
                break
            step[worse] /= 2
        step[worse] = 0
        theta[active] += step
        height[active] = np.where(worse, height[active], reached)
        moved[active] = np.abs(times(part.X, step)).max(axis=-1)
    return theta, (moved > 1e-3) & target.prior.flat.any() & (not target.link.bounded)


@dataclass(frozen=True)
class GlmPosterior(Draws):
    log_evidence: Array  # without the constants of the binomial or Poisson mass function
    log_evidence_mcse: Array
    improper: Array  # flat priors, with zero events or separation
    reliable: Array


def fit_glm(target: Target, seed: int, draws: int) -> GlmPosterior:
    """Sample from a Student-t proposal at the mode, moved to the moments where it fits badly."""
    p = target.X.shape[-1]
    points, log_proposal = _student_points(draws, p, seed)
    guide = target.off_the_boundary() if target.link.bounded else target
    centre, improper = find_mode(guide)
    root = np.linalg.inv(np.linalg.cholesky(guide.curvature(centre)[1])).mT

    def propose(part: Target, centre: Array, root: Array) -> tuple[Array, Array]:
        theta = centre[:, None] + points @ root.mT
        height = part.log_density(theta)
        height = np.where(height > IMPOSSIBLE * 1e-30, height, -np.inf)
        return theta, height - log_proposal + np.linalg.slogdet(root)[1][:, None]

    theta, log_weights = propose(target, centre, root)
    weights = importance.normalise(log_weights)
    share = importance.efficiency(weights)
    for _ in range(4):
        poor = np.flatnonzero((share < EVEN) & (share * draws > 2 * p) & ~improper)
        if not len(poor):
            break
        centre = times(theta[poor].mT, weights[poor])
        deviation = (theta[poor] - centre[:, None]) * np.sqrt(weights[poor])[..., None]
        root = np.linalg.qr(deviation, mode="r").mT
        theta[poor], log_weights[poor] = propose(target.select(poor), centre, root)
        weights[poor] = importance.normalise(log_weights[poor])
        share[poor] = importance.efficiency(weights[poor])

    with np.errstate(divide="ignore"):
        log_evidence = special.logsumexp(log_weights, axis=-1) - np.log(draws)
    # Sobol points come in balanced runs, whose spread bounds the error of the whole.
    runs = weights.reshape(len(weights), 16, -1).sum(axis=-1)
    mcse = np.sqrt(sum_squares(runs - 1 / 16) * 16 / 15)
    reliable = (share >= TOO_FEW) & ~improper
    for trial in np.flatnonzero(share < EVEN):
        weights[trial], k = importance.pareto_smooth(log_weights[trial])
        reliable[trial] &= k < importance.PARETO_LIMIT
    beta = target.prior.uncentre(theta)
    return GlmPosterior(beta, weights, log_evidence, mcse, improper, reliable)


def _student_points(draws: int, p: int, seed: int) -> tuple[Array, Array]:
    """Standard multivariate-t points and their log-density. The tails outlast the posterior's."""
    nu = p + 4
    uniform = importance.uniform_points(draws, p + 1, seed)
    points = special.ndtri(uniform[:, :p]) / np.sqrt(special.chdtri(nu, uniform[:, p:]) / nu)
    constant = special.gammaln((nu + p) / 2) - special.gammaln(nu / 2) - p / 2 * np.log(nu * np.pi)
    return points, constant - (nu + p) / 2 * np.log1p(sum_squares(points) / nu)


def log_constant(kind: str, rows: Rows) -> Array:
    """The part of each row's log-likelihood that holds no parameter."""
    value = -special.gammaln(rows.y + 1)
    if kind == "binomial":
        value = value + special.gammaln(rows.size + 1) - special.gammaln(rows.size - rows.y + 1)
    return value
