"""The smallest trial that reaches a target power."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.messages import check_integer, check_number, warn
from bambi_ppdcpp.planning.criteria import Criteria
from bambi_ppdcpp.planning.generators.base import TrialGenerator
from bambi_ppdcpp.planning.simulate import Simulator

# Exact power that ends this near the target may have reached it at a slightly smaller size.
TOOTH = 0.1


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
        As in `simulate`. The generator must take `n`: in the ready ones, the treated arm's size.
    scenario : mapping, optional
        Single values for the generator's other arguments, such as `{"effect": 0.5}`.
    success : Success or list of Success
        The criterion, or several that must all hold.
    power : float
        The target.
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
        low = min(max(low, generator.least_n(scenario)), high)
    tried: dict[int, xr.Dataset] = {}

    def reaches(n: int) -> bool:
        if n not in tried:
            tried[n] = simulator.run({**scenario, "n": [n]}, rules)
        # A trial whose analysis failed did not succeed.
        return tried[n]["p_success"].item() * (1 - tried[n]["n_failed"].item() / n_trials) >= power

    short, enough = low - 1, low
    while not reaches(enough) and enough < high:
        short, enough = enough, min(2 * enough, high)
    exact = tried[low].attrs["method"] == "exact"
    if exact and not reaches(enough) and tried[high]["p_success"].item() > power - TOOTH:
        enough = _farthest(range(high, low - 1, -1), reaches, high)
    if not reaches(enough):
        advice = "".join(f" {note}" for note in simulator.notes({**scenario, "n": high}))
        raise ValueError(
            f"The power is only {tried[high]['p_success'].item():.3f} at n = {high}, short of "
            f"{power:g}. Check the effect and the criterion's direction, or widen `n_range`."
            f"{advice}"
        )
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if reaches(middle) else (middle, enough)
    answers: dict[str, float] = {"sample_size": enough}
    if exact:
        last_short = _farthest(range(enough, high + 1), lambda n: not reaches(n), enough - 1)
        enough = _farthest(range(enough, low - 1, -1), reaches, enough)
        stable = last_short + 1 if last_short < high else np.nan
        answers = {"sample_size": enough, "sample_size_stable": stable}
    if enough == low > 1:
        warn(f"n = {low} already reaches the target. Lower `n_range` to look for a smaller trial.")
    result = xr.concat([tried[n] for n in sorted(tried)], "n")
    failures = [f"n = {n}: {v.attrs['failures']}" for n, v in tried.items() if v.attrs["failures"]]
    for note in (notes := simulator.notes({**scenario, "n": enough})):
        warn(note)
    attrs = {"failures": "\n".join(failures), "warnings": "\n".join(notes)}
    return result.assign(answers).assign_attrs(attrs)


def _farthest(sizes: Iterable[int], holds: Callable[[int], bool], found: int) -> int:
    """The last of `sizes` at which `holds`, before a run of misses that outlasts any tooth.

    Teeth shrink as 1/√n and the slope of the power as 1/n, so they reach over about √n sizes.
    """
    run = max(10, int(1.5 * np.sqrt(found)))
    for n in sizes:
        if abs(n - found) > run:
            break
        if holds(n):
            found = n
    return found
