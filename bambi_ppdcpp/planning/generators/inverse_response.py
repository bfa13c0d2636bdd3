"""Write the outcomes that `like` draws into a real trial's data columns (part of step 1).

`population` draws outcomes on the model's scale, but step 2 reads data frames through the formula,
whose response may be `log(y)`, `Surv(time, status)` or a column of labels. So the response has to
be inverted. The inverse is inferred from the real data, by comparing each column with the outcomes
that the model read from it, and is then verified by a round trip through the formula.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.design.terms import append_rows
from bambi_ppdcpp.planning.engine.generate import stack_arrays

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis

# The outcome may be a linear function of one of these transforms of a column. Each is given with
# its inverse, and `np.positive` is the identity.
TRANSFORMS: tuple[tuple[Callable[[Array], Array], Callable[[Array], Array]], ...] = (
    (np.positive, np.positive),
    (np.log, np.exp),
    (np.log1p, np.expm1),
)


@dataclass(frozen=True)
class OutcomeColumn:
    """The numeric column behind the outcome: y = intercept + slope · transform(column)."""

    name: str
    inverse: Callable[[Array], Array] = np.positive  # of the transform
    intercept: float = 0
    slope: float = 1

    def values(self, y: Array) -> Array:
        return self.inverse((y - self.intercept) / self.slope)


@dataclass(frozen=True)
class InverseResponse:
    """The map from outcomes on the model's scale to the columns of the current data."""

    response: str  # the left-hand side of the formula
    fixed_columns: Mapping[str, Any]  # those that every trial shares, such as the covariates
    outcome_column: OutcomeColumn | None  # None for a binary outcome with labels
    # For each column that says whether there was an event: its real values for no and for yes.
    event_labels: Mapping[str, Any]

    @classmethod
    def of(cls, analysis: "Analysis") -> "InverseResponse":
        design = analysis.design
        frame = design.current
        for source in analysis.aligned.studies.values():
            frame = append_rows(frame, source.frame)
        # The outcomes as the frames hold them, whatever the analysis then does with the history.
        sources = [design.rows(source.frame, source.label) for source in analysis.aligned.sources]
        y = concat_rows([rows.y for rows in sources])[0]
        censoring = concat_rows([rows.censoring for rows in sources])[0]

        uses = design.usage.columns
        trials_column = design.usage.binomial[1] if design.usage.binomial else None
        response_columns = [
            name
            for name in frame
            if uses[name].outcome and not uses[name].predictor and name != trials_column
        ]
        # A column that holds the outcome's value is tried before, say, an event indicator.
        response_columns.sort(key=lambda name: not uses[name].value)
        matches = (_match_outcome(frame[name], y) for name in response_columns)
        outcome_column = next((match for match in matches if match is not None), None)

        event = y > 0 if outcome_column is None else censoring == 0
        example_rows = [int(np.argmax(~event)), int(np.argmax(event))]
        event_labels = {
            name: frame[name].array.take(example_rows)
            for name in response_columns
            if outcome_column is None or name != outcome_column.name
        }
        # A plain indicator of an event has known codes, even if the data show only one of them.
        event_labels |= {name: np.arange(2) for name in event_labels if uses[name].event}
        fixed_columns = {
            name: column.array
            for name, column in design.current.items()
            if name not in response_columns
        }
        inverse = cls(design.response.name, fixed_columns, outcome_column, event_labels)
        inverse._check_round_trip(analysis, y, censoring > 0)
        return inverse

    def columns(self, y: Array, censored: Array) -> dict[str, Any]:
        """All the columns of the current data, for outcomes with shape (trials, rows)."""
        columns = dict(self.fixed_columns)
        if self.outcome_column is None:
            event = y > 0
        else:
            columns[self.outcome_column.name] = self.outcome_column.values(y)
            event = ~censored
        for name, labels in self.event_labels.items():
            columns[name] = labels.take(event.ravel().astype(int)).reshape(event.shape)
        return {
            name: values if isinstance(values, pd.Categorical) else np.asarray(values)
            for name, values in columns.items()
        }

    def check_censoring(self, analysis: "Analysis") -> None:
        """Raise unless both an event and a censored time can be written."""
        y = analysis.model_data.current.y[0]
        for censored in (True, False):
            self._check_round_trip(analysis, y, np.full(1, censored))

    def _check_round_trip(self, analysis: "Analysis", y: Array, censored: Array) -> None:
        """Raise unless the formula reads back what `columns` writes.

        The test values are the real outcomes in reverse order, or 0 and 1 in a discrete family.
        """
        shape, family = analysis.model_data.current.size.shape, analysis.spec.family
        y = np.resize([0.0, 1.0] if family is not None and family.discrete else y[::-1], shape)
        censored = np.resize(censored[::-1], shape)
        frame = stack_arrays(self.columns(y, censored), 1, "the simulated data").frame
        rows = analysis.design.code(frame)
        if not (np.allclose(rows.y, y) and np.all((rows.censoring > 0) == censored)):
            raise ValueError(
                "`planning` cannot write simulated outcomes into the columns of "
                f"{self.response!r}. Compute the outcome as a column of every frame, and name it "
                "in the formula."
            )


def _match_outcome(column: pd.Series, y: Array) -> OutcomeColumn | None:
    """How `y` follows from this column, if it is exactly linear in one of the `TRANSFORMS`."""
    if column.dtype.kind not in "iuf":
        return None
    values, name = column.to_numpy(dtype=float), str(column.name)
    if np.array_equal(values, y):
        return OutcomeColumn(name)
    if len(np.unique(y)) <= 2:  # a line fits any two points, so they identify no transform
        return None
    tolerance = 1e-9 * np.ptp(y)
    for transform, inverse in TRANSFORMS:
        with np.errstate(all="ignore"):
            x = transform(values)
        if np.isfinite(x).all() and np.ptp(x) > 0:
            intercept, slope = map(float, np.polynomial.Polynomial.fit(x, y, 1).convert().coef)
            if np.allclose(intercept + slope * x, y, rtol=0, atol=tolerance):
                intercept = intercept if abs(intercept) > tolerance else 0.0
                return OutcomeColumn(name, inverse, intercept, slope)
    return None
