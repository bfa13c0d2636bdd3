"""A record of how a formula uses each of its columns.

What a column must hold depends on its role: an outcome must lie in the family's support, a grouping
factor may have new levels, and an offset must be a number. `design.read_formula` fills in these
records from the formula alone, and the rest of this package checks the data against them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from bambi_ppdcpp.families import Traits

# The statuses of `censored()`, in the order of their codes −1, 0 and 1. "none" is an event.
STATUSES = ["left", "none", "right"]


@dataclass
class ColumnUse:
    """The roles of one column in a formula. Several may hold at once."""

    name: str
    outcome: bool = False  # it appears anywhere in the response
    value: bool = False  # it is the outcome itself, untransformed
    predictor: bool = False  # it appears anywhere on the right side
    grouping: bool = False  # it is a grouping factor, as in `(1 | site)`
    group_only: bool = True  # it has no other role, so the history may add levels
    bare: bool = False  # it is written outside any function, so it cannot be a Python variable
    factor: bool = False  # it is a factor, even if it holds numbers
    category: bool = False  # Bambi must be given it with the category dtype
    numeric: bool = False  # it must hold numbers
    transformed: bool = False  # it is inside a function, so text such as "1" is read as a number
    status: bool = False  # it is the status of `censored()`
    event: bool = False  # it is the whole event argument of `Surv()`
    decides_event: bool = False  # it appears in that argument, as in `status == 2`
    weight: bool = False  # it holds the weights of `weighted()`
    amount: bool = False  # it is a count, exposure or weight, which grows as rows are aggregated
    labels: set[str] = field(default_factory=set)  # its levels that the formula names as text


@dataclass
class FormulaUsage:
    """What checking the data needs to know of the formula and the family."""

    family: Traits
    columns: dict[str, ColumnUse] = field(default_factory=dict)
    # The Python variables and functions that the formula mentions.
    namespace: dict[str, Any] = field(default_factory=dict)
    # Each term as (name, columns whose levels multiply, whether it is a grouping factor).
    terms: list[tuple[str, list[str], bool]] = field(default_factory=list)
    categorical: list[Any] = field(default_factory=list)  # Bambi's argument of that name
    binomial: tuple[str, str | int] | None = None  # successes and trials
    time: str | None = None  # the first argument of `censored()` or `Surv()`, as it is written
    event: str | None = None  # the second argument of `Surv()`, as it is written
    on_time_scale: bool = False  # the outcome of `Surv()` is a time, and not its logarithm

    def event_advice(self, name: str, codes: Iterable[Any]) -> str:
        """Advice on how to write `Surv()` for a status column that holds these codes.

        It lists the choices, since only the user knows which code is the event.
        """
        column = name if name.isidentifier() else f"`{name}`"
        if name.upper() == "CNSR":
            return f"In CDISC data CNSR is 0 for an event: write Surv({self.time}, {column} == 0)."
        codes = [int(c) if isinstance(c, float) and c.is_integer() else c for c in codes]
        choices = ", or ".join(
            f"Surv({self.time}, {column} == {code!r}) if {code!r} is an event"
            for code in sorted(codes, key=str)[:4]
        )
        return f"Say which code is the event: write {choices}. Every other code is then censored."
