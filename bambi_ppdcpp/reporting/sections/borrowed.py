"""The end of part 4: how much was borrowed, and why."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bambi_ppdcpp.backend.potential import hyperparameter_label
from bambi_ppdcpp.backend.results import labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.borrowing.methods.ppdcpp import STATISTICS
from bambi_ppdcpp.diagnostics.group import is_pointwise, study_rows
from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.diagnostics.warnings import LARGEST_PULL
from bambi_ppdcpp.plots import studies
from bambi_ppdcpp.plots.weights import plot_borrowing, plot_calibration
from bambi_ppdcpp.reporting.findings import ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.informed import InformedQuantity
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text, figure, omitted
from bambi_ppdcpp.reporting.sections.data import MOST_SERIES
from bambi_ppdcpp.wording import (
    MISSING,
    about,
    alike,
    amount,
    capital,
    fixed,
    inequality_in_words,
    joined,
    number,
    p_value,
    probability,
)


def borrowed(reported: ReportedAnalysis) -> list[Block]:
    blocks: list[Block] = [Text("How much was borrowed", "heading"), *_weights(reported)]
    blocks += [Items(list(_reasons(reported))), *_counts(reported)]
    return [*blocks, *_plots(reported)]


def _weights(reported: ReportedAnalysis) -> list[Block]:
    table, equivalent = summarize(reported.borrowing), reported.analysis.borrowing.equivalent
    # The cells of each column, with a last one for all the studies together.
    offered, taken = table[["n_historical", "n_borrowed"]].sum(skipna=False)
    columns = {
        "Study": [*map(str, table.index), "All"],
        capital(reported.units): [*map(amount, table["n_historical"]), amount(offered)],
    }
    notes = []
    if "estimate" in table and not _is_finished_prior(reported):
        pairs = [alike([row.estimate, row.se], row.se) for row in table.itertuples()]
        columns["Estimate (SE)"] = [*(f"{estimate} ({se})" for estimate, se in pairs), ""]
        notes.append(f"The estimate is of the {InformedQuantity(reported).link_name}.")
    if table["p_cm"].notna().any():
        columns["Congruence"] = [*map(_congruence, table["p_cm"], table["p_cm_mcse"]), ""]
        notes += _congruence_notes(reported, table)
    weights = [
        _weight(row.alpha)
        + f" ({row.alpha_min:.3f} to {_weight(row.alpha_max)})" * (row.alpha_min < row.alpha_max)
        for row in table.itertuples()
    ]
    if np.isfinite(offered) or not equivalent:  # an equivalent weight is a share of the patients
        columns["Equivalent weight" if equivalent else "Weight α"] = [
            *weights,
            _weight(taken / offered),
        ]
    columns["Added"] = [*map(amount, table["n_borrowed"]), amount(taken)]
    header, rows = (
        list(columns),
        [*zip(*columns.values(), strict=True)][: None if len(table) > 1 else 1],
    )
    if reported.analysis.mixture[0].power is not None and not equivalent:
        notes.append("The weight is the posterior mean of α.")
    if (table["alpha_min"] < table["alpha_max"]).any():
        notes.append("A weight that differs by row is shown as its mean and range.")
    if equivalent and len(table) > 1:
        notes.append(
            "The method has no weight of its own, so what it added is shared out among the studies "
            "by their sizes and any weights."
        )
    if any(MISSING in row for row in rows):
        notes.append("A dash marks what is unknown, or was not computed.")
    blocks: list[Block] = [Table("What each study gave", header, rows)]
    return [*blocks, Text(" ".join(notes), "note")] if notes else blocks


def _is_finished_prior(reported: ReportedAnalysis) -> bool:
    shared = reported.analysis.shared
    return shared is not None and shared.finished_prior is not None


def _congruence(p_cm: float, error: float) -> str:
    return fixed(p_cm, 3) + f" ± {error:.3f}" * (error >= 0.0005)


def _congruence_notes(reported: ReportedAnalysis, table: pd.DataFrame) -> Iterator[str]:
    yield (
        "The congruence measure p_CM is ½ when a study agrees with the current data, and nears 0 "
        "or 1 in a conflict."
    )
    uses_p_cm = np.isin(reported.borrowing["statistic"], list(STATISTICS))
    if not uses_p_cm.any():
        yield "This method does not use it."
    elif not uses_p_cm.all():
        yield f"It was not used for {joined(map(str, table.index[~uses_p_cm]))}."
    if reported.analysis.model_data.has_ties:
        yield "Ties and censoring keep it nearer to ½."
    if (table["p_cm_mcse"] >= 0.0005).any():
        yield "± gives its Monte Carlo error."


def _counts(reported: ReportedAnalysis) -> Iterator[Block]:
    """The count of part 1 beside the others that are in use, with what each measures."""
    analysis, units = reported.analysis, reported.added_units
    if not borrows(analysis):
        return
    quantity, items = InformedQuantity(reported).name, []
    ess, gained = analysis.figures["prior_ess"], reported.gain_in_precision
    if np.isfinite(reported.n_added):
        size = "the size of the history"
        if reported.borrowing["n_historical"].isnull().any():
            size = "the size that the history's precision implies"
        if not analysis.borrowing.equivalent:
            meaning = "It is the size of each study times its weight."
        elif np.isfinite(analysis.figures["pull"]):
            meaning = (
                f"So many more current {units} would have made the {quantity} as precise as "
                f"borrowing did. It is kept between 0 and {size}."
            )
        else:
            meaning = f"It is the prior's effective sample size, up to {size}."
        items.append(
            f"The history added {about(reported.n_added)} {units}. This is the count in part 1. "
            f"{meaning}"
        )
    if np.isfinite(ess):
        items.append(
            f"The prior's effective sample size is {about(ess)} (Neuenschwander et al., 2020). It "
            f"measures the prior's information on the {quantity}, and does not show whether the "
            "trial then agreed with it."
        )
        if InformedQuantity(reported).has_covariates and not analysis.model_data.shares_coefficient:
            items[-1] += " It is smaller if the history's covariates are unlike the trial's."
    is_another = not (InformedQuantity(reported).is_the_effect and analysis.borrowing.equivalent)
    if np.isfinite(gained) and is_another:
        items.append(
            "Judged by the precision of the effect, the trial "
            f"{'gained' if gained >= 0 else 'lost'} about {about(abs(gained))} {reported.units}. "
            "That is the change in the size of the whole trial, all arms together, that would "
            f"have the same effect on the precision of the {reported.scale.name}."
        )
    if len(items) > 1:
        yield Text(
            "What was gained can be counted in several ways, which answer different questions."
        )
    if items:
        yield Items(items)


def _weight(alpha: float) -> str:
    """A small weight on a large history still borrows patients."""
    return number(alpha, 2) if 0 < alpha < 0.01 else fixed(alpha, 3)


def _reasons(reported: ReportedAnalysis) -> Iterator[str]:
    analysis, figures = reported.analysis, reported.analysis.figures
    moved = InformedQuantity(reported).link_name
    if not borrows(analysis):
        yield "Nothing was borrowed, so the pull is 0."
    elif abs(figures["pull"]) < 0.005:
        yield f"The pull is 0.00: borrowing did not move the {moved}."
    elif np.isfinite(pull := figures["pull"]):
        size = "is beyond" if abs(pull) > LARGEST_PULL else "is within"
        yield (
            f"The pull is {fixed(pull, 2)}: borrowing moved the {moved} "
            f"{'up' if pull > 0 else 'down'} by {abs(pull):.2f} of its standard errors. That "
            f"{size} the ±{LARGEST_PULL} that draws a warning."
        )
    elif analysis.model_data.single_arm:
        yield "There is no pull, since the trial has no controls for the history to move."
    else:
        yield "The pull, which is how far borrowing moved the mean, is not computed for this model."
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
            f"{inequality_in_words(p_value(value))} for {name}"
            for name, value in zip(names, p[np.isfinite(p)], strict=True)
        ]
        yield f"The p-value of the equivalence test is {', '.join(tests)}."


def _plots(reported: ReportedAnalysis) -> Iterator[Block]:
    analysis, borrowing, ci_prob = reported.analysis, reported.borrowing, reported.decision.ci_prob
    by_study = study_rows(borrowing)
    few = len(by_study) <= MOST_SERIES
    if studies.obstacle(analysis):
        yield omitted("the forest plot, which would take a NUTS fit for each study.")
    elif analysis.shared is None or not borrows(analysis):  # or else it is beside the densities
        yield figure(
            _forest_caption(reported),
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
    if not few and (varies or np.isfinite(borrowing["b"]).any()):
        yield omitted(f"the plots with a line for each study, as there are over {MOST_SERIES}.")


def _forest_caption(reported: ReportedAnalysis) -> str:
    analysis, credible = (
        reported.analysis,
        "the prior and the posterior show medians with credible intervals",
    )
    if analysis.shared is not None:
        return (
            "The shared quantity in each study, in the prior that they imply, and in the trial. "
            f"A study shows the interval of its likelihood, and {credible}."
        )
    whose = "history's" if analysis.model_data.single_arm else "comparable current patients'"
    return (
        "Each study, the prior that the history implies, and the trial, with the outcome averaged "
        f"over the {whose} covariates. The data show likelihood-ratio intervals, and {credible}."
    )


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
