"""The model's log-likelihood at any rows, as a PyTensor graph.

Bambi builds a likelihood only for the data that it was given. The power prior needs

    Σᵢ weightᵢ · log f(yᵢ | θ)

over historical rows, with the same parameters θ. `Likelihood` builds it from a `Rows`, by repeating
Bambi's steps from the linear predictor through the link to the distribution. θ may be the variables
of a PyMC model (see `potential`) or the draws of a finished fit (see `results.DrawEvaluator`).
"""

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
# The names in results of each study's shift δ of the linear predictor, and of its dimension.
DRIFT, STUDY = "drift", "study"


def historical_dim(factor: str) -> str:
    """The dimension that labels the groups of this factor that only the history has."""
    return f"{factor}__historical_dim"


@dataclass(frozen=True)
class Likelihood:
    """Builds log-densities of one trial's rows from the model's parameters."""

    model: bmb.Model
    spec: ModelSpec
    variable: Callable[[str], Tensor]  # gives a parameter from its name in PyMC
    coords: Mapping[Any, Any]  # holds the labels of the historical groups that have effects
    # Whether the intercept is at the mean of the predictors, as in PyMC, or at 0, as in a result.
    centred: bool

    def weighted_sum(self, parts: Sequence[WeightedRows], drifts: bool = False) -> Tensor:
        """Σ weight · log f, over parts that are all current or all historical.

        With `drifts`, each part is a study whose linear predictor is shifted by its δ. Rows of
        weight 0 stay out of the graph, since 0 · −∞ is NaN.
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
        """The weighted sum for a Gaussian linear model, at a cost that does not grow with the rows.

        R is the triangular factor in the QR decomposition of the weighted [X, y], so the residual
        sum of squares is ‖R_y − R_X β‖². Each drift is one more column of X.
        """
        beta, means = self.coefficients(parent(self.model)), self._centre(parent(self.model))
        if drifts:
            beta = pt.concatenate([beta, self.variable(DRIFT)])
            means = np.pad(means, (0, len(parts)))
        statistics = reduce_gaussian(self.spec, parts, np.eye(len(parts)) if drifts else None)
        R, count = statistics.R[0], float(statistics.count[0])
        centred_X = R[:, :-1] - R[:, :1] * means  # any centring uses the intercept, in column 0
        rss = pt.sum(pt.sqr(R[:, -1] - pt.dot(centred_X, beta)))
        constant = -count * np.log(2 * np.pi) / 2 - float(statistics.log_sigma[0])
        if self.spec.known_sigma is not None:  # it is already divided out of R
            return constant - rss / 2
        sigma = self.variable(label(constants(self.model)["sigma"]))
        return constant - count * pt.log(sigma) - 0.5 * rss / pt.sqr(sigma)

    def pointwise(self, rows: Rows, historical: bool) -> Tensor:
        """Each row's log-likelihood, (rows,), without any weight."""
        if "censoring" not in rows.extra:
            return self._log_density(rows, historical, 0)
        status = rows.extra["censoring"][0]
        pieces = [
            self._log_density(rows.take(np.flatnonzero(status == code)), historical, code)
            for code in np.unique(status)
        ]
        original_order = np.argsort(np.argsort(status, kind="stable"))
        return pt.concatenate(pieces)[original_order]

    def _log_density(self, rows: Rows, historical: bool, censoring: int) -> Tensor:
        """For rows that are all observed (0), right-censored (1) or left-censored (−1)."""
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

    def parameters(self, rows: Rows, historical: bool) -> dict[str, Any]:
        """The family's parameters at these rows under Bambi's names, and the "observed" outcome."""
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
        return values

    def arguments(self, rows: Rows, historical: bool) -> dict[str, Tensor]:
        """The arguments of the response's PyMC distribution at these rows.

        As in Bambi, they pass through the family's `transform_backend_*` methods, which change the
        parametrisation. Any bounds are added as "truncation lower" and "truncation upper".
        """
        family, values = self.model.family, self.parameters(rows, historical)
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
        """What to subtract from each column of the design, to suit the intercept in use."""
        means = centre(self.model, component)
        return means if self.centred else np.zeros_like(means)

    def _response_shape(self) -> tuple[int, ...]:
        """(categories,) if each category has a linear predictor, and otherwise ()."""
        return tuple(len(levels) for levels in response(self.model).coords.values())

    def coefficients(self, component: Any) -> Tensor:
        """The common effects as one tensor, in the order of the design's columns."""
        ndim = 1 + len(self._response_shape())
        values = (self.variable(label(term)) for term in coefficient_terms(component))
        return pt.concatenate([value if value.ndim == ndim else value[None] for value in values])

    def _linear_predictor(self, component: Any, rows: Rows) -> Tensor:
        """η = offset + drift + Xβ + group effects, as (rows,) or (rows, categories)."""
        key, shape = design_key(component), self._response_shape()
        per_category = (..., *[None] * len(shape))
        X = rows.X if component.is_parent else rows.extra[key]
        offset = rows.offset if component.is_parent else rows.extra[f"offset {key}"]
        eta = pt.as_tensor(offset[0][per_category] + np.zeros(shape))
        if component.is_parent and STUDY in rows.extra:
            eta += self.variable(DRIFT)[rows.extra[STUDY][0]]
        if X.shape[-1]:
            eta += pt.dot(X[0] - self._centre(component), self.coefficients(component))
        for term in component.group_specific_terms.values():
            effects, index = self.variable(label(term)), rows.extra[f"group {term.name}"][0]
            if index.max() >= len(term.groups):
                # Groups that only the history has: put their effects after the current ones.
                factor = term.term.factor.name
                labels = pd.Index(np.asarray(self.coords[historical_dim(factor)]))
                position = labels.get_indexer(self.model.design.new_groups[factor])
                index = np.r_[np.arange(len(term.groups)), len(term.groups) + position][index]
                effects = pt.concatenate([effects, self.variable(label(term) + HISTORICAL)])
            slope = rows.extra[f"slope {term.name}"][0]
            eta += pt.sum(
                effects[index].reshape((*slope.shape, *shape)) * slope[per_category], axis=1
            )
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
    """Raise an error if Bambi no longer builds its model as `Likelihood` assumes.

    Two things are assumed: the names of the families' `transform_backend_*` methods, and how the
    predictors are centred. A change in either would silently give a wrong posterior.
    """
    has_kwargs_hook = hasattr(Weibull, "transform_backend_kwargs")
    has_eta_hook = hasattr(Cumulative, "transform_backend_eta")
    free = {variable.name for variable in backend.model.free_RVs}
    centred = True
    for name, component in regressions(model).items():
        if (means := centre(model, component)).any():
            # Bambi uses this matrix to undo the centring of the intercept in a result.
            built = backend.distributional_components[name]
            X = getattr(built, "design_matrix_without_intercept", None)
            centred &= (
                label(component.intercept_term) in free
                and X is not None
                and np.allclose(X.mean(axis=0), means[1:])
            )
    if not (has_kwargs_hook and has_eta_hook and centred):
        raise RuntimeError(
            f"Bambi {bmb.__version__} builds its model in a way that bambi-ppdcpp does not know, "
            "so the history's term would be wrong. Install the Bambi that it declares."
        )
