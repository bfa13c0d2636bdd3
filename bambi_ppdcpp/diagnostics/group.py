"""Write and read the `borrowing` group. docs/format.md describes it."""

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
from bambi_ppdcpp.diagnostics.fingerprint import differences, fingerprint, rule_text
from bambi_ppdcpp.posterior.engine import has_failed
from bambi_ppdcpp.version import __version__

FORMAT_VERSION = 1
# Past this many rows, the importance-sampling p_CM is not worth its time as a mere diagnostic.
CHEAP_ROWS = 20_000
CURVE = ("a", "b", "s_congruent", "s_incongruent", "alpha_congruent", "alpha_incongruent")


def borrowing_group(
    analysis: Analysis, comparisons: Mapping[str, Comparison], notes: Mapping[str, list[str]]
) -> xr.Dataset:
    aligned, rules, weights = analysis.aligned, analysis.borrowing.rules, analysis.weights
    usage, max_borrowed = analysis.design.usage, analysis.model_data.max_borrowed
    studies = [_study(analysis, comparisons[name], notes[name]) for name in rules]
    by_row = [_rows(comparisons[name], weights[name]) for name in rules]
    current = np.stack([study.pop("p_cm_current") for study in studies])
    variables: dict[str, Any] = {
        name: ("historical_obs", np.concatenate([rows[name] for rows in by_row]))
        for name in by_row[0]
    }
    if not any("p_cm_historical" in found.details for found in weights.values()):
        del variables["p_cm_historical"], variables["score_historical"]
    variables |= {name: ("study", np.array([s[name] for s in studies])) for name in studies[0]}
    variables |= analysis.figures
    variables["p_cm_current"] = ("study", "current_obs"), current

    sources = aligned.studies.values()
    lengths = [len(source.frame) for source in sources]
    coords: dict[str, Any] = {
        "study": list(rules),
        "historical_obs": np.arange(sum(lengths)),
        "historical_study": ("historical_obs", np.repeat(list(rules), lengths)),
        "historical_label": ("historical_obs", _labels([source.index for source in sources])),
        "current_obs": np.arange(current.shape[1]),
        "current_label": ("current_obs", _labels([aligned.current.index])),
    }
    if names := [name for name in aligned.current.frame if usage.columns[name].predictor]:
        values, levels = zip(
            *(_covariate([source.frame[name] for source in sources]) for name in names), strict=True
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
        "weights": "equivalent" if analysis.borrowing.equivalent else "own",
        "fingerprint": json.dumps(fingerprint(analysis)),
    }
    return xr.Dataset(variables, coords, attrs)


def _count(observations: Array) -> float:
    """A whole number, unless exposures or weights make it a fraction."""
    count = observations.item()
    return round(count) if np.isclose(count, round(count), rtol=1e-12, atol=0) else count


def _study(analysis: Analysis, comparison: Comparison, notes: list[str]) -> dict[str, Any]:
    weights = analysis.weights[comparison.study]
    details = weights.details
    congruence = details.get("congruence") or _diagnostic_congruence(comparison)
    score = np.nan if weights.score is None else np.ravel(weights.score)[0]
    found = {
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
    for name in CURVE:
        found[name] = np.asarray(getattr(weights.curve, name, np.nan), dtype=float).item()
    for name in ("p_equivalence", "log_constant_error"):
        found[name] = np.asarray(details.get(name, np.nan)).item()
    return found


def _diagnostic_congruence(comparison: Comparison) -> Congruence:
    """The default p_CM for a rule that does not use it, where it costs little; else NaN."""
    spec, rows = comparison.spec, len(comparison.current) + len(comparison.historical)
    if comparison.n.item() > 0 and "weight" not in comparison.current.extra:
        with suppress(ValueError):  # too few rows, say, which is no fault under such a rule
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


def _rows(comparison: Comparison, weights: Weights) -> dict[str, Array]:
    pointwise = weights.details.get("p_cm_historical")
    found = {
        "alpha": weights.alpha,
        "alpha_raw": weights.alpha if weights.raw is None else weights.raw,
        "case_weight": comparison.historical.extra.get("case_weight", 1.0),
        "p_cm_historical": np.nan if pointwise is None else pointwise,
        "score_historical": np.nan if pointwise is None else weights.score,
    }
    shape = (1, len(comparison.historical))
    return {name: np.broadcast_to(np.asarray(v), shape)[0] for name, v in found.items()}


def _labels(indexes: list[pd.Index]) -> Array:
    """Index labels in a type that netCDF keeps: numbers if they all are, and text otherwise."""
    if all(isinstance(index.dtype, np.dtype) and index.dtype.kind in "if" for index in indexes):
        return np.concatenate([index.to_numpy() for index in indexes])
    return np.array([str(label) for index in indexes for label in index])


def _covariate(columns: list[pd.Series]) -> tuple[Array, str]:
    """Numbers, or the positions of levels, with the levels as a JSON list."""
    joined = pd.concat(columns, ignore_index=True)
    if joined.dtype.kind in "if":
        return joined.to_numpy(dtype=float), "[]"
    joined = joined.astype("category")
    return joined.cat.codes.to_numpy(dtype=float), json.dumps(list(map(str, joined.cat.categories)))


def read_group(source: Any) -> xr.Dataset:
    """The `borrowing` group of a result or of a model, or the group itself."""
    if isinstance(source, xr.DataTree) and "format_version" in source.attrs:
        source = source.to_dataset()
    found = source if isinstance(source, xr.Dataset) else get_group(source, "borrowing")
    if found is None:
        found = getattr(source, "borrowing", None)
    if not isinstance(found, xr.Dataset) or "format_version" not in found.attrs:
        raise ValueError(
            "There is no 'borrowing' group. Pass a PowerPriorModel, or the result of its `fit`."
        )
    if (version := int(found.attrs["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade bambi-ppdcpp."
        )
    return _with_additions(found)


def _with_additions(found: xr.Dataset) -> xr.Dataset:
    """Fill in what release 0.1.0 did not save."""
    if "pull" in found:
        return found
    added = dict.fromkeys(["pull", "prior_ess", "informative_weight"], np.nan)
    found = found.assign(added).assign(case_weight=xr.ones_like(found["alpha"]))
    return found.assign_attrs(single_arm="", weights="own")


def check_fit(model: Any, idata: Any, only: Collection[str] | None = None) -> None:
    """Refuse a fit of another model. `only` limits this to some entries of the fingerprint."""
    if idata is None:
        return
    ours, theirs = read_group(model), read_group(idata)
    if "fingerprint" in theirs.attrs:
        expected, saved = (json.loads(group.attrs["fingerprint"]) for group in (ours, theirs))
    else:
        expected, saved = _without_fingerprint(model.analysis, ours, theirs, idata)
    saved = {name: value for name, value in saved.items() if only is None or name in only}
    if phrases := differences(expected, saved):
        raise ValueError(
            f"`idata` is a fit of another model: it has {', and '.join(phrases)}. Pass a fit of "
            "this model."
        )


def _without_fingerprint(
    analysis: Analysis, ours: xr.Dataset, theirs: xr.Dataset, idata: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries that a result of release 0.1.0 or 0.2.0 shows, for the model and for the fit."""

    def agree(name: str) -> bool:
        first, second = ours[name], theirs[name]
        return first.shape == second.shape and np.allclose(first, second, atol=1e-9, equal_nan=True)

    y, observed = analysis.model_data.current.y[0], get_group(idata, "observed_data")
    outcomes = [] if observed is None or analysis.spec.family is None else observed.values()
    outcomes = [values for values in outcomes if values.shape == y.shape]
    history = ours.sizes["historical_obs"] == theirs.sizes["historical_obs"]
    if "covariate" in ours.coords and _predictors(ours) == _predictors(theirs):
        theirs = theirs.sel(covariate=ours["covariate"])
        history = history and agree("covariate_value")
    checks = {
        "current": ours.sizes["current_obs"] == theirs.sizes["current_obs"]
        and (not outcomes or any(np.allclose(values, y) for values in outcomes)),
        "historical": history,
        "case_weights": agree("case_weight"),
        "weights": agree("alpha"),
    }

    def settings(group: xr.Dataset) -> dict[str, str]:
        rules, cap = group["rule"].to_numpy(), group.attrs["max_borrowed"]
        return {
            "formula": f"the predictors {_predictors(group)}",
            "rule": rule_text(map(str, rules)),
            "cap": cap.removesuffix(".0"),
        }

    return dict.fromkeys(checks, True) | settings(ours), checks | settings(theirs)


def _predictors(group: xr.Dataset) -> list[str]:
    return sorted(map(str, group["covariate"].to_numpy())) if "covariate" in group.coords else []


def study_rows(borrowing: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each study's own entries and rows."""
    owner = borrowing["historical_study"].to_numpy()
    return {
        str(name): borrowing.isel(study=position, historical_obs=np.flatnonzero(owner == name))
        for position, name in enumerate(borrowing["study"].to_numpy())
    }


def is_pointwise(study: xr.Dataset) -> bool:
    return "p_cm_historical" in study and bool(study["p_cm_historical"].notnull().any())
