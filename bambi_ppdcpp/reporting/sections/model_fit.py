"""The start of part 5: the table of coefficients, and the posterior predictive check."""

import numpy as np
import xarray as xr

from bambi_ppdcpp.backend.likelihood import DRIFT
from bambi_ppdcpp.backend.potential import hyperparameter_label
from bambi_ppdcpp.backend.results import labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.reporting import replicates
from bambi_ppdcpp.reporting.findings import Fit, ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.page import Block, Table, Text, omitted
from bambi_ppdcpp.reporting.scale import Scale, link_units, parameter_label
from bambi_ppdcpp.reporting.sections.data import arm_column, by_arm
from bambi_ppdcpp.wording import MISSING, alike, amount, joined, p_value, percent

AS_IT_STANDS = Scale("", "")
# A check fails below this p-value. It is small because several are made.
MISFIT_LEVEL = 0.01


def coefficients(reported: ReportedAnalysis) -> list[Block]:
    fits = {"With borrowing": reported.fit} if borrows(reported.analysis) else {}
    if reported.fit_without is not None:
        fits["Without borrowing"] = reported.fit_without
    rows = [
        [
            parameter_label(reported.analysis, name),
            *(_summary(reported, fit, name) for fit in fits.values()),
        ]
        for name in _parameter_names(reported)
    ]
    note = (
        f"Coefficients are {link_units(reported.analysis).replace('in mean', 'in the units of')}."
    )
    if reported.analysis.spec.grouped:
        note += " The effects of single groups are not shown."
    caption = f"Posterior means, with {reported.interval}s"
    table = Table(caption, ["Parameter", *fits], rows)
    return [Text("Coefficients", "heading"), table, Text(note, "note")]


def _parameter_names(reported: ReportedAnalysis) -> list[str]:
    """The coefficients, and then the model's other parameters.

    A group may be a patient, whose identifier has no place on the page. The parameters of the
    borrowing itself are in part 4.
    """
    posterior = require_group(reported.idata, "posterior")
    hidden = {DRIFT}
    if (hyperparameter := reported.analysis.mixture[0].hyperparameter) is not None:
        hidden.add(hyperparameter_label(reported.model, hyperparameter))

    def is_by_group(values: xr.DataArray) -> bool:
        return any(str(dim).endswith(("__factor_dim", "__historical_dim")) for dim in values.dims)

    shown = [k for k, values in posterior.items() if k not in hidden and not is_by_group(values)]
    names = labelled_draws(posterior[shown])
    return list(dict.fromkeys([*filter(names.__contains__, reported.analysis.names), *names]))


def _summary(reported: ReportedAnalysis, fit: Fit, name: str) -> str:
    if name not in fit.by_name:
        return MISSING
    return "{} ({})".format(*AS_IT_STANDS.shown(fit.estimate(name, 0, reported.decision.ci_prob)))


def predictive_check(reported: ReportedAnalysis) -> list[Block]:
    analysis, heading = reported.analysis, Text("Posterior predictive check", "heading")
    if reason := replicates.obstacle(analysis):
        return [heading, omitted(f"{reason}.")]
    arm = arm_column(reported)
    groups = by_arm(analysis.aligned.current, arm)
    try:
        checks = replicates.predictive_checks(reported, groups)
    except ValueError as error:
        if not isinstance(error.__cause__, NotImplementedError):  # as for some custom families
            raise
        return [heading, omitted("outcomes cannot be drawn from this family.")]

    def label(check: replicates.Check) -> str:
        return check.statistic if arm is None else f"{check.statistic}, {arm} = {check.group}"

    failed = [label(check) for check in checks if check.p_value < MISFIT_LEVEL]
    text = (
        f"The trial's outcomes were drawn again {amount(len(checks[0].replicated))} times from the "
        "posterior, at the real covariates. A small two-sided p-value marks a feature of the data "
        "that the model and its prior do not reproduce (Gelman et al., 1996)."
    )
    if analysis.model_data.current.censoring.any():
        text += " Censoring times followed the trial's reverse Kaplan–Meier curve."
    if failed:
        count = f"{len(failed)} of {len(checks)} statistics"
        text += f" The p-value is below {MISFIT_LEVEL} for {count}."
        features = dict.fromkeys(c.statistic for c in checks if c.p_value < MISFIT_LEVEL)
        quoted = joined(f"“{feature}”" for feature in features)
        warn(f"The model does not reproduce the data in {count} checked. See {quoted} in part 5.")
    else:
        text += f" No p-value is below {MISFIT_LEVEL}."
    header = ["Statistic", "Observed", "Replicated: median", "95% range", "p-value"]
    rows = [[label(check), *_cells(check)] for check in checks]
    note = (
        "The same data were fitted and checked, so a large p-value is weak evidence that the model "
        "is right. A mean or a proportion is seldom missed unless the prior pulls it away."
    )
    table = Table("The trial's data beside their replicates", header, rows)
    return [heading, Text(text), table, Text(note, "note")]


def _cells(check: replicates.Check) -> list[str]:
    quantiles = np.quantile(check.replicated, [0.5, 0.025, 0.975], method="inverted_cdf")
    values = [check.observed, *quantiles]
    if check.is_proportion:
        observed, median, lower, upper = map(percent, values)
    elif np.all(np.mod(values, 1) == 0):
        observed, median, lower, upper = map(amount, values)
    else:
        observed, median, lower, upper = alike(values, float(np.ptp(values)), 2)
    step = max(0.001, float(f"{2 / len(check.replicated):.1g}"))
    return [observed, median, f"{lower} to {upper}", p_value(check.p_value, step)]
