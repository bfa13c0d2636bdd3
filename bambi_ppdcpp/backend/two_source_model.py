"""A Bambi model of the current data, with the history aligned and coded beside it.

`TwoSourceModel` takes every step that comes before the choice of how much to borrow, and ends with
a `ModelData`: the model and all its rows as arrays. `PowerPriorModel` extends it with the
borrowing. Planning uses it directly, to learn the model of a simulated trial.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bambi_ppdcpp.backend import reference_prior
from bambi_ppdcpp.backend.patches.model import CurrentModel
from bambi_ppdcpp.backend.patches.prediction import contrast_as_booleans
from bambi_ppdcpp.backend.potential import check_new_groups
from bambi_ppdcpp.backend.read_design import column_terms, read_design
from bambi_ppdcpp.backend.read_priors import (
    family_and_priors,
    read_likelihood,
    read_model,
    read_share,
)
from bambi_ppdcpp.backend.sampling import NutsSampler
from bambi_ppdcpp.backend.versions import FUNCTIONS
from bambi_ppdcpp.congruence.model_data import TREATMENT_NAMES, ModelData, counted
from bambi_ppdcpp.data.columns import explain_date_errors
from bambi_ppdcpp.data.frames import Aligned, align, name_studies
from bambi_ppdcpp.data.published import (
    PRIOR,
    is_published,
    lacking_columns,
    published,
    with_placeholders,
)
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.summary import is_from_summary
from bambi_ppdcpp.design.constant_terms import find_constant_terms
from bambi_ppdcpp.design.design_matrices import describe_outcome
from bambi_ppdcpp.messages import check_choice, check_number, describe_study, listing
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.weighting import CaseWeights


class TwoSourceModel(CurrentModel):
    """The current data's Bambi model, with its `design`, `case_weights` and `model_data`."""

    def __init__(self, settings: Settings, current: Any, historical: Any):
        self._settings = settings
        self._usage = settings.usage
        formula, known_sigma = settings.formula, settings.known_sigma
        bambi_kwargs = dict(settings.bambi)
        priors = bambi_kwargs.pop("priors", None)
        categorical = bambi_kwargs.pop("categorical", None)
        namespace = bambi_kwargs.pop("extra_namespace", None)

        # Check and align the frames.
        historical = read_history(settings, current, historical)
        case_weights = CaseWeights.of(
            settings.case_weights, historical, self._usage, categorical, namespace
        )
        dropna = bambi_kwargs.get("dropna", False)
        self._aligned = align(self._usage, current, historical, dropna, case_weights.complete_rows)
        self.case_weights = case_weights.matched_to_rows(self._aligned.studies)

        # Build Bambi's model of the current data.
        frame, *studies = (source.frame for source in self._aligned.sources)
        constant_terms = find_constant_terms(formula, self._usage, frame, studies, FUNCTIONS)
        reference = is_reference(priors)
        priors, self._known_sigma = with_known_sigma(None if reference else priors, known_sigma)
        with explain_date_errors(frame):
            super().__init__(
                formula, constant_terms, self._usage.namespace, priors=priors, **bambi_kwargs
            )
        if known_sigma is not None and (
            not self._usage.family.normal or reference_prior.fixed_sigma(self) is None
        ):
            raise ValueError(
                "`known_sigma` is for the Gaussian family with no formula for sigma. Remove it."
            )
        self.data = self._aligned.current.with_other_columns()
        booleans = self._aligned.current.boolean_columns
        boolean_predictors = [name for name in booleans if self._usage.columns[name].predictor]
        contrast_as_booleans(self, boolean_predictors)

        # Code every data set as Bambi coded the current one.
        self.design = read_design(self, self._usage, constant_terms)
        self._current = self.design.rows(frame, CURRENT)
        self._studies = {
            name: self.design.rows(source.frame, source.label)
            for name, source in self._aligned.studies.items()
        }
        self.design.check(self._current, list(self._studies.values()))

        # Compute the case weights, and read the model into arrays.
        rows = counted(read_likelihood(self), self._current, self._studies, self.design.terms)
        self._weighting = self.case_weights.weigh(self._aligned, *rows)
        self._studies = self._weighting.attach(self._studies)
        if reference:
            reference_prior.set_reference_priors(self, self._current.y)
        self._describe()

    def __str__(self) -> str:
        description, rule, footer = super().__str__().partition("\n------\n")
        with_rows = {k: v for k, v in self._studies.items() if k not in self.model_data.published}
        outcome = describe_outcome(self.design, self._current, with_rows)
        return f"{description.rstrip()}\n\n{outcome}".rstrip() + rule + footer

    @property
    def aligned(self) -> Aligned:
        """The frames, after any repair. Their form may change in any release."""
        return self._aligned

    @property
    def settings(self) -> Settings:
        """The settings that give this model, after any `set_priors`.

        Their form may change in any release.
        """
        given, present = self._settings, family_and_priors(self, self.model_data.spec)
        present["extra_namespace"] = {
            **(given.bambi.get("extra_namespace") or {}),
            **self._usage.namespace,
        }
        return replace(given, known_sigma=self._known_sigma, bambi={**given.bambi, **present})

    def _describe(self) -> None:
        """Set `model_data` from the model and its present priors. It runs again if they change."""
        sigma = reference_prior.fixed_sigma(self) if self._usage.family.normal else None
        if sigma is None:
            self._known_sigma = None
        elif self._known_sigma is None:
            check_number("sigma", sigma, 0)
            self._known_sigma = (sigma, sigma)
        if self._usage.family.normal and sigma is None and np.ptp(self._current.y) == 0:
            raise ValueError(
                "Zero residual variance in the current data: the outcome is constant. Check the "
                "outcome column, or give `known_sigma`."
            )
        check_new_groups(self, list(self._studies.values()))
        spec = read_model(self, self._current, self._known_sigma)
        spec = replace(spec, share=read_share(self, spec, self._settings.share, self.design.names))
        originals = {name: source.original for name, source in self._aligned.studies.items()}
        nuts = NutsSampler(
            self, spec, self._current, list(self._studies), self._settings.progressbar
        )
        self.model_data = ModelData.of(
            spec,
            self._current,
            self._studies,
            column_terms(self),
            self._summarised_studies(),
            nuts,
            self.design.constant_terms,
            self._settings.max_borrowed,
            {name: study for name, frame in originals.items() if (study := published(frame))},
            {k: self.design.terms_using(lacking_columns(frame)) for k, frame in originals.items()},
        )
        self._check_level_is_placed()
        self._check_effect_has_direction()

    def _check_level_is_placed(self) -> None:
        """A study that does not name its arm would lend its level to treated patients too."""
        model_data = self.model_data
        if model_data.shares_coefficient or not model_data.comparable.all():
            return
        for source in self._aligned.studies.values():
            for column in filter(TREATMENT_NAMES.search, lacking_columns(source.original)):
                levels = sorted(self._aligned.current.frame[column].unique().tolist(), key=str)
                raise ValueError(
                    f"Column {column!r} is missing from {source.label}, so its level would stand "
                    "for every arm of the trial. Say which arm it is, as in "
                    f"historical.assign(**{{{column!r}: {levels[0]!r}}}). The trial has "
                    f"{listing(levels)}."
                )

    def _check_effect_has_direction(self) -> None:
        """Refuse to read a published effect against whichever label the alphabet puts first."""
        share, given = self.model_data.spec.share, self._settings.share
        if not (share and self.model_data.published and given != share.name):
            return
        column = self._aligned.current.frame.get(given)
        if column is None or column.dtype != "category" or column.cat.ordered:
            return
        levels = column.cat.categories.tolist()
        if len(levels) == 2 and isinstance(levels[0], str):
            raise ValueError(
                f"Column {given!r} in {CURRENT} has no declared order, so share={given!r} does not "
                f"say which way the published effect runs. If it is {levels[1]!r} against "
                f"{levels[0]!r}, pass share={share.name!r}. If it is the reverse, put the control "
                f"first: current[{given!r}] = pd.Categorical(current[{given!r}], {levels[::-1]}, "
                "ordered=True)."
            )

    def _summarised_studies(self) -> frozenset[str]:
        """The studies that `from_summary` made, which need an untransformed Gaussian outcome."""
        outcomes = [use for use in self._usage.columns.values() if use.outcome]
        summary_suffices = self._usage.family.normal and outcomes[0].bare
        for source in (self._aligned.current, *self._aligned.studies.values()):
            if is_from_summary(source.original) and not summary_suffices:
                raise ValueError(
                    f"`from_summary` made {source.label}, but a mean and an SD are enough only "
                    "for the Gaussian family with an untransformed outcome. Use the raw rows, or "
                    "summaries on the scale that you model."
                )
        studies = self._aligned.studies.items()
        return frozenset(name for name, source in studies if is_from_summary(source.original))


def read_history(settings: Settings, current: Any, historical: Any) -> dict[str, Any]:
    """The studies by name, each as one table that has every column of the formula."""
    if is_published(current):
        raise ValueError(
            "`current` must be rows of data: from_estimate and from_prior make a history. For a "
            "trial that is known only by its estimate and standard error, pass "
            "current=pandas.DataFrame({'y': [estimate]}), with the formula 'y ~ 1', "
            "known_sigma=se and share='Intercept'."
        )
    studies = name_studies(historical, settings.study)
    rowless = [name for name, table in studies.items() if is_published(table)]
    if settings.share == "all":
        if rowless:
            raise ValueError(
                f"There are no rows in {describe_study(rowless[0])}, so the model must be told "
                "what it informs. Pass share='level' for a control arm's level, or the name of a "
                "coefficient for an effect."
            )
        return studies
    if len(studies) > 1 and any(PRIOR in studies[name] for name in rowless):
        raise ValueError(
            "A finished prior stands for the whole history, so it cannot be combined with other "
            "studies. Pass from_prior(...) alone, or the studies behind it with from_estimate."
        )
    return with_placeholders(settings.usage, current, studies)


def is_reference(priors: Any) -> bool:
    """Whether `priors` is "reference". Any other text is refused."""
    if isinstance(priors, str):
        check_choice("priors", priors, ["reference"])
    return isinstance(priors, str)


def with_known_sigma(priors: Any, known_sigma: Any) -> tuple[Any, tuple[float, float] | None]:
    """A copy of `priors` with σ fixed at its current value, and the (current, historical) pair.

    The pair is None if `known_sigma` is.
    """
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"`priors` must be a dictionary or 'reference', not {priors!r}.")
    priors = dict(priors or {})
    if isinstance(priors.get("sigma"), Real):
        priors["sigma"] = float(priors["sigma"])
    if known_sigma is None:
        return priors, None
    pair = tuple(known_sigma) if np.ndim(known_sigma) else (known_sigma, known_sigma)
    if len(pair) != 2:
        raise ValueError(f"`known_sigma` is one number or (current, historical), not {pair!r}.")
    for value in pair:
        check_number("known_sigma", value, 0)
    if priors.setdefault("sigma", float(pair[0])) != pair[0]:
        raise ValueError("`known_sigma` and priors['sigma'] disagree. Give only one of them.")
    return priors, (float(pair[0]), float(pair[1]))
