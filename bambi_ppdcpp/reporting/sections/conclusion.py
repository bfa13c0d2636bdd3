"""Part 1: the conclusion, for a reader who may stop there."""

from collections.abc import Sequence

import numpy as np

from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.estimands.estimand import uncertainty
from bambi_ppdcpp.reporting.findings import EffectEstimate, ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text
from bambi_ppdcpp.reporting.scale import Scale
from bambi_ppdcpp.wording import (
    amount,
    brief,
    capital,
    fixed,
    inequality_in_words,
    joined,
    probability,
)

HAZARD_RATIO = Scale("hazard ratio", "", ratio=True)
# A warning that only some studies have names this many of them.
NAMED = 5


def conclusion(
    reported: ReportedAnalysis, later: Sequence[str], raised: Sequence[str]
) -> list[Block]:
    """`later` sums up the later parts, and `raised` holds the warnings that they gave."""
    blocks: list[Block] = [Text(_headline(reported), "lead"), _table(reported)]
    if reported.scale.caveat:
        blocks.append(Text(reported.scale.caveat))
    blocks.append(
        Items([text for text in (_comparison(reported), _gain(reported), *later) if text])
    )
    warnings = list(dict.fromkeys([*_saved_warnings(reported), *raised]))
    if not warnings:
        return [*blocks, Text("The analysis gave no warnings.")]
    return [*blocks, Text("Warnings", "heading"), Items(warnings, "warnings")]


def _headline(reported: ReportedAnalysis) -> str:
    scale, decision, result = reported.scale, reported.decision, reported.borrowed
    centre, interval = scale.shown(result.effect)
    opening = "With borrowing," if borrows(reported.analysis) else "Nothing was borrowed, and"
    text = (
        f"{opening} the {scale.name} {scale.subject} is {centre} ({reported.interval} {interval})."
    )
    if result.log_hazard_ratio is not None:
        text += " That is a hazard ratio of {} ({}).".format(
            *HAZARD_RATIO.shown(result.log_hazard_ratio)
        )
    chance = probability(decision.prob(result.effect), decision.threshold)
    text += f" The probability that {reported.claim} is {inequality_in_words(chance)}, which"
    met, threshold = decision.met(result.effect), brief(decision.threshold, 6)
    if not reported.side_from_data:
        return f"{text} {'meets' if met else 'does not meet'} the criterion of {threshold}."
    return (
        f"{text} {'reaches' if met else 'does not reach'} the threshold of {threshold}. No "
        "direction was specified, so that side is the one that the data favour. It may be a "
        "benefit or a harm, and this is no claim of success."
    )


def _table(reported: ReportedAnalysis) -> Table:
    scale, decision, (criterion, met) = reported.scale, reported.decision, reported.criterion
    results = {"With borrowing": reported.borrowed} if borrows(reported.analysis) else {}
    if isinstance(reported.without_borrowing, EffectEstimate):
        results["Without borrowing"] = reported.without_borrowing
    rows = []
    for label, result in results.items():
        chance = probability(decision.prob(result.effect), decision.threshold)
        row = [label, *scale.shown(result.effect), chance]
        row.append(met if decision.met(result.effect) else f"not {met}")
        if result.log_hazard_ratio is not None:
            row.append("{} ({})".format(*HAZARD_RATIO.shown(result.log_hazard_ratio)))
        rows.append(row)
    side = ">" if decision.direction == "greater" else "<"
    header = ["", "Estimate", reported.interval, f"Pr({side} {scale.setting(decision.ref_val)})"]
    header += [capital(criterion), "Hazard ratio"][: len(rows[0]) - len(header)]
    return Table(capital(f"{scale.name} {scale.subject}"), header, rows)


def _comparison(reported: ReportedAnalysis) -> str:
    if isinstance(reported.without_borrowing, str):
        return f"There is no result without borrowing: {reported.without_borrowing}."
    if not borrows(reported.analysis):
        return ""
    centre, interval = reported.scale.shown(reported.without_borrowing.effect)
    with_borrowing, plain = (
        reported.decision.met(r.effect) for r in (reported.borrowed, reported.without_borrowing)
    )
    criterion, met = reported.criterion
    verdict = {
        (True, True): f"{met} either way.",
        (False, False): f"not {met} either way.",
        (True, False): f"then not {met}, so the conclusion rests on the history.",
        (False, True): f"then {met}, so borrowing overturns the conclusion.",
    }[with_borrowing, plain]
    text = f"Without borrowing, the {reported.scale.name} is {centre} ({interval})."
    opposite = 1 - reported.decision.prob(reported.without_borrowing.effect)
    if reported.side_from_data and opposite >= max(reported.decision.threshold, 0.5):
        verdict = "then reached on the other side, so borrowing reverses the effect."
    return f"{text} The {criterion} is {verdict}"


def _gain(reported: ReportedAnalysis) -> str:
    if not borrows(reported.analysis):
        return ""
    text = _borrowed(reported)
    if isinstance(reported.without_borrowing, str):
        return text
    size = reported.analysis.model_data.current.count.sum()
    spread_without, spread = (
        uncertainty(reported.var_name, result.effect).item()
        for result in (reported.without_borrowing, reported.borrowed)
    )
    gained = size * (np.divide(spread_without, spread) ** 2 - 1)
    if not np.isfinite(gained):
        return text
    if abs(gained) < 0.5:
        return f"{text} Judged by the precision of the effect, no {reported.units} were gained."
    return (
        f"{text} Judged by the precision of the effect, the trial of {amount(size)} "
        f"{'gained' if gained >= 0 else 'lost'} about {fixed(abs(gained), 0)} {reported.units}."
    )


def _borrowed(reported: ReportedAnalysis) -> str:
    analysis, model_data = reported.analysis, reported.analysis.model_data
    borrowed, text = sum(analysis.n_borrowed.values()), "The history holds "
    if any("case_weight" in rows.extra for rows in model_data.studies.values()):
        unweighted = sum(
            rows.with_extra(case_weight=np.ones(1)).count.sum()
            for rows in model_data.studies.values()
        )
        text += (
            f"{amount(unweighted)} {reported.units}, or {amount(model_data.m.item())} after case "
            "weights."
        )
    else:
        text += f"{amount(model_data.m.item())} {reported.units}."
    if np.isnan(borrowed):
        return text
    if not analysis.borrowing.equivalent:
        return f"{text} The equivalent of {amount(borrowed)} were borrowed."
    kind = (
        reported.units
        if model_data.comparable.all() or reported.units != "patients"
        else "controls"
    )
    return f"{text} They were worth {amount(borrowed)} current {kind}."


def _saved_warnings(reported: ReportedAnalysis) -> list[str]:
    """Those of `summarize`, once each."""
    by_study = summarize(reported.borrowing)["warnings"]
    owners: dict[str, list[str]] = {}
    for study, lines in by_study.items():
        for line in filter(None, lines.splitlines()):
            owners.setdefault(line, []).append(study)
    warnings = []
    for line, studies in owners.items():
        clear = len(studies) == len(by_study) or any(repr(name) in line for name in studies)
        rest = [f"{len(studies) - NAMED} more"] * (len(studies) > NAMED)
        warnings.append(
            line if clear else f"{line} (This concerns {joined(studies[:NAMED] + rest)}.)"
        )
    if reported.analysis.aligned.repairs:
        warnings.append("The data were repaired. Part 2 lists each change.")
    return warnings
