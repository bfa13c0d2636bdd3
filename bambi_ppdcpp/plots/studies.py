"""The forest plot of the historical studies, the prior that they imply, and the current controls.

`diagnostics.study_estimates` computes each study's estimate for one reference set of patients. This
file adds the lines for the prior and the posterior, and draws them all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bambi_ppdcpp.analysis import Analysis, analysis_of
from bambi_ppdcpp.backend.results import draw_columns
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.backend.shared_prior import parameter_draws
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.diagnostics.study_estimates import (
    Interval,
    SharedEstimates,
    StudyEstimates,
    is_timed,
)
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.plots.style import axes, finish, series
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.posterior.mixture import Mixture
from bambi_ppdcpp.posterior.summaries import Draws
from bambi_ppdcpp.sharing.quantity import averaged_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_NAMED = 35  # more studies than this are sorted by their estimates, and drawn without names
CROWDED_HEIGHT = 12  # they then share the height of this many lines
# The number of the series, in `style`, for each kind of line.
STYLES = {"study": 0, "prior": 1, "current": 3, "posterior": 2}


class Line(NamedTuple):
    """One line of the forest plot."""

    kind: str  # a key of `STYLES`
    label: str
    interval: Interval | str  # a text says why there is no interval


def plot_studies(
    model: Any, idata: Any = None, *, ci_prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a forest plot of each study, the prior that they imply, and the current controls.

    Every line is the mean outcome of the same patients: the comparable current rows, or in a
    single-arm trial the history's. It is a rate for counts with an offset, and for a time to
    event the probability of no event by those patients' median time. An arrow marks an interval
    that leaves the plot.

    With `share`, every line is the shared quantity. A coefficient is on the scale of the link. A
    level is shown as the mean, risk, rate or hazard at the comparable rows' mean covariates.

    Parameters
    ----------
    model : PowerPriorModel
        A regression on common effects, in a family that `inference_method="direct"` covers, or
        any model with `share`.
    idata : InferenceData or DataTree, optional
        A fit of this model, which adds the controls' posterior.
    ci_prob : float
        The probability of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that hold the plot.

    See Also
    --------
    MetaAnalytic : A prior from a random-effects meta-analysis of the studies.
    plot_borrowing : The weights, for any model.

    Notes
    -----
    A study, or the controls, shows its maximum-likelihood estimate and a likelihood-ratio interval,
    with case weights but no prior and no α. Slopes and any σ or shape are estimated from all the
    sources together, or with `share` from each alone. The prior and the posterior show their
    medians and equal-tailed intervals.

    Examples
    --------
    >>> from bambi_ppdcpp import MetaAnalytic, PowerPriorModel, datasets, plot_studies
    >>> current, historical = datasets.vaccine_trial()  # simulated
    >>> studies = [historical[:40], historical[40:]]
    >>> ax = plot_studies(PowerPriorModel("y ~ 1", current, studies, MetaAnalytic()))
    """
    analysis = analysis_of(model, "plot_studies")
    check_number("ci_prob", ci_prob, 0, 1)
    if reason := obstacle(analysis):
        raise ValueError(f"{reason} `plot_borrowing` and `summarize` work with any model.")
    check_fit(model, idata)
    lines, label = (_shared_lines if analysis.shared else _outcome_lines)(analysis, idata, ci_prob)
    if ax is None:
        ax = axes(None)
        ax.figure.set_size_inches(7.5, height(analysis))  # type: ignore[union-attr]
    label += f", with {100 * ci_prob:g}% interval"
    return _draw(axes(ax), lines, len(analysis.model_data.studies), label)


def _outcome_lines(analysis: Analysis, idata: Any, ci_prob: float) -> tuple[list[Line], str]:
    """The lines and the axis's label, where the history informs every parameter."""
    estimates = StudyEstimates(analysis)

    def prior_interval(mixture: Mixture) -> Interval | str:
        if not analysis.spec.on_arrays:
            return "takes MCMC"
        prior = BorrowingContext(analysis.model_data, draws=8192).prior(mixture)
        if has_failed(prior).any():
            return "not estimable"
        return estimates.patients.interval(prior.draws, ci_prob)

    lines = _data_lines(analysis, estimates, ci_prob)
    n_studies = len(analysis.model_data.studies)
    lines = [*lines[:n_studies], *_prior_lines(analysis, prior_interval), *lines[n_studies:]]
    if idata is not None:
        draws = _posterior_draws(analysis, estimates, idata)
        interval = estimates.patients.interval(draws, ci_prob)
        lines.append(Line("posterior", f"{_controls_label(analysis)}, posterior", interval))
    return lines, _outcome_label(analysis, estimates.patients.landmark)


def _shared_lines(analysis: Analysis, idata: Any, ci_prob: float) -> tuple[list[Line], str]:
    """The same where it informs one quantity."""
    assert analysis.shared is not None
    estimates, model_data = SharedEstimates(analysis.shared, ci_prob), analysis.model_data
    lines, current = [], _controls_label(analysis)
    for name, rows in model_data.studies.items():
        study = model_data.published.get(name)
        size = np.sum(rows.size * rows.weight) if study is None else study.n
        lines.append(Line("study", _with_size(analysis, name, size), estimates.study(name)))
    lines += _prior_lines(analysis, estimates.prior)
    if model_data.comparable.any() and not (
        model_data.single_arm and model_data.shares_coefficient
    ):
        size = np.sum(model_data.current.size * model_data.current.weight * model_data.comparable)
        lines.append(Line("current", _with_size(analysis, current, size), estimates.current()))
    if idata is not None:
        draws = parameter_draws(
            analysis.nuts.model, analysis.spec, require_group(idata, "posterior")
        )
        lines.append(Line("posterior", f"{current}, posterior", estimates.posterior(draws)))
    return lines, _quantity_label(analysis, estimates)


def _quantity_label(analysis: Analysis, estimates: SharedEstimates) -> str:
    problem, spec = estimates.problem, analysis.spec
    if not problem.is_level:
        return f"Coefficient of {problem.share.name}"
    if not estimates.is_transformed:
        return f"Level of {analysis.design.response.name}, on the {spec.link} scale"
    label = "Average hazard" if spec.traits.baseline_hazard else _outcome_label(analysis, None)
    covariates = analysis.model_data.current.X[0, averaged_rows(analysis.model_data)[0]]
    is_conditional = spec.link != "identity" and (np.ptp(covariates, axis=0).any() or spec.grouped)
    return f"{label} in a typical patient" if is_conditional else label


def _with_size(analysis: Analysis, name: str, size: float) -> str:
    return name if analysis.model_data.is_rate or np.isnan(size) else f"{name} (n = {size:.0f})"


def obstacle(analysis: Analysis) -> str:
    """The reason why this model has no forest plot, or "" if it has one."""
    if analysis.shared:
        return ""
    if analysis.spec.family is None or (is_timed(analysis) and analysis.spec.shape_prior is None):
        return (
            "A forest plot of this model would take a NUTS fit for each study. It is drawn for "
            "the regressions on common effects that inference_method='direct' covers, and for any "
            "model with share='level'."
        )
    return ""


def height(analysis: Analysis) -> float:
    """The height that the figure needs, in inches."""
    studies = len(analysis.model_data.studies)
    return 0.8 + 0.23 * ((CROWDED_HEIGHT if studies > MAX_NAMED else studies) + 5)


def _controls_label(analysis: Analysis) -> str:
    if not analysis.model_data.comparable.any():
        return "Controls"
    return "Current data" if analysis.model_data.comparable.all() else "Current controls"


def _data_lines(analysis: Analysis, estimates: StudyEstimates, ci_prob: float) -> list[Line]:
    """A line for each study, and then one for the comparable current rows if there are any."""
    names = [*analysis.model_data.studies, _controls_label(analysis)]
    lines = []
    for name, part, interval in zip(
        names, estimates.parts, estimates.intervals(ci_prob), strict=False
    ):
        size = np.sum(part.rows.size * part.rows.weight)
        label = _with_size(analysis, name, size)
        kind = "study" if part.historical else "current"
        lines.append(Line(kind, label, interval if size else "no weight"))
    return lines


def _prior_lines(analysis: Analysis, interval: Callable[[Mixture], Interval | str]) -> list[Line]:
    """The prior's line. A robust mixture has two: without its vague part, and with it."""
    mixture = analysis.mixture
    if not mixture[0].borrows:
        return [Line("prior", "Prior", "nothing is borrowed")]
    priors = {"Prior": mixture}
    if len(mixture) > 1:
        informative = (replace(mixture[0], log_share=np.zeros((1, 1))),)
        priors = {"Prior, informative part": informative, "Prior, with the vague part": mixture}
    return [Line("prior", label, interval(components)) for label, components in priors.items()]


def _posterior_draws(analysis: Analysis, estimates: StudyEstimates, idata: Any) -> Draws:
    """A fit's draws of the coefficients and the shape, with equal weights."""
    values = draw_columns(require_group(idata, "posterior"), analysis.names)
    if values.shape[1] == estimates.columns:  # any shape is fixed, so the fit has no draws of it
        values = np.column_stack([values, np.tile(estimates.shape, (len(values), 1))])
    return Draws(values[None], np.ones((1, len(values))))


def _outcome_label(analysis: Analysis, landmark: float | None) -> str:
    """What the horizontal axis shows, in the names of the user's columns."""
    design = analysis.design
    if landmark is not None:
        return (
            f"Probability of no event by {design.usage.time or design.response.name} = {landmark:g}"
        )
    if design.usage.binomial:
        return "Proportion, {} / {}".format(*design.usage.binomial)
    if design.event is not None:
        return f"Probability that {design.response.name} = {design.event}"
    if analysis.model_data.is_rate:
        return f"Rate of {design.response.name} per unit of exposure"
    return f"Mean of {design.usage.time or design.response.name}"


def _draw(ax: "Axes", lines: list[Line], n_studies: int, xlabel: str) -> "Axes":
    """Draw the lines from top to bottom, with labels on the left and numbers on the right.

    The first `n_studies` lines are the studies, which a grey line separates from the rest.
    """
    crowded = n_studies > MAX_NAMED
    if crowded:
        drawn = [line for line in lines[:n_studies] if isinstance(line.interval, Interval)]
        lines = sorted(drawn, key=lambda line: line.interval[0]) + lines[n_studies:]
        n_studies = len(drawn)
    studies_height = CROWDED_HEIGHT if crowded else n_studies
    study_places = np.linspace(0, studies_height - 1, n_studies)
    other_places = studies_height + 0.5 + np.arange(len(lines) - n_studies)
    places = np.r_[study_places, other_places]
    low, high = _limits(lines)
    digits = int(max(0, 2 - np.floor(np.log10(high - low))))
    labels, numbers = {}, {}
    for place, (kind, label, interval) in zip(places, lines, strict=True):
        thin = crowded and kind == "study"
        if isinstance(interval, Interval):
            _draw_interval(ax, place, interval, (low, high), kind, thin)
            centre, lower, upper = (_number(value, digits) for value in interval)
            interval = f"{centre} ({lower} to {upper})"
        if not thin:
            labels[place], numbers[place] = label, interval
    if crowded:
        labels[studies_height / 2] = f"{n_studies} studies,\nin order of\ntheir estimates"
    ax.axhline(studies_height - 0.25, color="0.8", linewidth=0.8)
    ax.set(xlim=(low, high), ylim=(places[-1] + 0.7, -0.7))
    ax.set_yticks(list(labels), list(labels.values()), parse_math=False)
    right_axis = ax.secondary_yaxis("right")
    right_axis.set_ticks(list(numbers), list(numbers.values()))
    right_axis.spines["right"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    right_axis.tick_params(axis="y", length=0, pad=8)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    return finish(ax, xlabel, "", [])


def _draw_interval(
    ax: "Axes", place: float, interval: Interval, limits: tuple[float, float], kind: str, thin: bool
) -> None:
    """Draw one estimate and its interval, with an arrow at any limit that the interval passes."""
    colour, marker, _ = series(STYLES[kind])
    ax.hlines(place, *interval[1:], color=colour, linewidth=0.6 if thin else 1.6)
    ax.plot(interval.centre, place, marker=marker, color=colour, markersize=1.5 if thin else 6)
    beyond = interval.lower < limits[0], interval.upper > limits[1]
    for limit, arrow, leaves in zip(limits, "<>", beyond, strict=True):
        if leaves:
            ax.plot(limit, place, marker=arrow, color=colour, markersize=5, clip_on=False)


def _limits(lines: list[Line]) -> tuple[float, float]:
    """The limits of the horizontal axis.

    They cover every interval of the data. A vague prior may widen them by at most that span on each
    side, so that it does not squeeze the other lines.
    """
    drawn = [line for line in lines if isinstance(line.interval, Interval)]
    intervals = np.array([line.interval for line in drawn])
    data_intervals = intervals[[line.kind != "prior" for line in drawn]]
    span = np.ptp(data_intervals) or 1.0
    low, high = np.clip(
        [intervals.min(), intervals.max()], data_intervals.min() - span, data_intervals.max() + span
    )
    margin = 0.03 * ((high - low) or 1.0)
    return low - margin, high + margin


def _number(value: float, digits: int) -> str:
    return (f"{value:z.{digits}f}" if abs(value) < 1e7 else f"{value:.2g}").replace("-", "−")
