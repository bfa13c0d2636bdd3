"""Write simulated outcomes into a real trial's own columns, so that its formula reads them back."""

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


# The outcome may be a linear function of one of these, each given with its inverse.
TRANSFORMS: tuple[tuple[Callable[[Array], Array], Callable[[Array], Array]], ...] = (
    (np.positive, np.positive),
    (np.log, np.exp),
    (np.log1p, np.expm1),
)


@dataclass(frozen=True)
class Measured:
    """A column whose `transform` gives the outcome: y = start + slope · transform(column)."""

    name: str
    inverse: Callable[[Array], Array] = np.positive
    start: float = 0
    slope: float = 1


@dataclass(frozen=True)
class InverseResponse:
    response: str
    fixed: Mapping[str, Any]  # the columns that every trial shares
    measured: Measured | None  # None for a binary outcome with labels
    # For the columns that say whether there was an event: a real value for no, and one for yes.
    flags: Mapping[str, Any]

    @classmethod
    def of(cls, analysis: "Analysis") -> "InverseResponse":
        design = analysis.design
        frame = design.current
        for source in analysis.aligned.studies.values():
            frame = append_rows(frame, source.frame)
        # The outcomes as the frames hold them, whatever the analysis then does with the history.
        sources = [design.rows(source.frame, source.label) for source in analysis.aligned.sources]
        y, censoring = (
            concat_rows([getattr(r, name) for r in sources])[0] for name in ("y", "censoring")
        )
        uses = design.usage.columns
        trials = design.usage.binomial[1] if design.usage.binomial else None
        outcomes = [
            name
            for name in frame
            if uses[name].outcome and not uses[name].predictor and name != trials
        ]
        outcomes.sort(key=lambda name: not uses[name].value)

        measured = next(filter(None, (_measured(frame[name], y) for name in outcomes)), None)
        event = y > 0 if measured is None else censoring == 0
        examples = [int(np.argmax(~event)), int(np.argmax(event))]
        flags = {
            name: frame[name].array.take(examples)
            for name in outcomes
            if not measured or name != measured.name
        }
        fixed = {
            name: column.array for name, column in design.current.items() if name not in outcomes
        }
        writer = cls(design.response.name, fixed, measured, flags)
        writer._check(analysis, y, censoring > 0)
        return writer

    def columns(self, y: Array, censored: Array) -> dict[str, Any]:
        found, own = dict(self.fixed), self.measured
        if own is not None:
            found[own.name] = own.inverse((y - own.start) / own.slope)
        event = y > 0 if own is None else ~censored
        for name, values in self.flags.items():
            found[name] = values.take(event.ravel().astype(int)).reshape(event.shape)
        return {name: _plain(values) for name, values in found.items()}

    def _check(self, analysis: "Analysis", y: Array, censored: Array) -> None:
        """The formula must read back the real outcomes in another order, and either event."""
        size, family = analysis.model_data.current.size, analysis.spec.family
        y, censored = (np.resize(values[::-1], size.shape) for values in (y, censored))
        if family is not None and family.discrete:
            y = np.resize([0.0, 1.0], size.shape)
        frame = stack_arrays(self.columns(y, censored), 1, "the simulated data").frame
        rows = analysis.design.code(frame)
        if not (np.allclose(rows.y, y) and np.all((rows.censoring > 0) == censored)):
            raise ValueError(
                f"`like` cannot write simulated outcomes into the columns of {self.response!r}. "
                "Compute the outcome as a column of every frame, and name it in the formula."
            )


def _plain(values: Any) -> Any:
    return values if isinstance(values, pd.Categorical) else np.asarray(values)


def _measured(column: pd.Series, y: Array) -> Measured | None:
    if column.dtype.kind not in "iuf":
        return None
    values, name = column.to_numpy(dtype=float), str(column.name)
    if np.array_equal(values, y):
        return Measured(name)
    for transform, inverse in TRANSFORMS if len(np.unique(y)) > 2 else ():
        with np.errstate(all="ignore"):
            x = transform(values)
        if np.isfinite(x).all() and np.ptp(x) > 0:
            start, slope = map(float, np.polynomial.Polynomial.fit(x, y, 1).convert().coef)
            if np.allclose(start + slope * x, y, 0, 1e-9 * np.ptp(y)):
                return Measured(name, inverse, start * (abs(start) > 1e-9 * np.ptp(y)), slope)
    return None
