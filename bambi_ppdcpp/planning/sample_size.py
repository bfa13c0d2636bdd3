"""Find the smallest trial that reaches a target power.

The search brackets the answer by doubling n and then bisects, with one run of `simulate.Simulator`
at each size. The exact power of a binary outcome is not monotone in n but saw-toothed, so for exact
results the sizes on both sides of that answer are scanned too.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.messages import check_integer, check_number, warn
from bambi_ppdcpp.planning.criteria import Criteria
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.simulate import Simulator

# If exact power at the largest n misses the target by less than this, its saw-tooth may still
# reach the target at a slightly smaller n.
SAWTOOTH_HEIGHT = 0.1


def sample_size(
    formula: Any,
    generator: Callable[..., Any],
    scenario: Mapping[str, Any] | None = None,
    *,
    success: Criteria,
    power: float = 0.8,
    rule: Any = "ppdcpp",
    n_range: tuple[int, int] = (10, 5000),
    n_trials: int = 4000,
    **simulate_kwargs: Any,
) -> xr.Dataset:
    """Find the smallest `n` of the generator at which the power reaches a target.

    The search doubles `n`, then bisects. A simulated answer is as uncertain as the power is: see
    `p_success_mcse`. Exact power is saw-toothed, so there the search goes on to try every size on
    both sides, until a long run of them agrees. Check the type I error at the answer with
    `simulate`.

    Parameters
    ----------
    formula, generator
        As in `simulate`. The generator must take `n`: in built-in ones, the treated arm's size.
    scenario : mapping, optional
        Single values for the generator's other arguments, such as `{"effect": 0.5}`.
    success : Success or list of Success
        The criterion, or several that must all hold.
    power : float
        The target power.
    rule : optional
        A value of `borrow`.
    n_range : (int, int)
        The smallest and the largest `n` to try.
    n_trials : int
        Trials at each size.
    **simulate_kwargs
        Other arguments of `simulate`.

    Returns
    -------
    xarray.Dataset
        The answer as `sample_size`, and `simulate`'s results along `n` for every size tried.
        An exact result also has `sample_size_stable`, from which the power stays at the target.

    Raises
    ------
    ValueError
        If the largest size falls short.

    See Also
    --------
    simulate : The type I error and other operating characteristics at a given size.
    calibrate : Choose a rule under a limit on the type I error.

    Notes
    -----
    A trial whose analysis failed counts as unsuccessful, so the power that must reach the target
    is `p_success` · (1 − `n_failed` / `n_trials`).

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> result = planning.sample_size(
    ...     "y ~ treatment",
    ...     planning.normal_trial(m=50),
    ...     {"effect": 0.8},
    ...     success=planning.Success("treatment"),
    ...     rule=0.5,
    ...     n_trials=500,
    ...     priors="reference",
    ... )
    >>> n = result["sample_size"].item()
    >>> result["p_success"].sel(n=n).item() >= 0.8
    True
    """
    check_number("power", power, 0, 1)
    low, high = n_range
    check_integer("n_range[0]", low, 1)
    check_integer("n_range[1]", high, low)
    scenario = dict(scenario or {})
    if "n" in scenario or any(map(np.ndim, scenario.values())) or success is None:
        raise ValueError(
            "`sample_size` needs a `success`, and one `scenario` without `n` or lists."
        )
    simulator = Simulator(formula, generator, success=success, n_trials=n_trials, **simulate_kwargs)
    rules = {"by study": rule} if isinstance(rule, Mapping) else [rule]
    if isinstance(generator, TrialGenerator):
        low = min(max(low, generator.smallest_n(scenario)), high)
    results: dict[int, xr.Dataset] = {}  # of every size that was tried

    def reaches_power(n: int) -> bool:
        if n not in results:
            results[n] = simulator.run({**scenario, "n": [n]}, rules)
        # A trial whose analysis failed did not succeed.
        share_analysed = 1 - results[n]["n_failed"].item() / n_trials
        return results[n]["p_success"].item() * share_analysed >= power

    # Double n until the answer lies above `too_small`, and at or below `large_enough`.
    too_small, large_enough = low - 1, low
    while not reaches_power(large_enough) and large_enough < high:
        too_small, large_enough = large_enough, min(2 * large_enough, high)
    # Only the exact power of a discrete outcome has a saw-tooth.
    exact = results[low].attrs["method"] == "exact" and getattr(generator, "binary", False)
    if not reaches_power(large_enough):
        power_at_high = results[high]["p_success"].item()
        if exact and power_at_high > power - SAWTOOTH_HEIGHT:
            large_enough = _scan_sawtooth(range(high, low - 1, -1), reaches_power, high)
        if not reaches_power(large_enough):
            advice = "".join(f" {note}" for note in simulator.notes({**scenario, "n": high}))
            raise ValueError(
                f"The power is only {power_at_high:.3f} at n = {high}, short of {power:g}. Check "
                f"the effect and the criterion's direction, or widen `n_range`.{advice}"
            )

    # Bisect.
    while large_enough - too_small > 1:
        middle = (too_small + large_enough) // 2
        if reaches_power(middle):
            large_enough = middle
        else:
            too_small = middle

    size = large_enough
    answers: dict[str, float] = {"sample_size": size}
    if exact:
        upward, downward = range(size, high + 1), range(size, low - 1, -1)
        last_too_small = _scan_sawtooth(upward, lambda n: not reaches_power(n), size - 1)
        size = _scan_sawtooth(downward, reaches_power, size)
        stable = last_too_small + 1 if last_too_small < high else np.nan
        answers = {"sample_size": size, "sample_size_stable": stable}
    if size == low and low > 1:
        warn(f"n = {low} already reaches the target. Lower `n_range` to look for a smaller trial.")

    by_size = xr.concat([results[n] for n in sorted(results)], "n")
    failures = [
        f"n = {n}: {result.attrs['failures']}"
        for n, result in results.items()
        if result.attrs["failures"]
    ]
    notes = simulator.notes({**scenario, "n": size})
    for note in notes:
        warn(note)
    attrs = {"failures": "\n".join(failures), "warnings": "\n".join(notes)}
    return by_size.assign(answers).assign_attrs(attrs)


def _scan_sawtooth(sizes: Iterable[int], condition: Callable[[int], bool], start: int) -> int:
    """The last of `sizes` that meets the condition, or `start` if none does.

    The scan stops after a run of misses that is too long to be due to the saw-tooth. The height of
    the teeth shrinks as 1/√n and the slope of the power as 1/n, so the power can cross its target
    back and forth over about √n sizes.
    """
    longest_run = max(10, int(1.5 * np.sqrt(start)))
    last = start
    for n in sizes:
        if abs(n - last) > longest_run:
            break
        if condition(n):
            last = n
    return last
