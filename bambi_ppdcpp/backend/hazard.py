"""The piecewise exponential distribution in PyMC."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bambi_ppdcpp.backend.versions import LEGACY


class PiecewiseRV(SymbolicRandomVariable):
    name = "piecewise_exponential"
    extended_signature = "[rng],[size],(k),(k),(k)->[rng],()"
    _print_name = ("PiecewiseExponential", "\\operatorname{PiecewiseExponential}")

    @classmethod
    def rv_op(cls, hazard: Any, start: Any, end: Any, *, rng: Any = None, size: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(hazard, start, end, ndims_params=cls.ndims_params)
        if LEGACY:
            next_rng, total = pt.random.exponential(size=size, rng=rng).owner.outputs
        else:
            next_rng, total = pt.random.exponential(size=size, rng=rng, return_next_rng=True)
        # The event comes when the cumulative hazard reaches `total`, a unit exponential.
        whole = hazard * pt.switch(pt.isinf(end), 0, end - start)
        before = pt.cumsum(whole, axis=-1) - whole
        time = pt.clip((total[..., None] - before) / hazard, 0, end - start).sum(axis=-1)
        inputs = [rng, size, hazard, start, end]
        return cls(inputs=inputs, outputs=[next_rng, time])(*inputs)


def _cumulative_hazard(value: Any, hazard: Any, start: Any, end: Any) -> Any:
    time_in_each = pt.clip(value[..., None], start, end) - start
    return pt.sum(hazard * time_in_each, axis=-1)


class Piecewise(PositiveContinuous):
    """A time whose hazard is `hazard[..., j]` from `start[j]` up to and including `end[j]`."""

    rv_type = PiecewiseRV
    rv_op = PiecewiseRV.rv_op

    @classmethod
    def dist(cls, hazard: Any, cuts: Any, **kwargs: Any) -> Any:
        ends = np.r_[0.0, cuts], np.r_[cuts, np.inf]
        return super().dist([pt.as_tensor(values) for values in (hazard, *ends)], **kwargs)

    def support_point(rv: Any, size: Any, hazard: Any, start: Any, end: Any) -> Any:
        point = 1 / hazard.mean(axis=-1)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        time = value[..., None]
        inside = (pt.gt(time, start) | pt.eq(start, 0)) & pt.le(time, end)
        log_density = pt.log(pt.sum(hazard * inside, axis=-1))
        log_density -= _cumulative_hazard(value, hazard, start, end)
        return pt.switch(pt.ge(value, 0), log_density, -np.inf)

    def logccdf(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        return -_cumulative_hazard(value, hazard, start, end)

    def logcdf(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        # Censoring evaluates this at every row, so a time of 0 must keep NaN out of the gradient.
        started = pt.gt(value, 0)
        total = _cumulative_hazard(pt.switch(started, value, 1.0), hazard, start, end)
        return pt.switch(started, pt.log1mexp(-total), -np.inf)


@dataclass(frozen=True)
class WithCuts:
    """`Piecewise` as Bambi calls a distribution. Its only argument is then one with rows."""

    cuts: tuple[float, ...]

    def __call__(self, name: str, hazard: Any, **kwargs: Any) -> Any:
        return Piecewise(name, hazard, self.cuts, **kwargs)

    def dist(self, hazard: Any, **kwargs: Any) -> Any:
        return Piecewise.dist(hazard, self.cuts, **kwargs)
