"""Histories that are not frames of patients: published estimates, finished priors, and tables.

Such a study becomes a frame of one row, with reserved columns for what was published. Under
`share`, the formula's columns that a study lacks are filled with placeholders, so that it can be
aligned like any other frame. A further column records which those are, and no analysis uses
their values. Columns, unlike attributes, survive whatever pandas does to a frame.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bambi_ppdcpp.data.source import CURRENT, TABLE_ROW, as_frame, find, matches
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.messages import describe_study, listing

ESTIMATE, SE, SIZE = "published_estimate", "published_se", "published_n"
PRIOR, NAME = "published_prior", "published_name"
LACKING = "placeholder_columns"
SEPARATOR = "\n"  # between the names in that column


class Published(NamedTuple):
    """What is known of a study that has no rows. Fields that do not apply are NaN or None."""

    estimate: float
    se: float
    n: float
    prior: Any = None  # a `MixturePrior`


def from_estimate(
    estimate: ArrayLike, se: ArrayLike, n: ArrayLike | None = None, **covariates: Any
) -> pd.DataFrame:
    """A history that is known only by a published estimate and its standard error.

    Pass the result as `historical`, alone or in a list or mapping with other studies. The model
    needs `share`, which says what was estimated.

    Parameters
    ----------
    estimate : float or array_like
        The estimate of the shared quantity on the scale of the link, such as a log odds ratio or a
        mean. An array gives one study for each entry, and a Series names them by its index, unless
        that is 0, 1, 2 and so on. An effect must be against the same reference level as the shared
        coefficient.
    se : float or array_like
        Its standard error, on the same scale.
    n : float or array_like, optional
        The number of patients. Without it, the counts of historical and borrowed patients are NaN.
    **covariates
        For `share="level"`, the columns that say whose level this is, such as `treatment=0`.

    Returns
    -------
    pandas.DataFrame
        One row for each study.

    See Also
    --------
    from_prior : A history that is already summed up as a prior.
    from_summary : A published mean and SD, as rows for `share="all"`.

    Notes
    -----
    The study's likelihood for the shared quantity q is Normal(estimate | q, se²).

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, from_estimate
    >>> trial, _ = datasets.vaccine_trial()  # simulated
    >>> adults = from_estimate(0.5, se=0.1, n=400)
    >>> model = PowerPriorModel("y ~ age + vaccine", trial, adults, 0.5, share="vaccine")
    """
    given = {"estimate": estimate, "se": se, "n": np.nan if n is None else n, **covariates}
    index = next((v.index for v in given.values() if isinstance(v, pd.Series)), None)
    lengths = {name: np.size(values) for name, values in given.items() if np.ndim(values)}
    if (
        len(set(lengths.values())) > 1
        or 0 in lengths.values()
        or max(map(np.ndim, given.values())) > 1
    ):
        raise ValueError(
            "`from_estimate` needs one value, or one for each study, but the lengths are "
            f"{lengths}."
        )
    for name, values in given.items():
        if isinstance(values, pd.Series) and not values.index.equals(index):
            raise ValueError(
                f"`{name}` has another index than the other Series. Give them the same."
            )
    studies = pd.RangeIndex(max(lengths.values(), default=1))
    columns = {k: v.array if isinstance(v, pd.Series) else v for k, v in given.items()}
    frame = pd.DataFrame(columns, index=studies)
    for name in ("estimate", "se", "n"):
        try:
            frame[name] = frame[name].astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must hold numbers, not {listing(frame[name])}.") from error
    _require(np.isfinite(frame["estimate"]), frame["estimate"], "a finite number")
    remedy = "For a 95% interval on the scale of the link, it is the width over 3.92"
    _require(np.isfinite(frame["se"]) & (frame["se"] > 0), frame["se"], f"positive. {remedy}")
    _require(
        frame["n"].isna() | (np.isfinite(frame["n"]) & (frame["n"] > 0)), frame["n"], "positive"
    )
    frame = frame.rename(columns={"estimate": ESTIMATE, "se": SE, "n": SIZE})
    if index is not None and not index.equals(studies):
        frame[NAME] = index.map(str)
    return frame


def _require(valid: pd.Series, values: pd.Series, wanted: str) -> None:
    if not valid.all():
        raise ValueError(f"`{values.name}` has {listing(values[~valid])}, but must be {wanted}.")


def from_prior(mixture: Any, **covariates: Any) -> pd.DataFrame:
    """A history that is already summed up as a prior, as a protocol states it.

    Pass the result as `historical`. The model needs `share`, which says what the prior is for.
    `borrow` is then "pool", "none", or `Robust` or `SAM` around "pool".

    Parameters
    ----------
    mixture : MixturePrior
        A normal mixture is on the scale of the link. For `share="level"`, a beta mixture is on the
        risk and a gamma mixture on the rate.
    **covariates
        For `share="level"`, the columns that say whose level this is, such as `treatment=0`.

    Returns
    -------
    pandas.DataFrame
        One row.

    See Also
    --------
    MixturePrior : Fit such a prior, or read one that RBesT wrote.
    from_estimate : A history that is known by an estimate and its standard error.

    Examples
    --------
    >>> import pandas as pd
    >>> from bambi_ppdcpp import MixturePrior, PowerPriorModel, Robust, from_prior
    >>> trial = pd.DataFrame({"r": [1, 14], "n": [6, 24], "treated": [0, 1]})
    >>> placebo = from_prior(MixturePrior("beta", [1], a=[11], b=[32]), treated=0)
    >>> model = PowerPriorModel(
    ...     "p(r, n) ~ treated", trial, placebo, Robust("pool"), share="level", family="binomial",
    ...     priors="reference",
    ... )
    """
    if not (hasattr(mixture, "logpdf") and hasattr(mixture, "to_json")):
        raise TypeError(
            f"`from_prior` takes a MixturePrior, not {mixture!r}. For one normal distribution, "
            "write MixturePrior('normal', [1], mu=[0.5], sigma=[0.2])."
        )
    if several := [name for name, value in covariates.items() if np.ndim(value)]:
        raise ValueError(f"{listing(several)} must be one value, since a prior is for one level.")
    return pd.DataFrame({PRIOR: pd.Series([mixture], dtype=object), **covariates})


def published(frame: Any) -> Published | None:
    """What was published, if this is one study that `from_estimate` or `from_prior` made."""
    if not is_published(frame):
        return None
    row = frame.iloc[0]
    if PRIOR in frame:
        return Published(np.nan, np.nan, np.nan, row[PRIOR])
    return Published(float(row[ESTIMATE]), float(row[SE]), float(row[SIZE]))


def is_published(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and (ESTIMATE in frame or PRIOR in frame)


def lacking_columns(frame: pd.DataFrame) -> list[str]:
    """The formula's columns that hold only placeholders in this study."""
    return str(frame[LACKING].iloc[0]).split(SEPARATOR) if LACKING in frame else []


def split_studies(name: str, table: Any, study: str | None) -> dict[str, Any]:
    """The studies in one entry of `historical`: each estimate, or each value of `study`."""
    if is_published(table):
        if ESTIMATE in table and (PRIOR in table or table[ESTIMATE].isna().any()):
            raise ValueError(
                f"In {describe_study(name)}, published results were joined with other rows. Pass "
                "them apart, as in historical=[frame, from_estimate(...)]."
            )
        pieces = [table.iloc[[row]] for row in range(len(table))]
        if len(pieces) == 1:
            return {table[NAME].iloc[0] if NAME in table and name == "historical" else name: table}
        prefix = "study" if name == "historical" else name
        numbered = [f"{prefix}_{number}" for number in range(1, len(table) + 1)]
        names = list(table[NAME]) if NAME in table else numbered
        if len(set(names)) < len(names):
            raise ValueError(
                f"The estimates' index repeats a name: {listing(names)}. Make it unique."
            )
        return dict(zip(names, pieces, strict=True))
    if study is None:
        return {name: table}

    label = describe_study(name)
    frame = as_frame(table, label)
    if name != "historical" and not matches(study, frame):  # a study by itself, beside a table
        return {name: frame}
    labels = frame[find(study, frame, label, [study], " It is named by `study`.")]
    if labels.isna().any():
        raise ValueError(
            f"Column {study!r} in {label} is missing in {labels.isna().sum()} rows, so their study "
            "is unknown. Fill it in, or drop those rows."
        )
    codes, values = pd.factorize(labels.astype(object).map(lambda v: str(v).strip()))
    if len(values) == 1 and name != "historical":
        return {name: frame}
    frame = frame.assign(**{TABLE_ROW: np.arange(len(frame))}) if name == "historical" else frame
    return {value: frame[codes == code] for code, value in enumerate(values)}


def with_placeholders(
    usage: FormulaUsage, current: Any, studies: Mapping[str, Any]
) -> dict[str, pd.DataFrame]:
    """Fill each study's missing predictors, and a published study's outcome, from a current row.

    A column with no value at all is missing too, as it is after tables have been concatenated.
    """
    current = as_frame(current, CURRENT)
    keys = {name: matches(name, current)[0] for name in usage.columns if matches(name, current)}
    complete = current[list(keys.values())].dropna()
    # A row with a weight or a size of 0 would make a published study count for nothing.
    amounts = [key for name, key in keys.items() if usage.columns[name].amount]
    first = int(np.argmin((complete[amounts] == 0).sum(axis=1))) if len(complete) else 0
    filled = {}
    for name, table in studies.items():
        frame = filled[name] = as_frame(table, describe_study(name))
        rowless = is_published(frame)
        if rowless and (unknown := _unknown_covariates(frame, usage)):
            raise ValueError(
                f"The formula has no predictor {listing(unknown)}, which was given for "
                f"{describe_study(name)}. Its predictors are "
                f"{listing((k for k, use in usage.columns.items() if use.predictor), 10)}."
            )
        absent = [
            column
            for column, use in usage.columns.items()
            if column in keys and frame[matches(column, frame)].isna().all(axis=None)
            if rowless or (use.predictor and not (use.outcome or use.amount or use.grouping))
        ]
        if absent and len(complete) and len(frame):
            example = complete.iloc[np.full(len(frame), first)]
            values = {column: example[keys[column]].array for column in absent}
            frame = frame.drop(columns=[key for column in absent for key in matches(column, frame)])
            filled[name] = frame.assign(**values, **{LACKING: SEPARATOR.join(absent)})
    return filled


def _unknown_covariates(frame: pd.DataFrame, usage: FormulaUsage) -> list[str]:
    """A misspelt treatment would leave a published level unplaced."""
    used = {key for name in usage.columns for key in matches(name, frame)}
    return [c for c in frame if c not in (*used, ESTIMATE, SE, SIZE, PRIOR, NAME, LACKING)]
