"""What the drift priors share: each study's linear predictor is shifted, with some SD."""

from abc import abstractmethod
from dataclasses import replace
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
from bambi_ppdcpp.posterior.priors import LAWS, ScalarPrior
from bambi_ppdcpp.wording import brief

# The grid ends at this many default scales, where a study has long ceased to matter.
REACH = 1e3
SPLIT = 32  # points that integrate the prior over each cell


class DriftMethod(Method):
    """A subclass gives these attributes and `spread`, and gets everything else."""

    current_drifts: ClassVar[bool]  # whether the current study has a drift of its own too
    argument: ClassVar[str]  # the field that holds the SD of the drift, or its prior
    hyperparameter_name: ClassVar[str]  # that SD's name in the posterior
    sd_name: ClassVar[str] = "the drift's SD"  # and in a sentence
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
            (self._grid(context, *self._prior_and_unit(context)),),
            dict.fromkeys(names, Weights(np.ones((1, 1)), raw=np.ones((1, 1)))),
            dict.fromkeys(names, repr(self)),
            equivalent=True,
        )

    def _prior_and_unit(
        self, context: BorrowingContext
    ) -> tuple[ScalarPrior | float, Array | None]:
        """The prior on the SD or its fixed value, and the family's default scale if it has one."""
        name, unit = type(self).__name__, default_scale(context)
        if self.spread is not None:
            return self.spread, unit
        if unit is None:
            raise ValueError(
                f"{name} has no default prior for the {context.spec.link} link of the "
                f"{context.spec.name} family. Give `{self.argument}` on the scale of the link, "
                f"as in {name}({self.argument}=bambi.Prior('HalfNormal', sigma=0.5))."
            )
        return ScalarPrior("HalfNormal", {"sigma": 1.0}, self.default_factor * unit), unit

    def _scales(self, context: BorrowingContext) -> tuple[float, float]:
        """The SD, or the scale of its prior; and the same with a typical value in place of 0."""
        spread, unit = self._prior_and_unit(context)
        chosen = float(np.ravel(spread.scale() if isinstance(spread, ScalarPrior) else spread)[0])
        return chosen, chosen or float(np.ravel(1.0 if unit is None else unit)[0])

    def sweep(self, context: BorrowingContext, borrowing: Borrowing) -> Sweep:
        (spread, unit), (chosen, typical) = self._prior_and_unit(context), self._scales(context)
        has_prior = isinstance(spread, ScalarPrior)

        def at(scale: float) -> Mixture:
            scaled = (
                spread.times(scale / chosen) if isinstance(spread, ScalarPrior) and scale else scale
            )
            return (self._grid(context, scaled, unit),)

        name = f"scale of {self.hyperparameter_name}" if has_prior else self.hyperparameter_name
        return Sweep(
            name,
            f"{name.capitalize()} (0: pooling)",
            chosen,
            np.r_[0, typical * 2 ** np.linspace(-4, 4, 17)],
            np.inf,
            at,
            f"scale of the prior on {self.sd_name}" if has_prior else f"value of {self.sd_name}",
            "At 0 the history is pooled, and larger values borrow less.",
        )

    def candidates(self, data: ModelData) -> list[Any]:
        """Fixed SDs if the method fixes its own, and otherwise half-normal priors."""
        typical = self._scales(BorrowingContext(data, with_current=False))[1]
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
        return [f"{self.description} {setting} All other parameters were shared by the studies."]

    def notes(self, context: BorrowingContext, borrowing: Borrowing) -> list[str]:
        return _notes(context, type(self).__name__)

    def _grid(
        self, context: BorrowingContext, spread: ScalarPrior | float, unit: Array | None
    ) -> Grid:
        parts = [fully_weighted(rows, True) for rows in context.model_data.studies.values()]
        grid = Grid(parts, current_drifts=self.current_drifts)
        if not isinstance(spread, ScalarPrior):
            return replace(grid, drift_sd=np.full((1, 1), spread)) if spread else grid
        typical = spread.median() if unit is None else unit
        typical = np.minimum(typical, REACH * spread.scale()) * np.ones(context.model_data.trials)
        description = (
            f"{self.sd_name}, the SD between studies," if self.current_drifts else self.sd_name
        )
        hyperparameter = Hyperparameter(
            self.hyperparameter_name, description, spread, np.array([[0, np.inf]])
        )
        if not context.spec.on_arrays:
            return replace(grid, drift_sd=typical[:, None], hyperparameter=hyperparameter)
        return _adapted(context, grid, hyperparameter, typical)


def _adapted(
    context: BorrowingContext, grid: Grid, hyperparameter: Hyperparameter, typical: Array
) -> Grid:
    """Cells of the SD, moved to where the history puts its mass, with and without the current data.

    They are laid out in asinh(SD / fine): evenly below the SD that starts to matter, and by
    ratios above it.
    """
    spread = hyperparameter.prior
    fine = np.minimum(2 * typical / np.sqrt(context.model_data.m + 1), spread.median())[:, None]
    low, high = (np.reshape(end, (-1, 1)) for end in spread.support())
    high = np.minimum(high, REACH * np.maximum(typical, spread.scale())[:, None])
    count = 16 if context.real else 8
    first, last = np.arcsinh(low / fine), np.arcsinh(high / fine)
    edges = first + (last - first) * np.linspace(0, 1, count + 1)
    for attempt in range(10):
        nodes, log_mass, ends = (
            values.reshape(len(edges), -1) for values in _cells(spread, edges, fine)
        )
        hyperparameter = replace(
            hyperparameter, edges=fine * np.sinh(concat_rows([edges[:, :1], ends]))
        )
        grid = replace(
            grid, log_weight=log_mass, drift_sd=fine * np.sinh(nodes), hyperparameter=hyperparameter
        )
        sides = (None, context.model_data.current)[: 1 + context.with_current]
        batches = [batch_of(context.spec, grid, current) for current in sides]
        heights = [b.by_trial(np.where(b.improper, 0, b.laplace_evidence())) for b in batches]
        masses = special.softmax(np.nan_to_num(heights) + log_mass, axis=-1)
        masses = masses[..., ::2] + masses[..., 1::2]  # (sides, trials, cells)
        if attempt and masses.max() < 3.5 / count:
            break
        edges = np.array([_respaced(own, masses[:, trial]) for trial, own in enumerate(edges)])
    return grid


def _cells(spread: ScalarPrior, edges: Array, fine: Array) -> tuple[Array, Array, Array]:
    """Two Gauss nodes for the prior on each cell, their log masses, and where each one's part ends.

    All three have the axes (trials, cells, 2).
    """
    width = np.diff(edges, axis=-1)[..., None] / SPLIT
    at = edges[:, :-1, None] + width * (np.arange(SPLIT) + 0.5)
    density = np.maximum(spread.log_pdf_of_log(fine[..., None] * np.sinh(at)), -1e100)
    log_mass = density + np.log(width / np.tanh(at))
    share = special.softmax(log_mass, axis=-1)
    log_mass = special.logsumexp(log_mass, axis=-1, keepdims=True)
    # The first cell may hold a spike at 0, which only the CDF can measure.
    log_mass[:, 0] = np.log(np.maximum(spread.cdf(fine * np.sinh(edges[:, 1:2])), 1e-300))

    mean = np.sum(share * at, axis=-1, keepdims=True)
    sd = np.sqrt(np.sum(share * (at - mean) ** 2, axis=-1, keepdims=True) + (width / 100) ** 2)
    half_skew = np.sum(share * ((at - mean) / sd) ** 3, axis=-1, keepdims=True) / 2
    z = half_skew + np.hypot(1, half_skew) * [-1, 1]
    nodes = mean + sd * z
    ends = np.stack([nodes.mean(axis=-1), edges[:, 1:]], axis=-1)
    return nodes, log_mass - np.log1p(z**2), ends


def _respaced(edges: Array, masses: Array) -> Array:
    """Widths inverse to the cube root of the density, so that the tails get cells too."""
    # A peak may hide in a neighbour of the cell that seems to hold it.
    spilt = np.pad(masses, [(0, 0), (1, 1)])
    masses = np.maximum(masses, 0.02 * np.maximum(spilt[:, 2:], spilt[:, :-2]))
    need = np.cbrt(masses * np.diff(edges) ** 2) + 1e-9
    reached = np.r_[0, np.cumsum(np.sum(need / need.sum(axis=-1, keepdims=True), axis=0))]
    return np.interp(np.linspace(0, reached[-1], len(edges)), reached, edges)


def default_scale(context: BorrowingContext) -> Array | None:
    """Of the half-normal prior on τ: 1 for a logit, ½ for a log, or half the residual SD."""
    spec, current = context.spec, context.model_data.current
    if not (spec.traits.normal and spec.link == "identity"):
        scale = spec.traits.default_tau.get(spec.link)
        return None if scale is None else np.full(1, scale)
    if spec.known_sigma is not None:
        return np.full(1, spec.known_sigma[0] / 2)
    fit = LeastSquares.of(
        SufficientStatistics.of(current, np.ones((1, 1))), column_scale(current.X)
    )
    context.require(
        np.isfinite(fit.variance),
        "The current data leave no residual SD to scale the drift by. Give `known_sigma`.",
    )
    return np.sqrt(np.nan_to_num(fit.variance, nan=1)) / 2


def as_spread(name: str, value: Any) -> ScalarPrior | float | None:
    """A `bambi.Prior` or a number, as a user gave it. The first then needs Bambi no more."""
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
            f"numbers for PyMC's usual arguments: one of {listing(LAWS, 20)}."
        )
    return density


def _notes(context: BorrowingContext, method: str) -> list[str]:
    notes, model_data = [], context.model_data
    # A history of controls leaves the treatment's term constant, and so cannot inform it.
    varies = np.any([np.ptp(rows.X[0], axis=0) > 0 for rows in model_data.studies.values()], axis=0)
    pooled = dict.fromkeys(t for t, own in zip(model_data.terms["X"], varies, strict=True) if own)
    untouched = [
        t for t in model_data.terms["X"] if t not in (*pooled, "Intercept") and ":" not in t
    ]
    if pooled and not untouched and context.with_current:
        notes.append(
            f"{method} lets only each study's level drift, so the effects of {listing(pooled)} are "
            "pooled in full. If one is the treatment, and you mean to borrow controls only, leave "
            "the treated rows out of the history."
        )
    return notes
