"""The base class of the outcome families, and the helpers that their formulas share.

A family is the distribution of an outcome y given its linear predictor η = xᵀβ + offset, with the
mean μ = g⁻¹(η) for a link g. Its other parameters are called its `shape`: σ for the normal family,
the shape of a gamma, Weibull or negative binomial, or the log hazards of a piecewise exponential.

For speed, the weighted log-likelihood is split by what each term depends on:

    Σᵢ wᵢ log f(yᵢ | ηᵢ, shape) = Σ row_terms(η, shape) + shape_terms(shape) + Σᵢ wᵢ constant(yᵢ)

The first two see the data only through `totals`, the weighted sums of the family's `statistics`
over rows with the same covariates. A two-arm binary trial of any size thus reduces to two rows.
`posterior` builds on this log-likelihood, and `congruence` on the distribution of one outcome.

η has the axes (trials, draws, rows), and `shape` has (trials, draws, k) for k shape parameters.
Other arrays broadcast to those, unless a docstring says otherwise.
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

# The result of `Family.totals`: each of the family's statistics, plus "count" (the weighted number
# of observations) and "y" (the outcome). Each has the axes (trials, 1, rows).
Totals = Mapping[str, Array]
# A function from η, the shape and y to the log of a tail probability.
LogTail = Callable[[Array, Array, Array], Array]

# The subclasses of `Family`, by name. Defining a subclass with `traits` registers it.
FAMILIES: dict[str, type["Family"]] = {}

# The step of the central differences, and their seven points in multiples of it: the centre, two
# steps in η, two in the log of the shape, and two in both.
STEP = 1e-4
ETA_STEPS = np.array([0, 1, -1, 0, 0, 1, -1])[:, None]
SHAPE_STEPS = np.array([0, 0, 0, 1, -1, 1, -1])[:, None]


class Derivatives(NamedTuple):
    """The score and the information of the log-likelihood ℓ, at one point for each trial.

    φ is the shape on its unconstrained scale, which is the log for a positive shape. A family may
    give the expected (Fisher) information in place of the observed one.
    """

    score: Array  # ∂ℓ/∂ηᵢ: (trials, rows)
    information: Array  # −∂²ℓ/∂ηᵢ²: (trials, rows)
    shape_score: Array  # ∂ℓ/∂φ: (trials, k)
    shape_information: Array  # −∂²ℓ/∂φ∂φᵀ: (trials, k, k)
    cross_information: Array  # −∂²ℓ/∂ηᵢ∂φ: (trials, rows, k)

    @classmethod
    def without_shape(cls, score: Array, information: Array) -> "Derivatives":
        empty = np.zeros((*score.shape, 0))
        return cls(score, information, empty[:, 0], np.zeros((len(score), 0, 0)), empty)


@dataclass(frozen=True, eq=False)
class Family:
    """An outcome distribution with a link. The defaults suit a distribution with a positive mean.

    A subclass sets `traits`, and implements the methods that raise `NotImplementedError`.
    """

    link: str

    traits: ClassVar[Traits]
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")  # those the formulas support
    shape_name: ClassVar[str | None] = None  # Bambi's name for the shape, if there is one
    # Whether the shape is a vector of log baseline hazards, rather than one positive number.
    baseline: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    max_mean: ClassVar[float] = np.inf
    censorable: ClassVar[bool] = True  # whether `row_terms` handles censored rows
    # Given the shape, the posterior SD of a coefficient is proportional to shape^(−shape_exponent).
    # The importance sampler's proposal imitates that.
    shape_exponent: ClassVar[float] = 0
    # The number of posterior draws behind p_CM. A family whose `sf` is slow takes fewer.
    draws: ClassVar[int] = 1024

    def __init_subclass__(cls) -> None:
        if "traits" in vars(cls):
            FAMILIES[cls.traits.name] = cls
            TRAITS[cls.traits.name] = cls.traits

    # The log-likelihood.

    def statistics(self, rows: Rows) -> dict[str, Array]:
        """The functions of the data in which the log-likelihood is linear, each (trials, rows)."""
        raise NotImplementedError

    def totals(self, rows: Rows, weight: Array, patterns: Patterns | None = None) -> Totals:
        """The weighted statistics of each row, or their sums within each of the `patterns`."""
        totals = {"y": (patterns.rows if patterns else rows).y[:, None]}
        for name, values in (self.statistics(rows) | {"count": rows.size}).items():
            weighted = values * (weight if values.ndim == 2 else weight[..., None])
            totals[name] = (patterns.total(weighted) if patterns else weighted)[:, None]
        return totals

    def has_sufficient_statistics(self, rows: Rows) -> bool:
        """Whether the statistics are sufficient, so that rows with different y can be pooled.

        If they are not, only rows with the same outcome are pooled, and totals["y"] holds it.
        """
        return False

    def row_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """The part of each row's log-likelihood that depends on η: (trials, draws, rows)."""
        raise NotImplementedError

    def summed_terms(self, eta: Array, shape: Array, totals: Totals) -> Array:
        """`row_terms` summed over rows. Most time is spent here, so a family may specialise it."""
        return self.row_terms(eta, shape, totals).sum(axis=-1)

    def shape_terms(self, shape: Array, totals: Totals) -> Array:
        """The part that depends on the shape but not on η, summed over rows: (trials, draws)."""
        return np.zeros(shape.shape[:2])

    def constant(self, rows: Rows) -> Array:
        """The part that depends on no parameter, before weighting: (trials, rows)."""
        return np.zeros((1, 1))

    def start(self, totals: Totals) -> tuple[Array, Array]:
        """Starting values: one η for all rows, (trials, 1), and the unconstrained shape.

        By default η is the link of the mean outcome, which needs a statistic called "sum".
        """
        mean = (total(totals["sum"]) + TINY) / (total(totals["count"]) + TINY)
        return LINKS[self.link].link(mean), np.zeros((len(mean), 1 if self.shape_name else 0))

    def derivatives(self, eta: Array, shape: Array, totals: Totals) -> Derivatives:
        """The score and the observed information at a single draw, by central differences.

        A family whose derivatives have simple formulas should override this.
        """
        # A bounded η has the outcome's units and must stay positive, so its step is relative.
        step = STEP * (np.maximum(np.abs(eta), TINY) if self.bounded else np.ones_like(eta))
        shapes = shape * np.exp(STEP * SHAPE_STEPS)
        terms = self.row_terms(eta + step * ETA_STEPS, shapes, totals)  # seven points as "draws"
        centre, eta_up, eta_down, shape_up, shape_down, both_up, both_down = terms.swapaxes(0, 1)

        step = step[:, 0]
        second_difference = eta_up + eta_down - 2 * centre
        score = (eta_up - eta_down) / (2 * step)
        information = -second_difference / step**2
        if not shape.shape[-1]:
            return Derivatives.without_shape(score, information)

        mixed_difference = both_up + both_down - shape_up - shape_down - second_difference
        cross_information = -mixed_difference / (2 * step * STEP)
        log_likelihood = terms.sum(axis=-1) + self.shape_terms(shapes, totals)
        middle, up, down = (log_likelihood[:, point, None] for point in (0, 3, 4))
        shape_score = (up - down) / (2 * STEP)
        shape_information = (2 * middle - up - down) / STEP**2
        return Derivatives(
            score,
            information,
            shape_score,
            shape_information[..., None],
            cross_information[..., None],
        )

    def shape_exponent_at(self, eta: Array, shape: Array, totals: Totals) -> Array | float:
        """`shape_exponent` near one draw, (trials, 1, 1), for a family in which it varies."""
        return self.shape_exponent

    # The link and the mean.

    @property
    def bounded(self) -> bool:
        """Whether the link gives a valid mean only for η between 0 and `max_mean`."""
        return self.link in ("identity", "inverse")

    def in_bounds(self, eta: Array) -> Array:
        """Whether each η gives a valid mean under a bounded link."""
        return (eta > 0) & (eta < self.max_mean)

    def eta_unit(self, rows: Rows) -> float:
        """The order of magnitude of η. It is 1 unless the link leaves η in the outcome's units."""
        typical_outcome = float(np.mean(np.abs(rows.y) / rows.size)) or 1.0
        return {"identity": typical_outcome, "inverse": 1 / typical_outcome}.get(self.link, 1.0)

    def mean(self, eta: Array) -> Array:
        """μ = g⁻¹(η), kept positive."""
        mean = LINKS[self.link].mean(eta)
        return np.maximum(mean, TINY) if self.link == "identity" else mean

    def log_mean(self, eta: Array) -> Array:
        return eta if self.link == "log" else np.log(self.mean(eta))

    def shifted_mean(self, mean: Array, by: float) -> Array:
        """`mean + by`, or NaN if that is not a valid mean. `SAM` tests these alternatives."""
        return np.where(mean + by > 0, mean + by, np.nan)

    def information(self, eta: Array, shape: Array, uncensored_share: Array) -> Array:
        """One observation's Fisher information on η: I(η) = (d log μ / dη)² · I(log μ).

        Censoring is allowed for by multiplying by `uncensored_share`.
        """
        mean = self.mean(eta)
        log_mean_slope = LINKS[self.link].slope(eta) / mean
        return uncensored_share * log_mean_slope**2 * self.log_mean_information(mean, shape)

    def log_mean_information(self, mean: Array, shape: Array) -> Array:
        """I(log μ): one uncensored observation's Fisher information on log μ, at a given shape."""
        raise NotImplementedError

    # The distribution of one outcome.

    @property
    def outcome(self) -> Outcome | CategoricalOutcome:
        """The object that computes tail probabilities for p_CM. Usually it is the family itself."""
        return self

    def parameters(self, eta: Array, shape: Array) -> Parameters:
        """The distribution's parameters under Bambi's names, for the methods below."""
        parameters = {"mu": self.mean(eta)}
        if self.shape_name:
            parameters[self.shape_name] = shape
        return parameters

    def log_density(self, parameters: Parameters, y: Array) -> Array:
        """log f(y), which is the log of the probability mass for a discrete family."""
        raise NotImplementedError

    def sf(self, parameters: Parameters, y: Array) -> Array:
        """The survival function, Pr(Y > y)."""
        raise NotImplementedError

    def restricted_mean(self, parameters: Parameters, time: float) -> Array:
        """E[min(Y, time)], which is the integral of the survival function from 0 to `time`.

        It is computed by quadrature, unless a family overrides this with a formula.
        """
        times, weights = time_quadrature(time)
        survival = [self.sf(parameters, np.full((1, 1, 1), point)) for point in times]
        return np.tensordot(weights, survival, axes=1)

    def span(self, parameters: Parameters) -> tuple[Array, Array]:
        """The mode, and an upper limit beyond which the probability is negligible."""
        raise NotImplementedError

    def ppf(self, parameters: Parameters, uniform: Array) -> Array:
        """The quantile function, at the probabilities `uniform`."""
        raise NotImplementedError

    def interval(self, parameters: Parameters, y: Array, statistic: str) -> tuple[Array, Array]:
        """Pr(T(Y) > T(y)) and Pr(T(Y) ≥ T(y)). T is y itself for "obs", and f(y) for "lik"."""
        if statistic == "lik":
            return density_interval(self, parameters, y)
        lo = self.sf(parameters, y)
        hi = lo + np.exp(self.log_density(parameters, y)) if self.discrete else lo
        return lo, hi

    # Hooks for a family whose definition depends on the current data, as the cuts of a piecewise
    # exponential do. Other families keep these defaults.

    def for_trials(self, current: Rows) -> "Family":
        """The family as each trial in a batch would define it from its current data."""
        return self

    def without_empty_intervals(self, current: Rows) -> "Family":
        """The family after merging any interval of time that has no current event."""
        return self

    def as_requested(self) -> "Family":
        """The family with the settings that the user gave, before any current data changed them."""
        return self

    def notes(self) -> list[str]:
        """Warnings that the current data changed the user's settings."""
        return []

    def select(self, trials: Array | slice) -> "Family":
        """The family for a subset of the trials."""
        return self

    def level(self, current: Rows) -> Array:
        """The weights, (trials, k), of the shape parameters in the mean linear predictor.

        They are zero unless the shape is a baseline hazard, which takes the intercept's place.
        """
        return np.zeros((1, 1 if self.shape_name else 0))


def total(values: Array) -> Array:
    """Sum one entry of `Totals` over its rows: from (trials, 1, rows) to (trials, 1)."""
    return values.sum(axis=2)


def sum_over_rows(values: Array, totals: Array) -> Array:
    """Σ over rows of values × totals, as one matrix product: (trials, draws)."""
    return (values @ totals.mT)[..., 0]


def time_quadrature(end: float) -> tuple[Array, Array]:
    """Times and weights that integrate a survival curve from 0 to `end`.

    A curve may be steep near 0, so this is the Gauss–Legendre rule in the square root of the time.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    root = (nodes + 1) / 2
    return end * root**2, end * root * weights


def censoring_indicators(rows: Rows) -> dict[str, Array]:
    """Statistics that are 1 where a row is "observed", "right"-censored or "left"-censored."""
    status = rows.censoring
    return {
        "observed": (status == 0).astype(float),
        "right": (status > 0).astype(float),
        "left": (status < 0).astype(float),
    }


def add_censored_terms(
    terms: Array, side: str, log_tail: LogTail, eta: Array, shape: Array, totals: Totals
) -> None:
    """Add the log-likelihood of the rows censored on `side`, "left" or "right", to `terms`.

    This works in place. Tail probabilities are slow, so they are evaluated at those rows only.
    """
    if not totals[side].any():
        return
    trials, draws, rows = terms.shape
    weight = np.broadcast_to(totals[side][:, 0], (trials, rows))
    y = np.broadcast_to(totals["y"][:, 0], (trials, rows))
    trial, row = np.nonzero(weight)
    # From here on, the axes are (censored rows, draws). The sum drops the shape's last axis, which
    # has length 1, or 0 for a family without a shape.
    row_eta = np.broadcast_to(eta, terms.shape)[trial, :, row]
    row_shape = np.broadcast_to(shape, (trials, draws, shape.shape[-1]))[trial].sum(axis=-1)
    row_weight, row_y = weight[trial, row, None], y[trial, row, None]
    terms[trial, :, row] += row_weight * log_tail(row_eta, row_shape, row_y)


def log_cdf_from_hazard(cumulative_hazard: Array) -> Array:
    """log Pr(Y ≤ y) = log(1 − exp(−H)), from the cumulative hazard H at y."""
    return np.log(-np.expm1(-np.maximum(cumulative_hazard, 1e-300)))


def log_tail_or_density(tail: Array, log_density: Callable[[], Array]) -> Array:
    """The log of a tail probability, or the log-density where that probability underflows.

    So far out the two have nearly the same gradient, which leads an optimiser back. A constant
    floor would leave it stranded.
    """
    if np.all(tail > 1e-300):
        return np.log(tail)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), log_density())
