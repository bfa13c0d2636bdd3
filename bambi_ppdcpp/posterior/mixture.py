"""The prior that a borrowing method builds, as a finite mixture of power priors.

Every method is expressed in this one form, so the code that computes posteriors knows none of
them by name. With the initial prior π₀, and historical rows i that have the weights αᵢ,

    p(θ) ∝ π₀(θ) Σₖ wₖ ∫ Πᵢ f(yᵢ | ηᵢ + δ_study(i))^(aₖ αᵢ) Normal(δ | 0, Σₖ) dδ.

Component k has a weight wₖ, a power aₖ on the whole historical likelihood, and a covariance Σₖ for
the drift δ, which is each study's shift in the linear predictor. For example:

- A power prior is one component, with no drift.
- A normalised power prior has a component for each value of aₖ, at the nodes of a quadrature rule.
- A meta-analytic-predictive prior has one for each value of the SD between studies.
- A robust mixture adds a component with α = 0, which is π₀ itself.

Components that differ in one number form a `Grid`, which `components` fits as one batch. A
`Mixture` is a tuple of grids. The first one borrows, and any vague component comes last.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials
from bambi_ppdcpp.posterior.model_spec import WeightedRows
from bambi_ppdcpp.posterior.priors import ScalarPrior


@dataclass(frozen=True)
class LogConstant:
    """log c(a), the log of a power prior's normalising constant, as a function of the power a.

    It is interpolated as slope · a + spline(log a). log c is nearly linear except close to 0, so
    the spline has only a small correction to fit. Below its first knot the spline is constant.
    """

    slope: Array  # (trials,)
    spline: CubicSpline

    def __call__(self, values: Array) -> Array:
        """Evaluate log c at `values`, which has shape (trials, points)."""
        log_values = np.log(np.maximum(values, np.exp(self.spline.x[0])))
        correction = [self.spline(points)[trial] for trial, points in enumerate(log_values)]
        return self.slope[:, None] * values + np.array(correction)


@dataclass(frozen=True)
class Hyperparameter:
    """The continuous parameter, a power or an SD of drift, that a grid discretises.

    NUTS samples it under `prior` and does not use the grid. The results report it under `name`.
    """

    name: str
    description: str  # how a sentence refers to it
    prior: ScalarPrior
    edges: Array  # of the cell that each component stands for: (trials, components + 1)
    log_constant: LogConstant | None = None  # normalises the power prior at each value


@dataclass(frozen=True)
class Grid:
    """Mixture components that share their rows, and differ at most in a power or an SD of drift.

    Arrays have the axes (trials, components). The weight of a component in the whole mixture is
    exp(log_share + log_weight).
    """

    parts: Sequence[WeightedRows]  # one for each historical study
    log_weight: Array = field(default_factory=lambda: np.zeros((1, 1)))  # within the grid
    power: Array | None = None  # multiplies every α
    # Study s drifts by δ_s = drift_sd · z_s, for independent standard normal z. If the current
    # study drifts too, as in a meta-analysis, δ_s = drift_sd · (z_s − z₀).
    drift_sd: Array | None = None
    current_drifts: bool = False
    hyperparameter: Hyperparameter | None = None  # for `power` or `drift_sd`, whichever there is
    normalised: bool = False  # whether `log_weight` already makes the grid's prior integrate to 1
    log_share: Array = field(default_factory=lambda: np.zeros((1, 1)))  # of the grid: (trials, 1)
    informative: bool = True  # False for the vague component, which borrows nothing
    # Where one quantity q is shared: the log-density that takes the place of π₀(q), as a function
    # of q with the axes (trials, points).
    initial_prior: Callable[[Array], Array] | None = None
    bias: float = 0.0  # and the amount by which every study is taken to overstate q

    def __len__(self) -> int:
        return self.log_weight.shape[1]

    @property
    def values(self) -> Array | None:
        """The power or the SD of drift of each component, or None if the grid has neither."""
        return self.drift_sd if self.power is None else self.power

    @property
    def plain(self) -> bool:
        """Whether the grid is a single power prior with fixed weights."""
        return self.values is None

    @property
    def borrows(self) -> bool:
        """Whether any row has a non-zero weight, in any trial."""
        return any(part.weight.any() for part in self.parts)

    def components(self, which: slice) -> "Grid":
        """A subset of the components. The hyperparameter is dropped, as its cells no longer fit."""
        return replace(
            self,
            log_weight=self.log_weight[:, which],
            power=None if self.power is None else self.power[:, which],
            drift_sd=None if self.drift_sd is None else self.drift_sd[:, which],
            hyperparameter=None,
        )

    def select(self, trials: Array | slice) -> "Grid":
        """A subset of the trials. The hyperparameter is dropped."""
        return replace(
            self,
            parts=[part.select(trials) for part in self.parts],
            log_weight=select_trials(self.log_weight, trials),
            power=None if self.power is None else select_trials(self.power, trials),
            drift_sd=None if self.drift_sd is None else select_trials(self.drift_sd, trials),
            log_share=select_trials(self.log_share, trials),
            hyperparameter=None,
        )

    @property
    def loadings(self) -> Array:
        """The matrix L, (studies, drifts), in δ = drift_sd · L z. It is empty without drift."""
        studies = len(self.parts)
        if self.drift_sd is None:
            return np.zeros((studies, 0))
        if self.current_drifts:
            return np.column_stack([-np.ones(studies), np.eye(studies)])
        return np.eye(studies)


Mixture = tuple[Grid, ...]


def power_prior(parts: Sequence[WeightedRows]) -> Mixture:
    """The power prior with the fixed weights of `parts`."""
    return (Grid(parts),)


def without_history(parts: Sequence[WeightedRows]) -> Grid:
    """The vague component: α = 0 for every row, which leaves the initial prior."""
    empty = [part._replace(alpha=np.zeros((1, 1))) for part in parts]
    return Grid(empty, normalised=True, informative=False)


def is_plain(mixture: Mixture) -> bool:
    """Whether this is one power prior with fixed weights."""
    return len(mixture) == 1 and mixture[0].plain


def with_columns(part: WeightedRows, values: Array) -> WeightedRows:
    """Append columns to the design matrix, which hold `values` in every row."""
    if not len(values):
        return part
    columns = np.broadcast_to(values[None, :, None], (1, len(values), len(part.rows)))
    X = concat_rows([part.rows.X.mT, columns]).mT
    return part._replace(rows=replace(part.rows, X=X))
