"""Priors on one positive number, by their names in PyMC, evaluated with SciPy."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, pick

# From PyMC's arguments to SciPy's distribution, its shape arguments, its location and its scale.
LAWS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "HalfNormal": lambda sigma=1: (stats.halfnorm, 0, sigma),
    "HalfStudentT": lambda nu, sigma=1: (stats.t, nu, 0, sigma),
    "HalfCauchy": lambda beta: (stats.halfcauchy, 0, beta),
    "Exponential": lambda lam: (stats.expon, 0, 1 / lam),
    "Gamma": lambda alpha, beta: (stats.gamma, alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: (stats.invgamma, alpha, 0, beta),
    "LogNormal": lambda mu=0, sigma=1: (stats.lognorm, sigma, 0, np.exp(mu)),
    "Uniform": lambda lower=0, upper=1: (stats.uniform, lower, upper - lower),
    "Beta": lambda alpha, beta: (stats.beta, alpha, beta, 0, 1),
}


@dataclass(frozen=True, repr=False)
class Density:
    """The law of `factor` · X^`power`, where X has the named distribution.

    `factor` may hold one value for each trial. Points then have a first axis of trials.
    """

    name: str
    arguments: Mapping[str, float]
    factor: Any = 1.0
    power: float = 1.0

    @classmethod
    def of(cls, prior: Any) -> "Density | None":
        """A `bambi.Prior` that is in the table and has plain numbers for arguments, else None."""
        if getattr(prior, "dist", None) is not None or getattr(prior, "name", None) not in LAWS:
            return None
        try:
            arguments = {name: float(np.asarray(v).item()) for name, v in prior.args.items()}
            inspect.signature(LAWS[prior.name]).bind(**arguments)
            found = cls(prior.name, arguments)
            return found if found.support()[0] >= 0 else None
        except (TypeError, ValueError, ZeroDivisionError):
            return None

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:g}' for k, v in self.arguments.items())})"

    def __hash__(self) -> int:
        return hash(repr(self))

    def _call(self, method: str, *points: Array | float) -> Any:
        law, *arguments = LAWS[self.name](**self.arguments)
        with np.errstate(all="ignore"):
            return getattr(law, method)(*points, *arguments)

    @property
    def _halved(self) -> bool:
        return self.name == "HalfStudentT"  # which SciPy lacks

    def _base(self, values: Array) -> Array:
        """The X that gives these values."""
        factor = np.reshape(self.factor, (-1,) + (1,) * (values.ndim - 1))
        return (values / factor) ** (1 / self.power)

    def log_pdf_of_log(self, values: Array) -> Array:
        """The log-density of the logarithm, at these values."""
        base = self._base(values)
        return self._call("logpdf", base) + np.log(base * (1 + self._halved) / abs(self.power))

    def cdf(self, values: Array) -> Array:
        below = self._call("cdf", self._base(values))
        below = 2 * below - 1 if self._halved else below
        return below if self.power > 0 else 1 - below

    def _transformed(self, base: Array | float) -> Array:
        with np.errstate(divide="ignore"):
            return self.factor * np.asarray(base, dtype=float) ** self.power

    def median(self) -> Array:
        return self._transformed(self._call("ppf", 0.75 if self._halved else 0.5))

    def scale(self) -> Array:
        """Its scale parameter, such as the σ of a half-normal."""
        return self._transformed(LAWS[self.name](**self.arguments)[-1])

    def support(self) -> tuple[Array, Array]:
        low, high = self._call("support")
        ends = self._transformed(0.0 if self._halved and high > 0 else low), self._transformed(high)
        return ends if self.power > 0 else ends[::-1]

    def times(self, factor: Any) -> "Density":
        return replace(self, factor=self.factor * factor)

    def select(self, trials: Array | slice) -> "Density":
        return replace(self, factor=pick(self.factor, trials)) if np.ndim(self.factor) else self
