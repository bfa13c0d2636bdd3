"""The outcomes that a real trial's patients would have, if they were like its history's."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, stack
from bambi_ppdcpp.borrowing.base import Wrapper
from bambi_ppdcpp.congruence.model_data import RowOverlap
from bambi_ppdcpp.data.checks import current_space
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
    """Each current row has the linear predictor `eta` + effect · `treated` + drift."""

    family: Family
    eta: Array
    treated: Array
    shape: Array
    size: Array
    standard_error: float  # of the mean linear predictor of the comparable current rows
    observations: float  # in those rows
    historical: Array  # whether each row of the history, study after study, had a part in the fit

    @classmethod
    def of(cls, analysis: "Analysis", column: int) -> "Population":
        model_data = analysis.model_data
        spec, current, studies = (
            model_data.spec,
            model_data.current,
            list(model_data.studies.values()),
        )
        assert spec.family is not None
        weight = _row_weights(analysis)
        historical = weight[0] > 0
        used = np.flatnonzero(historical)
        past, weight = stack(studies).take(used), weight[:, used]
        study = np.repeat(np.arange(len(studies)), list(map(len, studies)))[used]
        indicators = 1.0 * (study[:, None] == np.unique(study))

        # Take from each column that the history cannot see what the others there already give.
        now, before = (_with_level(spec, rows.X[0]) for rows in (current, past))
        first = now.shape[1] - current.X.shape[-1]
        order = sorted(range(now.shape[1]), key=lambda own: own == column + first)
        seen: list[int] = []
        for own in order:
            if current_space(before[:, [*seen, own]]).rank > len(seen):
                seen.append(own)
        unseen = [own for own in order if own not in seen]
        alike = np.linalg.lstsq(before[:, seen], before[:, unseen])[0]
        now[:, unseen] -= now[:, seen] @ alike
        now = now[:, first:]

        informed = sorted(own - first for own in seen if own >= first)
        coefficients, current_shape = _fit(spec, current, np.ones((1, 1)))
        current_eta = current.X[0] @ coefficients
        narrow = replace(past, X=past.X[..., informed])
        if indicators.shape[1] == 1:
            coefficients[informed], shape = _fit(spec, narrow, weight)
        else:
            between = _sds_between_studies(analysis)
            coefficients[informed], shape = _fit_studies(spec, narrow, weight, indicators, between)
        if spec.family.baseline:  # where the history saw no event, the current hazard stands in
            shift = np.mean(current_eta - now @ coefficients)
            shape = np.where(spec.family.level(past)[0] > 1e-6, shape, current_shape + shift)
        elif len(past) <= len(informed) + indicators.shape[1] or spec.known_sigma:
            shape = current_shape
        coefficients[column] = 0
        eta = now @ coefficients + current.offset[0]

        comparable = RowOverlap(
            current, past, model_data.terms, spec.implicit_intercept
        ).comparable[0]
        among = comparable | (not comparable.any())
        scalar_shape = shape[:1] if len(shape) else np.zeros(0)
        each = spec.family.information(eta, scalar_shape, np.mean(current.censoring == 0))
        error = 1 / np.sqrt(np.sum(each * current.size[0] * among))
        size, treated = current.size[0], now[:, column]
        return cls(spec.family, eta, treated, shape, size, error, np.sum(size * among), historical)

    def drifts(self) -> list[float]:
        """A grid on which the worst type I error of any rule should lie, within the family's range.

        Some rules let go of the history at a few standard errors, and some only at an SD of the
        patients. So it takes steps of one standard error, and then ratios, out to 1.5 SDs.
        """
        steps = [0.0, 1, 2, 3]
        while steps[-1] < max(7, 1.5 * np.sqrt(self.observations)):
            steps.append(steps[-1] * 4 / 3)
        outward = [float(f"{step * self.standard_error:.2g}") for step in steps]
        drifts = np.unique([*outward, *(-drift for drift in outward[1:])])
        return [drift for drift in drifts.tolist() if self._possible(self.eta + drift)]

    def _possible(self, eta: Array) -> bool:
        return not self.family.bounded or 0 < eta.min() <= eta.max() < self.family.max_mean

    def draw(self, effect: float, drift: float, uniform: Array) -> Array:
        """The outcomes at these quantiles, (trials, rows)."""
        eta = self.eta + effect * self.treated + drift
        if not self._possible(eta):
            raise ValueError(
                f"effect={effect:g} with drift={drift:g} gives some rows a mean that the family "
                f"cannot have under the {self.family.link} link. Choose smaller values."
            )
        parameters = self.family.parameters(eta[None, None], self.shape[None, None])
        if np.any(self.size != 1):
            return stats.binom.ppf(uniform, self.size, parameters["p"][0])
        return self.family.ppf(parameters, uniform[None])[0]


def _with_level(spec: ModelSpec, X: Array) -> Array:
    return np.column_stack([np.ones((len(X), int(spec.implicit_intercept))), X])


def _row_weights(analysis: "Analysis") -> Array:
    """What each historical row counts for in the fit: (1, rows).

    That is its weight in the analysis. Weights that a rule finds row by row follow the outcomes,
    and would narrow their spread, so each study takes its mean. If nothing was borrowed, the rows
    that could have been count, or else all of them.
    """
    method, studies = analysis.method, analysis.model_data.studies
    while isinstance(method, Wrapper):
        method = method.rule
    borrowed, offered = [], []
    for name, rows in studies.items():
        rule, ones = method.rules.get(name), np.ones((1, len(rows)))
        alpha = analysis.borrowing.weights[name].alpha * ones
        fixed = rule is not None and rule.fixed
        if not fixed:
            alpha = np.sum(alpha * rows.count) / max(rows.count.sum(), 1e-300) * ones
        borrowed.append(alpha)
        offered.append(analysis.borrowing.weights[name].raw * ones if fixed else ones)
    case_weight = concat_rows([rows.weight for rows in studies.values()])
    for alpha in (concat_rows(borrowed), concat_rows(offered)):
        if np.any(alpha * case_weight):
            return alpha / alpha.max() * case_weight
    return case_weight


def _sds_between_studies(analysis: "Analysis") -> Array:
    """Equally likely values, given the history alone. There are none unless the studies drift."""
    grid = analysis.mixture[0]
    if grid.drift_sd is None or len(grid) == 1:
        return np.zeros(0) if grid.drift_sd is None else grid.drift_sd[0]
    batch = batch_of(analysis.spec, grid, None)
    evidence = np.nan_to_num(np.where(batch.improper, 0, batch.laplace_evidence()))
    mass = special.softmax(evidence + grid.log_weight[0])
    return np.quantile(grid.drift_sd[0], QUANTILES, weights=mass, method="inverted_cdf")


def _with_columns(rows: Rows, columns: Array) -> Rows:
    return replace(rows, X=np.column_stack([rows.X[0], columns])[None])


def _fit_studies(
    spec: ModelSpec, rows: Rows, weight: Array, indicators: Array, between: Array
) -> tuple[Array, Array]:
    """The coefficients at the centre of several studies, and the shape within a study.

    The centre is the pooled fit, or the random-effects one if there are SDs `between` studies.
    """
    assert spec.family is not None
    width = rows.X.shape[-1]
    shape = _fit(spec, _with_columns(rows, indicators[:, 1:]), weight)[1]
    held = replace(spec, shape_prior=FixedShape(tuple(shape)))
    if spec.linear:
        sigma = spec.sigma(True) or shape[0]
        held = replace(held, known_sigma=(sigma, sigma))
    if spec.family.baseline:  # the baseline keeps its form, and this column moves its level
        rows = _with_columns(rows, np.ones(len(rows)))
    drifting = _with_columns(rows, indicators)
    fits = [_fit(held, drifting, weight, np.full((1, indicators.shape[1]), sd)) for sd in between]
    centre = np.mean([fit[0] for fit in fits or [_fit(held, rows, weight)]], axis=0)
    return centre[:width], shape + (centre[width] if spec.family.baseline else 0)


def _fit(
    spec: ModelSpec, rows: Rows, weight: Array, drift_sd: Array | None = None
) -> tuple[Array, Array]:
    """The coefficients and the shape that make these rows likeliest.

    `drift_sd` makes the last columns random effects. A Gaussian σ must then be known.
    """
    assert spec.family is not None
    if spec.linear:
        root = np.sqrt(weight[0] * rows.weight[0])
        X, y = rows.X[0] * root[:, None], (rows.y - rows.offset)[0] * root
        if drift_sd is not None:
            assert spec.known_sigma is not None
            penalty = np.eye(X.shape[1])[-drift_sd.size :] * spec.known_sigma[1] / drift_sd.T
            X, y = np.vstack([X, penalty]), np.r_[y, np.zeros(drift_sd.size)]
        coefficients, _, rank, _ = np.linalg.lstsq(X, y)
        variance = np.sum((y - X @ coefficients) ** 2) / np.mean(root**2) / max(len(y) - rank, 1)
        return coefficients, np.array([spec.sigma(False) or np.sqrt(variance)])
    parts = [WeightedRows(rows, weight, False)]
    if spec.family.discrete and np.mean(rows.y / rows.size) in (0, spec.family.max_mean):
        # No finite fit exists, so half an observation of the other kind is added.
        other = replace(rows, y=1 - rows.y.clip(max=1), size=np.ones_like(rows.size))
        parts.append(WeightedRows(other, np.full((1, 1), 0.5 / len(rows)), False))
    fit = mle(spec, parts, drift_sd)
    coefficients, free = fit.target.split(fit.theta)
    return coefficients[0].copy(), np.array(fit.target.shape_prior.natural(free)[0])
