"""Would the conclusion survive less borrowing, or more?"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bambi_ppdcpp.analysis import Analysis, analysis_of
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.likelihood import historical_dim
from bambi_ppdcpp.backend.results import find_scalar
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.borrowing.base import BorrowingContext, Sweep
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.diagnostics.sweep import (
    HIDDEN_BIAS,
    NutsRefitter,
    Point,
    WeightPath,
    bias_sweep,
    default_sweep,
)
from bambi_ppdcpp.diagnostics.tipping import (
    by_thirds,
    interpolated,
    scan,
    shown,
    solved,
    tipping_point,
    with_turning_points,
)
from bambi_ppdcpp.messages import check_choice, check_integer, check_number, progress, warn
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, has_failed, require_reliable

DRAWS = 8192
ARRAY_METHODS = ("exact", "quadrature", "importance")


def sensitivity(
    model: Any,
    var_name: str,
    idata: Any = None,
    *,
    weights: ArrayLike | None = None,
    ref_val: float = 0.0,
    direction: Literal["auto", "greater", "less"] = "auto",
    threshold: float | None = None,
    ci_prob: float = 0.95,
    progressbar: bool = True,
    random_seed: int = 0,
    drift: ArrayLike | None = None,
) -> xr.Dataset:
    """Follow one parameter from no borrowing, through the chosen weights, to pooling.

    Below the chosen weights, all of them are scaled towards 0; above, each moves towards 1. The
    path is indexed by the mean weight. A method with no α follows its own dial, under the same
    names: `Robust` and `SAM` the weight v of the vague part, and `MetaAnalytic` and
    `Commensurate` the scale of the prior on their SD. Models that `inference_method="direct"`
    covers need no MCMC. Others reweight draws where they can, and refit where they cannot.

    Parameters
    ----------
    model : PowerPriorModel
        With `Normalized`, the chosen weight is the posterior mean of α, held fixed.
    var_name : str
        One parameter, named as `arviz.summary` names it. A factor with two levels may be named
        without its level.
    idata : InferenceData or DataTree, optional
        A fit of this model. It saves a NUTS run where draws are reweighted.
    weights : array_like, optional
        The mean weights to visit, in steps of 0.05 by default. 0, 1 and the chosen weight are
        always among them, except that a single-arm trial has no result at 0. For a method with
        its own dial, they are values of that. If the default steps miss a change of the decision,
        the values on either side of it are added.
    ref_val : float
        The reference value.
    direction : {"auto", "greater", "less"}
        Which side of `ref_val` counts. "auto" is the likelier side at the chosen weights.
    threshold : float, optional
        The probability that the decision needs. By default it is the one at which the interval
        just excludes `ref_val`.
    ci_prob : float
        The probability of the equal-tailed interval.
    progressbar : bool
        Show progress when the work takes long.
    random_seed : int
        The seed of any sampling.
    drift : array_like, optional
        Hidden biases to visit in place of weights: amounts by which the history's linear
        predictor lies above that of like patients today. The result then runs along `drift`,
        from `chosen_drift`, which is 0. Weights that a rule found are kept as they are.

    Returns
    -------
    xarray.Dataset
        Along `weight`: `mean`, `sd`, `lower`, `upper`, `prob`, `decision`, `n_borrowed`,
        `ess_gained`, `method` and `pareto_k`. `ess_gained` is the number of current
        observations times (variance without borrowing / variance − 1). The scalars are
        `chosen_weight` and `tipping_point`, the nearest weight at which the decision changes,
        or NaN if there is none. It is also sought between and below the steps, over the range in
        `attrs["searched"]`. `attrs["conclusion"]` says this in words.

    Warns
    -----
    BorrowingWarning
        If the chosen weights cost precision.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, sensitivity
    >>> model = PowerPriorModel("y ~ sex + age", *datasets.vaccine_trial(), priors="reference")
    >>> sensitivity(model, "age").attrs["conclusion"]
    'Pr(age > 0) ≥ 0.975 holds at every weight: there is no tipping point.'
    """
    analysis = analysis_of(model, "sensitivity")
    if not isinstance(var_name, str):
        raise TypeError(f"`var_name` must be the name of one parameter, not {var_name!r}.")
    check_number("ref_val", ref_val)
    check_number("ci_prob", ci_prob, 0, 1)
    threshold = (1 + ci_prob) / 2 if threshold is None else threshold
    check_number("threshold", threshold, 0, 1)
    check_choice("direction", direction, ("auto", "greater", "less"))
    check_integer("random_seed", random_seed, 0)

    check_fit(model, idata)
    context = BorrowingContext(analysis.model_data, seed=random_seed, draws=DRAWS)
    sweep, path, grid = _plan(analysis, context, weights, drift)
    # The history keeps its last posterior, which `point` finds again if the mixture is the same.
    sweep = replace(sweep, at=lru_cache(maxsize=1)(sweep.at))
    var_name, point = _method(analysis, context, sweep, path, var_name, idata, (ref_val, ci_prob))
    outwards = sorted(grid, key=lambda value: abs(value - sweep.chosen))
    points = {value: point(value) for value in progress(outwards, "Sensitivity", progressbar)}
    if direction == "auto":
        direction = "greater" if points[sweep.chosen].estimate.prob_above.item() >= 0.5 else "less"

    def beyond(above: Array) -> Array:
        return above if direction == "greater" else 1 - above

    on_arrays = all(visited.method in ARRAY_METHODS for visited in points.values())

    @cache
    def margin(value: float) -> float:
        unasked = analysis.spec.on_arrays and value not in points
        if unasked and has_failed(context.posterior(sweep.at(value))):
            return np.nan
        return beyond(point(value).estimate.prob_above).item() - threshold

    # Where each value may take a NUTS fit, the user's own values are the only ones.
    default_steps = weights is None and drift is None
    further = _further(analysis, sweep, path, grid, on_arrays) if on_arrays or default_steps else []
    margins = scan({value: margin(value) for value in grid}, further, sweep.chosen, margin)
    if on_arrays:
        margins = with_turning_points(margins, margin)

    def locate(low: float, high: float) -> float:
        tolerance = 1e-12 if points[sweep.chosen].method == "exact" else 0.005
        root = solved(margin, low, high, sweep.highest, tolerance) if on_arrays else np.nan
        return interpolated(margin, low, high, threshold) if np.isnan(root) else root

    tipping = tipping_point(margins, sweep.chosen, locate)
    if default_steps:
        grid = _showing(tipping, grid, margins)
        points = {value: point(value) for value in grid}

    mean, sd, lower, upper, above = np.array([points[w].estimate for w in grid])[..., 0].T
    at = int(np.searchsorted(grid, sweep.chosen))
    plain_sd = sd[0] if path and grid[0] == 0 else _sd_unborrowed(analysis, context, var_name)
    gained = analysis.model_data.current.count.sum() * ((plain_sd / sd) ** 2 - 1)
    if gained[at] < (0 if path else -0.5):  # a mixture's two SDs have separate Monte Carlo errors
        warn(
            f"Borrowing cost precision: the posterior SD of {var_name!r} is {sd[at]:.4g}, against "
            f"{plain_sd:.4g} without the history, an effective loss of {-gained[at]:.1f} "
            "observations."
        )
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "prob": beyond(above)}
    columns |= {"decision": beyond(above) >= threshold, "ess_gained": gained}
    for name in ("n_borrowed", "method", "pareto_k"):
        columns[name] = np.array([getattr(points[value], name) for value in grid])
    if path:
        columns["n_borrowed"] = grid * analysis.model_data.m
    claim = f"Pr({var_name} {'>' if direction == 'greater' else '<'} {ref_val:g}) ≥ {threshold:g}"
    claim += " holds" if columns["decision"][at] else " fails"
    dim = "weight" if drift is None else "drift"
    variables: dict[str, Any] = {name: (dim, values) for name, values in columns.items()}
    variables |= {f"chosen_{dim}": sweep.chosen, "tipping_point": tipping}
    attrs = {"var_name": var_name, "ref_val": ref_val, "direction": direction, "dial": sweep.label}
    attrs |= {"threshold": threshold, "ci_prob": ci_prob}
    attrs["searched"] = searched = np.array([min(margins), max(margins)])
    attrs["conclusion"] = _conclusion(claim, sweep, searched, tipping, on_arrays or default_steps)
    return xr.Dataset(variables, {dim: grid}, attrs)


def _plan(
    analysis: Analysis,
    context: BorrowingContext,
    weights: ArrayLike | None,
    drift: ArrayLike | None,
) -> tuple[Sweep, WeightPath | None, Array]:
    """What is varied, the path if that is the weights, and the values to visit."""
    if drift is not None:
        if weights is not None:
            raise ValueError("Give `weights` or `drift`, not both: the curve has one axis.")
        values = np.ravel(drift).astype(float)
        if not (len(values) and np.isfinite(values).all()):
            raise ValueError(f"`drift` must be a list of numbers, not {drift!r}.")
        return bias_sweep(analysis, values), None, np.unique(np.r_[0, values])
    sweep, path = default_sweep(analysis, context)
    default = sweep.values if path or analysis.spec.on_arrays else sweep.values[1::4]
    grid = default if weights is None else np.ravel(weights).astype(float)
    if not np.all((grid >= 0) & (grid <= sweep.highest) & np.isfinite(grid)):
        raise ValueError(f"`weights` must lie in [0, {sweep.highest:g}], not {weights!r}.")
    grid = np.unique(np.r_[sweep.chosen, grid, [0, 1] * (sweep.highest == 1)])
    return sweep, path, grid[grid > 0] if path and analysis.model_data.single_arm else grid


def _further(
    analysis: Analysis, sweep: Sweep, path: WeightPath | None, grid: Array, on_arrays: bool
) -> list[float]:
    """Other values at which the decision may differ, though it is the same at the grid's."""
    model_data = analysis.model_data
    if path is not None:
        # A large history does most of its work within the first step. Go down to this many
        # borrowed observations: fewer where a value costs little, or there are no other controls.
        if model_data.single_arm:
            fewest = 0.01 if on_arrays else 1
        else:
            fewest = 0.3 if on_arrays else model_data.current.count.sum() / 20
        steps = by_thirds(0.05, fewest / model_data.m.item())
        values = np.r_[steps, 0.05, 0.1, 0.25, 0.5, 0.75]
        if np.ptp(np.concatenate([part.alpha for part in path.parts], axis=None)) > 0:
            values = np.r_[values, path.chosen + steps]  # where discarded rows start to count
    elif not on_arrays or sweep.highest == 1:  # a probability is monotone in a mixture's weight
        return []
    elif sweep.name == HIDDEN_BIAS:
        values = np.linspace(grid[0], grid[-1], 9)
    else:  # the scale of a drift, whose default values start with 0
        values = np.r_[sweep.values[1::2], by_thirds(sweep.values[1], sweep.values[1] / 20)]
    inside = (values >= (0 if path else grid[0])) & (values <= grid[-1])
    new = ~np.isclose(values[:, None], grid, rtol=1e-6, atol=0).any(axis=1)
    return values[inside & new].tolist()


def _showing(tipping: float, grid: Array, margins: Mapping[float, float]) -> Array:
    """The grid, with the values around the tipping point if it does not show that change."""
    above = int(np.searchsorted(grid, tipping))
    if np.isnan(tipping) or len({margins[w] >= 0 for w in grid[max(0, above - 1) : above + 1]}) > 1:
        return grid
    low, high = grid[above - 1] if above else -np.inf, grid[above]
    return np.union1d(grid, [value for value in margins if low < value < high])


def _method(
    analysis: Analysis,
    context: BorrowingContext,
    sweep: Sweep,
    path: WeightPath | None,
    var_name: str,
    idata: Any,
    decision: tuple[float, float],
) -> tuple[str, Callable[[float], Point]]:
    """The parameter's full name, and a function from a value to its posterior there."""
    spec, names = analysis.spec, list(analysis.names)
    has_column = _term(var_name) in map(_term, names)
    if (has_column and spec.plain) or len(analysis.mixture) > 1:
        var_name = find_scalar(var_name, names)
    elif not has_column:
        known = analysis.nuts.model.new_backend().model.named_vars
        if not any(name in known for name in (var_name, _term(var_name))):
            find_scalar(var_name, names)

    nuts = replace(analysis.nuts, progressbar=False)
    refitter = NutsRefitter(nuts, sweep.at, path, var_name, decision, context.seed)
    if idata is not None and not spec.on_arrays and analysis.mixture[0].power is None:
        posterior = require_group(idata, "posterior")
        if _has_every_group(analysis, posterior):
            refitter.add(sweep.chosen, posterior)

    @cache
    def point(value: float) -> Point:
        mixture = sweep.at(value)

        def from_arrays(posterior: Posterior) -> Point:
            require_reliable(posterior)
            gained = np.nan
            if path is None:
                weights = Gain(context, replace(analysis.borrowing, mixture=mixture)).weights
                studies = analysis.model_data.studies
                gained = sum(np.sum(w.alpha * studies[name].count) for name, w in weights.items())
            found = posterior.estimate(names.index(var_name), *decision)
            return Point(found, posterior.method, n_borrowed=gained)

        by_nuts = (lambda: refitter(value)) if len(mixture) == 1 else None
        return choose_engine(spec, lambda: context.posterior(mixture), from_arrays, by_nuts)

    with suppress(ValueError):
        var_name = find_scalar(var_name, names)
    return var_name, point


def _sd_unborrowed(analysis: Analysis, context: BorrowingContext, var_name: str) -> float:
    if (
        not analysis.spec.on_arrays
        or analysis.model_data.single_arm
        or has_failed(context.without_borrowing)
    ):
        return np.nan
    return context.without_borrowing.estimate(analysis.names.index(var_name), 0, 0.95).sd.item()


def _conclusion(claim: str, sweep: Sweep, searched: Array, tipping: float, thorough: bool) -> str:
    if np.isnan(tipping):
        low, high = searched
        span = "" if (low, high) == (0, sweep.highest) else f" from {low:.3g} to {high:.3g}"
        if not thorough:
            return f"{claim} at every {sweep.name} tried{span}: they show no tipping point."
        return f"{claim} at every {sweep.name}{span}: there is no tipping point."
    if sweep.highest == 1:
        chosen, changed = shown(sweep.chosen, tipping), shown(tipping, sweep.chosen)
        return f"{claim} at the chosen {sweep.name}, {chosen}, and changes at {changed}."
    return f"{claim} at a {sweep.name} of {sweep.chosen:.4g}, and changes at {tipping:.4g}."


def _term(name: str) -> str:
    """A parameter's name without its level."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _has_every_group(analysis: Analysis, posterior: xr.Dataset) -> bool:
    """A fit has no effect for a historical group whose rows all had weight 0."""
    return all(
        posterior.sizes.get(historical_dim(factor)) == len(labels)
        for factor, labels in analysis.design.new_groups.items()
    )
