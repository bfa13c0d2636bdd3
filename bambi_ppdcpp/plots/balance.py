"""The plot of covariate balance, which shows how alike case weighting made the populations.

Its first panel is a Love plot of the standardised mean differences that `balance` tabulates. The
others show the overlap of the propensity scores, one for each weighted study.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from bambi_ppdcpp.diagnostics.group import study_rows
from bambi_ppdcpp.diagnostics.summary import read_case_weights
from bambi_ppdcpp.plots.style import GUIDE, Legend, axes, finish, series
from bambi_ppdcpp.weighting.balance import BALANCED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_balance(source: Any, *, ax: Any = None) -> Any:
    """Plot covariate balance before and after case weighting, and the propensity scores' overlap.

    The first panel shows each covariate's standardised mean difference. Each weighted study then
    has histograms of the propensity score, or of its weights if they did not come from a score.

    Parameters
    ----------
    source : PowerPriorModel, InferenceData or DataTree
        A model with `case_weights`, or its result, fresh or loaded from a file.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw: one Axes for the differences, and optionally one for each weighted study.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The differences, then each weighted study's overlap; or `ax`, if it was given.

    See Also
    --------
    balance : The standardised differences as a table, with their formula.
    Propensity : Case weights from a propensity score.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, Propensity, datasets, plot_balance
    >>> matched = Propensity("sex + age")
    >>> model = PowerPriorModel("y ~ vaccine", *datasets.vaccine_trial(), case_weights=matched)
    >>> differences, overlap = plot_balance(model)
    """
    borrowing = read_case_weights(source)
    studies = study_rows(borrowing)
    weighted = [name for name, study in studies.items() if study["case_weight_method"] != "none"]
    if ax is None:
        ax = _panels(len(weighted), borrowing.sizes["balance_covariate"] * len(studies))
    first, *others = map(axes, np.ravel(ax))
    if len(others) not in (0, len(weighted)):
        raise ValueError(f"`ax` must be one Axes, or {1 + len(weighted)}: one more for each study.")
    _draw_differences(first, studies)
    for name, panel in zip(weighted, others, strict=False):
        _draw_overlap(panel, name, studies[name], list(studies).index(name))
    return ax


def _panels(n_studies: int, n_lines: int) -> Any:
    """The Axes of a new figure: the differences on the left, and one for each study beside them."""
    import matplotlib.pyplot as plt  # chooses a backend, so not on import

    height = min(max(4, 2.4 * n_studies, 1 + 0.2 * n_lines), 30)
    layout: Any = [["differences", f"study {number}"] for number in range(n_studies)]
    panels = plt.subplot_mosaic(layout, figsize=(12, height), layout="constrained")[1]
    return np.array(list(panels.values()))


def _draw_differences(ax: "Axes", studies: dict[str, xr.Dataset]) -> None:
    """Draw a line for each covariate and study, from its difference before weighting to after."""
    legend: Legend = []
    for number, (name, study) in enumerate(studies.items()):
        colour, marker, _ = series(number)
        before, after = (study[f"difference_{when}"].to_numpy() for when in ("before", "after"))
        y = np.arange(len(before)) + 0.6 * ((number + 0.5) / len(studies) - 0.5)
        ax.hlines(y, before, after, color=colour, linewidth=0.7)
        ax.scatter(before, y, marker=marker, fc="white", ec=colour, zorder=2)
        dots = ax.scatter(after, y, marker=marker, color=colour, zorder=3)
        legend.append((dots, f"{name}\neffective size {study['effective_size'].item():.1f}"))
    legend.append((ax.scatter([], [], fc="white", ec="0.2"), "before weighting"))
    legend.append((ax.axvspan(-BALANCED, BALANCED, color="0.9", zorder=0), f"within {BALANCED}"))
    ax.axvline(0, **GUIDE)
    names = study["balance_covariate"].to_numpy().tolist()
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    finish(ax, "Standardised difference, current − historical", "", legend)


def _draw_overlap(ax: "Axes", name: str, study: xr.Dataset, number: int) -> None:
    """Draw one study's histograms of the propensity score, or of its weights if it has no score."""
    colour, weight = series(number)[0], study["case_weight"].to_numpy()
    if study["propensity_historical"].isnull().all():
        share, edges = np.histogram(weight, 20)
        bars = ax.stairs(share / len(weight), edges, fill=True, color=colour)
        finish(ax, "Case weight", "Share of rows", [(bars, name)])
        return
    # Against a large history most scores are near 0, where only the log odds tell them apart.
    current, historical = (
        special.logit(study[f"propensity_{side}"].to_numpy().clip(1e-12, 1 - 1e-12))
        for side in ("current", "historical")
    )
    edges = np.histogram_bin_edges(np.r_[current, historical], 30)

    def draw(values: Any, weights: Any, **style: Any) -> Any:
        total = np.histogram(values, edges, weights=weights)[0]
        return ax.stairs(total / total.sum(), edges, **style)

    legend: Legend = [
        (draw(current, None, fill=True, color="0.8"), "current"),
        (draw(historical, None, color=colour, linestyle="--"), name),
        (draw(historical, weight, color=colour, linewidth=2), f"{name},\nweighted"),
    ]
    finish(ax, "Log odds of being current", "Share of rows", legend)
