"""How to make the Bambi model of any simulated data. Bambi is imported only when one is made."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bambi_ppdcpp.data.uses import Usage
from bambi_ppdcpp.design import read_formula
from bambi_ppdcpp.messages import BorrowingWarning

if TYPE_CHECKING:
    from bambi_ppdcpp.model import PowerPriorModel
    from bambi_ppdcpp.sources import TwoSourceModel

_lock = threading.RLock()


@contextmanager
def modelling() -> Iterator[None]:
    """One thread at a time, as Bambi and PyMC need, and with no word about simulated data."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", BorrowingWarning)
        yield


@dataclass(frozen=True)
class Recipe:
    formula: Any
    usage: Usage
    arguments: Mapping[str, Any]
    max_borrowed: Any

    @classmethod
    def of(cls, formula: Any, arguments: Mapping[str, Any], max_borrowed: Any) -> "Recipe":
        # Workers cannot see the caller's variables, so those that the formulas use go along.
        family, own = arguments.get("family", "gaussian"), arguments.get("extra_namespace")
        usage = read_formula(formula, family, arguments.get("categorical"), own)
        return cls(formula, usage, {**arguments, "extra_namespace": usage.namespace}, max_borrowed)

    def sources(self, current: Any, historical: Any) -> "TwoSourceModel":
        from bambi_ppdcpp.sources import TwoSourceModel

        with modelling():
            return TwoSourceModel(self.formula, current, historical, **self.arguments)

    def model(self, current: Any, historical: Any, borrow: Any) -> "PowerPriorModel":
        from bambi_ppdcpp.model import PowerPriorModel

        settings = {"max_borrowed": self.max_borrowed, "progressbar": False, **self.arguments}
        with modelling():
            return PowerPriorModel(self.formula, current, historical, borrow, **settings)
