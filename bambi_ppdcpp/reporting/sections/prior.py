"""The start of part 4: the prior written out, beside the trial, and checked for conflict."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from bambi_ppdcpp.diagnostics.study_estimates import SharedEstimates
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.plots import studies
from bambi_ppdcpp.plots.style import Legend, finish, series
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
from bambi_ppdcpp.posterior.summaries import Estimate
from bambi_ppdcpp.reporting.findings import EffectEstimate, ReportedAnalysis, borrows
from bambi_ppdcpp.reporting.informed import (
    EVEN_LEVELS,
    InformedQuantity,
    Sample,
    conflict_p_value,
)
from bambi_ppdcpp.reporting.page import Block, Table, Text, figure, omitted
from bambi_ppdcpp.sharing.problem import VaguePart
from bambi_ppdcpp.wording import (
    alike,
    brief,
    capital,
    fixed,
    number,
    p_value,
    probability,
)

# A mixture fits if its distribution function is nowhere further than this from the prior's.
CLOSE_ENOUGH = 0.02
CONFLICT_LEVEL = 0.05
UNUSED = np.full(1, np.nan)
CONJUGATE = {"risk": "beta", "rate": "gamma", "hazard": "gamma"}  # the mixture that suits each
PARAMETERS = {"normal": ("Mean", "SD"), "beta": ("a", "b"), "gamma": ("Shape", "Rate")}
PRIOR, TRIAL, POSTERIOR = "Prior alone", "Trial alone", "Posterior"
STYLES = {PRIOR: 1, TRIAL: 3, POSTERIOR: 2}  # as in the forest plot


class PriorPart(NamedTuple):
    """The informative part of the prior, or a vague part, as a few standard distributions."""

    label: str
    weight: float
    mixture: MixturePrior
    error: float  # the largest difference between its distribution function and the true one


def prior(reported: ReportedAnalysis) -> tuple[list[Block], MixturePrior | None]:
    """The blocks, and the prior as one mixture if it can be written so."""
    analysis, heading = reported.analysis, Text("The prior", "heading")
    if not analysis.spec.has_summaries:
        reason = (
            "the prior that the history implies, and the check of it against the data. With every "
            "parameter shared, they would take further NUTS fits. Pass share='level' to have them."
        )
        return [heading, omitted(reason)], None
    quantity, mixture = InformedQuantity(reported), None
    if borrows(analysis):
        parts = _prior_parts(quantity)
        blocks = [*_written_out(quantity, parts), *_beside_the_trial(quantity)]
        mixture = _as_one_mixture(parts)
    else:
        blocks = [Text("Nothing was borrowed, so the prior is the initial one of part 3.")]
    return [heading, *blocks, *_conflict(quantity)], mixture


# The prior, written out.


def _prior_parts(quantity: InformedQuantity) -> list[PriorPart]:
    """One for each part that has any weight, or none unless a mixture fits them all."""
    grids = [g for g in quantity.reported.analysis.mixture if np.isfinite(g.log_share).all()]
    stated = [_stated(quantity, grid) for grid in grids]
    # One family for all the parts lets them be written as one mixture.
    families = [mixture.family for mixture in stated if mixture is not None]
    if len(grids) == 1:
        families.append(CONJUGATE.get(quantity.outcome, "normal"))
    parts = []
    for grid, mixture in zip(grids, stated, strict=True):
        error = 0.0
        if mixture is None:
            sample = quantity.prior((replace(grid, log_share=np.zeros((1, 1))),))
            fits = _fitted(quantity, sample, [*families, "normal"])
            mixture, error = next(fits, (None, np.nan))
        if mixture is None:
            return []
        label = "Informative" if grid.informative else "Vague"
        parts.append(PriorPart(label, np.exp(grid.log_share).item(), mixture, error))
    return parts


def _stated(quantity: InformedQuantity, grid: Grid) -> MixturePrior | None:
    """A part that is a mixture already: a vague part on q, or a finished prior."""
    if isinstance(vague := grid.initial_prior, VaguePart):
        return vague.given or _rounded(vague.distribution)
    shared = quantity.reported.analysis.shared
    return None if shared is None or shared.shifts.any() else shared.finished_prior


def _fitted(
    quantity: InformedQuantity, sample: Sample | None, families: list[str]
) -> Iterator[tuple[MixturePrior, float]]:
    """The mixture of each family that fits once it is rounded for print, with its error."""
    if sample is None:
        return
    q = sample.quantile(EVEN_LEVELS)
    for family in dict.fromkeys(families):
        if family not in ("normal", CONJUGATE.get(quantity.outcome)):
            continue
        values = q if family == "normal" else quantity.natural(q)
        try:
            mixture = _rounded(MixturePrior.fit(values, family))
        except ValueError:  # a very wide prior has risks that round to 0 or 1
            continue
        if (error := np.abs(mixture.cdf(values) - EVEN_LEVELS).max()) <= CLOSE_ENOUGH:
            yield mixture, float(error)


def _rounded(mixture: MixturePrior) -> MixturePrior:
    """To the digits that matter, which for a mean are those of its SD."""
    weights = np.round(mixture.weights, 3)
    weights[weights.argmax()] += 1 - weights.sum()
    parameters: dict[str, Any]
    if mixture.mu is None or mixture.sigma is None:
        parameters = {k: [float(f"{v:.4g}") for v in getattr(mixture, k)] for k in "ab"}
    else:
        decimals = [2 - int(np.floor(np.log10(sd))) for sd in mixture.sigma]
        parameters = {
            name: [round(v, d) + 0.0 for v, d in zip(getattr(mixture, name), decimals, strict=True)]
            for name in ("mu", "sigma")
        }
    return MixturePrior(mixture.family, weights.round(3), **parameters)


def _components(part: PriorPart) -> Iterator[tuple[float, float, float]]:
    """Each one's weight in the whole prior, and its two parameters."""
    mixture = part.mixture
    columns = mixture.weights, mixture.mu or mixture.a or (), mixture.sigma or mixture.b or ()
    for weight, first, second in zip(*columns, strict=True):
        if weight > 0:
            yield float(f"{part.weight * weight:.6g}"), first, second


def _as_one_mixture(parts: list[PriorPart]) -> MixturePrior | None:
    if len({part.mixture.family for part in parts}) != 1:
        return None
    family = parts[0].mixture.family
    weights, *values = zip(*(row for part in parts for row in _components(part)), strict=True)
    names = ("mu", "sigma") if family == "normal" else ("a", "b")
    parameters: dict[str, Any] = dict(zip(names, values, strict=True))
    return MixturePrior(family, weights, **parameters)


def _written_out(quantity: InformedQuantity, parts: list[PriorPart]) -> Iterator[Block]:
    analysis = quantity.reported.analysis
    text = ""
    if quantity.coefficient is None and not quantity.outcome:
        text = f"The {quantity.name} is the mean of the linear predictor, without any offset. "
    elif quantity.outcome and quantity.has_covariates and analysis.spec.link != "identity":
        text = f"The {quantity.name} is here that of a patient with the mean covariates. "
    if quantity.outcome == "rate":
        text += "The rate is for an exposure of 1. "
    if quantity.outcome == "hazard" and analysis.spec.traits.baseline_hazard:
        text += "The hazard is an average over the follow-up. "
    if analysis.shared is None:
        text += (
            "The history informs all the parameters jointly, and what follows is that prior's "
            "marginal distribution for this one quantity. "
        )
    if text:
        yield Text(text.strip())
    if not parts:
        yield omitted("the prior as a mixture, since none of up to four components fits it.")
        return
    for family in dict.fromkeys(part.mixture.family for part in parts):
        rows = [
            [f"{part.label} {k}" if len(part.mixture.weights) > 1 else part.label]
            + [brief(weight, 6)]
            + [brief(value, 8) for value in values]
            for part in parts
            if part.mixture.family == family
            for k, (weight, *values) in enumerate(_components(part), 1)
        ]
        name = {"normal": quantity.link_name, "beta": f"{quantity.whose} risk"}.get(
            family, f"{quantity.whose} event rate"
        )
        kind = (
            f"a mixture of {family} distributions" if len(rows) > 1 else f"a {family} distribution"
        )
        whole = all(part.mixture.family == family for part in parts)
        caption = f"{'The' if whole else 'Part of the'} prior on the {name}, as {kind}"
        yield Table(caption, ["Component", "Weight", *PARAMETERS[family]], rows)
    note = "Any weight that was chosen from the current outcomes is held at the value that it took."
    if error := sum(part.weight * part.error for part in parts):
        note += (
            " The table was fitted to the prior, and its distribution function is within "
            f"{fixed(np.ceil(1000 * error) / 1000, 3)} of the prior's. The analysis used the prior "
            "itself."
        )
    yield Text(note, "note")


# The prior alone, the trial alone, and the posterior.


def _beside_the_trial(quantity: InformedQuantity) -> Iterator[Block]:
    reported = quantity.reported
    mixture = reported.analysis.mixture
    yield Text("The prior, the trial and the posterior", "heading")
    candidates = {
        PRIOR: quantity.prior(mixture),
        TRIAL: quantity.trial_alone,
        POSTERIOR: quantity.under(reported.fit),
    }
    samples = {label: sample for label, sample in candidates.items() if sample is not None}
    if not quantity.is_the_effect:
        rows = [
            [label, *_median_and_interval(quantity, sample)] for label, sample in samples.items()
        ]
        yield Table(capital(quantity.name), ["", "Median", reported.interval], rows)
    if reported.analysis.shared is None:
        yield _densities(quantity, samples)
    else:
        yield _forest_and_densities(quantity, samples)
    if quantity.is_the_effect:
        yield from _effect_table(quantity, candidates[PRIOR] or "could not be sampled")
    elif reported.scale.column is not None or reported.estimand is not None:
        yield from _effect_table(quantity, quantity.effect_prior(mixture))


def _median_and_interval(quantity: InformedQuantity, sample: Sample) -> list[str]:
    tail = (1 - quantity.reported.decision.ci_prob) / 2
    values = quantity.natural(sample.quantile([0.5, tail, 1 - tail]))
    if values[1] > 0 and values[2] > 3 * values[1]:  # as for a ratio, whose limits differ in size
        median, lower, upper = map(number, values)
    else:
        median, lower, upper = alike(values, values[2] - values[1])
    return [median, f"{lower} to {upper}"]


def _effect_table(quantity: InformedQuantity, effect_prior: Sample | str) -> Iterator[Block]:
    reported = quantity.reported
    scale, decision, rows = reported.scale, reported.decision, []
    if isinstance(effect_prior, Sample):
        below = effect_prior.cdf(np.full(1, decision.ref_val)).item()
        chance = probability(below if decision.direction == "less" else 1 - below)
        tail = (1 - decision.ci_prob) / 2
        median, lower, upper = effect_prior.quantile([0.5, tail, 1 - tail])[:, None]
        rows.append([PRIOR, *scale.shown(Estimate(median, UNUSED, lower, upper, UNUSED)), chance])
        note = "The prior's estimate is its median. The others are those of part 1."
    else:
        note = f"The prior alone for this effect {effect_prior}."
    for label, result in {TRIAL: reported.without_borrowing, POSTERIOR: reported.borrowed}.items():
        if isinstance(result, EffectEstimate):
            chance = probability(decision.prob(result.effect), decision.threshold)
            rows.append([label, *scale.shown(result.effect), chance])
    header = ["", "Estimate", reported.interval, reported.probability_heading]
    yield Table(capital(f"{scale.name} {scale.subject}"), header, rows)
    yield Text(note, "note")


def _densities(quantity: InformedQuantity, samples: Mapping[str, Sample]) -> Block:
    samples = {k: Sample(quantity.natural(s.values), s.weights) for k, s in samples.items()}
    ends = np.array([s.quantile([0.002, 0.998]) for k, s in samples.items() if k != PRIOR])
    low, high = ends.min(), ends.max()
    if PRIOR in samples:  # its centre is always shown, and its tails only so far
        lower, median, upper = samples[PRIOR].quantile([0.01, 0.5, 0.99])
        low, high = min(low, median), max(high, median)
        reach = (high - low) / 4
        low, high = min(low, max(lower, low - reach)), max(high, min(upper, high + reach))
    return figure(
        f"The densities of the {quantity.name}. A wide prior may run beyond the plot.",
        lambda ax: finish(ax, capital(quantity.name), "Density", _draw(samples, ax, low, high)),
        2.3,
    )


def _forest_and_densities(quantity: InformedQuantity, samples: Mapping[str, Sample]) -> Block:
    """With one quantity shared, the forest plot is of that quantity, so the two share an axis."""
    reported = quantity.reported
    analysis, ci_prob = reported.analysis, reported.decision.ci_prob
    assert analysis.shared is not None
    if is_transformed := SharedEstimates(analysis.shared, ci_prob).is_transformed:
        mean = LINKS[analysis.spec.link].mean
        samples = {label: Sample(mean(s.values), s.weights) for label, s in samples.items()}

    def draw(axes: Any) -> None:
        forest, ax = axes
        studies.plot_studies(reported.model, reported.idata, ci_prob=ci_prob, ax=forest)
        label = forest.get_xlabel().partition(", with")[0]
        if quantity.outcome or not is_transformed:
            label = capital(quantity.name if is_transformed else quantity.link_name)
        forest.set_xlabel("")
        ax.sharex(forest)
        finish(ax, label, "Density", _draw(samples, ax, *forest.get_xlim()))

    heights = studies.height(analysis) - 0.4, 1.5
    caption = (
        f"Above, the shared quantity in each source, with {brief(100 * ci_prob, 6)}% intervals. "
        "The data show the intervals of their likelihoods, and the prior and the posterior show "
        "medians with credible intervals. Below, its densities on the same axis."
    )
    return figure(caption, draw, sum(heights) + 0.5, 2, heights)


def _draw(samples: Mapping[str, Sample], ax: Any, low: float, high: float) -> Legend:
    """Kernel estimates of the densities between `low` and `high`."""
    # The density is estimated over a wider range than is shown, as smoothing distorts its ends.
    edges = np.linspace(2 * low - high, 2 * high - low, 3001)
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    shown = (centres >= low) & (centres <= high)
    legend: Legend = []
    for label, sample in samples.items():
        # The bandwidth follows the narrowest quarter of the mass, which suits a robust mixture.
        quantiles = sample.quantile(np.linspace(0.025, 0.975, 20))
        bandwidth = 0.25 * np.min(quantiles[5:] - quantiles[:-5])
        mass = np.histogram(sample.values, edges, weights=sample.weights)[0] / sample.weights.sum()
        density = ndimage.gaussian_filter1d(mass, np.clip(bandwidth / width, 1, 300)) / width
        colour, _, dashes = series(STYLES[label])
        dashes = "-" if label == POSTERIOR else dashes
        (line,) = ax.plot(centres[shown], density[shown], color=colour, linestyle=dashes)
        legend.append((line, label.lower()))
    ax.set(yticks=[], ylim=(0, None), xlim=(low, high))
    return legend


# The check for conflict.


def _conflict(quantity: InformedQuantity) -> Iterator[Block]:
    reported, trial = quantity.reported, quantity.trial_alone
    analysis = reported.analysis
    yield Text("Conflict between the prior and the data", "heading")
    if trial is None or reported.fit_without is None:
        yield omitted(f"the trial alone does not estimate the {quantity.name}.")
        return
    priors = {}
    if borrows(analysis):
        label = "The prior's informative part" if len(analysis.mixture) > 1 else "The prior"
        priors[label] = quantity.informative_part
    if quantity.pooled is not None:
        priors["The history at full weight"] = quantity.pooled
    p_values = {}
    for label, mixture in priors.items():
        if (sample := quantity.prior(mixture)) is not None:
            p_values[label, quantity.name] = conflict_p_value(sample, trial)
        effect = quantity.effect_prior(mixture) if quantity.history_has_effect(mixture) else None
        if isinstance(effect, Sample):
            trial_effect = quantity.effect_under(reported.fit_without)
            p_values[label, reported.scale.name] = conflict_p_value(effect, trial_effect)
    if not p_values:
        yield omitted("the history alone gives no proper prior to check.")
        return
    # A conflict with the prior that was used matters more than one with the pooled history.
    (label, name), p = min(p_values.items(), key=lambda item: item[1] >= CONFLICT_LEVEL)
    verdict = (
        f"No p-value is below {CONFLICT_LEVEL}. That does not rule out a drift which the trial is "
        "too small to show."
    )
    if p < CONFLICT_LEVEL:
        shown = p_value(p)
        shown = f"p {shown}" if shown.startswith("<") else f"p = {shown}"
        verdict = f"{label} conflicts with the trial in the {name} ({shown})."
        if borrows(analysis):
            warn(verdict)
    yield Text(
        "Each p-value is twice the smaller probability that a draw from the prior lies above, or "
        "below, an independent draw given the trial alone (Marshall and Spiegelhalter, 2007). For "
        f"normal distributions that is the prior predictive p-value of Box (1980). {verdict}"
    )
    rows = [[f"{label}, for the {name}", p_value(p)] for (label, name), p in p_values.items()]
    yield Table("Checks against the trial alone", ["What is checked", "p-value"], rows)
