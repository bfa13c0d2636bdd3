"""The outcomes that a real trial's patients would have, if they were like its history's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows, join, stack
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.data.checks import current_space
from bambi_ppdcpp.families import Family
from bambi_ppdcpp.posterior.likeliest import likeliest
from bambi_ppdcpp.posterior.spec import Part, Spec


@dataclass(frozen=True)
class Population:
    """Each current row has the linear predictor `eta` + effect · `treated` + drift."""

    family: Family
    eta: Array
    treated: Array
    shape: Array
    size: Array
    standard_error: float  # of the mean linear predictor of the comparable current rows
    observations: float  # in those rows

    @classmethod
    def of(cls, inputs: Inputs, column: int) -> "Population":
        spec, current, studies = inputs.spec, inputs.current, list(inputs.studies.values())
        assert spec.family is not None
        weight = join([rows.weight for rows in studies])
        used = np.flatnonzero(weight[0])
        past, weight = stack(studies).take(used), weight[:, used]

        # Take from each column that the history cannot see what the others there already give.
        now, before = (_with_level(spec, rows.X[0]) for rows in (current, past))
        first = now.shape[1] - current.X.shape[-1]
        order = sorted(range(now.shape[1]), key=lambda own: own == column + first)
        seen: list[int] = []
        for own in order:
            if current_space(before[:, [*seen, own]]).rank > len(seen):
                seen.append(own)
        unseen = [own for own in order if own not in seen]
        alike = np.linalg.lstsq(before[:, seen], before[:, unseen])[0]
        now[:, unseen] -= now[:, seen] @ alike
        now = now[:, first:]

        informed = sorted(own - first for own in seen if own >= first)
        coefficients, current_shape = _fit(spec, current, np.ones((1, 1)))
        current_eta = current.X[0] @ coefficients
        narrow = replace(past, X=past.X[..., informed])
        coefficients[informed], shape = _fit(spec, narrow, weight)
        if spec.family.baseline:  # where the history saw no event, the current hazard stands in
            shift = np.mean(current_eta - now @ coefficients)
            shape = np.where(spec.family.level(past)[0] > 1e-6, shape, current_shape + shift)
        elif len(past) <= len(informed) + 1 or spec.known_sigma:
            shape = current_shape
        coefficients[column] = 0
        eta = now @ coefficients + current.offset[0]

        among = inputs.comparable[0] | (not inputs.comparable.any())
        scalar_shape = shape[:1] if len(shape) else np.zeros(0)
        each = spec.family.information(eta, scalar_shape, np.mean(current.censoring == 0))
        error = 1 / np.sqrt(np.sum(each * current.size[0] * among))
        size = current.size[0]
        return cls(spec.family, eta, now[:, column], shape, size, error, np.sum(size * among))

    def drifts(self) -> list[float]:
        """A grid on which the worst type I error of any rule should lie, within the family's range.

        Some rules let go of the history at a few standard errors, and some only at an SD of the
        patients. So it takes steps of one standard error, and then ratios, out to 1.5 SDs.
        """
        steps = [0.0, 1, 2, 3]
        while steps[-1] < max(7, 1.5 * np.sqrt(self.observations)):
            steps.append(steps[-1] * 4 / 3)
        outward = [float(f"{step * self.standard_error:.2g}") for step in steps]
        drifts = np.unique([*outward, *(-drift for drift in outward[1:])])
        return [drift for drift in drifts.tolist() if self._possible(self.eta + drift)]

    def _possible(self, eta: Array) -> bool:
        return not self.family.bounded or 0 < eta.min() <= eta.max() < self.family.highest_mean

    def draw(self, effect: float, drift: float, uniform: Array) -> Array:
        """The outcomes at these quantiles, (trials, rows)."""
        eta = self.eta + effect * self.treated + drift
        if not self._possible(eta):
            raise ValueError(
                f"effect={effect:g} with drift={drift:g} gives some rows a mean that the family "
                f"cannot have under the {self.family.link} link. Choose smaller values."
            )
        parameters = self.family.parameters(eta[None, None], self.shape[None, None])
        if np.any(self.size != 1):
            return stats.binom.ppf(uniform, self.size, parameters["p"][0])
        return self.family.sample(parameters, uniform[None])[0]


def _with_level(spec: Spec, X: Array) -> Array:
    return np.column_stack([np.ones((len(X), int(spec.implicit_intercept))), X])


def _fit(spec: Spec, rows: Rows, weight: Array) -> tuple[Array, Array]:
    """The coefficients and the shape that make these rows likeliest."""
    assert spec.family is not None
    if spec.linear:
        root = np.sqrt(weight[0] * rows.weight[0])
        X, y = rows.X[0] * root[:, None], (rows.y - rows.offset)[0] * root
        coefficients, _, rank, _ = np.linalg.lstsq(X, y)
        variance = np.sum((y - X @ coefficients) ** 2) / np.mean(root**2) / max(len(y) - rank, 1)
        return coefficients, np.array([spec.sigma(False) or np.sqrt(variance)])
    parts = [Part(rows, weight, False)]
    if spec.family.discrete and np.mean(rows.y / rows.size) in (0, spec.family.highest_mean):
        # No finite fit exists, so half an observation of the other kind is added.
        other = replace(rows, y=1 - rows.y.clip(max=1), size=np.ones_like(rows.size))
        parts.append(Part(other, np.full((1, 1), 0.5 / len(rows)), False))
    fit = likeliest(spec, parts)
    coefficients, free = fit.target.split(fit.theta)
    return coefficients[0].copy(), np.array(fit.target.shape_prior.natural(free)[0])
