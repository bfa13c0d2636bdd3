"""The prior that the historical data imply for a new trial, before any current data exist.

For a fixed weight α this is the power prior, π(θ) ∝ π₀(θ) · L(θ | history)^α, and for
`MetaAnalytic` it is the meta-analytic predictive (MAP) prior. No trial is simulated here. A model
is always built on current data, so the historical rows serve as a placeholder for them, and the
likelihood of that placeholder is left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, concat_rows, stack
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.checks import design_row_space
from bambi_ppdcpp.data.frames import name_studies
from bambi_ppdcpp.data.published import is_published
from bambi_ppdcpp.data.source import as_frame, matches
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import check_integer, check_number, describe_study, warn
from bambi_ppdcpp.posterior.engine import draw_independently, require_arrays, require_reliable
from bambi_ppdcpp.posterior.mixture_posterior import MixturePosterior
from bambi_ppdcpp.posterior.summaries import Estimate, weighted_estimate
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.sharing.results import SharedPrior
from bambi_ppdcpp.weighting import Propensity

QUANTILES = 2**16  # of a shared quantity's prior, behind its summary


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
        The historical studies. With `share`, they may come from `from_estimate` or `from_prior`.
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
        Passed to `PowerPriorModel`: `family`, `share`, `study`, `priors` and so on.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` describe the mean outcome of patients like the
        history's: a risk, a rate for each unit of exposure, a mean, or a typical hazard.
        `prior_ess` is the prior's effective sample size, in units of exposure for a rate.
        `outcome` holds draws of that mean, and `draws` those of each `parameter` that the history
        informs. With share="level" the only parameter is the level, and the outcome is that of a
        patient with the history's mean covariates. With a shared coefficient, the summaries and
        `outcome` are of that coefficient.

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
        for name, table in name_studies(historical, settings.study).items()
    }
    trial = _placeholder_trial(settings, studies)
    model = TwoSourceModel(replace(settings, study=None), trial, studies)
    if model.aligned.repairs:
        warn("The data were repaired:\n- " + "\n- ".join(model.aligned.repairs))
    model_data = model.model_data
    method = resolve(rule, model.aligned.studies)
    if settings.share == "all":
        instead = "Pass share='level', or use a model's prior_predictive(prior='power')."
        require_arrays(model_data.spec, "planning.prior", instead)
    if settings.share == "level":
        model_data = _with_history_as_trial(model_data)
    if model_data.log_unit is not None:  # there is no current row to take the unit of exposure from
        sizes = {name: study.n for name, study in model_data.published.items()}
        model_data = model_data.counted_by_exposure(np.zeros((1, 1))).with_sizes(sizes)

    context = BorrowingContext(model_data, seed=random_seed, draws=2**14, with_current=False)
    borrowing = context.run(method)
    implied_prior = context.prior(borrowing.mixture)
    require_reliable(implied_prior, "the prior that the history implies")
    if not (borrowing.mixture[0].borrows or model_data.spec.proper or context.shared):
        raise ValueError(
            "Nothing is borrowed, and the initial prior is flat, so there is no prior."
        )
    gain = Gain(context, borrowing)
    if context.shared:
        notes = [note for study in context.shared.studies.values() for note in study.notes]
    else:
        notes = default_prior_warnings(context, gain, model.design)
    notes_by_study = table_warnings(model.aligned, context, gain)
    notes = [note for study_notes in notes_by_study.values() for note in study_notes] + notes
    for note in notes:
        warn(note)

    rng = np.random.default_rng(random_seed)
    if isinstance(implied_prior, SharedPrior):
        drawn = _draw_shared_quantity(implied_prior, rng, draws, ci_prob)
    else:
        names = parameter_names(model, model_data.spec)
        drawn = _draw_parameters(implied_prior, model_data, names, rng, draws, ci_prob)
    parameters = drawn.parameters
    hyperparameter = borrowing.mixture[0].hyperparameter
    if drawn.hyperparameter is not None and hyperparameter is not None:
        label = hyperparameter.name
        if label in parameters:
            label = f"{label}_borrowing"
        parameters[label] = drawn.hyperparameter

    variables: dict[str, Any] = {
        name: getattr(drawn.summary, name).item() for name in ("mean", "sd", "lower", "upper")
    }
    variables["prior_ess"] = gain.prior_ess.item()
    variables["outcome"] = "draw", drawn.outcome
    variables["draws"] = ("draw", "parameter"), np.reshape(list(parameters.values()), (-1, draws)).T
    coords = {"draw": np.arange(draws), "parameter": list(parameters)}
    attrs = {"rule": repr(method), "ci_prob": ci_prob, "warnings": "\n".join(notes)}
    return xr.Dataset(variables, coords, attrs)


class PriorDraws(NamedTuple):
    """Independent draws from the prior, and a summary that is more precise than they are."""

    summary: Estimate  # of the outcome
    outcome: Array
    parameters: dict[str, Array]  # those that the history informs, by name
    hyperparameter: Array | None


def _draw_parameters(
    implied_prior: MixturePosterior,
    model_data: ModelData,
    names: Sequence[str],
    rng: np.random.Generator,
    draws: int,
    ci_prob: float,
) -> PriorDraws:
    """Where every parameter is shared. The summary uses all the weighted draws."""
    history = stack(list(model_data.studies.values()))
    outcome = _mean_outcome(model_data, history, implied_prior.draws.values[0])
    summary = weighted_estimate(outcome[None], implied_prior.draws.weights, 0, ci_prob)
    sample = draw_independently(implied_prior, rng, draws)
    unidentified = _unidentified_coefficients(model_data, history)
    parameters = {
        name: sample.values[:, column]
        for column, name in enumerate(names)
        if column not in unidentified
    }
    outcome = _mean_outcome(model_data, history, sample.values)
    return PriorDraws(summary, outcome, parameters, sample.hyperparameter)


def _draw_shared_quantity(
    implied_prior: SharedPrior, rng: np.random.Generator, draws: int, ci_prob: float
) -> PriorDraws:
    """Where one quantity is shared. The outcome is the mean at a level, or else the coefficient."""
    problem = implied_prior.problem
    link = LINKS.get(problem.spec.link) if problem.is_level else None

    def outcome(q: Array) -> Array:
        return q if link is None or problem.quantity.thresholds else link.mean(q)

    quantiles = outcome(implied_prior.ppf((np.arange(QUANTILES) + 0.5) / QUANTILES))
    summary = weighted_estimate(quantiles, np.full((1, QUANTILES), 1 / QUANTILES), 0, ci_prob)
    q = implied_prior.ppf(rng.random(draws))[0]
    hyperparameter = implied_prior.hyperparameter_given(q, rng)
    return PriorDraws(summary, outcome(q), {problem.share.name: q}, hyperparameter)


def _refuse_propensity(case_weights: Any) -> None:
    by_study = case_weights.values() if isinstance(case_weights, Mapping) else [case_weights]
    if any(isinstance(weights, Propensity) for weights in by_study):
        raise ValueError(
            "A propensity score needs the current patients, so it gives no prior before they "
            "exist. Give `case_weights` as a column or as numbers."
        )


def _placeholder_trial(settings: Settings, studies: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A data frame to build the model on, in place of the current data.

    It holds all the historical rows. Where a predictor is constant in them, as the treatment is in
    a history of controls, they are repeated at its other values so that the design has full rank.
    """
    usage, frames = settings.usage, [f for f in studies.values() if not is_published(f)]
    if settings.share != "all" and frames:  # some studies may then lack a covariate
        present = [sum(bool(matches(name, frame)) for name in usage.columns) for frame in frames]
        frames = [frame for frame, k in zip(frames, present, strict=True) if k == max(present)]
    frame = pd.concat(frames or [_factorial_trial(settings, studies)], ignore_index=True)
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


def _with_history_as_trial(model_data: ModelData) -> ModelData:
    """Give the placeholder rows their case weights, since the level is at their mean covariates."""
    lacking = {name: columns.sum() for name, columns in model_data.unadjusted.items()}
    complete = [
        rows
        for name, rows in model_data.observed_studies.items()
        if lacking[name] == min(lacking.values()) and name not in model_data.published
    ]
    if not any("case_weight" in rows.extra for rows in complete) or min(lacking.values()):
        return model_data
    trial = stack(complete).with_extra(weight=concat_rows([rows.weight for rows in complete]))
    return model_data.with_rows(model_data.spec, trial, model_data.observed_studies)


def _factorial_trial(settings: Settings, studies: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A balanced design with arbitrary outcomes, for a history that has no rows at all."""
    usage, first_study = settings.usage, next(iter(studies.values()))
    contrasts = linalg.hadamard(2 ** (len(usage.columns) + 2).bit_length())[:, 1:] < 0
    columns: dict[str, Any] = {}
    for use, indicator in zip(usage.columns.values(), contrasts.T.astype(int), strict=False):
        is_size = use.amount or use.weight or use.event or use.decides_event
        if usage.binomial and use.name == usage.binomial[0]:
            columns[use.name] = indicator
        elif use.status:
            columns[use.name] = "none"
        elif use.outcome and (use.value or not is_size):
            columns[use.name] = indicator + usage.family.continuous
        elif is_size:
            columns[use.name] = 1
        elif use.name in first_study:
            given = first_study[use.name].iloc[0]
            labels = pd.Categorical([given] * len(indicator), [given, f"not {given}"])
            columns[use.name] = labels if isinstance(given, str) else given
        elif settings.share.startswith(f"{use.name}["):
            levels = ["reference", settings.share[len(use.name) + 1 : -1]]
            columns[use.name] = pd.Categorical.from_codes(indicator, levels, ordered=True)
        elif use.name not in usage.namespace or use.bare:
            columns[use.name] = indicator
    return pd.DataFrame(columns, index=pd.RangeIndex(len(contrasts)))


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
