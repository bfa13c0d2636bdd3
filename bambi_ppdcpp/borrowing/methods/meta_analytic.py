"""The meta-analytic-predictive (MAP) prior, in which all the studies are exchangeable.

Each study, the current one included, has a random effect τ · z with z ~ Normal(0, 1). So historical
study s is shifted from the current one by δ_s = τ · (z_s − z₀). This file holds the settings, and
`drift` builds the prior.
"""

from dataclasses import dataclass
from typing import Any

from bambi_ppdcpp.borrowing.methods.drift import DriftMethod, as_spread
from bambi_ppdcpp.posterior.priors import ScalarPrior


@dataclass(frozen=True)
class MetaAnalytic(DriftMethod):
    """The meta-analytic-predictive (MAP) prior, from a random-effects meta-analysis of the studies.

    The current and the historical studies are drawn from one population, in which the intercept
    has the between-study SD τ. All other parameters are shared. The posterior gains `tau`, unless
    it is fixed, and each study's `drift` from the current one.

    Parameters
    ----------
    tau : bambi.Prior or float, optional
        A prior on τ, or its fixed value, on the scale of the link. The default is half-normal,
        with a scale of 1 for a logit, 0.5 for a log, and half the residual SD of the current
        data for a Gaussian outcome. Other links need `tau`.

    See Also
    --------
    Robust : `Robust(MetaAnalytic())` is the robust MAP prior.
    Commensurate : A drift prior that is centred on the current study.
    plot_studies : A forest plot of the studies and of the prior.

    Notes
    -----
    The linear predictor of historical study s is η + δ_s, with

        δ_s = τ · (z_s − z₀),    z ~ Normal(0, 1), independently,

    where z₀ belongs to the current study. The model's initial prior is on the current study's
    intercept, and not on the population's mean. The two agree as that prior widens. There is no
    weight α, so `summarize` reports the weight that is equivalent to the precision gained.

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

    def __repr__(self) -> str:
        return "MetaAnalytic()" if self.tau is None else f"MetaAnalytic(tau={self.tau!r})"

    @property
    def spread(self) -> ScalarPrior | float | None:
        return self.tau

    @property
    def references(self) -> tuple[str, ...]:
        return (
            "Neuenschwander B, Capkun-Niggli G, Branson M, Spiegelhalter DJ (2010). Summarizing "
            "historical information on controls in clinical trials. Clinical Trials 7(1), 5–18.",
        )
