"""Plan a trial that borrows: operating characteristics, error-limited calibration, sample size."""

from bambi_ppdcpp.planning.calibrate import CalibrationResult, calibrate
from bambi_ppdcpp.planning.criteria import Look, Success
from bambi_ppdcpp.planning.generators.like import like
from bambi_ppdcpp.planning.generators.survival import survival_trial
from bambi_ppdcpp.planning.generators.two_arm import binary_trial, count_trial, normal_trial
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
    "prior",
    "sample_size",
    "simulate",
    "survival_trial",
]
