"""The posterior of an estimand in one real analysis.

`estimate` is the public function. `ModelEstimand` does its work, and serves `sensitivity` and
`report` too. It reads the estimand from either kind of posterior: the weighted draws of the array
engine, or the `posterior` group of a fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.analysis import Analysis, analysis_of
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.expected_outcome import average_prediction
from bambi_ppdcpp.backend.results import by_draw, draw_columns
from bambi_ppdcpp.backend.sampling import fit_quietly, require_group
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.estimands.checks import observed_values
from bambi_ppdcpp.estimands.estimand import as_text
from bambi_ppdcpp.estimands.standardisation import (
    NOT_POSITIVE,
    Standardisation,
    counterfactual_rows,
    follow_up_error,
)
from bambi_ppdcpp.messages import check_number, warn
from bambi_ppdcpp.posterior.engine import Posterior, choose_engine, require_reliable
from bambi_ppdcpp.posterior.gaussian import ExactPosterior
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate

DRAWS = 2**14  # quasi-random draws of the posterior, if no fit is given
NUTS_DRAWS = 2000  # in each of two chains, if that takes MCMC


def estimate(
    model: Any, estimand: Estimand, idata: Any = None, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Estimate the quantity that the trial reports, such as a risk difference.

    Parameters
    ----------
    model : PowerPriorModel
        The analysis. It may have interactions, splines, group-specific terms and several arms.
    estimand : Estimand
        What to estimate.
    idata : InferenceData or DataTree, optional
        A fit of this model. By default the posterior is computed here, with a fixed seed: with no
        MCMC if `inference_method="direct"` covers the model, and otherwise by NUTS.
    ci_prob : float
        The probability of the equal-tailed credible intervals.

    Returns
    -------
    pandas.DataFrame
        A row for the reference level, one for the other level, and a last row for their contrast,
        which is named "difference", "ratio" or "odds ratio". The columns are the posterior `mean`
        and `sd`, and the interval's limits `lower` and `upper`.

    Warns
    -----
    BorrowingWarning
        If the estimand sets a predictor to a value outside the range of the data.

    See Also
    --------
    Estimand : The definition of the quantity, and how it is computed.
    sensitivity : How the estimate depends on the amount borrowed.

    Notes
    -----
    The covariates are held fixed at those of the current patients. A ratio is summarised as it is,
    and not by its logarithm. With very few events its mean and SD depend on the far tail of the
    prior, and the interval is the better summary.

    Examples
    --------
    >>> from bambi_ppdcpp import Estimand, PowerPriorModel, datasets, estimate
    >>> current, historical = datasets.vaccine_trial()  # simulated
    >>> model = PowerPriorModel("y ~ age * vaccine", current, historical, 0.5, priors="reference")
    >>> table = estimate(model, Estimand("vaccine"))
    >>> table.index.tolist(), table.columns.tolist()
    ([0, 1, 'difference'], ['mean', 'sd', 'lower', 'upper'])
    """
    analysis = analysis_of(model, "estimate")
    if not isinstance(estimand, Estimand):
        raise TypeError(
            f"`estimand` must be an Estimand, such as Estimand('arm'), not {estimand!r}. For a "
            "coefficient, use arviz.summary."
        )
    check_number("ci_prob", ci_prob, 0, 1)
    check_fit(model, idata)
    target = ModelEstimand.of(analysis, estimand)
    target.warn_of_extrapolation()

    def from_arrays(posterior: Posterior) -> list[Estimate]:
        require_reliable(posterior)
        return target.table_from_arrays(posterior, ci_prob)

    def by_nuts() -> list[Estimate]:
        posterior, problems = fit_quietly(model, 0, NUTS_DRAWS)
        for problem in problems:
            warn(f"The fit {problem}")
        return target.table_from_fit(posterior, ci_prob)

    if idata is None:
        context = BorrowingContext(analysis.model_data, draws=DRAWS)
        estimates = choose_engine(
            analysis.spec, lambda: context.posterior(analysis.mixture), from_arrays, by_nuts
        )
    else:
        estimates = target.table_from_fit(require_group(idata, "posterior"), ci_prob)
    resolved = target.estimand
    assert resolved.levels is not None
    index = pd.Index([*resolved.levels, resolved.scale_name], object, name=resolved.column)
    return pd.DataFrame(np.array(estimates)[:, :4, 0], index, ["mean", "sd", "lower", "upper"])


@dataclass(frozen=True)
class ModelEstimand:
    """An estimand that has been checked against one analysis."""

    analysis: Analysis
    estimand: Estimand  # resolved
    label: str  # that of the estimand as the user wrote it

    @classmethod
    def of(cls, analysis: Analysis, estimand: Estimand) -> "ModelEstimand":
        resolved = estimand.resolve(analysis.design, analysis.spec)
        if estimand.time is not None:
            last_time = analysis.model_data.last_time.item()
            if estimand.time > last_time:
                raise follow_up_error(estimand, last_time)
        return cls(analysis, resolved, estimand.label)

    def warn_of_extrapolation(self) -> None:
        """Warn of any number that the estimand sets outside the range of its column."""
        estimand = self.estimand
        settings = [(estimand.column, level) for level in estimand.levels or ()]
        for column, value in [*settings, *estimand.held.items()]:
            observed = observed_values(column, self.analysis.design)
            if value not in observed and not observed[0] < value < observed[-1]:
                warn(
                    f"The estimand sets {column!r} to {as_text(value)}, but in the current data it "
                    f"runs from {observed[0]:g} to {observed[-1]:g}. The estimate is an "
                    "extrapolation. Check the value and its unit."
                )

    @cached_property
    def standardisation(self) -> Standardisation:
        """The estimand as a function of the parameters, in a model that arrays cover."""
        return Standardisation.of_design(self.estimand, self.analysis.design, self.analysis.spec)

    # From a posterior of the array engine.

    def estimate(self, posterior: Posterior, ref_val: float, ci_prob: float) -> Estimate:
        """The summary of the contrast."""
        if self.standardisation.reaches_zero(posterior).any():
            raise ValueError(NOT_POSITIVE)
        return self.standardisation.estimate(posterior, ref_val, ci_prob)

    def link_sd(self, posterior: Posterior) -> float:
        """The posterior SD of the difference between the two levels' mean linear predictors."""
        X, _ = self.standardisation.mean_design
        vector = np.zeros((1, posterior.draws.values.shape[-1]))
        vector[:, : X.shape[-1]] = X[:, 1] - X[:, 0]
        return float(np.sqrt(posterior.moments(vector)[1].item()))

    def table_from_arrays(self, posterior: Posterior, ci_prob: float) -> list[Estimate]:
        """The summaries of each level, and then of the contrast."""
        if self.standardisation.has_closed_form(posterior):
            assert isinstance(posterior, ExactPosterior)
            X, offset = self.standardisation.mean_design
            levels = [posterior.linear_estimate(X[:, k], offset[:, k], 0, ci_prob) for k in (0, 1)]
            return [*levels, self.estimate(posterior, 0, ci_prob)]
        draws = posterior.draws
        return self._table(
            self.standardisation.by_level(draws.values)[:, 0], draws.weights, ci_prob
        )

    # From the `posterior` group of a fit.

    def table_from_fit(self, posterior: xr.Dataset, ci_prob: float) -> list[Estimate]:
        """The summaries of each level, and then of the contrast."""
        by_level = self._by_level(posterior)
        return self._table(by_level, np.full(by_level[:1].shape, 1 / by_level.shape[1]), ci_prob)

    def added_to(self, posterior: xr.Dataset) -> xr.Dataset:
        """A copy of the group in which the contrast is one more variable, named by `label`."""
        draws = self._contrast(self._by_level(posterior))
        return posterior.assign({self.label: by_draw(posterior, draws)})

    def _by_level(self, posterior: xr.Dataset) -> Array:
        """The average prediction at each level and each draw: (2, draws)."""
        analysis, spec = self.analysis, self.analysis.spec
        if not spec.on_arrays:
            design = analysis.design
            by_level = counterfactual_rows(self.estimand, design, spec, design.current)
            model = analysis.nuts.model
            return np.array(
                [average_prediction(model, spec, posterior, self.estimand, r) for r in by_level]
            )
        assert spec.shape_prior is not None
        values = draw_columns(posterior, analysis.names)
        if not spec.shape_prior.size:  # any shape is fixed, so the fit has no draws of it
            values = np.column_stack([values, spec.shape_prior.natural(values[:, :0])])
        return self.standardisation.by_level(values[None])[:, 0]

    def _contrast(self, by_level: Array) -> Array:
        may_be_negative = self.analysis.spec.traits.support.lower < 0 and self.estimand.of == "mean"
        if self.estimand.is_ratio and may_be_negative and np.any(by_level <= 0):
            raise ValueError(NOT_POSITIVE)
        return self.estimand.contrast(*by_level)

    def _table(self, by_level: Array, weights: Array, ci_prob: float) -> list[Estimate]:
        rows = [*by_level, self._contrast(by_level)]
        return [weighted_estimate(draws[None], weights, 0, ci_prob) for draws in rows]
