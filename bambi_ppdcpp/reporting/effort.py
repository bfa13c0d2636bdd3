"""How many trials a report can simulate. It is judged by the work, so a page never varies."""

from typing import NamedTuple

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import find_patterns, stack

# A unit of work is one row in a plain fit, and takes about 20 microseconds.
BUDGET, LIMIT = 4e5, 4e6
MOST_TRIALS, FEWEST_TRIALS = 2000, 100


class Effort(NamedTuple):
    """Drifts are in standard errors of the controls' mean. Positive ones favour the effect."""

    null_drifts: tuple[float, ...]
    power_drifts: tuple[float, ...]
    further: tuple[float, ...]  # tried in turn, while the worst may still lie ahead
    n_trials: int = 0  # 0 if even the fewest would take minutes

    @property
    def scenarios(self) -> int:
        return len(self.null_drifts) + len(self.power_drifts)


FINE = Effort((-4, -2, -1, 0, 1, 2, 3, 4, 6), (-4, -2, -1, 0, 1, 2, 3, 4, 6), (8, 11, 15, 20, 30))
COARSE = Effort((0, 1.5, 3, 5), (-2, 0), (9, 15, 30))


def effort(analysis: Analysis) -> Effort:
    work = _work(analysis)
    for n_trials, budget in [(MOST_TRIALS, BUDGET / 2), (MOST_TRIALS // 4, BUDGET)]:
        if work * _outcomes(analysis) * FINE.scenarios <= budget:
            return FINE._replace(n_trials=n_trials)
    if (n_trials := int(BUDGET / work / FINE.scenarios / 100) * 100) >= 400:
        return FINE._replace(n_trials=min(n_trials, MOST_TRIALS))
    if work * FEWEST_TRIALS * COARSE.scenarios > LIMIT:
        return COARSE
    return COARSE._replace(
        n_trials=max(FEWEST_TRIALS, int(1.5 * BUDGET / work / COARSE.scenarios / 100) * 100)
    )


def _work(analysis: Analysis) -> float:
    """Of one trial, analysed with borrowing and without."""
    inputs, spec = analysis.inputs, analysis.spec
    assert spec.family is not None
    rows = stack([inputs.current, *inputs.studies.values()])
    fits = analysis.method.cost(len(inputs.studies))
    if spec.linear:  # rows are reduced to their sufficient statistics
        by_row = any(np.size(own.alpha) > 1 for own in analysis.borrowing.weights.values())
        return len(rows) / (8 if by_row else 100) + fits * (1 if spec.exact and fits < 3 else 20)
    distinct = len(find_patterns(rows, with_outcome=not spec.family.pools_outcomes(rows)).rows)
    return len(rows) / 20 + fits * (distinct + 20) * spec.traits.cost


def _outcomes(analysis: Analysis) -> float:
    """Roughly how many distinct trials there are, since equal ones are analysed once."""
    current = analysis.inputs.current
    if not analysis.spec.traits.binary:
        return np.inf
    sizes = find_patterns(current, with_outcome=False).total(current.size)[0]
    return float(np.prod(1 + 2 * np.sqrt(sizes[:20])))
