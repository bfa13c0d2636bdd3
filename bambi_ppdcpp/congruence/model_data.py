"""A model and its data on arrays: which rows are comparable, and what each row counts for."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import RowSpace, column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, Rows, stack
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted


class RowOverlap:
    """A row is inside the other side's reach if it is in the row space of its every design."""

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
        self.comparable = self._inside(self.historical_spaces, current)

    def design(self, rows: Rows, name: str = "X") -> Array:
        X = rows.X if name == "X" else rows.extra[name]
        if self._implicit_intercept or not X.shape[-1]:
            X = np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1)
        return X

    def _row_spaces(self, rows: Rows, used: Array) -> dict[str, RowSpace]:
        return {
            name: RowSpace.of(self.design(rows, name), used * rows.size * rows.weight, scale)
            for name, scale in self.scale.items()
        }

    def _inside(self, spaces: dict[str, RowSpace], rows: Rows) -> Array:
        inside = np.ones((1, len(rows)), dtype=bool)
        for name, space in spaces.items():
            inside = inside & space.contains(self.design(rows, name))
        return inside

    @cached_property
    def current_spaces(self) -> dict[str, RowSpace]:
        return self._row_spaces(self.current, self.comparable)

    @cached_property
    def covered(self) -> Array:
        """The historical rows that the comparable current rows can speak to."""
        return self._inside(self.current_spaces, self.historical)

    def separating_terms(self, trial: int) -> list[str]:
        """The terms in the directions where the current rows leave the history's row space."""
        found = []
        for name, space in self.historical_spaces.items():
            scaled = self.design(self.current, name) / space.scale[:, None, :]
            outside = np.abs(scaled @ space.null @ space.null.mT).max(axis=1)
            outside = outside[min(trial, len(outside) - 1)]
            limit = max(1e-3 * outside.max(), 1e-13)
            found += [t for t, v in zip(self._terms[name], outside, strict=False) if v > limit]
        return [term for term in dict.fromkeys(found) if not term.endswith("Intercept")] or found


# Poisson rows that are all 0 or 1 are deaths if the fit expects this many of them above 1.
EXPECTED_ABOVE_ONE = 3
TREATMENT_NAMES = re.compile(r"(?i)trt|treat|\barm|group|drug|dose|vaccin|active|therap|\b[rt]x\b")


class Fit(Protocol):
    """Weighted posterior draws that can predict at any rows."""

    @property
    def estimator(self) -> str: ...

    @property
    def weights(self) -> Array: ...

    def outcome(self, seed: int) -> Outcome | CategoricalOutcome: ...

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        """A function from indexes of draws to the outcome's parameters at `rows`."""
        ...

    def equally_weighted(self) -> "Fit": ...


class Sampler(Protocol):
    """The back end, as far as congruence needs it."""

    @property
    def progressbar(self) -> bool: ...

    def reference_fit(self, part: WeightedRows, study: Rows, seed: int) -> tuple[Fit, list[str]]:
        """NUTS on `part` alone, with effects for the groups of `study`; and any complaints."""
        ...


@dataclass(frozen=True)
class ModelData:
    """Make these with `ModelData.of`."""

    spec: ModelSpec
    current: Rows
    studies: Mapping[str, Rows]
    terms: Mapping[str, tuple[str, ...]]  # the term of each column: under "X", and in `extra`
    summarised: frozenset[str] = frozenset()  # the studies that `from_summary` made
    sampler: Sampler | None = None  # None for simulated trials, which never run NUTS
    constant_terms: tuple[str, ...] = ()  # the terms that only the history varies
    max_borrowed: float | str | None = None
    # The rest are derived.
    overlaps: Mapping[str, RowOverlap] = field(default_factory=dict)
    # For Poisson rows with an offset: the log of one unit of exposure, (trials, 1); and the
    # trials whose rows are patients who died or did not.
    log_unit: Array | None = None
    deaths: Array = field(default_factory=lambda: np.zeros(1, dtype=bool))
    # The studies as they were observed, before any censoring at the trial's last time.
    observed_studies: Mapping[str, Rows] = field(default_factory=dict)

    @classmethod
    def of(cls, *args: Any, **kwargs: Any) -> "ModelData":
        """From the fields that are not derived."""
        return cls(*args, **kwargs)._derive()

    def _derive(self) -> "ModelData":
        raw = replace(self, observed_studies=self.studies)
        if raw.spec.distribution is not None and raw.spec.distribution.baseline:
            # Later follow-up would inform the last interval's hazard, and so fake an effect.
            studies = {k: rows.censored_at(raw.last_time) for k, rows in raw.studies.items()}
            raw = replace(raw, studies=studies)
        overlaps = {
            name: RowOverlap(raw.current, rows, raw.terms, raw.spec.implicit_intercept)
            for name, rows in raw.studies.items()
        }
        model_data = replace(raw, overlaps=overlaps)
        has_exposure = any(rows.offset.any() for rows in (raw.current, *raw.studies.values()))
        if raw.spec.traits.additive and raw.spec.link == "log" and has_exposure:
            return model_data.counted_by_exposure()
        return model_data

    @cached_property
    def trials(self) -> int:
        return max(len(rows.y) for rows in (self.current, *self.studies.values()))

    @cached_property
    def comparable(self) -> Array:
        """The current rows that at least one study can speak to."""
        return reduce(np.logical_or, (overlap.comparable for overlap in self.overlaps.values()))

    @property
    def is_rate(self) -> bool:
        """Whether the outcome is a count, with the log of an exposure as its offset."""
        has_offset = any(rows.offset.any() for rows in (self.current, *self.studies.values()))
        return self.spec.traits.count and self.spec.link == "log" and has_offset

    @property
    def has_ties(self) -> bool:
        """Whether an observation may be an interval of predictive probability, and not a point."""
        return not self.spec.traits.continuous or "censoring" in self.current.extra

    @property
    def last_time(self) -> Array:
        """The end of the current trial's follow-up, (trials, 1)."""
        return self.current.y.max(axis=-1, keepdims=True)

    @cached_property
    def single_arm(self) -> tuple[str, ...]:
        """The constant terms of a trial that has no control arm; empty for any other trial.

        A covariate that is constant, as in a trial of women, leaves the controls comparable and
        the treated rows not. A history with both arms makes every row comparable. The trial is
        then a single arm if a constant term is named like a treatment, or no indicator varies.
        """
        if not self.constant_terms or not self.comparable.any():
            return self.constant_terms
        if not self.comparable.all():
            return ()
        X = self.current.X[0]
        indicator_varies = np.any(np.isin(X, (0, 1)).all(axis=0) & (np.ptp(X, axis=0) > 0))
        named = any(TREATMENT_NAMES.search(term) for term in self.constant_terms)
        return self.constant_terms if named or not indicator_varies else ()

    @property
    def n(self) -> Array:
        return np.sum(self.current.count * self.comparable, axis=-1)

    @property
    def m(self) -> Array:
        return reduce(np.add, (rows.count.sum(axis=-1) for rows in self.studies.values()))

    def with_rows(
        self, spec: ModelSpec, current: Rows, studies: Mapping[str, Rows], **changes: Any
    ) -> "ModelData":
        """The same model of other data, such as a batch of simulated trials."""
        derived: dict[str, Any] = {"log_unit": None, "deaths": np.zeros(1, dtype=bool)}
        return replace(
            self, spec=spec, current=current, studies=studies, **derived | changes
        )._derive()

    def without_rows(self) -> "ModelData":
        """Only what `with_rows` needs, which is cheap to send to a worker."""
        empty: dict[str, Any] = {"studies": {}, "observed_studies": {}, "overlaps": {}}
        return replace(self, current=self.current.take(np.arange(1)), sampler=None, **empty)

    def take(self, trials: Array) -> "ModelData":
        studies = {name: rows.select(trials) for name, rows in self.observed_studies.items()}
        return self.with_rows(self.spec.select(trials), self.current.select(trials), studies)

    def counted_by_exposure(self, log_unit: Array | None = None) -> "ModelData":
        """A row is its exposure, or else one patient.

        The default unit of exposure is that of an average comparable current row.
        """
        among = np.where(self.comparable.any(axis=-1, keepdims=True), self.comparable, True)
        weight = among * self.current.weight
        if log_unit is None:
            share = weight / weight.sum(-1, keepdims=True)
            log_unit = special.logsumexp(self.current.offset + 0 * weight, -1, share, True)
        deaths = self._are_deaths()

        def counted(rows: Rows) -> Rows:
            patients = deaths[:, None] & (rows.y.max(axis=-1, keepdims=True) <= 1)
            return rows.with_extra(units=np.where(patients, 1, np.exp(rows.offset - log_unit)))

        studies = {name: counted(rows) for name, rows in self.studies.items()}
        current = counted(self.current)
        changes = {"current": current, "studies": studies, "observed_studies": studies}
        return replace(self, log_unit=log_unit, deaths=deaths, **changes)  # type: ignore[arg-type]

    def _are_deaths(self) -> Array:
        binary = [rows.y.max(axis=-1) <= 1 for rows in (self.current, *self.studies.values())]
        if not binary[0].any() or self.spec.distribution is None or not self.current.X.size:
            return np.zeros(1, dtype=bool)
        expected = np.zeros(1)
        for rows, counts in zip((self.current, *self.studies.values()), binary, strict=True):
            if counts.any():
                rows = stack([rows])  # as rows, whatever their weights
                coefficients = mle(self.spec, [fully_weighted(rows, False)]).coefficients
                mean = self.spec.distribution.mean(matvec(rows.X, coefficients) + rows.offset)
                expected = expected + counts * special.pdtrc(1, mean).sum(axis=-1)
        return binary[0] & (expected >= EXPECTED_ABOVE_ONE)


def counted(
    spec: ModelSpec,
    current: Rows,
    studies: Mapping[str, Rows],
    terms: Mapping[str, tuple[str, ...]],
) -> tuple[Rows, Mapping[str, Rows]]:
    """The rows with their `count` before any case weights, for a propensity score to balance."""
    studies = {
        name: rows.with_extra(case_weight=np.ones_like(rows.size)) for name, rows in studies.items()
    }
    if not spec.traits.additive:
        return current, studies
    model_data = ModelData.of(spec, current, studies, terms)
    return model_data.current, model_data.studies
