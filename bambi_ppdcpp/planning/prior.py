"""The prior that the historical data imply for a new trial, before any current data exist.

For a fixed weight α this is the power prior, π(θ) ∝ π₀(θ) · L(θ | history)^α, and for
`MetaAnalytic` it is the meta-analytic predictive (MAP) prior. No trial is simulated here. A model
is always built on current data, so the historical rows serve as a placeholder for them, and the
likelihood of that placeholder is left out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, concat_rows, stack
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.checks import design_row_space
from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.source import as_frame
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.messages import check_integer, check_number, describe_study, warn
from bambi_ppdcpp.posterior.engine import draw_independently, require_arrays, require_reliable
from bambi_ppdcpp.posterior.summaries import weighted_estimate
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.weighting import Propensity


def prior(
    formula: Any,
    historical: Any,
    rule: Any,
    *,
    draws: int = 4000,
    ci_prob: float = 0.95,
    max_borrowed: float | None = None,
    random_seed: int = 0,
    **model_kwargs: Any,
) -> xr.Dataset:
    """The prior that historical data imply for a new trial, as a protocol quotes it.

    The historical rows replace the current ones wherever a default needs data: in Bambi's
    priors, in the cuts of a piecewise hazard, and in the scale of a Gaussian drift.

    Parameters
    ----------
    formula : str or bambi.Formula
        A model that `inference_method="direct"` covers. For controls alone, "y ~ 1" is enough.
    historical : DataFrame, or a list or mapping of them
        The historical studies.
    rule
        A value of `borrow` that needs no current outcomes: a fixed weight, `Normalized`,
        `MetaAnalytic` or `Commensurate`, alone or inside `Robust`.
    draws : int
        The number of independent draws.
    ci_prob : float
        The probability of the equal-tailed interval.
    max_borrowed : float, optional
        As in `PowerPriorModel`.
    random_seed : int
        The seed of the draws.
    **model_kwargs
        Passed to `PowerPriorModel`: `family`, `priors`, `known_sigma` and so on.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` describe the mean outcome of patients like the
        history's: a risk, a rate for each unit of exposure, a mean, or a typical hazard.
        `prior_ess` is the prior's effective sample size, in units of exposure for a rate.
        `outcome` holds draws of that mean, and `draws` those of each `parameter` that the history
        informs.

    See Also
    --------
    simulate : The operating characteristics of a trial that uses this prior.
    bambi_ppdcpp.PowerPriorModel : The analysis, once the current data exist.

    Notes
    -----
    With a fixed weight α, the prior is proportional to π₀(θ) · L(θ | history)^α, where π₀ is the
    initial prior and L the likelihood. With `MetaAnalytic` it is the meta-analytic predictive
    prior: the predictive distribution of the parameters of a new study.

    Examples
    --------
    >>> import pandas as pd
    >>> from bambi_ppdcpp import planning
    >>> history = pd.DataFrame({"r": [30], "n": [100]})
    >>> risk = planning.prior("p(r, n) ~ 1", history, 0.5, family="binomial", priors="reference")
    >>> round(risk["mean"].item(), 2), round(risk["prior_ess"].item())
    (0.3, 50)
    """
    from bambi_ppdcpp.backend.read_priors import parameter_names
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel
    from bambi_ppdcpp.diagnostics.warnings import default_prior_warnings, table_warnings

    check_integer("draws", draws, 1)
    check_integer("random_seed", random_seed, 0)
    check_number("ci_prob", ci_prob, 0, 1)
    settings = Settings.of(formula, max_borrowed=max_borrowed, **model_kwargs)
    _refuse_propensity(model_kwargs.get("case_weights"))
    studies = {
        name: as_frame(table, describe_study(name))
        for name, table in name_studies(historical).items()
    }
    model = TwoSourceModel(settings, _placeholder_trial(settings.usage, studies), studies)
    if model.aligned.repairs:
        warn("The data were repaired:\n- " + "\n- ".join(model.aligned.repairs))
    model_data = model.model_data
    method = resolve(rule, model.aligned.studies)
    require_arrays(
        model_data.spec, "planning.prior", "Use a model's prior_predictive(prior='power')."
    )
    if model_data.log_unit is not None:  # there is no current row to take the unit of exposure from
        model_data = model_data.counted_by_exposure(np.zeros((1, 1)))

    context = BorrowingContext(model_data, seed=random_seed, draws=2**14, with_current=False)
    borrowing = context.run(method)
    implied_prior = context.prior(borrowing.mixture)
    require_reliable(implied_prior, "the prior that the history implies")
    if not (borrowing.mixture[0].borrows or model_data.spec.proper):
        raise ValueError(
            "Nothing is borrowed, and the initial prior is flat, so there is no prior."
        )
    gain = Gain(context, borrowing)
    notes_by_study = table_warnings(model.aligned, context, gain)
    notes = [note for study_notes in notes_by_study.values() for note in study_notes]
    notes += default_prior_warnings(context, gain, model.design)
    for note in notes:
        warn(note)

    # The summary uses all the weighted draws. Those that are returned are unweighted.
    history = stack(list(model_data.studies.values()))
    outcome = _mean_outcome(model_data, history, implied_prior.draws.values[0])
    summary = weighted_estimate(outcome[None], implied_prior.draws.weights, 0, ci_prob)
    sample = draw_independently(implied_prior, np.random.default_rng(random_seed), draws)

    unidentified = _unidentified_coefficients(model_data, history)
    parameters = {
        name: sample.values[:, column]
        for column, name in enumerate(parameter_names(model, model_data.spec))
        if column not in unidentified
    }
    hyperparameter = borrowing.mixture[0].hyperparameter
    if sample.hyperparameter is not None and hyperparameter is not None:
        label = hyperparameter.name
        if label in parameters:
            label = f"{label}_borrowing"
        parameters[label] = sample.hyperparameter

    variables: dict[str, Any] = {
        name: getattr(summary, name).item() for name in ("mean", "sd", "lower", "upper")
    }
    variables["prior_ess"] = gain.prior_ess.item()
    variables["outcome"] = "draw", _mean_outcome(model_data, history, sample.values)
    variables["draws"] = ("draw", "parameter"), np.reshape(list(parameters.values()), (-1, draws)).T
    coords = {"draw": np.arange(draws), "parameter": list(parameters)}
    attrs = {"rule": repr(method), "ci_prob": ci_prob, "warnings": "\n".join(notes)}
    return xr.Dataset(variables, coords, attrs)


def _refuse_propensity(case_weights: Any) -> None:
    by_study = case_weights.values() if isinstance(case_weights, Mapping) else [case_weights]
    if any(isinstance(weights, Propensity) for weights in by_study):
        raise ValueError(
            "A propensity score needs the current patients, so it gives no prior before they "
            "exist. Give `case_weights` as a column or as numbers."
        )


def _placeholder_trial(usage: FormulaUsage, studies: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A data frame to build the model on, in place of the current data.

    It holds all the historical rows. Where a predictor is constant in them, as the treatment is in
    a history of controls, they are repeated at its other values so that the design has full rank.
    """
    frame = pd.concat(studies.values(), ignore_index=True)
    for use in usage.columns.values():
        is_predictor = use.predictor and not use.amount and use.name in frame
        if not is_predictor or frame[use.name].nunique() != 1:
            continue
        column = frame[use.name]
        value = column.dropna().iloc[0]
        levels = getattr(column.dtype, "categories", [])
        other_values = [level for level in levels if level != value]
        if not other_values:
            if column.dtype.kind not in "biuf":
                raise ValueError(
                    f"Column {use.name!r} is {value!r} in every historical row, so the history "
                    "says nothing of its effect. Leave it out of the formula."
                )
            other_values = [not value]  # 1 in place of 0, and 0 in place of any other number
        copies = [
            frame.assign(**{use.name: pd.Series(other, frame.index, column.dtype)})
            for other in other_values
        ]
        frame = pd.concat([frame, *copies], ignore_index=True)
    return frame


def _unidentified_coefficients(model_data: ModelData, history: Rows) -> list[int]:
    """The coefficients that have a part in the null space of the historical design matrix."""
    implicit_intercept = np.ones((len(history), int(model_data.spec.implicit_intercept)))
    null_space = design_row_space(np.c_[history.X[0], implicit_intercept]).null
    involved = np.abs(null_space).max(axis=-1, initial=0) > 1e-6
    return np.flatnonzero(involved[: history.X.shape[-1]]).tolist()


def _mean_outcome(model_data: ModelData, history: Rows, draws: Array) -> Array:
    """For each draw, the mean outcome averaged over the historical patients, at an exposure of 1.

    `draws` has shape (draws, parameters): the coefficients, and then any shape parameters.
    """
    family = model_data.spec.family
    assert family is not None
    p = history.X.shape[-1]
    count = concat_rows([rows.count for rows in model_data.studies.values()])[0]
    # Under the log link an offset is a log exposure, so it is set to 0.
    offset = np.zeros(len(history)) if model_data.spec.link == "log" else history.offset[0]
    # Each distinct covariate pattern is computed once, and weighted by its share of the patients.
    patterns, pattern_of_row = np.unique(np.c_[history.X[0], offset], axis=0, return_inverse=True)
    share = np.bincount(pattern_of_row.ravel(), count) / count.sum()
    # The typical log baseline hazard of a piecewise model. It is 0 in other families.
    baseline = draws[:, p:] @ family.level(model_data.current)[0]
    means = []
    for block in blocks(len(draws), len(patterns)):
        eta = draws[block, :p] @ patterns[:, :p].T + patterns[:, p] + baseline[block, None]
        means.append(family.mean(eta) @ share)
    return np.concatenate(means)
