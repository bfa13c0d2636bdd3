"""Initial priors and hyperpriors, in a form that NumPy and SciPy can evaluate."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.linear import RowSpace, sum_squares
from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials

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
class ScalarPrior:
    """The law of `factor` · X^`power`, where X has the named distribution.

    `factor` may hold one value for each trial. Points then have a first axis of trials.
    """

    name: str
    arguments: Mapping[str, float]
    factor: Any = 1.0
    power: float = 1.0

    @classmethod
    def of(cls, prior: Any) -> "ScalarPrior | None":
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

    def times(self, factor: Any) -> "ScalarPrior":
        return replace(self, factor=self.factor * factor)

    def select(self, trials: Array | slice) -> "ScalarPrior":
        return (
            replace(self, factor=select_trials(self.factor, trials))
            if np.ndim(self.factor)
            else self
        )


LOGISTIC = 0  # in place of the degrees of freedom


@dataclass(frozen=True)
class CoefficientPrior:
    """Independent Student-t or logistic priors on the coefficients of the centred design.

    Infinite `nu` makes a prior normal, and an infinite `scale` makes it flat. `nu` has shape
    (p,) and the others (trials, p). The intercept, if there is one, comes first.
    """

    loc: Array
    scale: Array
    nu: Array
    centre: Array  # what Bambi subtracts from each column; zero for the intercept

    @classmethod
    def around_zero(cls, scale: Array) -> "CoefficientPrior":
        zeros = np.zeros((1, scale.shape[-1]))
        return cls(zeros, scale, zeros[0] + np.inf, zeros)

    @property
    def size(self) -> int:
        return len(self.nu)

    @property
    def flat(self) -> Array:
        return np.isinf(self.scale[0])

    @property
    def proper(self) -> bool:
        return not self.flat.any()

    @property
    def normal(self) -> bool:
        return bool(np.isinf(self.nu).all())

    def select(self, trials: Array | slice) -> "CoefficientPrior":
        loc, scale, centre = (select_trials(v, trials) for v in (self.loc, self.scale, self.centre))
        return replace(self, loc=loc, scale=scale, centre=centre)

    def __add__(self, more: "CoefficientPrior") -> "CoefficientPrior":
        return CoefficientPrior(
            concat_rows([self.loc, more.loc]),
            concat_rows([self.scale, more.scale]),
            np.concatenate([self.nu, more.nu]),
            concat_rows([self.centre, more.centre]),
        )

    def natural(self, theta: Array) -> Array:
        return theta

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The slope of the log-density, which is −c (θ − loc), and c in place of its curvature."""
        z = np.abs(theta - self.loc) / self.scale + 1e-9
        nu = np.where(self.nu == LOGISTIC, np.inf, self.nu)
        pull = np.where(self.nu == LOGISTIC, np.tanh(z / 2) / z, (1 + 1 / nu) / (1 + z**2 / nu))
        precision = pull / self.scale**2
        return -precision * (theta - self.loc), precision

    def logpdf(self, theta: Array) -> Array:
        """The log-density of draws with shape (trials, draws, p)."""
        z = (theta - self.loc[:, None]) / self.scale[:, None]
        normal = np.isinf(self.nu)
        total = -sum_squares(z if normal.all() else z[..., normal]) / 2
        total -= np.log(self.scale[:, ~self.flat]).sum(axis=-1, keepdims=True)
        total -= np.sum(normal & ~self.flat) * np.log(2 * np.pi) / 2
        for j in np.flatnonzero(~normal):
            size, nu = np.abs(z[..., j]), self.nu[j]
            if nu == LOGISTIC:
                total -= size + 2 * np.log1p(np.exp(-size))
            else:
                total -= (nu + 1) / 2 * np.log1p(size**2 / nu)
                total -= np.log(nu) / 2 + special.betaln(0.5, nu / 2)
        return total

    def uncentre(self, theta: Array) -> Array:
        """Draws (trials, draws, p) as coefficients of the design as the user wrote it."""
        beta = theta.copy()
        beta[..., :1] -= theta @ self.centre[..., None]
        return beta


@dataclass(frozen=True)
class PositivePrior:
    """The prior on a positive shape, whose log is the free parameter. None is flat on that log."""

    density: ScalarPrior | None
    size = 1

    @property
    def proper(self) -> bool:
        return self.density is not None

    def select(self, trials: Array | slice) -> "PositivePrior":
        return self if self.density is None else PositivePrior(self.density.select(trials))

    def natural(self, free: Array) -> Array:
        return np.exp(np.clip(free, -40, 40))

    def logpdf(self, free: Array) -> Array:
        if self.density is None:
            return np.zeros(free.shape[:-1])
        return np.maximum(self.density.log_pdf_of_log(np.exp(free[..., 0].clip(-300, 300))), -1e100)

    def derivatives(self, free: Array) -> tuple[Array, Array]:
        step = 1e-3
        less, at, more = self.logpdf((free + step * np.arange(-1, 2))[..., None]).T[..., None]
        return (more - less) / (2 * step), (2 * at - more - less) / step**2


@dataclass(frozen=True)
class FixedShape:
    """For a family with no shape, or with its shape held at a known value."""

    values: tuple[float, ...] = ()
    size = 0
    proper = True

    def select(self, trials: Array | slice) -> "FixedShape":
        return self

    def natural(self, free: Array) -> Array:
        return np.broadcast_to(self.values, (*free.shape[:-1], len(self.values)))

    def logpdf(self, free: Array) -> Array:
        return np.zeros(free.shape[:-1])

    def derivatives(self, free: Array) -> tuple[Array, Array]:
        return free, free


ShapePrior = PositivePrior | FixedShape | CoefficientPrior
# The paper's 1/σ² on σ².
REFERENCE_SIGMA = PositivePrior(None)


def null_space_root(flat: Array, X: Array, used: Array, scale: Array) -> Array:
    """The root R of a precision RᵀR on what neither the `used` rows nor a prior can see.

    Controls alone say nothing of a treatment effect with a flat prior. Pinning such a direction
    makes the posterior proper, and changes no prediction at a comparable row.
    """
    p = X.shape[-1]
    if not flat.any():
        return np.zeros((1, p, p))
    design = concat_rows([X, np.diag(~flat)[None] * scale[:, None, :]])
    null = RowSpace.of(design, concat_rows([used, np.ones((1, p))]), scale).null * scale[..., None]
    return null.mT
