"""The shared quantity q, as a function of the model's parameters.

It is one coefficient, or the level: the mean linear predictor x̄ᵀβ of the comparable current rows,
without their offsets. Where other parameters take the intercept's place, they enter the level:

    piecewise hazard    x̄ᵀβ + log Σ_j w_j exp(λ_j), the log of the average hazard
    ordinal outcome     x̄ᵀβ − the mean of the thresholds

w_j is interval j's share of those rows' time at risk, within the follow-up that all sources have.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import matvec
from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.checks import design_row_space


@dataclass(frozen=True)
class Quantity:
    """Parameters have the axes (trials, draws, parameters): the coefficients, and then the rest."""

    vector: Array  # (trials, coefficients): x̄, or an indicator of the shared coefficient
    # The coefficient that moves q one for one, and whose own prior gives way to that on q. It is
    # None where the log hazards or the thresholds do so together.
    pivot: int | None
    log_exposure: Array | None = None  # log w_j, (trials, intervals)
    thresholds: bool = False

    @classmethod
    def of(cls, data: ModelData) -> "Quantity":
        share, spec = data.spec.share, data.spec
        assert share is not None
        if share.column is not None:
            return cls(np.eye(data.current.X.shape[-1])[[share.column]], share.column)
        vector, rows = _mean_row(data)
        if spec.traits.baseline_hazard:
            return cls(vector, None, _log_exposure(data))
        if spec.implicit_intercept:
            return cls(vector, None, thresholds=True)
        constant = np.flatnonzero(np.isclose(rows, 1).all(axis=0))
        if not len(constant):
            raise ValueError(
                "share='level' needs an intercept, or a coefficient for the controls alone. Remove "
                "the '0 +' or '- 1' from the formula."
            )
        return cls(vector, int(constant[0]))

    def __call__(self, parameters: Array) -> Array:
        """q for each draw, (trials, draws)."""
        p = self.vector.shape[-1]
        q = (parameters[..., :p] @ self.vector[..., None])[..., 0]
        if self.log_exposure is not None:
            # The longest interval's log hazard is factored out, so that nothing overflows.
            by_interval = np.moveaxis(parameters[..., p:], -1, 0)
            weights = np.exp(self.log_exposure).T[..., None]
            reference = by_interval[self.log_exposure[0].argmax()]
            pairs = zip(weights, by_interval, strict=True)
            with np.errstate(all="ignore"):
                hazard = sum(w * np.exp(np.minimum(h - reference, 700)) for w, h in pairs)
                return q + reference + np.log(hazard)
        return q - parameters[..., p:].mean(axis=-1) if self.thresholds else q

    def gradient(self, parameters: Array) -> Array:
        """At one point for each trial, (trials, parameters)."""
        rest = parameters[:, self.vector.shape[-1] :]
        if self.log_exposure is not None:
            return concat_rows([self.vector, special.softmax(rest + self.log_exposure, axis=-1)])
        slope = -1 / rest.shape[-1] if self.thresholds else 0
        return concat_rows([self.vector, np.full_like(rest, slope)])

    def moved_to(self, parameters: Array, q: Array) -> Array:
        """The same draws, shifted along the pivot until they have these values of q."""
        direction = np.zeros(parameters.shape[-1])
        if self.pivot is None:
            direction[self.vector.shape[-1] :] = -1 if self.thresholds else 1
        else:
            direction[self.pivot] = 1
        return parameters + (q - self(parameters))[..., None] * direction

    def centred(self, centre: Array) -> "Quantity":
        """As a function of the coefficients of a design from which `centre` was subtracted."""
        return replace(self, vector=self.vector - self.vector[:, :1] * centre)

    def without(self, columns: Array) -> "Quantity":
        """As a study that cannot adjust for these columns estimates it."""
        return replace(self, vector=self.vector * ~columns)

    def select(self, trials: Array | slice) -> "Quantity":
        exposure = None if self.log_exposure is None else select_trials(self.log_exposure, trials)
        return replace(self, vector=select_trials(self.vector, trials), log_exposure=exposure)


def averaged_rows(data: ModelData) -> Array:
    """The current rows whose level is shared: those whose mean every study can predict.

    In a single arm, that is the mean which they would have had as controls.
    """
    if not data.single_arm or data.comparable.any():
        return data.comparable
    X, predictable = _as_controls(data), np.ones((1, 1), dtype=bool)
    for name, overlap in data.overlaps.items():
        rows = replace(data.current, X=X * ~data.unadjusted[name])
        predictable = predictable & overlap.historical_spaces["X"].contains(overlap.design(rows))
    return predictable


def unidentified_terms(
    data: ModelData, quantity: Quantity, among: Array | None = None
) -> list[str]:
    """The terms that neither the current data nor q identify, if only columns `among` are free."""
    X = np.vstack([data.current.X[0], quantity.vector[:1]])
    columns = np.flatnonzero(np.ones(X.shape[1]) if among is None else among)
    # An implicit intercept moves every row, and moves q if that is the level.
    implicit = np.r_[np.ones(len(X) - 1), not data.shares_coefficient][:, None]
    X = np.hstack([X[:, columns], implicit[:, : data.spec.implicit_intercept]])
    if not X.size:
        return []
    involved = np.abs(design_row_space(X).null).max(axis=-1, initial=0)[: len(columns)] > 1e-6
    terms = dict.fromkeys(data.terms["X"][column] for column in columns[involved])
    return [term for term in terms if term != "Intercept"]


def common_follow_up(data: ModelData) -> Array:
    """The last time that the trial and every study with rows reach, (trials, 1)."""
    ends = [
        np.max(rows.y * (rows.weight > 0), axis=-1, keepdims=True)
        for name, rows in data.studies.items()
        if name not in data.published
    ]
    return reduce(np.minimum, ends, data.last_time)


def _mean_row(data: ModelData) -> tuple[Array, Array]:
    """x̄ for each trial, and the first trial's rows that it averages."""
    X, used = data.current.X, averaged_rows(data)
    if not used.any(axis=-1).all():
        raise ValueError(
            "No current row is comparable with every historical study, so they share no level with "
            "the trial. Check that the controls have the same code in every data set, and leave "
            "out any study of other patients."
        )
    if data.single_arm and not data.comparable.any():
        X = _as_controls(data)
    count = data.current.count * used
    return matvec(X.mT, count / count.sum(axis=-1, keepdims=True)), X[0, used[0]]


def _as_controls(data: ModelData) -> Array:
    """A single arm's design, had its patients been given the history's treatment.

    In the history, the treatment's columns are a linear function of the others: 0, 1, or for an
    interaction a covariate. The same function gives them for the current patients.
    """
    X, terms = data.current.X, np.array(data.terms["X"])
    past = np.concatenate([rows.X[0] for rows in data.studies.values()])
    # A term may be constant in the trial at a value that the history has too, as in a trial of one
    # sex. That is a covariate, and keeps its value.
    new = {
        term
        for term in data.single_arm
        if ":" not in term and not (past == X[0, 0])[:, terms == term].all(axis=1).any()
    }
    treatments = [term for term in data.single_arm if not new or new & set(term.split(":"))]
    treatment = np.isin(terms, treatments)

    def others(design: Array) -> Array:
        return np.concatenate([np.ones((*design.shape[:-1], 1)), design[..., ~treatment]], axis=-1)

    values = past[:1, treatment] * np.ones((*X.shape[:-1], 1))
    if (varies := np.ptp(past[:, treatment], axis=0) > 0).any():
        relation = np.linalg.lstsq(others(past), past[:, treatment])[0]
        values = np.where(varies, others(X) @ relation, values)
    as_controls = X.copy()
    as_controls[..., treatment] = values
    return as_controls


def _log_exposure(data: ModelData) -> Array:
    family: Any = data.spec.distribution
    time = np.minimum(data.current.y, common_follow_up(data))
    weight = data.current.weight * averaged_rows(data)
    exposure = np.sum(family.time_in_intervals(time) * weight[..., None], axis=1)
    with np.errstate(divide="ignore"):
        return np.log(exposure / exposure.sum(axis=-1, keepdims=True))
