"""Sensitivity analysis: whether the conclusion would change with less borrowing, or with more.

`sensitivity` varies one setting of the prior, computes the posterior of one parameter or estimand
at each value, and finds the tipping point at which the decision changes. `sweep` gives the prior at
each value, and `tipping` holds the search.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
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
from bambi_ppdcpp.diagnostics.estimate import ModelEstimand
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.diagnostics.sweep import (
    HIDDEN_BIAS,
    NutsRefitter,
    Point,
    SharedRefitter,
    WeightPath,
    bias_sweep,
    default_sweep,
)
from bambi_ppdcpp.diagnostics.tipping import (
    by_thirds,
    format_weight,
    interpolate_crossing,
    scan,
    solve_crossing,
    tipping_point,
    with_turning_points,
)
from bambi_ppdcpp.estimands.estimand import Estimand, check_quantity, reference_value, uncertainty
from bambi_ppdcpp.messages import check_choice, check_integer, check_number, progress, warn
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, has_failed, require_reliable
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.summaries import Estimate

DRAWS = 8192  # of the posterior at each value
ARRAY_METHODS = ("exact", "quadrature", "importance")  # the ways to compute it that need no MCMC


def sensitivity(
    model: Any,
    var_name: str | Estimand,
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
    bias: ArrayLike | None = None,
) -> xr.Dataset:
    """Show how the posterior of an effect depends on the amount borrowed, and find a tipping point.

    The tipping point is the nearest amount at which the decision changes. For a power prior, the
    mean weight α is varied from 0 (no borrowing), through the chosen weights, to 1 (pooling). A
    method with no α has another setting varied, and the result still calls it `weight`. For
    `Robust` and `SAM` it is the weight v of the vague part, and for `MetaAnalytic` and
    `Commensurate` the scale of the prior on their SD.

    Parameters
    ----------
    model : PowerPriorModel
        The analysis. With `Normalized`, the chosen weight is the posterior mean of α, held fixed.
    var_name : str or Estimand
        One parameter, named as `arviz.summary` names it, or an `Estimand`. A factor with two levels
        may be named without its level.
    idata : InferenceData or DataTree, optional
        A fit of this model. It saves a NUTS run where draws are reweighted.
    weights : array_like, optional
        The mean weights to visit, in steps of 0.05 by default. 0, 1 and the chosen weight are
        always among them, except that a single-arm trial has no result at 0. For a method with
        no α, they are values of its setting. If the default steps miss a change of the decision,
        the values on either side of it are added.
    ref_val : float
        The value that the parameter is compared with, such as 0 for no effect. For an estimand it
        is on the estimand's scale. A ratio cannot be 0, so for one the default stands for 1.
    direction : {"auto", "greater", "less"}
        The side of `ref_val` that means success. "auto" is the more probable side at the chosen
        weights.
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
        Another name for `bias`. The result then has `drift` and `chosen_drift`.
    bias : array_like, optional
        Hidden biases to visit in place of weights: amounts by which the history's linear
        predictor exceeds that of similar current patients, or by which it overstates a shared
        coefficient. The result then runs along `bias`, from `chosen_bias`, which is 0. The weights
        that a rule chose are kept as they are.

    Returns
    -------
    xarray.Dataset
        These variables run along `weight`.

        - `mean`, `sd`, `lower`, `upper`: the parameter's posterior, and its interval.
        - `prob`, `decision`: the probability of success, and whether it reaches `threshold`.
        - `n_borrowed`, `ess_gained`: the observations borrowed, and those gained in precision.
          A weight's `n_borrowed` is NaN if the size of a published study is unknown.
        - `method`, `pareto_k`: how the posterior was computed, and the diagnostic of any
          reweighting.

        The scalars are `chosen_weight` and `tipping_point`, the nearest weight at which the
        decision changes, or NaN if there is none. It is also sought between and below the steps,
        over the range in `attrs["searched"]`. `attrs["conclusion"]` says this in words.

    Warns
    -----
    BorrowingWarning
        If the chosen weights cost precision.

    See Also
    --------
    plot_sensitivity : Plot the result.
    summarize : The amount that the analysis itself borrowed.

    Notes
    -----
    Below the chosen mean weight, all the weights are scaled towards 0. Above it, each moves
    linearly towards 1. With n current observations, and V and V₀ the parameter's posterior variance
    with and without borrowing,

        ess_gained = n · (V₀ / V − 1).

    For an estimand that is a ratio, V is the squared width of its interval on the log scale.

    A prior from `from_prior` is raised to the power α, and the initial prior to 1 − α.

    Models that `inference_method="direct"` covers need no MCMC. For others, NUTS draws are
    reweighted by Pareto-smoothed importance sampling, and the model is refitted where that fails.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, sensitivity
    >>> model = PowerPriorModel("y ~ sex + age", *datasets.vaccine_trial(), priors="reference")
    >>> sensitivity(model, "age").attrs["conclusion"]
    'Pr(age > 0) ≥ 0.975 holds at every weight: there is no tipping point.'
    """
    analysis = analysis_of(model, "sensitivity")
    check_quantity(var_name)
    ref_val = reference_value(var_name, ref_val)
    check_number("ci_prob", ci_prob, 0, 1)
    threshold = (1 + ci_prob) / 2 if threshold is None else threshold
    check_number("threshold", threshold, 0, 1)
    check_choice("direction", direction, ("auto", "greater", "less"))
    check_integer("random_seed", random_seed, 0)

    check_fit(model, idata)
    context = BorrowingContext(analysis.model_data, seed=random_seed, draws=DRAWS)
    dim, values = _axis(weights, bias, drift)
    sweep, path, grid = _sweep_and_grid(analysis, context, dim, values)
    # The context reuses its last posterior if it gets the very same prior, so cache that too.
    sweep = replace(sweep, at=lru_cache(maxsize=1)(sweep.at))
    effect = _Effect.of(analysis, var_name, ref_val, ci_prob)
    refitter = _refitter(analysis, context, sweep, path, effect, idata)
    point_at = _posterior_function(analysis, context, sweep, path, effect, refitter)

    # Work outwards from the chosen value, so that there is always a nearby fit to reweight.
    outwards = sorted(grid, key=lambda value: abs(value - sweep.chosen))
    points = {value: point_at(value) for value in progress(outwards, "Sensitivity", progressbar)}
    if direction == "auto":
        direction = "greater" if points[sweep.chosen].estimate.prob_above.item() >= 0.5 else "less"
    on_arrays = all(point.method in ARRAY_METHODS for point in points.values())

    def prob_success(prob_above: Array) -> Array:
        return prob_above if direction == "greater" else 1 - prob_above

    @cache
    def margin(value: float) -> float:
        """Pr(success) − threshold. A failed fit off the grid gives NaN, and no error."""
        off_grid = value not in points
        if analysis.spec.on_arrays and off_grid and has_failed(context.posterior(sweep.at(value))):
            return np.nan
        return prob_success(point_at(value).estimate.prob_above).item() - threshold

    def locate(low: float, high: float) -> float:
        tolerance = 1e-12 if points[sweep.chosen].method == "exact" else 0.005
        root = np.nan
        if on_arrays or analysis.shared:  # between two fits, a shared quantity needs no more
            root = solve_crossing(margin, low, high, sweep.highest, tolerance)
        return interpolate_crossing(margin, low, high, threshold) if np.isnan(root) else root

    # Find the tipping point. If each value may take a NUTS fit, and the user listed the values,
    # no others are tried.
    default_steps = values is None
    thorough = on_arrays or default_steps
    further = _search_values(analysis, sweep, path, grid, on_arrays) if thorough else []
    margins = scan({value: margin(value) for value in grid}, further, sweep.chosen, margin)
    if on_arrays:
        margins = with_turning_points(margins, margin)
    tipping = tipping_point(margins, sweep.chosen, locate)
    if default_steps:
        grid = _grid_around(tipping, grid, margins)
        points = {value: point_at(value) for value in grid}

    # Tabulate the posterior along the grid.
    estimates = np.array([points[value].estimate for value in grid])[..., 0]
    mean, sd, lower, upper, prob_above = estimates.T
    chosen_index = int(np.searchsorted(grid, sweep.chosen))
    if path and grid[0] == 0:
        without_borrowing = points[0].estimate
    else:
        without_borrowing = _without_borrowing(analysis, context, effect, refitter)
    spread = uncertainty(var_name, Estimate(*estimates.T))
    spread_without = uncertainty(var_name, without_borrowing).item()
    n = analysis.model_data.current.count.sum()
    gained = n * ((spread_without / spread) ** 2 - 1)
    # Off the weight path the two SDs have separate Monte Carlo errors, so allow for those. With one
    # shared quantity they always have, and many parameters gain nothing but that error.
    allowance = 0 if path else 0.5
    if analysis.shared:
        allowance = n * (0.02 if on_arrays else 0.15)
    if gained[chosen_index] < -allowance:
        is_ratio = isinstance(var_name, Estimand) and var_name.is_ratio
        measure = "width of the log interval" if is_ratio else "posterior SD"
        warn(
            f"Borrowing cost precision: the {measure} of {effect.name!r} is "
            f"{spread[chosen_index]:.4g}, against {spread_without:.4g} without the history, an "
            f"effective loss of {-gained[chosen_index]:.1f} observations."
        )
    prob = prob_success(prob_above)
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "prob": prob}
    columns |= {"decision": prob >= threshold, "ess_gained": gained}
    for name in ("n_borrowed", "method", "pareto_k"):
        columns[name] = np.array([getattr(points[value], name) for value in grid])
    if path:
        columns["n_borrowed"] = grid * analysis.model_data.m
    unknown_size = any(np.isnan(study.n) for study in analysis.model_data.published.values())
    if unknown_size and (path or not analysis.borrowing.equivalent):  # a gain needs no size
        columns["n_borrowed"] = np.full(len(grid), np.nan)
    variables: dict[str, Any] = {name: (dim, column) for name, column in columns.items()}
    variables |= {f"chosen_{dim}": sweep.chosen, "tipping_point": tipping}

    side = ">" if direction == "greater" else "<"
    claim = f"Pr({effect.name} {side} {ref_val:g}) ≥ {threshold:g}"
    claim += " holds" if columns["decision"][chosen_index] else " fails"
    searched = np.array([min(margins), max(margins)])
    attrs = {
        "var_name": effect.name,
        "ref_val": ref_val,
        "direction": direction,
        "dial": sweep.label,  # the label of the axis in `plot_sensitivity`
        "threshold": threshold,
        "ci_prob": ci_prob,
        "searched": searched,
        "conclusion": _conclusion(claim, sweep, searched, tipping, thorough),
    }
    return xr.Dataset(variables, {dim: grid}, attrs)


def _axis(weights: Any, bias: Any, drift: Any) -> tuple[str, ArrayLike | None]:
    """The name of the result's dimension, and the values that the user gave for it."""
    if bias is not None and drift is not None:
        raise ValueError("`drift` is another name for `bias`. Give only one of them.")
    if bias is None and drift is None:
        return "weight", weights
    dim, values = ("bias", bias) if drift is None else ("drift", drift)
    if weights is not None:
        raise ValueError(f"Give `weights` or `{dim}`, not both: the curve has one axis.")
    return dim, values


def _sweep_and_grid(
    analysis: Analysis, context: BorrowingContext, dim: str, given: ArrayLike | None
) -> tuple[Sweep, WeightPath | None, Array]:
    """The sweep, its path if it varies the weights α, and the sorted values to report."""
    if given is not None and dim != "weight":
        values = np.ravel(given).astype(float)
        if not (len(values) and np.isfinite(values).all()):
            raise ValueError(f"`{dim}` must be a list of numbers, not {given!r}.")
        return bias_sweep(analysis, values), None, np.unique(np.r_[0, values])
    sweep, path = default_sweep(analysis, context)
    # Use every fourth value where each takes a NUTS fit.
    default = sweep.values if path or analysis.spec.has_summaries else sweep.values[1::4]
    grid = default if given is None else np.ravel(given).astype(float)
    if not np.all((grid >= 0) & (grid <= sweep.highest) & np.isfinite(grid)):
        raise ValueError(f"`weights` must lie in [0, {sweep.highest:g}], not {given!r}.")
    ends = [0, 1] if sweep.highest == 1 else []
    grid = np.unique(np.r_[sweep.chosen, grid, ends])
    if path and analysis.model_data.single_arm:  # which has no posterior without borrowing
        grid = grid[grid > 0]
    return sweep, path, grid


def _search_values(
    analysis: Analysis, sweep: Sweep, path: WeightPath | None, grid: Array, on_arrays: bool
) -> list[float]:
    """Values off the grid at which to look for a change of the decision that the grid may miss."""
    model_data = analysis.model_data
    if path is not None:
        # A large history has most of its effect below a weight of 0.05. So search down to `fewest`
        # borrowed observations, which is lower where a fit is cheap or there are no other controls.
        if model_data.single_arm:
            fewest = 0.01 if on_arrays else 1
        else:
            fewest = 0.3 if on_arrays else model_data.current.count.sum() / 20
        steps = by_thirds(0.05, fewest / model_data.m.item())
        values = np.r_[steps, 0.05, 0.1, 0.25, 0.5, 0.75]
        if path.is_uneven:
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


def _grid_around(tipping: float, grid: Array, margins: Mapping[float, float]) -> Array:
    """The grid, with searched values added around the tipping point if it hides that change."""
    above = int(np.searchsorted(grid, tipping))
    if np.isnan(tipping):
        return grid
    neighbours = grid[max(0, above - 1) : above + 1]
    if len({margins[value] >= 0 for value in neighbours}) > 1:
        return grid
    low = grid[above - 1] if above else -np.inf
    high = grid[above]
    return np.union1d(grid, [value for value in margins if low < value < high])


@dataclass(frozen=True)
class _Effect:
    """The parameter or the estimand that is followed, and how its posterior is summarised."""

    analysis: Analysis
    name: str  # the parameter's full name, or the estimand's label
    estimand: ModelEstimand | None
    decision: tuple[float, float]  # `ref_val` and `ci_prob`

    @classmethod
    def of(
        cls, analysis: Analysis, var_name: str | Estimand, ref_val: float, ci_prob: float
    ) -> "_Effect":
        """Refuse an unknown name now, before any sampling."""
        if isinstance(var_name, str):
            return cls(analysis, _full_name(analysis, var_name), None, (ref_val, ci_prob))
        estimand = ModelEstimand.of(analysis, var_name)
        var_name.check_value("ref_val", ref_val, analysis.design)
        estimand.warn_of_extrapolation()
        return cls(analysis, estimand.label, estimand, (ref_val, ci_prob))

    def estimate(self, posterior: Posterior) -> Estimate:
        if self.estimand is not None:
            return self.estimand.estimate(posterior, *self.decision)
        return posterior.estimate(self.analysis.names.index(self.name), *self.decision)


def _full_name(analysis: Analysis, var_name: str) -> str:
    """A parameter's name with its level. `find_scalar` raises the error for an unknown one."""
    names = list(analysis.names)
    has_column = _term(var_name) in map(_term, names)
    if (has_column and analysis.spec.plain) or (
        len(analysis.mixture) > 1 and analysis.spec.on_arrays
    ):
        return find_scalar(var_name, names)
    if not has_column:
        pymc_names = analysis.nuts.model.new_backend().model.named_vars
        if not any(name in pymc_names for name in (var_name, _term(var_name))):
            find_scalar(var_name, names)
    with suppress(ValueError):
        return find_scalar(var_name, names)
    return var_name


def _refitter(
    analysis: Analysis,
    context: BorrowingContext,
    sweep: Sweep,
    path: WeightPath | None,
    effect: _Effect,
    idata: Any,
) -> NutsRefitter:
    """What runs NUTS if arrays give no posterior. It starts with the user's fit, if that helps."""
    nuts = replace(analysis.nuts, progressbar=False)
    derive = None if effect.estimand is None else effect.estimand.added_to
    arguments = nuts, sweep.at, path, effect.name, effect.decision, context.seed, derive
    has_fit = idata is not None and not analysis.spec.on_arrays
    if analysis.shared:
        shared = SharedRefitter(context, *arguments)
        if has_fit:
            shared.store(analysis.mixture, require_group(idata, "posterior"))
        return shared
    refitter = NutsRefitter(*arguments)
    if has_fit and analysis.mixture[0].power is None:
        posterior = require_group(idata, "posterior")
        if _has_every_group(analysis, posterior):
            refitter.add(sweep.chosen, posterior)
    return refitter


def _posterior_function(
    analysis: Analysis,
    context: BorrowingContext,
    sweep: Sweep,
    path: WeightPath | None,
    effect: _Effect,
    refitter: NutsRefitter,
) -> Callable[[float], Point]:
    """A cached function from a sweep's value to the effect's posterior.

    The function uses the array engine where that passes its diagnostic, and NUTS otherwise.
    """

    @cache
    def point_at(value: float) -> Point:
        mixture = sweep.at(value)

        def n_borrowed() -> float:
            if path is not None or not analysis.spec.has_summaries:
                return np.nan
            weights = Gain(context, replace(analysis.borrowing, mixture=mixture)).weights
            studies = analysis.model_data.studies
            return sum(np.sum(weights[name].alpha * studies[name].count) for name in weights)

        def from_arrays(posterior: Posterior) -> Point:
            require_reliable(posterior)
            return Point(effect.estimate(posterior), posterior.method, n_borrowed=n_borrowed())

        def by_nuts() -> Point:
            point = refitter(value)
            return point if analysis.spec.on_arrays else point._replace(n_borrowed=n_borrowed())

        # On arrays, a mixture's parts are weighted by the very sample that would have failed.
        has_fallback = len(mixture) == 1 or not analysis.spec.on_arrays
        return choose_engine(
            analysis.spec,
            lambda: context.posterior(mixture),
            from_arrays,
            by_nuts if has_fallback else None,
        )

    return point_at


def _without_borrowing(
    analysis: Analysis, context: BorrowingContext, effect: _Effect, refitter: NutsRefitter
) -> Estimate:
    """The effect's posterior given the current data alone, or NaN if it is not at hand."""
    if (
        not analysis.spec.has_summaries
        or analysis.model_data.single_arm
        or has_failed(context.without_borrowing)
    ):
        return Estimate(*np.full((5, 1), np.nan))
    if isinstance(refitter, SharedRefitter) and not analysis.spec.on_arrays:
        return refitter.under((Grid([]),), "without borrowing").estimate
    return effect.estimate(context.without_borrowing)


def _conclusion(claim: str, sweep: Sweep, searched: Array, tipping: float, thorough: bool) -> str:
    """The result as a sentence. `thorough` says that values off the grid were searched too."""
    if np.isnan(tipping):
        low, high = searched
        span = "" if (low, high) == (0, sweep.highest) else f" from {low:.3g} to {high:.3g}"
        if not thorough:
            return f"{claim} at every {sweep.name} tried{span}: they show no tipping point."
        return f"{claim} at every {sweep.name}{span}: there is no tipping point."
    if sweep.highest == 1:
        chosen, changed = format_weight(sweep.chosen, tipping), format_weight(tipping, sweep.chosen)
        return f"{claim} at the chosen {sweep.name}, {chosen}, and changes at {changed}."
    return f"{claim} at a {sweep.name} of {sweep.chosen:.4g}, and changes at {tipping:.4g}."


def _term(name: str) -> str:
    """A parameter's name without its level."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _has_every_group(analysis: Analysis, posterior: xr.Dataset) -> bool:
    """Whether a fit has an effect for every group that only the history has.

    It has none for a group whose rows all had weight 0, and then cannot be reweighted.
    """
    return all(
        posterior.sizes.get(historical_dim(factor)) == len(labels)
        for factor, labels in analysis.design.new_groups.items()
    )
