"""Which columns of a user's own trials are arms, each of which a look takes a share of."""

from collections import defaultdict

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.pilot import FEW, Pilot
from bambi_ppdcpp.planning.stages import Protocol


def find_arms(pilot: Pilot, protocol: Protocol) -> tuple[str, ...]:
    """The columns of few values that lie behind a named coefficient, or that no study varies."""
    inputs, aligned, design = pilot.model.inputs, pilot.model.aligned, pilot.design
    if "censoring" in inputs.current.extra or inputs.current.size.max() > 1 or inputs.deaths.any():
        raise ValueError(
            "A look at censored times or at totals is not a share of the rows. Give the generator "
            "an argument `look=1`, and return what is known at that fraction."
        )
    named = {name.partition("[")[0] for name in _names(protocol)}
    columns: set[str] = set()
    for term in design.regressions[0].common:
        if term.name.partition("[")[0] in named:
            for part in term.parts:
                columns.update(part.call.basis if part.call else [part.name])
    for name in design.current:
        constant = all(source.frame[name].nunique() == 1 for source in aligned.studies.values())
        if constant and design.usage.columns[name].predictor:
            columns.add(name)
    spelt = (str(aligned.current.found[name]) for name in sorted(columns))
    return tuple(name for name in spelt if pilot.batch.current.frame[name].nunique() <= FEW)


def _names(protocol: Protocol) -> list[str]:
    """The parameters that the protocol names, or that its functions read."""
    names = list(protocol.parameters)
    read: dict[str, Array] = defaultdict(lambda: np.full((1, 2), 0.5))
    for criterion in protocol.criteria:
        if isinstance(criterion.var_name, str):
            names.append(criterion.var_name)
        else:
            with np.errstate(all="ignore"):
                criterion.var_name(read)
    return [*names, *read]
