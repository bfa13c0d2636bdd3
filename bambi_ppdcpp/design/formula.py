"""Read a formula, without any data, to learn what it asks of each column.

The formulae library parses the text, and `read_formula` walks the parse tree to fill in a
`FormulaUsage`: which columns are the outcome, which must be numbers, which are factors, and so on.
`data` then checks the frames against it. A formula that cannot work, whatever the data, is refused
here with advice on what to write instead.
"""

import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any

import formulae
from formulae.categorical import ENCODINGS
from formulae.parser import ParseError
from formulae.scanner import ScanError
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyValue, LazyVariable
from formulae.transforms import TRANSFORMS

from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import ColumnUse, FormulaUsage
from bambi_ppdcpp.design.functions import (
    MATH_FUNCTIONS,
    Surv,
    check_arguments,
    formula_texts,
    unknown_function,
    written,
)
from bambi_ppdcpp.design.terms import nodes
from bambi_ppdcpp.families import traits_of
from bambi_ppdcpp.messages import calling_frame

# The functions of formulae and Bambi, grouped by what they imply for their arguments.
FACTORS = {"C", "S", "T"}  # make a factor
BY_LEVELS_PRESENT = {*FACTORS, "B", "binary"}  # code by the levels in the rows at hand
NAMING_LEVELS = {*BY_LEVELS_PRESENT, "==", "!="}  # may name a level, as in `arm == 'drug'`
PROPORTIONS = {"p", "prop", "proportion"}  # a binomial response
WRAPPERS = {"censored", "truncated", "constrained", "weighted"}  # their first argument is y
LOGS = {"log", "log2", "log10"}
COUNTS = {"c", "counts"}  # a multinomial response
# Their first argument must be numbers.
NUMERIC = {"scale", "standardize", "center", "bs", "poly", "offset", *MATH_FUNCTIONS}


def read_formula(
    formula: Any, family: Any, categorical: Any, extra_namespace: Mapping[str, Any] | None
) -> FormulaUsage:
    """The role of each column in a formula. The arguments are those of `bambi.Model`."""
    if not isinstance(extra_namespace, Mapping | None):
        raise TypeError("`extra_namespace` must be a dictionary.")
    reader = _FormulaReader(FormulaUsage(traits_of(family)), extra_namespace or {})
    for number, text in enumerate(formula_texts(formula)):
        try:
            description = formulae.model_description(text)
        except (ParseError, ScanError) as error:
            advice = " For a power, write ** in place of ^." if "^" in text else ""
            raise ValueError(f"The formula {text!r} cannot be read: {error}{advice}") from error
        if number == 0:
            if description.response is None:
                raise ValueError(f"The formula {text!r} has no outcome. Write it as 'y ~ ...'.")
            reader.response(description.response.term.components[0])
        for term in description.common_terms:
            reader.common(term)
        for term in description.group_terms:
            reader.group(term)

    usage = reader.usage
    if categorical is not None:
        usage.categorical = [categorical] if isinstance(categorical, str) else list(categorical)
    for use in usage.columns.values():
        use.factor |= use.grouping and use.group_only
        # With an offset for exposure, the outcome is a total over that exposure.
        use.amount |= reader.has_offset and use.outcome and not usage.family.normal
    return usage


class _FormulaReader:
    """Visits the terms of a parsed formula, and records each column's roles in `usage`."""

    def __init__(self, usage: FormulaUsage, extra_namespace: Mapping[str, Any]):
        self.usage = usage
        self.has_offset = False
        self.outcome: LazyCall | None = None  # the response, if it is a call
        # Bambi looks up names where it was called from, which here is the user's code.
        frame = calling_frame()[0]
        self.scope = {**frame.f_globals, **frame.f_locals, **extra_namespace}

    def use(self, name: str) -> ColumnUse:
        """The record of a column, which is created when the column is first met."""
        return self.usage.columns.setdefault(name, ColumnUse(name))

    def component(self, component: Any) -> list[ColumnUse]:
        """The columns in one variable or call."""
        if hasattr(component, "call"):
            return list(self.walk(component.call, None))
        self.use(component.name).bare = True
        return [self.use(component.name)]

    def walk(self, node: Any, callee: str | None) -> Iterator[ColumnUse]:
        """Yield the columns under a node of the parse tree, recording what is demanded of them.

        `callee` is the function whose first argument this node is, if any.
        """
        if getattr(node, "callee", getattr(node, "symbol", None)) in NAMING_LEVELS:
            self.record_labels([*node.args, *getattr(node, "kwargs", {}).values()])
        if isinstance(node, LazyVariable):
            if node.name in self.scope:
                self.usage.namespace[node.name] = self.scope[node.name]
            elif node.name in ("Sum", "Treatment"):  # formulae's own contrasts
                return
            use = self.use(node.name)
            use.factor |= callee in FACTORS
            use.numeric |= callee in NUMERIC
            use.transformed |= callee not in FACTORS
            yield use
        elif isinstance(node, LazyOperator):
            for argument in node.args:
                yield from self.walk(argument, None)
        elif isinstance(node, LazyCall):
            if node.callee == "hsgp":
                raise ValueError(
                    "HSGP terms are not supported: their basis is valid only near the current "
                    "data, so it cannot score historical rows. Use a spline, such as bs(x, df=6)."
                )
            self.find_function(node)
            for position, argument in enumerate([*node.args, *node.kwargs.values()]):
                yield from self.walk(argument, node.callee if position == 0 else None)

    def find_function(self, call: LazyCall) -> None:
        """Look up a call's function, and store it in the namespace that travels with the formula.

        The user's definition comes first, then `MATH_FUNCTIONS`, then those of formulae and Bambi.
        """
        name = call.callee
        root, *attributes = name.split(".")  # as in `np.log`
        function = self.scope.get(root)
        for attribute in attributes:
            function = getattr(function, attribute, None)
        vectorised = MATH_FUNCTIONS.get(name)
        # After `from math import sqrt`, the user's function takes one number and not a column.
        scalar_only = vectorised is not None and function is getattr(math, name, None)
        if callable(function) and not scalar_only:
            self.usage.namespace[root] = self.scope[root]
        elif vectorised is not None:
            function = self.usage.namespace[name] = vectorised
        else:
            built_in = name in {*TRANSFORMS, *ENCODINGS, *WRAPPERS, *COUNTS}
            if not built_in and not (name == "Surv" and call is self.outcome):
                raise unknown_function(call)
        check_arguments(call, function)

    def record_labels(self, arguments: list[Any]) -> None:
        """A column that is compared with text, as in `dose == '2'`, is a factor with that level."""
        text = {a.value for a in arguments if isinstance(getattr(a, "value", None), str)}
        for argument in arguments:
            if text and isinstance(argument, LazyVariable):
                use = self.use(argument.name)
                use.labels |= text
                use.factor = use.category = True

    def common(self, term: Any) -> None:
        """Record a common (fixed-effect) term, or the slope of a group-specific one."""
        parts = getattr(term, "components", [])
        names = []
        for part in parts:
            uses = self.component(part)
            callee = part.call.callee if hasattr(part, "call") else None
            self.has_offset |= callee == "offset"
            for use in uses:
                use.predictor, use.group_only = True, False
                use.amount |= callee == "offset"
            if callee in (None, *FACTORS) and uses:
                names.append(uses[0].name)
        self.usage.terms.append((term.name, names, False))

    def group(self, term: Any) -> None:
        """Record a group-specific (random-effect) term, `slope | factor`."""
        self.common(term.expr)
        uses = [use for part in term.factor.components for use in self.component(part)]
        for use in uses:
            use.predictor = use.grouping = True
        self.usage.terms.append((term.factor.name, [use.name for use in uses], True))

    def response(self, component: Any) -> None:
        """Record the left side: a column, `y['level']`, or a call such as `p()` or `Surv()`."""
        self.outcome = getattr(component, "call", None)
        uses = self.component(component)
        for use in uses:
            use.outcome, use.group_only = True, False
        family = self.usage.family
        if not hasattr(component, "call"):
            uses[0].labels |= {component.reference} - {None}
            uses[0].value = True
            if self.usage.family.categories or component.reference is not None:
                uses[0].factor = uses[0].category = True
            uses[0].numeric = not family.two_levels and not uses[0].factor
            return
        call = component.call
        if call.callee == "Surv":
            self.survival(call)
        elif call.callee in PROPORTIONS | WRAPPERS | COUNTS:
            self.response_function(call)

    def response_function(self, call: LazyCall) -> None:
        """Record the arguments of one of Bambi's response functions, such as `censored()`."""
        arguments = [*call.args, *call.kwargs.values()]
        if call.callee == "weighted" and self.usage.family.two_levels:
            raise ValueError(
                "Bambi cannot weight a Bernoulli outcome. For counts of patients, write "
                "p(events, patients) with family='binomial'. To weight the history, pass "
                "`case_weights`."
            )
        if call.callee == "censored":
            self.usage.time = written(arguments[0])
        if call.callee == "censored" and len(arguments) == 3:
            raise ValueError(
                "Bambi's likelihood ignores the upper end of censored(left, right, status), so "
                "the posterior would be wrong. Use censored(time, status)."
            )
        for position, argument in enumerate(arguments):
            if isinstance(argument, LazyVariable):
                use = self.use(argument.name)
                use.status = call.callee == "censored" and position == 1
                use.numeric = not use.status
                use.value = position == 0 or call.callee in COUNTS
                use.weight = call.callee == "weighted" and position == 1
                use.amount = call.callee not in WRAPPERS or position > 0
        if call.callee in PROPORTIONS and len(arguments) == 2:
            successes, trials = arguments
            if isinstance(successes, LazyVariable) and isinstance(trials, LazyVariable | LazyValue):
                count = trials.name if isinstance(trials, LazyVariable) else trials.value
                self.usage.binomial = (successes.name, count)

    def survival(self, call: LazyCall) -> None:
        """Record `Surv(time, event)`, and refuse the forms of it that are not supported."""
        usage, function = self.usage, self.scope.get("Surv", Surv)
        if function is not Surv and hasattr(function, "__metadata__"):  # the user's, made for Bambi
            return
        if not usage.family.takes_censoring:
            raise ValueError(
                f"The {usage.family.name} family cannot take {call}. For a time to an event, pass "
                "family='piecewise_exponential', 'weibull' or 'exponential'."
            )
        usage.namespace["Surv"] = Surv
        try:
            time, event = inspect.signature(Surv).bind(*call.args, **call.kwargs).args
        except TypeError as error:
            raise ValueError(
                f"{call} cannot be read: write Surv(time, event). Late entry and intervals are "
                "not supported. For left censoring, use censored(time, status)."
            ) from error
        usage.time, usage.event = written(time), str(event)
        called = {getattr(node, "callee", "").split(".")[-1] for node in nodes(time)}
        usage.on_time_scale = called.isdisjoint(LOGS)
        if isinstance(time, LazyVariable):
            self.use(time.name).numeric = self.use(time.name).value = True
        for use in self.walk(event, None):
            use.decides_event = True
        if isinstance(event, LazyVariable):
            self.use(event.name).numeric = self.use(event.name).event = True
            if event.name.upper() == "CNSR":
                raise ValueError(
                    f"Column {event.name!r} in {CURRENT} and the history cannot be the event of "
                    "Surv() as it stands, since that would swap events and censored times. "
                    + usage.event_advice(event.name, [])
                )
