"""From running sums to labelled operating characteristics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.planning.stages import Protocol
from bambi_ppdcpp.planning.tally import Tally

WEIGHT_MEASURES = ("alpha", "alpha_min", "alpha_median", "alpha_max", "p_full", "p_discard")
PARAMETER_MEASURES = ("bias", "mae", "mse", "sd", "coverage", "width")
STOPPING_MEASURES = ("p_stop_success", "p_stop_futility")
SHARES = ("p_success", "coverage", *STOPPING_MEASURES)
RESERVED = ("rule", "parameter", "threshold", *WEIGHT_MEASURES, *PARAMETER_MEASURES)
# An exact result warns of failures from this probability on.
NOTABLE = 1e-4


def to_dataset(
    tallies: Mapping[str, Sequence[Tally]],
    dims: Mapping[str, list[Any]],
    protocol: Protocol,
    n_trials: int,
    exact: bool,
    fixed: Sequence[bool],
) -> xr.Dataset:
    """`fixed` says of each rule whether the user chose its weights."""
    coords: dict[str, Any] = {"rule": list(tallies), **dims}
    outer, shape = tuple(coords), tuple(map(len, coords.values()))
    flat = [tally for by_scenario in tallies.values() for tally in by_scenario]
    measures: dict[str, dict[str, Any]] = {name: {} for name in WEIGHT_MEASURES}
    if protocol.parameters:
        measures |= {name: {"parameter": list(protocol.parameters)} for name in PARAMETER_MEASURES}
    if len(protocol.thresholds):
        measures["p_success"] = {"threshold": protocol.thresholds}
    if protocol.looks:
        measures |= {name: {"look": protocol.looks} for name in STOPPING_MEASURES}
        measures["expected_n"] = {}
    variables: dict[str, Any] = {}
    for name, inner in measures.items():
        own = tuple(map(len, inner.values()))
        found = np.stack([tally.mean(name, own, exact) for tally in flat], axis=1)
        mean, mcse = found.reshape(2, *shape, *own)
        # Where all the trials agree, one more might not have. That would move the mean by this.
        if not exact and name in (*SHARES, "expected_n"):
            mcse = np.maximum(mcse, (1 if name in SHARES else mean) / n_trials)
        elif not exact and name in WEIGHT_MEASURES:
            mcse = np.maximum(mcse.T, np.where(fixed, 0, 1 / n_trials)).T
        if name == "mse":
            name, mean, mcse = "rmse", np.sqrt(mean), mcse / (2 * np.sqrt(mean))
        variables |= {name: ((*outer, *inner), mean), f"{name}_mcse": ((*outer, *inner), mcse)}
        coords |= inner
    failed = np.reshape([sum(tally.failures.values()) for tally in flat], shape)
    variables["n_failed"] = outer, np.rint(failed * n_trials if exact else failed).astype(int)
    return xr.Dataset(variables, coords)


def report_failures(tallies: Mapping[str, Sequence[Tally]], n_trials: int, exact: bool) -> str:
    lines = []
    for rule, by_scenario in tallies.items():
        reasons = dict.fromkeys(reason for tally in by_scenario for reason in tally.failures)
        masses = {why: [tally.failures.get(why, 0) for tally in by_scenario] for why in reasons}
        for why, mass in sorted(masses.items(), key=lambda item: -sum(item[1])):
            if not exact:
                lines.append(f"{rule}: {sum(mass):.0f} of {n_trials * len(mass)} trials. {why}")
            elif max(mass) >= NOTABLE:
                lines.append(f"{rule}: with a probability of up to {max(mass):.2g}. {why}")
    if lines:
        warn("Some analyses failed, and are left out of the means:\n" + "\n".join(lines))
    return "\n".join(lines)
