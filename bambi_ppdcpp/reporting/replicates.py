"""The posterior predictive check (Gelman, Meng and Stern, 1996).

For each of many posterior draws, the current patients' outcomes are drawn again at their real
covariates. A statistic T of the real outcomes y is compared with that of the replicates, by

    p = 2 · min(P, 1 − P),    P = Pr(T(y_rep) > T(y)) + ½ Pr(T(y_rep) = T(y)).

The statistics suit the outcome: a proportion, a mean and a spread, or Kaplan–Meier estimates.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, Rows, blocks
from bambi_ppdcpp.backend.outcome import PymcOutcome
from bambi_ppdcpp.backend.results import DrawEvaluator
from bambi_ppdcpp.backend.sampling import NutsFit, require_group
from bambi_ppdcpp.families.distributions import CategoricalOutcome
from bambi_ppdcpp.reporting.findings import ReportedAnalysis
from bambi_ppdcpp.wording import brief

MOST_REPLICATES, FEWEST_REPLICATES = 2000, 400
MOST_OUTCOMES = 4_000_000  # between those limits, the replicates hold at most so many in all
FEWEST_ROWS = 10  # that have a spread worth checking


class Check(NamedTuple):
    group: str
    statistic: str
    is_proportion: bool
    observed: float
    replicated: Array

    @property
    def p_value(self) -> float:
        equal = np.isclose(self.replicated, self.observed, rtol=1e-12, atol=0)
        above = np.mean((self.replicated > self.observed) & ~equal) + equal.mean() / 2
        return float(2 * min(above, 1 - above))


def obstacle(analysis: Analysis) -> str:
    """Why the outcomes cannot be replicated, or "" if they can."""
    rows = analysis.model_data.current
    if "weight" in rows.extra:
        return "a weighted row does not say which patients it stands for"
    if analysis.model_data.deaths.any():
        return "each patient's exposure ends at death, which the model does not describe"
    if np.any(rows.censoring < 0) or (rows.censoring.any() and not has_follow_up(analysis)):
        return "the model does not say how its outcomes come to be censored"
    return ""


def has_follow_up(analysis: Analysis) -> bool:
    """Elsewhere `censored()` may hold a measurement with a limit of detection."""
    return analysis.spec.traits.time or analysis.design.usage.event is not None


def predictive_checks(reported: ReportedAnalysis, groups: Mapping[str, Array]) -> list[Check]:
    """Each statistic in each of the `groups`, which hold positions among the current rows."""
    analysis, rng = reported.analysis, np.random.default_rng(reported.seed)
    rows, available = analysis.model_data.current, len(reported.fit.weights)
    count = np.clip(MOST_OUTCOMES // len(rows), FEWEST_REPLICATES, MOST_REPLICATES)
    draws = rng.choice(available, count, replace=count > available)
    replicate = _replicator(reported, rng)

    def summarise(y: Array, censored: Array) -> dict[tuple[str, str, bool], Array]:
        return {
            (group, name, is_proportion): values
            for group, index in groups.items()
            for name, is_proportion, values in _statistics(
                analysis, rows.take(index), y[:, index], censored[:, index]
            )
        }

    by_block = []
    for block in blocks(len(draws), len(rows), least=20):
        y = replicate(draws[block])
        by_block.append(summarise(*_with_censoring(rows, y, rng)))
    return [
        Check(*key, observed.item(), np.concatenate([values[key] for values in by_block]))
        for key, observed in summarise(_observed(analysis), rows.censoring > 0).items()
    ]


def _observed(analysis: Analysis) -> Array:
    """The real outcomes. One of several categories becomes a count of each, as a replicate is."""
    y, levels = analysis.model_data.current.y, analysis.design.levels
    if analysis.spec.traits.categories and levels is not None:
        return y[..., None] == np.arange(len(levels))
    return y


def _replicator(reported: ReportedAnalysis, rng: np.random.Generator) -> Callable[[Array], Array]:
    """A function from indexes of draws to uncensored outcomes, (draws, rows, ...)."""
    analysis, spec = reported.analysis, reported.analysis.spec
    rows, family = analysis.model_data.current, spec.family
    outcome: Any
    if family is not None and spec.shape_prior is not None:
        outcome, columns, shape_prior = family, rows.X.shape[-1], spec.shape_prior

        def parameters_at(draws: Array) -> Mapping[str, Array]:
            values = reported.fit.parameters[None, draws]
            eta = values[..., :columns] @ rows.X.mT + rows.offset[:, None]
            shape = values[..., columns:]
            return family.parameters(eta, shape if shape_prior.size else shape_prior.natural(shape))

        evaluate: Callable[[Array], Mapping[str, Array]] = parameters_at
    else:
        posterior = require_group(reported.idata, "posterior")
        fit = NutsFit(DrawEvaluator(analysis.nuts.model, spec, posterior), False)
        outcome, evaluate = fit.outcome(reported.seed), fit.at(rows)

    def replicate(draws: Array) -> Array:
        parameters, size = evaluate(draws), rows.size[0].astype(int)
        if spec.traits.binary and not isinstance(outcome, PymcOutcome):
            return rng.binomial(size, parameters["p"][0])
        if isinstance(outcome, CategoricalOutcome):
            probabilities = outcome.probabilities(parameters)[0]
            return rng.multinomial(size, probabilities / probabilities.sum(-1, keepdims=True))
        return outcome.ppf(parameters, rng.uniform(1e-16, 1, (1, len(draws), len(rows))))[0]

    return replicate


def _with_censoring(rows: Rows, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Censor replicated times at draws from the trial's reverse Kaplan–Meier curve."""
    time, censored = rows.y[0], rows.censoring[0] > 0
    if not censored.any():
        return y, np.zeros(y.shape[:2], dtype=bool)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ~censored)).cdf
    position = np.searchsorted(curve.probabilities, rng.random(y.shape))
    end = np.r_[curve.quantiles, time.max()][position]
    return np.minimum(y, end), y > end


def _statistics(
    analysis: Analysis, rows: Rows, y: Array, censored: Array
) -> Iterator[tuple[str, bool, Array]]:
    """Each one's name, whether it is a proportion, and its value in each data set of `y`."""
    traits, varied = analysis.spec.traits, len(rows) >= FEWEST_ROWS
    if y.ndim == 3:
        for k, level in enumerate(analysis.design.levels or range(1, y.shape[-1] + 1)):
            yield f"Proportion of {level}", True, y[..., k].sum(axis=1) / y.sum(axis=(1, 2))
    elif has_follow_up(analysis):
        for time in _landmarks(analysis.model_data.current):
            yield f"Free of the event at time {brief(time)}", True, kaplan_meier(y, censored, time)
    elif traits.binary:
        trials = rows.extra.get("trials", rows.size)
        yield "Proportion", True, y.sum(axis=1) / trials.sum()
        if varied and trials.min() > 1:
            yield "SD of the rows' proportions", False, np.std(y / trials, axis=1, ddof=1)
    else:
        yield "Mean", False, y.mean(axis=1)
        if varied:
            yield "SD", False, y.std(axis=1, ddof=1)
            if traits.support.lower == 0 and not traits.continuous:
                yield "Proportion of zeros", True, np.mean(y == 0, axis=1)
            else:
                yield "Smallest value", False, y.min(axis=1)
            yield "Largest value", False, y.max(axis=1)


def _landmarks(rows: Rows) -> list[float]:
    """Round times near the 15%, 50% and 85% quantiles of the events."""
    events = rows.y[rows.censoring == 0]
    times = np.quantile(events if len(events) else rows.y, [0.15, 0.5, 0.85])
    return sorted({float(f"{time:.2g}") for time in times})


def kaplan_meier(y: Array, censored: Array, time: float) -> Array:
    """The estimate of survival at `time`, for each data set along the first axis."""
    order = np.lexsort((censored, y), axis=-1)  # at a tie, the events come first
    is_event = np.take_along_axis(~censored & (y <= time), order, axis=-1)
    return np.prod(1 - is_event / np.arange(y.shape[1], 0, -1), axis=-1)
