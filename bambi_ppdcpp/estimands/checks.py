"""Check that a model can give an estimand, and match the estimand's names with the model's.

An estimand is written before there is a model, so its column, its levels and its scale can be
checked only when the two meet. Names and levels are matched as the columns of a data frame are,
regardless of case and of how a number is written.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.data.levels import choose_key
from bambi_ppdcpp.data.source import matches
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.families.traits import PROPORTION
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.model_spec import ModelSpec


def find_predictor(name: str, design: Design) -> str:
    """The formula's name for the predictor that the user means by `name`."""
    uses = design.usage.columns
    predictors = [
        column for column in design.current if uses[column].predictor and not uses[column].amount
    ]
    if len(candidates := matches(name, design.current[predictors])) == 1:
        return str(candidates[0])
    if not predictors:
        remedy = "The formula has none. Add the treatment to it."
    elif any(uses[str(column)].predictor for column in matches(name, design.current)):
        remedy = f"It is an offset, and an exposure is always 1. Choose from {listing(predictors)}."
    else:
        remedy = f"Choose from {listing(predictors, 15)}, or add it to the formula."
    raise ValueError(
        f"The estimand names the column {name!r}, which is not a predictor of the model. {remedy}"
    )


def observed_values(column: str, design: Design) -> list[Any]:
    """A predictor's distinct values, in order. In a single-arm trial the history supplies some."""
    values = design.basis[column]
    if cells.is_text(values):
        return values.cat.categories.tolist()
    return np.unique(values).tolist()


def find_levels(column: str, levels: Sequence[Any] | None, design: Design) -> tuple[Any, Any]:
    """The reference level and the other level, as the model's data hold them."""
    known = observed_values(column, design)
    if levels is None:
        if len(known) != 2:
            raise ValueError(
                f"Column {column!r} has {len(known)} values ({listing(known)}), so the estimand "
                "must say which two to compare. Give the reference first, as in "
                f"Estimand({column!r}, levels={(known[0], known[-1])!r})."
            )
        return known[0], known[1]
    reference, other = (find_value(column, level, design) for level in levels)
    if len(known) == 2 and {reference, other} - set(known):  # numbers that are codes of two arms
        raise _unknown_level(column, other if reference in known else reference, known)
    if reference == other:
        raise ValueError(
            f"The estimand compares the level {reference!r} of {column!r} with itself. Give two "
            f"of {listing(known, 10)} as `levels`."
        )
    return reference, other


def find_value(column: str, value: Any, design: Design) -> Any:
    """One of a factor's levels, or any number if the predictor is numeric."""
    values, use = design.basis[column], design.usage.columns[column]
    known = observed_values(column, design)
    key = choose_key([values.cat.categories]) if cells.is_text(values) else cells.level_key
    spelling = {key(level): level for level in known}
    if key(cells.trim(value)) in spelling:
        return spelling[key(cells.trim(value))]
    number = cells.as_number(value)
    if cells.is_text(values) or use.factor or use.grouping or number is None:
        raise _unknown_level(column, value, known)
    return number


def _unknown_level(column: str, value: Any, known: Sequence[Any]) -> ValueError:
    return ValueError(
        f"The estimand sets {column!r} to {value!r}, which is not one of its levels. Choose from "
        f"{listing(known, 10)}."
    )


def check_family(of: str, scale: str, design: Design, spec: ModelSpec) -> None:
    """Refuse a summary or a scale that the outcome's family does not have."""
    traits = spec.traits
    if traits.categories or not spec.ordered:
        raise ValueError(
            f"An outcome of the {traits.prose} family has no single mean for an estimand to "
            "compare. Name a coefficient, or use the model's `predict`."
        )
    if of == "mean" and traits.baseline_hazard:
        raise ValueError(
            f"The {traits.prose} family gives no mean time, which would depend on the hazard after "
            "the end of follow-up. Use of='rmst' or of='survival', with a `time`."
        )
    if of != "mean" and not is_time_to_event(design):
        raise ValueError(
            f"of={of!r} needs a time to an event, but the model is of {design.response.name} in "
            f"the {traits.prose} family. Use of='mean'. Or write the response as Surv(time, "
            "event), with no logarithm, in a family such as 'piecewise_exponential' or 'weibull'."
        )
    if scale == "odds_ratio" and not is_probability(of, design):
        raise ValueError(
            f"scale='odds_ratio' compares probabilities, and of={of!r} is not one in the "
            f"{traits.prose} family. Use scale='difference' or scale='ratio'."
        )


def is_time_to_event(design: Design) -> bool:
    """Whether the outcome is a time, and not its logarithm or a censored measurement."""
    usage = design.usage
    if usage.event is not None:  # the response is `Surv()`
        return usage.on_time_scale and not usage.family.support.whole
    return usage.family.time or (usage.family.positive and usage.time is not None)


def is_probability(of: str, design: Design) -> bool:
    """Whether the summary of each arm lies between 0 and 1."""
    traits = design.usage.family
    return of == "survival" or traits.binary or traits.support == PROPORTION


def offset_is_exposure(spec: ModelSpec) -> bool:
    """Whether any offset is the log of the exposure over which events were counted."""
    return spec.link == "log" and spec.traits.support.whole and not spec.traits.binary
