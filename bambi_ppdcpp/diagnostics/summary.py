"""How much was borrowed, as a table and as text."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.diagnostics.group import is_pointwise, read_group, study_rows

# Shares of a study's rows: from the first it counts as borrowed, and below the second a weight
# is small enough to cost precision.
MOST, LITTLE = 0.9, 0.1


def summarize(idata: Any) -> pd.DataFrame:
    """Tabulate what was borrowed, with a row for each historical study.

    Parameters
    ----------
    idata : InferenceData, DataTree or PowerPriorModel
        A result, fresh or loaded from a file, or a model before any fit.

    Returns
    -------
    pandas.DataFrame
        `p_cm` and `p_cm_mcse`; `alpha`, the mean weight, with its range `alpha_min` to
        `alpha_max`; `n_comparable`, `n_historical` and `n_borrowed`; the `verdict`, which is
        "borrowed" from 90% of the rows, "discarded" below 1%, and "partly borrowed" between;
        the `rule`; and the `warnings` that apply, one to a line.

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
    alpha = study["alpha"].to_numpy()
    share = study["n_borrowed"].item() / study["n_historical"].item()
    rounded = round(share, 12)
    verdict = (
        "borrowed" if rounded >= MOST else "discarded" if rounded < 0.01 else "partly borrowed"
    )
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
    }


def _cautions(study: xr.Dataset, share: float) -> list[str]:
    """The method's known weaknesses, where this analysis is exposed to them."""
    if share == 0:
        return []
    cautions = ["Borrowing raises the type I error under moderate drift: see planning.simulate."]
    if share < LITTLE:
        cautions.append("A small α on conflicting rows can cost precision: see sensitivity.")
    if is_pointwise(study) and share < MOST:
        cautions.append("Pointwise weights on a partly conflicting study can lower coverage.")
    return cautions


def describe_borrowing(borrowing: xr.Dataset) -> str:
    """The lines that `print(model)` adds to Bambi's."""
    lines = []
    for name, row in summarize(borrowing).iterrows():
        p_cm = "not computed" if np.isnan(row["p_cm"]) else f"{row['p_cm']:.3f}"
        if row["p_cm_mcse"] > 0:
            p_cm += f" (Monte Carlo error {row['p_cm_mcse']:.1g})"
        alpha = f"{row['alpha']:.3f}"
        if row["alpha_min"] < row["alpha_max"]:
            alpha += f" on average, from {row['alpha_min']:.3f} to {row['alpha_max']:.3f}"
        fields = {
            "Borrowing from": name,
            "Rule": row["rule"],
            "p_CM": f"{p_cm}, on {row['n_comparable']} comparable rows",
            "α": alpha,
            "Rows borrowed": f"{row['n_borrowed']:.1f} of {row['n_historical']} ({row['verdict']})",
        }
        lines += [f"{key:>14}: {value}" for key, value in fields.items()]
    if borrowing.attrs["max_borrowed"] != "none":
        lines.append(f"{'Cap':>14}: {borrowing.attrs['max_borrowed']}")
    return "\n".join(lines)
