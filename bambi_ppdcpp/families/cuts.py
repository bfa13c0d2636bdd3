"""What the current data settle for a piecewise hazard: its cuts and its default prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_integer, check_number

MIN_EVENTS = 5
PRIOR_SD = 10.0


@dataclass(frozen=True)
class PiecewiseExponential:
    """Proportional hazards with a baseline that is constant between cuts. Pass it as `family`.

    The hazard is exp(log_hazard[j] + xᵀβ) on interval j, so coefficients are log hazard ratios
    and there is no intercept. Intervals are closed on the right. `family="piecewise_exponential"`
    stands for the defaults, and `model.family.cuts` holds the cuts that were used.

    The default prior on each `log_hazard` is normal, centred on the current crude log rate, with
    an SD of 10, or more if the predictors lie far from 0. `priors={"log_hazard": ...}` sets it.

    Parameters
    ----------
    intervals : int
        The number of intervals, cut at quantiles of the current event times. There are fewer if
        one would hold under 5 events.
    cuts : sequence of float, optional
        The times at which the hazard may change, in place of `intervals`. An interval with no
        current event is merged with its neighbour, with a warning.

    Examples
    --------
    >>> from bambi_ppdcpp import PiecewiseExponential
    >>> PiecewiseExponential(cuts=[6, 12, 24])
    PiecewiseExponential(intervals=4, cuts=(6.0, 12.0, 24.0))
    """

    intervals: int = 5
    cuts: Sequence[float] | None = None
    name: ClassVar[str] = "piecewise_exponential"

    def __post_init__(self) -> None:
        check_integer("intervals", self.intervals, 1)
        if self.cuts is None:
            return
        if np.ndim(self.cuts) != 1:
            raise TypeError(f"`cuts` must be a list of times, such as [6, 12], not {self.cuts!r}.")
        cuts = list(self.cuts)
        if cuts and (cuts[0] == 0 or cuts[-1] == np.inf):
            raise ValueError("`cuts` are the times between intervals. Leave out 0 and infinity.")
        for cut in cuts:
            check_number("cuts", cut, 0)
        if np.any(np.diff(cuts) <= 0):
            raise ValueError(f"`cuts` must increase, with no time repeated, not {self.cuts!r}.")
        if self.intervals not in (PiecewiseExponential.intervals, len(cuts) + 1):
            raise ValueError(
                f"{len(cuts)} cuts make {len(cuts) + 1} intervals, not {self.intervals}. Give "
                "`intervals` or `cuts`, not both."
            )
        object.__setattr__(self, "cuts", tuple(map(float, cuts)))
        object.__setattr__(self, "intervals", len(cuts) + 1)


def default_prior(X: Array, time: Array, event: Array, offset: Array) -> tuple[Array, Array]:
    """The mean and SD, (trials,), of the normal prior on every interval's log hazard.

    The baseline is the hazard at x = 0. Where that is far from the data, as for a calendar year,
    a fixed SD would pull the slopes to 0. So the SD is at least what Bambi's default priors on
    the slopes, 2.5 / sd(x), allow the linear predictor at the mean of x.
    """
    exposure = np.sum(time * np.exp(offset), axis=-1)
    log_rate = np.log(np.maximum(np.sum(event, axis=-1), 0.5) / exposure)
    spread = X.std(axis=1)
    distance = np.divide(X.mean(axis=1), spread, out=np.zeros_like(spread), where=spread > 0)
    sd = np.maximum(PRIOR_SD, 2.5 * np.linalg.norm(distance, axis=-1))
    return log_rate, np.broadcast_to(sd, log_rate.shape)


def default_cuts(time: ArrayLike, event: ArrayLike, intervals: int) -> Array:
    """Each trial's cuts, at quantiles of its event times.

    `time` and `event` are (trials, rows), and the result is (trials, intervals − 1). A trial
    gets the most quantiles that leave `MIN_EVENTS` events in every interval. Cuts that tied
    times make equal count once, and +inf fills the places that are left.
    """
    ordered = np.sort(np.where(event, time, np.inf), axis=-1)
    events = np.isfinite(ordered).sum(axis=-1)
    cuts = np.full((len(ordered), intervals - 1), np.inf)
    settled = np.zeros(len(ordered), dtype=bool)
    for count in range(min(intervals, events.max(initial=0) // MIN_EVENTS), 1, -1):
        trials = np.flatnonzero(~settled & (events >= count * MIN_EVENTS))
        times = ordered[trials]
        found = _quantiles(times, events[trials], count)
        # An interval that starts at the last event would be empty, and one that ends at 0 too.
        last = np.take_along_axis(times, events[trials, None] - 1, axis=-1)
        useless = (np.diff(found, axis=-1, prepend=0) <= 0) | (found >= last)
        found = np.sort(np.where(useless, np.inf, found), axis=-1)
        held = events_by_interval(times, np.isfinite(times), found)
        exists = np.arange(count) <= np.isfinite(found).sum(axis=-1, keepdims=True)
        enough = np.all((held >= MIN_EVENTS) | ~exists, axis=-1)
        cuts[trials[enough], : count - 1] = found[enough]
        settled[trials[enough]] = True
    return cuts


def _quantiles(ordered: Array, events: Array, count: int) -> Array:
    """`np.quantile` at 1/count, 2/count, ..., of each row's first `events` values."""
    below, remainder = np.divmod((events[:, None] - 1) * np.arange(1, count), count)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, below + 1, axis=-1)
    return low + (high - low) * remainder / count


def occupied_cuts(time: Array, event: Array, cuts: Array) -> Array:
    """One trial's cuts, after each interval with no event has joined the next, or the last."""
    held = events_by_interval(time[None], event[None], cuts[None])[0]
    later = held.sum() - np.cumsum(held)
    return cuts[((held > 0) & (later > 0))[:-1]]


def events_by_interval(time: Array, event: Array, cuts: Array) -> Array:
    """The events in each interval, (trials, cuts + 1)."""
    so_far = [np.sum(event & (time <= cut[:, None]), axis=-1) for cut in cuts.T]
    return np.diff(np.stack([*so_far, np.sum(event, axis=-1)], axis=-1), axis=-1, prepend=0)


def interval_labels(cuts: ArrayLike) -> list[str]:
    """Such as "(0, 0.262]", with as many digits as tell the cuts apart."""
    cuts = np.asarray(cuts, dtype=float)
    for digits in range(3, 18):
        ends = [f"{cut:.0f}" if cut >= 10**digits else f"{cut:.{digits}g}" for cut in cuts]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({start}, {end}]" for start, end in zip(["0", *ends], ends, strict=False)]
    return [*labels, f"({ends[-1] if ends else 0}, inf)"]
