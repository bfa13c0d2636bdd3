"""The decision rules of a trial: when it succeeds, and when it stops early.

These classes only state the rules. `engine.estimates` computes the posterior probability that each
criterion needs, and `engine.tally` compares it with the threshold.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.estimands.estimand import Estimand, reference_value
from bambi_ppdcpp.messages import check_choice, check_number


@dataclass(frozen=True)
class Success:
    """A decision criterion: a posterior probability that must reach a threshold.

    Parameters
    ----------
    var_name : str, Estimand or callable
        A parameter, named as `arviz.summary` names it, or an `Estimand` such as a risk difference.
        Or a function from a mapping of parameters' names to draws, to the draws of any other
        derived quantity.
    ref_val : float
        The reference value, such as a non-inferiority margin. For an estimand it is on the
        estimand's scale. A ratio cannot be 0, so for one the default stands for 1.
    direction : {"greater", "less"}
        The side of `ref_val` on which the quantity should lie.
    threshold : float
        The posterior probability that is needed.

    See Also
    --------
    Look : Apply criteria at an interim analysis.
    simulate : Find how often a criterion is met.

    Notes
    -----
    For a quantity θ, the criterion holds if Pr(θ > `ref_val` | data) ≥ `threshold`, or with
    `direction="less"` if Pr(θ ≤ `ref_val` | data) ≥ `threshold`. With a flat prior and no
    borrowing, the default of 0.975 corresponds to a one-sided test at the 2.5% level.

    Examples
    --------
    >>> from bambi_ppdcpp import Estimand, planning
    >>> fewer_events = planning.Success("treatment", direction="less")
    >>> non_inferior = planning.Success(Estimand("treatment"), ref_val=-0.1)
    """

    var_name: str | Estimand | Callable[[Mapping[str, Array]], Array]
    ref_val: float = 0.0
    direction: Literal["greater", "less"] = "greater"
    threshold: float = 0.975

    def __post_init__(self) -> None:
        if not (isinstance(self.var_name, str | Estimand) or callable(self.var_name)):
            raise TypeError(
                f"`var_name` must be a name or a function, or an Estimand, not {self.var_name!r}."
            )
        object.__setattr__(self, "ref_val", reference_value(self.var_name, self.ref_val))
        check_choice("direction", self.direction, ("greater", "less"))
        check_number("threshold", self.threshold, 0, 1)


Criteria = Success | Sequence[Success]


def estimands_among(quantities: Iterable[Any]) -> list[Estimand]:
    """The distinct estimands among the names of parameters, estimands and functions."""
    return list(dict.fromkeys(item for item in quantities if isinstance(item, Estimand)))


def as_criteria(name: str, given: Any) -> tuple[Success, ...]:
    """The argument `name`, which may be None, one criterion or a list of them, as a tuple."""
    if given is None:
        return ()
    criteria = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not criteria or not all(isinstance(criterion, Success) for criterion in criteria):
        raise TypeError(f"`{name}` must be a planning.Success, or a list of them, not {given!r}.")
    return criteria


@dataclass(frozen=True)
class Look:
    """An interim analysis, at which the trial may stop for success or for futility.

    The borrowing rule is applied again at each look, to the data that are available by then.

    Parameters
    ----------
    fraction : float
        The share of each arm that is analysed, or of the events in a survival trial.
    success : Success or list of Success, optional
        Stop for success if all of these hold.
    futility : Success or list of Success, optional
        Otherwise, stop for futility if all of these hold.

    See Also
    --------
    Success : A criterion on a posterior probability.
    simulate : Takes a list of interim analyses as `looks`.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> halfway = planning.Look(
    ...     0.5,
    ...     success=planning.Success("treatment", threshold=0.999),
    ...     futility=planning.Success("treatment", ref_val=0.2, direction="less", threshold=0.9),
    ... )
    """

    fraction: float
    success: Criteria | None = None
    futility: Criteria | None = None

    def __post_init__(self) -> None:
        check_number("fraction", self.fraction, 0, 1)
        if not as_criteria("success", self.success) + as_criteria("futility", self.futility):
            raise ValueError("A `Look` needs a reason to stop. Give `success`, `futility` or both.")
