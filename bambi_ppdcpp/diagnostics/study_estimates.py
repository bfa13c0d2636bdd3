"""Each study's estimate of the mean outcome, with its interval, for the forest plot.

Studies differ in their covariates, so their raw means are not comparable. One regression is fitted
to all of them by maximum likelihood, with a separate intercept (a *level*) for each study and for
the current controls. Each level is then turned into the mean outcome of one reference set of
patients, which is direct standardisation. `plots.studies` draws the result.

Where one quantity is shared, each study already has a likelihood for it. `SharedEstimates` reads
the intervals from those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.posterior.log_posterior import LogPosterior
from bambi_ppdcpp.posterior.mixture import Mixture, with_columns
from bambi_ppdcpp.posterior.mle import MaximumLikelihood, mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import Draws
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.sharing.results import SharedPrior
from bambi_ppdcpp.sharing.studies import fitted_likelihood, to_link_scale

DRAWS = 2**14  # quasi-random draws behind each interval
FEWER_DRAWS, MANY_SOURCES = 2**11, 12  # the draws when there are at least this many sources
GROUPS = 64  # more patients than this are averaged in groups with similar linear predictors
# Where a level's likelihood is evaluated, in standard errors from its maximum. The steps are even
# near the maximum, and grow geometrically away from it.
STEPS = np.sinh(np.linspace(-9, 9, 721))
SEPARATED = 50  # a larger standard error, on a log or logit scale, is that of an infinite estimate


class Interval(NamedTuple):
    centre: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Patients:
    """The reference patients over whom an outcome is averaged, in up to `GROUPS` groups."""

    family: Family
    X: Array  # (groups, columns)
    offset: Array
    share: Array  # of the patients in each group
    landmark: float | None  # for a time to event, the time at which survival is reported

    def outcome(self, values: Array, shift: Array | float = 0.0) -> Array:
        """The mean outcome, or survival to the landmark, for each draw: (draws,).

        `values` holds the coefficients and then the shape, (draws, parameters). `shift` is added to
        the linear predictor η.
        """
        p = self.X.shape[-1]
        eta = values[:, :p] @ self.X.T + self.offset + np.reshape(shift, (-1, 1))
        if self.landmark is None:
            return self.family.mean(eta) @ self.share
        shape = values[:, p:]
        if self.family.baseline:  # only η + log hazard is identified, and either may overflow
            eta, shape = eta + shape[:, :1], shape - shape[:, :1]
        parameters = self.family.parameters(eta[None], shape[None])
        times = np.full((1, 1, len(self.X)), self.landmark)
        return self.family.sf(parameters, times)[0] @ self.share

    def interval(self, draws: Draws, ci_prob: float) -> Interval:
        """The median and the equal-tailed interval of the outcome, over weighted draws.

        The median is used because a vague prior's mean can lie outside its interval.
        """
        outcome, probabilities = self.outcome(draws.values[0]), [0.5, *_tails(ci_prob)]
        quantiles = np.quantile(
            outcome, probabilities, method="inverted_cdf", weights=draws.weights[0]
        )
        return Interval(*quantiles)


class StudyEstimates:
    """A maximum-likelihood fit in which each source has its own level, and shares all the rest.

    The sources are the studies, and then the comparable current rows if there are any. The fit's
    parameters are the model's `columns` coefficients, a level for each source, and then the shape.
    """

    def __init__(self, analysis: Analysis):
        model_data, self.spec = analysis.model_data, analysis.spec
        self.parts = [_weighted_study(self.spec, rows) for rows in model_data.studies.values()]
        controls = model_data.current.take(np.flatnonzero(model_data.comparable[0]))
        self.has_controls = len(controls) > 0
        if self.has_controls:
            self.parts.append(fully_weighted(controls, False))
        self.columns = model_data.current.X.shape[-1]
        self.fit = self._fit()
        # The observed information, with and without the weak priors that keep the fit finite.
        self.information = self.fit.target.curvature(self.fit.theta)[1][0]
        self.likelihood_information = self.fit.target.likelihood_derivatives(self.fit.theta)[1][0]
        reference = self.parts[-1:] if self.has_controls else self.parts
        self.patients = self._patients(analysis, reference)

    @property
    def shape(self) -> Array:
        """The fitted σ, shape or log baseline hazards."""
        target = self.fit.target
        return target.shape_prior.natural(target.split(self.fit.theta)[1])[0]

    def intervals(self, ci_prob: float) -> list[Interval]:
        """Each source's maximum-likelihood outcome, with a likelihood-ratio interval.

        Such an interval needs no prior, and exists even with zero events. It is computed by
        simulation, so that it can include the uncertainty of the shared parameters. Those are drawn
        from their normal approximation, and the level by inverting its signed root likelihood
        ratio, which is approximately standard normal.
        """
        target, mode = self.fit.target, self.fit.theta[0]
        shared = np.r_[: self.columns, target.prior.size : target.size]  # all but the levels
        draws = DRAWS if len(self.parts) < MANY_SOURCES else FEWER_DRAWS
        uniform = Points(0, draws).uniform(1, len(shared) + 2)[0]
        t_scale = self._t_scale(uniform[:, 0])
        normal = special.ndtri(uniform[:, 1:])  # a column for the level, then the shared parameters

        # A square root of the shared parameters' covariance. The information is scaled to a unit
        # diagonal before it is inverted, so that the covariates' units do not matter.
        scale = np.sqrt(np.diag(self.information))
        scaled_covariance = np.linalg.inv(self.information / np.outer(scale, scale))
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_covariance[np.ix_(shared, shared)])
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) / scale[shared, None]
        errors = t_scale[:, None] * normal[:, 1:] @ root.T
        values = np.r_[[mode[shared]], mode[shared] + errors]  # the estimate, and then the draws
        shape = target.shape_prior.natural(values[:, self.columns :])
        values = np.column_stack([values[:, : self.columns], shape])

        intervals = []
        information = self.likelihood_information
        for number, part in enumerate(self.parts):
            level = self.columns + number  # its index among the parameters
            # When the shared parameters move, the level's estimate moves by −slope times as much.
            slope = information[level, shared] / max(information[level, level], 1e-300)
            steps, signed_root = self._signed_root(part, level, shared)
            level_errors = t_scale * np.interp(normal[:, 0], signed_root, steps) - errors @ slope
            centre, *drawn = self.patients.outcome(values, mode[level] + np.r_[0, level_errors])
            lower, upper = np.quantile(drawn, _tails(ci_prob))
            intervals.append(Interval(centre, min(lower, centre), max(upper, centre)))
        return intervals

    def _fit(self) -> MaximumLikelihood:
        """Fit the model, with an indicator column added for each source."""
        with_levels = list(map(with_columns, self.parts, np.eye(len(self.parts))))
        if self.spec.link in ("identity", "inverse"):
            return mle(self.spec, with_levels)
        # A weak normal prior keeps a slope finite even if its covariate separates the outcome.
        X = concat_rows([part.rows.X for part in self.parts])
        varies = np.ptp(X, axis=1) > 0
        slope_sd = np.where(varies, 5 / column_scale(X - X.mean(axis=1)), 1e3 / column_scale(X))
        level_sd = np.full((1, len(with_levels)), 1e3)
        return mle(self.spec, with_levels, concat_rows([slope_sd, level_sd]))

    def _patients(self, analysis: Analysis, parts: Sequence[WeightedRows]) -> Patients:
        """The rows of `parts` as reference patients, grouped by their fitted linear predictor."""
        X, y, offset, count = (
            concat_rows([getattr(part.rows, name) for part in parts])[0]
            for name in ("X", "y", "offset", "count")
        )
        X, y, offset, count = (values[count > 0] for values in (X, y, offset, count))
        if analysis.model_data.is_rate:  # a rate is for one unit of exposure
            offset = 0 * offset
        order = np.argsort(X @ self.fit.coefficients[0, : self.columns] + offset, kind="stable")
        groups = np.array_split(order, min(len(order), GROUPS))
        median = np.median(y) or np.mean(y)
        return Patients(
            self.fit.target.family,
            np.array([count[group] @ X[group] / count[group].sum() for group in groups]),
            np.array([np.average(offset[group], weights=count[group]) for group in groups]),
            np.array([count[group].sum() for group in groups]) / count.sum(),
            float(f"{median:.2g}") if is_timed(analysis) else None,
        )

    def _t_scale(self, uniform: Array) -> Array:
        """Random factors that turn normal errors into Student's t, if a Gaussian σ was estimated.

        They are √(n / χ²), since the maximum-likelihood estimate of σ² divides by n.
        """
        if not self.spec.linear or self.spec.known_sigma is not None:
            return np.ones(len(uniform))
        total = sum(part.weight.sum() for part in self.parts)
        X = self.fit.target.X
        df = max(total - np.linalg.matrix_rank((X / column_scale(X))[0]), 1)
        return np.sqrt(total / special.chdtri(df, uniform))

    def _signed_root(self, part: WeightedRows, level: int, shared: Array) -> tuple[Array, Array]:
        """Steps in one source's level, and the signed root likelihood ratio at each.

        The shared parameters stay at their estimates. The root is made non-decreasing, so that it
        can be inverted by interpolation.
        """
        target, mode = self.fit.target, self.fit.theta[0]
        standard_error = self.information[level, level] ** -0.5
        if self.spec.link in ("identity", "inverse"):
            steps = STEPS * standard_error
        else:  # with zero events the standard error is huge, and its steps would be too coarse
            steps = STEPS * min(standard_error, 0.1)
        flat = CoefficientPrior.around_zero(np.full((1, self.columns + 1), 1e100))
        one_source = LogPosterior.of(
            target.family, [with_columns(part, np.ones(1))], flat, target.shape_prior
        )
        theta = np.tile(mode[np.insert(shared, self.columns, level)], (len(steps), 1))
        theta[:, self.columns] += steps
        log_likelihood = one_source.log_density(theta[None])[0]
        deviance = 2 * (log_likelihood.max() - log_likelihood)
        root = np.sign(steps - steps[log_likelihood.argmax()]) * np.sqrt(deviance)
        return steps, np.maximum.accumulate(root)


@dataclass(frozen=True)
class SharedEstimates:
    """Each source's estimate of the shared quantity q. A text says why there is none."""

    problem: SharedProblem
    ci_prob: float

    @property
    def is_transformed(self) -> bool:
        """Whether q is a level that is shown as a mean, a risk or a hazard, by the inverse link."""
        problem = self.problem
        return problem.is_level and problem.spec.link in LINKS and not problem.quantity.thresholds

    def study(self, name: str) -> Interval | str:
        """A study that lacks covariates is moved to the scale of those that have them."""
        problem = self.problem
        study, shift = problem.studies[name], problem.shifts[0, list(problem.studies).index(name)]
        if (mixture := problem.finished_prior) is not None:
            return self._shown(
                to_link_scale(problem.spec, mixture, mixture.ppf(self._levels)) - shift
            )
        return self._likelihood_interval(study, study.estimate.item(), study.se.item(), shift)

    def current(self) -> Interval | str:
        """From the comparable rows, or for a model that needs NUTS from its fit to all the rows."""
        problem, data = self.problem, self.problem.data
        if problem.spec.family is None:
            profile = problem.current_fit.profile
            centre, se = profile.axis.centre.item(), profile.axis.scale.item()
            return self._likelihood_interval(profile.__call__, centre, se)
        rows = data.current.take(np.flatnonzero(data.comparable[0]))
        fit = fitted_likelihood(problem.spec, rows, problem.quantity, historical=False)
        return self._likelihood_interval(fit, fit.estimate.item(), fit.se.item())

    def prior(self, mixture: Mixture) -> Interval | str:
        prior = SharedPrior.of(self.problem, mixture)
        return (
            "not estimable" if has_failed(prior).any() else self._shown(prior.ppf(self._levels)[0])
        )

    def posterior(self, parameters: Array) -> Interval:
        return self._shown(np.quantile(self.problem.quantity(parameters[None]), self._levels))

    @property
    def _levels(self) -> Array:
        return np.array([0.5, *_tails(self.ci_prob)])

    def _likelihood_interval(
        self, log_likelihood: Callable[[Array], Array], centre: float, se: float, shift: float = 0
    ) -> Interval | str:
        """The maximum, and the likelihood-ratio interval. With no events, that has an open end."""
        has_units = self.problem.spec.link in ("identity", "inverse")
        if not se < (np.inf if has_units else SEPARATED):
            return "not estimable"
        q = centre + se * np.sinh(np.linspace(-4, 4, 8001))
        heights = log_likelihood(q[None])[0]
        inside = 2 * (heights.max() - heights) <= special.chdtri(1, 1 - self.ci_prob)
        limits = np.r_[q[heights.argmax()], q[inside][[0, -1]]]
        if inside[0] or inside[-1]:
            # Only a risk, or a rate that tends to 0, has a finite value at the open end.
            bounded = self.problem.spec.traits.binary or not inside[-1]
            if not (self.is_transformed and bounded):
                return "not estimable"
        return self._shown(limits - shift)

    def _shown(self, q: Array) -> Interval:
        centre, *limits = LINKS[self.problem.spec.link].mean(q) if self.is_transformed else q
        return Interval(centre, *sorted(limits))


def is_timed(analysis: Analysis) -> bool:
    """Whether the outcome is a time to event that may be censored."""
    family, censored = analysis.spec.family, "censoring" in analysis.model_data.current.extra
    return family is not None and (family.baseline or (family.traits.time and censored))


def _weighted_study(spec: ModelSpec, rows: Rows) -> WeightedRows:
    """A study's rows, weighted by (σ_current / σ_historical)² if the two are known.

    That gives them the right precision in a likelihood that uses the current σ for every row.
    """
    current, historical = spec.known_sigma or (1, 1)
    return WeightedRows(rows, np.full((1, 1), (current / historical) ** 2), True)


def _tails(ci_prob: float) -> list[float]:
    return [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
