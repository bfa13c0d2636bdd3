"""The model's likelihood at any rows, as a PyTensor graph."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from bambi.backend.utils import get_distribution_from_likelihood, get_linkinv
from bambi.families.univariate import BinomialBaseFamily, Cumulative, Weibull
from pytensor.graph.replace import graph_replace

from bambi_ppdcpp.arrays.rows import Rows, concat_rows, stack
from bambi_ppdcpp.backend.read_design import centre, coefficient_terms, design_key
from bambi_ppdcpp.backend.versions import constants, label, parent, regressions, response
from bambi_ppdcpp.posterior.gaussian import reduce_gaussian
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows

Tensor = Any
# The effects of groups that only the history has are named after their term, with this ending.
HISTORICAL = "_historical"
# Each study's shift of the linear predictor, and its dimension.
DRIFT, STUDY = "drift", "study"


def historical_dim(factor: str) -> str:
    return f"{factor}__historical_dim"


@dataclass(frozen=True)
class Likelihood:
    """Builds log-densities of one trial's rows from the model's parameters."""

    model: bmb.Model
    spec: ModelSpec
    variable: Callable[[str], Tensor]  # by its name in PyMC
    coords: Mapping[Any, Any]  # holds the labels of the historical groups that have effects
    centred: bool  # the intercept is PyMC's, at the mean of the predictors, and not a result's

    def weighted_sum(self, parts: Sequence[WeightedRows], drifts: bool = False) -> Tensor:
        """Σ weight · log f, over parts that are all current or all historical.

        Rows of weight 0 stay out of the graph, since 0 · −∞ is NaN.
        """
        weight = concat_rows([part.weight for part in parts])[0]
        used = np.flatnonzero(weight)
        if not len(used):
            return pt.zeros(())
        if self.spec.linear:
            return self._from_sufficient(parts, drifts)
        rows = stack([part.rows for part in parts])
        if drifts:
            study = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
            rows = rows.with_extra(**{STUDY: study[None]})
        return pt.sum(weight[used] * self.pointwise(rows.take(used), parts[0].historical))

    def _from_sufficient(self, parts: Sequence[WeightedRows], drifts: bool) -> Tensor:
        """The same sum at a cost that does not grow with the rows."""
        beta, means = self.coefficients(parent(self.model)), self._centre(parent(self.model))
        if drifts:
            beta = pt.concatenate([beta, self.variable(DRIFT)])
            means = np.pad(means, (0, len(parts)))
        data = reduce_gaussian(self.spec, parts, np.eye(len(parts)) if drifts else None)
        R, count = data.R[0], float(data.count[0])
        square = pt.sum(pt.sqr(R[:, -1] - pt.dot(R[:, :-1] - R[:, :1] * means, beta)))
        constant = -count * np.log(2 * np.pi) / 2 - float(data.log_sigma[0])
        if self.spec.known_sigma is not None:
            return constant - square / 2
        sigma = self.variable(label(constants(self.model)["sigma"]))
        return constant - count * pt.log(sigma) - 0.5 * square / pt.sqr(sigma)

    def pointwise(self, rows: Rows, historical: bool) -> Tensor:
        """Each row's log-density, without any weight."""
        if "censoring" not in rows.extra:
            return self._log_density(rows, historical, 0)
        status = rows.extra["censoring"][0]
        pieces = [
            self._log_density(rows.take(np.flatnonzero(status == code)), historical, code)
            for code in np.unique(status)
        ]
        return pt.concatenate(pieces)[np.argsort(np.argsort(status, kind="stable"))]

    def _log_density(self, rows: Rows, historical: bool, censoring: int) -> Tensor:
        arguments, y = self.arguments(rows, historical), rows.y[0]
        if censoring > 0 and self.model.family.likelihood.dist is None:
            # PyMC's survival functions for these two underflow far in the tail.
            if self.model.family.name == "weibull":
                return -((y / arguments["beta"]) ** arguments["alpha"])
            if self.model.family.name == "exponential":
                return -y * arguments["lam"]
        # `pm.logp` clones the random variables under a derived distribution, and the clones
        # are then redrawn at every call. So it sees placeholders, which are swapped afterwards.
        placeholders = {name: value.type() for name, value in arguments.items()}
        distribution = make_distribution(self.model, placeholders)
        if censoring:
            lower, upper = (None, y) if censoring > 0 else (y, None)
            distribution = pm.Censored.dist(distribution, lower=lower, upper=upper)
        swap = {placeholders[name]: value for name, value in arguments.items()}
        return graph_replace(
            pm.logp(distribution, y.astype(distribution.dtype)), swap, strict=False
        )

    def arguments(self, rows: Rows, historical: bool) -> dict[str, Tensor]:
        """The arguments of the response's PyMC distribution, through the family's own hooks."""
        family, observed = self.model.family, rows.y[0]
        if isinstance(family, BinomialBaseFamily):
            observed = np.column_stack([observed, rows.extra.get("trials", rows.size)[0]])
            observed = observed.astype(np.int64)
        values: dict[str, Any] = {"observed": observed}
        for name, component in constants(self.model).items():
            fixed = isinstance(component.prior, int | float)
            values[name] = component.prior if fixed else self.variable(label(component))
        if self.spec.known_sigma is not None:
            values["sigma"] = self.spec.sigma(historical)
        for name, component in regressions(self.model).items():
            eta = self._linear_predictor(component, rows)
            if component.is_parent and hasattr(family, "transform_backend_eta"):
                eta = family.transform_backend_eta(eta, values)
            values[name] = get_linkinv(family.link[name], bmb.PyMCModel.INVLINKS)(eta)
        if hasattr(family, "transform_backend_kwargs"):
            values = family.transform_backend_kwargs(values)
        del values["observed"]
        for name, unbounded in (("lower", -np.inf), ("upper", np.inf)):
            if name in rows.extra and np.any(rows.extra[name] != unbounded):
                values[f"truncation {name}"] = rows.extra[name][0]
        return {
            name: pt.as_tensor(np.float64(value) if isinstance(value, int | float) else value)
            for name, value in values.items()
        }

    def _centre(self, component: Any) -> Any:
        return centre(self.model, component) * self.centred

    def _response_shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in response(self.model).coords.values())

    def coefficients(self, component: Any) -> Tensor:
        ndim = 1 + len(self._response_shape())
        values = (self.variable(label(term)) for term in coefficient_terms(component))
        return pt.concatenate([value if value.ndim == ndim else value[None] for value in values])

    def _linear_predictor(self, component: Any, rows: Rows) -> Tensor:
        key, shape = design_key(component), self._response_shape()
        pad = (..., *[None] * len(shape))
        X = rows.X if component.is_parent else rows.extra[key]
        offset = rows.offset if component.is_parent else rows.extra[f"offset {key}"]
        eta = pt.as_tensor(offset[0][pad] + np.zeros(shape))
        if component.is_parent and STUDY in rows.extra:
            eta += self.variable(DRIFT)[rows.extra[STUDY][0]]
        if X.shape[-1]:
            eta += pt.dot(X[0] - self._centre(component), self.coefficients(component))
        for term in component.group_specific_terms.values():
            effects, index = self.variable(label(term)), rows.extra[f"group {term.name}"][0]
            if index.max() >= len(term.groups):
                factor = term.term.factor.name
                labels = pd.Index(np.asarray(self.coords[historical_dim(factor)]))
                place = labels.get_indexer(self.model.design.new_groups[factor])
                index = np.r_[np.arange(len(term.groups)), len(term.groups) + place][index]
                effects = pt.concatenate([effects, self.variable(label(term) + HISTORICAL)])
            slope = rows.extra[f"slope {term.name}"][0]
            eta += pt.sum(effects[index].reshape((*slope.shape, *shape)) * slope[pad], axis=1)
        return eta


def make_distribution(model: bmb.Model, arguments: Mapping[str, Tensor]) -> Tensor:
    """The response's distribution, from what `Likelihood.arguments` gives."""
    arguments = dict(arguments)
    bounds = {name: arguments.pop(f"truncation {name}", None) for name in ("lower", "upper")}
    maker = get_distribution_from_likelihood(model.family.likelihood)
    if hasattr(maker, "dist"):
        distribution = maker.dist(**arguments)
    else:  # a custom family's function, which can only make a named variable
        with pm.Model(model=None):
            distribution = maker("outcome", **arguments)
    if all(bound is None for bound in bounds.values()):
        return distribution
    return pm.Truncated.dist(distribution, **bounds)


def check_assumptions(model: bmb.Model, backend: Any) -> None:
    """What `Likelihood` takes for granted of Bambi. A change in either would be silent."""
    hooks = hasattr(Weibull, "transform_backend_kwargs") and hasattr(
        Cumulative, "transform_backend_eta"
    )
    free, centred = {variable.name for variable in backend.model.free_RVs}, True
    for name, component in regressions(model).items():
        if (means := centre(model, component)).any():
            # Bambi takes the intercept of a result back from the centre with this matrix.
            built = backend.distributional_components[name]
            X = getattr(built, "design_matrix_without_intercept", None)
            centred &= (
                label(component.intercept_term) in free
                and X is not None
                and np.allclose(X.mean(axis=0), means[1:])
            )
    if not (hooks and centred):
        raise RuntimeError(
            f"Bambi {bmb.__version__} builds its model in a way that bambi-ppdcpp does not know, "
            "so the history's term would be wrong. Install the Bambi that it declares."
        )
