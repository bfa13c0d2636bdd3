"""Three plots of the weights α: by row, on the calibration curve, and in a sensitivity analysis.

`plot_borrowing` and `plot_calibration` read the `borrowing` group, so they work on a model or on a
saved result. `plot_sensitivity` draws what `sensitivity` returned.
"""

import json
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from scipy import special

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.diagnostics.group import is_pointwise, read_group, study_rows
from bambi_ppdcpp.diagnostics.tipping import format_weight
from bambi_ppdcpp.messages import check_choice
from bambi_ppdcpp.plots.style import GUIDE, Legend, axes, finish, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# More points than this are rasterised, since a vector file of them would be too slow to open.
RASTER = 5000


def plot_borrowing(
    idata: Any,
    covariate: str | None = None,
    *,
    kind: Literal["alpha", "p_cm"] = "alpha",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each historical row's weight. Discarded rows are crosses.

    Parameters
    ----------
    idata : InferenceData, DataTree or PowerPriorModel
        A result, fresh or loaded from a file, or a model before any fit.
    covariate : str, optional
        A column of the formula for the horizontal axis, in place of the row's position.
    kind : {"alpha", "p_cm"}
        "p_cm" plots the row-wise p_CM: of the historical rows if every study is pointwise, and
        otherwise of the comparable current rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that hold the plot.

    See Also
    --------
    summarize : The mean weight of each study, as a table.
    plot_calibration : How the weights follow from the discrepancy between the data sets.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, plot_borrowing
    >>> model = PowerPriorModel("y ~ sex + age", *datasets.vaccine_trial(), "ppdcpp-pw")
    >>> ax = plot_borrowing(model, "age")
    """
    check_choice("kind", kind, ("alpha", "p_cm"))
    borrowing = read_group(idata)
    studies = study_rows(borrowing)
    by_current = kind == "p_cm" and not all(map(is_pointwise, studies.values()))
    if by_current and (covariate is not None or borrowing["p_cm_current"].isnull().all()):
        raise ValueError(
            "There is no p_CM for each historical row here. Borrow with 'ppdcpp-pw' for that, or "
            "with 'ppdcpp' to plot the current rows' p_CM without a covariate."
        )
    levels = _levels(borrowing, covariate)
    ax = axes(ax)
    crosses = None  # the legend's entry for discarded rows, once there are any
    legend: Legend = []
    for number, (name, study) in enumerate(studies.items()):
        colour, marker, _ = series(number)
        if by_current:
            x, y = study["current_obs"].to_numpy(), study["p_cm_current"].to_numpy()
            discarded = np.zeros(len(x), dtype=bool)
        else:
            x = _positions(study, covariate, bool(levels), number, len(studies))
            y = study["alpha" if kind == "alpha" else "p_cm_historical"].to_numpy()
            discarded = study["alpha"].to_numpy() == 0
        style: dict[str, Any] = {"s": 22, "linewidths": 1, "rasterized": len(x) > RASTER}
        dots = ax.scatter(
            x[~discarded], y[~discarded], marker=marker, fc="none", ec=colour, **style
        )
        share = f"{study['n_borrowed'].item():.1f} of {study['n_historical'].item():.7g} borrowed"
        if np.isnan(study["n_historical"]):
            share = "size unknown"
        if np.isnan(x).all():  # so the study has no dots
            share += f",\n{covariate} unknown"
        legend.append((dots, f"{name}\n{share}"))
        if discarded.any():
            ax.scatter(x[discarded], y[discarded], marker="x", color=colour, **style)
            crosses = crosses or ax.scatter([], [], marker="x", color="0.2", **style)
    if crosses:
        legend.append((crosses, "discarded row"))
    if kind == "p_cm":
        legend.append((ax.axhline(0.5, linestyle="--", **GUIDE), "full agreement"))
    if levels:
        crowded = sum(map(len, levels)) > 45
        ax.set_xticks(range(len(levels)), levels, parse_math=False, rotation=90 if crowded else 0)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    ax.set_ylim(-0.04, 1.04)
    xlabel = covariate or ("Current row" if by_current else "Historical row")
    return finish(ax, xlabel, "Weight α" if kind == "alpha" else "Row-wise p_CM", legend)


def _levels(borrowing: xr.Dataset, covariate: str | None) -> list[str]:
    """The levels of `covariate` if it is a factor, and otherwise an empty list."""
    if covariate is None:
        return []
    if "covariate" not in borrowing.coords:
        raise ValueError("The formula has no covariates. Leave `covariate` out.")
    check_choice("covariate", covariate, borrowing["covariate"].to_numpy().tolist())
    return json.loads(borrowing["covariate_levels"].sel(covariate=covariate).item())


def _positions(
    study: xr.Dataset, covariate: str | None, is_factor: bool, number: int, n_studies: int
) -> Array:
    """The horizontal position of each row of the study that is `number` among `n_studies`."""
    if covariate is None:
        return study["historical_obs"].to_numpy()
    x = study["covariate_value"].sel(covariate=covariate).to_numpy()
    if not is_factor:
        return x
    # Each study has a strip within each level. Multiples of the golden ratio jitter its rows evenly
    # across the strip, with no random numbers.
    jitter = np.arange(len(x)) * 0.6180339887 % 1
    return x + 0.7 * ((number + 0.1 + 0.8 * jitter) / n_studies - 0.5)


def plot_calibration(idata: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the curve from the discrepancy S to α, with its cut-offs and this analysis on it.

    Parameters
    ----------
    idata : InferenceData, DataTree or PowerPriorModel
        An analysis with `PPDCPP`, `CPP` or `ElasticPP`. Weights are shown before any cap.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that hold the plot.

    See Also
    --------
    Calibration : The settings of PPD-CPP's curve.
    plot_borrowing : The weight of each historical row.

    Notes
    -----
    The curve is α = 1 / (1 + exp(a + b · log S)). The dotted lines mark the values of S at which
    it gives full borrowing and none.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, plot_calibration
    >>> ax = plot_calibration(PowerPriorModel("y ~ sex + age", *datasets.vaccine_trial()))
    """
    studies = list(study_rows(read_group(idata)).items())
    if not any(np.isfinite(study["b"]) for _, study in studies):
        raise ValueError("This rule has no calibration curve. Only PPDCPP, CPP and ElasticPP do.")
    ax = axes(ax)
    legend: Legend = []
    end = max(
        np.nanmax([0.5, 1.3 * study["s_incongruent"].item(), 1.05 * study["score"].item()])
        for _, study in studies
    )
    grid = np.linspace(0, end, 501)
    for number, (name, study) in enumerate(studies):
        if not np.isfinite(study["b"]):
            continue
        colour, marker, dashes = series(number)
        with np.errstate(divide="ignore"):
            curve = special.expit(-study["a"].item() - study["b"].item() * np.log(grid))
        (line,) = ax.plot(grid, curve, color=colour, linestyle=dashes)
        for anchor in ("s_congruent", "s_incongruent"):
            ax.axvline(study[anchor].item(), color=colour, linestyle=":", linewidth=1)
        if is_pointwise(study):
            score, alpha, size = study["score_historical"], study["alpha_raw"], 25
        else:
            score, alpha, size = study["score"], study["alpha_raw"][0], 70
        dots = ax.scatter(
            score, alpha, size, marker=marker, fc="white", ec=colour, linewidths=1.5, zorder=3
        )
        dots.set_rasterized(score.size > RASTER)
        legend.append(((line, dots), f"{name}\nn = {study['n_comparable'].item():.7g}"))
    legend.append((ax.plot([], [], linestyle=":", **GUIDE)[0], "cut-offs: full\nand no borrowing"))
    ax.set(xlim=(-0.01 * end, end), ylim=(-0.04, 1.04))
    return finish(ax, "Discrepancy S", "Weight α", legend)


def plot_sensitivity(result: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a sensitivity analysis: the posterior mean and interval against the amount borrowed.

    The horizontal axis is whatever `sensitivity` varied: the weight α, a method's setting such as
    the scale of τ, or a hidden bias. Vertical lines mark the chosen value and the tipping point.

    Parameters
    ----------
    result : xarray.Dataset
        What `sensitivity` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that hold the plot.

    See Also
    --------
    sensitivity : Compute the result to plot.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, plot_sensitivity, sensitivity
    >>> model = PowerPriorModel("y ~ sex + age", *datasets.vaccine_trial(), priors="reference")
    >>> ax = plot_sensitivity(sensitivity(model, "sex"))
    """
    if not isinstance(result, xr.Dataset) or "tipping_point" not in result:
        raise TypeError("Pass what `sensitivity(model, var_name)` returned.")
    ax = axes(ax)
    colour = series(0)[0]
    dim = next((name for name in ("bias", "drift") if name in result.dims), "weight")
    values, chosen, tipping = (result[name] for name in (dim, f"chosen_{dim}", "tipping_point"))
    marks = chosen.item(), tipping.item()
    is_weight = dim == "weight" and values.max() == 1  # and not a drift's scale or a bias
    if is_weight:
        chosen_text, tipping_text = (format_weight(mark, *marks, decimals=2) for mark in marks)
    else:
        chosen_text, tipping_text = (f"{mark:.3g}" for mark in marks)
    band = ax.fill_between(values, result["lower"], result["upper"], color=colour, alpha=0.2, lw=0)
    legend: Legend = [
        (ax.plot(values, result["mean"], color=colour)[0], "posterior mean"),
        (band, f"{100 * result.attrs['ci_prob']:g}% interval"),
        (ax.axhline(result.attrs["ref_val"], **GUIDE), "reference value"),
        (ax.axvline(chosen.item(), color="black", linestyle="--"), f"chosen: {chosen_text}"),
    ]
    if np.isnan(tipping):
        legend.append((ax.plot([], [], linestyle="none")[0], "no tipping point"))
    else:
        line = ax.axvline(tipping.item(), color=series(1)[0], linestyle=":", linewidth=2)
        legend.append((line, f"tipping point: {tipping_text}"))
    # Use a log axis for a drift's scale, or for a tipping point that a linear axis would hide.
    steps = np.diff(values)
    is_geometric = len(steps) > 5 and steps.max() > 50 * steps[0]
    if dim == "weight" and is_geometric and (not is_weight or tipping < 0.05):
        ax.set_xscale("symlog", linthresh=values[1].item(), linscale=0.3)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(x=0.02)
    xlabel = result.attrs.get("dial", "Mean weight α (0: no borrowing, 1: pooling)")
    return finish(ax, xlabel, result.attrs["var_name"], legend)
