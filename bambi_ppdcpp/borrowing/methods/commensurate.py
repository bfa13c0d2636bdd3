"""The commensurate prior, in which each historical study drifts independently of the others.

Study s has its linear predictor shifted from the current study's by δ_s ~ Normal(0, sd²). This file
holds the settings, and `drift` builds the prior.
"""

from dataclasses import dataclass, replace
from typing import Any

from bambi_ppdcpp.borrowing.methods.drift import DriftMethod, as_spread
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.posterior.priors import ScalarPrior


@dataclass(frozen=True)
class Commensurate(DriftMethod):
    """The commensurate prior: each historical study drifts from the current one, independently.

    Each study's linear predictor is shifted by a normal `drift`, and all other parameters are
    shared. The posterior gains `drift`, and `drift_sd` unless it is fixed.

    Parameters
    ----------
    sd : bambi.Prior or float, optional
        A prior on the SD of the drift, or its fixed value, on the scale of the link. The default
        is √2 times the τ of `MetaAnalytic`, which makes the two agree for one study.
    precision : bambi.Prior or float, optional
        The same for 1/sd², in place of `sd`.

    See Also
    --------
    MetaAnalytic : A drift prior in which the current study is exchangeable with the others.
    Robust : Add a vague part, to guard against conflict.

    Notes
    -----
    The linear predictor of historical study s is η + δ_s, with

        δ_s ~ Normal(0, sd²), independently.

    sd = 0 pools the data, and a larger sd borrows less. There is no weight α, so `summarize`
    reports the weight that is equivalent to the precision gained.

    Examples
    --------
    >>> import bambi as bmb
    >>> from bambi_ppdcpp import Commensurate
    >>> Commensurate(precision=bmb.Prior("Gamma", alpha=0.001, beta=0.001))
    Commensurate(precision=Gamma(alpha=0.001, beta=0.001))
    """

    sd: Any = None
    precision: Any = None

    current_drifts = False
    argument = "sd"
    hyperparameter_name = "drift_sd"
    default_factor = 2**0.5
    description = (
        "The commensurate prior shifts each historical study from the current one, on the scale "
        "of the link, by an independent normal drift (Hobbs et al., 2011)."
    )

    def __post_init__(self) -> None:
        if self.sd is not None and self.precision is not None:
            raise ValueError("Give `sd` or `precision`, which is 1/sd², but not both.")
        for name in ("sd", "precision"):
            object.__setattr__(self, name, as_spread(name, getattr(self, name)))
        if isinstance(self.precision, float):
            check_number("precision", self.precision, 0)

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"Commensurate({', '.join(given)})"

    @property
    def spread(self) -> ScalarPrior | float | None:
        if isinstance(self.precision, ScalarPrior):
            return replace(self.precision, power=-0.5)  # the prior of sd = precision^(−1/2)
        return self.sd if self.precision is None else self.precision**-0.5

    @property
    def references(self) -> tuple[str, ...]:
        return (
            "Hobbs BP, Carlin BP, Mandrekar SJ, Sargent DJ (2011). Hierarchical commensurate and "
            "power prior models for adaptive incorporation of historical information in clinical "
            "trials. Biometrics 67(3), 1047–1056.",
        )
