"""When a trial succeeds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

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
