"""What the prior alone, the trial alone and the posterior say of one quantity.

The history speaks to a report's reader through one quantity q. That is the shared coefficient if
there is one, and otherwise the level: the mean linear predictor of the controls, without offsets.
With every parameter shared, the prior on q is one margin of the joint prior.

The check for conflict compares two independent distributions of q, its prior and its posterior
given the trial alone (Marshall and Spiegelhalter, 2007):

    p = 2 · min{Pr(q_prior > q_trial), Pr(q_prior < q_trial)}

If both are normal, with the means m and t and the SDs s and se, that is Box's prior predictive
p-value, 2 Φ(−|m − t| / √(s² + se²)). It needs no such approximation, so it serves with few events.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from bambi_ppdcpp.arrays.linear import column_scale
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.diagnostics.sensitivity import DRAWS
from bambi_ppdcpp.estimands.estimand import outcome_name
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.posterior.mixture import Mixture, power_prior
from bambi_ppdcpp.posterior.priors import LOGISTIC, CoefficientPrior, PositivePrior
from bambi_ppdcpp.posterior.summaries import Draws
from bambi_ppdcpp.reporting.findings import Fit, ReportedAnalysis
from bambi_ppdcpp.reporting.scale import Scale, scale_of
from bambi_ppdcpp.sharing.quantity import averaged_rows
from bambi_ppdcpp.sharing.results import SharedPrior

EVEN_LEVELS = (np.arange(DRAWS) + 0.5) / DRAWS


class Sample(NamedTuple):
    """Weighted draws of one quantity."""

    values: Array
    weights: Array

    @classmethod
    def even(cls, values: Array) -> "Sample":
        return cls(values, np.full(len(values), 1 / len(values)))

    def quantile(self, levels: Array | list[float]) -> Array:
        return np.quantile(self.values, levels, method="inverted_cdf", weights=self.weights)

    def cdf(self, points: Array) -> Array:
        order = np.argsort(self.values)
        cumulative = np.r_[0, np.cumsum(self.weights[order])] / self.weights.sum()
        return cumulative[np.searchsorted(self.values[order], points, side="right")]


def conflict_p_value(prior: Sample, trial: Sample) -> float:
    """The two-sided p-value in this module's docstring."""
    below = float(prior.cdf(trial.values) @ trial.weights / trial.weights.sum())
    return max(0.0, 2 * min(below, 1 - below))


@dataclass(frozen=True)
class InformedQuantity:
    """The quantity q of one analysis, which must have `spec.has_summaries`."""

    reported: ReportedAnalysis

    @cached_property
    def _context(self) -> BorrowingContext:
        model_data = self.reported.analysis.model_data
        return BorrowingContext(model_data, seed=self.reported.seed, draws=DRAWS)

    # Its name, and the scale on which it is shown.

    @cached_property
    def coefficient(self) -> Scale | None:
        """The scale of the shared coefficient, or None if q is the level."""
        analysis = self.reported.analysis
        share = analysis.spec.share
        if share is None or share.column is None:
            return None
        return scale_of(analysis, analysis.names[share.column])

    @property
    def is_the_effect(self) -> bool:
        share, names = self.reported.analysis.spec.share, self.reported.analysis.names
        if share is None or share.column is None:
            return False
        return self.reported.estimand is None and names[share.column] == self.reported.var_name

    @cached_property
    def outcome(self) -> str:
        """What the inverse link makes of the level, or "" if that has no plain meaning."""
        analysis = self.reported.analysis
        model_data, traits, link = analysis.model_data, analysis.spec.traits, analysis.spec.link
        if self.coefficient is not None or link not in LINKS or link == "inverse":
            return ""
        if traits.baseline_hazard or model_data.deaths.any():
            return "hazard"
        if model_data.is_rate:
            return "rate"
        if model_data.current.offset.any() or not traits.models_mean:
            return ""
        return "risk" if traits.binary else f"mean {outcome_name(analysis.design)}"

    @property
    def whose(self) -> str:
        """Whose level it is, as a possessive that follows "the"."""
        model_data = self.reported.analysis.model_data
        everyone = self.reported.comparable.all() and not model_data.single_arm
        return "trial's" if everyone else "controls'"

    @property
    def name(self) -> str:
        if self.coefficient is not None:
            return f"{self.coefficient.name} {self.coefficient.subject}"
        return f"{self.whose} {self.outcome or 'level'}"

    @property
    def link_name(self) -> str:
        """Its name on the scale of the link."""
        link = self.reported.analysis.spec.link
        if self.coefficient is not None:
            return f"{'log ' * self.coefficient.ratio}{self.name}"
        if not self.outcome or link == "identity":
            return self.name
        if link == "logit" and self.outcome == "risk":
            return f"{self.whose} log odds"
        if link == "log":
            return f"{self.whose} log {self.outcome}"
        return f"{self.name} on the {link} scale"

    @property
    def has_covariates(self) -> bool:
        """Whether the patients whose level it is differ in their predictors."""
        model_data = self.reported.analysis.model_data
        X = model_data.current.X[0, averaged_rows(model_data)[0]]
        return bool(len(X) and np.ptp(X, axis=0).any())

    def natural(self, q: Array) -> Array:
        """From the scale of the link to that of `name`."""
        if self.coefficient is not None:
            return self.coefficient.value(q)
        return LINKS[self.reported.analysis.spec.link].mean(q) if self.outcome else q

    # Its distributions.

    @cached_property
    def _of_parameters(self) -> Callable[[Array], Array]:
        """q as a function of draws with the axes (draws, parameters)."""
        if (shared := self._context.shared) is not None:
            return lambda values: shared.quantity(values[None])[0]
        vector = Gain(self._context, self.reported.analysis.borrowing).mean_row[0][0]
        return lambda values: values[:, : len(vector)] @ vector[: values.shape[1]]

    def under(self, fit: Fit) -> Sample:
        return Sample(self._of_parameters(fit.parameters), fit.weights)

    @property
    def trial_alone(self) -> Sample | None:
        """None if the trial has no patients who inform q."""
        fit = self.reported.fit_without
        informs = self.reported.analysis.model_data.comparable.any()
        return self.under(fit) if fit is not None and informs else None

    def prior(self, mixture: Mixture) -> Sample | None:
        """None if that prior is improper, or could not be sampled."""
        prior = self._context.prior(mixture)
        if has_failed(prior).any():
            return None
        if isinstance(prior, SharedPrior):
            return Sample.even(prior.ppf(EVEN_LEVELS)[0])
        return Sample(self._of_parameters(prior.draws.values[0]), prior.draws.weights[0])

    @cached_property
    def informative_part(self) -> Mixture:
        """The prior without any vague part."""
        return (replace(self.reported.analysis.mixture[0], log_share=np.zeros((1, 1))),)

    @cached_property
    def pooled(self) -> Mixture | None:
        """The history at full weight, if the method discounted it by a weight below 1."""
        analysis, grid = self.reported.analysis, self.reported.analysis.mixture[0]
        used = [rule != "none" for rule in analysis.borrowing.rules.values()]
        parts = [
            part._replace(alpha=np.full((1, 1), float(is_used or not any(used))))
            for part, is_used in zip(grid.parts, used, strict=True)
        ]
        unchanged = all(np.all(a.alpha == b.alpha) for a, b in zip(parts, grid.parts, strict=True))
        if grid.drift_sd is not None or (unchanged and grid.power is None):
            return None
        return power_prior(parts)

    # The prior that is induced on the effect, if that is another quantity.

    @cached_property
    def _effect_direction(self) -> Array | None:
        """The change in the mean row of the design between the two arms."""
        reported = self.reported
        if not reported.analysis.spec.on_arrays:
            return None
        if reported.estimand is not None:
            X = reported.estimand.standardisation.mean_design[0][0]
            return X[1] - X[0]
        columns, column = reported.analysis.model_data.current.X.shape[-1], reported.scale.column
        return None if column is None else np.eye(columns)[column]

    def _history_estimates(self, mixture: Mixture, directions: Array) -> bool:
        """Whether the borrowed rows can estimate these linear combinations of the coefficients."""
        X = np.concatenate([part.rows.X[0, part.weight[0] > 0] for part in mixture[0].parts])
        if not len(X):
            return False
        if self.reported.analysis.spec.implicit_intercept:
            X = X - X.mean(axis=0)
        scale = column_scale(self.reported.analysis.model_data.current.X)[0]
        X, directions = X / scale, directions / scale
        projected = directions @ np.linalg.pinv(X.T @ X, 1e-12, hermitian=True) @ X.T @ X
        return np.allclose(projected, directions, atol=1e-5 * np.abs(directions).max())

    def history_has_effect(self, mixture: Mixture) -> bool:
        """Whether every parameter is shared with a history that holds both arms."""
        direction = self._effect_direction
        if self._context.shared is not None or direction is None:
            return False
        return self._history_estimates(mixture, direction)

    def effect_under(self, fit: Fit) -> Sample:
        return Sample(fit.by_name[str(self.reported.var_name)], fit.weights)

    def effect_prior(self, mixture: Mixture) -> Sample | str:
        """Draws of the effect given the history alone, or a predicate that says why not."""
        reported, direction = self.reported, self._effect_direction
        initial, estimand = reported.analysis.spec.prior, reported.estimand
        if direction is None or initial is None:
            if estimand is None and self._context.shared is not None:
                return "is its initial prior, which part 3 gives"
            return "is not computed for a model that needs NUTS"
        is_linear = estimand is None or (
            estimand.standardisation.has_linear_means and not estimand.estimand.is_ratio
        )
        flat = initial.flat & ((direction != 0) | (not is_linear))
        if (shared := self._context.shared) is not None:
            flat = flat & (np.arange(len(flat)) != shared.quantity.pivot)
        elif self._history_estimates(mixture, direction if is_linear else np.eye(len(flat))):
            flat = np.zeros_like(flat)
        if flat.any():
            return "is flat, and so says nothing" if is_linear else "is improper"
        draws = self._joint_prior(mixture)
        if draws is None:
            return "could not be sampled"
        if estimand is None:
            return Sample(draws.values[0, :, reported.scale.column], draws.weights[0])
        with np.errstate(all="ignore"):
            by_level = estimand.standardisation.by_level(draws.values)[:, 0]
            values = estimand.estimand.contrast(*by_level)
        is_defined = np.isfinite(values) & (
            np.all(by_level > 0, 0) | (not estimand.estimand.is_ratio)
        )
        if draws.weights[0] @ is_defined < 0.99:
            return "is so wide that the estimand is often not defined"
        return Sample(values[is_defined], draws.weights[0, is_defined])

    def _joint_prior(self, mixture: Mixture) -> Draws | None:
        """Draws of every parameter. Beside a shared quantity, the others have initial priors."""
        prior, spec = self._context.prior(mixture), self.reported.analysis.spec
        if has_failed(prior).any():
            return None
        if not isinstance(prior, SharedPrior):
            return prior.draws
        assert spec.prior is not None and spec.shape_prior is not None
        rng, q = np.random.default_rng(self.reported.seed), prior.ppf(EVEN_LEVELS)
        centred = _draw_coefficients(spec.prior, rng)
        if self.coefficient is not None:
            centred[..., prior.problem.quantity.pivot] = q
        shape = spec.shape_prior.natural(np.zeros((1, DRAWS, spec.shape_prior.size)))
        if isinstance(spec.shape_prior, CoefficientPrior):
            shape = _draw_coefficients(spec.shape_prior, rng)
        elif isinstance(spec.shape_prior, PositivePrior) and spec.shape_prior.density is not None:
            density = spec.shape_prior.density
            points = np.ravel(density.median()) * np.exp(np.linspace(-12, 12, 2001))
            shape[0, :, 0] = np.interp(rng.permutation(EVEN_LEVELS), density.cdf(points), points)
        values = np.concatenate([spec.prior.uncentre(centred), shape], axis=-1)
        return Draws(prior.problem.quantity.moved_to(values, q), np.full((1, DRAWS), 1 / DRAWS))


def _draw_coefficients(prior: CoefficientPrior, rng: np.random.Generator) -> Array:
    """A Latin hypercube sample, (1, draws, coefficients). One with a flat prior is held at 0."""
    standard = [
        (stats.logistic() if nu == LOGISTIC else stats.t(nu)).ppf(rng.permutation(EVEN_LEVELS))
        for nu in prior.nu
    ]
    scale = np.where(prior.flat, 0, prior.scale)
    return (prior.loc + scale * np.reshape(standard, (-1, DRAWS)).T)[None]
