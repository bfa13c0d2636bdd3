"""The data that an interim analysis sees, when a real trial's design is simulated (step 1).

A look at a fraction sees that share of each arm. `like` draws the outcomes of the whole trial, and
`Enrolment` reduces them to those at the look: it selects patients, or where rows are totals it
thins their counts. The functions that tell which columns define the arms serve `engine.pilot` too,
which needs them for a generator that a user wrote.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.planning.engine.generate import count_at_fraction

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis

FEW = 10  # the most values of a column, covariate patterns or rows of an arm that count as few
EXPOSURE_PARTS = 2**16  # a look takes a whole number of these equal parts of an exposure


class Exposure(NamedTuple):
    """The column that holds the exposure of each count."""

    name: str
    values: Array
    is_log: bool


@dataclass(frozen=True)
class Enrolment:
    """The order in which a real trial's patients are taken to have entered it.

    A data frame's order is seldom that of entry. So each stratum (each combination of the discrete
    predictors) is assumed to enrol at an even rate, which keeps the strata balanced at every look.
    """

    # These three have one entry for each patient. A binomial row holds several patients.
    row: Array
    rank: Array  # the patient's place in the order of entry to the arm, from 1
    arm_size: Array
    trials_column: str | None  # that of a binomial row's size, if there is one for a look to lower
    exposure: Exposure | None  # if rows are totals of counts, of which a look sees a share each

    @classmethod
    def of(cls, analysis: "Analysis", column: int) -> "Enrolment":
        """`column` is the treatment's position in the design matrix."""
        design, current = analysis.design, analysis.model_data.current
        frame, binomial = design.current, design.usage.binomial

        def group_numbers(names: list[str]) -> Array:
            keys: Any = [frame[name] for name in names] or np.zeros(len(frame))
            return frame.groupby(keys, observed=True).ngroup().to_numpy()

        arm = group_numbers(arm_columns(design, [design.names[column]]))
        stratum = group_numbers(discrete_predictors(design))
        rows_are_totals = analysis.spec.traits.count and (
            has_few_rows(np.exp(current.offset[0]), arm) or np.bincount(stratum).max() == 1
        )
        trials_column = str(binomial[1]) if binomial and binomial[1] in frame else None
        row = np.repeat(np.arange(len(frame)), current.size[0].astype(int) if trials_column else 1)
        by_stratum = pd.Series(row).groupby(stratum[row])
        entry_time = (by_stratum.cumcount() + 0.5) / by_stratum.transform("size")
        by_arm = entry_time.groupby(arm[row])
        return cls(
            row=row,
            rank=by_arm.rank(method="first").to_numpy(),
            arm_size=by_arm.transform("size").to_numpy(),
            trials_column=trials_column,
            exposure=_find_exposure(analysis) if rows_are_totals else None,
        )

    def at(self, look: float, y: Array, seed: int) -> tuple[Array, dict[str, Array], Array]:
        """The data at the fraction `look`, from the final outcomes `y`, (trials, rows).

        It returns the outcomes so far, any column of sizes or exposures with its values so far, and
        a mask of the rows that have entered.
        """
        if self.exposure is not None:
            name, values, is_log = self.exposure
            parts = int(count_at_fraction(EXPOSURE_PARTS, look))
            share = parts / EXPOSURE_PARTS
            values = values + np.log(share) if is_log else values * share
            events = _early_events(y, EXPOSURE_PARTS, parts, [seed], of_patients=False)
            return events, {name: values}, np.ones(len(values), dtype=bool)
        if self.arm_size.max() == 1:
            raise ValueError(
                "A look takes a share of each arm, but here an arm is one row. Give a row for each "
                "patient, a column of trials as in p(y, n), or an exposure as in "
                "offset(log(years))."
            )
        size = np.bincount(self.row)
        has_entered = self.rank <= count_at_fraction(self.arm_size, look)
        enrolled = np.bincount(self.row, has_entered).astype(int)
        y = y.copy()
        for row in np.flatnonzero((enrolled > 0) & (enrolled < size)).tolist():
            y[:, row] = _early_events(
                y[:, row], size[row], enrolled[row], [seed, row], of_patients=True
            )
        return y, {self.trials_column: enrolled} if self.trials_column else {}, enrolled > 0


def _find_exposure(analysis: "Analysis") -> Exposure | None:
    """The column that, when halved or lowered by log 2, halves each mean and changes no term."""
    if analysis.spec.link != "log":
        return None
    design, current = analysis.design, analysis.model_data.current
    for name, column in design.current.items():
        use = design.usage.columns[name]
        if use.outcome or not use.amount:
            continue
        values = column.to_numpy(dtype=float)
        for is_log, halved in ((False, values / 2), (True, values - np.log(2))):
            try:
                rows = design.code(design.current.assign(**{str(name): halved}))
            except ValueError:  # the logarithm of a negative number
                continue
            if np.allclose(rows.offset, current.offset - np.log(2)) and np.all(rows.X == current.X):
                return Exposure(str(name), values, is_log)
    return None


def _early_events(
    events: Array, size: int, first: int, seed: list[int], of_patients: bool
) -> Array:
    """How many of `events` fall in the `first` of `size` patients, or parts of the exposure.

    That count is hypergeometric among patients, and binomial over an exposure. One such draw for
    each look would make two looks at the same trial inconsistent. So the range is bisected down to
    `first`, and each interval splits its events with random numbers that depend only on its ends.
    """
    start, end = 0, int(size)
    before = np.zeros(events.shape)  # the events before `start`
    within = events.astype(np.int64)  # those from `start` to `end`
    while start < first < end:
        rng = np.random.default_rng([*seed, start, end])
        middle = (start + end) // 2
        if of_patients:
            in_first_half = rng.hypergeometric(within, end - start - within, middle - start)
        else:
            in_first_half = rng.binomial(within, 0.5)
        if first < middle:
            within = in_first_half
            end = middle
        else:
            before = before + in_first_half
            within = within - in_first_half
            start = middle
    return before + within if first == end else before


def arm_columns(
    design: Design, coefficients: Iterable[str], columns: Iterable[str] = ()
) -> list[str]:
    """The discrete predictors that define the arms which these coefficients and columns compare."""
    frame = design.current
    term_names = {name.partition("[")[0] for name in coefficients}
    used = set(columns)
    for term in design.regressions[0].common:
        if term.name.partition("[")[0] in term_names:
            for part in term.parts:
                used.update(part.call.basis if part.call else [part.name])
    discrete = discrete_predictors(design)
    # Several arms may be coded as columns of 0 and 1, no two of which are 1 together.
    indicators = {name: frame[name] == 1 for name in discrete if frame[name].isin([0, 1]).all()}
    other_arms = {
        name
        for name in indicators
        for arm in used & set(indicators)
        if not (indicators[name] & indicators[arm]).any()
    }
    return sorted((used | other_arms) & set(discrete))


def discrete_predictors(design: Design) -> list[str]:
    """The predictors that have at most `FEW` distinct values in the current data."""
    frame, uses = design.current, design.usage.columns
    predictors = (name for name in frame if uses[name].predictor and not uses[name].amount)
    return [name for name in predictors if frame[name].nunique() <= FEW]


def has_few_rows(exposure: Array, arm: Array) -> bool:
    """Whether the effective number of rows, (Σ exposure)² / Σ exposure², is few in some arm."""
    return bool(np.any(np.bincount(arm, exposure) ** 2 <= FEW * np.bincount(arm, exposure**2)))
