"""One interface to the two supported generations of Bambi, PyMC and ArviZ.

Python 3.11 gets Bambi 0.17 and PyMC 5, whose results are `arviz.InferenceData`. Later Pythons get
Bambi 0.21 and PyMC 6, whose results are `xarray.DataTree`, and in which several attributes of a
model were renamed. The rest of the package reaches both through the functions here.
"""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import arviz as az
import bambi as bmb
import xarray as xr
from bambi.transformations import transformations_namespace

# True for the older generation: Bambi 0.17, PyMC 5 and ArviZ 0.x.
LEGACY = az.__version__.startswith("0.")

# What `fit` returns: `arviz.InferenceData` or `xarray.DataTree`.
Result = Any

# What Bambi lets a formula call, beside formulae's own functions.
FUNCTIONS = transformations_namespace


def components(model: bmb.Model) -> dict[str, Any]:
    """Every parameter of the likelihood."""
    return model.components if LEGACY else model.parameters


def regressions(model: bmb.Model) -> dict[str, Any]:
    """The parameters that have a formula, starting with the mean."""
    return model.distributional_components if LEGACY else model.conditional_parameters


def constants(model: bmb.Model) -> dict[str, Any]:
    """The parameters that have no formula."""
    return model.constant_components if LEGACY else model.marginal_parameters


def parent(model: bmb.Model) -> Any:
    """The parameter that the main formula models, which is usually the mean."""
    return components(model)[model.family.likelihood.parent]


def response(model: bmb.Model) -> Any:
    """Bambi's term for the left side of the formula."""
    return model.response_component.term if LEGACY else model.response_term


def label(term: Any) -> str:
    """The name of a term or a parameter in PyMC and in results."""
    return term.alias or term.name


def per_row_labels(model: bmb.Model) -> list[str]:
    """The names of the parameters that have a formula, and so a value for each row."""
    return [label(component) for component in regressions(model).values()]


def get_group(result: Result, name: str) -> xr.Dataset | None:
    """One group of a result, such as "posterior", or None if there is no such group."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    return getattr(result, name, None) if hasattr(result, "groups") else None


def set_group(result: Result, name: str, data: xr.Dataset) -> None:
    """Add a group to a result, or replace it, in place."""
    if isinstance(result, xr.DataTree):
        result[name] = xr.DataTree(data)
    elif name in result.groups():
        setattr(result, name, data)
    else:
        result.add_groups({name: data})


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    if LEGACY:
        return az.InferenceData(**groups)
    return xr.DataTree(children={name: xr.DataTree(data) for name, data in groups.items()})


def stamped(data: xr.Dataset) -> xr.Dataset:
    """A copy of a group with the attributes that Bambi gives to its groups."""
    return data.assign_attrs(modeling_interface="bambi", modeling_interface_version=bmb.__version__)


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Silence PyMC's log and deprecation warnings in internal runs, which a user cannot act on."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        logger.setLevel(level)
