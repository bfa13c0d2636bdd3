"""What the drift priors share: each study's linear predictor is shifted, with some SD."""

from abc import abstractmethod
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, Sufficient, column_scale
from bambi_ppdcpp.arrays.rows import Array, join
from bambi_ppdcpp.borrowing.method import Borrowing, History, Method, Sweep
from bambi_ppdcpp.borrowing.protocol import Weights
from bambi_ppdcpp.messages import check_number, listing
from bambi_ppdcpp.posterior.components import batch_of
from bambi_ppdcpp.posterior.densities import LAWS, Density
from bambi_ppdcpp.posterior.mixture import Dial, Grid, Mixture
from bambi_ppdcpp.posterior.spec import whole

DEFAULT_SCALES = {"logit": 1.0, "log": 0.5}
# The grid ends at this many default scales, where a study has long ceased to matter.
REACH = 1e3
SPLIT = 32  # points that integrate the prior over each cell


class DriftMethod(Method):
    current_drifts: ClassVar[bool]
    dial_name: ClassVar[str]
    argument: ClassVar[str]
    default_factor: ClassVar[float] = 1

    @property
    @abstractmethod
    def spread(self) -> Density | float | None:
        """The prior on the SD, its fixed value, or None for the default."""

    def borrow(self, history: History) -> Borrowing:
        name, spread = type(self).__name__, self.spread
        if history.max_borrowed is not None:
            raise ValueError(
                f"{name} has no weights for `max_borrowed` to cap: the drift limits what is "
                f"borrowed. Remove the cap, and widen `{self.argument}` to borrow less."
            )
        if not history.spec.one_predictor:
            raise ValueError(
                f"{name} shifts a row's linear predictor, but the {history.spec.name} family has "
                "one for each category. Use 'ppdcpp' or a fixed weight."
            )
        unit = default_scale(history)
        if spread is None:
            if unit is None:
                raise ValueError(
                    f"{name} has no default prior for the {history.spec.link} link of the "
                    f"{history.spec.name} family. Give `{self.argument}` on the scale of the link, "
                    f"as in {name}({self.argument}=bambi.Prior('HalfNormal', sigma=0.5))."
                )
            spread = Density("HalfNormal", {"sigma": 1.0}, self.default_factor * unit)
        chosen = float(np.ravel(spread.scale() if isinstance(spread, Density) else spread)[0])
        step = chosen or float(np.ravel(1.0 if unit is None else unit)[0])

        def at(scale: float) -> Mixture:
            own = spread.times(scale / chosen) if isinstance(spread, Density) and scale else scale
            return (self._grid(history, own, unit),)

        what = f"scale of {self.dial_name}" if isinstance(spread, Density) else self.dial_name
        values = np.r_[0, step * 2 ** np.linspace(-4, 4, 17)]
        sweep = Sweep(what, f"{what.capitalize()} (0: pooling)", chosen, values, np.inf, at)
        names = history.inputs.studies
        return Borrowing(
            (self._grid(history, spread, unit),),
            dict.fromkeys(names, Weights(np.ones((1, 1)), raw=np.ones((1, 1)))),
            dict.fromkeys(names, repr(self)),
            equivalent=True,
            sweep=sweep,
            notes=_notes(history, name) if history.real else (),
        )

    def _grid(self, history: History, spread: Density | float, unit: Array | None) -> Grid:
        parts = [whole(rows, True) for rows in history.inputs.studies.values()]
        grid = Grid(parts, current_drifts=self.current_drifts)
        if not isinstance(spread, Density):
            return replace(grid, drift_sd=np.full((1, 1), spread)) if spread else grid
        typical = spread.median() if unit is None else unit
        typical = np.minimum(typical, REACH * spread.scale()) * np.ones(history.inputs.trials)
        if not history.spec.on_arrays:
            dial = Dial(self.dial_name, spread, np.array([[0, np.inf]]))
            return replace(grid, drift_sd=typical[:, None], dial=dial)
        return _adapted(history, grid, self.dial_name, spread, typical)


def _adapted(history: History, grid: Grid, name: str, spread: Density, typical: Array) -> Grid:
    """Cells of the SD, moved to where the history puts its mass, with and without the current data.

    They are laid out in asinh(SD / fine): evenly below the SD that starts to matter, and by
    ratios above it.
    """
    fine = np.minimum(2 * typical / np.sqrt(history.inputs.m + 1), spread.median())[:, None]
    low, high = (np.reshape(end, (-1, 1)) for end in spread.support())
    high = np.minimum(high, REACH * np.maximum(typical, spread.scale())[:, None])
    count = 16 if history.real else 8
    first, last = np.arcsinh(low / fine), np.arcsinh(high / fine)
    edges = first + (last - first) * np.linspace(0, 1, count + 1)
    for attempt in range(10):
        nodes, log_mass, ends = (
            values.reshape(len(edges), -1) for values in _cells(spread, edges, fine)
        )
        dial = Dial(name, spread, fine * np.sinh(join([edges[:, :1], ends])))
        grid = replace(grid, log_weight=log_mass, drift_sd=fine * np.sinh(nodes), dial=dial)
        sides = (None, history.inputs.current)[: 1 + history.with_current]
        batches = [batch_of(history.spec, grid, current) for current in sides]
        heights = [b.by_trial(np.where(b.improper, 0, b.rough_evidence())) for b in batches]
        masses = special.softmax(np.nan_to_num(heights) + log_mass, axis=-1)
        masses = masses[..., ::2] + masses[..., 1::2]  # (sides, trials, cells)
        if attempt and masses.max() < 3.5 / count:
            break
        edges = np.array([_respaced(own, masses[:, trial]) for trial, own in enumerate(edges)])
    return grid


def _cells(spread: Density, edges: Array, fine: Array) -> tuple[Array, Array, Array]:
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


def default_scale(history: History) -> Array | None:
    """Of the half-normal prior on τ: 1 for a logit, ½ for a log, or half the residual SD."""
    spec, current = history.spec, history.inputs.current
    if (spec.name, spec.link) != ("gaussian", "identity"):
        return np.full(1, DEFAULT_SCALES[spec.link]) if spec.link in DEFAULT_SCALES else None
    if spec.known_sigma is not None:
        return np.full(1, spec.known_sigma[0] / 2)
    fit = LeastSquares.of(Sufficient.of(current, np.ones((1, 1))), column_scale(current.X))
    history.require(
        np.isfinite(fit.variance),
        "The current data leave no residual SD to scale the drift by. Give `known_sigma`.",
    )
    return np.sqrt(np.nan_to_num(fit.variance, nan=1)) / 2


def as_spread(name: str, value: Any) -> Density | float | None:
    """A `bambi.Prior` or a number, as a user gave it. The first then needs Bambi no more."""
    if value is None or isinstance(value, Density):
        return value
    if isinstance(value, Real):
        check_number(name, value, 0, from_low=True)
        return float(value)
    if not (hasattr(value, "name") and hasattr(value, "args")):
        raise TypeError(f"`{name}` must be a bambi.Prior or a number, not {value!r}.")
    density = Density.of(value)
    if density is None or not np.isfinite(density.cdf(np.ones((1, 1)))).all():
        raise ValueError(
            f"`{name}` cannot have the prior {value}. Give a proper prior on positive values, with "
            f"numbers for PyMC's usual arguments: one of {listing(LAWS, 20)}."
        )
    return density


def _notes(history: History, method: str) -> list[str]:
    notes, inputs = [], history.inputs
    # A history of controls leaves the treatment's term constant, and so cannot inform it.
    varies = np.any([np.ptp(rows.X[0], axis=0) > 0 for rows in inputs.studies.values()], axis=0)
    pooled = dict.fromkeys(t for t, own in zip(inputs.terms["X"], varies, strict=True) if own)
    untouched = [t for t in inputs.terms["X"] if t not in (*pooled, "Intercept") and ":" not in t]
    if pooled and not untouched and history.with_current:
        notes.append(
            f"{method} lets only each study's level drift, so the effects of {listing(pooled)} are "
            "pooled in full. If one is the treatment, and you mean to borrow controls only, leave "
            "the treated rows out of the history."
        )
    return notes
