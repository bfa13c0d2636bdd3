"""The functions that a formula may call, beyond those of the formulae library.

They are `Surv()` for a time to an event, equivalents of Bambi's response functions that need no
import of Bambi, and mathematical functions under their names in R. For an R function with no
counterpart here, such as `factor()` or `strata()`, the error says what to write instead.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyVariable
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.usage import STATUSES

# A keyword's value: up to the next comma or bracket that is outside quotes and inner brackets.
KEYWORD_VALUE = r"""(?:'[^']*'|"[^"]*"|`[^`]*`|\([^()]*\)|[^,()'"`])+"""
# A formula up to the `event=` of its `Surv()`, and then that keyword's value.
SURV_EVENT = re.compile(rf"^(\s*Surv\s*\((?:[^~]*,)?\s*event\s*=)(?!=)({KEYWORD_VALUE})")

# R functions that are not available here, and for which `_remedy` names a replacement.
R_FACTORS = ("factor", "as.factor", "as.character", "ordered", "as.ordered")
R_SPLINES = ("ns", "s", "rcs", "pspline", "te", "ti", "lo", "nsk")
NEW_COLUMN = "Compute it as a new column of every frame, and use that column."


def formula_texts(formula: Any) -> list[str]:
    """The formula of the mean, then those of any other parameters."""
    if not isinstance(formula, str) and not hasattr(formula, "get_all_formulas"):
        raise TypeError(f"`formula` must be a string or a bambi.Formula, not {type(formula)}.")
    main, *others = [formula] if isinstance(formula, str) else formula.get_all_formulas()
    # formulae reads a comparison after a keyword, as in `event=CNSR == 0`, only in brackets.
    if (match := SURV_EVENT.match(main)) and re.search("[=<>]", match[2]):
        main = f"{match[1]}({match[2]}){main[match.end() :]}"
    return [main, *others]


def written(node: Any) -> str:
    """A node of a parse tree as formula text. Its `str` would leave out brackets and backticks."""
    if isinstance(node, LazyVariable) and not node.name.replace(".", "_").isidentifier():
        return f"`{node}`"
    if isinstance(node, LazyOperator) and len(node.args) == 2:
        sides = (
            f"({written(a)})" if isinstance(a, LazyOperator) else written(a) for a in node.args
        )
        return f" {node.symbol} ".join(sides)
    return str(node)


def Surv(time: Any, event: Any) -> Array:
    """A right-censored time as `censored()` codes it: (rows, 2), the time and then 1 if censored.

    `event` is 1 or true where the event was observed.
    """
    time, event = np.broadcast_arrays(time, event)
    if time.dtype.kind not in "iuf" or event.dtype.kind not in "biuf":
        raise TypeError("Surv() takes a time that is a number, and an event that is true or false.")
    return np.column_stack([time.astype(float), 1 - event.astype(float)])


Surv.__metadata__ = {"kind": "censored"}  # type: ignore[attr-defined]  # how Bambi knows it


def counts(*columns: Any) -> Array:
    """The counts of a multinomial response: (rows, categories)."""
    return np.column_stack(columns)


def censored(time: Any, status: Any) -> Array:
    """(rows, 2): the time, and −1 if left-censored, 0 for an event or 1 if right-censored."""
    position = pd.Index(STATUSES).get_indexer(status)
    if np.any(position < 0):
        raise ValueError(f"A status must be one of {STATUSES}.")
    return np.column_stack([time, position - 1])


def truncated(x: Any, lb: Any = None, ub: Any = None) -> Array:
    """(rows, 3): the outcome, and its lower and upper bounds."""
    bounds = -np.inf if lb is None else lb, np.inf if ub is None else ub
    return np.column_stack(np.broadcast_arrays(x, *bounds))


def weighted(x: Any, weights: Any) -> Array:
    return np.column_stack([x, weights])


# Our equivalent of each of Bambi's response functions, under Bambi's name.
RESPONSE_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "c": counts,
    "counts": counts,
    "censored": censored,
    "constrained": truncated,
    "truncated": truncated,
    "weighted": weighted,
}


def without_bambi(value: Any) -> Any:
    """Our version of one of Bambi's functions, so that a pickle does not import Bambi."""
    if getattr(value, "__module__", None) == "bambi.transformations":
        return RESPONSE_FUNCTIONS.get(value.__name__, value)
    return value


def rounded(x: Any, digits: int = 0) -> Any:
    """`np.round`, with R's name for its second argument."""
    return np.round(x, digits)


# Under their names in R.
MATH_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "trunc", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ceiling": np.ceil,
    "round": rounded,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}


def check_arguments(call: LazyCall, function: Any) -> None:
    """Refuse an extra argument to a NumPy ufunc, as in `log(x, 2)`.

    NumPy would take it for the array in which to put the result, and could overwrite a column.
    """
    if not isinstance(function, np.ufunc):
        return
    if len(call.args) == function.nin and set(call.kwargs) <= {"dtype", "where"}:
        return
    advice = "Write log2() or log10() for another base." if function is np.log else NEW_COLUMN
    plural = "s" if function.nin > 1 else ""
    raise ValueError(
        f"The term {call} cannot be read: {call.callee}() takes {function.nin} unnamed "
        f"argument{plural} here. {advice}"
    )


def unknown_function(call: LazyCall) -> ValueError:
    return ValueError(f"The function {call.callee}() in {call} is not known. {_remedy(call)}")


def _remedy(call: LazyCall) -> str:
    """What to write in place of a call to an unknown function, most often one of R's."""
    name, arguments = call.callee, [*call.args, *call.kwargs.values()]
    # Look through a conversion, so that `relevel(factor(x), ...)` gets advice about `x`.
    while arguments and getattr(arguments[0], "callee", None) in R_FACTORS and arguments[0].args:
        arguments[0] = arguments[0].args[0]
    texts = [written(argument) for argument in arguments] or ["x"]
    first = texts[0]
    if name in R_FACTORS:
        return f"Write C({first}) for a factor, or T({first}, level) to choose its reference level."
    if name == "relevel" and len(texts) == 2:
        return f"Write T({first}, {texts[1]}) instead."
    if name in R_SPLINES:
        return f"Write bs({first}, df=4) for a cubic B-spline, which has no smoothing penalty."
    if name == "strata":
        return (
            f"Write {' + '.join(f'C({text})' for text in texts)} to give each stratum its own "
            "level of hazard. The strata then share the shape of the baseline hazard."
        )
    if name == "interaction":
        factors = ":".join(f"C({text})" for text in texts)
        return f"Write {factors} instead."
    if name in ("cluster", "frailty"):
        return (
            f"Write (1 | {first}) in the model's formula for a random effect, on which the other "
            "effects are then conditional. A Propensity takes none: leave the term out there."
        )
    if name == "cbind" and len(texts) == 2:
        trials, failures = f"{first} + {texts[1]}", arguments[1]
        is_difference = isinstance(failures, LazyOperator) and failures.symbol == "-"
        if is_difference and list(map(written, failures.args[1:])) == [first]:
            trials = written(failures.args[0])  # cbind(r, n - r) has n trials
        return f"Write p({first}, {trials}) with family='binomial', for successes out of trials."
    if name == "ifelse":
        return f"Write np.where({', '.join(texts)}) after `import numpy as np`."
    if name in ("mean", "sd"):
        return f"Write center({first}) or scale({first}) in place of the whole expression."
    if name.startswith("np."):
        return "Check its spelling, and that `import numpy as np` has run."
    return (
        f"{NEW_COLUMN} Or define a Python function of that name, or pass it in `extra_namespace`."
    )
