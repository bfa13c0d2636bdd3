"""Format numbers and lists for the sentences and tables of a report.

Numbers get a true minus sign and thousands separators, and NaN becomes a dash. Weights and
probabilities are never rounded to a value that would suggest another conclusion.
"""

from collections.abc import Iterable

import numpy as np

MISSING = "–"
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """`value` to `digits` significant digits, or with all its digits before the decimal point."""
    if np.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if not 1e-5 <= abs(value) < 1e9:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        power = str(int(exponent)).translate(SUPERSCRIPTS)
        return f"{brief(float(mantissa), digits)} × 10{power}"
    rounded = float(f"{value:.{digits}g}")
    return fixed(value, max(0, digits - 1 - int(np.floor(np.log10(abs(rounded))))))


def fixed(value: float, decimals: int) -> str:
    """`value` to a fixed number of decimals."""
    return MISSING if np.isnan(value) else f"{value:z,.{decimals}f}".replace("-", "−")


def brief(value: float, digits: int = 3) -> str:
    """As `number`, but without trailing zeros, which suits a value that the user chose."""
    text = number(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "×" not in text else text


def alike(values: Iterable[float], spread: float, digits: int = 3) -> list[str]:
    """Values of one quantity, all to the decimals that give `spread` so many significant digits."""
    if not 1e-5 < spread < 1e9:
        return [number(value, digits) for value in values]
    decimals = max(0, digits - 1 - int(np.floor(np.log10(spread))))
    return [fixed(value, decimals) for value in values]


def p_value(value: float, smallest: float = 0.001) -> str:
    """Two decimals, or three below 0.1. Under `smallest` it is written as an inequality."""
    if value < smallest:
        return f"< {smallest:g}"
    return "> 0.99" if value > 0.99 else fixed(value, 3 if value < 0.1 else 2)


def weight(value: float, *others: float, digits: int = 3) -> str:
    """As `brief`, with more digits if needed to tell `value` from 1 and from the `others`."""
    distinct = [other for other in (1, *others) if other != value]
    while digits < 16 and brief(value, digits) in (brief(other, digits) for other in distinct):
        digits += 1
    return brief(value, digits)


def amount(value: float) -> str:
    """A number of observations, with one decimal if weights have made it a fraction."""
    return fixed(value, 1).removesuffix(".0")


def about(value: float) -> str:
    """An estimated number of observations: whole from 10, and with one decimal below that."""
    return fixed(value, 0) if abs(value) >= 10 else amount(value)


def percent(share: float, decimals: int = 1) -> str:
    return MISSING if np.isnan(share) else f"{100 * share:.{decimals}f}%"


def probability(value: float, threshold: float = np.nan) -> str:
    """A probability to three decimals, or more if needed to keep it on its side of `threshold`.

    It is never rounded to 0 or 1, and is written as "< 0.001" or "> 0.999" instead.
    """
    for decimals in range(3, 8):
        rounded = round(value, decimals)
        if np.isnan(threshold) or np.sign(rounded - threshold) == np.sign(value - threshold):
            break
    step = 10.0**-decimals
    if value > 1 - step or value < step:
        return f"> {1 - step:.{decimals}f}" if value > 0.5 else f"< {step:.{decimals}f}"
    return fixed(value, decimals)


def inequality_in_words(text: str) -> str:
    """A text from `probability`, with its inequality sign in words, for use in a sentence."""
    return text.replace(">", "more than").replace("<", "less than")


def joined(items: Iterable[str]) -> str:
    """The items as a list in prose: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def capital(text: str) -> str:
    """Capitalise the first letter. Unlike `str.capitalize`, this leaves the others as they are."""
    return text[:1].upper() + text[1:]
