"""Borrow historical data in Bambi models, with power priors, MAP priors and robust mixtures.

Start with `PowerPriorModel`. `summarize`, `sensitivity` and `report` describe an analysis, and
`planning` simulates a design before the trial is run.

The names below, and those in the `__all__` of `planning` and `datasets`, are the public
interface. Other modules may change in any release. Each name is imported when it is first used, so
that the worker processes of a simulation never wait for PyMC to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bambi_ppdcpp.version import __version__

if TYPE_CHECKING:
    from bambi_ppdcpp import datasets, planning
    from bambi_ppdcpp.borrowing.base import Rule
    from bambi_ppdcpp.borrowing.methods.commensurate import Commensurate
    from bambi_ppdcpp.borrowing.methods.cpp import CPP
    from bambi_ppdcpp.borrowing.methods.elastic import ElasticPP
    from bambi_ppdcpp.borrowing.methods.empirical_bayes import EmpiricalBayes
    from bambi_ppdcpp.borrowing.methods.equivalence import TestThenPool
    from bambi_ppdcpp.borrowing.methods.meta_analytic import MetaAnalytic
    from bambi_ppdcpp.borrowing.methods.normalized import Normalized
    from bambi_ppdcpp.borrowing.methods.ppdcpp import PPDCPP
    from bambi_ppdcpp.borrowing.methods.robust import Robust
    from bambi_ppdcpp.borrowing.methods.sam import SAM
    from bambi_ppdcpp.congruence.calibration import Calibration
    from bambi_ppdcpp.congruence.comparison import Comparison
    from bambi_ppdcpp.data.published import from_estimate, from_prior
    from bambi_ppdcpp.data.summary import from_summary
    from bambi_ppdcpp.diagnostics.estimate import estimate
    from bambi_ppdcpp.diagnostics.sensitivity import sensitivity
    from bambi_ppdcpp.diagnostics.summary import balance, summarize
    from bambi_ppdcpp.estimands import Estimand
    from bambi_ppdcpp.families.piecewise import PiecewiseExponential
    from bambi_ppdcpp.messages import BorrowingWarning
    from bambi_ppdcpp.model import PowerPriorModel
    from bambi_ppdcpp.plots.balance import plot_balance
    from bambi_ppdcpp.plots.operating_characteristics import plot_operating_characteristics
    from bambi_ppdcpp.plots.studies import plot_studies
    from bambi_ppdcpp.plots.survival import plot_survival
    from bambi_ppdcpp.plots.weights import plot_borrowing, plot_calibration, plot_sensitivity
    from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
    from bambi_ppdcpp.reporting.report import report
    from bambi_ppdcpp.weighting import Propensity

__all__ = [
    "CPP",
    "PPDCPP",
    "SAM",
    "BorrowingWarning",
    "Calibration",
    "Commensurate",
    "Comparison",
    "ElasticPP",
    "EmpiricalBayes",
    "Estimand",
    "MetaAnalytic",
    "MixturePrior",
    "Normalized",
    "PiecewiseExponential",
    "PowerPriorModel",
    "Propensity",
    "Robust",
    "Rule",
    "TestThenPool",
    "__version__",
    "balance",
    "datasets",
    "estimate",
    "from_estimate",
    "from_prior",
    "from_summary",
    "planning",
    "plot_balance",
    "plot_borrowing",
    "plot_calibration",
    "plot_operating_characteristics",
    "plot_sensitivity",
    "plot_studies",
    "plot_survival",
    "report",
    "sensitivity",
    "summarize",
]
# The module that defines each public name. The rest of `__all__` are modules themselves.
_MODULE_OF = {
    "Commensurate": "borrowing.methods.commensurate",
    "CPP": "borrowing.methods.cpp",
    "ElasticPP": "borrowing.methods.elastic",
    "EmpiricalBayes": "borrowing.methods.empirical_bayes",
    "TestThenPool": "borrowing.methods.equivalence",
    "MetaAnalytic": "borrowing.methods.meta_analytic",
    "Normalized": "borrowing.methods.normalized",
    "PPDCPP": "borrowing.methods.ppdcpp",
    "Rule": "borrowing.base",
    "Robust": "borrowing.methods.robust",
    "SAM": "borrowing.methods.sam",
    "Calibration": "congruence.calibration",
    "Comparison": "congruence.comparison",
    "from_estimate": "data.published",
    "from_prior": "data.published",
    "from_summary": "data.summary",
    "balance": "diagnostics.summary",
    "Estimand": "estimands",
    "estimate": "diagnostics.estimate",
    "plot_balance": "plots.balance",
    "plot_borrowing": "plots.weights",
    "plot_calibration": "plots.weights",
    "plot_sensitivity": "plots.weights",
    "sensitivity": "diagnostics.sensitivity",
    "plot_studies": "plots.studies",
    "summarize": "diagnostics.summary",
    "plot_survival": "plots.survival",
    "PiecewiseExponential": "families.piecewise",
    "BorrowingWarning": "messages",
    "PowerPriorModel": "model",
    "plot_operating_characteristics": "plots.operating_characteristics",
    "MixturePrior": "posterior.mixture_prior",
    "report": "reporting.report",
    "Propensity": "weighting",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use."""
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
