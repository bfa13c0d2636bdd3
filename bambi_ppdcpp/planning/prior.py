"""The prior that a history implies, before any current data exist."""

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
from bambi_ppdcpp.data.checks import current_space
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
    """The prior that a history implies for a new trial, as a protocol quotes it.

    The historical rows stand in for the current ones wherever a default needs data: in Bambi's
    priors, in the cuts of a piecewise hazard, and in the scale of a Gaussian drift.

    Parameters
    ----------
    formula : str or bambi.Formula
        A model that `inference_method="direct"` covers. For controls alone, "y ~ 1" is enough.
    historical : DataFrame, or a list or mapping of them
        The studies.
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
        `prior_ess` is the prior's effective sample size, in
        units of exposure for a rate. `outcome` holds draws of that mean, and
        `draws` those of each `parameter` that the history informs.

    Examples
    --------
    >>> import pandas as pd
    >>> from bambi_ppdcpp import planning
    >>> history = pd.DataFrame({"r": [30], "n": [100]})
    >>> found = planning.prior("p(r, n) ~ 1", history, 0.5, family="binomial", priors="reference")
    >>> round(found["mean"].item(), 2), round(found["prior_ess"].item())
    (0.3, 50)
    """
    from bambi_ppdcpp.backend.read_priors import parameter_names
    from bambi_ppdcpp.backend.two_source_model import TwoSourceModel
    from bambi_ppdcpp.diagnostics.warnings import default_prior_warnings, table_warnings

    check_integer("draws", draws, 1)
    check_integer("random_seed", random_seed, 0)
    check_number("ci_prob", ci_prob, 0, 1)
    settings = Settings.of(formula, max_borrowed=max_borrowed, **model_kwargs)
    weights = model_kwargs.get("case_weights")
    if any(
        isinstance(w, Propensity)
        for w in (weights.values() if isinstance(weights, Mapping) else [weights])
    ):
        raise ValueError(
            "A propensity score needs the current patients, so it gives no prior before they "
            "exist. Give `case_weights` as a column or as numbers."
        )
    studies = {k: as_frame(v, describe_study(k)) for k, v in name_studies(historical).items()}
    model = TwoSourceModel(settings, _stand_in(settings.usage, studies), studies)
    if model.aligned.repairs:
        warn("The data were repaired:\n- " + "\n- ".join(model.aligned.repairs))
    model_data, method = model.model_data, resolve(rule, model.aligned.studies)
    require_arrays(
        model_data.spec, "planning.prior", "Use a model's prior_predictive(prior='power')."
    )

    if model_data.log_unit is not None:  # there is no current row to take the unit of exposure from
        model_data = model_data.counted_by_exposure(np.zeros((1, 1)))
    history = BorrowingContext(model_data, seed=random_seed, draws=2**14, with_current=False)
    borrowing = history.run(method)
    implied = history.prior(borrowing.mixture)
    require_reliable(implied, "the prior that the history implies")
    past = stack(list(model_data.studies.values()))
    if not (borrowing.mixture[0].borrows or model_data.spec.proper):
        raise ValueError(
            "Nothing is borrowed, and the initial prior is flat, so there is no prior."
        )
    gain = Gain(history, borrowing)
    notes = [
        note for notes in table_warnings(model.aligned, history, gain).values() for note in notes
    ]
    notes += default_prior_warnings(history, gain, model.design)
    for note in notes:
        warn(note)
    outcome = _mean_outcome(model_data, past, implied.draws.values[0])
    summary = weighted_estimate(outcome[None], implied.draws.weights, 0, ci_prob)

    drawn = draw_independently(implied, np.random.default_rng(random_seed), draws)
    names = parameter_names(model, model_data.spec)
    level = np.ones((len(past), int(model_data.spec.implicit_intercept)))
    unidentified = (
        np.abs(current_space(np.c_[past.X[0], level]).null).max(axis=-1, initial=0) > 1e-6
    )
    columns = {
        name: drawn.values[:, k]
        for k, name in enumerate(names)
        if not (k < past.X.shape[-1] and unidentified[k])
    }
    if (
        drawn.hyperparameter is not None
        and (hyperparameter := borrowing.mixture[0].hyperparameter) is not None
    ):
        columns[
            hyperparameter.name
            if hyperparameter.name not in columns
            else f"{hyperparameter.name}_borrowing"
        ] = drawn.hyperparameter
    variables: dict[str, Any] = {
        k: getattr(summary, k).item() for k in ("mean", "sd", "lower", "upper")
    }
    variables["prior_ess"] = gain.prior_ess.item()
    variables["outcome"] = "draw", _mean_outcome(model_data, past, drawn.values)
    variables["draws"] = ("draw", "parameter"), np.reshape(list(columns.values()), (-1, draws)).T
    coords = {"draw": np.arange(draws), "parameter": list(columns)}
    attrs = {"rule": repr(method), "ci_prob": ci_prob, "warnings": "\n".join(notes)}
    return xr.Dataset(variables, coords, attrs)


def _stand_in(usage: FormulaUsage, studies: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """All the historical rows, and the same again in each arm that they lack."""
    frame = pd.concat(studies.values(), ignore_index=True)
    for use in usage.columns.values():
        if (
            not use.predictor
            or use.amount
            or use.name not in frame
            or frame[use.name].nunique() != 1
        ):
            continue
        column = frame[use.name]
        value = column.dropna().iloc[0]
        others = [level for level in getattr(column.dtype, "categories", []) if level != value]
        if not others and column.dtype.kind not in "biuf":
            raise ValueError(
                f"Column {use.name!r} is {value!r} in every historical row, so the history says "
                "nothing of its effect. Leave it out of the formula."
            )
        copies = [pd.Series(own, frame.index, column.dtype) for own in others or [not value]]
        frame = pd.concat(
            [frame, *(frame.assign(**{use.name: own}) for own in copies)], ignore_index=True
        )
    return frame


def _mean_outcome(model_data: ModelData, past: Rows, values: Array) -> Array:
    """For each draw, the mean over the historical patients, with any exposure at 1."""
    family, p = model_data.spec.family, past.X.shape[-1]
    assert family is not None
    count = concat_rows([rows.count for rows in model_data.studies.values()])[0]
    offset = past.offset[0] * (model_data.spec.link != "log")
    kinds, index = np.unique(np.c_[past.X[0], offset], axis=0, return_inverse=True)
    share = np.bincount(index.ravel(), count) / count.sum()
    level = values[:, p:] @ family.level(model_data.current)[0]
    means = [
        family.mean(values[some, :p] @ kinds[:, :p].T + kinds[:, p] + level[some, None]) @ share
        for some in blocks(len(values), len(kinds))
    ]
    return np.concatenate(means)
