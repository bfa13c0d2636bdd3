"""The propensity score's formula: its columns, its design, and its fit."""

from dataclasses import dataclass, replace
from typing import Any

import formulae
import numpy as np
import pandas as pd
from formulae.environment import Environment

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.checks import check_finite, check_identifiers
from bambi_ppdcpp.data.finding import plain
from bambi_ppdcpp.data.frames import Aligned, align
from bambi_ppdcpp.data.uses import Usage
from bambi_ppdcpp.design import read_formula
from bambi_ppdcpp.design.terms import below
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.weighting.logistic import log_odds
from bambi_ppdcpp.weighting.propensity import Propensity

OUTCOME = "is__current"


@dataclass(frozen=True, eq=False)
class Score:
    """A `Propensity` whose formula has been read."""

    settings: Propensity
    usage: Usage

    @classmethod
    def read(
        cls, settings: Propensity, model: Usage, categorical: Any, extra_namespace: Any
    ) -> "Score":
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
            # A level or a constant on one side only is separation, which has its own error.
            use.group_only = True
        if not usage.columns:
            raise ValueError(f"The score's formula {settings.terms!r} names no column. Add one.")
        return cls(settings, usage)

    def align(self, current: pd.DataFrame, study: pd.DataFrame, name: str) -> Aligned:
        """The score's columns, with the repairs and checks that the model's get."""
        return align(self.usage, current, {name: study}, False)

    def design(self, both: pd.DataFrame, label: str) -> tuple[Array, list[str]]:
        """The columns without the intercept, and the term of each. Knots rest on both sources."""
        env = Environment([self.usage.namespace])
        try:
            with np.errstate(all="ignore"):
                common = formulae.design_matrices(self.settings.terms, both, env=env).common
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"The score's formula {self.settings.terms!r} cannot be evaluated on the current "
                f"data and {label}: {error}"
            ) from error
        terms = [name for name, own in common.slices.items() for _ in range(own.start, own.stop)]
        start = terms.count("Intercept")  # formulae puts it first
        X = np.asarray(common.design_matrix, dtype=float)[:, start:]
        check_finite(X, terms[start:], f"the current data and {label}")
        return X, terms[start:]

    def fit(self, aligned: Aligned, count: Array, notes: list[str]) -> Array:
        """The log odds of the current rows and then the study's. `notes` may explain a failure."""
        ((name, study),) = aligned.studies.items()
        both, label = below(aligned.current.frame, study.frame), describe_study(name)
        factors = {k: replace(use, group_only=False) for k, use in self.usage.columns.items()}
        check_identifiers(replace(self.usage, columns=factors), both)
        X, terms = self.design(both, label)
        is_current = np.arange(len(both)) < len(aligned.current.frame)
        eta, failed = log_odds(X[None], is_current, count[None])
        if failed.item():
            culprits = _separating(X, terms, is_current, count)
            names = [n for term, own, _ in self.usage.terms if term in culprits for n in own]
            notes = [*_one_sided(both[list(dict.fromkeys(names))], is_current, label), *notes]
            raise ValueError(
                f"The score cannot be fitted, because of separation: {listing(culprits, 10)} "
                f"alone tells some rows of the current data or of {label} from all rows of the "
                f"other, so nothing there can stand for them. {' '.join([*notes, ''])}Drop the "
                "rows that have no counterpart, merge levels, give a spline fewer degrees of "
                "freedom, or leave the term out. The treatment never belongs in the score."
            )
        return eta[0]


def outcome_names(model: Usage) -> set[str]:
    return {plain(use.name) for use in model.columns.values() if use.outcome}


def _separating(X: Array, terms: list[str], is_current: Array, count: Array) -> list[str]:
    """Terms that separate the sources together, none of which can be spared."""
    needed = list(dict.fromkeys(terms))
    for term in needed[::-1]:
        others = np.isin(terms, needed) & (np.array(terms) != term)
        if others.any() and log_odds(X[None, :, others], is_current, count[None])[1].item():
            needed.remove(term)
    return needed


def _one_sided(both: pd.DataFrame, is_current: Array, label: str) -> list[str]:
    """The levels that only one source has."""
    notes = []
    for name, column in both.items():
        if cells.is_numbers(column) and column.nunique() > cells.MAX_CODES:
            continue
        now, past = set(column[is_current].unique()), set(column[~is_current].unique())
        for own, side in ((now - past, "the current data"), (past - now, label)):
            if own:
                notes.append(f"Column {name!r} has {listing(sorted(own))} only in {side}.")
    return notes
