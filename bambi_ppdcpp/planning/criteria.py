"""When a trial succeeds, and when it stops early."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_choice, check_number


@dataclass(frozen=True)
class Success:
    """A trial succeeds if Pr(quantity beyond `ref_val`) is at least `threshold`.

    Parameters
    ----------
    var_name : str or callable
        A parameter, named as `arviz.summary` names it. Or a function from a mapping of such
        names to draws, to the draws of a derived quantity, such as a difference in risk.
    ref_val : float
        The reference value, such as a non-inferiority margin.
    direction : {"greater", "less"}
        The side of `ref_val` that is good.
    threshold : float
        The posterior probability that is needed.

    Examples
    --------
    >>> from bambi_ppdcpp import planning
    >>> fewer_events = planning.Success("treatment", direction="less")
    """

    var_name: str | Callable[[Mapping[str, Array]], Array]
    ref_val: float = 0.0
    direction: Literal["greater", "less"] = "greater"
    threshold: float = 0.975

    def __post_init__(self) -> None:
        if not (isinstance(self.var_name, str) or callable(self.var_name)):
            raise TypeError(f"`var_name` must be a name or a function, not {self.var_name!r}.")
        check_number("ref_val", self.ref_val)
        check_choice("direction", self.direction, ("greater", "less"))
        check_number("threshold", self.threshold, 0, 1)


Criteria = Success | Sequence[Success]


def as_criteria(name: str, given: Any) -> tuple[Success, ...]:
    """Nothing, one criterion or a list of them, as a tuple."""
    if given is None:
        return ()
    criteria = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not criteria or not all(isinstance(criterion, Success) for criterion in criteria):
        raise TypeError(f"`{name}` must be a planning.Success, or a list of them, not {given!r}.")
    return criteria


@dataclass(frozen=True)
class Look:
    """An interim analysis, at which the trial may stop. The amount borrowed is found afresh.

    Parameters
    ----------
    fraction : float
        The share of each arm that is analysed, or of the events in a survival trial.
    success : Success or list of Success, optional
        Stop for success if all of these hold.
    futility : Success or list of Success, optional
        Otherwise, stop for futility if all of these hold.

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
