"""Propensity score weights, which make a historical study resemble the current patients.

The score e(x) is the probability that a patient with covariates x is in the current data and not in
the study. A historical row is weighted by its odds, e(x) / (1 − e(x)), which targets the current
population, as the weights for an average effect on the treated do.

`Propensity` holds the user's settings, `PropensityModel` builds the design and fits the score (by
`logistic`), and `odds_weights` trims and scales the odds.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import formulae
import numpy as np
import pandas as pd
from formulae.environment import Environment

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.checks import check_finite, check_identifiers
from bambi_ppdcpp.data.frames import Aligned, align
from bambi_ppdcpp.data.source import plain
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import read_formula
from bambi_ppdcpp.design.terms import append_rows
from bambi_ppdcpp.messages import check_choice, check_number, describe_study, listing
from bambi_ppdcpp.weighting.logistic import log_odds

# A placeholder for the left side of the score's formula, which no real column should be called.
OUTCOME = "is__current"


@dataclass(frozen=True)
class Propensity:
    """Propensity score weights for external controls. Pass it as `case_weights`.

    It weights a historical study's rows so that their covariates resemble the current patients'.
    For each study, a logistic regression of "is current" is fitted to all the current rows and the
    study's. It never sees the outcome, and may use columns that the model does not. A historical
    row's weight is its odds of being current.

    Parameters
    ----------
    formula : str
        The right side of a formula of baseline covariates, such as "bs(age, df=4) + sex + stage".
        It cannot hold the outcome, the treatment, an offset or a group-specific term.
    scale : {"kish", "odds"}, default "kish"
        "kish" scales the weights to sum to their effective size, (Σw)² / Σw². "odds" leaves them
        to sum to about the size of the current data, which can be more than the history holds.
    trim : float or (float, float), optional
        Give a weight of 0 to the rows whose score lies outside these quantiles of the study's
        own scores. One number q stands for (q, 1 − q).

    See Also
    --------
    balance : The standardised mean differences before and after weighting.
    plot_balance : A plot of the balance.
    PowerPriorModel : Takes this object as `case_weights`.

    Notes
    -----
    With eᵢ the fitted probability that row i is current, its weight is

        wᵢ = c · eᵢ / (1 − eᵢ)

    where c is 1 for `scale="odds"`, and otherwise makes Σw equal to Kish's effective sample size.
    The row's log-likelihood is multiplied by αᵢ · wᵢ. The weights are treated as known, and they
    adjust only for the covariates in the formula. If a term separates the two sources, the score
    has no maximum-likelihood fit, and the model raises an error that names the term.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, Propensity, datasets
    >>> matched = Propensity("sex + age")
    >>> model = PowerPriorModel("y ~ vaccine", *datasets.vaccine_trial(), case_weights=matched)
    """

    formula: str
    scale: Literal["kish", "odds"] = "kish"
    trim: float | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise TypeError(f"`formula` must be text, such as 'age + sex', not {self.formula!r}.")
        if self.formula.rpartition("~")[0].strip() or not self.terms:
            raise ValueError(
                f"The score's formula is a right side alone, such as 'age + sex', not "
                f"{self.formula!r}. Its outcome is always whether a row is current."
            )
        check_choice("scale", self.scale, ("kish", "odds"))
        if self.trim is None:
            return
        if np.ndim(self.trim) == 0:
            check_number("trim", self.trim, 0, 0.5, from_low=True)
            return
        pair = np.asarray(self.trim)
        if pair.shape != (2,) or pair.dtype.kind not in "if" or not 0 <= pair[0] < pair[1] <= 1:
            raise ValueError(
                f"`trim` must be two increasing quantiles from 0 to 1, such as (0.01, 0.99), or "
                f"one share to drop at each end, not {self.trim!r}."
            )
        object.__setattr__(self, "trim", tuple(pair.tolist()))

    @property
    def terms(self) -> str:
        """The formula without any leading "~"."""
        return self.formula.rpartition("~")[2].strip()

    def __repr__(self) -> str:
        scale = "" if self.scale == "kish" else f", scale={self.scale!r}"
        trim = "" if self.trim is None else f", trim={self.trim!r}"
        return f"Propensity({self.formula!r}{scale}{trim})"


@dataclass(frozen=True, eq=False)
class PropensityModel:
    """The logistic regression that a `Propensity` describes, with its formula parsed."""

    settings: Propensity
    usage: FormulaUsage

    @classmethod
    def read(
        cls, settings: Propensity, model: FormulaUsage, categorical: Any, extra_namespace: Any
    ) -> "PropensityModel":
        """Parse and check the score's formula. `model` describes the outcome model's formula."""
        formula = f"{OUTCOME} ~ {settings.terms}"
        try:
            usage = read_formula(formula, "bernoulli", categorical, extra_namespace)
        except ValueError as error:
            raise ValueError(str(error).replace(f"{OUTCOME} ~ ", "")) from error
        del usage.columns[OUTCOME]
        for use in usage.columns.values():
            if plain(use.name) in outcome_names(model):
                raise ValueError(
                    f"The score's formula {settings.terms!r} uses {use.name!r}, which is part of "
                    "the outcome. Weights that see the outcome bias the effect, and hide a "
                    "conflict. Use only what was known of a patient before treatment."
                )
            if use.grouping or use.amount:
                raise ValueError(
                    f"The score's formula cannot hold an offset or a group-specific term. Write "
                    f"{use.name!r} as an ordinary term."
                )
            # Let alignment accept a level that only one source has, as it does for a grouping
            # factor. Such a level is separation, which `fit` reports with a better message.
            use.group_only = True
        if not usage.columns:
            raise ValueError(f"The score's formula {settings.terms!r} names no column. Add one.")
        return cls(settings, usage)

    def align(self, current: pd.DataFrame, study: pd.DataFrame, name: str) -> Aligned:
        """Align the score's columns, with the same repairs and checks as the outcome model's."""
        return align(self.usage, current, {name: study}, False)

    def design(self, both: pd.DataFrame, label: str) -> tuple[Array, list[str]]:
        """The design matrix without its intercept, (rows, columns), and the term of each column.

        `both` holds the current rows and the study's, so a spline's knots depend on both.
        """
        env = Environment([self.usage.namespace])
        try:
            with np.errstate(all="ignore"):
                common = formulae.design_matrices(self.settings.terms, both, env=env).common
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"The score's formula {self.settings.terms!r} cannot be evaluated on the current "
                f"data and {label}: {error}"
            ) from error
        terms = [name for name, span in common.slices.items() for _ in range(span.start, span.stop)]
        start = terms.count("Intercept")  # formulae puts it first
        X = np.asarray(common.design_matrix, dtype=float)[:, start:]
        check_finite(X, terms[start:], f"the current data and {label}")
        return X, terms[start:]

    def fit(self, aligned: Aligned, count: Array, notes: list[str]) -> Array:
        """The fitted log odds of the current rows and then the study's, (rows,).

        Separation raises a ValueError. It quotes `notes`, since other units may be the cause.
        """
        ((name, study),) = aligned.studies.items()
        both, label = append_rows(aligned.current.frame, study.frame), describe_study(name)
        factors = {k: replace(use, group_only=False) for k, use in self.usage.columns.items()}
        check_identifiers(replace(self.usage, columns=factors), both)
        X, terms = self.design(both, label)
        is_current = np.arange(len(both)) < len(aligned.current.frame)
        eta, failed = log_odds(X[None], is_current, count[None])
        if failed.item():
            culprits = _separating_terms(X, terms, is_current, count)
            names = [
                name
                for term, columns, _ in self.usage.terms
                if term in culprits
                for name in columns
            ]
            notes = [
                *_unshared_level_notes(both[list(dict.fromkeys(names))], is_current, label),
                *notes,
            ]
            raise ValueError(
                f"The score cannot be fitted, because of separation: {listing(culprits, 10)} "
                f"alone tells some rows of the current data or of {label} from all rows of the "
                f"other, so nothing there can stand for them. {' '.join([*notes, ''])}Drop the "
                "rows that have no counterpart, merge levels, give a spline fewer degrees of "
                "freedom, or leave the term out. The treatment never belongs in the score."
            )
        return eta[0]


def outcome_names(model: FormulaUsage) -> set[str]:
    """The columns in the outcome model's response, in the form in which names are compared."""
    return {plain(use.name) for use in model.columns.values() if use.outcome}


def _separating_terms(X: Array, terms: list[str], is_current: Array, count: Array) -> list[str]:
    """A minimal set of terms that still separates the sources, by backward elimination."""
    needed = list(dict.fromkeys(terms))
    for term in needed[::-1]:
        others = np.isin(terms, needed) & (np.array(terms) != term)
        if others.any() and log_odds(X[None, :, others], is_current, count[None])[1].item():
            needed.remove(term)
    return needed


def _unshared_level_notes(both: pd.DataFrame, is_current: Array, label: str) -> list[str]:
    """A sentence for each column with levels that only one source has."""
    notes = []
    for name, column in both.items():
        if cells.is_numbers(column) and column.nunique() > cells.MAX_CODES:
            continue
        in_current, in_study = set(column[is_current].unique()), set(column[~is_current].unique())
        for unshared, side in (
            (in_current - in_study, "the current data"),
            (in_study - in_current, label),
        ):
            if unshared:
                notes.append(f"Column {name!r} has {listing(sorted(unshared))} only in {side}.")
    return notes


def odds_weights(settings: Propensity, eta: Array, count: Array) -> tuple[Array, Array]:
    """The weights of historical rows with the log odds `eta`, and a mask of those trimmed.

    Every array is (trials, rows). `count` is the number of observations in a row.
    """
    trimmed = np.zeros(eta.shape, dtype=bool)
    if (trim := settings.trim) is not None:
        low, high = trim if isinstance(trim, tuple) else (trim, 1 - trim)
        trimmed = _outside_quantiles(eta, count, low, high) & (count > 0)
    weight = np.exp(np.where(trimmed | (count == 0), -np.inf, eta))
    if settings.scale == "kish":
        total = np.sum(count * weight, axis=-1)
        weight *= (effective_size(weight, count) / np.where(total > 0, total, 1))[:, None]
    return weight, trimmed


def effective_size(weight: Array, count: Array) -> Array:
    """Kish's effective sample size (Σw)² / Σw², in which each row counts `count` times."""
    squares = np.sum(count * weight**2, axis=-1)
    return np.sum(count * weight, axis=-1) ** 2 / np.where(squares > 0, squares, 1)


def _outside_quantiles(eta: Array, count: Array, low: float, high: float) -> Array:
    """A mask of the rows whose `eta` is below the quantile `low` or above the quantile `high`.

    The quantiles are those of `np.quantile` over observations, so aggregating rows changes nothing.
    """
    order = np.argsort(eta, axis=-1)
    ordered = np.take_along_axis(eta, order, axis=-1)
    cumulative = np.cumsum(np.take_along_axis(count, order, axis=-1), axis=-1)
    last_rank = np.maximum(cumulative[:, -1:] - 1, 0)

    def at_rank(rank: Array) -> Array:
        position = np.minimum(np.sum(cumulative <= rank, axis=-1, keepdims=True), eta.shape[1] - 1)
        return np.take_along_axis(ordered, position, axis=-1)

    # The tolerances keep rounding from moving a rank, or from separating rows that are tied.
    below = (eta < at_rank(np.ceil(last_rank * low - 1e-9)) - 1e-9) & (low > 0)
    above = (eta > at_rank(np.floor(last_rank * high + 1e-9)) + 1e-9) & (high < 1)
    return below | above
