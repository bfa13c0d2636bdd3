"""Kaplan–Meier curves of each source and arm, beside the fitted ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bambi_ppdcpp.analysis import Analysis, analysis_of
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.results import DrawEvaluator, draw_columns
from bambi_ppdcpp.backend.sampling import NutsFit, require_group
from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import Source, find, matches
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.messages import check_number, listing
from bambi_ppdcpp.plots.style import DASHES, Legend, axes, finish, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_ARMS = 7  # one for each colour
# A fitted curve rests on at most this many draws and patients, evenly spaced among all of them.
DRAWS, PATIENTS = 1000, 2000


def plot_survival(
    model: Any,
    idata: Any = None,
    by: str | None = None,
    *,
    ci_prob: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the Kaplan–Meier curve of each source and arm, and with a result the fitted curves.

    A fitted curve is the posterior mean of the survival function, averaged over the covariates
    of that arm's current patients. For an arm that only the history has, it is averaged over the
    history's, with their case weights. The Kaplan–Meier curves take no weights.

    Parameters
    ----------
    model : PowerPriorModel
        A model of a time to event, with no left censoring.
    idata : InferenceData or DataTree, optional
        A fit of this model.
    by : str, optional
        The column that holds the arms. By default it is a predictor with few values: the first
        that is constant in one source, as a treatment usually is, or else the first.
    ci_prob : float
        The probability of the equal-tailed, pointwise bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from bambi_ppdcpp import PowerPriorModel, plot_survival
    >>> trial = pd.DataFrame({"t": [2, 3, 5, 8], "died": [1, 1, 0, 1], "arm": [0, 1, 0, 1]})
    >>> formula = "Surv(t, died) ~ arm"
    >>> model = PowerPriorModel(formula, trial, trial, "none", family="exponential")
    >>> ax = plot_survival(model)
    """
    analysis = analysis_of(model, "plot_survival")
    check_number("ci_prob", ci_prob, 0, 1)
    names = ["current", *analysis.model_data.studies]
    rows = [analysis.model_data.current, *analysis.model_data.studies.values()]
    _check_times(analysis, rows)
    posterior = None if idata is None else require_group(idata, "posterior")
    check_fit(model, idata)
    by = _arm_column(analysis) if by is None else by
    arms = _arms(analysis, by, [len(own) for own in rows])

    ax, legend = axes(ax), Legend()
    for number, (level, members) in enumerate(arms.items()):
        colour, arm = series(number)[0], "" if by is None else f"{by} = {level}, "
        parts = [own.take(np.flatnonzero(kept)) for own, kept in zip(rows, members, strict=True)]
        for place, (name, part) in enumerate(zip(names, parts, strict=True)):
            if len(part):
                dash = DASHES[1 + (place - 1) % 3] if place else "-"
                (line,) = ax.step(*_kaplan_meier(part), where="post", c=colour, ls=dash, lw=1)
                unweighted = ",\nunweighted" if np.ptp(part.weight) else ""
                legend.append((line, f"{arm}{name} ({len(part)}{unweighted})"))
        if posterior is not None:
            seen = parts[:1] if len(parts[0]) else [part for part in parts if part.weight.any()]
            times = np.linspace(min(0, rows[0].y.min()), rows[0].y.max(), 81)
            curves = _fitted(analysis, posterior, seen, times) if seen else None
            if curves is not None:
                limits = np.quantile(curves, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
                band = ax.fill_between(times, *limits, color=colour, alpha=0.15, linewidth=0)
                (line,) = ax.plot(times, curves.mean(axis=0), color=colour, lw=2.2, alpha=0.7)
                legend.append(((band, line), f"{arm}fitted, {100 * ci_prob:g}% band"))
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    xlabel = analysis.design.usage.time or analysis.design.response.name
    return finish(ax, xlabel, "Probability of no event", legend)


def _check_times(analysis: Analysis, rows: list[Rows]) -> None:
    if "censoring" not in rows[0].extra and not analysis.spec.traits.positive:
        raise ValueError(
            f"The response {analysis.design.response.name!r} is not a time to event. Write it as "
            "Surv(time, event), with a family such as 'piecewise_exponential' or 'weibull'."
        )
    for source, own in zip(analysis.aligned.sources, rows, strict=True):
        if np.any(own.censoring < 0) or "lower" in own.extra or "weight" in own.extra:
            raise ValueError(
                f"There are left-censored, truncated or weighted() times in {source.label}, and "
                "Kaplan–Meier curves are for plain right-censored ones. Use `predict` instead."
            )


def _arm_column(analysis: Analysis) -> str | None:
    uses, sources = analysis.design.usage.columns, analysis.aligned.sources
    candidates = [
        name
        for name in sources[0].frame
        if uses[name].predictor and not (uses[name].group_only or uses[name].amount)
        if 1 < pd.concat([source.frame[name] for source in sources]).nunique() <= 4
    ]
    constant = [n for n in candidates if any(s.frame[n].nunique() == 1 for s in sources)]
    return next(iter(constant + candidates), None)


def _arms(analysis: Analysis, by: str | None, lengths: list[int]) -> dict[Any, list[Array]]:
    """For each arm, its rows in each source."""
    if by is None:
        return {None: [np.ones(length, dtype=bool) for length in lengths]}
    if not isinstance(by, str):
        raise TypeError(f"`by` must be the name of one column, not {by!r}.")
    columns = [_column(source, by) for source in analysis.aligned.sources]
    levels = pd.concat(columns, ignore_index=True).dropna().unique()
    if len(levels) > MAX_ARMS:
        raise ValueError(
            f"Column {by!r} has {len(levels)} values ({listing(levels)}), and at most {MAX_ARMS} "
            "can be drawn. Group them in a new column, for example with pandas.cut."
        )
    levels = sorted(levels, key=lambda level: (isinstance(level, str), level))
    arms = {level: [(column == level).to_numpy() for column in columns] for level in levels}
    if any(column.hasnans for column in columns):
        arms["(missing)"] = [column.isna().to_numpy() for column in columns]
    return arms


def _column(source: Source, name: str) -> pd.Series:
    """One of the model's columns, after any repair, or else one of the user's."""
    if found := matches(name, source.frame):
        return source.frame[found[0]]
    key = find(name, source.original, source.label, [name])
    return cells.read_column(source.original[key][source.kept])[0]


def _kaplan_meier(rows: Rows) -> tuple[Array, Array]:
    time, censored = rows.y[0], rows.censoring[0] > 0
    curve = stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf
    return np.r_[min(0, time.min()), curve.quantiles], np.r_[1, curve.probabilities]


def _fitted(analysis: Analysis, posterior: xr.Dataset, parts: list[Rows], times: Array) -> Array:
    """The survival function averaged over these patients: (draws, times)."""
    draws = _spaced(posterior.sizes["chain"] * posterior.sizes["draw"], DRAWS)
    curves, sizes = [], []
    for part in parts:
        used = np.flatnonzero(part.weight[0])
        rows = part.take(used[_spaced(len(used), PATIENTS)])
        outcome, parameters = _distribution(analysis, posterior, rows, draws)
        share = rows.weight[0] / rows.weight.sum()
        beyond = (outcome.interval(parameters, np.full((1, 1, len(rows)), t), "obs") for t in times)
        curves.append(np.column_stack([survival[0] @ share for survival, _ in beyond]))
        sizes.append(part.weight.sum())
    return np.average(curves, axis=0, weights=sizes)


def _distribution(
    analysis: Analysis, posterior: xr.Dataset, rows: Rows, draws: Array
) -> tuple[Any, Any]:
    """The outcome's distribution and its parameters: from arrays where that saves compiling."""
    spec, columns = analysis.spec, rows.X.shape[-1]
    free_shape = len(analysis.names) > columns
    if spec.family is None or (spec.family.shape_name and not free_shape):
        fit = NutsFit(DrawEvaluator(analysis.nuts.model, spec, posterior), False)
        return fit.outcome(0), fit.at(rows)(draws)
    values = draw_columns(posterior, analysis.names)[None, draws]
    eta = values[..., :columns] @ rows.X.mT + rows.offset[:, None]
    return spec.family.outcome, spec.family.parameters(eta, values[..., columns:])


def _spaced(length: int, most: int) -> Array:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
