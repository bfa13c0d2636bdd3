"""Borrow historical data in Bambi models, with calibrated power priors.

The names below, and those in the `__all__` of `planning` and `datasets`, are the public
interface. Other modules may change in any release.
"""

from bambi_ppdcpp import datasets, planning
from bambi_ppdcpp.borrowing.cpp import CPP
from bambi_ppdcpp.borrowing.elastic import ElasticPP
from bambi_ppdcpp.borrowing.empirical_bayes import EmpiricalBayes
from bambi_ppdcpp.borrowing.equivalence import TestThenPool
from bambi_ppdcpp.borrowing.normalized import Normalized
from bambi_ppdcpp.borrowing.ppdcpp import PPDCPP
from bambi_ppdcpp.borrowing.protocol import Rule
from bambi_ppdcpp.congruence.calibration import Calibration
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.data.summary import from_summary
from bambi_ppdcpp.diagnostics.balance import balance, plot_balance
from bambi_ppdcpp.diagnostics.plots import plot_borrowing, plot_calibration, plot_sensitivity
from bambi_ppdcpp.diagnostics.sensitivity import sensitivity
from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.families.cuts import PiecewiseExponential
from bambi_ppdcpp.messages import BorrowingWarning
from bambi_ppdcpp.model import PowerPriorModel
from bambi_ppdcpp.planning.plots import plot_operating_characteristics
from bambi_ppdcpp.version import __version__
from bambi_ppdcpp.weighting import Propensity

__all__ = [
    "CPP",
    "PPDCPP",
    "BorrowingWarning",
    "Calibration",
    "Comparison",
    "ElasticPP",
    "EmpiricalBayes",
    "Normalized",
    "PiecewiseExponential",
    "PowerPriorModel",
    "Propensity",
    "Rule",
    "TestThenPool",
    "__version__",
    "balance",
    "datasets",
    "from_summary",
    "planning",
    "plot_balance",
    "plot_borrowing",
    "plot_calibration",
    "plot_operating_characteristics",
    "plot_sensitivity",
    "sensitivity",
    "summarize",
]
