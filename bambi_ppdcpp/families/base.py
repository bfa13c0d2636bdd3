"""What a family provides. Every array has the axes (trials, draws, rows), or broadcasts to them.

A family's `shape` holds its other parameters, with the axes (trials, draws, parameters).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Patterns, Rows
from bambi_ppdcpp.families.distributions import (
    CategoricalOutcome,
    Outcome,
    Parameters,
    density_interval,
)
from bambi_ppdcpp.families.links import LINKS, TINY
from bambi_ppdcpp.families.traits import TRAITS, Traits

# Weighted totals of `Family.statistics` over equal rows, with their `count`, and their outcome `y`.
Totals = Mapping[str, Array]

STEP = 1e-4
# Central differences: the centre, two steps in η, two in log shape, and two in both.
ETA_STEPS = np.array([0, 1, -1, 0, 0, 1, -1])[:, None]
SHAPE_STEPS = np.array([0, 0, 0, 1, -1, 1, -1])[:, None]


class Derivatives(NamedTuple):
    """Of a log-likelihood at one point for each trial. Information is minus the second one."""

    slope: Array  # against each row's η: (trials, rows)
    information: Array
    shape_slope: Array  # against the log of the shape, if it is positive: (trials, k)
    shape_information: Array  # (trials, k, k)
    cross_information: Array  # (trials, rows, k)

    @classmethod
    def without_shape(cls, slope: Array, information: Array) -> "Derivatives":
        none = np.zeros((*slope.shape, 0))
        return cls(slope, information, none[:, 0], np.zeros((len(slope), 0, 0)), none)


# The families that have formulas on arrays, by name. Defining a subclass adds it.
FAMILIES: dict[str, type["Family"]] = {}


@dataclass(frozen=True, eq=False)
class Family:
    """An outcome distribution with a positive mean, unless a subclass says otherwise."""

    link: str

    traits: ClassVar[Traits]
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    shape_name: ClassVar[str | None] = None  # in Bambi
    baseline: ClassVar[bool] = False  # the shape is a vector of log hazards, and not one positive
    discrete: ClassVar[bool] = False
    max_mean: ClassVar[float] = np.inf
    censorable: ClassVar[bool] = True
    # The coefficients' posterior SD goes as the shape to the power of minus this.
    shape_exponent: ClassVar[float] = 0
    # The posterior draws behind p_CM. A family whose tail is slow to evaluate takes fewer.
    draws: ClassVar[int] = 1024

    def __init_subclass__(cls) -> None:
        if "traits" in vars(cls):
            FAMILIES[cls.traits.name], TRAITS[cls.traits.name] = cls, cls.traits

    # The log-likelihood is the sum of `row_terms`, plus `shape_terms`, plus each row's `constant`.

    def statistics(self, rows: Rows) -> dict[str, Array]:
        """What adds up over equal rows, each with the axes (trials, rows)."""
        raise NotImplementedError

    def totals(self, rows: Rows, weight: Array, patterns: Patterns | None = None) -> Totals:
        """The weighted statistics of each row, or added over the rows of each pattern."""
        totals = {"y": (patterns.rows if patterns else rows).y[:, None]}
        for name, values in (self.statistics(rows) | {"count": rows.size}).items():
            weighted = values * (weight if values.ndim == 2 else weight[..., None])
            totals[name] = (patterns.total(weighted) if patterns else weighted)[:, None]
        return totals

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        """Whether the statistics are sufficient, so that rows with any outcomes can be added."""
        return False

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """The part of each row's log-likelihood that depends on η."""
        raise NotImplementedError

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """The same over all rows. This is the hot loop, which a family may write out."""
        return self.row_terms(eta, shape, totals).sum(axis=-1)

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        """The part that depends on the shape alone, summed over the rows."""
        return np.zeros(shape.shape[:2])

    def constant(self, rows: Rows) -> Array:
        return np.zeros((1, 1))

    def start(self, totals: Totals) -> tuple[Array, Array]:
        """A crude fit: one η for all rows, (trials, 1), and the free shape, (trials, k)."""
        mean = (total(totals["sum"]) + TINY) / (total(totals["count"]) + TINY)
        return LINKS[self.link].link(mean), np.zeros((len(mean), int(bool(self.shape_name))))

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """By central differences, at one draw. Override this where formulas are simple."""
        step = STEP * (np.maximum(np.abs(eta), TINY) if self.bounded else np.ones_like(eta))
        shapes = shape * np.exp(STEP * SHAPE_STEPS)
        value = self.row_terms(eta + step * ETA_STEPS, shapes, totals)
        at, up, down, more, less, both_up, both_down = (value[:, i] for i in range(7))
        step, bend = step[:, 0], up + down - 2 * at
        slope, information = (up - down) / (2 * step), -bend / step**2
        if not shape.shape[-1]:
            return Derivatives.without_shape(slope, information)
        cross = (both_up + both_down - more - less - bend) / (2 * step * STEP)
        whole = value.sum(axis=-1) + self.shape_terms(shapes, totals)
        at, more, less = whole[:, 0:1], whole[:, 3:4], whole[:, 4:5]
        shape_information = (2 * at - more - less) / STEP**2
        shape_slope = (more - less) / (2 * STEP)
        return Derivatives(
            slope, information, shape_slope, shape_information[..., None], -cross[..., None]
        )

    # The link.

    @property
    def bounded(self) -> bool:
        """Whether η must lie between 0 and `highest_mean`."""
        return self.link in ("identity", "inverse")

    def eta_unit(self, rows: Rows) -> float:
        """The order of size of η, which has the outcome's units under some links."""
        typical = float(np.mean(np.abs(rows.y) / rows.size)) or 1.0
        return {"identity": typical, "inverse": 1 / typical}.get(self.link, 1.0)

    def allows(self, eta: Array) -> Array:
        """Where a bounded link gives a valid mean."""
        return (eta > 0) & (eta < self.max_mean)

    def mean(self, eta: Array) -> Array:
        mean = LINKS[self.link].mean(eta)
        return np.maximum(mean, TINY) if self.link == "identity" else mean

    def log_mean(self, eta: Array) -> Array:
        return eta if self.link == "log" else np.log(self.mean(eta))

    def moved_mean(self, mean: Array, by: float) -> Array:
        """`mean + by`, or NaN if the family has no such mean."""
        return np.where(mean + by > 0, mean + by, np.nan)

    def information(self, eta: Array, shape: Array, seen: Array) -> Array:
        """One observation's Fisher information on η, where the share `seen` is not censored."""
        log_slope = LINKS[self.link].slope(eta) / self.mean(eta)
        return seen * log_slope**2 * self.log_mean_information(self.mean(eta), shape)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        raise NotImplementedError

    # The distribution of one outcome.

    @property
    def outcome(self) -> Outcome | CategoricalOutcome:
        return self

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        return {"mu": self.mean(eta)} | ({self.shape_name: shape} if self.shape_name else {})

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        raise NotImplementedError

    def sf(self, parameters: Parameters, y: Array) -> Array:
        """Pr(Y > y)."""
        raise NotImplementedError

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        """The mode, and a value with no mass to speak of beyond it."""
        raise NotImplementedError

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """The outcome at the quantile `uniform`."""
        raise NotImplementedError

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        if statistic == "lik":
            return density_interval(self, parameters, y)
        lo = self.sf(parameters, y)
        return lo, lo + np.exp(self.log_density(parameters, y)) if self.discrete else lo

    # For a family whose coding depends on the current data.

    def for_trials(self, current: Rows) -> "Family":
        return self

    def without_empty_intervals(self, current: Rows) -> "Family":
        return self

    def as_requested(self) -> "Family":
        """With the settings that the user gave, before any current data changed them."""
        return self

    def notes(self) -> list[str]:
        """Warnings about such changes."""
        return []

    def select(self, trials: Array | slice) -> "Family":
        return self

    def level(self, current: Rows) -> Array:
        """The weights, (trials, k), with which the shape adds to the mean linear predictor."""
        return np.zeros((1, int(bool(self.shape_name))))


def total(values: Array) -> Array:
    """Totals added over their rows: (trials, 1)."""
    return values.sum(axis=2)


def sum_over_rows(values: Array, totals: Array) -> Array:
    """The sum over rows of values times totals: (trials, draws)."""
    return (values @ totals.mT)[..., 0]


# From η, the shape and y to the log of a tail probability.
LogTail = Callable[[Array, Array, Array], Array]


def by_status(rows: Rows) -> dict[str, Array]:
    """Statistics that count the rows that were seen, right-censored and left-censored."""
    status = rows.censoring
    return {"seen": 1.0 * (status == 0), "right": 1.0 * (status > 0), "left": 1.0 * (status < 0)}


def add_tail(
    terms: Array, side: str, tail: LogTail, eta: Array, shape: Array, totals: Totals
) -> None:
    """Add the rows that are censored on one side to `terms`, in place."""
    if not totals[side].any():
        return
    trials, draws, rows = terms.shape
    weight, y = (np.broadcast_to(totals[name][:, 0], (trials, rows)) for name in (side, "y"))
    trial, row = np.nonzero(weight)
    # From here on, the axes are (censored rows, draws).
    at = np.broadcast_to(eta, terms.shape)[trial, :, row]
    own_shape = np.broadcast_to(shape, (trials, draws, shape.shape[-1]))[trial].sum(axis=-1)
    terms[trial, :, row] += weight[trial, row, None] * tail(at, own_shape, y[trial, row, None])


def log_failed(hazard: Array) -> Array:
    """log Pr(Y ≤ y), from the cumulative hazard at y."""
    return np.log(-np.expm1(-np.maximum(hazard, 1e-300)))


def safe_log(tail: Array, log_density: Callable[[], Array]) -> Array:
    """The log of a tail. Where it underflows, the density stands in, which keeps its slope."""
    if np.all(tail > 1e-300):
        return np.log(tail)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), log_density())
