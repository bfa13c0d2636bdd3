"""The rules that `calibrate` tries: a grid along whichever dial a rule has."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from bambi_ppdcpp.borrowing.drift import DriftMethod
from bambi_ppdcpp.borrowing.fixed import Fixed
from bambi_ppdcpp.borrowing.method import History, Wrapper
from bambi_ppdcpp.borrowing.resolve import as_rule
from bambi_ppdcpp.congruence.calibration import Calibration
from bambi_ppdcpp.data.per_row import is_per_row
from bambi_ppdcpp.planning.pilot import Pilot
from bambi_ppdcpp.planning.scenarios import is_built_in
from bambi_ppdcpp.posterior.densities import Density

# The anchors that are tried: k1, and k2 from the strictest to the paper's.
K1 = (0.001, 0.01, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)
K2 = (0.495, 0.48, 0.46, 0.43, 0.4, 0.36, 0.31, 0.25)
WEIGHTS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
# From a setting's name and its value, to the values that are tried.
DIALS = {
    "calibration": lambda own: [replace(own, k1=a, k2=b) for a in K1 for b in K2 if a + b < 0.499],
    "weight": lambda own: (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97),
    "margin": lambda own: _multiples(own, (0.2, 0.35, 0.5, 0.7, 1.4)),
    "b": lambda own: _multiples(own, (0.5, 2, 4, 8, 16, 32)),
}
DRIFT_MULTIPLES = (0.125, 0.25, 0.5, 2, 4, 8)


def default_candidates(rule: Any, pilot: Pilot, single_arm: bool) -> list[Any]:
    """The rule itself, and others along its dial if it has one."""
    if isinstance(rule, Mapping) or np.ndim(rule):
        return [rule]
    base = as_rule(rule)
    if isinstance(base, Fixed):
        usable = WEIGHTS[single_arm:]
        return list(dict.fromkeys([base.alpha, *usable]))
    if isinstance(base, DriftMethod):
        return [base, *_drift_priors(base, pilot)]
    if is_dataclass(base) and (isinstance(base, Wrapper) or is_built_in(base)):
        for name in (field.name for field in fields(base) if field.name in DIALS):
            own = getattr(base, name)
            return [base, *(replace(base, **{name: v}) for v in DIALS[name](own) if v != own)]  # type: ignore[type-var]
    return [base]


def _multiples(value: float, factors: Sequence[float]) -> list[float]:
    return [float(f"{value * factor:.3g}") for factor in factors]


def _drift_priors(base: DriftMethod, pilot: Pilot) -> list[Any]:
    """Fixed SDs if the rule fixes its own, and otherwise half-normal priors."""
    sweep = History(pilot.model.inputs, with_current=False).run(base).sweep
    assert sweep is not None
    scales = _multiples(sweep.chosen or float(np.median(sweep.values)), DRIFT_MULTIPLES)
    fixed = isinstance(base.spread, float)
    spreads = [scale if fixed else Density("HalfNormal", {"sigma": scale}) for scale in scales]
    return [type(base)(**{base.argument: spread}) for spread in spreads]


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
