"""A model with its current and historical data as arrays, and the rows that can be compared.

`ModelData` is the input of every borrowing method, for one real analysis or for a batch of
simulated trials. It derives two things from the data.

Comparable rows. A historical study can estimate the mean of a current row x only if x lies in the
row space of the study's design matrix. With `y ~ treatment + age` and historical controls, those
rows are the current controls. Congruence is judged on them alone. `RowOverlap` finds them.

Counts of observations. The sample sizes n and m must not depend on how rows group the patients. So
a Poisson row with an offset counts as its exposure, unless it records one patient's survival.

`Fit` and `Sampler` are the interfaces through which `simulated` uses posterior draws, and asks the
back end for NUTS, without importing PyMC.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import RowSpace, column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, Rows, stack
from bambi_ppdcpp.data.published import Published
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted

# Poisson rows that are all 0 or 1 are taken to be indicators of death if a Poisson fit expects at
# least this many of them to be above 1.
EXPECTED_ABOVE_ONE = 3
# A predictor with more values than this is a measurement, and not an arm, a dose or a visit.
FEW_VALUES = 10
# Matches the name of a term that is likely to be a treatment.
TREATMENT_NAMES = re.compile(r"(?i)trt|treat|\barm|group|drug|dose|vaccin|active|therap|\b[rt]x\b")


@dataclass(frozen=True)
class ModelData:
    """A model and its data. Make one with `ModelData.of`, which fills in the derived fields."""

    spec: ModelSpec
    current: Rows
    studies: Mapping[str, Rows]  # the historical studies, by name
    # The term of each column of each design matrix: "X", and those in `Rows.extra`.
    terms: Mapping[str, tuple[str, ...]]
    summarised: frozenset[str] = frozenset()  # the studies that `from_summary` made
    sampler: "Sampler | None" = None  # None for simulated trials, which never run NUTS
    constant_terms: tuple[str, ...] = ()  # the terms that vary in the historical data only
    max_borrowed: float | str | None = None  # the cap on the number of borrowed observations

    published: Mapping[str, Published] = field(default_factory=dict)  # the studies with no rows
    lacking_terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by study
    # The remaining fields are derived.
    # Where one quantity is shared: for each study, the columns of X that it cannot adjust for.
    unadjusted: Mapping[str, Array] = field(default_factory=dict)
    overlaps: Mapping[str, "RowOverlap"] = field(default_factory=dict)  # by study
    # For Poisson rows with an offset: the log of the exposure that counts as one observation,
    # (trials, 1).
    log_unit: Array | None = None
    # For such rows: whether, in each trial, they are patients' indicators of death and not counts.
    deaths: Array = field(default_factory=lambda: np.zeros(1, dtype=bool))
    # The studies as they were observed, before any censoring at the trial's last time.
    observed_studies: Mapping[str, Rows] = field(default_factory=dict)
    # Work that several analyses of these data share. Any changed copy starts without it.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, *args: Any, **kwargs: Any) -> "ModelData":
        """Take the fields that are not derived, and derive the others."""
        return cls(*args, **kwargs)._derive()

    def _derive(self) -> "ModelData":
        studies = self.studies
        if self.censors_history:
            # Historical follow-up past the trial's end would inform the last interval's hazard,
            # and so could create a spurious treatment effect.
            studies = {name: rows.censored_at(self.last_time) for name, rows in studies.items()}
        unadjusted = {name: self._unadjusted_columns(name) for name in studies}
        studies = {name: _without(rows, unadjusted[name]) for name, rows in studies.items()}
        overlaps = {
            name: RowOverlap(
                _without(self.current, unadjusted[name]),
                rows,
                self.terms,
                self.spec.implicit_intercept,
            )
            for name, rows in studies.items()
        }
        derived = replace(
            self,
            studies=studies,
            observed_studies=self.studies,
            overlaps=overlaps,
            unadjusted=unadjusted,
        )
        if self.spec.traits.additive and self.spec.link == "log" and self._has_offset:
            derived = derived.counted_by_exposure()
        return derived.with_sizes({name: study.n for name, study in self.published.items()})

    @property
    def censors_history(self) -> bool:
        """Whether the studies inform a baseline hazard, and so end at the trial's last time."""
        return self.spec.traits.baseline_hazard and not self.shares_coefficient

    @property
    def shares_coefficient(self) -> bool:
        return self.spec.share is not None and self.spec.share.column is not None

    def current_as_in(self, study: str) -> Rows:
        """The current rows, without the covariates that this study cannot adjust for."""
        return _without(self.current, self.unadjusted[study])

    def _unadjusted_columns(self, study: str) -> Array:
        """A mask of the columns that the study lacks, or holds only at one value such as a mean."""
        terms, X = np.array(self.terms["X"]), self.studies[study].X[0]
        if self.spec.share is None:
            return np.zeros(len(terms), dtype=bool)
        unadjusted = np.isin(terms, self.lacking_terms.get(study, ()))
        for column in np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0)):
            unadjusted[column] |= len(np.unique(self.current.X[0, :, column])) > FEW_VALUES
        return unadjusted

    def with_sizes(self, sizes: Mapping[str, Array | float]) -> "ModelData":
        """Let the single row of each of these published studies count as so many observations."""
        studies = dict(self.studies)
        for name, size in sizes.items():
            rows = studies[name]
            placeholder = rows.size * rows.extra.get("weight", 1)
            studies[name] = rows.with_extra(units=np.reshape(size, (-1, 1)) / placeholder)
        return replace(self, studies=studies) if sizes else self

    @property
    def _has_offset(self) -> bool:
        return any(rows.offset.any() for rows in (self.current, *self.studies.values()))

    @cached_property
    def trials(self) -> int:
        return max(len(rows.y) for rows in (self.current, *self.studies.values()))

    @cached_property
    def comparable(self) -> Array:
        """The current rows that are comparable with at least one study: (trials, rows)."""
        masks, share = [overlap.comparable for overlap in self.overlaps.values()], self.spec.share
        if share is None:
            return reduce(np.logical_or, masks)
        # One level must serve all the studies, and a coefficient concerns every row.
        return reduce(np.logical_and, masks) | self.shares_coefficient

    @property
    def is_rate(self) -> bool:
        """Whether the outcome is a count, with the log of an exposure as its offset."""
        return self.spec.traits.count and self.spec.link == "log" and self._has_offset

    @property
    def has_ties(self) -> bool:
        """Whether outcomes can be discrete or censored, so that p_CM needs its tie correction."""
        return not self.spec.traits.continuous or "censoring" in self.current.extra

    @property
    def last_time(self) -> Array:
        """The end of the current trial's follow-up, (trials, 1)."""
        return self.current.y.max(axis=-1, keepdims=True)

    @cached_property
    def single_arm(self) -> tuple[str, ...]:
        """The constant terms of a trial that has no control arm; empty for any other trial.

        A term that is constant in the current data may be the treatment, or only a covariate, as in
        a trial of women. The comparable rows tell the two apart:

        - If none is comparable, the trial has a single arm.
        - If only some are, those are its controls, and the constant term is a covariate.
        - If all are, the historical data have both arms. The trial then has a single arm if a
          constant term is named like a treatment, or if no 0/1 column varies in the current data.
        """
        if not self.constant_terms or not self.comparable.any():
            return self.constant_terms
        if not self.comparable.all():
            return ()
        X = self.current.X[0]
        indicator_varies = np.any(np.isin(X, (0, 1)).all(axis=0) & (np.ptp(X, axis=0) > 0))
        named_as_treatment = any(TREATMENT_NAMES.search(term) for term in self.constant_terms)
        return self.constant_terms if named_as_treatment or not indicator_varies else ()

    @property
    def n(self) -> Array:
        """The number of comparable current observations in each trial."""
        return np.sum(self.current.count * self.comparable, axis=-1)

    @property
    def m(self) -> Array:
        """The number of historical observations in each trial, over all studies."""
        return reduce(np.add, (rows.count.sum(axis=-1) for rows in self.studies.values()))

    def with_rows(
        self, spec: ModelSpec, current: Rows, studies: Mapping[str, Rows], **changes: Any
    ) -> "ModelData":
        """The same model with other data, such as a batch of simulated trials."""
        reset: dict[str, Any] = {"log_unit": None, "deaths": np.zeros(1, dtype=bool)}
        changed = replace(self, spec=spec, current=current, studies=studies, **(reset | changes))
        return changed._derive()

    def without_rows(self) -> "ModelData":
        """A copy with only what `with_rows` needs, which is cheap to send to a worker process."""
        one_row = self.current.take(np.arange(1))
        return replace(
            self, current=one_row, studies={}, observed_studies={}, overlaps={}, sampler=None
        )

    def take(self, trials: Array) -> "ModelData":
        """The model and the data of a subset of the trials."""
        studies = {name: rows.select(trials) for name, rows in self.observed_studies.items()}
        return self.with_rows(self.spec.select(trials), self.current.select(trials), studies)

    def counted_by_exposure(self, log_unit: Array | None = None) -> "ModelData":
        """Count each Poisson row as its exposure, in units of exp(`log_unit`).

        The default unit is the mean exposure of a comparable current row, or of any current row if
        none is comparable. A row that is one patient's indicator of death counts as 1.
        """
        averaged_rows = np.where(self.comparable.any(axis=-1, keepdims=True), self.comparable, True)
        weight = averaged_rows * self.current.weight
        if log_unit is None:
            share = weight / weight.sum(-1, keepdims=True)
            offset = self.current.offset + 0 * weight  # broadcast to every trial
            log_unit = special.logsumexp(offset, axis=-1, b=share, keepdims=True)
        deaths = self._are_deaths()

        def with_units(rows: Rows) -> Rows:
            are_patients = deaths[:, None] & (rows.y.max(axis=-1, keepdims=True) <= 1)
            return rows.with_extra(units=np.where(are_patients, 1, np.exp(rows.offset - log_unit)))

        studies = {name: with_units(rows) for name, rows in self.studies.items()}
        return replace(
            self,
            current=with_units(self.current),
            studies=studies,
            log_unit=log_unit,
            deaths=deaths,
        )

    def _are_deaths(self) -> Array:
        """Whether each trial's Poisson rows are really survival data, with one patient in each.

        `died ~ x + offset(log(time))` has the likelihood of exponential survival times, but a
        Poisson replicate is wrong for it, because the exposure ends at the event. It shows as
        counts that are all 0 or 1, although a Poisson fit expects several above 1.
        """
        with_rows = [rows for name, rows in self.studies.items() if name not in self.published]
        data_sets = (self.current, *with_rows)
        is_binary = [rows.y.max(axis=-1) <= 1 for rows in data_sets]
        if not is_binary[0].any() or self.spec.distribution is None or not self.current.X.size:
            return np.zeros(1, dtype=bool)
        expected_above_one = np.zeros(1)
        for weighted_rows, binary in zip(data_sets, is_binary, strict=True):
            if binary.any():
                rows = stack([weighted_rows])  # drops the weights
                coefficients = mle(self.spec, [fully_weighted(rows, False)]).coefficients
                mean = self.spec.distribution.mean(matvec(rows.X, coefficients) + rows.offset)
                prob_above_one = special.pdtrc(1, mean)
                expected_above_one = expected_above_one + binary * prob_above_one.sum(axis=-1)
        return is_binary[0] & (expected_above_one >= EXPECTED_ABOVE_ONE)


def counted(
    spec: ModelSpec,
    current: Rows,
    studies: Mapping[str, Rows],
    terms: Mapping[str, tuple[str, ...]],
) -> tuple[Rows, Mapping[str, Rows]]:
    """The current and the historical rows, with their `count` as it is before any case weights.

    A propensity score needs these counts in order to compute the case weights.
    """
    studies = {
        name: rows.with_extra(case_weight=np.ones_like(rows.size)) for name, rows in studies.items()
    }
    if not spec.traits.additive:
        return current, studies
    model_data = ModelData.of(spec, current, studies, terms)
    return model_data.current, model_data.studies


def _without(rows: Rows, columns: Array) -> Rows:
    """With these columns of the design set to 0, which takes their terms out of any fit."""
    return replace(rows, X=rows.X * ~columns) if columns.any() else rows


class RowOverlap:
    """Which rows of the current data and of one study the other data set can predict.

    A model has a design matrix "X" for its common effects, and may have more for group-specific
    terms and other parameters. A row can be predicted if it lies in the other data set's row space
    in every one of them. `comparable`, (trials, rows), marks such current rows, and `covered` such
    historical rows.
    """

    def __init__(
        self,
        current: Rows,
        historical: Rows,
        terms: Mapping[str, tuple[str, ...]],
        implicit_intercept: bool,
    ):
        self.current, self.historical = current, historical
        self._terms, self._implicit_intercept = terms, implicit_intercept
        self.scale = {
            name: column_scale(self.design(current, name), self.design(historical, name))
            for name in terms
        }
        self.historical_spaces = self._row_spaces(historical, np.ones((1, len(historical))))
        self.comparable = self._in_all_spaces(self.historical_spaces, current)

    def design(self, rows: Rows, name: str = "X") -> Array:
        """A design matrix, with a column of ones if the intercept is implicit or it is empty."""
        X = rows.X if name == "X" else rows.extra[name]
        if self._implicit_intercept or not X.shape[-1]:
            X = np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1)
        return X

    def _row_spaces(self, rows: Rows, used: Array) -> dict[str, RowSpace]:
        return {
            name: RowSpace.of(self.design(rows, name), used * rows.size * rows.weight, scale)
            for name, scale in self.scale.items()
        }

    def _in_all_spaces(self, spaces: dict[str, RowSpace], rows: Rows) -> Array:
        inside = np.ones((1, len(rows)), dtype=bool)
        for name, space in spaces.items():
            inside = inside & space.contains(self.design(rows, name))
        return inside

    @cached_property
    def current_spaces(self) -> dict[str, RowSpace]:
        """The row spaces of the comparable current rows."""
        return self._row_spaces(self.current, self.comparable)

    @cached_property
    def covered(self) -> Array:
        """The historical rows that lie in the row space of the comparable current rows."""
        return self._in_all_spaces(self.current_spaces, self.historical)

    def separating_terms(self, trial: int) -> list[str]:
        """The terms that keep current rows out of the historical row space, for an error message.

        They are those with weight in the projection of the current rows on the historical null
        space. The intercept is named only if no other term is involved.
        """
        involved = []
        for name, space in self.historical_spaces.items():
            scaled = self.design(self.current, name) / space.scale[:, None, :]
            projection = np.abs(scaled @ space.null @ space.null.mT).max(axis=1)
            by_column = projection[min(trial, len(projection) - 1)]
            threshold = max(1e-3 * by_column.max(), 1e-13)
            columns = zip(self._terms[name], by_column, strict=False)
            involved += [term for term, size in columns if size > threshold]
        predictors = [term for term in dict.fromkeys(involved) if not term.endswith("Intercept")]
        return predictors or involved


class Fit(Protocol):
    """Weighted posterior draws, from importance sampling or NUTS, that can predict at any rows."""

    @property
    def estimator(self) -> str:
        """How the draws were made: "importance" or "nuts"."""
        ...

    @property
    def weights(self) -> Array:
        """The weights of the draws, (trials, draws), which sum to 1 in each trial."""
        ...

    def outcome(self, seed: int) -> Outcome | CategoricalOutcome:
        """The distribution of an outcome, given the parameters that `at` returns."""
        ...

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        """A function from indexes of draws to the outcome's parameters at `rows`."""
        ...

    def equally_weighted(self) -> "Fit":
        """The same fit, resampled so that the draws have equal weights."""
        ...


class Sampler(Protocol):
    """What array code needs from the PyMC back end."""

    @property
    def progressbar(self) -> bool: ...

    def reference_fit(self, part: WeightedRows, study: Rows, seed: int) -> tuple[Fit, list[str]]:
        """Fit `part` alone by NUTS, with effects for the groups of `study` too.

        Returns the fit, and any warnings about its convergence.
        """
        ...

    def with_one_new_group(self, rows: Rows) -> Rows:
        """Historical rows, with the groups that only the history has relabelled as one of them."""
        ...

    def study_draws(self, part: WeightedRows, quantity: Any) -> tuple[Array, list[str]]:
        """Draws, (draws, parameters), given one study and a flat prior on the shared quantity."""
        ...

    def current_draws(self, quantity: Any, prior: Any) -> tuple[Array, list[str]]:
        """The same given the current data, and this table of the shared quantity's prior."""
        ...
