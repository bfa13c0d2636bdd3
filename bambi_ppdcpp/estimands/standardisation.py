"""Compute an estimand from posterior draws, by standardisation over the current rows.

The current data are coded twice by the model's design, with the estimand's column set to its
reference level in every row and then to its other level. Interactions, splines and contrasts thus
follow the column without any code here. For a draw θ and a level a, with wᵢ the number of
observations in row i,

    m(a) = Σᵢ wᵢ · s(ηᵢ(a), shape) / Σᵢ wᵢ,        ηᵢ(a) = xᵢ(a)ᵀβ + offsetᵢ(a),

where s is the family's mean, its survival function, or its restricted mean. The estimand is the
contrast of m(other) with m(reference).

Arrays have a first axis of trials, so the same code serves one analysis and a batch of them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, find_patterns, select_trials
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.estimands.checks import offset_is_exposure
from bambi_ppdcpp.estimands.estimand import Estimand
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.summaries import Draws, Estimate, weighted_estimate

LABEL = "the current data at the estimand's levels"  # in the messages of `design`
NOT_POSITIVE = (
    "A ratio of means needs means that are clearly above 0, but the posterior of one of them "
    "reaches 0. Use scale='difference'."
)


def counterfactual_rows(
    estimand: Estimand, design: Design, spec: ModelSpec, frame: pd.DataFrame
) -> list[Rows]:
    """The rows of `frame` at the reference level, and at the other, with an exposure of 1.

    The estimand must be resolved, and the frame must conform to the design.
    """
    assert estimand.levels is not None
    by_level = []
    for level in estimand.levels:
        changed = frame[list(design.current)].copy(deep=False)
        for name, value in {**estimand.held, estimand.column: level}.items():
            dtype = design.basis[name].dtype
            if isinstance(dtype, pd.CategoricalDtype):
                codes = np.full(len(frame), dtype.categories.get_loc(value))
                changed[name] = pd.Categorical.from_codes(codes, dtype=dtype)
            else:
                changed[name] = value
        rows = design.rows(changed, LABEL)
        if offset_is_exposure(spec):
            rows = replace(rows, offset=np.zeros_like(rows.offset))
        by_level.append(rows)
    return by_level


def observations(rows: Rows) -> Array:
    """How many observations each row stands for, whatever its exposure: (trials, rows)."""
    return rows.extra.get("trials", rows.size) * rows.weight


def side_by_side(by_level: list[Rows]) -> Rows:
    """The two levels as one `Rows`, which can be split into trials and grouped like any other.

    Its X holds the reference's columns and offset, followed by those of the other level. Its size
    is the number of observations in each row.
    """
    columns = [array for rows in by_level for array in (rows.X, rows.offset[..., None])]
    first = by_level[0]
    return Rows(np.concatenate(columns, axis=-1), first.y, 0 * first.offset, observations(first))


def expected_outcome(estimand: Estimand, family: Family, parameters: Parameters) -> Array:
    """Each row's survival at the estimand's time, or its restricted mean up to that time."""
    assert estimand.time is not None
    if estimand.of == "rmst":
        return family.restricted_mean(parameters, estimand.time)
    return family.sf(parameters, np.full((1, 1, 1), estimand.time))


@dataclass(frozen=True)
class Standardisation:
    """An estimand as a function of the parameters, for each trial in a batch."""

    estimand: Estimand  # resolved
    family: Family
    X: Array  # (trials, patterns, 2, columns): each covariate pattern at the two levels
    offset: Array  # (trials, patterns, 2)
    share: Array  # (trials, patterns): of the trial's observations

    @classmethod
    def of(cls, estimand: Estimand, family: Family, rows: Rows) -> "Standardisation":
        """`rows` are those of `side_by_side`."""
        patterns = find_patterns(rows, with_outcome=False)
        count = patterns.total(rows.size)
        paired = patterns.rows.X.reshape(*patterns.rows.X.shape[:2], 2, -1)
        share = count / count.sum(axis=-1, keepdims=True)
        return cls(estimand, family, paired[..., :-1], paired[..., -1], share)

    @classmethod
    def of_design(cls, estimand: Estimand, design: Design, spec: ModelSpec) -> "Standardisation":
        """Standardise over the rows on which the design was built."""
        assert spec.family is not None
        resolved = estimand.resolve(design, spec)
        rows = side_by_side(counterfactual_rows(resolved, design, spec, design.current))
        return cls.of(resolved, spec.family, rows)

    def select(self, trials: Array | slice) -> "Standardisation":
        arrays = (self.X, self.offset, self.share)
        selected = (select_trials(values, trials) for values in arrays)
        return Standardisation(self.estimand, self.family.select(trials), *selected)

    @property
    def mean_design(self) -> tuple[Array, Array]:
        """The averages of X, (trials, 2, columns), and of the offset, (trials, 2)."""
        X = np.sum(self.share[..., None, None] * self.X, axis=1)
        return X, np.sum(self.share[..., None] * self.offset, axis=1)

    @property
    def rows_needed(self) -> Array:
        """The rows of X at which each trial needs a prediction: (trials, 2 · patterns, columns).

        Trials share their patterns, so one that a trial lacks is replaced by its commonest.
        """
        X = np.broadcast_to(self.X, (max(len(self.X), len(self.share)), *self.X.shape[1:]))
        commonest = X[np.arange(len(X)), self.share.argmax(axis=-1), None]
        needed = np.where(self.share[..., None, None] > 0, X, commonest)
        return needed.reshape(len(X), -1, X.shape[-1])

    @property
    def has_linear_means(self) -> bool:
        """Whether the mean outcome is η itself, so that the rows can be averaged beforehand."""
        return self.estimand.of == "mean" and self.family.traits.normal

    def by_level(self, values: Array) -> Array:
        """m(reference) and m(other), (2, trials, draws), from draws (trials, draws, parameters)."""
        p = self.X.shape[-1]
        if self.has_linear_means:
            X, offset = self.mean_design
            return np.moveaxis(values[..., :p] @ X.mT + offset[:, None], -1, 0)
        n_trials, n_draws = max(map(len, (values, self.X, self.share))), values.shape[1]
        n_patterns = self.X.shape[1]
        means = np.empty((2, n_trials, n_draws))
        for trials in blocks(n_trials, n_draws * n_patterns):
            part, trial_values = self.select(trials), select_trials(values, trials)
            for draws in blocks(n_draws, n_patterns):
                coefficients, shape = trial_values[:, draws, :p], trial_values[:, draws, p:]
                for level in (0, 1):
                    eta = coefficients @ part.X[:, :, level].mT + part.offset[:, None, :, level]
                    by_pattern = part.predict(eta, shape)
                    means[level, trials, draws] = (by_pattern @ part.share[..., None])[..., 0]
        return means

    def predict(self, eta: Array, shape: Array) -> Array:
        """The summary s that the estimand averages, for η with shape (trials, draws, patterns)."""
        if self.estimand.of == "mean":
            return self.family.mean(eta)
        return expected_outcome(self.estimand, self.family, self.family.parameters(eta, shape))

    def draws(self, values: Array) -> Array:
        """The estimand at each draw: (trials, draws)."""
        return self.estimand.contrast(*self.by_level(values))

    def has_closed_form(self, posterior: Posterior | Draws) -> bool:
        """Whether this is a difference in means of a Gaussian model under the reference prior."""
        is_linear = self.has_linear_means and not self.estimand.is_ratio
        return is_linear and isinstance(posterior, ExactPosterior)

    def estimate(self, posterior: Posterior, ref_val: float, ci_prob: float) -> Estimate:
        """The posterior summary of the estimand."""
        if self.has_closed_form(posterior):
            assert isinstance(posterior, ExactPosterior)
            X, offset = self.mean_design
            vector, constant = X[:, 1] - X[:, 0], offset[:, 1] - offset[:, 0]
            return posterior.linear_estimate(vector, constant, ref_val, ci_prob)
        draws = posterior.draws
        return weighted_estimate(self.draws(draws.values), draws.weights, ref_val, ci_prob)

    def reaches_zero(self, posterior: Posterior) -> Array:
        """Whether, in each trial, a ratio is undefined because a mean may be 0 or negative."""
        if not (self.has_linear_means and self.estimand.is_ratio):
            return np.zeros(1, dtype=bool)
        return np.any(self.by_level(posterior.draws.values) <= 0, axis=(0, 2))


def follow_up_error(estimand: Estimand, last_time: float) -> ValueError:
    """The error for an estimand whose time is after `last_time`, the end of follow-up."""
    # The suggestion is rounded down, so that it can be used as it is written.
    step = 10.0 ** (np.floor(np.log10(last_time or 1)) - 3)
    latest = last_time if float(f"{last_time:g}") == last_time else last_time // step * step
    return ValueError(
        f"The estimand's `time` of {estimand.time:g} is beyond the follow-up of the current data, "
        f"so it would rest on extrapolation. Give a `time` of at most {latest:g}, in the "
        "units of the outcome."
    )
