"""Plan a trial that borrows: operating characteristics, error-limited calibration, sample size."""

from bambi_ppdcpp.planning.generators import binary_trial, count_trial, normal_trial
from bambi_ppdcpp.planning.limits import CalibrationResult, calibrate
from bambi_ppdcpp.planning.simulation import simulate
from bambi_ppdcpp.planning.size import sample_size
from bambi_ppdcpp.planning.success import Success

__all__ = [
    "CalibrationResult",
    "Success",
    "binary_trial",
    "calibrate",
    "count_trial",
    "normal_trial",
    "sample_size",
    "simulate",
]
