"""Turn the user's `borrow` argument into a `Method`.

`borrow` may be a name such as "ppdcpp", a number, one number for each historical row, a rule, a
method, or a mapping from each study to one of these. All but a method become a `PerStudy` power
prior, which has one rule for each study.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.base import Method, Rule, Wrapper, as_weight_rule
from bambi_ppdcpp.borrowing.methods.power_prior import Fixed, PerStudy
from bambi_ppdcpp.borrowing.methods.ppdcpp import PPDCPP
from bambi_ppdcpp.data.source import Source, is_per_row, row_values, split_rows
from bambi_ppdcpp.messages import listing

SHORTHANDS: dict[str, Rule] = {
    "ppdcpp": PPDCPP(),
    "ppdcpp-pw": PPDCPP(pointwise=True),
    "ppdcpp-thm-lik": PPDCPP(statistic="lik", estimator="thm"),
    "ppdcpp-thm-obs": PPDCPP(statistic="obs", estimator="thm"),
    "ppdcpp-sim-lik": PPDCPP(statistic="lik", estimator="sim"),
    "ppdcpp-sim-obs": PPDCPP(statistic="obs", estimator="sim"),
    "ppdcpp-pw-lik": PPDCPP(pointwise=True, statistic="lik"),
    "ppdcpp-pw-obs": PPDCPP(pointwise=True, statistic="obs"),
    "none": Fixed(0.0),
    "pool": Fixed(1.0),
}


def resolve(borrow: Any, studies: Mapping[str, Source]) -> Method:
    """The method that `borrow` stands for, checked against the historical `studies`."""
    if isinstance(borrow, Wrapper):
        return borrow.around(resolve(borrow.rule, studies))
    if isinstance(borrow, Method):
        return borrow
    rules = _by_study(borrow, studies)
    methods = [rule for rule in rules.values() if isinstance(rule, Method)]
    if not methods:
        return PerStudy({name: as_weight_rule(rule) for name, rule in rules.items()})
    if any(rule is not methods[0] for rule in rules.values()):
        raise ValueError(
            f"{type(methods[0]).__name__} takes one historical study, or all of them together, so "
            "it cannot be one study's entry in `borrow`. Pass it as `borrow` itself."
        )
    return resolve(methods[0], studies)


def _by_study(borrow: Any, studies: Mapping[str, Source]) -> dict[str, Any]:
    """Each study's rule, by the study's name."""
    if isinstance(borrow, Mapping):
        given = {str(name): value for name, value in borrow.items()}
        if set(given) != set(studies):
            raise ValueError(
                f"`borrow` names the studies {listing(given)}, but `historical` holds "
                f"{listing(studies)}. Give exactly one entry for each study."
            )
        return {name: _for_study(given[name], source) for name, source in studies.items()}
    row_weights = split_rows(borrow, studies, "borrow") if is_per_row(borrow) else {}
    return {
        name: _for_study(row_weights.get(name, borrow), source) for name, source in studies.items()
    }


def _for_study(borrow: Any, source: Source) -> Rule | Method:
    return Fixed(_row_weights(borrow, source)) if is_per_row(borrow) else as_rule(borrow)


def as_rule(borrow: Any) -> Rule | Method:
    """Turn a name or a number into a rule. A rule or a method is returned as it is."""
    if isinstance(borrow, str):
        if borrow not in SHORTHANDS:
            raise ValueError(
                f"Unknown borrow={borrow!r}. Choose one of {listing(SHORTHANDS, 20)}, or pass a "
                "number in [0, 1], one number per historical row, or a rule such as PPDCPP()."
            )
        return SHORTHANDS[borrow]
    if isinstance(borrow, np.ndarray) and borrow.ndim == 0:
        borrow = borrow.item()
    if isinstance(borrow, Real) and not isinstance(borrow, bool):
        if not 0 <= float(borrow) <= 1:
            raise ValueError(f"borrow={borrow!r} is outside [0, 1]. Give a weight from 0 to 1.")
        return Fixed(float(borrow))
    if isinstance(borrow, type):
        raise TypeError(f"`borrow` is a class. Pass an instance, as in {borrow.__name__}(...).")
    if isinstance(borrow, Rule | Method):
        return borrow
    raise TypeError(
        "`borrow` must be a name such as 'ppdcpp' or 'none', a number, one number per historical "
        f"row, a mapping by study, or an object with a `weigh` method, not {borrow!r}."
    )


def _row_weights(borrow: Any, source: Source) -> Array:
    """One α for each row of `source` that the analysis keeps, checked to lie in [0, 1]."""
    weights = row_values(borrow, source, "borrow")
    outside = ~((weights >= 0) & (weights <= 1))
    if outside.any():
        raise ValueError(
            f"`borrow` has weights that are missing or outside [0, 1] for {source.label}: "
            f"{listing(weights[outside])}. Give every row a weight from 0 to 1."
        )
    return weights
