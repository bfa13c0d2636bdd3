"""Part 4: how much was borrowed, and why."""

from collections.abc import Iterator

import numpy as np

from bambi_ppdcpp.backend.potential import hyperparameter_label
from bambi_ppdcpp.backend.results import labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.borrowing.methods.ppdcpp import STATISTICS
from bambi_ppdcpp.diagnostics.group import is_pointwise, study_rows
from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.diagnostics.warnings import LARGEST_PULL
from bambi_ppdcpp.plots import studies
from bambi_ppdcpp.plots.survival import plot_survival
from bambi_ppdcpp.plots.weights import plot_borrowing, plot_calibration
from bambi_ppdcpp.reporting.findings import ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text, figure, omitted
from bambi_ppdcpp.reporting.scale import link_units
from bambi_ppdcpp.reporting.sections.data import arm_column, has_follow_up
from bambi_ppdcpp.wording import (
    MISSING,
    amount,
    brief,
    fixed,
    inequality_in_words,
    joined,
    number,
    probability,
)

# Beyond this many studies, a plot with a colour for each cannot be read.
MOST_SERIES = 7


def borrowed(reported: ReportedAnalysis) -> list[Block]:
    return [*_weights(reported), Items(list(_reasons(reported))), *_plots(reported)]


def _weights(reported: ReportedAnalysis) -> list[Block]:
    table, equivalent = summarize(reported.borrowing), reported.analysis.borrowing.equivalent
    header = ["Study", reported.units.capitalize(), "p_CM"]
    header += ["Equivalent weight", "Gained"] if equivalent else ["Weight α", "Borrowed"]
    rows = []
    for name, row in table.iterrows():
        p_cm, alpha = fixed(row["p_cm"], 3), _weight(row["alpha"])
        if row["p_cm_mcse"] >= 0.0005:
            p_cm += f" ± {row['p_cm_mcse']:.3f}"
        if row["alpha_min"] < row["alpha_max"]:
            alpha += f" ({row['alpha_min']:.3f} to {_weight(row['alpha_max'])})"
        rows.append(
            [str(name), amount(row["n_historical"]), p_cm, alpha, amount(row["n_borrowed"])]
        )
    if len(rows) > 1:
        offered, taken = table[["n_historical", "n_borrowed"]].sum(skipna=False)
        rows.append(["All", amount(offered), "", _weight(taken / offered), amount(taken)])
    notes = ["p_CM is ½ when a study agrees with the current data, and nears 0 or 1 in a conflict."]
    uses_p_cm = np.isin(reported.borrowing["statistic"], list(STATISTICS))
    if not uses_p_cm.any():
        notes.append("This method does not use it.")
    elif not uses_p_cm.all():
        notes.append(f"It was not used for {joined(map(str, table.index[~uses_p_cm]))}.")
    if reported.analysis.model_data.has_ties and table["p_cm"].notna().any():
        notes.append("Ties and censoring keep it nearer to ½.")
    if reported.analysis.mixture[0].power is not None and not equivalent:
        notes.append("The weight is the posterior mean of α.")
    if (table["p_cm_mcse"] >= 0.0005).any():
        notes.append("± gives its Monte Carlo error.")
    if (table["alpha_min"] < table["alpha_max"]).any():
        notes.append("A weight that differs by row is shown as its mean and range.")
    if equivalent:
        notes.append(
            "The method has no weight of its own, so the precision that it gained is shown as "
            "one, and shared out by the studies' sizes and any weights."
        )
    if any(MISSING in row for row in rows):
        notes.append("A dash marks what does not apply, or was not computed.")
    return [Table("What each study gave", header, rows), Text(" ".join(notes), "note")]


def _weight(alpha: float) -> str:
    """A small weight on a large history still borrows patients."""
    return number(alpha, 2) if 0 < alpha < 0.01 else fixed(alpha, 3)


def _reasons(reported: ReportedAnalysis) -> Iterator[str]:
    analysis, figures = reported.analysis, reported.analysis.figures
    whose = "trial's" if analysis.model_data.comparable.all() else "controls'"
    if not borrows(analysis):
        yield "Nothing was borrowed, so the pull is 0."
    elif abs(figures["pull"]) < 0.005:
        yield f"The pull is 0.00: borrowing did not move the {whose} level."
    elif np.isfinite(pull := figures["pull"]):
        size = "is beyond" if abs(pull) > LARGEST_PULL else "is within"
        yield (
            f"The pull is {fixed(pull, 2)}: borrowing moved the {whose} level "
            f"{'up' if pull > 0 else 'down'} by {abs(pull):.2f} of its standard errors, "
            f"{link_units(analysis)}. That {size} the ±{LARGEST_PULL} that flags a conflict."
        )
    elif analysis.model_data.single_arm:
        yield "There is no pull, since the trial has no controls for the history to move."
    else:
        yield "The pull, which is how far borrowing moved the mean, is not computed for this model."
    if np.isfinite(figures["prior_ess"]):
        yield (
            f"The prior's effective sample size is {amount(figures['prior_ess'])} "
            "(Neuenschwander et al., 2020)."
        )
    if np.isfinite(figures["informative_weight"]):
        before = sum(np.exp(grid.log_share).item() for grid in analysis.mixture if grid.informative)
        first, then = (
            inequality_in_words(probability(p)) for p in (before, figures["informative_weight"])
        )
        yield (
            f"The probability that the history is relevant went from {first} in the prior to "
            f"{then} in the posterior."
        )
    if borrows(analysis) and (hyperparameter := analysis.mixture[0].hyperparameter) is not None:
        draws = labelled_draws(require_group(reported.idata, "posterior")).get(
            hyperparameter_label(reported.model, hyperparameter)
        )
        if draws is not None:
            tail = (1 - reported.decision.ci_prob) / 2
            median, lower, upper = map(number, np.quantile(draws, [0.5, tail, 1 - tail]))
            given = ", if the history is relevant" * (len(analysis.mixture) > 1)
            yield (
                f"The posterior median of {hyperparameter.description} is {median} "
                f"({reported.interval} {lower} to {upper}){given}."
            )
    if np.isfinite(p := reported.borrowing["p_equivalence"].to_numpy()).any():
        names = reported.borrowing["study"].to_numpy()[np.isfinite(p)]
        tests = [
            f"{p_value:.2g} for {name}"
            for name, p_value in zip(names, p[np.isfinite(p)], strict=True)
        ]
        yield f"The p-value of the equivalence test is {', '.join(tests)}."


def _plots(reported: ReportedAnalysis) -> Iterator[Block]:
    analysis, borrowing, ci_prob = reported.analysis, reported.borrowing, reported.decision.ci_prob
    by_study = study_rows(borrowing)
    few = len(by_study) <= MOST_SERIES
    if studies.obstacle(analysis):
        yield omitted("the forest plot, which would take a NUTS fit for each study.")
    else:
        whose = "history's" if analysis.model_data.single_arm else "comparable current patients'"
        yield figure(
            f"Each study, the prior that the history implies, and the trial, all at the {whose} "
            "covariates. The data show likelihood-ratio intervals, and the prior and the posterior "
            "show medians with credible intervals.",
            lambda ax: studies.plot_studies(reported.model, reported.idata, ci_prob=ci_prob, ax=ax),
            studies.height(analysis),
        )
    if np.isfinite(borrowing["b"]).any() and few:
        yield figure(
            "How the discrepancy between the history and the trial became a weight. The markers "
            "are this analysis, before any cap.",
            lambda ax: plot_calibration(borrowing, ax=ax),
        )
    varies = any(
        is_pointwise(study) or np.ptp(study["alpha"].to_numpy()) > 0 for study in by_study.values()
    )
    if varies and few:
        covariate = _telling_covariate(reported)
        yield figure(
            "The weight of each historical row"
            + ("." if covariate is None else ", against the covariate that explains it best."),
            lambda ax: plot_borrowing(borrowing, covariate, ax=ax),
        )
    if has_follow_up(analysis) and few:
        yield _survival(reported)
    if not few and (varies or np.isfinite(borrowing["b"]).any() or has_follow_up(analysis)):
        yield omitted(f"the plots with a line for each study, as there are over {MOST_SERIES}.")


def _telling_covariate(reported: ReportedAnalysis) -> str | None:
    """The one whose levels, or quintiles, account for the most variance of the weights."""
    borrowing = reported.borrowing
    if "covariate" not in borrowing.coords:
        return None
    alpha, explained = borrowing["alpha"].to_numpy(), {}
    for name in borrowing["covariate"].to_numpy().tolist():
        values = borrowing["covariate_value"].sel(covariate=name).to_numpy()
        if len(np.unique(values)) > 10:
            values = np.searchsorted(np.quantile(values, [0.2, 0.4, 0.6, 0.8]), values)
        _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
        # A grouping factor may be the patients' identifiers, which have no place on the page.
        if len(counts) > 1 and not reported.analysis.design.usage.columns[name].grouping:
            explained[name] = np.sum(np.bincount(level, alpha - alpha.mean()) ** 2 / counts)
    return max(explained, key=explained.__getitem__, default=None)


def _survival(reported: ReportedAnalysis) -> Block:
    sources = (reported.analysis.model_data.current, *reported.analysis.model_data.studies.values())
    if any(np.any(r.censoring < 0) or {"lower", "weight"} & set(r.extra) for r in sources):
        return omitted("Kaplan–Meier curves, which are for plain right-censored times.")
    arguments = reported.model, reported.idata, arm_column(reported)
    return figure(
        "Kaplan–Meier curves of each source and arm, and the fitted curves with their "
        f"{brief(100 * reported.decision.ci_prob, 6)}% credible bands.",
        lambda ax: plot_survival(*arguments, ci_prob=reported.decision.ci_prob, ax=ax),
        3.4,
    )
