"""`Estimand`, the quantity that a protocol names.

An estimand compares two levels of one column, usually the arms of the trial. It says what is
summarised in each arm (`of`), and how the two summaries are compared (`scale`). It holds no data
and no model, so that one object serves the plan, the analysis and the report. `resolve` matches it
with a model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.formula import WRAPPERS
from bambi_ppdcpp.design.functions import written
from bambi_ppdcpp.estimands import checks
from bambi_ppdcpp.families.links import TINY
from bambi_ppdcpp.messages import check_choice, check_number, find_scalar
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.posterior.summaries import Estimate
from bambi_ppdcpp.wording import joined

# The short name of each value of `of`, for labels.
SUMMARIES = {"mean": "mean", "survival": "survival", "rmst": "RMST"}


@dataclass(frozen=True, repr=False)
class Estimand:
    """The quantity that a trial reports, such as a risk difference or a restricted mean.

    An estimand compares the outcome that the trial's patients would have had at one level of a
    column with the outcome that they would have had at another. Pass it to `estimate`, or in place
    of `var_name` to `sensitivity`, `report`, `planning.Success` or `planning.like`. It may also be
    a key of `truth`. `ref_val` and `effect` are then on its scale, and for a ratio the default
    `ref_val` is 1.

    Parameters
    ----------
    column : str
        The predictor whose levels are compared, which is usually the treatment.
    levels : (reference, other), optional
        The two levels. The default is the column's two levels, in order: alphabetical, numerical,
        or that of an ordered category. A numeric predictor may be compared at any two values.
    of : {"mean", "survival", "rmst"}
        What is compared. "mean" is the mean outcome, which is a risk if the outcome is binary, and
        a rate if it is a count with an exposure. "survival" is the probability of no event by
        `time`. "rmst" is the restricted mean survival time: the mean time without an event, up to
        `time`.
    scale : {"difference", "ratio", "odds_ratio"}
        How the other level is compared with the reference. An odds ratio needs a probability.
    time : float, optional
        The time of "survival" or "rmst", in the units of the outcome. It must lie within the
        trial's follow-up.
    at : mapping, optional
        Values at which other predictors are held in every row, such as `{"month": 12}`.

    See Also
    --------
    estimate : The posterior of an estimand.
    sensitivity, report : Its tipping point, and a report on it.
    planning.Success : A decision criterion on it.

    Notes
    -----
    The estimand is computed by standardisation, which is also called g-computation. For each
    posterior draw θ, `column` is set to the level a in every current row, the outcome is predicted,
    and the predictions are averaged over the n current observations:

        m(a) = (1 / n) · Σᵢ E[outcome | column = a, covariatesᵢ, θ].

    The estimand is m(other) − m(reference), their ratio, or the ratio of their odds m / (1 − m).

    The covariates are held fixed at those of the trial's patients, so an interval describes these
    patients, and leaves out the uncertainty of drawing them from a wider population. Group-specific
    effects are those of each row's group. An exposure is set to 1. A binomial row counts once for
    each of its patients.

    Examples
    --------
    >>> from bambi_ppdcpp import Estimand
    >>> risk_difference = Estimand("arm", levels=("placebo", "drug"))
    >>> last_visit = Estimand("arm", at={"month": 12})
    >>> print(Estimand("arm", of="rmst", time=5))
    RMST difference at 5 by arm
    """

    column: str
    levels: Sequence[Any] | None = None
    _: KW_ONLY
    of: Literal["mean", "survival", "rmst"] = "mean"
    scale: Literal["difference", "ratio", "odds_ratio"] = "difference"
    time: float | None = None
    at: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise TypeError(f"`column` must be the name of one column, not {self.column!r}.")
        check_choice("of", self.of, SUMMARIES)
        check_choice("scale", self.scale, ("difference", "ratio", "odds_ratio"))
        if self.of == "mean" and self.time is not None:
            raise ValueError(
                "`time` is for of='survival' or of='rmst'. For the mean at one visit, name its "
                "column in `at`, as in at={'month': 12}."
            )
        if self.of != "mean" and self.time is None:
            raise ValueError(f"of={self.of!r} needs a `time`, in the units of the outcome.")
        if self.time is not None:
            check_number("time", self.time, 0)
            object.__setattr__(self, "time", _single_value("time", self.time))
        if self.levels is not None:
            if isinstance(self.levels, str) or np.shape(self.levels) != (2,):
                raise TypeError(f"`levels` must be a pair (reference, other), not {self.levels!r}.")
            levels = tuple(_single_value("levels", level) for level in self.levels)
            object.__setattr__(self, "levels", levels)
        if not isinstance(self.at, Mapping | None):
            raise TypeError(f"`at` must be a mapping, such as {{'month': 12}}, not {self.at!r}.")
        held = {str(name): _single_value("at", value) for name, value in self.held.items()}
        object.__setattr__(self, "at", dict(sorted(held.items())) or None)

    def __hash__(self) -> int:
        held = tuple(self.held.items())
        return hash((self.column, self.levels, self.of, self.scale, self.time, held))

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name in ("levels", "of", "scale", "time", "at")
            if getattr(self, name) != getattr(Estimand, name)
        ]
        return f"Estimand({', '.join([repr(self.column), *changed])})"

    def __str__(self) -> str:
        return self.label

    @property
    def label(self) -> str:
        """A short name, which `str` also gives. Results use it as the name of their `parameter`.

        Examples
        --------
        >>> from bambi_ppdcpp import Estimand
        >>> Estimand("arm", ("placebo", "drug"), at={"month": 12}).label
        'mean difference by arm (drug vs placebo) at month = 12'
        """
        text = f"{SUMMARIES[self.of]} {self.scale_name}".replace("mean odds", "odds")
        if self.time is not None:
            text += f" at {as_text(self.time)}"
        text += f" by {self.column}"
        if self.levels is not None:
            text += " ({1} vs {0})".format(*map(as_text, self.levels))
        return text + self._held_in_words()

    def describe(self, model: Any = None) -> str:
        """Say the estimand in words, as a sentence of a protocol or a report would.

        Parameters
        ----------
        model : PowerPriorModel, optional
            With a model, the words suit its outcome and name the levels that are compared.

        Returns
        -------
        str
            A phrase that starts with "the".

        Examples
        --------
        >>> from bambi_ppdcpp import Estimand, PowerPriorModel, datasets
        >>> Estimand("arm", of="rmst", time=5).describe()
        'the difference in restricted mean survival time up to time 5 between the levels of arm'
        >>> model = PowerPriorModel("y ~ age + vaccine", *datasets.vaccine_trial())
        >>> Estimand("vaccine").describe(model)
        'the difference in mean y for vaccine = 1 against 0'
        """
        if model is None:
            return f"the {self.measure()} {self.subject}"
        if not hasattr(type(model), "analysis"):
            raise TypeError(f"`describe` takes a PowerPriorModel, not a {type(model).__name__}.")
        design, spec = model.analysis.design, model.analysis.spec
        return f"the {self.measure(design, spec)} {self.resolve(design, spec).subject}"

    # The members below are for the rest of the package, and may change in any release.

    def measure(self, design: Design | None = None, spec: ModelSpec | None = None) -> str:
        """The name of the effect measure, such as "risk difference", in any model that is given."""
        if self.of == "survival":
            summary = f"survival at time {as_text(self.time)}"
        elif self.of == "rmst":
            summary = f"restricted mean survival time up to time {as_text(self.time)}"
        elif design is None or spec is None:
            summary = "mean outcome"
        elif spec.traits.binary:
            return self.scale_name if self.scale == "odds_ratio" else f"risk {self.scale}"
        elif checks.offset_is_exposure(spec) and design.regressions[0].offsets:
            return f"rate {self.scale}"
        else:
            summary = f"mean {outcome_name(design)}"
        return f"{self.scale_name} {'of' if self.is_ratio else 'in'} {summary}"

    @property
    def subject(self) -> str:
        """What is compared, such as "for arm = drug against placebo"."""
        if self.levels is None:
            return f"between the levels of {self.column}{self._held_in_words()}"
        reference, other = map(as_text, self.levels)
        return f"for {self.column} = {other} against {reference}{self._held_in_words()}"

    def _held_in_words(self) -> str:
        values = [f"{name} = {as_text(value)}" for name, value in self.held.items()]
        return f" at {joined(values)}" if values else ""

    @property
    def scale_name(self) -> str:
        return self.scale.replace("_", " ")

    @property
    def held(self) -> Mapping[str, Any]:
        """The columns that are held at one value."""
        return self.at or {}

    @property
    def is_ratio(self) -> bool:
        return self.scale != "difference"

    @property
    def no_effect(self) -> float:
        """The estimand's value if the two levels have the same outcome."""
        return 1.0 if self.is_ratio else 0.0

    def contrast(self, reference: Array, other: Array) -> Array:
        """Compare the summaries at the two levels."""
        if self.scale == "difference":
            return other - reference
        if self.scale == "odds_ratio":
            # A risk can round to 1, but its complement is never truly 0.
            reference, other = (p / np.maximum(1 - p, TINY) for p in (reference, other))
        with np.errstate(divide="ignore", invalid="ignore"):
            return other / reference

    def resolve(self, design: Design, spec: ModelSpec) -> "Estimand":
        """The same estimand with this model's spelling of each name, and with explicit levels.

        It raises a ValueError if the model cannot give the estimand.
        """
        column = checks.find_predictor(self.column, design)
        levels = checks.find_levels(column, self.levels, design)
        held = {}
        for given_name, value in self.held.items():
            name = checks.find_predictor(given_name, design)
            if name == column:
                raise ValueError(
                    f"The estimand compares the levels of {column!r}, so it cannot hold that "
                    "column at one value. Remove it from `at`."
                )
            held[name] = checks.find_value(name, value, design)
        checks.check_family(self.of, self.scale, design, spec)
        return replace(self, column=column, levels=levels, at=held)

    def check_value(self, name: str, value: float, design: Design) -> None:
        """Refuse a `ref_val` or an `effect` that the estimand cannot reach."""
        if self.is_ratio:
            limits, remedy = (0.0, np.inf), "Give the ratio itself, and not its logarithm."
        elif checks.is_probability(self.of, design):
            limits, remedy = (-1, 1), "Give a proportion, such as 0.1 for 10 percentage points."
        elif self.time is not None:
            limits, remedy = (-self.time, self.time), "Give it in the units of `time`."
        else:
            return
        if not limits[0] < value < limits[1]:
            raise ValueError(
                f"`{name}` is on the scale of the {self}, so it must lie between {limits[0]:g} and "
                f"{limits[1]:g}, not at {value:g}. {remedy}"
            )


# What an analysis is about: the name of a parameter, or an estimand.
Quantity = str | Estimand


def check_quantity(var_name: Any) -> None:
    if not isinstance(var_name, str | Estimand):
        raise TypeError(
            f"`var_name` must be the name of one parameter, or an Estimand, not {var_name!r}."
        )


def reference_value(quantity: Any, ref_val: float) -> float:
    """The checked `ref_val`. A ratio cannot be 0, so for one that default stands for 1."""
    check_number("ref_val", ref_val)
    if not (isinstance(quantity, Estimand) and quantity.is_ratio):
        return ref_val
    if ref_val < 0:
        raise ValueError(
            f"`ref_val` is on the scale of the {quantity}, so it must be above 0, not {ref_val:g}. "
            "Give the ratio itself, and not its logarithm."
        )
    return ref_val or 1.0


def find_quantity(quantity: Any, among: Sequence[Any]) -> int | None:
    """The position of a quantity in a list, or None. "arm" may stand for "arm[treated]"."""
    if isinstance(quantity, str):
        try:
            quantity = find_scalar(quantity, [name for name in among if isinstance(name, str)])
        except ValueError:
            return None
    return among.index(quantity) if quantity in among else None


def uncertainty(quantity: Quantity, estimate: Estimate) -> Array:
    """A posterior's spread, by which its precision is compared with that of another.

    That is the SD. But the SD of a ratio grows with the ratio, so for one it is the width of the
    interval on the log scale, which is proportional to the SD of the logarithm.
    """
    if isinstance(quantity, Estimand) and quantity.is_ratio:
        return np.log(estimate.upper / estimate.lower)
    return estimate.sd


def outcome_name(design: Design) -> str:
    """The response, without the function that says how it was censored, truncated or weighted."""
    call = design.response.part.call
    if call is not None and call.call.callee in WRAPPERS and call.call.args:
        return written(call.call.args[0])
    return design.usage.time or design.response.name


def as_text(value: Any) -> str:
    """A level or a time as a label shows it, so that 1.0 reads as 1."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _single_value(argument: str, value: Any) -> Any:
    """A level as a plain Python value, so that equal estimands have equal hashes and labels."""
    value = value.item() if isinstance(value, np.generic) else value
    if not (isinstance(value, str) or (isinstance(value, Real) and np.isfinite(float(value)))):
        raise TypeError(f"Each value in `{argument}` must be one number or label, not {value!r}.")
    return value
