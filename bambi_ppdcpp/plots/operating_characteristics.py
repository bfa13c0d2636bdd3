"""The plot of a design's operating characteristics, such as power and type I error.

It draws one variable of the Dataset that `planning.simulate` or `planning.sample_size` returns,
against one of the scenario's settings.
"""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.messages import check_choice, listing
from bambi_ppdcpp.plots.style import GUIDE, axes, finish, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The variables that can be plotted, with the label of the vertical axis.
LABELS = {
    "p_success": "Pr(success)",
    "p_false_positive": "Pr(success and no benefit)",
    "p_benefit_given_success": "Pr(benefit | success)",
    "n_borrowed": "Observations borrowed",
    "alpha": "Mean weight α",
    "alpha_min": "Smallest weight α",
    "alpha_median": "Median weight α",
    "alpha_max": "Largest weight α",
    "p_full": "Pr(full borrowing)",
    "p_discard": "Pr(discarding)",
    "bias": "Bias",
    "mae": "Mean absolute error",
    "rmse": "Root mean squared error",
    "sd": "Posterior SD",
    "coverage": "Coverage",
    "width": "Interval width",
    "p_stop_success": "Pr(stopping for success)",
    "p_stop_futility": "Pr(stopping for futility)",
    "expected_n": "Expected sample size",
}


def plot_operating_characteristics(
    result: xr.Dataset,
    var_name: str | None = None,
    *,
    x: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one operating characteristic against drift, sample size or any other setting.

    There is a curve for each rule and each combination of the remaining dimensions, with a band
    of two Monte Carlo errors. The chances of stopping have a curve for each look too. A vertical
    line marks the answer of `sample_size`.

    Parameters
    ----------
    result : xarray.Dataset
        What `planning.simulate` or `planning.sample_size` returned.
    var_name : str, optional
        What to plot. The default is `p_success` if there is one, and otherwise `alpha`.
    x : str, optional
        The horizontal axis. The default is the scenario setting with the most values, or else
        the look.
    coords : mapping, optional
        A selection, such as `{"effect": 0}`. A `parameter` may be given as an `Estimand`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that hold the plot.

    See Also
    --------
    planning.simulate : Compute operating characteristics over scenarios.
    planning.sample_size : Find the sample size that gives a target power.

    Examples
    --------
    >>> from bambi_ppdcpp import planning, plot_operating_characteristics
    >>> result = planning.simulate(
    ...     "y ~ treatment",
    ...     planning.normal_trial(n=50, m=50),
    ...     {"drift": [0, 0.4, 0.8]},
    ...     success=planning.Success("treatment"),
    ...     n_trials=200,
    ...     priors="reference",
    ... )
    >>> ax = plot_operating_characteristics(result, "p_success", x="drift")
    """
    if not isinstance(result, xr.Dataset) or "n_failed" not in result:
        raise TypeError("Pass what `planning.simulate` or `planning.sample_size` returned.")
    var_name = var_name or ("p_success" if "p_success" in result else "alpha")
    check_choice("var_name", var_name, [name for name in LABELS if name in result])
    selected = _select(result, coords or {})[[var_name, f"{var_name}_mcse"]]
    settings = [str(dim) for dim in selected.dims if dim not in ("rule", "parameter")]
    if not settings:
        raise ValueError("No scenario setting varies. Give `scenarios` a list of values.")
    x = x or max(settings, key=lambda dim: (dim != "look", selected.sizes[dim]))
    check_choice("x", x, settings)
    is_categorical = selected[x].dtype.kind in "OU"
    if not is_categorical:
        selected = selected.sortby(x)
    curve_dims = [str(dim) for dim in selected[var_name].dims if dim != x]

    ax, legend = axes(ax), []
    for number, position in enumerate(product(*(range(selected.sizes[dim]) for dim in curve_dims))):
        curve = selected.isel(dict(zip(curve_dims, position, strict=True)))
        mean, error = curve[var_name].to_numpy(), 2 * curve[f"{var_name}_mcse"].to_numpy()
        colour, marker, dashes = series(number)
        x_values = curve[x].to_numpy()
        ax.fill_between(x_values, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
        (line,) = ax.plot(
            x_values, mean, color=colour, linestyle=dashes, marker=marker, markersize=4
        )
        label_parts = [
            str(curve[dim].item()) if dim == "rule" else f"{dim} = {curve[dim].item()}"
            for dim in curve_dims
            if dim in ("rule", "look") or selected.sizes[dim] > 1
        ]
        legend.append((line, ", ".join(label_parts)))
    if x == "n" and "sample_size" in result:
        ax.axvline(result["sample_size"].item(), **GUIDE)
    if x == "look":
        ax.set_xticks(selected[x].to_numpy())
    if is_categorical:
        for label in ax.get_xticklabels():
            label.set_parse_math(False)
    ylabel = LABELS[var_name]
    if "parameter" in selected.coords and selected["parameter"].size == 1:
        ylabel += f" ({selected['parameter'].item()})"
    return finish(ax, x, ylabel, [entry for entry in legend if entry[1]])


def _select(result: xr.Dataset, coords: Mapping[str, Any]) -> xr.Dataset:
    """Select as `Dataset.sel` does, but match floats to within rounding error.

    So 0.6 selects the 0.6000000000000001 that `linspace` made.
    """
    for dim, wanted in coords.items():
        check_choice("coords", dim, [str(name) for name in result.dims])
        grid = result[dim].to_numpy()
        if dim == "parameter":  # an estimand is found by its label
            wanted = list(map(str, wanted)) if np.ndim(wanted) else str(wanted)
        try:
            if grid.dtype.kind == "f":
                tolerance = 1e-9 * np.abs(grid).max()
                result = result.sortby(dim).sel({dim: wanted}, "nearest", tolerance)
            else:
                result = result.sel({dim: wanted})
        except KeyError as error:
            raise ValueError(
                f"{dim} = {wanted!r} was not simulated. Choose from {listing(grid, 12)}."
            ) from error
    return result
