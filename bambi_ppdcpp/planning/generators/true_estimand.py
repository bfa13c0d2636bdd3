"""The true value of an estimand in the population from which `like` draws, and its inverse.

A scenario states its effect on the estimand's scale, such as a risk difference of 0.15. But
outcomes are drawn from a regression, so that effect has to be turned into a coefficient.
`effect_column` chooses the coefficient to vary, and `TrueEstimand.coefficient_for` solves

    estimand(coefficient, drift) = effect,

with the estimand standardised over the trial's patients, exactly as it is in an analysis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from bambi_ppdcpp.arrays.rows import concat_rows
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.estimands.standardisation import Standardisation
from bambi_ppdcpp.planning.generators.population import Population

MAX_DOUBLINGS = 30  # of the interval in which a coefficient is sought


def effect_column(standardisation: Standardisation, model_data: ModelData) -> int:
    """The position of the coefficient that best stands for the treatment.

    Its column must differ between the estimand's two levels. The order of preference is: one that
    differs by the same amount in every patient, a main effect before an interaction, one that
    leaves the history's patients as they are, and one that leaves the reference level as it is.
    """
    reference, other = np.moveaxis(standardisation.X[0], 1, 0)
    change = other - reference
    mean_change = standardisation.share[0] @ change
    history = concat_rows([rows.X for rows in model_data.studies.values()])[0]

    def preference(column: int) -> tuple[float, ...]:
        return (
            not np.allclose(change[:, column], mean_change[column]),
            model_data.terms["X"][column].count(":"),
            history[:, column].any(),
            reference[:, column].any(),
            -abs(mean_change[column]),
        )

    candidates = np.flatnonzero(np.abs(mean_change) > 1e-9 * np.abs(change).max(axis=0)).tolist()
    if not candidates:
        name = standardisation.estimand.column
        raise ValueError(
            f"No coefficient moves the {standardisation.estimand} on average, so a scenario cannot "
            f"set it. Add {name!r} to the formula as a term of its own."
        )
    return min(candidates, key=preference)


@dataclass(frozen=True, eq=False)
class TrueEstimand:
    """An estimand's true value, as a function of the treatment's coefficient and of the drift."""

    standardisation: Standardisation
    population: Population

    def value(self, coefficient: float, drift: float) -> float:
        population = self.population
        constant, *slopes = (
            population.eta_coefficients + coefficient * population.treated_coefficients
        )
        shifted = self.standardisation.offset + constant + drift
        parameters = np.r_[slopes, population.shape][None, None]
        return replace(self.standardisation, offset=shifted).draws(parameters).item()

    @cached_property
    def _start_and_slope(self) -> tuple[float, float]:
        """Where the difference in the levels' mean η is 0, and its slope in the coefficient."""
        X, offset = (values[0, 1] - values[0, 0] for values in self.standardisation.mean_design)
        slope = X @ self.population.treated_coefficients[1:]
        return -(X @ self.population.eta_coefficients[1:] + offset) / slope, slope

    @property
    def _step(self) -> float:
        """A change in the coefficient that moves the difference in η by a standard error."""
        return self.population.standard_error / abs(self._start_and_slope[1])

    @property
    def increases(self) -> bool:
        """Whether a larger coefficient gives a larger estimand."""
        start, _ = self._start_and_slope
        return self.value(start + self._step, 0) > self.value(start, 0)

    def moved(self, effect: float, distance: float) -> float:
        """The value that lies this far above `effect` on the link's scale, with no drift."""
        change = distance / abs(self._start_and_slope[1])
        coefficient = self.coefficient_for(effect, 0) + (change if self.increases else -change)
        return self.value(coefficient, 0)

    def coefficient_for(self, effect: float, drift: float) -> float:
        """The coefficient at which the estimand equals `effect`. It raises if there is none."""

        def excess(coefficient: float) -> float:
            return self.value(coefficient, drift) - effect

        start, step = self._start_and_slope[0], self._step
        at_start = excess(start)
        if abs(at_start) <= 1e-14 * abs(effect):
            return start
        # Search outwards on both sides, since the estimand may fall as the coefficient rises.
        for distance in step * 2.0 ** np.arange(MAX_DOUBLINGS):
            for end in (start + distance, start - distance):
                if excess(end) * at_start < 0:
                    root = optimize.brentq(excess, start, end, xtol=1e-13 * step)
                    if abs(excess(root)) <= 1e-6 * max(abs(at_start), 1):  # a pole is no root
                        return root
        raise ValueError(
            f"With drift={drift:g}, no treatment can give these patients a "
            f"{self.standardisation.estimand} of {effect:g}. Choose a smaller `effect`."
        )
