"""The rule with the most power, under a limit on the type I error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bambi_ppdcpp.borrowing.base import Method, self_describing
from bambi_ppdcpp.borrowing.resolve import as_rule
from bambi_ppdcpp.congruence.calibration import Calibration
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.source import is_per_row
from bambi_ppdcpp.messages import check_number, warn
from bambi_ppdcpp.planning.criteria import Criteria, Success, as_criteria
from bambi_ppdcpp.planning.simulate import Simulator

THRESHOLDS = special.ndtr(np.linspace(0, 4, 201))


@dataclass(frozen=True)
class CalibrationResult:
    """What `calibrate` found. The figures are from fresh trials, not those of the search.

    Attributes
    ----------
    rule
        The chosen rule, ready to pass as `borrow`.
    success : Success or list of Success
        The criterion, with the chosen threshold.
    limit_met : bool
        Whether the worst type I error was within the limit in both the search and the fresh
        trials. If no candidate met it, `rule` is the one that came nearest.
    type1_error, type1_error_mcse : float
        The worst case over the null scenarios, and its Monte Carlo error.
    power, power_mcse : float
        The mean over the alternative scenarios, and its Monte Carlo error.
    power_no_borrowing : float
        The power of not borrowing, at the threshold that you gave.
    power_no_borrowing_matched : float
        The power of not borrowing, at the threshold that gives it the same worst type I error.
        This is the fair comparison.
    null : xarray.Dataset
        `simulate`'s result for the null scenarios, with the rules "calibrated" and "none".
    """

    rule: Any
    success: Criteria
    limit_met: bool
    type1_error: float
    type1_error_mcse: float
    power: float
    power_mcse: float
    power_no_borrowing: float
    power_no_borrowing_matched: float
    null: xr.Dataset = field(repr=False)

    def __str__(self) -> str:
        verdict = "within the limit" if self.limit_met else "THE LIMIT IS NOT MET"
        return (
            f"Rule: {self.rule!r}\n"
            f"Threshold: {as_criteria('success', self.success)[0].threshold:.4f}\n"
            f"Worst type I error: {self.type1_error:.3f} ± {self.type1_error_mcse:.3f} "
            f"({verdict})\n"
            f"Power: {self.power:.3f} ± {self.power_mcse:.3f}\n"
            f"Power without borrowing: {self.power_no_borrowing:.3f} at the nominal level, "
            f"{self.power_no_borrowing_matched:.3f} at the same worst type I error"
        )


def calibrate(
    formula: Any,
    generator: Callable[..., Any],
    *,
    null: Mapping[str, Any],
    alternative: Mapping[str, Any],
    success: Criteria,
    max_type1_error: float = 0.05,
    rule: Any = "ppdcpp",
    tune_threshold: bool = False,
    candidates: Sequence[Any] | None = None,
    n_trials: int = 4000,
    **simulate_kwargs: Any,
) -> CalibrationResult:
    """Find the rule with the most power whose worst type I error is within a limit.

    A candidate qualifies if its worst error plus two Monte Carlo errors is within the limit.
    The choice is then confirmed on fresh trials.

    Parameters
    ----------
    formula, generator
        As in `simulate`.
    null : mapping
        The scenarios with no effect, such as `{"effect": 0, "drift": [0, 0.1, 0.2]}`. The limit
        holds at these only, so cover the drift that is plausible, in small steps.
    alternative : mapping
        The scenario in which power counts, such as `{"effect": 0.5}`.
    success : Success or list of Success
        The criterion, at its nominal threshold. Of several, only the first has its threshold
        moved, here and in the comparison with not borrowing. Those of `looks` stay as given.
    max_type1_error : float
        The limit.
    rule : optional
        A value of `borrow`. It is tried as given, and along a grid of its own dial, such as the
        anchors of PPD-CPP or the weight of `Robust`. Its other settings are kept.
    tune_threshold : bool
        Choose the criterion's threshold too.
    candidates : list, optional
        What to try in place of that grid: any values of `borrow`. A `Calibration` stands for
        `rule` with that calibration.
    n_trials : int
        Trials in each scenario, in the search and again in the confirmation.
    **simulate_kwargs
        Other arguments of `simulate`.

    Returns
    -------
    CalibrationResult

    Warns
    -----
    BorrowingWarning
        If the limit is not met.
    """
    check_number("max_type1_error", max_type1_error, 0, 1)
    if success is None:
        raise TypeError("`calibrate` needs a `success`.")
    first, *others = as_criteria("success", success)
    simulator = Simulator(
        formula, generator, success=success, n_trials=n_trials, truth={}, **simulate_kwargs
    )
    pilots = [*simulator.pilots(null), *simulator.pilots(alternative)]
    single_arm = any(pilot.model.model_data.single_arm for pilot in pilots)
    if candidates is None:
        strictest = max(pilots, key=lambda pilot: bool(pilot.model.model_data.single_arm))
        candidates = default_candidates(rule, strictest.model.model_data)
    rules = {str(i): own for i, own in enumerate(given_candidates(rule, candidates))}
    thresholds = np.unique(np.r_[first.threshold, THRESHOLDS])

    tried = thresholds if tune_threshold else np.array([first.threshold])
    error = _worst(simulator.run(null, rules, tried))
    power = _mean(simulator.run(alternative, rules, tried))["p_success"]
    bound = (error["p_success"] + 2 * error["p_success_mcse"]).fillna(np.inf)
    feasible = bool((bound <= max_type1_error).any())
    merit = power.where(bound <= max_type1_error, -1) if feasible else -bound
    best = merit.isel(merit.argmax(...))
    chosen, threshold = rules[best["rule"].item()], best["threshold"].item()

    tuned = replace(first, threshold=threshold)
    success = tuned if isinstance(success, Success) else [tuned, *others]
    # Without the history a single arm has no comparison, so there is no plain analysis of it.
    pair = {"calibrated": chosen} | ({} if single_arm else {"none": "none"})
    under_null, under_alternative = (
        simulator.run(scenarios, pair, thresholds, stream=1, success=success)
        for scenarios in (null, alternative)
    )
    errors, powers = _worst(under_null), _mean(under_alternative)
    own_error, own_power = (v.sel(rule="calibrated", threshold=threshold) for v in (errors, powers))
    worst = own_error["p_success"].item()
    plain_error, plain_power = (v["p_success"].reindex(rule=["none"]) for v in (errors, powers))
    result = CalibrationResult(
        chosen,
        success,
        feasible and worst <= max_type1_error,
        worst,
        own_error["p_success_mcse"].item(),
        own_power["p_success"].item(),
        own_power["p_success_mcse"].item(),
        plain_power.sel(threshold=first.threshold).item(),
        plain_power.where(plain_error <= worst).max().item(),
        under_null.sel(threshold=threshold, drop=True),
    )
    for note in dict.fromkeys([*simulator.notes(null), *simulator.notes(alternative)]):
        warn(note)
    if not result.limit_met:
        stage = "did not hold on fresh trials" if feasible else "cannot be met by any candidate"
        warn(
            f"The limit of {max_type1_error:g} {stage}: the worst type I error is {worst:.3f} ± "
            f"{result.type1_error_mcse:.3f}. Try tune_threshold=True, `max_borrowed`, "
            "another rule or more trials, or do not borrow."
        )
    return result


def _by_scenario(result: xr.Dataset) -> xr.Dataset:
    """Pr(success) with all scenarios on one dimension."""
    found = result[["p_success", "p_success_mcse"]].expand_dims("__one__")
    return found.stack(
        scenario=[dim for dim in found.dims if dim not in ("rule", "threshold")], create_index=False
    )


def _worst(result: xr.Dataset) -> xr.Dataset:
    found = _by_scenario(result)
    # A scenario in which every analysis failed must not pass for a safe one.
    return found.isel(scenario=found["p_success"].fillna(np.inf).argmax("scenario")).reset_coords(
        drop=True
    )


def _mean(result: xr.Dataset) -> xr.Dataset:
    """Scenarios share random numbers, so the mean of their errors bounds that of their mean."""
    return _by_scenario(result).mean("scenario", skipna=False)


def default_candidates(rule: Any, data: ModelData) -> list[Any]:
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
