"""Part 2: the data, in totals. No patient's own row is shown."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.data.published import is_published, lacking_columns
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.diagnostics.summary import balance
from bambi_ppdcpp.estimands.estimand import as_text
from bambi_ppdcpp.plots.balance import plot_balance
from bambi_ppdcpp.plots.survival import plot_survival
from bambi_ppdcpp.reporting.findings import ReportedAnalysis
from bambi_ppdcpp.reporting.informed import InformedQuantity
from bambi_ppdcpp.reporting.page import Block, Table, Text, figure, messages, omitted
from bambi_ppdcpp.reporting.replicates import has_follow_up
from bambi_ppdcpp.weighting.balance import BALANCED
from bambi_ppdcpp.wording import MISSING, alike, amount, brief, fixed, number, percent

MOST_ARMS = 6
MOST_SERIES = 7  # beyond this many studies, a plot with a colour for each cannot be read
MOST_PANELS = 3  # of weighted studies, beyond which their scores' overlap is not drawn


def data(reported: ReportedAnalysis) -> list[Block]:
    analysis = reported.analysis
    blocks: list[Block] = [Text(_overview(reported)), _sizes(reported), *_published(reported)]
    if repairs := analysis.aligned.repairs:
        blocks += [Text("Repairs", "heading"), messages(repairs)]
    else:
        blocks.append(Text("The data needed no repairs."))
    dropped = [
        f"{np.sum(~source.kept)} of the {len(source.kept)} rows of {source.label}"
        for source in analysis.aligned.sources
        if not source.kept.all()
    ]
    if dropped:
        blocks.append(Text(f"Left out of the analysis were {'; '.join(dropped)}."))
    if has_follow_up(analysis):
        blocks += _survival(reported)
    return blocks + (_balance(reported) if "case_weight_method" in reported.borrowing else [])


def _overview(reported: ReportedAnalysis) -> str:
    model_data, design = reported.analysis.model_data, reported.analysis.design
    count = len(model_data.studies)
    text = f"The history consists of {'one study' if count == 1 else f'{count} studies'}"
    if any(study.prior is not None for study in model_data.published.values()):
        text = "The history is a finished prior, with no data of its own"
    elif np.isfinite(size := np.sum(reported.borrowing["n_historical"].to_numpy())):
        weighted = any("case_weight" in rows.extra for rows in model_data.studies.values())
        text += f", with {amount(size)} {reported.units}{' after case weights' * weighted}"
    text += "."
    if model_data.single_arm:
        text += " The trial has a single arm, so all its controls come from the history."
    elif not reported.comparable.all():
        text += (
            f" Of the trial's {amount(model_data.current.count.sum())} {reported.units}, "
            f"{amount(model_data.current.count[reported.comparable].sum())} are comparable with "
            "it, and are called the controls here."
        )
    if design.event is not None:
        text += f" An event is {design.response.name} = {design.event}."
    if "units" in model_data.current.extra and not model_data.deaths.any():
        text += " A unit of exposure is the mean exposure of a comparable current row."
    return text


def _sizes(reported: ReportedAnalysis) -> Table:
    arm = arm_column(reported)
    lines = [(label, _totals(reported, rows)) for label, rows in _arms_of_sources(reported)]
    header = ["Source" if arm is None else f"Source, {arm}", *lines[0][1]]
    return Table("Sizes and outcomes", header, [[label, *row.values()] for label, row in lines])


def _published(reported: ReportedAnalysis) -> Iterator[Block]:
    published = reported.analysis.model_data.published
    for study in published.values():
        if study.prior is not None:
            quantity = InformedQuantity(reported)
            name = {"beta": f"{quantity.whose} risk", "gamma": f"{quantity.whose} event rate"}.get(
                study.prior.family, quantity.link_name
            )
            yield Text(f"The finished prior on the {name} is {study.prior.in_words(6)}.")
    rows = [
        [name, amount(study.n), *alike([study.estimate, study.se], study.se)]
        for name, study in published.items()
        if study.prior is None
    ]
    if rows:
        caption = f"Published estimates of the {InformedQuantity(reported).link_name}"
        yield Table(caption, ["Study", "Patients", "Estimate", "Standard error"], rows)


def arm_column(reported: ReportedAnalysis) -> str | None:
    """The effect's own column, if it has few values."""
    analysis = reported.analysis
    if reported.estimand is not None:
        term = reported.estimand.estimand.column
    elif reported.scale.column is not None:
        term = analysis.model_data.terms["X"][reported.scale.column]
    else:
        return None
    if term not in analysis.aligned.current.frame:
        return None
    values = pd.concat([source.frame[term].astype(object) for source in analysis.aligned.sources])
    return term if values.nunique() <= MOST_ARMS else None


def by_arm(source: Source, arm: str | None) -> dict[str, Array]:
    """The positions of each arm's rows. With no such column, all are under the label ""."""
    if arm is None or arm in lacking_columns(source.original):
        return {"": np.arange(len(source.frame))}
    groups = source.frame.groupby(arm, observed=True).indices
    return {as_text(level): np.asarray(index) for level, index in groups.items()}


def _arms_of_sources(reported: ReportedAnalysis) -> Iterator[tuple[str, Rows]]:
    """The rows of each arm of the trial, and of each study that has rows, with a label."""
    analysis, arm = reported.analysis, arm_column(reported)
    names = ["Current", *analysis.model_data.studies]
    data_sets = [analysis.model_data.current, *analysis.model_data.studies.values()]
    for name, source, rows in zip(names, analysis.aligned.sources, data_sets, strict=True):
        if not is_published(source.original):
            for level, index in by_arm(source, arm).items():
                yield f"{name}, {level}" if level else name, rows.take(index)


def _totals(reported: ReportedAnalysis, rows: Rows) -> dict[str, str]:
    """Before any case weights."""
    analysis, y = reported.analysis, rows.y[0]
    family, weight = analysis.spec.traits, rows.extra.get("weight", np.ones((1, len(rows))))[0]
    size = weight @ rows.extra.get("trials", rows.size)[0] if family.binary else weight.sum()
    totals = {"Rows" if analysis.model_data.is_rate else reported.units.capitalize(): amount(size)}
    if family.binary:
        share = weight @ y / size if size else np.nan
        return totals | {"Events": amount(weight @ y), "Proportion": percent(share)}
    if has_follow_up(analysis):
        events = {"Events": amount(weight @ (rows.censoring[0] <= 0))}
        return (
            totals
            | events
            | {"Total time": number(weight @ y), "Median time observed": number(np.median(y))}
        )
    if "censoring" in rows.extra:
        return totals | {"Censored": amount(weight @ (rows.censoring[0] != 0))}
    if analysis.model_data.is_rate:
        exposure = weight @ np.exp(rows.offset[0])
        rate = number(weight @ y / exposure) if size else MISSING
        return totals | {"Events": amount(weight @ y), "Exposure": number(exposure), "Rate": rate}
    if (levels := analysis.design.levels) is not None:
        counts = weight @ (y if y.ndim == 2 else y[:, None] == np.arange(len(levels)))
        return totals | {f"{k} (n)": amount(n) for k, n in zip(levels, counts, strict=True)}
    if y.ndim == 2 or not analysis.spec.ordered:
        return totals
    if family.count:
        totals["Events"] = amount(weight @ y)
    mean = weight @ y / size if size else np.nan
    sd = np.sqrt(weight @ (y - mean) ** 2 / (size - 1)) if size > 1 else np.nan
    shown = alike([mean, sd], sd) if sd > 0 else [number(mean, 4), number(sd)]
    return totals | dict(zip(["Mean", "SD"], shown, strict=True))


def _survival(reported: ReportedAnalysis) -> list[Block]:
    """The Kaplan–Meier curves, and the numbers at risk at the times that their axis marks."""
    arms = dict(_arms_of_sources(reported))
    if any(np.any(r.censoring < 0) or {"lower", "weight"} & set(r.extra) for r in arms.values()):
        return [omitted("Kaplan–Meier curves, which are for plain right-censored times.")]
    end = max(rows.y.max() for rows in arms.values())
    times = [t for t in ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(0, end) if t <= end]
    at_risk = Table(
        "Numbers at risk",
        ["Time", *(brief(time, 6) for time in times)],
        [
            [label, *(amount(float(np.sum(rows.y >= t))) for t in times)]
            for label, rows in arms.items()
        ],
    )
    if len(reported.analysis.model_data.studies) > MOST_SERIES:
        return [omitted(f"Kaplan–Meier curves, as there are over {MOST_SERIES} studies."), at_risk]

    def draw(ax: Any) -> None:
        arguments = reported.model, reported.idata, arm_column(reported)
        plot_survival(*arguments, ci_prob=reported.decision.ci_prob, ax=ax).set_xticks(times)

    caption = (
        "Kaplan–Meier curves of each source and arm, and the fitted curves with their "
        f"{brief(100 * reported.decision.ci_prob, 6)}% credible bands."
    )
    return [figure(caption, draw, 3.2), at_risk]


def _balance(reported: ReportedAnalysis) -> list[Block]:
    borrowing = reported.borrowing
    weighted = borrowing["case_weight_method"].to_numpy() != "none"
    sizes = [
        [name, amount(rows.size.sum()), amount(rows.count.sum()), amount(size), amount(trimmed)]
        for (name, rows), size, trimmed in zip(
            reported.analysis.model_data.studies.items(),
            borrowing["effective_size"].to_numpy(),
            borrowing["n_trimmed"].to_numpy(),
            strict=True,
        )
    ]
    header = ["Study", "Unweighted size", "Weighted size", "Effective size", "Trimmed"]
    blocks: list[Block] = [Text("Balance", "heading"), Table("Case weights", header, sizes)]
    if "balance_covariate" not in borrowing.coords:
        return [*blocks, omitted("the balance, since no predictor varies in the history.")]
    table = balance(borrowing)
    largest = table.abs().max()
    rows = [
        [f"{study}: {name}", fixed(row["before"], 3), fixed(row["after"], 3)]
        for (study, name), row in table.iterrows()
    ]
    text = (
        f"After weighting, the largest standardised difference is {largest['after']:.3f}, against "
        f"{largest['before']:.3f} before. One above {BALANCED} counts as imbalance. "
        "Weights cannot balance what was not measured."
    )
    caption = "Standardised differences, current minus historical"
    panels = 1 + (int(weighted.sum()) if weighted.sum() <= MOST_PANELS else 0)
    plot = figure(
        "Balance before and after weighting."
        + " Below it, how far the populations overlap, or else the weights." * (panels > 1),
        lambda ax: plot_balance(borrowing, ax=ax),
        min(9, panels * max(2, 0.8 + 0.16 * len(table))),
        panels,
    )
    return [*blocks, Text(text), Table(caption, ["Covariate", "Before", "After"], rows), plot]
