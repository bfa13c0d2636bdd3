"""The grid of scenarios, whose values may be distributions; the true values in each; the rules."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.borrowing.methods.power_prior import Fixed
from bambi_ppdcpp.borrowing.resolve import as_rule
from bambi_ppdcpp.data.source import is_per_row
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.planning.engine.tally import RESERVED

Scenario = Mapping[str, Any]


def is_distribution(value: Any) -> bool:
    """Whether this is a frozen SciPy distribution, or one of SciPy's random variables."""
    return hasattr(value, "icdf") or (hasattr(value, "ppf") and hasattr(value, "dist"))


def is_random(scenario: Mapping[str, Any]) -> bool:
    return any(map(is_distribution, scenario.values()))


def realise(
    scenario: Mapping[str, Any], rng: np.random.Generator, trials: int
) -> list[dict[str, Any]]:
    """One scenario for each trial, with a draw in place of each distribution."""
    drawn = {}
    for name, value in sorted(scenario.items()):
        if is_distribution(value):
            frozen = hasattr(value, "rvs")
            draws = value.rvs(trials, random_state=rng) if frozen else value.sample(trials, rng=rng)
            drawn[name] = draws.tolist()
    return [{**scenario, **{k: v[trial] for k, v in drawn.items()}} for trial in range(trials)]


def expand(scenarios: Mapping[str, Any]) -> tuple[dict[str, list[Any]], list[dict[str, Any]]]:
    """The coordinates of the grid, and each of its scenarios."""
    if not isinstance(scenarios, Mapping):
        raise TypeError("`scenarios` must be a mapping, such as {'drift': [0, 0.2, 0.4]}.")
    dims = {name: list(values) for name, values in scenarios.items() if np.ndim(values)}
    for name, values in dims.items():
        if name in RESERVED:
            raise ValueError(f"The result uses the name {name!r}. Rename that scenario setting.")
        if not values or np.ndim(values) > 1:
            raise ValueError(f"The scenario setting {name!r} must be a value or a list of values.")
    grid = [{**scenarios, **dict(zip(dims, v, strict=True))} for v in product(*dims.values())]
    for name, values in dims.items():
        if any(map(is_distribution, values)):
            dims[name] = [_label(value) for value in values]
    return dims, grid


def _label(value: Any) -> str:
    if not hasattr(value, "dist"):
        return str(value)
    arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


def sorting_key(scenario: Mapping[str, Any]) -> list[tuple[float, str]]:
    """Orders the scenarios of a grid by their values, however the user listed them."""

    def key(value: Any) -> tuple[float, str]:
        if isinstance(value, Real):
            return float(value), ""
        return np.inf, _label(value) if isinstance(value, str) or is_distribution(value) else ""

    return [key(scenario[name]) for name in sorted(scenario)]


def label_rules(rules: Any) -> dict[str, Any]:
    if isinstance(rules, Mapping):
        labelled = {str(label): rule for label, rule in rules.items()}
    else:
        rules = list(rules) if isinstance(rules, list | tuple | np.ndarray) else [rules]
        labelled = {_rule_label(rule): rule for rule in rules}
    if not labelled or len(labelled) < len(rules):
        raise ValueError(
            f"`rules` must hold distinct rules, at least one, not {listing(rules)}. If they do "
            "differ, name them, as in rules={'first': ..., 'second': ...}."
        )
    return labelled


def _rule_label(rule: Any) -> str:
    if isinstance(rule, Mapping):
        return "{" + ", ".join(f"{study}: {_rule_label(v)}" for study, v in rule.items()) + "}"
    if is_per_row(rule):
        return repr(Fixed(np.zeros(0)))
    return rule if isinstance(rule, str) else repr(as_rule(rule))


def label_notes(rules: Any, studies: Collection[str]) -> list[str]:
    """A mapping by study that is passed as `rules` itself would be read as labels."""
    if not isinstance(rules, Mapping) or len(studies) < 2 or set(map(str, rules)) != set(studies):
        return []
    if any(isinstance(rule, Mapping) for rule in rules.values()):
        return []
    return [
        f"The keys of `rules` ({listing(rules)}) are read as labels, so each rule was applied to "
        "every study. For one analysis with a rule for each study, put the mapping in a list, as "
        "in rules=[{...}]."
    ]


@dataclass(frozen=True)
class Truth:
    given: Mapping[str, float] | Callable[..., Mapping[str, float]]

    def at(self, scenario: Scenario) -> dict[str, Any]:
        found = self.given(**scenario) if callable(self.given) else self.given
        if not isinstance(found, Mapping):
            raise TypeError(f"`truth` must map the names of parameters to numbers, not {found!r}.")
        return dict(found)

    def values(self, scenarios: Sequence[Scenario], parameters: Sequence[str]) -> Array:
        """An array with shape (scenarios, parameters)."""
        rows = []
        for scenario in scenarios:
            found = self.at(scenario)
            if set(found) != set(parameters):
                raise ValueError(
                    f"`truth` names {listing(parameters)} in one scenario and {listing(found)} in "
                    "another. Give the same parameters in all of them."
                )
            rows.append([found[name] for name in parameters])
        return np.array(rows, dtype=float)
