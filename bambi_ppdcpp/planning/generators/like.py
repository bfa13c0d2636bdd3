"""The generator that simulates the design of a real trial again (step 1).

It is a parametric bootstrap that keeps the trial's covariates and its real history. `population`
draws new outcomes, the trial's estimated censoring distribution censors them, `interim` reduces
them to what a look would see, and `inverse_response` writes them into the trial's data columns.
`InheritedSettings` makes the real model's settings the defaults of the simulation.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import Wrapper
from bambi_ppdcpp.data.frames import Aligned, name_studies
from bambi_ppdcpp.data.source import as_frame, plain
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.estimands.estimand import Estimand, Quantity, check_quantity
from bambi_ppdcpp.estimands.standardisation import Standardisation
from bambi_ppdcpp.messages import check_number, describe_study, find_scalar, listing
from bambi_ppdcpp.planning.criteria import Success
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.generate import count_at_fraction
from bambi_ppdcpp.planning.generators.base import TrialGenerator, TrueValues
from bambi_ppdcpp.planning.generators.interim import Enrolment
from bambi_ppdcpp.planning.generators.inverse_response import InverseResponse
from bambi_ppdcpp.planning.generators.population import Population
from bambi_ppdcpp.planning.generators.true_estimand import TrueEstimand, effect_column
from bambi_ppdcpp.planning.scenarios import Scenario
from bambi_ppdcpp.posterior.model_spec import ModelSpec
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.weighting.propensity import PropensityModel

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis
    from bambi_ppdcpp.model import PowerPriorModel


def like(model: "PowerPriorModel", var_name: str | Estimand) -> Callable[..., Any]:
    """A generator that simulates a real trial's design again, with its real history.

    It keeps the current covariates. A scenario may set `effect`, the true value of `var_name`, and
    `drift`, which is added to the linear predictor. By default there is no effect and no drift.

    `simulate` then defaults to the model's history, family, priors, cap and case weights, and
    giving one of them leaves the others as they are. Its default rules are "none" and the model's,
    its default criterion is `Success(var_name)`, and its default scenarios have no effect and a
    grid of drifts each way.

    Parameters
    ----------
    model : PowerPriorModel
        A regression on common effects, in a family that `inference_method="direct"` covers.
    var_name : str or Estimand
        The treatment's coefficient, named as `arviz.summary` names it, or an `Estimand`. `effect`
        is on its scale, so that no effect is 1 if the estimand is a ratio.

    Returns
    -------
    callable
        A generator for `simulate` or `calibrate`. Its data have the columns of the real trial.

    See Also
    --------
    simulate : Find the operating characteristics of the design.
    normal_trial, binary_trial, count_trial, survival_trial : Designs that need no real data.

    Notes
    -----
    A patient with covariates x has the linear predictor xᵀβ + `effect` · treatment + `drift`. β is
    the maximum-likelihood estimate from the history, or from the current data for terms that the
    history does not inform. Several studies count by their weights in the model, or as random
    effects under `MetaAnalytic` and `Commensurate`, and the residual SD or shape is that within
    studies. Censoring times are drawn from the current data's reverse Kaplan–Meier curve.

    For an estimand, the treatment's coefficient is solved for at each drift, so that the estimand
    equals `effect` in these patients. Any interaction with the treatment stays at its estimate.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, planning
    >>> model = PowerPriorModel("y ~ age + vaccine", *datasets.vaccine_trial(), priors="reference")
    >>> result = planning.simulate(model.formula, planning.like(model, "vaccine"), n_trials=200)
    >>> worst = result["p_success"].max("drift")
    >>> worst["rule"].values.tolist()
    ['none', 'PPDCPP()']
    """
    from bambi_ppdcpp.analysis import analysis_of
    from bambi_ppdcpp.diagnostics.estimate import ModelEstimand

    analysis = analysis_of(model, "like")
    design = analysis.design
    check_quantity(var_name)
    check_model(analysis, "like", "Write a generator of your own for `simulate`.")
    if isinstance(var_name, Estimand):
        standardisation = ModelEstimand.of(analysis, var_name).standardisation
        column = effect_column(standardisation, analysis.model_data)
        control = standardisation.share[0] @ standardisation.X[0, :, 0, column]
        population = Population.of(analysis, column, control)
        true_estimand, no_effect = TrueEstimand(standardisation, population), var_name.no_effect
    else:
        labels = analysis.names[: len(design.names)]
        column = labels.index(find_scalar(var_name, labels))
        population = Population.of(analysis, column)
        var_name, true_estimand, no_effect = design.names[column], None, 0.0
    # A history that informs only a coefficient says nothing of the level that `drift` moves.
    drifts = [0.0] if analysis.model_data.shares_coefficient else population.default_drifts()
    inherited = InheritedSettings.of(model)
    return LikeGenerator(
        name="like",
        settings={"effect": no_effect, "drift": 0.0},
        population=population,
        inverse_response=InverseResponse.of(analysis),
        design=design,
        spec=analysis.spec,
        var_name=var_name,
        column=column,
        true_estimand=true_estimand,
        enrolment=Enrolment.of(analysis, column),
        censoring=_reverse_kaplan_meier(analysis.model_data.current),
        history=inherited.history,
        scenarios={"effect": no_effect, "drift": drifts},
        inherited=inherited,
    )


def check_model(analysis: "Analysis", function: str, remedy: str) -> None:
    """Refuse a model for which the public `function` cannot draw new outcomes."""
    current = analysis.model_data.current
    if analysis.spec.family is None:
        raise ValueError(
            f"`{function}` needs a regression on common effects, in a family that "
            f"inference_method='direct' covers. {remedy}"
        )
    if "weight" in current.extra:
        raise ValueError(f"`{function}` cannot tell what a `weighted()` row stands for. {remedy}")
    if np.any(current.censoring < 0):
        raise ValueError(f"`{function}` cannot draw left-censored outcomes. {remedy}")
    if analysis.model_data.deaths.any():
        raise ValueError(
            "These Poisson rows are deaths, whose exposure depends on the outcome. For "
            f"`{function}`, fit Surv(time, event) with family='exponential', which has the same "
            "likelihood."
        )


def _reverse_kaplan_meier(rows: Rows) -> tuple[Array, Array] | None:
    """The reverse Kaplan–Meier estimate of the censoring distribution, as times and their CDF.

    Mass left in its tail goes to the last time, or all of it to infinity if nobody was censored.
    It is None if the model has no censoring.
    """
    if "censoring" not in rows.extra:
        return None
    time, censored = rows.y[0], rows.censoring[0] > 0
    if not censored.any():
        return np.array([np.inf]), np.ones(1)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ~censored)).cdf
    return np.r_[curve.quantiles, time.max()], np.r_[curve.probabilities, 1]


@dataclass(frozen=True, eq=False)
class LikeGenerator(TrialGenerator):
    """The generator that `like` returns."""

    population: Population
    inverse_response: InverseResponse
    design: Design  # of the model, as is the next
    spec: ModelSpec
    var_name: Quantity  # the coefficient or the estimand that a scenario's `effect` sets
    column: int  # the position of the coefficient that is varied to do so
    true_estimand: TrueEstimand | None  # if `var_name` is an estimand
    enrolment: Enrolment
    censoring: tuple[Array, Array] | None  # times, and the probability of being censored by each
    history: Mapping[str, pd.DataFrame]
    # The defaults of `simulate`.
    scenarios: Scenario
    inherited: "InheritedSettings | None"  # None in a worker, which does not load Bambi

    def __call__(
        self, rng: np.random.Generator, n_trials: int, look: float = 1, **scenario: Any
    ) -> tuple[dict[str, Any], Mapping[str, pd.DataFrame]]:
        settings = self.settings_for(scenario)
        shape = (n_trials, len(self.population.eta))
        uniform = rng.uniform(1e-16, 1, shape)
        y = self.draw(settings["effect"], settings["drift"], uniform)
        censored = np.zeros(shape, dtype=bool)
        if self.censoring is not None:
            times, cdf = self.censoring
            censoring_time = times[np.searchsorted(cdf, rng.random(shape))]
            y, censored = np.minimum(y, censoring_time), y > censoring_time
            if look < 1:
                y, censored = _censor_at_look(y, censored, look)
        elif look < 1:
            y, amounts, entered = self.enrolment.at(look, y, int(rng.integers(2**31)))
            columns = self.inverse_response.columns(y, censored) | amounts
            current = {
                name: values[entered] if values.ndim == 1 else values[:, entered]
                for name, values in columns.items()
            }
            return current, self.history
        return self.inverse_response.columns(y, censored), self.history

    def draw(self, effect: float, drift: float, uniform: Array) -> Array:
        """Uncensored outcomes, from uniforms with shape (trials, rows)."""
        return self.population.draw(self.coefficient(effect, drift), drift, uniform)

    def coefficient(self, effect: float, drift: float) -> float:
        """The value of the treatment's coefficient that gives this effect."""
        if self.true_estimand is None:
            return effect
        return self.true_estimand.coefficient_for(effect, drift)

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            check_number(name, value)
        if isinstance(self.var_name, Estimand):
            self.var_name.check_value("effect", settings["effect"], self.design)

    def true_effect(self, trial_model: TrialModel, example: Scenario) -> TrueValues:
        """The treatment's coefficient, if the analysis model is the one that generates the data."""
        design, family = trial_model.design, trial_model.spec.family
        same_family = (
            family is not None
            and type(family) is type(self.population.family)
            and family.link == self.population.family.link
        )
        if not (design.names == self.design.names and self._same_outcome(design) and same_family):
            return {}

        def true_coefficient(scenario: Scenario) -> float:
            settings = self.settings_for(scenario)
            return self.coefficient(settings["effect"], settings["drift"])

        return {self.design.names[self.column]: true_coefficient}

    def true_estimands(
        self, estimands: Sequence[Estimand], trial_model: TrialModel, example: Scenario
    ) -> TrueValues:
        """The estimands in the trial's patients. The analysis may have other terms or a family."""
        if not self._same_outcome(trial_model.design):
            return {}

        def true_value(estimand: TrueEstimand, scenario: Scenario) -> float:
            settings = self.settings_for(scenario)
            coefficient = self.coefficient(settings["effect"], settings["drift"])
            return estimand.value(coefficient, settings["drift"])

        known: TrueValues = {}
        for estimand in estimands:
            with suppress(ValueError):  # the model that draws the data cannot give this estimand
                standardisation = Standardisation.of_design(estimand, self.design, self.spec)
                known[estimand] = partial(
                    true_value, TrueEstimand(standardisation, self.population)
                )
        return known

    def _same_outcome(self, design: Design) -> bool:
        return (design.response.name, design.event) == (
            self.design.response.name,
            self.design.event,
        )

    def with_defaults(self, given: Mapping[str, Any]) -> tuple["LikeGenerator", dict[str, Any]]:
        """A generator fit to send to workers, and the arguments of `simulate` with the defaults.

        That generator holds nothing that needs Bambi, and no history, which is now an argument.
        """
        assert self.inherited is not None
        arguments = self.inherited.arguments(given)
        columns = {**self.inherited.propensity_covariates(), **self.inverse_response.fixed_columns}
        inverse_response = replace(self.inverse_response, fixed_columns=columns)
        generator = replace(self, inverse_response=inverse_response, history={}, inherited=None)
        return generator, {"success": Success(self.var_name), **arguments}


def _censor_at_look(time: Array, censored: Array, look: float) -> tuple[Array, Array]:
    """Censor each trial at the time when it has seen the fraction `look` of its events.

    The real dates of entry are unknown, so all patients are taken to enter at once.
    """
    events = count_at_fraction(np.sum(~censored, axis=-1, keepdims=True), look)
    event_times = np.sort(np.where(censored, np.inf, time))
    look_time = np.take_along_axis(event_times, events - 1, -1)
    return np.minimum(time, look_time), censored | (time > look_time)


@dataclass(frozen=True, eq=False)
class InheritedSettings:
    """A real analysis and its settings, as the defaults of a simulation of its design.

    The user may give `simulate` other historical studies. The `origins` of those studies map each
    one's name to that of the model's study with identical data, or to None if there is none.
    """

    analysis: "Analysis"
    model_settings: Settings
    case_weights: Mapping[str, Any]  # by study: a propensity model, or as the user gave them

    @classmethod
    def of(cls, model: "PowerPriorModel") -> "InheritedSettings":
        return cls(model.analysis, model.settings, model.case_weights.studies)

    @property
    def aligned(self) -> Aligned:
        return self.analysis.aligned

    @cached_property
    def history(self) -> dict[str, pd.DataFrame]:
        return {name: source.with_other_columns() for name, source in self.aligned.studies.items()}

    @property
    def _propensity_models(self) -> list[PropensityModel]:
        return [value for value in self.case_weights.values() if isinstance(value, PropensityModel)]

    def arguments(self, given: Mapping[str, Any], other_patients: bool = False) -> dict[str, Any]:
        """The arguments of `simulate`: the model's settings, overridden by those `given`.

        `other_patients` says that the simulated trials do not have the real trial's rows.
        """
        keywords = self.model_settings.overridden(given)
        keywords["progressbar"] = given.get("progressbar", True)
        studies, origins = self._studies(given.get("historical"), keywords["study"])
        namespace: dict[str, Any] = {}
        for propensity in self._propensity_models:
            namespace.update(propensity.usage.namespace)
        namespace |= {**self.model_settings.bambi["extra_namespace"], **keywords["extra_namespace"]}
        if given.get("case_weights") is None:
            rows_change = other_patients or bool(given.get("looks"))
            keywords["case_weights"] = self._default_case_weights(origins, rows_change)
        return keywords | {"historical": studies, "extra_namespace": namespace}

    def propensity_covariates(self) -> dict[str, Any]:
        """The current columns that a propensity score needs, which the formula may not use."""
        needed = {plain(name) for model in self._propensity_models for name in model.usage.columns}
        frame = self.aligned.current.with_other_columns()
        return {name: frame[name].array for name in frame if plain(name) in needed}

    def rules(self, historical: Any, study: str | None = None) -> dict[str, Any]:
        """The default rules: not borrowing, if the trial has controls, and the model's rule."""
        _, origins = self._studies(historical, study or self.model_settings.study)

        def for_studies(method: Any) -> Any:
            if isinstance(method, Wrapper):
                return method.around(for_studies(method.rule))
            if not method.rules:
                return method
            by_study = {
                name: rule.alpha if rule.fixed else rule for name, rule in method.rules.items()
            }
            return _carry_over(by_study, origins, "weights", "`rules`")

        method = self.analysis.method
        without_borrowing = {} if self.analysis.model_data.single_arm else {"none": "none"}
        return without_borrowing | {repr(method): for_studies(method)}

    def _default_case_weights(self, origins: Mapping[str, str | None], rows_change: bool) -> Any:
        """The model's case weights, for these studies.

        The covariates are the same in every trial, so a fitted propensity score is reused. It is
        fitted again only if the rows change: with another history, or at an interim analysis.
        """
        fitted = {
            name: rows.extra["case_weight"][0]
            for name, rows in self.analysis.model_data.studies.items()
            if "case_weight" in rows.extra
        }
        if not fitted:
            return None
        if origins == {name: name for name in self.history} and not rows_change:
            return fitted
        requested = {
            name: weights.settings if isinstance(weights, PropensityModel) else weights
            for name, weights in self.case_weights.items()
        }
        remedy = "`case_weights` for it, or case_weights=1 for none"
        return _carry_over(requested, origins, "case weights", remedy)

    def _studies(
        self, historical: Any, study: str | None
    ) -> tuple[dict[str, pd.DataFrame], dict[str, str | None]]:
        """The studies to borrow from, and their origins."""
        if historical is None:
            return dict(self.history), {name: name for name in self.history}
        studies, origins = {}, {}
        for name, table in name_studies(historical, study).items():
            frame = as_frame(table, describe_study(name))
            identical = [
                model_study
                for model_study, source in self.aligned.studies.items()
                if source.original.equals(frame)
            ]
            origin = name if name in identical else next(iter(identical), None)
            origins[name] = origin
            studies[name] = frame if origin is None else self.history[origin]
        return studies, origins


def _carry_over(
    by_study: Mapping[str, Any], origins: Mapping[str, str | None], setting: str, remedy: str
) -> dict[str, Any]:
    """Transfer a setting from the model's studies to the studies of the simulation.

    A study takes the value of its origin, or else of the model's study with its name, or else the
    value that all the model's studies share. A value for each row can pass only by origin.
    """
    first, *others = by_study.values()
    any_by_row = any(map(np.ndim, by_study.values()))
    all_share_one = not any_by_row and all(value == first for value in others)
    carried = {}
    for name, origin in origins.items():
        if origin is not None or (name in by_study and not np.ndim(by_study[name])):
            carried[name] = by_study[origin or name]
        elif all_share_one:
            carried[name] = first
        else:
            raise ValueError(
                f"The model's {setting} belong to its own studies ({listing(by_study)}) and their "
                f"rows, so they do not carry over to {describe_study(name)}. Give {remedy}."
            )
    return carried
