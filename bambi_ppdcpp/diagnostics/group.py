"""Write and read the `borrowing` group, which every result carries beside its posterior.

The group is an xarray Dataset. It holds α for each historical row, p_CM and the calibration for
each study, the warnings, and the model's fingerprint. `summarize` and the plots of the weights need
nothing else, so they work on a result that is loaded from a file. docs/format.md lists the entries,
which are a released format.
"""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.versions import get_group
from bambi_ppdcpp.borrowing.base import Weights
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.p_cm import Congruence, measure_global
from bambi_ppdcpp.congruence.simulated import side_posterior
from bambi_ppdcpp.data.published import lacking_columns
from bambi_ppdcpp.data.source import Source
from bambi_ppdcpp.diagnostics.fingerprint import differences, fingerprint, rule_text
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.version import __version__

FORMAT_VERSION = 1
# With more rows than this, a simulated p_CM is too slow to compute when the rule does not need it.
CHEAP_ROWS = 20_000
# The attributes of the calibration curve that are saved for each study.
CURVE = ("a", "b", "s_congruent", "s_incongruent", "alpha_congruent", "alpha_incongruent")


def borrowing_group(
    analysis: Analysis, comparisons: Mapping[str, Comparison], notes: Mapping[str, list[str]]
) -> xr.Dataset:
    """Build the group for a real analysis. `notes` holds the warnings for each study."""
    aligned, rules, weights = analysis.aligned, analysis.borrowing.rules, analysis.weights
    usage, max_borrowed = analysis.design.usage, analysis.model_data.max_borrowed
    studies = [_study_entries(analysis, comparisons[name], notes[name]) for name in rules]
    by_row = [_row_entries(comparisons[name], weights[name]) for name in rules]
    p_cm_current = np.stack([study.pop("p_cm_current") for study in studies])
    variables: dict[str, Any] = {
        name: ("historical_obs", np.concatenate([rows[name] for rows in by_row]))
        for name in by_row[0]
    }
    if not any("p_cm_historical" in study_weights.details for study_weights in weights.values()):
        del variables["p_cm_historical"], variables["score_historical"]
    variables |= {
        name: ("study", np.array([study[name] for study in studies])) for name in studies[0]
    }
    variables |= analysis.figures
    variables["p_cm_current"] = ("study", "current_obs"), p_cm_current

    sources = aligned.studies.values()
    lengths = [len(source.frame) for source in sources]
    coords: dict[str, Any] = {
        "study": list(rules),
        "historical_obs": np.arange(sum(lengths)),
        "historical_study": ("historical_obs", np.repeat(list(rules), lengths)),
        "historical_label": ("historical_obs", _labels([source.index for source in sources])),
        "current_obs": np.arange(p_cm_current.shape[1]),
        "current_label": ("current_obs", _labels([aligned.current.index])),
    }
    if names := [name for name in aligned.current.frame if usage.columns[name].predictor]:
        values, levels = zip(
            *(_covariate([_observed(source, name) for source in sources]) for name in names),
            strict=True,
        )
        coords["covariate"] = names
        variables["covariate_value"] = ("historical_obs", "covariate"), np.column_stack(values)
        variables["covariate_levels"] = "covariate", list(levels)

    attrs = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "max_borrowed": "none" if max_borrowed is None else str(max_borrowed),
        "repairs": "\n".join(aligned.repairs),
        "single_arm": "\n".join(analysis.model_data.single_arm),
        "share": analysis.spec.share.name if analysis.spec.share else "all",
        "weights": "equivalent" if analysis.borrowing.equivalent else "own",
        "fingerprint": json.dumps(fingerprint(analysis)),
    }
    return xr.Dataset(variables, coords, attrs)


def _study_entries(analysis: Analysis, comparison: Comparison, notes: list[str]) -> dict[str, Any]:
    """The group's entries for one study. All are scalars but `p_cm_current`, (current rows,)."""
    weights = analysis.weights[comparison.study]
    details = weights.details
    congruence = details.get("congruence") or _diagnostic_congruence(comparison)
    score = np.nan if weights.score is None else np.ravel(weights.score)[0]
    entries = {
        "p_cm": congruence.p_cm.item(),
        "p_cm_mcse": congruence.mcse.item(),
        "p_cm_current": congruence.rows[0],
        "n_comparable": _count(comparison.n),
        "n_historical": _count(comparison.m),
        "n_borrowed": float(np.sum(weights.alpha * comparison.historical.count)),
        "rule": analysis.borrowing.rules[comparison.study],
        "statistic": details.get("statistic", "none"),
        "estimator": congruence.estimator,
        "random_seed": details.get("random_seed", -1),
        "score": congruence.score.item() if "congruence" in details else score,
        "warnings": "\n".join(notes),
    }
    study = analysis.model_data.published.get(comparison.study)
    if study is not None and np.isnan(study.n):
        entries["n_historical"] = np.nan
        if not analysis.borrowing.equivalent:  # a gain needs no size, unlike a share of the study
            entries["n_borrowed"] = np.nan
    entries["estimate"] = entries["se"] = np.nan
    if analysis.shared is not None:
        entries["estimate"], entries["se"] = analysis.shared.reported_estimate(comparison.study)
    for name in CURVE:
        entries[name] = np.asarray(getattr(weights.curve, name, np.nan), dtype=float).item()
    for name in ("p_equivalence", "log_constant_error"):
        entries[name] = np.asarray(details.get(name, np.nan)).item()
    return entries


def _diagnostic_congruence(comparison: Comparison) -> Congruence:
    """p_CM as a diagnostic for a rule that does not use it. It is NaN where it would be slow."""
    spec, rows = comparison.spec, len(comparison.current) + len(comparison.historical)
    if comparison.has_outcomes and comparison.n > 0 and "weight" not in comparison.current.extra:
        with suppress(ValueError):  # such as too few rows, which this rule does not mind
            if spec.linear:
                return measure_global(comparison, "lik", "thm", 0)
            if (
                spec.on_arrays
                and rows <= CHEAP_ROWS
                and not has_failed(side_posterior(comparison, True, 0)).any()
            ):
                return measure_global(comparison, "obs", "sim", 0)
    missing = np.full(1, np.nan)
    return Congruence(
        missing, missing, missing, np.full((1, len(comparison.current)), np.nan), "none"
    )


def _row_entries(comparison: Comparison, weights: Weights) -> dict[str, Array]:
    """The group's entries for the rows of one study, each with shape (rows,)."""
    pointwise = weights.details.get("p_cm_historical")
    entries = {
        "alpha": weights.alpha,
        "alpha_raw": weights.alpha if weights.raw is None else weights.raw,
        "case_weight": comparison.historical.extra.get("case_weight", 1.0),
        "p_cm_historical": np.nan if pointwise is None else pointwise,
        "score_historical": np.nan if pointwise is None else weights.score,
    }
    shape = (1, len(comparison.historical))
    return {name: np.broadcast_to(np.asarray(values), shape)[0] for name, values in entries.items()}


def _count(observations: Array) -> float:
    """A whole number, unless exposures or weights make it a fraction."""
    count = observations.item()
    return round(count) if np.isclose(count, round(count), rtol=1e-12, atol=0) else count


def _labels(indexes: list[pd.Index]) -> Array:
    """Index labels in a type that netCDF keeps: numbers if they all are, and text otherwise."""
    if all(isinstance(index.dtype, np.dtype) and index.dtype.kind in "if" for index in indexes):
        return np.concatenate([index.to_numpy() for index in indexes])
    return np.array([str(label) for index in indexes for label in index])


def _observed(source: Source, name: str) -> pd.Series:
    """A study's column, with missing values in place of any placeholders."""
    column = source.frame[name]
    return column.where(np.full(len(column), name not in lacking_columns(source.original)))


def _covariate(columns: list[pd.Series]) -> tuple[Array, str]:
    """One covariate over all the studies: its values, and its levels as a JSON list.

    A factor's values are the positions of its levels. A numeric covariate has no levels.
    """
    joined = pd.concat(columns, ignore_index=True)
    if joined.dtype.kind in "if":
        return joined.to_numpy(dtype=float), "[]"
    joined = joined.astype("category")
    codes = joined.cat.codes.where(joined.notna()).to_numpy(dtype=float)
    return codes, json.dumps(list(map(str, joined.cat.categories)))


def read_group(source: Any) -> xr.Dataset:
    """The `borrowing` group of a result or of a model, or the group itself."""
    if isinstance(source, xr.DataTree) and "format_version" in source.attrs:
        source = source.to_dataset()
    group = source if isinstance(source, xr.Dataset) else get_group(source, "borrowing")
    if group is None:
        group = getattr(source, "borrowing", None)
    if not isinstance(group, xr.Dataset) or "format_version" not in group.attrs:
        raise ValueError(
            "There is no 'borrowing' group. Pass a PowerPriorModel, or the result of its `fit`."
        )
    if (version := int(group.attrs["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade bambi-ppdcpp."
        )
    return _with_later_entries(group)


def _with_later_entries(group: xr.Dataset) -> xr.Dataset:
    """Fill in the entries that releases 0.1.0 and 0.2.0 did not save."""
    if "share" not in group.attrs:
        missing = xr.full_like(group["p_cm"], np.nan)
        group = group.assign(estimate=missing, se=missing).assign_attrs(share="all")
    if "pull" in group:
        return group
    added = dict.fromkeys(["pull", "prior_ess", "informative_weight"], np.nan)
    group = group.assign(added).assign(case_weight=xr.ones_like(group["alpha"]))
    return group.assign_attrs(single_arm="", weights="own")


def study_rows(borrowing: xr.Dataset) -> dict[str, xr.Dataset]:
    """Split the group by study. Each part has that study's entries and historical rows."""
    study_of_row = borrowing["historical_study"].to_numpy()
    return {
        str(name): borrowing.isel(
            study=position, historical_obs=np.flatnonzero(study_of_row == name)
        )
        for position, name in enumerate(borrowing["study"].to_numpy())
    }


def is_pointwise(study: xr.Dataset) -> bool:
    """Whether a part from `study_rows` has a p_CM, and so a weight, for each historical row."""
    return "p_cm_historical" in study and bool(study["p_cm_historical"].notnull().any())


def check_fit(model: Any, idata: Any, only: Collection[str] | None = None) -> None:
    """Raise an error if `idata` is a fit of another model.

    `only` limits the comparison to those entries of the fingerprint.
    """
    if idata is None:
        return
    model_group, fit_group = read_group(model), read_group(idata)
    if "fingerprint" in fit_group.attrs:
        expected, saved = (
            json.loads(group.attrs["fingerprint"]) for group in (model_group, fit_group)
        )
    else:
        expected, saved = _without_fingerprint(model.analysis, model_group, fit_group, idata)
    saved = {name: value for name, value in saved.items() if only is None or name in only}
    if phrases := differences(expected, saved):
        raise ValueError(
            f"`idata` is a fit of another model: it has {', and '.join(phrases)}. Pass a fit of "
            "this model."
        )


def _without_fingerprint(
    analysis: Analysis, model_group: xr.Dataset, fit_group: xr.Dataset, idata: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Partial fingerprints of the model and of a fit that release 0.1.0 or 0.2.0 saved.

    Such a fit has no fingerprint, so its saved data and weights are compared with the model's. Each
    of those entries is True for the model, and for the fit it says whether the two agree.
    """

    def agree(name: str) -> bool:
        first, second = model_group[name], fit_group[name]
        return first.shape == second.shape and np.allclose(first, second, atol=1e-9, equal_nan=True)

    y, observed = analysis.model_data.current.y[0], get_group(idata, "observed_data")
    outcomes = [] if observed is None or analysis.spec.family is None else observed.values()
    outcomes = [values for values in outcomes if values.shape == y.shape]
    same_history = model_group.sizes["historical_obs"] == fit_group.sizes["historical_obs"]
    if "covariate" in model_group.coords and _predictors(model_group) == _predictors(fit_group):
        fit_group = fit_group.sel(covariate=model_group["covariate"])
        same_history = same_history and agree("covariate_value")
    same_current = model_group.sizes["current_obs"] == fit_group.sizes["current_obs"]
    if same_current and outcomes:
        same_current = any(np.allclose(values, y) for values in outcomes)
    checks = {
        "current": same_current,
        "historical": same_history,
        "case_weights": agree("case_weight"),
        "weights": agree("alpha"),
    }

    def settings(group: xr.Dataset) -> dict[str, str]:
        rules, cap = group["rule"].to_numpy(), group.attrs["max_borrowed"]
        return {
            "formula": f"the predictors {_predictors(group)}",
            "rule": rule_text(map(str, rules)),
            "cap": cap.removesuffix(".0"),
            "share": group.attrs["share"],
        }

    return dict.fromkeys(checks, True) | settings(model_group), checks | settings(fit_group)


def _predictors(group: xr.Dataset) -> list[str]:
    return sorted(map(str, group["covariate"].to_numpy())) if "covariate" in group.coords else []
