"""The true values of parameters: the user's, or a ready generator's effect where that is one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.planning.scenarios import Scenario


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
