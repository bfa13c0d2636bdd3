"""Formulas as text that formulae can read."""

import re
from typing import Any

from formulae.terms.call_resolver import LazyOperator, LazyVariable

# A keyword's value: up to the next comma or bracket that is outside quotes and inner brackets.
VALUE = r"""(?:'[^']*'|"[^"]*"|`[^`]*`|\([^()]*\)|[^,()'"`])+"""
EVENT = re.compile(rf"^(\s*Surv\s*\((?:[^~]*,)?\s*event\s*=)(?!=)({VALUE})")


def formula_texts(formula: Any) -> list[str]:
    """The formula of the mean, then those of any other parameters."""
    if not isinstance(formula, str) and not hasattr(formula, "get_all_formulas"):
        raise TypeError(f"`formula` must be a string or a bambi.Formula, not {type(formula)}.")
    main, *others = [formula] if isinstance(formula, str) else formula.get_all_formulas()
    # formulae reads a comparison after a keyword, as in `event=CNSR == 0`, only in brackets.
    if (found := EVENT.match(main)) and re.search("[=<>]", found[2]):
        main = f"{found[1]}({found[2]}){main[found.end() :]}"
    return [main, *others]


def written(node: Any) -> str:
    """A call's argument as a formula must spell it. Its own `str` leaves out brackets."""
    if isinstance(node, LazyVariable) and not node.name.replace(".", "_").isidentifier():
        return f"`{node}`"
    if isinstance(node, LazyOperator) and len(node.args) == 2:
        sides = (
            f"({written(a)})" if isinstance(a, LazyOperator) else written(a) for a in node.args
        )
        return f" {node.symbol} ".join(sides)
    return str(node)
