"""Plan a trial that borrows: operating characteristics, error-limited calibration, sample size.

`simulate` finds the operating characteristics of borrowing rules, and its module describes the
path of one simulated trial. `calibrate` and `sample_size` are searches that repeat that simulation.
`prior` gives the prior that the historical data imply before the trial starts, and `predictive` the
chance of success while it is under way. `criteria` holds the decision rules of a trial, and
`scenarios` the grid of true values under which it is simulated.

The subpackages are `generators`, which draw the data of a trial; `engine`, which analyses simulated
trials and averages the results; and `exact`, which enumerates the outcomes of two binary arms in
place of simulating them.
"""

from bambi_ppdcpp.planning.calibrate import CalibrationResult, calibrate
from bambi_ppdcpp.planning.criteria import Look, Success
from bambi_ppdcpp.planning.generators.like import like
from bambi_ppdcpp.planning.generators.survival import survival_trial
from bambi_ppdcpp.planning.generators.two_arm import binary_trial, count_trial, normal_trial
from bambi_ppdcpp.planning.predictive import predictive_probability
from bambi_ppdcpp.planning.prior import prior
from bambi_ppdcpp.planning.sample_size import sample_size
from bambi_ppdcpp.planning.simulate import simulate

__all__ = [
    "CalibrationResult",
    "Look",
    "Success",
    "binary_trial",
    "calibrate",
    "count_trial",
    "like",
    "normal_trial",
    "predictive_probability",
    "prior",
    "sample_size",
    "simulate",
    "survival_trial",
]
