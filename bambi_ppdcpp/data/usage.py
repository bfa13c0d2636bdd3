"""How a formula uses its columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from bambi_ppdcpp.families import Traits

STATUSES = ["left", "none", "right"]


@dataclass
class ColumnUse:
    name: str
    outcome: bool = False  # in the response
    value: bool = False  # the outcome itself, untransformed
    predictor: bool = False
    grouping: bool = False  # a grouping factor
    group_only: bool = True  # only ever a grouping factor, which may have new levels
    bare: bool = False  # written outside any function, so it cannot be a Python variable
    factor: bool = False  # declared a factor, whatever it holds
    category: bool = False  # Bambi must be given the category dtype
    numeric: bool = False  # must be numbers
    transformed: bool = False  # inside a function, so plain numbers in text are numbers
    status: bool = False  # the status of `censored()`
    event: bool = False  # the event of `Surv()`, as it stands
    decides_event: bool = False  # anywhere in the event of `Surv()`
    weight: bool = False  # the weights of `weighted()`
    amount: bool = False  # a count, exposure or weight, which grows when rows are aggregated
    labels: set[str] = field(default_factory=set)  # levels that the formula spells out


@dataclass
class FormulaUsage:
    """What the data layer needs to know of the formula and the family."""

    family: Traits
    columns: dict[str, ColumnUse] = field(default_factory=dict)
    namespace: dict[str, Any] = field(default_factory=dict)  # the user's names that it mentions
    # Each term as (name, columns whose levels multiply, whether it is a grouping factor).
    terms: list[tuple[str, list[str], bool]] = field(default_factory=list)
    categorical: list[Any] = field(default_factory=list)  # Bambi's argument of that name
    binomial: tuple[str, str | int] | None = None  # successes and trials
    time: str | None = None  # the first argument of `censored()` or `Surv()`, as it is written
    event: str | None = None  # the second argument of `Surv()`, as it is written
    timed: bool = False  # the outcome of `Surv()` is a time, and not its logarithm

    def event_advice(self, name: str, codes: Iterable[Any]) -> str:
        """How to write the response. Only the user knows which code of a status is the event."""
        column = name if name.isidentifier() else f"`{name}`"
        if name.upper() == "CNSR":
            return f"In CDISC data CNSR is 0 for an event: write Surv({self.time}, {column} == 0)."
        codes = [int(c) if isinstance(c, float) and c.is_integer() else c for c in codes]
        choices = ", or ".join(
            f"Surv({self.time}, {column} == {code!r}) if {code!r} is an event"
            for code in sorted(codes, key=str)[:4]
        )
        return f"Say which code is the event: write {choices}. Every other code is then censored."
