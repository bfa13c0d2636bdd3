"""Plan a trial that borrows: operating characteristics, error-limited calibration, sample size."""

from bambi_ppdcpp.planning.generators import binary_trial, count_trial, normal_trial
from bambi_ppdcpp.planning.implied import prior
from bambi_ppdcpp.planning.like import like
from bambi_ppdcpp.planning.limits import CalibrationResult, calibrate
from bambi_ppdcpp.planning.simulation import simulate
from bambi_ppdcpp.planning.size import sample_size
from bambi_ppdcpp.planning.success import Look, Success
from bambi_ppdcpp.planning.survival import survival_trial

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
