"""A model with two coefficients, in terms of its two arms' linear predictors, a and b."""

from dataclasses import dataclass, replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.planning.naming import Names
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.spec import Spec


@dataclass(frozen=True)
class Arms:
    family: Family
    initial: CoefficientPrior
    X: Array  # (a, b) = X · coefficients
    names: Names

    @classmethod
    def of(cls, spec: Spec, X: Array, names: Names) -> "Arms | None":
        """None for another number of coefficients, or a link whose bounds are not smooth."""
        assert spec.family is not None and spec.prior is not None
        if X.shape != (2, 2) or np.linalg.matrix_rank(X) < 2 or spec.family.bounded:
            return None
        return cls(spec.family, spec.prior, X, names)

    @property
    def _centred(self) -> Array:
        return self.X - self.initial.centre

    def link(self, risk: Array) -> Array:
        return LINKS[self.family.link].link(risk)

    def coefficients(self, a: Array, b: Array) -> Array:
        return np.stack([a, b], axis=-1) @ np.linalg.inv(self.X).T

    def direction(self, name: str) -> tuple[int, int, float] | None:
        """A coefficient as scale · (u·a + v·b), if u and v can be among −1, 0 and 1."""
        row = np.linalg.inv(self.X)[self.names.column(name)]
        scale = float(np.abs(row).max())
        u, v = np.rint(row / scale)
        return (int(u), int(v), scale) if np.allclose(row / scale, [u, v], 0, 1e-12) else None

    def step(self, observations: float) -> float:
        """Half the smallest SD that a linear predictor can have."""
        most = self.family.information(np.linspace(-3, 3, 61), np.zeros(0), np.ones(1)).max()
        precision = np.sum((np.linalg.inv(self._centred).T / self.initial.scale) ** 2, axis=1).max()
        return min(0.5 / float(np.sqrt(observations * most + precision)), 0.25)

    def log_likelihood(self, events: Array, others: Array, eta: Array) -> Array:
        """For totals of any shape, with one more axis for `eta`."""
        totals = {"successes": events[..., None], "failures": others[..., None]}
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.family.row_terms(eta, np.zeros(0), totals), nan=-1e300)

    def prior(self, a: Array, b: Array) -> Array:
        """The initial prior on a lattice, up to a constant."""
        theta = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1) @ np.linalg.inv(self._centred).T
        height = self.initial.logpdf(theta.reshape(1, -1, 2)).reshape(len(a), len(b))
        height = height - height.max()
        return np.exp(height) * (height > -200)

    @property
    def reach(self) -> float:
        """How far from 0 a proper initial prior lets the controls' linear predictor go."""
        prior = self.initial
        sds = np.where((prior.nu > 0) & (prior.nu < 30), 1e4, 20)
        far = np.abs(prior.loc[0]) + np.where(prior.flat, 0, sds * prior.scale[0])
        return float(np.abs(self._centred[0]) @ far)

    def control_prior(self, a: Array) -> Array:
        """The density of `a` under a proper initial prior: a convolution of its two factors."""
        prior, row = self.initial, self._centred[0]
        narrow, wide = np.argsort(np.abs(row) * prior.scale[0])
        t = np.linspace(-9, 9, 181)

        def density(j: int, values: Array) -> Array:
            own = replace(prior, **{name: v[..., [j]] for name, v in vars(prior).items()})
            return np.exp(own.logpdf(values.reshape(1, -1, 1))).reshape(values.shape)

        points = prior.loc[0, narrow] + prior.scale[0, narrow] * np.sinh(t)
        mass = density(narrow, points) * np.cosh(t)
        other = (a[:, None] - row[narrow] * points) / row[wide]
        return density(wide, other) @ (mass / mass.sum()) / abs(row[wide])
