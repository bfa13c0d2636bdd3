"""A generator of the design that was really run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.messages import check_number, find_scalar
from bambi_ppdcpp.planning.batches import share_of
from bambi_ppdcpp.planning.coding import Template
from bambi_ppdcpp.planning.inherited import Inherited
from bambi_ppdcpp.planning.interim import Enrolment
from bambi_ppdcpp.planning.population import Population
from bambi_ppdcpp.planning.ready import Effect, Ready
from bambi_ppdcpp.planning.scenarios import Scenario
from bambi_ppdcpp.planning.success import Success
from bambi_ppdcpp.planning.writing import Writer

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis
    from bambi_ppdcpp.model import PowerPriorModel


@dataclass(frozen=True, eq=False)
class Like(Ready):
    population: Population
    writer: Writer
    names: tuple[str, ...]  # the model's coefficients
    var_name: str
    enrolment: Enrolment
    censoring: tuple[Array, Array] | None  # times, and the chance of being censored by each
    history: Mapping[str, pd.DataFrame]
    # The defaults of `simulate`.
    scenarios: Scenario
    inherited: Inherited | None  # None in a worker, which has no Bambi

    def check(self, settings: Scenario) -> None:
        for name, value in settings.items():
            check_number(name, value)

    def with_defaults(self, given: Mapping[str, Any]) -> tuple["Like", dict[str, Any]]:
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

    def effect_in(self, template: Template, drawn: pd.DataFrame) -> Effect | None:
        design = template.design
        same = design.names == self.names and design.response.name == self.writer.response
        family = template.spec.family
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
    inputs, design = analysis.inputs, analysis.design
    _check_model(analysis)
    shown = analysis.names[: len(design.names)]
    column = shown.index(find_scalar(var_name, shown))
    population = Population.of(analysis, column)

    inherited = Inherited.of(model)
    return Like(
        "like",
        {"effect": 0.0, "drift": 0.0},
        population,
        Writer.of(analysis),
        design.names,
        design.names[column],
        Enrolment.of(analysis, column),
        _reverse_kaplan_meier(inputs.current),
        inherited.history,
        {"effect": 0.0, "drift": population.drifts()},
        inherited,
    )


def _check_model(analysis: "Analysis") -> None:
    current, remedy = analysis.inputs.current, "Write a generator of your own for `simulate`."
    if analysis.spec.family is None:
        raise ValueError(
            "`like` needs a regression on common effects, in a family that "
            f"inference_method='direct' covers. {remedy}"
        )
    if "weight" in current.extra:
        raise ValueError(f"`like` cannot tell what a `weighted()` row stands for. {remedy}")
    if np.any(current.censoring < 0):
        raise ValueError(f"`like` cannot draw left-censored outcomes. {remedy}")
    if analysis.inputs.deaths.any():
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
