"""The case weights of one analysis, and the covariate balance that they achieve.

Balance is measured by each covariate's standardised mean difference,

    (current mean − historical mean) / √((current variance + historical variance) / 2)

before and after the historical mean is weighted. The variances are unweighted both times, so that
only the numerator changes. `case_weights` fills in the records here, and they are saved in the
`borrowing` group.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data import cells

# A standardised difference above this counts as imbalance.
BALANCED = 0.1


@dataclass(frozen=True)
class StudyWeights:
    """One historical study's case weights, with their diagnostics and warnings."""

    method: str  # where the weights came from, in words; "none" if the study has none
    weight: Array  # of each row that is kept
    effective_size: float  # Kish's, (Σw)² / Σw²
    # Each covariate's standardised mean difference, before and after weighting.
    differences: Mapping[str, tuple[float, float]]
    notes: list[str] = field(default_factory=list)
    # Only with a propensity score: each row's probability of being current, and the rows trimmed.
    current_score: Array | float = np.nan
    historical_score: Array | float = np.nan
    n_trimmed: int = 0


@dataclass(frozen=True)
class CaseWeighting:
    """Every study's case weights. It is empty if the model has none."""

    studies: Mapping[str, StudyWeights] = field(default_factory=dict)
    n_current: int = 0

    def attach(self, studies: Mapping[str, Rows]) -> dict[str, Rows]:
        """The rows, with `extra["case_weight"]` where a study has weights."""
        weighted = {
            name: studies[name].with_extra(case_weight=study.weight[None])
            for name, study in self.studies.items()
            if study.method != "none"
        }
        return {**studies, **weighted}

    def with_notes(self, notes: Mapping[str, list[str]]) -> dict[str, list[str]]:
        """Each study's warnings, followed by those about its weights."""
        weight_notes = {name: study.notes for name, study in self.studies.items()}
        return {
            name: list(dict.fromkeys([*notes[name], *weight_notes.get(name, [])])) for name in notes
        }

    def variables(self) -> dict[str, Any]:
        """The variables that case weights add to the `borrowing` group, for `Dataset.assign`."""
        if not self.studies:
            return {}
        studies = list(self.studies.values())
        names = list(dict.fromkeys(name for s in studies for name in s.differences))
        names = names or ["(none)"]  # netCDF takes a dimension of length 0 for an unlimited one
        pairs = [[s.differences.get(name, (np.nan, np.nan)) for name in names] for s in studies]
        table = np.reshape(pairs, (len(studies), len(names), 2))
        current = [np.broadcast_to(s.current_score, self.n_current) for s in studies]
        historical = [np.broadcast_to(s.historical_score, len(s.weight)) for s in studies]
        return {
            "case_weight_method": ("study", [s.method for s in studies]),
            "effective_size": ("study", [s.effective_size for s in studies]),
            "n_trimmed": ("study", [s.n_trimmed for s in studies]),
            "propensity_current": (("study", "current_obs"), np.stack(current)),
            "propensity_historical": ("historical_obs", np.concatenate(historical)),
            "balance_covariate": names,
            "difference_before": (("study", "balance_covariate"), table[..., 0]),
            "difference_after": (("study", "balance_covariate"), table[..., 1]),
        }


def standardised_differences(
    both: pd.DataFrame, factors: set[str], count: Array, weight: Array
) -> dict[str, tuple[float, float]]:
    """Each covariate's standardised mean difference, before and after weighting.

    `both` holds the current rows and then the historical ones, and `count` the number of
    observations in each. `weight` is for the historical rows alone. The columns in `factors` are
    treated as factors even if they hold numbers.
    """
    n = len(both) - len(weight)
    differences = {}
    for name, values in _covariates(both, factors):
        current_mean, current_variance = _mean_and_variance(values[:n], count[:n])
        study_mean, study_variance = _mean_and_variance(values[n:], count[n:])
        weighted_mean = np.average(values[n:], weights=count[n:] * weight)
        if np.ptp(values) == 0:
            differences[name] = 0.0, 0.0
            continue
        pooled_sd = np.sqrt((current_variance + study_variance) / 2)
        with np.errstate(divide="ignore"):
            before, after = (current_mean - np.array([study_mean, weighted_mean])) / pooled_sd
        differences[name] = float(before), float(after)
    return differences


def _mean_and_variance(values: Array, count: Array) -> tuple[float, float]:
    mean = np.average(values, weights=count)
    # Counts that sum to under 2 are not frequencies, and get no Bessel correction.
    total = count.sum() - 1 if count.sum() >= 2 else count.sum()
    return float(mean), float(count @ (values - mean) ** 2 / total)


def _covariates(both: pd.DataFrame, factors: set[str]) -> Iterator[tuple[str, Array]]:
    """Each numeric column, and an indicator for each level of a factor (one, if it has two)."""
    for name, column in both.items():
        if cells.is_numbers(column) and name not in factors:
            yield str(name), column.to_numpy(dtype=float)
        elif column.dtype.kind in "mM":
            yield str(name), (column - column.min()).dt.total_seconds().to_numpy()
        else:
            column = column.astype("category")
            levels = column.cat.categories
            for level in levels[1:] if len(levels) == 2 else levels:
                yield f"{name}[{level}]", (column == level).to_numpy(dtype=float)
