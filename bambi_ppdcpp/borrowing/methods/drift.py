"""Drift priors, which shift each historical study's linear predictor by a normal random effect.

    η_historical = η + δ_s        δ_s ~ Normal, with an SD that is fixed or has a prior

`MetaAnalytic` and `Commensurate` are subclasses of `DriftMethod`, and differ only in whether the
current study has a random effect too. The SD, or the prior on it, is called the `spread` here.

Given the SD, the model is an ordinary regression with a normal prior on δ. So a prior on the SD is
integrated out by quadrature: each node is one component of a mixture, which `posterior` weights by
its marginal likelihood. That avoids the funnel in which samplers diverge. The second half of this
file places those nodes.
"""

from abc import abstractmethod
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.borrowing.base import (
    Borrowing,
    BorrowingContext,
    Method,
    Sweep,
    Weights,
    multiples,
)
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_number, listing
from bambi_ppdcpp.posterior.components import batch_of
from bambi_ppdcpp.posterior.mixture import Grid, Hyperparameter, Mixture
from bambi_ppdcpp.posterior.model_spec import fully_weighted
from bambi_ppdcpp.posterior.priors import SCIPY_DISTRIBUTIONS, ScalarPrior
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.wording import brief

# The quadrature ends at this multiple of the SD's scale, where the history has no influence left.
UPPER_MULTIPLE = 1e3
POINTS_PER_CELL = 32  # of the midpoint rule that finds the prior's mass and moments in a cell


class DriftMethod(Method):
    """The base class of drift priors. A subclass defines the attributes below, and `spread`."""

    current_drifts: ClassVar[bool]  # whether the current study has a random effect too
    argument: ClassVar[str]  # the name of the field that holds the drift's SD, or its prior
    hyperparameter_name: ClassVar[str]  # that SD's name in the posterior
    sd_name: ClassVar[str] = "the drift's SD"  # its name in a sentence
    description: ClassVar[str]  # one sentence for a methods section, with its citation
    default_factor: ClassVar[float] = 1  # multiplies the family's default τ

    @property
    @abstractmethod
    def spread(self) -> ScalarPrior | float | None:
        """The prior on the SD, its fixed value, or None for the default."""

    def borrow(self, context: BorrowingContext) -> Borrowing:
        name = type(self).__name__
        if context.max_borrowed is not None:
            raise ValueError(
                f"{name} has no weights for `max_borrowed` to cap: the drift limits what is "
                f"borrowed. Remove the cap, and widen `{self.argument}` to borrow less."
            )
        if not context.spec.one_predictor:
            raise ValueError(
                f"{name} shifts a row's linear predictor, but the {context.spec.name} family has "
                "one for each category. Use 'ppdcpp' or a fixed weight."
            )
        names = context.model_data.studies
        return Borrowing(
            (self._grid(context, *self._spread_and_default_scale(context)),),
            dict.fromkeys(names, Weights(np.ones((1, 1)), raw=np.ones((1, 1)))),
            dict.fromkeys(names, repr(self)),
            equivalent=True,
        )

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep:
        """Vary the scale of the prior on the SD, or the SD itself if it is fixed."""
        spread, default = self._spread_and_default_scale(context)
        chosen, typical = self._scales(context)

        def prior_at(scale: float) -> Mixture:
            if isinstance(spread, ScalarPrior) and scale != 0:
                return (self._grid(context, spread.times(scale / chosen), default),)
            return (self._grid(context, scale, default),)

        if isinstance(spread, ScalarPrior):
            name = f"scale of {self.hyperparameter_name}"
            title = f"scale of the prior on {self.sd_name}"
        else:
            name = self.hyperparameter_name
            title = f"value of {self.sd_name}"
        return Sweep(
            name=name,
            label=f"{name.capitalize()} (0: pooling)",
            chosen=chosen,
            values=np.r_[0, typical * 2 ** np.linspace(-4, 4, 17)],
            highest=np.inf,
            at=prior_at,
            title=title,
            meaning="At 0 the history is pooled, and larger values borrow less.",
        )

    def candidates(self, data: ModelData) -> list[Any]:
        """Other fixed SDs if this method's is fixed, and otherwise other half-normal priors."""
        typical = self._scales(BorrowingContext(data))[1]
        scales = multiples(typical, (0.125, 0.25, 0.5, 2, 4, 8))
        fixed = isinstance(self.spread, float)
        spreads = [
            scale if fixed else ScalarPrior("HalfNormal", {"sigma": scale}) for scale in scales
        ]
        return [self, *(type(self)(**{self.argument: spread}) for spread in spreads)]

    def cost(self, studies: int) -> float:
        return 6 * (1 + studies / 30) ** 2

    def describe(self, data: ModelData, borrowing: Borrowing) -> list[str]:
        grid, name = borrowing.mixture[0], self.sd_name
        if grid.hyperparameter is None:
            value = 0 if grid.drift_sd is None else grid.drift_sd.item()
            setting = f"The value of {name} was fixed at {brief(value, 6)}."
        elif self.spread is None:
            scale = brief(np.ravel(grid.hyperparameter.prior.scale())[0])
            setting = f"The prior on {name} was the default, half-normal with a scale of {scale}."
        else:
            name = name if grid.hyperparameter.prior.power == 1 else "the drift's precision, 1/SD²,"
            setting = f"The prior on {name} was {self.spread!r}."
        if data.spec.share is None:
            setting += " All other parameters were shared by the studies."
        elif data.shares_coefficient:
            setting += f" Here a study's level is its own coefficient {data.spec.share.name}."
        return [f"{self.description} {setting}"]

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        return [] if context.shared else _pooled_effect_notes(context)

    def _spread_and_default_scale(
        self, context: BorrowingContext
    ) -> tuple[ScalarPrior | float, Array | None]:
        """The prior on the SD or its fixed value, and the family's default scale if it has one."""
        name, default = type(self).__name__, default_scale(context)
        if self.spread is not None:
            return self.spread, default
        if default is None:
            raise ValueError(
                f"{name} has no default prior for the {context.spec.link} link of the "
                f"{context.spec.name} family. Give `{self.argument}` on the scale of the link, "
                f"as in {name}({self.argument}=bambi.Prior('HalfNormal', sigma=0.5))."
            )
        return ScalarPrior("HalfNormal", {"sigma": 1.0}, self.default_factor * default), default

    def _scales(self, context: BorrowingContext) -> tuple[float, float]:
        """The fixed SD or the scale of its prior, and a positive scale on which to base a search.

        The two are the same, unless the SD is fixed at 0. The second is then the default scale.
        """
        spread, default = self._spread_and_default_scale(context)
        scale = spread.scale() if isinstance(spread, ScalarPrior) else spread
        chosen = float(np.ravel(scale)[0])
        fallback = 1.0 if default is None else float(np.ravel(default)[0])
        return chosen, chosen or fallback

    def _grid(
        self, context: BorrowingContext, spread: ScalarPrior | float, default: Array | None
    ) -> Grid:
        """The prior's components: one for a fixed SD, or one for each quadrature node."""
        parts = [fully_weighted(rows, True) for rows in context.model_data.studies.values()]
        grid = Grid(parts, current_drifts=self.current_drifts)
        if not isinstance(spread, ScalarPrior):
            # An SD of 0 is plain pooling.
            return replace(grid, drift_sd=np.full((1, 1), spread)) if spread else grid
        typical = spread.median() if default is None else default
        typical = np.minimum(typical, UPPER_MULTIPLE * spread.scale())
        description = self.sd_name
        if self.current_drifts:
            description += ", the SD between studies,"
        hyperparameter = Hyperparameter(
            self.hyperparameter_name, description, spread, np.array([[0, np.inf]])
        )
        if context.shared:
            return _even_grid(context.shared, grid, hyperparameter)
        typical = typical * np.ones(context.model_data.trials)
        if not context.spec.on_arrays:  # NUTS samples the SD, so no quadrature is needed
            return replace(grid, drift_sd=typical[:, None], hyperparameter=hyperparameter)
        return _adaptive_grid(context, grid, hyperparameter, typical)


def default_scale(context: BorrowingContext) -> Array | None:
    """The scale of the default half-normal prior on τ, or None if the link has no default.

    It is half the current data's residual SD for a Gaussian outcome with the identity link.
    Otherwise the family gives it: usually 1 for a logit link, and ½ for a log link.
    """
    spec, current = context.spec, context.model_data.current
    if not (spec.traits.normal and spec.link == "identity"):
        scale = spec.traits.default_tau.get(spec.link)
        return None if scale is None else np.full(1, scale)
    if spec.known_sigma is not None:
        return np.full(1, spec.known_sigma[0] / 2)
    if context.shared:  # where it is the history's residual SD, if the history has one
        return None if context.shared.shape is None else context.shared.shape[:, 0] / 2
    fit = LeastSquares.of(
        SufficientStatistics.of(current, np.ones((1, 1))), column_scale(current.X)
    )
    context.require(
        np.isfinite(fit.variance),
        "The current data leave no residual SD to scale the drift by. Give `known_sigma`.",
    )
    return np.sqrt(np.nan_to_num(fit.variance, nan=1)) / 2


def as_spread(name: str, value: Any) -> ScalarPrior | float | None:
    """Check the user's argument `name`, and convert a `bambi.Prior` to a `ScalarPrior`.

    A `ScalarPrior` is evaluated by SciPy, so simulation workers need not import Bambi.
    """
    if value is None or isinstance(value, ScalarPrior):
        return value
    if isinstance(value, Real):
        check_number(name, value, 0, from_low=True)
        return float(value)
    if not (hasattr(value, "name") and hasattr(value, "args")):
        raise TypeError(f"`{name}` must be a bambi.Prior or a number, not {value!r}.")
    density = ScalarPrior.of(value)
    if density is None or not np.isfinite(density.cdf(np.ones((1, 1)))).all():
        raise ValueError(
            f"`{name}` cannot have the prior {value}. Give a proper prior on positive values, with "
            f"numbers for PyMC's usual arguments: one of {listing(SCIPY_DISTRIBUTIONS, 20)}."
        )
    return density


def _pooled_effect_notes(context: BorrowingContext) -> list[str]:
    """Warn if the history informs every main effect, so that a treatment effect is pooled."""
    notes = []
    terms, studies = context.model_data.terms["X"], context.model_data.studies.values()
    # A history of controls leaves the treatment's term constant, and so cannot inform it.
    varies = np.any([np.ptp(rows.X[0], axis=0) > 0 for rows in studies], axis=0)
    pooled = dict.fromkeys(compress(terms, varies))
    not_pooled = [term for term in terms if term not in (*pooled, "Intercept") and ":" not in term]
    if pooled and not not_pooled and context.with_current:
        notes.append(
            f"The prior lets only each study's level drift, so the effects of {listing(pooled)} "
            "are pooled in full. If one is the treatment, and you mean to borrow controls only, "
            "leave the treated rows out of the history, or pass share='level'. To let the effect "
            "itself drift, pass its name as `share`."
        )
    return notes


def _adaptive_grid(
    context: BorrowingContext, grid: Grid, hyperparameter: Hyperparameter, typical: Array
) -> Grid:
    """Fill `grid` with quadrature nodes for the SD, placed where its posterior has mass.

    The SD's range is cut into cells, with two Gauss nodes in each. The cells are moved until none
    holds too much of the SD's posterior, given the history alone or given the current data too.
    That posterior comes from Laplace approximations of the marginal likelihood at each node.

    The cells are laid out in u = asinh(SD / small_sd). `small_sd` is about the history's standard
    error, below which a drift hardly matters. u is linear in the SD below it, and logarithmic
    above. `typical` is a typical SD in each trial, with shape (trials,).
    """
    spread, model_data = hyperparameter.prior, context.model_data
    small_sd = np.minimum(2 * typical / np.sqrt(model_data.m + 1), spread.median())[:, None]
    low, high = (np.reshape(end, (-1, 1)) for end in spread.support())
    high = np.minimum(high, UPPER_MULTIPLE * np.maximum(typical, spread.scale())[:, None])
    n_cells = 16 if context.real else 8
    first, last = np.arcsinh(low / small_sd), np.arcsinh(high / small_sd)
    edges = first + (last - first) * np.linspace(0, 1, n_cells + 1)
    conditions = [None, model_data.current] if context.with_current else [None]

    for attempt in range(10):
        grid = _with_nodes(grid, hyperparameter, edges, small_sd)
        batches = [batch_of(context.spec, grid, current) for current in conditions]
        log_evidence = [
            batch.by_trial(np.where(batch.improper, 0, batch.laplace_log_evidence()))
            for batch in batches
        ]
        node_mass = special.softmax(np.nan_to_num(log_evidence) + grid.log_weight, axis=-1)
        cell_mass = node_mass[..., ::2] + node_mass[..., 1::2]  # (conditions, trials, cells)
        if attempt > 0 and cell_mass.max() < 3.5 / n_cells:
            break
        edges = np.array(
            [_respaced(edges[trial], cell_mass[:, trial]) for trial in range(len(edges))]
        )
    return grid


def _even_grid(problem: SharedProblem, grid: Grid, hyperparameter: Hyperparameter) -> Grid:
    """With one shared quantity a node costs little, so there are enough for any current data."""
    spread = hyperparameter.prior
    scale, median = (np.reshape(value, (-1, 1)) for value in (spread.scale(), spread.median()))
    small_sd = np.minimum(problem.errors.min(axis=-1, keepdims=True), median)
    low, high = (np.reshape(end, (-1, 1)) for end in spread.support())
    light_tailed = np.all(spread.cdf(12 * scale) > 1 - 1e-12)
    reach = 12 * scale if light_tailed else UPPER_MULTIPLE * np.maximum(scale, median)
    high = np.minimum(high, np.maximum(reach, np.ptp(problem.estimates, axis=-1, keepdims=True)))
    first, last = np.arcsinh(low / small_sd), np.arcsinh(high / small_sd)
    n_cells = 40 if problem.data.sampler or len(last) == 1 else 16
    edges = first + (last - first) * np.linspace(0, 1, n_cells + 1)
    return _with_nodes(grid, hyperparameter, edges, small_sd)


def _with_nodes(grid: Grid, hyperparameter: Hyperparameter, edges: Array, small_sd: Array) -> Grid:
    """The grid with two Gauss nodes in each cell, whose `edges` are values of u."""
    nodes, log_mass, upper_ends = (
        values.reshape(len(edges), -1)
        for values in _gauss_nodes(hyperparameter.prior, edges, small_sd)
    )
    node_edges = small_sd * np.sinh(concat_rows([edges[:, :1], upper_ends]))
    hyperparameter = replace(hyperparameter, edges=node_edges)
    drift_sd = small_sd * np.sinh(nodes)
    return replace(grid, log_weight=log_mass, drift_sd=drift_sd, hyperparameter=hyperparameter)


def _gauss_nodes(spread: ScalarPrior, edges: Array, small_sd: Array) -> tuple[Array, Array, Array]:
    """The two-point Gauss rule on each cell, with the prior of the SD as its weight function.

    Returns the nodes, their log prior masses, and the upper end of the interval that each node
    stands for. All three have shape (trials, cells, 2). `edges`, the nodes and the ends are values
    of u = asinh(SD / small_sd).
    """
    # The prior's mass at evenly spaced points of each cell. The Jacobian d log SD / du is coth u.
    width = np.diff(edges, axis=-1)[..., None] / POINTS_PER_CELL
    u = edges[:, :-1, None] + width * (np.arange(POINTS_PER_CELL) + 0.5)
    log_density = np.maximum(spread.log_pdf_of_log(small_sd[..., None] * np.sinh(u)), -1e100)
    log_point_mass = log_density + np.log(width / np.tanh(u))
    share = special.softmax(log_point_mass, axis=-1)
    log_mass = special.logsumexp(log_point_mass, axis=-1, keepdims=True)
    # The density may be unbounded at 0, so the first cell's mass is taken from the CDF.
    log_mass[:, 0] = np.log(np.maximum(spread.cdf(small_sd * np.sinh(edges[:, 1:2])), 1e-300))

    # Two points match a cell's mean, variance and skewness γ if they lie at the standard scores
    # z = γ/2 ± √(1 + γ²/4), with the weights 1 / (1 + z²).
    mean = np.sum(share * u, axis=-1, keepdims=True)
    sd = np.sqrt(np.sum(share * (u - mean) ** 2, axis=-1, keepdims=True) + (width / 100) ** 2)
    half_skew = np.sum(share * ((u - mean) / sd) ** 3, axis=-1, keepdims=True) / 2
    z = half_skew + np.hypot(1, half_skew) * [-1, 1]
    nodes = mean + sd * z
    upper_ends = np.stack([nodes.mean(axis=-1), edges[:, 1:]], axis=-1)
    return nodes, log_mass - np.log1p(z**2), upper_ends


def _respaced(edges: Array, masses: Array) -> Array:
    """New cell edges for one trial, from the posterior `masses` of its cells: (conditions, cells).

    Widths are inversely proportional to the cube root of the density, so the tails get cells too.
    """
    # A narrow peak may really lie in the next cell, so each has at least 2% of a neighbour's mass.
    padded = np.pad(masses, [(0, 0), (1, 1)])
    masses = np.maximum(masses, 0.02 * np.maximum(padded[:, 2:], padded[:, :-2]))
    need = np.cbrt(masses * np.diff(edges) ** 2) + 1e-9  # density^(1/3) · width
    cumulative = np.r_[0, np.cumsum(np.sum(need / need.sum(axis=-1, keepdims=True), axis=0))]
    return np.interp(np.linspace(0, cumulative[-1], len(edges)), cumulative, edges)
