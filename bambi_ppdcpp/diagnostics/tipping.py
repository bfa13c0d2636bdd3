"""The search for the nearest value at which a decision changes."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy import optimize, special

from bambi_ppdcpp.arrays.rows import Array

# The posterior probability minus the threshold, at any value.
Margin = Callable[[float], float]


class _NoPosteriorError(Exception):
    pass


def by_thirds(start: float, smallest: float) -> Array:
    """Distances that shrink from `start` by a factor of 3, down to about `smallest`."""
    return start / 3.0 ** np.arange(1, max(0, np.ceil(np.log(start / smallest) / np.log(3))) + 1)


def scan(
    known: Mapping[float, float], further: Collection[float], chosen: float, margin: Margin
) -> dict[float, float]:
    """Add the margins at `further` values, outwards from `chosen` as far as the first change.

    A value at which there is no posterior has a margin of NaN, and is left out.
    """
    margins = dict(known)
    for side in (-1, 1):
        values = {value for value in (*known, *further) if side * (value - chosen) > 0}
        for value in sorted(values, reverse=side < 0):
            if value not in margins and not np.isnan(result := margin(value)):
                margins[value] = result
            if value in margins and (margins[value] >= 0) != (margins[chosen] >= 0):
                break
    return dict(sorted(margins.items()))


def with_turning_points(margins: Mapping[float, float], margin: Margin) -> dict[float, float]:
    """Where the margin nears 0 and turns back, it may cross twice between two values."""
    values, heights = list(margins), np.array(list(margins.values()))
    more = {}
    for k in range(1, len(values) - 1):
        side = 1 if heights[k] >= 0 else -1
        rises = side * (heights[[k - 1, k + 1]] - heights[k])
        if rises.min() > 0 and abs(heights[k]) < rises.max():
            low, high = values[k - 1], values[k + 1]
            turn = optimize.minimize_scalar(
                lambda value, side=side: np.nan_to_num(side * margin(value), nan=1),
                bounds=(low, high),
                options={"xatol": (high - low) / 200},
            )
            if turn.fun < 0:
                more[float(turn.x)] = side * turn.fun
    return dict(sorted({**margins, **more}.items()))


def tipping_point(
    margins: Mapping[float, float], chosen: float, locate: Callable[[float, float], float]
) -> float:
    """The change nearest to `chosen`. `locate` finds one between two values."""
    values, heights = np.array(list(margins)), np.array(list(margins.values()))
    changes = np.flatnonzero(np.diff(heights >= 0))
    nearest = *changes[values[changes] < chosen][-1:], *changes[values[changes] >= chosen][:1]
    points = [locate(*values[k : k + 2]) for k in nearest]
    return float(min(points, key=lambda value: abs(value - chosen), default=np.nan))


def interpolated(margin: Margin, low: float, high: float, threshold: float) -> float:
    """A probability's z-score is nearly straight, and by ratios where the values lie far apart."""
    least = min(1e-3, threshold / 2, (1 - threshold) / 2)  # draws cannot show a smaller tail
    chances = np.clip([threshold + margin(low), threshold + margin(high)], least, 1 - least)
    first, second = special.ndtri(chances) - special.ndtri(threshold)
    share = first / (first - second)
    return low * (high / low) ** share if 0 < 2 * low <= high else low + (high - low) * share


def solved(margin: Margin, low: float, high: float, highest: float, tolerance: float) -> float:
    """NaN if some value between the two has no posterior."""
    start, end = (high, low) if high in (0, highest) and low != 0 else (low, high)
    try:
        return _root(margin, start, end, tolerance)
    except _NoPosteriorError:
        return np.nan


def _root(margin: Margin, start: float, end: float, tolerance: float) -> float:
    """To a relative `tolerance` in its distance from `start`, which may be minute."""

    def at(log_share: float) -> float:
        return start + (end - start) * np.exp(log_share) if log_share else end

    def height(log_share: float) -> float:
        if np.isnan(result := margin(at(log_share))):
            raise _NoPosteriorError
        return result

    far, met = 0.0, margin(start) >= 0
    for near in -(2.0 ** np.arange(10)):
        if (height(near) >= 0) == met:
            return at(optimize.brentq(height, near, far, xtol=tolerance))
        far = near
    return start


def shown(value: float, *others: float, decimals: int = 3) -> str:
    """A weight, with the digits that it takes to tell it from 0, from 1 and from `others`."""
    if np.isnan(value) or 0 < abs(value) < 1e-5:
        return f"{value:.3g}"
    gaps = [gap for gap in (abs(value) / 10, abs(1 - value)) if gap > 0]
    gaps += [abs(value - other) for other in others if abs(value - other) > 0]
    needed = -int(np.floor(np.log10(min(gaps, default=1)) + 1e-9))
    whole, _, fraction = f"{value:.{min(max(decimals, needed), 16)}f}".partition(".")
    return f"{whole}.{fraction[:decimals]}{fraction[decimals:].rstrip('0')}".rstrip(".")
