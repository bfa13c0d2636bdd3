"""Numbers and lists, as a sentence or a table shows them."""

from collections.abc import Iterable

import numpy as np

MISSING = "–"


def number(value: float, digits: int = 3) -> str:
    """With this many significant digits, or all those before the point."""
    if np.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    if not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}".replace("-", "−").replace("inf", "∞")
    rounded = float(f"{value:.{digits}g}")
    return fixed(value, max(0, digits - 1 - int(np.floor(np.log10(abs(rounded))))))


def fixed(value: float, decimals: int) -> str:
    return MISSING if np.isnan(value) else f"{value:z,.{decimals}f}".replace("-", "−")


def brief(value: float, digits: int = 3) -> str:
    """Without zeros at the end, as suits a setting."""
    text = number(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def weight(value: float, *others: float, digits: int = 3) -> str:
    """As `brief`, but never rounded onto 1 or onto one of the `others`."""
    distinct = [other for other in (1, *others) if other != value]
    while digits < 16 and brief(value, digits) in (brief(other, digits) for other in distinct):
        digits += 1
    return brief(value, digits)


def amount(value: float) -> str:
    """A count, which weights may have made a fraction."""
    return fixed(value, 1).removesuffix(".0")


def percent(share: float, decimals: int = 1) -> str:
    return MISSING if np.isnan(share) else f"{100 * share:.{decimals}f}%"


def probability(value: float, threshold: float = np.nan) -> str:
    """Never rounded to a certainty, nor across or onto the threshold."""
    for decimals in range(3, 8):
        shown = round(value, decimals)
        if np.isnan(threshold) or np.sign(shown - threshold) == np.sign(value - threshold):
            break
    step = 10.0**-decimals
    if value > 1 - step or value < step:
        return f"> {1 - step:.{decimals}f}" if value > 0.5 else f"< {step:.{decimals}f}"
    return fixed(value, decimals)


def spoken(chance: str) -> str:
    return chance.replace(">", "more than").replace("<", "less than")


def joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def capital(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the user's names as they are."""
    return text[:1].upper() + text[1:]
