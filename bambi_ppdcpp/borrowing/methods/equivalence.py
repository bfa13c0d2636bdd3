"""The test-then-pool rule: α is 1 if an equivalence test passes, and 0 otherwise.

The test is the two one-sided tests (TOST) procedure, on the mean residual of the comparable current
rows from the historical fit. `residuals` gives that fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bambi_ppdcpp.borrowing.base import WeightRule, Weights, with_other_margins
from bambi_ppdcpp.borrowing.methods import residuals
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.messages import check_number
from bambi_ppdcpp.wording import brief


@dataclass(frozen=True)
class TestThenPool(WeightRule):
    """Pool the history if two one-sided tests show equivalence, and otherwise discard it.

    The tests are on the mean residual of the comparable current rows from the historical fit:
    pooled t tests for a normal outcome (z tests if σ is known), and Agresti-Caffo z tests of
    the difference in risk for a binary one.

    Parameters
    ----------
    margin : float
        The largest difference that counts as equivalent, in the outcome's units.
    level : float
        The significance level of each one-sided test.

    See Also
    --------
    ElasticPP, CPP : Rules that take a margin too, and lower α gradually.

    Notes
    -----
    With d the mean residual, SE its standard error, and F the t or the normal distribution
    function, the larger of the two p-values is

        p = F((|d| − margin) / SE).

    α is 1 if p < `level`. The `borrowing` group holds p as `p_equivalence`.

    Examples
    --------
    >>> from bambi_ppdcpp import TestThenPool
    >>> rule = TestThenPool(margin=250)
    """

    __test__ = False  # despite its name, it is not for pytest to collect

    margin: float
    level: float = 0.05

    references = (
        "Viele K, Berry S, Neuenschwander B, et al. (2014). Use of historical control data for "
        "assessing treatment effects in clinical trials. Pharmaceutical Statistics 13(1), 41–54.",
    )

    def __post_init__(self) -> None:
        check_number("margin", self.margin, 0)
        check_number("level", self.level, 0, 0.5)

    def weigh(self, comparison: Comparison) -> Weights:
        """Choose α for one historical study, as `Rule.weigh` describes."""
        residuals.check_model(comparison, "TestThenPool")
        rows, n = comparison.current, np.maximum(comparison.n, 1)
        share = rows.size * comparison.comparable / n[:, None]
        observed = np.sum(share * rows.y / rows.size, axis=-1)
        expected = np.sum(share * residuals.fitted_values(comparison)[0], axis=-1)
        # The variance of the historical fit at the average current row, in units of one
        # observation's variance. It is 1/m where there are no covariates.
        leverage = comparison.historical_space.leverage(share[:, None] @ rows.X)[:, 0]

        df = np.full(1, np.inf)  # a z test, unless σ is estimated
        if comparison.spec.linear:
            current_variance = comparison.variance(False)
            historical_variance = comparison.variance(True)
            if comparison.spec.known_sigma is None:
                current_df = comparison.least_squares(False).df
                historical_df = comparison.least_squares(True).df
                df = np.maximum(current_df + historical_df, 1)
                pooled = (current_variance * current_df + historical_variance * historical_df) / df
                current_variance = historical_variance = pooled
            variance = current_variance / n + historical_variance * leverage
        else:
            # Agresti and Caffo add one event and one non-event to each sample.
            m = 1 / np.maximum(leverage, 1e-300)
            observed = (observed * n + 1) / (n + 2)
            expected = (expected * m + 1) / (m + 2)
            variance = observed * (1 - observed) / (n + 2) + expected * (1 - expected) / (m + 2)
        t = (np.abs(observed - expected) - self.margin) / np.sqrt(variance)
        p_value = special.stdtr(df, t)
        alpha = (p_value < self.level).astype(float)[:, None]
        return Weights(alpha, details={"statistic": "tost", "p_equivalence": p_value})

    def describe(self, data: ModelData, weights: Weights) -> str:
        return (
            "The weight was chosen by testing and then pooling (Viele et al., 2014), in its "
            f"equivalence form. It was 1 if two one-sided tests at the level {self.level:g} put "
            f"the difference from the current data within ±{brief(self.margin, 6)}, and else 0."
        )

    def candidates(self, data: ModelData) -> list[Any]:
        return with_other_margins(self)
