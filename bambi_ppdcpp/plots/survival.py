"""The plot of Kaplan–Meier curves for each data source and arm, beside the fitted curves.

The Kaplan–Meier curves show whether the history's survival is like the trial's. A fitted curve is
the model's survival function averaged over an arm's patients, so the two can be compared directly.
"""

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
from bambi_ppdcpp.data.published import lacking_columns
from bambi_ppdcpp.data.source import Source, find, matches
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.messages import check_number, listing
from bambi_ppdcpp.plots.style import DASHES, Legend, axes, finish, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MISSING = "(missing)"  # the arm of rows that have no value of `by`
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
    history's, with their case weights. The Kaplan–Meier curves take no weights. A study that has no
    rows has no curve.

    Parameters
    ----------
    model : PowerPriorModel
        A model of a time to event, with no left censoring.
    idata : InferenceData or DataTree, optional
        A fit of this model, which adds the fitted curves.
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
        The Axes that hold the plot.

    See Also
    --------
    PiecewiseExponential : A proportional-hazards family with a flexible baseline.
    plot_studies : Each study's survival at one time, adjusted for covariates.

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
    model_data = analysis.model_data
    studies = [name for name in model_data.studies if name not in model_data.published]
    names = ["current", *studies]
    rows = [model_data.current, *(model_data.studies[name] for name in studies)]
    sources = [analysis.aligned.current, *(analysis.aligned.studies[name] for name in studies)]
    _check_times(analysis, sources, rows)
    posterior = None if idata is None else require_group(idata, "posterior")
    check_fit(model, idata)
    by = _arm_column(analysis) if by is None else by
    arms = _arms(sources, by)

    ax, legend = axes(ax), Legend()
    for number, (level, members) in enumerate(arms.items()):
        colour, arm = series(number)[0], "" if by is None else f"{by} = {level}, "
        parts = [
            source_rows.take(np.flatnonzero(kept))
            for source_rows, kept in zip(rows, members, strict=True)
        ]
        for place, (name, part) in enumerate(zip(names, parts, strict=True)):
            if len(part):
                # The current data are solid, and the studies take turns with the other styles.
                dash = DASHES[1 + (place - 1) % 3] if place else "-"
                (line,) = ax.step(*_kaplan_meier(part), where="post", c=colour, ls=dash, lw=1)
                unweighted = ",\nunweighted" if np.ptp(part.weight) else ""
                legend.append((line, f"{arm}{name} ({len(part)}{unweighted})"))
        if posterior is not None:
            # Average over the arm's current patients, or over the history's if it has none.
            patients = parts[:1] if len(parts[0]) else [part for part in parts if part.weight.any()]
            if analysis.shared and not len(parts[0]):
                patients = _as_in_history(analysis, by, level) if model_data.single_arm else []
            if patients:
                times = np.linspace(min(0, rows[0].y.min()), rows[0].y.max(), 81)
                curves = _fitted_survival(analysis, posterior, patients, times)
                limits = np.quantile(curves, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
                band = ax.fill_between(times, *limits, color=colour, alpha=0.15, linewidth=0)
                (line,) = ax.plot(times, curves.mean(axis=0), color=colour, lw=2.2, alpha=0.7)
                legend.append(((band, line), f"{arm}fitted, {100 * ci_prob:g}% band"))
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    xlabel = analysis.design.usage.time or analysis.design.response.name
    return finish(ax, xlabel, "Probability of no event", legend)


def _as_in_history(analysis: Analysis, by: str | None, level: Any) -> list[Rows]:
    """A single arm's patients, had they been in an arm that only the history has.

    With one shared quantity the model does not describe the historical patients themselves.
    """
    frame = analysis.aligned.current.frame
    if by not in frame or level == MISSING:
        return []
    design = analysis.design
    return [
        design.checked_rows(design.conform(frame.assign(**{str(by): level}))[list(design.current)])
    ]


def _check_times(analysis: Analysis, sources: list[Source], rows: list[Rows]) -> None:
    """Refuse an outcome that is not a plain or right-censored time."""
    if "censoring" not in rows[0].extra and not analysis.spec.traits.positive:
        raise ValueError(
            f"The response {analysis.design.response.name!r} is not a time to event. Write it as "
            "Surv(time, event), with a family such as 'piecewise_exponential' or 'weibull'."
        )
    for source, source_rows in zip(sources, rows, strict=True):
        if (
            np.any(source_rows.censoring < 0)
            or "lower" in source_rows.extra
            or "weight" in source_rows.extra
        ):
            raise ValueError(
                f"There are left-censored, truncated or weighted() times in {source.label}, and "
                "Kaplan–Meier curves are for plain right-censored ones. Use `predict` instead."
            )


def _arm_column(analysis: Analysis) -> str | None:
    """Guess the column that holds the arms: a predictor with two to four values, or else None.

    One that is constant in some source comes first, as a history often holds controls only.
    """
    uses, sources = analysis.design.usage.columns, analysis.aligned.sources
    candidates = [
        name
        for name in sources[0].frame
        if uses[name].predictor and not (uses[name].group_only or uses[name].amount)
        if 1 < pd.concat([source.frame[name] for source in sources]).nunique() <= 4
    ]
    constant = [
        name
        for name in candidates
        if any(
            source.frame[name].nunique() == 1 and name not in lacking_columns(source.original)
            for source in sources
        )
    ]
    return next(iter(constant + candidates), None)


def _arms(sources: list[Source], by: str | None) -> dict[Any, list[Array]]:
    """For each arm, a mask of its rows in each source."""
    if by is None:
        return {None: [np.ones(len(source.frame), dtype=bool) for source in sources]}
    if not isinstance(by, str):
        raise TypeError(f"`by` must be the name of one column, not {by!r}.")
    columns = [_column(source, by) for source in sources]
    levels = pd.concat(columns, ignore_index=True).dropna().unique()
    if len(levels) > MAX_ARMS:
        raise ValueError(
            f"Column {by!r} has {len(levels)} values ({listing(levels)}), and at most {MAX_ARMS} "
            "can be drawn. Group them in a new column, for example with pandas.cut."
        )
    levels = sorted(levels, key=lambda level: (isinstance(level, str), level))
    arms = {level: [(column == level).to_numpy() for column in columns] for level in levels}
    if any(column.hasnans for column in columns):
        arms[MISSING] = [column.isna().to_numpy() for column in columns]
    return arms


def _column(source: Source, name: str) -> pd.Series:
    """The column `name`, as the model repaired it if it uses it, and else from the user's frame."""
    if name in lacking_columns(source.original):
        return pd.Series(np.nan, source.frame.index, dtype=object)
    if keys := matches(name, source.frame):
        return source.frame[keys[0]]
    key = find(name, source.original, source.label, [name])
    return cells.read_column(source.original[key][source.kept])[0]


def _kaplan_meier(rows: Rows) -> tuple[Array, Array]:
    """The times and the values of the Kaplan–Meier curve, starting from a survival of 1."""
    time, censored = rows.y[0], rows.censoring[0] > 0
    curve = stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf
    return np.r_[min(0, time.min()), curve.quantiles], np.r_[1, curve.probabilities]


def _fitted_survival(
    analysis: Analysis, posterior: xr.Dataset, parts: list[Rows], times: Array
) -> Array:
    """The survival function averaged over these patients: (draws, times)."""
    draws = _evenly_spaced(posterior.sizes["chain"] * posterior.sizes["draw"], DRAWS)
    curves, sizes = [], []
    for part in parts:
        used = np.flatnonzero(part.weight[0])
        rows = part.take(used[_evenly_spaced(len(used), PATIENTS)])
        outcome, parameters = _distribution(analysis, posterior, rows, draws)
        share = rows.weight[0] / rows.weight.sum()
        # Under "obs", the first of the two probabilities is that of an outcome above the time.
        tails = (outcome.interval(parameters, np.full((1, 1, len(rows)), t), "obs") for t in times)
        curves.append(np.column_stack([survival[0] @ share for survival, _ in tails]))
        sizes.append(part.weight.sum())
    return np.average(curves, axis=0, weights=sizes)


def _distribution(
    analysis: Analysis, posterior: xr.Dataset, rows: Rows, draws: Array
) -> tuple[Any, Any]:
    """The outcome's distribution, and its parameters at `rows` for the draws with these indices.

    They come from the family's formulas where possible, which saves compiling a PyMC model.
    """
    spec, columns = analysis.spec, rows.X.shape[-1]
    free_shape = len(analysis.names) > columns
    if spec.family is None or (spec.family.shape_name and not free_shape):
        fit = NutsFit(DrawEvaluator(analysis.nuts.model, spec, posterior), False)
        return fit.outcome(0), fit.at(rows)(draws)
    values = draw_columns(posterior, analysis.names)[None, draws]
    eta = values[..., :columns] @ rows.X.mT + rows.offset[:, None]
    return spec.family.outcome, spec.family.parameters(eta, values[..., columns:])


def _evenly_spaced(length: int, most: int) -> Array:
    """At most `most` evenly spaced indices into a sequence of this length."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
