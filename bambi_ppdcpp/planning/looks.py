"""Which columns of a user's own trials are arms, each of which a look takes a share of."""

from collections import defaultdict

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.batches import Stack
from bambi_ppdcpp.planning.interim import arm_columns, few_valued, has_few_rows
from bambi_ppdcpp.planning.pilot import Pilot
from bambi_ppdcpp.planning.stages import Protocol

NO_SHARE = (
    "A look at censored times or at totals is not a share of the rows. Give the generator an "
    "argument `look=1`, and return what is known at that fraction."
)
# With few rows of totals, the first ones must hold a look's share of the exposure to within this.
TOLERANCE = 0.1


def find_arms(pilot: Pilot, protocol: Protocol) -> tuple[str, ...]:
    """The columns of few values that lie behind a named coefficient, or that no study varies."""
    inputs, aligned = pilot.model.inputs, pilot.model.aligned
    if "censoring" in inputs.current.extra or inputs.current.size.max() > 1 or inputs.deaths.any():
        raise ValueError(NO_SHARE)
    studies = [source.frame for source in aligned.studies.values()]
    constant = (k for k in few_valued(pilot.design) if all(s[k].nunique() == 1 for s in studies))
    arms = sorted({*arm_columns(pilot.design, _names(protocol)), *constant})
    _check_totals(pilot, arms, protocol.looks)
    return tuple(str(aligned.current.found[name]) for name in arms)


def _check_totals(pilot: Pilot, arms: list[str], looks: list[float]) -> None:
    """Refuse an arm that is one row, or a few totals of which no first ones make a look's share."""
    current, source = pilot.model.inputs.current, pilot.model.aligned.current
    owner = pilot.batch.current.owner[: len(source.kept)][source.kept]
    keys = [source.frame[name] for name in arms]
    arm = pd.Series(owner).groupby(keys or 0 * owner, observed=True).ngroup().to_numpy()
    in_trial = np.unique(np.c_[owner, arm], axis=0, return_inverse=True)[1].ravel()
    if np.bincount(in_trial).max() == 1:
        raise ValueError(NO_SHARE)
    counts = pilot.design.usage.family.count
    amount = current.weight[0] * np.exp(current.offset[0] * counts)
    if np.all(amount == 1) or not has_few_rows(amount, in_trial):
        return
    rows = Stack(pd.DataFrame({"arm": arm, "amount": amount}), np.bincount(owner))
    for look in looks:
        seen = rows.first(look, ["arm"]).frame.groupby("arm")["amount"].sum()
        if np.abs(seen / np.bincount(arm, amount) - look).max() > TOLERANCE + 1e-9:
            raise ValueError(NO_SHARE)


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
