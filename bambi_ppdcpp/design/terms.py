"""The right side of a formula, with its coding fixed, so that it can be evaluated on any rows.

The classes nest as a formula does. In `y ~ arm * scale(age) + (1 | site)`:

- the whole right side is a `ParameterFormula`;
- `arm:scale(age)` is one of its `Term`s, and `(1 | site)` is a `GroupTerm`;
- `arm` and `scale(age)` are that term's `Component`s, and the second holds a `Call`.

Each `of` method copies what it needs from the object that formulae built on the current data.
`label` names a frame in error messages.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import CategoricalBox
from formulae.environment import Environment
from formulae.transforms import Offset, Proportion

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.checks import check_finite
from bambi_ppdcpp.design.functions import without_bambi
from bambi_ppdcpp.messages import listing

# A function from one of formulae's variables or calls to rows in which it takes all its levels.
Basis = Callable[[Any], pd.DataFrame]


def nodes(node: Any) -> Iterator[Any]:
    """A node of formulae's parse tree, and every node below it."""
    yield node
    for child in (*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()):
        yield from nodes(child)


def evaluate(call: Any, frame: pd.DataFrame, env: Environment) -> Array:
    """A call's values as a plain array, before any contrast coding."""
    with np.errstate(all="ignore"):
        values = call.eval(frame, env)
    if isinstance(values, CategoricalBox):
        return values.data
    if isinstance(values, Offset):
        return np.broadcast_to(values.x, len(frame))
    return np.asarray(values.eval() if isinstance(values, Proportion) else values)


def append_rows(top: pd.DataFrame, bottom: pd.DataFrame) -> pd.DataFrame:
    """The columns of `top`, continued by the rows of `bottom`.

    A factor stays a category if `bottom` declares all its levels. It gains only those new levels
    that some row has.
    """
    columns = {}
    for name, upper in top.items():
        lower = bottom[name]
        both_factors = upper.dtype == "category" and lower.dtype == "category"
        if both_factors and upper.cat.categories.isin(lower.cat.categories).all():
            joined = pd.concat([upper.astype(lower.dtype), lower], ignore_index=True)
            levels = joined.cat.categories
            unused = ~levels.isin(upper.cat.categories) & ~levels.isin(lower.unique())
            columns[name] = joined.cat.remove_categories(levels[unused]) if unused.any() else joined
        else:
            columns[name] = pd.concat([upper, lower], ignore_index=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(top) + len(bottom)), copy=False)


@dataclass(frozen=True, eq=False)
class Call:
    """A function of columns, such as `scale(age)` or `C(dose)`.

    New rows are appended to the `basis`, the rows on which the coding was fixed, and evaluated
    together with them. A function that codes by the levels present then sees them all. One that
    depends on the whole column, such as `I(x - np.mean(x))`, changes the basis's values, and so is
    detected and refused.
    """

    call: Any
    env: Environment
    basis: pd.DataFrame
    basis_values: Array

    @classmethod
    def of(cls, component: Any, basis: pd.DataFrame) -> "Call":
        """Keep only the columns and the Python names that one of formulae's calls uses."""
        tree = list(nodes(component.call))
        variables = {node.name for node in tree if hasattr(node, "name")}
        functions = {node.callee.split(".")[0] for node in tree if hasattr(node, "callee")}
        names = functions | (variables - set(basis))
        env = Environment([{name: without_bambi(component.env.namespace[name]) for name in names}])
        basis = basis[[name for name in basis if name in variables]]
        return cls(component.call, env, basis, evaluate(component.call, basis, env))

    @property
    def stateless(self) -> bool:
        """Whether the call has no parameters learnt from the data, such as a mean or knots."""
        return all(getattr(node, "stateful_transform", None) is None for node in nodes(self.call))

    def values(self, frame: pd.DataFrame, label: str) -> Array:
        """The call's values at the rows of `frame`."""
        name, n = str(self.call), len(self.basis)
        try:
            values = evaluate(self.call, append_rows(self.basis, frame), self.env)
        except (ValueError, TypeError, KeyError, AssertionError) as error:
            raise ValueError(
                f"The term {name!r} cannot be evaluated on {label}: {error} Give its columns the "
                "same types and levels as in the current data."
            ) from error
        if len(values) != n + len(frame) or not _equal_values(values[:n], self.basis_values):
            raise ValueError(
                f"The term {name!r} depends on more than its own row, so it would mean something "
                f"else in {label}. Use center() or scale(), which keep the current data's "
                "values, or compute the column in every frame beforehand."
            )
        return values[n:]


def _equal_values(a: Array, b: Array) -> bool:
    """Equality of two arrays, up to rounding if either holds floats."""
    kinds = {a.dtype.kind, b.dtype.kind}
    if a.shape == b.shape and "f" in kinds and "O" not in kinds:
        return np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    return np.array_equal(a, b)


@dataclass(frozen=True, eq=False)
class Component:
    """One variable or call in a term. A factor has levels, and a row of `contrast` for each."""

    name: str
    call: Call | None
    levels: list[Any] | None
    contrast: Array | None

    @classmethod
    def of(cls, component: Any, basis: Basis, *, coded: bool = True) -> "Component":
        """`coded=False` leaves out the contrasts, as for a response or a grouping factor."""
        call = Call.of(component, basis(component)) if hasattr(component, "call") else None
        contrast = getattr(component.contrast_matrix, "matrix", None) if coded else None
        return cls(component.name, call, component.levels, contrast)

    def values(self, frame: pd.DataFrame, label: str) -> Any:
        return frame[self.name] if self.call is None else self.call.values(frame, label)

    def positions(self, values: Any) -> Array:
        """Each value's position among the levels, or −1 if it is none of them."""
        return pd.Index(self.levels).get_indexer(values)

    def columns(self, frame: pd.DataFrame, label: str) -> Array:
        """Its numbers, or a factor's contrasts, as (rows, columns)."""
        values = self.values(frame, label)
        if self.contrast is None:
            return np.asarray(values, dtype=float).reshape(len(frame), -1)
        positions = self.positions(values)
        if np.any(positions < 0):
            raise ValueError(
                f"The term {self.name!r} in {label} has levels that the current data lack: "
                f"{listing(pd.unique(values[positions < 0]))}. The model knows only "
                f"{listing(self.levels or [])}. Recode them to match."
            )
        return self.contrast.astype(float)[positions]


@dataclass(frozen=True, eq=False)
class Term:
    """A main effect, or the interaction of several components. The intercept has none."""

    name: str
    parts: tuple[Component, ...]

    @classmethod
    def of(cls, term: Any, basis: Basis) -> "Term":
        components = getattr(term, "components", [])
        return cls(term.name, tuple(Component.of(component, basis) for component in components))

    def columns(self, frame: pd.DataFrame, label: str) -> Array:
        """Its columns of the design matrix: (rows, columns)."""
        blocks = [part.columns(frame, label) for part in self.parts]
        with np.errstate(all="ignore"):
            values = reduce(_interact, blocks) if blocks else np.ones((len(frame), 1))
        check_finite(values, [self.name] * values.shape[1], label)
        return values


def _interact(left: Array, right: Array) -> Array:
    """Every column of `left` times every column of `right`, the latter varying fastest."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """A group-specific term, `slope|factor`."""

    name: str
    slope: Term
    factor: Term

    @classmethod
    def of(cls, name: str, term: Any, basis: Basis) -> "GroupTerm":
        parts = tuple(Component.of(c, basis, coded=False) for c in term.factor.components)
        return cls(name, Term.of(term.expr, basis), Term(term.factor.name, parts))

    def groups(self, frame: pd.DataFrame, label: str, new_groups: dict[str, list[str]]) -> Array:
        """Each row's group as an integer, (rows,).

        A group of the current data has Bambi's number. Any other is added to `new_groups`, and
        numbered after those in the order of that list.
        """
        parts = self.factor.parts
        values = [pd.Series(part.values(frame, label)).reset_index(drop=True) for part in parts]
        codes = [part.positions(column) for part, column in zip(parts, values, strict=True)]
        shape = [len(part.levels or []) for part in parts]
        index = np.ravel_multi_index(tuple(np.maximum(codes, 0)), shape)
        if (new := np.min(codes, axis=0) < 0).any():
            first, *others = (column[new].astype(str) for column in values)
            labels = first.str.cat(others, sep=":") if others else first
            known = new_groups.setdefault(self.factor.name, [])
            known += sorted(set(labels.unique()) - set(known))
            index[new] = np.prod(shape) + pd.Index(known).get_indexer(labels)
        return index


@dataclass(frozen=True, eq=False)
class ParameterFormula:
    """The right side of the formula for one parameter of the likelihood, such as the mean or σ."""

    key: str  # the name of its design in `Rows`
    common: list[Term] = field(default_factory=list)
    offsets: list[Term] = field(default_factory=list)
    groups: list[GroupTerm] = field(default_factory=list)

    @property
    def parts(self) -> list[Component]:
        terms = [*self.common, *self.offsets]
        terms += [term for group in self.groups for term in (group.slope, group.factor)]
        return [part for term in terms for part in term.parts]

    def arrays(
        self, frame: pd.DataFrame, label: str, new_groups: dict[str, list[str]]
    ) -> dict[str, Array]:
        """The design matrix, the summed offsets, and each group-specific term's slopes and groups.

        The keys are the names under which `Rows` holds them.
        """

        def side_by_side(terms: list[Term]) -> Array:
            columns = [term.columns(frame, label) for term in terms]
            return np.concatenate([np.empty((len(frame), 0)), *columns], axis=1)

        arrays = {self.key: side_by_side(self.common)}
        arrays[f"offset {self.key}"] = side_by_side(self.offsets).sum(axis=1)
        for term in self.groups:
            arrays[f"slope {term.name}"] = term.slope.columns(frame, label)
            arrays[f"group {term.name}"] = term.groups(frame, label, new_groups)
        return arrays
