"""Case weights: how well each historical row represents the current population.

A row's log-likelihood is multiplied by its case weight w as well as by α. The weights adjust for
differences in covariates, so that α responds only to the conflict that remains. `case_weights`
turns the user's argument into weights. `propensity` estimates them from a propensity score, which
`logistic` fits, and `balance` records what they achieved.
"""

from bambi_ppdcpp.weighting.case_weights import CaseWeights
from bambi_ppdcpp.weighting.propensity import Propensity

__all__ = ["CaseWeights", "Propensity"]
