"""A generator of the design that was really run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import Wrapper
from bambi_ppdcpp.data.frames import Aligned, name_studies
from bambi_ppdcpp.data.source import as_frame, plain
from bambi_ppdcpp.messages import check_number, describe_study, find_scalar, listing
from bambi_ppdcpp.planning.criteria import Success
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.generate import share_of
from bambi_ppdcpp.planning.generators.base import Effect, TrialGenerator
from bambi_ppdcpp.planning.generators.interim import Enrolment
from bambi_ppdcpp.planning.generators.inverse_response import InverseResponse
from bambi_ppdcpp.planning.generators.population import Population
from bambi_ppdcpp.planning.scenarios import Scenario
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.weighting.propensity import PropensityModel

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis
    from bambi_ppdcpp.model import PowerPriorModel


@dataclass(frozen=True, eq=False)
class InheritedSettings:
    """A real analysis and its settings, as the defaults of a simulation of its design."""

    analysis: "Analysis"
    model_settings: Settings
    weighting: Mapping[str, Any]  # each study's case weights, as the user asked for them

    @classmethod
    def of(cls, model: "PowerPriorModel") -> "InheritedSettings":
        return cls(model.analysis, model.settings, model.case_weights.studies)

    @property
    def aligned(self) -> Aligned:
        return self.analysis.aligned

    @cached_property
    def history(self) -> dict[str, pd.DataFrame]:
        return {name: source.with_other_columns() for name, source in self.aligned.studies.items()}

    def settings(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments of `simulate`, and the current columns that only a score needs."""
        keywords = self.model_settings.overridden(given)
        keywords["progressbar"] = given.get("progressbar", True)
        studies, origins = self._studies(given.get("historical"))
        scores = [value for value in self.weighting.values() if isinstance(value, PropensityModel)]
        namespace = {k: v for score in scores for k, v in score.usage.namespace.items()}
        namespace |= {**self.model_settings.bambi["extra_namespace"], **keywords["extra_namespace"]}
        if given.get("case_weights") is None:
            keywords["case_weights"] = self._case_weights(origins, bool(given.get("looks")))
        needed = {plain(name) for score in scores for name in score.usage.columns}
        frame = self.aligned.current.with_other_columns()
        covariates = {name: frame[name].array for name in frame if plain(name) in needed}
        return keywords | {"historical": studies, "extra_namespace": namespace}, covariates

    def _case_weights(self, origins: Mapping[str, str | None], looks: bool) -> Any:
        """The covariates never change, so a score is fitted again only to other rows."""
        studies = self.analysis.model_data.studies.items()
        fitted = {
            k: rows.extra["case_weight"][0] for k, rows in studies if "case_weight" in rows.extra
        }
        if not fitted or (origins == {name: name for name in self.history} and not looks):
            return fitted or None
        asked = {
            k: v.settings if isinstance(v, PropensityModel) else v
            for k, v in self.weighting.items()
        }
        remedy = "`case_weights` for it, or case_weights=1 for none"
        return _carried(asked, origins, "case weights", remedy)

    def rules(self, historical: Any) -> dict[str, Any]:
        """Not borrowing, if the trial has controls, and the model's own rule."""
        origins = self._studies(historical)[1]

        def carried(method: Any) -> Any:
            if isinstance(method, Wrapper):
                return method.around(carried(method.rule))
            if not method.rules:
                return method
            rules = {k: v.alpha if v.fixed else v for k, v in method.rules.items()}
            return _carried(rules, origins, "weights", "`rules`")

        without_borrowing = {} if self.analysis.model_data.single_arm else {"none": "none"}
        return without_borrowing | {repr(self.analysis.method): carried(self.analysis.method)}

    def _studies(self, historical: Any) -> tuple[dict[str, pd.DataFrame], dict[str, str | None]]:
        """The studies to borrow from; and for each, the model's study with those very rows."""
        if historical is None:
            return dict(self.history), {name: name for name in self.history}
        studies, origins = {}, {}
        for name, table in name_studies(historical).items():
            frame = as_frame(table, describe_study(name))
            same = [
                k for k, source in self.aligned.studies.items() if source.original.equals(frame)
            ]
            origin = origins[name] = name if name in same else next(iter(same), None)
            studies[name] = frame if origin is None else self.history[origin]
        return studies, origins


def _carried(
    by_study: Mapping[str, Any], origins: Mapping[str, str | None], what: str, remedy: str
) -> dict[str, Any]:
    """The model's setting for each study that is given. Numbers by row need the same rows."""
    first, *others = by_study.values()
    common = not any(map(np.ndim, by_study.values())) and all(v == first for v in others)
    carried = {}
    for name, origin in origins.items():
        if origin is not None or (name in by_study and not np.ndim(by_study[name])):
            carried[name] = by_study[origin or name]
        elif common:
            carried[name] = first
        else:
            raise ValueError(
                f"The model's {what} belong to its own studies ({listing(by_study)}) and their "
                f"rows, so they do not carry over to {describe_study(name)}. Give {remedy}."
            )
    return carried


@dataclass(frozen=True, eq=False)
class LikeGenerator(TrialGenerator):
    population: Population
    writer: InverseResponse
    names: tuple[str, ...]  # the model's coefficients
    var_name: str
    enrolment: Enrolment
    censoring: tuple[Array, Array] | None  # times, and the chance of being censored by each
    history: Mapping[str, pd.DataFrame]
    # The defaults of `simulate`.
    scenarios: Scenario
    inherited: InheritedSettings | None  # None in a worker, which has no Bambi

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            check_number(name, value)

    def with_defaults(self, given: Mapping[str, Any]) -> tuple["LikeGenerator", dict[str, Any]]:
        """The generator without what needs Bambi, and the model's settings beside those given."""
        assert self.inherited is not None
        settings, covariates = self.inherited.settings(given)
        writer = replace(self.writer, fixed={**covariates, **self.writer.fixed})
        generator = replace(self, writer=writer, history={}, inherited=None)
        return generator, {"success": Success(self.var_name), **settings}

    def __call__(
        self, rng: np.random.Generator, n_trials: int, look: float = 1, **scenario: Any
    ) -> tuple[dict[str, Any], Mapping[str, pd.DataFrame]]:
        settings, shape = self.settle(scenario), (n_trials, len(self.population.eta))
        y = self.population.draw(
            settings["effect"], settings["drift"], rng.uniform(1e-16, 1, shape)
        )
        censored = np.zeros(shape, dtype=bool)
        if self.censoring is not None:
            times, chances = self.censoring
            limit = times[np.searchsorted(chances, rng.random(shape))]
            y, censored = np.minimum(y, limit), y > limit
            if look < 1:  # the dates of entry are unknown, so all patients enter at once
                events = share_of(np.sum(~censored, axis=-1, keepdims=True), look)
                date = np.take_along_axis(np.sort(np.where(censored, np.inf, y)), events - 1, -1)
                y, censored = np.minimum(y, date), censored | (y > date)
        elif look < 1:
            y, amounts, entered = self.enrolment.at(look, y, int(rng.integers(2**31)))
            columns = self.writer.columns(y, censored) | amounts
            return {name: _keep(values, entered) for name, values in columns.items()}, self.history
        return self.writer.columns(y, censored), self.history

    def effect_in(self, trial_model: TrialModel, drawn: pd.DataFrame) -> Effect | None:
        design = trial_model.design
        same = design.names == self.names and design.response.name == self.writer.response
        family = trial_model.spec.family
        if not (
            same
            and type(family) is type(self.population.family)
            and family
            and family.link == self.population.family.link
        ):
            return None
        return lambda **scenario: {self.var_name: self.settle(scenario)["effect"]}


def _keep(values: Any, rows: Array) -> Any:
    return values[rows] if values.ndim == 1 else values[:, rows]


def like(model: "PowerPriorModel", var_name: str) -> Callable[..., Any]:
    """A generator of the design that a model's own trial had, with its real history.

    It keeps the current covariates. Outcomes are drawn at the history's fit, or the current fit
    for terms that the history does not inform. Several studies count by their weights in the
    model, or as random effects under `MetaAnalytic` and `Commensurate`, and the residual SD or
    shape is that within studies. Censoring times are drawn from the current data's reverse
    Kaplan–Meier curve. A scenario may set `effect`, the coefficient `var_name`, and `drift`, which
    is added to the linear predictor. Both are 0 by default.

    `simulate` then defaults to the model's own history, family, priors, cap and case weights, and
    giving one of them leaves the others as they are. Its default rules are "none" and the model's,
    its default criterion is `Success(var_name)`, and its default scenarios have no effect and a
    grid of drifts each way.

    Parameters
    ----------
    model : PowerPriorModel
        A regression on common effects, in a family that `inference_method="direct"` covers.
    var_name : str
        The treatment's coefficient, named as `arviz.summary` names it.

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

    analysis = analysis_of(model, "like")
    model_data, design = analysis.model_data, analysis.design
    _check_model(analysis)
    shown = analysis.names[: len(design.names)]
    column = shown.index(find_scalar(var_name, shown))
    population = Population.of(analysis, column)

    inherited = InheritedSettings.of(model)
    return LikeGenerator(
        "like",
        {"effect": 0.0, "drift": 0.0},
        population,
        InverseResponse.of(analysis),
        design.names,
        design.names[column],
        Enrolment.of(analysis, column),
        _reverse_kaplan_meier(model_data.current),
        inherited.history,
        {"effect": 0.0, "drift": population.drifts()},
        inherited,
    )


def _check_model(analysis: "Analysis") -> None:
    current, remedy = analysis.model_data.current, "Write a generator of your own for `simulate`."
    if analysis.spec.family is None:
        raise ValueError(
            "`like` needs a regression on common effects, in a family that "
            f"inference_method='direct' covers. {remedy}"
        )
    if "weight" in current.extra:
        raise ValueError(f"`like` cannot tell what a `weighted()` row stands for. {remedy}")
    if np.any(current.censoring < 0):
        raise ValueError(f"`like` cannot draw left-censored outcomes. {remedy}")
    if analysis.model_data.deaths.any():
        raise ValueError(
            "These Poisson rows are deaths, whose exposure depends on the outcome. For `like`, "
            "fit Surv(time, event) with family='exponential', which has the same likelihood."
        )


def _reverse_kaplan_meier(rows: Rows) -> tuple[Array, Array] | None:
    """Whoever outlasts the curve is censored at the last time, unless nobody ever was."""
    if "censoring" not in rows.extra:
        return None
    time, censored = rows.y[0], rows.censoring[0] > 0
    if not censored.any():
        return np.array([np.inf]), np.ones(1)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ~censored)).cdf
    return np.r_[curve.quantiles, time.max()], np.r_[curve.probabilities, 1]
