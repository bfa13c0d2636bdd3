"""Choose the borrowing rule with the most power, under a limit on the type I error.

This is a grid search over candidate rules, and optionally over decision thresholds, by repeated
runs of `simulate.Simulator`. The best of many simulated candidates looks better than it is, so the
figures that are returned come from a second, independent set of trials.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bambi_ppdcpp.borrowing.base import Method, as_weight_rule
from bambi_ppdcpp.borrowing.resolve import as_rule
from bambi_ppdcpp.congruence.calibration import Calibration
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.source import is_per_row
from bambi_ppdcpp.messages import check_number, warn
from bambi_ppdcpp.planning.criteria import Criteria, Success, as_criteria
from bambi_ppdcpp.planning.simulate import Simulator

# The decision thresholds that are tried: Φ(z), for z from 0 to 4 in steps of 0.02.
THRESHOLDS = special.ndtr(np.linspace(0, 4, 201))


@dataclass(frozen=True)
class CalibrationResult:
    """The design that `calibrate` chose, with its type I error and power.

    The figures are from fresh trials, not those of the search. `print` gives a summary.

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

    See Also
    --------
    calibrate : Returns this result, and has an example.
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
        The limit on the type I error, which must hold in every null scenario.
    rule : optional
        A value of `borrow`. It is tried as given, and along a grid of its tuning parameter, such
        as the anchors of PPD-CPP or the weight of `Robust`. Its other settings are kept.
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
        The chosen rule and threshold, their type I error and power, and the power of not borrowing.

    Warns
    -----
    BorrowingWarning
        If the limit is not met.

    See Also
    --------
    simulate : The operating characteristics of given rules.
    sample_size : The smallest trial that reaches a power under the chosen rule.

    Notes
    -----
    The search maximises the mean of Pr(success) over the alternative scenarios, subject to
    p + 2 · MCSE(p) ≤ `max_type1_error`, where p is the largest Pr(success) over the null scenarios.
    If no candidate qualifies, it takes the one with the smallest p + 2 · MCSE(p).

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> plan = planning.calibrate(
    ...     "y ~ treatment",
    ...     planning.normal_trial(n=50, m=50),
    ...     null={"effect": 0, "drift": [0, 0.2, 0.4]},
    ...     alternative={"effect": 0.5},
    ...     success=planning.Success("treatment"),
    ...     max_type1_error=0.1,
    ...     candidates=[0.1, 0.25, 1.0],
    ...     priors="reference",
    ... )
    >>> plan.rule, plan.limit_met
    (0.25, True)
    """
    check_number("max_type1_error", max_type1_error, 0, 1)
    if success is None:
        raise TypeError("`calibrate` needs a `success`.")
    primary, *other_criteria = as_criteria("success", success)
    simulator = Simulator(
        formula, generator, success=success, n_trials=n_trials, truth={}, **simulate_kwargs
    )
    pilots = [*simulator.pilots(null), *simulator.pilots(alternative)]
    single_arm = any(pilot.model.model_data.single_arm for pilot in pilots)
    if candidates is None:
        # A single arm allows fewer rules, so if any scenario has one, it sets the candidates.
        strictest = max(pilots, key=lambda pilot: bool(pilot.model.model_data.single_arm))
        candidates = _default_candidates(rule, strictest.model.model_data)
    rules = {str(i): candidate for i, candidate in enumerate(_as_rules(rule, candidates))}
    thresholds = np.unique(np.r_[primary.threshold, THRESHOLDS])

    # The search, over rules and thresholds.
    searched_thresholds = thresholds if tune_threshold else np.array([primary.threshold])
    search_error = _worst_scenario(simulator.run(null, rules, searched_thresholds))
    search_power = _mean_over_scenarios(simulator.run(alternative, rules, searched_thresholds))
    error_bound = (search_error["p_success"] + 2 * search_error["p_success_mcse"]).fillna(np.inf)
    qualifies = error_bound <= max_type1_error
    feasible = bool(qualifies.any())
    objective = search_power["p_success"].where(qualifies, -1) if feasible else -error_bound
    best = objective.isel(objective.argmax(...))
    chosen_rule = rules[best["rule"].item()]
    threshold = best["threshold"].item()
    tuned = replace(primary, threshold=threshold)
    success = tuned if isinstance(success, Success) else [tuned, *other_criteria]

    # The confirmation, on an independent random stream.
    compared = {"calibrated": chosen_rule}
    if not single_arm:  # a single arm has no controls, so it cannot be analysed without borrowing
        compared["none"] = "none"
    under_null = simulator.run(null, compared, thresholds, stream=1, success=success)
    under_alternative = simulator.run(alternative, compared, thresholds, stream=1, success=success)
    errors = _worst_scenario(under_null)
    powers = _mean_over_scenarios(under_alternative)
    chosen_error = errors.sel(rule="calibrated", threshold=threshold)
    chosen_power = powers.sel(rule="calibrated", threshold=threshold)
    type1_error = chosen_error["p_success"].item()
    # These two are by threshold. For a single arm, `reindex` fills them with NaN.
    error_without = errors["p_success"].reindex(rule=["none"])
    power_without = powers["p_success"].reindex(rule=["none"])
    result = CalibrationResult(
        rule=chosen_rule,
        success=success,
        limit_met=feasible and type1_error <= max_type1_error,
        type1_error=type1_error,
        type1_error_mcse=chosen_error["p_success_mcse"].item(),
        power=chosen_power["p_success"].item(),
        power_mcse=chosen_power["p_success_mcse"].item(),
        power_no_borrowing=power_without.sel(threshold=primary.threshold).item(),
        power_no_borrowing_matched=power_without.where(error_without <= type1_error).max().item(),
        null=under_null.sel(threshold=threshold, drop=True),
    )
    for note in dict.fromkeys([*simulator.notes(null), *simulator.notes(alternative)]):
        warn(note)
    if not result.limit_met:
        problem = "did not hold on fresh trials" if feasible else "cannot be met by any candidate"
        warn(
            f"The limit of {max_type1_error:g} {problem}: the worst type I error is "
            f"{type1_error:.3f} ± {result.type1_error_mcse:.3f}. Try tune_threshold=True, "
            "`max_borrowed`, another rule or more trials, or do not borrow."
        )
    return result


def _worst_scenario(result: xr.Dataset) -> xr.Dataset:
    """The largest Pr(success) over the scenarios, and its error, by rule and threshold."""
    stacked = _stack_scenarios(result)
    # A scenario in which every analysis failed must not pass for a safe one.
    worst = stacked["p_success"].fillna(np.inf).argmax("scenario")
    return stacked.isel(scenario=worst).reset_coords(drop=True)


def _mean_over_scenarios(result: xr.Dataset) -> xr.Dataset:
    """The mean Pr(success) over the scenarios, and its error, by rule and threshold.

    Scenarios share random numbers, so their errors are correlated. The mean of their Monte Carlo
    errors is an upper bound on the error of their mean, whatever that correlation.
    """
    return _stack_scenarios(result).mean("scenario", skipna=False)


def _stack_scenarios(result: xr.Dataset) -> xr.Dataset:
    """Pr(success) and its error, with all scenarios on one dimension."""
    # A single scenario has no dimension, so one of length 1 is added for `stack` to work on.
    p_success = result[["p_success", "p_success_mcse"]].expand_dims("__one__")
    scenario_dims = [dim for dim in p_success.dims if dim not in ("rule", "threshold")]
    return p_success.stack(scenario=scenario_dims, create_index=False)


def _default_candidates(rule: Any, data: ModelData) -> list[Any]:
    """The rule itself, and the variants of it that it offers for tuning."""
    if isinstance(rule, Mapping) or np.ndim(rule):
        return [rule]
    resolved = as_rule(rule)
    tunable = resolved if isinstance(resolved, Method) else as_weight_rule(resolved)
    return tunable.candidates(data)


def _as_rules(rule: Any, candidates: Any) -> list[Any]:
    """The candidates as values of `borrow`. A `Calibration` becomes `rule` with that curve."""
    is_list = np.iterable(candidates) and not isinstance(candidates, str | Mapping)
    if is_list:
        candidates = list(candidates)
    if not is_list or not candidates:
        raise TypeError(f"`candidates` must be a list of rules, at least one, not {candidates!r}.")
    return [
        _with_calibration(rule, candidate) if isinstance(candidate, Calibration) else candidate
        for candidate in candidates
    ]


def _with_calibration(rule: Any, calibration: Calibration) -> Any:
    """`rule` with this calibration in each PPD-CPP that it holds, by study or inside a wrapper."""
    if not _has_calibration(rule):
        raise TypeError(
            f"A `Calibration` is for PPD-CPP, not for rule={rule!r}. Give whole rules as "
            "`candidates`."
        )
    if isinstance(rule, Mapping):
        return {
            study: _with_calibration(inner, calibration) if _has_calibration(inner) else inner
            for study, inner in rule.items()
        }
    resolved: Any = as_rule(rule)
    if hasattr(resolved, "calibration"):
        return replace(resolved, calibration=calibration)
    return replace(resolved, rule=_with_calibration(resolved.rule, calibration))


def _has_calibration(rule: Any) -> bool:
    if isinstance(rule, Mapping):
        return any(map(_has_calibration, rule.values()))
    if is_per_row(rule):
        return False
    resolved: Any = as_rule(rule)
    if hasattr(resolved, "calibration"):
        return True
    return hasattr(resolved, "rule") and _has_calibration(resolved.rule)
