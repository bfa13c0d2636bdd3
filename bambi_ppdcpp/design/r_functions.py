"""Functions that a formula copied from R may call: those that work here, and advice on the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulae.terms.call_resolver import LazyCall, LazyOperator
from scipy import special

from bambi_ppdcpp.design.spelling import written


def rounded(x: Any, digits: int = 0) -> Any:
    return np.round(x, digits)


MATHEMATICS: dict[str, Callable[..., Any]] = {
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
FACTORS = ("factor", "as.factor", "as.character", "ordered", "as.ordered")
SPLINES = ("ns", "s", "rcs", "pspline", "te", "ti", "lo", "nsk")
NEW_COLUMN = "Compute it as a new column of every frame, and use that column."


def check_arguments(call: LazyCall, function: Any) -> None:
    """NumPy takes one argument more as the place for its result, and would overwrite a column."""
    if not isinstance(function, np.ufunc):
        return
    if len(call.args) == function.nin and set(call.kwargs) <= {"dtype", "where"}:
        return
    advice = "Write log2() or log10() for another base." if function is np.log else NEW_COLUMN
    raise ValueError(
        f"The term {call} cannot be read: {call.callee}() takes {function.nin} unnamed "
        f"argument{'s' * (function.nin > 1)} here. {advice}"
    )


def unknown_function(call: LazyCall) -> ValueError:
    return ValueError(f"The function {call.callee}() in {call} is not known. {_remedy(call)}")


def _remedy(call: LazyCall) -> str:
    name, arguments = call.callee, [*call.args, *call.kwargs.values()]
    while arguments and getattr(arguments[0], "callee", None) in FACTORS and arguments[0].args:
        arguments[0] = arguments[0].args[0]
    texts = [written(argument) for argument in arguments] or ["x"]
    first, factors = texts[0], ":".join(f"C({text})" for text in texts)
    if name in FACTORS:
        return f"Write C({first}) for a factor, or T({first}, level) to choose its reference level."
    if name == "relevel" and len(texts) == 2:
        return f"Write T({first}, {texts[1]}) instead."
    if name in SPLINES:
        return f"Write bs({first}, df=4) for a cubic B-spline, which has no smoothing penalty."
    if name == "strata":
        return (
            f"Write {' + '.join(f'C({text})' for text in texts)} to give each stratum its own "
            "level of hazard. The strata then share the shape of the baseline hazard."
        )
    if name == "interaction":
        return f"Write {factors} instead."
    if name in ("cluster", "frailty"):
        return (
            f"Write (1 | {first}) in the model's formula for a random effect, on which the other "
            "effects are then conditional. A Propensity takes none: leave the term out there."
        )
    if name == "cbind" and len(texts) == 2:
        trials, failures = f"{first} + {texts[1]}", arguments[1]
        if isinstance(failures, LazyOperator) and failures.symbol == "-":
            trials = (
                written(failures.args[0])
                if list(map(written, failures.args[1:])) == [first]
                else trials
            )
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
