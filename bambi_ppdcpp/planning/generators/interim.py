"""The arms of a trial, and the part of a real trial's patients or exposure that a look sees."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.planning.engine.generate import share_of

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis


FEW = 10  # values of a column, or kinds of row
STEPS = 2**16  # a look takes a whole number of these parts of an exposure


def arm_columns(design: Design, coefficients: Iterable[str]) -> list[str]:
    """The columns of few values that lie behind these coefficients."""
    frame, named = design.current, {name.partition("[")[0] for name in coefficients}
    behind: set[str] = set()
    for term in design.regressions[0].common:
        if term.name.partition("[")[0] in named:
            for part in term.parts:
                behind.update(part.call.basis if part.call else [part.name])
    few = few_valued(design)
    # Arms may be coded as columns of 0 and 1, no two of which are 1 together.
    flags = {name: frame[name] == 1 for name in few if frame[name].isin([0, 1]).all()}
    siblings = {k for k in flags for j in behind & set(flags) if not (flags[k] & flags[j]).any()}
    return sorted((behind | siblings) & set(few))


def few_valued(design: Design) -> list[str]:
    frame, uses = design.current, design.usage.columns
    predictors = (name for name in frame if uses[name].predictor and not uses[name].amount)
    return [name for name in predictors if frame[name].nunique() <= FEW]


def has_few_rows(amount: Array, arm: Array) -> bool:
    """Whether a few rows hold most of the exposure of some arm."""
    return bool(np.any(np.bincount(arm, amount) ** 2 <= FEW * np.bincount(arm, amount**2)))


@dataclass(frozen=True)
class Enrolment:
    """A frame's order is seldom that of entry, so each stratum is taken to enrol evenly."""

    row: Array  # of each patient; a binomial row holds several
    rank: Array  # the patient's place in the order of entry to the arm
    arm_size: Array
    trials: str | None  # the column of a binomial total's size, where a look can lower it
    # For totals of counts: the column of their exposure, its values, and whether it is a logarithm.
    exposure: tuple[str, Array, bool] | None

    @classmethod
    def of(cls, analysis: "Analysis", column: int) -> "Enrolment":
        design, current = analysis.design, analysis.model_data.current
        frame, binomial = design.current, design.usage.binomial

        def groups(names: list[str]) -> Array:
            keys: Any = [frame[name] for name in names] or np.zeros(len(frame))
            return frame.groupby(keys, observed=True).ngroup().to_numpy()

        arm = groups(arm_columns(design, [design.names[column]]))
        stratum = groups(few_valued(design))
        counts = analysis.spec.traits.count
        totals = counts and (
            has_few_rows(np.exp(current.offset[0]), arm) or np.bincount(stratum).max() == 1
        )
        trials = binomial[1] if binomial and binomial[1] in frame else None
        row = np.repeat(np.arange(len(frame)), current.size[0].astype(int) if trials else 1)
        strata = pd.Series(row).groupby(stratum[row])
        entry = ((strata.cumcount() + 0.5) / strata.transform("size")).groupby(arm[row])
        rank, size = entry.rank(method="first").to_numpy(), entry.transform("size").to_numpy()
        exposure = _exposure(analysis) if totals else None
        return cls(row, rank, size, None if trials is None else str(trials), exposure)

    def at(self, look: float, y: Array, seed: int) -> tuple[Array, dict[str, Array], Array]:
        """The outcomes so far, the sizes or exposures so far, and the rows that have entered."""
        if self.exposure is not None:
            name, values, logged = self.exposure
            steps = int(share_of(STEPS, look))
            values = values + np.log(steps / STEPS) if logged else values * steps / STEPS
            early = _early_events(y, STEPS, steps, [seed], patients=False)
            return early, {name: values}, np.ones(len(values), dtype=bool)
        if self.arm_size.max() == 1:
            raise ValueError(
                "A look takes a share of each arm, but here an arm is one row. Give a row for each "
                "patient, a column of trials as in p(y, n), or an exposure as in "
                "offset(log(years))."
            )
        size = np.bincount(self.row)
        seen = np.bincount(self.row, self.rank <= share_of(self.arm_size, look)).astype(int)
        y = y.copy()
        for row in np.flatnonzero((seen > 0) & (seen < size)).tolist():
            y[:, row] = _early_events(y[:, row], size[row], seen[row], [seed, row], patients=True)
        return y, {self.trials: seen} if self.trials else {}, seen > 0


def _exposure(analysis: "Analysis") -> tuple[str, Array, bool] | None:
    """The column that, when halved or lowered by log 2, halves each mean and changes no term."""
    design, current = analysis.design, analysis.model_data.current
    for name, column in design.current.items() if analysis.spec.link == "log" else ():
        use = design.usage.columns[name]
        if use.outcome or not use.amount:
            continue
        values = column.to_numpy(dtype=float)
        for logged, half in enumerate([values / 2, values - np.log(2)]):
            try:
                rows = design.code(design.current.assign(**{str(name): half}))
            except ValueError:  # the logarithm of a negative number
                continue
            if np.allclose(rows.offset, current.offset - np.log(2)) and np.all(rows.X == current.X):
                return str(name), values, bool(logged)
    return None


def _early_events(events: Array, size: int, seen: int, seed: list[int], patients: bool) -> Array:
    """How many `events` fall in the first `seen` of `size` patients, or parts of the exposure.

    The whole is halved again and again, each piece with its own random numbers, so that the
    counts at any two looks are those of one trial.
    """
    before, within, start, end = np.zeros(events.shape), events.astype(np.int64), 0, int(size)
    while start < seen < end:
        rng, middle = np.random.default_rng([*seed, start, end]), (start + end) // 2
        if patients:
            first = rng.hypergeometric(within, end - start - within, middle - start)
        else:
            first = rng.binomial(within, 0.5)
        if seen < middle:
            within, end = first, middle
        else:
            before, within, start = before + first, within - first, middle
    return before + within * (seen == end)
