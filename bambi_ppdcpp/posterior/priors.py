"""Initial priors and hyperpriors, in a form that NumPy and SciPy can evaluate.

The initial prior π₀ is the model's prior before any borrowing. It is the product of a
`CoefficientPrior` on the regression coefficients and a `ShapePrior` on the family's other
parameters. The latter is a `PositivePrior` for σ or a shape, a `FixedShape` if there is nothing to
estimate, or another `CoefficientPrior` for the log hazards of a piecewise exponential.

Optimisation and sampling work on unconstrained parameters, such as log σ. All three classes give
`logpdf` and `derivatives` on that scale, and `natural` transforms back from it.

`ScalarPrior` is the distribution of one non-negative quantity. It serves for σ or a shape, and for
hyperparameters such as the SD between studies or a random α.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from bambi_ppdcpp.arrays.linear import RowSpace, sum_squares
from bambi_ppdcpp.arrays.rows import Array, concat_rows, select_trials

# The distributions that a `ScalarPrior` can have, by PyMC's name. Each function takes PyMC's
# arguments, and returns SciPy's distribution followed by its shape arguments, location and scale.
SCIPY_DISTRIBUTIONS: dict[str, Callable[..., tuple[Any, ...]]] = {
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
# The value of `CoefficientPrior.nu` that marks a logistic prior.
LOGISTIC = 0


@dataclass(frozen=True, repr=False)
class ScalarPrior:
    """The distribution of `factor` · X^`power`, where X has the named distribution.

    The power lets a prior on a precision serve for an SD. `factor` may hold one value for each
    trial, and the points at which the methods evaluate it then have a first axis of trials.
    """

    name: str
    arguments: Mapping[str, float]
    factor: Any = 1.0
    power: float = 1.0

    @classmethod
    def of(cls, prior: Any) -> "ScalarPrior | None":
        """Convert a `bambi.Prior`. None unless it is known, non-negative, and has plain numbers."""
        if (
            getattr(prior, "dist", None) is not None
            or getattr(prior, "name", None) not in SCIPY_DISTRIBUTIONS
        ):
            return None
        try:
            arguments = {name: float(np.asarray(v).item()) for name, v in prior.args.items()}
            inspect.signature(SCIPY_DISTRIBUTIONS[prior.name]).bind(**arguments)
            converted = cls(prior.name, arguments)
            return converted if converted.support()[0] >= 0 else None
        except (TypeError, ValueError, ZeroDivisionError):
            return None

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:g}' for k, v in self.arguments.items())})"

    def __hash__(self) -> int:
        return hash(repr(self))

    def _scipy(self, method: str, *points: Array | float) -> Any:
        """Call a method of SciPy's distribution of X."""
        distribution, *arguments = SCIPY_DISTRIBUTIONS[self.name](**self.arguments)
        with np.errstate(all="ignore"):
            return getattr(distribution, method)(*points, *arguments)

    @property
    def _folded(self) -> bool:
        """SciPy has no half-Student-t, so that one is derived by folding its Student's t."""
        return self.name == "HalfStudentT"

    def _untransformed(self, values: Array) -> Array:
        """The X at which factor · X^power equals `values`."""
        factor = np.reshape(self.factor, (-1,) + (1,) * (values.ndim - 1))
        return (values / factor) ** (1 / self.power)

    def log_pdf_of_log(self, values: Array) -> Array:
        """The log-density of the quantity's logarithm, where the quantity equals `values`.

        By a change of variables, that density is f(x) · x / |power|.
        """
        x = self._untransformed(values)
        if not self._folded:
            return self._scipy("logpdf", x) + np.log(x / abs(self.power))
        # This is Bambi's default for σ, so it is written out: SciPy's takes ten times as long.
        nu, z = self.arguments["nu"], x / self.arguments.get("sigma", 1)
        constant = np.log(2 / abs(self.power) / np.sqrt(nu)) - special.betaln(0.5, nu / 2)
        return constant + np.log(z) - (nu + 1) / 2 * np.log1p(z**2 / nu)

    def cdf(self, values: Array) -> Array:
        probability = self._scipy("cdf", self._untransformed(values))
        if self._folded:
            probability = 2 * probability - 1
        return probability if self.power > 0 else 1 - probability

    def _transformed(self, x: Array | float) -> Array:
        with np.errstate(divide="ignore"):
            return self.factor * np.asarray(x, dtype=float) ** self.power

    def median(self) -> Array:
        return self._transformed(self._scipy("ppf", 0.75 if self._folded else 0.5))

    def scale(self) -> Array:
        """The scale parameter, such as the σ of a half-normal, in the units of the quantity."""
        return self._transformed(SCIPY_DISTRIBUTIONS[self.name](**self.arguments)[-1])

    def support(self) -> tuple[Array, Array]:
        low, high = self._scipy("support")
        if self._folded and high > 0:
            low = 0.0
        ends = self._transformed(low), self._transformed(high)
        return ends if self.power > 0 else ends[::-1]

    def times(self, factor: Any) -> "ScalarPrior":
        return replace(self, factor=self.factor * factor)

    def select(self, trials: Array | slice) -> "ScalarPrior":
        if not np.ndim(self.factor):
            return self
        return replace(self, factor=select_trials(self.factor, trials))


@dataclass(frozen=True)
class CoefficientPrior:
    """Independent normal, Student-t, logistic or flat priors on p regression coefficients.

    As in Bambi, the priors apply after the predictors are centred, which changes the meaning of the
    intercept only. The intercept, if there is one, comes first.
    """

    loc: Array  # (trials, p)
    scale: Array  # (trials, p); infinite for a flat prior
    nu: Array  # (p,): the degrees of freedom; infinite for a normal prior, or else `LOGISTIC`
    centre: Array  # (trials, p): what Bambi subtracts from each column; zero for the intercept

    @classmethod
    def around_zero(cls, scale: Array) -> "CoefficientPrior":
        """Normal(0, scale²) priors, with no centring."""
        zeros = np.zeros((1, scale.shape[-1]))
        return cls(zeros, scale, zeros[0] + np.inf, zeros)

    @property
    def size(self) -> int:
        return len(self.nu)

    @property
    def flat(self) -> Array:
        """Which coefficients have a flat prior: (p,)."""
        return np.isinf(self.scale[0])

    @property
    def proper(self) -> bool:
        return not self.flat.any()

    @property
    def normal(self) -> bool:
        """Whether every prior is normal or flat."""
        return bool(np.isinf(self.nu).all())

    def select(self, trials: Array | slice) -> "CoefficientPrior":
        loc, scale, centre = (select_trials(v, trials) for v in (self.loc, self.scale, self.centre))
        return replace(self, loc=loc, scale=scale, centre=centre)

    def __add__(self, more: "CoefficientPrior") -> "CoefficientPrior":
        """The joint prior of these coefficients followed by `more`."""
        return CoefficientPrior(
            concat_rows([self.loc, more.loc]),
            concat_rows([self.scale, more.scale]),
            np.concatenate([self.nu, more.nu]),
            concat_rows([self.centre, more.centre]),
        )

    def natural(self, theta: Array) -> Array:
        return theta

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient of the log-density at θ, (trials, p), and a precision c for each term.

        The gradient is −c (θ − loc). For a normal prior, c is minus the second derivative. For the
        others it is the weight of iteratively reweighted least squares, which stays positive in
        the tails, where the curvature itself vanishes or changes sign.
        """
        z = np.abs(theta - self.loc) / self.scale + 1e-9
        is_logistic = self.nu == LOGISTIC
        nu = np.where(is_logistic, np.inf, self.nu)
        weight = np.where(is_logistic, np.tanh(z / 2) / z, (1 + 1 / nu) / (1 + z**2 / nu))
        precision = weight / self.scale**2
        return -precision * (theta - self.loc), precision

    def logpdf(self, theta: Array) -> Array:
        """The joint log-density of draws (trials, draws, p). A flat prior contributes 0."""
        z = theta - self.loc[:, None]
        z /= self.scale[:, None]
        normal = np.isinf(self.nu)
        total = -sum_squares(z if normal.all() else z[..., normal]) / 2
        total -= np.log(self.scale[:, ~self.flat]).sum(axis=-1, keepdims=True)
        total -= np.sum(normal & ~self.flat) * np.log(2 * np.pi) / 2
        for j in np.flatnonzero(~normal):
            distance, nu = np.abs(z[..., j]), self.nu[j]
            if nu == LOGISTIC:
                total -= distance + 2 * np.log1p(np.exp(-distance))
            else:
                total -= (nu + 1) / 2 * np.log1p(distance**2 / nu)
                total -= np.log(nu) / 2 + special.betaln(0.5, nu / 2)
        return total

    def uncentre(self, theta: Array) -> Array:
        """Convert draws (trials, draws, p) to the uncentred design: β₀ = θ₀ − Σⱼ θⱼ centreⱼ."""
        beta = theta.copy(order="K")
        beta[..., :1] -= theta @ self.centre[..., None]
        return beta


@dataclass(frozen=True)
class PositivePrior:
    """The prior on one positive parameter, such as σ. Its unconstrained form is its log."""

    density: ScalarPrior | None  # None for a flat prior on the log
    size = 1

    @property
    def proper(self) -> bool:
        return self.density is not None

    def select(self, trials: Array | slice) -> "PositivePrior":
        return self if self.density is None else PositivePrior(self.density.select(trials))

    def natural(self, unconstrained: Array) -> Array:
        return np.exp(np.clip(unconstrained, -40, 40))

    def logpdf(self, unconstrained: Array) -> Array:
        if self.density is None:
            return np.zeros(unconstrained.shape[:-1])
        value = np.exp(unconstrained[..., 0].clip(-300, 300))
        return np.maximum(self.density.log_pdf_of_log(value), -1e100)

    def derivatives(self, unconstrained: Array) -> tuple[Array, Array]:
        """The gradient and minus the second derivative, each (trials, 1), by finite differences."""
        step = 1e-3
        points = unconstrained + step * np.arange(-1, 2)
        down, middle, up = self.logpdf(points[..., None]).T[..., None]
        return (up - down) / (2 * step), (2 * middle - up - down) / step**2


@dataclass(frozen=True)
class FixedShape:
    """For a family with no shape, or with its shape held at a known value."""

    values: tuple[float, ...] = ()
    size = 0
    proper = True

    def select(self, trials: Array | slice) -> "FixedShape":
        return self

    def natural(self, unconstrained: Array) -> Array:
        return np.broadcast_to(self.values, (*unconstrained.shape[:-1], len(self.values)))

    def logpdf(self, unconstrained: Array) -> Array:
        return np.zeros(unconstrained.shape[:-1])

    def derivatives(self, unconstrained: Array) -> tuple[Array, Array]:
        return unconstrained, unconstrained  # both empty


ShapePrior = PositivePrior | FixedShape | CoefficientPrior
# The reference prior of the PPD-CPP paper, p(σ²) ∝ 1/σ², which is flat on log σ.
REFERENCE_SIGMA = PositivePrior(None)


def null_space_root(flat: Array, X: Array, used: Array, scale: Array) -> Array:
    """R such that RᵀR is the precision of a normal prior on the unidentified directions of β.

    A direction is unidentified if it lies in the null space of the `used` rows of X and involves
    only coefficients whose prior is `flat`. For example, controls alone say nothing about a
    treatment effect. A normal prior on such directions makes the posterior proper, and changes no
    prediction at a comparable row. It is standard normal once the columns are divided by `scale`.
    """
    p = X.shape[-1]
    if not flat.any():
        return np.zeros((1, p, p))
    # A proper prior identifies its coefficient, just as one more row of data would.
    prior_rows = np.diag(~flat)[None] * scale[:, None, :]
    weight = concat_rows([used, np.ones((1, p))])
    space = RowSpace.of(concat_rows([X, prior_rows]), weight, scale)
    return (space.null * scale[..., None]).mT
