"""A prior is a mixture of components, each with row weights, a drift and a mass.

    prior(θ) ∝ Σ_k weight_k · π₀(θ) · ∫ Π f(y | η + δ)^(power_k · α) Normal(δ | drift_k) dδ

Components that differ in one number form a `Grid`, so that they are fitted as one batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.priors import ScalarPrior


@dataclass(frozen=True)
class LogConstant:
    """log c(x) = slope · x + spline(log x), which leaves the spline little to do."""

    slope: Array
    spline: CubicSpline

    def __call__(self, values: Array) -> Array:
        """At (trials, points)."""
        at = np.log(np.maximum(values, np.exp(self.spline.x[0])))
        curved = [self.spline(points)[trial] for trial, points in enumerate(at)]
        return self.slope[:, None] * values + np.array(curved)


@dataclass(frozen=True)
class Hyperparameter:
    """The continuous quantity that a grid stands for, as a sampler and a result see it."""

    name: str
    description: str  # in a sentence
    prior: ScalarPrior
    edges: Array  # of the cell around each component: (trials, components + 1)
    log_constant: LogConstant | None = None  # divides the prior at each value


@dataclass(frozen=True)
class Grid:
    """Components that share their rows. Arrays have the axes (trials, components)."""

    parts: Sequence[WeightedRows]  # one for each study
    log_weight: Array = field(default_factory=lambda: np.zeros((1, 1)))
    power: Array | None = None  # multiplies every α
    # δ_s = drift_sd · z_s, or drift_sd · (z_s − z₀) if the current study drifts too.
    drift_sd: Array | None = None
    current_drifts: bool = False
    hyperparameter: Hyperparameter | None = None  # of `power` or `drift_sd`, whichever there is
    normalised: bool = False  # the weights already make the grid's prior integrate to 1
    log_share: Array = field(default_factory=lambda: np.zeros((1, 1)))  # multiplies every weight
    informative: bool = True  # False for the component that leaves the history out

    def __len__(self) -> int:
        return self.log_weight.shape[1]

    @property
    def values(self) -> Array | None:
        """The number in which the components differ."""
        return self.drift_sd if self.power is None else self.power

    @property
    def plain(self) -> bool:
        return self.values is None

    @property
    def borrows(self) -> bool:
        """Whether any row has a weight, in any trial."""
        return any(part.weight.any() for part in self.parts)

    def components(self, which: slice) -> "Grid":
        """Some of the components, without their dial."""
        power, drift_sd = (v if v is None else v[:, which] for v in (self.power, self.drift_sd))
        log_weight = self.log_weight[:, which]
        return replace(
            self, log_weight=log_weight, power=power, drift_sd=drift_sd, hyperparameter=None
        )

    def select(self, trials: Array | slice) -> "Grid":
        """Some of the trials, without the dial."""
        power, drift_sd = (
            v if v is None else select_trials(v, trials) for v in (self.power, self.drift_sd)
        )
        parts, log_weight = (
            [p.select(trials) for p in self.parts],
            select_trials(self.log_weight, trials),
        )
        chosen = replace(self, parts=parts, log_weight=log_weight, power=power, drift_sd=drift_sd)
        return replace(chosen, log_share=select_trials(self.log_share, trials), hyperparameter=None)

    @property
    def loadings(self) -> Array:
        """Each study's δ from the independent drifts: (studies, drifts)."""
        own = np.eye(len(self.parts))
        if self.drift_sd is None:
            return own[:, :0]
        return np.column_stack([-np.ones(len(own)), own]) if self.current_drifts else own


Mixture = tuple[Grid, ...]


def power_prior(parts: Sequence[WeightedRows]) -> Mixture:
    return (Grid(parts),)


def without_history(parts: Sequence[WeightedRows]) -> Grid:
    """The component that borrows nothing."""
    empty = [part._replace(alpha=np.zeros((1, 1))) for part in parts]
    return Grid(empty, normalised=True, informative=False)


def is_plain(mixture: Mixture) -> bool:
    """Whether this is one power prior with fixed weights."""
    return len(mixture) == 1 and mixture[0].plain


def with_columns(part: WeightedRows, values: Array) -> WeightedRows:
    """With more columns in the design, which hold `values` in every row."""
    if not len(values):
        return part
    more = np.broadcast_to(values[None, :, None], (1, len(values), len(part.rows)))
    return part._replace(rows=replace(part.rows, X=concat_rows([part.rows.X.mT, more]).mT))
