"""From running sums to labelled operating characteristics."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.planning.tally import Tally

WEIGHT_MEASURES = ("alpha", "alpha_min", "alpha_median", "alpha_max", "p_full", "p_discard")
PARAMETER_MEASURES = ("bias", "mae", "mse", "sd", "coverage", "width")


def to_dataset(
    tallies: Mapping[str, Sequence[Tally]],
    dims: Mapping[str, list[Any]],
    parameters: list[str],
    thresholds: Array,
) -> xr.Dataset:
    coords: dict[str, Any] = {"rule": list(tallies), **dims}
    outer, shape = tuple(coords), tuple(map(len, coords.values()))
    flat = [tally for by_scenario in tallies.values() for tally in by_scenario]
    measures: dict[str, dict[str, Any]] = {name: {} for name in WEIGHT_MEASURES}
    if parameters:
        measures |= {name: {"parameter": parameters} for name in PARAMETER_MEASURES}
    if len(thresholds):
        measures["p_success"] = {"threshold": thresholds}
    variables: dict[str, Any] = {}
    for name, inner in measures.items():
        own = tuple(map(len, inner.values()))
        mean, mcse = np.stack([t.mean(name, own) for t in flat], axis=1).reshape(2, *shape, *own)
        if name == "mse":
            name, mean, mcse = "rmse", np.sqrt(mean), mcse / (2 * np.sqrt(mean))
        variables |= {name: ((*outer, *inner), mean), f"{name}_mcse": ((*outer, *inner), mcse)}
        coords |= inner
    variables["n_failed"] = outer, np.reshape([tally.failures.total() for tally in flat], shape)
    return xr.Dataset(variables, coords)


def report_failures(tallies: Mapping[str, Sequence[Tally]], total: int) -> str:
    lines = []
    for rule, by_scenario in tallies.items():
        reasons = sum((tally.failures for tally in by_scenario), Counter[str]())
        lines += [
            f"{rule}: {count} of {total} trials. {why}" for why, count in reasons.most_common()
        ]
    if lines:
        warn("Some analyses failed, and are left out of the means:\n" + "\n".join(lines))
    return "\n".join(lines)
