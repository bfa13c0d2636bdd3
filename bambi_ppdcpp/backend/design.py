"""Code any rows exactly as Bambi coded the current data."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bambi as bmb
import formulae
import numpy as np
import pandas as pd
from bambi.families.multivariate import Multinomial, MultivariateFamily
from bambi.families.univariate import Bernoulli, Binomial, BinomialBaseFamily
from formulae.categorical import CategoricalBox

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.versions import label, parent, regressions, response
from bambi_ppdcpp.data.checks import check_finite, check_support
from bambi_ppdcpp.messages import listing


def coefficient_terms(component: Any) -> list[Any]:
    """The terms of the common design, in the order of its columns."""
    intercept = [component.intercept_term] if component.intercept_term else []
    return [*intercept, *component.common_terms.values()]


def width(term: Any) -> int:
    return term.data.shape[1] if term.data.ndim == 2 else 1


def design_key(component: Any) -> str:
    return "X" if component.is_parent else f"X {component.name}"


def centre(model: bmb.Model, component: Any) -> Array:
    """What Bambi subtracts from each column of the common design."""
    means = [
        term.data.reshape(-1, width(term)).mean(axis=0) for term in coefficient_terms(component)
    ]
    found = np.concatenate([np.zeros(0), *means])
    if not (model.center_predictors and component.intercept_term):
        return np.zeros_like(found)
    found[0] = 0
    return found


def column_terms(model: bmb.Model) -> dict[str, tuple[str, ...]]:
    return {
        design_key(c): tuple(t.name for t in coefficient_terms(c) for _ in range(width(t)))
        for c in regressions(model).values()
    }


def coefficient_names(model: bmb.Model) -> list[str]:
    """The columns of the mean's design, named as ArviZ's summaries name them."""
    names = []
    for term in coefficient_terms(parent(model)):
        levels = next(iter(term.coords.values()), None)
        names += [label(term)] if levels is None else [f"{label(term)}[{v}]" for v in levels]
    return names


def is_stateless(model: bmb.Model) -> bool:
    """Whether a row's coding is independent of the other rows, given the factors' levels."""

    def stateful(node: Any) -> bool:
        children = [*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()]
        return getattr(node, "stateful_transform", None) is not None or any(map(stateful, children))

    terms = [response(model), *parent(model).terms.values()]
    parts = [part for term in terms for part in getattr(term.term, "components", [])]
    return not any(stateful(getattr(part, "call", None)) for part in parts)


@contextmanager
def _evaluating(name: str, source: str) -> Iterator[None]:
    setting = formulae.config["EVAL_UNSEEN_CATEGORIES"]
    formulae.config["EVAL_UNSEEN_CATEGORIES"] = "error"
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError, KeyError, AssertionError) as error:
        raise ValueError(
            f"The term {name!r} cannot be evaluated on {source}: {error} Give its columns the "
            "same types and levels as in the current data."
        ) from error
    finally:
        formulae.config["EVAL_UNSEEN_CATEGORIES"] = setting


class Designer:
    """Turns aligned frames into `Rows`.

    New rows are evaluated below the current ones. A function that needs every level then finds
    them, and one that depends on the whole column gives itself away by changing the current rows.
    """

    def __init__(self, model: bmb.Model, current: pd.DataFrame):
        self.model, self.current = model, current
        # For each grouping factor, the labels of the groups that the current data lack.
        self.new_groups: dict[str, list[str]] = {}

    def rows(self, frame: pd.DataFrame, source: str) -> Rows:
        both = frame if frame is self.current else self._below_current(frame)
        arrays: dict[str, Array] = {}
        for component in regressions(self.model).values():
            key = design_key(component)
            for name, terms in (
                (key, coefficient_terms(component)),
                (f"offset {key}", component.offset_terms.values()),
            ):
                columns = [self._term(term.term, both, source) for term in terms]
                arrays[name] = np.concatenate([np.empty((len(frame), 0)), *columns], axis=1)
            arrays[f"offset {key}"] = arrays[f"offset {key}"].sum(axis=1)
            for term in component.group_specific_terms.values():
                arrays[f"slope {term.name}"] = self._term(term.term.expr, both, source)
                arrays[f"group {term.name}"] = self._groups(term, both, source)
        arrays |= self._response(both, source)
        arrays = {name: values[None] for name, values in arrays.items()}
        X, y, offset, size = (arrays.pop(name) for name in ("X", "y", "offset X", "size"))
        return Rows(X, y, offset, size, arrays)

    def _below_current(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for name, top in self.current.items():
            bottom = frame[name]
            categories = top.dtype == "category" and bottom.dtype == "category"
            if categories and top.cat.categories.isin(bottom.cat.categories).all():
                joined = pd.concat([top.astype(bottom.dtype), bottom], ignore_index=True)
                columns[name] = joined.cat.remove_unused_categories()
            else:
                columns[name] = pd.concat([top, bottom], ignore_index=True)
        return pd.DataFrame(columns, copy=False)

    def _start(self, total: int) -> int:
        """Where the rows asked for begin. The current rows are not put below themselves."""
        return len(self.current) if total > len(self.current) else 0

    def _new_part(self, name: str, values: Array, own: Any, total: int, source: str) -> Array:
        n = len(self.current)
        if len(values) != total or not np.allclose(
            values[:n], np.reshape(own, values[:n].shape), rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ValueError(
                f"The term {name!r} depends on more than its own row, so it would mean something "
                f"else in {source}. Use center() or scale(), which keep the current data's "
                "values, or compute the column in every frame beforehand."
            )
        return values[self._start(total) :]

    def _term(self, term: Any, both: pd.DataFrame, source: str) -> Array:
        with _evaluating(term.name, source):
            values = np.asarray(term.eval_new_data(both), dtype=float)
        values = values.reshape(len(values), -1)
        values = self._new_part(term.name, values, term.data, len(both), source)
        check_finite(values, [term.name] * values.shape[1], source)
        return values

    def _groups(self, term: Any, both: pd.DataFrame, source: str) -> Array:
        """Each row's group: Bambi's number for a current one, and later numbers for new ones."""
        factor, n = term.term.factor, self._start(len(both))
        with _evaluating(factor.name, source):
            values = [pd.Series(_evaluate(part, both))[n:] for part in factor.components]
        codes = [
            pd.Index(part.levels).get_indexer(column)
            for part, column in zip(factor.components, values, strict=True)
        ]
        shape = [len(part.levels) for part in factor.components]
        index = np.ravel_multi_index(tuple(np.maximum(codes, 0)), shape)
        if (new := np.min(codes, axis=0) < 0).any():
            first, *others = (column[new].astype(str) for column in values)
            labels = first.str.cat(others, sep=":") if others else first
            known = self.new_groups.setdefault(factor.name, [])
            known += sorted(set(labels.unique()) - set(known))
            index[new] = len(term.groups) + pd.Index(known).get_indexer(labels)
        return index

    def _response(self, both: pd.DataFrame, source: str) -> dict[str, Array]:
        term, family = response(self.model), self.model.family
        part = term.term.components[0]
        with _evaluating(term.name, source):
            values = _evaluate(part, both)
        if part.kind != "categoric":
            data = np.asarray(values.eval() if part.kind == "proportion" else values, dtype=float)
        elif getattr(part, "reference", None) is not None:
            data = np.asarray(values == part.reference, dtype=float)
        else:
            codes = pd.Index(part.levels).get_indexer(values)
            if np.any(codes < 0) and not (isinstance(family, Bernoulli) and len(part.levels) == 1):
                raise ValueError(
                    f"The outcome {term.name!r} has levels in {source} that the current data "
                    f"lack: {listing(pd.unique(values[codes < 0]))}. Recode or drop those rows."
                )
            data = (codes[:, None] == np.arange(len(part.levels))).astype(float)
        # The family's own hook picks the success column, or the position of the category.
        stand_in = copy.copy(term)
        stand_in.term = copy.copy(term.term)
        stand_in.term.data = self._new_part(term.name, data, term.term.data, len(both), source)
        arrays = self._unpack(np.asarray(stand_in.data, dtype=float), source)
        check_support(family.name, arrays["y"], term.name, source)
        return arrays

    def _unpack(self, data: Array, source: str) -> dict[str, Array]:
        term, family = response(self.model), self.model.family
        arrays = {"y": data, "size": np.ones(len(data))}
        if isinstance(family, BinomialBaseFamily):
            if data.ndim != 2:
                raise ValueError(
                    f"The {family.name} family needs the response p(successes, trials). For one "
                    "row per patient, use family='bernoulli'."
                )
            arrays |= {
                "y": data[:, 0],
                "size" if isinstance(family, Binomial) else "trials": data[:, 1],
            }
        elif isinstance(family, MultivariateFamily):
            arrays["size" if isinstance(family, Multinomial) else "trials"] = data.sum(axis=1)
        elif term.is_censored:
            arrays |= {"y": data[:, 0], "censoring": data[:, 1]}
        elif term.is_weighted:
            arrays |= {"y": data[:, 0], "weight": data[:, 1]}
            check_finite(data[:, 1:], [term.name], source)
        elif term.is_truncated or term.is_constrained:
            arrays |= {"y": data[:, 0], "lower": data[:, 1], "upper": data[:, 2]}
            if (outside := (data[:, 0] < data[:, 1]) | (data[:, 0] > data[:, 2])).any():
                raise ValueError(
                    f"The outcome {term.name!r} in {source} has values outside its bounds: "
                    f"{listing(data[outside, 0])}. Drop those rows, or widen the bounds."
                )
        elif data.ndim == 2 and family.name in ("gaussian", "bernoulli", "poisson"):
            raise ValueError(
                f"The response {term.name!r} has several columns, but the {family.name} family "
                "takes one. For p(successes, trials), pass family='binomial'."
            )
        return arrays


def _evaluate(part: Any, frame: pd.DataFrame) -> Any:
    """A variable's or a call's values before any coding."""
    values = part.call.eval(frame, part.env) if hasattr(part, "call") else frame[part.name]
    return values.data if isinstance(values, CategoricalBox) else values
