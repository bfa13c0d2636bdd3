"""The generator that completes a trial which is under way, for its predictive probability.

Each completed trial starts with the data so far. One draw of the parameters from the present
posterior then gives the outcomes of the patients to come. For a time to event it also gives a time
to each censored patient, from the distribution of those who have survived that long:

    S(T) = S(censoring time) · U,        U uniform on (0, 1).

`Remaining` holds the patients to come, and `Completion` draws their outcomes. The completed trial
is written as a data frame, and is then analysed like any other simulated trial.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data.new_data import conform
from bambi_ppdcpp.data.source import as_frame, find, matches
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.terms import append_rows
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.distributions import Parameters
from bambi_ppdcpp.messages import check_integer, listing, warn
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.generators.interim import discrete_predictors, has_few_rows
from bambi_ppdcpp.planning.generators.inverse_response import InverseResponse
from bambi_ppdcpp.planning.scenarios import Scenario
from bambi_ppdcpp.posterior.engine import Posterior, draw_independently

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis

LABEL = "`remaining`"


@dataclass(frozen=True)
class Remaining:
    """The patients to come, as rows of a frame whose first rows are the current data.

    The patients come in strata. A stratum has a fixed number of them, and each has the covariates
    of one of the stratum's rows. If it has several rows, they are drawn afresh for every trial.
    """

    frame: pd.DataFrame  # the columns other than the outcome: the current rows, and then any new
    rows: Rows  # the same, coded. The outcomes of the new rows are placeholders
    strata: Sequence[tuple[Array, int]]  # the positions of each one's rows, and its patients
    # The column of a binomial row's size. If there is one, a patient joins a row, as a total is
    # updated. Otherwise each patient is one more row.
    trials_column: str | None

    @classmethod
    def of(
        cls, analysis: "Analysis", fixed: pd.DataFrame, remaining: Any, arms: Sequence[str]
    ) -> "Remaining":
        """`fixed` holds the current columns that the analysis needs, apart from the outcome."""
        design = analysis.design
        binomial = design.usage.binomial
        trials_column = str(binomial[1]) if binomial and binomial[1] in fixed else None
        if isinstance(remaining, Integral | float):
            check_integer("remaining", remaining, 0)
            strata = _allocate(analysis, fixed, int(remaining), arms, trials_column)
            return cls(fixed, _code(design, fixed), strata, trials_column)

        new = _read(design, fixed, as_frame(remaining, LABEL), trials_column)
        frame = append_rows(fixed, new)
        sizes = new[trials_column].to_numpy() if trials_column else np.ones(len(new), dtype=int)
        # Patients with the same covariates share the first row that has them.
        pattern = _group_numbers(frame, [name for name in frame if name != trials_column])
        first_row = np.unique(pattern, return_index=True)[1][pattern]
        patients = np.bincount(first_row[len(fixed) :], sizes, len(frame)).astype(int)
        kept = (np.arange(len(frame)) < len(fixed)) | (patients > 0)
        frame, patients = frame[kept].reset_index(drop=True), patients[kept]
        strata = [(np.array([row]), int(patients[row])) for row in np.flatnonzero(patients)]
        return cls(frame, _code(design, frame), strata, trials_column)

    @property
    def is_fixed(self) -> bool:
        """Whether every trial has the same patients."""
        return all(len(rows) == 1 for rows, _ in self.strata)

    @property
    def patients(self) -> Array:
        """The number in each stratum."""
        return np.array([count for _, count in self.strata], dtype=int)

    def draw(self, rng: np.random.Generator, n_trials: int) -> Array:
        """The row of each patient, stratum after stratum: (trials or 1, patients)."""
        n_trials = 1 if self.is_fixed else n_trials
        by_stratum = [np.empty((n_trials, 0), dtype=int)]
        for rows, count in self.strata:
            size = self.rows.size[0, rows]
            by_stratum.append(rng.choice(rows, (n_trials, count), p=size / size.sum()))
        return np.concatenate(by_stratum, axis=1)


def _group_numbers(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """Each row's combination of these columns, numbered in their sorted order."""
    keys: Any = [frame[name] for name in names] or np.zeros(len(frame))
    return frame.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()


def _allocate(
    analysis: "Analysis",
    fixed: pd.DataFrame,
    patients: int,
    arms: Sequence[str],
    trials_column: str | None,
) -> list[tuple[Array, int]]:
    """Share a number of patients among the current strata, in proportion to their sizes.

    A stratum is a combination of the discrete predictors. The running total is rounded, with the
    strata in the order of their arms, so that each arm gets its share to within one patient.
    """
    current = analysis.model_data.current
    others = [name for name in discrete_predictors(analysis.design) if name not in arms]
    stratum = _group_numbers(fixed, [*arms, *others])
    has_exposure = analysis.spec.traits.count and current.offset.any()
    if (has_exposure and has_few_rows(np.exp(current.offset[0]), _group_numbers(fixed, arms))) or (
        trials_column is None and current.size.max() > 1
    ):
        raise ValueError(
            "The current rows may be totals, so they do not show what one more patient is. Give "
            "`remaining` as a frame of the rows to come, with any exposure."
        )
    size = np.bincount(stratum, current.size[0])
    counts = np.diff(np.floor(patients * np.cumsum(size) / size.sum() + 0.5), prepend=0)
    pattern = _group_numbers(fixed, [name for name in fixed if name != trials_column])
    strata = []
    for number in np.flatnonzero(counts):
        rows = np.flatnonzero(stratum == number)
        strata.append((rows if np.ptp(pattern[rows]) else rows[:1], int(counts[number])))
    return strata


def _read(
    design: Design, fixed: pd.DataFrame, table: pd.DataFrame, trials_column: str | None
) -> pd.DataFrame:
    """The user's frame of patients, with the columns, types and levels of `fixed`."""
    uses = design.usage.columns
    outcomes = [key for name in design.current if name not in fixed for key in matches(name, table)]
    if table[outcomes].notna().any(axis=None):
        warn(
            f"`remaining` has values of {listing(outcomes)}, which were ignored, since its "
            "outcomes are predicted. Drop them, or add those patients to the model's current data."
        )
    if trials_column and not matches(trials_column, table):  # each row is then one patient
        table = table.assign(**{trials_column: 1})
    for name in fixed:
        if not matches(name, table):
            raise ValueError(
                f"Column {name!r} is missing from `remaining`, and the analysis needs it for each "
                f"patient to come. The columns needed are {listing(fixed, 20)}. Add it, or give "
                "`remaining` as a number, to draw the patients from the current rows."
            )
    in_formula = [name for name in fixed if name in design.current]
    new = table.reset_index(drop=True)
    if in_formula:
        new = conform(design.usage, design.current[in_formula], new, LABEL)
    new = pd.DataFrame({name: new[find(name, new, LABEL, uses)] for name in fixed}, new.index)
    if trials_column and not np.all((new[trials_column] >= 1) & (new[trials_column] % 1 == 0)):
        raise ValueError(
            f"Column {trials_column!r} in `remaining` is the number of patients to come in each "
            "row, so it must hold whole numbers of 1 or more. Correct it."
        )
    return new


def _code(design: Design, frame: pd.DataFrame) -> Rows:
    """The rows of a frame that lacks the outcome. The first current outcome stands in for it."""
    first = design.current.iloc[np.zeros(len(frame), dtype=int)].reset_index(drop=True)
    complete = first.assign(**{name: frame[name].array for name in first if name in frame})
    if design.usage.binomial:  # 0 successes suit any number of trials
        complete[design.usage.binomial[0]] = 0
    return design.rows(complete, LABEL)


@dataclass(frozen=True, eq=False)
class Completion(TrialGenerator):
    """Draws the final data of a trial, given its data so far."""

    family: Family
    posterior: Posterior  # given the data so far
    current: Rows
    remaining: Remaining
    inverse_response: InverseResponse
    events: int | None  # at which a survival trial ends

    def __call__(self, rng: np.random.Generator, n_trials: int, **scenario: Any) -> dict[str, Any]:
        draws = draw_independently(self.posterior, rng, n_trials).values
        row = self.remaining.draw(rng, n_trials)
        uniform = rng.uniform(1e-16, 1, (n_trials, row.shape[1]))
        parameters = self.parameters(draws, row)
        if self.remaining.trials_column is None and self.current.size.max() > 1:
            y = stats.binom.ppf(uniform, self.remaining.rows.size[0, row], parameters["p"][0])
        else:
            y = self.family.ppf(parameters, uniform[None])[0]
        if self.events is None:
            return self.table(row, y)
        return self._followed_on(rng, draws, row, y)

    def check(self, settings: Scenario) -> None:
        """There are no settings."""

    def parameters(self, draws: Array, row: Array) -> Parameters:
        """The outcome's distribution at each draw, for the rows (draws or 1, patients)."""
        rows = self.remaining.rows
        p = rows.X.shape[-1]
        eta = draws[:, :p] @ rows.X[0].T + rows.offset
        return self.family.parameters(np.take_along_axis(eta, row, 1)[None], draws[None, :, p:])

    def table(self, row: Array, y: Array) -> dict[str, Any]:
        """The final data, if the patients in these rows have the outcomes `y`."""
        n_trials, trials_column = len(y), self.remaining.trials_column
        if trials_column is None:
            outcomes = np.hstack([self.current.y.repeat(n_trials, axis=0), y])
            return self._columns(self._after_current(row), outcomes, np.zeros(outcomes.shape, bool))
        n_rows = len(self.remaining.frame)
        cell = (row + n_rows * np.arange(n_trials)[:, None]).ravel()

        def updated(so_far: Array, added: Array) -> Array:
            totals = np.bincount(cell, added.ravel(), n_trials * n_rows).reshape(n_trials, n_rows)
            return totals + np.pad(so_far[0], (0, n_rows - so_far.shape[1]))

        successes = updated(self.current.y, y)
        columns = self._columns(np.arange(n_rows)[None], successes, np.zeros(successes.shape, bool))
        return columns | {trials_column: updated(self.current.size, np.ones(y.shape))}

    def _followed_on(
        self, rng: np.random.Generator, draws: Array, row: Array, new_times: Array
    ) -> dict[str, Any]:
        """The data at the final number of events. The patients to come all enter now."""
        assert self.events is not None
        n_trials, n_current = len(draws), len(self.current)
        parameters = self.parameters(draws, np.arange(n_current)[None])
        survived = self.family.sf(parameters, self.current.y[None])
        survival = np.clip(survived * rng.random((n_trials, n_current)), 1e-16, 1 - 1e-16)
        times = np.hstack([self.family.ppf(parameters, 1 - survival)[0], new_times])

        time_so_far = np.pad(self.current.y, [(0, 0), (0, row.shape[1])])
        at_risk = np.r_[self.current.censoring[0] > 0, np.ones(row.shape[1], dtype=bool)]
        wait = np.where(at_risk, np.maximum(times - time_so_far, 1e-12 * time_so_far), 0)
        # Those who have had their event have no wait, so they are counted first.
        final_wait = np.sort(wait, axis=-1)[:, self.events - 1, None]
        y = time_so_far + np.minimum(wait, final_wait)
        return self._columns(self._after_current(row), y, wait > final_wait)

    def _after_current(self, row: Array) -> Array:
        current = np.arange(len(self.current))
        return np.hstack([np.tile(current, (len(row), 1)), row])

    def _columns(self, row: Array, y: Array, censored: Array) -> dict[str, Any]:
        """The data columns of trials that have these rows of the frame, and these outcomes."""
        shape = row.shape if len(row) > 1 else row.shape[1:]
        fixed: Mapping[str, Any] = {
            str(name): _values(column).take(row.ravel()).reshape(shape)
            for name, column in self.remaining.frame.items()
        }
        return replace(self.inverse_response, fixed_columns=fixed).columns(y, censored)


def _values(column: pd.Series) -> Any:
    return column.array if column.dtype == "category" else column.to_numpy()
