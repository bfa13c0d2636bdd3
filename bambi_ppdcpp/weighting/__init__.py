"""Case weights: how well each historical row stands for the current population."""

from bambi_ppdcpp.weighting.case_weights import CaseWeights
from bambi_ppdcpp.weighting.propensity import Propensity

__all__ = ["CaseWeights", "Propensity"]
