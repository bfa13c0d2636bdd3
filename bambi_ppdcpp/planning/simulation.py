"""Operating characteristics of borrowing rules, over a grid of scenarios."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.planning.like import Like
from bambi_ppdcpp.planning.simulator import Simulator
from bambi_ppdcpp.planning.success import Criteria, Look

DEFAULT_RULES = ("none", "ppdcpp")


def simulate(
    formula: Any,
    generator: Callable[..., Any],
    scenarios: Mapping[str, Any] | None = None,
    rules: Any = DEFAULT_RULES,
    *,
    success: Criteria | None = None,
    looks: Sequence[Look] | None = None,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    historical: Any = None,
    n_trials: int = 2000,
    ci_prob: float = 0.95,
    max_borrowed: float | Literal["current"] | None = None,
    case_weights: Any = None,
    method: Literal["auto", "exact", "simulate"] = "auto",
    random_seed: int = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **model_kwargs: Any,
) -> xr.Dataset:
    """Simulate trials, and analyse each under every rule.

    A model that `fit(inference_method="direct")` covers runs in batches, with no MCMC. Any other
    takes a NUTS fit for each trial and rule.

    Parameters
    ----------
    formula : str or bambi.Formula
        The analysis model.
    generator : callable
        `normal_trial()`, `binary_trial()`, `count_trial()`, `survival_trial()`, `like(...)`, or
        your own `generator(rng, **scenario)` that returns `(current, historical)` as DataFrames
        or as dictionaries of arrays. If it takes `n_trials`, it is asked for that many at once,
        as dictionaries of arrays with shape (n_trials, rows), which is much faster.
    scenarios : mapping, optional
        Arguments of the generator. A list becomes a dimension of the result, and every
        combination is simulated. A single value is held fixed. A frozen SciPy distribution is
        drawn afresh for each trial, which makes `p_success` the assurance.
    rules : list or mapping
        Values of `borrow`, or a mapping from your labels to them. All see the same trials. A
        mapping by study is one such value, so it goes inside: `[{"old": 0.5, "older": "none"}]`.
    success : Success or list of Success, optional
        The criterion behind `p_success`, or several that must all hold.
    looks : list of Look, optional
        Interim analyses. Every statistic is then that of the analysis at which a trial ended.
    truth : mapping or callable, optional
        The true values of parameters, or `truth(**scenario)` that gives them. The ready
        generators supply that of `treatment`, if the model has their effect as a coefficient.
    historical : DataFrame, or a list or mapping of them, optional
        Real data to hold fixed, in place of the generator's history.
    n_trials : int
        Trials in each scenario.
    ci_prob : float
        The probability of the equal-tailed intervals.
    max_borrowed : float or "current", optional
        As in `PowerPriorModel`.
    case_weights : optional
        As in `PowerPriorModel`. A propensity score is fitted again in each trial.
    method : {"auto", "exact", "simulate"}
        "exact" weighs every possible outcome by its probability. It needs `binary_trial`, a
        fixed `historical` and built-in rules. "auto" chooses it where it applies.
    random_seed : int
        It gives the same result with any workers.
    n_jobs : int, optional
        The number of joblib workers. A surrounding `joblib.parallel_config` is honoured.
    progressbar : bool
        Show progress when the work takes long.
    **model_kwargs
        Passed to `PowerPriorModel`: `family`, `priors`, `known_sigma` and so on.

    Returns
    -------
    xarray.Dataset
        By rule and scenario: `alpha` (a trial's mean weight), `alpha_min`, `alpha_median`,
        `alpha_max`, `p_full` (mean weight above 0.99), `p_discard` (below 0.01) and `p_success`.
        By `parameter` too: `bias`, `mae`, `rmse`, `sd`, `coverage` and `width`. Each is a mean
        over the trials that did not fail, with its Monte Carlo error in `<name>_mcse`.
        `n_failed` counts the others, and `attrs["failures"]` says why. With `looks` there are
        `p_stop_success` and `p_stop_futility` by `look`, and `expected_n`, the mean number of
        current observations. `attrs["method"]` is "exact" or "simulate". An exact result has
        errors of 0, unless some posteriors took importance sampling, and its `n_failed` is the
        number expected in `n_trials`. `attrs["warnings"]` holds any other warning.

    Warns
    -----
    BorrowingWarning
        If any analysis failed, or trials may never reach their number of events.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> result = planning.simulate(
    ...     "y ~ treatment",
    ...     planning.normal_trial(n=50, m=50),
    ...     {"effect": [0, 0.5], "drift": [0, 0.4, 0.8]},
    ...     success=planning.Success("treatment"),
    ...     priors="reference",
    ... )
    >>> result["p_success"].dims
    ('rule', 'effect', 'drift')
    """
    simulator = Simulator(
        formula,
        generator,
        success=success,
        looks=looks,
        truth=truth,
        historical=historical,
        n_trials=n_trials,
        ci_prob=ci_prob,
        max_borrowed=max_borrowed,
        case_weights=case_weights,
        method=method,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
        **model_kwargs,
    )
    if isinstance(generator, Like):
        scenarios = generator.scenarios if scenarios is None else scenarios
        if rules is DEFAULT_RULES and generator.inherited is not None:
            rules = generator.inherited.rules(historical)
    result = simulator.run(scenarios, rules)
    for note in result.attrs["warnings"].splitlines():
        warn(note)
    return result
