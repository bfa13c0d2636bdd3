"""Summaries of how much was borrowed: `summarize`, `balance`, and the text of `print(model)`.

All are read from the `borrowing` group that `group` writes, so they need neither the data nor a
fit. In that group, `attrs["weights"]` is "own" if the method has weights α, and "equivalent" for a
drift prior or a mixture, which reports the weight that is equivalent to the precision gained.
"""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.diagnostics.group import is_pointwise, read_group, study_rows
from bambi_ppdcpp.posterior.priors import LOGISTIC
from bambi_ppdcpp.sharing.problem import SharedProblem

BORROWED_SHARE = 0.9  # from this mean weight, a study's verdict is "borrowed"
SMALL_SHARE = 0.1  # below this mean weight, borrowing conflicting rows can cost precision
MOVED = 0.25  # a study that moves an estimate by more standard errors is never called discarded
# The figures that concern all the studies together, with their titles in `print(model)`.
WHOLE_HISTORY = {"pull": "Pull", "prior_ess": "Prior ESS", "informative_weight": "Pr(relevant)"}
NOT_RANDOMISED = (
    "The comparison is not randomised: this is a single-arm trial, and nothing in the data can "
    "reveal a biased history. See sensitivity(..., bias=[...])."
)


def summarize(idata: Any) -> pd.DataFrame:
    """Tabulate what was borrowed, with a row for each historical study.

    Parameters
    ----------
    idata : InferenceData, DataTree or PowerPriorModel
        A result, fresh or loaded from a file, or a model before any fit.

    Returns
    -------
    pandas.DataFrame
        Indexed by study, with these columns.

        - `p_cm`, `p_cm_mcse`: the congruence measure, which is ½ when the data sets agree, and
          its Monte Carlo standard error.
        - `alpha`, `alpha_min`, `alpha_max`: the mean weight, and its range over the rows.
        - `n_comparable`, `n_historical`, `n_borrowed`: the numbers of comparable current
          observations, of historical ones, and of those borrowed.
        - `verdict`: "borrowed" from a mean weight of 0.9, "discarded" below 0.01, and "partly
          borrowed" between. A study that moves the result is never called discarded.
        - `rule`, `warnings`: the rule, and the warnings that apply, one to a line.
        - `pull`: how far borrowing moved the mean of the comparable current rows, in its standard
          errors.
        - `prior_ess`: the prior's effective sample size.
        - `informative_weight`: the posterior weight of the history in a robust mixture.
        - `estimate`, `se`: with `share` only, the study's estimate of the shared quantity on the
          scale of the link, and its standard error.

        `pull`, `prior_ess` and `informative_weight` concern the whole history, and are NaN where
        they do not apply or would take MCMC. With `share` they are those of the shared quantity.

    See Also
    --------
    sensitivity : Whether the conclusion depends on the amount borrowed.
    plot_borrowing : The weight of each historical row.
    balance : Covariate balance under case weights.

    Notes
    -----
    A drift prior or a mixture has no α. `n_borrowed` is then the number of observations gained,
    n · (V₀ / V − 1), and `alpha` is its share of the historical ones. n counts the comparable
    current observations, and V and V₀ are the posterior variances of their mean linear predictor
    with and without borrowing. The verdict is "no gain" where the history moves the result without
    making it more precise.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, summarize
    >>> model = PowerPriorModel("y ~ age", *datasets.vaccine_trial(), borrow=0.5)
    >>> summarize(model).loc["historical", "verdict"]
    'partly borrowed'
    """
    rows = {name: _summarize_study(study) for name, study in study_rows(read_group(idata)).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("study")


def _summarize_study(study: xr.Dataset) -> dict[str, Any]:
    """One study's row of the table that `summarize` returns."""
    alpha = study["alpha"].to_numpy()
    share = study["n_borrowed"].item() / study["n_historical"].item()
    if np.isnan(study["n_historical"]):  # a published result of unknown size
        share = alpha.item()
    rounded = np.round(share, 12)
    if rounded >= BORROWED_SHARE:
        verdict = "borrowed"
    elif rounded >= 0.01:
        verdict = "partly borrowed"
    elif not rounded >= 0:  # NaN, where an equivalent weight would take MCMC
        verdict = "not computed"
    elif _moved_the_result(study):
        verdict = "partly borrowed" if study.attrs["weights"] == "own" else "no gain"
    else:
        verdict = "discarded"
    of_quantity = () if study.attrs["share"] == "all" else ("estimate", "se")
    return {
        "p_cm": study["p_cm"].item(),
        "p_cm_mcse": study["p_cm_mcse"].item(),
        "alpha": share,
        "alpha_min": alpha.min(),
        "alpha_max": alpha.max(),
        **{name: study[name].item() for name in ("n_comparable", "n_historical", "n_borrowed")},
        "verdict": verdict,
        "rule": str(study["rule"].item()),
        "warnings": "\n".join(
            [*str(study["warnings"].item()).splitlines(), *_cautions(study, share)]
        ),
        **{name: study[name].item() for name in (*WHOLE_HISTORY, *of_quantity)},
    }


def _moved_the_result(study: xr.Dataset) -> bool:
    """Whether a study with a mean weight near 0 still changed an estimate.

    A small share of a large history can do so, as can a history that adds no precision. Where the
    shift is unknown, borrowing over 5% of the comparable current sample size counts as a change.
    """
    has_weights = study.attrs["weights"] == "own"
    if has_weights and study["n_borrowed"] == 0:
        return False
    if not study["alpha_raw"].any() and "largest_shift" in study:  # the rule gave it no weight
        return False
    shift = np.fmax(abs(study["pull"].item()), float(study.get("largest_shift", np.nan)))
    if np.isnan(shift) and has_weights:
        return bool(study["n_borrowed"] > 0.05 * study["n_comparable"])
    return bool(shift > MOVED)


def _cautions(study: xr.Dataset, share: float) -> list[str]:
    """The known weaknesses of borrowing that apply to this study, whose mean weight is `share`."""
    if study.attrs["single_arm"]:
        return [NOT_RANDOMISED]
    if share == 0:
        return []
    cautions = ["Borrowing raises the type I error under moderate drift: see planning.simulate."]
    if share < SMALL_SHARE and study.attrs["weights"] == "own":
        cautions.append("A small α on conflicting rows can cost precision: see sensitivity.")
    if is_pointwise(study) and study["alpha_raw"].mean() < BORROWED_SHARE:
        cautions.append("Pointwise weights on a partly conflicting study can lower coverage.")
    return cautions


def describe_borrowing(borrowing: xr.Dataset, shared: SharedProblem | None = None) -> str:
    """The lines that `print(model)` adds to Bambi's."""
    table = summarize(borrowing)
    if borrowing.attrs["weights"] == "own":
        fields = [field for name, row in table.iterrows() for field in _study_fields(name, row)]
    else:
        gained, offered = (
            table["n_borrowed"].sum(skipna=False),
            table["n_historical"].sum(skipna=False),
        )
        worth = f"{gained:.1f} of {offered:g} observations, a weight of {gained / offered:.3f}"
        worth = f"{gained:.1f} observations" if np.isnan(offered) else worth
        fields = [
            ("Borrowing from", textwrap.shorten(", ".join(table.index), 80, placeholder=" ...")),
            ("Rule", "; ".join(table["rule"].unique())),
            ("Equivalent to", "not computed, as it takes MCMC" if np.isnan(gained) else worth),
        ]
    if shared is not None:
        fields = [*_shared_fields(shared), *fields]
    if "case_weight_method" in borrowing:
        methods = borrowing["case_weight_method"].to_series()
        fields += [("Case weights", f"{name}: {method}") for name, method in methods.items()]
    if borrowing.attrs["max_borrowed"] != "none":
        fields.append(("Cap", borrowing.attrs["max_borrowed"]))
    for name, title in WHOLE_HISTORY.items():
        if np.isfinite(value := borrowing[name].item()):
            decimals = 1 if name == "prior_ess" else 2
            fields.append((title, f"{value:z.{decimals}f}"))
    if borrowing.attrs["single_arm"]:
        fields.append(("Design", "single arm, so the comparison is not randomised"))
    return "\n".join(f"{key:>14}: {value}" for key, value in fields)


def _shared_fields(problem: SharedProblem) -> list[tuple[str, str]]:
    """What is shared, and its initial prior, which is not the one that Bambi has printed."""
    data, pivot = problem.data, problem.quantity.pivot
    quantity = f"the coefficient {problem.share.name}"
    if problem.is_level:
        rows = "current rows" if data.comparable.all() else "current controls"
        rows = "current rows, had they been controls" if not data.comparable.any() else rows
        level = (
            "log average hazard" if data.spec.traits.baseline_hazard else "mean linear predictor"
        )
        quantity = f"the level, which is the {level} of the {rows}"
    prior = problem.initial_prior
    loc, scale, nu = (np.ravel(value)[0] for value in (prior.loc, prior.scale, prior.nu))
    if not prior.proper:
        initial = "Flat()"
    elif prior.normal:
        initial = f"Normal(mu: {loc:z.4g}, sigma: {scale:.4g})"
    elif nu == LOGISTIC:
        initial = f"Logistic(mu: {loc:z.4g}, s: {scale:.4g})"
    else:
        initial = f"StudentT(nu: {nu:g}, mu: {loc:z.4g}, sigma: {scale:.4g})"
    if pivot is not None and problem.share.given_priors[pivot] is None:
        initial += f", in place of the prior on {data.terms['X'][pivot]} above"
    fields = [("Shared", quantity), ("Initial prior", initial)]
    if problem.finished_prior is not None:
        fields.append(("Given prior", problem.finished_prior.in_words()))
    return fields


def _study_fields(name: Any, row: pd.Series) -> list[tuple[str, str]]:
    """The (title, text) pairs that `print(model)` shows for one row of `summarize`."""
    p_cm = "not computed" if np.isnan(row["p_cm"]) else f"{row['p_cm']:.3f}"
    if row["p_cm_mcse"] > 0:
        p_cm += f" (Monte Carlo error {row['p_cm_mcse']:.1g})"
    alpha = f"{row['alpha']:.2g}" if 0 < row["alpha"] < 5e-4 else f"{row['alpha']:.3f}"
    if row["alpha_min"] < row["alpha_max"]:
        alpha += f" on average, from {row['alpha_min']:.3f} to {row['alpha_max']:.3f}"
    n, m = (f"{row[count]:.1f}".removesuffix(".0") for count in ("n_comparable", "n_historical"))
    fields = [("Borrowing from", name), ("Rule", row["rule"])]
    if "estimate" in row:
        fields.append(("Its estimate", f"{row['estimate']:z.4g} (standard error {row['se']:.3g})"))
    if "estimate" not in row or not np.isnan(row["p_cm"]):
        fields.append(("p_CM", f"{p_cm}, on {n} comparable rows"))
    if np.isnan(row["n_historical"]):
        return [*fields, ("α", f"{alpha} ({row['verdict']})")]
    return [
        *fields,
        ("α", alpha),
        ("Rows borrowed", f"{row['n_borrowed']:.1f} of {m} ({row['verdict']})"),
    ]


def balance(source: Any) -> pd.DataFrame:
    """Tabulate each covariate's standardised mean difference, before and after case weighting.

    The covariates are the columns of a study's `Propensity`, or for other weights the model's
    predictors that vary in the study. Factors are shown by level.

    Parameters
    ----------
    source : PowerPriorModel, InferenceData or DataTree
        A model with `case_weights`, or its result, fresh or loaded from a file.

    Returns
    -------
    pandas.DataFrame
        By `study` and `covariate`: `before`, `after`, and the study's `effective_size`, which is
        Kish's (Σw)² / Σw². A study with no covariate has one row, for its size.

    See Also
    --------
    plot_balance : The same as a plot, with the overlap of the propensity scores.
    Propensity : Case weights that balance the covariates.

    Notes
    -----
    The standardised difference is

        (current mean − historical mean) / √((s_c² + s_h²) / 2),

    where s_c² and s_h² are the unweighted variances in the two data sets.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, Propensity, balance, datasets
    >>> matched = Propensity("sex + age")
    >>> model = PowerPriorModel("y ~ vaccine", *datasets.vaccine_trial(), case_weights=matched)
    >>> bool(balance(model)["after"].abs().max() < 0.1)
    True
    """
    names = {"difference_before": "before", "difference_after": "after"}
    table = read_case_weights(source)[[*names, "effective_size"]].rename(names)
    frame = table.to_dataframe(["study", "balance_covariate"])
    has_difference = frame["before"].notna()
    by_study = has_difference.groupby("study")
    # A study with no covariate keeps its first row, to show its effective size.
    size_only = ~by_study.transform("any") & (by_study.cumcount() == 0)
    return frame[has_difference | size_only].rename_axis(["study", "covariate"])


def read_case_weights(source: Any) -> xr.Dataset:
    """The `borrowing` group of a model or a result, which must have case weights."""
    borrowing = read_group(source)
    if "case_weight_method" not in borrowing:
        raise ValueError(
            "This analysis has no case weights. Pass case_weights=Propensity('age + sex'), with "
            "your own columns, to PowerPriorModel."
        )
    return borrowing
