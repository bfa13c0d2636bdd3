"""The rules that `calibrate` tries: a grid along whichever dial a rule has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bambi_ppdcpp.borrowing.method import Method
from bambi_ppdcpp.borrowing.protocol import self_describing
from bambi_ppdcpp.borrowing.resolve import as_rule
from bambi_ppdcpp.congruence.calibration import Calibration
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.data.per_row import is_per_row


def default_candidates(rule: Any, data: Inputs) -> list[Any]:
    """The rule itself, and the others that it offers for tuning."""
    if isinstance(rule, Mapping) or np.ndim(rule):
        return [rule]
    base = as_rule(rule)
    return (base if isinstance(base, Method) else self_describing(base)).candidates(data)


def given_candidates(rule: Any, candidates: Any) -> list[Any]:
    """With each `Calibration` put in `rule`."""
    if (
        isinstance(candidates, str | Mapping)
        or not np.iterable(candidates)
        or not (candidates := list(candidates))
    ):
        raise TypeError(f"`candidates` must be a list of rules, at least one, not {candidates!r}.")
    return [_with(rule, own) if isinstance(own, Calibration) else own for own in candidates]


def _with(rule: Any, calibration: Calibration) -> Any:
    if not _has_calibration(rule):
        raise TypeError(
            f"A `Calibration` is for PPD-CPP, not for rule={rule!r}. Give whole rules as "
            "`candidates`."
        )
    if isinstance(rule, Mapping):
        return {k: _with(v, calibration) if _has_calibration(v) else v for k, v in rule.items()}
    base: Any = as_rule(rule)
    if hasattr(base, "calibration"):
        return replace(base, calibration=calibration)
    return replace(base, rule=_with(base.rule, calibration))


def _has_calibration(rule: Any) -> bool:
    if isinstance(rule, Mapping):
        return any(map(_has_calibration, rule.values()))
    base: Any = None if is_per_row(rule) else as_rule(rule)
    return hasattr(base, "calibration") or (hasattr(base, "rule") and _has_calibration(base.rule))
