"""The axes of a simulation study: its scenarios, their true values, and the labels of its rules.

A scenario is one set of arguments for the generator, such as `{"effect": 0.5, "drift": 0.2}`.
`expand_grid` forms every combination of the values that the user listed. A value may be a
distribution (a design prior), from which `draw_scenarios` takes a new value for each trial.
"""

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
from bambi_ppdcpp.estimands.estimand import Quantity
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.planning.engine.tally import RESERVED_NAMES

Scenario = Mapping[str, Any]


def expand_grid(scenarios: Mapping[str, Any]) -> tuple[dict[str, list[Any]], list[dict[str, Any]]]:
    """The coordinates of each setting that was given as a list, and every scenario of the grid.

    The scenarios are in row-major order: the last setting varies fastest.
    """
    if not isinstance(scenarios, Mapping):
        raise TypeError("`scenarios` must be a mapping, such as {'drift': [0, 0.2, 0.4]}.")
    dims = {name: list(values) for name, values in scenarios.items() if np.ndim(values)}
    for name, values in dims.items():
        if name in RESERVED_NAMES:
            raise ValueError(f"The result uses the name {name!r}. Rename that scenario setting.")
        if not values or np.ndim(values) > 1:
            raise ValueError(f"The scenario setting {name!r} must be a value or a list of values.")
    grid = [
        {**scenarios, **dict(zip(dims, combination, strict=True))}
        for combination in product(*dims.values())
    ]
    for name, values in dims.items():
        if any(map(is_distribution, values)):
            dims[name] = [_value_label(value) for value in values]
    return dims, grid


def draw_scenarios(
    scenario: Scenario, rng: np.random.Generator, trials: int
) -> list[dict[str, Any]]:
    """One scenario for each trial, with a draw in place of each distribution."""
    scenarios = [dict(scenario) for _ in range(trials)]
    for name, value in sorted(scenario.items()):
        if is_distribution(value):
            frozen = hasattr(value, "rvs")
            draws = value.rvs(trials, random_state=rng) if frozen else value.sample(trials, rng=rng)
            for trial_scenario, draw in zip(scenarios, np.ravel(draws).tolist(), strict=True):
                trial_scenario[name] = draw
    return scenarios


def is_random(scenario: Scenario) -> bool:
    return any(map(is_distribution, scenario.values()))


def is_distribution(value: Any) -> bool:
    """Whether this acts as a frozen SciPy distribution, or is one of SciPy's random variables."""
    return hasattr(value, "icdf") or (hasattr(value, "ppf") and hasattr(value, "rvs"))


def sorting_key(scenario: Scenario) -> list[tuple[float, str]]:
    """A key that orders the scenarios of a grid by their values, however the user listed them."""

    def key(value: Any) -> tuple[float, str]:
        if isinstance(value, Real):
            return float(value), ""
        if isinstance(value, str) or is_distribution(value):
            return np.inf, _value_label(value)
        return np.inf, ""

    return [key(scenario[name]) for name in sorted(scenario)]


def _value_label(value: Any) -> str:
    """A value as a coordinate of the result, such as "norm(0.5, 0.2)" for a distribution."""
    if not hasattr(value, "dist"):
        return repr(value) if hasattr(value, "rvs") else str(value)
    arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True)
class Truth:
    """The true values of the parameters, against which bias and coverage are measured."""

    given: Mapping[Any, float] | Callable[..., Mapping[Any, float]]  # `truth` of `simulate`

    def at(self, scenario: Scenario) -> dict[Quantity, Any]:
        """The true value of each parameter or estimand in one scenario."""
        by_name = self.given(**scenario) if callable(self.given) else self.given
        if not isinstance(by_name, Mapping) or not all(isinstance(k, Quantity) for k in by_name):
            raise TypeError(
                "`truth` must map the names of parameters, or estimands, to numbers, not "
                f"{by_name!r}."
            )
        return dict(by_name)

    def values(self, scenarios: Sequence[Scenario], parameters: Sequence[Quantity]) -> Array:
        """The true values as an array with shape (scenarios, parameters)."""
        rows = []
        for scenario in scenarios:
            by_name = self.at(scenario)
            if set(by_name) != set(parameters):
                raise ValueError(
                    f"`truth` names {listing(parameters)} in one scenario and {listing(by_name)} "
                    "in another. Give the same parameters in all of them."
                )
            rows.append([by_name[name] for name in parameters])
        return np.array(rows, dtype=float)


def label_rules(rules: Any) -> dict[str, Any]:
    """The `rules` of `simulate`, keyed by the labels that they have in the result."""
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
    if is_per_row(rule):  # the label leaves out the weights, which may be many
        return repr(Fixed(np.zeros(0)))
    return rule if isinstance(rule, str) else repr(as_rule(rule))


def label_warnings(rules: Any, studies: Collection[str]) -> list[str]:
    """A warning if the keys of `rules` are the studies' names, since they are read as labels."""
    if not isinstance(rules, Mapping) or len(studies) < 2 or set(map(str, rules)) != set(studies):
        return []
    if any(isinstance(rule, Mapping) for rule in rules.values()):
        return []
    return [
        f"The keys of `rules` ({listing(rules)}) are read as labels, so each rule was applied to "
        "every study. For one analysis with a rule for each study, put the mapping in a list, as "
        "in rules=[{...}]."
    ]
