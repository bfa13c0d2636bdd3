"""The smallest trial that reaches a target power."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.messages import check_integer, check_number, warn
from bambi_ppdcpp.planning.simulator import Simulator
from bambi_ppdcpp.planning.success import Success


def sample_size(
    formula: Any,
    generator: Callable[..., Any],
    scenario: Mapping[str, Any] | None = None,
    *,
    success: Success,
    power: float = 0.8,
    rule: Any = "ppdcpp",
    n_range: tuple[int, int] = (10, 5000),
    n_trials: int = 4000,
    **simulate_kwargs: Any,
) -> xr.Dataset:
    """Find the smallest `n` of the generator at which the power reaches a target.

    The search doubles `n`, then bisects, so it assumes that power grows with `n`. The answer is
    as uncertain as the power is: see `p_success_mcse`. Check the type I error at that size with
    `simulate`.

    Parameters
    ----------
    formula, generator
        As in `simulate`. The generator must take `n`: in the ready ones, the treated arm's size.
    scenario : mapping, optional
        Single values for the generator's other arguments, such as `{"effect": 0.5}`.
    success : Success
        The criterion.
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
    tried: dict[int, xr.Dataset] = {}

    def reaches(n: int) -> bool:
        tried[n] = simulator.run({**scenario, "n": [n]}, rules)
        # A trial whose analysis failed did not succeed.
        return tried[n]["p_success"].item() * (1 - tried[n]["n_failed"].item() / n_trials) >= power

    short, enough = low - 1, low
    while not reaches(enough):
        if enough == high:
            raise ValueError(
                f"The power is only {tried[high]['p_success'].item():.3f} at n = {high}, short of "
                f"{power:g}. Check the effect and the criterion's direction, or widen `n_range`."
            )
        short, enough = enough, min(2 * enough, high)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if reaches(middle) else (middle, enough)
    if enough == low > 1:
        warn(f"n = {low} already reaches the target. Lower `n_range` to look for a smaller trial.")
    result = xr.concat([tried[n] for n in sorted(tried)], "n")
    failures = [f"n = {n}: {v.attrs['failures']}" for n, v in tried.items() if v.attrs["failures"]]
    return result.assign(sample_size=enough).assign_attrs(failures="\n".join(failures))
