"""Case weights: how well each historical row stands for the current population."""

from bambi_ppdcpp.weighting.cases import CaseWeights
from bambi_ppdcpp.weighting.propensity import Propensity
from bambi_ppdcpp.weighting.record import Weighting

__all__ = ["CaseWeights", "Propensity", "Weighting"]
