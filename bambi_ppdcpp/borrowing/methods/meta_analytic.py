"""The meta-analytic-predictive prior: δ_s = τ · (z_s − z₀)."""

from dataclasses import dataclass
from typing import Any

from bambi_ppdcpp.borrowing.methods.drift import DriftMethod, as_spread
from bambi_ppdcpp.posterior.priors import ScalarPrior


@dataclass(frozen=True)
class MetaAnalytic(DriftMethod):
    """The meta-analytic-predictive prior: the current study is one more from a population.

    Each study's linear predictor has its own level, with the SD τ between studies. All other
    parameters are shared. The posterior gains `tau`, unless it is fixed, and each study's
    `drift` from the current one.

    Parameters
    ----------
    tau : bambi.Prior or float, optional
        A prior on τ, or its fixed value, on the scale of the link. The default is half-normal,
        with a scale of 1 for a logit, 0.5 for a log, and half the residual SD of the current
        data for a Gaussian outcome. Other links need `tau`.

    Examples
    --------
    >>> import bambi as bmb
    >>> from bambi_ppdcpp import MetaAnalytic
    >>> MetaAnalytic(tau=bmb.Prior("HalfNormal", sigma=0.5))
    MetaAnalytic(tau=HalfNormal(sigma=0.5))
    """

    tau: Any = None

    current_drifts = True
    hyperparameter_name = argument = "tau"
    sd_name = "τ"
    description = (
        "The meta-analytic-predictive prior treats the current study and the historical ones as "
        "draws from one population of studies, whose levels differ on the scale of the link with "
        "a standard deviation τ (Neuenschwander et al., 2010)."
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", as_spread("tau", self.tau))

    @property
    def references(self) -> tuple[str, ...]:
        return (
            "Neuenschwander B, Capkun-Niggli G, Branson M, Spiegelhalter DJ (2010). Summarizing "
            "historical information on controls in clinical trials. Clinical Trials 7(1), 5–18.",
        )

    def __repr__(self) -> str:
        return "MetaAnalytic()" if self.tau is None else f"MetaAnalytic(tau={self.tau!r})"

    @property
    def spread(self) -> ScalarPrior | float | None:
        return self.tau
