"""How to make the Bambi model of any simulated data. Bambi is imported only when one is made."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from bambi_ppdcpp.messages import BorrowingWarning
from bambi_ppdcpp.settings import Settings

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


def unweighed_model(settings: Settings, current: Any, historical: Any) -> "TwoSourceModel":
    """The model of these data, up to the choice of what to borrow."""
    from bambi_ppdcpp.sources import TwoSourceModel

    with modelling():
        return TwoSourceModel(settings, current, historical)


def full_model(settings: Settings, current: Any, historical: Any, borrow: Any) -> "PowerPriorModel":
    from bambi_ppdcpp.model import PowerPriorModel

    with modelling():
        return PowerPriorModel(settings.formula, current, historical, borrow, **settings.keywords)
