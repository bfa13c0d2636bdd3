"""Give the data of a ready generator the column names and the labels that the user's data have.

A ready generator draws the columns `y` and `treatment`, or `time` and `event`, with codes of 0
and 1. A real history has its own names, such as `p(responders, n) ~ arm`, and its own labels, such
as "placebo". The generator has no covariates, so each column of the formula can have only one role,
and `infer_columns` reads that role from the formula. The labels come from the history.

A factor that is made here is ordered with the control first. So the treatment's coefficient is
always the treated arm against the controls, whichever label comes first in the alphabet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.source import CURRENT, matches, plain
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.design.functions import formula_texts
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.settings import Settings

CONTROL, TREATED = "control", "treated"  # the labels of the arms, if nothing else names them


class Column(NamedTuple):
    """One of the user's columns, in terms of the generator's."""

    source: str  # the generator's column
    labels: Any = None  # an array of what to write for 0 and for 1, or None to copy the values


@dataclass(frozen=True, eq=False)
class ColumnNames:
    """The user's columns by name, which are added to those that the generator draws."""

    columns: Mapping[str, Column] = field(default_factory=dict)

    def table(self, drawn: Mapping[str, Any]) -> dict[str, Any]:
        """A generator's arrays, together with the user's columns."""
        table = dict(drawn)
        for name, (source, labels) in self.columns.items():
            values = drawn[source]
            if labels is not None:
                values = labels.take(values.ravel()).reshape(values.shape)
            table[name] = values
        return table

    def frame(self, drawn: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self.table({str(name): drawn[name].to_numpy() for name in drawn}))

    def arm_of(self, name: str, level: Any) -> int | None:
        """0 if this level of a column is the controls', 1 if it is the treated arm's; else None."""
        source, labels = self.columns.get(name, Column(name))
        keys = [cells.level_key(label) for label in ((0, 1) if labels is None else labels)]
        is_arm = source == "treatment" and cells.level_key(level) in keys
        return keys.index(cells.level_key(level)) if is_arm else None


def infer_columns(
    drawn: Sequence[str],
    settings: Settings,
    history: Mapping[str, pd.DataFrame],
    quantities: Sequence[Any],
) -> ColumnNames:
    """Match each column of the formula with one of those that the generator has `drawn`.

    `quantities` are what the criteria and `truth` name, which may show the treated arm's label.
    """
    usage, frames = settings.usage, list(history.values())
    uses = [use for use in usage.columns.values() if _is_column(use, usage, drawn, frames)]
    roles = {use.name: _role(use, usage, drawn) for use in uses}
    columns = {}
    for use in uses:
        role = roles[use.name]
        rivals = [name for name in roles if roles[name] == role]
        if len(rivals) > 1 and role != "exposure":
            raise ValueError(
                f"A ready generator draws only {listing(drawn)}, so it cannot supply all of "
                f"{listing(rivals, 10)} in the formula. For covariates, use `planning.like` or "
                "write a generator of your own."
            )
        observed = _historical_column(use.name, frames)
        if role == "exposure":  # every patient has one unit of it
            is_log = any(term == f"offset({use.name})" for term, _, _ in usage.terms)
            columns[use.name] = Column("treatment", np.full(2, 0.0 if is_log else 1.0))
        elif role == "treatment":
            columns[use.name] = Column(role, _arm_labels(use, observed, quantities))
        elif role == "event" or (role == "y" and "trials" in drawn):
            labels = _event_labels(use, plain(use.name) == role, observed, settings, history)
            columns[use.name] = Column(role, labels)
        elif role in drawn:
            columns[use.name] = Column(role)
    return ColumnNames(columns)


def _is_column(
    use: ColumnUse, usage: FormulaUsage, drawn: Sequence[str], frames: Sequence[pd.DataFrame]
) -> bool:
    """Whether a name in the formula means a column, and not a Python variable."""
    in_data = use.name in drawn or any(use.name in frame for frame in frames)
    is_binomial = use.name in (usage.binomial or ())  # a script often has an `n` of its own
    return use.bare or use.name not in usage.namespace or in_data or is_binomial


def _role(use: ColumnUse, usage: FormulaUsage, drawn: Sequence[str]) -> str:
    """The generator's column that this one stands for, or "exposure"."""
    is_survival = "time" in drawn
    if plain(use.name) in drawn:
        return plain(use.name)
    if use.predictor and use.amount:
        return "time" if is_survival else "exposure"
    if use.predictor:
        return "treatment"
    if usage.binomial and use.name == usage.binomial[1]:
        return "trials"
    if use.weight:
        return "weight"  # no generator has one, so the model will say that it is missing
    if use.status or use.decides_event or (is_survival and usage.family.support.whole):
        return "event"
    return drawn[0]


def _historical_column(name: str, frames: Sequence[pd.DataFrame]) -> list[pd.Series]:
    """The cleaned column, in each study that has it."""
    keys = [(frame, matches(name, frame)) for frame in frames]
    return [cells.read_column(frame[key[0]])[0] for frame, key in keys if len(key) == 1]


def _distinct(values: Any) -> dict[Any, Any]:
    """The first spelling of each distinct level, under its key."""
    distinct: dict[Any, Any] = {}
    for value in values:
        distinct.setdefault(cells.level_key(value), value)
    return distinct


def _arm_labels(use: ColumnUse, observed: list[pd.Series], quantities: Sequence[Any]) -> Any:
    """What the column holds for a control and for a treated patient, or None for 0 and 1."""
    in_history = _distinct(value for column in observed for value in column.dropna().unique())
    is_numeric = not any(isinstance(key, str) for key in in_history)
    if is_numeric and plain(use.name) == "treatment" and not use.labels:
        return None
    named = _named_levels(use, quantities)
    if set(in_history) <= {0, 1} and set(named) <= {0, 1} and not use.labels:
        return None

    # A history of controls shows their label. If it has both arms, something must order them.
    declared = [column.cat for column in observed if cells.is_text(column)]
    ordered = _distinct(v for factor in declared if factor.ordered for v in factor.categories)
    if len(in_history) == 1:
        (control,) = in_history
    elif not in_history and len(named) == 1:  # a coefficient's name shows the treated arm alone
        control = CONTROL
    else:
        compared = named if len(named) == 2 else {}
        order = [key for key in (*ordered, *compared) if key in in_history or not in_history]
        if len(in_history) > 2 or not order:
            raise _unknown_arms(use.name, list(in_history.values()))
        control = order[0]
    # The treated arm's label is the first of these sources that leaves one choice.
    categories = _distinct(value for factor in declared for value in factor.categories)
    sources = in_history, named, _distinct(use.labels), categories
    choices = ([v for key, v in source.items() if key != control] for source in sources)
    treated = next((choice[0] for choice in choices if len(choice) == 1), None)
    control_label = (named | in_history).get(control, control)
    if not isinstance(control, str) and not isinstance(treated, str):
        return np.array([control, control + 1 if treated is None else treated])
    if treated is None and control == TREATED:
        raise _unknown_arms(use.name, [control_label])
    labels = [str(control_label), TREATED if treated is None else str(treated)]
    return pd.Categorical(labels, labels, ordered=True)


def _named_levels(use: ColumnUse, quantities: Sequence[Any]) -> dict[Any, Any]:
    """The levels that an estimand compares, or else one that a name such as "arm[drug]" has."""
    for quantity in quantities:
        is_about_column = isinstance(quantity, Estimand) and plain(quantity.column) == plain(
            use.name
        )
        if is_about_column and quantity.levels is not None:
            return _distinct(quantity.levels)
    prefix = f"{use.name}["
    names = [name for name in quantities if isinstance(name, str) and name.startswith(prefix)]
    return _distinct(name.removeprefix(prefix).removesuffix("]") for name in names[:1])


def _unknown_arms(name: str, levels: list[Any]) -> ValueError:
    if not levels:
        return ValueError(
            f"A ready generator learns which level of {name!r} is the control from `historical`, "
            "which has no such column. Give a history that has it, or write the column plainly in "
            "the formula."
        )
    return ValueError(
        f"Column {name!r} in the historical data holds {listing(levels)}, and a ready generator "
        "needs to know which is the control and which the treatment. Keep the rows of those two "
        f"arms, and declare them with the control first: data[{name!r}] = "
        f"pd.Categorical(data[{name!r}], [control, treated], ordered=True)."
    )


def _event_labels(
    use: ColumnUse,
    has_generator_name: bool,
    observed: list[pd.Series],
    settings: Settings,
    history: Mapping[str, pd.DataFrame],
) -> Any:
    """What the column holds for no event and for an event, or None for 0 and 1.

    For text, or a response such as `Surv(AVAL, CNSR == 0)`, the formula is tried on each value.
    """
    if use.status:
        return pd.Categorical(["right", "none"])
    values = [value for column in observed for value in column.dropna().unique()]
    is_numeric = None not in map(cells.as_number, values) and not use.labels
    if is_numeric and (has_generator_name or use.value or use.event):
        return None
    remedy = "Recode it as 1 for an event and 0 for none, and name it plainly in the formula."
    if not observed:
        raise ValueError(
            f"A ready generator learns the codes of column {use.name!r} from `historical`, which "
            f"has no such column. Give a history that has it. Or else: {remedy}"
        )
    design = _response_design(settings, history)
    column = design.current[use.name]
    if cells.is_text(column):
        candidates: Any = pd.Categorical(column.cat.categories, dtype=column.dtype)
    else:
        candidates = pd.unique(np.r_[column, 0, 1, 2])
    trial = design.current.iloc[np.zeros(len(candidates), dtype=int)].reset_index(drop=True)
    rows = design.rows(trial.assign(**{use.name: candidates}), CURRENT)
    is_event = (rows.censoring == 0 if use.decides_event else rows.y > 0)[0]
    if is_event.all() or not is_event.any():
        raise ValueError(
            f"Column {use.name!r} in the historical data holds only {listing(column.unique())}, "
            f"so a ready generator cannot tell how to write both outcomes. {remedy}"
        )
    return candidates.take([int(np.argmin(is_event)), int(np.argmax(is_event))])


def _response_design(settings: Settings, history: Mapping[str, pd.DataFrame]) -> Any:
    """The design of a model that has the formula's response alone, built on the history."""
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel

    response = formula_texts(settings.formula)[0].partition("~")[0]
    family = "exponential" if settings.usage.event else "bernoulli"
    alone = Settings.of(
        f"{response} ~ 1", family=family, dropna=True, extra_namespace=settings.usage.namespace
    )
    names = [name for name, use in settings.usage.columns.items() if use.outcome]
    studies = [
        frame.rename(columns={key: name for name in names for key in matches(name, frame)})
        for frame in history.values()
    ]
    return TwoSourceModel(alone, pd.concat(studies, ignore_index=True), studies).design
