"""Would the conclusion survive less borrowing, or more?"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.design import coefficient_names
from bambi_ppdcpp.backend.likelihood import historical_dim
from bambi_ppdcpp.backend.results import find_scalar
from bambi_ppdcpp.backend.sampling import group
from bambi_ppdcpp.diagnostics.group import read_group
from bambi_ppdcpp.diagnostics.path import Path, Point, Reweighter, on_arrays
from bambi_ppdcpp.messages import check_choice, check_integer, check_number, progress, warn
from bambi_ppdcpp.sources import TwoSourceModel

if TYPE_CHECKING:
    from bambi_ppdcpp.model import PowerPriorModel


def sensitivity(
    model: "PowerPriorModel",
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
) -> xr.Dataset:
    """Follow one parameter from no borrowing, through the chosen weights, to pooling.

    Below the chosen weights, all of them are scaled towards 0; above, each moves towards 1. The
    path is indexed by the mean weight. Gaussian, binary and count regressions need no MCMC.
    Other models reweight draws, and refit where the Pareto diagnostic demands it.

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
        always among them.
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

    Returns
    -------
    xarray.Dataset
        Along `weight`: `mean`, `sd`, `lower`, `upper`, `prob`, `decision`, `n_borrowed`,
        `ess_gained`, `method` and `pareto_k`. `ess_gained` is the number of current
        observations times (variance without borrowing / variance − 1). The scalars are
        `chosen_weight` and `tipping_point`, the nearest weight at which the decision changes,
        or NaN if there is none. `attrs["conclusion"]` says this in words.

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
    if not isinstance(model, TwoSourceModel):
        raise TypeError("`sensitivity` takes the PowerPriorModel first, and its result as `idata`.")
    if not isinstance(var_name, str):
        raise TypeError(f"`var_name` must be the name of one parameter, not {var_name!r}.")
    check_number("ref_val", ref_val)
    check_number("ci_prob", ci_prob, 0, 1)
    threshold = (1 + ci_prob) / 2 if threshold is None else threshold
    check_number("threshold", threshold, 0, 1)
    check_choice("direction", direction, ("auto", "greater", "less"))
    check_integer("random_seed", random_seed, 0)

    borrowing = model.borrowing
    if idata is not None and not np.array_equal(read_group(idata)["alpha"], borrowing["alpha"]):
        raise ValueError("`idata` has other weights than `model`. Pass a fit of this model.")
    m = borrowing["n_historical"].sum().item()
    path = Path(model._parts, min(1.0, round(borrowing["n_borrowed"].sum().item() / m, 14)))
    grid = _grid(weights, path.chosen)
    var_name, point = _method(model, var_name, idata, path, ref_val, ci_prob, random_seed)
    outwards = sorted(grid, key=lambda weight: abs(weight - path.chosen))
    bar = progress(outwards, "Sensitivity", progressbar)
    points = {weight: point(weight) for weight in bar}

    mean, sd, lower, upper, above = np.array([points[w].estimate for w in grid])[..., 0].T
    at = int(np.searchsorted(grid, path.chosen))
    if direction == "auto":
        direction = "greater" if above[at] >= 0.5 else "less"

    def beyond(above: Array) -> Array:
        return above if direction == "greater" else 1 - above

    def exact_margin(weight: float) -> float:
        return beyond(point(weight).estimate.above).item() - threshold

    exact = points[path.chosen].method == "exact"
    tipping = _tipping_point(grid, beyond(above) - threshold, at, exact_margin if exact else None)
    gained = model._current.size.sum() * ((sd[0] / sd) ** 2 - 1)
    if gained[at] < 0:
        warn(
            f"Borrowing cost precision: the posterior SD of {var_name!r} is {sd[at]:.4g}, against "
            f"{sd[0]:.4g} without the history, an effective loss of {-gained[at]:.1f} observations."
        )
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "prob": beyond(above)}
    columns |= {
        "decision": beyond(above) >= threshold,
        "n_borrowed": grid * m,
        "ess_gained": gained,
    }
    columns |= {n: np.array([getattr(points[w], n) for w in grid]) for n in ("method", "pareto_k")}
    claim = f"Pr({var_name} {'>' if direction == 'greater' else '<'} {ref_val:g}) ≥ {threshold:g}"
    claim += " holds" if columns["decision"][at] else " fails"
    if np.isnan(tipping):
        conclusion = f"{claim} at every weight: there is no tipping point."
    else:
        conclusion = (
            f"{claim} at the chosen weight, {path.chosen:.3f}, and changes at {tipping:.3f}."
        )
    variables: dict[str, Any] = {name: ("weight", values) for name, values in columns.items()}
    variables |= {"chosen_weight": path.chosen, "tipping_point": tipping}
    attrs = {"var_name": var_name, "ref_val": ref_val, "direction": direction}
    attrs |= {"threshold": threshold, "ci_prob": ci_prob, "conclusion": conclusion}
    return xr.Dataset(variables, {"weight": grid}, attrs)


def _grid(weights: ArrayLike | None, chosen: float) -> Array:
    grid = np.arange(21) / 20 if weights is None else np.ravel(weights).astype(float)
    if not np.all((grid >= 0) & (grid <= 1)):
        raise ValueError(f"`weights` must lie in [0, 1], not {weights!r}.")
    return np.unique(np.r_[0, 1, chosen, grid])


def _method(
    model: "PowerPriorModel",
    var_name: str,
    idata: Any,
    path: Path,
    ref_val: float,
    ci_prob: float,
    seed: int,
) -> tuple[str, Callable[[float], Point]]:
    """The parameter's full name, and a function from a weight to its posterior there."""
    spec, names = model._analysis.spec, coefficient_names(model)
    is_coefficient = _term(var_name) in map(_term, names)
    direct = None
    if is_coefficient and spec.kind is not None:
        var_name = find_scalar(var_name, names)
        if spec.on_arrays:
            column = names.index(var_name)
            direct = on_arrays(spec, model._current, path, column, ref_val, ci_prob, seed)
    elif not is_coefficient:
        known = model.new_backend().model.named_vars
        if not any(name in known for name in (var_name, _term(var_name))):
            find_scalar(var_name, names)

    nuts = replace(model._nuts, progressbar=False)
    reweighter = Reweighter(nuts, path, var_name, ref_val, ci_prob, seed)
    if direct is None and idata is not None and model._sampled is None:
        posterior = group(idata, "posterior")
        if _has_every_group(model, posterior):
            reweighter.add(path.chosen, posterior)
    with suppress(ValueError):
        var_name = find_scalar(var_name, names)
    return var_name, lambda weight: (direct and direct(weight)) or reweighter(weight)


def _term(name: str) -> str:
    """A parameter's name without its level."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _has_every_group(model: "PowerPriorModel", posterior: xr.Dataset) -> bool:
    """A fit has no effect for a historical group whose rows all had weight 0."""
    return all(
        posterior.sizes.get(historical_dim(factor)) == len(labels)
        for factor, labels in model._designer.new_groups.items()
    )


def _tipping_point(
    grid: Array, margin: Array, at: int, exact: Callable[[float], float] | None
) -> float:
    """The sign change of `margin` that is nearest to the chosen weight."""
    found = []
    for i in np.flatnonzero(np.diff(margin >= 0)):
        if exact is None:
            found.append(
                grid[i] + (grid[i + 1] - grid[i]) * margin[i] / (margin[i] - margin[i + 1])
            )
        else:
            found.append(optimize.brentq(exact, grid[i], grid[i + 1]))
    return float(min(found, key=lambda weight: abs(weight - grid[at]), default=np.nan))
