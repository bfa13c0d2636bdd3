"""Part 1: the conclusion, for a reader who may stop there. It fits one printed page."""

from collections.abc import Sequence

import numpy as np

from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.reporting.findings import EffectEstimate, ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.informed import InformedQuantity
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text, messages
from bambi_ppdcpp.reporting.prose import first_sentence
from bambi_ppdcpp.reporting.scale import Scale
from bambi_ppdcpp.reporting.sections.methods import predictors
from bambi_ppdcpp.wording import (
    about,
    amount,
    brief,
    capital,
    inequality_in_words,
    joined,
    probability,
)

HAZARD_RATIO = Scale("hazard ratio", "", ratio=True)
# Beside its headings and its table, a page holds so many lines, of about so many characters each.
PAGE_LINES, LINE_LENGTH = 36, 92
# A warning that only some studies have names this many of them.
NAMED = 5


def conclusion(
    reported: ReportedAnalysis, later: Sequence[str], raised: Sequence[str]
) -> list[Block]:
    """`later` sums up the later parts, and `raised` holds the warnings that they gave."""
    estimand, headline = _estimand(reported), _headline(reported)
    points = [text for text in (_comparison(reported), _gain(reported), *later) if text]
    blocks: list[Block] = [Text(estimand), Text(headline, "lead"), _table(reported), Items(points)]
    warnings = list(dict.fromkeys([*raised, *_saved_warnings(reported)]))
    if not warnings:
        return [*blocks, Text("The analysis gave no warnings.")]
    room = PAGE_LINES - _lines([estimand, headline, *points])
    return [*blocks, Text("Warnings", "heading"), _shortened(warnings, room)]


def _lines(texts: Sequence[str]) -> float:
    """Roughly the printed lines that these paragraphs take, with the space between them."""
    return sum(1.25 + len(text) // LINE_LENGTH for text in texts)


def _shortened(warnings: list[str], room: float) -> Items:
    """The warnings, cut to their first sentences and then in number if they exceed `room` lines."""
    listed = messages(warnings, "warnings")
    if _lines(listed.items) <= room:
        return listed
    brief_ones = list(dict.fromkeys(map(first_sentence, listed.items)))
    kept = [text for k, text in enumerate(brief_ones) if _lines(brief_ones[: k + 1]) < room - 1]
    last = "These warnings are shortened. Part 7 gives them in full."
    if left_out := len(brief_ones) - len(kept):
        last = f"There is no room for {left_out} more. Part 7 gives all the warnings in full."
    return Items([*kept, last], "warnings", warnings)


def _estimand(reported: ReportedAnalysis) -> str:
    """What is estimated, in whom, and what the history was allowed to inform."""
    analysis, scale = reported.analysis, reported.scale
    text = f"The estimand is the {scale.name} {scale.subject}"
    if reported.estimand is not None:
        text += ", with each arm's outcome averaged over all the trial's patients"
    elif scale.column is not None:
        term = analysis.model_data.terms["X"][scale.column]
        others = [name for name in predictors(analysis) if term not in name.split(":")]
        if len(others) > NAMED:
            others = [*others[: NAMED - 1], f"{len(others) - NAMED + 1} more terms"]
        text += f", adjusted for {joined(others)}" if others else ""
    informs = "every parameter of the model"
    if analysis.spec.share is not None:
        quantity = InformedQuantity(reported)
        informs = "that effect alone" if quantity.is_the_effect else f"only the {quantity.name}"
    return " ".join(filter(None, [f"{text}.", scale.caveat, f"The history may inform {informs}."]))


def _headline(reported: ReportedAnalysis) -> str:
    scale, decision, result = reported.scale, reported.decision, reported.borrowed
    centre, interval = scale.shown(result.effect)
    opening = "With borrowing," if borrows(reported.analysis) else "Nothing was borrowed, and"
    is_named = scale.name not in ("coefficient", "value")
    effect = scale.name if is_named else f"{scale.name} {scale.subject}"
    text = f"{opening} the {effect} is {centre} ({reported.interval} {interval})."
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
    header = ["", "Estimate", reported.interval, reported.probability_heading]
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
    """The one count of this part. Part 4 sets it beside the others."""
    if not borrows(reported.analysis):
        return ""
    model_data, added, units = reported.analysis.model_data, reported.n_added, reported.added_units
    if np.isnan(added):
        if not np.isfinite(gained := reported.gain_in_precision):
            return ""
        return (
            "Judged by the precision of the effect, the trial of "
            f"{amount(model_data.current.count.sum())} {'gained' if gained >= 0 else 'lost'} about "
            f"{about(abs(gained))} {reported.units}."
        )
    if added < 0.05:
        return f"The history added next to nothing: the equivalent of 0 {units}."
    text = f"The history added the equivalent of {about(added)} {units}"
    if model_data.single_arm:
        return f"{text}, in a trial that has none."
    comparable = Gain(BorrowingContext(model_data), reported.analysis.borrowing).n.item()
    return f"{text} to the trial's {amount(comparable)}."


def _saved_warnings(reported: ReportedAnalysis) -> list[str]:
    """Those of `summarize`, once each."""
    by_study = summarize(reported.borrowing)["warnings"]
    owners: dict[str, list[str]] = {}
    for study, lines in by_study.items():
        for line in filter(None, lines.splitlines()):
            owners.setdefault(line, []).append(study)
    warnings = []
    # That borrowing raises the type I error is said of every analysis, so it comes last.
    for line, studies in sorted(owners.items(), key=lambda item: "planning.simulate" in item[0]):
        clear = len(studies) == len(by_study) or any(repr(name) in line for name in studies)
        rest = [f"{len(studies) - NAMED} more"] * (len(studies) > NAMED)
        named = joined([*map(repr, studies[:NAMED]), *rest])
        warnings.append(line if clear else f"For {named}: {line}")
    if reported.analysis.aligned.repairs:
        warnings.append("The data were repaired. Part 2 lists each change.")
    return warnings
