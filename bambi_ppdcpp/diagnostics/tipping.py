"""The search for a tipping point: the nearest value of a setting at which the decision changes.

The *margin* at a value is the posterior probability there minus the decision's threshold, so the
tipping point is a root of the margin. `sensitivity` uses these steps in order:

1. `scan` evaluates the margin outwards from the chosen value, until its sign changes.
2. `with_turning_points` looks for a pair of roots that lies between two of those values.
3. `tipping_point` picks the nearest change. `solve_crossing` locates it by Brent's method, or
   `interpolate_crossing` by interpolation where each value costs an MCMC fit.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy import optimize, special

from bambi_ppdcpp.arrays.rows import Array

# The posterior probability minus the threshold, at any value. It is NaN where the fit fails.
Margin = Callable[[float], float]


class _NoPosteriorError(Exception):
    """Stops the root finder at a value where the fit fails."""


def scan(
    known: Mapping[float, float], further: Collection[float], chosen: float, margin: Margin
) -> dict[float, float]:
    """Add the margins at `further` values to the `known` ones, and sort them by value.

    On each side of `chosen` it works outwards, and stops at the first change of sign. A value at
    which there is no posterior has a margin of NaN, and is left out.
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
    """Add any point between the known values at which the margin briefly changes sign.

    Where the margin nears 0 and turns back, it may cross twice between two values. So its distance
    from 0 is minimised around each such turn.
    """
    values, known = list(margins), np.array(list(margins.values()))
    crossings = {}
    for k in range(1, len(values) - 1):
        sign = 1 if known[k] >= 0 else -1
        rises = sign * (known[[k - 1, k + 1]] - known[k])
        if rises.min() > 0 and abs(known[k]) < rises.max():
            low, high = values[k - 1], values[k + 1]
            turn = optimize.minimize_scalar(
                lambda value, sign=sign: np.nan_to_num(sign * margin(value), nan=1),
                bounds=(low, high),
                options={"xatol": (high - low) / 200},
            )
            if turn.fun < 0:
                crossings[float(turn.x)] = sign * turn.fun
    return dict(sorted({**margins, **crossings}.items()))


def tipping_point(
    margins: Mapping[float, float], chosen: float, locate: Callable[[float, float], float]
) -> float:
    """The root of the margin that is nearest to `chosen`, or NaN if its sign never changes.

    `margins` is sorted by value. `locate` finds the root between two neighbouring values.
    """
    values = np.array(list(margins))
    decisions = np.array(list(margins.values())) >= 0
    changes = np.flatnonzero(np.diff(decisions))
    last_below = changes[values[changes] < chosen][-1:]
    first_above = changes[values[changes] >= chosen][:1]
    roots = [locate(values[k], values[k + 1]) for k in (*last_below, *first_above)]
    return float(min(roots, key=lambda root: abs(root - chosen), default=np.nan))


def interpolate_crossing(margin: Margin, low: float, high: float, threshold: float) -> float:
    """The root between `low` and `high`, by linear interpolation of the probability's probit.

    The probit is nearly linear in the value. Where `high` is at least twice `low`, it is
    interpolated in the logarithm of the value.
    """
    least = min(1e-3, threshold / 2, (1 - threshold) / 2)  # draws cannot resolve a smaller tail
    probabilities = np.clip([threshold + margin(low), threshold + margin(high)], least, 1 - least)
    z_low, z_high = special.ndtri(probabilities) - special.ndtri(threshold)
    fraction = z_low / (z_low - z_high)
    if 0 < 2 * low <= high:
        return low * (high / low) ** fraction
    return low + (high - low) * fraction


def solve_crossing(
    margin: Margin, low: float, high: float, highest: float, tolerance: float
) -> float:
    """The root between `low` and `high`, or NaN if some value between them has no posterior.

    A root may lie very close to 0 or to `highest`, the setting's upper limit. So where either is
    an end of the interval, the search measures distances from that end.
    """
    start, end = (high, low) if high in (0, highest) and low != 0 else (low, high)
    try:
        return _root(margin, start, end, tolerance)
    except _NoPosteriorError:
        return np.nan


def _root(margin: Margin, start: float, end: float, tolerance: float) -> float:
    """Brent's method on the logarithm of the distance from `start`.

    `tolerance` is therefore relative to that distance, which may be tiny.
    """

    def value_at(log_fraction: float) -> float:
        return start + (end - start) * np.exp(log_fraction) if log_fraction else end

    def margin_at(log_fraction: float) -> float:
        if np.isnan(result := margin(value_at(log_fraction))):
            raise _NoPosteriorError
        return result

    # Approach `start` until the decision is the same as there, which brackets the root.
    decision_at_start = margin(start) >= 0
    far = 0.0
    for near in -(2.0 ** np.arange(10)):
        if (margin_at(near) >= 0) == decision_at_start:
            return value_at(optimize.brentq(margin_at, near, far, xtol=tolerance))
        far = near
    return start


def by_thirds(start: float, smallest: float) -> Array:
    """start/3, start/9 and so on, as far as the first that is no more than `smallest`."""
    n_steps = max(0, np.ceil(np.log(start / smallest) / np.log(3)))
    return start / 3.0 ** np.arange(1, n_steps + 1)


def format_weight(value: float, *others: float, decimals: int = 3) -> str:
    """A weight as text, with enough decimals to tell it from 0, from 1 and from `others`."""
    if np.isnan(value) or 0 < abs(value) < 1e-5:
        return f"{value:.3g}"
    gaps = [gap for gap in (abs(value) / 10, abs(1 - value)) if gap > 0]
    gaps += [abs(value - other) for other in others if abs(value - other) > 0]
    decimals_needed = -int(np.floor(np.log10(min(gaps, default=1)) + 1e-9))
    whole, _, fraction = f"{value:.{min(max(decimals, decimals_needed), 16)}f}".partition(".")
    return f"{whole}.{fraction[:decimals]}{fraction[decimals:].rstrip('0')}".rstrip(".")
