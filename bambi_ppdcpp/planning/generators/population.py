"""The true model from which `like` draws the outcomes of a real trial's patients (step 1).

A current row with covariates x has the linear predictor

    η = xᵀβ + offset + effect · treated + drift,

where `effect` and `drift` are set by the scenario. β and the shape parameter (such as σ) are
maximum-likelihood estimates from the historical data, so that a drift of 0 means that the trial
agrees with its history. Coefficients that the history cannot identify come from the current data.

If the history informs only the level, only the level comes from it. If it informs one coefficient,
the whole population is fitted to the current data.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, stack
from bambi_ppdcpp.borrowing.base import Wrapper
from bambi_ppdcpp.congruence.model_data import RowOverlap
from bambi_ppdcpp.data.checks import design_row_space
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.posterior.components import batch_of
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.posterior.priors import FixedShape

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis

# A random-effects fit is averaged over these quantiles of the SD between studies.
QUANTILES = (np.arange(7) + 0.5) / 7


@dataclass(frozen=True)
class Population:
    """The distribution of each current row's outcome, given a scenario's effect and drift."""

    family: Family
    eta: Array  # (rows,): the linear predictor with no effect and no drift
    treated: Array  # (rows,): what multiplies the effect
    shape: Array  # the family's other parameters, such as σ or the log baseline hazards
    size: Array  # (rows,): the trials of a binomial row, and otherwise 1
    standard_error: float  # of the mean linear predictor of the comparable current rows
    observations: float  # in those rows
    historical: Array  # whether each row of the history, study after study, had a part in the fit
    # `eta` and `treated` as linear functions of any row: a constant, then a slope for each column.
    eta_coefficients: Array
    treated_coefficients: Array

    @classmethod
    def of(cls, analysis: "Analysis", column: int) -> "Population":
        """Fit it to a real analysis. `column` is the treatment's position in the design matrix."""
        model_data = analysis.model_data
        spec, current = model_data.spec, model_data.current
        assert spec.family is not None

        weight = _row_weights(analysis)
        has_weight = weight[0] > 0
        if analysis.shared:
            residualising, coefficients, shape = _fit_around_level(analysis, weight, column)
            comparable = model_data.comparable[0]
        else:
            residualising, coefficients, shape = _fit_history(analysis, weight, column)
            history = stack(list(model_data.studies.values())).take(np.flatnonzero(has_weight))
            overlap = RowOverlap(current, history, model_data.terms, spec.implicit_intercept)
            comparable = overlap.comparable[0]
        X = residualising[0] + current.X[0] @ residualising[1:]
        eta = X @ coefficients + current.offset[0]

        # The standard error comes from the Fisher information of the comparable current rows.
        if not comparable.any():
            comparable = np.ones_like(comparable)
        size = current.size[0]
        information = spec.family.information(eta, shape[:1], np.mean(current.censoring == 0))
        return cls(
            family=spec.family,
            eta=eta,
            treated=X[:, column],
            shape=shape,
            size=size,
            standard_error=1 / np.sqrt(np.sum(information * size * comparable)),
            observations=np.sum(size * comparable),
            historical=has_weight,
            eta_coefficients=residualising @ coefficients,
            treated_coefficients=residualising[:, column],
        )

    def draw(self, effect: float, drift: float, uniform: Array) -> Array:
        """Outcomes by inverse-transform sampling, from uniforms with shape (trials, rows)."""
        eta = self.eta + effect * self.treated + drift
        if not self._in_range(eta):
            raise ValueError(
                f"effect={effect:g} with drift={drift:g} gives some rows a mean that the family "
                f"cannot have under the {self.family.link} link. Choose smaller values."
            )
        parameters = self.family.parameters(eta[None, None], self.shape[None, None])
        if np.any(self.size != 1):
            return stats.binom.ppf(uniform, self.size, parameters["p"][0])
        return self.family.ppf(parameters, uniform[None])[0]

    def default_drifts(self) -> list[float]:
        """A symmetric grid of drifts that should include the worst type I error of any rule.

        Some rules stop borrowing at a drift of a few standard errors, and some only at an SD of the
        patients, which is √n standard errors. So the grid has steps of one standard error, and then
        grows geometrically to 1.5 SDs. Drifts that put a mean out of range are left out.
        """
        multiples = [0.0, 1, 2, 3]
        while multiples[-1] < max(7, 1.5 * np.sqrt(self.observations)):
            multiples.append(multiples[-1] * 4 / 3)
        rounded = [float(f"{multiple * self.standard_error:.2g}") for multiple in multiples]
        drifts = np.unique([*rounded, *(-drift for drift in rounded[1:])])
        return [drift for drift in drifts.tolist() if self._in_range(self.eta + drift)]

    def _in_range(self, eta: Array) -> bool:
        """Whether every mean is one that the family can have. An identity link may leave that."""
        return not self.family.bounded or 0 < eta.min() <= eta.max() < self.family.max_mean


def _fit_history(analysis: "Analysis", weight: Array, column: int) -> tuple[Array, Array, Array]:
    """The matrix of `_residualise`, the coefficients with no effect, and the shape."""
    spec, current = analysis.spec, analysis.model_data.current
    studies = list(analysis.model_data.studies.values())
    assert spec.family is not None

    # The historical rows that have any weight, and an indicator column for each study.
    used = np.flatnonzero(weight[0] > 0)
    history, weight = stack(studies).take(used), weight[:, used]
    study = np.repeat(np.arange(len(studies)), list(map(len, studies)))[used]
    indicators = (study[:, None] == np.unique(study)).astype(float)
    n_studies = indicators.shape[1]

    # Start from the fit to the current data, and overwrite all that the history identifies.
    residualising, identified = _residualise(spec, history, column)
    X = residualising[0] + current.X[0] @ residualising[1:]
    coefficients, current_shape = _fit(spec, current, np.ones((1, 1)))
    current_eta = current.X[0] @ coefficients
    reduced = replace(history, X=history.X[..., identified])
    if n_studies == 1:
        coefficients[identified], shape = _fit(spec, reduced, weight)
    else:
        sds = _sds_between_studies(analysis)
        coefficients[identified], shape = _fit_studies(spec, reduced, weight, indicators, sds)
    if spec.family.baseline:
        # An interval with no historical event takes the current hazard, on the same scale.
        has_events = spec.family.level(history)[0] > 1e-6
        shift = np.mean(current_eta - X @ coefficients)
        shape = np.where(has_events, shape, current_shape + shift)
    elif len(history) <= len(identified) + n_studies or spec.known_sigma:
        shape = current_shape  # it is known, or the history has too few rows to estimate it
    coefficients[column] = 0
    return residualising, coefficients, shape


def _fit_around_level(
    analysis: "Analysis", weight: Array, column: int
) -> tuple[Array, Array, Array]:
    """The same where one quantity is shared: the current data's fit, at the history's level."""
    problem, current = analysis.shared, analysis.model_data.current
    assert problem is not None
    coefficients, shape = _fit(analysis.spec, current, np.ones((1, 1)))
    p = len(coefficients)
    coefficients[column] = 0
    residualising = np.eye(1 + p)[:, 1:]
    if not problem.is_level:
        return residualising, coefficients, shape
    residualising[0, column] = -problem.quantity.vector[0, column]  # so an effect keeps the level

    # The studies' levels are averaged with the weights α / (se² + α τ²) of a meta-analysis.
    studies = list(problem.sized_data.studies.values())
    by_study = np.split(weight[0], np.cumsum(list(map(len, studies)))[:-1])
    alpha = np.array(
        [w.sum() / max(s.weight.sum(), 1e-300) for w, s in zip(by_study, studies, strict=True)]
    )
    sds = _sds_between_studies(analysis)[:, None]
    precision = alpha / (problem.errors**2 + alpha * (sds**2 if len(sds) else 0))
    parameters = np.r_[coefficients, shape][None, None]
    for _ in range(3):  # the correction of a study that lacks covariates depends on the level
        corrected = problem.estimates - problem.shifts_at(parameters)
        level = np.mean(np.sum(precision * corrected, axis=-1) / precision.sum(axis=-1))
        parameters = problem.quantity.moved_to(parameters, np.full((1, 1), level))
    return residualising, parameters[0, 0, :p], parameters[0, 0, p:]


def _row_weights(analysis: "Analysis") -> Array:
    """The weight of each historical row in the fit, with shape (1, rows).

    That is its weight in the real analysis. Weights that a rule computes row by row depend on the
    outcomes, and would narrow their spread, so each study takes their mean. If nothing was
    borrowed, the rows that could have been borrowed are used, or else all of them.
    """
    model_data = analysis.shared.sized_data if analysis.shared else analysis.model_data
    method, studies = analysis.method, model_data.studies
    while isinstance(method, Wrapper):
        method = method.rule
    borrowed, eligible = [], []
    for name, rows in studies.items():
        rule, weights = method.rules.get(name), analysis.borrowing.weights[name]
        ones = np.ones((1, len(rows)))
        alpha = weights.alpha * ones
        if rule is not None and rule.fixed:
            assert weights.raw is not None
            borrowed.append(alpha)
            eligible.append(weights.raw * ones)
        else:
            mean_alpha = np.sum(alpha * rows.count) / max(rows.count.sum(), 1e-300)
            borrowed.append(mean_alpha * ones)
            eligible.append(ones)
    case_weight = concat_rows([rows.weight for rows in studies.values()])
    for alpha in (concat_rows(borrowed), concat_rows(eligible)):
        if np.any(alpha * case_weight):
            return alpha / alpha.max() * case_weight
    return case_weight


def _residualise(spec: ModelSpec, history: Rows, treatment_column: int) -> tuple[Array, list[int]]:
    """Residualise the columns that the history cannot identify on those that it can.

    In the historical rows each unidentified column is a linear function of the identified ones.
    Subtracting that function makes it 0 for any patient like the history's, whose linear predictor
    then rests on the historical fit alone, whichever level is the reference.

    It returns the matrix T for which [1, X] T is a design matrix X so changed, and the positions of
    the identified columns.
    """
    n_implicit = int(spec.implicit_intercept)
    history_X = np.column_stack([np.ones((len(history), n_implicit)), history.X[0]])
    # Columns are added while they raise the rank. The treatment comes last, so that it is the one
    # left unidentified if the history has a single arm.
    order = sorted(range(history_X.shape[1]), key=lambda j: j == treatment_column + n_implicit)
    identified: list[int] = []
    for column in order:
        if design_row_space(history_X[:, [*identified, column]]).rank > len(identified):
            identified.append(column)
    unidentified = [column for column in order if column not in identified]
    projection = np.linalg.lstsq(history_X[:, identified], history_X[:, unidentified])[0]
    T = np.eye(1 + history.X.shape[-1])[:, 1 - n_implicit :]
    T[:, unidentified] -= T[:, identified] @ projection
    positions = sorted(column - n_implicit for column in identified if column >= n_implicit)
    return T[:, n_implicit:], positions


def _sds_between_studies(analysis: "Analysis") -> Array:
    """Equally likely values of the SD between studies, from its posterior given the history alone.

    There are none if the method has no random effects, and there is one if that SD is fixed.
    """
    grid = analysis.mixture[0]
    if grid.drift_sd is None:
        return np.zeros(0)
    if len(grid) == 1:
        return grid.drift_sd[0]
    if problem := analysis.shared:
        log_evidence = special.logsumexp(problem.components(grid)[0], -1, problem.axis.widths)
    else:
        batch = batch_of(analysis.spec, grid, None)
        log_evidence = np.nan_to_num(np.where(batch.improper, 0, batch.laplace_log_evidence()))
    mass = special.softmax(log_evidence + grid.log_weight[0])
    return np.quantile(grid.drift_sd[0], QUANTILES, weights=mass, method="inverted_cdf")


def _fit_studies(
    spec: ModelSpec, rows: Rows, weight: Array, indicators: Array, sds_between: Array
) -> tuple[Array, Array]:
    """The coefficients at the centre of several studies, and the shape within a study.

    The shape comes from a fit with a fixed effect for each study, and is then held constant. The
    centre is the mean of the random-effects fits at `sds_between`, or with none the pooled fit.
    """
    assert spec.family is not None
    p = rows.X.shape[-1]
    _, shape = _fit(spec, _with_columns(rows, indicators[:, 1:]), weight)
    known_shape = replace(spec, shape_prior=FixedShape(tuple(shape)))
    if spec.linear:
        sigma = spec.sigma(True) or shape[0]
        known_shape = replace(known_shape, known_sigma=(sigma, sigma))
    if spec.family.baseline:  # the baseline hazard keeps its form, and this column moves its level
        rows = _with_columns(rows, np.ones(len(rows)))
    if len(sds_between):
        with_studies = _with_columns(rows, indicators)
        fits = [
            _fit(known_shape, with_studies, weight, np.full((1, indicators.shape[1]), sd))
            for sd in sds_between
        ]
        centre = np.mean([coefficients for coefficients, _ in fits], axis=0)
    else:
        centre, _ = _fit(known_shape, rows, weight)
    if spec.family.baseline:
        shape = shape + centre[p]
    return centre[:p], shape


def _with_columns(rows: Rows, columns: Array) -> Rows:
    return replace(rows, X=np.column_stack([rows.X[0], columns])[None])


def _fit(
    spec: ModelSpec, rows: Rows, weight: Array, drift_sd: Array | None = None
) -> tuple[Array, Array]:
    """Weighted maximum-likelihood estimates of the coefficients and the shape.

    `drift_sd`, with shape (1, k), makes the last k columns normal random effects with those SDs. A
    Gaussian σ must then be known.
    """
    assert spec.family is not None
    if spec.linear:
        return _least_squares(spec, rows, weight, drift_sd)
    parts = [WeightedRows(rows, weight, False)]
    if spec.family.discrete and np.mean(rows.y / rows.size) in (0, spec.family.max_mean):
        # With no events, or nothing else, the estimate is infinite. So half an observation of the
        # other kind is added, as a continuity correction.
        opposite = replace(rows, y=1 - rows.y.clip(max=1), size=np.ones_like(rows.size))
        parts.append(WeightedRows(opposite, np.full((1, 1), 0.5 / len(rows)), False))
    fit = mle(spec, parts, drift_sd)
    coefficients, unconstrained_shape = fit.target.split(fit.theta)
    return coefficients[0].copy(), np.array(fit.target.shape_prior.natural(unconstrained_shape)[0])


def _least_squares(
    spec: ModelSpec, rows: Rows, weight: Array, drift_sd: Array | None
) -> tuple[Array, Array]:
    """`_fit` for a Gaussian linear model. Random effects are a ridge penalty, as extra rows."""
    root_weight = np.sqrt(weight[0] * rows.weight[0])
    X = rows.X[0] * root_weight[:, None]
    y = (rows.y - rows.offset)[0] * root_weight
    if drift_sd is not None:
        assert spec.known_sigma is not None
        penalty = np.eye(X.shape[1])[-drift_sd.size :] * spec.known_sigma[1] / drift_sd.T
        X, y = np.vstack([X, penalty]), np.r_[y, np.zeros(drift_sd.size)]
    coefficients, _, rank, _ = np.linalg.lstsq(X, y)
    residual_squares = np.sum((y - X @ coefficients) ** 2)
    variance = residual_squares / np.mean(root_weight**2) / max(len(y) - rank, 1)
    return coefficients, np.array([spec.sigma(False) or np.sqrt(variance)])
