"""The posterior of a Gaussian linear model with weighted rows.

Let β̂ be the weighted least-squares estimate, RSS its residual sum of squares, and ν = Σwᵢ − rank(X)
the degrees of freedom. Under the reference prior p(β, σ²) ∝ 1/σ², the posterior is conjugate:

    β | σ ~ Normal(β̂, σ² (XᵀWX)⁻¹)        σ² ~ RSS / χ²(ν).

That is `ExactPosterior`. Under independent normal priors on β and any prior on σ, β is still normal
given σ and integrates out exactly. `GaussianPosterior` integrates over the remaining dimension,
log σ, by quadrature. Both start from the sufficient statistics that `reduce_gaussian` computes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import (
    LeastSquares,
    SufficientStatistics,
    column_scale,
    log_product,
    matvec,
    sum_squares,
    times_draws,
    triangular_factor,
)
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior, ShapePrior, null_space_root
from bambi_ppdcpp.posterior.summaries import Draws, Estimate

# The number of quadrature nodes for log σ.
NODES = 161
# A log-density this far below its maximum holds a negligible probability.
NEGLIGIBLE_LOG_DENSITY = 30.0

IMPROPER_GAUSSIAN = (
    "the rows are too few, or leave zero residual variance, for the reference prior to give a "
    "proper posterior. Add rows, give `known_sigma`, or use proper priors."
)


def reduce_gaussian(
    spec: ModelSpec, parts: Sequence[WeightedRows], shifts: Array | None = None
) -> SufficientStatistics:
    """The pooled sufficient statistics of `parts`, each divided by its σ if that is known.

    `shifts`, (parts, columns), adds columns to the design that are constant within each part, which
    is how the drifts of studies enter.
    """
    pieces = []
    for number, (rows, alpha, historical) in enumerate(parts):
        if shifts is None or not shifts.size:
            piece = SufficientStatistics.of(rows, alpha)
        else:
            piece = SufficientStatistics.with_constants(rows, alpha, shifts[number])
        pieces.append(piece.standardised(spec.sigma(historical)))
    return SufficientStatistics.total(pieces)


@dataclass(frozen=True)
class ExactPosterior:
    """The posterior under the reference prior, for each trial in a batch.

    β is multivariate t, with ν degrees of freedom, the location β̂ and the scale matrix
    s² (XᵀWX)⁻¹. If σ is known, the data were already divided by it, and β is Normal(β̂, (XᵀWX)⁻¹).
    The interface is that of `MixturePosterior`.
    """

    fit: LeastSquares
    known_sigma: float | None
    points: Points = field(default_factory=lambda: Points(0, 1024))
    # Quantiles of t by level. They are slow to compute, and the same for every coefficient.
    _t_quantiles: dict[float, Array] = field(default_factory=dict)

    method = "exact"
    informative_weight = np.full(1, np.nan)  # there is no vague component

    @property
    def failures(self) -> dict[str, Array]:
        """The trials whose posterior is improper, keyed by the reason."""
        identified = self.fit.space.rank == self.fit.coef.shape[-1]
        has_sigma = (self.known_sigma is not None) | np.isfinite(self.fit.variance)
        return {IMPROPER_GAUSSIAN: ~(identified & has_sigma)}

    def moments(self, vector: Array) -> tuple[Array, Array]:
        """The posterior mean and variance of vectorᵀβ. The variance is infinite if ν ≤ 2."""
        vector, df = vector[:, : self.fit.coef.shape[-1]], self.fit.df
        variance = sum_squares(matvec(self.fit.space.root.mT, vector))
        if self.known_sigma is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = variance * self.fit.variance * df / np.maximum(df - 2, 0)
        return np.sum(vector * self.fit.coef, axis=-1), variance

    def estimate(self, column: int, ref_val: float, ci_prob: float) -> Estimate:
        """Summarise a coefficient exactly, or σ, which is the last column, from `draws`."""
        if column >= self.fit.coef.shape[-1]:
            return self.draws.estimate(column, ref_val, ci_prob)
        scale = np.sqrt(sum_squares(self.fit.space.root[..., column, :]))
        return self._summary(self.fit.coef[..., column], scale, ref_val, ci_prob)

    def linear_estimate(
        self, vector: Array, constant: Array, ref_val: float, ci_prob: float
    ) -> Estimate:
        """Summarise vectorᵀβ + constant exactly, for a `vector` with shape (trials, p)."""
        scale = np.sqrt(sum_squares(matvec(self.fit.space.root.mT, vector)))
        mean = np.sum(vector * self.fit.coef, axis=-1) + constant
        return self._summary(mean, scale, ref_val, ci_prob)

    def _summary(self, mean: Array, scale: Array, ref_val: float, ci_prob: float) -> Estimate:
        """Of a normal or t distribution. `scale` is in units of σ, unless σ is known."""
        level, df = (1 + ci_prob) / 2, self.fit.df
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.known_sigma is not None:
                sd, half_width = scale, scale * special.ndtri(level)
                prob_above = special.ndtr((mean - ref_val) / scale)
            else:
                scale = scale * np.sqrt(self.fit.variance)
                sd = scale * np.sqrt(df / np.maximum(df - 2, 0))
                if level not in self._t_quantiles:
                    self._t_quantiles[level] = special.stdtrit(df, level)
                half_width = scale * self._t_quantiles[level]
                prob_above = special.stdtr(df, (mean - ref_val) / scale)
        return Estimate(mean, sd, mean - half_width, mean + half_width, prob_above)

    def sample(self, rng: np.random.Generator, draws: int) -> Array:
        """Independent draws of the coefficients and σ: (trials, draws, p + 1)."""
        trials, p = self.fit.coef.shape
        sigma = np.ones((trials, draws))
        if self.known_sigma is None:
            chi_square = rng.chisquare(self.fit.df[:, None], (trials, draws))
            sigma = np.sqrt(self.fit.rss[:, None] / chi_square)
        return self._from_standard_normal(rng.standard_normal((trials, draws, p)), sigma)

    @cached_property
    def draws(self) -> Draws:
        """Quasi-random draws, for σ and for non-linear functions of the coefficients."""
        points = self.points.uniform(1, self.fit.coef.shape[-1] + 1)[0]
        sigma = np.ones((len(self.fit.coef), len(points)))
        if self.known_sigma is None:
            sigma = sigma * np.sqrt(sigma_squared_quantiles(self.fit, points[:, -1]))
        values = self._from_standard_normal(special.ndtri(points[:, :-1]), sigma)
        return Draws(values, np.full((1, len(points)), 1 / len(points)))

    def _from_standard_normal(self, normal: Array, sigma: Array) -> Array:
        """Draws of β and σ, from standard normal points and draws of σ, which are 1 if known."""
        beta = self.fit.coef[:, None] + sigma[..., None] * (normal @ self.fit.space.root.mT)
        return np.concatenate([beta, sigma[..., None] * (self.known_sigma or 1)], axis=-1)

    def log_evidence(self, data: SufficientStatistics) -> Array:
        """The log of the integral of likelihood × prior, or infinity if that diverges.

            σ unknown:  (2π)^(−ν/2) |XᵀWX|^(−½) · ½ Γ(ν/2) (RSS/2)^(−ν/2)
            σ known:    (2π)^(−ν/2) |XᵀWX|^(−½) · exp(−RSS/2) / Π σᵢ^wᵢ

        If X is rank deficient, the directions in its null space add a constant, which is left out.
        """
        space, df, rss = self.fit.space, self.fit.df, self.fit.rss
        value = -df / 2 * np.log(2 * np.pi) - space.log_volume - np.log(space.scale).sum(axis=-1)
        if self.known_sigma is not None:
            return value - data.log_sigma - rss / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            value = value + special.gammaln(df / 2) - df / 2 * np.log(rss / 2) - np.log(2)
        return np.where(np.isfinite(self.fit.variance), value, np.inf)


def sigma_squared_quantiles(fit: LeastSquares, levels: Array) -> Array:
    """Quantiles, (trials, levels), of σ² ~ RSS / χ²(ν), its reference posterior."""
    distinct, index = np.unique(fit.df, return_inverse=True)
    chi_square = special.chdtri(distinct[:, None], levels)[index]
    return (fit.variance * fit.df)[:, None] / chi_square


class GaussianPosterior:
    """The posterior under normal or flat priors on β, by quadrature over log σ.

    The likelihood and the prior are diagonalised together, by writing β = prior mean + B u. Then
    the data are rotated to z, coordinate j has the singular value sⱼ and the prior precision dⱼ,
    and with the error precision t = (unit / σ)² the coordinates are independent given σ:

        uⱼ | σ ~ Normal(t sⱼ zⱼ / Pⱼ, 1 / Pⱼ),        Pⱼ = t sⱼ² + dⱼ.

    Each node of the quadrature therefore costs only a sum over the p coordinates.

    A known σ was already divided out of the data, and counts as 1 at a single node. `scale` is the
    size of each column of X, and marginal likelihoods are comparable when they share it.
    """

    def __init__(
        self,
        data: SufficientStatistics,
        prior: CoefficientPrior,
        sigma_prior: ShapePrior,
        scale: Array,
    ):
        self.data, self.prior = data, prior
        # Centre the predictors as Bambi does, and take the prior mean of Xβ from y.
        X = data.R[..., :-1] - data.R[..., :1] * prior.centre[:, None, :]
        y = data.R[..., -1] - matvec(X, prior.loc)
        y = y * np.ones((len(prior.scale), 1))

        # `unit` is a rough estimate of σ. The diagonalisation is numerically accurate only for σ
        # near it, so it must not be the rounding error that a perfect fit leaves.
        self.unit = np.ones(len(y))
        if sigma_prior.size:
            fit = LeastSquares.of(data, column_scale(data.R[..., :-1]))
            norm = np.sqrt(np.where(fit.perfect, sum_squares(y), fit.rss))
            self.unit = np.where(norm > 0, norm / np.sqrt(data.count + 1e-300), 1.0)
        unit = self.unit[:, None]
        self._diagonalise(X / unit[..., None], y / unit, scale / unit)

        # `nodes`, (trials, nodes), are values of log(σ / unit). `log_mass` is the log of each
        # node's term in the marginal likelihood.
        self.improper = np.zeros(len(y), dtype=bool)
        if not sigma_prior.size:
            self.nodes = np.zeros((len(y), 1))
            self.log_mass = self._log_likelihood(self.nodes) - data.log_sigma[:, None]
        else:
            self._integrate(sigma_prior)

    def _diagonalise(self, X: Array, y: Array, scale: Array) -> None:
        """Find B, s, z and d by a generalised singular value decomposition.

        Whitening by the sum of the data's precision and the prior's makes the two add up to the
        identity. The rotation that diagonalises the first then diagonalises the second too.
        """
        p = X.shape[-1]
        unidentified = null_space_root(self.prior.flat, X, np.ones((1, p + 1)), scale)
        # prior_rootᵀ prior_root is the prior's precision matrix.
        prior_root = concat_rows([np.eye(p) / self.prior.scale[:, None, :], unidentified])
        whiten = np.linalg.inv(triangular_factor(concat_rows([X, prior_root])))
        U, singular_values, Vt = np.linalg.svd(X @ whiten)
        self.basis = whiten @ Vt.mT  # B
        self.singular_values = singular_values  # s
        self.rotated_y = matvec(U.mT, y)  # z, followed by the residual that no β can fit
        self.prior_precision = sum_squares((prior_root @ self.basis).mT)  # d
        proper_scale = self.prior.scale[:, ~self.prior.flat]
        self.constant = (
            np.linalg.slogdet(whiten)[1]
            - np.log(proper_scale).sum(axis=-1)
            + (self.prior.flat.sum() - self.data.count) / 2 * np.log(2 * np.pi)
        )

    def _precisions(self, nodes: Array) -> tuple[Array, Array]:
        """t, (trials, nodes, 1), and P, (trials, nodes, p), at each value of log(σ / unit)."""
        error_precision = np.exp(-2 * nodes)[:, None]
        precision = np.multiply(error_precision, self.singular_values[..., None] ** 2, order="C")
        precision += self.prior_precision[..., None]
        # These are stored along the nodes, for the reason that `times_draws` gives.
        return error_precision.mT, precision.mT

    def _log_likelihood(self, nodes: Array) -> Array:
        """The log-likelihood of σ, with β integrated out against its prior.

        It is constant − n log σ − ½ [t (Σⱼ zⱼ² dⱼ / Pⱼ + residual²) + Σⱼ log Pⱼ].
        """
        error_precision, precision = self._precisions(nodes)
        z, residual = self.rotated_y[:, :-1], self.rotated_y[:, -1:]
        shrinkage = ((z**2 * self.prior_precision)[:, None] @ (1 / precision.mT))[:, 0]
        quadratic_form = error_precision[..., 0] * (shrinkage + residual**2)
        log_sigma = nodes + np.log(self.unit)[:, None]
        value = self.constant[:, None] - self.data.count[:, None] * log_sigma
        return value - (quadratic_form + log_product(precision)) / 2

    def _integrate(self, sigma_prior: ShapePrior) -> None:
        """Apply the trapezoid rule in log σ three times, narrowing the range to where the mass is.

        Under a flat prior, a density that has not fallen off at the ends of the first and widest
        range shows that the posterior is improper.
        """
        trials = np.arange(len(self.unit))
        low, high = np.full(len(trials), -40.0), np.full(len(trials), 40.0)
        for refinement in range(3):
            self.nodes = np.ascontiguousarray(np.linspace(low, high, NODES, axis=-1))
            log_sigma = self.nodes + np.log(self.unit)[:, None]
            log_prior = sigma_prior.logpdf(log_sigma[..., None])
            log_density = self._log_likelihood(self.nodes) + log_prior
            self.log_mass = log_density + np.log((high - low) / (NODES - 1))[:, None]

            peak = log_density.max(axis=-1)
            if refinement == 0 and not sigma_prior.proper:
                self.improper = log_density[:, [0, -1]].max(axis=-1) > peak - 10
            has_mass = log_density > peak[:, None] - NEGLIGIBLE_LOG_DENSITY
            first = has_mass.argmax(axis=-1)
            last = NODES - 1 - has_mass[:, ::-1].argmax(axis=-1)
            low = self.nodes[trials, np.maximum(first - 1, 0)]
            high = self.nodes[trials, np.minimum(last + 1, NODES - 1)]

    @cached_property
    def log_evidence(self) -> Array:
        """The log marginal likelihood: (trials,)."""
        return special.logsumexp(self.log_mass, axis=-1)

    def _conditional_moments(self, nodes: Array) -> tuple[Array, Array]:
        """The mean and the SD of u given σ, (trials, nodes, p), at each value of log(σ / unit)."""
        error_precision, precision = self._precisions(nodes)
        sz = self.singular_values * self.rotated_y[:, :-1]
        variance = 1 / precision
        return variance * error_precision * sz[:, None], np.sqrt(variance)

    def transform(self, normal: Array, levels: Array) -> tuple[Array, Array]:
        """Posterior draws of the centred coefficients and of σ.

        σ comes from inverting its distribution function at the probabilities `levels`, (trials,
        draws). β given σ comes from the standard normal points `normal`, (trials, draws, p).
        """
        shape = (len(self.unit), levels.shape[1])
        log_ratio = self.nodes  # log(σ / unit)
        if self.nodes.shape[1] > 1:
            mass = special.softmax(self.log_mass, axis=-1)
            cdf = np.cumsum(mass, axis=-1) - mass / 2
            by_trial = map(np.interp, np.broadcast_to(levels, shape), cdf, self.nodes)
            log_ratio = np.array(list(by_trial))
        mean, sd = self._conditional_moments(log_ratio)
        sigma = np.broadcast_to(np.exp(log_ratio) * self.unit[:, None], shape)
        return self.prior.loc[:, None] + times_draws(self.basis, mean + sd * normal), sigma

    def at_modal_sigma(self, vector: Array) -> tuple[Array, Array, Array]:
        """The mean and the SD of vectorᵀβ, for the centred β, given the modal σ; and that σ."""
        best = self.log_mass.argmax(axis=-1, keepdims=True)
        node = np.take_along_axis(self.nodes, best, axis=-1)
        u_mean, u_sd = (values[:, 0] for values in self._conditional_moments(node))
        loading = matvec(self.basis.mT, vector)
        mean = np.sum(vector * self.prior.loc, axis=-1) + np.sum(loading * u_mean, axis=-1)
        return mean, np.sqrt(sum_squares(loading * u_sd)), np.exp(node[:, 0]) * self.unit
