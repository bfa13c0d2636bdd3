"""The mean outcome of one set of patients, as each study, the prior and the posterior see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.posterior.log_posterior import LogPosterior
from bambi_ppdcpp.posterior.mixture import with_columns
from bambi_ppdcpp.posterior.mle import MaximumLikelihood, mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.points import Points
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.summaries import Draws

DRAWS, FEWER_DRAWS, MANY_SOURCES = 2**14, 2**11, 12
GROUPS = 64  # more patients than this are averaged in groups of like prognosis
# Steps from the likeliest level, in standard errors: fine near it, and then by ratios.
STEPS = np.sinh(np.linspace(-9, 9, 721))


class Interval(NamedTuple):
    centre: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Patients:
    """The rows over which an outcome is averaged."""

    family: Family
    X: Array
    offset: Array
    share: Array
    landmark: float | None  # for a time to event, the outcome is to be free of it until then

    def outcome(self, values: Array, shift: Array | float = 0.0) -> Array:
        """For each draw of the coefficients and the shape, with `shift` added to η."""
        p = self.X.shape[-1]
        eta = values[:, :p] @ self.X.T + self.offset + np.reshape(shift, (-1, 1))
        if self.landmark is None:
            return self.family.mean(eta) @ self.share
        shape = values[:, p:]
        if self.family.baseline:  # only η + λ is determined, and each alone could overflow
            eta, shape = eta + shape[:, :1], shape - shape[:, :1]
        parameters = self.family.parameters(eta[None], shape[None])
        times = np.full((1, 1, len(self.X)), self.landmark)
        return self.family.sf(parameters, times)[0] @ self.share

    def interval(self, draws: Draws, ci_prob: float) -> Interval:
        """The median, since a vague prior's mean can lie outside its own interval."""
        outcome, levels = self.outcome(draws.values[0]), [0.5, *_tails(ci_prob)]
        found = np.quantile(outcome, levels, method="inverted_cdf", weights=draws.weights[0])
        return Interval(*found)


def is_timed(analysis: Analysis) -> bool:
    """Whether the outcome is a time to event that may be censored."""
    family, censored = analysis.spec.family, "censoring" in analysis.model_data.current.extra
    return family is not None and (family.baseline or (family.traits.time and censored))


class StudyEstimates:
    """One likelihood for all sources, in which each has its own level and shares the rest.

    The sources are the studies, and then the comparable current rows if there are any.
    """

    def __init__(self, analysis: Analysis):
        model_data, self.spec = analysis.model_data, analysis.spec
        self.parts = [_historical(self.spec, rows) for rows in model_data.studies.values()]
        controls = model_data.current.take(np.flatnonzero(model_data.comparable[0]))
        self.has_controls = len(controls) > 0
        if self.has_controls:
            self.parts.append(fully_weighted(controls, False))
        self.columns = model_data.current.X.shape[-1]
        self.fit = self._fit()
        self.information = self.fit.target.curvature(self.fit.theta)[1][0]
        self.own_information = self.fit.target.likelihood_derivatives(self.fit.theta)[1][0]
        self.patients = self._patients(analysis, self.parts[-1:] if len(controls) else self.parts)

    def _fit(self) -> MaximumLikelihood:
        apart = list(map(with_columns, self.parts, np.eye(len(self.parts))))
        if self.spec.link in ("identity", "inverse"):
            return mle(self.spec, apart)
        # A weak prior on the slopes keeps a covariate that separates the outcome finite.
        X = concat_rows([part.rows.X for part in self.parts])
        varies = np.ptp(X, axis=1) > 0
        slopes = np.where(varies, 5 / column_scale(X - X.mean(axis=1)), 1e3 / column_scale(X))
        return mle(self.spec, apart, concat_rows([slopes, np.full((1, len(apart)), 1e3)]))

    def _patients(self, analysis: Analysis, parts: Sequence[WeightedRows]) -> Patients:
        X, y, offset, count = (
            concat_rows([getattr(part.rows, name) for part in parts])[0]
            for name in ("X", "y", "offset", "count")
        )
        X, y, offset, count = (values[count > 0] for values in (X, y, offset, count))
        offset = 0 * offset if analysis.model_data.is_rate else offset
        order = np.argsort(X @ self.fit.coefficients[0, : self.columns] + offset, kind="stable")
        groups = np.array_split(order, min(len(order), GROUPS))
        median = np.median(y) or np.mean(y)
        return Patients(
            self.fit.target.family,
            np.array([count[own] @ X[own] / count[own].sum() for own in groups]),
            np.array([np.average(offset[own], weights=count[own]) for own in groups]),
            np.array([count[own].sum() for own in groups]) / count.sum(),
            float(f"{median:.2g}") if is_timed(analysis) else None,
        )

    @property
    def shape(self) -> Array:
        target = self.fit.target
        return target.shape_prior.natural(target.split(self.fit.theta)[1])[0]

    def intervals(self, ci_prob: float) -> list[Interval]:
        """Each source's likeliest outcome, and its likelihood-ratio interval.

        That needs no prior, and survives zero events. The shared parameters add their own
        uncertainty, by a normal approximation.
        """
        target, mode = self.fit.target, self.fit.theta[0]
        shared = np.r_[: self.columns, target.prior.size : target.size]
        draws = DRAWS if len(self.parts) < MANY_SOURCES else FEWER_DRAWS
        uniform = Points(0, draws).uniform(1, len(shared) + 2)[0]
        normal, stretch = special.ndtri(uniform[:, 1:]), self._stretch(uniform[:, 0])
        size = np.sqrt(np.diag(self.information))
        correlation = np.linalg.inv(self.information / np.outer(size, size))
        variances, axes = np.linalg.eigh(correlation[np.ix_(shared, shared)])
        root = axes * np.sqrt(np.maximum(variances, 0)) / size[shared, None]
        moved = stretch[:, None] * normal[:, 1:] @ root.T
        values = np.r_[[mode[shared]], mode[shared] + moved]
        shape = target.shape_prior.natural(values[:, self.columns :])
        values = np.column_stack([values[:, : self.columns], shape])
        found = []
        for number, part in enumerate(self.parts):
            own = self.columns + number
            # The likeliest level follows the shared parameters, by their regression.
            slope = self.own_information[own, shared] / max(self.own_information[own, own], 1e-300)
            steps, signed_root = self._profile(part, own, shared)
            level = stretch * np.interp(normal[:, 0], signed_root, steps) - moved @ slope
            centre, *drawn = self.patients.outcome(values, mode[own] + np.r_[0, level])
            lower, upper = np.quantile(drawn, _tails(ci_prob))
            found.append(Interval(centre, min(lower, centre), max(upper, centre)))
        return found

    def _stretch(self, uniform: Array) -> Array:
        """What turns normal errors into Student's, if a Gaussian σ was estimated."""
        if not self.spec.linear or self.spec.known_sigma is not None:
            return np.ones(len(uniform))
        total = sum(part.weight.sum() for part in self.parts)
        X = self.fit.target.X
        df = max(total - np.linalg.matrix_rank((X / column_scale(X))[0]), 1)
        return np.sqrt(total / special.chdtri(df, uniform))

    def _profile(self, part: WeightedRows, own: int, shared: Array) -> tuple[Array, Array]:
        """Steps in one source's level, and the signed root of twice the fall in log-likelihood."""
        target, mode = self.fit.target, self.fit.theta[0]
        error = self.information[own, own] ** -0.5
        steps = STEPS * (error if self.spec.link in ("identity", "inverse") else min(error, 0.1))
        wide = CoefficientPrior.around_zero(np.full((1, self.columns + 1), 1e100))
        alone = LogPosterior.of(
            target.family, [with_columns(part, np.ones(1))], wide, target.shape_prior
        )
        theta = np.tile(mode[np.insert(shared, self.columns, own)], (len(steps), 1))
        theta[:, self.columns] += steps
        height = alone.log_density(theta[None])[0]
        root = np.sign(steps - steps[height.argmax()]) * np.sqrt(2 * (height.max() - height))
        return steps, np.maximum.accumulate(root)


def _historical(spec: ModelSpec, rows: Rows) -> WeightedRows:
    """A known σ of the history's own is the current one with weights."""
    current, historical = spec.known_sigma or (1, 1)
    return WeightedRows(rows, np.full((1, 1), (current / historical) ** 2), True)


def _tails(ci_prob: float) -> list[float]:
    return [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
