"""What `print(model)` says of the outcome: its event, its scale, or each source's follow-up."""

from collections.abc import Mapping

import numpy as np

from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.design.design import Design

WIDTH = 16  # of Bambi's own headings


def describe_outcome(design: Design, current: Rows, studies: Mapping[str, Rows]) -> str:
    usage, response = design.usage, design.response
    if design.event is not None:
        return _entry("Event", [f"{response.name} == {design.event!r}"])
    if design.levels is not None and usage.family.categories:
        separator = " < " if usage.family.ordinal else ", "
        return _entry("Levels", [separator.join(map(str, design.levels))])
    if "censoring" in current.extra and (usage.event or usage.family.time):
        sources = [("current", current), *studies.items()]
        lines = [f"{name}: {_follow_up(rows)}" for name, rows in sources]
        end = current.y.max()
        if usage.family.baseline_hazard and any(r.y.max() > end for _, r in sources):
            lines.append(f"the history is censored at the trial's last time, {end:.4g}")
        return _entry("Follow-up", lines)
    return ""


def _follow_up(rows: Rows) -> str:
    events = np.count_nonzero(rows.extra["censoring"] <= 0)
    total, median, longest = (float(f(rows.y)) for f in (np.sum, np.median, np.max))
    return (
        f"{events} events in {len(rows)} patients; time {total:.6g} in all, "
        f"median {median:.4g}, longest {longest:.4g}"
    )


def _entry(heading: str, lines: list[str]) -> str:
    return f"{heading}: ".rjust(WIDTH) + ("\n" + " " * WIDTH).join(lines)
